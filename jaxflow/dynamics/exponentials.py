"""All the slots' exponentials at once, for small systems.

Both forms return the increment E = exp(w G(a)) − 1. Its round-off shrinks with the slot, so a
million short slots are as accurate as a thousand long ones. Both choose their number of squarings
at run time from the coefficients at hand, so no pulse needs a new compilation.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxflow.arrays import divide
from jaxflow.dynamics.series import (
    SAFE_NORM,
    THETA,
    Coefficients,
    States,
    Widths,
    paired,
    product,
    slot_norms,
    take,
    unpaired,
    with_drift,
)
from jaxflow.module import Module

Matrices = Complex[Array, "*slots d d"]
Paired = Float[Array, "*slots d 2*d"]  # real parts, then imaginary parts

_LEVELS = int(math.log2(SAFE_NORM / THETA[7])) + 2

# Eighteen Taylor terms in five products, in the scheme of Bader, Blanes and Casas ("Computing the
# matrix exponential with an optimized Taylor polynomial approximation", 2019). Each row B_i weighs
# A, A², A³ and A⁶; with P = B0·B1 + B2, the sum is (P + B3 + _SHIFT)·P + B4. Of the real solutions
# that have no constant term, this one amplifies round-off least.
_WEIGHTS = (
    (1.4059892894192667e-06, 1.1247914315354133e-07, 1.2497682572615703e-08, 0.0),
    (0.0, 6591.375, 1209.0, 1.0),
    (-0.06764045190713819, 0.06759613017704597, 0.029555257042931552, -1.391802575160607e-05),
    (1.680158138789062, 0.05717798464788655, -0.0069821012248805206, 3.3497501708607054e-05),
    (0.24591022090110864, 1.3626670832081904, 0.4989210256916943, -0.0006409274300585366),
)
_SHIFT = -11.148502971774368

# XLA multiplies smaller matrices several times faster once they are padded to this size.
PADDED_SIZE = 4


class Taylor(Module):
    """Scaling and squaring of a Taylor series, in real arithmetic, which XLA does faster."""

    generators: Float[Any, "1+operators d 2*d"]
    norms: Float[Any, " 1+operators"]

    @property
    def size(self) -> int:
        return jnp.shape(self.generators)[1]

    def __call__(self, coefficients: Coefficients, widths: Widths) -> Paired:
        squarings, shrink = self._scaling(coefficients, widths)
        return _exponential(_exponents(self.generators, coefficients, shrink * widths), squarings)

    def unpack(self, increments: Paired, slot: Int[Array, ""] | None = None) -> Matrices:
        """One slot's matrix, or all of them."""
        return unpaired(increments if slot is None else take(increments, slot))

    def pullback(
        self, coefficients: Coefficients, widths: Widths, outer: Matrices
    ) -> tuple[Taylor, Coefficients, Widths]:
        """The gradient of Σ Re tr(outer · E), from one Fréchet derivative L of each exponential.

        For any matrix function, tr(M L(A, δA)) = tr(δA L(A, M)).
        """
        squarings, shrink = self._scaling(coefficients, widths)
        exponents = _exponents(self.generators, coefficients, shrink * widths)
        _, frechet = jax.jvp(lambda a: _exponential(a, squarings), (exponents,), (paired(outer),))

        def adjoints(series: Taylor, a: Coefficients, w: Widths) -> Paired:
            return _exponents(paired(unpaired(series.generators).mT.conj()), a, shrink * w)

        return jax.vjp(adjoints, self, coefficients, widths)[1](frechet)

    def heisenberg(
        self, coefficients: Coefficients, widths: Widths, path: Matrices, initial: States | None
    ) -> Complex[Array, "slots operators states d"]:
        """W†·exp(−wG)·∂exp(wG)/∂aₖ·W on the initial states, for an anti-Hermitian G.

        `path` holds each Wᵀ. With iwG = VθV† it is Q†(V†wGₖV ∘ Φ)Q, where Q = V†W and Φ is the mean
        of exp(is(θᵢ − θⱼ)) over 0 ≤ s ≤ 1. That map keeps a matrix anti-Hermitian, so two operators
        go through it at once, as Gₖ + iGₗ.
        """
        exponents = unpaired(_exponents(self.generators, coefficients, widths))
        angles, v = jnp.linalg.eigh(1j * exponents, symmetrize_input=False)
        gaps = (angles[:, None] - angles[:, :, None]) / 2
        turns, count = jnp.exp(1j * gaps), coefficients.shape[1]
        means = widths[:, None, None] * turns * jnp.where(gaps == 0, 1, turns.imag / gaps)
        q = product(path, v.conj())

        def both(pair: Complex[Array, "2 d d"]) -> Array:
            inner = product(product(v.mT, (pair[0] + 1j * pair[1]).T), v.conj())
            mixed = product(product(q, inner * means), q.conj().mT)
            parts = jnp.stack([mixed - mixed.conj().mT, -1j * (mixed + mixed.conj().mT)], 1) / 2
            return parts if initial is None else product(parts.mT, initial.T).mT

        operators = jnp.pad(unpaired(self.generators[1:]), [(0, count % 2), (0, 0), (0, 0)])
        found = lax.map(both, operators.reshape(-1, 2, self.size, self.size)).swapaxes(0, 1)
        return found.reshape(len(widths), -1, *found.shape[3:])[:, :count]

    def _scaling(self, coefficients: Coefficients, widths: Widths) -> tuple[Array, Array]:
        norm = slot_norms(self.norms, coefficients, widths).max()
        return _halvings(norm / THETA[18], norm)


class Polynomial(Module):
    """One control and at most two slot widths: the increment is a polynomial in the control.

    Its matrix coefficients are tabulated once for each number of squarings, so it serves known
    operators and widths only. The increments have real and imaginary parts apart and the slots
    last, so that the processor takes many at once.
    """

    table: Float[Any, "squarings kinds terms 2 d d"]
    kinds: Float[Any, " kinds"]
    norms: Float[Any, " 2"]

    @classmethod
    def tabulate(
        cls,
        generators: Complex[np.ndarray, "members 2 d d"],
        norms: Float[np.ndarray, "members 2"],
        kinds: Float[np.ndarray, " kinds"],
        degree: int,
    ) -> Polynomial:
        """Sum the series for exp(w G0 / 2^s + x G1 / ‖G1‖), keeping powers of x up to `degree`."""
        members, _, size, _ = generators.shape
        times = kinds / 2.0 ** np.arange(_LEVELS)[:, None]
        # The series does not reach these levels, and `__call__` never picks them.
        times = times * (times * norms[:, :1, None] <= 1)
        drift = np.einsum("mlk,mij->mlkij", times, generators[:, 0])[:, :, :, None]
        control = divide(generators[:, 1], norms[:, 1, None, None])[:, None, None, None]
        powers = np.zeros((*times.shape, degree + 1, size, size), complex)
        for j in range(degree + 18, 0, -1):
            powers[:, :, :, 0] += np.eye(size)
            raised = control @ powers[:, :, :, :-1]
            powers = drift @ powers
            powers[:, :, :, 1:] += raised
            powers /= j
        table = np.stack([powers.real, powers.imag], axis=-3)
        return cls(table, np.tile(kinds, (members, 1)), norms)

    def __call__(self, coefficients: Coefficients, widths: Widths) -> Float[Array, "2 d d slots"]:
        table, kinds, norms = map(jnp.asarray, (self.table, self.kinds, self.norms))
        turns = coefficients[:, 0] * widths * norms[1]
        drift, control = kinds[-1] * norms[0], lax.stop_gradient(jnp.abs(turns).max())
        theta = THETA[table.shape[2] - 1]
        squarings, shrink = _halvings(jnp.maximum(drift, control / theta), drift + control)
        x, tables = turns * shrink, take(table, squarings)[..., None]
        terms = list(tables[0])
        if len(kinds) == 2:
            short = widths == kinds[0]
            terms = [jnp.where(short, a, b) for a, b in zip(terms, tables[1], strict=True)]
        increments = _horner(terms, x)

        def square(_: int, increments: Array) -> Array:
            e = self.unpack(increments)
            matrices = jnp.moveaxis(e + e + product(e, e), 0, -1)
            return jnp.stack([matrices.real, matrices.imag])

        return lax.fori_loop(0, squarings, square, jnp.where(widths > 0, increments, 0))

    def unpack(
        self, increments: Float[Array, "2 d d slots"], slot: Int[Array, ""] | None = None
    ) -> Matrices:
        """One slot's matrix, or all of them."""
        parts = jnp.moveaxis(increments, 3, 1) if slot is None else take(increments, slot, 3)
        return lax.complex(parts[0], parts[1])


@jax.custom_jvp
def _horner(terms: list[Array], x: Array) -> Array:
    return reduce(lambda total, term: total * x + term, terms[::-1])


@_horner.defjvp
def _horner_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative's own series, at half the cost of differentiating Horner's rule."""
    terms, x = primals
    derivative = _horner([j * term for j, term in enumerate(terms[1:], 1)] or [0 * terms[0]], x)
    return _horner(terms, x), derivative * tangents[1]


def _halvings(
    excess: Float[Array, ""], norm: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """How many halvings bring `excess` to 1, and their factor: NaN outside the safe range."""
    safe = norm <= SAFE_NORM
    count = jnp.sum(safe & (excess > 2.0 ** np.arange(_LEVELS - 1)))
    return count, jnp.where(safe, take(0.5 ** np.arange(_LEVELS), count), jnp.nan)


def _exponents(generators: Paired, coefficients: Coefficients, widths: Widths) -> Paired:
    """w G(a) for each slot."""
    return jnp.tensordot(widths[:, None] * with_drift(coefficients), generators, 1)


def _exponential(a: Paired, squarings: Int[Array, ""]) -> Paired:
    """exp(2^squarings · A) − 1 for ‖A‖ ≤ THETA[18]."""
    d, n = a.shape[1], PADDED_SIZE
    if d < n:
        padded = jnp.pad(a.reshape(-1, d, 2, d), [(0, 0), (0, n - d)] * 2).reshape(-1, n, 2 * n)
        return _exponential(padded, squarings).reshape(-1, n, 2, n)[:, :d, :, :d].reshape(a.shape)
    second = _times(a, a)
    third = _times(second, a)
    powers = (a, second, third, _times(third, third))
    b = [
        reduce(jnp.add, (w * x for w, x in zip(row, powers, strict=True) if w)) for row in _WEIGHTS
    ]
    p = _times(b[0], b[1]) + b[2]
    total = _times(p + b[3], p) + _SHIFT * p + b[4]
    return lax.fori_loop(0, squarings, lambda _, e: 2 * e + _times(e, e), total)


def _times(left: Paired, right: Paired) -> Paired:
    real, imaginary = jnp.split(right, 2, axis=-1)
    return left @ jnp.concatenate([right, jnp.concatenate([-imaginary, real], axis=-1)], axis=-2)
