"""What to maximise. Objectives add, subtract and scale, and a function of the pulse is one too."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex

from jaxflow import limits
from jaxflow.arrays import Scalar, checked, constant, namespace
from jaxflow.dynamics.sparse import Sparse
from jaxflow.errors import InputError
from jaxflow.inputs import (
    State,
    as_count,
    as_flag,
    as_hermitian,
    as_list,
    as_number,
    as_state,
    as_unitary,
    check_dimension,
    is_qobj,
)
from jaxflow.model.costs import (
    Cost,
    Expectation,
    Overlap,
    PhaseFree,
    SparseExpectation,
    Trace,
    as_rows,
    hermitian_rows,
)
from jaxflow.model.functions import UserFunction
from jaxflow.model.operators import HoldsOperators, compact, held, spectrum_ends
from jaxflow.module import Module, checks_keywords


class TerminalCost(NamedTuple):
    """The states that an objective propagates, its function of them, and that function's range."""

    inputs: Complex[Any, "states size"]
    cost: Cost
    lowest: Scalar = 0.0
    highest: Scalar = 1.0


class Objective(Module):
    """The base of all objectives, which gives them their arithmetic."""

    # NumPy then leaves `weight * objective` to us, and makes no array of objectives.
    __array_ufunc__ = None

    def terms(self) -> tuple[tuple[Scalar, Objective], ...]:
        """The weighted parts of this objective, none of them a sum."""
        return ((1.0, self),)

    def terminal_cost(self, dimension: int, mixed: bool) -> TerminalCost:
        """How to measure this on kets or, if `mixed`, on density matrices."""
        raise NotImplementedError

    def __add__(self, other: object) -> Objective:
        if isinstance(other, numbers.Real) and other == 0:  # where the built-in `sum` starts
            return self
        return WeightedSum(self.terms() + as_objective(other).terms())

    def __mul__(self, factor: Scalar) -> Objective:
        factor = as_number(factor, "objective weight")
        return WeightedSum(tuple((factor * weight, part) for weight, part in self.terms()))

    def __neg__(self) -> Objective:
        return self * -1

    def __truediv__(self, divisor: Scalar) -> Objective:
        divisor = as_number(divisor, "objective weight")
        fault = "it divides by zero. Give another number."
        return self * (1 / checked(divisor, divisor != 0, lambda: f"objective weight: {fault}"))

    def __sub__(self, other: object) -> Objective:
        return self + -as_objective(other)

    def __rsub__(self, other: object) -> Objective:
        return as_objective(other) - self

    __radd__, __rmul__ = __add__, __mul__


class WeightedSum(Objective):
    """What arithmetic on objectives gives."""

    parts: tuple[tuple[Scalar, Objective], ...]

    def terms(self) -> tuple[tuple[Scalar, Objective], ...]:
        return self.parts


@checks_keywords
class StateTransfer(Objective):
    """J = |⟨target|ψ(T)⟩|², or ⟨target|ρ(T)|target⟩.

    Both are kets of shape (d,); `initial` may also be a density matrix of shape (d, d).

    Examples:
        >>> half = jf.StateTransfer([1, 0], np.sqrt([0.5, 0.5]))
        >>> print(f"{jf.load_problem('two-level').replace(objective=half).value(0):.3f}")
        0.500
    """

    initial: State
    target: Complex[Any, " d"]

    def __init__(self, initial: Any, target: Any) -> None:
        self.initial = as_state(initial, "objective.initial")
        self.target = as_state(target, "objective.target")
        if self.target.ndim != 1:
            raise InputError(
                "objective.target: give a vector. For tr(σρ) with a density matrix σ, use an "
                "observable with σ as its operator."
            )

    def terminal_cost(self, dimension: int, mixed: bool) -> TerminalCost:
        check_dimension(self.target, dimension, "objective.target")
        rows, density = as_rows(self.initial, dimension, mixed)
        if not mixed and self.initial.ndim == 1:
            return TerminalCost(rows, Overlap(self.target[None]))
        projector = self.target[:, None] * self.target.conj()
        if mixed:
            return TerminalCost(rows, Trace(projector.T.reshape(1, -1)))
        return TerminalCost(rows, Expectation(projector, np.eye(dimension) - projector.T, density))


@checks_keywords
class Observable(Objective, HoldsOperators):
    """J = tr(operator·ρ(T)), from a ket of shape (d,) or a density matrix of shape (d, d).

    Examples:
        >>> z = jf.Observable(np.diag([0.75, 0.25]), np.diag([1, -1]))
        >>> print(f"{jf.load_problem('two-level').replace(objective=z).value(0):.3f}")
        0.500
    """

    initial: State
    operator: Complex[Any, "d d"]

    def __init__(self, initial: Any, operator: Any) -> None:
        self.initial = as_state(initial, "objective.initial")
        self.operator = as_hermitian(operator, "objective.operator")

    def terminal_cost(self, dimension: int, mixed: bool) -> TerminalCost:
        check_dimension(operator := held(self, "operator"), dimension, "objective.operator")
        rows, density = as_rows(self.initial, dimension, mixed)
        if isinstance(operator := compact(operator), Sparse) and not mixed:
            ends = spectrum_ends(jax.tree.map(constant, operator))
            return TerminalCost(rows, SparseExpectation(operator, density), *ends)
        values, vectors = namespace(known := constant(self.operator)).linalg.eigh(known)
        cost: Cost = Trace(self.operator.T.reshape(1, -1))
        if not mixed:
            cost = Expectation(
                self.operator, vectors.conj() * (values[-1] - values) ** 0.5, density
            )
        return TerminalCost(rows, cost, values[0], values[-1])


class RunningCost(Observable):
    """J = (1/T) ∫ tr(operator·ρ(t)) dt, by the trapezoid rule on the slot edges.

    The shapes are those of `Observable`. Subtract it from the main objective.

    Examples:
        >>> excited = jf.RunningCost([1, 0], np.diag([0, 1]))
        >>> objective = jf.StateTransfer([1, 0], [1, 0]) - 0.1 * excited
        >>> print(f"{jf.load_problem('two-level').replace(objective=objective).value(0):.3f}")
        1.000
    """


@checks_keywords
class Gate(Objective):
    """J = |tr V†U|²/n² for the n × n target V; with jumps, the process fidelity.

    Args:
        target: the unitary V.
        subspace: the n levels that V acts on, in its order; by default all of them.
        free_phases: ignore a Z rotation of each qubit after the gate. The n levels are then
            qubit states in binary order: 00, 01, 10, 11.

    Examples:
        >>> problem = jf.load_problem("two-level").replace(objective=jf.Gate([[0, 1], [1, 0]]))
        >>> print(f"{problem.value(0):.3f}")
        0.000
    """

    target: Complex[Any, "n n"]
    subspace: tuple[int, ...] | None = eqx.field(static=True)
    free_phases: bool = eqx.field(static=True)

    def __init__(
        self, target: Any, subspace: Sequence[int] | None = None, *, free_phases: bool = False
    ) -> None:
        self.target = as_unitary(target, "objective.target")
        self.free_phases = as_flag(free_phases, "objective.free_phases")
        n = len(self.target)
        if subspace is not None:
            levels = as_list(subspace) or [subspace]
            subspace = [as_count(level, "objective.subspace") for level in levels]
            if len(subspace) != n or len(set(subspace)) != n:
                raise InputError(
                    f"objective.subspace: the target is {n} × {n}, so give {n} different levels, "
                    f"not {subspace}."
                )
        self.subspace = None if subspace is None else tuple(subspace)
        if free_phases and (n < 2 or n & (n - 1)):
            raise InputError(
                f"objective.free_phases: a gate on qubits has 2, 4, 8, … levels, and this has {n}. "
                "Give the gate on the qubits' levels, and name those with `subspace`."
            )

    def terminal_cost(self, dimension: int, mixed: bool) -> TerminalCost:
        n = len(self.target)
        if self.subspace is None and n != dimension:
            raise InputError(
                f"objective.target: it is {n} × {n} and the system has dimension {dimension}. "
                "Name the levels that it acts on with `subspace`."
            )
        levels = self.subspace or tuple(range(n))
        if max(levels) >= dimension:
            raise InputError(
                f"objective.subspace: there is no level {max(levels)}; they run from 0 to "
                f"{dimension - 1}."
            )
        # Start from V†|a⟩, so that a perfect gate ends on |a⟩.
        targets = np.equal.outer(levels, np.arange(dimension)) / np.sqrt(n + 0j)
        inputs = self.target.conj() @ targets
        cost: Cost = Overlap(targets)
        if mixed:
            limits.check_memory(
                48 * (n * dimension) ** 2, "A gate with jumps", "Use a smaller subspace."
            )
            inputs = hermitian_rows(namespace(inputs).kron(inputs, inputs.conj()))
            cost = Trace(hermitian_rows(np.kron(targets, targets)).conj())
        return TerminalCost(inputs, PhaseFree(levels, dimension) if self.free_phases else cost)


@checks_keywords
class PulseFunction(Objective):
    """J = function(pulse). A bare function given as an objective becomes this."""

    function: UserFunction

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = UserFunction.of(function, "objective")


class SumOfSquares(PulseFunction):
    """J = −‖function(pulse)‖², in the form that Gauss–Newton can use.

    The function takes a pulse of the guess's shape, and returns any real or complex array.

    Examples:
        >>> problem = jf.Problem(objective=jf.SumOfSquares(lambda u: u**2 - 4), guess=[1.0])
        >>> jf.solve(problem).pulse.round(6)
        array([2.])
    """


def as_objective(value: object) -> Objective:
    """An objective, from one or from a function of the pulse."""
    if isinstance(value, Objective):
        return value
    if callable(value) and not is_qobj(value) and not isinstance(value, type):
        return PulseFunction(value)
    if isinstance(value, numbers.Number):
        raise InputError(
            f"objective: the constant {value} is no objective. J is maximised, so give a fidelity "
            "itself, not 1 minus it."
        )
    raise InputError(
        "objective: give a StateTransfer, Gate, Observable, a sum of them or a function of the "
        f"pulse, not {type(value).__name__}."
    )


def first_state(objective: Objective, dimension: int) -> State:
    """The first initial state in an objective; for a gate, the first level of its subspace."""
    for _, part in objective.terms():
        if isinstance(part, StateTransfer | Observable):
            return part.initial
        if isinstance(part, Gate):
            return np.eye(1, dimension, (part.subspace or (0,))[0])[0]
    raise InputError("initial: the objective has no initial state, so give one.")
