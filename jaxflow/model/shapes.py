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
    """amplitude · profile(t) · cos(frequency · t + phase).

    `schema.SHAPES` says which fields each kind has. Those with a `start` and a `stop` are exactly
    zero there and beyond.
    """

    kind: str
    amplitude: float
    frequency: float
    phase: float
    center: float = 0.0
    width: float = 1.0
    start: float = 0.0
    stop: float = 1.0
    rise: float | None = None

    def __post_init__(self) -> None:
        as_number(self.width, "width", above=0)
        as_number(self.stop, "stop", above=self.start)
        half = (self.stop - self.start) / 2
        if self.rise is not None and as_number(self.rise, "rise", above=0) > half * (1 + 1e-12):
            raise InputError(f"rise: two ramps of {self.rise:g} do not fit. Give {half:g} at most.")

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
                return xp.exp(-(((times - self.center) / self.width) ** 2) / 2)
            case "sech":
                return 1 / xp.cosh((times - self.center) / self.width)
            case "sin2" | "flattop":
                return self._ramp(times)
            case "blackman":
                # 0.42 − 0.5 cos 2πx + 0.08 cos 4πx, in a form that round-off cannot make negative.
                hann = self._ramp(times)
                return hann * (0.36 + 0.64 * hann)
        raise NotImplementedError(self.kind)

    def _ramp(self, times: Samples) -> Samples:
        """sin², from 0 at either end to 1 at `rise` inside it: by default, in the middle."""
        inside = namespace(times).minimum(times - self.start, self.stop - times)
        share = (inside / (self.rise or (self.stop - self.start) / 2)).clip(0, 1)
        return namespace(times).sin(np.pi / 2 * share) ** 2
