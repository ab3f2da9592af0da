"""Matrices and vectors from .npy or text files."""

import numpy as np
from jaxtyping import Complex

from jaxflow import limits
from jaxflow.errors import InputError
from jaxflow.files import cells
from jaxflow.files.cells import parse_complex
from jaxflow.files.tables import read_table
from jaxflow.files.text import FilePath

__all__ = ["parse_complex", "read_matrix"]


def read_matrix(
    path: FilePath, *, decimal: str | None = None, encoding: str | None = None
) -> Complex[np.ndarray, "rows *columns"]:
    """The matrix in a file. A single row or column, of two entries or more, is a vector."""
    table = read_table(path, decimal=decimal, encoding=encoding)
    values = table.values
    limits.check_count(max(values.shape), limits.MAX_DIMENSION, f"{path}: the dimension")
    if values.shape[1] == 1:
        # A vector has no second cell to show that its first line was meant as a number.
        for line in table.above:
            if not line.comment and cells.is_number(line.text.strip(" (+-.")[:1]):
                raise InputError(
                    f"{path}, row {line.row}: {line.text.strip()[:40]!r} is not a number. "
                    "Correct it, or start a remark with #."
                )
    vector = 1 in values.shape and values.size > 1
    return (values.ravel() if vector else values).astype(complex)
