"""Named functions for a `Drive`. They are plain data, so a saved run keeps them."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array


class Transfer:
    """f(y), from what arrives of a control to what multiplies its operator."""


@dataclass(frozen=True)
class Polynomial(Transfer):
    """Σ cₖ yᵏ, with the constant first."""

    coefficients: tuple[float, ...]

    def __call__(self, y: Array) -> Array:
        return jnp.polyval(jnp.array(self.coefficients[::-1], float), y)


@dataclass(frozen=True)
class Saturation(Transfer):
    """limit · tanh(y/limit): an amplifier that is linear for small signals."""

    limit: float

    def __call__(self, y: Array) -> Array:
        return self.limit * jnp.tanh(y / self.limit)


@dataclass(frozen=True)
class Squid(Transfer):
    """g(bias + y) − g(bias), where g(Φ) = (cos²πΦ + d² sin²πΦ)^¼ for a flux in flux quanta.

    g is a tunable transmon's plasma frequency as a share of its highest, for junctions of the
    asymmetry d.
    """

    bias: float
    asymmetry: float

    def __call__(self, y: Array) -> Array:
        return self._share(self.bias + y) - self._share(self.bias)

    def _share(self, flux: Array | float) -> Array:
        angle = jnp.pi * flux
        return (jnp.cos(angle) ** 2 + (self.asymmetry * jnp.sin(angle)) ** 2) ** 0.25
