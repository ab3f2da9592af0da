"""A problem as tables, for a notebook. Nothing is propagated for them."""

from typing import Any

import numpy as np

from jaxflow.arrays import is_traced
from jaxflow.display import Rows
from jaxflow.model.constraints.base import label_of
from jaxflow.model.grid import Samples, options_of
from jaxflow.model.noise.sources import label_of_noise
from jaxflow.model.objectives import Objective, terms_of
from jaxflow.model.operators import held
from jaxflow.model.stepped.packets import Wavepacket
from jaxflow.model.system import AnySystem, System

_SIGNS = {"equals": "=", "at_least": "≥", "at_most": "≤"}


def overview(problem: Any) -> list[str | Rows]:
    """For a `Problem`, whose module imports this one."""
    if is_traced(problem) or np.ndim(problem.envelope) != 2:  # Inside JAX, or many stacked.
        return [repr(problem)]
    grid = problem.grid
    options = "".join(f", {key} {value}" for key, value in options_of(grid).items())
    span = f"{grid.start:g} to {grid.stop:g} {problem.units.time or ''}".strip()
    facts = [
        ["Problem", ""],
        ["objective", _objective(problem.objective)],
        ["time", f"{span}, in {len(grid):,} slots{options}"],
    ]
    if problem.system is not None:
        is_matrix = isinstance(problem.system, System)
        facts.append(
            ["levels", _levels(problem.system)] if is_matrix else ["state", size_of(problem.system)]
        )
    if problem.ensemble:
        which = "worst" if problem.worst_case else "mean"
        facts.append(["ensemble", f"the {which} of {len(problem.ensemble):,}"])
    if problem.noise:
        facts.append(["noise", ", ".join(label_of_noise(x, problem.names) for x in problem.noise)])

    controls = [["control", "unit", "guess", "bounds"]]
    for k, row in enumerate(np.atleast_2d(problem.guess)):
        unit = problem.units.of_control(k) or ""
        controls.append([problem.names[k], unit, _range(row), _bounds(*problem.bounds[k])])

    constraints = [["constraint", "held"]]
    constraints += [[label_of(c, problem.names), _limits(c)] for c in problem.constraints]
    return [Rows(cells) for cells in (facts, controls, constraints) if len(cells) > 1]


def size_of(system: AnySystem) -> str:
    if isinstance(system, System):
        return f"{system.dimension} levels"
    sizes = " × ".join(map(str, system.dims or (1,)))
    return f"{sizes} {'points' if isinstance(system, Wavepacket) else 'numbers'}"


def _objective(objective: Objective) -> str:
    texts = []
    for weight, term in terms_of(objective):
        name = type(term).__name__
        texts.append(name if weight == 1 else f"{weight:g} · {name}")
    return " + ".join(texts)


def _levels(system: System) -> str:
    sizes = [str(size) for size in system.dims]
    if system.subsystems:
        sizes = [f"{size} ({name})" for size, name in zip(sizes, system.subsystems, strict=True)]
    texts = [" × ".join(sizes)]
    jumps = held(system, "jumps")
    if jumps:
        texts.append(f"with {len(jumps)} jump(s)")
    if system.lossy:
        texts.append("lossy")
    return ", ".join(texts)


def _range(row: Samples) -> str:
    return f"{row.min():.4g} to {row.max():.4g}" if np.ptp(row) else f"{row[0]:.4g}"


def _bounds(low: float, high: float) -> str:
    return f"{low:g} to {high:g}" if np.isfinite([low, high]).any() else ""


def _limits(constraint: object) -> str:
    texts = []
    for key, sign in _SIGNS.items():
        value = getattr(constraint, key, None)
        if value is not None:
            text = "a curve" if np.size(value) > 1 else format(np.ravel(value)[0], "g")
            texts.append(f"{sign} {text}")
    if not texts and hasattr(constraint, "equals"):
        return "at the guess's value"
    return ", ".join(texts)
