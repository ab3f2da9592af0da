"""The text that Octave's `save` writes by default: each variable under its name and type."""

import re

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses.text import FilePath

VARIABLE = re.compile(r"(?m)^[#%] name: (\S+)\n[#%] type: (?:global )?([a-z][\w ]*)\n")

_NUMERIC = re.compile(r"(float )?(complex )?(scalar|matrix)|bool( matrix)?")
_STRINGS = ("string", "sq_string")
_COMMENT = re.compile(r"(?m)^[#%].*")
_SHAPE = re.compile(r"[#%] rows: (\d+)\n[#%] columns: (\d+)\n")
_COMPLEX = re.compile(r"\(([^,]+),([^,]+)\)")


def read(text: str, path: FilePath) -> dict[str, np.ndarray | str]:
    """Its scalars, full matrices and strings. Any other type is refused."""
    parts = VARIABLE.split(text)[1:]
    variables: dict[str, np.ndarray | str] = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        shape = _SHAPE.match(body)
        content = _COMMENT.sub("", body).strip()
        if name in variables:
            raise InputError(f"{path}: it holds {name!r} twice. Keep one of them.")
        if kind in _STRINGS:
            variables[name] = content
        elif _NUMERIC.fullmatch(kind) and (shape or "matrix" not in kind):
            values = np.array([_number(cell) for cell in content.split()])
            variables[name] = values.reshape((int(shape[1]), int(shape[2])) if shape else ())
        else:
            raise InputError(
                f"{path}: this is Octave's text format, of which only scalars, vectors and full "
                f"matrices are read, and {name!r} is none ({kind}). Save it with -v7."
            )
    return variables


def _number(cell: str) -> complex:
    parts = _COMPLEX.fullmatch(cell)
    return complex(float(parts[1]), float(parts[2])) if parts else float(cell)
