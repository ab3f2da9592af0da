"""The search for the substeps of a system without matrices.

Too few of those may give any number, or none. So each count is judged by the sizes at the finer
one, and by the final states too: two wrong states may both have J = 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Inexact

from jaxflow.arrays import constant, joined
from jaxflow.compiling import Compiled
from jaxflow.inputs import State
from jaxflow.model.functional import Functional
from jaxflow.model.settling import Figures, Ladder, Settled, held_values
from jaxflow.solvers.shapes import Pulse

T = TypeVar("T")
Numbers = Inexact[np.ndarray, "..."]

# A pulse may have so many substeps in all, and a slot between these numbers.
_MOST = 2**17
_MOST_IN_A_SLOT = 64, 2**14
# The final states must agree to the first share of their norm. At the second, J can get no better.
_ALIKE = 0.01
_ROUND_OFF = 1e-13
# J's size counts as at least this share of its range, which may be that of a whole box.
_LEAST_OF_RANGE = 1e-6

_with_final_states = Compiled(Functional.with_final_states)


class _Outcome(NamedTuple):
    """Each member's J, the values that constraints hold with their units, and the final states."""

    members: Figures
    held: Figures
    units: Figures
    final: Numbers
    substeps: int


class SteppedLadder(Ladder):
    """J settles to the tolerance itself. A larger J, or a smaller range, scales that."""

    tolerance = 1e-7

    def _search(self, pulse: Pulse, first: int, tolerance: float, most: int | None) -> Settled:
        def distance(coarse: _Outcome, fine: _Outcome) -> float:
            apart = _relative_distance(coarse.final, fine.final)
            size = self._size_of_j(fine)
            of_j = abs(fine.members - coarse.members) / size * (apart > _ROUND_OFF)
            units = np.where(fine.units > 0, fine.units, np.maximum(abs(fine.held), size))
            of_held = abs(fine.held - coarse.held) / units
            return joined(of_j, of_held, np.array([apart * tolerance / _ALIKE])).max()

        return self._doubled(lambda n: self._outcome(n, pulse), distance, first, tolerance, most)

    def _search_for_states(self, pulse: Pulse, initial: State, member: int) -> Settled:
        def path(count: int) -> Numbers:
            return constant(self.stated(count).evolution.states(pulse, initial, member))

        def distance(coarse: Numbers, fine: Numbers) -> float:
            norms = np.linalg.norm(fine.reshape(len(fine), -1), axis=1)
            return abs(fine - coarse).max() / (norms.max() or 1)

        return self._doubled(path, distance, 2, self.tolerance, None)

    def _doubled(
        self,
        found: Callable[[int], T],
        distance: Callable[[T, T], float],
        count: int,
        tolerance: float,
        most: int | None,
    ) -> Settled:
        slots = len(self.stated(count).setting.grid)
        limit = min(most or math.inf, np.clip(_MOST // slots, *_MOST_IN_A_SLOT))
        coarse = found(count)
        while True:
            fine = found(2 * count)
            with np.errstate(all="ignore"):
                error = float(np.nan_to_num(distance(coarse, fine), nan=np.inf, posinf=np.inf))
            settled = Settled(count, error, tolerance)
            if settled.is_enough or 2 * count > limit:
                return settled
            coarse = fine
            count *= 2

    def _outcome(self, count: int, pulse: Pulse) -> _Outcome:
        stated = self.stated(count)
        members = [np.zeros(1)]
        finals = []
        for functional in stated.functionals:
            if functional.state_terms:
                each, final = map(constant, _with_final_states(functional, pulse.ravel()))
                members.append(each)
                finals += [final.ravel(), constant(functional.inputs).ravel()]
        held = held_values(stated, pulse)
        values = joined(*(own for own, _ in held))
        units = joined(*(np.full(len(own), unit) for own, unit in held))
        return _Outcome(joined(*members), values, units, joined(*finals), count)

    def _size_of_j(self, outcome: _Outcome) -> float:
        """If J has no known range, its size at the guess stands for that."""
        stated = self.stated(outcome.substeps)
        size = float(abs(outcome.members).max())
        span = float(constant(stated.objective.span))
        if span:
            return float(np.clip(max(size, 1), _LEAST_OF_RANGE * span, span))
        at_guess = self._outcome(outcome.substeps, constant(stated.setting.guess)).members
        return max(size, min(1.0, float(np.nan_to_num(abs(at_guess).max())))) or 1.0


def _relative_distance(coarse: Numbers, fine: Numbers) -> float:
    return abs(fine - coarse).max(initial=0) / (np.linalg.norm(fine) or 1)
