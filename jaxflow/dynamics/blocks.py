"""Dynamics that carry each bin of a `Partition` apart, as if it were a member of an ensemble."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import AnyArray, Scalar
from jaxflow.dynamics.base import Dynamics, Ensemble, Jacobian, JacobianCost, Measure, Paths, Shares
from jaxflow.dynamics.jacobians import Sweep
from jaxflow.dynamics.matrices import MatrixDynamics, Offsets, normalised, offset_angles
from jaxflow.dynamics.partition import NOTHING
from jaxflow.dynamics.series import Coefficients, Directions, States, Widths, each_operator
from jaxflow.dynamics.sparse import Static

T = TypeVar("T")
InBins = Complex[Array, "*many bins rows size"]


class BlockDynamics(Dynamics):
    """It gives what the whole equation's would, for states like those that it was made for.

    Attributes:
        bins: with each bin of the first member, then each of the second, and so on.
        offsets: the energy that was taken off each term of the whole equation.
        layout: the partition's `places`.
    """

    bins: MatrixDynamics
    weights: Shares
    offsets: Offsets
    layout: Static = eqx.field(static=True)
    states: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    unitary: bool = eqx.field(static=True)

    def run(
        self, coefficients: Coefficients, widths: Widths, initial: Ensemble, keep: bool
    ) -> tuple[Ensemble, Paths | None]:
        starts = self._apart(initial)
        final, paths = self.bins.propagated(coefficients, widths, _as_members(starts), keep)
        phases = self._phases(coefficients, widths)
        final = self._together(final.reshape(starts.shape) * phases[:, -1])
        if paths is not None:
            paths = paths.reshape(*starts.shape[:2], *paths.shape[1:]).swapaxes(1, 2)
            paths = self._together(paths * phases[:, :-1])
        return normalised(final, initial) if self.unitary else final, paths

    @property
    def dimension(self) -> int:
        return self.levels

    @property
    def shares(self) -> Shares:
        return self.weights

    @property
    def serves_any_state(self) -> bool:
        return False

    def of_each_member(self, function: Callable[..., T], *beside: AnyArray) -> T:
        def alone(bins: MatrixDynamics, offsets: Array, *entries: AnyArray) -> T:
            member = replace(self, bins=bins, offsets=offsets[None], weights=np.ones(1))
            return function(member, *entries)

        return self.bins.in_groups(len(self._places), alone, self.offsets, *beside)

    def phase_steps(
        self, coefficients: Coefficients, widths: Widths
    ) -> Float[AnyArray, "members steps"]:
        return offset_angles(self.offsets, coefficients, widths)

    def check_range(self, coefficients: Coefficients, widths: Widths, key: str) -> None:
        self.bins.check_range(coefficients, widths, key)

    @property
    def has_costate(self) -> bool:
        return self.unitary

    def jacobian_cost(self, steps: int, states: int, residuals: int) -> JacobianCost | None:
        cost = self.bins.jacobian_cost(steps, self._rows, residuals)
        return cost and cost._replace(rank=residuals)

    def jacobian(
        self,
        coefficients: Coefficients,
        widths: Widths,
        initial: States,
        directions: Directions | None,
        measure: Measure,
        factored: bool,
    ) -> Jacobian:
        starts = self._apart(self.shared(initial))
        sweep = self.bins.sweep(coefficients, widths, _as_members(starts), directions, False)
        final, whole, changes = (x.reshape(*starts.shape[:2], *x.shape[1:]) for x in sweep)

        # A coefficient also turns each bin's phase, by its operator's offset.
        along = each_operator(coefficients) if directions is None else directions
        offsets = self.bins.offsets[:, 1:].reshape(*starts.shape[:2], -1)
        turns = jnp.einsum("n,nvk,mbk->mbnv", widths, along, offsets)
        changes -= 1j * turns[..., None, None] * starts[:, :, None, None]
        phases = self._phases(coefficients, widths)[:, -1]

        def of_bins(share: Scalar, final: InBins) -> tuple[Float[Array, " residuals"], Scalar]:
            return measure(share, normalised(self._together(final), initial))

        sweep = Sweep(final * phases, whole * phases, jnp.moveaxis(changes, 1, 3))
        return sweep.jacobian(of_bins, self.shares)

    @property
    def can_roughen(self) -> bool:
        return self.bins.can_roughen

    def roughened(self) -> Self:
        return replace(self, bins=self.bins.roughened())

    def gradient_time(self, steps: int, states: int) -> float:
        return self.bins.gradient_time(steps, self._rows)

    def gradient_bytes(self, steps: int, states: int) -> float:
        return self.bins.gradient_bytes(steps, self._rows)

    @property
    def is_vectorised(self) -> bool:
        return self.bins.is_vectorised

    @property
    def gathers(self) -> bool:
        return self.bins.gathers

    @property
    def _places(self) -> np.ndarray:
        return self.layout.arrays[0]

    @property
    def _rows(self) -> int:
        return self._places.shape[1]

    def _apart(self, states: Ensemble) -> InBins:
        return _read(states.reshape(len(states), -1), self._places)

    def _together(self, parts: InBins) -> Complex[Array, "*many states size"]:
        places = self._places.ravel()
        is_used = places != NOTHING
        sources = np.full(self.states * self.size, NOTHING)
        sources[places[is_used]] = np.flatnonzero(is_used)
        return _read(parts.reshape(*parts.shape[:-3], -1), sources.reshape(self.states, self.size))

    def _phases(
        self, coefficients: Coefficients, widths: Widths
    ) -> Complex[Array, "members steps+1 bins 1 1"]:
        """Those that the bins' states lack at each edge of the steps."""
        angles = self.bins.phase_steps(coefficients, widths)
        angles *= self.size == self.levels  # A density matrix has none.
        by_member = angles.reshape(len(self.shares), -1, len(widths)).mT
        totals = jnp.pad(jnp.cumsum(by_member, 1), [(0, 0), (1, 0), (0, 0)])
        return jnp.exp(-1j * totals)[..., None, None]


def _as_members(parts: InBins) -> Ensemble:
    return parts.reshape(-1, *parts.shape[-2:])


def _read(values: Complex[Array, "*many count"], table: np.ndarray) -> Array:
    return jnp.where(table == NOTHING, 0, jnp.asarray(values)[..., table.clip(0)])
