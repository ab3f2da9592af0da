"""A pulse in, the states of every member of the ensemble out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow.dynamics.bulk import Coefficients, States
from jaxflow.dynamics.propagate import Equation, Plan, Propagator, propagate
from jaxflow.model.coupling import Coupling
from jaxflow.model.grid import Grid


class Evolution(eqx.Module):
    """The compiled side of a system on a grid. Members lie along the propagators' first axis."""

    coupling: Coupling | None
    propagators: Propagator
    shares: Float[ArrayLike, " members"]
    widths: Float[ArrayLike, " slots"]
    unitary: bool = eqx.field(static=True)
    side_by_side: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        plan: Plan,
        equations: list[Equation],
        weights: Float[np.ndarray, " members"],
        coupling: Coupling | None,
        grid: Grid,
        unitary: bool,
    ) -> Evolution:
        members = [plan.build(equation, grid.widths) for equation in equations]
        propagators = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
        shares = weights / weights.sum()
        return cls(coupling, propagators, shares, grid.widths, unitary, plan.log_depth)

    def coefficients(self, pulse: Float[Array, "controls slots"]) -> Coefficients:
        return (pulse if self.coupling is None else self.coupling(pulse)).T

    def each(self, function: Callable[..., Any], *others: Any) -> Any:
        """Stack `function(propagator, *others)` over the members."""
        members = (self.propagators, *others)
        if np.shape(self.shares) == (1,):
            result = function(*jax.tree.map(lambda leaf: leaf[0], members))
            return jax.tree.map(lambda leaf: leaf[None], result)
        if self.side_by_side:
            return jax.vmap(function)(*members)
        return lax.map(lambda member: function(*member), members)

    def run(
        self, propagator: Propagator, coefficients: Coefficients, initial: States, keep: bool
    ) -> tuple[States, Complex[Array, "slots+1 states size"] | None]:
        """One member's final states and, with `keep`, its states at every edge."""
        final, earlier = propagate(propagator, coefficients, self.widths, initial, keep)
        if self.unitary:
            # Round-off in the norm would otherwise set the floor of 1 − J, or push J above 1.
            final = final * jnp.sqrt(_weights(initial) / _weights(final))
        return final, None if earlier is None else jnp.concatenate([earlier, final[None]])


def _weights(states: States) -> Float[Array, "states 1"]:
    return jnp.sum(states.real**2 + states.imag**2, axis=1, keepdims=True)
