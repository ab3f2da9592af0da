"""The dense rows of a KKT system, eliminated by their Schur complement."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxflow.module import Module
from jaxflow.solvers.qp.gram import diagonal
from jaxflow.solvers.shapes import Column, Flag, Rows, Square, Vector

Forces = Float[Array, "many values"]
Inverse = Callable[[Forces], Forces]


class Spare(Module):
    """The last so many dense rows: fitted ones if they are `in_use`, and otherwise blanks.

    That flag is a leaf even where it is known, so that one subroutine serves both cases.
    """

    rows: int = eqx.field(static=True)
    in_use: Flag


class Border(NamedTuple):
    """K⁻¹ of each row, and the LU factors of the scaled complement with its rows in `order`."""

    images: Rows
    scaling: Column
    factors: Square
    order: Int[Array, " rows"]

    @classmethod
    def of(cls, inverse: Inverse, rows: Rows, damping: Column, spare: Spare | None) -> Border:
        if spare is None or not spare.rows:
            return cls._of_all(inverse, rows, damping)
        return lax.cond(
            spare.in_use,
            lambda: cls._of_all(inverse, rows, damping),
            lambda: cls._of_first(len(rows) - spare.rows, inverse, rows, damping),
        )

    @classmethod
    def _of_all(cls, inverse: Inverse, rows: Rows, damping: Column) -> Border:
        images = inverse(rows)
        schur = rows @ images.T
        scaling = (abs(diagonal(schur)) + abs(damping)) ** -0.5
        factors, _, order = lax.linalg.lu((schur + jnp.diag(damping)) * scaling * scaling[:, None])
        return cls(images, scaling, factors, order)

    @classmethod
    def _of_first(cls, count: int, inverse: Inverse, rows: Rows, damping: Column) -> Border:
        """The same where the other rows are blank, without work for those. Their scaling is 0."""
        order = jnp.arange(len(rows), dtype=jnp.int32)
        blank = cls(jnp.zeros_like(rows), jnp.zeros_like(damping), jnp.eye(len(rows)), order)
        if not count:
            return blank
        first = cls._of_all(inverse, rows[:count], damping[:count])
        return cls(*map(_in_the_corner, blank, first))

    def multipliers(self, force: Vector, right: Column) -> Column:
        """y with (rows K⁻¹ rowsᵀ + damping) y = rows K⁻¹ force − right."""
        y = (self.scaling * (self.images @ force - right))[self.order]
        y = solve_triangular(self.factors, y, lower=True, unit_diagonal=True)
        return self.scaling * solve_triangular(self.factors, y)


def _in_the_corner(whole: Array, part: Array) -> Array:
    return lax.dynamic_update_slice(whole, part, [0] * part.ndim)
