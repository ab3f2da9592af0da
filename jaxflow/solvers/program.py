"""What a solver sees of a problem: a nonlinear program over the flattened pulse."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Generic, Literal, Protocol, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import Scalar, divide, namespace, rms, root
from jaxflow.module import Module
from jaxflow.solvers.constraints import Constraints, Vector
from jaxflow.solvers.subspace import Subspace

Pulse = Float[Any, "controls slots"]
Gradient = Literal["autodiff", "adjoint", "sampled"]
GRADIENTS = ("autodiff", "adjoint", "sampled")


class Objective(Protocol):
    """J, which never exceeds `ceiling` and ranges over `span` (infinite and 0 if not `spanned`).

    `squares` counts the residuals r with J = ceiling − ‖r‖², if there are any. Where that depends
    on the signs of traced weights, `definite` says whether it holds; otherwise it is None. Their
    Jacobian comes as two factors of the inner size `rank`, or as one matrix. A gradient takes about
    `gradient_time` nanoseconds, and a Jacobian as long as `jacobian_cost` gradients.
    """

    ceiling: Any
    span: Any
    definite: Bool[Any, ""] | None
    spanned: bool
    squares: int

    @property
    def rank(self) -> int: ...

    @property
    def gradient_time(self) -> float: ...

    @property
    def jacobian_cost(self) -> float: ...

    @property
    def jacobian_bytes(self) -> float: ...

    def value(self, pulse: Vector) -> Scalar: ...

    def value_and_gradient(self, pulse: Vector) -> tuple[Scalar, Vector]: ...

    def jacobian(self, pulse: Vector) -> tuple[Array, Array | None, Array, Scalar]: ...

    def residuals(self, pulse: Vector) -> tuple[Float[Array, " squares"], Scalar]: ...


J = TypeVar("J", bound=Objective)


class Program(Module, Generic[J]):
    """Maximise J(u) within the constraints, the subspaces and the bounds.

    Solvers step in coordinates x, in which the metric is Euclidean: δu = metric·δx. With
    metric = √(S/w), the dot products of gradients in x are the paper's Gram matrix. A control in
    a subspace has the metric 0, and its first coordinates move it along the subspace.

    Attributes:
        weights: the quadrature weights w of one control, which define the L² norm.
        scales: for each control, an amplitude that changes J by much of its range.
        length: the size of such a change in x.
        shape: that of a pulse before it is flattened.
        surrogate: a sum of squares with nearly the Hessian of J, where J is none itself.
    """

    objective: J
    constraints: Constraints
    subspaces: tuple[Subspace, ...]
    bounds: tuple[Vector, Vector] | None
    guess: Vector
    envelope: Pulse
    weights: Float[Any, " slots"]
    scales: Float[Any, " controls"]
    shape: tuple[int, ...] = eqx.field(static=True)
    metric: Vector = None
    length: Scalar = None
    surrogate: Any = None

    @property
    def least_squares(self) -> Objective:
        """The objective whose residuals Gauss–Newton uses."""
        return self.objective if self.surrogate is None else self.surrogate

    def prepared(self, paper: bool) -> Program:
        """Ready to solve: in the paper's metric, or in one that is blind to units."""
        metric, duration = root(self.envelope) / self.weights**0.5, self.weights.sum()
        length = duration**0.5 * self.scales.max()
        if not paper:
            peaks = root(self.envelope.max(axis=1))
            metric = metric * divide(self.scales * duration**0.5, peaks)[:, None]
            length = np.float64(1)
        program, constraints = self.with_metric(metric), self.constraints
        if not paper and len(constraints.affine) > 1:
            start = program.admit(self.guess)
            constraints = constraints.orthonormalised(program.pull(constraints.linear), start)
        for subspace in self.subspaces:
            if subspace.bounded:
                constraints = constraints.with_null_rows(
                    self._placed(subspace.excluded(), subspace)
                )
        return replace(program, constraints=constraints, length=length)

    def with_metric(self, metric: Pulse) -> Program:
        subspaces = tuple(s.with_metric(metric[s.control]) for s in self.subspaces if not s.bounded)
        plain = ~np.isin(range(len(metric)), [subspace.control for subspace in subspaces])
        return replace(self, metric=(metric * plain[:, None]).ravel(), subspaces=subspaces)

    @property
    def roots(self) -> Vector:
        """√w for every value: ‖roots·u‖ is the L² norm."""
        return jnp.resize(jnp.sqrt(self.weights), self.guess.shape)

    def pull(self, gradients: Float[Any, "*rows values"]) -> Float[Any, "*rows values"]:
        """Derivatives by u, as derivatives by x."""
        pulled = gradients * self.metric
        for s in self.subspaces:
            pulled = pulled + self._placed(self._of(gradients, s) @ s.directions, s)
        return pulled

    def push(self, step: Vector) -> Vector:
        """A step in x, as a change of u."""
        change = step * self.metric
        for s in self.subspaces:
            change += self._placed(s.directions @ self._of(step, s)[: s.directions.shape[1]], s)
        return change

    def move(self, pulse: Vector, step: Vector) -> Vector:
        """u after a step in x, exactly within the bounds."""
        return self._clipped(pulse + self.push(step))

    def step_bounds(self, pulse: Vector) -> tuple[Vector, Vector] | None:
        """The least and greatest step in x that the bounds allow."""
        if self.bounds is None:
            return None
        low, high = (divide(bound - pulse, self.metric) for bound in self.bounds)
        return jnp.where(self.metric > 0, low, -jnp.inf), jnp.where(self.metric > 0, high, jnp.inf)

    def admit(self, pulse: Vector) -> Vector:
        """The pulse, moved into the bounds and the subspaces."""
        return self.within_subspaces(self._clipped(pulse))

    def within_subspaces(self, pulse: Vector) -> Vector:
        rows = list(pulse.reshape(self.envelope.shape))
        for s in self.subspaces:
            if not s.bounded:
                rows[s.control] = s.nearest(rows[s.control], self.envelope[s.control] == 0)
        return namespace(rows).concatenate(rows)

    def perturbed(self, pulse: Vector, noise: Pulse) -> Vector:
        """The pulse plus noise, in units of its own amplitude or of half a turn if that is more."""
        xp, rows = namespace(self, pulse), pulse.reshape(self.envelope.shape)
        amplitudes = xp.maximum(rms(rows), np.pi * self.scales)
        if self.bounds is not None:
            ranges = (self.bounds[1] - self.bounds[0])[:: len(self.weights)]
            amplitudes = xp.minimum(amplitudes, ranges / 2)
        return self.admit((rows + amplitudes[:, None] * noise).ravel())

    def _clipped(self, pulse: Vector) -> Vector:
        xp = namespace(pulse, self.bounds)
        return pulse if self.bounds is None else xp.clip(pulse, *self.bounds)

    def _of(
        self, values: Float[Any, "*rows values"], subspace: Subspace
    ) -> Float[Any, "*rows slots"]:
        return values[..., subspace.control * len(self.weights) :][..., : len(self.weights)]

    def _placed(
        self, block: Float[Any, "*rows n"], subspace: Subspace
    ) -> Float[Any, "*rows values"]:
        before = subspace.control * len(self.weights)
        ends = before, self.guess.size - before - block.shape[-1]
        return namespace(block).pad(block, [(0, 0)] * (block.ndim - 1) + [ends])
