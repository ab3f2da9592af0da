"""One row of a text table: where its cells end, and the number in each."""

import cmath
import csv
import re
from collections.abc import Iterable, Sequence

from jaxflow.errors import InputError

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e", "I": "j", "i": "j"})
# A spreadsheet's error value begins with # too, and must not vanish as a comment.
_HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?])"
COMMENT = re.compile(rf"""\s*"?(?:{_HASH}|%|//|!)+""")
_END_COMMENT = re.compile(rf"(?<=[\s,;]){_HASH}.*")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,eE*^+-]{0,40}(?:[ijI]|im)\b)")
# Mathematica's exponents and marks of precision, Julia's imaginary unit, and spaces around signs.
_DIALECTS = [(r"`[\d.]*", ""), (r"\*\^", "e"), (r"jm\b", "j"), (r" ?([+-]) ?|\*(?=j)", r"\1")]
_NOTE_SAMPLE = 200
_QUOTED = re.compile(r'"[^"]*"')
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}' \xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def parse_complex(text: str) -> complex:
    """A finite number written as 0.5-1j, 0.5 - 1i, (1+2j), -i, 1.5D-3 or 1.5*^-3."""
    try:
        value = _spelt(text.strip())
    except (ValueError, AttributeError, TypeError):
        value = cmath.nan
    if not cmath.isfinite(value):
        raise InputError(
            f"{str(text)[:40]!r} is not a finite number. Write it as 0.5, 1e-3 or 0.5-1j."
        )
    return value


def to_complex(cell: str, decimal: str = ".") -> complex:
    """The number in a cell, which may be NaN or infinite; ValueError if there is none."""
    cell = cell.strip()
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^\d{decimal}+-]", "", cell)
    if decimal == ",":
        if "." in cell:
            raise ValueError(cell)
        cell = cell.replace(",", ".")
    return _spelt(cell)


def _spelt(cell: str) -> complex:
    # To Python (1.5) is 1.5, and to a spreadsheet -1.5.
    if cell.startswith("(") and not re.search("[ijIJ]", cell):
        raise ValueError(cell)
    try:
        return complex(cell)
    except ValueError:
        cell = cell.translate(_SPELLINGS)
        for pattern, plain in _DIALECTS:
            cell = re.sub(pattern, plain, cell)
        return complex(cell)


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    for decimal in ".,":
        try:
            to_complex(cell, decimal)
        except ValueError:
            continue
        # A lone i or j is a number to Python, and a column's name to most people.
        return cell.strip().lower() not in ("i", "j", "im")
    return False


def is_numeric_row(line: str) -> bool:
    """Whether a line holds numbers and nothing else, whatever separates them."""
    cells = re.findall(r"""[^\s,;|"']+""", tidy(line))
    return any(map(is_number, cells)) and all(is_number(c) or c in "ijI" for c in cells)


def end_comment(line: str) -> str:
    """What follows a # at the end of a row of numbers."""
    return found[0][1:] if "#" in line and (found := _END_COMMENT.search(line)) else ""


def tidy(line: str) -> str:
    """A row of numbers without its end comment, and with 1 + 2i closed up into one cell."""
    if "#" in line:
        line = _END_COMMENT.sub("", line)
    return _SPACED_SIGN.sub(r"\1", line) if "i" in line or "j" in line or "I" in line else line


def split_row(line: str, separator: str | None) -> list[str]:
    """The cells of a line. A separator of None is any run of white space."""
    if '"' not in line:
        return line.split(separator)
    try:
        line = line if separator else line.strip().replace("\t", " ")
        return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:
        return [line]


def without_notes(lines: list[str]) -> tuple[list[str], str]:
    """The lines without their last columns, if those hold words and no numbers; and a word."""
    for separator in ";\t,":
        rows = (split_row(tidy(line), separator) for line in lines[:_NOTE_SAMPLE])
        data = [row for row in rows if len(row) > 1 and is_number(row[0])]
        if len(data) < 2:
            continue
        width = 1 + max(i for row in data for i, cell in enumerate(row) if not _is_note(cell))
        if not (notes := [cell for row in data for cell in row[width:] if cell.strip()]):
            break
        return [_first_cells(line, separator, width) for line in lines], notes[0]
    return lines, ""


def _is_note(cell: str) -> bool:
    return not cell.strip() or (cell.strip()[0].isalpha() and not is_number(cell))


def _first_cells(line: str, separator: str, count: int) -> str:
    row = split_row(line, separator)
    if len(row) <= count or COMMENT.match(line):
        return line
    if not all(map(_is_note, row[count:])) and is_number(row[0]):
        return line  # a number among the notes: leave it to be refused
    if '"' in line:
        row = ['"' + cell.replace('"', '""') + '"' for cell in row]
    return separator.join(row[:count])


def format_header(names: Iterable[str]) -> str:
    """A CSV row, without its line end, in which a spreadsheet takes every name for text."""
    names = (" ".join(name.split()) for name in names)
    return ",".join(_quoted("'" * _needs_guard(name) + name) for name in names)


def label(cell: str) -> str:
    """The name in a cell, without the apostrophe that `format_header` may have put before it."""
    cell = " ".join(cell.split())
    return cell[1:] if cell.startswith("'") and _needs_guard(cell[1:]) else cell


def _needs_guard(name: str) -> bool:
    return name.startswith(("=", "+", "-", "@", "'")) or is_number(name)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search('[,;"#]', name) else name


def find_separator(sample: Sequence[str], decimal: str | None) -> str | None:
    """What separates the cells in some rows of numbers."""
    rows = [_QUOTED.sub("0", line) for line in sample]
    first = rows[0].strip()
    for separator in ";|":
        if separator in first:
            return separator
    if "," in first and not re.search(r"[^\s,]\s+[^\s,]", first):
        # With decimal commas, an unquoted comma between digits is part of a number.
        return None if decimal == "," and re.fullmatch(r"[^,]*\d,\d[^,]*", first) else ","
    # Tabs mark cells, even empty ones, unless they only line the columns up.
    even = len({row.rstrip().count("\t") for row in rows}) == 1
    return "\t" if "\t" in first and even else None
