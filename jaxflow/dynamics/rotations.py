"""Propagation of an ensemble of closed two-level systems, as rotations of all members at once.

A slot is exp(−i v·σ) = cos θ − i (sin θ/θ) v·σ, with θ = |v|. A ket is four real numbers, and the
members lie along the last axis, which the processor takes many at a time.
"""

import itertools
import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.dynamics.series import (
    SAFE_NORM,
    THETA,
    Coefficients,
    Directions,
    States,
    Trajectory,
    Widths,
    paired,
    slot_norms,
    unpaired,
    with_drift,
)
from jaxflow.module import Module

Spinors = Float[Array, "*slots 4 states members"]
Vectors = Float[Array, "slots 3 members"]

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# −iσ permutes a ket's four real numbers, with signs.
_REAL = np.array([np.block([[g.real, -g.imag], [g.imag, g.real]]) for g in -1j * PAULI])
_SOURCES, _SIGNS = abs(_REAL).argmax(2), _REAL.sum(2)[..., None, None]
_TERMS = 16


class Rotations(Module):
    """The same interface as `Batched`. Each term of H is `fields`·σ."""

    fields: Float[Any, "1+operators 3 members"]
    norms: Float[Any, " 1+operators"]

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States
    ) -> tuple[States, Trajectory, Any]:
        v, halvings = self._vectors(coefficients, widths), self._halvings(coefficients, widths)
        cosine, sinc = _functions(_dot(v, v), halvings)
        final, path = _chain(cosine, sinc[:, None] * v, self._pack(initial), None, False)
        return _unpack(final), jax.vmap(_unpack)(path), path

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        path: Spinors,
        costates: States,
        sources: Trajectory | None,
        whole: bool,
    ) -> tuple[Any, Coefficients, Widths, States]:
        v, pull = jax.vjp(Rotations._vectors, self, coefficients, widths)
        halvings, squares = self._halvings(coefficients, widths), _dot(v, v)
        (cosine, sinc), slopes = jax.jvp(
            lambda s: _functions(s, halvings), (squares,), (jnp.ones_like(squares),)
        )
        sources = None if sources is None else jax.vmap(self._pack)(sources.conj())
        first, later = _chain(
            cosine, -sinc[:, None] * v, self._pack(costates.conj()), sources, True
        )
        along = jnp.stack([_overlap(later, path, matrix) for matrix in _REAL], 1)
        by_square = slopes[0] * _overlap(later, path, np.eye(4)) + slopes[1] * _dot(v, along)
        own, gradient, by_width = pull(sinc[:, None] * along + 2 * by_square[:, None] * v)
        return own, gradient, by_width, _unpack(first).conj()

    def tangents(
        self, coefficients: Coefficients, widths: Widths, states: Trajectory, directions: Directions
    ) -> Complex[Array, "slots directions states d"]:
        """What each direction does to the states leaving its own slot."""
        halvings, x = self._halvings(coefficients, widths), jax.vmap(self._pack)(states)

        def changes(a: Coefficients) -> Trajectory:
            cosine, sinc = _functions(_dot(v := self._vectors(a, widths), v), halvings)
            return jax.vmap(_unpack)(jax.vmap(_change)(cosine, sinc[:, None] * v, x))

        def along(direction: Coefficients) -> Trajectory:
            return jax.jvp(changes, (coefficients,), (direction,))[1]

        return lax.map(along, directions.swapaxes(0, 1)).swapaxes(0, 1)

    def _vectors(self, coefficients: Coefficients, widths: Widths) -> Vectors:
        return jnp.tensordot(widths[:, None] * with_drift(coefficients), self.fields, 1)

    def _halvings(self, coefficients: Coefficients, widths: Widths) -> Array:
        """How often to halve the angles for the series; NaN beyond the safe range."""
        norm = slot_norms(self.norms, coefficients, widths).max()
        return jnp.where(
            norm <= SAFE_NORM, jnp.ceil(jnp.log2(jnp.maximum(1, norm / THETA[_TERMS]))), jnp.nan
        )

    def _pack(self, states: States) -> Spinors:
        return paired(states).reshape(self.fields.shape[-1], -1, 4).T


def _unpack(x: Spinors) -> States:
    return unpaired(x.T.reshape(-1, 4))


def _dot(left: Array, right: Array) -> Array:
    """Along the second axis, written out."""
    return reduce(jnp.add, [left[:, j] * right[:, j] for j in range(left.shape[1])])


def _overlap(left: Spinors, right: Spinors, matrix: np.ndarray) -> Float[Array, "slots members"]:
    """Σ left·matrix·right over the states, written out."""
    entries = itertools.product(zip(*matrix.nonzero(), strict=True), range(left.shape[2]))
    return reduce(jnp.add, [matrix[i, j] * left[:, i, s] * right[:, j, s] for (i, j), s in entries])


def _turned(x: Spinors, axis: int) -> Spinors:
    return _SIGNS[axis] * x[..., _SOURCES[axis], :, :]


def _change(cosine: Array, vector: Array, x: Spinors) -> Spinors:
    return reduce(jnp.add, [vector[j] * _turned(x, j) for j in range(3)], cosine * x)


def _chain(cosines: Array, vectors: Vectors, first: Spinors, sources: Any, reverse: bool) -> Any:
    def step(x: Spinors, slot: Any) -> tuple[Spinors, Spinors]:
        change = _change(slot[0], slot[1], x)
        return x + (change if slot[2] is None else change + slot[2]), x

    return lax.scan(step, first, (cosines, vectors, sources), reverse=reverse)


def _functions(squares: Array, halvings: Array) -> tuple[Array, Array]:
    """cos θ − 1 and sin θ/θ from θ², by their series and the double angle. XLA's own are slow."""
    s = -squares * 0.25**halvings

    def series(first: int) -> Array:
        weights = [1 / math.factorial(k) for k in range(first, _TERMS + 1, 2)][::-1]
        return reduce(lambda total, weight: total * s + weight, weights[1:], weights[0] + 0 * s)

    def doubled(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return 2 * pair[0] * (2 + pair[0]), pair[1] * (1 + pair[0])

    return lax.fori_loop(
        0, jnp.nan_to_num(halvings).astype(int), doubled, (s * series(2), series(1))
    )
