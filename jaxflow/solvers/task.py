"""What a solver sees of a problem: an objective, constraints, bounds and a metric."""

from __future__ import annotations

from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]
Vector = Float[Array, " values"]
Rows = Float[Array, "rows values"]
Column = Float[Array, " rows"]


class Objective(Protocol):
    """J, which never exceeds `ceiling` and ranges over `span` (infinite and 0 if unknown)."""

    ceiling: Any
    span: Any
    squares: int

    def value(self, values: Vector) -> Scalar: ...

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]: ...

    def residuals(self, values: Vector) -> tuple[Float[Array, " squares"], Scalar]: ...


class Constraints(Protocol):
    """lower ≤ h(u) ≤ upper. The history follows the first `named` rows."""

    @property
    def lower(self) -> Column: ...

    @property
    def upper(self) -> Column: ...

    @property
    def named(self) -> int: ...

    @property
    def equalities(self) -> bool: ...

    def linearise(self, values: Vector) -> tuple[Column, Rows]: ...

    def scales(self, values: Vector, h: Column, slopes: Rows) -> Column: ...

    def drifts(self, values: Vector, h: Column, slopes: Rows) -> Column: ...


class Task(eqx.Module):
    """A problem over a flat vector u.

    Solvers step in coordinates x, in which the metric is Euclidean: δu = metric·δx. With
    metric = √(S/w), the dot products of gradients in x are the paper's Gram matrix. Values kept
    in a subspace have metric 0, and move along `directions` with the coordinates at `places`.

    Attributes:
        length: the size in x of a step that changes J by much of its range.
        weights: the quadrature weights w of one control, which define the L² norm.
        spanned: whether the objective's `span` is known.
    """

    objective: Objective
    constraints: Constraints
    bounds: tuple[Vector, Vector] | None
    metric: Vector
    length: Scalar
    weights: Float[Array, " slots"]
    spanned: bool = eqx.field(static=True)
    directions: Float[Array, "values directions"] | None = None
    places: Int[Array, " directions"] | None = None

    @property
    def roots(self) -> Vector:
        """√w for every value: ‖roots·u‖ is the L² norm."""
        return jnp.resize(jnp.sqrt(self.weights), self.metric.shape)

    def pull(self, slopes: Float[Array, "*rows values"]) -> Float[Array, "*rows values"]:
        """Derivatives by u, as derivatives by x."""
        pulled = slopes * self.metric
        if self.directions is None:
            return pulled
        return pulled.at[..., self.places].set(slopes @ self.directions)

    def push(self, step: Vector) -> Vector:
        """A step in x, as a change of u."""
        change = step * self.metric
        return change if self.directions is None else change + self.directions @ step[self.places]

    def move(self, values: Vector, step: Vector) -> Vector:
        """u after a step in x, exactly within the bounds."""
        moved = values + self.push(step)
        return moved if self.bounds is None else jnp.clip(moved, *self.bounds)

    def coordinates(self, values: Vector) -> Vector:
        """u in the units of x; 0 for values that the metric does not move."""
        return jnp.where(self.metric > 0, values / jnp.where(self.metric > 0, self.metric, 1), 0)

    def room(self, values: Vector) -> tuple[Vector, Vector] | None:
        """The least and greatest step in x that the bounds allow."""
        if self.bounds is None:
            return None
        low, high = (self.coordinates(bound - values) for bound in self.bounds)
        return jnp.where(self.metric > 0, low, -jnp.inf), jnp.where(self.metric > 0, high, jnp.inf)
