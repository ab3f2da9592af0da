"""A problem's constraints in the form that compiled code takes, and their values for a pulse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxflow import limits
from jaxflow.errors import InputError
from jaxflow.model.constraints import Row
from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Grid
from jaxflow.model.values import ConstraintValue

# NumPy arrays or JAX's.
Rows = Float[Any, "rows values"]
Column = Float[Any, " rows"]
Values = Float[Any, " values"]


class FunctionRow(eqx.Module):
    """A row given by a user's function: of the whole pulse, or an integrand if it has a grid."""

    grid: tuple[Float[ArrayLike, " slots"], Float[ArrayLike, " slots"]] | None
    function: UserFunction = eqx.field(static=True)
    controls: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, values: Float[Array, " values"]) -> Float[Array, ""]:
        if self.grid is None:
            return self.function(values.reshape(self.shape))
        times, widths = self.grid
        pulse = values.reshape(-1, np.size(times))[np.array(self.controls)]
        return jax.vmap(self.function)(pulse[0] if len(pulse) == 1 else pulse.T, times) @ widths


# Not an Equinox module, whose method calls would cost a fifth of the host's share of a short run.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Integrals:
    """h(u) = (linear + quadratic·u)·u, plus a function on some rows, within `lower` and `upper`.

    It takes NumPy arrays too, and then compiles nothing for the built-in constraints. The first
    `named` rows are the user's; any others are the solver's own. `floor` is a pulse too weak to
    matter, which gives a constraint a size where the pulse vanishes.
    """

    linear: Rows
    quadratic: Rows
    functions: dict[int, FunctionRow]
    lower: Column
    upper: Column
    floor: Values
    named: int = eqx.field(static=True)
    equalities: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        rows: list[Row],
        grid: Grid,
        guess: Float[np.ndarray, "controls slots"],
        shape: tuple[int, ...],
        floor: Float[np.ndarray, " values"],
    ) -> Integrals:
        limits.check_memory(64 * len(rows) * guess.size, "The constraints", "Use fewer slots.")
        linear, quadratic = np.zeros((2, len(rows), *guess.shape))
        functions = {}
        for i, row in enumerate(rows):
            linear[i, list(row.controls)] = row.linear
            quadratic[i, list(row.controls)] = row.quadratic
            if row.function is not None:
                sampled = (grid.times, grid.widths) if row.integrand else None
                functions[i] = FunctionRow(sampled, row.function, row.controls, shape)
        linear, quadratic = (a.reshape(len(rows), guess.size) for a in (linear, quadratic))
        ends = np.reshape([row.limits or (np.nan, np.nan) for row in rows], (-1, 2)).T
        equalities = all(row.limits is None or row.limits[0] == row.limits[1] for row in rows)
        result = cls(linear, quadratic, functions, ends[0], ends[1], floor, len(rows), equalities)
        values = result.linearise(guess.ravel())[0]
        for row, value in zip(rows, values, strict=True):
            if not np.isfinite(value):
                raise InputError(f"{row.name}: it is {value} for the guess. Change either.")
        lower, upper = np.where(np.isnan(ends), values, ends)
        return replace(result, lower=lower, upper=upper)

    def with_rows(self, rows: Float[np.ndarray, "more values"], targets: Any = 0.0) -> Integrals:
        """These constraints, and rows·u = targets."""
        targets = np.broadcast_to(targets, len(rows))
        return replace(
            self,
            linear=np.vstack([self.linear, rows]),
            quadratic=np.vstack([self.quadratic, np.zeros_like(rows)]),
            lower=np.append(self.lower, targets),
            upper=np.append(self.upper, targets),
        )

    def linearise(self, values: Values) -> tuple[Column, Rows]:
        """h and ∂h/∂u."""
        scaled = self.quadratic * values
        h, slopes = _dot(self.linear + scaled, values), self.linear + 2 * scaled
        for i, function in self.functions.items():
            value, slope = _value_and_slope(function, values)
            if isinstance(h, np.ndarray):
                h[i], slopes[i] = value, slope
            else:
                h, slopes = h.at[i].set(value), slopes.at[i].set(slope)
        return h, slopes

    def drifts(self, values: Values, h: Column, slopes: Rows) -> Column:
        """Each row's signed violation, relative to its scale."""
        return (h - h.clip(self.lower, self.upper)) / self.scales(values, h, slopes)

    def scales(self, values: Values, h: Column, slopes: Rows) -> Column:
        """What each row's error is relative to: its target or, if that is next to 0, its size."""
        xp = h.__array_namespace__()
        nearest = xp.clip(h, self.lower, self.upper)
        # Σ|u ∂h/∂u| is the size of the terms that cancel in h, so it sets the round-off.
        size = _dot(abs(slopes), abs(values) + self.floor)
        scale = xp.where(
            nearest == 0,
            xp.maximum(size, abs(h)),
            xp.maximum(abs(nearest), 1e-2 * (size - 2 * abs(h))),
        )
        return xp.where(scale > 0, scale, 1)

    def report(
        self, names: list[str], values: Float[np.ndarray, " values"]
    ) -> list[ConstraintValue]:
        """The named rows at a pulse."""
        h, slopes = self.linearise(values)
        drifts = self.drifts(values, h, slopes)
        report = []
        for i, name in enumerate(names):
            low, high, value = float(self.lower[i]), float(self.upper[i]), float(h[i])
            ends = [end if np.isfinite(end) and low < high else None for end in (low, high)]
            target = low if abs(value - low) < abs(value - high) else high
            report.append(ConstraintValue(name, value, target, float(drifts[i]), *ends))
        return report


def _dot(rows: Rows, values: Values) -> Column:
    # XLA's product is several times faster than its sum. But a sum is pairwise, which very long
    # rows need for accuracy, and in NumPy it wakes no BLAS threads to compete with XLA's.
    if isinstance(rows, np.ndarray) or len(values) > 2**15:
        return (rows * values).sum(1)
    return rows @ values


@jax.jit
def _value_and_slope(function: FunctionRow, values: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(function.__call__)(jnp.asarray(values))
