"""A table of two columns, such as a spectrum or a potential."""

from collections.abc import Sequence

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses.content import check_finite, notify, unread_notice, without_numbering
from jaxflow.files.pulses.formats import read_file
from jaxflow.files.pulses.formats.table import Column, Table, fold, listed
from jaxflow.files.pulses.headings import with_headings
from jaxflow.files.pulses.text import FilePath


def read_pair(
    path: FilePath,
    what: str,
    words: Sequence[str],
    *,
    columns: Sequence[str | int] | None,
    decimal: str | None,
    encoding: str | None,
    entry: str | None,
) -> tuple[Column, Column]:
    """`columns` has the two by name, or by number from 1. By default they are the only two.

    The first has `what`, unless only the second is headed by one of the `words`.
    """
    table = read_file(path, decimal, encoding, entry)
    if not isinstance(table, Table) or np.iscomplexobj(table.values):
        raise InputError(f"{path}: give a table of real numbers, as text or a workbook.")
    table, notices = without_numbering(table, lambda rows: False)
    if not table.headings:
        names = [name for name in columns or () if isinstance(name, str)]
        table = with_headings(table, words, names, path)
    check_finite(table, path)
    pairs = zip(table.values.T, table.headings, strict=True)
    found = [Column(*pair, number) for number, pair in enumerate(pairs, 1 + table.indexed)]
    notify(path, [*table.notices, *notices, *unread_notice([*table.above, *table.unread])])

    if columns is not None:
        if len(columns) != 2:
            raise InputError(f"columns: give two, that of the {what} and that of the values.")
        return _chosen(found, columns[0], path), _chosen(found, columns[1], path)
    if len(found) != 2:
        raise InputError(
            f"{path}: it has {len(found)} column(s). Choose the {what} and the values, as "
            "in columns = [1, 2]."
        )
    first, second = found
    is_named = [fold(column.heading.stem) in words for column in found]
    return (second, first) if is_named == [False, True] else (first, second)


def _chosen(columns: list[Column], wanted: str | int, path: FilePath) -> Column:
    def is_wanted(column: Column) -> bool:
        if not isinstance(wanted, str):
            return column.number == wanted
        return fold(wanted) in (fold(column.heading.label), fold(column.heading.stem))

    matches = list(filter(is_wanted, columns))
    if len(matches) != 1:
        known = listed(column.heading.label or str(column.number) for column in columns)
        raise InputError(f"{path}: {wanted!r} does not name one column. It has {known}.")
    return matches[0]
