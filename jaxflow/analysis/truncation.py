"""Whether a pulse owes its J to the levels at which oscillators and other ladders were cut off."""

import contextlib
import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxflow.analysis.ladders import Edge, edges_of
from jaxflow.analysis.report import Finding
from jaxflow.analysis.sources import span_of, value_at
from jaxflow.errors import InputError
from jaxflow.model.edges import Edges
from jaxflow.model.members import is_variant, some_members
from jaxflow.model.objectives import initial_states, terms_of
from jaxflow.model.problem import Problem, note_file, of_member, path_of, resolved
from jaxflow.model.stepped.odes import ODE
from jaxflow.model.stepped.packets import Wavepacket
from jaxflow.model.subsystems import labels, marginals
from jaxflow.model.system import System
from jaxflow.solvers.shapes import Pulse

# A top level may hold this much, and more levels may move J by this share of its span.
_POPULATION, _CHANGE = 1e-3, 1e-4


def truncation(problem: Problem, pulse: Pulse | None) -> Finding:
    """The most population in each ladder's top level and, if it can be had, J with more.

    Of members with their own systems or objectives, it is that of the worst among a few.
    """
    if isinstance(problem.system, ODE):
        raise InputError("An ODE has no levels and no box that could have been cut off.")
    if isinstance(problem.system, Wavepacket):
        return _at_the_edges(problem, pulse)
    if all(map(is_variant, problem.ensemble)):
        return _of_one_system(problem, pulse)
    found = {}
    for place in some_members(problem.ensemble):
        with contextlib.suppress(InputError):
            found[place] = _of_one_system(
                note_file(copy.copy(of_member(problem, place)[0]), None), pulse
            )
    if not found:
        raise InputError("No member has an oscillator, so no levels were cut off.")

    def severity(place: int) -> tuple[bool, float]:
        return found[place].status != "ok", max(found[place].values["top_level"].values())

    worst = max(found, key=severity)
    return replace(found[worst], message=f"Member {worst}: {found[worst].message}")


def _at_the_edges(problem: Problem, pulse: Pulse | None) -> Finding:
    whose = "the guess" if pulse is None else "the run's pulse"
    pulse = problem.guess if pulse is None else pulse
    edges = Edges.of(resolved(problem, pulse), pulse)
    if not edges.box:
        raise InputError("The objective has no initial state.")
    values = {"box_edge": edges.box, "momentum_edge": edges.momentum}
    return Finding(
        "truncation", "warning" if edges.cures else "ok", f"Under {whose}, {edges}", values
    )


def _of_one_system(problem: Problem, pulse: Pulse | None) -> Finding:
    from jaxflow.files.problems.enlarged import enlarged, oscillators

    if not isinstance(system := problem.system, System):
        raise InputError("The problem has no system, so it has no levels.")
    whose, pulse = ("the guess", problem.guess) if pulse is None else ("the run's pulse", pulse)
    names = labels(system)
    stated = oscillators(problem)
    edges = dict(zip(names, edges_of(system), strict=True)) if stated is None else {}
    ladders = stated or [name for name, edge in edges.items() if edge]
    # With nothing to tell a ladder by, the top levels are reported and not judged.
    others = [n for n, size in zip(names, system.dims, strict=True) if size > 2 and stated is None]
    if not (ladders or others):
        raise InputError("The system has no oscillator, so no levels were cut off.")
    tops = [edge.levels if (edge := edges.get(name)) else (-1,) for name in names]
    peaks = dict(zip(names, _top_populations(problem, pulse, tops), strict=True))
    values: dict[str, Any] = {"top_level": {name: peaks[name] for name in ladders or others}}
    listed = ", ".join(f"{peak:.2g} in {name}" for name, peak in values["top_level"].items())
    message = f"Under {whose}, the population of the top level reaches {listed}. "
    if not ladders:
        message += "It does not look like a ladder that was cut off. For a product, give dims."
        return Finding("truncation", "ok", message, values)
    worse = max(values["top_level"].values()) > _POPULATION
    try:
        if stated is None:
            raise InputError(_without_more_levels(edges.values()))
        larger = enlarged(problem)
        before = value_at(problem.replace(noise=()) if problem.noise else problem, pulse)
        after = value_at(larger, pulse)
    except InputError as reason:
        message += f"{reason} "
    else:
        assert larger.system is not None
        levels = dict(zip(names, larger.system.dims, strict=True))
        values |= {"objective": before, "enlarged_objective": after, "enlarged_levels": levels}
        counts = ", ".join(f"{levels[name]} in {name}" for name in ladders)
        message += (
            f"With more levels ({counts}), J{' without the noise' * bool(problem.noise)} goes from "
            f"{before:.9g} to {after:.9g}, a change of "
            f"{after - before:.1e}. "
        )
        worse = abs(after - before) > _CHANGE * span_of(problem)
    if worse:
        message += "Solve with more levels, or hold that population down with a RunningCost."
    return Finding("truncation", "warning" if worse else "ok", message.strip(), values)


def _without_more_levels(edges: Iterable[Edge | None]) -> str:
    if all(edge.is_oscillator for edge in edges if edge):
        return "A problem file with [subsystems] gives J with more levels too."
    return "The levels form a ladder, as a rotor's do. If it goes on in reality, J may be wrong."


def _top_populations(problem: Problem, pulse: Pulse, tops: list[tuple[int, ...]]) -> list[float]:
    """The most in each subsystem's `tops` at any time, from any initial state, in some members."""
    system = problem.system
    assert system is not None
    starts = [
        x for _, part in terms_of(problem.objective) for x in initial_states(part, system.dims)
    ]
    if not starts:
        raise InputError("The objective has no initial state.")
    members = some_members(problem.ensemble)
    paths = (path_of(problem, pulse, start, member) for start in starts for member in members)
    peaks = []
    for path in paths:
        pairs = zip(marginals(path, system.dims), tops, strict=True)
        peaks.append([rows[list(top)].sum(0).max() for rows, top in pairs])
    return np.max(peaks, axis=0).tolist()
