"""Files of named arrays: NumPy's, SciPy's, MATLAB's, MatrixMarket and JSON."""

import io
import json
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxflow import limits
from jaxflow.errors import InputError
from jaxflow.files.cells import is_number
from jaxflow.files.formats.table import CLOCKS, DURATIONS, STEPS, Heading, Table, fold
from jaxflow.files.text import FilePath

# An array with no name has the key "". A value may be anything, such as text.
Arrays = dict[str, Any]

_LABELS = ("columns", "names", "labels")


class ByIndex(list[Any]):
    """A JSON object with the keys 0, 1, …, which pandas writes for rows and for columns alike."""


def read_npy(data: bytes, path: FilePath) -> Arrays:
    return {"": np.load(io.BytesIO(data), allow_pickle=False)}


def read_npz(data: bytes, path: FilePath) -> Arrays:
    """Its members, or the one sparse matrix that `scipy.sparse.save_npz` made of them."""
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        if "manifest" in file and "a0" in file:
            raise InputError(f"{path}: this is a saved run. Give the pulse.csv beside it.")
        if not {"format", "shape", "data"} <= set(file):
            return dict(file)
        limits.check_count(file["shape"].max(), limits.MAX_SPARSE_DIMENSION, f"{path}: its size")
    from scipy.sparse import load_npz

    matrix = load_npz(io.BytesIO(data))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return {"": matrix}


def read_mat(data: bytes, path: FilePath) -> Arrays:
    """Its variables, with the fields of a struct as `name.field`."""
    from scipy.io import loadmat, whosmat

    dense = (shape for _, shape, kind in whosmat(io.BytesIO(data)) if kind != "sparse")
    limits.check_memory(32 * sum(map(math.prod, dense)), f"Reading {path}", "Save fewer variables.")
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    return _flattened({key: value for key, value in variables.items() if key[:2] != "__"})


def read_matrix_market(data: bytes, path: FilePath) -> Arrays:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(io.BytesIO(data))
    limits.check_count(max(rows, columns), limits.MAX_SPARSE_DIMENSION, f"{path}: its size")
    limits.check_memory(64 * entries, f"Reading {path}", "Use a smaller matrix.")
    return {"": mmread(io.BytesIO(data))}


def read_json(text: str, path: FilePath) -> Arrays:
    """A list, lists by name, or a table in one of the forms that pandas writes."""

    def unique(pairs: list[tuple[str, Any]]) -> Any:
        if len(found := dict(pairs)) < len(pairs):
            raise InputError(f"{path}: an object has one key twice. Keep one of them.")
        if found and list(found) == list(map(str, range(len(found)))):
            return ByIndex(found.values())
        if len(found) > 1 and all(map(is_number, found)):
            raise InputError(
                f"{path}: its keys are numbers, as pandas writes an index. If they are times, "
                "make them a column t with reset_index."
            )
        return found

    return _flattened({"": json.loads(text, object_pairs_hook=unique)})


def _flattened(entries: Arrays) -> Arrays:
    flat: Arrays = {}
    for key, value in entries.items():
        if isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            fields = dict.fromkeys(field for record in value for field in record)
            value = {field: [record.get(field) for record in value] for field in fields}
        if isinstance(value, dict):
            flat |= _flattened({f"{key}.{k}" if key else k: x for k, x in value.items()})
        else:
            flat[key] = value
    return flat


def numbers_in(arrays: Arrays, path: FilePath, entry: str | None) -> Arrays:
    """The entries that are numbers, sparse or not. With `entry`, only that one and any times."""
    found: Arrays = {}
    for key, value in arrays.items():
        if isinstance(value, list):
            value = _from_list(value, f"{path}{f', {key!r}' * bool(key)}")
        value = value if hasattr(value, "tocoo") else np.asarray(value)
        if value.dtype.kind in "biufc" and math.prod(value.shape):
            found[key] = value
    if entry is not None:
        chosen = [key for key in found if entry in (key, key.partition(".")[0])]
        if not chosen:
            raise InputError(f"{path}: it has no entry {entry!r}. It has {listed(found)}.")
        found = {k: x for k, x in found.items() if k in chosen or _clock(k, ())}
    if not found:
        raise InputError(f"{path}: it holds no array of numbers. Save a vector or a matrix.")
    return found


def unused(arrays: Arrays, used: Collection[str], entry: str | None) -> list[str]:
    """The other entries. With `entry`, the arrays that it was chosen from go without saying."""

    def is_remark(value: Any) -> bool:
        return not isinstance(value, list) and math.prod(np.shape(value)) == 1

    return [
        f"the entry {key[:40]!r} ({np.ravel(value)[0]!s:.40})"
        if is_remark(value)
        else f"the entry {key[:40]!r}"
        for key, value in arrays.items()
        if key not in used and (entry is None or is_remark(value) or key.startswith(f"{entry}."))
    ]


def listed(arrays: Arrays) -> str:
    return ", ".join(repr(key[:40]) for key in list(arrays)[:12] if key) or "one, with no name"


def _from_list(value: list[Any], place: str) -> np.ndarray:
    """Lists of text stay text, but a gap or a word among numbers is an error."""
    cells = np.array(value, dtype=object)
    numeric = [isinstance(x, int | float | complex | np.number) for x in cells.flat]
    if all(numeric) and not any(isinstance(x, bool) for x in cells.flat):
        return cells.astype(complex if any(np.iscomplexobj(x) for x in cells.flat) else float)
    if any(numeric) or any(isinstance(x, list) for x in cells.flat):
        raise InputError(f"{place}: give only numbers, in rows of one length.")
    return cells


def _clock(key: str, names: Sequence[str]) -> str:
    """The kind of time that this names, or ""."""
    heading = Heading.of(key.rpartition(".")[2], names)
    return stem if (stem := fold(heading.stem)) in CLOCKS and heading.label not in names else ""


def as_table(
    arrays: Arrays,
    path: FilePath,
    entry: str | None,
    names: list[str],
    chosen: list[str],
    slots: int,
) -> Table:
    """The arrays that run along time, side by side. `chosen` names the user's columns."""
    found = {k: _columns(x, k, path) for k, x in numbers_in(arrays, path, entry).items()}
    clocks = {k: x.ravel() for k, x in found.items() if _clock(k, names) and min(x.shape) == 1}
    data = {k: x for k, x in found.items() if k not in clocks}
    data = {k: x for k, x in data.items() if x.size > 1 or k in names} or data
    if not data:
        raise InputError(f"{path}: it holds only times ({listed(found)}). Add the controls.")
    timed = [len(x) for x in clocks.values() if len(x) > 1]
    fitting = (timed[0], timed[0] - 1) if timed else (slots, slots + 1)
    data = {key: _upright(x, fitting, path, bool(chosen)) for key, x in data.items()}
    wanted = set(map(fold, chosen or names))
    first = min(
        data,
        key=lambda k: (
            not wanted & {fold(k), fold(Heading.of(k).stem)},
            len(data[k]) not in fitting,
        ),
    )
    count, headings, columns = len(data[first]), [], []
    used = {key for key, x in data.items() if len(x) == count}
    for key, x in clocks.items():
        if parts := _as_times(key, x, count, path):
            used.add(key)
            headings += list(parts)
            columns += list(parts.values())
    for key in (key for key in data if key in used):
        width = data[key].shape[1]
        labels = next((k for k in _LABELS if _are_labels(arrays.get(k), width)), None)
        if labels and width > 1:
            used.add(labels)
            headings += [Heading.of(str(label).strip(), names) for label in arrays[labels]]
        else:
            headings += _headings(key, width, names)
        columns += list(data[key].T)
    unread = unused(arrays, used, entry)
    return Table(np.column_stack(columns), range(1, count + 1), headings, unread=unread)


def _columns(value: Any, key: str, path: FilePath) -> np.ndarray:
    limits.check_memory(32 * math.prod(value.shape), f"Reading {path}", "Use a smaller array.")
    value = value.toarray() if hasattr(value, "toarray") else value
    value = value.squeeze() if value.ndim > 2 else value
    if value.ndim > 2:
        raise InputError(
            f"{path}: {key or 'the array'} has shape {value.shape}. Save a vector or a matrix, or "
            "set entry to the one that is to be read."
        )
    return value.astype(np.result_type(value, float)).reshape(len(np.atleast_1d(value)), -1)


def _upright(x: np.ndarray, fitting: tuple[int, int], path: FilePath, told: bool) -> np.ndarray:
    """With time running down it: arrays are often saved with one row for each control."""
    height, width = x.shape
    if height == width == fitting[0] > 1 and not told:
        raise InputError(
            f"{path}: the array is square, so its rows could be slots or controls. Save one "
            "column per control, and set columns."
        )
    along = width == fitting[0] != height or (height not in fitting and height < width)
    return x.T if along else x


def _as_times(key: str, x: np.ndarray, count: int, path: FilePath) -> dict[Heading, np.ndarray]:
    """The columns that an array of times or of durations gives. One number may give none."""
    heading, kind = replace(Heading.of(key.rpartition(".")[2]), label=key), _clock(key, ())
    if len(x) == 1 < count:  # A step is each slot's, and a duration the whole pulse's.
        width = x[0] if kind in STEPS else x[0] / count
        return {replace(heading, weak=True): np.full(count, width)} if kind in DURATIONS else {}
    if len(x) == count + 1 and kind not in DURATIONS:
        return {replace(heading, stem="t_start"): x[:-1], replace(heading, stem="t_end"): x[1:]}
    if len(x) != count:
        raise InputError(
            f"{path}: {key!r} has {len(x):,} times for {count:,} values. Give one for each, or "
            "the slots' edges."
        )
    return {heading: x}


def _are_labels(value: Any, width: int) -> bool:
    is_list = isinstance(value, list) or np.ndim(value) == 1
    return is_list and len(value) == width and all(isinstance(label, str) for label in value)


def _headings(key: str, width: int, names: Sequence[str]) -> list[Heading]:
    heading = Heading.of(key if key in names else key.rpartition(".")[2], names)
    if width == 1 or not key:
        return [replace(heading, label=key)] * width
    parts = (f"{key}[{i}]" for i in range(width))
    return [Heading(part, part, heading.unit, weak=True, whole=key) for part in parts]
