"""Levenberg–Marquardt on the constraints, for J = ceiling − ‖r‖².

The rows ∂r/∂x join the constraints' rows in one Gram solve, with ε² on their part of the diagonal.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflow import limits
from jaxflow.arrays import Scalar, select
from jaxflow.errors import InputError
from jaxflow.inputs import as_number
from jaxflow.solvers.algorithm import Algorithm, Proposal, Status, Trial, first_of
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation, Point, norm, resolution
from jaxflow.solvers.program import Program

# Each reverse pass has working arrays of its own, so only this many run together.
PASSES = 8
_LEAST_EPS = 1e-6


class Memory(NamedTuple):
    """The trial's ε, its length and the gain that it promised."""

    eps: Scalar
    length: Scalar
    predicted: Scalar


class GaussNewton(Method):
    """Levenberg–Marquardt on the constraints, for J = ceiling − ‖r‖².

    Each step δ minimises ‖r + r′δ‖² + ε² max‖r′ᵢ‖² ‖δ‖² on the linearised constraints and within
    the bounds. The Jacobian r′ has the shape (residuals, controls · slots). See Nocedal and
    Wright, *Numerical Optimization*, section 10.3.

    Args:
        eps: the first ε, which then follows how well each step's gain was foreseen.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.GaussNewton(eps=0.1)).status
        'converged'
    """

    name: ClassVar[str] = "gauss-newton"

    eps: Scalar

    def __init__(self, *, eps: Scalar = 0.1) -> None:
        self.eps = as_number(eps, "eps", above=0)

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        squares, size = program.objective.squares, program.guess.size
        if not squares:
            raise InputError(
                "method 'gauss-newton' with this objective is not supported: it needs a sum of "
                "squares, which jumps, a lossy drift, a running cost, a negative weight or a plain "
                "function are not. Use 'auto' or 'lbfgs'."
            )
        needed, what = (
            8.0 * squares * (8 * size + 4 * squares),
            f"A Jacobian of {squares:,} × {size:,}",
        )
        limits.check_memory(needed, what, "Use the method 'auto' or 'lbfgs'.")
        return (self,)

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return Memory(*np.zeros(3))

    def blank_point(self, program: Program) -> Point:
        jacobian = np.zeros((program.objective.squares, program.guess.size))
        return super().blank_point(program)._replace(residuals=jacobian[:, 0], jacobian=jacobian)

    def evaluate(self, program: Program, pulse: Vector) -> Point:
        residuals, pull, value = jax.vjp(program.objective.residuals, pulse, has_aux=True)
        batch = max(n for n in range(1, PASSES + 1) if len(residuals) % n == 0)
        jacobian = program.pull(lax.map(pull, jnp.eye(len(residuals)), batch_size=batch)[0])
        if program.objective.definite is not None:
            jacobian = select(program.objective.definite, jacobian, jnp.nan)
        return Point(pulse, value, -2 * residuals @ jacobian, residuals, jacobian)

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        point = here.point
        residuals, jacobian = point.residuals, point.jacobian
        assert residuals is not None and jacobian is not None
        agreement = (last.value - last.previous.value) / memory.predicted
        factor = jnp.where(agreement > 0.75, 0.2, jnp.where(agreement > 0.25, 0.8, 1.5))
        raised = jnp.maximum(memory.eps, 1e-4) * 2.0 ** jnp.minimum(last.streak + 0.5, 5)
        eps = jnp.where(last.streak > 0, raised, jnp.maximum(memory.eps * factor, _LEAST_EPS))
        eps = jnp.where(last.fresh, self.eps, eps)

        # Where the rows all but vanish, as at a weak guess, a relative ε alone would let the step
        # leap by thousands of radians. No step is longer than ‖r‖ / 2√damping.
        gap, longest = residuals @ residuals, jnp.sum(jacobian**2, axis=1).max()
        radius = jnp.maximum(np.pi * program.length, 3 * memory.length * (last.streak == 0))
        longest = jnp.where(longest > 0, longest, 1)
        eps = jnp.maximum(eps, jnp.sqrt(gap / longest) / (2 * radius))
        step = here.subproblem.fitting(jacobian, -residuals, eps**2 * longest).project().step
        change = jacobian @ step
        predicted = -change @ (2 * residuals + change)

        spent = (last.streak > 1) & ~(predicted > resolution(program, point))
        ending = first_of((spent | (last.streak >= 30), Status.STALLED))
        memory = Memory(eps, norm(step), predicted)
        return Proposal(program.move(point.pulse, step), memory, eps, jnp.ones(()), ending)
