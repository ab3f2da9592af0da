"""The matrices and vectors of a problem file: lists, files, or sums over subsystems."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxflow import resources
from jaxflow.errors import InputError, under
from jaxflow.files.problems import schema
from jaxflow.files.problems.packets import PacketReader
from jaxflow.files.problems.subsystems import Subsystems
from jaxflow.files.pulses.cells import parse_complex
from jaxflow.files.quantities import Scale, Scales
from jaxflow.inputs import as_complex, as_number

Entries = Complex[np.ndarray, "rows *columns"]

_KET = re.compile(r"\s*\|([^|]*)[>⟩]\s*")
_OF_FILES = ("decimal", "encoding", "entry", "dimension", "first_index")


class Operators(NamedTuple):
    """Reads the matrices and vectors of one file."""

    folder: Path
    scales: Scales
    subsystems: Subsystems
    dimension: int | None
    packet: PacketReader | None = None

    def array(self, value: Any, key: str, scale: Scale) -> Entries:
        """A matrix or a vector, converted to `scale`."""
        if self.packet is not None and self.packet.names_a_state(value):
            return self.packet.ket(value, key)
        table = _table(value, key, schema.Matrix)
        return _converted(self._entries(table, key), table.unit, key, scale)

    def as_written(self, value: Any, key: str) -> tuple[Entries, str | None]:
        """A matrix, and the unit that it states."""
        table = _table(value, key, schema.Matrix)
        return self._entries(table, key), table.unit

    def of_the_rest(self, on: Sequence[object]) -> Operators:
        """The reader for the subsystems that a gate does not act `on`."""
        return self._replace(subsystems=self.subsystems.without(on), dimension=None)

    def jump(self, value: Any, key: str) -> Entries:
        """A Lindblad operator, which includes the square root of its rate."""
        table = _table(value, key, schema.Jump)
        entries = self._entries(table, key)
        if table.rate is None:
            return _converted(entries, table.unit, key, self.scales.jump)
        if table.unit:
            raise InputError(f"{key}.unit: the rate carries the unit. Give one of the two.")
        rate = self.scales.rate.number(table.rate, f"{key}.rate")
        return entries * np.sqrt(as_number(rate, f"{key}.rate", at_least=0))

    def _entries(self, table: schema.Matrix, key: str) -> Entries:
        if sum(form is not None for form in (table.matrix, table.terms, table.kets)) != 1:
            raise InputError(f"{key}: give one of matrix, terms and kets.")
        options = {name: x for name in _OF_FILES if (x := getattr(table, name)) is not None}
        if isinstance(table.matrix, str) and (labels := _KET.fullmatch(table.matrix)):
            return self.subsystems.ket({labels[1]: 1}, key)
        if isinstance(table.matrix, str):
            from jaxflow.files.problems.matrices import read_matrix

            with under(key):
                path = self.folder / table.matrix
                return read_matrix(path, **{"dimension": self.dimension, **options})
        if options:
            raise InputError(f"{key}: {' and '.join(options)} can apply only to a file. Remove it.")
        if table.terms is not None:
            return self.subsystems.operator(_factors(table.terms, f"{key}.terms"), f"{key}.terms")
        if table.kets is not None:
            return self.subsystems.ket(_factors(table.kets, f"{key}.kets"), f"{key}.kets")
        return _listed(table.matrix, key)


def _table(value: Any, key: str, model: type[schema.T]) -> schema.T:
    return schema.parse(model, value if isinstance(value, dict) else {"matrix": value}, key)


def _factors(table: dict[str, Any], key: str) -> dict[str, complex]:
    """Each key's number. TOML nests a key such as qubit.X that has no quotes."""
    factors: dict[str, complex] = {}
    for name, value in table.items():
        inner = value.items() if isinstance(value, dict) and value else [(None, value)]
        for tail, entry in inner:
            whole = name if tail is None else f"{name}.{tail}"
            place = f"{key}.{whole!r:.60}"
            factors[whole] = factors.get(whole, 0) + as_complex(_entry(entry, place), place).item()
    return factors


def _listed(rows: Any, key: str) -> Entries:
    if not isinstance(rows, list):
        raise InputError(f"{key}: give a list of rows or the path of a file, not {rows!r:.40}.")
    resources.check_count(len(rows), resources.MAX_DIMENSION, f"{key}: the dimension")

    def numbers(row: Any, place: str) -> Any:
        if isinstance(row, list):
            return [_entry(entry, f"{place}[{j}]") for j, entry in enumerate(row)]
        return _entry(row, place)

    return as_complex([numbers(row, f"{key}[{i}]") for i, row in enumerate(rows)], key)


def _entry(value: Any, key: str) -> complex:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, str):
        try:
            return parse_complex(value)
        except InputError:
            pass
    raise InputError(
        f'{key}: {value!r:.40} is not a number such as 0.5 or "0.5-1j". Nothing is evaluated, and '
        'a unit goes on the whole matrix: { matrix = [...], unit = "GHz" }.'
    )


def _converted(entries: Entries, unit: str | None, key: str, scale: Scale) -> Entries:
    if unit:
        return entries * scale.multiplier(unit, f"{key}.unit")
    if scale.bare or not abs(entries).sum():
        return entries
    try:  # The operator of a control that is itself an energy is a pure number.
        return entries * scale.multiplier("", key)
    except InputError:
        raise InputError(
            f"{key}: it has no unit, and the file has units elsewhere. Give it one, as in "
            f'{{ matrix = [...], unit = "{scale.unit}" }}.{scale.hint}'
        ) from None
