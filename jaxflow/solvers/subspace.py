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
from jaxflow.errors import InputError
from jaxflow.module import Module

Columns = Float[Any, "slots functions"]
Samples = Float[Any, " slots"]

# With bounds, each excluded direction is a row of the Gram matrix, whose solve is cubic.
_MOST_ROWS = 1000
# A unit pulse that is this small wherever the envelope is zero counts as vanishing there.
_VANISHING = 1e-13


class Subspace(Module):
    """One control's allowed pulses, as orthonormal columns; a traced basis may add columns of 0.

    The solver moves along `directions`. A `bounded` control needs the samples themselves as its
    coordinates, so there the rest of the space is excluded by rows.
    """

    basis: Columns
    name: str = eqx.field(static=True)
    control: int = eqx.field(static=True)
    bounded: bool = eqx.field(static=True, default=False)
    directions: Columns = None

    def outside(self, values: Samples) -> Scalar:
        """The share of the pulse's norm that lies outside."""
        rest = values - self.basis @ (values @ self.basis)
        return root(divide(rest @ rest, values @ values))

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
        slots, functions = self.basis.shape
        if slots - functions > _MOST_ROWS:
            raise InputError(
                f"{self.name}: together with bounds on the same control, this is supported up to "
                f"{_MOST_ROWS} more slots than allowed functions, and there are "
                f"{slots - functions:,} more. Use fewer slots, or drop the bounds."
            )
        return orthonormal(np.eye(slots) - self.basis @ self.basis.T, atol=0.5).T

    def _held(self, fixed: Bool[Any, " slots"]) -> Float[Any, "functions held"]:
        """The combinations of the basis that reach the fixed samples."""
        return orthonormal(kept(self.basis.T, fixed), atol=_VANISHING)
