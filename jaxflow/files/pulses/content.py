"""What the readers of pulses and of matrices do alike with a table."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from jaxflow.errors import InputError, Notice
from jaxflow.files.pulses.formats.table import Line, Table
from jaxflow.files.pulses.text import FilePath
from jaxflow.files.units import is_unit

_MOST_SHOWN = 4


def without_numbering(table: Table, fits: Callable[[int], bool]) -> tuple[Table, list[str]]:
    """Without a first row that is pandas' names, as judged by how many rows fit; and notices."""
    height = len(table.values)
    if table.numbering == "no":
        return table, []
    either = f"row {table.rows[0]} could be numbers, or the names that pandas gives to columns"
    if fits(height) or not (fits(height - 1) or table.numbering == "likely"):
        return table, [f"{either}. It was read as numbers. If it is not, delete it."]
    shorter = replace(table, values=table.values[1:], rows=table.rows[1:], numbering="no")
    return shorter, [f"{either}. It was left out. If it is data, write 0.0 in place of its 0."]


def check_finite(table: Table, path: FilePath) -> None:
    if not (finite := np.isfinite(table.values)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"{path}, row {table.rows[row]}: column {column + 1 + table.indexed} is not finite "
            f"({table.values[row, column]}). Give a number."
        )


def unread_notice(parts: Iterable[Line | str]) -> list[str]:
    """One notice for all the text and the entries that played no part, any with units first."""
    unread = [str(x) for x in parts if isinstance(x, str) or any(map(str.isalnum, x.text))]
    if not unread:
        return []
    unread.sort(key=lambda text: not any(map(is_unit, re.findall(r"[^\W\d]+", text))))
    more = f" and {len(unread) - _MOST_SHOWN} more" * (len(unread) > _MOST_SHOWN)
    shown = ", ".join(unread[:_MOST_SHOWN])
    return [f"not read: {shown}{more}. No unit, scale, timing or order stated there was applied."]


def notify(path: FilePath, notices: Iterable[str]) -> None:
    for notice in notices:
        warnings.warn(f"{path}: {notice}", Notice, stacklevel=3)
