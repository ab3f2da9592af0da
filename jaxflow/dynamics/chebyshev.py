"""The Chebyshev series of exp(G), for a G whose spectrum lies near the segment from −ic to ic.

    exp(tG) x = J₀(ct) φ₀ + 2 Σ Jₖ(ct) φₖ,    φ₀ = x,  φ₁ = Gx/c,  φₖ₊₁ = φₖ₋₁ + 2Gφₖ/c.

Here Jₖ is Bessel's function. Since |Jₖ(c)| ≤ (c/2)ᵏ/k!, so many terms reach twice the norm that
Taylor's do. Unlike Taylor's they do not grow and cancel, so one series can span many radians.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflow.dynamics.series import THETA

# Coefficients are tabulated for segments that shrink by this ratio, down to a thousandth.
_RATIO, _LEVELS = 2**0.25, 40
# Off the segment, terms grow to about the exponential of the distance. This costs one digit.
_DAMPING = 2.5


class Tables(NamedTuple):
    """For each half-length c: weights on the φₖ that give exp(G) x − x, then x at Gauss's nodes.

    Going backward the nodes come mirrored, and carry the quadrature's weights.
    """

    lengths: Float[np.ndarray, " levels"]
    forward: Float[np.ndarray, "levels 1+nodes 1+terms"]
    backward: Float[np.ndarray, "levels 1+nodes 1+terms"]


@cache
def tables(terms: int) -> Tables:
    """Half as many nodes as terms integrate the product of two such series to round-off."""
    lengths = 2 * THETA[terms] / _RATIO ** np.arange(_LEVELS)[::-1]
    nodes, weights = np.polynomial.legendre.leggauss(terms // 2)
    change, values = np.split(sums(lengths, nodes, terms), [1], axis=1)
    mirrored = weights[:, None] / 2 * values[:, ::-1]
    return Tables(lengths, np.hstack([change, values]), np.hstack([change, mirrored]))


def sums(
    lengths: Float[np.ndarray, " levels"], nodes: Float[np.ndarray, " nodes"], terms: int
) -> Float[np.ndarray, "levels 1+nodes 1+terms"]:
    """Weights on the φₖ that give exp(G) x − x, and then x at nodes between −1 and 1."""
    weights = _coefficients(np.outer(lengths, np.append(1, (1 + nodes) / 2)), 2 * terms)
    weights[:, 0, 0] = -weights[:, 0, 2::2].sum(1)  # J₀ − 1, without the cancellation
    return weights[..., : terms + 1]


def fold(
    doubled: Callable[[Array], Array],
    terms: Array,
    x: Array,
    total: Array,
    add: Callable[[Array, Array, Array], Array],
) -> Array:
    """Fold φ₁, φ₂, … into a total, by `add(total, k, φₖ)`. `doubled` is 2G/c."""

    def pair(
        i: Array, carry: tuple[Array, ...]
    ) -> tuple[Array, ...]:  # Two at once need no copies.
        odd, even, total = carry
        odd += jnp.where(i == 0, 0.5, 1) * doubled(even)
        even += doubled(odd)
        return odd, even, add(add(total, 2 * i + 1, odd), 2 * i + 2, even)

    return lax.fori_loop(0, (terms + 1) >> 1, pair, (jnp.zeros_like(x), x, total))[2]


def subdivision(norms: Array, damping: Array, most: int) -> tuple[Array, Array, Array]:
    """For each slot's norm and damping: how many substeps, the level of c, and how many terms."""
    lengths = tables(most).lengths
    minor, radius = _ellipse(norms, damping)
    needed = jnp.maximum(_RATIO * radius / lengths[-1], minor / _DAMPING)
    substeps = jnp.maximum(1, jnp.ceil(needed))
    level = jnp.sum((norms / substeps)[:, None] > lengths[:-1], axis=1)
    radius = _ellipse(jnp.asarray(lengths)[level], damping / substeps)[1]
    return substeps.astype(int), level, 2 + jnp.sum(radius[:, None] > 2 * THETA[2:most], axis=1)


def terms_for(norm: float) -> int:
    """How many terms one series needs for this norm, if it may have any number."""
    return int(np.searchsorted(2 * THETA, _RATIO**0.5 * norm))


def _ellipse(c: Any, damping: Any) -> tuple[Array, Array]:
    """The minor half-axis, and the sum of both, of the ellipse with foci ±ic through ic + damping.

    Within it the k-th term is at most (that sum / 2)ᵏ/k!.
    """
    major = (damping + jnp.hypot(2 * c, damping)) / 2
    minor = jnp.sqrt(major * damping)
    return minor, major + minor


def _coefficients(c: np.ndarray, count: int) -> Float[np.ndarray, "... count"]:
    """J₀, 2J₁, 2J₂, … by the backward recurrence of their ratios, and J₀ + 2ΣJ₂ₖ = 1."""
    ratios, c = [np.zeros(c.shape, np.longdouble)], c.astype(np.longdouble)
    for k in range(count + 20, 0, -1):
        ratios.append(c / (2 * k - c * ratios[-1]))
    values = np.cumprod(np.stack([1 + 0 * c, 2 * ratios[-1], *ratios[-2:0:-1]], -1), -1)
    return (values / values[..., ::2].sum(-1, keepdims=True))[..., :count].astype(float)
