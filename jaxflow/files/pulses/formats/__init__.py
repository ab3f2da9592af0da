"""The formats of pulse and matrix files. Each is known by its content, and the rest is a table."""

import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxflow import resources
from jaxflow.errors import InputError, Notice
from jaxflow.files.pulses.formats import (
    arrays,
    awg,
    bruker,
    foreign,
    market,
    mask,
    octave,
    openpulse,
    scopes,
)
from jaxflow.files.pulses.formats.table import Table
from jaxflow.files.pulses.formats.waveforms import Header
from jaxflow.files.pulses.formats.workbook import read_workbook
from jaxflow.files.pulses.text import FilePath, decode, ends_its_line, read_bytes

_ARRAYS = {
    b"\x93NUMPY": (".npy file", arrays.read_npy),
    b"MATLAB 5.0": ("MAT-file", arrays.read_mat),
}
_CUT = "its last row has no line end, so it may have been cut short inside a number."
_MAY_BE_CUT = f"{_CUT} If it is whole, end that row."
_JSON_OBJECT = re.compile(r'\s*\{\s*("[^"\n]*"\s*:|\})')
_JSON_LIST = re.compile(r'\s*\[\s*[-\d\[{"\]]')


def read_file(
    path: FilePath, decimal: str | None, encoding: str | None, entry: str | None
) -> Table | arrays.Arrays:
    """The table in a file, or its arrays by name. `entry` chooses a workbook's sheet."""
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(entry, str | None):
        raise InputError(f"{path}: entry is the name of a sheet or an array, not {entry!r:.40}.")
    data = read_bytes(path)
    for signature, (kind, read) in _ARRAYS.items():
        if data.removeprefix(b"\xef\xbb\xbf").startswith(signature):
            return _by_library(kind, read, data.removeprefix(b"\xef\xbb\xbf"), path)
    if data.startswith(b"PK\x03\x04"):
        return _by_library("zip archive", _read_zip, data, path, decimal, entry)
    foreign.check_bytes(data, path)
    if mask.is_marked(data):
        raise InputError(
            f"{path}: this is a shaper's mask, which makes a pulse only with that shaper. Name it "
            "as the `mask` of a [shaper], or read it with a problem that has one."
        )
    if Path(path).suffix.lower() == ".mat" and b"\0" in data[:4]:  # Version 4 has no signature.
        return _by_library("MAT-file", arrays.read_mat, data, path)
    content = _read_text(decode(data, path, encoding=encoding), path, decimal)
    if entry is not None and isinstance(content, Table):
        raise InputError(f"{path}: it is one table, so there is no entry to choose. Leave it out.")
    return content


def _read_text(text: str, path: FilePath, decimal: str | None) -> Table | arrays.Arrays:
    if market.BANNER.match(text):
        matrix = _by_library("MatrixMarket file", market.read, text, path)
        _notice_a_cut(text, path)
        return {"": matrix}
    surely_json = _JSON_OBJECT.match(text) or str(path).lower().endswith(".json")
    if surely_json or _JSON_LIST.match(text):
        try:
            return arrays.read_json(text, path)
        except json.JSONDecodeError as error:
            if surely_json:
                raise InputError(f"{path}: this is not valid JSON ({error}). Correct it.") from None
    if octave.VARIABLE.search(text):
        variables = _by_library("text file of Octave", octave.read, text, path)
        _notice_a_cut(text, path)
        return variables
    foreign.check_text(text, path)
    if re.search(r"(?im)^ *##(JCAMP-?DX|XYPOINTS) *=", text):
        return bruker.read(text, path)
    if re.search(r"(?m)^OPENQASM [\d.]+;", text):
        return openpulse.read(text, path)
    if Header.find(text, path):
        if not ends_its_line(text):
            raise InputError(f"{path}: {_CUT} Export it again or, if it is whole, end that row.")
        return awg.read(text, path, decimal)
    table = scopes.read(text.split("\n"), path, decimal)
    if text.startswith("t_start,t_end,") and not ends_its_line(text):  # as pulse.csv
        return replace(table, notices=[_MAY_BE_CUT])
    return table


def _notice_a_cut(text: str, path: FilePath) -> None:
    """For a format whose writers end every row, but which may also be typed."""
    if not ends_its_line(text):
        warnings.warn(f"{path}: {_MAY_BE_CUT}", Notice, 2)


def _read_zip(data: bytes, path: FilePath, decimal: str | None, entry: str | None) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    resources.check_memory(8 * sum(sizes.values()), f"Reading {path}", "Use a smaller file.")
    if "xl/workbook.xml" in sizes:
        return _by_library("workbook", read_workbook, data, path, decimal, entry)
    if all(name.endswith(".npy") for name in sizes):
        return _by_library(".npz file", arrays.read_npz, data, path)
    kinds = {"content.xml": "an OpenDocument file (.ods)", "xl/workbook.bin": "a .xlsb workbook"}
    kind = next((kinds[name] for name in sizes if name in kinds), "a zip archive. Unpack it")
    raise foreign.refusal(path, kind)


def _by_library(
    kind: str, read: Callable[..., Any], data: bytes | str, path: FilePath, *more: Any
) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(data, path, *more)
    except InputError:
        raise
    except RecursionError:
        raise arrays.too_deep(path) from None
    except MemoryError:
        raise InputError(
            f"{path}: the {kind} calls for more memory than is free. Use a smaller file or, if it "
            "should be small, save it again."
        ) from None
    except Exception as error:  # Each library fails in a dozen ways on a damaged file.
        objects = ", or holds Python objects, which are never loaded" * ("np" in kind)
        raise InputError(
            f"{path}: the {kind} is damaged{objects} ({error!s:.100}). Save it again."
        ) from None
