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
    product,
    slot_norms,
    unpaired,
    with_drift,
)
from jaxflow.module import Module

Spinors = Float[Array, "*slots 4 states members"]
Numbers = Float[Array, "slots members"]
# One array for each component. XLA does not vectorise what it fuses with a stack of them.
Vectors = list[Numbers]

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# −iσ permutes a ket's four real numbers, with signs.
_REAL = np.array([np.block([[g.real, -g.imag], [g.imag, g.real]]) for g in -1j * PAULI])
_SOURCES, _SIGNS = abs(_REAL).argmax(2), _REAL.sum(2)[..., None, None]
# With A = −i m·σ, the components of m are these forms of the kets W|0⟩ and WA|0⟩.
_COMPONENTS = np.array(
    [
        [[0, 0, 0, -1], [0, 0, 1, 0], [0, -1, 0, 0], [1, 0, 0, 0]],
        [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0]],
        [[0, 0, -1, 0], [0, 0, 0, -1], [1, 0, 0, 0], [0, 1, 0, 0]],
    ]
)
_TERMS = 16


class Rotations(Module):
    """The same interface as `Batched`. Each term of H is `fields`·σ."""

    fields: Float[Any, "1+operators 3 members"]
    norms: Float[Any, " 1+operators"]

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States
    ) -> tuple[States, Trajectory, Any]:
        v = self._vectors(coefficients, widths)
        cosine, sinc = _functions(_dot(v, v), self._halvings(coefficients, widths))
        final, path = _chain(cosine, [sinc * x for x in v], self._pack(initial), None, False)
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
        (cosine, sinc), slopes = _with_slopes(_dot(v, v), self._halvings(coefficients, widths))
        sources = None if sources is None else jax.vmap(self._pack)(sources.conj())
        last = self._pack(costates.conj())
        first, later = _chain(cosine, [-sinc * x for x in v], last, sources, True)
        along = [_overlap(later, path, matrix) for matrix in _REAL]
        by_square = slopes[0] * _overlap(later, path, np.eye(4)) + slopes[1] * _dot(v, along)
        cotangents = [sinc * along[j] + 2 * by_square * v[j] for j in range(3)]
        own, gradient, by_width = pull(cotangents)
        return own, gradient, by_width, _unpack(first).conj()

    def heisenberg(
        self,
        coefficients: Coefficients,
        widths: Widths,
        initial: Complex[Array, "members states 2"],
        directions: Directions,
    ) -> tuple[Complex[Array, "members 2 2"], Complex[Array, "slots directions members states 2"]]:
        """What `propagate.jacobian` gives. One ket tells a rotation W, and a change is −i m·σ."""
        v = self._vectors(coefficients, widths)
        (cosine, sinc), slopes = _with_slopes(_dot(v, v), self._halvings(coefficients, widths))
        up = jnp.tile(jnp.eye(1, 2, dtype=complex), (len(initial), 1))
        last, path = _chain(cosine, [sinc * x for x in v], self._pack(up), None, False)
        # W†σW in components of σ, which takes an axis back to the start.
        frame = [[_overlap(path, path, form @ matrix) for matrix in _REAL] for form in _COMPONENTS]

        change = _combined((directions * widths[:, None, None]).swapaxes(0, 1), self.fields[1:])
        of_square = 2 * _dot(v, change)
        of_vector = [sinc * change[j] + slopes[1] * of_square * v[j] for j in range(3)]
        # With U = c − i s v·σ, this is the axis of U†δU.
        axis = [
            (1 + cosine) * of_vector[j]
            - slopes[0] * of_square * sinc * v[j]
            - sinc * (v[j - 2] * of_vector[j - 1] - v[j - 1] * of_vector[j - 2])
            for j in range(3)
        ]
        # Fused with what follows, these would be computed across the members, three times slower.
        at_start = lax.optimization_barrier([_dot(row, axis) for row in frame])
        axes = [x.swapaxes(0, 1)[..., None, None] for x in at_start]
        changes = _dot(axes, [product(initial, -1j * matrix.T[None]) for matrix in PAULI])
        a, b = _unpack(last).T
        return jnp.array([[a, b], [-b.conj(), a.conj()]]).transpose(2, 0, 1), changes

    def _vectors(self, coefficients: Coefficients, widths: Widths) -> Vectors:
        return _combined(widths[:, None] * with_drift(coefficients), self.fields)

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


def _combined(weights: Float[Array, "*many terms"], fields: Array) -> Vectors:
    """Σ weight·field, written out."""
    columns = [weights[..., k, None] for k in range(len(fields))]
    return [_dot(columns, list(fields[:, j])) for j in range(3)]


def _dot(left: Vectors, right: Vectors) -> Numbers:
    return reduce(jnp.add, map(jnp.multiply, left, right))


def _overlap(left: Spinors, right: Spinors, matrix: np.ndarray) -> Numbers:
    """Σ left·matrix·right over the states, written out."""
    entries = itertools.product(zip(*matrix.nonzero(), strict=True), range(left.shape[2]))
    return reduce(jnp.add, [matrix[i, j] * left[:, i, s] * right[:, j, s] for (i, j), s in entries])


def _turned(x: Spinors, axis: int) -> Spinors:
    return _SIGNS[axis] * x[..., _SOURCES[axis], :, :]


def _change(cosine: Array, vector: Vectors, x: Spinors) -> Spinors:
    return reduce(jnp.add, [vector[j] * _turned(x, j) for j in range(3)], cosine * x)


def _chain(cosines: Array, vectors: Vectors, first: Spinors, sources: Any, reverse: bool) -> Any:
    def step(x: Spinors, slot: Any) -> tuple[Spinors, Spinors]:
        change = _change(slot[0], slot[1], x)
        return x + (change if slot[2] is None else change + slot[2]), x

    return lax.scan(step, first, (cosines, vectors, sources), reverse=reverse)


def _with_slopes(squares: Numbers, halvings: Array) -> tuple[tuple[Numbers, Numbers], ...]:
    """`_functions`, and their derivatives by θ²."""
    return jax.jvp(lambda s: _functions(s, halvings), (squares,), (jnp.ones_like(squares),))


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
