"""A gate as the objective: on levels or on kets, up to phases, and with a rest traced out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Complex

from jaxflow import resources
from jaxflow.arrays import AnyArray, frozen, is_traced, namespace
from jaxflow.errors import InputError, suggest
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
from jaxflow.model.costs import Cost, Density, Overlap, Rows, Trace, as_rows, hermitian_rows
from jaxflow.model.factors import StatesFactors, check_factors, factors_of, note_factors
from jaxflow.model.functions import Shape
from jaxflow.model.objectives import Objective, Observable, TerminalCost
from jaxflow.model.phases import PhaseFree
from jaxflow.model.processes import Process
from jaxflow.model.stepped.base import SteppedSystem, is_linear
from jaxflow.model.system import AnySystem, System
from jaxflow.module import checks_keywords, with_fields

Kets = Complex[AnyArray, "n d"]

# For each entry of a matrix on the whole space: a few copies, and an eigensystem.
_BYTES_PER_ENTRY = 128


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
        shared_phases: one set of those phases serves all members of an ensemble.
        on: the subsystems that V acts on, in its order, by their places in the system's `dims` or
            by name. `subspace` then counts their levels alone. By default it is all of those or,
            if V is smaller, the lowest two of each.
        rest: the state in which the other subsystems start. They are traced out at the end.

    Examples:
        >>> problem = jf.load_problem("two-level").replace(objective=jf.Gate([[0, 1], [1, 0]]))
        >>> print(f"{problem.value(0):.3f}")
        0.000
    """

    target: Complex[AnyArray, "n n"]
    free_phases: bool | Shape = eqx.field(static=True)
    shared_phases: bool = eqx.field(static=True)
    on: tuple[int | str, ...] | None = eqx.field(static=True)
    rest: State | None
    # Those of `on`, in the system that it was last traced for.
    _places: tuple[int, ...] | None = eqx.field(static=True)
    _levels: tuple[int, ...] | None = eqx.field(static=True)
    _kets: Kets | None

    def __init__(
        self,
        target: OperatorLike,
        subspace: Sequence[int | StateLike] | None = None,
        *,
        free_phases: bool | Sequence[int] = False,
        shared_phases: bool = False,
        on: Sequence[int | str] | None = None,
        rest: StateLike = None,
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
        self.shared_phases = as_flag(shared_phases, "objective.shared_phases")
        if self.shared_phases and not self.free_phases:
            raise InputError("objective.shared_phases: there are none to share. Set free_phases.")
        self.on = None if on is None else _as_subsystems(on)
        self._places = None
        self.rest = None if rest is None else as_state(rest, "objective.rest")
        if on is None and rest is not None:
            raise InputError("objective.rest: say with `on` which subsystems the gate acts on.")
        note_factors(self, given | on_whole_space if on is None else {})

    @property
    def subspace(self) -> tuple[int, ...] | Kets | None:
        """The levels, or the kets as rows."""
        return self._levels if self._kets is None else self._kets

    def _traced(self, system: AnySystem | None, shape: Shape) -> Objective:
        """With places for the names in `on`."""
        if isinstance(system, SteppedSystem) and not is_linear(system):
            raise InputError(
                "objective: a Gate with a nonlinearity or an ODE is not supported, since their "
                "states need not superpose. Give a sum of StateTransfer."
            )
        if self.on is None or system is None:
            return self
        names = system.subsystems if isinstance(system, System) else ()
        for name in self.on:
            if isinstance(name, str) and name not in names:
                cure = suggest(name, names) if names else "Give its place in `dims`."
                raise InputError(f"objective.on: the system has no subsystem {name!r}. {cure}")
        places = tuple(names.index(k) if isinstance(k, str) else k for k in self.on)
        return with_fields(self, _places=places)

    def _initial_states(self, dims: Shape) -> Sequence[State]:
        if self.rest is None:
            return list(self._products(dims)[:, 0])
        vectors, density = self._rest_as_rows(dims)
        kets = vectors @ self._products(dims)
        return list(kets[:, 0] if self.rest.ndim == 1 else kets.mT @ density @ kets.conj())

    def _count_states(self, mixed: bool) -> int:
        return len(self.target) ** (2 if mixed else 1)

    def _terminal_cost(self, dims: Shape, mixed: bool) -> TerminalCost:
        n = len(self.target)
        kets = self._products(dims)
        vectors, density = self._rest_as_rows(dims)
        xp = namespace(self, density)
        # Start from V†|a⟩, so that a perfect gate ends on |a⟩.
        starts = xp.tensordot(self.target.conj(), vectors @ kets, 1) / np.sqrt(n)
        inputs = _as_densities(starts, density) if mixed else starts.reshape(-1, kets.shape[2])
        cost: Cost = Process(kets, density)
        if self.free_phases:
            cost = PhaseFree(Process(kets, density), self._labels(dims), self.shared_phases)
        elif mixed:
            cost = Trace(_as_densities(kets / np.sqrt(n), np.eye(kets.shape[1])).conj())
        elif self.rest is None:
            cost = Overlap(kets[:, 0] / np.sqrt(n))
        return TerminalCost(inputs, cost)

    def _products(self, dims: Shape) -> Complex[AnyArray, "n rest d"]:
        """Each of its kets, with each level of the other subsystems."""
        own, others = self._split(dims)
        kets = self._basis([dims[k] for k in own])
        if self.on is None:
            return kets[:, None]
        places = np.arange(math.prod(dims)).reshape(dims).transpose(*own, *others).ravel()
        rest = np.eye(math.prod(dims[k] for k in others))
        products = kets[:, None, :, None] * rest[:, None, :]
        return products.reshape(len(kets), len(rest), -1)[..., places.argsort()]

    def _split(self, dims: Shape) -> tuple[list[int], list[int]]:
        everyone = range(len(dims))
        own = list(everyone if self._places is None else self._places)
        if len(set(own)) < len(own) or max(own) >= len(dims):
            raise InputError(
                f"objective.on: the system's dims are {list(dims)}, so give different numbers from "
                f"0 to {len(dims) - 1}, not {own}."
            )
        others = [k for k in everyone if k not in own]
        if others and self.rest is None:
            raise InputError(
                f"objective.rest: give the state in which the subsystems {others} start. If they "
                "must return to it, give `subspace` in place of `on`."
            )
        return own, others

    def _rest_as_rows(self, dims: Shape) -> tuple[Rows, Density]:
        if self.rest is None:
            return np.ones((1, 1)), np.ones((1, 1))
        sizes = [dims[k] for k in self._split(dims)[1]]
        if len(self.rest) != math.prod(sizes):
            raise InputError(
                f"objective.rest: it has dimension {len(self.rest)}, but the subsystems that are "
                f"not in `on` have {sizes}. Make them agree."
            )
        return as_rows(self.rest, len(self.rest), mixed=False)

    def _basis(self, sizes: Sequence[int]) -> Kets:
        dimension = math.prod(sizes)
        if self._kets is None:
            return np.equal.outer(self._levels_among(sizes), np.arange(dimension)) + 0j
        if self.on is not None and self._kets.shape[1] != dimension:
            raise InputError(f"objective.subspace: give kets of the {dimension} levels of `on`.")
        check_dimension(self._kets[0], dimension, "objective.subspace")
        return self._kets

    def _levels_among(self, sizes: Sequence[int]) -> tuple[int, ...]:
        n = len(self.target)
        dimension = math.prod(sizes)
        if self._levels is None and n != dimension:
            if self.on is not None and n == 2 ** len(sizes) and min(sizes) > 1:
                states = np.transpose(_product_states((2,) * len(sizes)))
                return tuple(np.ravel_multi_index(tuple(states), sizes).tolist())
            owner = "the system has" if self.on is None else "the subsystems of `on` have"
            raise InputError(
                f"objective.target: it is {n} × {n} and {owner} dimension {dimension}. "
                "Name the levels that it acts on with `subspace`."
            )
        levels = self._levels or tuple(range(dimension))
        if max(levels) >= dimension:
            raise InputError(
                f"objective.subspace: there is no level {max(levels)}; they run from 0 to "
                f"{dimension - 1}."
            )
        return levels

    def _labels(self, dims: Shape) -> tuple[Shape, ...]:
        """For each state, its level in each subsystem."""
        if isinstance(self.free_phases, tuple):
            return _product_states(self.free_phases)
        n = len(self.target)
        is_power_of_two = n.bit_count() == 1
        if is_power_of_two:
            qubits = n.bit_length() - 1
            return _product_states((2,) * qubits)
        sizes = [dims[k] for k in self._split(dims)[0]]
        if len(sizes) > 1 and self._kets is None:
            places = np.unravel_index(self._levels_among(sizes), sizes)
            return tuple(map(tuple, np.transpose(places).tolist()))
        is_prime = all(n % k for k in range(2, n))
        if is_prime:
            return _product_states((n,))
        raise InputError(
            f"objective.free_phases: {n} states could be one subsystem's or several. Give "
            f"their sizes, such as free_phases=({n},) for one."
        )


def split(gate: Gate, dims: Shape) -> tuple[list[int], list[int]]:
    """The places of the subsystems that a gate acts on, and of the others."""
    return gate._split(dims)


def staying(gate: Gate, dims: Shape) -> Observable:
    """The mean population that starts on a gate's levels, and ends there."""
    size = _BYTES_PER_ENTRY * math.prod(dims) ** 2
    resources.check_memory(size, "The budget's leakage", "Use fewer levels.")
    starts = gate._initial_states(dims)
    densities = (x if x.ndim == 2 else np.outer(x, x.conj()) for x in starts)
    kets = gate._products(dims).reshape(-1, math.prod(dims))
    return Observable(sum(densities) / len(starts), kets.T @ kets.conj())


def _as_densities(kets: Complex[AnyArray, "n rest d"], density: Density) -> Rows:
    """|a⟩⟨b| for each pair of the gate's kets, beside a matrix of the rest, as Hermitian rows."""
    products = namespace(kets, density).einsum("ami,bmj->abij", density.T @ kets, kets.conj())
    return hermitian_rows(products.reshape(len(kets) ** 2, -1))


def _as_subsystems(on: object) -> tuple[int | str, ...]:
    listed = as_list(on)
    entries = [on] if listed is None else listed
    if not entries:
        raise InputError("objective.on: give at least one subsystem.")
    return tuple(k if isinstance(k, str) else as_count(k, "objective.on") for k in entries)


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
