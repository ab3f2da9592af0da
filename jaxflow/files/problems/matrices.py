"""Matrices and vectors from files: dense, or sparse."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.files.pulses import entries
from jaxflow.files.pulses.content import check_finite, notify, unread_notice, without_numbering
from jaxflow.files.pulses.formats import arrays, read_file
from jaxflow.files.pulses.formats.table import PARTS, PHASE, Table, listed
from jaxflow.files.pulses.text import FilePath
from jaxflow.inputs import SPARSE_FROM

_INDICES = [["row", "col"], ["row", "column"], ["rows", "cols"], ["i", "j"]]


def read_matrix(
    path: FilePath,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    entry: str | None = None,
    dimension: int | None = None,
    first_index: int | None = None,
) -> Any:
    """The matrix in a file. A single row or column, of two entries or more, is a vector.

    A list of rows, columns and values does not state its `dimension`, or its `first_index`.
    """
    content = read_file(path, decimal, encoding, entry)
    notices: list[str] = []
    if isinstance(content, Table):
        width = content.values.shape[1]
        headed, listing = _has_index_header(content, path), _is_listing(content)
        if not listing:
            content, notices = without_numbering(content, lambda n: n == width or 1 in (n, width))
        check_finite(content, path)
        matrix: Any = content.values
        if headed or first_index is not None or (listing and len(matrix) != width):
            content = replace(content, above=content.above[: -1 if headed else None])
            matrix, notices = _from_listing(content, path, dimension, first_index)
        notices += [*content.notices, *unread_notice([*content.above, *content.unread])]
    else:
        key, matrix = _only_array(content, path, entry)
        notices = unread_notice(entries.unused(content, [key], entry))
    notify(path, notices)
    if hasattr(matrix, "tocsr") and min(matrix.shape) >= SPARSE_FROM:
        return matrix.tocsr().astype(complex)
    resources.check_count(max(matrix.shape), resources.MAX_DIMENSION, f"{path}: the dimension")
    resources.check_memory(16 * math.prod(matrix.shape), f"Reading {path}", "Save it as sparse.")
    matrix = matrix.toarray() if hasattr(matrix, "tocsr") else matrix
    vector = 1 in matrix.shape and matrix.size > 1
    return (matrix.ravel() if vector else matrix).astype(complex)


def _only_array(content: arrays.Arrays, path: FilePath, entry: str | None) -> tuple[str, Any]:
    found = entries.within(entries.numbers_in(content, path), entry, path)
    keys = [entry] if entry in found else [key for key, x in found.items() if x.ndim] or [*found]
    if len(keys) > 1:
        raise InputError(f"{path}: set entry to the one to be read, of {listed(found)}.")
    matrix = found[keys[0]] if found[keys[0]].ndim else found[keys[0]].reshape(1, 1)
    if isinstance(content[keys[0]], arrays.ByIndex) and matrix.ndim == 2 and min(matrix.shape) > 1:
        raise InputError(
            f"{path}: its keys could number the rows or the columns. Save a list of rows, as "
            'pandas does with orient="values".'
        )
    if matrix.ndim > 2:
        raise InputError(f"{path}: the array has shape {matrix.shape}. Save a vector or a matrix.")
    if not np.isfinite(matrix.tocoo().data if hasattr(matrix, "tocoo") else matrix).all():
        raise InputError(f"{path}: an entry is not finite. Give a number.")
    return keys[0], matrix


def _has_index_header(table: Table, path: FilePath) -> bool:
    text = table.above[-1].text.lower() if table.above else ""
    words = "".join(c if c.isalnum() else " " for c in text).split()
    if len(words) < 3 or not (words[:2] in _INDICES or words[1::-1] in _INDICES):
        return False
    parts = [i for word in words[2:] for i, part in enumerate(PARTS) if part.fullmatch(word)]
    if words[:2] not in _INDICES or parts[:1] == [1] or any(map(PHASE.fullmatch, words[2:])):
        raise InputError(
            f"{path}, {table.above[-1]}: a sparse matrix has the columns row, column, real part "
            "and imaginary part. Save it with those, in that order."
        )
    return True


def _is_listing(table: Table) -> bool:
    """Whether each row could be a row's index, a column's, and a value or its two parts."""
    indices = table.values[:, :2]
    whole = (indices == abs(indices.real).round()).all()
    return table.values.shape[1] in (3, 4) and len(indices) > 1 and bool(whole)


def _from_listing(
    table: Table, path: FilePath, dimension: int | None, first: int | None
) -> tuple[Any, list[str]]:
    from scipy.sparse import coo_array

    if not _is_listing(replace(table, values=table.values.repeat(2, axis=0))):
        raise InputError(
            f"{path}: each row of a sparse matrix holds two whole indices, and then a value or its "
            "real and imaginary parts."
        )
    indices, parts = table.values[:, :2].real, table.values[:, 2:]
    resources.check_count(int(indices.max()), resources.MAX_SPARSE_DIMENSION, f"{path}: an index")
    indices = indices.astype(int)
    if first is None and indices.min() and indices.max() != dimension:
        raise InputError(f"{path}: its indices could count from 0 or from 1. Set first_index.")
    first = min(1, indices.min()) if first is None else first
    size = dimension or indices.max() + 1 - first
    if first not in (0, 1) or indices.min() < first or indices.max() - first >= size:
        raise InputError(
            f"{path}: its indices run from {indices.min()} to {indices.max()}, which does not fit "
            f"the dimension {size} with first_index {first}."
        )
    _, places, counts = np.unique(indices, axis=0, return_index=True, return_counts=True)
    if counts.max() > 1:
        row = table.rows[places[counts.argmax()]]
        raise InputError(f"{path}, row {row}: a later row has the same indices. Keep one of them.")
    values = parts @ [1, 1j][: parts.shape[1]]
    notice = f"it was read as the entries of a {size} × {size} matrix, with indices from {first}."
    return coo_array((values, tuple(indices.T - first)), (size, size)), [notice]
