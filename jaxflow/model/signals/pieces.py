"""A pulse in continuous time: one polynomial on each piece of its grid, and zero in the tail."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import tridiagonal_solve
from jaxtyping import Array, Float

from jaxflow.arrays import AnyArray, Scalar, constant, is_traced, joined, namespace
from jaxflow.compiling import Compiled
from jaxflow.model.grid import Grid, Samples, is_smooth, period_of, tail_slots
from jaxflow.module import on_host

Rows = Float[AnyArray, "rows samples"]
Times = Float[AnyArray, "*times"]
# The coefficients of 1, x, x², …, where x runs from 0 to 1 across the piece.
Polynomials = Float[AnyArray, "*rows pieces powers"]

# A tail this near to a whole number of slots has that number, so that all steps are equal.
_WHOLE = 1e-9


class Layout(NamedTuple):
    """How a grid is cut into pieces. It has no times, and so is the same at every duration.

    A held pulse has a piece for each slot, and a smooth one from each node to the next. Held nodes
    have half slots at their ends, so all their slots are halved: then the pieces are equal.

    Attributes:
        tail: how many slots the tail has.
    """

    interpolation: str
    on_nodes: bool
    samples: int
    tail: int

    @classmethod
    def of(cls, grid: Grid) -> Layout:
        return cls(grid.interpolation, grid.kind == "nodes", len(grid), tail_slots(grid))

    @property
    def powers(self) -> int:
        """How many coefficients a piece's polynomial has."""
        return {"hold": 1, "linear": 2, "cubic": 4}[self.interpolation]

    @property
    def per_slot(self) -> int:
        return 2 if self.on_nodes and self.interpolation == "hold" else 1

    @property
    def in_pulse(self) -> int:
        return self.per_slot * (self.samples - self.on_nodes)

    @property
    def in_tail(self) -> int:
        return self.per_slot * self.tail

    @property
    def slot_edges(self) -> Float[np.ndarray, " slots+tail+1"]:
        """Where the slots and then the tail's begin and end, counted in pieces."""
        periods = self.samples - self.on_nodes
        inner = np.arange(1, self.samples) - self.on_nodes / 2
        return self.per_slot * np.concatenate([[0], inner, periods + np.arange(self.tail + 1)])

    def polynomials(self, rows: Rows) -> Polynomials:
        """Those of the pulse's own pieces."""
        if self.interpolation == "cubic":
            return on_host(_not_a_knot(rows))
        xp = namespace(rows)
        if self.interpolation == "linear":
            return xp.stack([rows[:, :-1], xp.diff(rows)], axis=-1)
        return (rows.repeat(2, axis=1)[:, 1:-1] if self.on_nodes else rows)[..., None]


class Pieces(NamedTuple):
    """Those of the pulse, and then those of the tail."""

    starts: Samples
    widths: Samples

    @classmethod
    def of(cls, grid: Grid) -> Pieces:
        layout = Layout.of(grid)
        width = width_of_a_piece(grid)
        starts = grid.edges[:-1]
        widths = grid.widths
        if layout.on_nodes:
            starts = grid.start + width * np.arange(layout.in_pulse)
            widths = width * np.ones(layout.in_pulse)
        lengths = tail_lengths(grid.tail / width, layout.in_tail)
        tail_starts = grid.stop + width * (lengths.cumsum() - lengths)
        return cls(joined(starts, tail_starts), joined(widths, width * lengths))

    def times(self, fractions: Float[np.ndarray, " fractions"]) -> Times:
        """So far across each piece, shaped (pieces, fractions)."""
        return self.starts[:, None] + self.widths[:, None] * fractions


def width_of_a_piece(grid: Grid) -> Scalar:
    """On an uneven grid, the mean."""
    return period_of(grid) / Layout.of(grid).per_slot


def tail_lengths(total: Scalar, count: int) -> Samples:
    """`count` lengths of at most 1 that add up to the total. The last takes whatever is left."""
    if not is_traced(total) and abs(total - round(total)) < _WHOLE:
        total = round(total)
    most = np.where(np.arange(count) == count - 1, np.inf, 1)
    return namespace(total).clip(total - np.arange(count), 0, most)


def slots_and_tail(grid: Grid) -> tuple[Samples, Samples]:
    """The widths and the sample times of the slots, and then those of the tail's."""
    if not tail_slots(grid):
        return grid.widths, grid.times
    period = period_of(grid)
    widths = period * tail_lengths(grid.tail / period, tail_slots(grid))
    times = grid.stop + widths.cumsum() - widths / 2
    return joined(grid.widths, widths), joined(grid.times, times)


def waveform(grid: Grid, rows: Rows, times: Times) -> Float[AnyArray, "rows *times"]:
    """The pulse at any times. It is zero outside the grid, and steps at the start of a slot."""
    xp = namespace(grid, rows, times)
    rows = xp.asarray(rows)
    if is_smooth(grid):
        places = (times - grid.start) / period_of(grid)
        values = at_places(Layout.of(grid).polynomials(rows), places)
    else:
        values = rows[:, xp.searchsorted(grid.edges[1:-1], times, side="right")]
    return xp.where((grid.start <= times) & (times <= grid.stop), values, 0)


def at_places(polynomials: Polynomials, places: Times) -> Float[AnyArray, "*rows *times"]:
    """Their values so many pieces from the start. The first and the last go on outwards."""
    xp = namespace(polynomials, places)
    index = xp.floor(constant(places)).clip(0, polynomials.shape[-2] - 1).astype(int)
    own = xp.asarray(polynomials)[..., index, :]
    x = places - index
    values = own[..., -1]
    for power in reversed(range(own.shape[-1] - 1)):
        values = values * x + own[..., power]
    return values


def at_fractions(polynomials: Polynomials, fractions: Float[np.ndarray, " fractions"]) -> AnyArray:
    """The values so far across each piece, along a last axis."""
    return polynomials @ np.vander(fractions, polynomials.shape[-1], increasing=True).T


def subdivided(polynomials: Polynomials, count: int) -> Polynomials:
    """The same curve with each piece cut into so many, where x = (k + its own x)/count."""
    powers = polynomials.shape[-1]
    table = np.zeros((powers, count, powers))
    for old in range(powers):
        for new in range(old + 1):
            starts = np.arange(count) / count
            table[old, :, new] = math.comb(old, new) * starts ** (old - new) / count**new
    parts = polynomials @ table.reshape(powers, -1)
    return parts.reshape(*polynomials.shape[:-2], -1, powers)


@Compiled
def _not_a_knot(rows: Rows) -> Polynomials:
    curvatures = _spline_curvatures(rows)
    left = curvatures[:, :-1]
    right = curvatures[:, 1:]
    slopes = jnp.diff(rows) - (2 * left + right) / 6
    return jnp.stack([rows[:, :-1], slopes, left / 2, (right - left) / 6], axis=-1)


def _spline_curvatures(rows: Rows) -> Float[Array, "rows samples"]:
    """The second derivatives M at the nodes, for which Mₙ₋₁ + 4Mₙ + Mₙ₊₁ = 6 δ²uₙ.

    The second node is no knot, so M₀ + M₂ = 2M₁, which leaves M₁ = δ²u₁. So too at the other end.
    """
    bends = jnp.diff(rows, 2)
    inner = bends.shape[1]
    if inner < 2:  # Two nodes give a straight line, and three a parabola.
        return jnp.broadcast_to(bends.sum(1, keepdims=True), rows.shape)
    beside = jnp.pad(jnp.full(inner - 2, 1 / 6), 1)
    found = tridiagonal_solve(beside, 1 - 2 * beside, beside, bends.T).T
    first = 2 * found[:, :1] - found[:, 1:2]
    last = 2 * found[:, -1:] - found[:, -2:-1]
    return jnp.concatenate([first, found, last], axis=1)
