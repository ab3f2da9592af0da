"""The gradient by hand, from the costate λ, for kets under a Hermitian Hamiltonian.

Here δJ = 2 Re⟨λ(T)|δψ(T)⟩, and `terminal` gives J and λ(T) for the final states.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.dynamics.base import Dynamics
from jaxflow.dynamics.series import Coefficients, States, Widths, overlap, product
from jaxflow.module import Module

Terminal = Callable[[States], tuple[Float[Array, ""], States]]
Hamiltonians = Complex[Array, "1+operators d d"]


class Costate(Module):
    """Each member's J and its gradient by the coefficients: the `exact` one, or the paper's."""

    hamiltonians: Complex[Array, "members 1+operators d d"]
    exact: bool = eqx.field(static=True)

    def __call__(
        self,
        dynamics: Dynamics,
        coefficients: Coefficients,
        widths: Widths,
        initial: States,
        terminal: Terminal,
    ) -> tuple[Float[Array, " members"], Float[Array, "members slots operators"]]:
        widths = jnp.asarray(widths)
        initial = jnp.asarray(initial)

        def of_member(hamiltonians: Hamiltonians) -> tuple[Float[Array, ""], Coefficients]:
            return exact_adjoint(hamiltonians, coefficients, widths, initial, terminal)

        if self.exact:
            return lax.map(of_member, self.hamiltonians)
        evolve = partial(dynamics.run, coefficients, widths, keep=True)
        starts = dynamics.shared(initial)
        return sampled_costate(evolve, self.hamiltonians, widths, starts, terminal)


def exact_adjoint(
    hamiltonians: Hamiltonians,
    coefficients: Coefficients,
    widths: Widths,
    initial: States,
    terminal: Terminal,
) -> tuple[Float[Array, ""], Coefficients]:
    """J and its exact discrete gradient, by diagonalising each slot.

    This shares no code with `propagate`, which makes it a cross-check of the autodiff gradient.
    """
    operators = hamiltonians[1:]

    def diagonalise(a: Float[Array, " operators"]) -> tuple[Array, Array]:
        return jnp.linalg.eigh(hamiltonians[0] + jnp.tensordot(a, operators, 1))

    def forward(kets: States, slot: tuple[Array, Array]) -> tuple[States, States]:
        a, width = slot
        energies, basis = diagonalise(a)
        return (kets @ basis.conj() * jnp.exp(-1j * width * energies)) @ basis.T, kets

    def backward(costates: States, slot: tuple[Array, Array, States]) -> tuple[States, Array]:
        a, width, kets = slot
        energies, basis = diagonalise(a)
        angles = width * energies
        # The divided difference of exp(−iwE), as a sinc so that degenerate levels are no case.
        gaps, means = angles[:, None] - angles, (angles[:, None] + angles) / 2
        divided = -1j * width * jnp.exp(-1j * means) * jnp.sinc(gaps / (2 * jnp.pi))
        left, right = costates @ basis.conj(), kets @ basis.conj()
        weight = basis.conj() @ (divided * (left.conj().T @ right)) @ basis.T
        earlier = (left * jnp.exp(1j * angles)) @ basis.T
        return earlier, 2 * jnp.sum(operators * weight, axis=(1, 2)).real

    final, kets = lax.scan(forward, initial, (coefficients, widths))
    value, costates = terminal(final)
    return value, lax.scan(backward, costates, (coefficients, widths, kets), reverse=True)[1]


def sampled_costate(
    evolve: Callable[[Array], tuple[Array, Array | None]],
    hamiltonians: Complex[Array, "members 1+operators d d"],
    widths: Widths,
    initial: Complex[Array, "members states d"],
    terminal: Terminal,
) -> tuple[Float[Array, " members"], Float[Array, "members slots operators"]]:
    """J and the paper's formula, 2 Im⟨λ|H_k|ψ⟩ at each slot's start, times the slot's width.

    `evolve` gives the members' final states, and those entering each slot. The formula lags half
    a slot, so it tends to the gradient only as the slots shrink.
    """

    def formula(hamiltonians: Hamiltonians, kets: Array, costates: Array) -> Coefficients:
        driven = product(kets[None], hamiltonians[1:, None].mT)
        return (2 * widths * overlap(-1j * costates.conj()[None], driven)).T

    final, pull, kets = jax.vjp(evolve, initial, has_aux=True)
    values, last = jax.vmap(terminal)(final)
    _, costates = evolve(pull(last.conj())[0].conj())
    assert kets is not None and costates is not None
    return values, jax.vmap(formula)(hamiltonians, kets, costates)
