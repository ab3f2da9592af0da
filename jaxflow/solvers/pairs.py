"""The BFGS Hessian that pairs of steps and gradient changes imply.

See Nocedal and Wright, *Numerical Optimization*, section 7.2.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflow.arrays import Scalar, joined
from jaxflow.solvers.shapes import Flag, Rows, Vector

# A pair shows positive curvature if the cosine between its step and its change is above this.
_CURVED = 1e-10
# The Hessian itself, unlike its inverse, is spoilt by a pair with a cosine below this.
_FIRMLY_CURVED = 1e-4
# Along such a step, it keeps this share of the curvature that it had (as in Powell's damping).
_SOFTENED = 0.2
# A curvature below this share of the assumed one is round-off.
_ROUND_OFF = 1e-12


class Pairs(NamedTuple):
    """The newest pair is first. Pairs of zeros count for nothing."""

    steps: Rows
    changes: Rows

    @classmethod
    def blank(cls, count: int, size: int) -> Pairs:
        zeros = np.zeros((count, size))
        return cls(zeros, zeros)

    def with_newest(self, step: Vector, change: Vector) -> Pairs:
        return Pairs(joined(step[None], self.steps[:-1]), joined(change[None], self.changes[:-1]))

    def inverse_hessian_times(self, vector: Vector, scale: Scalar) -> Vector:
        """By the two-loop recursion from `scale` times the identity, over the curved pairs."""
        products = jnp.sum(self.steps * self.changes, axis=1)
        sizes = jnp.sqrt(jnp.sum(self.steps**2, axis=1) * jnp.sum(self.changes**2, axis=1))
        weights = jnp.where(products > _CURVED * sizes, 1 / products, 0)

        def strip(q: Vector, pair: tuple[Vector, Vector, Scalar]) -> tuple[Vector, Scalar]:
            step, change, weight = pair
            share = weight * (step @ q)
            return q - share * change, share

        def add(r: Vector, pair: tuple[Vector, Vector, Scalar, Scalar]) -> tuple[Vector, None]:
            step, change, weight, share = pair
            return r + (share - weight * (change @ r)) * step, None

        stripped, shares = lax.scan(strip, vector, (*self, weights))
        return lax.scan(add, scale * stripped, (*self, weights, shares), reverse=True)[0]

    def unrolled(self, scale: Scalar) -> tuple[Rows, Rows]:
        """The rows b and a of the Hessian itself, 1/scale + Σ bbᵀ − aaᵀ."""

        def update(i: int, rows: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
            b, a = rows
            step = self.steps[::-1][i]
            change = self.changes[::-1][i]
            image = step / scale + (b @ step) @ b - (a @ step) @ a
            change = jnp.where(is_curved(step, change, _FIRMLY_CURVED), change, _SOFTENED * image)
            counts = step @ image > _ROUND_OFF * (step @ step) / scale
            added = jnp.where(counts, change * lax.rsqrt(step @ change), 0)
            removed = jnp.where(counts, image * lax.rsqrt(step @ image), 0)
            return b.at[i].set(added), a.at[i].set(removed)

        zeros = jnp.zeros_like(self.steps)
        return lax.fori_loop(0, len(zeros), update, (zeros, zeros))


def is_curved(step: Vector, change: Vector, least_cosine: float = _CURVED) -> Flag:
    return step @ change > least_cosine * jnp.sqrt(step @ step) * jnp.sqrt(change @ change)
