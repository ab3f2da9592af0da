"""Users' own JAX functions, checked once before anything is compiled."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxflow.errors import InputError, Notice
from jaxflow.model.convert import is_qobj


class UserFunction:
    """A user's function and the key it was given under.

    Compiled code is cached by this wrapper's identity, not the function's. So a problem that is
    built again sees the present values of any globals that the function reads.
    """

    def __init__(self, function: Any, key: str) -> None:
        if not callable(function) or is_qobj(function):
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
        arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
        try:
            trace, result = jax.make_jaxpr(self.__call__, return_shape=True)(*arguments)
            jax.eval_shape(self._pulled, *arguments)
        except Exception as error:
            cause = next(iter(str(error).splitlines()), "")
            raise InputError(
                f"{self.key}: JAX cannot trace and differentiate {self.name} on arguments of shape "
                f"{', '.join(map(str, shapes))} ({type(error).__name__}: {cause}). Write it for "
                "those arguments with jax.numpy, and use jnp.where in place of `if`."
            ) from error
        self._check_indices(shapes)
        made = {getattr(v.aval, "shape", ()) for step in trace.eqns for v in step.outvars}
        if len(shapes[0]) == 2 and shapes[0][0] == 1 and (0, shapes[0][1]) in made:
            notice = (
                f"{self.key}: {self.name} takes an empty slice of the pulse, whose shape is "
                f"{shapes[0]}. Time is the last axis: write u[:, 1:], not u[1:]."
            )
            warnings.warn(notice, Notice, 2)
        return result

    def check(self, *shapes: tuple[int, ...], returns: tuple[int, ...] = ()) -> None:
        """Refuse a function that does not return real numbers of the given shape."""
        result = self.result(*shapes)
        if result.shape != returns or not jnp.issubdtype(result.dtype, jnp.floating):
            wanted = f"a real array of shape {returns}" if returns else "one real number"
            raise InputError(
                f"{self.key}: {self.name} must return {wanted}; it returns {result.dtype} of "
                f"shape {result.shape}."
            )

    def _pulled(self, first: jax.Array, *others: jax.Array) -> jax.Array:
        return jax.grad(lambda u: self(u, *others).real.astype(float).sum())(first)

    def _check_indices(self, shapes: tuple[tuple[int, ...], ...]) -> None:
        """JAX clamps an index that is out of range, so u[1] would silently be u[0]. NumPy tells."""
        try:
            with warnings.catch_warnings(action="ignore"):
                jax.eval_shape(lambda: self(*map(np.ones, shapes)))
        except IndexError as error:
            if "out of bounds" in str(error):
                raise InputError(
                    f"{self.key}: {self.name} reads outside its argument, which has shape "
                    f"{shapes[0]} ({error}). Correct the index, or give a guess for each control."
                ) from error
        except Exception:  # It needs JAX's own arrays, as `.at` does, and has passed with them.
            return


def require_float64() -> None:
    """Stop if JAX has been switched back to single precision."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX's 64-bit mode is off, and jaxflow needs it. Importing jaxflow turned it on; turn "
            "it on again with jax.config.update('jax_enable_x64', True)."
        )
