"""The QP subproblem: the nearest step that keeps the linearised constraints and the bounds."""

from __future__ import annotations

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, joined
from jaxflow.module import Module
from jaxflow.solvers.program.blocks import DenseRows
from jaxflow.solvers.program.maps import Parametrised
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp import interior
from jaxflow.solvers.qp.active_set import ActiveSet, Projection
from jaxflow.solvers.qp.border import Spare
from jaxflow.solvers.qp.gram import DEPENDENCE, diagonal, gram_matrix
from jaxflow.solvers.qp.interior import Limits
from jaxflow.solvers.qp.local_rows import LocalRows
from jaxflow.solvers.shapes import Column, Rows, Vector


class Subproblem(Module):
    """The dense rows with the bounds and, in an interior-point program, the local rows.

    Attributes:
        bounded: the places of a curved map's variables that have bounds.
        spare_rows: the program's, and 0 outside a loop. Blanks stand for those not fitted, so that
            a loop's subproblems have one shape and share one copy of the interior-point method.
        fitted_rows: how many of the dense rows are fitted and not held. They come last.
    """

    dense: ActiveSet
    local: LocalRows | None
    bounded: tuple[int, ...] = eqx.field(static=True, default=())
    spare_rows: int = eqx.field(static=True, default=0)
    fitted_rows: int = eqx.field(static=True, default=0)

    @classmethod
    def around(
        cls, program: Program, variables: Vector, rows: DenseRows, *, feasible: bool = False
    ) -> Subproblem:
        """The steps that meet the constraints to first order, from a point that may not."""
        pulled = program.space.pull(rows.jacobian)
        gram = gram_matrix(pulled)
        squares = diagonal(gram)
        # A row of zeros can be neither restored nor broken, so it asks for nothing.
        can_change = squares > 0
        has_inequalities = any(block.inequalities for block in program.dense)
        dense = ActiveSet(
            rows=pulled,
            gram=gram,
            lower=jnp.where(can_change, rows.lower - rows.values, 0),
            upper=jnp.where(can_change, rows.upper - rows.values, 0),
            damping=jnp.where(can_change, DEPENDENCE * squares, 1),
            bounds=program.step_bounds(variables),
            all_equalities=not (has_inequalities or program.interior),
        )
        if not program.interior:
            return cls(dense, None)
        local = LocalRows.around(program, variables, feasible=feasible)
        bounded = program.map.bounded if isinstance(program.map, Parametrised) else ()
        return cls(dense, local, bounded, program.spare_rows)

    @property
    def is_affine(self) -> bool:
        """Whether the steps form a flat space, so that a projection is linear."""
        return self.dense.bounds is None and self.dense.all_equalities

    def tangent(self) -> Subproblem:
        """The same with no round-off in the constraints to remove, so that 0 is a step."""
        is_equality = self.dense.lower == self.dense.upper
        dense = replace(
            self.dense,
            lower=jnp.where(is_equality, 0, jnp.minimum(self.dense.lower, 0)),
            upper=jnp.where(is_equality, 0, jnp.maximum(self.dense.upper, 0)),
        )
        return replace(self, dense=dense, local=self.local and self.local.tangent())

    def fitting(self, rows: Rows, wanted: Column, damping: Scalar | Column) -> Subproblem:
        """The same with more rows, to be brought near `wanted` in the least-squares sense."""
        all_rows = joined(self.dense.rows, rows)
        dense = replace(
            self.dense,
            rows=all_rows,
            gram=gram_matrix(all_rows),
            lower=joined(self.dense.lower, wanted),
            upper=joined(self.dense.upper, wanted),
            damping=joined(self.dense.damping, jnp.full(len(wanted), damping, float)),
        )
        return replace(self, dense=dense, fitted_rows=self.fitted_rows + len(wanted))

    def damped(self, damping: Scalar) -> Subproblem:
        """With another damping for the fitted rows."""
        dampings = self.dense.damping.at[len(self.dense.rows) - self.fitted_rows :].set(damping)
        return replace(self, dense=replace(self.dense, damping=dampings))

    def project(self, start: Vector | None = None) -> Projection:
        """The step nearest to `start`; without it, the shortest step."""
        if self.local is None:
            return self.dense.project(start)
        origin = jnp.zeros(self.dense.rows.shape[1]) if start is None else start
        return self._by_interior_points(self.local, origin)

    def turn(self, program: Program, earlier: Vector, multipliers: Column, step: Vector) -> Vector:
        """The change of Σ multiplier·row since an earlier point, as far as it is not modelled."""
        before = program.space.pull(program.dense_rows(earlier).jacobian)
        turn = multipliers[: len(before)] @ (self.dense.rows - before)
        if self.local is None:
            return turn
        return turn + self.local.unmodelled_turn(program, earlier, multipliers[len(before) :], step)

    def distance(self, program: Program, variables: Vector, rows: DenseRows) -> Scalar:
        """The sum of a point's squared violations, each over its row's length here."""
        total = self.dense.squared_distances(rows.excess) @ (diagonal(self.dense.gram) > 0)
        if self.local is None:
            return total
        return total + jnp.sum((self.local.inverse_lengths * program.local_excess(variables)) ** 2)

    def _by_interior_points(self, local: LocalRows, start: Vector) -> Projection:
        dense = self.dense
        limits = Limits(dense.rows, dense.lower, dense.upper, dense.damping)
        spare = Spare(max(self.spare_rows, self.fitted_rows), self.fitted_rows > 0)
        limits = limits.followed_by(Limits.blank(spare.rows - self.fitted_rows, len(start)))
        if dense.bounds is None:
            step, of_dense, of_local = interior.project(local, limits, spare, start)
        else:
            # Bounds on a curved map's variables are no limits on samples, but the first dense rows.
            places = np.array(self.bounded)
            low, high = (bound[places] for bound in dense.bounds)
            bounds = Limits(jnp.eye(len(start))[places], low, high, jnp.zeros(len(places)))
            limits = bounds.followed_by(limits)
            step, of_limits, of_local = interior.project(local, limits, spare, start)
            of_bounds, of_dense = jnp.split(of_limits, [len(places)])
            # Interior points only approach a bound, and an optimum's derivative needs it reached.
            reached = jnp.where(of_bounds > 0, high, jnp.where(of_bounds < 0, low, step[places]))
            step = step.at[places].set(reached)
        return Projection(step, joined(of_dense[: len(dense.rows)], of_local), None)
