"""A control that is kept within the span of some functions."""

from __future__ import annotations

from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxflow.arrays import (
    AnyArray,
    Scalar,
    certainly,
    checked,
    constant,
    divide,
    is_traced,
    joined,
    kept,
    namespace,
    orthonormal,
    root,
)
from jaxflow.solvers.program.blocks import Block
from jaxflow.solvers.shapes import Vector, Vectors

Columns = Float[AnyArray, "slots functions"]
Samples = Float[AnyArray, " slots"]
Fixed = Bool[AnyArray, " slots"]

# So few excluded directions are always cheap as rows of the Gram matrix, and so many never are.
_FEW_ROWS = 64
_MOST_ROWS = 1000
# Shares of a pulse's norm outside the span: one that is round-off, and one that may remain.
_INSIDE = 1e-14
_MET = 1e-12
# A narrow band can meet almost any samples, but only with a pulse this much larger in between.
_ENORMOUS = 1e3
# A unit pulse that is this small wherever the envelope is zero counts as vanishing there.
_VANISHING = 1e-13
# The metric is raised to this share of its largest, and directions below the second are dropped.
_LEAST_METRIC = 1e-6
_LEAST_DIRECTION = 1e-9
# With a constant matrix, the derivative of `nearest` gains one order in each round.
_TRACED_ROUNDS = 3


class Subspace(Block):
    """One control's allowed pulses, as orthonormal columns. A traced basis may add columns of 0.

    Attributes:
        directions: the change of the control that each of its first coordinates makes.
    """

    basis: Columns
    control: int = eqx.field(static=True)
    directions: Columns = None

    @property
    def first(self) -> int:
        """The place of the control's first sample among all."""
        return self.control * len(self.basis)

    @property
    def excludes_few(self) -> bool:
        """Whether the rest of the space is the smaller part, and cheap to hold at zero."""
        slots, functions = self.basis.shape
        return slots - functions <= min(max(_FEW_ROWS, functions), _MOST_ROWS)

    def part(self, values: Vectors) -> Float[AnyArray, "*many slots"]:
        """The control's own values."""
        return values[..., self.first : self.first + len(self.basis)]

    def with_part(self, values: Vector, part: Samples) -> Vector:
        return joined(values[: self.first], part, values[self.first + len(part) :])

    def placed(self, part: Float[AnyArray, "*many n"], size: int) -> Vectors:
        """At the control's place among so many values, with zeros elsewhere."""
        margins = self.first, size - self.first - part.shape[-1]
        return namespace(part).pad(part, [(0, 0)] * (part.ndim - 1) + [margins])

    def outside(self, values: Samples, floor: Scalar = 0) -> Scalar:
        """The share of the pulse's norm that lies outside. Its rms counts as `floor` at least."""
        rest = values - self.basis @ (values @ self.basis)
        square = namespace(values, floor).maximum(values @ values, len(values) * floor**2)
        return root(divide(rest @ rest, square))

    def nearest(self, values: Samples, fixed: Fixed) -> Samples:
        """The nearest allowed pulse that keeps the fixed samples."""
        traced = is_traced(self.basis, values)
        if not traced and self.outside(values) < _INSIDE:
            return values
        xp = namespace(self, values, fixed)
        inside = self.basis @ (values @ self.basis)
        reaching = self.basis @ self._reaching(fixed)
        if reaching.size:
            at_fixed = constant(kept(reaching.T, fixed).T)
            for _ in range(_TRACED_ROUNDS if traced else 1):
                missing = kept((values - inside)[None], fixed)[0]
                inside += reaching @ xp.linalg.lstsq(at_fixed, missing, 1e-16)[0]
        nearest = xp.where(fixed, values, inside)
        is_modest = abs(nearest).max() <= _ENORMOUS * abs(values).max()
        fault = (
            "no allowed pulse equals the guess wherever the envelope is zero. Change the guess "
            "there, or make the envelope positive."
        )
        return checked(nearest, (self.outside(nearest) <= _MET) & is_modest, lambda: fault)

    def with_metric(self, metric: Samples) -> Subspace:
        """With the allowed changes of the pulse, orthonormal once divided by `metric`."""
        moving = (metric > 0)[:, None]
        free = self.basis
        if not certainly(moving.all()):
            reaching = self._reaching(metric == 0)
            free = moving * orthonormal(moving * (free - free @ reaching @ reaching.T), atol=0.5)
        least = _LEAST_METRIC * metric.max() + ~moving.any()
        weights = namespace(metric).maximum(metric, least)[:, None]
        directions = weights * orthonormal(free / weights, _LEAST_DIRECTION)
        return replace(self, directions=free @ (free.T @ directions))

    def excluded(self) -> Float[AnyArray, "rows slots"]:
        """Orthonormal rows that every allowed pulse is orthogonal to."""
        return orthonormal(np.eye(len(self.basis)) - self.basis @ self.basis.T, atol=0.5).T

    def _reaching(self, fixed: Fixed) -> Float[AnyArray, "functions reaching"]:
        """The combinations of the basis that reach the fixed samples."""
        return orthonormal(kept(self.basis.T, fixed), atol=_VANISHING)
