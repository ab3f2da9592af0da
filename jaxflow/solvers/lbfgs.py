"""Limited-memory BFGS on the active set of the constraints and bounds.

Optax's L-BFGS cannot serve here: the stored pairs must be projected anew whenever that set turns.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxflow.arrays import Scalar
from jaxflow.inputs import as_choice, as_count
from jaxflow.solvers.algorithm import Proposal, Status, Trial, first_of
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation, norm, resolution
from jaxflow.solvers.program import GRADIENTS, Gradient, Program

Pairs = Float[Any, "memory values"]

# After this many rejections in a row the pairs are doubted, and the plain gradient takes over.
_DOUBT = 4
# A long pulse gets fewer pairs, so that the steps take no more numbers than this.
_MOST_ENTRIES = 4_000_000


class Memory(NamedTuple):
    """Pairs of steps and gradient changes, newest first, and the trial under way.

    `scale` is the inverse curvature assumed outside the pairs, and `radius` the trust radius.
    """

    steps: Pairs
    changes: Pairs
    trial: Vector
    fraction: Scalar
    scale: Scalar
    radius: Scalar


class LBFGS(Method):
    """Projected L-BFGS, for any objective.

    The step is H·∇J on the active set, where H is the inverse Hessian that the last `memory` steps
    and changes of the Lagrangian's gradient imply. A rejected step is shortened, not searched
    along. See Nocedal and Wright, *Numerical Optimization*, section 7.2.

    Args:
        memory: the most pairs kept, each of two arrays of the pulse's size.
        gradient: "autodiff", the exact discrete "adjoint", or the paper's "sampled" formula.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.LBFGS(memory=10)).status
        'converged'
    """

    name: ClassVar[str] = "lbfgs"

    memory: int = eqx.field(static=True)
    gradient: Gradient = eqx.field(static=True)

    def __init__(self, *, memory: int = 30, gradient: Gradient = "autodiff") -> None:
        self.memory = as_count(memory, "memory", 1)
        self.gradient = as_choice(gradient, "gradient", GRADIENTS)

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        size = program.guess.size
        pairs = np.zeros((min(self.memory, max(3, _MOST_ENTRIES // size)), size))
        return Memory(pairs, pairs, pairs[0], *np.ones(3))

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        point, gradient = here.point, here.point.gradient
        memory = self._learn(program, here, last, memory)

        # The Cauchy step finds the active set, and lands on the bounds that are about to bind.
        active = here.subproblem.project(memory.scale * gradient)
        along = here.subproblem.on_active_set(active, gradient)
        steps, changes = (
            here.subproblem.on_active_set(active, v) for v in (memory.steps, memory.changes)
        )
        newest = (steps[0] @ changes[0]) / (changes[0] @ changes[0])
        learnt = (last.streak == 0) & (memory.steps[0] == memory.trial).all() & (newest > 0)
        scale = jnp.where(learnt, newest, memory.scale)
        newton = _two_loops(along, steps, changes, scale)
        direction = active.step + newton - memory.scale * along
        direction *= jnp.minimum(1, memory.radius / norm(direction))
        trial = here.subproblem.clip(memory.fraction * direction)[0]

        spent = (last.streak > _DOUBT) & ~(jnp.abs(gradient @ trial) > resolution(program, point))
        ending = first_of((spent | (last.streak >= 50), Status.STALLED))
        memory = memory._replace(trial=trial, scale=scale)
        return Proposal(
            program.move(point.pulse, trial), memory, jnp.zeros(()), memory.fraction, ending
        )

    def _learn(self, program: Program, here: Linearisation, last: Trial, memory: Memory) -> Memory:
        """Take in the last trial: a new pair if it was accepted, a shorter step if not."""
        previous, accepted = last.previous, (last.streak == 0) & ~last.fresh
        # The change of the Lagrangian's gradient holds the curvature of the constraints too.
        earlier_rows = program.pull(program.constraints.linearise(previous.pulse)[1])
        turn = here.multipliers @ (here.subproblem.rows - earlier_rows)
        step, change = memory.trial, previous.gradient - here.point.gradient + turn
        curved = accepted & (step @ change > 1e-10 * norm(step) * norm(change))
        trusted = last.streak != _DOUBT

        def shifted(newest: Vector, pairs: Pairs) -> Pairs:
            return trusted * jnp.where(curved, jnp.concatenate([newest[None], pairs[:-1]]), pairs)

        # The top of the parabola through what the rejected trial showed.
        rise, gain = previous.gradient @ step, last.value - previous.value
        shorter = jnp.clip(jnp.nan_to_num(rise / (2 * (rise - gain))), 0.1, 0.5)
        gap, size = program.objective.ceiling - here.point.value, norm(here.projected)
        first = jnp.minimum(program.length / size, 2 * gap / size**2) / 2
        # Where J curves upward there is no pair to learn from, and steps should grow.
        grown = jnp.where(accepted & ~curved, 4 * memory.fraction, 1) * memory.scale
        # The plain gradient is shortened before it is projected, so that it finds the active set.
        grown *= jnp.where(last.streak > _DOUBT, shorter, 1)
        backing = (last.streak > 0) & (last.streak < _DOUBT)
        radius = jnp.maximum(program.length, 4 * norm(step))
        return memory._replace(
            steps=shifted(step, memory.steps),
            changes=shifted(change, memory.changes),
            fraction=jnp.where(backing, shorter * memory.fraction, 1),
            scale=jnp.where(
                last.fresh | ~trusted, first, jnp.minimum(grown, 1e3 * memory.radius / size)
            ),
            radius=jnp.where(
                last.fresh, program.length, jnp.where(accepted, radius, memory.radius)
            ),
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
