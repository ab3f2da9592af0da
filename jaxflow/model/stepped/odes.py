"""Any equation of motion, as the user states it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec

import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jaxflow.arrays import is_traced
from jaxflow.dynamics.stepped.runge_kutta import RungeKutta
from jaxflow.errors import InputError
from jaxflow.model.drives import Drive
from jaxflow.model.functions import Shape, UserFunction
from jaxflow.model.stepped.base import Given, SteppedSystem, as_drives, check_arguments
from jaxflow.module import checks_keywords, with_fields


@checks_keywords
class ODE(SteppedSystem):
    """d state/dt = function(state, u, t), for a real or complex array of any shape.

    u is the vector of the controls at the time t. The state has the shape of the objective's
    `initial`, which is usually that of a `StateFunction`. It needs the extra `ode`.

    Args:
        function: a JAX function that returns an array of the state's shape.
        controls: for each one a `Drive` with its line or its `function`, or None.

    Examples:
        >>> cart = jf.ODE(lambda state, u, t: jnp.array([state[1], u[0]]))
        >>> position = jf.StateFunction([0.0, 0.0], lambda state: state[0])
        >>> grid = jf.Grid.slots(0, 2, 4)
        >>> print(jf.Problem(system=cart, grid=grid, objective=position, guess=3.0).evaluate())
        J = 6
    """

    function: UserFunction

    def __init__(
        self,
        function: Callable[[Array, Array, Array], ArrayLike],
        *,
        controls: Sequence[Drive | None] | None = None,
    ) -> None:
        if find_spec("diffrax") is None:
            raise InputError('ODE: this needs diffrax. Install it, or the extra "ode" of jaxflow.')
        check_arguments(function, "system.function", "state")
        self.function = UserFunction.of(function, "system.function", float, float)
        self.controls = as_drives(controls)

    @property
    def dims(self) -> Shape:
        """The shape of a state. It is known once the equation is part of a problem."""
        if self.function.shapes is None:
            raise InputError("dims: an ODE takes them from a problem. Ask problem.system.")
        return self.function.shapes[0]

    def __repr__(self) -> str:
        return f"<ODE: {self.function.name}>"

    @property
    def _is_complex(self) -> bool:
        return self.function.takes[0] is complex

    def _traced(self, controls: int, starts: Iterable[Given]) -> ODE:
        starts = list(starts)
        if not starts and self.function.shapes is None:
            raise InputError("objective: an ODE needs a state to start from. Give a StateFunction.")
        shape = starts[0].shape if starts else self.dims
        is_complex = any(map(np.iscomplexobj, starts)) if starts else self._is_complex
        shapes = shape, (controls,), ()
        function = self.function.taking(complex if is_complex else float, float).at(*shapes)
        if function.result.dtype.kind == "c":
            function = function.taking(complex, float).at(*shapes)
        if function.result.shape != shape:
            raise InputError(
                f"system.function: {function.name} must return the derivative in the state's shape "
                f"{shape}, not {function.result.shape}. u is a vector, so one control is u[0]."
            )
        return with_fields(self, function=function)

    def _stepper(self) -> RungeKutta:
        return RungeKutta(self.dims, self.function, self._is_complex)

    def _state(self, state: Given, key: str) -> Given:
        if state.shape != self.dims:
            raise InputError(
                f"{key}: it has the shape {state.shape}, and the ODE's first state {self.dims}. "
                "Make them agree."
            )
        if self._is_complex:
            return state.astype(complex)
        if np.iscomplexobj(state) and (is_traced(state) or state.imag.any()):
            raise InputError(f"{key}: it is complex, and the objective's first state is real.")
        return state.real


def as_own_states(
    system: ODE, rows: Inexact[Array, "times size"]
) -> Inexact[Array, "times *shape"]:
    states = rows.reshape(len(rows), *system.dims)
    return states if system._is_complex else states.real
