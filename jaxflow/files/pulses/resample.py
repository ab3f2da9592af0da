"""Put values given at a file's times onto the slots of a grid."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxflow.errors import InputError, Notice
from jaxflow.files.pulses.text import FilePath
from jaxflow.model.grid import Grid
from jaxflow.model.resampling import slot_means

Times = Float[np.ndarray, " times"]
Row = Float[np.ndarray, " _"]
Values = Float[np.ndarray, "controls rows"]
Pulse = Float[np.ndarray, "controls slots"]

# Undoing krotov's averages adds up the rounding of every row; this allows for six digits.
_KROTOV_TOLERANCE = 1e-4
_ROUNDED_TURN = 1.001  # −3.142 and 3.142 are within one turn.


@dataclass(frozen=True)
class Placement:
    """The way from one file to one grid.

    Attributes:
        span: what to do if their spans differ.
        turns: a full turn in the unit of each control that is an angle, and None for the others.
    """

    path: FilePath
    grid: Grid
    span: str | None
    turns: Sequence[float | None]

    def untimed(self, values: Values, kind: str | None) -> Pulse:
        """Values without times."""
        count, grid = values.shape[1], self.grid
        if kind == "edges" and count == len(grid) + 1:
            return self.points(grid.edges, values, kind)
        if count == len(grid) and kind != "edges":
            return values
        if self.span == "stretch" and kind in (None, "none"):
            return self.slots(np.linspace(grid.start, grid.stop, count + 1), values)
        cure = 'span to "stretch" if they are equal slots that fill the duration'
        if count == len(grid) + 1:
            cure = 'times to "edges" if they are values at the edges of the slots'
        raise InputError(
            f"{self.path}: it has {count:,} row(s) and no time column, and the grid has "
            f"{len(grid):,} slots. Give one row per slot, add times, or set {cure}."
        )

    def slots(self, edges: Times, values: Values) -> Pulse:
        """Values that are constant between `edges`."""
        if _coincide(edges, self.grid.edges):
            return values
        return self._resampled(edges, values, "slots")

    def points(self, times: Times, values: Values, kind: str | None) -> Pulse:
        """Values with one time each; `kind` says what the times mark, if the user said."""
        grid = self.grid
        own = {
            "starts": grid.edges[:-1],
            "ends": grid.edges[1:],
            "midpoints": grid.edges[:-1] + grid.widths / 2,
            "samples": grid.times,
        }
        if any(_coincide(times, own[k], grid.duration) for k in own if kind in (None, k)):
            return values
        if len(times) < 2:
            raise InputError(
                f"{self.path}: it has one row, and the grid has other times. Add rows."
            )
        if _coincide(times, grid.edges):
            if kind is None:
                return self._unexplained_edges(values)
            if kind in ("starts", "ends"):  # the extra row only closes a step plot
                return values[:, :-1] if kind == "starts" else values[:, 1:]
        kind = kind or self._kind_by_span(times)
        if kind == "edges":
            return self.slots(times, self._from_edges(values))
        if kind == "samples":
            return self._resampled(times, values, "samples")
        return self.slots(_edges_around(times, kind), values)

    def _kind_by_span(self, times: Times) -> str:
        kinds = ("starts", "midpoints", "ends")
        return next((k for k in kinds if self._same_span(_edges_around(times, k))), "samples")

    def _same_span(self, edges: Times) -> bool:
        grid = self.grid
        slack = min(0.1 * np.diff(edges).min(), 1e-3 * grid.duration)
        return bool(max(abs(edges[0] - grid.start), abs(edges[-1] - grid.stop)) <= slack)

    def _from_edges(self, values: Values) -> Pulse:
        if (pulse := _undo_krotov(values)) is not None:
            return pulse
        self._notice(
            "the values at the edges are not krotov's averages of slot values, so each slot takes "
            "the mean of its two edges."
        )
        return self._means(values, _between)

    def _unexplained_edges(self, values: Values) -> Pulse:
        options = (
            'Set times to "edges" for krotov\'s averages of neighbouring slots, "samples" for '
            'points on a curve, or "starts" if the last row only closes the last slot.'
        )
        pulse, reading = _undo_krotov(values), "krotov's averages"
        if pulse is None:
            pulse, reading = self._means(values, _between), "points on a curve"
        elif any(map(_may_be_ringing, values, pulse)):
            raise InputError(f"{self.path}: its rows are at the edges of the slots. {options}")
        self._notice(
            f"its rows are at the edges of the slots, and were read as {reading}. {options}"
        )
        return pulse

    def _resampled(self, edges: Times, values: Values, kind: str) -> Pulse:
        """Of "slots" between the edges, or of "samples" at them."""
        grid, change = self.grid, ""
        spans = (
            f"it runs from {edges[0]:.9g} to {edges[-1]:.9g}, and the grid from {grid.start:.9g} "
            f"to {grid.stop:.9g}"
        )
        if not self._same_span(edges):
            if self.span is None:
                counted = ' If they only count the rows, set times to "none".' * (
                    len(grid) in (len(edges), len(edges) - 1)
                )
                raise InputError(
                    f"{self.path}: {spans}. If its times are in another time unit, head them with "
                    f'that, as in "t (us)".{counted} To change the pulse, set span to "stretch" '
                    '(fit it to the grid) or "crop" (cut it, and fill with zeros).'
                )
            if self.span == "crop" and (edges[0] >= grid.stop or edges[-1] <= grid.start):
                raise InputError(
                    f"{self.path}: {spans}, so cropping leaves nothing. Check the times."
                )
            done = (
                "stretched"
                if self.span == "stretch"
                else "cropped, with zeros where it has no rows"
            )
            change = f" It was {done}: {spans}."
        if not change or self.span == "stretch":
            edges = np.interp(edges, edges[[0, -1]], [grid.start, grid.stop])
        self._notice(
            f"its {values.shape[1]:,} {kind} were resampled onto the {len(grid):,} slots of the "
            f"grid.{change}"
        )
        if kind == "samples":
            return self._means(values, lambda row: slot_means(edges, row[:-1], row[1:], grid))
        if _coincide(edges, grid.edges):
            return values
        return self._means(values, lambda row: slot_means(edges, row, row, grid))

    def _means(self, values: Values, mean: Callable[[Row], Row]) -> Pulse:
        pairs = zip(values, self.turns, strict=True)
        return np.array([_mean_of(row, turn, mean) for row, turn in pairs])

    def _notice(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", Notice, stacklevel=2)


def _between(row: Row) -> Row:
    return (row[:-1] + row[1:]) / 2


def _mean_of(row: Row, turn: float | None, mean: Callable[[Row], Row]) -> Row:
    """Angles that are kept within one turn go the short way round: 350° and 10° give no 180°."""
    plain = mean(row)
    if turn is None or np.ptp(row) > turn * _ROUNDED_TURN:
        return plain
    unwrapped = mean(np.unwrap(row, period=turn))
    turns = (unwrapped - plain) / turn
    lowest = -turn / 2 if row.min() < 0 else 0
    return np.where(np.isclose(turns, turns.round()), plain, lowest + (unwrapped - lowest) % turn)


def _coincide(times: Times, reference: Times, duration: float | None = None) -> bool:
    """Whether two sets of times differ by no more than printing them to a few digits would."""
    if len(times) != len(reference):
        return False
    gaps = np.diff(reference, prepend=-np.inf, append=np.inf)
    slack = np.minimum(
        0.1 * np.minimum(gaps[:-1], gaps[1:]), 1e-3 * (duration or reference[-1] - reference[0])
    )
    return bool((np.abs(times - reference) <= slack).all())


def _edges_around(times: Times, kind: str) -> Times:
    """The edges of slots with these starts, ends or midpoints; an open end repeats a width."""
    padded = np.concatenate([[2 * times[0] - times[1]], times, [2 * times[-1] - times[-2]]])
    if kind == "midpoints":
        return (padded[:-1] + padded[1:]) / 2
    return padded[1:] if kind == "starts" else padded[:-1]


def _undo_krotov(values: Values) -> Pulse | None:
    """The N slot values behind krotov's N + 1 edge values, or None if there are none.

    krotov writes the first and last slot values at the two ends, and the mean of two neighbours
    at every other edge. The first N edges fix the slots, which leaves the last edge as a test.
    """
    signs = (-1.0) ** np.arange(values.shape[1] - 1)
    terms = 2 * signs * values[:, :-1]
    terms[:, 0] /= 2
    pulse = signs * np.cumsum(terms, axis=1)
    if (np.abs(pulse[:, -1] - values[:, -1]) > _KROTOV_TOLERANCE * np.abs(values).max(1)).any():
        return None
    pulse[:, -1] = values[:, -1]
    return pulse


def _may_be_ringing(values: Float[np.ndarray, " rows"], pulse: Float[np.ndarray, " slots"]) -> bool:
    """Samples of a flat-topped or symmetric pulse pass krotov's test by chance, and overshoot."""
    size = np.abs(values)
    flat = ((np.diff(values) == 0) & (size[1:] > 0)).any()
    symmetric = np.abs(size - size[::-1]).max() <= _KROTOV_TOLERANCE * size.max()
    return bool((flat or symmetric) and np.abs(pulse).max() > 1.1 * size.max())
