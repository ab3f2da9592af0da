"""Limited-memory BFGS on the active set of the constraints and bounds.

Optax's L-BFGS cannot serve here: the stored pairs must be projected anew whenever that set turns.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, joined
from jaxflow.inputs import as_choice, as_count
from jaxflow.solvers.algorithm import Proposal, Status, Trial, first_of
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation, norm, resolution
from jaxflow.solvers.pairs import Pairs, is_curved, two_loops, unrolled
from jaxflow.solvers.program import GRADIENTS, Gradient, Program

# After this many rejections in a row the pairs are doubted, and the plain gradient takes over.
_DOUBT = 4
# A long pulse gets fewer pairs, so that the steps take no more numbers than this.
_MOST_ENTRIES = 4_000_000
# So does an interior-point subproblem, in which each pair is two dense rows.
INTERIOR_PAIRS = 10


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
    along. See Nocedal and Wright, *Numerical Optimization*, section 7.2. Under limits on each
    sample, the step is the top of the whole quadratic model within them.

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
        size, most = program.guess.size, INTERIOR_PAIRS if program.interior else self.memory
        pairs = np.zeros((min(self.memory, most, max(3, _MOST_ENTRIES // size)), size))
        return Memory(pairs, pairs, pairs[0], *np.ones(3))

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        point, gradient = here.point, here.point.gradient
        memory = self._learn(program, here, last, memory)
        if program.interior:
            trial, scale = _within_limits(here, last, memory)
        else:
            trial, scale = _on_active_set(here, last, memory)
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
        turn = here.subproblem.turn(program, previous.pulse, here.multipliers, memory.trial)
        step, change = memory.trial, previous.gradient - here.point.gradient + turn
        curved = accepted & is_curved(step, change)
        kept = accepted if program.interior else curved
        trusted = last.streak != _DOUBT

        def shifted(newest: Vector, pairs: Pairs) -> Pairs:
            return trusted * jnp.where(kept, joined(newest[None], pairs[:-1]), pairs)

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


def _on_active_set(here: Linearisation, last: Trial, memory: Memory) -> tuple[Vector, Scalar]:
    """The trial, and the scale that the newest pair gives."""
    qp, gradient = here.subproblem, here.point.gradient
    # The Cauchy step finds the active set, and lands on the bounds that are about to bind.
    active = qp.project(memory.scale * gradient)
    along = qp.on_active_set(active, gradient)
    steps, changes = (qp.on_active_set(active, v) for v in (memory.steps, memory.changes))
    newest = (steps[0] @ changes[0]) / (changes[0] @ changes[0])
    learnt = (last.streak == 0) & (memory.steps[0] == memory.trial).all() & (newest > 0)
    scale = jnp.where(learnt, newest, memory.scale)
    direction = active.step + two_loops(along, steps, changes, scale) - memory.scale * along
    direction *= jnp.minimum(1, memory.radius / norm(direction))
    return qp.clip(memory.fraction * direction)[0], scale


def _within_limits(here: Linearisation, last: Trial, memory: Memory) -> tuple[Vector, Scalar]:
    """The same where thousands of limits may turn active in one step."""
    step, change = memory.steps[0], memory.changes[0]
    learnt = (last.streak == 0) & is_curved(step, change)
    newest = jnp.minimum((step @ step) / (step @ change), 10 * memory.scale)
    scale = jnp.where(learnt, newest, memory.scale)
    rows = jnp.vstack(unrolled(memory.steps, memory.changes, scale))
    signs = np.repeat([1.0, -1.0], len(memory.steps))
    qp = here.subproblem.fitting(rows, 0 * signs, signs / scale)
    direction = qp.project(scale * here.point.gradient).step
    return memory.fraction * direction * jnp.minimum(1, memory.radius / norm(direction)), scale
