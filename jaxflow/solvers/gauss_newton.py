"""Levenberg–Marquardt on the constraints, for J = ceiling − ‖r‖².

The rows ∂r/∂x join the constraints' rows in one Gram solve, with ε² on their part of the diagonal.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflow.solvers.stepper import (
    Code,
    Move,
    Outcome,
    Point,
    Site,
    Stepper,
    first_of,
    norm,
    resolution,
)
from jaxflow.solvers.task import Scalar, Task, Vector

_LEAST_EPS = 1e-6
# In `auto`, the method hands over unless it halves ‖r‖² within this many trials.
_WINDOW = 10


class Memory(NamedTuple):
    """The trial's ε, length and promised gain; ‖r‖² when it last halved, and the trials since."""

    eps: Scalar
    length: Scalar
    predicted: Scalar
    mark: Scalar
    since: Scalar


class GaussNewtonStepper(Stepper):
    """ε is relative to the longest row, and follows how well each step's gain was foreseen."""

    name: ClassVar[str] = "gauss-newton"

    eps: Scalar
    hands_over: bool = eqx.field(static=True)

    def init(self, task: Task, pulse: np.ndarray) -> Any:
        return Memory(*np.array([self.eps, 0, 0, np.inf, 0]))

    def blank(self, task: Task, pulse: np.ndarray) -> Any:
        squares = task.objective.squares
        blank = super().blank(task, pulse)
        return blank._replace(residuals=np.zeros(squares), jacobian=np.zeros((squares, pulse.size)))

    def evaluate(self, task: Task, pulse: Vector) -> Point:
        residuals, pull, value = jax.vjp(task.objective.residuals, pulse, has_aux=True)
        # Each reverse pass has working arrays of its own, so only a few run together.
        batch = max(n for n in range(1, 9) if len(residuals) % n == 0)
        jacobian = task.pull(lax.map(pull, jnp.eye(len(residuals)), batch_size=batch)[0])
        return Point(pulse, value, -2 * residuals @ jacobian, residuals, jacobian)

    def propose(self, task: Task, site: Site, outcome: Outcome, memory: Memory) -> Move:
        point = site.point
        residuals, jacobian = point.residuals, point.jacobian
        assert residuals is not None and jacobian is not None
        agreement = (outcome.value - outcome.previous.value) / memory.predicted
        factor = jnp.where(agreement > 0.75, 0.2, jnp.where(agreement > 0.25, 0.8, 1.5))
        raised = jnp.maximum(memory.eps, 1e-4) * 2.0 ** jnp.minimum(outcome.streak + 0.5, 5)
        eps = jnp.where(outcome.streak > 0, raised, jnp.maximum(memory.eps * factor, _LEAST_EPS))
        eps = jnp.where(outcome.fresh, memory.eps, eps)

        # Where the rows all but vanish, as at a weak guess, a relative ε alone would let the step
        # leap by thousands of radians. No step is longer than ‖r‖ / 2√damping.
        gap, longest = residuals @ residuals, jnp.sum(jacobian**2, axis=1).max()
        reach = jnp.maximum(np.pi * task.length, 3 * memory.length * (outcome.streak == 0))
        longest = jnp.where(longest > 0, longest, 1)
        eps = jnp.maximum(eps, jnp.sqrt(gap / longest) / (2 * reach))
        step = site.region.fitting(jacobian, -residuals, eps**2 * longest).project().step
        change = jacobian @ step
        predicted = -change @ (2 * residuals + change)

        halved = gap < memory.mark / 2
        since = jnp.where(halved, 0, memory.since + 1)
        spent = (outcome.streak > 1) & ~(predicted > resolution(task, point))
        code = first_of(
            (spent | (outcome.streak >= 30), Code.EXHAUSTED),
            (self.hands_over & (since >= _WINDOW), Code.HANDOVER),
        )
        memory = Memory(eps, norm(step), predicted, jnp.where(halved, gap, memory.mark), since)
        return Move(task.move(point.pulse, step), memory, eps, jnp.ones(()), code)
