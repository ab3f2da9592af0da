"""How the controls enter the Hamiltonian: the map from a pulse to each operator's coefficient."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflow.arrays import Scalar, divide, namespace, root
from jaxflow.compiling import Compiled
from jaxflow.dynamics.series import Coefficients, Directions
from jaxflow.errors import InputError
from jaxflow.inputs import Matrix, as_hermitian, as_optional
from jaxflow.model.factors import note_factors
from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Samples
from jaxflow.model.operators import HoldsOperators, gives_arrays, held
from jaxflow.module import Module, checks_keywords, on_host
from jaxflow.solvers.program import Pulse

_FUNCTIONS = {"operator": lambda u: u, "squared": jnp.square, "cos": jnp.cos, "sin": jnp.sin}


@checks_keywords
@gives_arrays("operator", "squared", "cos", "sin")
class Drive(HoldsOperators):
    """One control u that adds u·operator + u²·squared + cos(u)·cos + sin(u)·sin to H.

    Each operator is Hermitian, of shape (d, d). With `time_constant` τ, u first passes the
    low-pass filter τ dy/dt = u − y, which starts at zero.

    Examples:
        >>> x, y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
        >>> phase = jf.Drive(cos=x / 2, sin=y / 2)
        >>> jf.System(np.zeros((2, 2)), [phase]).dimension
        2
    """

    operator: Matrix | None
    squared: Matrix | None
    cos: Matrix | None
    sin: Matrix | None
    time_constant: Scalar | None

    def __init__(
        self,
        operator: Any = None,
        *,
        squared: Any = None,
        cos: Any = None,
        sin: Any = None,
        time_constant: Scalar | None = None,
    ) -> None:
        given = {"operator": operator, "squared": squared, "cos": cos, "sin": sin}
        for name, matrix in given.items():
            setattr(self, name, None if matrix is None else as_hermitian(matrix, name))
        note_factors(self, given)
        self.time_constant = as_optional(time_constant, "time_constant", above=0)
        if not drive_terms(self):
            raise InputError("operator: a control needs one of operator, squared, cos and sin.")


def drive_terms(drive: Drive) -> list[tuple[str, Matrix]]:
    """The operators that are present, each with the name of its function of u."""
    return [(name, held(drive, name)) for name in _FUNCTIONS if held(drive, name) is not None]


class ControlMap(Module):
    """Filters each control and applies its terms' functions, or else the user's own function.

    The `known` coefficients, of the drift's terms that depend on time, follow the controls'.
    """

    function: UserFunction | None
    time_constants: tuple[Scalar | None, ...]
    times: Samples
    widths: Samples
    terms: tuple[tuple[int, str], ...] = eqx.field(static=True)
    known: tuple[Samples, ...]

    def __call__(self, pulse: Pulse) -> Float[Any, "slots operators"]:
        """For bare operators this is the pulse itself, and compiles nothing."""
        filters = any(tau is not None for tau in self.time_constants)
        if self.function is None and not filters and all(f == "operator" for _, f in self.terms):
            rows = pulse
        else:
            rows = on_host(_coefficients(self, pulse))
        return (namespace(rows, self.known).vstack([rows, *self.known]) if self.known else rows).T

    def linearised(self, pulse: Array) -> tuple[Coefficients, Directions | None, Any]:
        """The coefficients, the directions in which the pulse moves them, and their pullback.

        A control with several terms, such as a phase, has only one. None stands for one direction
        for each coefficient.
        """
        if self.function is not None or len(self.terms) + len(self.known) == len(pulse):
            coefficients, pull = jax.vjp(self, pulse)
            return coefficients, None, pull
        filtered, pull = jax.vjp(lambda u: _filtered(self, u).T, pulse)
        unfiltered = replace(self, time_constants=(None,) * len(pulse))
        coefficients, rates = jax.jvp(unfiltered, (filtered.T,), (jnp.ones_like(pulse),))
        owners = [k for k, _ in self.terms] + [-1] * len(self.known)
        return coefficients, rates[:, None] * np.equal.outer(range(len(pulse)), owners), pull

    def scales(self, norms: Float[Any, " operators"], guess: Pulse) -> Float[Any, " controls"]:
        """For each control, the amplitude that turns the state by about a radian, or else 0."""
        if self.function is not None:
            return divide(1, on_host(_turn_rates(self, norms[: len(self.terms)], guess)))
        angles = norms * self.widths.sum()
        xp, rates = namespace(angles), [0.0] * len(guess)
        for i, (k, name) in enumerate(self.terms):
            known = {"operator": angles[i], "squared": root(angles[i])}
            rates[k] = xp.maximum(rates[k], known.get(name, xp.maximum(1, angles[i])))
        return divide(1, xp.stack(rates))


@Compiled
def _coefficients(controls: ControlMap, pulse: Array) -> Float[Array, "operators slots"]:
    if controls.function is not None:
        return controls.function(pulse, controls.times)
    filtered = _filtered(controls, pulse)
    return jnp.stack([_FUNCTIONS[name](filtered[k]) for k, name in controls.terms])


def _filtered(controls: ControlMap, pulse: Array) -> Float[Array, "controls slots"]:
    pairs = zip(pulse, controls.time_constants, strict=True)
    return jnp.stack(
        [u if tau is None else _low_pass(u, controls.widths / tau) for u, tau in pairs]
    )


@Compiled
def _turn_rates(controls: ControlMap, norms: Array, pulse: Array) -> Float[Array, " controls"]:
    # Reverse mode twice, since a user's map may have a reverse rule and no forward one.
    coefficients, pull = jax.vjp(lambda u: _coefficients(controls, u), pulse)
    _, push = jax.vjp(pull, coefficients)

    def rate(direction: Array) -> Array:
        (change,) = push((jnp.broadcast_to(direction[:, None], pulse.shape),))
        return norms @ jnp.abs(jnp.nan_to_num(change, posinf=0, neginf=0)) @ controls.widths

    return lax.map(rate, jnp.eye(len(pulse)))


def _low_pass(u: Samples, rates: Samples) -> Samples:
    """The mean over each slot of the exact response y to τ dy/dt = u − y."""

    def step(y: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        value, gain = slot
        return y + (value - y) * gain, y

    gains = -jnp.expm1(-rates)
    _, entering = lax.scan(step, jnp.zeros(()), (u, gains))
    return u + (entering - u) * gains / rates
