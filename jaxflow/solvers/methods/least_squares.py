"""The damped least-squares step on the constraints, and its second-order corrections.

The rows ∂r/∂x join the constraints' rows in one Gram solve, with ε² on their part of the diagonal.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxflow.arrays import AnyArray, Scalar, select
from jaxflow.solvers.optimality import Linearisation, resolution
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.active_set import Projection
from jaxflow.solvers.qp.gram import diagonal
from jaxflow.solvers.qp.subproblem import Subproblem
from jaxflow.solvers.shapes import Count, Flag, Vector

# A shift by this share of the largest square lets dependent columns through a Cholesky factor.
_SHIFT = 1e-12
_TINY = 1e-200
# A step is corrected so often, while each correction gains this share of the promised gain, and
# until it has this share of it.
_CORRECTIONS = 3
_WORTH_ANOTHER = 0.03
_ENOUGH = 0.9
# A step that gains nothing is tried so often, with ε raised by this factor each time.
_ATTEMPTS = 6
_RAISE = 2.5


class Basis(NamedTuple):
    """The orthonormal columns Q of matrix = Q·lowerᵀ, which are never formed."""

    matrix: Float[AnyArray, "squares rank"]
    lower: Float[AnyArray, "rank rank"]

    @classmethod
    def of(cls, matrix: Float[AnyArray, "squares rank"]) -> Basis:
        gram = matrix.T @ matrix
        shift = _SHIFT * jnp.maximum(diagonal(gram).max(), _TINY)
        shifted = gram + shift * jnp.eye(len(gram))
        return cls(matrix, lax.linalg.cholesky(shifted, symmetrize_input=False))

    def components(self, vector: Vector) -> Vector:
        overlaps = vector @ self.matrix
        return lax.linalg.triangular_solve(self.lower, overlaps, left_side=True, lower=True)


class Step(NamedTuple):
    """A step in x, the gain that it promises, and its ε."""

    step: Vector
    promised: Scalar
    eps: Scalar


class _Correction(NamedTuple):
    candidate: Vector
    best: Vector
    gain: Scalar
    goes_on: Flag
    count: Count


class _Attempt(NamedTuple):
    found: Step
    failed: Flag
    count: Count


class Fit:
    """The damped least-squares problem at one point, for any ε. The damping is ε² times `scale`."""

    def __init__(self, program: Program, here: Linearisation, scale: Scalar) -> None:
        self.program = program
        self.point = here.point
        self.scale = scale
        self.jacobian = here.point.jacobian
        self.residuals = self._reduced(here.point.residuals)
        self.qp = here.subproblem.fitting(self.jacobian, -self.residuals, 0.0)
        self.other_gradient = None  # The part of J's that a surrogate does not account for.
        if program.surrogate is not None:
            self.other_gradient = self.point.gradient + 2 * self.residuals @ self.jacobian

    def step(self, eps: Scalar) -> Step:
        _, active = self._solved(eps)
        return Step(active.step, self._promised(active.step), eps)

    def corrected_step(self, eps: Scalar) -> Step:
        """The step with second-order corrections, and with ε raised until it gains."""
        small = resolution(self.program, self.point)

        def attempt(last: _Attempt) -> _Attempt:
            raised = last.found.eps * jnp.where(last.count > 0, _RAISE, 1)
            qp, active = self._solved(raised)
            promised = self._promised(active.step)
            step, gain = self._corrected(qp, active, promised)
            failed = (gain <= 0) & (promised > small)
            return _Attempt(Step(step, promised, raised), failed, last.count + 1)

        first = _Attempt(Step(jnp.zeros_like(self.point.variables), jnp.zeros(()), eps), True, 0)
        return lax.while_loop(lambda a: a.failed & (a.count < _ATTEMPTS), attempt, first).found

    def _solved(self, eps: Scalar) -> tuple[Subproblem, Projection]:
        damping = eps**2 * self.scale
        qp = self.qp.damped(damping)
        if self.other_gradient is None:
            return qp, qp.project()
        return qp, qp.project(self.other_gradient / (2 * damping))

    def _corrected(
        self, qp: Subproblem, active: Projection, promised: Scalar
    ) -> tuple[Vector, Scalar]:
        """The best of some corrections, and its gain.

        Each fits what the linear model missed with the same matrix, as in Transtrum and Sethna's
        geodesic acceleration, and costs one evaluation of the residuals.
        """
        shift = qp.dense.shifter(active)
        gap = self.point.residuals @ self.point.residuals

        def correct(last: _Correction) -> _Correction:
            step = last.candidate
            reached, _ = self.program.residuals(self.program.space.move(self.point.variables, step))
            gain = gap - reached @ reached + self._other_gain(step)
            missed = self._reduced(reached) - self.residuals - self.jacobian @ step
            change = shift(jnp.pad(missed, (self.program.dense_size, 0)))
            following, _ = qp.dense.clip(active.step - change)
            best, best_gain = select(gain > last.gain, (step, gain), (last.best, last.gain))
            was_worth_it = gain - last.gain > _WORTH_ANOTHER * promised
            goes_on = was_worth_it & (best_gain < _ENOUGH * promised) & (last.count < _CORRECTIONS)
            return _Correction(following, best, best_gain, goes_on, last.count + 1)

        first = _Correction(active.step, active.step, -jnp.inf, True, 0)
        end = lax.while_loop(lambda correction: correction.goes_on, correct, first)
        return end.best, end.gain

    def _promised(self, step: Vector) -> Scalar:
        change = self.jacobian @ step
        return self._other_gain(step) - change @ (2 * self.residuals + change)

    def _other_gain(self, step: Vector) -> Scalar:
        return 0 if self.other_gradient is None else self.other_gradient @ step

    def _reduced(self, residuals: Vector) -> Vector:
        return residuals if self.point.basis is None else self.point.basis.components(residuals)
