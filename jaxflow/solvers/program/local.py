"""Limits on each sample. They are local in time: each row reads a few neighbouring samples."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflow.arrays import AnyArray, namespace, root
from jaxflow.compiling import Compiled
from jaxflow.solvers.program.blocks import Block
from jaxflow.solvers.shapes import Pulse, Pulses

Samples = Float[AnyArray, "groups samples"]
Windows = Float[AnyArray, "*many taps groups samples"]
Curvature = Float[AnyArray, "taps taps groups samples"]
OfOneTime = Callable[[Array, Array], Array]

# A limit below this share of what its samples' peaks could make is next to zero.
_NEXT_TO_ZERO = 2e-3


class Tap(NamedTuple):
    """One of the values that a row reads: its control in every group, and its lag in slots."""

    controls: tuple[int, ...]
    lag: int


class Stencil(NamedTuple):
    """Which values a row reads: `width` slots of one group of controls. All groups are alike."""

    groups: tuple[tuple[int, ...], ...]
    width: int = 1

    @classmethod
    def of_each(cls, controls: tuple[int, ...], width: int = 1) -> Stencil:
        """With each control in a group of its own."""
        return cls(tuple((control,) for control in controls), width)

    @property
    def controls(self) -> set[int]:
        return {control for group in self.groups for control in group}

    @property
    def taps(self) -> list[Tap]:
        alike = list(zip(*self.groups, strict=True))
        return [Tap(controls, lag) for lag in range(self.width) for controls in alike]

    def windows(self, pulse: Pulses) -> Windows:
        """The values that each row reads."""
        xp = namespace(pulse)
        count = max(0, pulse.shape[-1] - self.width + 1)

        def read(tap: Tap) -> Samples:
            return xp.stack([pulse[..., k, tap.lag : tap.lag + count] for k in tap.controls], -2)

        return xp.stack([read(tap) for tap in self.taps], -3)

    def spread(self, values: Windows, controls: int) -> Pulses:
        """The transpose of `windows`."""
        slots = values.shape[-1] + self.width - 1
        rows = [jnp.zeros((*values.shape[:-3], slots))] * controls
        for i, tap in enumerate(self.taps):
            for group, k in enumerate(tap.controls):
                rows[k] += self.padded(values[..., i, group, :], tap.lag)
        return jnp.stack(rows, -2)

    def padded(self, values: Array, lag: int) -> Array:
        """One value for each row, at the slot that the row reads with this lag."""
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(lag, self.width - 1 - lag)])


class Expansion(NamedTuple):
    """A function that meets its limits where the block does, to second order around a pulse."""

    values: Samples
    slopes: Windows
    curvature: Curvature | None


class Local(Block):
    """lower ≤ values ≤ upper at every sample.

    Attributes:
        signs: +1 if there is an upper limit or an equality, and −1 if there is a lower limit.
        magnitude: the user stated one limit on the values' size.
        exact: whether `expansion` is exact, and not only to second order.
    """

    exact: ClassVar[bool] = True

    stencil: Stencil = eqx.field(static=True)
    lower: Samples
    upper: Samples
    signs: tuple[int, ...] = eqx.field(static=True)
    magnitude: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.upper.size

    def values(self, pulse: Pulse) -> Samples:
        raise NotImplementedError

    def expansion(self, pulse: Pulse) -> Expansion:
        raise NotImplementedError

    def slope_sizes(self, pulse: Pulse) -> Windows:
        """|∂values/∂u| for each value that is read."""
        return abs(self.expansion(pulse).slopes)

    def scales(self, pulse: Pulse, floor: Pulse) -> Samples:
        """What an error is relative to: the limit or, if more, what round-off in u would give."""
        xp = namespace(self, pulse, floor)
        values = self.values(pulse)
        lower_is_nearer = abs(values - self.lower) < abs(values - self.upper)
        limits = xp.where(lower_is_nearer, self.lower, self.upper)
        peaks = self.stencil.windows(abs(pulse).max(-1, keepdims=True) + floor)
        at_peaks = (self.slope_sizes(pulse) * peaks).sum(0)
        scales = xp.maximum(abs(limits), _NEXT_TO_ZERO * at_peaks)
        return xp.where((scales > 0) & (scales < np.inf), scales, 1)

    def excess(self, pulse: Pulse) -> Samples:
        """The signed violations."""
        values = self.values(pulse)
        return values - namespace(self, values).clip(values, self.lower, self.upper)


class Linear(Local):
    """A weighted sum over the window."""

    weights: Windows

    @classmethod
    def between(cls, controls: tuple[int, ...], lower: Pulse, upper: Pulse) -> Linear:
        """The samples of some controls lie between those of two pulses."""
        chosen = np.array(controls)
        ones = np.ones((1, 1, lower.shape[1]))
        return cls(Stencil.of_each(controls), lower[chosen], upper[chosen], (1, -1), False, ones)

    def values(self, pulse: Pulse) -> Samples:
        return (self.weights * self.stencil.windows(pulse)).sum(0)

    def expansion(self, pulse: Pulse) -> Expansion:
        values = self.values(pulse)
        return Expansion(values, self.weights * np.ones((len(values), 1)), None)


class Norm(Local):
    """√Σu² ≤ r, which is expanded as the quadratic (Σu² + r²)/2r ≤ r."""

    def values(self, pulse: Pulse) -> Samples:
        return root((self.stencil.windows(pulse) ** 2).sum(0))

    def expansion(self, pulse: Pulse) -> Expansion:
        u = self.stencil.windows(pulse)
        inverse = 1 / jnp.where(self.upper > 0, self.upper, np.inf)
        return Expansion(
            values=((u**2).sum(0) * inverse + self.upper) / 2,
            slopes=u * inverse,
            curvature=np.eye(len(u))[..., None, None] * inverse,
        )

    def slope_sizes(self, pulse: Pulse) -> Windows:
        return np.ones((1, 1, 1))


class LocalFunction(Local):
    """A user's f(u, t), of one control's value or of several."""

    exact: ClassVar[bool] = False

    function: OfOneTime
    times: Float[AnyArray, " slots"]

    def values(self, pulse: Pulse) -> Samples:
        return _values(self, pulse)

    def expansion(self, pulse: Pulse) -> Expansion:
        curvature = self._finite(jax.hessian(self._at), pulse)
        return Expansion(_values(self, pulse), _slopes(self, pulse), curvature)

    def slope_sizes(self, pulse: Pulse) -> Windows:
        return abs(_slopes(self, pulse))

    def _at(self, u: Array, t: Array) -> Array:
        return self.function(u if len(u) > 1 else u[0], t)

    def _each(self, function: OfOneTime, pulse: Pulse) -> Array:
        in_time = jax.vmap(function, (-1, 0), -1)
        return jax.vmap(in_time, (-2, None), -2)(self.stencil.windows(pulse), self.times)

    def _finite(self, derivative: OfOneTime, pulse: Pulse) -> Array:
        """A norm has no derivative at zero, where it is far from its limit."""
        return jnp.nan_to_num(self._each(derivative, pulse), posinf=0, neginf=0)


@Compiled
def _values(block: LocalFunction, pulse: Pulse) -> Samples:
    return block._each(block._at, pulse)


@Compiled
def _slopes(block: LocalFunction, pulse: Pulse) -> Windows:
    return block._finite(jax.grad(block._at), pulse)
