"""A pulse that is a function of a few variables."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxflow.arrays import is_traced
from jaxflow.compiling import Compiled
from jaxflow.errors import InputError, Notice
from jaxflow.model.forms.base import Form, OfVariables
from jaxflow.model.forms.boxes import boxed
from jaxflow.model.forms.variables import Layout, Variables
from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Grid, Samples
from jaxflow.model.shapes import FreeShapes
from jaxflow.module import Module, checks_keywords, on_host, with_fields
from jaxflow.solvers.program.maps import Parametrised
from jaxflow.solvers.program.scaling import Groups, measured_scaling
from jaxflow.solvers.shapes import Pulse, Vector

Waveform = Callable[[PyTree, Float[Array, " slots"]], Float[ArrayLike, "*controls slots"]]

# Up to so many variables, each gets a unit of its own. Beyond, a long array shares one. So
# does each array of a network, whatever its size.
_FEW_VARIABLES = 512
_LONG_ARRAY = 64
# A notice names no more variables than these.
_MOST_NAMED = 8


@checks_keywords
class Ansatz(Form):
    """A guess whose pulse keeps a form: the solver moves its variables, and not its samples.

    All constraints, plots and exports act on the samples. The default solver measures what each
    variable does to them, so the variables' units do not matter.

    Args:
        function: `function(variables, t)` gives the samples, shaped (controls, len(t)), by
            `jax.numpy`. For one control they may be flat.
        variables: where to start. Any pytree of numbers and arrays, or an Equinox network.
        bounds: (low, high) for all the variables, or a dict with such pairs for some. An end is
            a number, an array or None.

    Examples:
        >>> def gaussian(v, t):
        ...     return v["height"] * jnp.exp(-((t - 2.5) / v["width"]) ** 2) * jnp.cos(t)
        >>> ansatz = jf.Ansatz(gaussian, {"height": 0.5, "width": 1}, bounds={"width": (0.5, 2)})
        >>> solution = jf.solve(jf.load_problem("two-level").replace(guess=ansatz, constraints=[]))
        >>> np.allclose(solution.pulse, gaussian(solution.variables, solution.grid.times))
        True
    """

    _flat_function: UserFunction
    bounds: PyTree

    def __init__(self, function: Waveform, variables: PyTree, bounds: PyTree = None) -> None:
        if not callable(function):
            raise InputError(
                f"function: give one of the variables and the times, not {type(function).__name__}."
            )
        self._start = Variables.of(variables)
        self._flat_function = UserFunction.of(
            _OfFlatVariables(function, self._start.layout), "guess"
        )
        boxed(bounds, self._start.layout)
        self.bounds = jax.tree.map(lambda end: end if is_traced(end) else np.array(end)[()], bounds)

    @property
    def function(self) -> Waveform:
        """The function as it was given."""
        source: Any = self._flat_function.source.required("guess")
        return source.function

    @property
    def variables(self) -> PyTree:
        """Where the solver starts."""
        return self._start.tree

    def __repr__(self) -> str:
        return f"<Ansatz: {self._flat_function.name} of {self._start.flat.shape[-1]} variables>"

    def _restated(self) -> dict[str, Any]:
        has_source = self._flat_function.source.value is not None
        return {"function": self.function if has_source else self._flat_function}

    def _placed(self, grid: Grid, controls: int | None) -> Self:
        try:
            traced = self._told_of(grid).at(self._start.flat.shape, (len(grid),))
        except InputError as error:  # The flat vector's shape would mean nothing to its user.
            shapes = f"arguments of shape {self._start.flat.shape}, {(len(grid),)}"
            told = str(error).replace(shapes, "(variables, t)")
            raise InputError(told) from error.__cause__
        _check_result(traced, controls, len(grid))
        return with_fields(self, _flat_function=traced)

    def _told_of(self, grid: Grid) -> UserFunction:
        """Named shapes reach to the grid's ends, which the sample times alone do not show."""
        source = self._flat_function.source.value
        if source is None or is_traced(grid) or not isinstance(self.function, FreeShapes):
            return self._flat_function
        shapes = FreeShapes.on(grid, self.function.rows, self.function.units)
        if np.allclose(shapes.overhangs, self.function.overhangs):
            return self._flat_function
        return UserFunction.of(_OfFlatVariables(shapes, self._start.layout), "guess")

    def _function(self, grid: Grid) -> OfVariables:
        return _AtTimes(self._flat_function, grid.times)

    def _map(self, grid: Grid, sample_units: Pulse) -> Parametrised:
        function = self._function(grid)
        start = self._start.flat
        box, places = boxed(self.bounds, self._start.layout)
        groups = _groups(self._start.layout)
        probed = function, start, box, groups, sample_units
        if is_traced(probed):  # The units are constants, and under a bare `grad` known ones.
            probed = jax.lax.stop_gradient(probed)
        try:
            scaling = measured_scaling(*probed, count=1 + int(groups[-1]))
        except (TypeError, NotImplementedError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f"guess: JAX cannot differentiate {self._flat_function.name} in forward mode "
                f"({cause}). Write it without jax.custom_vjp."
            ) from error
        bounds = box if places else None
        return Parametrised(start, sample_units.shape, bounds, function, on_host(scaling), places)

    def _check(self, mapping: Parametrised) -> None:
        name = self._flat_function.name
        gradient = np.asarray(_gradient(mapping.function, mapping.guess))
        slopes = mapping.scaling.slopes
        entries = self._start.layout.entries
        for entry in entries:
            if not np.isfinite(gradient[entry.place]).all():
                raise InputError(
                    f"guess: {name} is not differentiable by {entry.name} at the start. Start "
                    "elsewhere, or keep the argument of each root, power and quotient away from 0, "
                    "also in the unused branch of a jnp.where."
                )
        cure = "A step, such as jnp.round or a comparison, has no derivative: make it smooth."
        if not slopes.any():
            raise InputError(f"guess: the variables change nothing that {name} returns. {cure}")
        idle = [entry.name for entry in entries if entry.size and not slopes[entry.place].any()]
        if idle:
            named = ", ".join(idle[:_MOST_NAMED]) + (", …" if idle[_MOST_NAMED:] else "")
            notice = f"guess: {named} changes nothing that {name} returns near the start. {cure}"
            warnings.warn(notice, Notice, 2)


@dataclass(frozen=True)
class _OfFlatVariables:
    function: Waveform
    layout: Layout

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, flat: Vector, times: Samples) -> ArrayLike:
        return self.function(self.layout.tree(flat), times)


class _AtTimes(Module):
    function: UserFunction
    times: Samples

    def __call__(self, flat: Vector) -> Pulse:
        return self.function(flat, self.times).astype(float)


def _check_result(function: UserFunction, controls: int | None, slots: int) -> None:
    result = function.result
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise InputError(
            f"guess: {function.name} returns complex samples. A control is real: return the two "
            "quadratures as two rows."
        )
    rows = result.shape[0] if len(result.shape) == 2 else 1
    if result.shape in ((slots,), (rows, slots)) and rows and controls in (None, rows):
        return
    wanted = f"({controls or 'controls'}, {slots})"
    cure = "Transpose it." if result.shape == (slots, controls) else "Give a row for each control."
    raise InputError(
        f"guess: {function.name} must return samples of shape {wanted}; it returns shape "
        f"{result.shape}. {cure}"
    )


def _groups(layout: Layout) -> Groups:
    count = sum(entry.size for entry in layout.entries)
    begins_group = np.ones(count, int)
    for entry in layout.entries:
        is_long = count > _FEW_VARIABLES and entry.size > _LONG_ARRAY
        if is_long or entry.in_network:
            begins_group[entry.place][1:] = 0
    return begins_group.cumsum() - 1


@Compiled
def _gradient(function: OfVariables, flat: Vector) -> Vector:
    return jax.grad(lambda variables: function(variables).sum())(flat)
