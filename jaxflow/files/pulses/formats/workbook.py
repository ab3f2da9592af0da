"""An Excel workbook, one sheet of which is read as a plain table."""

import io
import operator
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, count, islice, repeat
from typing import Literal
from xml.etree import ElementTree

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.files.pulses import cells
from jaxflow.files.pulses.formats.plain import read_plain
from jaxflow.files.pulses.formats.table import Table, listed
from jaxflow.files.pulses.text import FilePath

# Only what is filled, by row and by column, each counted from 0: an empty cell may be far out.
Row = dict[int, object]
Sheet = dict[int, Row]

_MOST_ROWS = 2**20
_MEMORY_PER_CELL = 32
_RECALCULATE = "Open the workbook in a spreadsheet, recalculate all of it, and save it again."


def read_workbook(data: bytes, path: FilePath, decimal: str | None, entry: str | None) -> Table:
    """The sheet named `entry`, or else the only one that has a row of numbers."""
    sheets = _sheets(data, path, values=True)
    numeric = [name for name, rows in sheets.items() if any(map(_is_numeric, rows.values()))]
    if entry not in sheets and (entry is not None or len(numeric) > 1):
        choices = listed(numeric or sheets)
        raise InputError(f"{path}: set entry to the sheet that is to be read, one of {choices}.")
    name = entry or [*numeric, *sheets][0]
    sheet = sheets[name]
    results = _results(sheet, _sheets(data, path, values=False)[name])
    notices = _check_calculated(results, _awaits_calculation(data), path)
    # Only numbers that were typed as text can have another decimal mark.
    typed = any(isinstance(cell, str) and cells.is_number(cell) for cell in _cells(sheet))
    lines = _lines(sheet, decimal or ".", path)
    table = read_plain(lines, path, decimal if typed else decimal or ".", "\t")
    others = [f"the sheet {other!r}" for other in sheets if other != name and sheets[other]]
    # A workbook does not tell 1 from 1.0.
    numbering: Literal["no", "perhaps"] = "no" if table.numbering == "no" else "perhaps"
    unread = [*table.unread, *(others if entry is None else []), *_hidden_text(data)]
    return replace(table, unread=unread, numbering=numbering, notices=notices)


def _sheets(data: bytes, path: FilePath, values: bool) -> dict[str, Sheet]:
    """With the stored `values` of formulas, or else with the formulas."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    sheets: dict[str, Sheet] = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs state too small a range.
        filled = sheets[sheet.title] = {}
        for i, row in enumerate(sheet.values):
            resources.check_count(i + 1, _MOST_ROWS, f"{path}: the number of rows")
            size = len(row) - row.count(None)
            if size:
                columns = compress(count(), map(operator.is_not, row, repeat(None)))
                filled[i] = {j: row[j] for j in islice(columns, size)}
    return sheets


def _cells(sheet: Sheet) -> Iterator[object]:
    return (cell for row in sheet.values() for cell in row.values())


def _results(values: Sheet, formulas: Sheet) -> list[tuple[int, object]]:
    """The row, counted from 1, and the stored value of each formula."""
    stored = (
        (i + 1, values.get(i, {}).get(j), cell)
        for i, row in formulas.items()
        for j, cell in row.items()
    )
    return [(row, value) for row, value, cell in stored if value != cell]


def _awaits_calculation(data: bytes) -> bool:
    """Whether the workbook itself says that its stored values may be out of date."""
    # openpyxl's `calculation` has fullCalcOnLoad set even where the file does not.
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        settings = ElementTree.fromstring(book.read("xl/workbook.xml")).find("{*}calcPr")
    stated = {} if settings is None else settings.attrib
    if stated.get("fullCalcOnLoad") in ("1", "true"):
        return True
    unsaved = stated.get("calcMode") == "manual" and stated.get("calcOnSave") in ("0", "false")
    return unsaved or stated.get("calcCompleted") in ("0", "false")


def _check_calculated(results: list[tuple[int, object]], stale: bool, path: FilePath) -> list[str]:
    """Refuse formulas that were never calculated. The notices are for those that may not be."""
    # Libraries that write workbooks calculate nothing, and store no value or 0.
    zeros = bool(results) and all(value == 0 for _, value in results)
    for row, value in results:
        if value is None or (zeros and stale):
            raise InputError(
                f"{path}, row {row}: a formula was never calculated, and nothing is evaluated "
                f"here. {_RECALCULATE}"
            )
    if zeros:
        return [f"all its formulas store 0, as if they were never calculated. {_RECALCULATE}"]
    if results and stale:
        return [f"it says that its formulas' stored values may be out of date. {_RECALCULATE}"]
    return []


def _lines(sheet: Sheet, decimal: str, path: FilePath) -> list[str]:
    """The sheet as text between tabs, without its empty columns."""
    columns = sorted({j for row in sheet.values() for j in row})
    # Many cells can share one long text.
    letters = sum(len(cell) for cell in _cells(sheet) if isinstance(cell, str))
    needed = _MEMORY_PER_CELL * len(sheet) * len(columns) + 4 * letters
    resources.check_memory(needed, f"Reading {path}", "Put the numbers on a sheet of their own.")
    first = next((i for i, row in sheet.items() if _is_numeric(row)), 0)
    # Whole numbers stay so where pandas has its names, and its index below an empty corner.
    corner = any(0 not in row and 1 in row for i, row in sheet.items() if i <= first)
    lines = [""] * (max(sheet, default=0) + 1)
    for i, row in sheet.items():
        texts = {j: _text(x, decimal, i == first or (corner and not j)) for j, x in row.items()}
        lines[i] = "\t".join(texts.get(j, "") for j in columns)
    return lines


def _hidden_text(data: bytes) -> list[str]:
    """Where a workbook can show a unit that is in no cell."""
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        names = book.namelist()
        styles = book.read("xl/styles.xml").decode() if "xl/styles.xml" in names else ""
    formats = dict.fromkeys(re.findall(r'formatCode="[^"]*?&quot; *([^\W\d][^"&]*)&quot;', styles))
    comments = ["the comments on its cells"] * any("comment" in name.lower() for name in names)
    return [*(f"the number format {text[:20]!r}" for text in formats), *comments]


def _is_numeric(row: Row) -> bool:
    return cells.is_numeric_row(" ".join(map(str, row.values())))


def _text(cell: object, decimal: str, whole: bool) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return repr(cell if whole else float(cell)).replace(".", decimal)
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
