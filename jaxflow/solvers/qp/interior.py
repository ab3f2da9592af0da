"""The subproblem with many inequalities, by Mehrotra's predictor–corrector method.

It minimises ½‖d − start‖² subject to c(d) + s = 0 and s ≥ 0, with multipliers z. The rows c are the
local sides, and then the upper and the lower side of each dense row. Its iterations hardly grow in
number with the slots. See Nocedal and Wright, *Numerical Optimization*, section 16.6.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflow.arrays import Scalar, joined, select
from jaxflow.compiling import subroutine
from jaxflow.solvers.qp import kkt
from jaxflow.solvers.qp.border import Spare
from jaxflow.solvers.qp.gram import DEPENDENCE
from jaxflow.solvers.qp.local_rows import Flat, LocalRows
from jaxflow.solvers.shapes import Column, Count, Flag, Rows, Vector

_MOST_ITERATIONS = 60
# The duality gap bounds the step's squared error. It must be this small beside the step's square.
_ACCURACY = 1e-3
# A gap below this share of force times distance is round-off. At the second, nothing can be gained.
_GAP_ROUND_OFF = 1e-16
_GAP_EXHAUSTED = 1e-24
# A row is met if it is broken by under these shares of the step and of the natural length.
_MET_OF_STEP = 1e-14
_MET_OF_LENGTH = 1e-17
# A step goes this share of the way to the first slack or multiplier that would vanish.
_INSIDE = 0.995
# Mehrotra's centring is the gap's predicted fall to this power.
_CENTRING_POWER = 3
# A limit on differences may bear the force on this share of the samples.
_STRETCH = 1 / 3
# The stiffness of a dense row that has neither side.
_LIMP = 1e-100


class Limits(NamedTuple):
    """lower ≤ rows·d ≤ upper. Only a spare row's damping counts: it is not held, but weighed."""

    rows: Rows
    lower: Column
    upper: Column
    damping: Column

    @classmethod
    def blank(cls, count: int, size: int) -> Limits:
        """Spare rows that change nothing."""
        return cls(jnp.zeros((count, size)), jnp.zeros(count), jnp.zeros(count), jnp.ones(count))

    def followed_by(self, others: Limits) -> Limits:
        return Limits(*map(joined, self, others))


@subroutine
def project(
    local: LocalRows, dense: Limits, spare: Spare, start: Vector
) -> tuple[Vector, Column, Column]:
    """The step nearest to `start`, and the multipliers of the dense and of the local rows."""
    return _InteriorPoint(local, dense, spare).project(start)


class _Iterate(NamedTuple):
    step: Vector
    slacks: Flat
    multipliers: Flat


class _Residuals(NamedTuple):
    """The local rows at an iterate's step, c there, and the gradient of the Lagrangian."""

    local: LocalRows
    values: Flat
    dual: Vector


class _Progress(NamedTuple):
    iterate: _Iterate
    going: Flag
    count: Count


class _InteriorPoint:
    """One subproblem."""

    def __init__(self, local: LocalRows, dense: Limits, spare: Spare) -> None:
        rows, lower, upper, damping = dense
        lengths = jnp.sqrt(jnp.sum(rows**2, axis=1))
        self.lengths = jnp.where(lengths > 0, lengths, 1)
        self.rows = rows / self.lengths[:, None]
        self.local = local
        self.spare = spare

        sides = len(local.room)
        is_equality = lower == upper
        is_weighed = np.arange(len(rows)) >= len(rows) - spare.rows
        never = np.zeros(len(rows), bool)
        self.is_equality = joined(local.is_equality, is_equality, never)
        self.counts = joined(local.can_change, upper < np.inf, (lower > -np.inf) & ~is_equality)
        self.has_slack = self.counts & ~self.is_equality
        self.is_weighed = np.concatenate([np.zeros(sides, bool), is_weighed, never])

        dense_room = jnp.where(self.counts[sides:], joined(upper, -lower), 0)
        self.dense_room = dense_room / jnp.tile(self.lengths, 2)
        self.damping = jnp.pad(is_weighed * damping / self.lengths**2, (sides, len(rows)))
        # A proximal term, which lets dependent rows through and vanishes at the solution.
        self.proximal = np.concatenate(
            [np.full(sides, kkt.LOCAL_DAMPING), DEPENDENCE * ~is_weighed, DEPENDENCE + never]
        )

    def project(self, start: Vector) -> tuple[Vector, Column, Column]:
        length = self.local.chart.space.length
        room = joined(self.local.room, self.dense_room)
        # A dense row sees all of a step, and a local one the share of one sample.
        share = np.where(np.arange(len(room)) < len(self.local.room), len(start) ** -0.5, 1)

        # About how hard the step is pulled, and how far it will go.
        pull = jnp.where(self.is_weighed, -room / self.damping, 0)
        broken = ~self.is_weighed * jnp.where(self.is_equality, abs(room), jnp.maximum(-room, 0))
        force = jnp.linalg.norm(start - self._transposed(self.local, pull))
        distance = jnp.maximum(jnp.minimum(force, length), (broken / share).max())
        force = jnp.maximum(force, distance)
        work = force * distance

        def is_solved(iterate: _Iterate, residuals: _Residuals) -> Flag:
            square = iterate.step @ iterate.step
            over = jnp.where(self.is_equality, abs(residuals.values), residuals.values)
            allowed = share * (_MET_OF_STEP * jnp.sqrt(square) + _MET_OF_LENGTH * length)
            is_feasible = (~self.is_weighed * over <= allowed).all()
            error = jnp.maximum(self._gap(iterate), residuals.dual @ residuals.dual)
            is_accurate = error <= _ACCURACY * square + _GAP_ROUND_OFF * work
            return (is_feasible & is_accurate) | (error <= _GAP_EXHAUSTED * work)

        def advance(progress: _Progress) -> _Progress:
            iterate = progress.iterate
            residuals = self._residuals(iterate, start)
            solved = is_solved(iterate, residuals) & (progress.count > 0)
            # No `cond`: under `vmap` that would map `spare.in_use` too, and solve for blank rows.
            rounds = jnp.where(solved, 0, 1)
            improved = lax.fori_loop(0, rounds, lambda _, x: self._improved(x, residuals), iterate)
            is_finite = jnp.isfinite(sum(part.sum() for part in improved))
            kept = select(is_finite, improved, iterate)
            return _Progress(kept, is_finite & ~solved, progress.count + 1)

        slacks = jnp.where(self.has_slack, jnp.maximum(room, distance * share), 1)
        multipliers = jnp.where(self.has_slack, work * self._lever() / len(start) / slacks, pull)
        first = _Progress(_Iterate(jnp.zeros_like(start), slacks, multipliers), force > 0, 0)
        last = lax.while_loop(lambda p: p.going & (p.count < _MOST_ITERATIONS), advance, first)

        step, slacks, multipliers = last.iterate
        is_active = self.is_equality | (multipliers * distance > slacks * force)
        local, upper, lower = self._split(multipliers * is_active)
        return step, (upper - lower) / self.lengths, self.local.multipliers(local)

    def _lever(self) -> float:
        """Multipliers that start too small take many steps to grow. Large ones soon shrink."""
        order = max((side.stencil.width - 1 for side in self.local.sides), default=0)
        slots = self.local.chart.metric.shape[1]
        return max(1, _STRETCH * slots) ** order

    def _improved(self, iterate: _Iterate, residuals: _Residuals) -> _Iterate:
        _, s, z = iterate
        gap = self._gap(iterate)
        primal = self.counts * (residuals.values + self.has_slack * s - self.damping * z)
        inverse_z = jnp.where(self.has_slack, 1 / z, 0)
        stiffness = self.counts / (s * inverse_z + self.damping + self.proximal)
        newton = self._newton(residuals.local, stiffness, z)

        def towards(_: int, state: tuple[Flat, _Iterate]) -> tuple[Flat, _Iterate]:
            """A step to the wanted products s·z, and the products for a corrector to it."""
            missing = state[0] - s * z
            step, dz = newton(-residuals.dual, self.counts * (primal + missing * inverse_z))
            ds = (missing - s * dz) * inverse_z
            fastest_fall = jnp.maximum(-ds / s, -dz * inverse_z).max()
            share = _INSIDE / jnp.maximum(fastest_fall, _INSIDE)
            end = _Iterate(iterate.step + share * step, s + share * ds, z + share * dz)
            centring = (self._gap(end) / jnp.where(gap > 0, gap, 1)) ** _CENTRING_POWER
            return centring * gap / jnp.maximum(self.has_slack.sum(), 1) - ds * dz, end

        # As a loop, so that the predictor and the corrector share one copy of the solve.
        return lax.fori_loop(0, 2, towards, (jnp.zeros_like(s), iterate))[1]

    def _newton(
        self, local: LocalRows, stiffness: Flat, z: Flat
    ) -> Callable[[Vector, Flat], tuple[Vector, Flat]]:
        """From a force and t, the changes of d and z = stiffness·(∇c·δd + t) that balance it."""
        own, upper, lower = self._split(stiffness)
        damping = 1 / jnp.where(upper + lower == 0, _LIMP, upper + lower)
        solved = kkt.factorised(local, own, self._split(z)[0], self.rows, damping, self.spare)

        def changes(force: Vector, offsets: Flat) -> tuple[Vector, Flat]:
            own_offsets, above, below = self._split(offsets)
            right = damping * (lower * below - upper * above)
            step, y = solved(force - local.transposed(own * own_offsets), right)
            of_local = own * (local.times(step)[0] + own_offsets)
            of_upper = upper * damping * (y + lower * (above + below))
            of_lower = lower * damping * (upper * (above + below) - y)
            return step, joined(of_local, of_upper, of_lower)

        return changes

    def _residuals(self, iterate: _Iterate, start: Vector) -> _Residuals:
        local = self.local.moved(iterate.step)
        reached = self.rows @ iterate.step
        values = joined(-local.room, joined(reached, -reached) - self.dense_room)
        dual = iterate.step - start + self._transposed(local, iterate.multipliers)
        return _Residuals(local, self.counts * values, dual)

    def _transposed(self, local: LocalRows, z: Flat) -> Vector:
        own, upper, lower = self._split(z)
        return local.transposed(own) + (upper - lower) @ self.rows

    def _gap(self, iterate: _Iterate) -> Scalar:
        return (self.has_slack * iterate.slacks) @ iterate.multipliers

    def _split(self, flat: Flat) -> list[Flat]:
        """The parts for the local sides, the dense rows' upper sides, and their lower ones."""
        sides = len(self.local.room)
        return jnp.split(flat, [sides, sides + len(self.rows)])
