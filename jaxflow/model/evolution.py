"""A signal and the dynamics that it drives: a pulse in, the states of every member out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxflow import resources
from jaxflow.arrays import AnyArray, constant, namespace
from jaxflow.compiling import Compiled
from jaxflow.dynamics.base import Dynamics, Ensemble, Observe, Observed, Paths, Shares
from jaxflow.dynamics.series import States
from jaxflow.inputs import State
from jaxflow.model.costs import as_rows
from jaxflow.model.signals.base import Signal
from jaxflow.module import Module
from jaxflow.solvers.shapes import Pulse

T = TypeVar("T")

# Propagation holds about four complex numbers for each one in the states, at every step.
_BYTES_PER_NUMBER = 64


class Evolution(Module):
    """The chain from the samples to the states."""

    signal: Signal
    dynamics: Dynamics

    @property
    def steps(self) -> int:
        """How many steps the integrator takes."""
        return len(self.signal.widths)

    @property
    def shares(self) -> Shares:
        return self.dynamics.shares

    def run(self, pulse: Pulse, initial: States, *, keep: bool) -> tuple[Ensemble, Paths | None]:
        """Every member's final states and, if `keep`, its states on entering each step.

        They may lack a global phase.
        """
        shared = self.dynamics.shared(initial)
        return self.dynamics.run(self.signal(pulse), self.signal.widths, shared, keep)

    def observed(
        self, pulse: Pulse, initial: States, observe: Observe
    ) -> tuple[Ensemble, Observed]:
        """The final states, and a function of the states at the times that the signal averages."""
        shared = self.dynamics.shared(initial)
        return self.dynamics.observed(self.signal(pulse), self.signal.widths, shared, observe)

    def with_phase(self, pulse: Pulse, final: Ensemble) -> Ensemble:
        """The final states with their global phase."""
        angles = self.dynamics.phase_steps(self.signal(pulse), self.signal.widths).sum(1)
        return final * jnp.exp(-1j * angles)[:, None, None]

    def of_each_member(self, function: Callable[..., T], *beside: AnyArray) -> T:
        """A function of each member's own evolution and its entry of any arrays, stacked."""

        def of_dynamics(own: Dynamics, *entries: AnyArray) -> T:
            return function(replace(self, dynamics=own), *entries)

        return self.dynamics.of_each_member(of_dynamics, *beside)

    def check_range(self, pulse: Pulse, key: str) -> None:
        """Refuse a pulse whose states could not be trusted."""
        self.dynamics.check_range(constant(self.signal(pulse)), self.signal.widths, key)

    def states(self, pulse: Pulse, initial: State, member: int) -> Complex[Array, "slots+1 d *d"]:
        """One member's kets or density matrices at every edge of the grid, and then of its tail."""
        d = self.dynamics.dimension
        mixed = self.dynamics.size > d
        members = len(self.shares)
        check_room(self.steps, self.dynamics.size * members, d)
        rows, density = as_rows(initial, d, mixed, "initial")
        check_room(self.steps, max(rows.size * members, initial.size), d)
        path = _path(self, pulse, rows, member)
        if mixed:
            states = path.reshape(-1, d, d)
        elif initial.ndim == 2:
            states = jnp.einsum("mn,tmi,tnj->tij", density, path, path.conj())
        else:
            states = path[:, 0] * self._phases(pulse, member)[:, None]
        return self.signal.at_slot_edges(states, pulse.shape[-1])

    def _phases(self, pulse: Pulse, member: int) -> Complex[Array, " steps+1"]:
        """The global phase that the states lack at each edge of the steps."""
        angles = self.dynamics.phase_steps(self.signal(pulse), self.signal.widths)[member]
        xp = namespace(angles)
        return xp.exp(-1j * xp.append(0, angles.cumsum()))


def check_room(steps: int, numbers: int, dimension: int, what: str | None = None) -> None:
    """Refuse a trajectory with so many numbers in each step, if there is no room for it."""
    what = what or f"Propagating {steps:,} slots of dimension {dimension:,}"
    cure = "Use fewer slots, levels or ensemble members."
    resources.check_memory(_BYTES_PER_NUMBER * steps * numbers, what, cure)


@Compiled
def _path(
    evolution: Evolution, pulse: Pulse, rows: States, member: int
) -> Complex[Array, "steps+1 states size"]:
    final, paths = evolution.run(pulse, rows, keep=True)
    assert paths is not None
    return jnp.concatenate([paths[member], final[member, None]])
