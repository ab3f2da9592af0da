"""What must hold: integrals of the pulse, or any function of it, at or within given values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from jaxflow.arrays import Scalar, certainly, checked, constant, frozen, namespace
from jaxflow.errors import InputError, suggest
from jaxflow.inputs import as_flag, as_list, as_number, as_optional, as_real
from jaxflow.model.functions import Shape, UserFunction, with_functions_traced
from jaxflow.model.grid import Grid, Samples
from jaxflow.model.objectives import Objective
from jaxflow.module import Module, checks_keywords
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.local import Limit
from jaxflow.solvers.subspace import Subspace

# A control's name or index, several of them, or "all"; None if the problem has only one.
Controls = str | int | Sequence[str | int] | None
Names = tuple[str, ...]


class Row(NamedTuple):
    """Σ linear·u + quadratic·u² on the chosen controls, or a function.

    In place of one that needs the system, it has what that is made from, such as an objective.
    """

    name: str
    controls: tuple[int, ...]
    limits: tuple[Scalar, Scalar] | None  # None keeps the guess's value
    linear: Samples | None = None
    quadratic: Samples | None = None
    function: Any = None
    size: int | None = None  # of a function's values, if it gives an array


def real(key: str, optional: bool = False) -> Callable[[Any], Any]:
    """A field's converter that checks one number."""
    return partial(as_optional if optional else as_number, key=key)


def _as_controls(control: Any) -> Controls:
    listed = as_list(control)
    plain = [c.item() if getattr(c, "shape", None) == () else c for c in listed or [control]]
    return plain[0] if listed is None else tuple(plain[: len(listed)])


class AbstractConstraint(Module):
    """The base of everything that goes into a problem's `constraints`."""

    kind: ClassVar[str]

    control: Controls = eqx.field(default=None, kw_only=True, static=True, converter=_as_controls)
    name: str | None = eqx.field(default=None, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name.isprintable()):
            raise InputError(f"name: give one line of text, not {self.name!r}.")

    def fixed(self, grid: Grid, names: Names, shape: Shape) -> Self:
        """With its functions traced or sampled, for a pulse of this shape."""
        return self

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        """The scalar constraints that this stands for."""
        return []

    def subspaces(self, grid: Grid, names: Names) -> list[Subspace]:
        """The spans that this keeps controls in."""
        return []

    def local_limits(self, grid: Grid, names: Names) -> list[Limit]:
        """The limits that this puts on each sample."""
        return []

    def zeros(self, grid: Grid, names: Names) -> Bool[Any, " slots"] | None:
        """Where this allows the chosen controls no value but zero."""
        return None

    def label(self, names: Names) -> str:
        return (
            self.name or f"{self.kind}({', '.join(names[k] for k in chosen(self.control, names))})"
        )


class Grouped(AbstractConstraint):
    """The base of constraints on the chosen controls together or, with `each`, on each alone."""

    each: bool = eqx.field(
        default=False, kw_only=True, static=True, converter=partial(as_flag, key="each")
    )

    def groups(self, names: Names) -> list[tuple[str, tuple[int, ...]]]:
        """The label and the controls of each line in the results."""
        controls = chosen(self.control, names)
        if not self.each:
            return [(self.label(names), controls)]
        return [(f"{self.name or self.kind}({names[k]})", (k,)) for k in controls]


def ordered(equals: Any, at_least: Any, at_most: Any) -> tuple[Any, Any] | None:
    """The lower and the upper end, which may be arrays; None if no limit is given."""
    if at_least is None and at_most is None:
        return None if equals is None else (equals, equals)
    if equals is not None:
        raise InputError("equals: give either this or at_least and at_most, not both.")
    low, high = -np.inf if at_least is None else at_least, np.inf if at_most is None else at_most
    if np.ndim(low) and np.ndim(high) and np.shape(low) != np.shape(high):
        raise InputError("at_least: it has another shape than at_most. Make them agree.")
    a, b = constant(low), constant(high)

    def fault() -> str:
        x, y = (end[a > b][0] for end in np.broadcast_arrays(a, b))
        return f"at_least: {x:g} is above at_most ({y:g}). Swap them."

    one = checked(1, (a <= b).all(), fault)
    return one * low, one * high


class ScalarConstraint(Grouped):
    """A number held at `equals`, within `at_least` and `at_most`, or else at the guess's value."""

    equals: Scalar | None = eqx.field(default=None, kw_only=True, converter=real("equals", True))
    at_least: Scalar | None = eqx.field(
        default=None, kw_only=True, converter=real("at_least", True)
    )
    at_most: Scalar | None = eqx.field(default=None, kw_only=True, converter=real("at_most", True))

    def __check_init__(self) -> None:
        self.limits()

    def limits(self) -> tuple[Scalar, Scalar] | None:
        return ordered(self.equals, self.at_least, self.at_most)

    def _rows(self, names: Names, **form: Any) -> list[Row]:
        return [Row(*group, self.limits(), **form) for group in self.groups(names)]


@checks_keywords
class Area(ScalarConstraint):
    """∫u dt, summed over the chosen controls: one number.

    Args:
        control: a name or an index, a list of them, or "all". One control needs none.
        name: its label in results.
        each: hold each control's own, and not their sum.
        equals: the value to hold. With no limit at all, the guess's value is kept.
        at_least: a lower limit.
        at_most: an upper limit.

    Examples:
        >>> problem = jf.load_problem("two-level").replace(constraints=[jf.Area(equals=0)])
        >>> jf.solve(problem).constraint("area").error < 1e-12
        True
    """

    kind: ClassVar[str] = "area"

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        return self._rows(names, linear=grid.widths)


@checks_keywords
class Fluence(ScalarConstraint):
    """∫u² dt, summed over the chosen controls: one number. The arguments are those of `Area`.

    Examples:
        >>> problem = jf.load_problem("two-level").replace(constraints=[jf.Fluence(at_most=0.1)])
        >>> print(f"{jf.solve(problem).constraint('fluence').value:.9f}")
        0.100000000
    """

    kind: ClassVar[str] = "fluence"

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        return self._rows(names, quadratic=grid.widths)


@checks_keywords
class CarrierArea(ScalarConstraint):
    """factor · ∫u cos(frequency · t) dt, with the cosine taken at each slot's sample time.

    It is one number. The other arguments are those of `Area`.

    Examples:
        >>> held = [jf.CarrierArea(2 * np.pi, factor=2)]
        >>> wave, grid = lambda t: np.cos(2 * np.pi * t), jf.Grid.slots(0, 1, 8)
        >>> problem = jf.Problem(objective=jnp.sum, constraints=held, guess=wave, grid=grid)
        >>> print(f"{problem.evaluate().constraints[0].value:.3f}")
        1.000
    """

    kind: ClassVar[str] = "carrier_area"

    frequency: Scalar = eqx.field(converter=real("frequency"))
    factor: Scalar = eqx.field(default=1.0, kw_only=True, converter=real("factor"))

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        angles = self.frequency * grid.times
        return self._rows(
            names, linear=self.factor * grid.widths * _cleaned(namespace(angles).cos(angles))
        )


@checks_keywords
class Integral(ScalarConstraint):
    """∫φ(u, t) dt for a JAX function of one time's values: u is a number, or one per control.

    The other arguments are those of `Area`.

    Examples:
        >>> held = [jf.Integral(lambda u, t: u**4, at_most=0.05)]
        >>> problem = jf.load_problem("two-level").replace(constraints=held)
        >>> print(f"{jf.solve(problem).constraint('integral').value:.9f}")
        0.050000000
    """

    kind: ClassVar[str] = "integral"

    integrand: Any = eqx.field(converter=lambda f: UserFunction.of(f, "integrand"))

    def fixed(self, grid: Grid, names: Names, shape: Shape) -> Self:
        count = len(self.groups(names)[0][1])
        return with_functions_traced(self, (count,) if count > 1 else (), ())

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        self.integrand.check_returns()
        quadrature = partial(_Quadrature, self.integrand, grid.times, grid.widths)
        return [row._replace(function=quadrature(row.controls)) for row in self._rows(names)]


def _ends(key: str) -> Callable[[Any], Any]:
    """A converter for one number, or one for each of a function's values."""

    def converted(value: Any) -> Any:
        return frozen(as_real(value, key)) if as_list(value) else as_optional(value, key)

    return converted


@checks_keywords
class Constraint(ScalarConstraint):
    """h(u) for any JAX function of the whole pulse, or the J of any objective.

    The function returns one real number, or an array whose every entry is held. The limits are
    then numbers, or arrays of its shape. The rest is as for `Area`.

    Examples:
        >>> circle = jf.Constraint(lambda u: u @ u, equals=2)
        >>> problem = jf.Problem(objective=jnp.sum, constraints=[circle], guess=[1, 0])
        >>> jf.solve(problem).pulse.round(5)
        array([1., 1.])
    """

    function: Any = eqx.field(
        converter=lambda f: f if isinstance(f, Objective) else UserFunction.of(f, "function")
    )
    equals: Any = eqx.field(default=None, kw_only=True, converter=_ends("equals"))
    at_least: Any = eqx.field(default=None, kw_only=True, converter=_ends("at_least"))
    at_most: Any = eqx.field(default=None, kw_only=True, converter=_ends("at_most"))

    def fixed(self, grid: Grid, names: Names, shape: Shape) -> Self:
        if self.control is not None or self.each:
            raise InputError("control: the function gets the whole pulse; pick the control there.")
        return self if isinstance(self.function, Objective) else with_functions_traced(self, shape)

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        function, shape, ends = self.function, (), self.limits()
        if not isinstance(function, Objective):
            self.function.check_returns(shape := function.result.shape)
            function = jax.tree_util.Partial(_whole, function)
        if 0 in shape:
            raise InputError(f"function: it returns no values, but an array of shape {shape}.")
        for end in ends or ():
            if np.shape(end) not in ((), shape[-1:], shape):
                raise InputError(
                    f"a limit has shape {np.shape(end)}, and the function's values have shape "
                    f"{shape}. Give one number, or one for each value."
                )
        if ends and shape:
            low, high = ((end * np.ones(shape)).ravel() for end in ends)
            ends = low, low if self.equals is not None else high
        return [
            Row(
                self.label(names),
                (),
                ends,
                function=function,
                size=math.prod(shape) if shape else None,
            )
        ]

    def label(self, names: Names) -> str:
        return self.name or "constraint"


@checks_keywords
class SpectralNull(AbstractConstraint):
    """∫u exp(i · frequency · t) dt = 0 for each chosen control, integrated exactly over slots.

    That is two numbers for each control: the parts with the cosine and with the sine.

    Examples:
        >>> problem = jf.load_problem("two-level").replace(constraints=[jf.SpectralNull(3.0)])
        >>> [c.error < 1e-12 for c in jf.solve(problem).constraints]
        [True, True]
    """

    kind: ClassVar[str] = "spectral_null"

    frequency: Scalar = eqx.field(converter=real("frequency"))

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        angles = self.frequency * (grid.edges[:-1] + grid.widths / 2)
        xp = namespace(angles)
        hold = xp.sinc(self.frequency * grid.widths / (2 * np.pi))
        return [
            Row(
                f"{self.name or self.kind}({names[k]}).{part}",
                (k,),
                (0.0, 0.0),
                linear=grid.widths * _cleaned(hold * getattr(xp, part)(angles)),
            )
            for k in chosen(self.control, names)
            for part in (("cos",) if certainly(self.frequency == 0) else ("cos", "sin"))
        ]


class _Quadrature(Module):
    integrand: UserFunction
    times: Samples
    widths: Samples
    controls: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, pulse: Vector) -> Scalar:
        rows = pulse.reshape(-1, len(self.times))[np.array(self.controls)]
        return (
            jax.vmap(self.integrand.__call__)(rows[0] if len(rows) == 1 else rows.T, self.times)
            @ self.widths
        )


def _whole(function: UserFunction, pulse: Vector) -> Scalar:
    return function(pulse.reshape(function.code.shapes[0]))


def chosen(control: Controls, names: Names) -> tuple[int, ...]:
    """The indices of the controls that a constraint applies to."""
    if control is None and len(names) > 1:
        raise InputError(
            f"control: there are several ({', '.join(names)}). Name one, list several, or say "
            "'all'."
        )
    if control is None or (control == "all" and "all" not in names):
        return tuple(range(len(names)))
    wanted = control if isinstance(control, tuple | list) else [control]
    indices = tuple(_index(one, names) for one in wanted)
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"control: list each control once, not {list(wanted)}.")
    return indices


def _index(control: object, names: Names) -> int:
    if (
        isinstance(control, int | np.integer)
        and not isinstance(control, bool)
        and 0 <= int(control) < len(names)
    ):
        return int(control)
    if isinstance(control, str) and control in names:
        return names.index(control)
    raise InputError(f"control: there is no control {control!r}. {suggest(str(control), names)}")


def _cleaned(wave: Samples) -> Samples:
    """A wave sampled at its zeros is nothing, not a constraint along its round-off."""
    return wave * (abs(wave).max() > 1e-10)
