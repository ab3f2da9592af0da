"""Levenberg–Marquardt on the constraints, for J = ceiling − ‖r‖²."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxflow import resources
from jaxflow.arrays import Scalar, select
from jaxflow.errors import InputError
from jaxflow.solvers.methods import costs, damping
from jaxflow.solvers.methods.algorithm import Algorithm, Proposal, Trial
from jaxflow.solvers.methods.least_squares import Basis, Fit
from jaxflow.solvers.optimality import Linearisation, Point, norm, resolution
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Vector
from jaxflow.solvers.state import Status, first_of

# Where it costs this many gradients, a step is tried and corrected before it is taken.
_WORTH_CORRECTING = 3
# A step goes no further than so many natural lengths, or so many times the last step. One that is
# tried before it is taken may go further.
_RADIUS = np.pi
_RADIUS_IF_CORRECTED = 2 * np.pi
_LONGER = 3
_MOST_REJECTIONS = 30


class Memory(NamedTuple):
    """The trial's ε, its length and the gain that it promised."""

    eps: Scalar
    length: Scalar
    promised: Scalar


class LevenbergMarquardt(Algorithm):
    """The algorithm of `jaxflow.GaussNewton`. `eps` is the first ε."""

    name: ClassVar[str] = "gauss-newton"
    fits_residuals: ClassVar[bool] = True

    eps: Scalar = 0.1

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        squares = program.least_squares.squares
        if not squares:
            raise InputError(
                "method 'gauss-newton' with this objective is not supported: it needs a sum of "
                "squares, which strong decay, a running cost, a negative weight, a worst case "
                "or a plain function are not. Use 'auto' or 'lbfgs'."
            )
        resources.check_memory(
            costs.gauss_newton_bytes(program),
            f"A Jacobian of {squares:,} × {len(program.floor):,}",
            "Use the method 'auto' or 'lbfgs'.",
        )
        return (self,)

    def roughened(self, program: Program) -> Algorithm:
        return replace(self, is_rough=program.least_squares.can_roughen)

    def step_cost(self, program: Program) -> float:
        return costs.gauss_newton_cost(program)

    def jacobian_rank(self, program: Program) -> int:
        return program.least_squares.rank

    def fitted_rows(self, program: Program) -> int:
        return costs.kept_rank(program)

    def step_bytes(self, program: Program) -> float:
        return costs.gauss_newton_bytes(program)

    def blank_memory(self, program: Program) -> Memory:
        return Memory(*np.zeros(3))

    def blank_point(self, program: Program) -> Point:
        squares = program.least_squares.squares
        rank = costs.kept_rank(program)
        blank = super().blank_point(program)
        return blank._replace(
            residuals=np.zeros(squares),
            jacobian=np.zeros((rank, program.size)),
            basis=Basis(np.zeros((squares, rank)), np.eye(rank)) if rank < squares else None,
        )

    def evaluate(self, program: Program, variables: Vector) -> Point:
        residuals, left, right, value = program.jacobian(variables, rough=self.is_rough)
        rows = program.space.pull(right)
        if program.least_squares.definite is not None:
            rows = select(program.least_squares.definite, rows, jnp.nan)
        if program.surrogate is None:
            gradient = -2 * (residuals if left is None else residuals @ left) @ rows
            point = Point(variables, value, gradient, residuals)
        else:
            point = super().evaluate(program, variables)._replace(residuals=residuals)

        # A square triangle says the same as a tall matrix.
        if costs.kept_rank(program) < len(rows):
            basis = Basis.of(rows if left is None else left @ rows)
            return point._replace(jacobian=basis.lower.T, basis=basis)
        if left is None:
            return point._replace(jacobian=rows)
        basis = Basis.of(left)
        return point._replace(jacobian=basis.lower.T @ rows, basis=basis)

    def propose(
        self, program: Program, here: Linearisation, last: Trial, memory: Memory
    ) -> Proposal:
        corrects = _corrects(program)
        policy = damping.CORRECTED if corrects else damping.PLAIN
        after_success = policy.after_success(memory.eps, last.gain / memory.promised)
        after_rejection = policy.after_rejection(memory.eps, last.rejections)
        eps = jnp.where(last.accepted, after_success, after_rejection)
        eps = jnp.where(last.is_start, self.eps, eps)

        largest_row = jnp.sum(here.point.jacobian**2, axis=1).max()
        scale = jnp.where(largest_row > 0, largest_row, 1)
        radius = (_RADIUS_IF_CORRECTED if corrects else _RADIUS) * program.space.length
        radius = jnp.maximum(radius, _LONGER * memory.length * last.accepted)
        eps = jnp.maximum(eps, jnp.sqrt(_least_damping(program, here, radius) / scale))

        fit = Fit(program, here, scale)
        step, promised, eps = fit.corrected_step(eps) if corrects else fit.step(eps)
        is_spent = (last.rejections > 1) & ~(promised > resolution(program, here.point))
        return Proposal(
            candidate=program.space.move(here.point.variables, step),
            memory=Memory(eps, norm(step), promised),
            eps=eps,
            status=first_of((is_spent | (last.rejections >= _MOST_REJECTIONS), Status.STALLED)),
        )


def _corrects(program: Program) -> bool:
    if program.interior:  # Each correction would be a whole subproblem.
        return False
    return costs.gauss_newton_cost(program) >= _WORTH_CORRECTING or program.surrogate is not None


def _least_damping(program: Program, here: Linearisation, radius: Scalar) -> Scalar:
    """That which keeps a step within the radius.

    Where the rows all but vanish, as at a weak guess, a relative ε alone would let the step leap by
    thousands of radians. No step is longer than ‖∇J‖ / 2 damping, or than ‖r‖ / 2√damping.
    """
    by_gradient = here.gradient_norm / (2 * radius)
    if program.surrogate is not None:
        return by_gradient
    gap = here.point.residuals @ here.point.residuals
    return jnp.minimum(by_gradient, gap / (4 * radius**2))
