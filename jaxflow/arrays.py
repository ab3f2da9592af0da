"""Array code that runs in NumPy on known values, and in JAX on traced ones.

A problem is prepared by the same lines either way. NumPy compiles nothing, which keeps the first
call short, and its values can choose a plan or raise an error.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxflow.errors import InputError

# NumPy's or JAX's. The same lines serve both, which their two sets of stubs cannot express.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = np.ndarray | jax.Array

Scalar = Float[AnyArray, ""]
Tree = TypeVar("Tree")

_ON_HOST = (np.ndarray, np.generic, float, int)


def is_traced(*trees: object) -> bool:
    """Whether a JAX transformation is following any of these values."""
    return _has_leaf(trees, jax.core.Tracer)


def namespace(*trees: object) -> Any:
    """`jax.numpy` if any of the values is JAX's, and otherwise `numpy`."""
    return jnp if _has_leaf(trees, jax.Array) else np


def _has_leaf(trees: tuple[object, ...], kind: type) -> bool:
    others = [tree for tree in trees if not isinstance(tree, _ON_HOST)]  # Flattening is slower.
    return bool(others) and any(isinstance(leaf, kind) for leaf in jax.tree.leaves(others))


def constant(value: AnyArray) -> AnyArray:
    """The value without its derivative. It is NumPy's if it is known, as under a bare `grad`."""
    value = jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def number(value: Scalar) -> Scalar:
    """A float, unless it is traced."""
    return value if is_traced(value) else float(value)


def certainly(condition: AnyArray) -> bool:
    """Whether a condition is known now, and holds."""
    return not is_traced(condition) and bool(condition)


def checked(value: AnyArray, valid: AnyArray, fault: Callable[[], str]) -> AnyArray:
    """The value, or an `InputError`. Compiled code cannot raise, so there it becomes NaN."""
    if is_traced(valid):
        return value * jnp.where(valid, 1, jnp.nan)
    if not valid:
        raise InputError(fault())
    return value


def frozen(array: Tree) -> Tree:
    """The array, made read-only: a change in place would not reach what was built from it."""
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


def select(condition: AnyArray, chosen: Any, other: Any) -> Any:
    """One of two trees."""
    if not is_traced(condition):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def branch(condition: AnyArray, chosen: Any, other: Any) -> Any:
    """The same for trees of equal types with long arrays. XLA only copies, and compiles nothing."""
    return jax.lax.cond(condition, lambda: chosen, lambda: other)


def joined(*parts: AnyArray) -> AnyArray:
    """The arrays end to end, along their first axis. Use it wherever one of them may be empty.

    XLA's simplifier throws on an empty slice of a concatenation that has an empty part there
    (`SliceOpConcatSimplify` in StableHLO). Its worker thread swallows the exception, so the rest of
    the function is left unconverted, and a LAPACK call in it then fails with NOT_FOUND.
    """
    filled = [part for part in parts if len(part)]
    return namespace(parts).concatenate(filled or parts[:1] or [np.zeros(0)])


def divide(numerator: AnyArray, denominator: AnyArray) -> AnyArray:
    """The quotient where the denominator is positive, and 0 with a finite derivative elsewhere."""
    xp = namespace(numerator, denominator)
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def root(square: AnyArray) -> AnyArray:
    """A square root whose derivative is finite at 0."""
    xp = namespace(square)
    return xp.sqrt(xp.where(square == 0, 1, square)) * (square != 0)


def rms(rows: Float[AnyArray, "*rows n"]) -> Float[AnyArray, "*rows"]:
    return root((rows**2).mean(-1))


def kept(columns: Float[AnyArray, "n m"], mask: AnyArray) -> Float[AnyArray, "n kept"]:
    """The chosen columns. A traced choice cannot change a shape, so it zeroes the others."""
    return columns * mask if is_traced(mask) else columns[:, np.asarray(mask)]


def orthonormal(
    columns: Float[AnyArray, "n m"], rtol: float = 0, atol: float = 0
) -> Float[AnyArray, "n rank"]:
    """An orthonormal basis of the columns' span, without the singular values below a tolerance."""
    fixed = constant(columns)
    left, sizes, right = namespace(fixed).linalg.svd(fixed, full_matrices=False)
    large = sizes > atol + rtol * sizes.max(initial=0)
    basis = kept(left, large)
    if is_traced(columns):
        # Singular vectors have no derivative where their values coincide, but the span has one.
        # Two Newton–Schulz steps change no value, and keep the basis orthonormal to third order.
        basis = basis + (columns - fixed) @ kept(divide(right.T, sizes), large)
        for _ in range(2):
            basis = 1.5 * basis - basis @ (basis.T @ basis) / 2
    return basis


def padded(array: Float[AnyArray, "*rows n"], length: int) -> Float[AnyArray, "*rows length"]:
    """With zeros after the last axis, up to this length."""
    missing = length - array.shape[-1]
    if not missing:
        return array
    return namespace(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, missing)])
