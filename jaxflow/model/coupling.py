"""The map from a pulse to the coefficients of the Hamiltonian's terms."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Grid
from jaxflow.model.system import System

_FUNCTIONS = {"operator": lambda u: u, "squared": jnp.square, "cos": jnp.cos, "sin": jnp.sin}


class Coupling(eqx.Module):
    """Filters each control, then applies its terms' functions, or the user's own map."""

    times: Float[ArrayLike, " slots"]
    filter_rates: tuple[Float[ArrayLike, " slots"] | None, ...]
    terms: tuple[tuple[int, str], ...] = eqx.field(static=True)
    function: UserFunction | None = eqx.field(static=True)

    @classmethod
    def of(cls, system: System, grid: Grid) -> Coupling | None:
        """The system's map, or None where the coefficients are the pulse itself."""
        if system.is_plain and system.coefficients is None:
            return None
        drives = system.controls
        rates = tuple(d.time_constant and grid.widths / d.time_constant for d in drives)
        terms = tuple((k, name) for k, drive in enumerate(drives) for name, _ in drive.terms())
        return cls(grid.times, rates, terms, system.coefficients)

    def __call__(self, pulse: Float[Array, "controls slots"]) -> Float[Array, "operators slots"]:
        if self.function is not None:
            return self.function(pulse, self.times)
        filtered = [
            u if rates is None else _low_pass(u, jnp.asarray(rates))
            for u, rates in zip(pulse, self.filter_rates, strict=True)
        ]
        return jnp.stack([_FUNCTIONS[name](filtered[k]) for k, name in self.terms])


def coefficients_of(
    coupling: Coupling | None, pulse: Float[np.ndarray, "controls slots"]
) -> Float[np.ndarray, "operators slots"]:
    """The coefficients as a NumPy array, compiling nothing for a plain system."""
    return pulse if coupling is None else np.asarray(_apply(coupling, pulse))


def radians(
    system: System,
    coupling: Coupling | None,
    grid: Grid,
    norms: Float[np.ndarray, " operators"],
    guess: Float[np.ndarray, "controls slots"],
) -> Float[np.ndarray, " controls"]:
    """For each control, the amplitude that turns the state by about a radian: 0 if none does."""
    angles = norms * grid.duration
    rates = np.zeros(len(guess))
    if coupling is None:
        rates = angles
    elif system.coefficients is None:
        for (k, name), angle in zip(coupling.terms, angles, strict=True):
            rate = {"operator": angle, "squared": np.sqrt(angle)}.get(name, max(1, angle))
            rates[k] = max(rates[k], rate)
    else:
        for k, direction in enumerate(np.eye(len(guess))):
            slope = _slope(coupling, guess, np.outer(direction, np.ones(len(grid))))
            rates[k] = norms @ np.abs(np.nan_to_num(slope, posinf=0, neginf=0)) @ grid.widths
    return np.divide(1, rates, out=np.zeros_like(rates), where=rates > 0)


@jax.jit
def _apply(coupling: Coupling, pulse: Array) -> Array:
    return coupling(pulse)


@jax.jit
def _slope(coupling: Coupling, pulse: Array, direction: Array) -> Array:
    # Reverse mode twice, since a user's map may have a reverse rule and no forward one.
    coefficients, pull = jax.vjp(coupling.__call__, pulse)
    return jax.vjp(pull, coefficients)[1]((direction,))[0]


def _low_pass(u: Float[Array, " slots"], rates: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """The mean over each slot of the exact response y to τ dy/dt = u − y."""

    def step(y: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        value, gain = slot
        return y + (value - y) * gain, y

    gains = -jnp.expm1(-rates)
    _, entering = lax.scan(step, jnp.zeros(()), (u, gains))
    return u + (entering - u) * gains / rates
