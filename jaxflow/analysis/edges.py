"""Whether a wave packet reaches the edge of its box, or of its range of momenta."""

from collections.abc import Iterator

import numpy as np

from jaxflow.analysis.report import Finding
from jaxflow.errors import InputError
from jaxflow.model.objectives import initial_states, terms_of
from jaxflow.model.played import densities_of
from jaxflow.model.problem import Problem, of_member
from jaxflow.model.stepped.box import NAMES
from jaxflow.model.stepped.densities import Marginal
from jaxflow.solvers.shapes import Pulse

# An edge is this share of the points at either end, and may hold so much population.
_EDGE = 1 / 20
_POPULATION = 1e-4
_CURES = {
    "box": "Widen the box or absorb at its ends, unless it is meant to be a ring.",
    "momentum": "Use more points.",
}


def at_the_edges(problem: Problem, pulse: Pulse | None, members: list[int]) -> Finding:
    """The most population there at any time, from any initial state, in these members."""
    whose = "the guess" if pulse is None else "the run's pulse"
    pulse = problem.guess if pulse is None else pulse
    peaks: dict[str, dict[str, float]] = {"box": {}, "momentum": {}}
    for member in members:
        for space, axis, population in _populations(problem, pulse, member):
            peaks[space][axis] = max(population, peaks[space].get(axis, 0))
    if not peaks["box"]:
        raise InputError("The objective has no initial state.")

    box, momentum = (
        ", ".join(f"{peak:.2g} along {axis}" for axis, peak in own.items())
        for own in peaks.values()
    )
    cures = [_CURES[space] for space, own in peaks.items() if not max(own.values()) <= _POPULATION]
    message = (
        f"Under {whose}, the population at the edge of the box reaches {box}, and that at the edge "
        f"of the momentum range {momentum}."
    )
    values = {f"{space}_edge": own for space, own in peaks.items()}
    return Finding("truncation", "warning" if cures else "ok", " ".join([message, *cures]), values)


def _populations(problem: Problem, pulse: Pulse, member: int) -> Iterator[tuple[str, str, float]]:
    own, _ = of_member(problem, member)
    assert own.system is not None
    for _, part in terms_of(own.objective):
        for start in initial_states(part, own.system.dims):
            found = densities_of(problem, pulse, start, member)
            for axis, positions, momenta in zip(
                NAMES, found.positions, found.momenta, strict=False
            ):
                yield "box", axis, _at_the_ends(positions)
                yield "momentum", axis, _at_the_ends(momenta)


def _at_the_ends(marginal: Marginal) -> float:
    width = max(1, round(_EDGE * marginal.shape[1]))
    return float(np.max(marginal[:, :width].sum(1) + marginal[:, -width:].sum(1)))
