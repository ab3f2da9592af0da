"""What a solver sees of a problem: a nonlinear program over the flattened pulse."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Generic, Literal, Protocol, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import Scalar, divide, joined, namespace, rms, root
from jaxflow.module import Module
from jaxflow.solvers.constraints import Column, Constraints, Vector
from jaxflow.solvers.local import Limit, Linear, Samples, Stencil
from jaxflow.solvers.subspace import Subspace

Pulse = Float[Any, "controls slots"]
Gradient = Literal["autodiff", "adjoint", "sampled"]
GRADIENTS = ("autodiff", "adjoint", "sampled")

# The active-set method takes in one inequality at a time, so it serves no more than these.
_FEW_INEQUALITIES = 12


class Objective(Protocol):
    """J, which never exceeds `ceiling` and ranges over `span` (infinite and 0 if not `spanned`).

    `baseline` is its value where nothing is achieved and no penalty is paid.
    `squares` counts the residuals r with J = ceiling − ‖r‖², if there are any. Where that depends
    on the signs of traced weights, `definite` says whether it holds; otherwise it is None. Their
    Jacobian comes as two factors of the inner size `rank`, or as one matrix. A gradient takes about
    `gradient_time` nanoseconds, and a Jacobian as long as `jacobian_cost` gradients.
    """

    ceiling: Any
    baseline: Any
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
        bounded: whether each control has bounds.
        limits: those on each sample. In an `interior` program the bounds are the last of them.
        vectors: vector-valued constraints, which `prepared` adds to the dense rows.
        margins: in an epigraph form, the rows that keep t below every member's J; added likewise.
        pinned: the samples that must be zero. The envelope is zero there too.
        ends: the name and the controls of each constraint that pins the first and last samples.
        interior: whether subproblems go to the interior-point method.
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
    bounded: tuple[bool, ...] = eqx.field(static=True)
    limits: tuple[Limit, ...] = ()
    vectors: tuple[Constraints, ...] = ()
    margins: Constraints | None = None
    pinned: Bool[Any, " values"] | None = None
    ends: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True, default=())
    interior: bool = eqx.field(static=True, default=False)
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
        for vector in () if paper else filter(None, (*self.vectors, self.margins)):
            constraints = constraints.joined(vector)
        for subspace in self.subspaces:
            if subspace.by_rows:
                rows = self._placed(subspace.excluded(), subspace)
                ends = (np.zeros(len(rows)),) * 2
                null = Constraints(rows, np.zeros(rows.shape), {}, *ends, None, (), 0, ())
                constraints = constraints.joined(null)
        program = replace(program, constraints=constraints, length=length)
        spanned = any(self.bounded[s.control] for s in program.subspaces)
        if paper or not (self.limits or spanned or constraints.inequalities > _FEW_INEQUALITIES):
            return program
        return replace(program, limits=self.limits + self._bounds_as_limits(), interior=True)

    def _bounds_as_limits(self) -> tuple[Limit, ...]:
        if self.bounds is None:
            return ()
        controls = np.flatnonzero(self.bounded)
        stencil, ends = Stencil(tuple((k,) for k in controls.tolist())), self.bounds
        low, high = (self.rows_of(end)[controls] for end in ends)
        return (
            Linear("the bounds", stencil, low, high, (1, -1), False, np.ones((1, 1, low.shape[1]))),
        )

    def with_metric(self, metric: Pulse) -> Program:
        subspaces = tuple(s.with_metric(metric[s.control]) for s in self.subspaces if not s.by_rows)
        plain = ~np.isin(range(len(metric)), [subspace.control for subspace in subspaces])
        return replace(self, metric=(metric * plain[:, None]).ravel(), subspaces=subspaces)

    @property
    def roots(self) -> Vector:
        """√w for every value: ‖roots·u‖ is the L² norm."""
        return jnp.resize(jnp.sqrt(self.weights), self.guess.shape)

    @property
    def coefficients(self) -> tuple[np.ndarray, Float[Any, "coefficients controls slots"]]:
        """Which of the coordinates x move along subspaces, and the change of u that each makes."""
        places = [
            s.control * len(self.weights) + np.arange(s.directions.shape[1]) for s in self.subspaces
        ]
        changes = jnp.vstack([self._placed(s.directions.T, s) for s in self.subspaces])
        return np.concatenate(places), changes.reshape(-1, *self.envelope.shape)

    @property
    def multipliers(self) -> int:
        """How many there are: for the dense rows, and then for the limits."""
        return len(self.constraints.lower) + sum(limit.upper.size for limit in self.limits)

    def pulse_of(self, values: Vector) -> Float[Any, "*controls slots"]:
        """The pulse in the guess's shape, without an epigraph's t."""
        return values[: math.prod(self.shape)].reshape(self.shape)

    def values_of(self, pulse: Float[Any, "*controls slots"]) -> Vector:
        """The inverse of `pulse_of`, with t below every J."""
        return joined(pulse.ravel(), self.guess[pulse.size :])

    def tight(self, values: Vector) -> Vector:
        """With an epigraph's t as high as it can be, so that it is J."""
        return values if self.margins is None else cast(Any, self.objective).tight(values)

    def rows_of(self, values: Vector) -> Pulse:
        return values.reshape(self.envelope.shape)

    def by_limit(self, values: Column) -> list[Samples]:
        """One value for each row of the limits, split among them."""
        ends = np.cumsum([0, *(limit.upper.size for limit in self.limits)])
        spans = zip(self.limits, ends, ends[1:], strict=False)
        return [values[a:b].reshape(limit.upper.shape) for limit, a, b in spans]

    def excess(self, pulse: Vector) -> Column:
        """The signed violation of each row of the limits."""
        return _flat([limit.excess(self.rows_of(pulse)) for limit in self.limits])

    def drifts(self, pulse: Vector) -> Column:
        """The same, relative to each row's scale."""
        rows, floor = self.rows_of(pulse), self.rows_of(self.constraints.floor)
        return self.excess(pulse) / _flat([limit.scales(rows, floor) for limit in self.limits])

    def stated_multipliers(self, multipliers: Column) -> Column:
        """dJ/d(target) of each named row, each vector and each limit, as they were stated."""
        held, first, totals = self.constraints, len(self.constraints.names), []
        for vector in self.vectors:
            totals.append(multipliers[first : (first := first + len(vector.lower))].sum())
        for limit, own in zip(
            self.limits, self.by_limit(multipliers[len(held.lower) :]), strict=True
        ):
            totals.append((abs(own) if limit.magnitude else own).sum())
        named = held.stated_multipliers(multipliers)
        return joined(named, namespace(totals).array(totals))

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
        if self.bounds is None or self.interior:
            return None
        low, high = (divide(bound - pulse, self.metric) for bound in self.bounds)
        return jnp.where(self.metric > 0, low, -jnp.inf), jnp.where(self.metric > 0, high, jnp.inf)

    def admit(self, pulse: Vector) -> Vector:
        """The pulse, moved into the bounds and the subspaces, and zero where it is pinned."""
        return self.within_subspaces(self._clipped(self.with_pins(pulse)))

    def with_pins(self, pulse: Vector) -> Vector:
        return pulse if self.pinned is None else namespace(self, pulse).where(self.pinned, 0, pulse)

    def within_subspaces(self, pulse: Vector) -> Vector:
        rows = list(pulse.reshape(self.envelope.shape))
        for s in self.subspaces:
            if not s.by_rows:
                rows[s.control] = s.nearest(rows[s.control], self.envelope[s.control] == 0)
        return namespace(rows).concatenate(rows)

    def perturbed(self, pulse: Vector, noise: Pulse) -> Vector:
        """The pulse plus noise, in units of its own amplitude or of half a turn if that is more."""
        xp, rows = namespace(self, pulse), pulse.reshape(self.envelope.shape)
        amplitudes = xp.maximum(rms(rows), np.pi * self.scales)
        if self.bounds is not None:
            ranges = (self.bounds[1] - self.bounds[0])[:: len(self.weights)]
            amplitudes = xp.minimum(amplitudes, ranges / 2)
        noisy = rows[: len(noise)] + amplitudes[: len(noise), None] * noise
        return self.admit(self.values_of(noisy))

    def _clipped(self, pulse: Vector) -> Vector:
        """Within the bounds. Of a control in a subspace, only round-off may be cut off."""
        if self.bounds is None:
            return pulse
        xp, rows = namespace(pulse, self.bounds), self.rows_of(pulse)
        clipped = self.rows_of(xp.clip(pulse, *self.bounds))
        spanned = np.isin(range(len(rows)), [s.control for s in self.subspaces if not s.by_rows])
        if (spanned & self.bounded).any():
            far = abs(clipped - rows) > 1e-12 * abs(rows).max(1, keepdims=True)
            clipped = xp.where(spanned[:, None] & far, rows, clipped)
        return clipped.ravel()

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


def _flat(parts: list[Samples]) -> Column:
    return joined(*(part.ravel() for part in parts))
