"""Which lines above a plain table name its columns, and give their units."""

import re
from collections.abc import Sequence
from dataclasses import replace

from jaxflow.errors import InputError
from jaxflow.files.pulses import cells
from jaxflow.files.pulses.formats.table import (
    CLOCKS,
    PARTS,
    PHASE,
    Heading,
    Line,
    Table,
    bare_unit,
    fold,
)
from jaxflow.files.pulses.text import FilePath
from jaxflow.files.units import factor, is_unit

_LEAD = re.compile(r"\s*\w[\w ]{0,30}[:=]\s+")
# As Tektronix states them above its traces.
_AXIS_UNIT = re.compile(
    r"(Horizontal|Vertical) Units[,;\t](\w+)(?:[,;\t]+\1 Units)?(?:[,;\t]+\2)*[,;\t]*"
)


def with_headings(table: Table, names: Sequence[str], chosen: list[str], path: FilePath) -> Table:
    """The table with a heading for each column, and with only the unused lines left `above`.

    Of the lines that have the table's shape, the header has the most names of controls, of `chosen`
    columns and of times. A comment must have one of those, a unit, or a part of a complex drive.
    """
    names = [" ".join(name.split()) for name in names]
    known = {fold(name) for name in [*names, *chosen, *CLOCKS]} - {""}
    aligned = {line: row for line in table.above if (row := _align(line, table, known))}

    def rank(line: Line) -> tuple[int, bool, bool, int]:
        row = aligned[line]
        return _count_known(row, known), not _are_units(row), not line.comment, line.row

    def could_head(line: Line, row: list[str]) -> bool:
        has_unit = _are_units(row) or any(is_unit(Heading.of(cell).unit) for cell in row)
        telling = has_unit or any(part.fullmatch(fold(c)) for c in row for part in (PHASE, *PARTS))
        telling = telling or fold(row[0]) == "index"
        return bool(rank(line)[0] or (all(row[1:]) and (telling or not line.comment)))

    header = max((x for x, row in aligned.items() if could_head(x, row)), key=rank, default=None)
    count = rank(header)[0] if header else 0
    for line in table.above:
        if line not in aligned and (not count or (header and line.row > header.row)):
            _check_stray(line, table, known, path)
    headings, units = [Heading()] * table.values.shape[1], None
    if header and not count and _are_units(aligned[header]):
        units = header
    elif header:
        headings = [Heading.of(label, names, header.comment) for label in aligned[header]]
        units = _units_row({x: row for x, row in aligned.items() if x.row > header.row}, path)
    if units:
        place = f"{path}, row {units.row}"
        headings = [_in_unit(*pair, place) for pair in zip(headings, aligned[units], strict=True)]
    unused = [line for line in table.above if line not in (header, units)]
    for line in list(unused):
        if stated := _AXIS_UNIT.fullmatch(line.text):
            for i in range(1) if stated[1] == "Horizontal" else range(1, len(headings)):
                headings[i] = _in_unit(headings[i], stated[2], f"{path}, row {line.row}")
            unused.remove(line)
    return replace(table, headings=headings, above=unused)


def _align(line: Line, table: Table, known: set[str]) -> list[str] | None:
    """The cell of a line of text above each column, if the line has the table's shape."""
    width, lead = table.values.shape[1], line.comment and _LEAD.match(line.text)
    if table.separator:
        row = [cells.label(cell) for cell in cells.split_row(line.text, table.separator)]
        over = [row[i] for i in table.filled if i < len(row)]
        # A short row is complete only as a row of units whose last cells are empty.
        whole = sum(map(bool, over)) == sum(map(bool, row))
        if whole and (len(over) == width or _are_units(over)) and not lead:
            return over + [""] * (width - len(over))
    # Headers are often typed by hand, with another separator and after a word such as "columns:".
    texts = [line.text]
    if lead:
        rest = line.text[lead.end() :]
        texts = [rest, line.text] if known & set(map(fold, re.split(r"\W", rest))) else texts
    return next((row for text in texts for row in _splits(text) if len(row) == width), None)


def _splits(text: str) -> list[list[str]]:
    splits = [
        *(cells.split_row(text, separator) for separator in "\t;,"),
        re.split(r"\s{2,}(?![\s(\[])", text),
        re.split(r"\s+(?![\s(\[])", text),  # A unit in brackets stays with its name,
        re.split(r"(?<=[)\]])\s+(?![\s(\[])", text),  # and ends a name of several words.
        cells.split_row(text, None),
    ]
    rows = [[cells.label(cell) for cell in row if cell.strip()] for row in splits]
    # One cell is the whole line only if no separator cuts it.
    return [row for row in rows if len(row) > 1 or all(len(other) == 1 for other in rows[:3])]


def _count_known(row: list[str], known: set[str]) -> int:
    return sum(fold(cell) in known or fold(Heading.of(cell).stem) in known for cell in row)


def _are_units(row: list[str]) -> bool:
    stated = [unit for unit in map(bare_unit, row) if unit]
    return bool(stated) and 2 * sum(map(is_unit, stated)) >= len(stated)


def _check_stray(line: Line, table: Table, known: set[str], path: FilePath) -> None:
    """Refuse names or units that fit no columns: ignoring them could swap or rescale controls."""
    row = [cells.label(c) for c in cells.split_row(line.text, table.separator) if c.strip()]
    names = len(row) > 1 and 2 * _count_known(row, known) >= len(row)
    if not line.comment and (names or _are_units(row)):
        raise InputError(
            f"{path}, row {line.row}: {line.text.strip()[:40]!r} does not line up with the "
            f"{len(table.filled)} column(s) of numbers. Give each column one heading; if the "
            'commas in the numbers are decimal marks, set decimal to ",".'
        )


def _units_row(below: dict[Line, list[str]], path: FilePath) -> Line | None:
    """The line of units, among those between the header and the numbers."""
    units = [line for line, row in below.items() if _are_units(row)]
    for line, row in below.items():
        if not line.comment and line not in units:
            if any(map(cells.is_number, row)):
                raise InputError(
                    f"{path}, row {line.row}: {line.text.strip()[:40]!r} mixes text and numbers. "
                    "Give only numbers, or start a remark with #."
                )
            if any(map(str.isalnum, line.text)):
                units.append(line)  # perhaps units that are not known, which must be refused
    return units[0] if units else None


def _in_unit(heading: Heading, cell: str, place: str) -> Heading:
    own, unit = heading.unit, bare_unit(cell)
    if is_unit(own) and is_unit(unit):
        try:
            agree = factor(own, unit) == 1
        except InputError:  # The name only ends like a unit, as drive_A does.
            agree = True
        if not agree:
            raise InputError(
                f"{place}: {heading.label!r} is said to be in {unit!r}. Keep one unit."
            )
    return replace(heading, unit=unit or own)
