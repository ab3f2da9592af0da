"""From the controls' values at the system to what multiplies each operator, time by time."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflow.arrays import AnyArray, Scalar, divide, namespace, root
from jaxflow.dynamics.base import Rates
from jaxflow.model.functions import UserFunction
from jaxflow.model.signals.base import Scales
from jaxflow.module import Module

# The function of its control that multiplies each operator of a `Drive`.
TERM_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "operator": lambda u: u,
    "squared": jnp.square,
    "cos": jnp.cos,
    "sin": jnp.sin,
}
UNBOUNDED_TERMS = ("operator", "squared")


class DriveTerms(Module):
    """A control passes its drive's own function, if any, and then each of its terms' functions.

    Attributes:
        kinds: for each operator, its control and the name of its function.
    """

    functions: tuple[UserFunction | None, ...]
    kinds: tuple[tuple[int, str], ...] = eqx.field(static=True)

    @classmethod
    def plain(cls, controls: int) -> "DriveTerms":
        return cls((None,) * controls, tuple((control, "operator") for control in range(controls)))

    def __call__(self, values: Sequence[Array] | Array) -> Float[Array, "operators *times"]:
        """`values` has those of each control."""
        pairs = zip(self.functions, values, strict=True)
        shaped = [y if f is None else _at_each(f, y) for f, y in pairs]
        return jnp.stack([TERM_FUNCTIONS[name](shaped[control]) for control, name in self.kinds])

    @property
    def has_functions(self) -> bool:
        return any(function is not None for function in self.functions)

    @property
    def is_plain(self) -> bool:
        """Whether the coefficients are the values themselves."""
        return not self.has_functions and all(name == "operator" for _, name in self.kinds)

    def scales(self, rates: Rates, duration: Scalar) -> Scales:
        """As for `Signal.scales`, where no drive has a function of its own."""
        angles = rates * duration
        xp = namespace(angles)
        inverses = [0.0] * len(self.functions)
        for i, (control, name) in enumerate(self.kinds):
            inverses[control] = xp.maximum(inverses[control], _inverse_scale(name, angles[i]))
        return divide(1, xp.stack(inverses))

    def directions(self, slopes: AnyArray) -> Float[Array, "steps controls operators"]:
        """From each coefficient's slope by its own control. Those of the drift come last."""
        owners = [control for control, _ in self.kinds]
        owners += [-1] * (slopes.shape[1] - len(owners))
        return slopes[:, None] * np.equal.outer(range(len(self.functions)), owners)


def _at_each(function: UserFunction, values: Array) -> Array:
    return jax.vmap(function.__call__)(values.ravel()).reshape(values.shape)


def _inverse_scale(name: str, angle: Scalar) -> Scalar:
    """For a term that turns the state by this angle if its coefficient is 1."""
    if name == "operator":
        return angle
    if name == "squared":
        return root(angle)
    return namespace(angle).maximum(1, angle)  # A phase has no use for more than about a radian.
