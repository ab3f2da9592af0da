"""Propagation through all the slots, differentiable by everything in any mode and to any order."""

from typing import Any

import jax
from equinox.internal import nondifferentiable

from jaxflow.dynamics.action import Action
from jaxflow.dynamics.batched import Batched
from jaxflow.dynamics.derivatives import with_pullback
from jaxflow.dynamics.exponentials import Polynomial
from jaxflow.dynamics.series import Coefficients, States, Trajectory, Widths

Propagator = Batched | Action


def propagate(
    propagator: Propagator, coefficients: Coefficients, widths: Widths, initial: States, keep: bool
) -> tuple[States, Trajectory | None]:
    """x(T) for xₙ₊₁ = exp(wₙ G(aₙ)) xₙ and, with `keep`, every xₙ before it.

    The pullback runs the costate λₙ = exp(wₙ G(aₙ))ᵀ λₙ₊₁ back through the slots, so a long or
    large problem stores no more than its states.
    """
    if isinstance(getattr(propagator, "series", None), Polynomial):
        propagator, widths = nondifferentiable((propagator, widths), name="a tabulated exponential")

    def forward(inputs: Any) -> Any:
        final, trajectory, saved = inputs[0].forward(*inputs[1:])
        return (final, trajectory if keep else None), saved

    def backward(inputs: Any, saved: Any, cotangents: Any, wanted: Any) -> Any:
        whole = any(jax.tree.leaves((wanted[0], wanted[2])))
        return inputs[0].backward(*inputs[1:3], saved, *cotangents, whole)

    return with_pullback(forward, backward, (propagator, coefficients, widths, initial))
