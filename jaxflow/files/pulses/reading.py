"""Read a pulse as other programs write it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from jaxflow.errors import InputError, suggest
from jaxflow.files.pulses.channels import control_units
from jaxflow.files.pulses.columns import Choice, Columns
from jaxflow.files.pulses.content import check_finite, notify, unread_notice, without_numbering
from jaxflow.files.pulses.entries import as_table
from jaxflow.files.pulses.formats import mask, read_file
from jaxflow.files.pulses.formats.table import CLOCKS, Column, Table, fold
from jaxflow.files.pulses.headings import with_headings
from jaxflow.files.pulses.masks import read_mask
from jaxflow.files.pulses.polar import looks_like_degrees
from jaxflow.files.pulses.resample import Placement, Pulse, Times, Values
from jaxflow.files.pulses.text import FilePath, read_bytes
from jaxflow.files.units import factor, in_unit, measures
from jaxflow.inputs import as_number
from jaxflow.model.forms.base import first_pulse_of
from jaxflow.model.forms.shaper import Shaper
from jaxflow.model.grid import Grid
from jaxflow.model.problem import Problem, form_of

TIME_KINDS = ("starts", "midpoints", "ends", "edges", "samples", "none")
SPANS = ("stretch", "crop")


def read_pulse(
    path: FilePath,
    grid: Grid | Problem,
    names: Sequence[str] | None = None,
    *,
    columns: Choice | None = None,
    times: str | None = None,
    span: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    units: Sequence[str | None] | None = None,
    entry: str | None = None,
    full_scale: float | str | None = None,
    polar: str | None = None,
) -> Pulse:
    """The controls called `names`, with one value per slot of `grid`.

    The file is a text table, .npy, .npz, .mat, .xlsx, JSON, a Bruker shape or an export. A `Notice`
    names whatever in it was not used, or was matched loosely.

    Args:
        grid: or a problem, which then gives the grid, the names and the units. If it has a shaper,
            the file may be an exported mask, and the pulse is the field behind that.
        columns: for each control, the name of its column or its number, counted from 1.
        times: what the time column marks: the "starts", "midpoints" or "ends" of slots, their
            "edges" as krotov writes them, or "samples" of a curve. "none": rows are slots.
        span: for a file that covers other times than the grid, "stretch" or "crop".
        decimal: "." or ",".
        encoding: for a file in a code page other than Windows-1252.
        time_unit, units: the units of the grid and of each control. Units that the file states
            are converted to these.
        entry: the sheet of a workbook, or one of several arrays.
        full_scale: the controls' value where the file has 1, or 100% in a Bruker shape.
        polar: "deg" or "rad", if the columns are pairs of an amplitude and a phase in that unit.
            Each pair gives two controls, A cos φ and A sin φ.

    Examples:
        >>> np.savetxt("pulse.txt", [1, 2, 3, 4])
        >>> jf.read_pulse("pulse.txt", jf.Grid.slots(0, 1, 4), ["u"])
        array([[1., 2., 3., 4.]])
    """
    if isinstance(grid, Problem):
        problem, grid = grid, grid.grid
        _refuse(path, "the problem states it", names=names, time_unit=time_unit, units=units)
        if isinstance(form_of(problem), Shaper) and mask.is_marked(read_bytes(path)):
            _refuse(path, "it is a mask", columns=columns, times=times, span=span, entry=entry)
            _refuse(path, "it is a mask", full_scale=full_scale, polar=polar)
            shaper = read_mask(path, problem, decimal=decimal, encoding=encoding)
            return np.array(first_pulse_of(shaper, grid), ndmin=2)
        names, time_unit, units = problem.names, problem.units.time, control_units(problem)
    names = _as_names(names)
    units = [units] if isinstance(units, str) else units or [None] * len(names)
    _check_options(path, grid, names, units, times, span)
    if polar is not None and not (isinstance(polar, str) and measures(polar, "rad")):
        raise InputError(f'{path}: polar is the phases\' unit, "deg" or "rad", not {polar!r:.40}.')
    content = read_file(path, decimal, encoding, entry)
    notices: list[str] = []
    # Overflow ends as a value that is not finite, and that is refused below.
    with np.errstate(all="ignore"):
        chosen = _as_texts(columns)
        if not isinstance(content, Table):
            content = as_table(content, path, entry, names, chosen, len(grid))
        elif not content.headings:
            content, notices = without_numbering(content, (len(grid) + (times == "edges")).__eq__)
            content = _with_time_down(content, path, grid, names, chosen, notices)
        check_finite(content, path)
        found = Columns(path, content, names, units)
        found.assign(columns, timed=times != "none", phase_unit=polar)
        clock, data = _in_units(found, time_unit, units, full_scale)
        turns = list(map(_turn, units, found.angles))
        pulse = _place(Placement(path, grid, span, turns), found, clock, data, times)
    if not np.isfinite(pulse).all():
        raise InputError(f"{path}: its numbers are too large to work with. Check their units.")
    notices += [*content.notices, *found.notices]
    notify(path, [*notices, *unread_notice([*content.above, *content.unread])])
    return np.ascontiguousarray(pulse)


def read_curve(
    path: FilePath,
    name: str,
    *,
    columns: Choice | None,
    decimal: str | None,
    encoding: str | None,
    entry: str | None,
) -> tuple[Times, str | None, Times]:
    """The times of a curve's points, the unit that the file states for those, and its values."""
    content = read_file(path, decimal, encoding, entry)
    chosen = _as_texts(columns)
    notices: list[str] = []
    if not isinstance(content, Table):
        content = as_table(content, path, entry, [name], chosen, 0)
    elif not content.headings:
        content, notices = without_numbering(content, lambda rows: False)
        content = with_headings(content, [name], chosen, path)
    check_finite(content, path)
    found = Columns(path, content, [name], [None])
    found.assign(columns, timed=True)
    if list(found.clock) != ["times"]:
        raise InputError(f"{path}: give one column of times, and one of the {name} at each.")
    unit = found.clock["times"].heading.unit or None
    clock, (values,) = _in_units(found, unit, [None], None)
    _check_rising(clock["times"], content.rows, path)
    notices += [*content.notices, *found.notices]
    notify(path, [*notices, *unread_notice([*content.above, *content.unread])])
    return clock["times"], unit, values


def _as_texts(columns: Choice | None) -> list[str]:
    return [*map(str, np.array(() if columns is None else columns, object).ravel())]


def _refuse(path: FilePath, reason: str, **options: object) -> None:
    for key, value in options.items():
        if value is not None:
            raise InputError(f"{path}: {key} does not apply, since {reason}. Leave it out.")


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


def _with_time_down(
    table: Table,
    path: FilePath,
    grid: Grid,
    names: list[str],
    chosen: list[str],
    notices: list[str],
) -> Table:
    """A plain table with its headings. It is turned if it has one row for each control."""
    (height, width), fitting = table.values.shape, (len(grid), len(grid) + 1)
    upright = with_headings(table, names, chosen, path)
    if height >= width or any(h.label and not h.weak for h in upright.headings):
        return upright
    # Unless they are named or chosen, only two columns more than the controls have a use: as times.
    known = {*CLOCKS, *map(fold, names + chosen)} & {fold(h.stem) for h in upright.headings}
    too_wide = width > len(names) + 2 and not known
    rises = (np.diff(table.values[0].real) > 0).all()
    if height in fitting:
        turned = too_wide and rises and not chosen
    else:
        turned = width in fitting or (too_wide and (rises or not chosen))
    if not turned:
        return upright
    notices.append("time was taken to run along its rows.")
    table = replace(table, values=table.values.T, rows=range(1, width + 1), indexed=False)
    return with_headings(replace(table, filled=range(height)), names, chosen, path)


def _in_units(
    found: Columns, time_unit: str | None, units: Sequence[str | None], full_scale: Any
) -> tuple[dict[str, Times], Values]:
    """The times by their part, and the controls as rows, each in the problem's unit for it."""
    table, unchecked = found.table, {}

    def converted(column: Column, unit: str | None) -> Times:
        if column.values.imag.any():
            raise InputError(f"{found.path}: {column} holds times, and is complex. Correct it.")
        if column.heading.unit and not unit:
            unchecked[column.heading.unit] = True
        return column.values.real * _factor(column, unit, found.path)

    def control(column: Column, unit: str | None, angle: bool) -> Times:
        stated = column.heading.unit
        if not unit and measures(stated, "rad") and factor(stated, "rad") != 1:
            found.notices.append(
                f"{column} is in {stated}, and its control has no unit, so it was converted to "
                "radians."
            )
            unit = "rad"
        in_radians = angle and unit in (None, "rad")
        if in_radians and not measures(stated, "rad") and looks_like_degrees(column):
            found.notices.append(
                f"{column} is taken to be in radians. If it is in degrees, head it 'phase (deg)'."
            )
        if full_scale is None or angle or measures(stated, "rad"):
            return converted(column, unit)
        scale = as_number(in_unit(full_scale, unit, "full_scale"), "full_scale", above=0)
        return column.values * (scale / table.full_scale)

    clock = {role: converted(column, time_unit) for role, column in found.clock.items()}
    data = np.array(list(map(control, found.controls, units, found.angles)))
    if unchecked:
        found.notices.append(
            f"it states units ({', '.join(unchecked)}) where the problem has none, so those "
            "numbers are used as they stand."
        )
    if table.percent and full_scale is None:
        found.notices.append(
            "its amplitudes are percentages, and are used as they stand. Set full_scale to the "
            "amplitude of 100%."
        )
    return clock, data


def _turn(unit: str | None, angle: bool) -> float | None:
    """A full turn in the unit of a control, if it is an angle."""
    unit = unit or "rad"
    return 2 * np.pi * factor("rad", unit) if angle and measures(unit, "rad") else None


def _factor(column: Column, unit: str | None, path: FilePath) -> float:
    if not (stated := column.heading.unit) or not unit or stated == unit:
        return 1.0
    if re.fullmatch(r"a\.? ?u\.?", stated) and re.fullmatch(r"au_\w+|hartree", unit):
        return 1.0
    try:
        return factor(stated, unit)
    except InputError as error:
        raise InputError(
            f"{path}: column {column.number} is in {stated!r}, and the problem has it in "
            f"{unit!r}. {error}"
        ) from None


def _place(
    placement: Placement, found: Columns, clock: dict[str, Times], data: Values, kind: str | None
) -> Pulse:
    table, grid, rows = found.table, placement.grid, found.table.rows
    if not clock:
        span = placement.span or ("stretch" if table.stretches else None)
        return replace(placement, span=span).untimed(data, kind)
    durations = clock.pop("durations", None)
    role, times = next(iter(clock.items()), ("", None))
    if times is not None:
        _check_rising(times, rows, placement.path)
    if durations is not None and clock and found.clock["durations"].heading.weak:
        found.notices.append(f"it has times, so {found.clock['durations']} was not used.")
        durations = None
    if len(clock) == 2:
        starts, ends = clock["starts"], clock["ends"]
    elif durations is None and times is not None:
        return placement.points(times, data, kind or (None if role == "times" else role))
    else:
        assert durations is not None
        starts, ends = _around(times, durations, kind or role, grid.start)
        if times is None and not durations.all():  # A segment that takes no time does nothing.
            kept = durations != 0
            starts, ends, data, durations = starts[kept], ends[kept], data[:, kept], None
            rows = list(compress(rows, kept)) or rows
    edges = np.append(starts, ends[-1:])
    apart = (ends <= starts) | (np.abs(ends - edges[1:]) > 0.1 * np.diff(edges))
    if durations is not None:
        apart |= np.abs(ends - starts - durations) > 0.1 * durations
    if apart.any() or not apart.size:
        i = int(np.argmax(apart)) if apart.size else 0
        span = f"from {starts[i]:.9g} to {ends[i]:.9g}" if apart.size else "for no time"
        raise InputError(
            f"{placement.path}, row {rows[i]}: the slot runs {span}. Each slot must end "
            "after it starts, when any stated duration is over, and where the next one starts."
        )
    unpadded = edges[-1] - table.padding * (edges[-1] - edges[0])
    if table.padding and np.allclose(
        [edges[0], unpadded], grid.edges[[0, -1]], 0, 1e-9 * grid.duration
    ):
        placement = replace(placement, span=placement.span or "crop")
    return placement.slots(edges, data)


def _around(times: Times | None, durations: Times, kind: str, start: float) -> tuple[Times, Times]:
    """The starts and ends of slots that last so long. `kind` is what the times mark, if known."""
    if times is None:
        edges = start + np.append(0, durations.cumsum())
        return edges[:-1], edges[1:]
    shares = {"starts": 0.0, "ends": 1.0, "midpoints": 0.5}

    def misfit(share: float) -> float:
        starts = times - share * durations
        return abs(np.append(start, (starts + durations)[:-1]) - starts).round(12).sum()

    starts = times - shares.get(kind, min(shares.values(), key=misfit)) * durations
    return starts, starts + durations


def _check_rising(times: Times, rows: Sequence[int], path: FilePath) -> None:
    if not (rising := np.diff(times) > 0).all():
        i = int(np.argmin(rising)) + 1
        raise InputError(
            f"{path}, row {rows[i]}: the time {times[i]:.9g} is not later than {times[i - 1]:.9g} "
            "in the row before. Correct it, or put the rows in order."
        )
