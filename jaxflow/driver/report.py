"""Turn a lane into a solution."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxflow.driver.endings import ending, notices
from jaxflow.driver.history import History
from jaxflow.driver.lane import Lane
from jaxflow.driver.methods import Flow
from jaxflow.driver.records import Record
from jaxflow.driver.solution import Solution
from jaxflow.solvers.loop import COLUMNS
from jaxflow.solvers.restoration import FEASIBLE


def solution_of(lane: Lane) -> Solution:
    """The lane's result so far."""
    problem, best, snapshot = lane.problem, lane.state.best, lane.snapshot()
    started = lane.steps >= 0
    pulse = np.array(best.pulse if started else lane.guess).reshape(problem.guess.shape)
    constraints = list(problem._conditions.report(pulse))
    history = _history(lane, snapshot["rows"] if started else _guess_row(lane))
    if started and not lane.infeasible:
        held = lane.task.constraints
        for i, multiplier in enumerate(np.asarray(best.multipliers).tolist()):
            # A row that others stand in for has no price of its own.
            if np.isfinite(held.lower[i]) or np.isfinite(held.upper[i]):
                constraints[i] = replace(constraints[i], multiplier=multiplier)
    status, message = ending(lane, constraints)
    moved = started and not lane.infeasible and _was_moved(lane)
    return Solution(
        status,
        message,
        pulse,
        float(history.objective[-1]),
        len(history) - 1,
        int(lane.state.rejected),
        tuple(constraints),
        float(history.projected_gradient[-1]),
        moved,
        notices(lane, moved, constraints),
        history,
        problem.grid,
        problem.names,
        problem.units,
        lane.settings,
        lane.parameters,
        _problem=Record.of(problem),
        _method=Record(lane.method),
        _snapshot=snapshot,
    )


def _was_moved(lane: Lane) -> bool:
    problem, bounds = lane.problem, lane.task.bounds
    if bounds is not None and ((lane.guess < bounds[0]) | (lane.guess > bounds[1])).any():
        return True
    if not (lane.stepper.restores or problem._conditions.subspaces):
        return False
    values = problem._conditions.at_guess
    if lane.settings.seed is not None:
        values = problem._conditions.report(lane.guess.reshape(problem.guess.shape))
    # Without restoration, only the subspaces move a guess.
    checked = values if lane.stepper.restores else values[len(problem._conditions.names) :]
    return any(value.error > FEASIBLE for value in checked)


def _guess_row(lane: Lane) -> Float[np.ndarray, "1 columns"]:
    """The history of a lane that has not started: J and the constraints, and no derivatives."""
    conditions = lane.problem._conditions
    row = np.full(len(lane.state.best.row), np.nan)
    row[0], row[2 : len(COLUMNS)] = (
        lane.problem.value(lane.guess.reshape(lane.problem.guess.shape)),
        0,
    )
    row[len(COLUMNS) :][: len(conditions.names)] = conditions.integrals.linearise(lane.guess)[0]
    return row[None]


def _history(lane: Lane, rows: Float[np.ndarray, "entries columns"]) -> History:
    names = lane.problem._conditions.names
    head, values, gram = np.split(rows, [len(COLUMNS), len(COLUMNS) + len(names)], axis=1)
    objective, projected, eps, step, rejected = head.T
    firsts, methods = zip(*lane.notes.methods or [(0, lane.stepper.name)], strict=True)
    size = len(names) + 1
    gram = gram.reshape(-1, size, size) if gram.shape[1] == size**2 else np.nan * gram[..., None]
    damping = "none"
    if isinstance(lane.method, Flow):
        damping = "scaled" if lane.method.scaled else "absolute"
    return History(
        objective,
        dict(zip(names, values.T, strict=True)),
        projected,
        eps,
        step,
        np.diff(rejected, prepend=0).astype(int),
        np.repeat(methods, np.diff([*firsts, len(rows)])),
        gram,
        damping,
    )
