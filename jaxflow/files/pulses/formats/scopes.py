"""The layouts of oscilloscope files that are not plain tables."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxflow.errors import InputError, under
from jaxflow.files.pulses import cells
from jaxflow.files.pulses.formats.plain import read_plain
from jaxflow.files.pulses.formats.table import TIMES, Heading, Line, Table, bare_unit, fold
from jaxflow.files.pulses.text import FilePath
from jaxflow.files.units import factor, split

_CHANNEL = re.compile(r"CH ?\d.*|MATH.*")
# Tektronix gives each channel six columns: a setting's name, value and unit, t, the trace, a gap.
_BLOCK, _TIME, _TRACE = 6, 3, 4
_MOST_SETTINGS = 40
_RIGOL_STEPS = re.compile(
    r'(?i)(?P<names>.{1,400}?)[,;\t][ "]*t0 *= *(?P<start>[^;\t"=]+?)[ "]*'
    r'[,;\t][ "]*tInc *= *(?P<step>[^;\t"=]+?)[,;\t "]*'
)
# Older Siglent models keep the first three columns for their settings.
_SIGLENT_SETTINGS = re.compile(r"^(?:[^,]*,){3}")
_SIGLENT_BESIDE = re.compile(_SIGLENT_SETTINGS.pattern + "Source,")


def read(lines: list[str], path: FilePath, decimal: str | None) -> Table:
    """An oscilloscope's trace if the lines have its layout, and otherwise a plain table."""
    for layout in (_read_tektronix, _read_rigol_steps, _read_siglent):
        table = layout(lines, path, decimal)
        if table is not None:
            return table
    return _with_rigol_headings(read_plain(lines, path, decimal), path)


def _read_rigol_steps(lines: list[str], path: FilePath, decimal: str | None) -> Table | None:
    """Some Rigol models write no times, but end their header with `t0 = …, tInc = …`."""
    found = ((i, _RIGOL_STEPS.fullmatch(line)) for i, line in enumerate(lines[:_MOST_SETTINGS]))
    at, header = next(((i, match) for i, match in found if match), (0, None))
    if header is None:
        if re.search(r"(?i)\btInc *=", lines[0]) and not cells.COMMENT.match(lines[0]):
            raise InputError(
                f"{path}, row 1: a Rigol header has the channels, then t0, then tInc. Restore it."
            )
        return None
    place = f"{path}, row {at + 1}"
    start, step = (_seconds(header[part], place) for part in ("start", "step"))
    table = read_plain([*lines[:at], "", *lines[at + 1 :]], path, decimal)
    names = _filled_cells(header["names"])
    if len(names) != table.values.shape[1] or step <= 0:
        raise InputError(
            f"{place}: a Rigol trace has a name for each column here, and a positive tInc. "
            "Restore them."
        )
    headings = [_rigol_heading(name) for name in names]
    values = table.values
    if fold(headings[0].stem) not in TIMES:
        headings.insert(0, Heading("time", "time", "s"))
        values = np.column_stack([start + step * np.arange(len(values)), values])
    return _headed(replace(table, values=values), headings, table.above)


def _seconds(text: str, place: str) -> float:
    with under(place):
        number, unit = split(text.replace(",", "."))
        return number * factor(unit or "s", "s")


def _rigol_heading(name: str) -> Heading:
    joined = re.fullmatch(r"(?i)(CH\d)([VAW])", name)
    return Heading(name, joined[1], joined[2].upper()) if joined else Heading.of(name)


def _read_siglent(lines: list[str], path: FilePath, decimal: str | None) -> Table | None:
    """Siglent heads its traces `Second,Value` or `Second,Volt`, and names them under `Source`."""
    beside: list[str] = []
    if len(lines) > 1 and _SIGLENT_BESIDE.match(lines[0]) and ",Second," in lines[1]:
        lines = [_SIGLENT_SETTINGS.sub("", line) for line in lines]
        beside.append("the settings beside the trace")
    rows = [_filled_cells(line) for line in lines[:_MOST_SETTINGS]]
    at = next((i for i, row in enumerate(rows) if row[:1] == ["Second"] and row[1:]), None)
    if at is None:
        return None
    kinds = rows[at][1:]
    settings = {row[0]: row[1:] for row in rows[:at] if row}
    if set(kinds) != {"Value"} and not (
        "Volt" in kinds and {"Source", "Record Length"} & {*settings}
    ):
        return None
    table = read_plain([*[""] * (at + 1), *lines[at + 1 :]], path, decimal)
    names = settings.get("Source", kinds)
    if not len(names) == len(kinds) == table.values.shape[1] - 1:
        raise InputError(
            f"{path}, row {at + 1}: a Siglent trace has a heading and a source for each column. "
            "Restore them."
        )
    units = dict(re.findall(r"(\w+): ?(\w+)", " ".join(settings.get("Vertical Units", []))))
    if len(units) == len(names) and not units.keys() & set(names):  # The traces were renamed.
        units = dict(zip(names, units.values(), strict=True))
    # Its `Horizontal Units` are those of the screen. The column is in seconds.
    headings = [Heading("Second", "time", "s")]
    for name, kind in zip(names, kinds, strict=True):
        headings.append(Heading(name, name, units.get(name, "" if kind == "Value" else kind)))
    applied = ("Source", "Vertical Units") if units.keys() >= {*names} else ("Source",)
    others = [i for i, row in enumerate(rows[:at]) if row and row[0] not in applied]
    above = [Line(i + 1, lines[i], comment=False) for i in others]
    return _headed(table, headings, [*beside, *above, *table.above])


def _filled_cells(line: str) -> list[str]:
    texts = (cell.strip(' "\xa0') for cell in re.split("[,;\t]", line))
    return [text for text in texts if text]


def _headed(table: Table, headings: list[Heading], unread: Sequence[Line | str]) -> Table:
    return replace(table, headings=headings, above=(), unread=[*unread, *table.unread])


def _with_rigol_headings(table: Table, path: FilePath) -> Table:
    """Rigol heads the times `X`, or counts the rows there and gives a start and an increment."""
    lines = [line for line in table.above if not line.comment][-2:]
    rows = [
        [cell.strip() for cell in cells.split_row(line.text, table.separator) if cell.strip()]
        for line in lines
    ]
    width = table.values.shape[1]
    at = next((i for i, row in enumerate(rows) if _is_rigol(row, width)), None)
    if at is None:
        return table
    names, below, values = rows[at], [*rows, []][at + 1], table.values.copy()
    headings = [Heading("X", "time", "s"), *map(Heading.of, names[1:width])]
    if len(below) == len(names):
        units = enumerate(below[:width])
        headings = [replace(headings[i], unit=bare_unit(unit) if i else "s") for i, unit in units]
    if names[width:]:
        try:
            start, increment = (float(cell.replace(",", ".")) for cell in below[width:])
        except ValueError:
            raise InputError(
                f"{path}, row {lines[at].row + 1}: a Rigol trace has its Start and Increment "
                "here. Restore them."
            ) from None
        values[:, 0] = start + increment * values[:, 0]
    used = lines[at : at + 1 + (len(below) == len(names))]
    unread = [line for line in table.above if line not in used]
    return _headed(replace(table, values=values), headings, unread)


def _is_rigol(row: list[str], width: int) -> bool:
    channels = width > 1 and len(row) >= width and all(map(_CHANNEL.fullmatch, row[1:width]))
    return channels and row[0] == "X" and row[width:] in ([], ["Start", "Increment"])


def _read_tektronix(lines: list[str], path: FilePath, decimal: str | None) -> Table | None:
    """Tektronix lists its settings to the left of the trace. None for any other file."""
    first = next((line for line in lines if line.strip()), "")
    separator = next((mark for mark in ";\t," if first.count(mark) >= _TRACE), None)
    if separator is None or not _has_setting(cells.split_row(first, separator)):
        return None
    rows = [[cell.strip() for cell in cells.split_row(line, separator)] for line in lines]
    if not any(any(row) and not any(row[:_TIME]) for row in rows):
        return None
    traces = [[c for i, c in enumerate(row) if i % _BLOCK in (_TIME, _TRACE)] for row in rows]
    table = read_plain(list(map("\t".join, traces)), path, decimal, "\t")
    headings, unread = [], []
    for left in _BLOCK * np.arange(table.values.shape[1] // 2):
        settings = {row[left]: row[left + 1] for row in rows if row[left + 1 :] and row[left]}
        source = settings.pop("Source", "")
        headings.append(Heading("time", "time", settings.pop("Horizontal Units", "s")))
        headings.append(Heading(source, source, settings.pop("Vertical Units", "")))
        unread += [f"the settings beside the trace ({', '.join(settings)[:100]})"] * bool(settings)
    if len(headings) != table.values.shape[1]:
        raise InputError(f"{path}: each Tektronix trace has times and values. Restore the last.")
    return _headed(table, headings, [*table.above, *unread])


def _has_setting(row: list[str]) -> bool:
    if len(row) <= _TRACE or not row[0].strip()[:1].isalpha() or cells.is_number(row[2]):
        return False
    return all(map(cells.is_number, row[_TIME : _TRACE + 1]))
