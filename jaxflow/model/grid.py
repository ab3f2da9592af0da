"""The times of a pulse's samples, and what the pulse does between them and after them."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflow import resources
from jaxflow.arrays import (
    AnyArray,
    Scalar,
    certainly,
    checked,
    constant,
    frozen,
    is_traced,
    namespace,
    number,
)
from jaxflow.errors import InputError
from jaxflow.inputs import as_choice, as_count, as_number, as_real
from jaxflow.module import Module, derived, set_fields, with_fields

Samples = Float[AnyArray, " slots"]
Interpolation = Literal["hold", "linear", "cubic"]
Substeps = int | Literal["auto"] | None

INTERPOLATIONS = ("hold", "linear", "cubic")
MOST_SUBSTEPS = 2**16
# The memory of a grid's arrays, and of making them.
_BYTES_PER_SLOT = 64
# Times that differ by less than this share of a slot are the same.
_SAME_IN_SLOT = 1e-9


class _Arrays(NamedTuple):
    edges: Float[AnyArray, " slots+1"]
    times: Samples
    widths: Samples


class Grid(Module):
    """Time slots, each with one sample. If that is held, ∫u dt = Σ wₙuₙ for the widths wₙ.

    `Grid(edges)` takes any increasing edges, of shape (slots + 1,), and samples at the midpoints.
    The times may be traced, but not the number of slots.

    Args:
        substeps: the integrator's steps in a slot, where the Hamiltonian changes within one. "auto"
            takes as many as J needs. That is the default with a smooth pulse, a clock, a tail, an
            ansatz or a shaper, and a drive's `response` or `function`. Otherwise it is 1, which
            freezes filters and functions of time over each slot.
        tail: a time after the last sample, in which u = 0 and the system evolves on.

    Examples:
        >>> jf.Grid([0, 1, 3]).times
        array([0.5, 2. ])
        >>> jf.Grid.nodes(0, 1, 3).widths
        array([0.25, 0.5 , 0.25])
    """

    kind: Literal["edges", "slots", "nodes", "samples"] = eqx.field(static=True)
    interpolation: Interpolation = eqx.field(static=True)
    substeps: Substeps = eqx.field(static=True)
    _count: int = eqx.field(static=True)
    _given: Float[AnyArray, " given"]  # all the edges, the first and the last, or a clock's rate
    _tail: Scalar | None
    _tail_slots: int = eqx.field(static=True)

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(self, edges: ArrayLike, *, substeps: Substeps = None, tail: Scalar = 0) -> None:
        edges = as_real(edges, "time.edges")
        if edges.ndim != 1 or edges.size < 2:
            raise InputError("time.edges: give a flat list of at least two times.")
        resources.check_count(edges.size - 1, resources.MAX_SLOTS, "time.edges")
        self.kind = "edges"
        self.interpolation = "hold"
        self.substeps = as_substeps(substeps, "time.substeps")
        self._count = edges.size - 1
        self._given = frozen(_increasing(edges))
        self._tail, self._tail_slots = _as_tail(tail, self)

    @classmethod
    def slots(
        cls, start: Scalar, stop: Scalar, count: int, *, substeps: Substeps = None, tail: Scalar = 0
    ) -> Grid:
        """`count` equal slots, sampled at their midpoints."""
        count = as_count(count, "time.slots", 1)
        return cls._even("slots", start, stop, count)._with(substeps, tail)

    @classmethod
    def nodes(
        cls,
        start: Scalar,
        stop: Scalar,
        count: int,
        interpolation: Interpolation = "hold",
        *,
        substeps: Substeps = None,
        tail: Scalar = 0,
    ) -> Grid:
        """`count` equally spaced samples from `start` to `stop`; the end slots are half as wide.

        Args:
            interpolation: "hold" keeps each sample over its slot, "linear" joins the samples by
                straight lines, and "cubic" by the not-a-knot spline.
        """
        grid = cls._even("nodes", start, stop, as_count(count, "time.nodes", 2))
        interpolation = as_choice(interpolation, "time.interpolation", INTERPOLATIONS)
        return set_fields(grid, interpolation=interpolation)._with(substeps, tail)

    @classmethod
    def samples(
        cls, rate: Scalar, count: int, tail: Scalar = 0, *, substeps: Substeps = None
    ) -> Grid:
        """`count` held samples of a generator's clock, `rate` in each unit of time, from t = 0.

        The clock stays when the duration changes.
        """
        rate = as_number(rate, "time.rate", above=0)
        count = as_count(count, "time.samples", 1)
        resources.check_count(count, resources.MAX_SLOTS, "time.samples")
        grid = cls._even("slots", 0, count / rate, count)
        clock = with_fields(grid, kind="samples", _given=frozen(rate * np.ones(1)))
        return clock._with(substeps, tail)

    @property
    def rate(self) -> Scalar | None:
        """The samples in each unit of time, if it is a clock."""
        return number(self._given[0]) if self.kind == "samples" else None

    @property
    def tail(self) -> Scalar:
        """How long the system evolves on after `stop`."""
        return 0.0 if self._tail is None else self._tail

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
        return derived(self, "start", lambda grid: number(grid._ends[0]))

    @property
    def stop(self) -> Scalar:
        """The last edge."""
        return derived(self, "stop", lambda grid: number(grid._ends[1]))

    @property
    def duration(self) -> Scalar:
        """stop − start."""
        return self.stop - self.start

    def refined(self, factor: int) -> Grid:
        """The same span with every interval cut into `factor` equal parts."""
        factor = as_count(factor, "factor", 1)
        if self.kind == "nodes":
            grid = Grid.nodes(self.start, self.stop, (len(self) - 1) * factor + 1)
        elif self.kind == "slots":
            grid = Grid.slots(self.start, self.stop, len(self) * factor)
        elif self.kind == "samples":
            grid = Grid.samples(self._given[0] * factor, len(self) * factor)
        else:
            resources.check_count(len(self) * factor, resources.MAX_SLOTS, "time.edges")
            cuts = self.edges[:-1, None] + self.widths[:, None] * np.arange(factor) / factor
            grid = Grid(namespace(cuts).append(cuts, self.stop))
        return grid._like(self, self._tail_slots * factor)

    def stretched(self, duration: Scalar) -> Grid:
        """The same slots, with every time multiplied so that they last `duration`. The tail stays.

        A clock keeps its rate instead, and gets the nearest whole number of samples.
        """
        duration = as_number(duration, "duration", above=0)
        if self.kind == "samples":
            return Grid.samples(self.rate, self._samples_in(duration))._like(self, self._tail_slots)
        factor = duration / self.duration
        start = self.start * factor
        if self.kind == "edges":
            grid = Grid(self.edges * factor)
        else:
            grid = self._even(self.kind, start, start + duration, len(self))
        return grid._like(self, self._tail_slots)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._given) != 1:
            return f"Grid({len(self)} slots)"
        options = "".join(f", {key}={value!r}" for key, value in options_of(self).items())
        if self.kind == "edges":
            return f"Grid({len(self)} slots from {self.start:g} to {self.stop:g}{options})"
        if self.kind == "samples":
            return f"Grid.samples({self.rate:g}, {len(self)}{options})"
        return f"Grid.{self.kind}({self.start:g}, {self.stop:g}, {len(self)}{options})"

    @property
    def _ends(self) -> tuple[Scalar, Scalar]:
        if self.kind == "samples":
            return 0.0, len(self) / self._given[0]
        return self._given[0], self._given[-1]

    def _with(self, substeps: Substeps, tail: Scalar) -> Grid:
        """Finish a grid that has just been made."""
        tail, slots = _as_tail(tail, self)
        substeps = as_substeps(substeps, "time.substeps")
        return set_fields(self, substeps=substeps, _tail=tail, _tail_slots=slots)

    def _like(self, other: Grid, tail_slots: int) -> Grid:
        """The same with another's options. So many slots serve the tail if they are enough.

        If not they are doubled, so that few durations need code of their own.
        """
        needed = _slots_in(other.tail, self)
        if needed is None:
            needed = tail_slots = max(tail_slots, len(self))
        while tail_slots < needed:
            tail_slots *= 2
        _check_tail(tail_slots)
        options = {"interpolation": other.interpolation, "substeps": other.substeps}
        return set_fields(self, **options, _tail=other._tail, _tail_slots=tail_slots)

    def _samples_in(self, duration: Scalar) -> int:
        count = constant(duration * self._given[0])
        if is_traced(duration, count):
            raise InputError(
                "duration: with Grid.samples it is a whole number of samples, which JAX cannot "
                "trace. Use Grid.slots inside jit, vmap and grad."
            )
        resources.check_count(round(float(count)), resources.MAX_SLOTS, "duration: its samples")
        return max(1, round(float(count)))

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
        start, stop = self._ends
        count = len(self)
        if self.kind == "nodes":
            spacing = self.duration / (count - 1)
            times = xp.linspace(start, stop, count)
            edges = xp.concatenate([times[:1], times[:-1] + spacing / 2, times[-1:]])
            widths = spacing * np.pad(np.ones(count - 2), 1, constant_values=0.5)
        elif self.kind != "edges":
            edges = xp.linspace(start, stop, count + 1)
            times = edges[:-1] + xp.diff(edges) / 2
            # Differences of edges carry round-off; equal slots must be equal to the last bit.
            widths = xp.full(count, self.duration / count)
        else:
            edges = self._given
            widths = xp.diff(edges)
            times = edges[:-1] + widths / 2
        return _Arrays(frozen(edges), frozen(times), frozen(widths))


def as_substeps(value: object, key: str) -> Substeps:
    if value is None:
        return None
    if not isinstance(value, str):
        count = as_count(value, key, 1)
        resources.check_count(count, MOST_SUBSTEPS, key)
        return count
    if value != "auto":
        raise InputError(f"{key}: give 'auto' or a whole number, not {value!r:.40}.")
    return "auto"


def options_of(grid: Grid) -> dict[str, object]:
    """The arguments beside its times, where they are not the defaults."""
    options = {
        "interpolation": grid.interpolation if is_smooth(grid) else None,
        "substeps": grid.substeps,
        "tail": grid._tail,
    }
    return {key: value for key, value in options.items() if value is not None}


def with_options(grid: Grid, substeps: Substeps, tail: Scalar) -> Grid:
    """The same times and interpolation."""
    return with_fields(grid)._with(substeps, tail)


def is_smooth(grid: Grid) -> bool:
    """Whether the pulse is interpolated between its samples."""
    return grid.interpolation != "hold"


def is_even(grid: Grid) -> bool:
    """Whether its samples are known to be equally spaced."""
    if grid.kind != "edges":
        return True
    return certainly(constant(abs(grid.widths / period_of(grid) - 1).max()) < _SAME_IN_SLOT)


def has_same_times(one: Grid, other: Grid) -> bool:
    """Whether they are known to differ by round-off alone, whatever their options."""
    if len(one) != len(other):
        return False
    apart = abs(one.times - other.times).max() + abs(one.edges - other.edges).max()
    return certainly(constant(apart / period_of(one)) < _SAME_IN_SLOT)


def period_of(grid: Grid) -> Scalar:
    """The mean time from one sample to the next."""
    start, stop = grid._ends
    return (stop - start) / (len(grid) - (grid.kind == "nodes"))


def tail_slots(grid: Grid) -> int:
    """How many slots the tail has. Each lasts a period, but the last ones may be cut or empty."""
    return grid._tail_slots


def _as_tail(tail: Scalar, grid: Grid) -> tuple[Scalar | None, int]:
    """The tail, if any, and its slots. If JAX hides how many it needs, the pulse's many."""
    tail = as_number(tail, "time.tail", at_least=0)
    if not is_traced(tail) and tail == 0:
        return None, 0
    needed = _slots_in(tail, grid)
    slots = len(grid) if needed is None else max(1, needed)
    _check_tail(slots)
    return tail, slots


def _check_tail(slots: int) -> None:
    if slots > resources.MAX_SLOTS:
        raise InputError(
            f"time.tail: it lasts as long as over {resources.MAX_SLOTS:,} of the pulse's slots. "
            "Check the units of the tail, the times and the rate."
        )


def _slots_in(time: Scalar, grid: Grid) -> int | None:
    """How many periods cover a time, if that is known."""
    if not is_traced(time) and time == 0:
        return 0
    periods = constant(time / period_of(grid))
    if is_traced(periods):
        return None
    return math.ceil(min(float(periods), 2 * resources.MAX_SLOTS) - _SAME_IN_SLOT)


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
