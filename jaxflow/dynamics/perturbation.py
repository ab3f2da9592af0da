"""The propagator of a closed system as a power series in the strength ε of an error.

For H + εH₁ + ε²H₂, the terms of W = W₀ + εW₁ + ε²W₂ obey one block-triangular equation. See
Van Loan, "Computing integrals involving the matrix exponential" (1978).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import joined, namespace
from jaxflow.dynamics.batched import Batched
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.plan import Plan
from jaxflow.dynamics.propagate import propagate
from jaxflow.dynamics.series import Coefficients, Widths, each_operator, product

Terms = Complex[Any, "members 1+operators d d"]
Series = list[Complex[Array, "*many d d"]]
Exponents = Float[Array, "order d*d"]


def perturbed(series: list[Terms], widths: Widths) -> Batched:
    """Each member's propagator for H, H₁, …, with the members along the first axis."""
    xp, count = namespace(series), len(series)
    blocks: Any = sum(xp.kron(np.eye(count, k=-k), terms) for k, terms in enumerate(series))
    equation = Equation.of(list(blocks.swapaxes(0, 1)), (), lossy=True)
    propagators: Any = Plan("taylor", stores=False).build(equation, widths)
    return propagators


def exponents(propagator: Batched, coefficients: Coefficients, widths: Widths, d: int) -> Exponents:
    """K₁ and K₂ of W = W₀ exp(εK₁ + ε²K₂), each anti-Hermitian and given as Re K + Im K."""
    basis = jnp.eye(d, propagator.series.size, dtype=complex)  # type: ignore[union-attr]
    return _exponents(_split(propagate(propagator, coefficients, widths, basis, False)[0]))


def linearised_exponents(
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
