"""What a method supplies to the one loop, and what the loop tells it."""

from __future__ import annotations

import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxflow.arrays import Scalar, select
from jaxflow.module import Module
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.optimality import Linearisation, Point
from jaxflow.solvers.program import Program

Count = Int[Any, ""]
Flag = Bool[Any, ""]


class Status(enum.IntEnum):
    """How a search or a whole run ended. Users see these numbers as `code`."""

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    BELOW_TARGET = 3
    MAX_STEPS = 4
    STALLED = 5
    TOO_MANY_REJECTIONS = 6
    SINGULAR = 7
    NON_FINITE = 8
    INFEASIBLE = 9
    STATIONARY_START = 10
    PLATEAU = 11
    UNBOUNDED = 12
    MAX_TIME = 13


class Trial(NamedTuple):
    """What became of the last trial.

    Attributes:
        previous: where the method stood before it.
        value: J at the trial; NaN if that was not finite or not feasible.
        fresh: the trial was a starting point, so nothing before it counts.
        streak: trials rejected in a row, this one included: 0 if it was accepted.
        leads: the method now stands at the best pulse of the run.
        notes: what the method keeps from one search to the next, if anything.
    """

    previous: Point
    value: Scalar
    fresh: Flag
    streak: Count
    leads: Flag
    notes: Any


class Proposal(NamedTuple):
    """The next trial, the method's new memory, the history's ε and step, and why to stop if so."""

    candidate: Vector
    memory: Any
    eps: Scalar
    step: Scalar
    ending: Count
    notes: Any = None


class Algorithm(Module):
    """The side of a method that the loop calls. Its numbers are leaves, so a sweep maps over them.

    Attributes:
        monotone: only a rise of J above the best so far counts as a step, and the run ends by
            itself at an optimum. The paper's flow alone does neither.
        wanders: it may also accept a trial that is worse.
        fits_residuals: it can use a program's surrogate.
    """

    name: ClassVar[str]
    monotone: ClassVar[bool] = True
    wanders: ClassVar[bool] = False
    fits_residuals: ClassVar[bool] = False

    @property
    def restores(self) -> bool:
        """Whether trials are put back on the constraints."""
        return True

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        """The algorithms that a run goes back and forth between, if the program suits them."""
        return (self,)

    def first_stage(self, program: Program) -> int:
        return 0

    def blank_notes(self, program: Program) -> Any:
        return None

    def restarts(self, program: Program) -> int:
        """How many perturbed restarts may follow an optimum below the ceiling."""
        return 0

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        """The memory at a starting point, which may be that of a run resumed from its pulse."""
        raise NotImplementedError

    def blank_point(self, program: Program) -> Point:
        """A point of the shape that `evaluate` returns."""
        zeros = np.zeros(program.guess.size)
        return Point(zeros, np.float64(0), zeros)

    def evaluate(self, program: Program, pulse: Vector) -> Point:
        value, gradient = program.objective.value_and_gradient(pulse)
        return Point(pulse, value, program.pull(gradient))

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        return jnp.greater(trial.value, point.value)

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        raise NotImplementedError


def first_of(*cases: tuple[Any, Any]) -> Count:
    """The status of the first case whose condition holds, or `RUNNING`."""
    found: Any = np.int64(Status.RUNNING)
    for condition, status in reversed(cases):
        found = select(condition, np.int64(status) if isinstance(status, Status) else status, found)
    return found
