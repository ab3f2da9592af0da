"""Hamiltonians as QuTiP writes them: with terms that depend on time."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxflow import resources
from jaxflow.arrays import AnyArray, Scalar, certainly, frozen, is_traced, orthonormal
from jaxflow.dynamics.sparse import Operator, Sparse, dense
from jaxflow.errors import InputError
from jaxflow.inputs import OperatorLike, as_complex, as_matrix, is_function_of_time, shape_of
from jaxflow.model.factors import Factors, factors_of
from jaxflow.model.grid import Samples
from jaxflow.model.liouvillians import as_hamiltonian
from jaxflow.model.samples import at_times

# An operator and what multiplies it. Without an operator, the function gives the whole matrix.
Term = tuple[Any, Any]
SampledTerm = tuple[Operator, Samples]
Matrices = Complex[np.ndarray, "slots d d"]

# An anti-Hermitian part up to this share of the largest entry is round-off.
_HERMITIAN_TOLERANCE = 1e-10
# An operator whose share in a function's values is smaller than this is left out.
_RANK_TOLERANCE = 1e-14
# The memory that expanding a function takes, for each entry at each time.
_BYTES_PER_ENTRY = 200.0
_CONSTANT_LOSS = "Loss cannot vary in time: put it into H0 of [H0, [H1, f]], with lossy = true."


def split(drift: OperatorLike) -> tuple[list[OperatorLike], list[Term]]:
    """The constant operators of a drift, and its terms that depend on time.

    It may be an operator, a list [H0, [H1, f], …], a `QobjEvo`, or a function of time.
    """
    if hasattr(drift, "to_list") and hasattr(drift, "isconstant"):
        entries = drift.to_list()
        return split(entries) if all(map(_is_entry, entries)) else ([], [(None, drift)])
    if is_function_of_time(drift):
        return [], [(None, drift)]
    if not (isinstance(drift, list | tuple) and any(map(_is_entry, drift))):
        return [drift], []
    for i, entry in enumerate(drift):
        if shape_of(entry) and is_function_of_time(entry):
            raise InputError(f"system.drift[{i}]: it depends on time. Add the terms up, with +.")
        if not _is_entry(entry):
            raise InputError(f"system.drift[{i}]: give an operator, or [operator, function].")
    terms = [tuple(entry) for entry in drift if not _is_matrix(entry)]
    return [entry for entry in drift if _is_matrix(entry)], terms


def is_one_function(terms: Sequence[Term]) -> bool:
    """Whether the drift was given as a function that returns the whole matrix."""
    return bool(terms) and terms[0][0] is None


def is_sampled(term: Term) -> bool:
    """Whether its coefficient was given by samples, and not as a function or a constant."""
    _, coefficient = term
    return not callable(coefficient) and coefficient.ndim > 0


def sampled(
    terms: tuple[Term, ...], times: Samples, d: int
) -> tuple[tuple[SampledTerm, ...], Factors]:
    """Hermitian operators with real samples that add up to the terms at these times.

    With them come the tensor factors that the values of a function state.
    """
    factors: Factors = {}
    hermitian: list[SampledTerm] = []
    anti_hermitian: list[SampledTerm] = []  # These must cancel among the terms.
    for i, (operator, function) in enumerate(terms):
        if operator is None:
            values = _values(function, times, d)
            factors |= factors_of(dict(values))
            hermitian += _expanded(_matrices([matrix for _, matrix in values], d))
            continue
        coefficients = _coefficients(function, times, f"system.drift, term {i + 1}")
        adjoint = operator.conj().mT
        # A f = Re f · A + Im f · iA
        parts: list[tuple[Samples, complex]] = [(coefficients.real, 1)]
        if np.iscomplexobj(coefficients):
            parts.append((coefficients.imag, 1j))
        for samples, phase in parts:
            half = 0.5 * phase
            hermitian.append((operator * half + adjoint * np.conj(half), samples))
            anti_hermitian.append((operator * half + adjoint * -np.conj(half), samples))
    _check_cancelled(anti_hermitian, hermitian, d)
    present = ((h, frozen(f)) for h, f in hermitian if not certainly(largest_entry(h) == 0))
    return tuple(present), factors


def as_term(term: Term, key: str) -> Term:
    """With its operator checked, and a copy of any samples."""
    operator, function = term
    if isinstance(function, str):
        raise InputError(f"{key}: text is not evaluated. Give a function, or a qutip.QobjEvo.")
    if operator is not None:
        operator = as_matrix(as_hamiltonian(operator, key), key)
    return operator, function if callable(function) else _as_numbers(function, key)


def _is_matrix(value: Any) -> bool:
    if hasattr(value, "shape"):
        return len(shape_of(value)) == 2
    rows = isinstance(value, list | tuple) and all(np.iterable(row) for row in value)
    return rows and bool(value) and not any(map(_is_matrix, value))


def _is_entry(value: object) -> bool:
    pair = isinstance(value, list | tuple) and len(value) == 2 and _is_matrix(value[0])
    return pair or _is_matrix(value)


def _as_numbers(values: AnyArray, key: str) -> AnyArray:
    numbers = as_complex(values, key)
    real = not np.iscomplexobj(values) if is_traced(numbers) else not numbers.imag.any()
    return frozen(numbers.real if real else numbers)


def _of_time(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """QuTiP also allows f(t, args)."""
    try:
        wants_args = list(inspect.signature(function).parameters)[1:] == ["args"]
    except (TypeError, ValueError):
        wants_args = False
    if not wants_args or not inspect.isfunction(function):
        return function

    def called(t: Any) -> Any:
        try:
            return function(t, {})
        except KeyError as error:
            cure = "Give a qutip.QobjEvo with its args."
            raise InputError(f"system.drift: a function reads args[{error}]. {cure}") from None

    return called


def _coefficients(function: Any, times: Samples, key: str) -> AnyArray:
    values = at_times(_of_time(function), times, key) if callable(function) else function
    values = _as_numbers(values, key)
    if values.shape not in ((), (len(times),)):
        raise InputError(
            f"{key}: its coefficient has shape {values.shape}, and the grid has {len(times)} "
            "slots. Give one value for each, or a function of time."
        )
    return values * np.ones(len(times))


def _values(
    function: Callable[..., OperatorLike], times: Samples, d: int
) -> list[tuple[str, OperatorLike]]:
    """What the function gives at each time, with a key that names it. A time may be repeated."""
    cure = "Write it as [H0, [H1, f]]."
    resources.check_memory(_BYTES_PER_ENTRY * len(times) * d * d, "system.drift: sampling it", cure)
    at = _of_time(function)
    known = [] if is_traced(times) else times.tolist()
    try:
        values = [(f"system.drift({t!r})", at(t)) for t in known]
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError, LookupError) as error:
        raise InputError(
            "system.drift: give a matrix, or a function of time alone that gives one at every "
            f"sample time ({error})."
        ) from error
    if is_traced(times, values):
        raise InputError(f"system.drift: a function that gives a matrix cannot be traced. {cure}")
    return values


def _matrices(values: list[OperatorLike], d: int) -> Matrices:
    key = "system.drift"
    matrices = [as_matrix(as_hamiltonian(h, key), key) for h in values]
    if {len(h) for h in matrices} != {d}:
        raise InputError(f"system.drift: its function must give a {d} × {d} matrix at every time.")
    return np.array([dense(h) for h in matrices])


def _expanded(matrices: Matrices) -> list[SampledTerm]:
    """As few Hermitian operators as span the matrices, by their real forms Re H + Im H."""
    if abs(matrices - matrices.conj().mT).max() > _HERMITIAN_TOLERANCE * abs(matrices).max():
        raise InputError(
            f"system.drift: it is not Hermitian at every time. Correct it. {_CONSTANT_LOSS}"
        )
    flat = (matrices.real + matrices.imag).reshape(len(matrices), -1)
    basis = orthonormal(flat.T, rtol=_RANK_TOLERANCE).T
    forms = basis.reshape(-1, *matrices.shape[1:])
    operators = (forms + forms.mT + 1j * (forms - forms.mT)) / 2
    return list(zip(operators, basis @ flat.T, strict=True))


def largest_entry(operator: Operator) -> Scalar:
    return abs(operator.values if isinstance(operator, Sparse) else operator).max(initial=0)


def witness(terms: Sequence[SampledTerm]) -> Samples | None:
    """The sum's element between two generic vectors at each time, which tells it from any other."""
    if not terms or is_traced(terms):
        return None
    bra, ket = np.random.default_rng(0).normal(size=(2, len(terms[0][0])))
    entries = (Sparse.of_matrix(h) for h, _ in terms)
    elements = [(bra[h.rows] * h.values) @ ket[h.columns] for h in entries]
    return np.array(elements) @ np.array([f for _, f in terms])


def _check_cancelled(rest: list[SampledTerm], terms: list[SampledTerm], d: int) -> None:
    """The sum of the rest must vanish at every time."""
    total = witness(rest)
    if total is None or is_traced(terms):
        return
    left = abs(total).max()
    largest = max(largest_entry(h) * abs(f).max() for h, f in terms + rest)
    if left > _HERMITIAN_TOLERANCE * d * largest:
        raise InputError(
            "system.drift: it is not Hermitian at every time. Beside [A, f], give the term with A† "
            f"and the conjugate of f. {_CONSTANT_LOSS}"
        )
