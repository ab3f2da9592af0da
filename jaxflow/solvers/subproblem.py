"""The QP subproblem: the nearest step that keeps the linearised constraints and the bounds.

With equalities alone this is one Gram solve. Inequalities and bounds repeat it on the active
set, as Newton's method on the concave dual problem. Many of them, and limits on each sample, go to
the interior-point method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import Scalar, joined
from jaxflow.solvers.constraints import Column, Rows, Square, Vector
from jaxflow.solvers.gram import DEPENDENCE, diagonal, factorised, gram_matrix, solve
from jaxflow.solvers.interior import InteriorPoint
from jaxflow.solvers.program import Program
from jaxflow.solvers.sides import Sides

# From this many rows on, a Gram matrix is worth a branch that avoids finding it again.
_MANY = 32


class Projection(NamedTuple):
    """step = start − Σ multipliers·rows, clipped to the bounds where not `free`."""

    step: Vector
    multipliers: Column
    free: Bool[Array, " values"] | None


class Subproblem(NamedTuple):
    """Steps d with lower ≤ rows·d ≤ upper, within `bounds`.

    A row with the damping ε² is not held but weighed: it costs (its violation / ε)² beside ‖d‖².
    """

    rows: Rows
    gram: Square
    lower: Column
    upper: Column
    damping: Column
    bounds: tuple[Vector, Vector] | None
    equalities: bool
    sides: Sides | None = None

    @classmethod
    def around(
        cls, program: Program, pulse: Vector, h: Column, jacobian: Rows, mending: bool = True
    ) -> Subproblem:
        """The steps from `pulse` that meet the program's constraints to first order."""
        constraints, rows = program.constraints, program.pull(jacobian)
        matrix = gram_matrix(rows)
        squares = diagonal(matrix)
        # A row of zeros can be neither mended nor broken, so it asks for nothing.
        ends = constraints.lower, constraints.upper
        lower, upper = (jnp.where(squares > 0, end - h, 0) for end in ends)
        damping = jnp.where(squares > 0, DEPENDENCE * squares, 1)
        sides = Sides.around(program, pulse, mending) if program.interior else None
        equalities = constraints.equalities and sides is None
        return cls(
            rows, matrix, lower, upper, damping, program.step_bounds(pulse), equalities, sides
        )

    def tangent(self) -> Subproblem:
        """The same with no round-off in the constraints to mend, so that 0 is a step."""
        met = self.lower == self.upper
        lower, upper = jnp.minimum(self.lower, 0), jnp.maximum(self.upper, 0)
        return self._replace(
            lower=jnp.where(met, 0, lower),
            upper=jnp.where(met, 0, upper),
            sides=self.sides and self.sides.tangent(),
        )

    def fitting(self, rows: Rows, wanted: Column, damping: Scalar | Column) -> Subproblem:
        """The same with more rows, to be brought near `wanted` in the least-squares sense."""
        rows = joined(self.rows, rows)
        return self._replace(
            rows=rows,
            gram=gram_matrix(rows),
            lower=joined(self.lower, wanted),
            upper=joined(self.upper, wanted),
            damping=joined(self.damping, jnp.full(len(wanted), damping)),
        )

    def project(self, start: Vector | None = None) -> Projection:
        """The step nearest to `start`; without it, the shortest step."""
        if self.bounds is None and self.equalities:
            right = -self.lower if start is None else self.rows @ start - self.lower
            y, _ = solve(self.gram, self.damping, right)
            return Projection((0 if start is None else start) - y @ self.rows, y, None)
        start = jnp.zeros(self.rows.shape[1]) if start is None else start
        if self.sides is not None:
            dense = self.rows, self.lower, self.upper, self.damping
            held = len(self.sides.program.constraints.lower)
            return Projection(*InteriorPoint(self.sides, *dense, held).project(start), None)
        y = jnp.zeros(len(self.rows))
        if len(y):
            # An iteration can move many values on or off their bounds, but one inequality only.
            most = 60 + 20 * jnp.sum(self.lower != self.upper)
            y, *_ = lax.while_loop(
                lambda s: ~s[2] & (s[3] < most),
                lambda s: (*self._newton(start, s[0], s[1]), s[3] + 1),
                (y, jnp.array(False), jnp.array(False), 0),
            )
        step, free = self.clip(start - y @ self.rows)
        return Projection(step, y, free)

    def turn(self, program: Program, earlier: Vector, multipliers: Column, step: Vector) -> Vector:
        """The change of Σ multiplier·row since an earlier pulse, as far as it is not modelled."""
        rows = program.pull(program.constraints.linearise(earlier)[1])
        turn = multipliers[: len(rows)] @ (self.rows - rows)
        if self.sides is None:
            return turn
        return turn + self.sides.unmodelled_turn(earlier, multipliers[len(rows) :], step)

    def distance(self, program: Program, pulse: Vector, h: Column) -> Scalar:
        """The sum of a pulse's squared violations, each over its row's length here."""
        total = self._squared_distances(h - program.constraints.nearest(h)) @ (
            diagonal(self.gram) > 0
        )
        if self.sides is None:
            return total
        return total + jnp.sum((self.sides.inverse_lengths * program.excess(pulse)) ** 2)

    def on_active_set(
        self, active: Projection, vectors: Float[Array, "*many values"]
    ) -> Float[Array, "*many values"]:
        """The vectors less their parts across the rows and bounds that hold `active`."""
        held = (self.lower == self.upper) | (active.multipliers != 0)
        vectors = vectors if active.free is None else vectors * active.free
        rows, matrix = self._active_rows(held, active.free)
        return vectors - solve(matrix, self.damping, vectors @ rows.T)[0] @ rows

    def shifter(self, active: Projection) -> Callable[[Column], Vector]:
        """From a change of the rows' targets to that of the step, on the same active set."""
        held = (self.lower == self.upper) | (active.multipliers != 0)
        rows, matrix = self._active_rows(held, active.free)
        solved, _ = factorised(matrix, self.damping)
        return lambda change: solved(change) @ rows

    def clip(self, step: Vector) -> tuple[Vector, Bool[Array, " values"] | None]:
        """The step within the bounds, and which of its values they left alone."""
        if self.bounds is None:
            return step, None
        clipped = jnp.clip(step, *self.bounds)
        return clipped, clipped == step

    def _active_rows(self, held: Array, free: Array | None) -> tuple[Rows, Square]:
        if free is None and self.equalities:
            return self.rows, self.gram
        rows = self.rows * held[:, None]
        if free is None:
            return rows, self.gram * held * held[:, None]
        if len(rows) < _MANY:
            return rows * free, gram_matrix(rows * free)
        whole = self.gram * held * held[:, None]
        return rows * free, lax.cond(free.all(), lambda: whole, lambda: gram_matrix(rows * free))

    def _entering(self, y: Column, reached: Column, noise: Scalar) -> Column:
        """±1 at the one inequality that is broken worst, and 0 elsewhere."""
        waiting = (self.lower != self.upper) & (y == 0)
        excess = waiting * (reached - jnp.clip(reached, self.lower, self.upper))
        distances = self._squared_distances(excess)
        worst = (jnp.arange(len(y)) == jnp.argmax(distances)) & (distances > noise)
        return jnp.sign(excess) * worst

    def _squared_distances(self, excess: Column) -> Column:
        squares = diagonal(self.gram)
        return excess**2 / jnp.where(squares > 0, squares, 1)

    def _newton(
        self, start: Vector, y: Column, settled: Bool[Array, ""]
    ) -> tuple[Column, Bool[Array, ""], Bool[Array, ""]]:
        """One step up the dual function; whether the active rows are then met; whether all are.

        An inequality becomes active alone, and only once the others are met. Otherwise its
        multiplier could move the wrong way, and the iteration would cycle.
        """
        unclipped = start - y @ self.rows
        step, free = self.clip(unclipped)
        reached = self.rows @ step
        noise = 1e-28 * (unclipped @ unclipped) + 1e-31 * (diagonal(self.gram) @ y**2)
        # +1 for a row held at its upper end, −1 at its lower, and 0 for one that is slack.
        sides = jnp.where(self.lower == self.upper, 1, jnp.sign(y))
        sides += settled * self._entering(y, reached, noise)
        ends = jnp.where(sides > 0, self.upper, self.lower)
        ascent = jnp.where(sides != 0, reached - ends - self.damping * y, 0)
        change, _ = solve(self._active_rows(sides != 0, free)[1], self.damping, ascent)

        # An inequality's multiplier keeps its sign: stop where the first one reaches zero.
        shrinking = (self.lower != self.upper) & (sides * change < 0)
        to_zero = jnp.where(shrinking & (y != 0), -y / change, jnp.inf)
        change = jnp.where(shrinking & (y == 0), 0, change)
        shift, longest = change @ self.rows, jnp.minimum(1, to_zero.min())

        def rising(t: Scalar) -> Bool[Array, ""]:
            fall = (step - self.clip(unclipped - t * shift)[0]) @ shift
            return fall + t * (self.damping @ change**2) <= (1 + 1e-6) * (ascent @ change)

        t = longest if free is None else _furthest(rising, longest)
        y = jnp.where(to_zero <= t, 0, y + t * change)

        after, free_after = self.clip(unclipped - t * shift)
        met = t == 1
        if free is not None:
            met &= ((free == free_after) & (free | (after == step))).all()
        stuck = (self._squared_distances(ascent).sum() <= noise) | ~(ascent @ change > 0)
        broken = self._entering(y, self.rows @ after, noise).any()
        return y, met | stuck, ((met | stuck) & ~broken) | (stuck & settled)


def _furthest(holds: Any, longest: Scalar) -> Scalar:
    """`longest` if the test holds there, else where it stops holding, by bisection in log t."""

    def halve(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        good = holds(middle)
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    start = (jnp.where(holds(longest), longest, 1e-20 * longest), longest)
    return lax.while_loop(lambda b: b[1] > (1 + 1e-4) * b[0], halve, start)[1]
