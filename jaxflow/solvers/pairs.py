"""The BFGS Hessian that pairs of steps and gradient changes imply. The newest pair is first.

See Nocedal and Wright, *Numerical Optimization*, section 7.2.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxflow.arrays import Scalar
from jaxflow.solvers.constraints import Rows, Vector

Pairs = Float[Any, "memory values"]

# Along a step without positive curvature, `unrolled` keeps this share of the curvature that it had.
_SOFTENED = 0.2


def two_loops(vector: Vector, steps: Pairs, changes: Pairs, scale: Scalar) -> Vector:
    """The L-BFGS inverse Hessian times a vector. Pairs without positive curvature are skipped."""
    products = jnp.sum(steps * changes, axis=1)
    sizes = jnp.sqrt(jnp.sum(steps**2, axis=1) * jnp.sum(changes**2, axis=1))
    weights = jnp.where(products > 1e-10 * sizes, 1 / products, 0)

    def strip(q: Vector, pair: tuple[Vector, Vector, Scalar]) -> tuple[Vector, Scalar]:
        step, change, weight = pair
        share = weight * (step @ q)
        return q - share * change, share

    def add(r: Vector, pair: tuple[Vector, Vector, Scalar, Scalar]) -> tuple[Vector, None]:
        step, change, weight, share = pair
        return r + (share - weight * (change @ r)) * step, None

    stripped, shares = lax.scan(strip, vector, (steps, changes, weights))
    return lax.scan(add, scale * stripped, (steps, changes, weights, shares), reverse=True)[0]


def unrolled(steps: Pairs, changes: Pairs, scale: Scalar) -> tuple[Rows, Rows]:
    """The rows b and a of the Hessian itself, 1/scale + Σ bbᵀ − aaᵀ."""

    def update(i: int, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        (b, a), step, change = rows, steps[::-1][i], changes[::-1][i]
        image = step / scale + (b @ step) @ b - (a @ step) @ a
        change = jnp.where(is_curved(step, change, 1e-4), change, _SOFTENED * image)
        known = step @ image > 1e-12 * (step @ step) / scale
        added, removed = (jnp.where(known, v * lax.rsqrt(step @ v), 0) for v in (change, image))
        return b.at[i].set(added), a.at[i].set(removed)

    return lax.fori_loop(0, len(steps), update, (jnp.zeros_like(steps),) * 2)


def is_curved(step: Vector, change: Vector, least: float = 1e-10) -> Array:
    """Whether the cosine between a step and its change is above `least`."""
    return step @ change > least * jnp.sqrt(step @ step) * jnp.sqrt(change @ change)
