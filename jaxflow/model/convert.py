"""Turn what users give (lists, arrays, QuTiP objects) into checked NumPy arrays.

Every function takes the key under which the value was given, and names it when it refuses.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxflow import limits
from jaxflow.errors import InputError, Notice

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
    if array.ndim or isinstance(value, bool | np.bool_):
        raise InputError(f"{key}: give one number, not {value!r:.60}.")
    number = float(array)
    if above is not None and number <= above:
        raise InputError(f"{key}: {number:g} must be greater than {above:g}.")
    if at_least is not None and number < at_least:
        raise InputError(f"{key}: {number:g} must be at least {at_least:g}.")
    return number


def as_count(value: Any, key: str, least: int = 0) -> int:
    """One whole number."""
    number = value.item() if getattr(value, "shape", None) == () else value
    whole = isinstance(number, int) or (isinstance(number, float) and number.is_integer())
    if not whole or isinstance(number, bool) or number < least:
        raise InputError(f"{key}: give a whole number of at least {least}, not {number!r:.60}.")
    return int(number)


def as_flag(value: object, key: str) -> bool:
    """True or False. The word "false" would otherwise count as true."""
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise InputError(f"{key}: give True or False, not {value!r:.60}.")
    return bool(value)


def as_list(value: object) -> Sequence[Any] | None:
    """The entries of a list, a tuple, a range or an array; None for anything else."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        return list(np.asarray(value))
    return value if isinstance(value, list | tuple | range) else None


def as_matrix(value: Any, key: str) -> Complex[np.ndarray, "d d"]:
    """A square matrix."""
    matrix = _as_levels(value, key)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{key}: give a square matrix; this has shape {matrix.shape}.")
    if (largest := max(np.abs(matrix.real).max(), np.abs(matrix.imag).max())) > 1e100:
        raise InputError(f"{key}: an entry of {largest:.3g} would overflow. Check the units.")
    return frozen(matrix)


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
        fault = f"entry [{i}][{j}] = {matrix[i, j]:g} {fault}"
        single = getattr(value, "dtype", None) in (np.dtype("float32"), np.dtype("complex64"))
        if not single or excess.max() > SYMMETRY_TOLERANCE * size.max():
            raise InputError(
                f"{key}: the matrix is not Hermitian: {fault}. {cure or 'Correct the entry.'}"
            )
        notice = f"{key}: {fault}. That is taken for round-off in single precision, and removed."
        warnings.warn(notice, Notice, 2)
    return frozen((matrix + matrix.conj().T) / 2)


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
        return frozen(left @ right)
    return matrix


def as_state(value: Any, key: str) -> Complex[np.ndarray, "d *d"]:
    """A unit vector, or a density matrix."""
    if getattr(value, "isbra", False) and not value.isket and value.shape != (1, 1):
        raise InputError(f"{key}: this is a bra. Give the ket, its .dag().")
    state = _as_levels(value, key)
    if state.ndim == 2 and state.shape[1] == 1:
        state = state[:, 0]
    if state.ndim == 2 and state.shape[0] == state.shape[1]:
        state = as_hermitian(value, key)
        if (lowest := np.linalg.eigvalsh(state)[0]) < -SYMMETRY_TOLERANCE:
            raise InputError(
                f"{key}: a density matrix cannot have the eigenvalue {lowest:.3g}. Check its "
                "entries, or give them to more digits."
            )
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
    return frozen(state / size if abs(size - 1) > _ROUND_OFF else state)


def check_dimension(array: np.ndarray, dimension: int, key: str) -> None:
    """Refuse a state or operator that does not match the system."""
    if len(array) != dimension:
        raise InputError(
            f"{key}: it has dimension {len(array)}, but system.drift has dimension {dimension}. "
            "Make them agree."
        )


def frozen(array: np.ndarray) -> np.ndarray:
    """The array, made read-only: a change in place would not reach what was built from it."""
    array.flags.writeable = False
    return array


def is_qobj(value: object) -> bool:
    """Whether this is a `qutip.Qobj`, found without importing QuTiP."""
    return hasattr(value, "full") and hasattr(value, "dims")


def _as_levels(value: Any, key: str) -> Complex[np.ndarray, "..."]:
    """An array whose axes run over levels. A sparse one is measured before it is filled in."""
    shape = getattr(value, "shape", (len(value),) if isinstance(value, list | tuple) else ())
    limits.check_count(max(shape, default=0), limits.MAX_DIMENSION, f"{key}: the dimension")
    limits.check_memory(80 * math.prod(shape), f"{key}: checking it", "Use fewer levels.")
    return as_complex(value, key)


def _as_array(value: Any, key: str) -> np.ndarray:
    if any(getattr(value, kind, False) for kind in ("issuper", "isoperket", "isoperbra")):
        raise InputError(f"{key}: give an operator or a state, not a superoperator or its vector.")
    size = math.prod(getattr(value, "shape", ()))
    limits.check_memory(24 * size, f"{key}: an array of {size:,} numbers", "Use a smaller one.")
    if is_qobj(value):
        value = value.full()
    elif hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    elif hasattr(value, "isconstant"):  # a qutip.QobjEvo
        raise InputError(f"{key}: give a constant operator. Time dependence belongs in a control.")
    if np.ma.is_masked(value):
        raise InputError(f"{key}: some entries are masked. Fill them in.")
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        raise InputError(
            f"{key}: JAX is tracing this value. Build the problem outside jit, grad and vmap, and "
            "use problem.value inside them."
        ) from None
    except (ValueError, TypeError):
        if isinstance(value, list) and value and is_qobj(value[0]):  # QuTiP's [H0, [H1, f]]
            raise InputError(f"{key}: give H0 alone, and the driven terms as controls.") from None
        raise InputError(f"{key}: the rows have different lengths. Make them equal.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{key}: give numbers, not {str(value)[:40]!r}.")
    if not (finite := np.isfinite(array)).all():
        place = "".join(f"[{i}]" for i in np.argwhere(~finite)[0]) if array.ndim else ""
        raise InputError(f"{key}{place} is {array[~finite][0]}. Give finite numbers.")
    return array
