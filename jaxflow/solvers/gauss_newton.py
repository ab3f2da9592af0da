"""Levenberg–Marquardt on the constraints, for J = ceiling − ‖r‖².

The rows ∂r/∂x join the constraints' rows in one Gram solve, with ε² on their part of the diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflow import limits
from jaxflow.arrays import Scalar, select
from jaxflow.errors import InputError
from jaxflow.inputs import as_number
from jaxflow.solvers.algorithm import Algorithm, Proposal, Status, Trial, first_of
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.gram import diagonal
from jaxflow.solvers.lbfgs import INTERIOR_PAIRS
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation, Point, norm, resolution
from jaxflow.solvers.program import Program

_LEAST_EPS = 1e-6
# Where it costs this many gradients, a step is tried and corrected before it is taken.
_WORTH_CORRECTING, _CORRECTIONS, _ATTEMPTS = 3, 3, 6
# So few rows are quickly solved, whatever their shape.
_FEW = 64
# Nanoseconds for one multiplication in a Gram matrix, and how many more such matrices bounds take.
_PRODUCT, _BOUNDED = 0.06, 4


class Memory(NamedTuple):
    """The trial's ε, its length and the gain that it promised."""

    eps: Scalar
    length: Scalar
    predicted: Scalar


class _Basis(NamedTuple):
    """The orthonormal columns Q of matrix = Q·lowerᵀ, which are never formed."""

    matrix: Float[Any, "squares rank"]
    lower: Float[Any, "rank rank"]

    @classmethod
    def of(cls, matrix: Array) -> _Basis:
        """By Cholesky's factor. A shift lets dependent columns through, and shortens only those."""
        gram = matrix.T @ matrix
        shift = _LEAST_EPS**2 * jnp.maximum(diagonal(gram).max(), 1e-200)
        shifted = gram + shift * jnp.eye(len(gram))
        return cls(matrix, lax.linalg.cholesky(shifted, symmetrize_input=False))

    def components(self, vector: Vector) -> Vector:
        return lax.linalg.triangular_solve(
            self.lower, vector @ self.matrix, left_side=True, lower=True
        )


class GaussNewton(Method):
    """Levenberg–Marquardt on the constraints, for J = ceiling − ‖r‖².

    Each step δ minimises ‖r + r′δ‖² + ε² max‖r′ᵢ‖² ‖δ‖² on the linearised constraints and within
    the bounds. The Jacobian r′ has the shape (residuals, controls · slots). See Nocedal and
    Wright, *Numerical Optimization*, section 10.3. Under weak decay, r is the closed system's,
    and the rest of J's gradient enters the step as a linear term.

    Args:
        eps: the first ε, which then follows how well each step's gain was foreseen.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.GaussNewton(eps=0.1)).status
        'converged'
    """

    name: ClassVar[str] = "gauss-newton"
    fits_residuals: ClassVar[bool] = True

    eps: Scalar

    def __init__(self, *, eps: Scalar = 0.1) -> None:
        self.eps = as_number(eps, "eps", above=0)

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        squares, size = program.least_squares.squares, program.guess.size
        if not squares:
            raise InputError(
                "method 'gauss-newton' with this objective is not supported: it needs a sum of "
                "squares, which strong decay, a running cost, a negative weight, a worst case "
                "or a plain function are not. Use 'auto' or 'lbfgs'."
            )
        what = f"A Jacobian of {squares:,} × {size:,}"
        limits.check_memory(step_bytes(program), what, "Use the method 'auto' or 'lbfgs'.")
        return (self,)

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return Memory(*np.zeros(3))

    def blank_point(self, program: Program) -> Point:
        squares, rank = program.least_squares.squares, _rank(program)
        basis = _Basis(np.zeros((squares, rank)), np.eye(rank)) if rank < squares else None
        arrays = np.zeros(squares), np.zeros((rank, program.guess.size)), basis
        return Point(*super().blank_point(program)[:3], *arrays)

    def evaluate(self, program: Program, pulse: Vector) -> Point:
        basis: Any
        residuals, basis, rows, value = program.least_squares.jacobian(pulse)
        rows = program.pull(rows)
        if program.least_squares.definite is not None:
            rows = select(program.least_squares.definite, rows, jnp.nan)
        gradient = -2 * (residuals if basis is None else residuals @ basis) @ rows
        if program.surrogate is not None:
            value, gradient = super().evaluate(program, pulse)[1:3]
        if _rank(program) < len(rows):
            basis = _Basis.of(rows if basis is None else basis @ rows)
            return Point(pulse, value, gradient, residuals, basis.lower.T, basis)
        if basis is not None:
            basis = _Basis.of(basis)
            rows = basis.lower.T @ rows
        return Point(pulse, value, gradient, residuals, rows, basis)

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        point: Any = here.point
        residuals, jacobian = point.residuals, point.jacobian
        agreement = (last.value - last.previous.value) / memory.predicted
        corrects = step_cost(program) >= _WORTH_CORRECTING or program.surrogate is not None
        corrects &= not program.interior  # There, each correction would be a whole subproblem.
        fall = 0.25 if corrects else 0.2  # Corrections make the agreement look better than it is.
        factor = jnp.where(agreement > 0.75, fall, jnp.where(agreement > 0.25, 0.8, 1.5))
        raised = jnp.maximum(memory.eps, 1e-4) * 2.0 ** jnp.minimum(last.streak + 0.5, 5)
        eps = jnp.where(last.streak > 0, raised, jnp.maximum(memory.eps * factor, _LEAST_EPS))
        eps = jnp.where(last.fresh, self.eps, eps)

        # Where the rows all but vanish, as at a weak guess, a relative ε alone would let the step
        # leap by thousands of radians. No step is longer than ‖r‖ / 2√damping or ‖∇J‖ / 2 damping.
        gap, longest = residuals @ residuals, jnp.sum(jacobian**2, axis=1).max()
        # A step that is tried before it is taken may go twice as far.
        radius = jnp.maximum(
            (1 + corrects) * np.pi * program.length, 3 * memory.length * (last.streak == 0)
        )
        least = jnp.sqrt(here.gram[0, 0]) / (2 * radius)
        if program.surrogate is None:
            least = jnp.minimum(least, gap / (4 * radius**2))
        longest = jnp.where(longest > 0, longest, 1)
        eps = jnp.maximum(eps, jnp.sqrt(least / longest))
        fit = _Fit(program, here, longest)
        if corrects:
            step, predicted, eps = fit.corrected(eps)
        else:
            step, predicted, _ = fit.step(eps)

        spent = (last.streak > 1) & ~(predicted > resolution(program, point))
        ending = first_of((spent | (last.streak >= 30), Status.STALLED))
        memory = Memory(eps, norm(step), predicted)
        return Proposal(program.move(point.pulse, step), memory, eps, jnp.ones(()), ending)


class _Fit:
    """The damped least-squares problem at one point, for any ε."""

    def __init__(self, program: Program, here: Linearisation, scale: Scalar) -> None:
        self.program, self.scale = program, scale
        self.point: Any = here.point
        self.residuals, self.jacobian = self.reduced(self.point.residuals), self.point.jacobian
        self.qp = here.subproblem.fitting(self.jacobian, -self.residuals, 0.0)
        self.rest = None  # The part of J's gradient that the residuals do not account for.
        if program.surrogate is not None:
            self.rest = self.point.gradient + 2 * self.residuals @ self.jacobian
        self.held = len(here.subproblem.rows)

    def reduced(self, residuals: Vector) -> Vector:
        return residuals if self.point.basis is None else self.point.basis.components(residuals)

    def step(self, eps: Scalar) -> tuple[Vector, Scalar, Callable[[], Any]]:
        """The step, the gain that it promises, and what gives its `shifter`."""
        qp = self.qp._replace(damping=self.qp.damping.at[self.held :].set(eps**2 * self.scale))
        active = qp.project(None if self.rest is None else self.rest / (2 * eps**2 * self.scale))
        change = self.jacobian @ active.step
        predicted = self._beside(active.step) - change @ (2 * self.residuals + change)
        return active.step, predicted, lambda: qp.shifter(active)

    def _beside(self, step: Vector) -> Scalar:
        return 0 if self.rest is None else self.rest @ step

    def corrected(self, eps: Scalar) -> tuple[Vector, Scalar, Scalar]:
        """The step with second-order corrections, and with ε raised until it gains.

        A correction fits what the linear model missed with the same matrix, as in Transtrum and
        Sethna's geodesic acceleration. Each costs one evaluation of the residuals.
        """
        gap = self.point.residuals @ self.point.residuals
        small = resolution(self.program, self.point)

        def attempt(state: Any) -> Any:
            eps = state[2] * jnp.where(state[4] > 0, 2.5, 1)
            first, predicted, shifter = self.step(eps)
            shift = shifter()

            def correct(state: Any) -> Any:
                step, best, gain, _, count = state
                reached = self.program.least_squares.residuals(
                    self.program.move(self.point.pulse, step)
                )[0]
                now = gap - reached @ reached + self._beside(step)
                more = now - gain
                missed = self.reduced(reached) - self.residuals - self.jacobian @ step
                following = self.qp.clip(first - shift(jnp.pad(missed, (self.held, 0))))[0]
                best, gain = select(more > 0, (step, now), (best, gain))
                going = (
                    (more > 0.03 * predicted) & (gain < 0.9 * predicted) & (count < _CORRECTIONS)
                )
                return following, best, gain, going, count + 1

            _, step, gain, *_ = lax.while_loop(
                lambda s: s[3], correct, (first, first, -jnp.inf, True, 0)
            )
            return step, predicted, eps, (gain <= 0) & (predicted > small), state[4] + 1

        start = jnp.zeros_like(self.point.pulse), gap, eps, True, 0
        return lax.while_loop(lambda s: s[3] & (s[4] < _ATTEMPTS), attempt, start)[:3]


def step_cost(program: Program) -> float:
    """About how many steps of L-BFGS take as long as one step."""
    objective, rows = program.least_squares, _rank(program)
    products = (
        rows
        * program.guess.size
        * (objective.rank + rows * _BOUNDED * (program.bounds is not None))
    )
    time = objective.jacobian_cost * objective.gradient_time + _PRODUCT * products
    other = program.objective.gradient_time
    if program.interior:
        time += _interior_time(program, rows)
        other += _interior_time(program, 2 * INTERIOR_PAIRS)
    return time / other + (program.surrogate is not None)


def _interior_time(program: Program, rows: int) -> float:
    """Nanoseconds for a step's subproblems, by about 15 iterations on so many more rows."""
    return 15 * program.guess.size * (300 + 10 * rows + _PRODUCT * rows**2)


def step_bytes(program: Program) -> float:
    objective = program.least_squares
    return (
        32.0 * (objective.squares * program.guess.size + _rank(program) ** 2)
        + objective.jacobian_bytes
    )


def _rank(program: Program) -> int:
    """The rows that are kept. A square triangle says the same as a tall matrix."""
    rank, size = program.least_squares.rank, program.guess.size
    return size if rank > max(_FEW, size) else rank
