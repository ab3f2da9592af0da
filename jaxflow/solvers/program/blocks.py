"""Constraints come in blocks, each with one structure that the solvers can exploit.

| block | structure |
|---|---|
| `Quadratic`, `Function` | dense rows, which join the Gram solve |
| `Local` | one row for each sample, which reads its neighbours only: a banded system |
| `Bounds`, `Pins`, `Subspace` | held by the space of free samples, with no rows at all |

A block knows no name, so a new name compiles nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, joined, namespace
from jaxflow.compiling import Compiled
from jaxflow.module import Module
from jaxflow.solvers.shapes import Column, Pulse, Rows, Vector

# A target below this share of the terms that cancel in its row is next to zero.
_NEXT_TO_ZERO = 1e-2
# A longer row is summed pairwise, for accuracy.
_LONG_ROW = 2**15


class Block(Module):
    """Some constraints on the samples."""


class Bounds(Block):
    """Each sample lies between two numbers. Only the chosen `controls` have finite ones."""

    lower: Pulse
    upper: Pulse
    controls: tuple[int, ...] = eqx.field(static=True)


class Pins(Block):
    """Some samples have given values. Where none is `pinned`, the values are zero."""

    pinned: Pulse
    values: Pulse
    controls: tuple[int, ...] = eqx.field(static=True)


class DenseRows(NamedTuple):
    """lower ≤ h ≤ upper, linearised around one point.

    Attributes:
        sizes: Σ|u ∂h/∂u|, the size of the terms that cancel in h, which sets its round-off.
    """

    values: Column
    jacobian: Rows
    lower: Column
    upper: Column
    sizes: Column

    @property
    def excess(self) -> Column:
        """Each row's signed violation."""
        return excess(self.values, self.lower, self.upper)

    @property
    def scales(self) -> Column:
        """What each row's error is relative to: its target or, if that is next to 0, its size."""
        target = nearest(self.values, self.lower, self.upper)
        xp = namespace(target, self.sizes)
        cancelled = self.sizes - 2 * abs(self.values)
        at_zero = xp.maximum(self.sizes, abs(self.values))
        elsewhere = xp.maximum(abs(target), _NEXT_TO_ZERO * cancelled)
        scales = xp.where(target == 0, at_zero, elsewhere)
        return xp.where(scales > 0, scales, 1)

    @property
    def errors(self) -> Column:
        """Each row's signed violation, relative to its scale."""
        return self.excess / self.scales


class Dense(Block):
    """lower ≤ h(u) ≤ upper, where each row may read every sample.

    Attributes:
        inequalities: how many of the rows may be.
        scalar: whether each row was stated as one number. Only those enter the paper's Γ.
    """

    lower: Column
    upper: Column
    inequalities: int = eqx.field(static=True)
    scalar: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.lower)

    def values(self, samples: Vector) -> Column:
        raise NotImplementedError

    def linearise(self, samples: Vector) -> tuple[Column, Rows]:
        """h and its Jacobian."""
        raise NotImplementedError

    def least_sizes(self, values: Column) -> Column:
        """What the `DenseRows.sizes` of its rows do not fall below."""
        return np.zeros(self.size)


class Quadratic(Dense):
    """h(u) = (linear + quadratic·u)·u. The `affine` rows are linear equalities."""

    linear: Rows
    quadratic: Rows
    affine: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def null(cls, rows: Rows) -> Quadratic:
        """rows·u = 0."""
        zeros = np.zeros(len(rows))
        return cls(zeros, zeros, 0, False, rows, np.zeros(rows.shape), ())

    @classmethod
    def stacked(cls, blocks: Sequence[Quadratic]) -> Quadratic:
        """All their rows in one matrix, which compiles to one product."""
        firsts = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        affine = [
            first + row
            for block, first in zip(blocks, firsts[:-1], strict=True)
            for row in block.affine
        ]
        return cls(
            lower=joined(*(block.lower for block in blocks)),
            upper=joined(*(block.upper for block in blocks)),
            inequalities=sum(block.inequalities for block in blocks),
            scalar=all(block.scalar for block in blocks),
            linear=joined(*(block.linear for block in blocks)),
            quadratic=joined(*(block.quadratic for block in blocks)),
            affine=tuple(affine),
        )

    def values(self, samples: Vector) -> Column:
        return _dot(self.linear + self.quadratic * samples, samples)

    def linearise(self, samples: Vector) -> tuple[Column, Rows]:
        scaled = self.quadratic * samples
        return _dot(self.linear + scaled, samples), self.linear + 2 * scaled


class Function(Dense):
    """h is any JAX function, which may bring its own `linearise`.

    Attributes:
        costly: whether it needs a propagation.
        unit: the size of terms in h that stay as the pulse or its effect vanishes, such as the
            states' norm. Their round-off is all that a target of 0 can be met to.
    """

    function: Callable[[Vector], Column]
    costly: bool = eqx.field(static=True, default=False)
    unit: Scalar | None = None

    def values(self, samples: Vector) -> Column:
        return self.function(samples).ravel()

    def linearise(self, samples: Vector) -> tuple[Column, Rows]:
        return _linearised(self.function, samples)

    def least_sizes(self, values: Column) -> Column:
        if self.unit is None:
            return np.zeros(self.size)
        return self.unit * (nearest(values, self.lower, self.upper) == 0)


def dense_rows(blocks: Sequence[Dense], samples: Vector, floor: Vector) -> DenseRows:
    """The blocks' rows in turn. `floor` is a pulse too weak to matter, which gives each a size."""
    parts = [block.linearise(samples) for block in blocks]
    jacobian = joined(np.zeros((0, len(samples))), *(rows for _, rows in parts))
    sizes = term_sizes(jacobian, abs(samples) + floor)
    pairs = zip(blocks, parts, strict=True)
    least = joined(*(block.least_sizes(values) for block, (values, _) in pairs))
    return DenseRows(
        values=joined(*(values for values, _ in parts)),
        jacobian=jacobian,
        lower=joined(*(block.lower for block in blocks)),
        upper=joined(*(block.upper for block in blocks)),
        sizes=namespace(sizes, least).maximum(sizes, least),
    )


def term_sizes(jacobian: Rows, magnitudes: Vector) -> Column:
    return _dot(abs(jacobian), magnitudes)


def nearest(values: Column, lower: Column, upper: Column) -> Column:
    """The allowed values nearest to these, with the right derivative for an equality too."""
    xp = namespace(values, lower, upper)
    return xp.where(values <= lower, lower, xp.where(values < upper, values, upper))


def excess(values: Column, lower: Column, upper: Column) -> Column:
    return values - nearest(values, lower, upper)


def _dot(rows: Rows, vector: Vector) -> Column:
    # XLA's product is several times faster than its sum. But a sum is pairwise, and in NumPy it
    # wakes no BLAS threads to compete with XLA's.
    if isinstance(rows, np.ndarray) or len(vector) > _LONG_ROW:
        return (rows * vector).sum(1)
    return rows @ vector


@Compiled
def _linearised(function: Callable[[Vector], Column], samples: Vector) -> tuple[Column, Rows]:
    if hasattr(function, "linearise"):
        return function.linearise(samples)
    values, pull = jax.vjp(lambda u: function(u).ravel(), samples)
    if len(values) == 1:
        return values, pull(jnp.ones(1))[0][None]
    return values, jax.vmap(pull)(jnp.eye(len(values)))[0]
