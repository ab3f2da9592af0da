"""A gate as the objective: on levels or on kets, and up to phases of the subsystems."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex

from jaxflow import limits
from jaxflow.arrays import frozen, is_traced, namespace
from jaxflow.dynamics.sparse import dense
from jaxflow.errors import InputError
from jaxflow.inputs import (
    NORM_TOLERANCE,
    State,
    as_count,
    as_flag,
    as_isometry,
    as_list,
    as_matrix,
    as_state,
    as_unitary,
    check_dimension,
    is_qobj,
)
from jaxflow.model.costs import Cost, Overlap, PhaseFree, Trace, hermitian_rows
from jaxflow.model.functions import Shape
from jaxflow.model.objectives import Objective, TerminalCost
from jaxflow.model.operators import note_factors
from jaxflow.module import checks_keywords

Kets = Complex[Any, "n d"]


@checks_keywords
class Gate(Objective):
    """J = |tr V†U|²/n² for the n × n target V; with jumps, the process fidelity.

    Args:
        target: the unitary V. Or Σ|outₐ⟩⟨inₐ| on the whole space, for n orthonormal pairs.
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

    target: Complex[Any, "n n"]
    free_phases: bool | Shape = eqx.field(static=True)
    _levels: tuple[int, ...] | None = eqx.field(static=True)
    _kets: Kets | None
    _rank: int = eqx.field(static=True)

    def __init__(
        self, target: Any, subspace: Sequence[Any] | None = None, *, free_phases: Any = False
    ) -> None:
        matrix = dense(as_matrix(target, "objective.target"))
        self._rank = n = len(matrix) if subspace is not None else _rank(matrix)
        self.target = (
            as_unitary(matrix, "objective.target") if n == len(matrix) else _partial(matrix, n)
        )
        entries = [] if subspace is None else as_list(subspace) or [subspace]
        given = {f"objective.subspace[{i}]": entry for i, entry in enumerate(entries)}
        kets = any(is_qobj(entry) or np.iterable(entry) for entry in entries)
        self._kets = _as_kets(given, n) if kets else None
        self._levels = None if kets or subspace is None else _as_levels(entries, n)
        self.free_phases = _as_sizes(free_phases, n, len(matrix))
        note_factors(self, given or {"objective.target": target})

    @property
    def subspace(self) -> tuple[int, ...] | Kets | None:
        """The levels, or the kets as rows."""
        return self._levels if self._kets is None else self._kets

    def starts(self, dimension: int) -> Sequence[State]:
        if self._rank < len(self.target):
            return list(_range(self.target.conj().T, self._rank))
        return list(self._basis(dimension))

    def terminal_cost(self, dims: Shape, mixed: bool) -> TerminalCost:
        n, dimension = self._rank, math.prod(dims)
        kets = self._basis(dimension)
        # Start from V†|a⟩, so that a perfect gate ends on |a⟩.
        inputs = self.target.conj() @ kets / np.sqrt(n)
        if n < len(kets):
            kets = _range(self.target, n)
            inputs = kets @ self.target.conj() / np.sqrt(n)
        cost: Cost = Overlap(targets := kets / np.sqrt(n))
        if mixed:
            limits.check_memory(
                48 * (n * dimension) ** 2, "A gate with jumps", "Use a smaller subspace."
            )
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
        if self._levels is None and (n := len(self.target)) != dimension:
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
        n, sizes = self._rank, self.free_phases
        if isinstance(sizes, bool):
            if not n & (n - 1):
                sizes = (2,) * (n.bit_length() - 1)
            elif len(dims) > 1 and self._kets is None:
                places = np.unravel_index(self._levels or range(n), dims)
                return tuple(map(tuple, np.transpose(places).tolist()))
            elif all(n % k for k in range(2, n)):
                sizes = (n,)
            else:
                raise InputError(
                    f"objective.free_phases: {n} states could be one subsystem's or several. Give "
                    f"their sizes, such as free_phases=({n},) for one."
                )
        return tuple(itertools.product(*map(range, sizes)))


def _as_levels(entries: Sequence[Any], n: int) -> tuple[int, ...]:
    levels = [as_count(level, "objective.subspace") for level in entries]
    if len(levels) != n or len(set(levels)) != n:
        raise InputError(
            f"objective.subspace: the target is {n} × {n}, so give {n} different levels, "
            f"not {levels}."
        )
    return tuple(levels)


def _as_kets(given: dict[str, Any], n: int) -> Kets:
    kets = [as_state(ket, key) for key, ket in given.items()]
    if len(kets) != n or {ket.shape for ket in kets} != {kets[0].shape[:1]}:
        raise InputError(
            f"objective.subspace: the target is {n} × {n}, so give {n} kets of one dimension."
        )
    fault = "objective.subspace: the kets are not orthogonal: their overlaps are up to {:.3g}."
    cure = "Orthogonalise them, as by (|α⟩ ± |−α⟩) for cat states."
    return frozen(as_isometry(namespace(kets).stack(kets, 1), f"{fault} {cure}").T)


def _as_sizes(value: Any, n: int, size: int) -> bool | Shape:
    key, listed = "objective.free_phases", as_list(value)
    sizes = as_flag(value, key) if listed is None else tuple(as_count(k, key, 1) for k in listed)
    if isinstance(sizes, tuple) and math.prod(sizes) != n:
        raise InputError(f"{key}: the sizes must multiply to {n}, the gate's, not {list(sizes)}.")
    if sizes and (n < 2 or n < size):
        raise InputError(f"{key}: give a unitary on two or more states, and those as `subspace`.")
    return sizes


def _rank(matrix: Any) -> int:
    """That of a partial isometry on two or more states, and otherwise the matrix's size."""
    if is_traced(matrix) or not 1.5 < (weight := (abs(matrix) ** 2).sum()) < len(matrix) - 0.5:
        return len(matrix)
    defect = abs(matrix @ matrix.conj().T @ matrix - matrix).max()
    return round(weight) if defect <= NORM_TOLERANCE else len(matrix)


def _partial(matrix: Any, n: int) -> Any:
    """The nearest exact partial isometry, unless it is one to round-off."""
    left, sizes, right = np.linalg.svd(matrix)
    exact = abs(sizes - (np.arange(len(sizes)) < n)).max() < 1e-13
    return frozen(matrix if exact else left[:, :n] @ right[:n])


def _range(matrix: Any, n: int) -> Kets:
    """Orthonormal kets that span what a partial isometry reaches."""
    if is_traced(matrix):
        raise InputError("objective.target: a partial isometry cannot be traced. Use `subspace`.")
    return np.linalg.svd(matrix)[0][:, :n].T
