"""Limits that are local in time: each row reads a few neighbouring samples."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflow.arrays import namespace, root
from jaxflow.compiling import Compiled
from jaxflow.module import Module

Samples = Float[Any, "groups samples"]
Windows = Float[Any, "*many taps groups samples"]
Curvature = Float[Any, "taps taps groups samples"]
Pulses = Float[Any, "*many controls slots"]


class Stencil(NamedTuple):
    """Which values a row reads: `width` slots of one group of controls. All groups are alike."""

    groups: tuple[tuple[int, ...], ...]
    width: int = 1

    @property
    def controls(self) -> set[int]:
        return {k for group in self.groups for k in group}

    @property
    def taps(self) -> list[tuple[tuple[int, ...], int]]:
        """For each value that is read, its control in every group, and its lag."""
        return [(ks, lag) for lag in range(self.width) for ks in zip(*self.groups, strict=True)]

    def windows(self, pulse: Pulses) -> Windows:
        xp, count = namespace(pulse), max(0, pulse.shape[-1] - self.width + 1)
        read = [[pulse[..., k, lag : lag + count] for k in ks] for ks, lag in self.taps]
        return xp.stack([xp.stack(rows, -2) for rows in read], -3)

    def spread(self, values: Windows, controls: int) -> Pulses:
        """The transpose of `windows`."""
        rows = [jnp.zeros((*values.shape[:-3], values.shape[-1] + self.width - 1))] * controls
        for tap, (ks, lag) in enumerate(self.taps):
            for group, k in enumerate(ks):
                rows[k] += self.padded(values[..., tap, group, :], lag)
        return jnp.stack(rows, -2)

    def padded(self, values: Array, lag: int) -> Array:
        """One value for each row, at the slot that the row reads with this lag."""
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(lag, self.width - 1 - lag)])


class Limit(Module):
    """lower ≤ values ≤ upper at every sample.

    Attributes:
        signs: +1 if there is an upper limit or an equality, and −1 if there is a lower limit.
        magnitude: the user stated one limit on the values' size.
        exact: whether `expansion` is exact, and not only to second order.
    """

    exact: ClassVar[bool] = True

    name: str = eqx.field(static=True)
    stencil: Stencil = eqx.field(static=True)
    lower: Samples
    upper: Samples
    signs: tuple[int, ...] = eqx.field(static=True)
    magnitude: bool = eqx.field(static=True)

    def values(self, pulse: Pulses) -> Samples:
        raise NotImplementedError

    def expansion(self, pulse: Pulses) -> tuple[Samples, Windows, Curvature | None]:
        """The values, slopes and curvatures of a function that meets the limits where this does."""
        raise NotImplementedError

    def sizes(self, pulse: Pulses) -> Windows:
        """|∂values/∂u| for each value that is read."""
        return abs(self.expansion(pulse)[1])

    def scales(self, pulse: Pulses, floor: Pulses) -> Samples:
        """What an error is relative to: the limit or, if more, what round-off in u would give."""
        xp = namespace(self, pulse, floor)
        peaks = self.stencil.windows(abs(pulse).max(-1, keepdims=True) + floor)
        values = self.values(pulse)
        nearer = xp.where(
            abs(values - self.lower) < abs(values - self.upper), self.lower, self.upper
        )
        scales = xp.maximum(abs(nearer), 2e-3 * (self.sizes(pulse) * peaks).sum(0))
        return xp.where((scales > 0) & (scales < np.inf), scales, 1)

    def excess(self, pulse: Pulses) -> Samples:
        """The signed violations."""
        values = self.values(pulse)
        return values - namespace(self, values).clip(values, self.lower, self.upper)


class Linear(Limit):
    """A weighted sum over the window."""

    weights: Windows

    def values(self, pulse: Pulses) -> Samples:
        return (self.weights * self.stencil.windows(pulse)).sum(0)

    def expansion(self, pulse: Pulses) -> tuple[Samples, Windows, None]:
        values = self.values(pulse)
        return values, self.weights * np.ones((len(values), 1)), None


class Norm(Limit):
    """√Σu² ≤ r, which is expanded as the quadratic (Σu² + r²)/2r ≤ r."""

    def values(self, pulse: Pulses) -> Samples:
        return root((self.stencil.windows(pulse) ** 2).sum(0))

    def expansion(self, pulse: Pulses) -> tuple[Samples, Windows, Curvature]:
        u, inverse = self.stencil.windows(pulse), 1 / jnp.where(self.upper > 0, self.upper, np.inf)
        curvature = np.eye(len(u))[..., None, None] * inverse
        return ((u**2).sum(0) * inverse + self.upper) / 2, u * inverse, curvature

    def sizes(self, pulse: Pulses) -> Windows:
        return np.ones((1, 1, 1))


class Function(Limit):
    """A user's f(u, t), of one control's value or of several."""

    exact: ClassVar[bool] = False

    function: Any
    times: Float[Any, " slots"]

    def values(self, pulse: Pulses) -> Samples:
        return _values(self, pulse)

    def expansion(self, pulse: Pulses) -> tuple[Samples, Windows, Curvature]:
        return (
            _values(self, pulse),
            _slopes(self, pulse),
            self._finite(jax.hessian(self._at), pulse),
        )

    def sizes(self, pulse: Pulses) -> Windows:
        return abs(_slopes(self, pulse))

    def _at(self, u: Array, t: Array) -> Array:
        return self.function(u if len(u) > 1 else u[0], t)

    def _each(self, function: Any, pulse: Pulses) -> Array:
        in_time = jax.vmap(function, (-1, 0), -1)
        return jax.vmap(in_time, (-2, None), -2)(self.stencil.windows(pulse), self.times)

    def _finite(self, derivative: Any, pulse: Pulses) -> Array:
        """A norm has no derivative at zero, where it is far from its limit."""
        return jnp.nan_to_num(self._each(derivative, pulse), posinf=0, neginf=0)


@Compiled
def _values(limit: Function, pulse: Pulses) -> Samples:
    return limit._each(limit._at, pulse)


@Compiled
def _slopes(limit: Function, pulse: Pulses) -> Windows:
    return limit._finite(jax.grad(limit._at), pulse)
