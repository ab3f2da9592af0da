"""The names and units of a table's columns: finding them above the numbers, and writing them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxflow.errors import InputError
from jaxflow.files import cells
from jaxflow.files.tables import Line, Table
from jaxflow.files.text import FilePath
from jaxflow.files.units import is_unit

_MAX_LABEL = 200
_NO_UNIT = ("", "-", "1", "none")
_BRACKETED = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")
_SUFFIX = re.compile(r" in |[/_ ,]")


@dataclass(frozen=True)
class Heading:
    """What stands above one column: `E [V/m]` has the stem `E` and the unit `V/m`."""

    label: str = ""
    stem: str = ""
    unit: str = ""
    comment: bool = False


def format_header(names: Iterable[str]) -> str:
    """A CSV row, without its line end, in which a spreadsheet takes every name for text."""
    return ",".join(_quoted(_guarded(" ".join(name.split()))) for name in names)


def fold(name: str) -> str:
    """A name without the differences that people overlook: case, spacing, hyphen or underscore."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_headings(
    table: Table, names: Sequence[str], expected: Iterable[str], path: FilePath
) -> list[Heading]:
    """One heading per column. Of several lines, the header has most of the `expected` names."""
    known = {fold(name) for name in [*names, *expected]} - {""}
    aligned = {line: row for line in table.above if (row := _align(line, table))}

    def rank(line: Line) -> tuple[int, bool, bool, int]:
        row = aligned[line]
        return _count_known(row, known), not _are_units(row), not line.comment, line.row

    named = [line for line in aligned if rank(line)[0] or all(aligned[line][1:])]
    header = max(named, key=rank, default=None)
    count = rank(header)[0] if header else 0
    for line in table.above:
        if line not in aligned and (not count or (header and line.row > header.row)):
            _check_stray(line, table, known, path)
    if header is None:
        return [Heading()] * table.values.shape[1]
    if not count and _are_units(aligned[header]):
        return [Heading(unit=_bare(cell)) for cell in aligned[header]]
    below = {line: row for line, row in aligned.items() if line.row > header.row}
    own = {" ".join(name.split()) for name in names}
    return [
        _heading(label, unit, label in own, header.comment)
        for label, unit in zip(aligned[header], _units_row(below, table, path), strict=True)
    ]


def _needs_guard(name: str) -> bool:
    return name.startswith(("=", "+", "-", "@", "'")) or cells.is_number(name)


def _guarded(name: str) -> str:
    return "'" + name if _needs_guard(name) else name


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search('[,;"#]', name) else name


def _label(cell: str) -> str:
    cell = " ".join(cell.split())
    return cell[1:] if cell.startswith("'") and _needs_guard(cell[1:]) else cell


def _align(line: Line, table: Table) -> list[str] | None:
    """The cell of a line of text above each column, if the line has the table's shape."""
    width = len(table.filled)
    if table.separator:
        row = [_label(cell) for cell in cells.split_row(line.text, table.separator)]
        over = [row[i] for i in table.filled if i < len(row)]
        # A short row is complete only as a row of units whose last cells are empty.
        if sum(map(bool, over)) == sum(map(bool, row)) and (len(over) == width or _are_units(over)):
            return over + [""] * (width - len(over))
    # Headers are often typed by hand, with another separator than the program wrote.
    for row in _other_splits(line.text):
        if len(row) == width:
            return row
    return None


def _other_splits(text: str) -> list[list[str]]:
    words = cells.split_row(text, None)
    splits = [
        *(cells.split_row(text, separator) for separator in "\t;,"),
        re.split(r"\s{2,}", text),
        re.split(r"\s+(?![\s(\[])", text),  # a unit in brackets stays with its name
        words,
    ]
    rows = [[_label(cell) for cell in row if cell.strip()] for row in splits]
    # One cell is the whole line only if no separator cuts it.
    return [row for row in rows if len(row) > 1 or all(len(other) == 1 for other in rows[:3])]


def _count_known(row: list[str], known: set[str]) -> int:
    return sum(fold(cell) in known or fold(_split_unit(cell)[0]) in known for cell in row)


def _check_stray(line: Line, table: Table, known: set[str], path: FilePath) -> None:
    """Refuse names or units that fit no columns: ignoring them could swap or rescale controls."""
    row = [_label(cell) for cell in cells.split_row(line.text, table.separator) if cell.strip()]
    names = len(row) > 1 and 2 * _count_known(row, known) >= len(row)
    if not line.comment and (names or _are_units(row)):
        raise InputError(
            f"{path}, row {line.row}: {line.text.strip()[:40]!r} does not line up with the "
            f"{len(table.filled)} column(s) of numbers. Give each column one heading; if the "
            'commas in the numbers are decimal marks, set decimal to ",".'
        )


def _units_row(below: dict[Line, list[str]], table: Table, path: FilePath) -> list[str]:
    """The units in the lines between the header and the numbers."""
    units = [row for row in below.values() if _are_units(row)]
    for line, row in below.items():
        if not line.comment and row not in units:
            if any(map(cells.is_number, row)):
                raise InputError(
                    f"{path}, row {line.row}: {line.text.strip()[:40]!r} mixes text and numbers. "
                    "Give only numbers, or start a remark with #."
                )
            if any(map(str.isalnum, line.text)):
                units.append(row)  # perhaps units that are not known, which must be refused
    return units[0] if units else [""] * len(table.filled)


def _bare(cell: str) -> str:
    match = _BRACKETED.fullmatch(cell[:_MAX_LABEL])
    unit = (match[2] or match[3] or "").strip() if match and not match[1] else cell
    return "" if unit.lower() in _NO_UNIT else unit


def _are_units(row: list[str]) -> bool:
    stated = [unit for unit in map(_bare, row) if unit]
    return bool(stated) and 2 * sum(map(is_unit, stated)) >= len(stated)


def _split_unit(label: str) -> tuple[str, str]:
    if len(label) > _MAX_LABEL:
        return label, ""
    for cut in _SUFFIX.finditer(label):  # t/ns, t_ns, t in ns
        stem, unit = label[: cut.start()], label[cut.end() :]
        if stem and not set("([") & set(stem) and is_unit(_bare(unit)):
            return stem, _bare(unit)
    if match := _BRACKETED.fullmatch(label):
        unit = (match[2] or match[3] or "").strip()
        if not unit.isdigit():  # u[1] is a name, and E(t) is E
            return match[1], "" if unit == "t" else _bare(unit)
    return label, ""


def _heading(label: str, unit: str, is_own_name: bool, comment: bool) -> Heading:
    # A control may be called drive_A without being in amperes.
    stem, stated = (label, "") if is_own_name else _split_unit(label)
    return Heading(label, stem, _bare(unit) or stated, comment)
