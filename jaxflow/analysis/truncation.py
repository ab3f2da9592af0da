"""Whether a pulse owes its J to the levels at which the oscillators were cut off."""

import math
from typing import Any

import numpy as np

from jaxflow.analysis.report import Finding
from jaxflow.analysis.sources import span_of, value_at
from jaxflow.errors import InputError
from jaxflow.files.channels import terms_of
from jaxflow.model.problem import Problem
from jaxflow.model.subsystems import labels, marginals
from jaxflow.solvers.program import Pulse

# A top level may hold this much, and more levels may move J by this share of its span.
_POPULATION, _CHANGE = 1e-3, 1e-4
_MOST_MEMBERS = 8


def truncation(problem: Problem, pulse: Pulse | None) -> Finding:
    """The most population in each oscillator's top level and, if it can be had, J with more."""
    from jaxflow.files.enlarged import enlarged, oscillators

    if (system := problem.system) is None:
        raise InputError("The problem has no system, so it has no levels.")
    whose, pulse = ("the guess", problem.guess) if pulse is None else ("the run's pulse", pulse)
    names, stated = labels(system), oscillators(problem)
    ladders = stated
    if ladders is None:
        ladders = [name for k, name in enumerate(names) if _is_ladder(problem, k)]
    # With nothing to tell an oscillator by, the top levels are reported and not judged.
    others = [n for n, size in zip(names, system.dims, strict=True) if size > 2 and stated is None]
    if not (ladders or others):
        raise InputError("The system has no oscillator, so no levels were cut off.")
    peaks = dict(zip(names, _top_populations(problem, pulse), strict=True))
    values: dict[str, Any] = {"top_level": {name: peaks[name] for name in ladders or others}}
    listed = ", ".join(f"{peak:.2g} in {name}" for name, peak in values["top_level"].items())
    message = f"Under {whose}, the population of the top level reaches {listed}. "
    if not ladders:
        message += "No control drives it as an oscillator. For a product of several, give dims."
        return Finding("truncation", "ok", message, values)
    worse = max(values["top_level"].values()) > _POPULATION
    try:
        if stated is None:
            raise InputError("A problem file with [subsystems] gives J with more levels too.")
        larger = enlarged(problem)
        before, after = value_at(problem, pulse), value_at(larger, pulse)
    except InputError as reason:
        message += f"{reason} "
    else:
        assert larger.system is not None
        levels = dict(zip(names, larger.system.dims, strict=True))
        values |= {"objective": before, "enlarged_objective": after, "enlarged_levels": levels}
        counts = ", ".join(f"{levels[name]} in {name}" for name in ladders)
        message += (
            f"With more levels ({counts}), J goes from {before:.9g} to {after:.9g}, a change of "
            f"{after - before:.1e}. "
        )
        worse = abs(after - before) > _CHANGE * span_of(problem)
    if worse:
        message += "Solve with more levels, or hold that population down with a RunningCost."
    return Finding("truncation", "warning" if worse else "ok", message.strip(), values)


def _top_populations(problem: Problem, pulse: Pulse) -> list[float]:
    """The most at any edge, from any initial state, in members spread over the ensemble."""
    system = problem.system
    assert system is not None
    starts = [x for _, part in problem.objective.terms() for x in part.starts(system.dimension)]
    if not starts:
        raise InputError("The objective has no initial state.")
    count = len(problem.ensemble) or 1
    members = np.linspace(0, count - 1, min(count, _MOST_MEMBERS)).round().astype(int)
    paths = (problem.states(pulse, start, member) for start in starts for member in members)
    peaks = [[rows[-1].max() for rows in marginals(path, system.dims)] for path in paths]
    return np.max(peaks, axis=0).tolist()


def _is_ladder(problem: Problem, k: int) -> bool:
    """Whether a control couples level n − 1 of a subsystem to level n by a multiple of √n."""
    assert problem.system is not None
    dims = problem.system.dims
    places, roots = math.prod(dims[k + 1 :]) * np.arange(dims[k]), np.sqrt(np.arange(1, dims[k]))
    operators = (h for j in range(len(problem.names)) for h in terms_of(problem, j).values())
    steps = (abs(h[places[:-1], places[1:]]) / roots for h in operators if dims[k] > 2)
    return any(step.all() and np.allclose(step, step[0], 1e-3, 0) for step in steps)
