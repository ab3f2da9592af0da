"""Any optax optimiser, fed the projected gradient, with its update projected and restored."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxflow.arrays import Scalar, divide, is_traced, select
from jaxflow.errors import InputError
from jaxflow.inputs import as_choice, as_optional
from jaxflow.solvers.algorithm import Proposal, Status, Trial, first_of
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation, Point, linearise
from jaxflow.solvers.program import GRADIENTS, Gradient, Program
from jaxflow.solvers.restoration import restore

_NAMED = ("adabelief", "adagrad", "adam", "amsgrad", "lion", "nadam", "rmsprop", "sgd", "yogi")


class Memory(NamedTuple):
    """The optimiser's own state, and its last update."""

    optimiser: Any
    update: Vector


class Optax(Method):
    """Any optax optimiser: u ← restore(u + step · P·update(−P∇J)), with P the projection.

    It may go downhill, as momentum does. Only trials that beat the best pulse count as steps. Its
    loss is the gap to the highest possible J, as Polyak's step needs; or −J, if that is not known.

    Args:
        optimizer: one such as `optax.adam(0.05)`, or its name in optax, such as "adam". It sees
            the flattened pulse, in units of the amplitude that turns the state by about a radian.
        step: multiplies each update. For a name it is the learning rate. By default 1, or 0.05
            for a name.
        gradient: "autodiff", the exact discrete "adjoint", or the paper's "sampled" formula.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.Optax("adam"), target=0.99).status
        'target_reached'
    """

    name: ClassVar[str] = "optax"
    wanders: ClassVar[bool] = True

    optimizer: Any = eqx.field(static=True)
    step: Scalar | None
    gradient: Gradient = eqx.field(static=True)

    def __init__(
        self,
        optimizer: Any = "adam",
        *,
        step: Scalar | None = None,
        gradient: Gradient = "autodiff",
    ) -> None:
        if isinstance(optimizer, str):
            as_choice(optimizer, "optimizer", _NAMED)
        elif not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(
                "optimizer: give an optax optimiser such as optax.adam(0.05), or a name."
            )
        self.optimizer, self.step = optimizer, as_optional(step, "step", above=0)
        self.gradient = as_choice(gradient, "gradient", GRADIENTS)
        if not isinstance(optimizer, str) and _holds_tracer(self._transformation):
            raise InputError("optimizer: it holds a traced value. Give a traced rate as `step`.")

    @property
    def _transformation(self) -> Any:
        import optax

        named = isinstance(self.optimizer, str)
        return optax.with_extra_args_support(
            getattr(optax, self.optimizer)(1.0) if named else self.optimizer
        )

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        state = jax.eval_shape(self._start, program.guess)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state)

    def _start(self, position: Vector) -> Memory:
        return Memory(_without_keys(self._transformation.init(position)), jnp.zeros_like(position))

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        return jnp.array(True)

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        point, root = here.point, np.sqrt(here.point.pulse.size)
        position, gradient = divide(point.pulse, program.metric) * root, -here.projected / root
        memory = select(last.fresh, self._start(position), memory)
        top = jnp.where(jnp.isfinite(ceiling := program.objective.ceiling), ceiling, 0)

        def loss(other: Vector) -> Scalar:
            """A line search's loss: once restored, with the projected gradient as its own."""
            fixed = jax.lax.stop_gradient(other)
            moved = program.move(point.pulse, (fixed - position) / root)
            there = linearise(
                program, self.evaluate(program, restore(program, moved, jnp.array(20))[0])
            )
            return top - there.point.value - there.projected @ (other - fixed) / root

        blank = jax.eval_shape(self._transformation.init, position)
        state = jax.tree.map(
            lambda like, leaf: jax.random.wrap_key_data(leaf) if _is_key(like) else leaf,
            blank,
            memory.optimiser,
        )
        update, state = self._transformation.update(
            gradient, state, position, value=top - point.value, grad=gradient, value_fn=loss
        )
        # A trial that could not be restored is tried again, shorter, with the same update.
        memory = jax.tree.map(
            lambda new, old: jnp.where(last.streak > 0, old, new).astype(old.dtype),
            Memory(_without_keys(state), update),
            memory,
        )
        usual = 0.05 if isinstance(self.optimizer, str) else 1
        fraction = (usual if self.step is None else self.step) * 0.5**last.streak
        step = here.subproblem.project(fraction * memory.update / root).step
        ending = first_of((last.streak >= 50, Status.STALLED))
        return Proposal(program.move(point.pulse, step), memory, jnp.zeros(()), fraction, ending)


def _holds_tracer(optimizer: Any) -> bool:
    """An optimiser's numbers are in closures, where neither a pytree nor a derivative sees them."""

    def once(x: Vector) -> Any:
        return optimizer.update(x, optimizer.init(x), x, value=x.sum(), grad=x, value_fn=jnp.sum)

    try:
        return is_traced(jax.make_jaxpr(once)(np.ones(2)).consts)
    except (TypeError, ValueError):  # It is made for a pulse of one size.
        return False
    except AttributeError as error:
        raise InputError(
            f"optimizer: it does not take the pulse as one array ({error}), as optax.lookahead "
            "does not. Give the optimiser that it wraps."
        ) from None


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _without_keys(state: Any) -> Any:
    """Random keys as plain integers, which NumPy and a saved run can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)
