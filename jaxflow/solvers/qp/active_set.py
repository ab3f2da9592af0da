"""The subproblem with dense rows and bounds, by Newton's method on its concave dual.

With equalities alone, that is one Gram solve. Inequalities and bounds repeat it on the active set.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar
from jaxflow.compiling import subroutine
from jaxflow.module import Module
from jaxflow.solvers.qp import gram
from jaxflow.solvers.shapes import Box, Column, Count, Flag, Mask, RowMask, Rows, Square, Vector

# An iteration can move many values on or off their bounds, but one inequality only.
_ITERATIONS = 60
_ITERATIONS_PER_INEQUALITY = 20
# Squared distances below these shares of the step's square, and of its terms', are round-off.
_ROUND_OFF_OF_STEP = 1e-28
_ROUND_OFF_OF_TERMS = 1e-31
# The line search accepts this share of overshoot, looks so far down, and ends at this precision.
_OVERSHOOT = 1e-6
_SHORTEST = 1e-20
_PRECISION = 1e-4
# The search begins with about this share of a step of steepest descent.
_HINT = 1e-6


class Projection(NamedTuple):
    """step = start − Σ multipliers·rows, clipped to the bounds where not `free`."""

    step: Vector
    multipliers: Column
    free: Mask | None


class _Dual(NamedTuple):
    """The multipliers, the last Gram matrix, and whether the active rows are met, and all rows."""

    y: Column
    products: gram.FreeGram
    active_are_met: Flag
    done: Flag
    count: Count


class ActiveSet(Module):
    """Steps d with lower ≤ rows·d ≤ upper, within `bounds`.

    A row with the damping ε² is not held but weighed: it costs (its violation / ε)² beside ‖d‖².
    """

    rows: Rows
    gram: Square
    lower: Column
    upper: Column
    damping: Column
    bounds: Box | None
    all_equalities: bool = eqx.field(static=True)

    def project(self, start: Vector | None = None) -> Projection:
        """The step nearest to `start`; without it, the shortest step."""
        if self.bounds is None and self.all_equalities:
            right = -self.lower if start is None else self.rows @ start - self.lower
            y, _ = gram.solve(self.gram, self.damping, right)
            return Projection((0 if start is None else start) - y @ self.rows, y, None)
        origin = jnp.zeros(self.rows.shape[1]) if start is None else start
        y = self._multipliers(origin) if len(self.rows) else jnp.zeros(0)
        step, free = self.clip(origin - y @ self.rows)
        return Projection(step, y, free)

    def along(self, active: Projection, vectors: Rows) -> Rows:
        """The vectors less their parts across the rows and bounds that hold `active`."""
        if active.free is not None:
            vectors = vectors * active.free
        rows, matrix = self._active_rows(self._held(active), active.free)
        return vectors - gram.solve(matrix, self.damping, vectors @ rows.T)[0] @ rows

    def shifter(self, active: Projection) -> Callable[[Column], Vector]:
        """From a change of the rows' targets to that of the step, on the same active set."""
        rows, matrix = self._active_rows(self._held(active), active.free)
        solved, _ = gram.factorised(matrix, self.damping)
        return lambda change: solved(change) @ rows

    def clip(self, step: Vector) -> tuple[Vector, Mask | None]:
        """The step within the bounds, and which of its values they left alone."""
        if self.bounds is None:
            return step, None
        clipped = jnp.clip(step, *self.bounds)
        return clipped, clipped == step

    def squared_distances(self, excess: Column) -> Column:
        """How far in x each row is from being met."""
        squares = gram.diagonal(self.gram)
        return excess**2 / jnp.where(squares > 0, squares, 1)

    @subroutine
    def _multipliers(self, start: Vector) -> Column:
        """Those at the top of the dual function."""
        most = _ITERATIONS + _ITERATIONS_PER_INEQUALITY * jnp.sum(self.lower != self.upper)
        not_yet = jnp.array(False)
        return lax.while_loop(
            lambda dual: ~dual.done & (dual.count < most),
            lambda dual: self._newton(start, dual),
            _Dual(self._first_multipliers(), self._products, not_yet, not_yet, 0),
        ).y

    def _first_multipliers(self) -> Column:
        """A hint of the way to the rows' targets, which shows the bounds that are in the way."""
        if self.bounds is None:
            return jnp.zeros(len(self.rows))
        largest = (gram.diagonal(self.gram) + self.damping).max()
        return jnp.where(self.lower == self.upper, -_HINT * self.lower / largest, 0)

    def _held(self, active: Projection) -> RowMask:
        return (self.lower == self.upper) | (active.multipliers != 0)

    @property
    def _products(self) -> gram.FreeGram:
        return gram.FreeGram(self.gram, jnp.ones(self.rows.shape[1], bool))

    def _active_rows(self, held: RowMask, free: Mask | None) -> tuple[Rows, Square]:
        if free is None:
            return self._of_held(self.rows, self.gram, held)
        return self._of_held(self.rows * free, self._products.over(self.rows, free).matrix, held)

    def _of_held(self, rows: Rows, matrix: Square, held: RowMask) -> tuple[Rows, Square]:
        if self.all_equalities:
            return rows, matrix
        return rows * held[:, None], matrix * held * held[:, None]

    def _entering(self, y: Column, reached: Column, round_off: Scalar) -> Column:
        """±1 at the one inequality that is broken worst, and 0 elsewhere."""
        is_waiting = (self.lower != self.upper) & (y == 0)
        excess = is_waiting * (reached - jnp.clip(reached, self.lower, self.upper))
        distances = self.squared_distances(excess)
        is_worst = (jnp.arange(len(y)) == jnp.argmax(distances)) & (distances > round_off)
        return jnp.sign(excess) * is_worst

    def _newton(self, start: Vector, dual: _Dual) -> _Dual:
        """One step up the dual function.

        An inequality becomes active alone, and only once the others are met. Otherwise its
        multiplier could move the wrong way, and the iteration would cycle.
        """
        y = dual.y
        unclipped = start - y @ self.rows
        step, free = self.clip(unclipped)
        reached = self.rows @ step
        round_off = _ROUND_OFF_OF_STEP * (unclipped @ unclipped)
        round_off += _ROUND_OFF_OF_TERMS * (gram.diagonal(self.gram) @ y**2)

        # +1 for a row held at its upper end, −1 at its lower, and 0 for one that is slack.
        sides = jnp.where(self.lower == self.upper, 1, jnp.sign(y))
        sides += dual.active_are_met * self._entering(y, reached, round_off)
        targets = jnp.where(sides > 0, self.upper, self.lower)
        ascent = jnp.where(sides != 0, reached - targets - self.damping * y, 0)
        products = dual.products if free is None else dual.products.over(self.rows, free)
        _, matrix = self._of_held(self.rows, products.matrix, sides != 0)
        change, _ = gram.solve(matrix, self.damping, ascent)

        # An inequality's multiplier keeps its sign: stop where the first one reaches zero.
        is_shrinking = (self.lower != self.upper) & (sides * change < 0)
        to_zero = jnp.where(is_shrinking & (y != 0), -y / change, jnp.inf)
        change = jnp.where(is_shrinking & (y == 0), 0, change)
        shift = change @ self.rows
        slope = ascent @ change

        def is_rising(t: Scalar) -> Flag:
            fall = (step - self.clip(unclipped - t * shift)[0]) @ shift
            return fall + t * (self.damping @ change**2) <= (1 + _OVERSHOOT) * slope

        longest = jnp.minimum(1, to_zero.min())
        t = longest if free is None else _furthest(is_rising, longest)
        y = jnp.where(to_zero <= t, 0, y + t * change)

        after, free_after = self.clip(unclipped - t * shift)
        is_met = t == 1
        if free is not None:
            is_met &= ((free == free_after) & (free | (after == step))).all()
        is_stuck = (self.squared_distances(ascent).sum() <= round_off) | ~(slope > 0)
        another_is_broken = self._entering(y, self.rows @ after, round_off).any()
        active_are_met = is_met | is_stuck
        done = (active_are_met & ~another_is_broken) | (is_stuck & dual.active_are_met)
        return _Dual(y, products, active_are_met, done, dual.count + 1)


def _furthest(holds: Callable[[Scalar], Flag], longest: Scalar) -> Scalar:
    """`longest` if the test holds there, else where it stops holding, by bisection in log t."""

    def is_wide(bracket: tuple[Scalar, Scalar]) -> Flag:
        low, high = bracket
        return high > (1 + _PRECISION) * low

    def halved(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        good = holds(middle)
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    shortest = jnp.where(holds(longest), longest, _SHORTEST * longest)
    return lax.while_loop(is_wide, halved, (shortest, longest))[1]
