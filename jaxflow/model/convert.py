"""Turn what users give (lists, arrays, QuTiP objects) into checked NumPy arrays.

Every function takes the key under which the value was given, and names it when it refuses.
"""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxflow import limits
from jaxflow.errors import InputError

# A defect this small is round-off in single precision, or a constant typed to seven digits.
SYMMETRY_TOLERANCE = 1e-6
# A norm this close to 1 is a state typed to a few digits, such as [0.707, 0.707].
NORM_TOLERANCE = 1e-3
# Repairs leave alone what is already this good, so that checking twice changes nothing.
_ROUND_OFF = 1e-13


def as_complex(value: Any, key: str) -> Complex[np.ndarray, "..."]:
    """A finite complex array that owns its data."""
    return _as_array(value, key).astype(complex)


def as_real(value: Any, key: str, cure: str = "Give real numbers.") -> Float[np.ndarray, "..."]:
    """A finite real array that owns its data."""
    array = _as_array(value, key)
    if np.iscomplexobj(array) and array.imag.any():
        raise InputError(f"{key}: the values are complex. {cure}")
    return array.real.astype(float)


def as_number(
    value: Any, key: str, *, above: float | None = None, at_least: float | None = None
) -> float:
    """One finite real number."""
    array = as_real(value, key)
    if array.ndim or isinstance(value, bool):
        raise InputError(f"{key}: give one number, not {value!r}.")
    number = float(array)
    if above is not None and number <= above:
        raise InputError(f"{key}: {number:g} must be greater than {above:g}.")
    if at_least is not None and number < at_least:
        raise InputError(f"{key}: {number:g} must be at least {at_least:g}.")
    return number


def as_count(value: Any, key: str, least: int = 0) -> int:
    """One whole number."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{key}: give a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_matrix(value: Any, key: str) -> Complex[np.ndarray, "d d"]:
    """A square matrix."""
    for size in getattr(value, "shape", ()):
        limits.check_count(size, limits.MAX_DIMENSION, f"{key}: the dimension")
    matrix = as_complex(value, key)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{key}: give a square matrix; this has shape {matrix.shape}.")
    return matrix


def as_hermitian(value: Any, key: str, cure: str = "") -> Complex[np.ndarray, "d d"]:
    """A Hermitian matrix, with round-off in its symmetry removed."""
    matrix = as_matrix(value, key)
    size = np.abs(matrix)
    # Each entry is judged by its own size: a small decay rate beside a large energy is no error.
    excess = np.abs(matrix - matrix.conj().T) - SYMMETRY_TOLERANCE * size
    np.fill_diagonal(excess, np.abs(matrix.diagonal().imag))
    if excess.max() > _ROUND_OFF * size.max():
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        fault = "is not real" if i == j else f"is not the conjugate of [{j}][{i}]"
        raise InputError(
            f"{key}: the matrix is not Hermitian: entry [{i}][{j}] = {matrix[i, j]:g} {fault}. "
            + (cure or "Correct the entry.")
        )
    return (matrix + matrix.conj().T) / 2


def as_unitary(value: Any, key: str) -> Complex[np.ndarray, "n n"]:
    """A unitary matrix; one typed to a few digits is replaced by the nearest exact one."""
    matrix = as_matrix(value, key)
    defect = np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max()
    if defect > NORM_TOLERANCE:
        raise InputError(
            f"{key}: the matrix is not unitary: V†V differs from the identity by {defect:.3g}. "
            "Check its entries and its normalisation."
        )
    if defect > _ROUND_OFF:
        left, _, right = np.linalg.svd(matrix)
        return left @ right
    return matrix


def as_state(value: Any, key: str) -> Complex[np.ndarray, "d *d"]:
    """A unit vector, or a density matrix."""
    state = as_complex(value, key)
    if state.ndim == 2 and state.shape[1] == 1:
        state = state[:, 0]
    if state.ndim == 2 and state.shape[0] == state.shape[1]:
        state = as_hermitian(state, key)
        if (lowest := np.linalg.eigvalsh(state)[0]) < -SYMMETRY_TOLERANCE:
            raise InputError(f"{key}: a density matrix cannot have the eigenvalue {lowest:.3g}.")
        measure, size = "trace", np.trace(state).real
    elif state.ndim == 1:
        measure, size = "norm", np.linalg.norm(state)
    else:
        raise InputError(
            f"{key}: give a vector (a ket) or a square density matrix; this has shape "
            f"{state.shape}."
        )
    if abs(size - 1) > NORM_TOLERANCE:
        cure = f"Divide it by its {measure}." if size else "Give a state that is not all zeros."
        raise InputError(f"{key}: the state has {measure} {size:.6g}, not 1. {cure}")
    return state / size if abs(size - 1) > _ROUND_OFF else state


def check_dimension(array: np.ndarray, dimension: int, key: str) -> None:
    """Refuse a state or operator that does not match the system."""
    if len(array) != dimension:
        raise InputError(
            f"{key}: it has dimension {len(array)}, but system.drift has dimension {dimension}. "
            "Make them agree."
        )


def _as_array(value: Any, key: str) -> np.ndarray:
    if hasattr(value, "full"):  # a QuTiP object, recognised without importing QuTiP
        if getattr(value, "issuper", False):
            raise InputError(f"{key}: give an operator or a state, not a superoperator.")
        value = value.full()
    elif hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise InputError(f"{key}: the rows have different lengths. Make them equal.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{key}: give numbers, not {str(value)[:40]!r}.")
    if not (finite := np.isfinite(array)).all():
        place = "".join(f"[{i}]" for i in np.argwhere(~finite)[0]) if array.ndim else ""
        raise InputError(f"{key}{place} is {array[~finite][0]}. Give finite numbers.")
    return array
