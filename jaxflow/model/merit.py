"""A figure of merit as a function of the samples, and the ways in which one is made of others.

| kind | is |
|---|---|
| `Functional` | J of one objective, for variants of one system |
| `NoiseLoss` | minus what noise costs them |
| `Mixture` | the mean of such figures, for members with their own systems or objectives |
| `SharedPhases` | a figure with one set of free phases for all its members |
| `Sum`, `Worst` | one figure plus another; the least of the members' |
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxflow import devices, sharding
from jaxflow.arrays import AnyArray, Scalar, joined
from jaxflow.compiling import Compiled, is_plain_call
from jaxflow.dynamics.base import Dynamics, Shares
from jaxflow.model.phases import Forms, Phases, best_phases
from jaxflow.module import Module, derived
from jaxflow.solvers.program.objective import Jacobian, Residuals
from jaxflow.solvers.shapes import Flag, Rows, Vector

PerMember = Float[AnyArray, " members"]


class _Range:
    """What a merit must have. It is no dataclass, so each may be a field or a property."""

    ceiling: Scalar
    baseline: Scalar
    span: Scalar
    definite: Flag | None
    spanned: bool
    squares: int


class Merit(Module, _Range):
    """The protocol `Objective` of the solvers explains its range, `squares` and its estimates."""

    @property
    @abc.abstractmethod
    def shares(self) -> Shares: ...

    @property
    def ceilings(self) -> PerMember:
        return self.ceiling * np.ones(len(self.shares))

    @property
    def parts(self) -> list["Merit"]:
        """The figures of which it is made, each for one system. Noise is left out."""
        return [self]

    # Its value and its gradient.

    @abc.abstractmethod
    def of_members(self, values: Vector) -> PerMember: ...

    @abc.abstractmethod
    def linearise_members(self, values: Vector) -> tuple[PerMember, Rows]:
        """The same with each one's gradient, for about the cost of one gradient of them all."""

    def value(self, values: Vector) -> Scalar:
        return self.of_members(values) @ self.shares

    def __call__(self, values: Vector) -> Scalar:
        return self.value(values)

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self.value)(values)

    # As a sum of squares.

    @abc.abstractmethod
    def residuals(self, values: Vector) -> tuple[Residuals, Scalar]: ...

    @abc.abstractmethod
    def jacobian(self, values: Vector) -> Jacobian: ...

    def whole_jacobian(self, values: Vector) -> tuple[Residuals, Rows, Scalar]:
        """With its factors multiplied."""
        residuals, left, right, value = self.jacobian(values)
        return residuals, right if left is None else left @ right, value

    @property
    def can_roughen(self) -> bool:
        return False

    def roughened(self) -> Self:
        def is_dynamics(part: object) -> bool:
            return isinstance(part, Dynamics)

        def rough(part: object) -> object:
            return part.roughened() if isinstance(part, Dynamics) else part

        return jax.tree.map(rough, self, is_leaf=is_dynamics)

    # Free phases.

    def forms(self, values: Vector) -> Forms:
        """The members' mean, for each gate that has free phases."""
        return {}

    def with_phases(self, phases: Phases) -> Self:
        """With those of some gates fixed, unless they are already."""
        return self

    # Estimates.

    @property
    @abc.abstractmethod
    def gradient_time(self) -> float: ...

    @property
    @abc.abstractmethod
    def jacobian_cost(self) -> float: ...

    @abc.abstractmethod
    def working_bytes(self, fits: bool) -> float:
        """The dynamics' memory for a gradient or, if a method `fits`, for a few reverse passes."""

    @property
    def jacobian_bytes(self) -> float:
        return 0

    @property
    def rank(self) -> int:
        return self.squares

    @property
    def gathers(self) -> bool:
        """Whether its time goes into indexed reads."""
        return False

    @property
    def is_vectorised(self) -> bool:
        """Whether several like it are faster all at once than in turn."""
        return False


def _of_inner(name: str) -> property:
    return property(lambda self: getattr(self.inner, name))


class Wrapper(Merit):
    """The base of a figure that is another one, but for what it overrides."""

    inner: Merit

    ceiling = _of_inner("ceiling")
    ceilings = _of_inner("ceilings")
    baseline = _of_inner("baseline")
    span = _of_inner("span")
    definite = _of_inner("definite")
    spanned = _of_inner("spanned")
    squares = _of_inner("squares")
    shares = _of_inner("shares")
    parts = _of_inner("parts")
    gradient_time = _of_inner("gradient_time")
    jacobian_cost = _of_inner("jacobian_cost")
    jacobian_bytes = _of_inner("jacobian_bytes")
    can_roughen = _of_inner("can_roughen")
    gathers = _of_inner("gathers")

    def of_members(self, values: Vector) -> PerMember:
        return self.inner.of_members(values)

    def linearise_members(self, values: Vector) -> tuple[PerMember, Rows]:
        return self.inner.linearise_members(values)

    def residuals(self, values: Vector) -> tuple[Residuals, Scalar]:
        return self.inner.residuals(values)

    def jacobian(self, values: Vector) -> Jacobian:
        return self.inner.jacobian(values)

    def forms(self, values: Vector) -> Forms:
        return self.inner.forms(values)

    def with_phases(self, phases: Phases) -> Self:
        return replace(self, inner=self.inner.with_phases(phases))

    def working_bytes(self, fits: bool) -> float:
        return self.inner.working_bytes(fits)


class Worst(Wrapper):
    """The least of the members' figures, which is no sum of squares."""

    squares = 0  # type: ignore[assignment]

    @property
    def ceiling(self) -> Scalar:  # type: ignore[override]
        return self.inner.ceilings.min()

    def value(self, values: Vector) -> Scalar:
        # The derivative of `min` seeks the values that equal the least, and finds none where the
        # compiler has computed them twice, with different round-off.
        each = self.of_members(values)
        return each[jnp.argmin(each)]


class Sum(Wrapper):
    """A figure and a `penalty`, which is never positive."""

    penalty: Merit

    @property
    def squares(self) -> int:  # type: ignore[override]
        return self.inner.squares and self.inner.squares + self.penalty.squares

    def value(self, values: Vector) -> Scalar:
        return self.inner.value(values) + self.penalty.value(values)

    def of_members(self, values: Vector) -> PerMember:
        return self.inner.of_members(values) + self.penalty.of_members(values)

    def linearise_members(self, values: Vector) -> tuple[PerMember, Rows]:
        both = (part.linearise_members(values) for part in (self.inner, self.penalty))
        return jax.tree.map(jnp.add, *both)

    def residuals(self, values: Vector) -> tuple[Residuals, Scalar]:
        own, value = self.inner.residuals(values)
        others, penalty = self.penalty.residuals(values)
        return joined(own, others), value + penalty

    def jacobian(self, values: Vector) -> Jacobian:
        own, own_rows, value = self.inner.whole_jacobian(values)
        others, other_rows, penalty = self.penalty.whole_jacobian(values)
        return joined(own, others), None, joined(own_rows, other_rows), value + penalty

    @property
    def gradient_time(self) -> float:  # type: ignore[override]
        return self.inner.gradient_time + self.penalty.gradient_time

    @property
    def jacobian_cost(self) -> float:  # type: ignore[override]
        times = (part.jacobian_cost * part.gradient_time for part in (self.inner, self.penalty))
        return sum(times) / self.gradient_time

    def working_bytes(self, fits: bool) -> float:
        return self.inner.working_bytes(fits) + self.penalty.working_bytes(fits)


class SharedPhases(Wrapper):
    """With the phases that are best for the members' mean, in each gate that shares them."""

    def phases(self, values: Vector) -> Phases:
        return best_phases({gate: form for gate, form in self.forms(values).items() if gate.shared})

    def value(self, values: Vector) -> Scalar:
        return self._fixed(values).value(values)

    def of_members(self, values: Vector) -> PerMember:
        return self._fixed(values).of_members(values)

    def residuals(self, values: Vector) -> tuple[Residuals, Scalar]:
        return self._fixed(values).residuals(values)

    def linearise_members(self, values: Vector) -> tuple[PerMember, Rows]:
        each, rows = self._fixed(values).linearise_members(values)
        return each, rows + self._through_phases(lambda fixed: fixed.of_members(values), values)

    def jacobian(self, values: Vector) -> Jacobian:
        residuals, rows, value = self._fixed(values).whole_jacobian(values)
        rows += self._through_phases(lambda fixed: fixed.residuals(values)[0], values)
        return residuals, None, rows, value

    @property
    def gradient_time(self) -> float:  # type: ignore[override]
        return 2 * self.inner.gradient_time

    def _fixed(self, values: Vector) -> Merit:
        return self.inner.with_phases(self.phases(values))

    def _through_phases(self, function: Callable[[Merit], Vector], values: Vector) -> Rows:
        """The part of a function's Jacobian that comes from the change of the best phases."""
        by_phases = jax.jacfwd(lambda phases: function(self.inner.with_phases(phases)))
        left = by_phases(self.phases(values))
        right = jax.jacrev(self.phases)(values)
        return sum(left[gate] @ right[gate] for gate in left)


class Negative(Module):
    """Minus a figure, as a constraint holds the loss to noise."""

    merit: Merit

    def __call__(self, values: Vector) -> Scalar:
        return -self.merit.value(values)


def on_every_device(merit: Merit) -> Merit:
    """Divided among as many as it is worth. Inside a transformation, that is the user's to do."""
    if not is_plain_call():
        return merit
    used = sharding.worth_using(merit, merit.gradient_time, devices.chosen() or jax.local_devices())
    if len(used) == 1:
        return merit
    return derived(merit, tuple(used), partial(sharding.placed, devices=used))


@Compiled
def value_of(merit: Merit, values: Vector) -> Scalar:
    return merit.value(values)


@Compiled
def each_member(merit: Merit, values: Vector) -> PerMember:
    return merit.of_members(values)


@Compiled
def value_and_gradient_of(merit: Merit, values: Vector) -> tuple[Scalar, Vector]:
    return merit.value_and_gradient(values)


@Compiled
def phases_of(merit: Merit, values: Vector) -> Phases:
    """For each gate with free phases, the one set that is best for the members' mean."""
    return best_phases(merit.forms(values))
