"""The time grid on which a control is piecewise constant."""

from __future__ import annotations

from typing import Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflow import limits
from jaxflow.errors import InputError
from jaxflow.model.convert import as_count, as_number, as_real, frozen


class Grid:
    """Time slots. Their widths are also the quadrature weights, so integrals are exact.

    `Grid(edges)` takes any increasing edges and samples at the midpoints; see also `Grid.slots`
    and `Grid.nodes`.
    """

    kind: Literal["edges", "slots", "nodes"]
    edges: Float[np.ndarray, " slots+1"]
    times: Float[np.ndarray, " slots"]
    widths: Float[np.ndarray, " slots"]

    def __init__(self, edges: ArrayLike) -> None:
        edges = as_real(edges, "time.edges")
        if edges.ndim != 1 or edges.size < 2:
            raise InputError("time.edges: give a flat list of at least two times.")
        limits.check_count(edges.size - 1, limits.MAX_SLOTS, "time.edges")
        widths = np.diff(edges)
        if (widths <= 0).any():
            i = int(np.argmax(widths <= 0))
            raise InputError(
                f"time.edges: entry {i + 1} ({edges[i + 1]:g}) is not later than entry {i} "
                f"({edges[i]:g}). Put the edges in increasing order, without repeats."
            )
        self.kind, self.edges, self.widths = "edges", frozen(edges), frozen(widths)
        self.times = frozen(edges[:-1] + widths / 2)

    @classmethod
    def slots(cls, start: float, stop: float, count: int) -> Grid:
        """`count` equal slots, sampled at their midpoints."""
        start, stop, count = _span(start, stop, count, "slots", least=1)
        grid = cls(np.linspace(start, stop, count + 1))
        # Differences of edges carry round-off; equal slots must be equal to the last bit.
        grid.kind, grid.widths = "slots", frozen(np.full(count, (stop - start) / count))
        return grid

    @classmethod
    def nodes(cls, start: float, stop: float, count: int) -> Grid:
        """`count` equally spaced samples from `start` to `stop`; the end slots are half as wide."""
        start, stop, count = _span(start, stop, count, "nodes", least=2)
        times, spacing = np.linspace(start, stop, count, retstep=True)
        grid = cls(np.concatenate([[start], times[:-1] + spacing / 2, [stop]]))
        widths = np.full(count, spacing)
        widths[[0, -1]] /= 2
        grid.kind, grid.times, grid.widths = "nodes", frozen(times), frozen(widths)
        return grid

    @property
    def start(self) -> float:
        return float(self.edges[0])

    @property
    def stop(self) -> float:
        return float(self.edges[-1])

    @property
    def duration(self) -> float:
        return self.stop - self.start

    def refined(self, factor: int) -> Grid:
        """The same span with every interval cut into `factor` equal parts."""
        factor = as_count(factor, "factor", 1)
        if self.kind == "nodes":
            return Grid.nodes(self.start, self.stop, (len(self) - 1) * factor + 1)
        if self.kind == "slots":
            return Grid.slots(self.start, self.stop, len(self) * factor)
        limits.check_count(len(self) * factor, limits.MAX_SLOTS, "time.edges")
        cuts = self.edges[:-1, None] + self.widths[:, None] * np.arange(factor) / factor
        return Grid(np.append(cuts, self.stop))

    def stretched(self, duration: float) -> Grid:
        """The same slots, with every time multiplied so that they last `duration`."""
        duration = as_number(duration, "duration", above=0)
        factor = duration / self.duration
        if self.kind == "edges":
            return Grid(self.edges * factor)
        start = self.start * factor
        return getattr(Grid, self.kind)(start, start + duration, len(self))

    def __len__(self) -> int:
        return self.widths.size

    def __repr__(self) -> str:
        if self.kind == "edges":
            return f"Grid({len(self)} slots from {self.start:g} to {self.stop:g})"
        return f"Grid.{self.kind}({self.start:g}, {self.stop:g}, {len(self)})"


def _span(start: float, stop: float, count: int, kind: str, least: int) -> tuple[float, float, int]:
    start, stop = as_number(start, "time.start"), as_number(stop, "time.stop")
    if stop <= start:
        raise InputError(f"time.stop: {stop:g} must be later than time.start ({start:g}).")
    count = as_count(count, f"time.{kind}", least)
    limits.check_count(count, limits.MAX_SLOTS, f"time.{kind}")
    limits.check_memory(64 * count, f"time.{kind} = {count:,}", "Use fewer.")
    return start, stop, count
