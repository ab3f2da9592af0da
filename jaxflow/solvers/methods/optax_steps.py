"""Any optax optimiser, fed the projected gradient, with its update projected and restored."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxflow.arrays import Scalar, divide, select
from jaxflow.solvers.methods.algorithm import Algorithm, Proposal, Trial
from jaxflow.solvers.optimality import Linearisation, Point, linearise
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.restoration import FROM_A_TRIAL, restore
from jaxflow.solvers.shapes import Flag, Vector
from jaxflow.solvers.state import Incumbent, Status, first_of

if TYPE_CHECKING:
    import optax

_MOST_REJECTIONS = 50


class Memory(NamedTuple):
    """The optimiser's own state, and its last update."""

    optimiser: PyTree
    update: Vector


class OptaxSteps(Algorithm):
    """The algorithm of `jaxflow.Optax`. It may go downhill, as momentum does.

    Attributes:
        optimiser: an optimiser, or the name of one in optax, which gets a rate of 1.
        step: multiplies each update.
    """

    name: ClassVar[str] = "optax"
    advice: ClassVar[str] = "Use a smaller step."

    optimiser: optax.GradientTransformation | str = eqx.field(static=True)
    step: Scalar

    @property
    def transformation(self) -> optax.GradientTransformationExtraArgs:
        import optax

        optimiser = self.optimiser
        if isinstance(optimiser, str):
            optimiser = getattr(optax, optimiser)(1.0)
        return optax.with_extra_args_support(optimiser)

    def blank_memory(self, program: Program) -> Memory:
        shapes = jax.eval_shape(self._first_memory, program.space.guess)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def accepts(self, point: Point, trial: Point) -> Flag:
        return jnp.array(True)

    def has_returned(self, best: Incumbent, last: Trial, point: Point) -> Flag:
        return jnp.array(False)  # It circles the best point on its way.

    def propose(
        self, program: Program, here: Linearisation, last: Trial, memory: Memory
    ) -> Proposal:
        # The optimiser's coordinates are x times this, so that each is of the order of 1.
        stretch = np.sqrt(program.size)
        variables = here.point.variables
        position = divide(variables, program.space.metric) * stretch
        gradient = -here.projected / stretch
        ceiling = program.objective.ceiling
        top = jnp.where(jnp.isfinite(ceiling), ceiling, 0)

        def loss(other: Vector) -> Scalar:
            """A line search's loss: once restored, with the projected gradient as its own."""
            fixed = jax.lax.stop_gradient(other)
            moved = program.space.move(variables, (fixed - position) / stretch)
            restored = restore(program, moved, jnp.array(FROM_A_TRIAL)).variables
            there = linearise(program, self.evaluate(program, restored))
            return top - there.point.value - there.projected @ (other - fixed) / stretch

        memory = select(last.is_start, self._first_memory(position), memory)
        state = _with_keys(memory.optimiser, jax.eval_shape(self.transformation.init, position))
        update, state = self.transformation.update(
            gradient, state, position, value=top - here.point.value, grad=gradient, value_fn=loss
        )
        # A trial that could not be restored is tried again, half as long, with the same update.
        memory = jax.tree.map(
            lambda new, old: jnp.where(last.accepted, new, old).astype(old.dtype),
            Memory(_without_keys(state), update),
            memory,
        )
        share = self.step * 0.5**last.rejections
        step = here.subproblem.project(share * memory.update / stretch).step
        return Proposal(
            candidate=program.space.move(variables, step),
            memory=memory,
            step=share,
            status=first_of((last.rejections >= _MOST_REJECTIONS, Status.STALLED)),
        )

    def _first_memory(self, position: Vector) -> Memory:
        return Memory(_without_keys(self.transformation.init(position)), jnp.zeros_like(position))


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _without_keys(state: PyTree) -> PyTree:
    """Random keys as plain integers, which NumPy and a saved run can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


def _with_keys(state: PyTree, shapes: PyTree) -> PyTree:
    def restored(leaf: Array, like: Array) -> Array:
        return jax.random.wrap_key_data(leaf) if _is_key(like) else leaf

    return jax.tree.map(restored, state, shapes)
