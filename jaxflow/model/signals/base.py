"""What the rest of the package asks of a signal."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxflow.arrays import AnyArray, Scalar, divide
from jaxflow.compiling import Compiled
from jaxflow.dynamics.base import Rates
from jaxflow.dynamics.series import Coefficients, Directions
from jaxflow.model.grid import Samples
from jaxflow.module import Module, on_host
from jaxflow.solvers.shapes import Pulse

Scales = Float[AnyArray, " controls"]
AtSteps = Shaped[Array, " steps+1 *state"]
AtSlots = Shaped[Array, " slots+1 *state"]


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

    def at_slot_edges(self, path: AtSteps, slots: int) -> AtSlots:
        """From values at the edges of the steps, those at the grid's edges and then the tail's."""
        return path[:: len(self.widths) // slots]

    def time_average(self, values: Float[Array, " steps+1"]) -> Scalar:
        """From values at the edges of the steps, by the trapezoidal rule."""
        return jnp.average(values[1:] + values[:-1], weights=self.widths) / 2

    def scales(self, rates: Rates, guess: Pulse) -> Scales:
        """For each control, the amplitude that turns the state by about a radian, or else 0."""
        return divide(1, on_host(_angles_per_unit(self, rates, guess)))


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
