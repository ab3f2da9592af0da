"""All the slots' exponentials at once, for small systems.

Both forms return the increment E = exp(w G(a)) − 1. Its round-off shrinks with the slot, so a
million short slots are as accurate as a thousand long ones. Both choose their number of squarings
at run time from the coefficients at hand, so no pulse needs a new compilation.
"""

from __future__ import annotations

import math
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxflow.dynamics.series import REACH, SAFE_NORM, product, scaled, take

Matrices = Complex[Array, "*slots d d"]

_LEVELS = int(math.log2(SAFE_NORM / REACH[7])) + 2
_INVERSE_FACTORIALS = np.array([1 / math.factorial(j) for j in range(1, 22)]).reshape(-1, 3)


class Taylor(eqx.Module):
    """Scaling and squaring of a Taylor series, summed three terms to a product."""

    generators: Complex[ArrayLike, "1+operators d d"]
    norms: Float[ArrayLike, " 1+operators"]

    def __call__(
        self, coefficients: Float[Array, "slots operators"], widths: Float[Array, " slots"]
    ) -> Matrices:
        return self.exponential(self.exponents(coefficients, widths), coefficients, widths)

    def unpack(self, increments: Matrices, slot: Int[Array, ""] | None = None) -> Matrices:
        """One slot's matrix, or all of them."""
        return increments if slot is None else take(increments, slot)

    def exponents(
        self, coefficients: Float[Array, "slots operators"], widths: Float[Array, " slots"]
    ) -> Matrices:
        """w G(a) for each slot."""
        drift, *operators = jnp.asarray(self.generators)
        terms = (
            scaled(a[:, None, None], g) for a, g in zip(coefficients.T, operators, strict=True)
        )
        return scaled(widths[:, None, None], sum(terms, drift))

    def exponential(
        self,
        exponents: Matrices,
        coefficients: Float[Array, "slots operators"],
        widths: Float[Array, " slots"],
    ) -> Matrices:
        """exp(A) − 1 for exponents no larger than those that the coefficients give."""
        norm = slot_norms(self.norms, coefficients, widths).max()
        squarings, shrink = _halvings(norm, norm)
        first = scaled(shrink, exponents)
        second = product(first, first)
        third = product(first, second)

        def three_terms(j: Int[Array, ""]) -> Matrices:
            c = jnp.asarray(_INVERSE_FACTORIALS)[j]
            return scaled(c[0], first) + scaled(c[1], second) + scaled(c[2], third)

        top = jnp.sum(norm * shrink > REACH[3:19:3])
        total = lax.fori_loop(
            0, top, lambda j, p: three_terms(top - 1 - j) + product(third, p), three_terms(top)
        )
        return lax.fori_loop(0, squarings, lambda _, e: _squared(e), total)


class Polynomial(eqx.Module):
    """One control and at most two slot widths: the increment is a polynomial in the control.

    Its matrix coefficients are tabulated once for each number of squarings. The increments have
    real and imaginary parts apart and the slots last, so that the processor takes many at once.
    """

    table: Float[ArrayLike, "squarings kinds terms 2 d d"]
    kinds: Float[ArrayLike, " kinds"]
    norms: Float[ArrayLike, " 2"]

    @classmethod
    def tabulate(
        cls,
        generators: Complex[np.ndarray, "2 d d"],
        norms: Float[np.ndarray, " 2"],
        kinds: Float[np.ndarray, " kinds"],
        degree: int,
    ) -> Polynomial:
        """Sum the series for exp(w G0 / 2^s + x G1 / ‖G1‖), keeping powers of x up to `degree`."""
        size = generators.shape[-1]
        times = kinds / 2.0 ** np.arange(_LEVELS)[:, None]
        # The series does not reach these levels, and `__call__` never picks them.
        times[times * norms[0] > 1] = 0
        drift = times[..., None, None, None] * generators[0]
        control = generators[1] / (norms[1] or 1)
        powers = np.zeros((_LEVELS, len(kinds), degree + 1, size, size), complex)
        for j in range(degree + 18, 0, -1):
            powers[:, :, 0] += np.eye(size)
            raised = control @ powers[:, :, :-1]
            powers = drift @ powers
            powers[:, :, 1:] += raised
            powers /= j
        return cls(np.stack([powers.real, powers.imag], axis=-3), kinds, norms)

    def __call__(
        self, coefficients: Float[Array, "slots 1"], widths: Float[Array, " slots"]
    ) -> Float[Array, "2 d d slots"]:
        table, kinds, norms = map(jnp.asarray, (self.table, self.kinds, self.norms))
        turns = coefficients[:, 0] * widths * norms[1]
        drift, control = kinds[-1] * norms[0], lax.stop_gradient(jnp.abs(turns).max())
        reach = REACH[table.shape[2] - 1]
        squarings, shrink = _halvings(jnp.maximum(drift, control / reach), drift + control)
        x, tables = turns * shrink, take(table, squarings)[..., None]

        def horner(terms: Array) -> Array:
            return reduce(lambda total, term: total * x + term, terms[::-1])

        increments = horner(tables[-1])
        if len(kinds) == 2:
            increments = jnp.where(widths == kinds[0], horner(tables[0]), increments)

        def square(_: int, increments: Array) -> Array:
            matrices = jnp.moveaxis(_squared(self.unpack(increments)), 0, -1)
            return jnp.stack([matrices.real, matrices.imag])

        return lax.fori_loop(0, squarings, square, jnp.where(widths > 0, increments, 0))

    def unpack(
        self, increments: Float[Array, "2 d d slots"], slot: Int[Array, ""] | None = None
    ) -> Matrices:
        """One slot's matrix, or all of them."""
        parts = jnp.moveaxis(increments, 3, 1) if slot is None else take(increments, slot, 3)
        return lax.complex(parts[0], parts[1])


def slot_norms(
    norms: Float[ArrayLike, " 1+operators"],
    coefficients: Float[Array, "slots operators"],
    widths: Float[Array, " slots"],
) -> Float[Array, " slots"]:
    """A bound on the norm of w G(a) in each slot."""
    norms = jnp.asarray(norms)
    return lax.stop_gradient(widths * (norms[0] + jnp.abs(coefficients) @ norms[1:]))


def _halvings(
    excess: Float[Array, ""], norm: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """How many halvings bring `excess` to 1, and their factor: NaN outside the safe range."""
    safe = norm <= SAFE_NORM
    count = jnp.sum(safe & (excess > 2.0 ** np.arange(_LEVELS - 1)))
    return count, jnp.where(safe, jnp.asarray(0.5 ** np.arange(_LEVELS))[count], jnp.nan)


def _squared(increments: Matrices) -> Matrices:
    return increments + increments + product(increments, increments)
