"""A problem as tables, for a notebook. Nothing is propagated for them."""

from typing import Any

import numpy as np

from jaxflow.arrays import is_traced
from jaxflow.model.objectives import terms_of
from jaxflow.model.operators import held
from jaxflow.model.tables import Rows


def overview(problem: Any) -> list[str | Rows]:
    if is_traced(problem) or np.ndim(problem.envelope) != 2:  # Inside JAX, or many stacked.
        return [repr(problem)]
    system, grid, units = problem.system, problem.grid, problem.units
    terms = (f"{f'{w:g} · ' * (w != 1)}{type(x).__name__}" for w, x in terms_of(problem.objective))
    span = f"{grid.start:g} to {grid.stop:g} {units.time or ''}".strip()
    facts = [["objective", " + ".join(terms)], ["time", f"{span}, in {len(grid):,} slots"]]
    if system is not None:
        names = [f" ({name})" for name in system.subsystems] or [""] * len(system.dims)
        levels = " × ".join(f"{size}{name}" for size, name in zip(system.dims, names, strict=True))
        jumps = len(held(system, "jumps"))
        facts.append(
            ["levels", levels + f", with {jumps} jump(s)" * bool(jumps) + ", lossy" * system.lossy]
        )
    if count := len(problem.ensemble):
        facts.append(["ensemble", f"the {'worst' if problem.worst_case else 'mean'} of {count:,}"])
    controls = [["control", "unit", "guess", "bounds"]]
    for k, (row, bounds) in enumerate(
        zip(np.atleast_2d(problem.guess), problem.bounds, strict=True)
    ):
        limited = "{:g} to {:g}".format(*bounds) * bool(np.isfinite(bounds).any())
        guess = f"{row.min():.4g} to {row.max():.4g}" if np.ptp(row) else f"{row[0]:.4g}"
        controls.append([problem.names[k], units.of_control(k) or "", guess, limited])
    limits = [[c.label(problem.names), _limits(c)] for c in problem.constraints]
    tables = [[["Problem", ""], *facts], controls, [["constraint", "held"], *limits]]
    return [Rows(cells) for cells in tables if len(cells) > 1]


def _limits(constraint: Any) -> str:
    signs = {"equals": "=", "at_least": "≥", "at_most": "≤"}
    given = {sign: getattr(constraint, key, None) for key, sign in signs.items()}
    texts = [
        f"{sign} {'a curve' if np.size(x) > 1 else format(np.ravel(x)[0], 'g')}"
        for sign, x in given.items()
        if x is not None
    ]
    return ", ".join(texts) or "at the guess's value" * hasattr(constraint, "equals")
