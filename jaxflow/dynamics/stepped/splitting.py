"""Wave packets, by kicks of the potential between free flights in momentum space.

The splitting is SRKN₁₁ᵇ, of order six, from Blanes and Moan, "Practical symplectic partitioned
Runge–Kutta and Runge–Kutta–Nyström methods" (2002). Time passes in the flights. So a kick is exact
for any potential, with a mean field and with absorption too.
"""

from collections.abc import Callable
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxflow.arrays import AnyArray, Scalar
from jaxflow.compiling import Compiled
from jaxflow.dynamics.series import Widths
from jaxflow.dynamics.stepped.base import INSIDE, Advance, Carried, Course, Stepper, controls_at
from jaxflow.errors import InputError

Field = Inexact[Array, "*points"]
# The potential at every point, from the controls and the time. It is a pytree.
Potential = Callable[[Float[Array, " controls"], Scalar], Field]

# The shares of a substep that the kicks and the flights take. Each list reads the same backwards.
_KICKS = np.array(
    [
        0.0414649985182624,
        0.198128671918067,
        -0.0400061921041533,
        0.0752539843015807,
        -0.0115113874206879,
    ]
)
_KICKS = np.append(_KICKS, 0.5 - _KICKS.sum())
_FLIGHTS = np.array(
    [
        0.123229775946271,
        0.290553797799558,
        -0.127049212625417,
        -0.246331761062075,
        0.357208872795928,
    ]
)
_FLIGHTS = np.concatenate([_FLIGHTS, [1 - 2 * _FLIGHTS.sum()], _FLIGHTS[::-1]])
_ALL_KICKS = np.concatenate([_KICKS, _KICKS[::-1]])
_KICK_TIMES = np.append(0, _FLIGHTS.cumsum()).clip(INSIDE, 1 - INSIDE)

# Nanoseconds of a gradient for each substep, and for each point in it.
_SUBSTEP_TIME = 30_000
_POINT_TIME = 1200
# Below this exponent, a series stands for (exp(z) − 1)/z.
_SMALL = 1e-5


class Splitting(Stepper):
    """i dψ/dt = (kinetic + potential + coupling·|ψ|²) ψ.

    Attributes:
        kinetic: k²/2m along each axis.
        coupling: None for a linear equation.
        absorbs: whether the potential's imaginary part counts.
        reads_time: whether the potential changes while the controls do not.
    """

    kinetic: tuple[Float[AnyArray, " points"], ...]
    potential: Potential
    coupling: Scalar | None
    absorbs: bool = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)

    kept_copies = 5 * len(_ALL_KICKS)
    pass_cost = 0.3

    @property
    def is_closed(self) -> bool:
        return not self.absorbs

    def field(self, controls: Array, time: Scalar) -> Field:
        """Where the potential amplifies, it is NaN."""
        values = jnp.broadcast_to(self.potential(controls, time), self.shape)
        if not self.absorbs:
            return values.real.astype(float)
        return jnp.where(values.imag <= 0, values, jnp.nan)

    def of_width(self, width: Scalar) -> Callable[[Course], Advance]:
        flights = tuple(_turn(-width * _FLIGHTS[:, None] * energies) for energies in self.kinetic)

        def changing(states: Carried, course: Course, start: Scalar) -> Carried:
            def kick_at(fraction: Scalar, share: Scalar) -> Field:
                field = self.field(controls_at(course, fraction), start + fraction * width)
                return self._kick(share * width * field)

            return self._stages(states, jax.vmap(kick_at)(_KICK_TIMES, _ALL_KICKS), flights, width)

        def for_step(first: Course) -> Advance:
            if self.reads_time or len(first) > 1:
                return changing
            half = self._kick(width * jnp.tensordot(_KICKS, self.field(first[0], 0.0), 0))
            kicks = jnp.concatenate([half, half[::-1]])
            return lambda states, *_: self._stages(states, kicks, flights, width)

        return for_step

    def gradient_time(self, states: int) -> float:
        return _SUBSTEP_TIME + _POINT_TIME * states * float(np.prod(self.shape))

    def check(self, controls: Float[AnyArray, "times controls"], times: Widths, key: str) -> None:
        is_finite, gain = _surveyed.at_once(self.potential, controls, times)
        if not is_finite.all():
            raise InputError(
                f"potential: it is not finite at t = {times[is_finite.argmin()]:g} under the "
                f"{key}. Soften any pole or infinite wall."
            )
        if gain.max() > 0:
            raise InputError(
                f"potential: its imaginary part reaches {gain.max():.3g} under the {key}, which "
                "amplifies the state. Absorption at the rate γ is written −iγ/2."
            )

    def _kick(self, action: Field) -> Field:
        """What is known of a kick before the state is: without a mean field, its whole factor."""
        return _exponential(action) if self.coupling is None else action

    def _kicked(self, states: Carried, kick: Field, duration: Scalar) -> Carried:
        if self.coupling is None:
            return states * kick
        density = states.real**2 + states.imag**2
        if self.absorbs:  # It falls during the kick.
            density *= _mean_exponential(2 * kick.imag)
        return states * _exponential(kick + duration * self.coupling * density)

    def _stages(
        self, states: Carried, kicks: Field, flights: tuple[Array, ...], width: Scalar
    ) -> Carried:
        axes = tuple(range(1, 1 + len(flights)))

        def stage(states: Carried, now: tuple[Field, Scalar, tuple]) -> tuple[Carried, None]:
            kick, duration, flight = now
            spectrum = jnp.fft.fftn(self._kicked(states, kick, duration), axes=axes)
            phases = reduce(lambda outer, inner: outer[..., None] * inner, flight)
            return jnp.fft.ifftn(spectrum * phases, axes=axes), None

        durations = width * _ALL_KICKS
        states, _ = lax.scan(stage, states, (kicks[:-1], durations[:-1], flights))
        return self._kicked(states, kicks[-1], durations[-1])


def _turn(angles: Float[Array, "*points"]) -> Complex[Array, "*points"]:
    return lax.complex(jnp.cos(angles), jnp.sin(angles))


def _exponential(action: Field) -> Field:
    """exp(−i·action)."""
    turn = _turn(-action.real)
    return turn * jnp.exp(action.imag) if jnp.iscomplexobj(action) else turn


def _mean_exponential(z: Field) -> Field:
    is_small = abs(z) < _SMALL
    large = jnp.where(is_small, 1, z)
    return jnp.where(is_small, 1 + z / 2 + z**2 / 6, jnp.expm1(large) / large)


@Compiled
def _surveyed(potential: Potential, controls: Array, times: Array) -> tuple[Array, Array]:
    def at(now: tuple[Array, Scalar]) -> tuple[Array, Array]:
        values = potential(*now)
        return jnp.isfinite(values).all(), jnp.imag(values).max()

    return lax.map(at, (controls, times))
