"""What lies between a generator and the system, in a problem file: a line, and a function."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from jaxflow.errors import InputError, under
from jaxflow.files.problems import schema
from jaxflow.files.quantities import Scale
from jaxflow.inputs import as_number, as_real
from jaxflow.model import transfers
from jaxflow.model.signals.responses import Table


def read_response(value: Any, key: str, folder: Path, time: Scale) -> Table:
    """From a file's name, a table that names a file, or one of times and values."""
    if isinstance(value, str):
        value = {"file": value}
    if isinstance(value, dict) and "file" in value:
        return _from_file(schema.parse(schema.ResponseFile, value, key), key, folder, time)
    table = schema.parse(schema.Response, value, key)
    times = [time.number(t, place) for place, t in schema.keyed(table.times, f"{key}.times")]
    return as_real(times, f"{key}.times"), as_real(table.values, f"{key}.values")


def read_function(value: Any, key: str, control: Scale) -> transfers.Transfer:
    """It takes and gives numbers in the control's own unit."""
    _, table = schema.parse_kind(schema.FUNCTIONS, value, key)
    if isinstance(table, schema.Polynomial):
        if len(table.coefficients) < 2:
            raise InputError(f"{key}.coefficients: give those of 1, y, y², …, at least two.")
        as_real(table.coefficients, f"{key}.coefficients")
        return transfers.Polynomial(tuple(table.coefficients))
    if isinstance(table, schema.Saturation):
        limit = control.number(table.limit, f"{key}.limit")
        return transfers.Saturation(as_number(limit, f"{key}.limit", above=0))
    assert isinstance(table, schema.Squid)
    if control.unit:
        raise InputError(f"{key}: a squid's control is in flux quanta. Remove its unit.")
    asymmetry = as_number(table.asymmetry, f"{key}.asymmetry", at_least=0, below=1)
    return transfers.Squid(as_number(table.bias, f"{key}.bias"), asymmetry)


def _from_file(file: schema.ResponseFile, key: str, folder: Path, time: Scale) -> Table:
    from jaxflow.files.pulses.reading import read_curve  # The readers wait until a file is named.

    options = file.model_dump(exclude={"file", "time_unit"})
    with under(key):
        times, unit, values = read_curve(folder / file.file, "response", **options)
    if unit and file.time_unit not in (None, unit):
        raise InputError(f"{key}.time_unit: the file states {unit!r}. Remove it.")
    unit = unit or file.time_unit
    if unit:
        return times * time.multiplier(unit, key), values
    if time.unit:  # A scope writes seconds, so the problem's own unit is no safe guess.
        raise InputError(f'{key}: say which unit the file\'s times are in, as in time_unit = "s".')
    return times, values
