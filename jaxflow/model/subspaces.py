"""Constraints that keep a control within the span of some functions: a band, or a small basis."""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxflow import limits
from jaxflow.errors import InputError
from jaxflow.model.constraints import Condition
from jaxflow.model.convert import as_list, as_number, as_real, frozen
from jaxflow.model.grid import Grid
from jaxflow.model.keywords import checks_keywords
from jaxflow.model.samples import sample

Columns = Float[np.ndarray, "slots functions"]
Samples = Float[np.ndarray, " slots"]

# With bounds, each excluded direction is a row of the Gram matrix, whose solve is cubic.
_MOST_ROWS = 1000
# A unit pulse that is this small wherever the envelope is zero counts as vanishing there.
_VANISHING = 1e-13


class Subspace(NamedTuple):
    """One control's allowed pulses, as orthonormal columns."""

    name: str
    control: int
    basis: Columns

    def outside(self, values: Samples) -> float:
        """The part of the pulse's norm that lies outside."""
        size = np.linalg.norm(values)
        return float(np.linalg.norm(values - self.basis @ (values @ self.basis)) / (size or 1))

    def nearest(self, values: Samples, envelope: Samples) -> Samples:
        """The nearest allowed pulse that keeps the samples where the envelope is zero."""
        if self.outside(values) < 1e-14:
            return values
        fixed = envelope == 0
        weights = values @ self.basis
        left, sizes, turns = self._held(fixed)
        missing = values[fixed] - self.basis[fixed] @ weights
        weights += missing @ left / sizes @ turns[: len(sizes)]
        nearest = np.where(fixed, values, self.basis @ weights)
        # A narrow band can meet almost any samples, but only with an enormous pulse in between.
        if self.outside(nearest) > 1e-12 or np.abs(nearest).max() > 1e3 * np.abs(values).max():
            raise InputError(
                f"{self.name}: no allowed pulse equals the guess wherever the envelope is zero. "
                "Change the guess there, or make the envelope positive."
            )
        return nearest

    def directions(self, metric: Samples) -> Columns:
        """Allowed changes of the pulse, orthonormal when each sample is divided by `metric`."""
        fixed = metric == 0
        _, held, turns = self._held(fixed)
        basis = np.where(fixed[:, None], 0, self.basis @ turns[len(held) :].T)
        floor = np.maximum(metric, 1e-6 * metric.max() or 1)
        _, sizes, turns = np.linalg.svd(basis / floor[:, None], full_matrices=False)
        return basis @ turns.T / sizes

    def excluded(self) -> Float[np.ndarray, "rows slots"]:
        """Orthonormal rows that every allowed pulse is orthogonal to."""
        slots, functions = self.basis.shape
        if slots - functions > _MOST_ROWS:
            raise InputError(
                f"{self.name}: together with bounds on the same control, this is supported up to "
                f"{_MOST_ROWS} more slots than allowed functions, and there are "
                f"{slots - functions:,} more. Use fewer slots, or drop the bounds."
            )
        return np.linalg.svd(self.basis)[0][:, functions:].T

    def _held(self, fixed: Bool[np.ndarray, " slots"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The SVD of the basis on the fixed samples, to its rank, but with every right vector."""
        rows = self.basis[fixed]
        left, sizes, turns = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
        rank = np.sum(sizes > _VANISHING)
        return left[:, :rank], sizes[:rank], turns


class Spanned(Condition):
    """The base of constraints that name the functions a control is made of."""

    def columns(self, grid: Grid) -> Columns:
        raise NotImplementedError

    def subspaces(self, grid: Grid, names: tuple[str, ...]) -> list[Subspace]:
        columns = self.columns(grid)
        basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        basis = basis[:, sizes > 1e-10 * sizes.max(initial=0)]
        if not basis.size:
            raise InputError("this allows no pulse but zero. Widen the band, or add a function.")
        kind = self.name or ("basis" if isinstance(self, Basis) else "band_limit")
        return [Subspace(f"{kind}({names[k]})", k, basis) for k in self.chosen(names)]


@checks_keywords
class BandLimit(Spanned):
    """The control's Fourier series has only angular frequencies from `low` to `high`.

    For equally spaced samples these are the bins of their discrete Fourier transform.
    """

    high: float
    low: float = eqx.field(default=0.0, kw_only=True)

    def columns(self, grid: Grid) -> Columns:
        low = as_number(self.low, "low", at_least=0)
        high = as_number(self.high, "high", at_least=low)
        slots = len(grid)
        period = grid.duration * (slots / (slots - 1) if grid.kind == "nodes" else 1)
        frequencies = 2 * np.pi / period * np.arange(slots // 2 + 1)
        slack = 1 + 1e-12
        frequencies = frequencies[(low <= frequencies * slack) & (frequencies <= high * slack)]
        limits.check_memory(100 * slots * len(frequencies), "The band limit", "Use fewer slots.")
        # Late times are rounded, which would turn the last bin's vanishing sine into a function.
        even = np.arange(slots) * (period / slots)
        angles = np.outer(grid.times - grid.times[0] if grid.kind == "edges" else even, frequencies)
        return np.hstack([np.cos(angles), np.sin(angles)])


def _as_functions(functions: object) -> tuple[Any, ...]:
    """The functions as they are, and a copy of any samples."""
    listed = as_list(functions)
    if listed is None or sum(map(np.isscalar, listed)) > 1:
        raise InputError("functions: give a list of functions of time, or a list of sample rows.")
    return tuple(
        f if callable(f) else frozen(as_real(f, f"functions[{i}]")) for i, f in enumerate(listed)
    )


@checks_keywords
class Basis(Spanned):
    """The control is a linear combination of `functions`: functions of time, or their samples."""

    functions: Any = eqx.field(converter=_as_functions)

    def columns(self, grid: Grid) -> Columns:
        rows = [sample(f, grid, f"functions[{i}]") for i, f in enumerate(self.functions)]
        return np.reshape([row / (np.linalg.norm(row) or 1) for row in rows], (-1, len(grid))).T
