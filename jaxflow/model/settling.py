"""The search for the number of substeps at which a pulse's figures no longer change."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxflow.arrays import constant, is_traced, joined
from jaxflow.compiling import Compiled
from jaxflow.errors import Notice
from jaxflow.inputs import State
from jaxflow.model.formulation import Formulation
from jaxflow.model.merit import Negative, each_member, value_of
from jaxflow.solvers.program.blocks import Function
from jaxflow.solvers.shapes import Pulse

# Figures of a pulse, each in units of its own range.
Figures = Float[np.ndarray, " figures"]

# States settle to this.
_OF_STATES = 1e-8
# The rows of `Robust` enter J squared, so they may be so many times less certain.
_OF_ROBUST = 1e3
# A loss to noise settles to this share of itself, or of the second share of the range.
_OF_NOISE = 1e-3
_LEAST_LOSS = 1e-12
# So many substeps are taken under a transformation that hides how many are needed.
_IF_UNKNOWN = 16
MOST = 512
_ORDER = 4
# Doubling the substeps shows 15/16 of the error at the rule's order, but less of it at a kink.
_SAFETY = 4
# The count grows by at most so many doublings at once.
_MOST_DOUBLINGS = 3


NOT_IN_CONTINUOUS_TIME = "substeps: J could not be found in continuous time. {}"

_values_of = Compiled(Function.values)


class Settled(NamedTuple):
    """A number of substeps, and the error that doubling it shows, as a share of the range."""

    substeps: int
    error: float
    tolerance: float

    @property
    def is_enough(self) -> bool:
        return not _SAFETY * self.error > self.tolerance

    def doubts(self, what: str = "J") -> list[str]:
        """A notice, if the count is not enough."""
        if self.is_enough:
            return []
        if self.error == math.inf:
            return [
                f"substeps: even with {2 * self.substeps}, {what} is not finite, or it is not with "
                "half as many. The state diverges, or the equation is too stiff."
            ]
        return [
            f"substeps: {what} does not settle. With {self.substeps} it is still uncertain by "
            f"about {self.error:.0e} of its range. The equation has a jump or a kink within a "
            "slot, as behind a step response that jumps, or changes very fast there. Smooth that, "
            "put it on the edge of a slot, or give the grid a number of substeps."
        ]


def settle(
    figures: Callable[[int], Figures], count: int, tolerance: float, most: int = MOST
) -> Settled:
    """The first count, from this one up, whose figures stay as they are when it is doubled."""
    most = min(most, MOST)
    coarse = figures(count)
    while True:
        fine = figures(2 * count)
        error = float(abs(fine - coarse).max())
        excess = _SAFETY * error / tolerance
        if not 1 < excess < math.inf or 2 * count > most:
            return Settled(count, error, tolerance)
        doublings = min(max(1, int(math.log2(excess) / _ORDER)), _MOST_DOUBLINGS)
        following = count << min(doublings, (most // count).bit_length() - 1)
        coarse = fine if following == 2 * count else figures(following)
        count = following


class Ladder:
    """One problem at every number of substeps.

    Args:
        stated: gives it at one.
        numbers: the problem's own, which JAX may be following.
    """

    # With "auto", J is within this share of its range of the continuous-time one.
    tolerance = 1e-9

    def __init__(self, stated: Callable[[int], Formulation], least: int, numbers: object) -> None:
        self.stated = stated
        self.least = least
        self._latest: tuple[bytes, Settled] | None = None
        self.is_traced = is_traced(numbers)
        self.is_hidden = self.is_traced and is_traced(jax.tree.map(constant, numbers))

    def settled(
        self, pulse: Pulse, first: int = 0, tolerance: float | None = None, most: int | None = None
    ) -> Settled:
        """For J, the members, the noise and the states' constraints, from the `first` count up."""
        with self._now():
            return self._search(pulse, first or self.least, tolerance or self.tolerance, most)

    def count_for(self, pulse: Pulse) -> int:
        """That which J needs or, if JAX hides the pulse, that which is fixed beforehand."""
        pulse = constant(pulse)
        if self.is_hidden or is_traced(pulse):
            return self.beforehand
        latest = self._latest  # J and its gradient are often asked for in turn.
        if latest is None or latest[0] != pulse.tobytes():
            latest = self._latest = pulse.tobytes(), self.settled(pulse)
        return _noticed(latest[1], "J")

    def count_for_states(self, pulse: Pulse, initial: State, member: int) -> int:
        """The same for a path of states. It is even, so that every slot ends on a substep."""
        pulse = constant(pulse)
        initial = constant(initial)
        if self.is_hidden or is_traced(pulse, initial):
            return max(2, self.beforehand)
        with self._now():
            return _noticed(self._search_for_states(pulse, initial, member), "the state")

    @cached_property
    def rough(self) -> int:
        """The count with which a search for an optimum begins.

        Near a perfect pulse 1 − J is the square of the states' error, so a root of J's will do.
        """
        guess = self.stated(self.least).setting.guess
        return self.settled(guess, tolerance=self.tolerance**0.5).substeps

    @cached_property
    def beforehand(self) -> int:
        """The count for pulses that are not known yet: that of the guess with a ripple on it."""
        if self.is_hidden:
            notice = (
                f"substeps: JAX hides the problem's numbers, so {_IF_UNKNOWN} are taken, and J is "
                "not checked. Give the grid a number: a solution's `substeps` shows what it needed."
            )
            warnings.warn(notice, Notice, 2)
            return _IF_UNKNOWN
        with self._now():
            return _noticed(self.settled(self.stated(self.least).probe()), "J")

    def _search(self, pulse: Pulse, first: int, tolerance: float, most: int | None) -> Settled:
        scale = _range_of(self.stated(first), pulse)

        def figures(count: int) -> Figures:
            stated = self.stated(count)
            losses = np.log(abs(np.array(stated.losses(pulse))) / scale + _LEAST_LOSS)
            return joined(_figures(stated, pulse, scale), losses * tolerance / _OF_NOISE)

        return settle(figures, first, tolerance, most or MOST)

    def _search_for_states(self, pulse: Pulse, initial: State, member: int) -> Settled:
        def path(count: int) -> Figures:
            return constant(self.stated(count).evolution.states(pulse, initial, member))

        return settle(path, 2, _OF_STATES)

    def _now(self) -> AbstractContextManager[object]:
        """Under `jit`, known numbers would otherwise give tracers too."""
        return nullcontext() if self.is_traced else jax.core.eval_context()


def _noticed(settled: Settled, what: str) -> int:
    for notice in settled.doubts(what):
        warnings.warn(notice, Notice, 5)
    return settled.substeps


def _range_of(stated: Formulation, pulse: Pulse) -> float:
    """That of J or, if it is not known, the size of J at the pulse and at the guess."""
    span = float(constant(stated.objective.span))
    if span:
        return span
    pulses = pulse, stated.setting.guess
    return max(abs(float(constant(value_of(stated.objective, u.ravel())))) for u in pulses) or 1.0


def _figures(stated: Formulation, pulse: Pulse, scale: float) -> Figures:
    measure = each_member if stated.setting.physics.ensemble else value_of
    of_j = np.ravel(constant(measure(stated.noiseless, pulse.ravel()))) / scale
    return joined(of_j, *(values / (unit or scale) for values, unit in held_values(stated, pulse)))


def held_values(stated: Formulation, pulse: Pulse) -> list[tuple[Figures, float]]:
    """Those of each constraint on the states, with its unit. That is 0 if it is not known."""
    found = []
    for block in stated.blocks:
        if (
            isinstance(block, Function)
            and block.costly
            and not isinstance(block.function, Negative)
        ):
            values = constant(_values_of(block, pulse.ravel()))
            found.append(
                (values / (1 if block.scalar else _OF_ROBUST), float(constant(block.unit)))
            )
    return found
