"""The dynamics of matrices: an `Equation`, carried by the propagators of a `Plan`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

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
from jaxflow.dynamics.jacobians import PASSES, Sweep
from jaxflow.dynamics.plan import Plan
from jaxflow.dynamics.propagate import Propagator, jacobian, propagate
from jaxflow.dynamics.series import Coefficients, Directions, States, Widths, product, slot_norms
from jaxflow.errors import InputError

T = TypeVar("T")
Offsets = Float[AnyArray, "members 1+operators"]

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


class MatrixDynamics(Dynamics):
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

    def run(
        self, coefficients: Coefficients, widths: Widths, initial: Ensemble, keep: bool
    ) -> tuple[Ensemble, Paths | None]:
        def of_group(propagator: Propagator, states: Ensemble) -> tuple[Ensemble, Paths | None]:
            rows = states.reshape(-1, self.size)
            final, path = propagate(propagator, coefficients, widths, rows, keep)
            paths = None if path is None else path.reshape(-1, *states.shape).swapaxes(0, 1)
            return final.reshape(states.shape), paths

        final, paths = self._of_each_group(of_group, initial)
        return self._normalised(final, initial), paths

    @property
    def dimension(self) -> int:
        return self.levels

    @property
    def shares(self) -> Shares:
        return self.weights

    def of_each_member(self, function: Callable[..., T], *beside: AnyArray) -> T:
        def apart(leaf: Array) -> Array:
            is_table = leaf.ndim == 4  # A joint propagator's table has the members last.
            return leaf.swapaxes(0, 3) if is_table else leaf.repeat(len(self.shares), 0)

        def alone(own: tuple[Propagator, Offsets, tuple[Array, ...]]) -> T:
            propagators, offsets = jax.tree.map(lambda leaf: leaf[None], own[:2])
            member = replace(self, propagators=propagators, offsets=offsets, weights=np.ones(1))
            return function(member, *own[2])

        propagators = self.propagators
        if self.plan.is_joint:
            propagators = jax.tree.map(apart, propagators)
        each = propagators, self.offsets, beside
        return jax.vmap(alone)(each) if self.is_vectorised else lax.map(alone, each)

    def phase_steps(
        self, coefficients: Coefficients, widths: Widths
    ) -> Float[AnyArray, "members steps"]:
        return (self.offsets[:, :1] + self.offsets[:, 1:] @ coefficients.T) * widths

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
        def of_group(propagator: Propagator, states: Ensemble) -> tuple[Array, Array]:
            shape = len(states), self.size
            followed = None if factored else states
            whole, changes = jacobian(propagator, coefficients, widths, shape, followed, directions)
            return whole, jnp.moveaxis(changes, 2, 0)

        starts = self.shared(initial)
        whole, changes = self._of_each_group(of_group, starts)
        sweep = Sweep(self._normalised(product(starts, whole), starts), whole, changes)
        if factored:
            return sweep.factored_jacobian(measure, initial)
        return sweep.jacobian(measure, self.shares)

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
        forming = _BLOCK_COPIES * min(plan.block_bytes, exponentials) * at_once
        return _PATHS * path + stored + forming

    @property
    def is_vectorised(self) -> bool:
        return self.plan.log_depth or self.plan.kind == "rotations"

    @property
    def gathers(self) -> bool:
        return self.plan.is_joint

    def _of_each_group(self, function: Callable[[Propagator, Ensemble], T], initial: Ensemble) -> T:
        """`function(propagator, its members' states)` for every propagator, joined by members."""
        if self.plan.is_joint or len(initial) == 1:
            return function(jax.tree.map(lambda leaf: leaf[0], self.propagators), initial)
        groups = self.propagators, initial[:, None]
        if self.plan.log_depth:
            found = jax.vmap(function)(*groups)
        else:
            found = lax.map(lambda group: function(*group), groups)
        return jax.tree.map(lambda leaf: leaf[:, 0], found)

    def _normalised(self, final: Ensemble, initial: Ensemble) -> Ensemble:
        """Round-off in the norm would otherwise set the floor of 1 − J, or push J above 1."""
        if not self.unitary:
            return final
        return final * jnp.sqrt(_squared_norms(initial) / _squared_norms(final))


def _squared_norms(states: Ensemble) -> Float[Array, "members states 1"]:
    return jnp.sum(states.real**2 + states.imag**2, axis=-1, keepdims=True)
