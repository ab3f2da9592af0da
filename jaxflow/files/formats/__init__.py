"""The formats of pulse and matrix files. Each is known by its content, and the rest is a table."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxflow import limits
from jaxflow.errors import InputError
from jaxflow.files.formats import arrays, awg, bruker, openpulse, scopes
from jaxflow.files.formats.plain import read_plain
from jaxflow.files.formats.table import Table
from jaxflow.files.formats.waveforms import Header
from jaxflow.files.formats.workbook import read_workbook
from jaxflow.files.text import FilePath, decode, read_bytes

_ARRAYS = {
    b"\x93NUMPY": (".npy file", arrays.read_npy),
    b"MATLAB 5.0": ("MAT-file", arrays.read_mat),
    b"%%MatrixMarket": ("MatrixMarket file", arrays.read_matrix_market),
}
_REFUSED = {
    rb"MATLAB 7\.3": "a MAT-file of version 7.3, which is HDF5. Save it with -v7",
    rb"(?s)(.{512})?\x89HDF": "an HDF5 file",
    rb"\xd0\xcf\x11\xe0": "an old Excel or Office file (.xls)",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a": "compressed. Unpack it",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded",
    rb"PAR1": "a Parquet file",
    rb"ARROW1": "a Feather file",
    rb"CDF[\x01\x02\x05]": "a netCDF file",
    rb"TDSm": "a LabVIEW TDMS file",
    rb"SIMPLE  =": "a FITS file",
    rb"SQLite format": "an SQLite database",
    rb"(?s)RIFF....WAVE": "a WAV file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)": "XML or HTML",
    rb"\{\\rtf": "an RTF document",
}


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
    for pattern, kind in _REFUSED.items():
        if re.match(pattern, data):
            raise _refusal(path, kind)
    if Path(path).suffix.lower() == ".mat" and b"\0" in data[:4]:  # Version 4 has no signature.
        return _by_library("MAT-file", arrays.read_mat, data, path)
    content = _read_text(decode(data, path, encoding=encoding), path, decimal)
    if entry is not None and isinstance(content, Table):
        raise InputError(f"{path}: it is one table, so there is no entry to choose. Leave it out.")
    return content


def _read_text(text: str, path: FilePath, decimal: str | None) -> Table | arrays.Arrays:
    if re.match(r"\s*(\[\s*[-\d\[{\"\]]|\{\s*[\"}])", text) or str(path).lower().endswith(".json"):
        try:
            return arrays.read_json(text, path)
        except (ValueError, RecursionError) as error:
            if isinstance(error, InputError):
                raise
            if str(path).lower().endswith(".json"):
                raise InputError(f"{path}: this is not valid JSON ({error}). Correct it.") from None
    if re.search(r"(?im)^ *##(JCAMP-?DX|XYPOINTS) *=", text):
        return bruker.read(text, path)
    if re.search(r"(?m)^OPENQASM [\d.]+;", text):
        return openpulse.read(text, path)
    if Header.find(text, path):
        return awg.read(text, path, decimal)
    lines = text.split("\n")
    if table := scopes.read_tektronix(lines, path, decimal):
        return table
    return scopes.with_rigol_headings(read_plain(lines, path, decimal), path)


def _read_zip(data: bytes, path: FilePath, decimal: str | None, entry: str | None) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    limits.check_memory(8 * sum(sizes.values()), f"Reading {path}", "Use a smaller file.")
    if "xl/workbook.xml" in sizes:
        return _by_library("workbook", read_workbook, data, path, decimal, entry)
    if all(name.endswith(".npy") for name in sizes):
        return _by_library(".npz file", arrays.read_npz, data, path)
    kinds = {"content.xml": "an OpenDocument file (.ods)", "xl/workbook.bin": "a .xlsb workbook"}
    raise _refusal(path, next((kinds[n] for n in sizes if n in kinds), "a zip archive. Unpack it"))


def _by_library(
    kind: str, read: Callable[..., Any], data: bytes, path: FilePath, *more: Any
) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(data, path, *more)
    except InputError:
        raise
    except Exception as error:  # Each library fails in a dozen ways on a damaged file.
        objects = ", or holds Python objects, which are never loaded" * ("np" in kind)
        raise InputError(
            f"{path}: the {kind} is damaged{objects} ({error!s:.100}). Save it again."
        ) from None


def _refusal(path: FilePath, kind: str) -> InputError:
    return InputError(
        f"{path}: this is {kind}. jaxflow reads text tables, .npy, .npz, .mat, .xlsx, JSON, "
        "MatrixMarket and Bruker shapes."
    )
