"""A control that is kept within the span of some functions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxflow.arrays import (
    Scalar,
    certainly,
    checked,
    constant,
    divide,
    is_traced,
    kept,
    namespace,
    orthonormal,
    root,
)
from jaxflow.module import Module

Columns = Float[Any, "slots functions"]
Samples = Float[Any, " slots"]

# So few excluded directions are always cheap as rows of the Gram matrix, and so many never are.
_FEW_ROWS, _MOST_ROWS = 64, 1000
# A unit pulse that is this small wherever the envelope is zero counts as vanishing there.
_VANISHING = 1e-13


class Subspace(Module):
    """One control's allowed pulses, as orthonormal columns; a traced basis may add columns of 0.

    The solver moves along `directions`. If the control has limits on its samples and the rest of
    the space is the smaller part, that is excluded `by_rows` instead.
    """

    basis: Columns
    name: str = eqx.field(static=True)
    control: int = eqx.field(static=True)
    by_rows: bool = eqx.field(static=True, default=False)
    directions: Columns = None

    def limited(self) -> Subspace:
        """The same for a control with bounds or other limits on its samples."""
        slots, functions = self.basis.shape
        few = slots - functions <= min(max(_FEW_ROWS, functions), _MOST_ROWS)
        return replace(self, by_rows=few)

    def outside(self, values: Samples, floor: Scalar = 0) -> Scalar:
        """The share of the pulse's norm that lies outside. Its rms counts as `floor` at least."""
        rest = values - self.basis @ (values @ self.basis)
        square = namespace(values, floor).maximum(values @ values, len(values) * floor**2)
        return root(divide(rest @ rest, square))

    def nearest(self, values: Samples, fixed: Bool[Any, " slots"]) -> Samples:
        """The nearest allowed pulse that keeps the fixed samples."""
        traced, xp = is_traced(self.basis, values), namespace(self, values, fixed)
        if not traced and self.outside(values) < 1e-14:
            return values
        inside, held = self.basis @ (values @ self.basis), self.basis @ self._held(fixed)
        # With a constant matrix, the derivative gains one order in each round.
        for _ in range(bool(held.size) * (3 if traced else 1)):
            missing = kept((values - inside)[None], fixed)[0]
            inside += held @ xp.linalg.lstsq(constant(kept(held.T, fixed).T), missing, 1e-16)[0]
        nearest = xp.where(fixed, values, inside)
        # A narrow band can meet almost any samples, but only with an enormous pulse in between.
        met = (self.outside(nearest) <= 1e-12) & (abs(nearest).max() <= 1e3 * abs(values).max())
        fault = "no allowed pulse equals the guess wherever the envelope is zero"
        cure = "Change the guess there, or make the envelope positive."
        return checked(nearest, met, lambda: f"{self.name}: {fault}. {cure}")

    def with_metric(self, metric: Samples) -> Subspace:
        """With the allowed changes of the pulse, orthonormal once divided by `metric`."""
        free, moving, xp = self.basis, (metric > 0)[:, None], namespace(metric)
        if not certainly(moving.all()):
            held = self._held(metric == 0)
            free = moving * orthonormal(moving * (free - free @ held @ held.T), atol=0.5)
        floor = xp.maximum(metric, 1e-6 * metric.max() + ~moving.any())[:, None]
        return replace(self, directions=free @ (free.T @ (floor * orthonormal(free / floor, 1e-9))))

    def excluded(self) -> Float[Any, "rows slots"]:
        """Orthonormal rows that every allowed pulse is orthogonal to."""
        return orthonormal(np.eye(len(self.basis)) - self.basis @ self.basis.T, atol=0.5).T

    def _held(self, fixed: Bool[Any, " slots"]) -> Float[Any, "functions held"]:
        """The combinations of the basis that reach the fixed samples."""
        return orthonormal(kept(self.basis.T, fixed), atol=_VANISHING)
