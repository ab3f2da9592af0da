"""Whether a wave packet reaches the edge of its box, or of its range of momenta."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxflow.model.members import some_members
from jaxflow.model.objectives import initial_states, terms_of
from jaxflow.model.played import densities_of
from jaxflow.model.problem import Problem, of_member
from jaxflow.model.stepped.box import NAMES
from jaxflow.model.stepped.densities import Marginal
from jaxflow.solvers.shapes import Pulse

# An edge is this share of the points at either end, and may hold so much population.
_EDGE = 1 / 20
_POPULATION = 1e-4


class Edges(NamedTuple):
    """For each axis, the most population there: at any time, from any state, in some members."""

    box: dict[str, float]
    momentum: dict[str, float]

    @classmethod
    def of(cls, problem: Problem, pulse: Pulse) -> "Edges":
        """Both are empty if the objective has no initial state."""
        found = cls({}, {})
        for member in some_members(problem.ensemble):
            for axis, *populations in _populations(problem, pulse, member):
                for peaks, population in zip(found, populations, strict=True):
                    peaks[axis] = max(population, peaks.get(axis, 0))
        return found

    @property
    def cures(self) -> list[str]:
        """None are needed if little is at the edges."""
        cures = "Widen the box or absorb at its ends, unless it is a ring.", "Use more points."
        pairs = zip(cures, self, strict=True)
        return [cure for cure, peaks in pairs if any(not x <= _POPULATION for x in peaks.values())]

    def __str__(self) -> str:
        box, momentum = (", ".join(f"{x:.2g} along {k}" for k, x in own.items()) for own in self)
        found = (
            f"the population at the edge of the box reaches {box}, and that at the edge of the "
            f"momentum range {momentum}."
        )
        return " ".join([found, *self.cures])


def _populations(problem: Problem, pulse: Pulse, member: int) -> Iterator[tuple[str, float, float]]:
    own, _ = of_member(problem, member)
    assert own.system is not None
    for _, part in terms_of(own.objective):
        for start in initial_states(part, own.system.dims):
            found = densities_of(problem, pulse, start, member)
            for axis, positions, momenta in zip(
                NAMES, found.positions, found.momenta, strict=False
            ):
                yield axis, _at_the_ends(positions), _at_the_ends(momenta)


def _at_the_ends(marginal: Marginal) -> float:
    width = max(1, round(_EDGE * marginal.shape[1]))
    return float(np.max(marginal[:, :width].sum(1) + marginal[:, -width:].sum(1)))
