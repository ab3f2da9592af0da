"""A gate as the objective: on levels or on kets, and up to phases of the subsystems."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Complex

from jaxflow.arrays import AnyArray, frozen, is_traced, namespace
from jaxflow.errors import InputError
from jaxflow.inputs import (
    NORM_TOLERANCE,
    Matrix,
    OperatorLike,
    State,
    StateLike,
    as_count,
    as_dense,
    as_flag,
    as_isometry,
    as_list,
    as_state,
    as_unitary,
    check_dimension,
    is_qobj,
)
from jaxflow.model.costs import Cost, Overlap, Trace, hermitian_rows
from jaxflow.model.factors import StatesFactors, check_factors, factors_of, note_factors
from jaxflow.model.functions import Shape
from jaxflow.model.objectives import Objective, TerminalCost
from jaxflow.model.phases import PhaseFree
from jaxflow.module import checks_keywords

Kets = Complex[AnyArray, "n d"]


@checks_keywords
class Gate(Objective, StatesFactors):
    """J = |tr V†U|²/n² for the n × n target V; with jumps, the process fidelity.

    Args:
        target: the unitary V. Or Σ Vₐᵦ|a⟩⟨b| on the whole space, for n orthonormal kets.
        subspace: the n levels or orthonormal kets that V acts on, in its order; by default all
            the levels.
        free_phases: ignore a phase on each level of each subsystem after the gate. Give True,
            or the subsystems' sizes, such as (3, 2). With True, 2, 4, 8, … states are those of
            qubits in binary order: 00, 01, 10, 11.

    Examples:
        >>> problem = jf.load_problem("two-level").replace(objective=jf.Gate([[0, 1], [1, 0]]))
        >>> print(f"{problem.value(0):.3f}")
        0.000
    """

    target: Complex[AnyArray, "n n"]
    free_phases: bool | Shape = eqx.field(static=True)
    _levels: tuple[int, ...] | None = eqx.field(static=True)
    _kets: Kets | None

    def __init__(
        self,
        target: OperatorLike,
        subspace: Sequence[int | StateLike] | None = None,
        *,
        free_phases: bool | Sequence[int] = False,
    ) -> None:
        matrix = as_dense(target, "objective.target")
        # A target on the whole space has the system's factors. One on a subspace need not.
        on_whole_space = {"objective.target": target} if subspace is None else {}
        code = _code_space(matrix) if subspace is None else None
        if code is not None:
            if free_phases is not False:
                raise InputError("objective.free_phases: give the states in order, as `subspace`.")
            matrix = code.conj() @ matrix @ code.T
            subspace = list(code)
        self.target = as_unitary(matrix, "objective.target")
        n = len(matrix)
        entries = [] if subspace is None else as_list(subspace) or [subspace]
        given = {f"objective.subspace[{i}]": entry for i, entry in enumerate(entries)}
        are_kets = any(is_qobj(entry) or np.iterable(entry) for entry in entries)
        self._kets = _as_kets(given, n) if are_kets else None
        self._levels = None if are_kets or subspace is None else _as_levels(entries, n)
        self.free_phases = _as_sizes(free_phases, n)
        if isinstance(self.free_phases, tuple):
            stated = factors_of({"objective.target": target})
            check_factors(stated, self.free_phases, "free_phases")
        note_factors(self, given | on_whole_space)

    @property
    def subspace(self) -> tuple[int, ...] | Kets | None:
        """The levels, or the kets as rows."""
        return self._levels if self._kets is None else self._kets

    def _initial_states(self, dimension: int) -> Sequence[State]:
        return list(self._basis(dimension))

    def _count_states(self, mixed: bool) -> int:
        return len(self.target) ** (2 if mixed else 1)

    def _terminal_cost(self, dims: Shape, mixed: bool) -> TerminalCost:
        n = len(self.target)
        kets = self._basis(math.prod(dims))
        # Start from V†|a⟩, so that a perfect gate ends on |a⟩.
        inputs = self.target.conj() @ kets / np.sqrt(n)
        targets = kets / np.sqrt(n)
        cost: Cost = Overlap(targets)
        if mixed:
            inputs, targets = (
                hermitian_rows(namespace(x).kron(x, x.conj())) for x in (inputs, targets)
            )
            cost = Trace(targets.conj())
        return TerminalCost(
            inputs, PhaseFree(kets, self._labels(dims)) if self.free_phases else cost
        )

    def _basis(self, dimension: int) -> Kets:
        if self._kets is not None:
            check_dimension(self._kets[0], dimension, "objective.subspace")
            return self._kets
        n = len(self.target)
        if self._levels is None and n != dimension:
            raise InputError(
                f"objective.target: it is {n} × {n} and the system has dimension {dimension}. "
                "Name the levels that it acts on with `subspace`."
            )
        levels = self._levels or tuple(range(dimension))
        if max(levels) >= dimension:
            raise InputError(
                f"objective.subspace: there is no level {max(levels)}; they run from 0 to "
                f"{dimension - 1}."
            )
        return np.equal.outer(levels, np.arange(dimension)) + 0j

    def _labels(self, dims: Shape) -> tuple[Shape, ...]:
        """For each state, its level in each subsystem."""
        if isinstance(self.free_phases, tuple):
            return _product_states(self.free_phases)
        n = len(self.target)
        is_power_of_two = n.bit_count() == 1
        if is_power_of_two:
            qubits = n.bit_length() - 1
            return _product_states((2,) * qubits)
        if len(dims) > 1 and self._kets is None:
            places = np.unravel_index(self._levels or range(n), dims)
            return tuple(map(tuple, np.transpose(places).tolist()))
        is_prime = all(n % k for k in range(2, n))
        if is_prime:
            return _product_states((n,))
        raise InputError(
            f"objective.free_phases: {n} states could be one subsystem's or several. Give "
            f"their sizes, such as free_phases=({n},) for one."
        )


def _product_states(sizes: Shape) -> tuple[Shape, ...]:
    return tuple(itertools.product(*map(range, sizes)))


def _as_levels(entries: Sequence[object], n: int) -> tuple[int, ...]:
    levels = [as_count(level, "objective.subspace") for level in entries]
    if len(levels) != n or len(set(levels)) != n:
        raise InputError(
            f"objective.subspace: the target is {n} × {n}, so give {n} different levels, "
            f"not {levels}."
        )
    return tuple(levels)


def _as_kets(given: dict[str, StateLike], n: int) -> Kets:
    kets = [as_state(ket, key) for key, ket in given.items()]
    if len(kets) != n or {ket.shape for ket in kets} != {kets[0].shape[:1]}:
        raise InputError(
            f"objective.subspace: the target is {n} × {n}, so give {n} kets of one dimension."
        )
    fault = "objective.subspace: the kets are not orthogonal: their overlaps are up to {:.3g}."
    cure = "Orthogonalise them, as by (|α⟩ ± |−α⟩) for cat states."
    return frozen(as_isometry(namespace(kets).stack(kets, 1), f"{fault} {cure}").T)


def _as_sizes(value: object, n: int) -> bool | Shape:
    key = "objective.free_phases"
    listed = as_list(value)
    sizes = as_flag(value, key) if listed is None else tuple(as_count(k, key, 1) for k in listed)
    if isinstance(sizes, tuple) and math.prod(sizes) != n:
        raise InputError(f"{key}: the sizes must multiply to {n}, the gate's, not {list(sizes)}.")
    if sizes and n < 2:
        raise InputError(f"{key}: a gate on one state has no phase to free. Leave it out.")
    return sizes


def _code_space(matrix: Matrix) -> Kets | None:
    """The kets of a partial isometry that keeps the span of two or more; else None."""
    if is_traced(matrix):
        return None
    rank = (abs(matrix) ** 2).sum()  # if it is one
    if not 1.5 < rank < len(matrix) - 0.5:
        return None
    kets = np.linalg.svd(matrix)[0][:, : round(rank)]
    projector = kets @ kets.conj().T
    return kets.T if abs(matrix.conj().T @ matrix - projector).max() <= NORM_TOLERANCE else None
