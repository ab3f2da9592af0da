"""The propagator of a closed system as a power series in the strength ε of an error.

For H + εH₁ + ε²H₂, the terms of W = W₀ + εW₁ + ε²W₂ obey one block-triangular equation. See
Van Loan, "Computing integrals involving the matrix exponential" (1978).
"""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import AnyArray, joined, namespace
from jaxflow.dynamics.base import Rates
from jaxflow.dynamics.batched import Batched
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.plan import Plan
from jaxflow.dynamics.propagate import propagate
from jaxflow.dynamics.series import Coefficients, Widths, each_operator, product
from jaxflow.module import Module

Terms = Complex[AnyArray, "members 1+operators d d"]
Series = list[Complex[Array, "*many d d"]]
Exponents = Float[Array, "order d*d"]
Parts = Float[AnyArray, "d*d parts"]  # orthonormal columns, on which exponents are projected

# Exponents and their slopes, which are pure numbers, are round-off below this.
_NOISE = 1e-13


class Perturbed(Module):
    """Each member's propagator for H, H₁, …, along the first axis of every leaf.

    Attributes:
        rates: the norm of each operator of H.
    """

    propagators: Batched
    rates: Rates
    dimension: int = eqx.field(static=True)

    @classmethod
    def of(cls, equation: Equation, series: list[Terms], widths: Widths) -> Perturbed:
        xp = namespace(series)
        blocks = [xp.kron(np.eye(len(series), k=-k), terms) for k, terms in enumerate(series)]
        triangular = sum(blocks[1:], blocks[0])
        larger = Equation.of(list(triangular.swapaxes(0, 1)), (), lossy=True)
        propagators = Plan("taylor", stores=False).build(larger, widths)
        assert isinstance(propagators, Batched)
        return cls(propagators, equation.norms.max(0)[1:], equation.dimension)

    def exponents(
        self, coefficients: Coefficients, widths: Widths, parts: Parts
    ) -> Float[Array, "members order parts"]:
        """Some parts of each member's K₁ and K₂."""

        def of_member(propagator: Batched) -> Array:
            return _found(propagator, coefficients, widths, self.dimension) @ parts

        return lax.map(of_member, self.propagators)

    def linearised_exponents(
        self, coefficients: Coefficients, widths: Widths, parts: Parts
    ) -> tuple[
        Float[Array, "members order parts"], Float[Array, "members order parts slots operators"]
    ]:
        """The same with their slopes. Where no pulse can feel the error, both are exactly zero."""

        def of_member(propagator: Batched) -> tuple[Array, Array]:
            values, slopes = _linearised(propagator, coefficients, widths, self.dimension)
            return values @ parts, slopes @ parts

        values, slopes = lax.map(of_member, self.propagators)
        slopes = jnp.moveaxis(slopes, (1, 2), (3, 4))
        angles = widths[:, None] * self.rates
        felt = (abs(slopes) > _NOISE * angles).any((2, 3, 4)) | (abs(values) > _NOISE).any(2)
        return values * felt[..., None], slopes * felt[..., None, None, None]


def _found(propagator: Batched, coefficients: Coefficients, widths: Widths, d: int) -> Exponents:
    """K₁ and K₂ of W = W₀ exp(εK₁ + ε²K₂), each anti-Hermitian and given as Re K + Im K."""
    basis = jnp.eye(d, propagator.series.size, dtype=complex)  # type: ignore[union-attr]
    return _exponents(_split(propagate(propagator, coefficients, widths, basis, False)[0]))


def _linearised(
    propagator: Batched, coefficients: Coefficients, widths: Widths, d: int
) -> tuple[Exponents, Float[Array, "slots operators order d*d"]]:
    """The same with their derivatives, from one sweep as in `propagate.jacobian`."""
    basis = jnp.eye(d, propagator.series.size, dtype=complex)  # type: ignore[union-attr]
    final, path, _ = propagator.forward(coefficients, widths, basis)
    whole, later = _split(final), _split(joined(path[1:], final[None])[:, None])
    local = _split(propagator.tangents(coefficients, widths, path, each_operator(coefficients)))
    # ε is real, so the inverse of a series is the series of the adjoints.
    changes = _times(whole, _times([w.conj().mT for w in later], local))
    along: Callable[[Series], Exponents]
    values, along = jax.linearize(_exponents, whole)
    return values, jax.vmap(jax.vmap(along))(changes)


def _split(rows: Complex[Array, "*many d size"]) -> Series:
    return jnp.split(rows.mT, rows.shape[-1] // rows.shape[-2], -2)


def _times(left: Series, right: Series) -> Series:
    terms = [[product(left[i], right[k - i]) for i in range(k + 1)] for k in range(len(left))]
    return [sum(same[1:], same[0]) for same in terms]


def _exponents(whole: Series) -> Exponents:
    """W₀†W₁ is K₁, and W₀†W₂ is K₂ plus the Hermitian ½K₁²."""
    turned = jnp.stack([product(whole[0].conj().T, w) for w in whole[1:]])
    skew = (turned - turned.conj().mT) / 2
    return (skew.real + skew.imag).reshape(len(skew), -1)
