"""The loop over steps and substeps, which any `Stepper` shares."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxflow.arrays import AnyArray, Scalar, is_traced, joined
from jaxflow.dynamics.base import (
    COMPLEX_BYTES,
    Dynamics,
    Ensemble,
    Observe,
    Observed,
    Paths,
    Shares,
)
from jaxflow.dynamics.series import Widths
from jaxflow.module import Module
from jaxflow.sharding import Divisible, in_shares

T = TypeVar("T")

# The controls over one substep, by the coefficients of 1, x, x², …, where x runs from 0 to 1.
Course = Float[Array, "powers controls"]
# A held pulse has one power, and one course for all the substeps of a step.
Courses = Float[AnyArray, "steps #substeps powers controls"]
# The rows of one member, in the form in which its stepper works on them.
Carried = Inexact[Array, "states *shape"]
# From the states, the course and the time at the start of a substep, to the states at its end.
Advance = Callable[[Carried, Course, Scalar], Carried]

# A substep's ends are read this far inside it, so that a jump on a slot's edge is no jump.
INSIDE = 1e-9
# A reverse pass keeps the stages of a whole step if they fit in so many bytes.
_STAGE_BYTES = 2**26
# A function is checked at up to so many of the steps.
_CHECKED_STEPS = 64


class Stepper(Module):
    """One substep of one kind of equation.

    Attributes:
        shape: that of one state.
        kept_copies: about how many copies of the states the reverse pass of a substep holds.
        pass_cost: the time of one more pass in a batch, as a share of a gradient's.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    kept_copies: ClassVar[int]
    pass_cost: ClassVar[float]

    @abc.abstractmethod
    def of_width(self, width: Scalar) -> Callable[[Course], Advance]:
        """In two stages, so that what only depends on the width, or on a held pulse, is kept.

        The second gets the first course of each step.
        """

    @abc.abstractmethod
    def gradient_time(self, states: int) -> float:
        """About how many nanoseconds a substep adds to a gradient."""

    def entered(self, rows: Inexact[Array, "states size"]) -> Carried:
        return rows.reshape(-1, *self.shape)

    def left(self, states: Carried) -> Inexact[Array, "states size"]:
        return states.reshape(len(states), -1)

    @property
    def is_closed(self) -> bool:
        """Whether it keeps each state's norm."""
        return False

    def check(self, controls: Float[AnyArray, "times controls"], times: Widths, key: str) -> None:
        """Refuse the pulse called `key`, if these values of it show that it cannot be followed."""


def controls_at(course: Course, fraction: Scalar) -> Float[Array, " controls"]:
    values = course[-1]
    for coefficients in course[-2::-1]:
        values = values * fraction + coefficients
    return values


class SteppedDynamics(Dynamics, Divisible):
    """A reverse pass keeps the states at the edges of the steps, and finds the rest again.

    Attributes:
        scales: what each member's controls are multiplied by.
        substeps: how many each step has.
        is_even: whether the steps are known to be equally long.
    """

    stepper: Stepper
    scales: Float[AnyArray, "members controls"]
    weights: Shares
    start: Scalar
    size: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    is_even: bool = eqx.field(static=True)

    @property
    def shares(self) -> Shares:
        return self.weights

    def run(
        self, coefficients: Courses, widths: Widths, initial: Ensemble, keep: bool
    ) -> tuple[Ensemble, Paths | None]:
        final, paths, _ = self._of_all(coefficients, widths, initial, keep, None)
        return final, paths

    def observed(
        self, coefficients: Courses, widths: Widths, initial: Ensemble, observe: Observe
    ) -> tuple[Ensemble, Observed]:
        """At the edges of the substeps."""
        final, _, values = self._of_all(coefficients, widths, initial, False, observe)
        return final, values

    def of_each_member(self, function: Callable[..., T], *beside: AnyArray) -> T:
        def alone(scales: Array, *entries: Array) -> T:
            member = replace(self, scales=scales[None], weights=np.ones(1), mesh=None)
            return function(member, *entries)

        return in_shares(lambda each: jax.vmap(alone)(*each), (self.scales, *beside), self.mesh)

    @property
    def pieces(self) -> int:
        return self.scales.shape[-2]

    def check_range(self, coefficients: Courses, widths: Widths, key: str) -> None:
        if is_traced(self, coefficients, widths):
            return
        some = slice(None, None, -(-len(widths) // _CHECKED_STEPS))
        times = self._starts(widths) + INSIDE * widths
        self.stepper.check(coefficients[some, 0, 0], times[some], key)

    @property
    def pass_cost(self) -> float:
        return self.stepper.pass_cost

    @property
    def has_tangents(self) -> bool:
        return True

    @property
    def is_vectorised(self) -> bool:
        return True

    def gradient_time(self, steps: int, states: int) -> float:
        return steps * self.substeps * self.stepper.gradient_time(len(self.shares) * states)

    def gradient_bytes(self, steps: int, states: int) -> float:
        copies = self.stepper.kept_copies
        in_a_step = copies * self.substeps if self._keeps_stages(states) else copies + self.substeps
        return self.path_bytes(steps + in_a_step, states)

    def _keeps_stages(self, states: int) -> bool:
        numbers = self.substeps * self.stepper.kept_copies * len(self.shares) * states * self.size
        return self.substeps == 1 or COMPLEX_BYTES * numbers <= _STAGE_BYTES

    def _starts(self, widths: Widths) -> Widths:
        return self.start + widths.cumsum() - widths

    def _of_all(
        self,
        courses: Courses,
        widths: Widths,
        initial: Ensemble,
        keep: bool,
        observe: Observe | None,
    ) -> tuple[Ensemble, Paths | None, Observed]:
        def of_member(scales: Array, rows: Array) -> tuple[Array, Array | None, Observed]:
            return self._of_one(scales * courses, widths, rows, keep, observe)

        if len(initial) > 1:
            each = self.scales, initial
            return in_shares(lambda share: jax.vmap(of_member)(*share), each, self.mesh)
        return jax.tree.map(lambda leaf: leaf[None], of_member(self.scales[0], initial[0]))

    def _of_one(
        self, courses: Courses, widths: Widths, rows: Array, keep: bool, observe: Observe | None
    ) -> tuple[Array, Array | None, Observed]:
        stepper = self.stepper
        lengths = widths / self.substeps
        for_any_step = stepper.of_width(lengths[0]) if self.is_even else None

        def seen(states: Carried) -> Observed:
            return None if observe is None else observe(stepper.left(states))

        def step(states: Carried, this: tuple[Array, Scalar, Scalar]) -> tuple[Carried, tuple]:
            own, start, length = this
            for_this_step = for_any_step or stepper.of_width(length)
            advance = for_this_step(own[0])

            def substep(states: Carried, now: tuple[Course, Scalar]) -> tuple[Carried, Observed]:
                return advance(states, *now), seen(states)

            each = jnp.broadcast_to(own, (self.substeps, *own.shape[1:]))
            times = start + length * np.arange(self.substeps)
            body = substep if self._keeps_stages(len(rows)) else _recomputed(substep)
            following, values = lax.scan(body, states, (each, times))
            return following, (stepper.left(states) if keep else None, values)

        steps = courses, self._starts(widths), lengths
        last, (path, values) = lax.scan(_recomputed(step), stepper.entered(rows), steps)
        final = stepper.left(last)
        if stepper.is_closed:  # Round-off in the norm would set the floor of 1 − J.
            final *= jnp.sqrt(_squared_norms(rows) / _squared_norms(final))
        return final, path, jax.tree.map(_with_last, values, seen(last))


def _recomputed(body: Callable[..., T]) -> Callable[..., T]:
    return jax.checkpoint(body, prevent_cse=False)


def _with_last(values: Array, last: Array) -> Array:
    return joined(values.reshape(-1, *last.shape), last[None])


def _squared_norms(rows: Array) -> Array:
    return jnp.sum(rows.real**2 + rows.imag**2, axis=-1, keepdims=True)
