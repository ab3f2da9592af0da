"""Limited-memory BFGS on the active set of the constraints and bounds.

Optax's L-BFGS cannot serve here: the stored pairs must be projected anew whenever that set turns.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, select
from jaxflow.solvers.methods.algorithm import Algorithm, Proposal, Trial
from jaxflow.solvers.optimality import Linearisation, norm, resolution
from jaxflow.solvers.pairs import Pairs, is_curved
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Vector
from jaxflow.solvers.state import Status, first_of

# An interior-point subproblem gets no more pairs than this, since each is two dense rows there.
INTERIOR_PAIRS = 10
# A long pulse gets fewer too, so that the steps take no more numbers than this.
_MOST_ENTRIES = 4_000_000
_LEAST_PAIRS = 3
# After this many rejections in a row the pairs are dropped, and the plain gradient takes over.
_DOUBT = 4
_MOST_REJECTIONS = 50
# A rejected step is cut to between these shares (Nocedal and Wright, section 3.5).
_SHORTEST_CUT = 0.1
_LONGEST_CUT = 0.5
# The trust radius is this many times the last step. Steps that show no curvature grow as fast.
_GROWTH = 4
# The gradient times the scale reaches no further than so many radii.
_MOST_RADII = 1e3
# Within limits on each sample, a new pair raises the scale by this factor at most.
_MOST_RISE = 10


class Memory(NamedTuple):
    """The pairs, and the trial under way.

    Attributes:
        share: that of the full step which the trial takes.
        scale: the inverse curvature assumed outside the pairs.
    """

    pairs: Pairs
    trial: Vector
    share: Scalar
    scale: Scalar
    radius: Scalar


class QuasiNewton(Algorithm):
    """The algorithm of `jaxflow.LBFGS`, with so many `pairs` at most."""

    name: ClassVar[str] = "lbfgs"

    pairs: int = eqx.field(static=True, default=30)

    def fitted_rows(self, program: Program) -> int:
        return 2 * self._kept_pairs(program)

    def blank_memory(self, program: Program) -> Memory:
        pairs = Pairs.blank(self._kept_pairs(program), program.size)
        return Memory(pairs, np.zeros(program.size), *np.ones(3))

    def propose(
        self, program: Program, here: Linearisation, last: Trial, memory: Memory
    ) -> Proposal:
        memory = self._learnt(program, here, last, memory)
        next_trial = _within_limits if program.interior else _on_active_set
        trial, scale = next_trial(here, last, memory)
        promises = jnp.abs(here.point.gradient @ trial) > resolution(program, here.point)
        is_spent = (last.rejections > _DOUBT) & ~promises
        return Proposal(
            candidate=program.space.move(here.point.variables, trial),
            memory=memory._replace(trial=trial, scale=scale),
            step=memory.share,
            status=first_of((is_spent | (last.rejections >= _MOST_REJECTIONS), Status.STALLED)),
        )

    def first_scale(self, program: Program, here: Linearisation) -> Scalar:
        """Before any pair: for half a natural length, or for a gain of the gap to the ceiling."""
        size = norm(here.projected)
        gap = program.objective.ceiling - here.point.value
        return jnp.minimum(program.space.length / (2 * size), gap / size**2)

    def _kept_pairs(self, program: Program) -> int:
        count = min(self.pairs, max(_LEAST_PAIRS, _MOST_ENTRIES // program.size))
        return min(count, INTERIOR_PAIRS) if program.interior else count

    def _learnt(self, program: Program, here: Linearisation, last: Trial, memory: Memory) -> Memory:
        """Take in the last trial: a new pair if it was accepted, a shorter step if not."""
        step = memory.trial
        stepped = last.accepted & ~last.is_start
        is_doubted = last.rejections == _DOUBT

        # The change of the Lagrangian's gradient holds the curvature of the constraints too.
        turn = here.subproblem.turn(program, last.previous.variables, here.multipliers, step)
        change = last.previous.gradient - here.point.gradient + turn
        curved = stepped & is_curved(step, change)
        is_kept = stepped if program.interior else curved
        pairs = select(is_kept, memory.pairs.with_newest(step, change), memory.pairs)
        pairs = jax.tree.map(lambda rows: rows * ~is_doubted, pairs)

        # The top of the parabola through what a rejected trial showed.
        rise = last.previous.gradient @ step
        cut = jnp.clip(jnp.nan_to_num(rise / (2 * (rise - last.gain))), _SHORTEST_CUT, _LONGEST_CUT)
        backtracks = ~last.accepted & (last.rejections < _DOUBT)
        share = jnp.where(backtracks, cut * memory.share, 1)

        # Where J curves upward there is no pair to learn from, and steps should grow.
        scale = jnp.where(stepped & ~curved, _GROWTH * memory.share, 1) * memory.scale
        # The plain gradient is shortened before it is projected, so that it finds the active set.
        scale *= jnp.where(last.rejections > _DOUBT, cut, 1)
        scale = jnp.minimum(scale, _MOST_RADII * memory.radius / norm(here.projected))
        scale = jnp.where(last.is_start | is_doubted, self.first_scale(program, here), scale)

        length = program.space.length
        radius = jnp.where(stepped, jnp.maximum(length, _GROWTH * norm(step)), memory.radius)
        radius = jnp.where(last.is_start, length, radius)
        return Memory(pairs, step, share, scale, radius)


def _on_active_set(here: Linearisation, last: Trial, memory: Memory) -> tuple[Vector, Scalar]:
    """The trial, and the scale that the newest pair gives."""
    qp = here.subproblem.dense
    gradient = here.point.gradient
    # The Cauchy step finds the active set, and lands on the bounds that are about to bind.
    cauchy = qp.project(memory.scale * gradient)
    along = qp.along(cauchy, gradient)
    pairs = Pairs(qp.along(cauchy, memory.pairs.steps), qp.along(cauchy, memory.pairs.changes))

    newest = (pairs.steps[0] @ pairs.changes[0]) / (pairs.changes[0] @ pairs.changes[0])
    is_new = last.accepted & (memory.pairs.steps[0] == memory.trial).all()
    scale = jnp.where(is_new & (newest > 0), newest, memory.scale)
    direction = cauchy.step + pairs.inverse_hessian_times(along, scale) - memory.scale * along
    return qp.clip(_shortened(direction, memory))[0], scale


def _within_limits(here: Linearisation, last: Trial, memory: Memory) -> tuple[Vector, Scalar]:
    """The same where thousands of limits may turn active in one step: the quadratic model's top."""
    step = memory.pairs.steps[0]
    change = memory.pairs.changes[0]
    newest = jnp.minimum((step @ step) / (step @ change), _MOST_RISE * memory.scale)
    scale = jnp.where(last.accepted & is_curved(step, change), newest, memory.scale)

    rows = jnp.vstack(memory.pairs.unrolled(scale))
    signs = np.repeat([1.0, -1.0], len(memory.pairs.steps))
    qp = here.subproblem.fitting(rows, np.zeros(len(rows)), signs / scale)
    return _shortened(qp.project(scale * here.point.gradient).step, memory), scale


def _shortened(direction: Vector, memory: Memory) -> Vector:
    return memory.share * (direction * jnp.minimum(1, memory.radius / norm(direction)))
