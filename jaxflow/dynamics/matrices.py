"""The dynamics of matrices: an `Equation`, carried by the propagators of a `Plan`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflow.arrays import AnyArray, Scalar, is_traced
from jaxflow.dynamics.base import (
    COMPLEX_BYTES,
    Dynamics,
    Ensemble,
    Jacobian,
    JacobianCost,
    Measure,
    Paths,
    Shares,
)
from jaxflow.dynamics.exponentials import PADDED_SIZE
from jaxflow.dynamics.jacobians import PASSES, Sweep
from jaxflow.dynamics.plan import Plan
from jaxflow.dynamics.propagate import Propagator, jacobian, propagate, rough_jacobian
from jaxflow.dynamics.series import Coefficients, Directions, States, Widths, product, slot_norms
from jaxflow.errors import InputError
from jaxflow.sharding import Divisible, in_shares

T = TypeVar("T")
Offsets = Float[AnyArray, "members 1+operators"]

# An action follows a step of at least so many radians.
LEAST_SAFE_NORM = 1e3
# A gradient takes the states through the steps about three times. A sweep takes the identity
# through once, and a tangent for each term, which costs two passes.
_GRADIENT_PASSES = 3
_TANGENT_PASSES = 2
# How many arrays are held at once, fitted to XLA's figures: copies of the states' path in a
# gradient, by rotations and otherwise; of a block's exponentials; and of the identity's path.
_PATHS_OF_ROTATIONS = 7.0
_PATHS = 2.0
_BLOCK_COPIES = 32
_SWEEP_COPIES = 4.0
# Factors of a Jacobian are small up to this inner size, however few columns it has.
_SMALL_RANK = 64
# Of a joint propagator's leaves, only its table has so many axes.
_TABLE_AXES = 4
# A rough sweep must bring the states to within this share of their length.
_ROUGH_ERROR = 4e-3


class MatrixDynamics(Dynamics, Divisible):
    """Kets under Schrödinger's equation, or flattened density matrices under Lindblad's.

    Attributes:
        propagators: one for each member, or one joint one, along the first axis of every leaf.
        weights: the members' shares.
        norms: the greatest of any member, for the drift and each operator.
        offsets: the energy that was taken off each term.
        safe_norm: the most radians that one step may turn.
    """

    propagators: Propagator
    weights: Shares
    norms: Float[AnyArray, " 1+operators"]
    offsets: Offsets
    safe_norm: Scalar
    plan: Plan = eqx.field(static=True)
    size: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    unitary: bool = eqx.field(static=True)
    is_rough: bool = eqx.field(static=True, default=False)

    def run(
        self, coefficients: Coefficients, widths: Widths, initial: Ensemble, keep: bool
    ) -> tuple[Ensemble, Paths | None]:
        final, paths = self.propagated(coefficients, widths, initial, keep)
        return normalised(final, initial) if self.unitary else final, paths

    def propagated(
        self, coefficients: Coefficients, widths: Widths, initial: Ensemble, keep: bool
    ) -> tuple[Ensemble, Paths | None]:
        """The same, with the round-off in the norms. A state may be zero."""

        def of_group(propagator: Propagator, states: Ensemble) -> tuple[Ensemble, Paths | None]:
            rows = states.reshape(-1, self.size)
            final, path = propagate(propagator, coefficients, widths, rows, keep)
            paths = None if path is None else path.reshape(-1, *states.shape).swapaxes(0, 1)
            return final.reshape(states.shape), paths

        if self.mesh is None or len(initial) > 1:
            return self._of_each_group(of_group, initial)

        def of_rows(rows: States) -> tuple[States, Array | None]:
            final, paths = self._of_each_group(of_group, rows[None])
            return final[0], None if paths is None else paths[0].swapaxes(0, 1)

        final, paths = in_shares(of_rows, initial[0], self.mesh)
        return final[None], None if paths is None else paths.swapaxes(0, 1)[None]

    @property
    def pieces(self) -> int:
        return self.plan.pieces

    @property
    def slowdown(self) -> float:
        """An action's safe range grows with the norm under the guess, as its time does."""
        return float(np.max(self.safe_norm)) / LEAST_SAFE_NORM if self.plan.is_action else 1

    @property
    def dimension(self) -> int:
        return self.levels

    @property
    def shares(self) -> Shares:
        return self.weights

    def of_each_member(self, function: Callable[..., T], *beside: AnyArray) -> T:
        return self.in_groups(1, function, *beside)

    def in_groups(self, count: int, function: Callable[..., T], *beside: AnyArray) -> T:
        """The same for the dynamics of so many members at a time."""

        def alone(own: tuple[Propagator, Offsets, tuple[Array, ...]]) -> T:
            by_member, offsets, entries = own
            weights = np.full(count, 1 / count)
            return function(
                replace(self._of(by_member), offsets=offsets, weights=weights), *entries
            )

        def in_turn(each: tuple[Propagator, Offsets, tuple[Array, ...]]) -> T:
            return jax.vmap(alone)(each) if self.is_vectorised else lax.map(alone, each)

        def grouped(leaf: Array) -> Array:
            return leaf.reshape(len(self.shares) // count, count, *leaf.shape[1:])

        propagators, offsets = jax.tree.map(grouped, (self._by_member, self.offsets))
        return in_shares(in_turn, (propagators, offsets, beside), self.mesh)

    def phase_steps(
        self, coefficients: Coefficients, widths: Widths
    ) -> Float[AnyArray, "members steps"]:
        return offset_angles(self.offsets, coefficients, widths)

    def check_range(self, coefficients: Coefficients, widths: Widths, key: str) -> None:
        """Traced coefficients cannot be refused. Beyond the range, they give NaN."""
        norm = slot_norms(self.norms, coefficients, widths).max()
        if is_traced(norm, self.safe_norm) or norm <= self.safe_norm:
            return
        if not np.isfinite(coefficients).all():
            raise InputError(f"system.coefficients: it is not finite for the {key}. Change either.")
        raise InputError(
            f"{key}: ‖H‖ times a slot's width reaches {norm:.3g} radians, beyond the safe range of "
            f"{self.safe_norm:.3g}. Check the units of the times, the operators and the pulse, or "
            "use more slots."
        )

    @property
    def has_costate(self) -> bool:
        return self.unitary

    def jacobian_cost(self, steps: int, states: int, residuals: int) -> JacobianCost | None:
        if residuals <= PASSES:  # One batch of reverse passes is cheaper than a sweep.
            return None
        passes = self.size / states + _TANGENT_PASSES * len(self.norms)
        memory = _SWEEP_COPIES * self.path_bytes(steps, self.size)
        is_whole_unitary = len(self.shares) == 1 and states >= self.size
        # The left factor has a column for each entry of the unitary, so it can dwarf the product.
        columns = steps * (len(self.norms) - 1)
        factors = is_whole_unitary and self.size**2 <= max(_SMALL_RANK, columns)
        rank = min(residuals, self.size**2) if factors else residuals
        return JacobianCost(passes / _GRADIENT_PASSES, memory, rank)

    def jacobian(
        self,
        coefficients: Coefficients,
        widths: Widths,
        initial: States,
        directions: Directions | None,
        measure: Measure,
        factored: bool,
    ) -> Jacobian:
        starts = self.shared(initial)
        sweep = self.sweep(coefficients, widths, starts, directions, factored)
        sweep = sweep._replace(final=normalised(sweep.final, starts))
        if factored:
            return sweep.factored_jacobian(measure, initial)
        return sweep.jacobian(measure, self.shares)

    def sweep(
        self,
        coefficients: Coefficients,
        widths: Widths,
        starts: Ensemble,
        directions: Directions | None,
        of_the_basis: bool,
    ) -> Sweep:
        """Its changes are those of the starts or, `of_the_basis`, of a whole basis."""
        if self.is_rough:
            return self._rough_sweep(coefficients, widths, starts, directions, of_the_basis)

        def of_group(propagator: Propagator, states: Ensemble) -> tuple[Array, Array]:
            shape = len(states), self.size
            followed = None if of_the_basis else states
            whole, changes = jacobian(propagator, coefficients, widths, shape, followed, directions)
            return whole, jnp.moveaxis(changes, 2, 0)

        whole, changes = self._of_each_group(of_group, starts)
        return Sweep(product(starts, whole), whole, changes)

    @property
    def can_roughen(self) -> bool:
        return self.plan.can_roughen

    def roughened(self) -> Self:
        return replace(self, is_rough=self.can_roughen)

    def gradient_time(self, steps: int, states: int) -> float:
        return self.plan.time * steps

    def gradient_bytes(self, steps: int, states: int) -> float:
        plan = self.plan
        path = self.path_bytes(steps, states)
        if plan.kind == "rotations":
            return _PATHS_OF_ROTATIONS * path
        if plan.is_action:  # It may keep every term of its series, as real numbers.
            return _PATHS * path + plan.stores * path * plan.degree / 2
        members = len(self.shares)
        exponentials = COMPLEX_BYTES * steps * self.size**2
        stored = plan.stores * members * exponentials
        at_once = members if plan.log_depth else 1
        padding = max(1, PADDED_SIZE / self.size) ** 2 if plan.kind == "taylor" else 1
        forming = _BLOCK_COPIES * min(plan.block_bytes, exponentials) * padding * at_once
        return _PATHS * path + stored + forming

    @property
    def is_vectorised(self) -> bool:
        return self.plan.log_depth or self.plan.kind == "rotations"

    @property
    def gathers(self) -> bool:
        return self.plan.is_joint

    def _rough_sweep(
        self,
        coefficients: Coefficients,
        widths: Widths,
        starts: Ensemble,
        directions: Directions | None,
        of_the_basis: bool,
    ) -> Sweep:
        """It is checked against the exact final states, which the residuals need anyway."""

        def of_group(propagator: Propagator, states: Ensemble) -> tuple[Array, Array]:
            return rough_jacobian(propagator, coefficients, widths, states, directions)

        followed = jnp.eye(self.size, dtype=complex)[None] if of_the_basis else starts
        whole, changes = self._of_each_group(of_group, followed)
        final, _ = self.propagated(coefficients, widths, starts, keep=False)
        error = _squared_norms(product(starts, whole) - final).sum()
        is_right = error <= _ROUGH_ERROR**2 * _squared_norms(starts).sum()
        return Sweep(final, jnp.where(is_right, whole, jnp.nan), changes)

    @property
    def _by_member(self) -> Propagator:
        """With the members along the first axis of every leaf. A joint table has them last."""

        def apart(leaf: Array) -> Array:
            is_table = leaf.ndim == _TABLE_AXES
            return jnp.moveaxis(leaf, -1, 0) if is_table else leaf[None].repeat(len(self.shares), 0)

        return jax.tree.map(apart, self.propagators) if self.plan.is_joint else self.propagators

    def _of(self, by_member: Propagator) -> Self:
        """With the propagators of some of the members, on one device."""

        def together(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, 0, -1) if leaf.ndim == _TABLE_AXES else leaf[0]

        propagators = jax.tree.map(together, by_member) if self.plan.is_joint else by_member
        return replace(self, propagators=propagators, mesh=None)

    def _of_each_group(self, function: Callable[[Propagator, Ensemble], T], initial: Ensemble) -> T:
        """`function(propagator, its members' states)` for every propagator, joined by members."""
        if self.mesh is not None and len(initial) > 1:

            def of_share(share: tuple[Propagator, Ensemble]) -> T:
                return self._of(share[0])._of_each_group(function, share[1])

            return in_shares(of_share, (self._by_member, initial), self.mesh)
        if self.plan.is_joint or len(initial) == 1:
            return function(jax.tree.map(lambda leaf: leaf[0], self.propagators), initial)
        groups = self.propagators, initial[:, None]
        if self.plan.log_depth:
            found = jax.vmap(function)(*groups)
        else:
            found = lax.map(lambda group: function(*group), groups)
        return jax.tree.map(lambda leaf: leaf[:, 0], found)


def normalised(final: Ensemble, initial: Ensemble) -> Ensemble:
    """Round-off in the norm would otherwise set the floor of 1 − J, or push J above 1."""
    return final * jnp.sqrt(_squared_norms(initial) / _squared_norms(final))


def offset_angles(
    offsets: Offsets, coefficients: Coefficients, widths: Widths
) -> Float[AnyArray, "members steps"]:
    return (offsets[:, :1] + offsets[:, 1:] @ coefficients.T) * widths


def _squared_norms(states: Ensemble) -> Float[Array, "members states 1"]:
    return jnp.sum(states.real**2 + states.imag**2, axis=-1, keepdims=True)
