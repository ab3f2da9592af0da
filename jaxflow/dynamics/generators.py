"""The generator G(a) = G0 + Σ a_k G_k as a real operator. All that is asked of it is to act.

XLA's real arithmetic is far faster than its complex. A ket becomes its real parts and then its
imaginary parts. A Hermitian ρ becomes the real matrix Re ρ + Im ρ, which is half as long.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxflow.arrays import Scalar, namespace
from jaxflow.dynamics.series import States, paired, unpaired, with_drift
from jaxflow.dynamics.sparse import Sparse, Static
from jaxflow.module import Module

Real = Float[Array, "..."]  # states, in the generator's own layout
Linear = Callable[[Real], Real]
Slot = Float[Array, " operators"]

# Up to this many entries in a row are written out, which XLA runs far faster than a sum.
_UNROLLED = 64

# Importing dynamiqs asks JAX for its highest precision. On a CPU that gains no digit, and XLA then
# multiplies a matrix and a vector up to ten times more slowly. In float64 no device gains any.
_matmul = partial(jnp.matmul, precision=jax.lax.Precision.DEFAULT)


class Generator(Module):
    """`hermitian` says that the states are density matrices in their real form."""

    hermitian: bool = eqx.field(static=True)

    def pack(self, states: States) -> Real:
        return states.real + states.imag if self.hermitian else paired(states)

    def unpack(self, x: Real) -> States:
        if not self.hermitian:
            return unpaired(x)
        mirrored = x[:, _transposition(x.shape[1])]
        return jax.lax.complex(x + mirrored, x - mirrored) / 2

    def at(self, coefficients: Slot, time: Scalar) -> Linear:
        """x ↦ time · G(a) x."""
        raise NotImplementedError

    def of_operators(self) -> Linear:
        """x ↦ G_k x, stacked for all the controls' operators."""
        raise NotImplementedError

    def by_member(self) -> Generator:
        """One for each of its members, along the first axis of every leaf."""
        return jax.tree.map(lambda leaf: leaf[None], self)

    def transposed(self) -> Generator:
        raise NotImplementedError

    def gradient(self, costates: Real, states: Real) -> Slot:
        """Σ λ·G_k x over a stack of pairs, for each control's operator."""
        raise NotImplementedError


class Dense(Generator):
    """Matrices that multiply rows of states from the right."""

    matrices: Float[Any, "1+operators width width"]

    @classmethod
    def of(
        cls, generators: Complex[Any, "members 1+operators size size"], hermitian: bool
    ) -> Dense:
        g = generators.mT
        if hermitian:
            return cls(True, g.real + g.imag[..., _transposition(g.shape[-1]), :])
        return cls(False, namespace(g).concatenate([paired(g), paired(1j * g)], axis=-2))

    def at(self, coefficients: Slot, time: Scalar) -> Linear:
        matrix = _combine(self.matrices, coefficients, time)
        return lambda x: _matmul(x, matrix)

    def of_operators(self) -> Linear:
        side_by_side = jnp.hstack(list(self.matrices[1:]))
        return lambda x: _matmul(x, side_by_side).reshape(len(x), -1, x.shape[1]).swapaxes(0, 1)

    def transposed(self) -> Dense:
        return Dense(self.hermitian, self.matrices.mT)

    def gradient(self, costates: Real, states: Real) -> Slot:
        width = states.shape[-1]
        outer = _matmul(states.reshape(-1, width).T, costates.reshape(-1, width))
        return _matmul(self.matrices.reshape(-1, width**2), outer.ravel())[1:]


class Lindblad(Generator):
    """ρ ↦ Aρ + ρA† + Σ CρC† with A = −iH − ½ Σ C†C, never formed as a d² × d² matrix."""

    matrices: Complex[Any, "1+operators d d"]
    jumps: Complex[Any, "jumps d d"]

    def at(self, coefficients: Slot, time: Scalar) -> Linear:
        a, jumps = _combine(self.matrices, coefficients, time), self.jumps

        def apply(x: Real) -> Real:
            rho = self.unpack(x).reshape(-1, *a.shape)
            half = a @ rho + time / 2 * jnp.einsum("cij,mjk,clk->mil", jumps, rho, jumps.conj())
            return self.pack((half + half.conj().mT).reshape(x.shape))

        return apply

    def transposed(self) -> Lindblad:
        return Lindblad(True, self.matrices.conj().mT, self.jumps.conj().mT)

    def gradient(self, costates: Real, states: Real) -> Slot:
        shape = (-1, *self.matrices.shape[1:])
        left, right = (
            self.unpack(x.reshape(-1, x.shape[-1])).reshape(shape) for x in (costates, states)
        )
        return 2 * jnp.einsum("kij,mjl,mli->k", self.matrices[1:], right, left).real


class Ellpack(Generator):
    """Sparse matrices as a few entries in every row, for all the members at once.

    Entry j of row i has the value `values[j, i]`, lies in the column `columns[j, i]` and belongs
    to the term `terms[j]`. States have the shape (width, states, members).
    """

    values: Float[Any, "entries width members"]
    layout: Static = eqx.field(static=True)  # columns and terms

    @classmethod
    def of(cls, generators: list[Sparse], hermitian: bool) -> Ellpack:
        """With a first axis of length 1, as for one group of members."""
        parts = [_real_form(g, hermitian) for g in generators]
        rows, columns = np.hstack([part.pattern.arrays for part in parts])
        terms = np.repeat(range(len(parts)), [len(part.rows) for part in parts])
        values = namespace(parts).concatenate([part.values for part in parts], -1).T
        values, layout = _tabulated(terms, rows, columns, values, parts[0].size, len(parts))
        return cls(hermitian, values[None], layout)

    def pack(self, states: States) -> Real:
        x = super().pack(states)
        return x.reshape(self.values.shape[-1], -1, x.shape[1]).T

    def unpack(self, x: Real) -> States:
        return super().unpack(x.T.reshape(-1, len(x)))

    def at(self, coefficients: Slot, time: Scalar) -> Linear:
        columns, terms, _ = self.layout.arrays
        values = (time * with_drift(coefficients))[terms, None, None] * self.values
        shared: dict[bytes, list[int]] = {}  # Such as the diagonals of several terms.
        for j, row in enumerate(columns):
            shared.setdefault(row.tobytes(), []).append(j)
        groups = list(shared.values())
        merged = [reduce(jnp.add, [values[j] for j in group]) for group in groups]
        return lambda x: _product(merged, columns[[group[0] for group in groups]], x)

    def of_operators(self) -> Linear:
        tables = self._tables_of_operators()
        return lambda x: jnp.stack([_product(*table, x) for table in tables])

    def by_member(self) -> Ellpack:
        return Ellpack(self.hermitian, jnp.moveaxis(self.values, -1, 0)[..., None], self.layout)

    def transposed(self) -> Ellpack:
        columns, terms, used = self.layout.arrays
        j, rows = np.nonzero(used)
        count, width = terms.max() + 1, columns.shape[1]
        return Ellpack(
            self.hermitian,
            *_tabulated(terms[j], columns[j, rows], rows, self.values[j, rows], width, count),
        )

    def gradient(self, costates: Real, states: Real) -> Slot:
        left, right = (
            x.swapaxes(0, 1).reshape(x.shape[1], -1, x.shape[3]) for x in (costates, states)
        )
        tables = self._tables_of_operators()
        # One matrix and a vector, with a spare row: XLA is far slower at products of two vectors.
        images = jnp.zeros((len(tables) + 1, *left.shape))
        for k, table in enumerate(tables):
            images = jax.lax.dynamic_update_index_in_dim(images, _product(*table, right), k, 0)
        return _matmul(images.reshape(-1, left.size), left.ravel())[:-1]

    def _tables_of_operators(self) -> list[tuple[list[Array], Int[np.ndarray, "entries width"]]]:
        """The values and the columns of each term after the drift."""
        columns, terms, _ = self.layout.arrays
        owned = [np.flatnonzero(terms == k) for k in range(1, terms.max() + 1)]
        return [([self.values[j] for j in own], columns[own]) for own in owned]


def _product(values: list[Array], columns: Int[np.ndarray, "entries width"], x: Real) -> Real:
    def read(index: np.ndarray) -> Real:
        return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    if len(values) > _UNROLLED:
        return (jnp.stack(values)[:, :, None] * read(columns)).sum(0)
    return reduce(
        jnp.add, [v[:, None] * read(index) for v, index in zip(values, columns, strict=True)]
    )


def _tabulated(
    terms: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: Any, width: int, count: int
) -> tuple[Any, Static]:
    """Entries as tables. A term takes as many as its longest row, and a short row reads zeros."""
    order = np.lexsort((columns, rows, terms))
    keys = (terms * width + rows)[order]
    ranks, lengths = np.arange(len(keys)) - np.searchsorted(keys, keys), np.ones(count, int)
    np.maximum.at(lengths, terms[order], ranks + 1)
    places = (lengths.cumsum() - lengths)[terms[order]] + ranks, rows[order]
    source = np.full((lengths.sum(), width), len(order))
    source[places] = order
    owners, xp = np.repeat(range(count), lengths), namespace(values)
    table = np.append(columns, 0).astype(np.int32)[source]
    return xp.pad(values, [(0, 1), (0, 0)])[source], Static(table, owners, source < len(order))


def _real_form(g: Sparse, hermitian: bool) -> Sparse:
    rows, columns, d, xp = g.rows, g.columns, g.size, namespace(g)
    if hermitian:
        places = np.tile(rows, 2), np.append(columns, _transposition(d)[columns])
        return Sparse.of(*places, paired(g.values), d)
    places = np.hstack([rows, rows + d, rows + d, rows]), np.hstack([columns, columns + d] * 2)
    parts = [g.values.real, g.values.real, g.values.imag, -g.values.imag]
    return Sparse.of(*places, xp.concatenate(parts, -1), 2 * d)


def _transposition(size: int) -> Int[np.ndarray, " size"]:
    """Where each entry of a flattened square matrix goes when the matrix is transposed."""
    return np.arange(size).reshape(math.isqrt(size), -1).T.ravel()


def _combine(matrices: Array, coefficients: Slot, time: Scalar) -> Array:
    weights = time * with_drift(coefficients)
    return _matmul(weights, matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])
