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
from jaxtyping import Complex, Float, Inexact

from jaxflow import resources
from jaxflow.arrays import (
    AnyArray,
    Scalar,
    certainly,
    checked,
    constant,
    frozen,
    is_traced,
    namespace,
)
from jaxflow.dynamics.sparse import Sparse, dense
from jaxflow.errors import InputError, Notice, suggest

Matrix = Complex[AnyArray, "d d"]
State = Complex[AnyArray, "d *d"]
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
# Products of a few such entries would overflow.
_LARGEST_ENTRY = 1e100
# Each Newton–Schulz step squares the defect, so these take `NORM_TOLERANCE` to round-off.
_NEWTON_SCHULZ_STEPS = 5
# The memory for each number of an array: to convert it, and to check it as a matrix.
_BYTES_TO_CONVERT = 24
_BYTES_TO_CHECK = 80
# Only so many entries of a list are searched for a term that depends on time.
_ENTRIES_SEARCHED = 8
# QuTiP's three, and dynamiqs' one.
_SUPEROPERATOR_FLAGS = ("issuper", "isoperket", "isoperbra", "vectorized")


def require_float64() -> None:
    """Stop if JAX has been switched back to single precision."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX's 64-bit mode is off, and jaxflow needs it. Importing jaxflow turned it on; turn "
            "it on again with jax.config.update('jax_enable_x64', True)."
        )


def as_complex(value: object, key: str) -> Complex[AnyArray, "..."]:
    """A finite complex array that owns its data."""
    return _as_array(value, key).astype(complex)


def as_numbers(value: object, key: str) -> Inexact[AnyArray, "..."]:
    """The same, but real if its numbers are."""
    array = _as_array(value, key)
    return array.astype(complex if array.dtype.kind == "c" else float)


def as_real(value: object, key: str, cure: str = "Give real numbers.") -> Float[AnyArray, "..."]:
    """A finite real array that owns its data."""
    array = _as_array(value, key)
    if array.dtype.kind == "c" and (is_traced(array) or array.imag.any()):
        raise InputError(f"{key}: the values are complex. {cure}")
    return array.real.astype(float)


def as_number(
    value: object,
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
    known = constant(number)
    relations = [(above, gt, "greater than"), (at_least, ge, "at least"), (below, lt, "less than")]
    for limit, holds, words in relations:
        if limit is not None:
            fault = partial("{}: {:g} must be {} {:g}.".format, key, known, words, limit)
            number = checked(number, holds(known, limit), fault)
    return number if is_traced(number) else float(number)


def as_optional(value: object, key: str, **limits: float) -> Scalar | None:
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


def as_choice(value: object, key: str, choices: Collection[str]) -> Any:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key}: {value!r} is unknown. {suggest(str(value), choices)}")
    return str(value)


def as_list(value: object) -> Sequence[Any] | None:
    """The entries of a list, a tuple, a range or an array; None for anything else."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        return list(value if is_traced(value) else np.asarray(value))
    return value if isinstance(value, list | tuple | range) else None


def as_matrix(value: OperatorLike, key: str) -> Matrix:
    """A square matrix. A large one that was given as sparse stays so."""
    matrix: Matrix = _as_sparse(value, key)
    if matrix is None:
        matrix = _as_levels(value, key)
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{key}: give a square matrix; this has shape {shape}.")
    entries = frozen(matrix.values if isinstance(matrix, Sparse) else matrix)
    half = abs(constant(entries) / 2).max(initial=0)  # The whole modulus could overflow itself.
    if certainly(half > _LARGEST_ENTRY):
        raise InputError(f"{key}: an entry of {2 * half:.3g} would overflow. Check the units.")
    return matrix


def as_hermitian(value: OperatorLike, key: str, cure: str = "Correct the entry.") -> Matrix:
    """A Hermitian matrix, with round-off in its symmetry removed."""
    matrix = as_matrix(value, key)
    adjoint = matrix.conj().mT
    entries, mirrored, rows, columns = _side_by_side(matrix, adjoint)
    # Each entry is judged by its own size: a small decay rate beside a large energy is no error.
    excess = abs(entries - mirrored) - SYMMETRY_TOLERANCE * abs(entries)
    excess = namespace(entries).where(rows == columns, abs(entries.imag), excess)
    worst = excess.max(initial=0)
    size = abs(entries).max(initial=0)
    is_single = getattr(value, "dtype", None) in (np.dtype("float32"), np.dtype("complex64"))
    tolerance = SYMMETRY_TOLERANCE if is_single else _ROUND_OFF

    def fault() -> str:
        arrays = np.broadcast_arrays(rows, columns, entries)
        i, j, entry = (array.flat[excess.argmax()] for array in arrays)
        defect = "is not real" if i == j else f"is not the conjugate of [{j}][{i}]"
        return f"entry [{i}][{j}] = {entry:g} {defect}"

    def refusal() -> str:
        return f"{key}: the matrix is not Hermitian: {fault()}. {cure}"

    half = checked(0.5, worst <= tolerance * size, refusal)
    if certainly(worst > _ROUND_OFF * size):
        notice = f"{key}: {fault()}. That is taken for round-off in single precision, and removed."
        warnings.warn(notice, Notice, 2)
    return jax.tree.map(frozen, (matrix + adjoint) * half)


def _side_by_side(a: Matrix, b: Matrix) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The entries of two matrices at the same places, and the rows and columns of those."""
    if not isinstance(a, Sparse):
        rows, columns = np.ogrid[: len(a), : len(a)]
        return constant(a), constant(b), rows, columns
    first, second = np.eye(2, dtype=int)[..., None, None]
    both = a * first + b * second
    of_a, of_b = constant(both.values)
    return of_a, of_b, both.rows, both.columns


def as_dense(value: OperatorLike, key: str) -> Matrix:
    """A square matrix with all its entries, if there is room to work with them."""
    matrix = as_matrix(value, key)
    _check_size(matrix.shape, resources.MAX_DIMENSION, key)
    return dense(matrix)


def as_unitary(value: OperatorLike, key: str) -> Matrix:
    """A unitary matrix; one typed to a few digits is replaced by the nearest exact one."""
    fault = "the matrix is not unitary: V†V differs from the identity by {:.3g}"
    cure = "Check its entries and its normalisation."
    return frozen(as_isometry(as_dense(value, key), f"{key}: {fault}. {cure}"))


def as_isometry(matrix: Complex[AnyArray, "d n"], fault: str) -> Complex[AnyArray, "d n"]:
    """The nearest matrix with orthonormal columns. `fault` has a place for too large a defect."""
    defect = abs(constant(matrix.conj().T @ matrix) - np.eye(matrix.shape[1])).max()
    matrix = checked(matrix, defect <= NORM_TOLERANCE, lambda: fault.format(defect))
    if not certainly(defect <= _ROUND_OFF):
        for _ in range(_NEWTON_SCHULZ_STEPS):
            matrix = 1.5 * matrix - matrix @ (matrix.conj().T @ matrix) / 2
    return matrix


def as_state(value: StateLike, key: str) -> State:
    """A unit vector, or a density matrix."""
    if is_qobj(value) and value.isbra and not value.isket and value.shape != (1, 1):
        raise InputError(f"{key}: this is a bra. Give the ket, its .dag().")
    state = _as_levels(value, key)
    if state.ndim == 2 and state.shape[1] == 1:
        state = state[:, 0]
    if state.ndim == 2 and state.shape[0] == state.shape[1]:
        state = _as_positive(dense(as_hermitian(value, key)), key)
        measure = "trace"
        size = state.trace().real
    elif state.ndim == 1:
        measure = "norm"
        size = (state.real**2 + state.imag**2).sum() ** 0.5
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


def _as_sparse(value: OperatorLike, key: str) -> Sparse | None:
    """The entries of a large sparse matrix of SciPy's or QuTiP's; None for anything else."""
    if isinstance(value, Sparse):
        return value
    shape = shape_of(value)
    is_large_square = len(shape) == 2 and shape[0] == shape[1] >= SPARSE_FROM
    if not is_large_square or getattr(value, "issuper", False):
        return None
    if is_qobj(value) and type(value.data).__name__ != "Dense":
        value = value.to("csr").data_as("csr_matrix")
    if not (hasattr(value, "tocoo") and hasattr(value, "toarray")):
        return None
    resources.check_count(shape[0], resources.MAX_SPARSE_DIMENSION, f"{key}: the dimension")
    entries = value.tocoo()
    finite = np.isfinite(entries.data)
    if not finite.all():
        i = finite.argmin()
        raise InputError(
            f"{key}[{entries.row[i]}][{entries.col[i]}] is {entries.data[i]}. Give finite numbers."
        )
    return Sparse.of(entries.row, entries.col, entries.data.astype(complex), shape[0])


def _as_levels(value: Any, key: str) -> Complex[AnyArray, "..."]:
    """An array whose axes run over levels. A sparse one is measured before it is filled in."""
    shape = (len(value),) if isinstance(value, list | tuple) else shape_of(value)
    # A list may hold rows. Anything else with one long axis is a ket, perhaps of a sparse system.
    listed = isinstance(value, list | tuple) and value and np.iterable(value[0])
    ket = not listed and math.prod(shape) == max(shape, default=1)
    _check_size(shape, resources.MAX_SPARSE_DIMENSION if ket else resources.MAX_DIMENSION, key)
    return as_complex(value, key)


def _check_size(shape: tuple[int, ...], most: int, key: str) -> None:
    resources.check_count(max(shape, default=0), most, f"{key}: the dimension")
    resources.check_memory(
        _BYTES_TO_CHECK * math.prod(shape), f"{key}: checking it", "Use fewer levels."
    )


def _is_term(value: object) -> bool:
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    return len(shape_of(value[0])) == 2 and is_function_of_time(value[1])


def _no_numbers(value: object, key: str) -> InputError:
    if not shape_of(value) or isinstance(value, np.ndarray):
        return InputError(f"{key}: give numbers, not {str(value)[:40]!r}.")
    cure = "Convert it to a NumPy array or a SciPy sparse matrix"
    if hasattr(value, "matvec"):
        cure += ", as by A @ np.eye(A.shape[1])"
    kind = "LinearOperator" if hasattr(value, "matvec") else type(value).__name__
    return InputError(f"{key}: a {kind} does not give its entries as numbers. {cure}.")


def _as_array(value: Any, key: str) -> AnyArray:
    _check_constant_operator(value, key)
    size = math.prod(shape_of(value))
    what = f"{key}: an array of {size:,} numbers"
    resources.check_memory(_BYTES_TO_CONVERT * size, what, "Use a smaller one.")
    if is_qobj(value):
        value = value.full()
    elif hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{key}: some entries are masked. Fill them in.")
    array = _converted(value, key)
    if array.dtype.kind not in "biufc":
        raise _no_numbers(value, key)
    _check_finite(constant(array), key)
    return array


def _check_constant_operator(value: object, key: str) -> None:
    """Refuse a `QobjEvo`, its like in dynamiqs, a list [H0, [H1, f]], and a superoperator."""
    entries = value if isinstance(value, list | tuple) else ()
    varies = bool(shape_of(value)) and is_function_of_time(value)
    if varies or any(map(_is_term, [entries, *entries[:_ENTRIES_SEARCHED]])):
        raise InputError(
            f"{key}: give a constant operator. Only the system's drift may depend on time."
        )
    if any(getattr(value, flag, False) for flag in _SUPEROPERATOR_FLAGS):
        raise InputError(f"{key}: give an operator or a state, not a superoperator or its vector.")


def _converted(value: Any, key: str) -> AnyArray:
    try:
        try:
            return np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        if not isinstance(value, list | tuple):
            raise _no_numbers(value, key) from error
        if isinstance(value, list) and value and is_qobj(value[0]):  # QuTiP's [H0, [H1, f]]
            raise InputError(f"{key}: give one operator. Only the drift may be a list.") from None
        raise InputError(f"{key}: the rows have different lengths. Make them equal.") from None


def _check_finite(array: AnyArray, key: str) -> None:
    if is_traced(array):
        return
    finite = np.isfinite(array)
    if not finite.all():
        place = "".join(f"[{i}]" for i in np.argwhere(~finite)[0]) if array.ndim else ""
        raise InputError(f"{key}{place} is {array[~finite][0]}. Give finite numbers.")
