"""The time grid on which a control is piecewise constant."""

from __future__ import annotations

from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflow import resources
from jaxflow.arrays import AnyArray, Scalar, checked, constant, frozen, is_traced, namespace, number
from jaxflow.errors import InputError
from jaxflow.inputs import as_count, as_number, as_real
from jaxflow.module import Module, derived, set_fields

Samples = Float[AnyArray, " slots"]


# The memory of a grid's arrays, and of making them.
_BYTES_PER_SLOT = 64


class _Arrays(NamedTuple):
    edges: Float[AnyArray, " slots+1"]
    times: Samples
    widths: Samples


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
    _given: Float[AnyArray, " edges"]  # all of them, or the first and the last

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(self, edges: ArrayLike) -> None:
        edges = as_real(edges, "time.edges")
        if edges.ndim != 1 or edges.size < 2:
            raise InputError("time.edges: give a flat list of at least two times.")
        resources.check_count(edges.size - 1, resources.MAX_SLOTS, "time.edges")
        self.kind = "edges"
        self._count = edges.size - 1
        self._given = frozen(_increasing(edges))

    @classmethod
    def slots(cls, start: Scalar, stop: Scalar, count: int) -> Grid:
        """`count` equal slots, sampled at their midpoints."""
        return cls._even("slots", start, stop, as_count(count, "time.slots", 1))

    @classmethod
    def nodes(cls, start: Scalar, stop: Scalar, count: int) -> Grid:
        """`count` equally spaced samples from `start` to `stop`; the end slots are half as wide."""
        return cls._even("nodes", start, stop, as_count(count, "time.nodes", 2))

    @property
    def edges(self) -> Float[AnyArray, " slots+1"]:
        """Where the slots begin and end."""
        return derived(self, "arrays", Grid._arrays).edges

    @property
    def times(self) -> Samples:
        """Where functions of time are sampled."""
        return derived(self, "arrays", Grid._arrays).times

    @property
    def widths(self) -> Samples:
        """How long each slot lasts."""
        return derived(self, "arrays", Grid._arrays).widths

    @property
    def spacings(self) -> Float[AnyArray, " slots-1"]:
        """The times between neighbouring samples."""
        if self.kind == "nodes":
            return self.duration / (len(self) - 1) * np.ones(len(self) - 1)
        return (self.widths[:-1] + self.widths[1:]) / 2

    @property
    def start(self) -> Scalar:
        """The first edge."""
        return derived(self, "start", lambda grid: number(grid._given[0]))

    @property
    def stop(self) -> Scalar:
        """The last edge."""
        return derived(self, "stop", lambda grid: number(grid._given[-1]))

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
        resources.check_count(len(self) * factor, resources.MAX_SLOTS, "time.edges")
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
        start = as_number(start, "time.start")
        stop = as_number(stop, "time.stop")
        first = constant(start)
        last = constant(stop)
        fault = "time.stop: {:g} must be later than time.start ({:g})."
        stop = checked(stop, first < last, lambda: fault.format(last, first))
        resources.check_count(count, resources.MAX_SLOTS, f"time.{kind}")
        resources.check_memory(_BYTES_PER_SLOT * count, f"time.{kind} = {count:,}", "Use fewer.")
        grid = set_fields(cls([start, stop]), kind=kind, _count=count)
        _increasing(grid.edges)  # Late times can be too close to tell apart.
        return grid

    def _arrays(self) -> _Arrays:
        xp = namespace(self)
        given = self._given
        count = len(self)
        if self.kind == "nodes":
            spacing = self.duration / (count - 1)
            times = xp.linspace(given[0], given[1], count)
            edges = xp.concatenate([given[:1], times[:-1] + spacing / 2, given[1:]])
            widths = spacing * np.pad(np.ones(count - 2), 1, constant_values=0.5)
        elif self.kind == "slots":
            edges = xp.linspace(given[0], given[1], count + 1)
            times = edges[:-1] + xp.diff(edges) / 2
            # Differences of edges carry round-off; equal slots must be equal to the last bit.
            widths = xp.full(count, self.duration / count)
        else:
            edges = given
            widths = xp.diff(edges)
            times = edges[:-1] + widths / 2
        return _Arrays(frozen(edges), frozen(times), frozen(widths))


def _increasing(edges: Float[AnyArray, " edges"]) -> Float[AnyArray, " edges"]:
    known = constant(edges)
    rising = known[1:] > known[:-1]

    def fault() -> str:
        i = rising.argmin()
        return (
            f"time.edges: entry {i + 1} ({known[i + 1]:g}) is not later than entry {i} "
            f"({known[i]:g}). Put the edges in increasing order, without repeats."
        )

    return checked(edges, rising.all(), fault)
