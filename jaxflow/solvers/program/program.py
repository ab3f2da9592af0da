"""A nonlinear program: maximise J(u(v)) over a flat vector v, within blocks of constraints."""

from __future__ import annotations

from itertools import accumulate, pairwise

import equinox as eqx
import numpy as np

from jaxflow.arrays import Scalar, joined, namespace, padded
from jaxflow.module import Module
from jaxflow.solvers.program.blocks import Dense, DenseRows, Function, dense_rows, term_sizes
from jaxflow.solvers.program.charts import Chart
from jaxflow.solvers.program.local import Local, Samples
from jaxflow.solvers.program.maps import Map, Pullback
from jaxflow.solvers.program.mixing import Mixing
from jaxflow.solvers.program.objective import Jacobian, Objective, Residuals
from jaxflow.solvers.program.space import Space
from jaxflow.solvers.shapes import Box, Column, Pulse, Vector

# Where some rows begin and end among all.
Place = tuple[int, int]

# A sample that is computed has about so many times the round-off of one that is a variable.
_MAPPED_ROUND_OFF = 10


class Program(Module):
    """J and the blocks are functions of the samples. This composes them with the map.

    Any variables after the map's own are the solver's, such as the level of an `Epigraph`.

    Attributes:
        blocks: the dense ones and then the local ones, in the order of their multipliers.
        floor: samples too weak to matter, which give a row a size where the pulse vanishes.
        scalars: how many of the first rows were stated as one number each.
        places: for each block as it was stated, where its multipliers are, if it has any.
        interior: whether subproblems go to the interior-point method.
        mixing: how the scalar rows were made orthonormal, if they had to be.
        surrogate: a sum of squares with nearly the Hessian of J, where J is none itself.
        spare_rows: those that an interior-point subproblem keeps for an algorithm to fit.
    """

    objective: Objective
    map: Map
    space: Space
    blocks: tuple[Dense | Local, ...]
    floor: Vector
    scalars: int = eqx.field(static=True)
    places: tuple[Place | None, ...] = eqx.field(static=True)
    interior: bool = eqx.field(static=True)
    mixing: Mixing | None
    surrogate: Objective | None
    spare_rows: int = eqx.field(static=True, default=0, kw_only=True)

    @property
    def size(self) -> int:
        """How many variables there are."""
        return len(self.space.guess)

    @property
    def dense(self) -> list[Dense]:
        return [block for block in self.blocks if isinstance(block, Dense)]

    @property
    def local(self) -> list[Local]:
        return [block for block in self.blocks if isinstance(block, Local)]

    @property
    def rows(self) -> int:
        """How many there are in all, and so how many multipliers."""
        return sum(block.size for block in self.blocks)

    @property
    def dense_size(self) -> int:
        return sum(block.size for block in self.dense)

    @property
    def has_functions(self) -> bool:
        """Whether a constraint may be anything but quadratic in the variables."""
        is_mapped = self.map.curved and bool(self.blocks)
        return is_mapped or any(isinstance(block, Function) for block in self.blocks)

    @property
    def least_squares(self) -> Objective:
        """The objective whose residuals Gauss–Newton uses."""
        return self.objective if self.surrogate is None else self.surrogate

    # From the variables to the samples.

    def mapped(self, variables: Vector) -> Vector:
        """Those variables that the map takes."""
        return variables[: len(self.map.guess)]

    def samples(self, variables: Vector) -> Vector:
        return self.map.samples(self.mapped(variables))

    def pulse(self, variables: Vector) -> Pulse:
        return self.samples(variables).reshape(self.map.shape)

    def linearised_map(self, variables: Vector) -> tuple[Vector, Pullback]:
        samples, pull = self.map.linearise(self.mapped(variables))
        return samples, lambda gradients: padded(pull(gradients), self.size)

    def chart(self, variables: Vector) -> Chart:
        return self.map.chart(self.space, variables)

    # J.

    def value(self, variables: Vector) -> Scalar:
        return self.objective.value(self.samples(variables))

    def value_and_gradient(self, variables: Vector) -> tuple[Scalar, Vector]:
        samples, pull = self.linearised_map(variables)
        value, gradient = self.objective.value_and_gradient(samples)
        return value, pull(gradient)

    def residuals(self, variables: Vector) -> tuple[Residuals, Scalar]:
        return self.least_squares.residuals(self.samples(variables))

    def jacobian(self, variables: Vector, *, rough: bool = False) -> Jacobian:
        samples, pull = self.linearised_map(variables)
        objective = self.least_squares.roughened() if rough else self.least_squares
        residuals, left, right, value = objective.jacobian(samples)
        return residuals, left, pull(right), value

    def tight(self, variables: Vector) -> Vector:
        """With the solver's own variables at their best for this pulse."""
        return variables

    # The constraints.

    def dense_values(self, variables: Vector) -> Column:
        samples = self.samples(variables)
        return joined(*(block.values(samples) for block in self.dense))

    def dense_rows(self, variables: Vector) -> DenseRows:
        """The dense blocks, with their Jacobian by the variables."""
        samples, pull = self.map.linearise(self.mapped(variables))
        rows = dense_rows(self.dense, samples, self.floor)
        jacobian = self.map.without_round_off(pull(rows.jacobian), rows.jacobian)
        sizes = rows.sizes
        if self.map.curved:  # The variables have round-off of their own.
            own = term_sizes(jacobian, abs(self.mapped(variables)))
            sizes = namespace(sizes, own).maximum(sizes, own)
        return rows._replace(jacobian=padded(jacobian, self.size), sizes=sizes)

    def local_excess(self, variables: Vector) -> Column:
        """The signed violation of each local row."""
        pulse = self.pulse(variables)
        return joined(*(block.excess(pulse).ravel() for block in self.local))

    def local_errors(self, variables: Vector) -> Column:
        """The same, relative to each row's scale."""
        pulse = self.pulse(variables)
        floor = self.floor.reshape(self.map.shape)
        if self.map.curved:
            floor = floor + _MAPPED_ROUND_OFF * abs(pulse).max(-1, keepdims=True)
        scales = joined(*(block.scales(pulse, floor).ravel() for block in self.local))
        return self.local_excess(variables) / scales

    def by_local_block(self, values: Column) -> list[Samples]:
        """One value for each local row, split among the blocks."""
        spans = pairwise(accumulate((block.size for block in self.local), initial=0))
        pairs = zip(self.local, spans, strict=True)
        return [values[slice(*span)].reshape(block.upper.shape) for block, span in pairs]

    def step_bounds(self, variables: Vector) -> Box | None:
        """The bounds on a step in x, unless a local block stands for them."""
        if self.interior and not self.map.curved:
            return None
        return self.space.step_bounds(variables)

    def stated_multipliers(self, multipliers: Column) -> list[Column | None]:
        """Those of each block as it was stated."""
        if self.mixing is not None:
            scalar = multipliers[: self.scalars] @ self.mixing.forth
            multipliers = joined(scalar, multipliers[self.scalars :])
        return [place and multipliers[slice(*place)] for place in self.places]

    def solver_multipliers(self, scalar: Column) -> Column:
        """All of them, from those that were stated as one number each. The rest are 0."""
        mixed = scalar if self.mixing is None else scalar @ self.mixing.back
        return np.pad(mixed, (0, self.rows - self.scalars))

    def perturbed(self, variables: Vector, jitter: Vector) -> Vector:
        """The variables plus jitter, in units of a large jump or of half the bounds' range."""
        own = self.mapped(variables)
        amplitudes = self.map.jitter_amplitudes(own)
        if self.space.bounds is not None:
            low, high = map(self.mapped, self.space.bounds)
            amplitudes = namespace(amplitudes, low, high).minimum(amplitudes, (high - low) / 2)
        return self.space.admit(self.space.completed(own + amplitudes * jitter))
