"""A system on a grid: a pulse in, the states of every member of the ensemble out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow import limits
from jaxflow.arrays import Scalar, constant, is_traced, namespace
from jaxflow.dynamics.plan import Equation, Plan
from jaxflow.dynamics.propagate import Propagator, propagate
from jaxflow.dynamics.series import SAFE_NORM, Coefficients, States, slot_norms
from jaxflow.errors import InputError
from jaxflow.inputs import State
from jaxflow.model.costs import as_rows
from jaxflow.model.drives import ControlMap
from jaxflow.model.grid import Grid
from jaxflow.model.system import System
from jaxflow.module import Module
from jaxflow.solvers.program import Pulse


class Evolution(Module):
    """Members lie along the first axis of the propagators' leaves.

    Attributes:
        norms: the greatest of any member, for the drift and each operator.
        offsets: the energy that was taken off each member's drift.
        size: the length of one propagated state.
    """

    controls: ControlMap
    propagators: Propagator
    shares: Float[Any, " members"]
    norms: Float[Any, " 1+operators"]
    offsets: Float[Any, " members"]
    safe_norm: Scalar
    plan: Plan = eqx.field(static=True)
    size: int = eqx.field(static=True)
    unitary: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, system: System, equation: Equation, shares: Any, grid: Grid, guess: Pulse, states: int
    ) -> Evolution:
        """Planned for so many states, and for pulses of about the guess's size."""
        controls, norms = system.control_map(grid), equation.norms.max(0)
        check_room(len(grid), states * equation.size * len(shares), system.dimension)
        coefficients = constant(controls(guess))
        plan = Plan.choose(equation, coefficients, grid.widths, states, jax.default_backend())
        safe = np.float64(SAFE_NORM)
        if plan.kind == "action":  # Its time grows with the norm, so a wild trial is not followed.
            norm = slot_norms(norms, coefficients, grid.widths).max()
            safe = namespace(norm).clip(100 * norm, 1e3, SAFE_NORM)
        propagators, unitary = plan.build(equation, grid.widths, safe), system.is_closed
        return cls(
            controls,
            propagators,
            shares,
            norms,
            equation.offsets,
            safe,
            plan,
            equation.size,
            unitary,
        )

    @property
    def widths(self) -> Float[Any, " slots"]:
        return self.controls.widths

    def check_range(self, pulse: Pulse, key: str) -> None:
        """Refuse a pulse whose exponentials could not be trusted. A traced one gives NaN."""
        coefficients = constant(self.controls(pulse))
        norm = slot_norms(self.norms, coefficients, self.widths).max()
        if is_traced(norm, self.safe_norm) or norm <= self.safe_norm:
            return
        if not np.isfinite(coefficients).all():
            raise InputError(f"system.coefficients: it is not finite for the {key}. Change either.")
        raise InputError(
            f"{key}: ‖H‖ times a slot's width reaches {norm:.3g} radians, beyond the safe range of "
            f"{self.safe_norm:.3g}. Check the units of the times, the operators and the pulse, or "
            "use more slots."
        )

    def each(self, function: Callable[..., Any], *others: Any) -> Any:
        """Stack `function(propagator, *others)` over the members."""
        members = (self.propagators, *others)
        if len(self.shares) == 1:
            result = function(*jax.tree.map(lambda leaf: leaf[0], members))
            return jax.tree.map(lambda leaf: leaf[None], result)
        if self.plan.log_depth:
            return jax.vmap(function)(*members)
        return lax.map(lambda member: function(*member), members)

    def run(
        self, propagator: Propagator, coefficients: Coefficients, initial: States, keep: bool
    ) -> tuple[States, Complex[Array, "slots+1 states size"] | None]:
        """One member's final states and, with `keep`, its states at every edge."""
        final, earlier = propagate(propagator, coefficients, self.widths, initial, keep)
        if self.unitary:
            # Round-off in the norm would otherwise set the floor of 1 − J, or push J above 1.
            final = final * jnp.sqrt(_squared_norms(initial) / _squared_norms(final))
        return final, None if earlier is None else jnp.concatenate([earlier, final[None]])

    def states(
        self, pulse: Pulse, initial: State, d: int, member: int
    ) -> Complex[Array, "slots+1 d *d"]:
        """One member's kets or density matrices at every edge."""
        rows, density = as_rows(initial, d, mixed := self.size > d, "initial")
        check_room(len(self.widths), max(rows.size, initial.size), d)
        path = _path(self, pulse, rows, member)
        if mixed:
            return path.reshape(-1, d, d)
        if initial.ndim == 2:
            return jnp.einsum("mn,tmi,tnj->tij", density, path, path.conj())
        xp = namespace(self)
        return (
            path[:, 0]
            * xp.exp(-1j * self.offsets[member] * xp.append(0, self.widths.cumsum()))[:, None]
        )


def check_room(slots: int, numbers: int, dimension: int) -> None:
    """Refuse a trajectory with so many numbers in each slot, if there is no room for it."""
    what = f"Propagating {slots:,} slots of dimension {dimension:,}"
    limits.check_memory(64 * slots * numbers, what, "Use fewer slots, levels or ensemble members.")


def _squared_norms(states: States) -> Float[Array, "states 1"]:
    return jnp.sum(states.real**2 + states.imag**2, axis=1, keepdims=True)


@jax.jit(static_argnums=3)
def _path(evolution: Evolution, pulse: Array, rows: Array, member: int) -> Any:
    propagator = jax.tree.map(lambda leaf: leaf[member], evolution.propagators)
    return evolution.run(propagator, evolution.controls(pulse), rows, True)[1]
