"""Any optax optimiser, fed the projected gradient, with its update projected and restored."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxflow.solvers.loop import survey
from jaxflow.solvers.restoration import restore
from jaxflow.solvers.stepper import Code, Move, Outcome, Point, Site, Stepper, first_of
from jaxflow.solvers.task import Scalar, Task, Vector


class Memory(NamedTuple):
    """The optimiser's own state, and its last update."""

    optimiser: Any
    update: Vector


class OptaxStepper(Stepper):
    """The optimiser sees −J, over values scaled so that 1 is a natural amplitude.

    It may go downhill, as momentum does. Only trials that beat the best pulse count as steps.
    """

    name: ClassVar[str] = "optax"

    step: Scalar
    transformation: Any = eqx.field(static=True)

    def init(self, task: Task, pulse: np.ndarray) -> Any:
        state = self.transformation.init(_position(task, jnp.asarray(pulse)))
        return Memory(jax.tree.map(np.asarray, _without_keys(state)), np.zeros_like(pulse))  # type: ignore[arg-type]

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        return jnp.array(True)

    def propose(self, task: Task, site: Site, outcome: Outcome, memory: Memory) -> Move:
        point, root = site.point, np.sqrt(site.point.pulse.size)
        position, gradient = _position(task, point.pulse), -site.projected / root

        def loss(other: Vector) -> Scalar:
            """What a line search sees: −J once restored, with the projected gradient as slope."""
            fixed = jax.lax.stop_gradient(other)
            moved = task.move(point.pulse, (fixed - position) / root)
            there = survey(task, self.evaluate(task, restore(task, moved, jnp.array(20))[0]))
            return -there.point.value - there.projected @ (other - fixed) / root

        blank = jax.eval_shape(self.transformation.init, position)
        state = jax.tree.map(
            lambda like, leaf: jax.random.wrap_key_data(leaf) if _is_key(like) else leaf,
            blank,
            memory.optimiser,
        )
        update, state = self.transformation.update(
            gradient, state, position, value=-point.value, grad=gradient, value_fn=loss
        )
        # A trial that could not be restored is tried again, shorter, with the same update.
        memory = jax.tree.map(
            lambda new, old: jnp.where(outcome.streak > 0, old, new).astype(old.dtype),
            Memory(_without_keys(state), update),
            memory,
        )
        fraction = self.step * 0.5**outcome.streak
        step = site.region.project(fraction * memory.update / root).step
        code = first_of((outcome.streak >= 50, Code.EXHAUSTED))
        return Move(task.move(point.pulse, step), memory, jnp.zeros(()), fraction, code)


def _position(task: Task, pulse: Vector) -> Vector:
    return task.coordinates(pulse) * np.sqrt(pulse.size)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _without_keys(state: Any) -> Any:
    """Random keys as plain integers, which NumPy and a saved run can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)
