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
from jaxflow.model.functional import Functional
from jaxflow.model.merit import Negative, each_member, value_of
from jaxflow.solvers.program.blocks import Function
from jaxflow.solvers.shapes import Pulse

# Figures of a pulse, each in units of its own range.
Figures = Float[np.ndarray, " figures"]

# The rows of `Robust` enter J squared, so they may be so many times less certain.
_OF_ROBUST = 1e3
# A loss to noise settles to this share of itself, or of the second share of the range.
_OF_NOISE = 1e-3
_LEAST_LOSS = 1e-12
# So many substeps are taken under a transformation that hides how many are needed.
_IF_UNKNOWN = 16
MOST = 512
# Without matrices, a pulse may have so many substeps in all, and a slot between these numbers.
_MOST_STEPPED = 2**17
_STEPPED_IN_A_SLOT = 64, 2**14
# Their final states settle to this share of the largest entry, since any wrong one may give J = 0.
_OF_FINAL_STATES = 0.1
_ORDER = 4
# Doubling the substeps shows 15/16 of the error at the rule's order, but less of it at a kink.
_SAFETY = 4
# The count grows by at most so many doublings at once.
_MOST_DOUBLINGS = 3


NOT_IN_CONTINUOUS_TIME = "substeps: J could not be found in continuous time. {}"

_values_of = Compiled(Function.values)
_with_final_states = Compiled(Functional.with_final_states)


class Accuracy(NamedTuple):
    """What "auto" settles to.

    Attributes:
        of_j: as a share of J's range.
        of_states: for each entry.
        most: the most substeps that are tried.
        is_stepped: whether too few may give any number, or none.
    """

    of_j: float
    of_states: float
    most: int
    is_stepped: bool


OF_MATRICES = Accuracy(1e-9, 1e-8, MOST, is_stepped=False)


def stepped_accuracy(slots: int) -> Accuracy:
    most = int(np.clip(_MOST_STEPPED // slots, *_STEPPED_IN_A_SLOT))
    return Accuracy(1e-7, 1e-7, most, is_stepped=True)


class Settled(NamedTuple):
    """A number of substeps, and the error that doubling it shows, as a share of the range."""

    substeps: int
    error: float
    tolerance: float

    def doubts(self, what: str = "J") -> list[str]:
        """A notice, if the count is not enough."""
        if not _SAFETY * self.error > self.tolerance:
            return []
        return [
            f"substeps: {what} does not settle. With {self.substeps} it is still uncertain by "
            f"about {self.error:.0e} of its range. The equation has a jump or a kink within a "
            "slot, as behind a step response that jumps, or changes very fast there. Smooth that, "
            "put it on the edge of a slot, or give the grid a number of substeps."
        ]


def settle(
    figures: Callable[[int], Figures],
    count: int,
    tolerance: float,
    most: int = MOST,
    persists: bool = False,
) -> Settled:
    """The first count, from this one up, whose figures stay as they are when it is doubled.

    Figures that are not finite end the search, unless it `persists`.
    """
    coarse = figures(count)
    while True:
        fine = figures(2 * count)
        with np.errstate(invalid="ignore"):
            error = float(abs(fine - coarse).max())
        excess = _SAFETY * error / tolerance
        is_lost = not math.isfinite(excess)
        if excess <= 1 or (is_lost and not persists) or 2 * count > most:
            return Settled(count, math.inf if is_lost and persists else error, tolerance)
        doublings = 1
        if persists and not np.isfinite(fine).all():
            doublings = 2
        elif not persists:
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

    def __init__(
        self, stated: Callable[[int], Formulation], least: int, numbers: object, accuracy: Accuracy
    ) -> None:
        self.stated = stated
        self.least = least
        self.accuracy = accuracy
        self._latest: tuple[bytes, Settled] | None = None
        self.is_traced = is_traced(numbers)
        self.is_hidden = self.is_traced and is_traced(jax.tree.map(constant, numbers))

    def settled(self, pulse: Pulse, first: int = 0, tolerance: float = 0, most: int = 0) -> Settled:
        """For J, the members, the noise and the states' constraints, from the `first` count up.

        The arguments that are 0 are the ladder's own.
        """
        first = first or self.least
        tolerance = tolerance or self.accuracy.of_j
        most = min(most or math.inf, self.accuracy.most)  # type: ignore[assignment]
        is_stepped = self.accuracy.is_stepped
        with self._now():
            scale = _range_of(self.stated(first), pulse)

            def figures(count: int) -> Figures:
                stated = self.stated(count)
                losses = np.log(abs(np.array(stated.losses(pulse))) / scale + _LEAST_LOSS)
                return joined(
                    _with_states(stated, pulse, scale, tolerance)
                    if is_stepped
                    else _of_j(stated, pulse, scale),
                    _of_constraints(stated, pulse, scale),
                    losses * tolerance / _OF_NOISE,
                )

            return settle(figures, first, tolerance, most, is_stepped)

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

        def path(count: int) -> Figures:
            return constant(self.stated(count).evolution.states(pulse, initial, member))

        with self._now():
            _, tolerance, most, is_stepped = self.accuracy
            size = max(1, abs(initial).max())
            return _noticed(settle(path, 2, size * tolerance, most, is_stepped), "the state")

    @cached_property
    def rough(self) -> int:
        """The count with which a search for an optimum begins.

        Near a perfect pulse 1 − J is the square of the states' error, so a root of J's will do.
        """
        guess = self.stated(self.least).setting.guess
        return self.settled(guess, tolerance=self.accuracy.of_j**0.5).substeps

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


def _of_j(stated: Formulation, pulse: Pulse, scale: float) -> Figures:
    measure = each_member if stated.setting.physics.ensemble else value_of
    return np.ravel(constant(measure(stated.noiseless, pulse.ravel()))) / scale


def _with_states(stated: Formulation, pulse: Pulse, scale: float, tolerance: float) -> Figures:
    """Each member's J and its final states. An unknown range is at least the size of those J."""
    found = []
    for functional in stated.functionals:
        if functional.state_terms:
            each, final = map(constant, _with_final_states(functional, pulse.ravel()))
            size = max(abs(final).max(), abs(constant(functional.inputs)).max()) or 1
            with np.errstate(invalid="ignore", over="ignore"):
                found += [each / scale, final.ravel() / size * tolerance / _OF_FINAL_STATES]
    return joined(np.zeros(1), *found)


def _of_constraints(stated: Formulation, pulse: Pulse, scale: float) -> Figures:
    samples = pulse.ravel()
    found = []
    for block in stated.blocks:
        if (
            isinstance(block, Function)
            and block.costly
            and not isinstance(block.function, Negative)
        ):
            values = constant(_values_of(block, samples))
            unit = float(constant(block.unit)) or scale
            found.append(values / unit / (1 if block.scalar else _OF_ROBUST))
    return joined(*found)
