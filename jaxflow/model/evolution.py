"""A system on a grid: a pulse in, the states of every member of the ensemble out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow import limits
from jaxflow.arrays import Scalar, constant, is_traced, namespace
from jaxflow.compiling import Compiled
from jaxflow.devices import platform
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.plan import Plan
from jaxflow.dynamics.propagate import Propagator, jacobian, propagate
from jaxflow.dynamics.series import SAFE_NORM, Coefficients, Directions, States, product, slot_norms
from jaxflow.errors import InputError
from jaxflow.inputs import State
from jaxflow.model.costs import as_rows
from jaxflow.model.drives import ControlMap
from jaxflow.model.equations import control_map_of
from jaxflow.model.grid import Grid
from jaxflow.model.system import System
from jaxflow.module import Module
from jaxflow.solvers.program import Pulse

Ensemble = Complex[Array, "members states size"]


class Evolution(Module):
    """The members, or the one group of them all, lie along the first axis of the propagators.

    Attributes:
        norms: the greatest of any member, for the drift and each operator.
        offsets: the energy that was taken off each term.
        size: the length of one propagated state.
    """

    controls: ControlMap
    propagators: Propagator
    shares: Float[Any, " members"]
    norms: Float[Any, " 1+operators"]
    offsets: Float[Any, "members 1+operators"]
    safe_norm: Scalar
    plan: Plan = eqx.field(static=True)
    size: int = eqx.field(static=True)
    unitary: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        system: System,
        equation: Equation,
        shares: Any,
        grid: Grid,
        guess: Pulse,
        states: int,
        plans: dict[int, Plan],
    ) -> Evolution:
        """Planned for so many states and pulses of about the guess's size, unless in `plans`."""
        controls, norms = control_map_of(system, grid), equation.norms.max(0)
        check_room(len(grid), states * equation.size * len(shares), system.dimension)
        coefficients = constant(controls(guess))
        if states not in plans:
            plans[states] = Plan.choose(equation, coefficients, grid.widths, states, platform())
        plan, safe = plans[states], np.float64(SAFE_NORM)
        if plan.is_action:  # Its time grows with the norm, so a wild trial is not followed.
            norm = slot_norms(norms, coefficients, grid.widths).max()
            safe = namespace(norm).clip(100 * norm, 1e3, SAFE_NORM)
        propagators = plan.build(equation, grid.widths, safe)
        numbers = shares, norms, equation.offsets, safe
        return cls(controls, propagators, *numbers, plan, equation.size, equation.closed)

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

    def run(
        self, coefficients: Coefficients, initial: Ensemble, keep: bool
    ) -> tuple[Ensemble, Any]:
        """The members' final states and, with `keep`, their states entering each slot."""

        def group(propagator: Propagator, x: Ensemble) -> tuple[Ensemble, Any]:
            final, path = propagate(
                propagator, coefficients, self.widths, x.reshape(-1, self.size), keep
            )
            path = None if path is None else path.reshape(-1, *x.shape).swapaxes(0, 1)
            return final.reshape(x.shape), path

        final, path = self._each(group, initial)
        return self._normalised(final, initial), path

    def jacobian(
        self,
        coefficients: Coefficients,
        initial: Ensemble,
        basis: bool,
        directions: Directions | None,
    ) -> tuple[
        Ensemble, Complex[Array, "members d d"], Complex[Array, "members slots directions states d"]
    ]:
        """A closed system's final states, and `propagate.jacobian` of them or of a basis."""

        def group(propagator: Propagator, x: Ensemble) -> tuple[Array, Array]:
            shape = len(x), self.size
            whole, back = jacobian(
                propagator, coefficients, self.widths, shape, None if basis else x, directions
            )
            return whole, jnp.moveaxis(back, 2, 0)

        whole, back = self._each(group, initial)
        return self._normalised(product(initial, whole), initial), whole, back

    def of_each_member(self, function: Callable[[Evolution], Any]) -> Any:
        """A function of each member's own evolution, stacked."""
        count, propagators = len(self.shares), self.propagators

        def apart(leaf: Array) -> Array:  # A joint propagator's table has the members last.
            return leaf.swapaxes(0, 3) if leaf.ndim == 4 else leaf.repeat(count, 0)

        def alone(own: Any) -> Any:
            propagators, offsets = jax.tree.map(lambda leaf: leaf[None], own)
            one = replace(self, propagators=propagators, offsets=offsets, shares=np.ones(1))
            return function(one)

        own = jax.tree.map(apart, propagators) if self.plan.is_joint else propagators, self.offsets
        together = self.plan.log_depth or self.plan.kind == "rotations"
        return jax.vmap(alone)(own) if together else lax.map(alone, own)

    def shared(self, initial: States) -> Ensemble:
        """The same states for every member."""
        return jnp.broadcast_to(initial, (len(self.shares), *initial.shape))

    def _each(self, function: Callable[..., Any], initial: Ensemble) -> Any:
        """`function(propagator, its members' states)` for every propagator, joined by members."""
        if self.plan.is_joint or len(initial) == 1:
            return function(jax.tree.map(lambda leaf: leaf[0], self.propagators), initial)
        groups = self.propagators, initial[:, None]
        found = (
            jax.vmap(function)(*groups)
            if self.plan.log_depth
            else lax.map(lambda g: function(*g), groups)
        )
        return jax.tree.map(lambda leaf: leaf[:, 0], found)

    def _normalised(self, final: Ensemble, initial: Ensemble) -> Ensemble:
        """Round-off in the norm would otherwise set the floor of 1 − J, or push J above 1."""
        return (
            final * jnp.sqrt(_squared_norms(initial) / _squared_norms(final))
            if self.unitary
            else final
        )

    def states(
        self, pulse: Pulse, initial: State, d: int, member: int
    ) -> Complex[Array, "slots+1 d *d"]:
        """One member's kets or density matrices at every edge."""
        mixed = self.size > d
        check_room(len(self.widths), self.size * len(self.shares), d)
        rows, density = as_rows(initial, d, mixed, "initial")
        check_room(len(self.widths), max(rows.size * len(self.shares), initial.size), d)
        path = _path(self, pulse, rows, member)
        if mixed:
            return path.reshape(-1, d, d)
        if initial.ndim == 2:
            return jnp.einsum("mn,tmi,tnj->tij", density, path, path.conj())
        angles = self.phase_steps(self.controls(pulse))[member]
        xp = namespace(angles)
        return path[:, 0] * xp.exp(-1j * xp.append(0, angles.cumsum()))[:, None]

    def phase_steps(self, coefficients: Coefficients) -> Float[Any, "members slots"]:
        """The global phase angle that each slot's propagation leaves out."""
        return (self.offsets[:, :1] + self.offsets[:, 1:] @ coefficients.T) * self.widths


def check_room(slots: int, numbers: int, dimension: int, what: str | None = None) -> None:
    """Refuse a trajectory with so many numbers in each slot, if there is no room for it."""
    what = what or f"Propagating {slots:,} slots of dimension {dimension:,}"
    limits.check_memory(64 * slots * numbers, what, "Use fewer slots, levels or ensemble members.")


def _squared_norms(states: States) -> Float[Array, "states 1"]:
    return jnp.sum(states.real**2 + states.imag**2, axis=-1, keepdims=True)


@Compiled
def _path(evolution: Evolution, pulse: Array, rows: Array, member: int) -> Array:
    final, path = evolution.run(evolution.controls(pulse), evolution.shared(rows), True)
    return jnp.concatenate([path[member], final[member, None]])
