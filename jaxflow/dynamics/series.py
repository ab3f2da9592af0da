"""The range of a Taylor series of the exponential, and the small products that sum it."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxflow.arrays import constant, namespace

States = Complex[Array, "states d"]
Trajectory = Complex[Array, "slots states d"]
Coefficients = Float[Array, "slots operators"]
Directions = Float[Array, "slots directions operators"]  # changes of each slot's coefficients
Widths = Float[Array, " slots"]

# An exponential of norm θ carries round-off of about θ·1e-16, whoever computes it. Past this norm
# for one slot, propagation gives NaN instead of a number that has lost its digits.
SAFE_NORM = 2.0**20

# THETA[p] is the greatest norm where p terms give the exponential and its derivative to round-off.
THETA = np.array([0.0] + [(2.0**-53 * math.factorial(p)) ** (1 / p) for p in range(1, 49)])

# Up to this size, XLA's CPU code for a written-out sum is several times faster than for a dot.
_UNROLLED = 12


def slot_norms(norms: Float[Any, " 1+operators"], coefficients: Any, widths: Any) -> Widths:
    """A bound on the norm of w G(a) in each slot."""
    return constant(widths * (norms[0] + abs(coefficients) @ norms[1:]))


def with_drift(coefficients: Float[Array, "*slots operators"]) -> Float[Array, "*slots terms"]:
    """The coefficients after the drift's, which is 1. XLA makes a loop of `jnp.insert`."""
    ones = jnp.ones((*coefficients.shape[:-1], 1), coefficients.dtype)
    return jnp.concatenate([ones, coefficients], axis=-1)


def each_operator(coefficients: Coefficients) -> Directions:
    slots, operators = coefficients.shape
    return jnp.broadcast_to(jnp.eye(operators), (slots, operators, operators))


def product(
    left: Complex[Array, "*batch i k"], right: Complex[Array, "*batch k j"]
) -> Complex[Array, "*batch i j"]:
    """A matrix product, written so that it is fast for tiny matrices too."""
    size = left.shape[-1]
    if size > 4 and left.ndim > 2 and left.shape[-2] > _UNROLLED:  # Real batches are faster.
        return unpaired(paired(left) @ jnp.concatenate([paired(right), paired(1j * right)], -2))
    if size > _UNROLLED:
        return left @ right
    terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(size)]
    return sum(terms[1:], terms[0])


def overlap(
    left: Complex[Array, "*batch i j"], right: Complex[Array, "*batch i j"]
) -> Float[Array, "*batch"]:
    """Re Σ left·right over the last two axes, without conjugation, as JAX pairs cotangents."""
    rows, columns = left.shape[-2:]
    if rows * columns > _UNROLLED:
        return (left * right).real.sum((-2, -1))
    terms = [(left[..., i, j] * right[..., i, j]).real for i, j in np.ndindex(rows, columns)]
    return sum(terms[1:], terms[0])


def paired(array: Any) -> Any:
    """Real parts, then imaginary parts, along the last axis of a NumPy or JAX array."""
    return namespace(array).concatenate([array.real, array.imag], axis=-1)


def unpaired(array: Float[Array, "... 2*d"]) -> Complex[Array, "... d"]:
    """The inverse of `paired`."""
    return lax.complex(*jnp.split(array, 2, axis=-1))


def take(array: Any, index: Int[Array, ""], axis: int = 0) -> Array:
    """array[index] without the checks of range, which inside a loop cost more than the read."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
