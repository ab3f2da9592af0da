"""The plain table: rows of numbers in text, with whatever text stands above and beside them."""

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Inexact

from jaxflow.errors import InputError
from jaxflow.files.pulses import cells
from jaxflow.files.pulses.formats.table import Line, Table
from jaxflow.files.pulses.text import FilePath

_SAMPLE_ROWS = 100
_BLANK = ' \t\xa0,;|"'
_WHOLE = re.compile(r"\s*[-+]?\d+\s*")
# What starts as a number does, unless it is a date or a name such as 13C.
_LIKE_A_NUMBER = re.compile(r"(?!\d+[-/.]\d+[-/.]\d|\d+[^\W\d]\w*$)[({]*[-+−]?\.?\d")


def read_plain(
    lines: list[str], path: FilePath, decimal: str | None, separator: str | None = None
) -> Table:
    """The table in some lines. It is complex only if some entry has an imaginary part."""
    lines, note = cells.without_notes(lines)
    above, start = _text_above(lines, path)
    rows, body, remarks = array("q"), [], []
    for row, line in enumerate(lines[start:], start + 1):
        if sign := cells.COMMENT.match(line):
            remarks.append(Line(row, line[sign.end() :], True))
        elif line.strip(_BLANK):
            rows.append(row)
            body.append(cells.tidy(line))
            if remark := cells.end_comment(line):
                remarks.append(Line(row, remark, True))
    separator = separator or cells.find_separator(body[:_SAMPLE_ROWS], decimal)
    if decimal is None:
        separator = _settle_lone_comma(body, separator, above, f"{path}, row {rows[0]}")
        decimal = _find_decimal(body, separator, rows, path)
    if corner := len(body) > 1 and _has_corner(body, _line_above(above, rows[0]), separator):
        del rows[0], body[0]
    filled = _filled(cells.split_row(body[0], separator))
    values = _parse_rows(_split_rows(body, rows, separator, filled, path), decimal, path)
    unread: list[Line | str] = [*remarks]
    unread += [f"the notes beside the numbers ({note.strip()[:40]!r})"] * bool(note)
    table = Table(values.reshape(len(rows), -1), rows, (), above, filled, separator, unread)
    _check_no_row_lost(table, path)
    table = replace(table, counts=bool(_WHOLE.fullmatch(cells.split_row(body[-1], separator)[0])))
    return _without_index(table, body) if corner else _with_numbering(table, body)


def _counts(row: Sequence[str]) -> bool:
    return [cell.strip() for cell in row] == list(map(str, range(len(row))))


def _line_above(above: Sequence[Line], row: int) -> str:
    """The text right above a row, unless that is a comment."""
    return next((line.text for line in above if line.row == row - 1 and not line.comment), "")


def _has_corner(body: list[str], header: str, separator: str | None) -> bool:
    """pandas leaves the corner empty, above its index and beside its names 0, 1, ….

    Under a header that names every column, such a row is one that lacks a number.
    """
    names, first, second = (cells.split_row(line, separator) for line in (header, *body[:2]))
    filled, below = _filled(first), _filled(second)
    return filled == below[1:] and _counts([first[i] for i in filled]) and _filled(names) != below


def _without_index(table: Table, body: list[str]) -> Table:
    """Without the first column, if that counts the rows. Any other index may be the times."""
    if not _counts([cells.split_row(line, table.separator)[table.filled[0]] for line in body]):
        return table
    return replace(table, values=table.values[:, 1:], filled=table.filled[1:], indexed=True)


def _with_numbering(table: Table, body: list[str]) -> Table:
    """Without an index, pandas' names show only by being the one row with no decimal point."""
    rows = (cells.split_row(line, table.separator) for line in body[:_SAMPLE_ROWS])
    first, *others = ([row[i] for i in table.filled] for row in rows)
    if not others or not _counts(first) or any(_WHOLE.fullmatch(c) for row in others for c in row):
        return table
    if _line_above(table.above, table.rows[0]):
        return table  # It has a header already.
    rest = table.values[1:].real
    return replace(table, numbering="likely" if (rest == rest.round()).any() else "perhaps")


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
    """Refuse first rows that cannot be read, and would otherwise pass for titles."""
    for line in table.above:
        if re.fullmatch(r"\s*1\.0*e[+-]\d+\s+\*\s*", line.text):
            raise InputError(
                f"{path}, {line}: this is the common factor of MATLAB's display. Save the numbers "
                "themselves, with writematrix."
            )
    for line in reversed([line for line in table.above if not line.comment]):
        row = [cell.strip() for cell in cells.split_row(cells.tidy(line.text), table.separator)]
        row = [cell for cell in row if cell]
        numeric = [cell for cell in row if _LIKE_A_NUMBER.match(cell)]
        faulty = [cell for cell in row if not cells.is_number(cell)]
        # Whole numbers after a name are channel numbers, as in "time,1,2".
        channels = all(map(str.isdecimal, numeric)) and row[:1] != numeric[:1]
        if faulty and len(row) == len(table.filled) and not channels:
            raise _not_a_number(faulty[0], path, line.row)
        if not numeric:  # A header, above which there are only titles.
            return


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
