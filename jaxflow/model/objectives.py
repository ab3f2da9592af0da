"""What to maximise. Objectives add, subtract and scale, and a function of the pulse is one too."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex

from jaxflow.arrays import AnyArray, Scalar, checked, constant, frozen, is_traced, namespace
from jaxflow.dynamics.sparse import Sparse, dense
from jaxflow.errors import InputError
from jaxflow.inputs import (
    Matrix,
    OperatorLike,
    State,
    StateLike,
    as_complex,
    as_flag,
    as_hermitian,
    as_list,
    as_number,
    as_numbers,
    as_state,
    check_dimension,
    is_qobj,
    shape_of,
)
from jaxflow.model.costs import (
    Cost,
    DiagonalExpectation,
    Distance,
    Expectation,
    OfStates,
    Overlap,
    Rows,
    SparseExpectation,
    Trace,
    as_rows,
)
from jaxflow.model.factors import StatesFactors, note_factors
from jaxflow.model.functions import Shape, UserFunction, with_functions_traced
from jaxflow.model.operators import HoldsOperators, compact, gives_arrays, held, spectrum_ends
from jaxflow.model.orbits import Shortfall, Weights, eigensystem, expectation_range
from jaxflow.model.states import OfPosition, as_start, as_unplaced, is_of_position, may_fill_a_box
from jaxflow.model.stepped.base import Given, SteppedSystem, not_supported, state_of
from jaxflow.model.stepped.odes import ODE
from jaxflow.model.system import AnySystem, has_jumps
from jaxflow.module import Aside, Module, checks_keywords, with_fields

T = TypeVar("T", bound="Objective")
Terms = tuple[tuple[Scalar, "Objective"], ...]
# A density matrix has at most one row that is this long, so several such rows are kets.
_KET_NORM = 0.99


class TerminalCost(NamedTuple):
    """The states that an objective propagates, its function of them, and that function's range.

    `reach` is the part of that range which unitaries allow, where it may be narrower. It has a
    derivative, since the default target of `shortest` moves with it.
    """

    inputs: Rows
    cost: Cost
    lowest: Scalar = 0.0
    highest: Scalar = 1.0
    reach: tuple[Scalar, Scalar] | None = None

    @property
    def squares(self) -> int:
        """How many real residuals the cost has."""
        if isinstance(self.cost, Distance | Expectation):
            return 0 if self.cost.shortfall is None else 2 * self.cost.shortfall.size
        if isinstance(self.cost, OfStates):
            return self.cost.function.reals
        if not hasattr(self.cost, "residuals"):
            return 0
        # An overlap leaves the global phase free.
        return 2 * (self.inputs.size - 1 if isinstance(self.cost, Overlap) else self.inputs.size)


class Objective(Module):
    """The base of all objectives, which gives them their arithmetic.

    Each private method is a hook, which the function below of about the same name describes.
    """

    # NumPy then leaves `weight * objective` to us, and makes no array of objectives.
    __array_ufunc__ = None

    def _terms(self) -> Terms:
        return ((1.0, self),)

    def _traced(self, system: AnySystem | None, shape: Shape) -> Objective:
        return self

    def _count_states(self, mixed: bool) -> int:
        return 1

    def _initial_states(self, dims: Shape) -> Sequence[State]:
        initial = getattr(self, "initial", ())
        return initial if isinstance(initial, tuple) else (initial,)

    def _terminal_cost(self, dims: Shape, mixed: bool) -> TerminalCost:
        raise NotImplementedError

    def __add__(self, other: object) -> Objective:
        if isinstance(other, numbers.Real) and other == 0:  # where the built-in `sum` starts
            return self
        return WeightedSum(self._terms() + as_objective(other)._terms())

    def __mul__(self, factor: Scalar) -> Objective:
        factor = as_number(factor, "objective weight")
        return WeightedSum(tuple((factor * weight, part) for weight, part in self._terms()))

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


def terms_of(objective: Objective) -> Terms:
    """Its weighted parts, none of them a sum."""
    return objective._terms()


def traced_objective(objective: Objective, system: AnySystem | None, shape: Shape) -> Objective:
    """The objective with its functions traced, for a pulse of this shape."""
    return objective._traced(system, shape)


def count_states(term: Objective, mixed: bool) -> int:
    """At least how many kets or, if `mixed`, density matrices it propagates."""
    return term._count_states(mixed)


def initial_states(term: Objective, dims: Shape) -> Sequence[State]:
    """The states that it starts from."""
    return term._initial_states(dims)


def terminal_cost(term: Objective, dims: Shape, mixed: bool) -> TerminalCost:
    """How to measure it on kets or, if `mixed`, on density matrices."""
    return term._terminal_cost(dims, mixed)


class WeightedSum(Objective):
    """What arithmetic on objectives gives."""

    parts: Terms

    def _terms(self) -> Terms:
        return self.parts

    def _traced(self, system: AnySystem | None, shape: Shape) -> Objective:
        return WeightedSum(tuple((w, part._traced(system, shape)) for w, part in self.parts))


@checks_keywords
class StateTransfer(Objective, StatesFactors):
    """J = |⟨target|ψ(T)⟩|², or ⟨target|ρ(T)|target⟩; for a density matrix σ, 1 − ½‖ρ(T) − σ‖².

    Each is a ket of shape (d,) or a density matrix of shape (d, d). The norm is Frobenius's.

    Examples:
        >>> half = jf.StateTransfer([1, 0], np.sqrt([0.5, 0.5]))
        >>> print(f"{jf.load_problem('two-level').replace(objective=half).value(0):.3f}")
        0.500
    """

    initial: State
    target: State

    def __init__(self, initial: StateLike, target: StateLike) -> None:
        self.initial = as_unplaced(initial, "objective.initial")
        self.target = as_unplaced(target, "objective.target")
        note_factors(self, {"objective.initial": initial, "objective.target": target})

    def _traced(self, system: AnySystem | None, shape: Shape) -> Objective:
        return _with_states_of(system, self, "initial", "target")

    def _terminal_cost(self, dims: Shape, mixed: bool) -> TerminalCost:
        dimension = math.prod(dims)
        check_dimension(self.target, dimension, "objective.target")
        rows, density = as_rows(self.initial, dimension, mixed)
        if self.target.ndim == 2 and mixed:
            return TerminalCost(rows, Distance(self.target))
        if self.target.ndim == 2:
            return _distance(rows, density, self.target)
        if not mixed and self.initial.ndim == 1:
            return TerminalCost(rows, Overlap(self.target[None]))
        projector = self.target[:, None] * self.target.conj()
        if mixed:
            return TerminalCost(rows, Trace(projector.T.reshape(1, -1)))
        return _expectation(rows, density, projector)._replace(lowest=0.0, highest=1.0)


@checks_keywords
@gives_arrays("operator")
class Observable(Objective, HoldsOperators):
    """J = tr(operator·ρ(T)), from a ket of shape (d,) or a density matrix of shape (d, d).

    For a `Wavepacket`, the operator may be a function of position.

    Examples:
        >>> z = jf.Observable(np.diag([0.75, 0.25]), np.diag([1, -1]))
        >>> print(f"{jf.load_problem('two-level').replace(objective=z).value(0):.3f}")
        0.500
    """

    initial: State
    # A function of position is set aside until it meets its system, and is then an `OfPosition`.
    operator: Complex[AnyArray, "d d"]

    def __init__(self, initial: StateLike, operator: OperatorLike) -> None:
        self.initial = as_unplaced(initial, "objective.initial")
        if is_of_position(operator):
            self.operator = Aside(operator)
        elif isinstance(operator, OfPosition | Aside):
            self.operator = operator
        elif len(shape_of(operator)) == 1:
            raise InputError(
                "objective.operator: give a square matrix or, for a Wavepacket, a function of "
                "position such as lambda x: x**2."
            )
        else:
            self.operator = as_hermitian(operator, "objective.operator")
        note_factors(self, {"objective.initial": initial, "objective.operator": operator})

    def _traced(self, system: AnySystem | None, shape: Shape) -> Objective:
        placed = _with_states_of(system, self, "initial")
        key = "objective.operator"
        operator = held(self, "operator")
        if isinstance(operator, Aside):
            operator = OfPosition.of(operator.required(key), system, key)
        if not isinstance(operator, OfPosition):
            return placed
        return with_fields(placed, operator=OfPosition.of(operator, system, key))

    def _terminal_cost(self, dims: Shape, mixed: bool) -> TerminalCost:
        dimension = math.prod(dims)
        operator = held(self, "operator")
        if isinstance(operator, OfPosition):
            operator = operator.operator
        check_dimension(operator, dimension, "objective.operator")
        rows, density = as_rows(self.initial, dimension, mixed)
        operator = compact(operator)
        if not (mixed or isinstance(operator, Sparse)):
            return _expectation(rows, density, operator)
        known = jax.tree.map(constant, operator)
        if mixed:
            weights = self.operator.T.reshape(1, -1)
            return TerminalCost(rows, Trace(weights), *spectrum_ends(dense(known)))
        if len(rows) == 1 and np.array_equal(operator.rows, operator.columns):
            values = operator.diagonal().real
            ends = values.min(), values.max()
            return TerminalCost(
                rows, DiagonalExpectation(values), constant(ends[0]), constant(ends[1]), ends
            )
        cost = SparseExpectation(operator, density)
        if len(rows) == 1:
            return TerminalCost(rows, cost, *spectrum_ends(known))
        values = namespace(known).linalg.eigvalsh(dense(known))
        reach = expectation_range(values, _weights(density))
        return TerminalCost(rows, cost, values[0], values[-1], reach)


def _with_states_of(system: AnySystem | None, term: T, *names: str) -> T:
    if not isinstance(system, SteppedSystem):
        names = tuple(name for name in names if may_fill_a_box(getattr(term, name)))
    if system is None or not names:
        return term
    if isinstance(system, ODE) and any(getattr(term, name).ndim > 1 for name in names):
        feature = f"objective: a {type(term).__name__} of density matrices"
        raise not_supported(feature, system, "Use a StateFunction.")
    states = {name: as_start(getattr(term, name), system, f"objective.{name}") for name in names}
    return with_fields(term, **states)


def _weights(density: Matrix) -> Weights:
    return density.diagonal().real


def _expectation(rows: Rows, density: Matrix, operator: Matrix) -> TerminalCost:
    """tr(Oρ), by the eigenvectors of ρ."""
    values, vectors = eigensystem(operator)
    weights = _weights(density)
    cost = Expectation(operator, Shortfall.of(values, vectors, weights), density)
    known = constant(values)
    return TerminalCost(rows, cost, known[0], known[-1], expectation_range(values, weights))


def _distance(rows: Rows, density: Matrix, target: Matrix) -> TerminalCost:
    """1 − ½‖ρ − σ‖². The nearest ρ has σ's eigenvectors in their order, the furthest in reverse."""
    values, vectors = eigensystem(target)
    weights = _weights(density)
    spectrum = namespace(weights).pad(weights, (len(values) - len(weights), 0))
    furthest = 1 - ((spectrum[::-1] - values) ** 2).sum() / 2
    nearest = 1 - ((spectrum - values) ** 2).sum() / 2
    cost = Distance(target, density, Shortfall.of(values, vectors, weights))
    return TerminalCost(rows, cost, reach=(furthest, nearest))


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
class StateFunction(Objective, StatesFactors):
    """J = function(the final state), for a JAX function that returns one real number.

    It gets a ket of shape (d,) or, with jumps or from a density matrix, one of shape (d, d). If
    `initial` is a list of states, it gets all their final ones, along a first axis. With an `ODE`,
    `initial` is one array of any shape and size, and the function gets such an array.

    Args:
        residuals: the function returns any real or complex array r instead, and J = −‖r‖². That
            serves Gauss–Newton and `calibrate`.

    Examples:
        >>> coherence = jf.StateFunction([1, 0], lambda psi: abs(psi[0] * psi[1]) ** 2)
        >>> problem = jf.load_problem("two-level").replace(objective=coherence, constraints=[])
        >>> print(f"{jf.solve(problem).objective:.6f}")
        0.250000
    """

    initial: State | tuple[State, ...]
    function: UserFunction
    residuals: bool = eqx.field(static=True)
    # Whether `initial` is one state in its system's own shape, which the function gets too.
    _is_shaped: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, initial: StateLike, function: Callable[..., Any], *, residuals: bool = False
    ) -> None:
        given = {"objective.initial": initial}
        several = _are_states(initial)
        if several:
            given = {f"objective.initial[{i}]": state for i, state in enumerate(initial)}
        # Only the system can tell whether they must be kets.
        states = tuple(
            as_state(state, key) if is_qobj(state) else frozen(as_numbers(state, key))
            for key, state in given.items()
        )
        self.initial = states if several else states[0]
        self.function = UserFunction.of(function, "objective.function", complex)
        self.residuals = as_flag(residuals, "objective.residuals")
        self._is_shaped = False
        note_factors(self, given)

    @property
    def states(self) -> tuple[State, ...]:
        return self.initial if isinstance(self.initial, tuple) else (self.initial,)

    @property
    def _is_even(self) -> bool:
        return len({state.shape for state in self.states}) == 1

    @property
    def _as_one_array(self) -> Given:
        if not self._is_even:
            raise InputError("objective.initial: its rows have different lengths. Make them equal.")
        return namespace(self.initial).asarray(self.initial)

    def _count_states(self, mixed: bool) -> int:
        return len(self.states)

    def _traced(self, system: AnySystem | None, shape: Shape) -> Objective:
        if system is None:
            raise InputError("system: the objective StateFunction needs one.")
        key = "objective.initial"
        if isinstance(system, SteppedSystem) and self._is_even:
            whole = self._as_one_array
            if isinstance(system, ODE) or whole.shape == system.dims:
                state = state_of(system, whole, key)
                kind = complex if np.iscomplexobj(state) else float
                function = self.function.taking(kind).at(state.shape)
                return with_fields(self, initial=state, function=function, _is_shaped=True)
        initial: State | tuple[State, ...]
        if isinstance(self.initial, tuple):
            initial = tuple(as_start(x, system, f"{key}[{i}]") for i, x in enumerate(self.initial))
        else:
            initial = as_start(self.initial, system, key)
        placed = with_fields(self, initial=initial, _is_shaped=False)
        final = placed._shape(system.dimension, has_jumps(system))
        return with_fields(placed, function=self.function.taking(complex).at(final))

    def _terminal_cost(self, dims: Shape, mixed: bool) -> TerminalCost:
        if not self.residuals:
            try:
                self.function.check_returns()
            except InputError as error:
                raise InputError(f"{error} For J = −‖that‖², give residuals=True.") from None
        if self._is_shaped:
            (state,) = self.states
            cost = OfStates(self.function, None, state.shape, self.residuals)
            return TerminalCost(state.reshape(1, -1), cost, 0.0, 0.0)
        d = math.prod(dims)
        rows, densities = zip(*(as_rows(state, d, mixed) for state in self.states), strict=True)
        weights = (None,) * len(rows) if mixed else densities
        shape = self._shape(d, mixed)
        cost = OfStates(
            self.function, weights if self._mixes(mixed) else None, shape, self.residuals
        )
        return TerminalCost(namespace(rows).concatenate(rows), cost, 0.0, 0.0)

    def _mixes(self, mixed: bool) -> bool:
        return mixed or any(state.ndim == 2 for state in self.states)

    def _shape(self, d: int, mixed: bool) -> Shape:
        state = (d, d) if self._mixes(mixed) else (d,)
        return (len(self.initial), *state) if isinstance(self.initial, tuple) else state


def _are_states(value: Any) -> bool:
    """Whether this lists states, and is not the rows of one density matrix."""
    entries = as_list(value)
    if not entries or not all(is_qobj(entry) or np.iterable(entry) for entry in entries):
        return False
    if len(entries) == 1 or any(is_qobj(entry) or np.ndim(entry) > 1 for entry in entries):
        return True
    if is_traced(entries):
        return isinstance(value, list | tuple) or len(entries) != len(entries[0])
    return all(
        np.linalg.norm(as_complex(entry, "objective.initial")) > _KET_NORM for entry in entries
    )


@checks_keywords
class PulseFunction(Objective):
    """J = function(pulse). A bare function given as an objective becomes this."""

    function: UserFunction

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = UserFunction.of(function, "objective")

    def _traced(self, system: AnySystem | None, shape: Shape) -> Objective:
        return with_functions_traced(self, shape)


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
    if value is None:
        raise InputError("objective: it is missing. Give one, such as a StateTransfer or a Gate.")
    if isinstance(value, numbers.Number):
        raise InputError(
            f"objective: the constant {value} is no objective. J is maximised, so give a fidelity "
            "itself, not 1 minus it."
        )
    raise InputError(
        "objective: give a StateTransfer, Gate, Observable, a sum of them or a function of the "
        f"pulse, not {type(value).__name__}."
    )


def is_goal(term: Objective) -> bool:
    """Whether it is a gate, a state or an observable at the end, which a device could measure."""
    return not isinstance(term, PulseFunction | RunningCost | StateFunction)


def only_terms(objective: Objective, is_kept: Callable[[Objective], bool]) -> Objective:
    """The sum of some of its terms, which is zero if none is kept."""
    terms = tuple(term for term in terms_of(objective) if is_kept(term[1]))
    return WeightedSum(terms) if terms else SumOfSquares(UserFunction.of(_nothing, "objective"))


def _nothing(pulse: AnyArray) -> Scalar:
    return 0 * pulse.sum()


def given_states(objective: Objective) -> list[Given]:
    """Each term's initial state as one array, before any system has had its say."""
    terms = [part for _, part in terms_of(objective) if hasattr(part, "initial")]
    return [x._as_one_array if isinstance(x, StateFunction) else x.initial for x in terms]  # type: ignore[attr-defined]


def first_state(objective: Objective, dims: Shape) -> State:
    """The first initial state in an objective."""
    for _, part in terms_of(objective):
        states = initial_states(part, dims)
        if states:
            return states[0]
    raise InputError("initial: the objective has no initial state, so give one.")
