"""The [[noise]] tables of a problem file, with their spectra in the file's units."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from jaxflow.errors import InputError, under
from jaxflow.files import units
from jaxflow.files.problems import schema
from jaxflow.files.problems.operators import Operators
from jaxflow.files.quantities import Scale, Scales, one_unit, shared_scale
from jaxflow.inputs import as_real
from jaxflow.model.controls import Names
from jaxflow.model.noise.sources import Noise
from jaxflow.model.noise.spectra import FORMS, Densities, Frequencies, Measured, Spectrum

_FREQUENCIES = ("frequency", "freq", "f", "omega", "ω")
_PER_HERTZ = re.compile(r"/.*(Hz|hertz)|Hz\W+-", re.IGNORECASE)


class NoiseReader(NamedTuple):
    """Finds the unit of each β from what it acts on."""

    operators: Operators
    names: Names
    control_scales: list[Scale]

    def read(self, key: str, data: object) -> Noise:
        table = schema.parse(schema.Noise, data, key)
        scales = self.operators.scales
        operator = None
        beta = usual = ""
        if table.operator is not None:
            operator, unit = self.operators.as_written(table.operator, f"{key}.operator")
            if unit and not scales.time.unit:
                scales.energy.multiplier(unit, f"{key}.operator.unit")
            beta = f"{scales.energy.unit}/({unit})" if unit else scales.energy.unit
            usual = _what_it_is_per(unit) if unit else "Hz"
        elif table.control is not None and not table.control_scale:
            beta = usual = shared_scale(table.control, self.names, self.control_scales, key).unit
        spectrum = self._spectrum(table.spectrum, f"{key}.spectrum", _Density(scales, beta, usual))
        band = None
        if table.band is not None:
            band = scales.energy.bounds(table.band, f"{key}.band")
        with schema.inside(key):
            return Noise(
                operator,
                control=table.control,
                control_scale=table.control_scale,
                spectrum=spectrum,
                band=band,
                name=table.name,
            )

    def _spectrum(self, given: object, key: str, density: _Density) -> Spectrum:
        if isinstance(given, int | float) or _is_quantity(given):
            given = {"kind": "white", "density": given}
        if isinstance(given, str):
            given = {"file": given}
        if isinstance(given, dict) and given.keys() & {"file", "frequencies", "values"}:
            omega, values = self._table(given, key, density)
            with under(key.removesuffix(".spectrum")):
                return Measured(omega, values)
        kind, table = schema.parse_kind(schema.SPECTRA, given, key)
        scales = self.operators.scales
        readers = {
            "density": density.number,
            "rms": density.of_beta.number,
            "exponent": scales.pure.number,
        }
        numbers = {
            name: readers.get(name, scales.energy.number)(value, f"{key}.{name}")
            for name, value in table
        }
        with schema.inside(key.removesuffix(".spectrum")):
            return FORMS[kind](**numbers)

    def _table(
        self, given: dict[str, object], key: str, density: _Density
    ) -> tuple[Frequencies, Densities]:
        table: schema.SpectrumUnits
        if "file" in given:
            from jaxflow.files.pulses.pairs import read_pair  # It waits for a file.

            table = schema.parse(schema.SpectrumFile, given, key)
            options = table.model_dump(exclude={"file", "unit", "frequency_unit"})
            with under(key):
                path = self.operators.folder / table.file
                first, second = read_pair(path, "frequencies", _FREQUENCIES, **options)
            omega, values = first.values, second.values
            stated = first.heading.unit, second.heading.unit
        else:
            table = schema.parse(schema.SpectrumTable, given, key)
            omega = as_real(table.frequencies, f"{key}.frequencies")
            values = as_real(table.values, f"{key}.values")
            stated = "", ""

        scales = self.operators.scales
        examples = ("Hz", density.example) if scales.time.unit else (None, None)
        of_omega = one_unit(table.frequency_unit, stated[0], f"{key}.frequency_unit", examples[0])
        of_values = one_unit(table.unit, stated[1], f"{key}.unit", examples[1])
        if of_omega:
            omega = omega * scales.energy.multiplier(of_omega, f"{key}.frequency_unit")
        return omega, density.converted(values, of_values, f"{key}.unit")


class _Density(NamedTuple):
    """How to read the spectrum of a β that is in the unit `beta`, and for its user in `usual`."""

    scales: Scales
    beta: str
    usual: str

    @property
    def of_beta(self) -> Scale:
        return Scale.of(self.beta) if self.scales.time.unit else Scale()

    @property
    def example(self) -> str:
        if not self.usual:
            return "1/Hz"
        return f"{self.usual}^2/Hz" if self.usual.isalpha() else f"({self.usual})^2/Hz"

    def number(self, value: object, key: str) -> float:
        """One density, or its root."""
        if not isinstance(value, str):
            return Scale(self.example, bare=not self.scales.time.unit).number(value, key)
        try:
            number, stated = units.split(value)
        except InputError:
            raise self._refusal(value, key) from None
        if not stated:
            return self.number(number, key)
        return float(self.converted(np.float64(number), stated, key))

    def converted(self, values: Densities, stated: str, key: str) -> Densities:
        """From β²/Hz, or from β/√Hz. A hertz is one cycle a second, so no 2π is left."""
        if not stated:
            return values
        if not _PER_HERTZ.search(stated):  # "rad/s" could mean any of three powers of 2π.
            raise self._refusal(stated, key)
        time = self.scales.time
        seconds = time.multiplier("s" if time.unit else stated, key)
        wanted = f"({self.beta})^2/Hz" if self.beta else "1/Hz"
        if units.measures(stated, wanted):
            return values * units.factor(stated, wanted) * seconds
        if units.measures(f"({stated})^2", wanted):
            return values * abs(values) * units.factor(f"({stated})^2", wanted) * seconds
        raise self._refusal(stated, key)

    def _refusal(self, stated: str, key: str) -> InputError:
        root = f"{self.usual or 1}/sqrt(Hz)"
        cure = " Decibels must be converted first." if "dB" in stated else ""
        return InputError(
            f"{key}: {stated!r} is no spectral density of this noise. Give one in "
            f"{self.example!r} or in {root!r}.{cure}"
        )


def _what_it_is_per(unit: str) -> str:
    """The unit that makes an operator in `unit` a frequency: "mV" for "MHz/mV"."""
    if units.measures(unit, "Hz"):
        return ""
    top, _, bottom = unit.rpartition("/")
    return bottom if units.measures(top, "Hz") else f"Hz/({unit})"


def _is_quantity(given: object) -> bool:
    """Such as "4 Hz^2/Hz", and not the name of a file."""
    return isinstance(given, str) and units.is_unit(given.partition(" ")[2] or "?")
