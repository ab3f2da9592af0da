"""The mean figure of an ensemble whose members have their own systems or objectives."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflow.arrays import AnyArray, Scalar, joined, namespace, root
from jaxflow.dynamics.base import Shares
from jaxflow.model.merit import Merit, PerMember
from jaxflow.model.phases import Forms, Phases
from jaxflow.model.stacks import Stacks, end_to_end
from jaxflow.solvers.program.objective import Jacobian, Residuals
from jaxflow.solvers.shapes import Flag, Rows, Vector


class _Estimates(NamedTuple):
    gradient_time: float
    jacobian_time: float
    jacobian_bytes: float
    gradient_bytes: float
    can_roughen: bool
    gathers: bool

    @classmethod
    def of(cls, parts: Sequence[Merit]) -> _Estimates:
        return cls(
            gradient_time=sum(part.gradient_time for part in parts),
            jacobian_time=sum(part.jacobian_cost * part.gradient_time for part in parts),
            jacobian_bytes=sum(part.jacobian_bytes for part in parts),
            gradient_bytes=sum(part.working_bytes(fits=False) for part in parts),
            can_roughen=any(part.can_roughen for part in parts),
            gathers=any(part.gathers for part in parts),
        )


class Mixture(Merit):
    """One figure for each family of members, weighted by the families' shares.

    Attributes:
        order: where each member of the ensemble is among the results of the stacks.
    """

    families: Stacks[Merit]
    weights: Float[AnyArray, " families"]
    member_shares: Shares
    member_ceilings: Float[AnyArray, " members"]
    ceiling: Scalar
    baseline: Scalar
    span: Scalar
    definite: Flag | None
    spanned: bool = eqx.field(static=True)
    squares: int = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)
    estimates: _Estimates = eqx.field(static=True)

    @classmethod
    def of(cls, parts: Sequence[Merit], members: Sequence[Sequence[int]], shares: Shares) -> Merit:
        """`members` has each family's places in the ensemble. One family stands for itself."""
        if len(parts) == 1:
            return parts[0]
        families = Stacks.of(parts, lambda part: part.is_vectorised)
        stacked = [family for places in families.places for family in places]
        order = np.argsort([member for family in stacked for member in members[family]])
        weights = namespace(shares).stack([shares[np.array(own)].sum() for own in members])

        def mean(name: str) -> Scalar:
            values = [getattr(part, name) for part in parts]
            xp = namespace(values, weights)
            return weights @ xp.where(weights > 0, xp.asarray(values), 0)  # It may be infinite.

        signs = [part.definite for part in parts if part.definite is not None]
        counts = [part.squares for part in parts]
        return cls(
            families=families,
            weights=weights,
            member_shares=shares,
            member_ceilings=joined(*(parts[family].ceilings for family in stacked))[order],
            ceiling=mean("ceiling"),
            baseline=mean("baseline"),
            span=mean("span"),
            definite=reduce(operator.and_, signs) if signs else None,
            spanned=any(part.spanned for part in parts),
            squares=sum(counts) if all(counts) else 0,
            order=tuple(order.tolist()),
            estimates=_Estimates.of(parts),
        )

    @property
    def shares(self) -> Shares:
        return self.member_shares

    @property
    def ceilings(self) -> PerMember:
        return self.member_ceilings

    @property
    def parts(self) -> list[Merit]:
        return self.families.parts()

    def value(self, values: Vector) -> Scalar:
        # Round-off in the weights must not lift it above the ceiling.
        mean = self._mean(self.families.map(lambda family: family.value(values)))
        return mean - lax.stop_gradient(jnp.maximum(mean - self.ceiling, 0))

    def of_members(self, values: Vector) -> PerMember:
        return self._in_order(self.families.map(lambda family: family.of_members(values)))

    def linearise_members(self, values: Vector) -> tuple[PerMember, Rows]:
        found = self.families.map(lambda family: family.linearise_members(values))
        each, rows = zip(*found, strict=True)
        return self._in_order(each), self._in_order(rows)

    def residuals(self, values: Vector) -> tuple[Residuals, Scalar]:
        found = self.families.map(lambda family: family.residuals(values))
        residuals, totals = zip(*found, strict=True)
        return self._weighted(residuals), self._mean(totals)

    def jacobian(self, values: Vector) -> Jacobian:
        found = self.families.map(lambda family: family.whole_jacobian(values))
        residuals, rows, totals = zip(*found, strict=True)
        return self._weighted(residuals), None, self._weighted(rows), self._mean(totals)

    def forms(self, values: Vector) -> Forms:
        total: Forms = {}
        found = self.families.map(lambda family: family.forms(values))
        for weights, forms in zip(self.families.spread(self.weights), found, strict=True):
            for gate, form in forms.items():
                total[gate] = total.get(gate, 0) + jnp.tensordot(weights, form, 1)
        return total

    def with_phases(self, phases: Phases) -> Self:
        return replace(self, families=self.families.changed(lambda own: own.with_phases(phases)))

    @property
    def gradient_time(self) -> float:
        return self.estimates.gradient_time

    @property
    def jacobian_cost(self) -> float:
        return self.estimates.jacobian_time / self.gradient_time

    @property
    def jacobian_bytes(self) -> float:
        return self.estimates.jacobian_bytes

    @property
    def can_roughen(self) -> bool:
        return self.estimates.can_roughen

    @property
    def gathers(self) -> bool:
        return self.estimates.gathers

    def working_bytes(self, fits: bool) -> float:
        return self.estimates.gradient_bytes

    def _mean(self, found: Sequence[Array]) -> Scalar:
        return sum(map(jnp.dot, self.families.spread(self.weights), found), jnp.zeros(()))

    def _weighted(self, found: Sequence[Array]) -> Array:
        pairs = zip(self.families.spread(root(self.weights)), found, strict=True)
        return end_to_end([(array.T * roots).T for roots, array in pairs])

    def _in_order(self, found: Sequence[Array]) -> Array:
        return end_to_end(found)[np.array(self.order)]
