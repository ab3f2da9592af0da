"""What a run keeps between trials. It is all that is needed to go on, so it is the checkpoint."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxflow.arrays import Scalar, select
from jaxflow.solvers.optimality import Point
from jaxflow.solvers.shapes import Column, Count, Flag, Vector


class Status(enum.IntEnum):
    """How a search or a whole run stands. Users see these numbers as `code`."""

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
    CALIBRATED = 14


def first_of(*cases: tuple[Flag, Count]) -> Count:
    """The status of the first case whose condition holds, or `RUNNING`."""
    found: Count = np.int64(Status.RUNNING)
    for condition, status in reversed(cases):
        found = select(condition, np.int64(status) if isinstance(status, Status) else status, found)
    return found


class Incumbent(NamedTuple):
    """The last point that counted as a step, which is the run's result.

    Attributes:
        steps: −1 until a start is on the constraints. Until then this is the closest attempt.
        violation: the largest relative error of a constraint that is restored.
        gain: |ΔJ| of the last step.
        rejected: all the trials that were, so far.
        status: that of the last search that stood here.
        shared: what the stages of an algorithm pass from one search to the next, if anything.
        first_objective: J at step 0.
        window_objective: J where the present window of the test for a plateau began.
    """

    variables: Vector
    multipliers: Column
    objective: Scalar = np.float64(np.nan)
    projected_gradient: Scalar = np.float64(np.nan)
    steps: Count = np.int64(-1)
    violation: Scalar = np.float64(np.inf)
    gain: Scalar = np.float64(np.inf)
    rejected: Count = np.int64(0)
    status: Count = np.int64(Status.RUNNING)
    shared: PyTree = None
    first_objective: Scalar = np.float64(0)
    window_objective: Scalar = np.float64(0)

    @property
    def started(self) -> Flag:
        return self.steps >= 0


class Search(NamedTuple):
    """One algorithm on its way from one start.

    Attributes:
        point: where it stands.
        candidate: its next trial, proposed with this `eps` and `step`.
        at_best: whether `point` is the incumbent. A search that starts lower has yet to pass it.
        at_start: whether `candidate` is the start.
        rejections: how many trials in a row were rejected.
        since_step: trials since the last one that counted as a step.
    """

    point: Point
    candidate: Vector
    memory: PyTree
    at_best: Flag
    at_start: Flag = np.True_
    eps: Scalar = np.float64(0)
    step: Scalar = np.float64(0)
    rejections: Count = np.int64(0)
    since_step: Count = np.int64(0)
    status: Count = np.int64(Status.RUNNING)


class Restarts(NamedTuple):
    """What a run has tried.

    Attributes:
        stage: the one that searches now.
        number: how many restarts there have been.
        at_last_switch: J at the last change of stage.
        at_flat_guess: J at a guess where the gradient vanished.
        at_trap: J at the first optimum that a large restart left.
        before_any_step: whether a restart came before any step.
        gave_up_roughness: whether a search with rough derivatives had to be made again.
    """

    stage: Count
    number: Count = np.int64(0)
    at_last_switch: Scalar = np.float64(-np.inf)
    at_flat_guess: Scalar = np.float64(-np.inf)
    at_trap: Scalar = np.float64(np.inf)
    before_any_step: Flag = np.False_
    finished: Flag = np.False_
    gave_up_roughness: Flag = np.False_


class State(NamedTuple):
    """`searches` has one for each stage. Outside a transformation, only the present one."""

    best: Incumbent
    searches: tuple[Search | None, ...]
    restarts: Restarts
