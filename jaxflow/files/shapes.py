"""Named pulse shapes. They are functions of time, so a problem can sample them on any grid."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxflow.arrays import namespace
from jaxflow.errors import InputError
from jaxflow.inputs import as_number

Samples = Float[np.ndarray, " times"]


@dataclass(frozen=True, kw_only=True)
class Shape:
    """amplitude · profile(t) · cos(frequency · t + phase). This one's profile is 1."""

    amplitude: float = 1.0
    frequency: float = 0.0
    phase: float = 0.0

    def profile(self, times: Samples) -> Samples:
        return namespace(times).ones_like(times)

    def __call__(self, times: Samples) -> Samples:
        times = namespace(times).asarray(times, float)
        # A far tail overflows on its way to zero. Any other fault shows as NaN, which is refused.
        with np.errstate(all="ignore"):
            carrier = namespace(times).cos(self.frequency * times + self.phase)
            return self.amplitude * self.profile(times) * carrier


@dataclass(frozen=True, kw_only=True)
class Peak(Shape):
    """The base of the shapes that have tails."""

    center: float
    width: float

    def __post_init__(self) -> None:
        as_number(self.width, "width", above=0)


class Gaussian(Peak):
    """exp(−(t − center)² / 2 width²)."""

    def profile(self, times: Samples) -> Samples:
        return namespace(times).exp(-(((times - self.center) / self.width) ** 2) / 2)


class Sech(Peak):
    """1 / cosh((t − center) / width)."""

    def profile(self, times: Samples) -> Samples:
        return 1 / namespace(times).cosh((times - self.center) / self.width)


@dataclass(frozen=True, kw_only=True)
class Window(Shape):
    """The base of the shapes that are exactly zero at `start`, at `stop` and beyond them."""

    start: float
    stop: float

    def __post_init__(self) -> None:
        as_number(self.stop, "stop", above=self.start)

    def ramp(self, times: Samples, rise: float | None = None) -> Samples:
        """sin², from 0 at either end to 1 at `rise` inside it: by default, in the middle."""
        inside = namespace(times).minimum(times - self.start, self.stop - times)
        share = (inside / (rise or (self.stop - self.start) / 2)).clip(0, 1)
        return namespace(times).sin(np.pi / 2 * share) ** 2


class SineSquared(Window):
    """sin²(πx), where x runs from 0 to 1: the Hann window."""

    def profile(self, times: Samples) -> Samples:
        return self.ramp(times)


class Blackman(Window):
    """0.42 − 0.5 cos 2πx + 0.08 cos 4πx."""

    def profile(self, times: Samples) -> Samples:
        # The same polynomial in sin²(πx), which round-off cannot make negative at the ends.
        hann = self.ramp(times)
        return hann * (0.36 + 0.64 * hann)


@dataclass(frozen=True, kw_only=True)
class FlatTop(Window):
    """1, between two sin² ramps that each last `rise`."""

    rise: float

    def __post_init__(self) -> None:
        super().__post_init__()
        half = (self.stop - self.start) / 2
        if as_number(self.rise, "rise", above=0) > half * (1 + 1e-12):
            raise InputError(f"rise: two ramps of {self.rise:g} do not fit. Give {half:g} at most.")

    def profile(self, times: Samples) -> Samples:
        return self.ramp(times, self.rise)


SHAPES: dict[str, type[Shape]] = {
    "constant": Shape,
    "gaussian": Gaussian,
    "sech": Sech,
    "sin2": SineSquared,
    "blackman": Blackman,
    "flattop": FlatTop,
}
