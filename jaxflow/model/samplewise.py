"""Limits that hold at every sample: the amplitude, the slew rate, the ends, or any function."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from jaxflow.arrays import Scalar, certainly, checked, constant, frozen, namespace
from jaxflow.errors import InputError, Notice
from jaxflow.inputs import as_count, as_number, as_real
from jaxflow.model.constraints import AbstractConstraint, Grouped, Names, chosen, ordered
from jaxflow.model.curves import Curve, gives_samples, on_grid, samples_of
from jaxflow.model.functions import Shape, UserFunction, with_functions_traced
from jaxflow.model.grid import Grid, Samples
from jaxflow.model.samples import sample
from jaxflow.module import NOTHING, Aside, checks_keywords, held, with_fields
from jaxflow.solvers.local import Function, Limit, Linear, Norm, Stencil

# Windows such as sin² end a rounding error away from zero.
_ZERO = 1e-14
_CURVES = ("equals", "at_least", "at_most")


def _curve(key: str, **options: Any) -> Any:
    """A field for a number, for one value at each sample, or for a function of time."""

    def converted(value: Any) -> Any:
        if value is None or callable(value):
            return value
        values = as_real(value, key)
        return frozen(values) if values.ndim else as_number(values, key)

    return eqx.field(kw_only=True, converter=converted, **options)


class HasCurves(Grouped):
    """The base of limits that may vary in time. A function is sampled anew on a new grid."""

    # `dataclasses.replace` reads samples from the attributes, and passes this on beside them.
    _curves: Aside[dict[str, Curve]] = eqx.field(default=NOTHING, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        """A copy of a built limit gets the functions back whose samples it has kept."""
        for key, curve in (self._curves.value or {}).items():
            if held(self, key) is curve.samples:
                setattr(self, key, curve.source.value)
        self._curves = NOTHING

    def _restated(self) -> dict[str, Any]:
        return {key: samples_of(value) for key, value in curves_of(self).items()}

    def fixed(self, grid: Grid, names: Names, shape: Shape) -> Self:
        curves = {
            key: on_grid(value, grid, partial(_sampled, grid=grid, key=key), key)
            for key, value in curves_of(self).items()
            if isinstance(value, Curve) or callable(value)
        }
        return with_fields(self, **curves, _curves=Aside(curves)) if curves else self


def curves_of(limit: HasCurves) -> dict[str, Any]:
    """Its `equals`, `at_least` and `at_most` as they are kept, as far as it has them."""
    return {key: held(limit, key) for key in _CURVES if hasattr(limit, key)}


def _sampled(function: object, grid: Grid, key: str) -> Samples:
    return frozen(sample(function, grid, key))


@checks_keywords
@gives_samples("at_most")
class Amplitude(HasCurves):
    """√Σ uₖ(t)² ≤ at_most at every sample, with the sum over the chosen controls, such as I and Q.

    Args:
        at_most: a number, samples of shape (slots,), or a function of time.
        control: a name or an index, a list of them, or "all". One control needs none.
        each: limit each control's own size.
        name: its label in results.

    Examples:
        >>> held = [jf.Amplitude(at_most=0.25, control=["I", "Q"])]
        >>> pulse = jf.solve(jf.load_problem("transmon-x").replace(constraints=held)).pulse
        >>> print(f"{np.hypot(*pulse).max():.6f}")
        0.250000
    """

    kind: ClassVar[str] = "amplitude"

    at_most: Any = _curve("at_most")

    def __check_init__(self) -> None:
        if isinstance(self.at_most, float | None):
            as_number(self.at_most, "at_most", at_least=0)

    def local_limits(self, grid: Grid, names: Names) -> list[Limit]:
        radii = self._radii(grid)[None]
        free, ones = np.full(radii.shape, -np.inf), np.ones((1, *radii.shape))
        return [
            Norm(label, Stencil((controls,)), free, radii, (1,), True)
            if len(controls) > 1
            else Linear(label, Stencil((controls,)), -radii, radii, (1, -1), True, ones)
            for label, controls in self.groups(names)
        ]

    def zeros(self, grid: Grid, names: Names) -> Any:
        zero = constant(self._radii(grid)) == 0
        return None if certainly(~zero.any()) else zero

    def _radii(self, grid: Grid) -> Any:
        radii = sample(self.at_most, grid, "at_most")
        large = abs(radii) > _ZERO * radii.max()
        if certainly(((tiny := constant(~large & (radii != 0)))[1:] & tiny[:-1]).any()):
            notice = f"at_most: {tiny.sum()} values under {_ZERO:g} of the largest are taken as 0."
            warnings.warn(notice, Notice, 2)
        radii = radii * large
        return checked(radii, (radii >= 0).all(), lambda: "at_most: it is negative. Give a size.")


@checks_keywords
class Slew(AbstractConstraint):
    """|Δu/Δt| ≤ at_most between neighbouring sample times, for each chosen control.

    With `order=2` it limits the curvature instead, as twice the second divided difference. The
    jumps from zero to the first sample and back are not limited: add `Ends`.

    Examples:
        >>> held = [jf.Slew(at_most=0.05), jf.Ends()]
        >>> solution = jf.solve(jf.load_problem("two-level").replace(constraints=held))
        >>> print(f"{solution.constraint('slew').value:.6f}")
        0.050000
    """

    kind: ClassVar[str] = "slew"

    at_most: Scalar = eqx.field(kw_only=True, converter=lambda x: as_number(x, "at_most", above=0))
    order: int = eqx.field(
        default=1, kw_only=True, static=True, converter=lambda n: as_count(n, "order", 1)
    )

    def __check_init__(self) -> None:
        if self.order > 2:
            raise InputError(
                f"order: give 1 for the slope or 2 for the curvature, not {self.order}."
            )

    def local_limits(self, grid: Grid, names: Names) -> list[Limit]:
        if len(grid) <= self.order:
            raise InputError(f"this needs more than {self.order} samples. Use more slots.")
        gaps, xp = grid.spacings, namespace(grid)
        weights = xp.stack([-1 / gaps, 1 / gaps])
        if self.order == 2:
            before, after = 2 / (gaps[:-1] + gaps[1:]) / xp.stack([gaps[:-1], gaps[1:]])
            weights = xp.stack([before, -before - after, after])
        groups = tuple((k,) for k in chosen(self.control, names))
        most = self.at_most * np.ones((len(groups), weights.shape[1]))
        stencil = Stencil(groups, self.order + 1)
        return [Linear(self.label(names), stencil, -most, most, (1, -1), True, weights[:, None])]


@checks_keywords
class Ends(AbstractConstraint):
    """The first and the last sample of each chosen control are zero.

    Examples:
        >>> problem = jf.load_problem("two-level").replace(constraints=[jf.Ends()])
        >>> jf.solve(problem).pulse[0, [0, -1]]
        array([0., 0.])
    """

    kind: ClassVar[str] = "ends"

    def zeros(self, grid: Grid, names: Names) -> Any:
        return np.isin(np.arange(len(grid)), (0, len(grid) - 1))


@checks_keywords
@gives_samples(*_CURVES)
class Pointwise(HasCurves):
    """f(u, t) is held at every sample, for a JAX function that returns one number.

    u is a number, or one for each chosen control. The limits `equals`, `at_least` and `at_most` are
    numbers, samples of shape (slots,), or functions of time. The rest is as for `Amplitude`.

    Examples:
        >>> held = [jf.Pointwise(lambda u, t: u**2 * (1 + t), at_most=0.1)]
        >>> solution = jf.solve(jf.load_problem("two-level").replace(constraints=held))
        >>> print(f"{solution.constraint('pointwise').value:.6f}")
        0.100000
    """

    kind: ClassVar[str] = "pointwise"

    function: Any = eqx.field(converter=lambda f: UserFunction.of(f, "function"))
    equals: Any = _curve("equals", default=None)
    at_least: Any = _curve("at_least", default=None)
    at_most: Any = _curve("at_most", default=None)

    def __check_init__(self) -> None:
        if self.equals is None and self.at_least is None and self.at_most is None:
            raise InputError("equals: give this, or at_least or at_most.")

    def fixed(self, grid: Grid, names: Names, shape: Shape) -> Self:
        sampled, count = super().fixed(grid, names, shape), len(self.groups(names)[0][1])
        return with_functions_traced(sampled, (count,) if count > 1 else (), ())

    def local_limits(self, grid: Grid, names: Names) -> list[Limit]:
        self.function.check_returns()
        given = {key: getattr(self, key) for key in _CURVES}
        curves = (x if x is None else sample(x, grid, key) for key, x in given.items())
        low, high = (end * np.ones((1, len(grid))) for end in ordered(*curves) or ())
        signs = (1,) * (self.at_least is None or self.at_most is not None)
        signs += (-1,) * (self.at_least is not None)
        return [
            Function(
                label, Stencil((controls,)), low, high, signs, False, self.function, grid.times
            )
            for label, controls in self.groups(names)
        ]
