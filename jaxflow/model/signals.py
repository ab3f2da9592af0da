"""Signals: from the samples of a pulse to the coefficients in each of the integrator's steps."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxflow.arrays import AnyArray, Scalar, divide, namespace, root
from jaxflow.compiling import Compiled
from jaxflow.dynamics.base import Rates
from jaxflow.dynamics.series import Coefficients, Directions
from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Grid, Samples
from jaxflow.module import Module, on_host
from jaxflow.solvers.shapes import Pulse

Scales = Float[AnyArray, " controls"]
Jumps = Float[AnyArray, "controls samples-1"]

# The function of its control that multiplies each operator of a `Drive`.
TERM_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "operator": lambda u: u,
    "squared": jnp.square,
    "cos": jnp.cos,
    "sin": jnp.sin,
}
_UNBOUNDED_TERMS = ("operator", "squared")


class Linearised(NamedTuple):
    """A signal near one pulse.

    Attributes:
        directions: those in which the pulse can move each step's coefficients. None stands for one
            along each coefficient.
        pullback: from slopes along them, shaped (steps, directions), to slopes by the samples.
    """

    coefficients: Coefficients
    directions: Directions | None
    pullback: Callable[[Array], tuple[Pulse]]


class Signal(Module):
    """What the dynamics get of a pulse. A new kind needs only `widths` and `__call__`.

    Attributes:
        widths: how long each of the integrator's steps lasts. A sample may have several.
    """

    widths: eqx.AbstractVar[Samples]

    @abc.abstractmethod
    def __call__(self, pulse: Pulse) -> Coefficients:
        """What multiplies each operator in each step."""

    def linearised(self, pulse: Pulse) -> Linearised:
        coefficients, pullback = jax.vjp(self, pulse)
        return Linearised(coefficients, None, pullback)

    def at_slot_edges(
        self, path: Shaped[Array, " steps+1 *state"], slots: int
    ) -> Shaped[Array, " slots+1 *state"]:
        """From values at the edges of the steps, those at the edges of the grid's slots."""
        substeps = len(self.widths) // slots
        return path if substeps == 1 else path[::substeps]

    def scales(self, rates: Rates, guess: Pulse) -> Scales:
        """For each control, the amplitude that turns the state by about a radian, or else 0."""
        return divide(1, on_host(_angles_per_unit(self, rates, guess)))

    def jump_angles(self, rates: Rates, pulse: Pulse) -> Jumps:
        """How far each change from a sample to the next turns the state within one slot.

        It is 0 where that is not known, or cannot grow without bound.
        """
        return np.zeros((len(pulse), pulse.shape[1] - 1))


class HeldSignal(Signal):
    """One step for each sample. A control passes its filter, and then its terms' functions.

    Attributes:
        function: the user's own map, which takes the place of the filters and the terms' functions.
        terms: for each operator, its control and the name of its function.
        known: the coefficients of the drift's terms that depend on time. They follow the controls'.
    """

    widths: Samples
    function: UserFunction | None
    time_constants: tuple[Scalar | None, ...]
    times: Samples
    terms: tuple[tuple[int, str], ...] = eqx.field(static=True)
    known: tuple[Samples, ...]

    @classmethod
    def plain(cls, grid: Grid, controls: int) -> Self:
        """The signal whose coefficients are the samples themselves."""
        terms = tuple((control, "operator") for control in range(controls))
        return cls(grid.widths, None, (None,) * controls, grid.times, terms, ())

    def __call__(self, pulse: Pulse) -> Coefficients:
        rows = pulse if self._is_plain else on_host(_driven(self, pulse))
        if self.known:
            rows = namespace(rows, self.known).vstack([rows, *self.known])
        return rows.T

    def linearised(self, pulse: Pulse) -> Linearised:
        """A control with several terms, such as a phase, moves them all in one direction."""
        controls = len(pulse)
        if self.function is not None or len(self.terms) + len(self.known) == controls:
            return super().linearised(pulse)
        filtered, pullback = jax.vjp(lambda u: _filtered(self, u).T, pulse)
        unfiltered = replace(self, time_constants=(None,) * controls)
        coefficients, slopes = jax.jvp(unfiltered, (filtered.T,), (jnp.ones_like(pulse),))
        owners = [control for control, _ in self.terms] + [-1] * len(self.known)
        directions = slopes[:, None] * np.equal.outer(range(controls), owners)
        return Linearised(coefficients, directions, pullback)

    def scales(self, rates: Rates, guess: Pulse) -> Scales:
        if self.function is not None:
            return super().scales(rates, guess)
        angles = rates * self.widths.sum()
        xp = namespace(angles)
        inverses = [0.0] * len(guess)
        for i, (control, name) in enumerate(self.terms):
            inverses[control] = xp.maximum(inverses[control], _inverse_scale(name, angles[i]))
        return divide(1, xp.stack(inverses))

    def jump_angles(self, rates: Rates, pulse: Pulse) -> Jumps:
        largest = super().jump_angles(rates, pulse)
        if self.function is not None:
            return largest
        xp = namespace(self, rates, pulse)
        angles = abs(xp.diff(self(pulse), axis=0)) * rates * self.widths[1:, None]
        rows = list(largest)
        for i, (control, name) in enumerate(self.terms):
            if name in _UNBOUNDED_TERMS:
                rows[control] = xp.maximum(rows[control], angles[:, i])
        return xp.stack(rows)

    @property
    def _is_plain(self) -> bool:
        """Whether the controls' coefficients are the pulse itself, so that nothing is compiled."""
        unfiltered = all(tau is None for tau in self.time_constants)
        linear = all(name == "operator" for _, name in self.terms)
        return self.function is None and unfiltered and linear


def _inverse_scale(name: str, angle: Scalar) -> Scalar:
    """For a term that turns the state by this angle if its coefficient is 1."""
    if name == "operator":
        return angle
    if name == "squared":
        return root(angle)
    return namespace(angle).maximum(1, angle)  # A phase has no use for more than about a radian.


@Compiled
def _angles_per_unit(signal: Signal, rates: Rates, pulse: Pulse) -> Scales:
    """How far the state turns, to first order, if all samples of one control rise by 1."""
    # Reverse mode twice, since a user's map may have a reverse rule and no forward one.
    coefficients, pullback = jax.vjp(signal, pulse)
    _, pushforward = jax.vjp(pullback, coefficients)

    def angle(control: Scales) -> Scalar:
        (change,) = pushforward((jnp.broadcast_to(control[:, None], pulse.shape),))
        sizes = jnp.abs(jnp.nan_to_num(change, posinf=0, neginf=0))
        return rates @ sizes.T @ signal.widths

    return lax.map(angle, jnp.eye(len(pulse)))


@Compiled
def _driven(signal: HeldSignal, pulse: Pulse) -> Float[Array, "operators samples"]:
    if signal.function is not None:
        return signal.function(pulse, signal.times)
    filtered = _filtered(signal, pulse)
    return jnp.stack([TERM_FUNCTIONS[name](filtered[control]) for control, name in signal.terms])


def _filtered(signal: HeldSignal, pulse: Pulse) -> Pulse:
    pairs = zip(pulse, signal.time_constants, strict=True)
    return jnp.stack([u if tau is None else _low_pass(u, signal.widths / tau) for u, tau in pairs])


def _low_pass(u: Samples, lengths: Samples) -> Samples:
    """The mean over each slot of the exact response y to τ dy/dt = u − y. Lengths are in τ."""

    def step(y: Scalar, slot: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        value, gain = slot
        return y + (value - y) * gain, y

    gains = -jnp.expm1(-lengths)
    _, entering = lax.scan(step, jnp.zeros(()), (u, gains))
    return u + (entering - u) * gains / lengths
