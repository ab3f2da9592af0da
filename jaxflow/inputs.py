"""Turn what users give (lists, arrays, QuTiP objects, tracers) into checked arrays.

Every function takes the key under which the value was given, and names it when it refuses. Shapes
are always checked. A value that is not yet known cannot be refused, so a wrong one becomes NaN.
"""

import math
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from operator import ge, gt, lt
from typing import Any, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxflow import limits
from jaxflow.arrays import Scalar, certainly, checked, constant, frozen, is_traced, namespace
from jaxflow.dynamics.sparse import Sparse, dense
from jaxflow.errors import InputError, Notice, suggest

Matrix = Complex[Any, "d d"]
State = Complex[Any, "d *d"]
# What users give: nested lists, arrays, or SciPy's, QuTiP's or dynamiqs' objects. These have no
# common type, and most of their packages are optional.
OperatorLike: TypeAlias = Any
StateLike: TypeAlias = Any

# A defect this small is round-off in single precision, or a constant typed to seven digits.
SYMMETRY_TOLERANCE = 1e-6
# A norm this close to 1 is a state typed to a few digits, such as [0.707, 0.707].
NORM_TOLERANCE = 1e-3
# From this dimension on, sparse input stays sparse. Below it, every entry has a derivative.
SPARSE_FROM = 128
# Repairs leave alone what is already this good, so that checking twice changes nothing.
_ROUND_OFF = 1e-13
# QuTiP's three, and dynamiqs' one.
_SUPEROPERATOR_FLAGS = ("issuper", "isoperket", "isoperbra", "vectorized")


def require_float64() -> None:
    """Stop if JAX has been switched back to single precision."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX's 64-bit mode is off, and jaxflow needs it. Importing jaxflow turned it on; turn "
            "it on again with jax.config.update('jax_enable_x64', True)."
        )


def as_complex(value: Any, key: str) -> Complex[Any, "..."]:
    """A finite complex array that owns its data."""
    return _as_array(value, key).astype(complex)


def as_real(value: Any, key: str, cure: str = "Give real numbers.") -> Float[Any, "..."]:
    """A finite real array that owns its data."""
    array = _as_array(value, key)
    if array.dtype.kind == "c" and (is_traced(array) or array.imag.any()):
        raise InputError(f"{key}: the values are complex. {cure}")
    return array.real.astype(float)


def as_number(
    value: Any,
    key: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
) -> Scalar:
    """One finite real number: a float, unless it is traced."""
    number = as_real(value, key)
    if number.ndim or isinstance(value, bool | np.bool_):
        raise InputError(f"{key}: give one number, not {value!r:.60}.")
    x, relations = constant(number), {gt: "greater than", ge: "at least", lt: "less than"}
    for limit, (holds, words) in zip((above, at_least, below), relations.items(), strict=True):
        if limit is not None:
            fault = partial("{}: {:g} must be {} {:g}.".format, key, x, words, limit)
            number = checked(number, holds(x, limit), fault)
    return number if is_traced(number) else float(number)


def as_optional(value: Any, key: str, **limits: float) -> Scalar | None:
    """A number, or None."""
    return None if value is None else as_number(value, key, **limits)


def as_count(value: Any, key: str, least: int = 0) -> int:
    """One whole number, which sets a shape and so cannot be traced."""
    if is_traced(value):
        raise InputError(f"{key}: this cannot be traced. Give a Python integer.")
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


def as_choice(value: Any, key: str, choices: Collection[str]) -> Any:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key}: {value!r} is unknown. {suggest(str(value), choices)}")
    return str(value)


def as_list(value: Any) -> Sequence[Any] | None:
    """The entries of a list, a tuple, a range or an array; None for anything else."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        return list(value if is_traced(value) else np.asarray(value))
    return value if isinstance(value, list | tuple | range) else None


def as_matrix(value: Any, key: str) -> Matrix:
    """A square matrix. A large one that was given as sparse stays so."""
    matrix = _as_sparse(value, key)
    matrix = _as_levels(value, key) if matrix is None else matrix
    if len(shape := matrix.shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{key}: give a square matrix; this has shape {matrix.shape}.")
    entries = frozen(jax.tree.leaves(matrix)[0])
    if certainly((largest := abs(constant(entries) / 2).max(initial=0)) > 1e100):
        raise InputError(f"{key}: an entry of {2 * largest:.3g} would overflow. Check the units.")
    return matrix


def as_hermitian(value: Any, key: str, cure: str = "") -> Matrix:
    """A Hermitian matrix, with round-off in its symmetry removed."""
    matrix = as_matrix(value, key)
    adjoint, d = matrix.conj().mT, len(matrix)
    if isinstance(matrix, Sparse):  # On one pattern, so that mirrored entries lie side by side.
        both = matrix * np.array([1, 0])[:, None, None] + adjoint * np.array([0, 1])[:, None, None]
        (known, mirrored), rows, columns = constant(both.values), both.rows, both.columns
    else:
        known, mirrored, (rows, columns) = constant(matrix), constant(adjoint), np.ogrid[:d, :d]
    # Each entry is judged by its own size: a small decay rate beside a large energy is no error.
    excess = abs(known - mirrored) - SYMMETRY_TOLERANCE * abs(known)
    size = abs(known).max(initial=0)
    excess = namespace(known).where(rows == columns, abs(known.imag), excess)
    single = getattr(value, "dtype", None) in (np.dtype("float32"), np.dtype("complex64"))

    def fault() -> str:
        i, j, entry = (x.flat[excess.argmax()] for x in np.broadcast_arrays(rows, columns, known))
        defect = "is not real" if i == j else f"is not the conjugate of [{j}][{i}]"
        return f"entry [{i}][{j}] = {entry:g} {defect}"

    half = checked(
        0.5,
        excess.max(initial=0) <= (SYMMETRY_TOLERANCE if single else _ROUND_OFF) * size,
        lambda: f"{key}: the matrix is not Hermitian: {fault()}. {cure or 'Correct the entry.'}",
    )
    if certainly(excess.max(initial=0) > _ROUND_OFF * size):
        notice = f"{key}: {fault()}. That is taken for round-off in single precision, and removed."
        warnings.warn(notice, Notice, 2)
    return jax.tree.map(frozen, (matrix + adjoint) * half)


def as_dense(value: Any, key: str) -> Matrix:
    """A square matrix with all its entries, if there is room to work with them."""
    matrix = as_matrix(value, key)
    _check_size(matrix.shape, limits.MAX_DIMENSION, key)
    return dense(matrix)


def as_unitary(value: Any, key: str) -> Matrix:
    """A unitary matrix; one typed to a few digits is replaced by the nearest exact one."""
    fault = "the matrix is not unitary: V†V differs from the identity by {:.3g}"
    cure = "Check its entries and its normalisation."
    return frozen(as_isometry(as_dense(value, key), f"{key}: {fault}. {cure}"))


def as_isometry(matrix: Complex[Any, "d n"], fault: str) -> Complex[Any, "d n"]:
    """The nearest matrix with orthonormal columns. `fault` has a place for too large a defect."""
    defect = abs(constant(matrix.conj().T @ matrix) - np.eye(matrix.shape[1])).max()
    matrix = checked(matrix, defect <= NORM_TOLERANCE, lambda: fault.format(defect))
    if not certainly(defect <= _ROUND_OFF):
        for _ in range(5):  # Each Newton–Schulz step squares the defect.
            matrix = 1.5 * matrix - matrix @ (matrix.conj().T @ matrix) / 2
    return matrix


def as_state(value: Any, key: str) -> State:
    """A unit vector, or a density matrix."""
    if is_qobj(value) and value.isbra and not value.isket and value.shape != (1, 1):
        raise InputError(f"{key}: this is a bra. Give the ket, its .dag().")
    state = _as_levels(value, key)
    if state.ndim == 2 and state.shape[1] == 1:
        state = state[:, 0]
    if state.ndim == 2 and state.shape[0] == state.shape[1]:
        state = _as_positive(dense(as_hermitian(value, key)), key)
        measure, size = "trace", state.trace().real
    elif state.ndim == 1:
        measure, size = "norm", (state.real**2 + state.imag**2).sum() ** 0.5
    else:
        raise InputError(
            f"{key}: give a vector (a ket) or a square density matrix; this has shape "
            f"{state.shape}."
        )

    def unnormalised() -> str:
        cure = f"Divide it by its {measure}." if size else "Give a state that is not all zeros."
        return f"{key}: the state has {measure} {constant(size):.6g}, not 1. {cure}"

    state = checked(state, abs(size - 1) <= NORM_TOLERANCE, unnormalised)
    return frozen(state / size if is_traced(size) or abs(size - 1) > _ROUND_OFF else state)


def _as_positive(state: Matrix, key: str) -> Matrix:
    """A Hermitian matrix that has no negative eigenvalue."""
    values = constant(namespace(state).linalg.eigvalsh(constant(state)))

    def fault() -> str:
        if abs(values.sum()) > NORM_TOLERANCE * abs(values).sum():
            cure = "Check its entries, or give them to more digits."
            return f"{key}: a density matrix cannot have the eigenvalue {values[0]:.3g}. {cure}"
        d = len(values)
        return (
            f"{key}: this operator is traceless, and a density matrix has trace 1. For a deviation "
            f"A such as NMR's Iz, give identity/{d} + ε·A with ε at most {-1 / (d * values[0]):.3g}"
            ". A traceless observable then has ε times its value for A."
        )

    return checked(state, values[0] >= -SYMMETRY_TOLERANCE, fault)


def check_dimension(array: State, dimension: int, key: str) -> None:
    """Refuse a state or operator that does not match the system."""
    if len(array) != dimension:
        raise InputError(
            f"{key}: it has dimension {len(array)}, but system.drift has dimension {dimension}. "
            "Make them agree."
        )


def is_qobj(value: object) -> TypeGuard[Any]:
    """Whether this is a `qutip.Qobj`, found without importing QuTiP."""
    return hasattr(value, "full") and hasattr(value, "dims")


def shape_of(value: object) -> tuple[int, ...]:
    """The shape that it states, without converting it; () if it states none."""
    shape = getattr(value, "shape", ())
    known = isinstance(shape, tuple) and all(isinstance(n, int | np.integer) for n in shape)
    return tuple(map(int, shape)) if known else ()


def is_function_of_time(value: object) -> bool:
    """Whether it can be called, and is no operator that acts on a state that way."""
    return callable(value) and not is_qobj(value) and not hasattr(value, "matvec")


def _as_sparse(value: Any, key: str) -> Sparse | None:
    """The entries of a large sparse matrix of SciPy's or QuTiP's; None for anything else."""
    if isinstance(value, Sparse):
        return value
    shape = shape_of(value)
    if (
        len(shape) != 2
        or not shape[0] == shape[1] >= SPARSE_FROM
        or getattr(value, "issuper", False)
    ):
        return None
    if is_qobj(value) and type(value.data).__name__ != "Dense":
        value = value.to("csr").data_as("csr_matrix")
    if not (hasattr(value, "tocoo") and hasattr(value, "toarray")):
        return None
    limits.check_count(shape[0], limits.MAX_SPARSE_DIMENSION, f"{key}: the dimension")
    entries = value.tocoo()
    for i in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        raise InputError(
            f"{key}[{entries.row[i]}][{entries.col[i]}] is {entries.data[i]}. Give finite numbers."
        )
    return Sparse.of(entries.row, entries.col, entries.data.astype(complex), shape[0])


def _as_levels(value: Any, key: str) -> Complex[Any, "..."]:
    """An array whose axes run over levels. A sparse one is measured before it is filled in."""
    shape = (len(value),) if isinstance(value, list | tuple) else shape_of(value)
    # A list may hold rows. Anything else with one long axis is a ket, perhaps of a sparse system.
    listed = isinstance(value, list | tuple) and value and np.iterable(value[0])
    ket = not listed and math.prod(shape) == max(shape, default=1)
    _check_size(shape, limits.MAX_SPARSE_DIMENSION if ket else limits.MAX_DIMENSION, key)
    return as_complex(value, key)


def _check_size(shape: tuple[int, ...], most: int, key: str) -> None:
    limits.check_count(max(shape, default=0), most, f"{key}: the dimension")
    limits.check_memory(80 * math.prod(shape), f"{key}: checking it", "Use fewer levels.")


def _is_term(value: Any) -> bool:
    pair = isinstance(value, list | tuple) and len(value) == 2
    return pair and len(shape_of(value[0])) == 2 and is_function_of_time(value[1])


def _no_numbers(value: object, key: str) -> InputError:
    if not shape_of(value) or isinstance(value, np.ndarray):
        return InputError(f"{key}: give numbers, not {str(value)[:40]!r}.")
    cure = "Convert it to a NumPy array or a SciPy sparse matrix"
    if hasattr(value, "matvec"):
        cure += ", as by A @ np.eye(A.shape[1])"
    kind = "LinearOperator" if hasattr(value, "matvec") else type(value).__name__
    return InputError(f"{key}: a {kind} does not give its entries as numbers. {cure}.")


def _as_array(value: Any, key: str) -> Any:
    # A qutip.QobjEvo, one of dynamiqs' arrays that depend on time, or a list such as [H0, [H1, f]].
    pairs = value if isinstance(value, list | tuple) else ()
    varies = bool(shape_of(value)) and is_function_of_time(value)
    if varies or any(map(_is_term, [pairs, *pairs[:8]])):
        raise InputError(
            f"{key}: give a constant operator. Only the system's drift may depend on time."
        )
    if any(getattr(value, flag, False) for flag in _SUPEROPERATOR_FLAGS):
        raise InputError(f"{key}: give an operator or a state, not a superoperator or its vector.")
    size = math.prod(shape_of(value))
    limits.check_memory(24 * size, f"{key}: an array of {size:,} numbers", "Use a smaller one.")
    if is_qobj(value):
        value = value.full()
    elif hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{key}: some entries are masked. Fill them in.")
    try:
        try:
            array: Any = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        if not isinstance(value, list | tuple):
            raise _no_numbers(value, key) from error
        if isinstance(value, list) and value and is_qobj(value[0]):  # QuTiP's [H0, [H1, f]]
            raise InputError(f"{key}: give one operator. Only the drift may be a list.") from None
        raise InputError(f"{key}: the rows have different lengths. Make them equal.") from None
    if array.dtype.kind not in "biufc":
        raise _no_numbers(value, key)
    if not is_traced(known := constant(array)) and not (finite := np.isfinite(known)).all():
        place = "".join(f"[{i}]" for i in np.argwhere(~finite)[0]) if array.ndim else ""
        raise InputError(f"{key}{place} is {known[~finite][0]}. Give finite numbers.")
    return array
