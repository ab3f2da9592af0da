"""How a step in x changes the samples, to first order around one point."""

from __future__ import annotations

import equinox as eqx
from jaxtyping import Float

from jaxflow.arrays import AnyArray, padded
from jaxflow.module import Module
from jaxflow.solvers.program.space import Space
from jaxflow.solvers.shapes import Pulse, Rows, Vector


class Chart(Module):
    """It holds numbers alone, and none of the user's functions.

    Attributes:
        metric: the change of each sample by a coordinate of its own, which keeps a system banded.
        spanned: the controls that have no such coordinates. `directions` move them instead.
        places: the coordinate of each direction.
        frame: if there are more such coordinates than samples, orthonormal combinations of them
            that span all that moves the samples. The directions are then those of these.
    """

    space: Space
    metric: Pulse
    spanned: frozenset[int] = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    directions: Float[AnyArray, "directions controls slots"]
    frame: Float[AnyArray, "places directions"] | None

    @property
    def size(self) -> int:
        """How many coordinates there are."""
        return len(self.space.metric)

    def push(self, step: Vector) -> Pulse:
        """The change of the samples in a step."""
        raise NotImplementedError

    def pull(self, gradient: Pulse) -> Vector:
        """A derivative by the samples, as one by x."""
        raise NotImplementedError


class FlatChart(Chart):
    """Where each sample is a variable."""

    def push(self, step: Vector) -> Pulse:
        return self.space.push(step)[: self.metric.size].reshape(self.metric.shape)

    def pull(self, gradient: Pulse) -> Vector:
        return self.space.pull(padded(gradient.ravel(), self.size))


class TangentChart(Chart):
    """Behind a curved map. `rows` has the samples' derivative by each of the map's coordinates."""

    rows: Rows

    def push(self, step: Vector) -> Pulse:
        return (step[: len(self.rows)] @ self.rows).reshape(self.metric.shape)

    def pull(self, gradient: Pulse) -> Vector:
        return padded(self.rows @ gradient.ravel(), self.size)
