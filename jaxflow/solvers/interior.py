"""The subproblem with many inequalities, by Mehrotra's predictor–corrector method.

It minimises ½‖d − start‖² subject to c(d) + s = 0 and s ≥ 0, with multipliers z. The rows c are the
local sides, and then the upper and the lower side of each dense row. Its iterations hardly grow in
number with the slots. See Nocedal and Wright, *Numerical Optimization*, section 16.6.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxflow.arrays import Scalar, joined, select
from jaxflow.solvers.constraints import Column, Rows, Vector
from jaxflow.solvers.gram import DEPENDENCE
from jaxflow.solvers.sides import DAMPING, Flat, Sides

_MOST_ITERATIONS = 60
# The duality gap bounds the step's squared error. It must be this small beside the step's square.
_ACCURACY = 1e-3
# A step goes this share of the way to the first slack or multiplier that would vanish.
_INSIDE = 0.995


class _Iterate(NamedTuple):
    step: Vector
    slacks: Flat
    multipliers: Flat


class InteriorPoint:
    """One subproblem. The dense rows after the first `held` are weighed by their damping."""

    def __init__(
        self, sides: Sides, rows: Rows, lower: Column, upper: Column, damping: Column, held: int
    ) -> None:
        lengths = jnp.sqrt(jnp.sum(rows**2, axis=1))
        self.lengths = jnp.where(lengths > 0, lengths, 1)
        self.sides, self.rows = sides, rows / self.lengths[:, None]
        met, never, local = lower == upper, np.zeros(len(rows), bool), len(sides.room)
        weighed = np.arange(len(rows)) >= held
        self.equal = joined(sides.equal, met, never)
        self.live = joined(sides.live, upper < np.inf, (lower > -np.inf) & ~met)
        self.room = jnp.where(self.live[local:], joined(upper, -lower), 0)
        self.room /= jnp.tile(self.lengths, 2)
        self.slack = self.live & ~self.equal
        self.weighed = np.concatenate([np.zeros(local, bool), weighed, never])
        self.damping = jnp.pad(weighed * damping / self.lengths**2, (local, len(rows)))
        # A proximal term, which lets dependent rows through and vanishes at the solution.
        self.proximal = np.r_[np.full(local, DAMPING), DEPENDENCE * ~weighed, DEPENDENCE + never]

    def project(self, start: Vector) -> tuple[Vector, Column]:
        """The step, and the multipliers of the dense rows and then of the limits."""
        self.start, length = start, self.sides.program.length
        room = joined(self.sides.room, self.room)
        pull = jnp.where(self.weighed, -room / self.damping, 0)
        broken = ~self.weighed * jnp.where(self.equal, abs(room), jnp.maximum(-room, 0))
        # A dense row sees all of a step, and a local one the share of one sample.
        share = np.where(np.arange(len(room)) < len(self.sides.room), len(start) ** -0.5, 1)
        force = jnp.linalg.norm(start - self._transposed(self.sides, pull))
        distance = jnp.maximum(jnp.minimum(force, length), (broken / share).max())
        force = jnp.maximum(force, distance)
        slacks = jnp.where(self.slack, jnp.maximum(room, distance * share), 1)
        first = jnp.where(self.slack, force * distance * self._lever / len(start) / slacks, pull)

        def iterate(state: tuple[_Iterate, Array, int]) -> tuple[_Iterate, Array, int]:
            point, _, count = state
            sides, reached, dual = self._residuals(point)
            square, gap = point.step @ point.step, self._gap(point)
            over = ~self.weighed * jnp.where(self.equal, abs(reached), reached)
            feasible = (over <= share * (1e-14 * jnp.sqrt(square) + 1e-17 * length)).all()
            error, least = jnp.maximum(gap, dual @ dual), 1e-16 * force * distance
            solved = (feasible & (error <= _ACCURACY * square + least)) | (error <= 1e-8 * least)
            solved &= count > 0
            following = lax.cond(
                solved, lambda: point, lambda: self._improved(point, sides, reached, dual)
            )
            sound = jnp.isfinite(sum(part.sum() for part in following))
            return select(sound, following, point), sound & ~solved, count + 1

        blank = _Iterate(jnp.zeros_like(start), slacks, first)
        (step, slacks, z), _, _ = lax.while_loop(
            lambda state: state[1] & (state[2] < _MOST_ITERATIONS), iterate, (blank, force > 0, 0)
        )
        local, upper, lower = self._split(z * (self.equal | (z * distance > slacks * force)))
        return step, joined((upper - lower) / self.lengths, self.sides.multipliers(local))

    @property
    def _lever(self) -> float:
        """A limit on differences may bear the force on a whole stretch of samples.

        Multipliers that start too small take many short steps to grow, and large ones soon shrink.
        """
        order = max((side.stencil.width - 1 for side in self.sides.each), default=0)
        return max(1, len(self.sides.program.weights) / 3) ** order

    def _improved(self, point: _Iterate, sides: Sides, reached: Flat, dual: Vector) -> _Iterate:
        (_, s, z), gap = point, self._gap(point)
        primal = self.live * (reached + self.slack * s - self.damping * z)
        inverse = jnp.where(self.slack, 1 / z, 0)
        newton = self._newton(sides, self.live / (s * inverse + self.damping + self.proximal), z)

        def towards(_: int, state: tuple[Flat, _Iterate]) -> tuple[Flat, _Iterate]:
            """A step to the `wanted` products s·z, and the products for a corrector to it."""
            missing = state[0] - s * z
            step, dz = newton(-dual, self.live * (primal + missing * inverse))
            change = _Iterate(step, ds := (missing - s * dz) * inverse, dz)
            length = _INSIDE / jnp.maximum(jnp.maximum(-ds / s, -dz * inverse).max(), _INSIDE)
            end = _Iterate(*(x + length * dx for x, dx in zip(point, change, strict=True)))
            centring = (self._gap(end) / jnp.where(gap > 0, gap, 1)) ** 3
            return centring * gap / jnp.maximum(self.slack.sum(), 1) - ds * dz, end

        return lax.fori_loop(0, 2, towards, (jnp.zeros_like(s), point))[1]

    def _newton(
        self, sides: Sides, stiffness: Flat, z: Flat
    ) -> Callable[[Vector, Flat], tuple[Vector, Flat]]:
        """From a force and t, the changes of d and z = stiffness·(∇c·δd + t) that balance it."""
        local, upper, lower = self._split(stiffness)
        damping = 1 / jnp.where(upper + lower == 0, 1e-100, upper + lower)
        solved = sides.factorised(local, self._split(z)[0], self.rows, damping)

        def changes(force: Vector, offsets: Flat) -> tuple[Vector, Flat]:
            own, above, below = self._split(offsets)
            right = damping * (lower * below - upper * above)
            step, y = solved(force - sides.transposed(local * own), right)
            both = above + below
            parts = upper * damping * (y + lower * both), lower * damping * (upper * both - y)
            return step, joined(local * (sides.times(step)[0] + own), *parts)

        return changes

    def _residuals(self, point: _Iterate) -> tuple[Sides, Flat, Vector]:
        """The sides at the step's end, c there, and the gradient of the Lagrangian."""
        sides, reached = self.sides.moved(point.step), self.rows @ point.step
        values = joined(-sides.room, joined(reached, -reached) - self.room)
        dual = point.step - self.start + self._transposed(sides, point.multipliers)
        return sides, self.live * values, dual

    def _transposed(self, sides: Sides, z: Flat) -> Vector:
        local, upper, lower = self._split(z)
        return sides.transposed(local) + (upper - lower) @ self.rows

    def _gap(self, point: _Iterate) -> Scalar:
        return (self.slack * point.slacks) @ point.multipliers

    def _split(self, flat: Flat) -> list[Any]:
        return jnp.split(flat, len(self.sides.room) + len(self.rows) * np.arange(2))
