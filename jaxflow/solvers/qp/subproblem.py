"""The QP subproblem: the nearest step that keeps the linearised constraints and the bounds."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, joined
from jaxflow.solvers.program.blocks import DenseRows
from jaxflow.solvers.program.maps import Parametrised
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.active_set import ActiveSet, Projection
from jaxflow.solvers.qp.gram import DEPENDENCE, diagonal, gram_matrix
from jaxflow.solvers.qp.interior import InteriorPoint
from jaxflow.solvers.qp.local_rows import LocalRows
from jaxflow.solvers.shapes import Column, Rows, Vector


class Subproblem(NamedTuple):
    """The dense rows with the bounds and, in an interior-point program, the local rows."""

    dense: ActiveSet
    local: LocalRows | None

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
        return cls(dense, LocalRows.around(program, variables, feasible=feasible))

    @property
    def is_affine(self) -> bool:
        """Whether the steps form a flat space, so that a projection is linear."""
        return self.dense.bounds is None and self.dense.all_equalities

    def tangent(self) -> Subproblem:
        """The same with no round-off in the constraints to remove, so that 0 is a step."""
        is_equality = self.dense.lower == self.dense.upper
        dense = self.dense._replace(
            lower=jnp.where(is_equality, 0, jnp.minimum(self.dense.lower, 0)),
            upper=jnp.where(is_equality, 0, jnp.maximum(self.dense.upper, 0)),
        )
        return Subproblem(dense, self.local and self.local.tangent())

    def fitting(self, rows: Rows, wanted: Column, damping: Scalar | Column) -> Subproblem:
        """The same with more rows, to be brought near `wanted` in the least-squares sense."""
        all_rows = joined(self.dense.rows, rows)
        dense = self.dense._replace(
            rows=all_rows,
            gram=gram_matrix(all_rows),
            lower=joined(self.dense.lower, wanted),
            upper=joined(self.dense.upper, wanted),
            damping=joined(self.dense.damping, jnp.full(len(wanted), damping)),
        )
        return Subproblem(dense, self.local)

    def damped(self, fitted: int, damping: Scalar) -> Subproblem:
        """With another damping for the last `fitted` rows."""
        dampings = self.dense.damping.at[len(self.dense.rows) - fitted :].set(damping)
        return Subproblem(self.dense._replace(damping=dampings), self.local)

    def project(self, start: Vector | None = None) -> Projection:
        """The step nearest to `start`; without it, the shortest step."""
        if self.local is None:
            return self.dense.project(start)
        origin = jnp.zeros(self.dense.rows.shape[1]) if start is None else start
        return _by_interior_points(self.dense, self.local, origin)

    def turn(self, program: Program, earlier: Vector, multipliers: Column, step: Vector) -> Vector:
        """The change of Σ multiplier·row since an earlier point, as far as it is not modelled."""
        before = program.space.pull(program.dense_rows(earlier).jacobian)
        turn = multipliers[: len(before)] @ (self.dense.rows - before)
        if self.local is None:
            return turn
        return turn + self.local.unmodelled_turn(earlier, multipliers[len(before) :], step)

    def distance(self, program: Program, variables: Vector, rows: DenseRows) -> Scalar:
        """The sum of a point's squared violations, each over its row's length here."""
        total = self.dense.squared_distances(rows.excess) @ (diagonal(self.dense.gram) > 0)
        if self.local is None:
            return total
        return total + jnp.sum((self.local.inverse_lengths * program.local_excess(variables)) ** 2)


def _by_interior_points(dense: ActiveSet, local: LocalRows, start: Vector) -> Projection:
    program = local.program
    if dense.bounds is None:
        parts = dense.rows, dense.lower, dense.upper, dense.damping
        step, *multipliers = InteriorPoint(local, *parts, program.dense_size).project(start)
        return Projection(step, joined(*multipliers), None)

    # Bounds on a curved map's variables are no limits on samples. They go first, as dense rows.
    assert isinstance(program.map, Parametrised)
    places = np.array(program.map.bounded)
    low, high = (bound[places] for bound in dense.bounds)
    step, of_dense, of_local = InteriorPoint(
        local,
        rows=joined(jnp.eye(len(start))[places], dense.rows),
        lower=joined(low, dense.lower),
        upper=joined(high, dense.upper),
        damping=joined(np.zeros(len(places)), dense.damping),
        held=len(places) + program.dense_size,
    ).project(start)
    # Interior points only approach a bound, and an optimum's derivative needs it reached.
    of_bounds = of_dense[: len(places)]
    reached = jnp.where(of_bounds > 0, high, jnp.where(of_bounds < 0, low, step[places]))
    return Projection(step.at[places].set(reached), joined(of_dense[len(places) :], of_local), None)
