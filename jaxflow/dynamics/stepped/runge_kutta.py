"""Any equation of motion, by fixed steps of diffrax's Dopri8.

Adaptive steps would make J jump a little from one pulse to the next. With fixed ones it is smooth,
and has derivatives of any order in either mode.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxflow.arrays import Scalar
from jaxflow.dynamics.base import PASSES
from jaxflow.dynamics.stepped.base import INSIDE, Advance, Carried, Course, Stepper, controls_at

State = Inexact[Array, "*shape"]
# The derivative, from the state, the controls and the time. It is a pytree.
Derivative = Callable[[State, Float[Array, " controls"], Scalar], State]

_STAGES = 14
# Nanoseconds of a gradient for each substep, and for each number in it.
_SUBSTEP_TIME = 50_000
_NUMBER_TIME = 1000


class RungeKutta(Stepper):
    """diffrax gets a complex state as its real and imaginary parts."""

    derivative: Derivative
    is_complex: bool = eqx.field(static=True)

    kept_copies = 4 * _STAGES
    pass_cost = 1 / PASSES

    def entered(self, rows: Inexact[Array, "states size"]) -> Carried:
        return jax.vmap(self._as_reals)(super().entered(rows))

    def left(self, states: Carried) -> Inexact[Array, "states size"]:
        return super().left(jax.vmap(self._from_reals)(states))

    def of_width(self, width: Scalar) -> Callable[[Course], Advance]:
        import diffrax

        def slope(fraction: Scalar, reals: Array, now: tuple[Course, Scalar]) -> Array:
            course, start = now
            time = start + width * jnp.clip(fraction, INSIDE, 1 - INSIDE)
            change = self.derivative(self._from_reals(reals), controls_at(course, fraction), time)
            return width * self._as_reals(change)

        term = diffrax.ODETerm(jax.vmap(slope, (None, 0, None)))
        solver = diffrax.Dopri8(scan_kind="bounded")  # Its default has no forward mode.

        def advance(states: Carried, course: Course, start: Scalar) -> Carried:
            arguments = term, 0.0, 1.0, states, (course, start)
            return solver.step(*arguments, solver.init(*arguments), made_jump=False)[0]

        return lambda _: advance

    def gradient_time(self, states: int) -> float:
        return _SUBSTEP_TIME + _NUMBER_TIME * states * float(np.prod(self.shape))

    def _as_reals(self, state: State) -> Array:
        if self.is_complex:
            return jnp.stack([state.real, jnp.imag(state)]).astype(float)
        return state.real.astype(float)

    def _from_reals(self, reals: Array) -> State:
        return lax.complex(*reals) if self.is_complex else reals
