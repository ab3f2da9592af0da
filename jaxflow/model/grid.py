"""The time grid on which a control is piecewise constant."""

from __future__ import annotations

from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflow import limits
from jaxflow.arrays import Scalar, checked, constant, frozen, is_traced, namespace, number
from jaxflow.errors import InputError
from jaxflow.inputs import as_count, as_number, as_real
from jaxflow.module import Module

Samples = Float[Any, " slots"]


class Grid(Module):
    """Time slots. Their widths wₙ are also the quadrature weights: ∫u dt = Σ wₙuₙ exactly.

    `Grid(edges)` takes any increasing edges, of shape (slots + 1,), and samples at the midpoints.
    The times may be traced, but not the number of slots.

    Examples:
        >>> jf.Grid([0, 1, 3]).times
        array([0.5, 2. ])
        >>> jf.Grid.nodes(0, 1, 3).widths
        array([0.25, 0.5 , 0.25])
    """

    kind: Literal["edges", "slots", "nodes"] = eqx.field(static=True)
    _count: int = eqx.field(static=True)
    _given: Float[Any, " edges"]  # all of them, or the first and the last

    __hash__, __eq__ = object.__hash__, object.__eq__

    def __init__(self, edges: ArrayLike) -> None:
        edges = as_real(edges, "time.edges")
        if edges.ndim != 1 or edges.size < 2:
            raise InputError("time.edges: give a flat list of at least two times.")
        limits.check_count(edges.size - 1, limits.MAX_SLOTS, "time.edges")
        self.kind, self._count, self._given = "edges", edges.size - 1, frozen(_increasing(edges))

    @classmethod
    def slots(cls, start: Scalar, stop: Scalar, count: int) -> Grid:
        """`count` equal slots, sampled at their midpoints."""
        return cls._even("slots", start, stop, as_count(count, "time.slots", 1))

    @classmethod
    def nodes(cls, start: Scalar, stop: Scalar, count: int) -> Grid:
        """`count` equally spaced samples from `start` to `stop`; the end slots are half as wide."""
        return cls._even("nodes", start, stop, as_count(count, "time.nodes", 2))

    @property
    def edges(self) -> Float[Any, " slots+1"]:
        """Where the slots begin and end."""
        return self.derived("arrays", Grid._arrays)[0]

    @property
    def times(self) -> Samples:
        """Where functions of time are sampled."""
        return self.derived("arrays", Grid._arrays)[1]

    @property
    def widths(self) -> Samples:
        """How long each slot lasts."""
        return self.derived("arrays", Grid._arrays)[2]

    @property
    def spacings(self) -> Float[Any, " slots-1"]:
        """The times between neighbouring samples."""
        if self.kind == "nodes":
            return self.duration / (len(self) - 1) * np.ones(len(self) - 1)
        return (self.widths[:-1] + self.widths[1:]) / 2

    @property
    def start(self) -> Scalar:
        """The first edge."""
        return self.derived("start", lambda grid: number(grid._given[0]))

    @property
    def stop(self) -> Scalar:
        """The last edge."""
        return self.derived("stop", lambda grid: number(grid._given[-1]))

    @property
    def duration(self) -> Scalar:
        """stop − start."""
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
        return Grid(namespace(cuts).append(cuts, self.stop))

    def stretched(self, duration: Scalar) -> Grid:
        """The same slots, with every time multiplied so that they last `duration`."""
        duration = as_number(duration, "duration", above=0)
        factor = duration / self.duration
        if self.kind == "edges":
            return Grid(self.edges * factor)
        return self._even(self.kind, self.start * factor, self.start * factor + duration, len(self))

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._given) != 1:
            return f"Grid({len(self)} slots)"
        if self.kind == "edges":
            return f"Grid({len(self)} slots from {self.start:g} to {self.stop:g})"
        return f"Grid.{self.kind}({self.start:g}, {self.stop:g}, {len(self)})"

    @classmethod
    def _even(cls, kind: str, start: Scalar, stop: Scalar, count: int) -> Grid:
        start, stop = as_number(start, "time.start"), as_number(stop, "time.stop")
        a, b = constant(start), constant(stop)
        stop = checked(
            stop, a < b, lambda: f"time.stop: {b:g} must be later than time.start ({a:g})."
        )
        limits.check_count(count, limits.MAX_SLOTS, f"time.{kind}")
        limits.check_memory(64 * count, f"time.{kind} = {count:,}", "Use fewer.")
        grid = cls([start, stop])
        vars(grid).update(kind=kind, _count=count)
        _increasing(grid.edges)  # Late times can be too close to tell apart.
        return grid

    def _arrays(self) -> tuple[Any, ...]:
        xp, edges, count = namespace(self), self._given, len(self)
        if self.kind == "nodes":
            times, spacing = xp.linspace(edges[0], edges[1], count), self.duration / (count - 1)
            edges = xp.concatenate([edges[:1], times[:-1] + spacing / 2, edges[1:]])
            widths = spacing * np.pad(np.ones(count - 2), 1, constant_values=0.5)
            return tuple(map(frozen, (edges, times, widths)))
        if self.kind == "slots":
            edges = xp.linspace(edges[0], edges[1], count + 1)
        # Differences of edges carry round-off; equal slots must be equal to the last bit.
        widths = xp.diff(edges) if self.kind == "edges" else xp.full(count, self.duration / count)
        return tuple(map(frozen, (edges, edges[:-1] + xp.diff(edges) / 2, widths)))


def _increasing(edges: Float[Any, " edges"]) -> Float[Any, " edges"]:
    known = constant(edges)
    rising = known[1:] > known[:-1]

    def fault() -> str:
        i = rising.argmin()
        return (
            f"time.edges: entry {i + 1} ({known[i + 1]:g}) is not later than entry {i} "
            f"({known[i]:g}). Put the edges in increasing order, without repeats."
        )

    return checked(edges, rising.all(), fault)
