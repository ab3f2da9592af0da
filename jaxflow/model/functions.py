"""Users' own JAX functions, checked once before anything is compiled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxflow.errors import InputError


class UserFunction:
    """A user's function and the key it was given under.

    Compiled code is cached by this wrapper's identity, not the function's. So a problem that is
    built again sees the present values of any globals that the function reads.
    """

    def __init__(self, function: Any, key: str) -> None:
        if not callable(function):
            raise InputError(f"{key}: give a function, not {type(function).__name__}.")
        self.function: Callable[..., Any] = function
        self.key = key
        self.name = getattr(function, "__name__", type(function).__name__)

    @classmethod
    def of(cls, function: Any, key: str) -> "UserFunction":
        return function if isinstance(function, cls) else cls(function, key)

    def __call__(self, *arguments: Any) -> jax.Array:
        return jnp.asarray(self.function(*arguments))

    def __repr__(self) -> str:
        return f"<function {self.name}>"

    def result(self, *shapes: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        """The shape and type of what it returns for real arguments of these shapes."""
        try:
            return jax.eval_shape(self.__call__, *(jax.ShapeDtypeStruct(s, float) for s in shapes))
        except Exception as error:
            cause = next(iter(str(error).splitlines()), "")
            raise InputError(
                f"{self.key}: JAX cannot trace {self.name} on arguments of shape "
                f"{', '.join(map(str, shapes))} ({type(error).__name__}: {cause}). Write it with "
                "jax.numpy, and use jnp.where in place of `if`."
            ) from error

    def check(self, *shapes: tuple[int, ...], returns: tuple[int, ...] = ()) -> None:
        """Refuse a function that does not return real numbers of the given shape."""
        result = self.result(*shapes)
        if result.shape != returns or not jnp.issubdtype(result.dtype, jnp.floating):
            wanted = f"a real array of shape {returns}" if returns else "one real number"
            raise InputError(
                f"{self.key}: {self.name} must return {wanted}; it returns {result.dtype} of "
                f"shape {result.shape}."
            )


def require_float64() -> None:
    """Stop if JAX has been switched back to single precision."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX's 64-bit mode is off, and jaxflow needs it. Importing jaxflow turned it on; turn "
            "it on again with jax.config.update('jax_enable_x64', True)."
        )
