"""The periodic grid of points on which a wave packet lives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxflow import resources
from jaxflow.arrays import frozen, is_traced
from jaxflow.errors import InputError
from jaxflow.inputs import as_real

Axis = Float[np.ndarray, " points"]
# One array or, with several axes, a tuple with one for each.
Positions: TypeAlias = Float[np.ndarray, "*points"] | tuple[Float[np.ndarray, "*points"], ...]

NAMES = ("x", "y", "z")
# A point may be off by this share of the spacing, as in a table of seven digits.
_EQUAL = 1e-4


@dataclass(frozen=True)
class Box:
    """It is a part of a system's structure, so its points have no derivative."""

    axes: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, x: object) -> Box:
        if is_traced(x):
            raise InputError("x: the points cannot be traced. Scale the mass and the potential.")
        entries = x if isinstance(x, list | tuple) else ()
        given: dict[str, object] = {"x": x}
        if entries and np.iterable(entries[0]):
            given = {f"x[{i}]": axis for i, axis in enumerate(entries)}
        if len(given) > len(NAMES):
            raise InputError(f"x: give up to {len(NAMES)} axes, not {len(given)}.")
        box = cls(tuple(tuple(_as_axis(axis, key).tolist()) for key, axis in given.items()))
        resources.check_count(math.prod(box.shape), resources.MAX_SPARSE_DIMENSION, "x: the points")
        return box

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def spacings(self) -> list[float]:
        return [(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self.axes]

    @property
    def cell(self) -> float:
        """The volume of one point."""
        return math.prod(self.spacings)

    @property
    def momenta(self) -> list[Axis]:
        """In the order of the FFT."""
        pairs = zip(self.shape, self.spacings, strict=True)
        return [2 * np.pi * np.fft.fftfreq(points, spacing) for points, spacing in pairs]

    @property
    def as_given(self) -> Positions:
        return _one_or_all([np.array(axis) for axis in self.axes])

    @property
    def mesh(self) -> Positions:
        """Each coordinate at every point."""
        return _one_or_all(list(np.meshgrid(*self.axes, indexing="ij")))

    def __repr__(self) -> str:
        return " × ".join(f"{len(x)} points from {x[0]:g} to {x[-1]:g}" for x in self.axes)


def _one_or_all(arrays: list[np.ndarray]) -> Positions:
    return frozen(arrays[0]) if len(arrays) == 1 else tuple(map(frozen, arrays))


def _as_axis(given: object, key: str) -> Axis:
    points = as_real(given, key)
    if points.ndim != 1 or len(points) < 2:
        raise InputError(
            f"{key}: give a flat list of at least two points, not the shape {points.shape}. For "
            "several axes give a tuple of such lists, and not a mesh."
        )
    even, spacing = np.linspace(points[0], points[-1], len(points), retstep=True)
    if not spacing > 0 or abs(points - even).max() > _EQUAL * spacing:
        raise InputError(
            f"{key}: the points must rise in equal steps, as those of "
            "np.linspace(start, stop, count, endpoint=False) do."
        )
    return points
