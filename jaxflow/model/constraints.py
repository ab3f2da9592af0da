"""What must hold: integrals of the pulse, or any function of it, at or within given values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxflow.errors import InputError, suggest
from jaxflow.model.convert import as_list, as_number
from jaxflow.model.functions import UserFunction
from jaxflow.model.grid import Grid
from jaxflow.model.keywords import checks_keywords

# A control's name or index, several of them, or "all"; None if the problem has only one.
Controls = str | int | Sequence[str | int] | None
Weights = Float[np.ndarray, " slots"]


class Row(NamedTuple):
    """One scalar constraint on the chosen controls: Σ linear·u + quadratic·u², or a function."""

    name: str
    controls: tuple[int, ...]
    limits: tuple[float, float] | None  # None keeps the guess's value
    linear: Weights | float = 0.0
    quadratic: Weights | float = 0.0
    function: UserFunction | None = None
    integrand: bool = False


def _as_controls(control: Any) -> Controls:
    listed = as_list(control)
    return control if listed is None else tuple(listed)


class Condition(eqx.Module):
    """The base of everything that goes into a problem's `constraints`."""

    control: Controls = eqx.field(default=None, kw_only=True, converter=_as_controls)
    name: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name.isprintable()):
            raise InputError(f"name: give one line of text, not {self.name!r}.")

    def rows(self, grid: Grid, names: tuple[str, ...]) -> list[Row]:
        """The scalar constraints that this stands for."""
        raise NotImplementedError

    def chosen(self, names: tuple[str, ...]) -> tuple[int, ...]:
        """The indices of the controls that this applies to."""
        if self.control is None and len(names) > 1:
            raise InputError(
                f"control: there are several ({', '.join(names)}). Name one, list several, or say "
                "'all'."
            )
        if self.control is None or (self.control == "all" and "all" not in names):
            return tuple(range(len(names)))
        wanted = self.control if isinstance(self.control, tuple) else [self.control]
        indices = tuple(_index(control, names) for control in wanted)
        if not indices or len(set(indices)) < len(indices):
            raise InputError(f"control: list each control once, not {list(wanted)}.")
        return indices

    def label(self, kind: str, names: tuple[str, ...]) -> str:
        return self.name or f"{kind}({', '.join(names[k] for k in self.chosen(names))})"


class Limited(Condition):
    """A number held at `equals`, within `at_least` and `at_most`, or else at the guess's value."""

    equals: float | None = eqx.field(default=None, kw_only=True)
    at_least: float | None = eqx.field(default=None, kw_only=True)
    at_most: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        self.limits()

    def limits(self) -> tuple[float, float] | None:
        if self.equals is not None:
            if self.at_least is not None or self.at_most is not None:
                raise InputError("equals: give either this or at_least and at_most, not both.")
            return (as_number(self.equals, "equals"),) * 2
        if self.at_least is None and self.at_most is None:
            return None
        low = -np.inf if self.at_least is None else as_number(self.at_least, "at_least")
        high = np.inf if self.at_most is None else as_number(self.at_most, "at_most")
        if low > high:
            raise InputError(f"at_least: {low:g} is above at_most ({high:g}). Swap them.")
        return low, high

    def _row(self, kind: str, names: tuple[str, ...], **form: Any) -> list[Row]:
        return [Row(self.label(kind, names), self.chosen(names), self.limits(), **form)]


@checks_keywords
class Area(Limited):
    """∫u dt, summed over the chosen controls."""

    def rows(self, grid: Grid, names: tuple[str, ...]) -> list[Row]:
        return self._row("area", names, linear=grid.widths)


@checks_keywords
class Fluence(Limited):
    """∫u² dt, summed over the chosen controls."""

    def rows(self, grid: Grid, names: tuple[str, ...]) -> list[Row]:
        return self._row("fluence", names, quadratic=grid.widths)


@checks_keywords
class CarrierArea(Limited):
    """factor · ∫u cos(frequency · t) dt, with the cosine taken at each slot's sample time."""

    frequency: float
    factor: float = eqx.field(default=1.0, kw_only=True)

    def rows(self, grid: Grid, names: tuple[str, ...]) -> list[Row]:
        carrier = _cleaned(np.cos(as_number(self.frequency, "frequency") * grid.times))
        weights = as_number(self.factor, "factor") * grid.widths * carrier
        return self._row("carrier_area", names, linear=weights)


@checks_keywords
class Integral(Limited):
    """∫φ(u, t) dt for a JAX function of one time's values: u is a number, or one per control."""

    integrand: Callable[..., Any] = eqx.field(converter=lambda f: UserFunction.of(f, "integrand"))

    def rows(self, grid: Grid, names: tuple[str, ...]) -> list[Row]:
        return self._row("integral", names, function=self.integrand, integrand=True)


@checks_keywords
class Constraint(Limited):
    """Any real JAX function of the whole pulse."""

    function: Callable[..., Any] = eqx.field(converter=lambda f: UserFunction.of(f, "function"))

    def rows(self, grid: Grid, names: tuple[str, ...]) -> list[Row]:
        if self.control is not None:
            raise InputError("control: the function gets the whole pulse; pick the control there.")
        function = UserFunction.of(self.function, "function")
        return [Row(self.name or "constraint", (), self.limits(), function=function)]


@checks_keywords
class SpectralNull(Condition):
    """∫u exp(i · frequency · t) dt = 0 for each chosen control, integrated exactly over slots."""

    frequency: float

    def rows(self, grid: Grid, names: tuple[str, ...]) -> list[Row]:
        frequency = as_number(self.frequency, "frequency")
        angles = frequency * (grid.edges[:-1] + grid.widths / 2)
        hold = np.sinc(frequency * grid.widths / (2 * np.pi))
        chosen = self.chosen(names)
        return [
            Row(
                f"{self.name or 'spectral_null'}({names[k]}).{part.__name__}",
                (k,),
                (0.0, 0.0),
                linear=grid.widths * _cleaned(hold * part(angles)),
            )
            for k in chosen
            for part in ((np.cos, np.sin) if frequency else (np.cos,))
        ]


def _index(control: object, names: tuple[str, ...]) -> int:
    if (
        isinstance(control, int | np.integer)
        and not isinstance(control, bool)
        and 0 <= int(control) < len(names)
    ):
        return int(control)
    if isinstance(control, str) and control in names:
        return names.index(control)
    raise InputError(f"control: there is no control {control!r}. {suggest(str(control), names)}")


def _cleaned(wave: Weights) -> Weights:
    """A wave sampled at its zeros is nothing, not a constraint along its round-off."""
    return wave if np.abs(wave).max() > 1e-10 else np.zeros_like(wave)
