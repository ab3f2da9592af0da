"""Which unit each number of a problem file is in.

A file has units if its times do. Every number is then converted to the file's own time unit and
control units. A bare number passes only where it can mean one thing: it is zero, it is a pure
number, or a `unit` key declares what it is in.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxflow.errors import InputError, under
from jaxflow.files import units
from jaxflow.inputs import as_number
from jaxflow.model.controls import Controls, Names, chosen
from jaxflow.model.values import Units

Factor = Callable[[str], float]


@dataclass(frozen=True)
class Scale:
    """How to read numbers of one kind.

    Attributes:
        unit: what they are converted to, for messages; "" for a pure number.
        factor: from a stated unit to that one. None in a file without units.
        bare: whether a number without a unit is taken as it stands.
        hint: another cure for a unit that does not fit.
    """

    unit: str = ""
    factor: Factor | None = None
    bare: bool = True
    hint: str = ""

    @classmethod
    def of(cls, unit: str, bare: bool = False) -> Scale:
        return cls(unit, lambda stated: units.factor(stated, unit), bare or not unit)

    def number(self, value: Any, key: str) -> float:
        """One number or quantity."""
        if isinstance(value, str):
            number, stated = _split(value, key)
        elif isinstance(value, int | float) and not isinstance(value, bool):
            number, stated = as_number(value, key), ""
        else:
            raise InputError(f"{key}: give a number, not {value!r:.40}.")
        if number and not stated and not self.bare:
            raise InputError(
                f"{key}: {number:g} has no unit, and the file has units elsewhere. Write it with "
                f'its unit, as in "{number:g} {self.unit}".'
            )
        return as_number(number * self.multiplier(stated, key), key) if stated else number

    def or_one(self, value: Any, key: str) -> Any:
        """A value that is 1 unless it is given, where a bare number would do."""
        if value is None and not self.bare:
            raise InputError(f'{key}: it is missing. Give one such as "1 {self.unit}".')
        return 1 if value is None else value

    def bounds(self, ends: list[Any], key: str) -> list[float]:
        """[low, high]. An infinity needs no unit."""
        if len(ends) != 2:
            raise InputError(f"{key}: give [low, high], with -inf or inf for an open side.")
        return [
            end if end in (math.inf, -math.inf) else self.number(end, f"{key}[{i}]")
            for i, end in enumerate(ends)
        ]

    def multiplier(self, stated: str, key: str) -> float:
        """What takes numbers in the `stated` unit to this scale."""
        if self.factor is None:
            cure = "Remove it, or give the times one too"
            raise InputError(
                f"{key}: it has a unit ({stated}), and [time] has none. {cure}, as in "
                'stop = "10 ns".'
            )
        try:
            return self.factor(stated)
        except InputError as error:
            raise InputError(f"{key}: {error}{self.hint}") from None


@dataclass(frozen=True)
class Scales:
    """The scales of one file, which follow from its time unit."""

    time: Scale

    @classmethod
    def find(cls, declared: str | None, times: Iterable[tuple[str, Any]]) -> Scales:
        """From the `unit` key of [time], or else from the first of `times` that has a unit."""
        key, unit = ("time.unit", declared) if declared else first_unit(times)
        if not unit:
            return cls(Scale())
        with under(key):
            units.factor(unit, "s")
        return cls(Scale.of(unit, bare=bool(declared)))

    def control(self, declared: str | None, key: str, values: Iterable[tuple[str, Any]]) -> Scale:
        """From a control's `unit` key, or else from the first of `values` that has a unit."""
        key, unit = (f"{key}.unit", declared) if declared else first_unit(values)
        scale = self._scale(unit, bare=bool(declared))
        if unit:
            scale.multiplier(unit, key)
        return scale

    @property
    def pure(self) -> Scale:
        return Scale("", _refuse_unit)

    @property
    def angle(self) -> Scale:
        return Scale.of("rad", bare=True)

    @property
    def energy(self) -> Scale:
        """Energies and frequencies. A bare one could count cycles or radians."""
        return self._scale(f"rad/{_grouped(self.time.unit)}")

    @property
    def rate(self) -> Scale:
        return self._derived(f"1/{_grouped(self.time.unit)}", units.rate_factor)

    @property
    def jump(self) -> Scale:
        return self._derived(f"1/sqrt({self.time.unit})", units.jump_factor)

    def length(self, declared: str | None, first: tuple[str, str]) -> Scale:
        """From the `unit` key of [wavepacket], or else from the first keyed unit of its axes."""
        key, unit = ("wavepacket.unit", declared) if declared else first
        if self.time.unit and not unit:
            raise InputError('wavepacket.unit: the file has units, so give the axes one, as "um".')
        if unit:
            self._scale("m").multiplier(unit, key)
        return self._scale(unit, bare=bool(declared))

    def mass(self, length: Scale) -> Scale:
        """With ħ = 1, k²/2m is an angular frequency."""
        unit = f"rad*{_grouped(self.time.unit)}/{_power(length.unit, 2)}"
        return replace(self._scale(unit), unit="amu")

    def wavenumber(self, length: Scale) -> Scale:
        return self._scale(f"rad/{_grouped(length.unit)}")

    def nonlinearity(self, length: Scale, axes: int) -> Scale:
        return self._scale(f"{self.energy.unit}*{_power(length.unit, axes)}")

    def frequency(self, value: Any, key: str) -> float:
        """That of light, which may also be given by its wavelength in vacuum."""
        if not is_wavelength(value):
            return self.energy.number(value, key)
        length, unit = _split(value, key)
        per_length = self.energy.multiplier(f"1/{_grouped(unit)}", key)
        return as_number(per_length / as_number(length, key, above=0), key)

    def operator(self, control: str, power: int = 1) -> Scale:
        """What multiplies the power of a control in the Hamiltonian."""
        if not control:
            return replace(self.energy, hint=" Or give the control a `unit`.")
        return self._scale(f"{self.energy.unit}/{_power(control, power)}")

    def integral(self, control: str, power: int) -> Scale:
        """The integral of a power of a control over time."""
        time = self.time.unit
        return self._scale(f"{_power(control, power)}*{_grouped(time)}" if control else time)

    def slope(self, control: str, order: int) -> Scale:
        """A derivative of a control by time."""
        return self._scale(f"{_grouped(control) if control else 1}/{_power(self.time.unit, order)}")

    def _scale(self, unit: str, bare: bool = False) -> Scale:
        return Scale.of(unit, bare) if self.time.unit else Scale()

    def _derived(self, unit: str, factor: Callable[[str, str], float]) -> Scale:
        time = self.time.unit
        return Scale(unit, lambda stated: factor(stated, time), False) if time else Scale()


def shared_scale(control: Controls, names: Names, scales: Sequence[Scale], key: str) -> Scale:
    """That of some controls, which a limit or a noise is for."""
    try:
        own = [scales[k] for k in chosen(control, names)]
    except InputError as error:
        raise InputError(f"{key}.{error}") from None
    if len({scale.unit for scale in own}) > 1:
        raise InputError(
            f"{key}.control: these controls have different units, so they cannot share a "
            "number. Give them the same `unit`."
        )
    return min(own, key=lambda scale: scale.bare)


def first_unit(values: Iterable[tuple[str, Any]]) -> tuple[str, str]:
    """The key and unit of the first quantity among these keyed values; "" if there is none."""
    for key, value in values:
        if isinstance(value, str) and (unit := _split(value, key)[1]):
            return key, unit
    return "", ""


def one_unit(declared: str | None, stated: str, key: str, example: str | None) -> str:
    """That of a key or of a file's heading, which must agree. With an `example`, one is needed."""
    if stated and declared not in (None, stated):
        raise InputError(f"{key}: the file states {stated!r}. Remove it.")
    if example is not None and not (stated or declared):
        raise InputError(f'{key}: the problem has units, so give this one, as in "{example}".')
    return stated or declared or ""


def is_wavelength(value: Any) -> bool:
    try:
        return isinstance(value, str) and units.measures(units.split(value)[1], "m")
    except InputError:
        return False


def frequency_unit(stated: Units) -> tuple[str | None, float]:
    """The problem's own, or else a control's; and how many of it a radian per time unit is."""
    angular = stated.time and f"rad/{_grouped(stated.time)}"
    for unit in (stated.frequency, *stated.controls):
        if angular and unit and units.measures(unit, angular):
            return unit, units.factor(angular, unit)
    return angular, 1.0


def _split(text: str, key: str) -> tuple[float, str]:
    if re.search(r"[\d.]\s*[ij]\)?\s*$", text):
        raise InputError(
            f"{key}: {text!r:.40} is complex. Give a real number; a complex drive is two "
            "quadratures, each a control with its own operator."
        )
    with under(key):
        return units.split(text)


def _refuse_unit(stated: str) -> float:
    raise InputError(f"it is a pure number. Remove the unit ({stated}).")


def _grouped(unit: str) -> str:
    return unit if unit.isidentifier() else f"({unit})"


def _power(unit: str, power: int) -> str:
    return _grouped(unit) + (f"^{power}" if power > 1 else "")
