"""The guesses, envelopes and other functions of time of a problem file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxflow.errors import InputError, under
from jaxflow.files.problems import schema
from jaxflow.files.problems.variables import FileVariables, is_name
from jaxflow.files.quantities import Scale, Scales
from jaxflow.model import shapes
from jaxflow.model.grid import Grid
from jaxflow.model.samples import sample

_NUMBER = re.compile(r"\s*[-+−]?\.?\d")
_SUFFIX = re.compile(r"\.(?![eE][-+]?\d)[A-Za-z]\w*$")


def amplitudes(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """The entries of a curve that are in its control's unit, each with its key."""
    if isinstance(value, dict):
        yield f"{key}.amplitude", value.get("amplitude")
    elif isinstance(value, list):
        for place, entry in schema.keyed(value, key):
            yield from amplitudes(entry, place) if isinstance(entry, dict) else [(place, entry)]
    elif _is_quantity(value):
        yield key, value


@dataclass(frozen=True)
class Curves:
    """Reads curves on one grid. Shapes stay functions of time, and constants stay constants.

    Only those that are given the `variables` may name them.
    """

    folder: Path
    grid: Grid
    scales: Scales
    variables: FileVariables | None = None

    def read(
        self,
        values: Sequence[Any],
        keys: Sequence[str],
        names: Sequence[str],
        scales: Sequence[Scale],
    ) -> list[Any]:
        """One curve for each value. `names` are the columns to look for in pulse files."""
        files = [_pulse_file(value, key) for value, key in zip(values, keys, strict=True)]
        curves: dict[int, Any] = {}
        for k, file in enumerate(files):
            if file is None:
                curves[k] = self._inline(values[k], keys[k], scales[k])
            elif k not in curves:
                # Read together: a file without a header has one column for each of them, in order.
                group = {j: x for j, x in enumerate(files) if x and _together(file, x)}
                wanted = [(names[j], scales[j], keys[j]) for j in group]
                curves.update(zip(group, self._from_file([*group.values()], wanted), strict=True))
        return [curves[k] for k in range(len(values))]

    def one(self, value: Any, key: str, scale: Scale) -> Any:
        """A curve that belongs to no control. Its column has the last word of its key."""
        (curve,) = self.read([value], [key], [key.rpartition(".")[2]], [scale])
        return curve.item() if np.shape(curve) == (1, 1) else curve

    def _from_file(
        self, files: list[schema.PulseFile], wanted: list[tuple[str, Scale, str]]
    ) -> Any:
        for file, (_, scale, key) in zip(files, wanted, strict=True):
            column = (
                file.columns[0]
                if isinstance(file.columns, list) and len(file.columns) == 1
                else file.columns
            )
            if column is not None and type(column) not in (str, int):
                raise InputError(f"{key}.columns: give a column's name, or its number from 1.")
            if not scale.bare:
                raise InputError(
                    f"{key}: say which unit the file's values are in, with unit = "
                    f'"{scale.unit}" or another on this control.'
                )
        from jaxflow.files.pulses.reading import (
            read_pulse,  # The readers wait until a file is named.
        )

        names, scales, keys = zip(*wanted, strict=True)
        options = files[0].model_dump(exclude={"file"})
        if options["columns"] is not None:
            options["columns"] = [np.array(x.columns, object).ravel()[0] for x in files]
        with under(keys[0]):
            return read_pulse(
                self.folder / files[0].file,
                self.grid,
                names,
                time_unit=self.scales.time.unit or None,
                units=[scale.unit or None for scale in scales],
                **options,
            )

    def _inline(self, value: Any, key: str, scale: Scale) -> Any:
        if isinstance(value, dict):
            return self._shape(value, key, scale)
        if not isinstance(value, list):
            return np.full((1, 1), scale.number(value, key))
        entries = schema.keyed(value, key)
        if value and all(isinstance(entry, dict) for entry in value):
            return shapes.ShapeSum(tuple(self._shape(x, place, scale) for place, x in entries))
        return sample(np.array([scale.number(x, place) for place, x in entries]), self.grid, key)

    def _shape(self, value: dict[str, Any], key: str, scale: Scale) -> shapes.Shape:
        name, table = schema.parse_kind(schema.SHAPES, value, key, "shape")
        if table.amplitude is None and not scale.bare:
            raise InputError(f'{key}.amplitude: it is missing. Give one such as "1 {scale.unit}".')
        numbers: dict[str, Any] = {}
        links = []
        for field, given in table:
            link, numbers[field] = self._entry(field, given, f"{key}.{field}", scale)
            if link is not None and self.variables:
                links.append(link)
        shape = shapes.Shape(kind=name, links=tuple(links), **numbers)
        with schema.inside(key):
            shape.check()
        sample(shape, self.grid, key)
        return shape

    def _entry(
        self, field: str, given: Any, key: str, of_control: Scale
    ) -> tuple[shapes.Link | None, float]:
        """What a shape's field follows in an ansatz, if anything, and its number."""
        grid, scales = self.grid, self.scales
        if given is None and field == "amplitude":
            return None, 1.0
        if given is None:
            name, number = {
                "center": (shapes.GRID_MIDDLE, (grid.start + grid.stop) / 2),
                "start": (shapes.GRID_START, grid.start),
                "stop": (shapes.GRID_STOP, grid.stop),
            }[field]
            return shapes.Link(field, name), number
        kinds = {"amplitude": of_control, "frequency": scales.energy, "phase": scales.angle}
        scale = kinds.get(field, scales.time)
        if not is_name(given):
            read = scales.frequency if field == "frequency" else scale.number
            return None, read(given, key)
        if self.variables is None:
            raise InputError(
                f"{key}: give a number, not {given!r:.40}. Only a control's guess names variables."
            )
        return self.variables.link(given, field, key, scale)


def _together(a: schema.PulseFile, b: schema.PulseFile) -> bool:
    """Whether they differ at most in which column they choose."""
    first, second = (x.model_dump() | {"columns": x.columns is None} for x in (a, b))
    return first == second


def _pulse_file(value: Any, key: str) -> schema.PulseFile | None:
    if isinstance(value, str) and not _is_quantity(value):
        value = {"file": value}
    is_file = isinstance(value, dict) and "file" in value and "shape" not in value
    return schema.parse(schema.PulseFile, value, key) if is_file else None


def _is_quantity(value: Any) -> bool:
    """Whether text is a number with a unit, such as "0.3 MHz", rather than a file's name."""
    if not isinstance(value, str) or not _NUMBER.match(value):
        return False
    return not _SUFFIX.search(value)
