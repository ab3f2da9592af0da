"""How far a Taylor series of the exponential reaches, and the small products that sum it."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

# An exponential of norm θ carries round-off of about θ·1e-16, whoever computes it. Past this norm
# for one slot, propagation gives NaN instead of a number that has lost its digits.
SAFE_NORM = 2.0**20

# REACH[p] is the largest norm at which p terms give the exponential and its slope to round-off.
REACH = np.array([0.0] + [(2.0**-53 * math.factorial(p)) ** (1 / p) for p in range(1, 31)])

# Up to this size, XLA's CPU code for a written-out sum is several times faster than for a dot.
_UNROLLED = 16


def product(
    left: Complex[Array, "*batch i k"], right: Complex[Array, "*batch k j"]
) -> Complex[Array, "*batch i j"]:
    """A matrix product, written so that it is fast for tiny matrices too."""
    size = left.shape[-1]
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


def split(matrices: Complex[Array, "*batch d d"]) -> Float[Array, "*batch 2 d d"]:
    """Real and imaginary parts side by side: the layout that one real matrix product fills."""
    return jnp.stack([matrices.real, matrices.imag], axis=-3)


def join(parts: Float[Array, "*batch 2 d d"]) -> Complex[Array, "*batch d d"]:
    """The inverse of `split`."""
    return lax.complex(parts[..., 0, :, :], parts[..., 1, :, :])
