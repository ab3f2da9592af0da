"""Limited-memory BFGS on the face of the constraints and bounds that the gradient presses on.

Optax's L-BFGS cannot serve here: the stored pairs must be projected anew whenever the face turns.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflow.solvers.stepper import (
    Code,
    Move,
    Outcome,
    Site,
    Stepper,
    first_of,
    norm,
    resolution,
)
from jaxflow.solvers.task import Scalar, Task, Vector

Pairs = Float[Array, "memory values"]

# After this many rejections in a row the pairs are doubted, and the plain gradient takes over.
_DOUBT = 4


class Memory(NamedTuple):
    """Pairs of steps and gradient changes, newest first, and the trial under way.

    `scale` is the inverse curvature assumed outside the pairs, and `reach` the longest step.
    """

    steps: Pairs
    changes: Pairs
    trial: Vector
    fraction: Scalar
    scale: Scalar
    reach: Scalar
    first_gap: Scalar


class LBFGSStepper(Stepper):
    """One trial for each pass of the loop: a rejected step is shortened, not searched along."""

    name: ClassVar[str] = "lbfgs"

    pairs: int = eqx.field(static=True)
    hands_over: bool = eqx.field(static=True)

    def init(self, task: Task, pulse: np.ndarray) -> Any:
        pairs = np.zeros((self.pairs, pulse.size))
        return Memory(pairs, pairs, np.zeros_like(pulse), *np.ones(4))  # type: ignore[arg-type]

    def propose(self, task: Task, site: Site, outcome: Outcome, memory: Memory) -> Move:
        point, gradient = site.point, site.point.gradient
        memory = self._learn(task, site, outcome, memory)

        # The Cauchy step finds the face, and lands on the bounds that are about to bind.
        face = site.region.project(memory.scale * gradient)
        along = site.region.along_face(face, gradient)
        steps, changes = (site.region.along_face(face, v) for v in (memory.steps, memory.changes))
        newest = (steps[0] @ changes[0]) / (changes[0] @ changes[0])
        learnt = (outcome.streak == 0) & (memory.steps[0] == memory.trial).all() & (newest > 0)
        scale = jnp.where(learnt, newest, memory.scale)
        newton = _two_loops(along, steps, changes, scale)
        direction = face.step + newton - memory.scale * along
        direction *= jnp.minimum(1, memory.reach / norm(direction))
        trial = site.region.clip(memory.fraction * direction)[0]

        gap = task.objective.ceiling - point.value
        spent = (outcome.streak > _DOUBT) & ~(jnp.abs(gradient @ trial) > resolution(task, point))
        code = first_of(
            (spent | (outcome.streak >= 50), Code.EXHAUSTED),
            (self.hands_over & (gap < 1e-2 * memory.first_gap), Code.HANDOVER),
        )
        memory = memory._replace(trial=trial, scale=scale)
        return Move(task.move(point.pulse, trial), memory, jnp.zeros(()), memory.fraction, code)

    def _learn(self, task: Task, site: Site, outcome: Outcome, memory: Memory) -> Memory:
        """Take in the last trial: a new pair if it was accepted, a shorter step if not."""
        previous, accepted = outcome.previous, (outcome.streak == 0) & ~outcome.fresh
        # The change of the Lagrangian's gradient holds the curvature of the constraints too.
        earlier_rows = task.pull(task.constraints.linearise(previous.pulse)[1])
        turn = site.multipliers @ (site.region.rows - earlier_rows)
        step, change = memory.trial, previous.gradient - site.point.gradient + turn
        curved = accepted & (step @ change > 1e-10 * norm(step) * norm(change))
        trusted = outcome.streak != _DOUBT

        def shifted(newest: Vector, pairs: Pairs) -> Pairs:
            return trusted * jnp.where(curved, jnp.concatenate([newest[None], pairs[:-1]]), pairs)

        # The top of the parabola through what the rejected trial showed.
        slope, gain = previous.gradient @ step, outcome.value - previous.value
        shorter = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - gain))), 0.1, 0.5)
        gap, size = task.objective.ceiling - site.point.value, norm(site.projected)
        first = jnp.minimum(task.length / size, 2 * gap / size**2) / 2
        # Where J curves upward there is no pair to learn from, and steps should grow.
        grown = jnp.where(accepted & ~curved, 4 * memory.fraction, 1) * memory.scale
        # The plain gradient is shortened before it is projected, so that it finds the right face.
        grown *= jnp.where(outcome.streak > _DOUBT, shorter, 1)
        backing = (outcome.streak > 0) & (outcome.streak < _DOUBT)
        reach = jnp.maximum(task.length, 4 * norm(step))
        return memory._replace(
            steps=shifted(step, memory.steps),
            changes=shifted(change, memory.changes),
            fraction=jnp.where(backing, shorter * memory.fraction, 1),
            scale=jnp.where(
                outcome.fresh | ~trusted, first, jnp.minimum(grown, 1e3 * memory.reach / size)
            ),
            reach=jnp.where(outcome.fresh, task.length, jnp.where(accepted, reach, memory.reach)),
            first_gap=jnp.where(outcome.fresh, gap, memory.first_gap),
        )


def _two_loops(vector: Vector, steps: Pairs, changes: Pairs, scale: Scalar) -> Vector:
    """The L-BFGS inverse Hessian times a vector. Pairs without positive curvature are skipped."""
    products = jnp.sum(steps * changes, axis=1)
    sizes = jnp.sqrt(jnp.sum(steps**2, axis=1) * jnp.sum(changes**2, axis=1))
    weights = jnp.where(products > 1e-10 * sizes, 1 / products, 0)

    def strip(q: Vector, pair: tuple[Vector, Vector, Scalar]) -> tuple[Vector, Scalar]:
        step, change, weight = pair
        share = weight * (step @ q)
        return q - share * change, share

    def add(r: Vector, pair: tuple[Vector, Vector, Scalar, Scalar]) -> tuple[Vector, None]:
        step, change, weight, share = pair
        return r + (share - weight * (change @ r)) * step, None

    stripped, shares = lax.scan(strip, vector, (steps, changes, weights))
    return lax.scan(add, scale * stripped, (steps, changes, weights, shares), reverse=True)[0]
