"""The Tikhonov-regularised Gram solve, on which every method rests."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxflow.arrays import Scalar
from jaxflow.solvers.shapes import Column, Mask, Rows, Square

Damping = Float[ArrayLike, "*rows"]
Columns = Float[Array, "*many rows"]

# ε² for a Gram matrix with a unit diagonal: far enough above its round-off that dependent rows
# factorise, and so small that independent ones are held to round-off after one more Newton step.
DEPENDENCE = 1e-13
# For so few long rows, XLA's matrix product on a CPU is ten times slower than one row at a time.
_FEW_ROWS = 12
# From so many rows on, a Gram matrix is updated if no more than one column in so many has changed.
_MANY_ROWS = 128
_UPDATED_SHARE = 8


def gram_matrix(rows: Rows) -> Square:
    """All dot products of the rows."""
    if 0 < len(rows) <= _FEW_ROWS:
        return lax.map(lambda row: rows @ row, rows)
    return rows @ rows.T


class FreeGram(NamedTuple):
    """The Gram matrix of some rows over the columns that are `free`."""

    matrix: Square
    free: Mask

    def over(self, rows: Rows, free: Mask) -> FreeGram:
        """That over other columns. Where few differ, only those are added or taken away."""

        def anew() -> Square:
            return gram_matrix(rows * free)

        def updated() -> Square:
            _, places = lax.top_k(abs(signs), few)
            columns = rows[:, places]
            return self.matrix + (columns * signs[places]) @ columns.T

        few = len(free) // _UPDATED_SHARE
        if len(rows) < _MANY_ROWS or not few:
            return FreeGram(anew(), free)
        signs = free.astype(jnp.float32) - self.free
        return FreeGram(lax.cond(abs(signs).sum() <= few, updated, anew), free)


def diagonal(matrix: Square) -> Column:
    """As a slice, which XLA fuses. `jnp.diagonal` is a gather, with kernels of its own."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def solve(matrix: Square, damping: Damping, right: Columns) -> tuple[Columns, Scalar]:
    """y with (Γ + diag(damping)) y = right, and the least squared pivot: near 0 if singular."""
    if not len(matrix):
        return right, jnp.ones(())
    solved, pivot = factorised(matrix, damping)
    return solved(right), pivot


def factorised(matrix: Square, damping: Damping) -> tuple[Callable[[Columns], Columns], Scalar]:
    """The same, as a function of the right-hand side.

    The matrix is factorised with a unit diagonal. That changes no solution, and makes the pivots
    measure dependence, not units.
    """
    scaling = lax.rsqrt(diagonal(matrix) + damping)
    scaled = (matrix + jnp.eye(len(matrix)) * damping) * scaling * scaling[:, None]
    factor = lax.linalg.cholesky(scaled, symmetrize_input=False)

    def solved(right: Columns) -> Columns:
        y = jnp.atleast_2d(right * scaling)
        y = lax.linalg.triangular_solve(factor, y, lower=True, transpose_a=True)
        y = lax.linalg.triangular_solve(factor, y, lower=True)
        return y.reshape(right.shape) * scaling

    return solved, diagonal(factor).min() ** 2
