"""The matrices and vectors of a problem file: lists or files, with or without a unit."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxflow import limits
from jaxflow.errors import InputError, under
from jaxflow.files import schema
from jaxflow.files.matrices import parse_complex, read_matrix
from jaxflow.files.quantities import Scale, Scales
from jaxflow.inputs import as_complex, as_number

Entries = Complex[np.ndarray, "rows *columns"]


def read_array(value: Any, key: str, folder: Path, scale: Scale) -> Entries:
    """A matrix or a vector, converted to `scale`."""
    table = _table(value, key, schema.Matrix)
    return _converted(_entries(table, key, folder), table.unit, key, scale)


def read_jump(value: Any, key: str, folder: Path, scales: Scales) -> Entries:
    """A Lindblad operator, which includes the square root of its rate."""
    table = _table(value, key, schema.Jump)
    entries = _entries(table, key, folder)
    if table.rate is None:
        return _converted(entries, table.unit, key, scales.jump)
    if table.unit:
        raise InputError(f"{key}.unit: the rate carries the unit. Give one of the two.")
    rate = as_number(scales.rate.number(table.rate, f"{key}.rate"), f"{key}.rate", at_least=0)
    return entries * np.sqrt(rate)


def _table(value: Any, key: str, model: type[schema.T]) -> schema.T:
    return schema.parse(model, value if isinstance(value, dict) else {"matrix": value}, key)


def _entries(table: schema.Matrix, key: str, folder: Path) -> Entries:
    rows = table.matrix
    if isinstance(rows, str):
        with under(key):
            return read_matrix(folder / rows, decimal=table.decimal, encoding=table.encoding)
    if table.decimal or table.encoding:
        raise InputError(f"{key}: decimal and encoding apply only to a file. Remove them.")
    if not isinstance(rows, list):
        raise InputError(f"{key}: give a list of rows or the path of a file, not {rows!r:.40}.")
    limits.check_count(len(rows), limits.MAX_DIMENSION, f"{key}: the dimension")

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
    if scale.bare or not entries.any():
        return entries
    try:  # The operator of a control that is itself an energy is a pure number.
        return entries * scale.multiplier("", key)
    except InputError:
        raise InputError(
            f"{key}: it has no unit, and the file has units elsewhere. Give it one, as in "
            f'{{ matrix = [...], unit = "{scale.unit}" }}.{scale.hint}'
        ) from None
