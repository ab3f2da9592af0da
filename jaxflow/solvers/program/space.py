"""Where the variables may lie, and the coordinates in which solvers step."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, divide, joined, namespace, select
from jaxflow.module import Module
from jaxflow.solvers.program.subspace import Subspace
from jaxflow.solvers.shapes import Box, Flag, Mask, Vector, Vectors

# Of a control in a subspace, the bounds may cut off no more than this share of its peak.
_ROUND_OFF = 1e-12


class Space(Module):
    """Steps are taken in coordinates x, in which the metric is Euclidean: δv = metric·δx.

    For free samples with metric = √(S/w), the dot products of gradients in x are the paper's Γ. A
    control in a subspace has the metric 0, and its first coordinates move it along the subspace.

    Attributes:
        guess: the variables as they were given.
        length: the size of a step in x that changes J by much of its range.
        fixed: the variables that no step moves.
        pinned: those of them that take the values of `pins`, and not of the guess.
    """

    guess: Vector
    metric: Vector
    length: Scalar
    fixed: Mask
    bounds: Box | None = None
    subspaces: tuple[Subspace, ...] = ()
    pinned: Mask | None = None
    pins: Vector | None = None

    def with_metric(self, metric: Vector) -> Space:
        subspaces = tuple(s.with_metric(s.part(metric)) for s in self.subspaces)
        for subspace in subspaces:
            metric = subspace.with_part(metric, np.zeros(len(subspace.basis)))
        return replace(self, metric=metric, subspaces=subspaces)

    def with_one_more(self, guess: Scalar, unit: Scalar) -> Space:
        """With a free variable after the others."""

        def longer(values: Vector, last: Scalar) -> Vector:
            return None if values is None else namespace(values, last).append(values, last)

        bounds = self.bounds and (longer(self.bounds[0], -np.inf), longer(self.bounds[1], np.inf))
        return replace(
            self,
            guess=longer(self.guess, guess),
            metric=longer(self.metric, unit),
            fixed=longer(self.fixed, False),
            bounds=bounds,
            pinned=longer(self.pinned, False),
            pins=longer(self.pins, 0.0),
        )

    def pull(self, gradients: Vectors) -> Vectors:
        """Derivatives by the variables, as derivatives by x."""
        pulled = gradients * self.metric
        for s in self.subspaces:
            pulled = pulled + s.placed(s.part(gradients) @ s.directions, len(self.metric))
        return pulled

    def push(self, step: Vector) -> Vector:
        """A step in x, as a change of the variables."""
        change = step * self.metric
        for s in self.subspaces:
            coefficients = s.part(step)[: s.directions.shape[1]]
            change += s.placed(s.directions @ coefficients, len(self.metric))
        return change

    def move(self, variables: Vector, step: Vector) -> Vector:
        """The variables after a step in x, exactly within the bounds."""
        return self._clipped(variables + self.push(step))

    def step_bounds(self, variables: Vector) -> Box | None:
        """The least and greatest step in x that the bounds allow."""
        if self.bounds is None:
            return None
        low, high = (divide(bound - variables, self.metric) for bound in self.bounds)
        moving = self.metric > 0
        return jnp.where(moving, low, -jnp.inf), jnp.where(moving, high, jnp.inf)

    def admit(self, variables: Vector) -> Vector:
        """The variables at their pins, and moved into the bounds and the subspaces."""
        return self.within_subspaces(self._clipped(self.with_pins(variables)))

    def with_pins(self, variables: Vector) -> Vector:
        if self.pinned is None:
            return variables
        return namespace(self, variables).where(self.pinned, self.pins, variables)

    def within_subspaces(self, variables: Vector) -> Vector:
        for s in self.subspaces:
            variables = s.with_part(variables, s.nearest(s.part(variables), s.part(self.fixed)))
        return variables

    def completed(self, first: Vector) -> Vector:
        """All the variables, from the first ones. The rest are those of the guess."""
        return joined(first, self.guess[len(first) :])

    def corner(self, far: Flag) -> Vector:
        """The guess with each bounded variable at its larger bound or, unless `far`, between."""
        if self.bounds is None:
            return self.guess
        xp = namespace(self, far)
        is_bounded = xp.isfinite(self.bounds[1] - self.bounds[0]) & ~self.fixed
        low, high = (xp.where(is_bounded, bound, self.guess) for bound in self.bounds)
        return select(far, xp.where(abs(low) < abs(high), high, low), (low + high) / 2)

    def _clipped(self, variables: Vector) -> Vector:
        if self.bounds is None:
            return variables
        xp = namespace(variables, self.bounds)
        clipped = xp.clip(variables, *self.bounds)
        for s in self.subspaces:  # To cut off more would take the control out of its subspace.
            own = s.part(variables)
            is_far = abs(s.part(clipped) - own) > _ROUND_OFF * abs(own).max()
            clipped = s.with_part(clipped, xp.where(is_far, own, s.part(clipped)))
        return clipped
