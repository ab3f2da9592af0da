"""An Excel workbook, one sheet of which is read as a plain table."""

import io
import re
import zipfile
from dataclasses import replace
from typing import Any

from jaxflow.errors import InputError
from jaxflow.files import cells
from jaxflow.files.formats.plain import read_plain
from jaxflow.files.formats.table import Table
from jaxflow.files.text import FilePath

Rows = list[tuple[Any, ...]]


def read_workbook(data: bytes, path: FilePath, decimal: str | None, entry: str | None) -> Table:
    """The sheet named `entry`, or else the only one that has a row of numbers."""
    sheets = _sheets(data, values=True)
    numeric = [name for name, rows in sheets.items() if any(map(_is_numeric, rows))]
    if entry not in sheets and (entry is not None or len(numeric) > 1):
        listed = ", ".join(map(repr, numeric or sheets))
        raise InputError(f"{path}: set entry to the sheet that is to be read, one of {listed}.")
    name = entry or [*numeric, *sheets][0]
    rows = sheets[name]
    for number, (values, formulas) in enumerate(zip(rows, _sheets(data, False)[name], strict=True)):
        if any(v is None and f is not None for v, f in zip(values, formulas, strict=True)):
            raise InputError(
                f"{path}, row {number + 1}: a formula has no stored value, and nothing is "
                "evaluated. Open the workbook in a spreadsheet, and save it again."
            )
    # Only numbers that were typed as text can have another decimal mark.
    typed = any(isinstance(cell, str) and cells.is_number(cell) for row in rows for cell in row)
    first = next((i for i, row in enumerate(rows) if _is_numeric(row)), 0)
    # Whole numbers stay so where pandas has its names, and its index below an empty corner.
    corner = any(
        len(row) > 1 and row[0] is None and row[1] is not None for row in rows[: first + 1]
    )
    lines = [
        "\t".join(
            _text(x, decimal or ".", i == first or (corner and not j)) for j, x in enumerate(row)
        )
        for i, row in enumerate(rows)
    ]
    table = read_plain(lines, path, decimal if typed else decimal or ".", "\t")
    others = [f"the sheet {other!r}" for other in sheets if other != name and sheets[other]]
    # A workbook does not tell 1 from 1.0.
    numbering: Any = "no" if table.numbering == "no" else "perhaps"
    return replace(
        table,
        unread=[*table.unread, *others * (entry is None), *_hidden_text(data)],
        numbering=numbering,
    )


def _sheets(data: bytes, values: bool) -> dict[str, Rows]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs state too small a range.
    return {sheet.title: list(sheet.values) for sheet in book.worksheets}


def _hidden_text(data: bytes) -> list[str]:
    """Where a workbook can show a unit that is in no cell."""
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        names = book.namelist()
        styles = book.read("xl/styles.xml").decode() if "xl/styles.xml" in names else ""
    formats = dict.fromkeys(re.findall(r'formatCode="[^"]*?&quot; *([^\W\d][^"&]*)&quot;', styles))
    comments = ["the comments on its cells"] * any("comment" in name.lower() for name in names)
    return [*(f"the number format {text[:20]!r}" for text in formats), *comments]


def _is_numeric(row: tuple[Any, ...]) -> bool:
    return cells.is_numeric_row(" ".join(str(cell) for cell in row if cell is not None))


def _text(cell: Any, decimal: str, whole: bool) -> str:
    if type(cell) in (int, float):
        return repr(cell if whole else float(cell)).replace(".", decimal)
    text = "" if cell is None else " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
