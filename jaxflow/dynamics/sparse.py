"""Sparse matrices whose pattern is known and whose values may be traced."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from jaxflow import resources
from jaxflow.arrays import is_traced, namespace
from jaxflow.module import Module

Indices = Int[np.ndarray, " entries"]


class Static:
    """Arrays of indices as a static field, which is compared by its contents."""

    def __init__(self, *arrays: np.ndarray) -> None:
        self.arrays = arrays

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        return tuple((array.shape, array.astype(np.int64).tobytes()) for array in self.arrays)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


class Sparse(Module):
    """Square matrices with one pattern, by their entries in the order of rows and columns."""

    values: Inexact[Any, "*many entries"]
    pattern: Static = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Indices, columns: Indices, values: Any, size: int) -> Sparse:
        """From entries in any order. Repeated ones add up, and known zeros are left out."""
        places, index = np.unique(np.asarray(rows, np.int64) * size + columns, return_inverse=True)
        values = _scattered(values, index, len(places))
        if not is_traced(values):
            present = np.asarray(values).any(tuple(range(values.ndim - 1)))
            places, values = places[present], values[..., present]
        return cls(values, Static(*np.divmod(places, size)), size)

    @classmethod
    def of_matrix(cls, matrix: Operator) -> Sparse:
        """A traced dense matrix has no known zeros."""
        if isinstance(matrix, Sparse):
            return matrix
        d = matrix.shape[-1]
        present = np.ones((d, d)) if is_traced(matrix) else matrix.reshape(-1, d, d).any(0)
        rows, columns = np.nonzero(np.asarray(present))
        return cls(matrix[..., rows, columns], Static(rows, columns), d)

    @classmethod
    def identity(cls, size: int) -> Sparse:
        return cls(np.ones(size), Static(np.arange(size), np.arange(size)), size)

    @classmethod
    def sum(cls, parts: list[Sparse]) -> Sparse:
        xp, (rows, columns) = namespace(parts), np.hstack([part.pattern.arrays for part in parts])
        many = np.broadcast_shapes(*(part.values.shape[:-1] for part in parts))
        values = [xp.broadcast_to(part.values, (*many, len(part.rows))) for part in parts]
        return cls.of(rows, columns, xp.concatenate(values, -1), parts[0].size)

    @classmethod
    def stack(cls, parts: list[Sparse]) -> Sparse:
        """Matrices along a new first axis, on the union of their patterns."""
        size = parts[0].size
        own = [part.rows * size + part.columns for part in parts]
        places = np.unique(np.concatenate(own))
        pairs = zip(parts, own, strict=True)
        values = [_scattered(p.values, places.searchsorted(i), len(places)) for p, i in pairs]
        return cls(namespace(parts).stack(values), Static(*np.divmod(places, size)), size)

    @property
    def rows(self) -> Indices:
        return self.pattern.arrays[0]

    @property
    def columns(self) -> Indices:
        return self.pattern.arrays[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], self.size, self.size)

    @property
    def mT(self) -> Sparse:
        return Sparse.of(self.columns, self.rows, self.values, self.size)

    def conj(self) -> Sparse:
        return replace(self, values=self.values.conj())

    def __len__(self) -> int:
        return self.shape[0]

    # NumPy then leaves `array + sparse` to us. `eqx.tree_at` hands this class to users' functions.
    __array_ufunc__ = None

    def __add__(self, other: Any) -> Any:
        """The sum, which is sparse if both are."""
        return Sparse.sum([self, other]) if isinstance(other, Sparse) else dense(self) + other

    def __sub__(self, other: Any) -> Any:
        return self + other * -1

    def __mul__(self, factor: Any) -> Any:
        """Entry by entry. It stays sparse for a number, or an array of shape (*many, 1, 1)."""
        if not np.ndim(factor):
            return replace(self, values=self.values * factor)
        if factor.shape[-2:] == (1, 1):
            return replace(self, values=self.values * factor[..., 0])
        return dense(self) * factor

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: Sparse) -> Sparse:
        starts = np.searchsorted(other.rows, np.arange(self.size + 1))
        counts = np.diff(starts)[self.columns]
        left = np.repeat(np.arange(len(counts)), counts)
        right = starts[self.columns[left]] + np.arange(len(left)) - (counts.cumsum() - counts)[left]
        values = self.values[..., left] * other.values[..., right]
        return Sparse.of(self.rows[left], other.columns[right], values, self.size)

    def kron(self, other: Sparse) -> Sparse:
        count = len(self.rows) * len(other.rows)
        left, right = np.divmod(np.arange(count), len(other.rows) or 1)
        rows, columns = (
            a[left] * other.size + b[right]
            for a, b in zip(self.pattern.arrays, other.pattern.arrays, strict=True)
        )
        values = self.values[..., left] * other.values[..., right]
        return Sparse.of(rows, columns, values, self.size * other.size)

    def diagonal(self) -> Inexact[Any, "*many d"]:
        return _scattered(self.values * (self.rows == self.columns), self.rows, self.size)

    def row_sums(self) -> Float[Any, "*many d"]:
        """Σⱼ |Mᵢⱼ|."""
        return _scattered(abs(self.values), self.rows, self.size)


Operator = Complex[Any, "*many d d"] | Sparse


def dense(matrix: Operator) -> Complex[Any, "*many d d"]:
    """The matrix with all its entries."""
    if not isinstance(matrix, Sparse):
        return matrix
    what = f"A dense matrix of dimension {matrix.size:,}"
    resources.check_memory(16.0 * np.prod(matrix.shape), what, "Keep the sparse one that you gave.")
    places = matrix.rows * matrix.size + matrix.columns
    return _scattered(matrix.values, places, matrix.size**2).reshape(matrix.shape)


def diagonal(matrix: Operator) -> Inexact[Any, "*many d"]:
    return matrix.diagonal() if isinstance(matrix, Sparse) else matrix.diagonal(0, -2, -1)


def _scattered(values: Any, index: Indices, count: int) -> Any:
    """Sums along the last axis, of the values that have the same index."""
    total = namespace(values).zeros((*values.shape[:-1], count), values.dtype)
    if not isinstance(total, np.ndarray):
        return total.at[..., index].add(values)
    np.add.at(total.T, index, values.T)
    return total


def as_scipy(h: Operator) -> Any:
    """As SciPy's sparse matrix, whether it is sparse or not."""
    from scipy.sparse import csr_array

    return (
        csr_array((h.values, h.pattern.arrays), h.shape) if isinstance(h, Sparse) else csr_array(h)
    )
