"""Files of named arrays: NumPy's, SciPy's, MATLAB's and JSON."""

import io
import json
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.files.pulses.cells import is_number
from jaxflow.files.pulses.formats import foreign
from jaxflow.files.pulses.text import FilePath

# An array with no name has the key "". A value may be anything, such as text.
Arrays = dict[str, Any]

_DEEPEST = 32
_LONGEST_KEY = 1000
_MOST_FIELDS = 1000
_LONGEST_INTEGER = 18
_MEMORY_PER_NUMBER = 32
_MEMORY_PER_LETTER = 32  # Python's lists and numbers are this much larger than JSON's.
_MAT_HEADER = 128
_MAT_COMPRESSED = 15


class ByIndex(list[Any]):
    """A JSON object with the keys 0, 1, …, which pandas writes for rows and for columns alike."""


def read_npy(data: bytes, path: FilePath) -> Arrays:
    stream = io.BytesIO(data)
    array = np.load(stream, allow_pickle=False)
    if stream.read(1):
        raise InputError(
            f"{path}: more follows its first array, as when several are saved to one open file. "
            "Save them with numpy.savez."
        )
    return {"": array}


def read_npz(data: bytes, path: FilePath) -> Arrays:
    """Its members, or the one sparse matrix that `scipy.sparse.save_npz` made of them."""
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        if "manifest" in file and "a0" in file:
            raise InputError(f"{path}: this is a saved run. Give the pulse.csv beside it.")
        if not {"format", "shape", "data"} <= set(file):
            return dict(file)
        resources.check_count(
            file["shape"].max(), resources.MAX_SPARSE_DIMENSION, f"{path}: its size"
        )
    from scipy.sparse import load_npz

    return _with_sound_indices({"": load_npz(io.BytesIO(data))})


def _with_sound_indices(arrays: Arrays) -> Arrays:
    """SciPy trusts a sparse matrix's indices, and crashes on one that is out of range."""
    for value in arrays.values():
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
    return arrays


def read_mat(data: bytes, path: FilePath) -> Arrays:
    """Its variables, with the fields of a struct as `name.field`."""
    from scipy.io import loadmat, whosmat

    cure = "Save fewer variables."
    resources.check_memory(4 * sum(_unpacked_sizes(data)), f"Reading {path}", cure)
    dense = (shape for _, shape, kind in whosmat(io.BytesIO(data)) if kind != "sparse")
    resources.check_memory(_MEMORY_PER_NUMBER * sum(map(math.prod, dense)), f"Reading {path}", cure)
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    named = {key: value for key, value in variables.items() if key[:2] != "__"}
    return _with_sound_indices(_flattened(named, path))


def _unpacked_sizes(data: bytes) -> Iterator[int]:
    """The bytes in each compressed variable. `whosmat` does not look into a struct or a cell."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER - 2 : _MAT_HEADER])
    if order is None or not data.startswith(b"MATLAB"):
        return
    tag = struct.Struct(f"{order}II")
    start = _MAT_HEADER
    while start + tag.size <= len(data):
        kind, size = tag.unpack_from(data, start)
        start += tag.size
        if kind == _MAT_COMPRESSED:
            packed = memoryview(data)[start : start + size]
            yield tag.unpack(zlib.decompressobj().decompress(packed, tag.size))[1]
        start += size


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

    def whole(digits: str) -> float:
        return int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits)

    resources.check_memory(_MEMORY_PER_LETTER * len(text), f"Reading {path}", "Save it as .npz.")
    try:
        document = json.loads(text, object_pairs_hook=unique, parse_int=whole)
    except RecursionError:
        raise too_deep(path) from None
    foreign.check_document(document, path)
    return _flattened({"": document}, path)


def too_deep(path: FilePath) -> InputError:
    return InputError(f"{path}: its entries are nested too deeply. Save vectors or a matrix.")


def _flattened(entries: Arrays, path: FilePath, depth: int = 0) -> Arrays:
    if depth > _DEEPEST:
        raise too_deep(path)
    flat: Arrays = {}
    for key, value in entries.items():
        resources.check_count(len(key), _LONGEST_KEY, f"{path}: the letters in an entry's name")
        if isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            value = _by_field(value, path)
        inner = {key: value}
        if isinstance(value, dict):
            members = {f"{key}.{name}" if key else name: x for name, x in value.items()}
            inner = _flattened(members, path, depth + 1)
        for name in inner.keys() & flat.keys():
            raise InputError(f"{path}: two entries have the name {name!r}. Rename one of them.")
        flat |= inner
    return flat


def _by_field(records: list[Arrays], path: FilePath) -> Arrays:
    fields = dict.fromkeys(field for record in records for field in record)
    resources.check_count(len(fields), _MOST_FIELDS, f"{path}: the fields of its records")
    resources.check_memory(8 * len(fields) * len(records), f"Reading {path}", "Save it as .npz.")
    return {field: [record.get(field) for record in records] for field in fields}
