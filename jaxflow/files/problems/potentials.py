"""The shapes and tables of which a problem file makes a function of position."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflow.errors import InputError, under
from jaxflow.files import units
from jaxflow.files.problems import schema
from jaxflow.files.quantities import Scale, Scales, one_unit
from jaxflow.inputs import as_choice, as_number, as_real
from jaxflow.model.stepped.box import NAMES, Axis
from jaxflow.model.stepped.potentials import Coordinate, PotentialTerm

Column = Float[np.ndarray, " rows"]

_ALONG_ONE_AXIS = ("polynomial", "morse", "mecke", "table")
_POSITIONS = ("x", "y", "z", "r", "position", "distance")
# The box may pass the end of a table by this share of its length, as a unit's round-off makes it.
_ROUND_OFF = 1e-9


class PotentialReader(NamedTuple):
    folder: Path
    scales: Scales
    length: Scale
    mass: float
    axes: Sequence[Axis]
    controls: Mapping[str, Scale]

    def of_a_potential(self, key: str, data: object) -> PotentialTerm:
        shape, table = schema.parse_kind(schema.POTENTIALS, data, key, "shape")
        if table.times is None:
            return self._term(key, shape, table, self.scales.energy)
        unit = self.controls[as_choice(table.times, f"{key}.times", self.controls)].unit
        if unit and shape == "harmonic":
            raise InputError(
                f"{key}.times: it multiplies the frequency squared, so it has no unit."
            )
        return self._term(key, shape, table, self.scales.operator(unit))

    def of_an_observable(self, key: str, data: object) -> PotentialTerm:
        shape, table = schema.parse_kind(schema.POTENTIALS, data, key, "shape")
        if table.times is not None or table.moved is not None or shape in ("harmonic", "absorber"):
            raise InputError(
                f"{key}: an observable is a real, pure number that no control changes."
            )
        return self._term(key, shape, table, self.scales.pure)

    def axis(self, name: object, key: str) -> int:
        return NAMES.index(as_choice(name, key, NAMES[: len(self.axes)]))

    def for_each(self, given: object, count: int, scale: Scale, key: str) -> list[float]:
        """One quantity for all the axes, or a list."""
        if not isinstance(given, list):
            return [scale.number(given, key)] * count
        if len(given) != count:
            raise InputError(f"{key}: give one number, or one for each of the {count} axes.")
        return [scale.number(value, place) for place, value in schema.keyed(given, key)]

    def widths(self, given: object, count: int, key: str) -> list[float]:
        given = self.length.or_one(given, key)
        return [as_number(x, key, above=0) for x in self.for_each(given, count, self.length, key)]

    def _term(self, key: str, shape: str, table: schema.Potential, scale: Scale) -> PotentialTerm:
        along = self._along(key, shape, table)
        centers = self.for_each(
            getattr(table, "center", 0), len(along), self.length, f"{key}.center"
        )
        amplitude = 1.0
        numbers: Sequence[float] = ()
        knots: Sequence[float] = ()
        if isinstance(table, schema.Harmonic):
            widths = self._oscillator_widths(table.frequency, len(along), f"{key}.frequency")
        elif isinstance(table, schema.PotentialTable):
            widths = [1.0]
            knots, numbers = (column.tolist() for column in self._table(key, table, scale))
            self._check_covers(key, knots, self.axes[along[0]])
        else:
            assert isinstance(table, schema.Profile)
            amplitude = _amplitude(table.amplitude, scale, f"{key}.amplitude")
            widths = self.widths(table.width, len(along), f"{key}.width")

        if isinstance(table, schema.PolynomialProfile):
            numbers = as_real(table.coefficients or [0], f"{key}.coefficients").tolist()
        if shape == "absorber":
            as_number(amplitude, f"{key}.amplitude", at_least=0)
            centers, numbers = self._absorber(key, along, widths)
        moved = self._moved(key, table.moved, along)
        coordinates = tuple(
            Coordinate(axis, center, width, *moved.get(axis, ()))
            for axis, center, width in zip(along, centers, widths, strict=True)
        )
        times = None if table.times is None else list(self.controls).index(table.times)
        return PotentialTerm(shape, amplitude, coordinates, times, tuple(numbers), tuple(knots))

    def _along(self, key: str, shape: str, table: schema.Potential) -> list[int]:
        given = NAMES[: len(self.axes)] if table.along is None else table.along
        names = given if isinstance(given, list | tuple) else [given]
        along = [self.axis(name, f"{key}.along") for name in names]
        if not along or len(set(along)) < len(along):
            raise InputError(f"{key}.along: list each axis once.")
        if len(along) > 1 and shape in _ALONG_ONE_AXIS:
            raise InputError(f'{key}.along: this shape has one axis. Name it, as in along = "x".')
        return along

    def _moved(self, key: str, given: object, along: list[int]) -> dict[int, tuple[int, float]]:
        """For each axis, its control and the factor from that one's unit to the axes'."""
        key = f"{key}.moved"
        if given is None:
            return {}
        if not isinstance(given, dict):
            if len(along) > 1:
                raise InputError(f'{key}: say along which axis, as in {{ x = "{given!s:.40}" }}.')
            given = {NAMES[along[0]]: given}
        found = {}
        for axis, name in given.items():
            as_choice(axis, key, [NAMES[k] for k in along])
            unit = self.controls[as_choice(name, key, self.controls)].unit
            if self.length.unit and not unit:
                raise InputError(
                    f'{key}: give {name} a length as its `unit`, such as "{self.length.unit}".'
                )
            gain = self.length.multiplier(unit, key) if unit else 1.0
            found[NAMES.index(axis)] = list(self.controls).index(str(name)), gain
        return found

    def _oscillator_widths(self, given: object, count: int, key: str) -> list[float]:
        """Those with which s²/2 is mω²x²/2."""
        frequencies = self.for_each(given, count, self.scales.energy, key)
        return [1 / (as_number(omega, key, above=0) * self.mass**0.5) for omega in frequencies]

    def _absorber(self, key: str, along: list[int], widths: list[float]) -> tuple[list, list]:
        """The middle of each axis, and the s beyond which it absorbs."""
        middles, starts = [], []
        for axis, width in zip(along, widths, strict=True):
            x = self.axes[axis]
            half = len(x) * (x[1] - x[0]) / 2
            middles.append(x[0] + half)
            starts.append(half / as_number(width, f"{key}.width", below=half) - 1)
        return middles, starts

    def _table(self, key: str, table: schema.PotentialTable, scale: Scale) -> tuple[Column, Column]:
        stated = "", ""
        if table.file is not None and table.positions is None and table.values is None:
            from jaxflow.files.pulses.pairs import read_pair  # The readers wait for a file.

            options = table.model_dump(include={"columns", "decimal", "encoding", "entry"})
            with under(key):
                first, second = read_pair(
                    self.folder / table.file, "positions", _POSITIONS, **options
                )
            positions, values = first.values, second.values
            stated = first.heading.unit, second.heading.unit
        elif table.file is None and table.positions is not None and table.values is not None:
            positions = as_real(table.positions, f"{key}.positions")
            values = as_real(table.values, f"{key}.values")
        else:
            raise InputError(f"{key}: give a `file`, or else `positions` and `values`.")
        if len(positions) > 1 and positions[0] > positions[-1]:
            positions, values = positions[::-1], values[::-1]
        if len(positions) != len(values) or len(values) < 2 or not (np.diff(positions) > 0).all():
            raise InputError(
                f"{key}: give two or more different positions in order, each with a value."
            )
        return (
            _converted(
                positions, table.position_unit, stated[0], self.length, f"{key}.position_unit"
            ),
            _converted(values, table.unit, stated[1], scale, f"{key}.unit"),
        )

    def _check_covers(self, key: str, knots: Sequence[float], x: Axis) -> None:
        slack = _ROUND_OFF * np.ptp(x)
        if knots[0] > x[0] + slack or knots[-1] < x[-1] - slack:
            unit = f" {self.length.unit}".rstrip()
            raise InputError(
                f"{key}: the table runs from {knots[0]:g} to {knots[-1]:g}{unit}, and does not "
                f"cover the box from {x[0]:g} to {x[-1]:g}{unit}. Extend it, or check the units."
            )


def _amplitude(given: object, scale: Scale, key: str) -> float:
    """Of a control that is itself an energy, it is a pure number."""
    if not scale.bare and units.measures(scale.unit, "") and not isinstance(given, str):
        return Scale().number(1 if given is None else given, key) * scale.multiplier("", key)
    return scale.number(scale.or_one(given, key), key)


def _converted(values: Column, declared: str | None, stated: str, scale: Scale, key: str) -> Column:
    unit = one_unit(declared, stated, key, None if scale.bare else scale.unit)
    return values * scale.multiplier(unit, key) if unit else values
