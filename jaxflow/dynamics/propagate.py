"""Propagation through all the slots, differentiable by everything in any mode and to any order."""

from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import nondifferentiable
from jax import lax
from jaxtyping import Array, Complex

from jaxflow.arrays import joined
from jaxflow.dynamics import rough
from jaxflow.dynamics.action import Action
from jaxflow.dynamics.batched import Batched
from jaxflow.dynamics.derivatives import with_pullback
from jaxflow.dynamics.exponentials import Polynomial, Taylor
from jaxflow.dynamics.generators import Dense, Generator
from jaxflow.dynamics.rotations import Rotations
from jaxflow.dynamics.series import (
    Coefficients,
    Directions,
    States,
    Trajectory,
    Widths,
    each_operator,
    product,
    slot_norms,
    unpaired,
)

Propagator = Batched | Action | Rotations

# Beyond so many radians in a slot, squaring an exponential is faster than any series.
_MOST_ROUGH_NORM = 50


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


def jacobian(
    propagator: Propagator,
    coefficients: Coefficients,
    widths: Widths,
    shape: tuple[int, int],
    initial: Complex[Array, "members states d"] | None,
    directions: Directions | None = None,
) -> tuple[Complex[Array, "members d d"], Complex[Array, "slots directions members states d"]]:
    """A unitary evolution W(T), and what each direction does to x(T), taken back to the start.

    With Wₙ the whole propagator up to slot n, ∂x(T)/∂aₙ = W(T) · Wₙ₊₁† ∂exp(wₙG)/∂a Wₙ x(0). So
    one sweep of the identity gives all of it. `shape` is (members, d), states are rows, and
    without `initial` they are the whole basis. Without `directions`, each coefficient is one.
    """
    (members, d), slots = shape, len(widths)
    basis = jnp.tile(jnp.eye(d, dtype=complex), (members, 1))
    if isinstance(propagator, Rotations):
        followed = basis.reshape(members, d, d) if initial is None else initial
        changes = each_operator(coefficients) if directions is None else directions
        return propagator.heisenberg(coefficients, widths, followed, changes)
    final, path, _ = propagator.forward(coefficients, widths, basis)
    if isinstance(propagator, Batched) and propagator.diagonalises:
        states = None if initial is None else initial[0]
        back = propagator.heisenberg(coefficients, widths, path, states)
        return final[None], _along(directions, back)[:, :, None]
    directions = each_operator(coefficients) if directions is None else directions
    whole, path = final.reshape(members, d, d), path.reshape(slots, members, d, d)
    entering = path if initial is None else product(initial[None], path)
    local = propagator.tangents(coefficients, widths, entering.reshape(slots, -1, d), directions)
    local = local.reshape(slots, -1, *entering.shape[1:]).swapaxes(1, 2)
    later = joined(path[1:], whole[None])
    back = product(local.reshape(slots, members, -1, d), later.conj().mT)
    return whole, back.reshape(local.shape).swapaxes(1, 2)


def rough_jacobian(
    propagator: Propagator,
    coefficients: Coefficients,
    widths: Widths,
    initial: Complex[Array, "members states d"],
    directions: Directions | None,
) -> tuple[Complex[Array, "members d d"], Complex[Array, "members slots directions states d"]]:
    """The same to a few digits, by a series whose time grows with the norm."""
    if isinstance(propagator, Action):
        generator, norms, safe_norm = propagator.generator, propagator.norms, propagator.safe_norm
    else:
        assert isinstance(propagator, Batched) and isinstance(propagator.series, Taylor)
        generator = Dense.of(unpaired(propagator.series.generators), hermitian=False)
        norms, safe_norm = propagator.series.norms, _MOST_ROUGH_NORM
    bounds = slot_norms(norms, coefficients, widths)
    bounds = jnp.where(bounds <= safe_norm, bounds, jnp.nan)

    def of_member(member: tuple[Generator, States]) -> tuple[Array, Array]:
        whole, changes = rough.sweep(member[0], bounds, coefficients, widths, member[1])
        return whole, _along(directions, changes)

    return lax.map(of_member, (generator.by_member(), initial))


def _along(
    directions: Directions | None, changes: Complex[Array, "slots operators states d"]
) -> Complex[Array, "slots directions states d"]:
    return changes if directions is None else jnp.einsum("nvk,nksd->nvsd", directions, changes)
