"""Named pulse shapes. They are functions of time, so a problem can sample them on any grid.

They are also plain data, so a saved run keeps them, even where their numbers are variables.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxflow.arrays import AnyArray, Scalar, namespace
from jaxflow.errors import InputError
from jaxflow.inputs import as_number
from jaxflow.model.grid import Grid, Samples

Values = Mapping[str, Scalar]

# What a link may follow beside the variables, whose names have no dot.
GRID_START = "time.start"
GRID_STOP = "time.stop"
GRID_MIDDLE = "time.middle"

# Two ramps that fill their window may exceed it by this share.
_ROUND_OFF = 1e-12
# Under JAX a sech is flat from so many widths on, since its derivative would overflow to NaN.
_FAR_TAIL = 300


@dataclass(frozen=True)
class Link:
    """A shape's `field` is `factor` times the value called `name`."""

    field: str
    name: str
    factor: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Shape:
    """amplitude · profile(t) · cos(frequency · t + phase).

    `schema.SHAPES` says which fields each kind has. Those with a `start` and a `stop` are exactly
    zero there and beyond. A field that has a link holds the number that it starts from.
    """

    kind: str
    amplitude: Scalar
    frequency: Scalar
    phase: Scalar
    center: Scalar = 0.0
    width: Scalar = 1.0
    start: Scalar = 0.0
    stop: Scalar = 1.0
    rise: Scalar | None = None
    beta: Scalar = 0.0
    links: tuple[Link, ...] = ()

    def check(self) -> None:
        """Refuse stated numbers that make no such shape."""
        as_number(self.width, "width", above=0)
        as_number(self.stop, "stop", above=self.start)
        if self.rise is None:
            return
        if as_number(self.rise, "rise", above=0) > self._half * (1 + _ROUND_OFF):
            raise InputError(
                f"rise: two ramps of {self.rise:g} do not fit. Give {self._half:g} at most."
            )

    def at(self, values: Values) -> Shape:
        """With its links followed."""
        linked: dict = {link.field: link.factor * values[link.name] for link in self.links}
        return replace(self, **linked)

    def __call__(self, times: Samples) -> Samples:
        times = namespace(times).asarray(times, float)
        # A far tail overflows on its way to zero. Any other fault shows as NaN, which is refused.
        with np.errstate(all="ignore"):
            carrier = namespace(times).cos(self.frequency * times + self.phase)
            return self.amplitude * self.profile(times) * carrier

    def profile(self, times: Samples) -> Samples:
        xp = namespace(times)
        match self.kind:
            case "constant":
                return xp.ones_like(times)
            case "gaussian":
                return xp.exp(self._exponent(times - self.center))
            case "drag":
                return self._drag(times - self.center)
            case "lifted_gaussian":
                # Less 1 on both sides, which keeps the digits of one far wider than its window.
                below_top = xp.expm1(self._exponent(times - self._middle))
                return self._within(times, (below_top + self._depth) / self._depth)
            case "lifted_drag":
                return self._within(times, self._drag(times - self._middle) / self._depth)
            case "sech":
                widths = (times - self.center) / self.width
                return 1 / xp.cosh(widths if xp is np else widths.clip(-_FAR_TAIL, _FAR_TAIL))
            case "sin2" | "flattop":
                return self._ramp(times)
            case "blackman":
                # 0.42 − 0.5 cos 2πx + 0.08 cos 4πx, in a form that round-off cannot make negative.
                hann = self._ramp(times)
                return hann * (0.36 + 0.64 * hann)
        raise NotImplementedError(self.kind)

    @property
    def _half(self) -> Scalar:
        return (self.stop - self.start) / 2

    @property
    def _middle(self) -> Scalar:
        return (self.start + self.stop) / 2

    @property
    def _depth(self) -> Scalar:
        """How far the Gaussian falls from the middle of the window to its ends."""
        exponent = self._exponent(self._half)
        return -namespace(exponent).expm1(exponent)

    def _exponent(self, delay: AnyArray | Scalar) -> AnyArray:
        return -namespace(delay, self.width).square(delay / self.width) / 2

    def _drag(self, delays: Samples) -> Samples:
        """β times the Gaussian's derivative."""
        gaussian = namespace(delays).exp(self._exponent(delays))
        return -self.beta * (delays / self.width) * (gaussian / self.width)

    def _margin(self, times: Samples) -> Samples:
        """The time to the nearer end of the window, and 0 outside it."""
        return namespace(times).minimum(times - self.start, self.stop - times).clip(0)

    def _within(self, times: Samples, profile: Samples) -> Samples:
        return namespace(times).where(self._margin(times) > 0, profile, 0)

    def _ramp(self, times: Samples) -> Samples:
        """sin², from 0 at either end to 1 at `rise` inside it: by default, in the middle."""
        rise = self._half if self.rise is None else self.rise
        share = (self._margin(times) / rise).clip(0, 1)
        return namespace(times).sin(np.pi / 2 * share) ** 2


@dataclass(frozen=True)
class ShapeSum:
    """Several shapes on one control."""

    terms: tuple[Shape, ...]

    def at(self, values: Values) -> ShapeSum:
        return ShapeSum(tuple(term.at(values) for term in self.terms))

    def __call__(self, times: Samples) -> Samples:
        first, *others = (term(times) for term in self.terms)
        return sum(others, first)


Row = Shape | ShapeSum | Float[np.ndarray, "..."]


@dataclass(frozen=True, eq=False)
class FreeShapes:
    """The function of an ansatz: a shape for each control, with links to the variables.

    Attributes:
        rows: each control's shape, or its fixed samples.
        units: those of the variables that have one, by name. They are labels.
        overhangs: how far the grid reaches beyond its first and its last sample, in spacings of the
            samples. An ansatz is told the times alone, and finds the ends of the grid by these.
    """

    rows: tuple[Row, ...]
    units: dict[str, str]
    overhangs: tuple[float, float]

    @classmethod
    def on(cls, grid: Grid, rows: tuple[Row, ...], units: dict[str, str]) -> FreeShapes:
        if len(grid) < 2:
            raise InputError("time: a shape with variables needs at least two samples.")
        times = grid.times
        before = (times[0] - grid.start) / (times[1] - times[0])
        after = (grid.stop - times[-1]) / (times[-1] - times[-2])
        return cls(rows, units, (float(before), float(after)))

    @property
    def __name__(self) -> str:
        return "the shapes' formula"

    def __call__(self, variables: Values, times: Samples) -> Float[AnyArray, "controls slots"]:
        xp = namespace(variables, times)
        times = xp.asarray(times)
        before, after = self.overhangs
        start = times[0] - before * (times[1] - times[0])
        stop = times[-1] + after * (times[-1] - times[-2])
        values = {**variables, GRID_START: start, GRID_STOP: stop, GRID_MIDDLE: (start + stop) / 2}
        return xp.stack([_sampled(row, values, times) for row in self.rows])


def _sampled(row: Row, values: Values, times: Samples) -> Samples:
    if isinstance(row, Shape | ShapeSum):
        return row.at(values)(times)
    if row.size not in (1, len(times)):
        raise InputError(f"a control's guess is {row.size} samples, which fit no other grid")
    return np.broadcast_to(row.ravel(), times.shape)
