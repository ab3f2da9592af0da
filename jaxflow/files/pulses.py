"""Read a pulse as other programs write it, and write pulse.csv."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxflow.errors import InputError, Notice, suggest
from jaxflow.files.columns import ENDS, STARTS, TIMES, Choice, Columns
from jaxflow.files.headers import Heading, find_headings, fold, format_header
from jaxflow.files.resample import Placement, Pulse, Times, Values
from jaxflow.files.tables import Table, read_table
from jaxflow.files.text import FilePath
from jaxflow.files.units import factor
from jaxflow.inputs import as_real
from jaxflow.model.grid import Grid

__all__ = ["SPANS", "TIME_KINDS", "format_header", "format_pulse", "read_pulse"]

TIME_KINDS = ("starts", "midpoints", "ends", "edges", "samples", "none")
SPANS = ("stretch", "crop")


def read_pulse(
    path: FilePath,
    grid: Grid,
    names: Sequence[str],
    *,
    columns: Choice | None = None,
    times: str | None = None,
    span: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    units: Sequence[str | None] | None = None,
) -> Pulse:
    """The controls called `names`, from a text or .npy file, with one value per slot of `grid`.

    Args:
        columns: for each control, the name of its column or its number, counted from 1.
        times: what the time column marks: the "starts", "midpoints" or "ends" of slots, their
            "edges" as krotov writes them, or "samples" of a curve. "none": rows are slots.
        span: for a file that covers other times than the grid, "stretch" or "crop".
        decimal: "." or ",".
        encoding: for a file in a code page other than Windows-1252.
        time_unit, units: the units of the grid and of each control. Units that the file states
            are converted to these.

    Examples:
        >>> np.savetxt("pulse.txt", [1, 2, 3, 4])
        >>> jf.read_pulse("pulse.txt", jf.Grid.slots(0, 1, 4), ["u"])
        array([[1., 2., 3., 4.]])
    """
    names = _as_names(names)
    units = [units] if isinstance(units, str) else units or [None] * len(names)
    _check_options(path, grid, names, units, times, span)
    table = read_table(path, decimal=decimal, encoding=encoding, notes=True)
    table = _upright(table, grid, columns, path)
    headings = find_headings(table, names, STARTS + ENDS + TIMES, path)
    # Overflow ends as a value that is not finite, and that is refused below.
    with np.errstate(all="ignore"):
        clock, picked = Columns(path, headings, table.values.real).assign(
            names, columns, timed=times != "none"
        )
        wanted = [*((i, time_unit) for i in clock), *zip(picked, units, strict=True)]
        data = _in_units(table, headings, wanted, path)
        if len(clock) == 1 and times is None:
            stem = fold(headings[clock[0]].stem)
            times = "starts" if stem in STARTS else "ends" if stem in ENDS else None
        pulse = _place(Placement(path, grid, span), data, len(clock), times, table.rows)
    if not np.isfinite(pulse).all():
        raise InputError(f"{path}: its numbers are too large to work with. Check their units.")
    return np.ascontiguousarray(pulse)


def format_pulse(grid: Grid, names: Sequence[str], pulse: Any) -> str:
    """The text of pulse.csv: `t_start,t_end,` and the names, then one exact row per slot."""
    names = _as_names(names)
    pulse = np.atleast_2d(as_real(pulse, "pulse"))
    if pulse.shape != (len(names), len(grid)):
        raise InputError(
            f"pulse: it has shape {pulse.shape}. Give {len(names)} control(s) by {len(grid)} slots."
        )
    edges = list(map(repr, grid.edges.tolist()))
    rows = zip(edges[:-1], edges[1:], *(map(repr, row.tolist()) for row in pulse), strict=True)
    return "\n".join([format_header(["t_start", "t_end", *names]), *map(",".join, rows), ""])


def _as_names(names: Any) -> list[str]:
    names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"names: give the name of each control, not {names!r}.")
    return names


def _check_options(
    path: FilePath, grid: Any, names: list[str], units: Sequence[Any], times: Any, span: Any
) -> None:
    if not isinstance(grid, Grid):
        raise InputError("grid: give a Grid, such as Grid.slots(0, 1, 100).")
    if len(units) != len(names):
        raise InputError(f"units: give one unit, or None, for each of {len(names)} control(s).")
    for key, value, known in (("times", times, TIME_KINDS), ("span", span, SPANS)):
        if value is not None and value not in known:
            raise InputError(f"{path}: {key} cannot be {value!r}. {suggest(str(value), known)}")


def _upright(table: Table, grid: Grid, columns: Choice | None, path: FilePath) -> Table:
    """The table with time running down it: arrays are often saved with one row per control."""
    height, width = table.values.shape
    fitting = (len(grid), len(grid) + 1)
    if table.binary and height == width == len(grid) > 1 and columns is None:
        raise InputError(
            f"{path}: the array is square, so its rows could be slots or controls. Save one "
            "column per control, and set columns."
        )
    if height in fitting or height >= width or any(not line.comment for line in table.above):
        return table
    if not table.binary:
        if width not in fitting:
            return table
        warnings.warn(f"{path}: time was taken to run along its rows.", Notice, stacklevel=3)
    return replace(table, values=table.values.T, rows=range(1, width + 1), above=())


def _in_units(
    table: Table, headings: list[Heading], wanted: list[tuple[int, str | None]], path: FilePath
) -> Values:
    """The wanted columns, as rows, each in the unit that the problem has for it."""
    data = table.values.T[[column for column, _ in wanted]]
    if np.iscomplexobj(data) and data.imag.any():
        row = table.rows[int(data.imag.any(axis=0).argmax())]
        raise InputError(
            f"{path}, row {row}: a value is complex. Use "
            "two quadratures: one control for the real part and one for the imaginary part."
        )
    stated = [headings[column].unit for column, unit in wanted if not unit]
    if unchecked := ", ".join(dict.fromkeys(filter(None, stated))):
        warnings.warn(
            f"{path}: it states units ({unchecked}) where the problem has none, so those numbers "
            "are used as they stand.",
            Notice,
            stacklevel=3,
        )
    return data.real * [[_factor(headings[i].unit, unit, i, path)] for i, unit in wanted]


def _factor(stated: str, unit: str | None, column: int, path: FilePath) -> float:
    if not stated or not unit or stated == unit:
        return 1.0
    if re.fullmatch(r"a\.? ?u\.?", stated) and re.fullmatch(r"au_\w+|hartree", unit):
        return 1.0
    try:
        return factor(stated, unit)
    except InputError as error:
        raise InputError(
            f"{path}: column {column + 1} is in {stated!r}, and the problem has it in {unit!r}. "
            f"{error}"
        ) from None


def _place(
    placement: Placement, data: Values, clocks: int, kind: str | None, rows: Sequence[int]
) -> Pulse:
    if not clocks:
        return placement.untimed(data, kind)
    _check_rising(data[0], rows, placement.path)
    if clocks == 1:
        return placement.points(data[0], data[1:], kind)
    starts, ends = data[:2]
    edges = np.append(starts, ends[-1])
    if (apart := (ends <= starts) | (np.abs(ends - edges[1:]) > 0.1 * np.diff(edges))).any():
        i = int(np.argmax(apart))
        raise InputError(
            f"{placement.path}, row {rows[i]}: the slot runs from {starts[i]:.9g} to "
            f"{ends[i]:.9g}. Each slot must end after it starts, and where the next one starts."
        )
    return placement.slots(edges, data[2:])


def _check_rising(times: Times, rows: Sequence[int], path: FilePath) -> None:
    if not (rising := np.diff(times) > 0).all():
        i = int(np.argmin(rising)) + 1
        raise InputError(
            f"{path}, row {rows[i]}: the time {times[i]:.9g} is not later than {times[i - 1]:.9g} "
            'in the row before. Put the rows in order, or set times to "none" to ignore the times.'
        )
