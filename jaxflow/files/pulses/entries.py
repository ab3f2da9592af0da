"""From a file's named arrays to those that are wanted, and to a table of them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.files.pulses.axes import Axis, agree, axes_of, common_axes, find_axes, may_be_times
from jaxflow.files.pulses.formats.arrays import Arrays
from jaxflow.files.pulses.formats.table import (
    DURATIONS,
    STEPS,
    Heading,
    Table,
    fold,
    listed,
    quoted,
)
from jaxflow.files.pulses.text import FilePath

_LABELS = ("columns", "names", "labels")
_MEMORY_PER_NUMBER = 32
_MOST_DIMENSIONS = 32


def numbers_in(arrays: Arrays, path: FilePath) -> Arrays:
    """The entries that are numbers, sparse or not."""
    found: Arrays = {}
    for key, value in arrays.items():
        if isinstance(value, list):
            value = _from_list(value, f"{path}, {quoted(key)}" if key else str(path))
        value = value if hasattr(value, "tocoo") else np.asarray(value)
        if value.dtype.kind in "biufc" and math.prod(value.shape):
            found[key] = value
    if not found:
        raise InputError(f"{path}: it holds no array of numbers. Save a vector or a matrix.")
    return found


def within(found: Arrays, entry: str | None, path: FilePath) -> Arrays:
    """The entry of that name, or all in the group of that name."""
    if entry is None:
        return found
    chosen = {key: x for key, x in found.items() if f"{key}.".startswith(f"{entry}.")}
    if not chosen:
        has = listed(filter(None, found)) or "one, with no name"
        raise InputError(f"{path}: it has no entry {entry!r}. It has {has}.")
    return chosen


def unused(arrays: Arrays, used: Collection[str], entry: str | None) -> list[str]:
    """The other entries. With `entry`, the arrays that it was chosen from go without saying."""

    def is_remark(value: Any) -> bool:
        return not isinstance(value, list) and math.prod(np.shape(value)) == 1

    return [
        f"the entry {quoted(key)} ({np.ravel(value)[0]!s:.40})"
        if is_remark(value)
        else f"the entry {quoted(key)}"
        for key, value in arrays.items()
        if key not in used and (entry is None or is_remark(value) or key.startswith(f"{entry}."))
    ]


def _from_list(value: list[Any], place: str) -> np.ndarray:
    """Lists of text stay text, but a gap or a word among numbers is an error."""
    shape = []
    cells = [value]
    while cells and all(map(_is_row, cells)) and len(set(map(len, cells))) == 1:
        shape.append(len(cells[0]))
        cells = [cell for row in cells for cell in row]
    if len(shape) > _MOST_DIMENSIONS:
        raise InputError(f"{place}: its lists are nested too deeply. Save a vector or a matrix.")
    numeric = [isinstance(x, int | float | complex | np.number) for x in cells]
    if all(numeric) and not any(isinstance(x, bool) for x in cells):
        kind = complex if any(map(np.iscomplexobj, cells)) else float
        return np.array(cells, kind).reshape(shape)
    if any(numeric) or any(isinstance(x, list) for x in cells):
        raise InputError(f"{place}: give only numbers, in rows of one length.")
    return np.empty(0, object)


def _is_row(cell: object) -> bool:
    return isinstance(cell, list) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def as_table(
    arrays: Arrays,
    path: FilePath,
    entry: str | None,
    names: list[str],
    chosen: list[str],
    slots: int,
) -> Table:
    """The arrays that run along time, side by side. `chosen` names the user's columns."""
    found = numbers_in(arrays, path)
    axes, data = _axes_and_data(found, path, entry, names)
    wanted = set(map(fold, chosen or names))
    asked = [key for key in data if wanted & _spellings(key)]
    own = {key: axes_of(key, axes) for key in data}
    leading = asked or [key for key in data if own[key]] or list(data)
    clocks = common_axes({key: own[key] for key in leading}, path)
    data = {key: x for key, x in data.items() if not own[key] or agree(own[key], own[leading[0]])}
    lengths = [len(axis.values) for axis in clocks if len(axis.values) > 1]
    fitting = (lengths[0], lengths[0] - 1) if lengths else (slots, slots + 1)
    data = {key: _upright(x, fitting, path, bool(chosen)) for key, x in data.items()}
    first = min(leading, key=lambda key: len(data[key]) not in fitting)
    count = len(data[first])
    headings: list[Heading] = []
    columns: list[np.ndarray] = []
    used = {key for key, x in data.items() if len(x) == count}
    for axis in clocks:
        if parts := _as_times(axis, count, path):
            used |= {other.key for other in axes if agree([axis], [other])}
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
    if entry is not None and not lengths:
        others = {key: x for key, x in found.items() if key not in used}
        unread += [f"the entry {quoted(k)}" for k, x in others.items() if may_be_times(x, count)]
    unread = list(dict.fromkeys(unread))
    return Table(np.column_stack(columns), range(1, count + 1), headings, unread=unread)


def _spellings(key: str) -> set[str]:
    """What an entry may be asked for by: its name, without its group, and without its unit."""
    labels = key, key.rpartition(".")[2]
    return {fold(text) for label in labels for text in (label, Heading.of(label).stem)}


def _axes_and_data(
    found: Arrays, path: FilePath, entry: str | None, names: list[str]
) -> tuple[list[Axis], dict[str, np.ndarray]]:
    """All the times, and the other arrays that `entry` leaves, each as columns."""
    axes = find_axes(found, names)
    times = {axis.key for axis in axes}
    chosen = within(found, entry, path)
    data = {key: x for key, x in chosen.items() if key not in times}
    if not data:
        raise InputError(f"{path}: it holds only times ({listed(chosen)}). Add the controls.")
    size = sum(math.prod(x.shape) for x in data.values())
    resources.check_memory(_MEMORY_PER_NUMBER * size, f"Reading {path}", "Use a smaller array.")
    data = {key: _columns(x, key, path) for key, x in data.items()}
    return axes, {key: x for key, x in data.items() if x.size > 1 or key in names} or data


def _columns(value: Any, key: str, path: FilePath) -> np.ndarray:
    value = value.toarray() if hasattr(value, "toarray") else value
    value = value.squeeze() if value.ndim > 2 else value
    if value.ndim > 2:
        raise InputError(
            f"{path}: {key or 'the array'} has shape {value.shape}. Save a vector or a matrix, or "
            "set entry to the one that is to be read."
        )
    return value.astype(complex if np.iscomplexobj(value) else float).reshape(
        len(np.atleast_1d(value)), -1
    )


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


def _as_times(axis: Axis, count: int, path: FilePath) -> dict[Heading, np.ndarray]:
    """The columns that an array of times or of durations gives. One number may give none."""
    heading = axis.heading
    kind = axis.word
    x = axis.values
    if len(x) == 1 < count:  # A step is each slot's, and a duration the whole pulse's.
        width = x[0] if kind in STEPS else x[0] / count
        return {replace(heading, weak=True): np.full(count, width)} if kind in DURATIONS else {}
    if len(x) == count + 1 and kind not in DURATIONS:
        return {replace(heading, stem="t_start"): x[:-1], replace(heading, stem="t_end"): x[1:]}
    if len(x) != count:
        raise InputError(
            f"{path}: {axis.key!r} has {len(x):,} times for {count:,} values. Give one for each, "
            "or the slots' edges."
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
