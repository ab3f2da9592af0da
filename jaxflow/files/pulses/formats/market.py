"""MatrixMarket. SciPy's reader takes what it can of a number or a row, so each is checked first."""

import io
import re
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.files.pulses.text import FilePath

BANNER = re.compile(r"(?i)\s*%+ ?MatrixMarket[^\S\n]+(?=matrix|vector)")

_WHOLE = r"\d+"
_REAL = r"-?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_VALUES = {
    "real": [_REAL],
    "double": [_REAL],
    "integer": [r"-?\d+"],
    "unsigned-integer": [_WHOLE],
    "complex": [_REAL, _REAL],
    "pattern": [],
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_SPELLINGS = str.maketrans("DdE", "eee")
_LEADING_PLUS = re.compile(r"(?<!\S)\+(?=[\d.])")
_MEMORY_PER_ENTRY = 64


def read(text: str, path: FilePath) -> Any:
    """The matrix, which is sparse if the file lists coordinates."""
    from scipy.io import mmread

    banner, rows = _rows(text)
    layout, field, symmetry = _kinds(banner, path)
    indices = [_WHOLE, _WHOLE] if layout == "coordinate" else []
    sizes = _checked(rows[:1], [_WHOLE] * (3 if indices else 2), "the sizes", path)
    entries = _checked(rows[1:], indices + _VALUES[field], f"an entry ({layout} {field})", path)
    if not sizes:
        raise InputError(f"{path}: the MatrixMarket file ends after its first line. Save it again.")
    _check_sizes(sizes[0], symmetry, len(entries), path)
    lines = [f"%%MatrixMarket matrix {layout} {field} {symmetry}", *sizes, *entries, ""]
    if indices and symmetry != "general":
        _check_one_triangle(entries, [number for number, _ in rows[1:]], symmetry, path)
    return mmread(io.BytesIO("\n".join(lines).encode()))


def _rows(text: str) -> tuple[str, list[tuple[int, str]]]:
    """The first line, and the lines of numbers with their numbers."""
    lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    banner = next(line for _, line in lines if line)
    rows = ((number, line.partition("%")[0]) for number, line in lines)
    return banner, [(number, line) for number, line in rows if line]


def _kinds(banner: str, path: FilePath) -> tuple[str, str, str]:
    match BANNER.sub("", banner).lower().split():
        case ["matrix", "coordinate" | "array" as layout, field, symmetry] if (
            field in _VALUES and symmetry in _SYMMETRIES
        ):
            return layout, field, symmetry
    raise InputError(
        f"{path}: {banner[:100]!r} is no known kind of matrix. Write one such as "
        "'%%MatrixMarket matrix coordinate complex general'."
    )


def _checked(rows: list[tuple[int, str]], cells: list[str], what: str, path: FilePath) -> list[str]:
    """The rows in the spelling that SciPy reads whole. Fortran's exponent is a D."""
    pattern = re.compile(" ".join(cells), re.ASCII)
    plain = []
    for number, line in rows:
        plain.append(" ".join(_LEADING_PLUS.sub("", line).translate(_SPELLINGS).split()))
        if not pattern.fullmatch(plain[-1]):
            raise InputError(
                f"{path}, row {number}: {line[:80]!r} is not {what}. Give {len(cells)} number(s) "
                "between spaces, with a decimal point, or correct the first line."
            )
    return plain


def _check_sizes(sizes: str, symmetry: str, count: int, path: FilePath) -> None:
    height, width, *listed = map(int, sizes.split())
    resources.check_count(max(height, width), resources.MAX_SPARSE_DIMENSION, f"{path}: its size")
    if not height * width or (symmetry != "general" and height != width):
        raise InputError(f"{path}: no {symmetry} matrix is {height} × {width}. Correct the sizes.")
    if listed:
        stated = listed[0]
    elif symmetry == "general":
        stated = height * width
    else:
        side = height - 1 if symmetry == "skew-symmetric" else height
        stated = side * (side + 1) // 2
    if count != stated:
        raise InputError(
            f"{path}: it has {count:,} entries, and its first lines call for {stated:,}. Correct "
            "them, or save it again if it was cut short."
        )
    resources.check_memory(_MEMORY_PER_ENTRY * count, f"Reading {path}", "Use a smaller matrix.")


def _check_one_triangle(entries: list[str], rows: list[int], symmetry: str, path: FilePath) -> None:
    """SciPy mirrors every entry, so one that is listed on both sides would count twice."""
    places = np.array([entry.split()[:2] for entry in entries], int).reshape(-1, 2)
    above = {(j, i) for i, j in places[places[:, 0] < places[:, 1]].tolist()}
    if not above:
        return
    for row, (i, j) in zip(rows, places.tolist(), strict=True):
        if (i, j) in above:
            raise InputError(
                f"{path}, row {row}: the entry ({i}, {j}) has its mirror image listed too. A "
                f"{symmetry} file lists one triangle: remove the other, or call it general."
            )
