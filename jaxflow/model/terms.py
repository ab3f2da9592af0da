"""The terms of J, each with the range of values that it can add."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import Scalar, constant, is_traced, namespace, root
from jaxflow.dynamics.series import States
from jaxflow.errors import InputError
from jaxflow.model.costs import Changes, Cost, HasResiduals, OfStates, Overlap, Rows
from jaxflow.model.functions import UserFunction
from jaxflow.model.objectives import (
    Objective,
    PulseFunction,
    RunningCost,
    SumOfSquares,
    TerminalCost,
    terminal_cost,
    terms_of,
)
from jaxflow.model.phases import Angles, PhaseFree
from jaxflow.model.processes import Form, Process
from jaxflow.module import Module
from jaxflow.solvers.shapes import Pulse

Residuals = Float[Array, " residuals"]
Flag = Bool[np.ndarray | np.bool_ | Array, ""]


class StateSpace(NamedTuple):
    """What is propagated: kets or, if `mixed`, density matrices; by unitaries, if `closed`.

    Unless it is `passive`, a state's norm may grow.
    """

    dims: tuple[int, ...]
    mixed: bool
    closed: bool
    passive: bool
    members: int


class StateTerm(Module):
    """A weighted cost of some of the propagated rows, at the end or averaged over time."""

    weight: Scalar
    cost: Cost
    rows: tuple[int, int] = eqx.field(static=True)
    running: bool = eqx.field(static=True)

    def __call__(self, states: States) -> Scalar:
        return self.cost(states[self._own]) * self.weight

    def residuals(self, final: States) -> Residuals:
        assert isinstance(self.cost, HasResiduals)
        return _weighted(self.weight, self.cost.residuals(final[self._own]))

    def departures(self, final: States, changes: Changes) -> Changes:
        """The part of small changes of all the states that lowers a fidelity."""
        assert isinstance(self.cost, Overlap | Process | PhaseFree)
        return self.cost.departures(final[self._own], changes[:, self._own])

    def form(self, final: States) -> Form:
        assert isinstance(self.cost, PhaseFree)
        return self.cost.process.form(final[self._own])

    @property
    def count(self) -> int:
        """How many rows it reads."""
        return len(range(*self.rows))

    @property
    def sees_global_phase(self) -> bool:
        """Only a user's own function of kets can."""
        return isinstance(self.cost, OfStates) and self.cost.densities is None

    def with_phases_of(self, final: States) -> StateTerm:
        """With any free phases set where they are best for these states."""
        if not isinstance(self.cost, PhaseFree):
            return self
        return replace(self, cost=self.cost.fixed(final[self._own]))

    def with_phases(self, angles: Angles) -> StateTerm:
        assert isinstance(self.cost, PhaseFree)
        return replace(self, cost=self.cost.at(angles))

    @property
    def _own(self) -> slice:
        return slice(*self.rows)


class PulseTerm(Module):
    """A weighted function of the pulse or, if `squared`, minus its squared norm."""

    weight: Scalar
    function: UserFunction
    squared: bool = eqx.field(static=True)

    def __call__(self, pulse: Pulse) -> Scalar:
        result = self.function(pulse)
        value = -jnp.sum(_real_parts(result) ** 2) if self.squared else result
        return value * self.weight

    def residuals(self, pulse: Pulse) -> Residuals:
        return _weighted(self.weight, self.function(pulse))


class Extent(NamedTuple):
    """What one term adds to J.

    Attributes:
        squares: how many real residuals it has; 0 if it is no sum of squares.
        ceiling: the most that it can add.
        baseline: what it adds where its cost is least.
        span: the width of its range, if that is known.
        rewards: whether it is a goal, and not a penalty.
    """

    squares: int
    ceiling: Scalar
    baseline: Scalar = 0.0
    span: Scalar = 0.0
    rewards: Flag = np.False_


class Terms(NamedTuple):
    """The terms of an objective, and the rows that are propagated for them."""

    inputs: States
    of_states: tuple[StateTerm, ...]
    of_pulse: tuple[PulseTerm, ...]
    extents: tuple[Extent, ...]

    @classmethod
    def of(cls, objective: Objective, space: StateSpace | None) -> Terms:
        starts: list[Rows] = []
        of_states = []
        of_pulse = []
        extents = []
        for weight, part in terms_of(objective):
            if isinstance(part, PulseFunction):
                of_pulse.append(PulseTerm(weight, part.function, isinstance(part, SumOfSquares)))
                extents.append(_pulse_extent(of_pulse[-1]))
                continue
            if space is None:
                raise InputError(f"system: the objective {type(part).__name__} needs one.")
            terminal = terminal_cost(part, space.dims, space.mixed)
            rows = _place(terminal.inputs, starts)
            of_states.append(StateTerm(weight, terminal.cost, rows, isinstance(part, RunningCost)))
            extents.append(_state_extent(of_states[-1], terminal, space))
        inputs = namespace(starts).concatenate(starts or [np.zeros((0, 0), complex)])
        return cls(inputs, tuple(of_states), tuple(of_pulse), tuple(extents))


def _pulse_extent(term: PulseTerm) -> Extent:
    weight = constant(term.weight)
    ceiling = namespace(weight).where(term.squared & (weight >= 0), 0, np.inf)
    if not term.squared:
        term.function.check_returns()
        return Extent(0, ceiling)
    return Extent(term.function.reals, ceiling)


def _state_extent(term: StateTerm, terminal: TerminalCost, space: StateSpace) -> Extent:
    weight = constant(term.weight)
    lowest = terminal.lowest
    highest = terminal.highest
    if not space.closed:  # Population may be lost.
        xp = namespace(weight, lowest)
        lowest = xp.minimum(lowest, 0)
        highest = xp.maximum(highest, 0)
    least, most = terminal.reach if terminal.reach and space.closed else (lowest, highest)
    # Unlike the rest, the ceiling keeps its derivative by the weight.
    ceiling = namespace(term.weight, least, most).maximum(term.weight * least, term.weight * most)
    has_squares = space.closed and not term.running
    if not space.passive:
        ceiling = np.inf
    if isinstance(term.cost, OfStates):
        has_squares = term.cost.squared
        ceiling = namespace(weight).where(has_squares & (weight >= 0), 0.0, np.inf)
    return Extent(
        squares=terminal.squares * space.members if has_squares else 0,
        ceiling=ceiling,
        baseline=weight * lowest,
        span=abs(weight) * (highest - lowest),
        rewards=(weight > 0) & (highest > lowest),
    )


def _place(rows: Rows, starts: list[Rows]) -> tuple[int, int]:
    """Where the rows are among the starts, to which they are added if they are new."""
    first = 0
    for known in starts:
        if not is_traced(known, rows) and np.array_equal(known, rows):
            break
        first += len(known)
    else:
        starts.append(rows)
    return first, first + len(rows)


def _weighted(weight: Scalar, residuals: Array) -> Residuals:
    return root(jnp.maximum(weight, 0)) * _real_parts(residuals)


def _real_parts(array: Array) -> Residuals:
    parts = jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array
    return parts.ravel()
