"""A rectangle of numbers from a text or .npy file, with whatever text stood above it."""

import io
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxflow import limits
from jaxflow.errors import InputError
from jaxflow.files import cells
from jaxflow.files.text import FilePath, decode, read_bytes

_SAMPLE_ROWS = 100
_BLANK = ' \t\xa0,;|"'


class Line(NamedTuple):
    """A line of text above the numbers, without its comment sign."""

    row: int
    text: str
    comment: bool


@dataclass(frozen=True)
class Table:
    """Finite numbers, and where in the file they were."""

    values: Inexact[np.ndarray, "rows columns"]
    rows: Sequence[int]  # the line of each row, counted from 1
    filled: Sequence[int] = ()  # the cell of each column: empty columns are left out
    separator: str | None = None
    above: Sequence[Line] = ()
    binary: bool = False


def read_table(
    path: FilePath, *, decimal: str | None = None, encoding: str | None = None, notes: bool = False
) -> Table:
    """The table in a file. It is complex only if some entry has an imaginary part.

    With `notes`, columns of words to the right of the numbers are ignored.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        table = _from_npy(data, path)
    else:
        lines = decode(data, path, encoding=encoding).split("\n")
        table = _from_text(cells.without_notes(lines) if notes else lines, path, decimal)
    if not (finite := np.isfinite(table.values)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"{path}, row {table.rows[row]}: column {column + 1} is not finite "
            f"({table.values[row, column]}). Give a number."
        )
    return table


def _from_npy(data: bytes, path: FilePath) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # NumPy's header parser raises many kinds on a damaged file
        raise InputError(
            f"{path}: the .npy file is damaged, or holds Python objects, which are never loaded. "
            "Save an array of numbers with numpy.save."
        ) from None
    if values.dtype.kind not in "biufc" or values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"{path}: it holds an array of {values.dtype} with shape {values.shape}. Save a "
            "vector or a matrix of numbers."
        )
    limits.check_memory(32 * values.size, f"Reading {path}", "Use a smaller array.")
    values = values.astype(complex) if values.imag.any() else values.real.astype(float)
    return Table(values.reshape(len(values), -1), range(1, len(values) + 1), binary=True)


def _from_text(lines: list[str], path: FilePath, decimal: str | None) -> Table:
    above, start = _text_above(lines, path)
    rows, body = array("q"), []
    for row, line in enumerate(lines[start:], start + 1):
        if line.strip(_BLANK) and not cells.COMMENT.match(line):
            rows.append(row)
            body.append(cells.tidy(line))
    separator = cells.find_separator(body[:_SAMPLE_ROWS], decimal)
    if decimal is None:
        separator = _settle_lone_comma(body, separator, above, f"{path}, row {rows[0]}")
        decimal = _find_decimal(body, separator, rows, path)
    filled = _filled(cells.split_row(body[0], separator))
    values = _parse_rows(_split_rows(body, rows, separator, filled, path), decimal, path)
    table = Table(values.reshape(len(rows), -1), rows, filled, separator, above)
    _check_no_row_lost(table, path)
    return table


def _text_above(lines: list[str], path: FilePath) -> tuple[list[Line], int]:
    """The lines before the first row of numbers, and that row's index."""
    above = []
    for index, line in enumerate(lines):
        if sign := cells.COMMENT.match(line):
            above.append(Line(index + 1, line[sign.end() :], comment=True))
        elif cells.is_numeric_row(line):
            return above, index
        elif line.strip(_BLANK):
            above.append(Line(index + 1, line, comment=False))
    last = f" (row {above[-1].row} is {above[-1].text[:40]!r})" if above else ""
    raise InputError(f"{path}: no row holds only numbers{last}. Give columns of plain numbers.")


def _check_no_row_lost(table: Table, path: FilePath) -> None:
    """Refuse a first row with a typing error in it, which would otherwise pass for a title."""
    for line in [line for line in table.above if not line.comment][-1:]:
        row = [cell.strip() for cell in cells.split_row(line.text, table.separator) if cell.strip()]
        numbers = [cell for cell in row if cells.is_number(cell)]
        # Whole numbers after a name are channel numbers, as in "time,1,2".
        if len(row) == len(table.filled) > len(numbers) > 0 and (
            cells.is_number(row[0]) or not all(re.fullmatch(r"\d+", cell) for cell in numbers)
        ):
            raise _not_a_number(next(c for c in row if c not in numbers), path, line.row)


def _settle_lone_comma(
    body: list[str], separator: str | None, above: list[Line], place: str
) -> str | None:
    """Rows such as 0,5 are two whole numbers, or one number with a decimal comma."""
    if not all(re.fullmatch(r"\s*[-+−]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*", line) for line in body):
        return separator
    if separator != "," or not all("," in line for line in body):
        return None
    names = [line.text for line in above if not line.comment]
    if any(len(_filled(cells.split_row(text, ","))) == 2 for text in names):
        return ","
    # Two rows of two digits are a 2 × 2 matrix far more often than anything else.
    if len(body) == 2 and not names and all(len(line.strip(" -")) == 3 for line in body):
        return ","
    raise InputError(
        f"{place}: {body[0].strip()[:40]!r} could be two numbers or one with a decimal comma. "
        'Set decimal to "." for two or to "," for one.'
    )


def _find_decimal(
    body: list[str], separator: str | None, rows: Sequence[int], path: FilePath
) -> str:
    """The decimal mark, as shown by the first cell in which it cannot be grouping thousands."""
    commas = any(('"' if separator == "," else ",") in line for line in body)
    if not commas and separator != ";":
        return "."
    doubt = None
    for row, line in zip(rows, body, strict=True):
        for cell in map(str.strip, cells.split_row(line, separator)):
            if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubt = doubt or f"{path}, row {row}: {cell!r}"
            elif marks := re.findall("[.,]", cell):
                grouping = re.fullmatch(r"[+-]?\d+([.,])\d{3}(\1\d{3})+", cell)
                return ".,".replace(marks[-1], "") if grouping else marks[-1]
    if doubt:
        raise InputError(
            f'{doubt} could be a fraction or a number of thousands. Set decimal to "," or ".".'
        )
    return "."


def _filled(row: list[str]) -> list[int]:
    return [i for i, cell in enumerate(row) if cell.strip()]


def _split_rows(
    body: list[str], rows: Sequence[int], separator: str | None, filled: list[int], path: FilePath
) -> Iterator[tuple[int, list[str]]]:
    """Each row's number and cells. All rows must fill the same cells as the first."""
    plain = filled == list(range(len(filled)))
    for number, line in zip(rows, body, strict=True):
        row = cells.split_row(line, separator)
        if plain and len(row) == len(filled):
            yield number, row
        elif (here := _filled(row)) == filled:
            yield number, [row[i] for i in filled]
        else:
            fault = f"{len(here)} cell(s) filled" if len(here) != len(filled) else "other gaps"
            raise InputError(
                f"{path}, row {number}: {line.strip()[:40]!r} has {fault}, and row {rows[0]} has "
                f"{len(filled)} number(s). Make the rows alike, or start a remark with #."
            )


def _parse_rows(
    rows: Iterator[tuple[int, list[str]]], decimal: str, path: FilePath
) -> Inexact[np.ndarray, " cells"]:
    real, imaginary = array("d"), array("d")
    for number, row in rows:
        try:
            # Plain numbers are nearly all there is, and this reads them several times faster.
            if decimal == ",":
                real.extend([float(cell.replace(".", "?").replace(",", ".")) for cell in row])
            else:
                real.extend([float(cell) for cell in row])
        except ValueError:
            values = [_parse_cell(cell, decimal, path, number) for cell in row]
            if any(value.imag for value in values):
                imaginary.frombytes(bytes(8 * (len(real) - len(imaginary))))
                imaginary.extend(value.imag for value in values)
            real.extend(value.real for value in values)
    result = np.array(real, dtype=complex if imaginary else float)
    if imaginary:
        result.imag[: len(imaginary)] = imaginary
    return result


def _parse_cell(cell: str, decimal: str, path: FilePath, row: int) -> complex:
    try:
        return cells.to_complex(cell, decimal)
    except ValueError:
        if not cells.is_number(cell):
            raise _not_a_number(cell, path, row) from None
        raise InputError(
            f"{path}, row {row}: {cell.strip()[:40]!r} does not use the decimal mark {decimal!r}. "
            "Use one mark throughout, or set decimal."
        ) from None


def _not_a_number(cell: str, path: FilePath, row: int) -> InputError:
    fault = f"{cell.strip()[:40]!r} is not a number" if cell.strip() else "a cell is empty"
    return InputError(f"{path}, row {row}: {fault}. Give a number, or start a remark with #.")
