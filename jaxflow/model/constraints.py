"""What must hold: integrals of the pulse, or any function of it, at or within given values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from jaxflow.arrays import Scalar, certainly, checked, constant, namespace
from jaxflow.errors import InputError, suggest
from jaxflow.inputs import as_list, as_number, as_optional
from jaxflow.model.functions import Shape, UserFunction, with_functions_traced
from jaxflow.model.grid import Grid, Samples
from jaxflow.module import Module, checks_keywords
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.subspace import Subspace

# A control's name or index, several of them, or "all"; None if the problem has only one.
Controls = str | int | Sequence[str | int] | None
Names = tuple[str, ...]


class Row(NamedTuple):
    """One scalar constraint on the chosen controls: Σ linear·u + quadratic·u², or a function."""

    name: str
    controls: tuple[int, ...]
    limits: tuple[Scalar, Scalar] | None  # None keeps the guess's value
    linear: Samples | None = None
    quadratic: Samples | None = None
    function: Callable[[Vector], Scalar] | None = None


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

    def label(self, names: Names) -> str:
        return (
            self.name or f"{self.kind}({', '.join(names[k] for k in chosen(self.control, names))})"
        )


class ScalarConstraint(AbstractConstraint):
    """A number held at `equals`, within `at_least` and `at_most`, or else at the guess's value."""

    equals: Scalar | None = eqx.field(default=None, kw_only=True, converter=real("equals", True))
    at_least: Scalar | None = eqx.field(
        default=None, kw_only=True, converter=real("at_least", True)
    )
    at_most: Scalar | None = eqx.field(default=None, kw_only=True, converter=real("at_most", True))

    def __check_init__(self) -> None:
        self.limits()

    def limits(self) -> tuple[Scalar, Scalar] | None:
        if self.at_least is None and self.at_most is None:
            return None if self.equals is None else (self.equals, self.equals)
        if self.equals is not None:
            raise InputError("equals: give either this or at_least and at_most, not both.")
        low = -np.inf if self.at_least is None else self.at_least
        high = np.inf if self.at_most is None else self.at_most
        a, b = constant(low), constant(high)
        one = checked(1, a <= b, lambda: f"at_least: {a:g} is above at_most ({b:g}). Swap them.")
        return one * low, one * high

    def _row(self, names: Names, **form: Any) -> list[Row]:
        return [Row(self.label(names), chosen(self.control, names), self.limits(), **form)]


@checks_keywords
class Area(ScalarConstraint):
    """∫u dt, summed over the chosen controls: one number.

    Args:
        control: a name or an index, a list of them, or "all". One control needs none.
        name: its label in results.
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
        return self._row(names, linear=grid.widths)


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
        return self._row(names, quadratic=grid.widths)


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
        return self._row(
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
        count = len(chosen(self.control, names))
        return with_functions_traced(self, (count,) if count > 1 else (), ())

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        self.integrand.check_returns()
        integral = _Quadrature(self.integrand, grid.times, grid.widths, chosen(self.control, names))
        return self._row(names, function=integral)


@checks_keywords
class Constraint(ScalarConstraint):
    """h(u) for any JAX function from the whole pulse to one real number.

    The limits and the name are as for `Area`.

    Examples:
        >>> circle = jf.Constraint(lambda u: u @ u, equals=2)
        >>> problem = jf.Problem(objective=jnp.sum, constraints=[circle], guess=[1, 0])
        >>> jf.solve(problem).pulse.round(5)
        array([1., 1.])
    """

    function: Any = eqx.field(converter=lambda f: UserFunction.of(f, "function"))

    def fixed(self, grid: Grid, names: Names, shape: Shape) -> Self:
        if self.control is not None:
            raise InputError("control: the function gets the whole pulse; pick the control there.")
        return with_functions_traced(self, shape)

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        self.function.check_returns()
        function = jax.tree_util.Partial(_whole, self.function)
        return [Row(self.label(names), (), self.limits(), function=function)]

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
