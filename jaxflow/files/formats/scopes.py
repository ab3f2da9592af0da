"""The two layouts of oscilloscope files that are not plain tables."""

import re
from dataclasses import replace

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files import cells
from jaxflow.files.formats.plain import read_plain
from jaxflow.files.formats.table import Heading, Table, bare_unit
from jaxflow.files.text import FilePath

_CHANNEL = re.compile(r"CH ?\d.*|MATH.*")
# Tektronix gives each channel six columns: a setting's name, value and unit, t, the trace, a gap.
_BLOCK, _TIME, _TRACE = 6, 3, 4


def with_rigol_headings(table: Table, path: FilePath) -> Table:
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
    unread = [*(line for line in table.above if line not in used), *table.unread]
    return replace(table, values=values, headings=headings, above=(), unread=unread)


def _is_rigol(row: list[str], width: int) -> bool:
    channels = width > 1 and len(row) >= width and all(map(_CHANNEL.fullmatch, row[1:width]))
    return channels and row[0] == "X" and row[width:] in ([], ["Start", "Increment"])


def read_tektronix(lines: list[str], path: FilePath, decimal: str | None) -> Table | None:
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
    return replace(
        table, headings=headings, above=(), unread=[*table.above, *table.unread, *unread]
    )


def _has_setting(row: list[str]) -> bool:
    if len(row) <= _TRACE or not row[0].strip()[:1].isalpha() or cells.is_number(row[2]):
        return False
    return all(map(cells.is_number, row[_TIME : _TRACE + 1]))
