"""How the controls enter the Hamiltonian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxflow.arrays import Scalar, constant, frozen, is_traced
from jaxflow.errors import InputError
from jaxflow.inputs import Matrix, OperatorLike, as_hermitian, as_optional
from jaxflow.model.curves import Curve, check_unchanged, function_of, on_grid
from jaxflow.model.factors import note_factors
from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Grid, Samples
from jaxflow.model.operators import HoldsOperators, gives_arrays, gives_source, held
from jaxflow.model.signals.responses import Formula, LowPass, Measured, Response, Table, as_table
from jaxflow.model.signals.terms import TERM_FUNCTIONS
from jaxflow.model.transfers import Transfer
from jaxflow.module import checks_keywords, with_fields

StepResponse = Callable[[Samples], Samples] | Table


@checks_keywords
@gives_arrays("operator", "squared", "cos", "sin")
@gives_source("response")
class Drive(HoldsOperators):
    """One control u that adds u·operator + u²·squared + cos(u)·cos + sin(u)·sin to H.

    Each operator is Hermitian, of shape (d, d). On its way there, u may pass a linear line, and
    then a function. For a `Wavepacket` or an `ODE` it has only those two, and no operator.

    Args:
        time_constant: the τ of a line that is the low-pass filter τ dy/dt = u − y, from y = 0.
        response: the step response of any line: a function of time, or (times, values), which is
            joined by straight lines and then stays at its last value.
        function: a JAX function f of one number. f(y) takes the place of the line's output y.

    Examples:
        >>> x, y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
        >>> phase = jf.Drive(cos=x / 2, sin=y / 2)
        >>> amplified = jf.Drive(x / 2, response=([0, 0.4], [0, 1]), function=jnp.tanh)
        >>> jf.System(np.zeros((2, 2)), [phase, amplified]).dimension
        2
    """

    operator: Matrix | None
    squared: Matrix | None
    cos: Matrix | None
    sin: Matrix | None
    time_constant: Scalar | None
    response: StepResponse | Curve | None  # In a problem, a function is a curve.
    function: UserFunction | None

    def __init__(
        self,
        operator: OperatorLike = None,
        *,
        squared: OperatorLike = None,
        cos: OperatorLike = None,
        sin: OperatorLike = None,
        time_constant: Scalar | None = None,
        response: StepResponse | None = None,
        function: Callable[[Array], Array] | None = None,
    ) -> None:
        given = {"operator": operator, "squared": squared, "cos": cos, "sin": sin}
        for name, matrix in given.items():
            setattr(self, name, None if matrix is None else as_hermitian(matrix, name))
        note_factors(self, given)
        self.time_constant = as_optional(time_constant, "time_constant", above=0)
        self.response = _as_response(response)
        self.function = _as_function(function)
        if time_constant is not None and response is not None:
            raise InputError(
                "response: it describes the whole line. Leave out time_constant, or give the step "
                "response of the two together."
            )

    def _restated(self) -> dict[str, Any]:
        source = self.function and self.function.source.value
        arguments = {"function": source} if isinstance(source, Transfer) else {}
        response = held(self, "response")
        if isinstance(response, Curve) and response.source.value is not None:
            arguments["response"] = response.source.value
        return arguments


def drive_terms(drive: Drive) -> list[tuple[str, Matrix]]:
    """The operators that are present, each with the name of its function of u."""
    return [(name, held(drive, name)) for name in TERM_FUNCTIONS if held(drive, name) is not None]


def drives_on(drives: tuple[Drive, ...], grid: Grid) -> tuple[Drive, ...]:
    """With any function for a response tried on a grid, which shows JAX what that reads."""
    return tuple(_on(drive, grid, f"controls[{k}].response") for k, drive in enumerate(drives))


def has_line(drive: Drive) -> bool:
    return drive.time_constant is not None or held(drive, "response") is not None


def is_direct(drive: Drive) -> bool:
    """Whether its terms get u itself."""
    return not has_line(drive) and drive.function is None


def response_of(drive: Drive, key: str) -> Response | None:
    """That of its line, if it has one. The drive must be a problem's."""
    response = held(drive, "response")
    if drive.time_constant is not None:
        return LowPass(drive.time_constant)
    if not isinstance(response, Curve):
        return response and Measured(*response)
    formula = Formula(function_of(response, key), key)
    check_unchanged(response.samples, _sampled(formula, response.grid.required(key)), key)
    return formula


def gain_of(drive: Drive) -> Scalar:
    """The size of its line's step response. The drive must be a problem's."""
    response = held(drive, "response")
    if response is None:
        return 1.0
    largest = abs(constant(response.samples if isinstance(response, Curve) else response[1])).max()
    return largest + (largest == 0)


def _on(drive: Drive, grid: Grid, key: str) -> Drive:
    response = held(drive, "response")
    if isinstance(response, tuple):
        _check_arrives(response, grid.duration + grid.tail, key)
    if response is None or isinstance(response, tuple):
        return drive
    curve = on_grid(response, grid, lambda function: _sampled(Formula(function, key), grid), key)
    return with_fields(drive, response=curve)


def _check_arrives(table: Table, window: Scalar, key: str) -> None:
    if is_traced(table, window):
        return
    times, values = table
    delay = times[max(0, np.flatnonzero(values)[0] - 1)]
    if delay >= window:
        raise InputError(
            f"{key}: it is zero until t = {delay:g}, and J is taken after {window:g}, so nothing "
            "arrives. Check the unit of its times, or give the grid a longer tail."
        )


def _sampled(formula: Formula, grid: Grid) -> Samples:
    return frozen(formula(grid.edges[1:] - grid.start))


def _as_response(response: object) -> StepResponse | Curve | None:
    if response is None or isinstance(response, Curve) or callable(response):
        return response
    return as_table(response, "response")


def _as_function(function: object) -> UserFunction | None:
    if function is None:
        return None
    traced = UserFunction.of(function, "function").at(())
    traced.check_returns()
    return traced
