"""Turn a run into a solution, and put its status into words."""

from collections.abc import Sequence

import numpy as np

from jaxflow.files.records import Record
from jaxflow.model.problem import Problem
from jaxflow.model.values import ConstraintValue, constraint_values
from jaxflow.module import derived
from jaxflow.runs import notices
from jaxflow.runs.run import Run
from jaxflow.runs.solution import WORDS, Solution, from_numbers
from jaxflow.solvers.algorithm import Status
from jaxflow.solvers.flow import MOST_REJECTIONS, Flow
from jaxflow.solvers.history import History
from jaxflow.solvers.loop import COLUMNS, PLATEAU_STEPS, columns
from jaxflow.solvers.optimality import at_ceiling
from jaxflow.solvers.program import Program
from jaxflow.solvers.restoration import FEASIBLE
from jaxflow.solvers.status import creeping, status
from jaxflow.solvers.traced import Outcome

_IN_A_VALLEY = (
    "J may yet rise along a narrow valley: give the values like sizes, or J as a SumOfSquares."
)


def solution_of(run: Run, evaluate: bool = False) -> Solution:
    """The run's result so far.

    One that is stopped before its start has J = NaN, unless there is time to `evaluate` it.
    """
    problem, best, started = run.problem, run.state.best, run.steps >= 0
    pulse = np.array(run.program.pulse_of(best.pulse))
    multipliers = run.program.stated_multipliers(best.multipliers) if started else None
    constraints = constraint_values(problem.program, pulse.ravel(), multipliers)
    code = Status(int(status(run.program, run.limits, run.state)))
    known = evaluate or started or code != Status.RUNNING
    history = _history(run, constraints, known)
    unknown = np.full(len(problem.ensemble), np.nan) if problem.ensemble else None
    moved = started and _was_moved(run)
    noticed = [*notices.about_the_search(run, moved, constraints)]
    if started:
        noticed += notices.about_the_pulse(problem, pulse)
    return Solution(
        pulse=pulse,
        objective=float(history.objective[-1]),
        steps=len(history) - 1,
        rejected=int(best.rejected),
        status=WORDS[code],
        constraints=constraints,
        projected_gradient=float(history.projected_gradient[-1]),
        grid=problem.grid,
        names=problem.names,
        units=problem.units,
        message=_message(run, code, history, constraints),
        started=started,
        moved=moved,
        notices=tuple(noticed),
        history=history,
        members=problem.members(pulse) if known else unknown,
        settings=run.settings,
        parameters=run.parameters,
        durations=None,
        _problem=derived(problem, "record", Record),  # One for all the runs of a sweep.
        _method=Record(run.method),
        _checkpoint=run.checkpoint(),
    )


def traced_solution(problem: Problem, program: Program, found: Outcome) -> Solution:
    """The result of a run inside a JAX transformation."""
    pulse, multipliers = (
        program.pulse_of(found.pulse),
        program.stated_multipliers(found.multipliers),
    )
    constraints = constraint_values(problem.program, pulse.ravel(), multipliers)
    counts, rest = (found.steps, found.rejected, found.code), (problem.grid, problem.members(pulse))
    numbers = pulse, found.objective, *counts, constraints, found.projected_gradient, *rest
    return from_numbers((problem.names, problem.units), numbers)


def _history(run: Run, constraints: Sequence[ConstraintValue], evaluate: bool) -> History:
    names, tables, damping = run.program.constraints.names, run.tables, "none"
    if isinstance(run.method, Flow):
        damping = "scaled" if run.method.scaled else "absolute"
    if not tables:  # J and the constraints where the run stands, and no derivatives.
        row = np.full(columns(run.program, run.algorithm), np.nan)
        value = (
            run.problem.value(run.program.pulse_of(run.state.best.pulse)) if evaluate else np.nan
        )
        known = [value, np.nan, 0, 0, 0, *(c.value for c in constraints[: len(names)])]
        row[: len(COLUMNS) + len(names)], tables = known, [row[None]]
    return History.of(np.concatenate(tables), names, run.methods or [run.algorithm.name], damping)


def _was_moved(run: Run) -> bool:
    program, guess = run.problem.program, run.program.pulse_of(run.guess).ravel()
    if program.bounds is not None and (guess != guess.clip(*program.bounds)).any():
        return True
    if run.settings.seed is None:
        values = derived(program, "values", lambda p: constraint_values(p, p.guess))
    else:
        values = constraint_values(program, guess)
    # Without restoration, only the subspaces move a guess.
    held = values if run.method.restores else values[len(program.constraints.names) :]
    return any(value.error > FEASIBLE for value in held)


def _message(
    run: Run, code: Status, history: History, constraints: Sequence[ConstraintValue]
) -> str:
    best, settings, flow = run.state.best, run.settings, isinstance(run.method, Flow)
    size = f"projected gradient is {best.projected_gradient:.1e}"
    match code:
        case Status.RUNNING if run.steps < 0:
            return "The run was stopped before its start, so this is the guess. It can be resumed."
        case Status.RUNNING:
            return "The run was stopped early. It can be resumed."
        case Status.MAX_STEPS if run.steps < 0:
            return "The step limit is 0, so this is the guess, even if off the constraints."
        case Status.MAX_STEPS:
            count = max(1, run.steps // 10)
            return (
                f"The limit of {settings.max_steps} steps was reached, and the last "
                f"{'step' if count == 1 else f'{count} steps'} changed J by "
                f"{best.objective - history.objective[-1 - count]:.1e}. Resume with a higher "
                "limit, or set a target or tol."
            )
        case Status.INFEASIBLE:
            return _unmet(run, constraints)
        case Status.TARGET_REACHED:
            return f"J reached the target of {settings.target:.15g}."
        case Status.PLATEAU:
            cure = "" if run.program.objective.spanned else f" {_IN_A_VALLEY}"
            return (
                f"J only creeps: {PLATEAU_STEPS} steps gained under 1e-4 of what is gained and of "
                f"what is left. The {size}.{cure}"
            )
        case Status.BELOW_TARGET:
            ending = Status.PLATEAU if creeping(run.program, best) else Status.CONVERGED
            cause = _message(run, ending, history, constraints)
            return f"J stopped below the target of {settings.target:.15g}. {cause}"
        case Status.CONVERGED if at_ceiling(run.program, best.objective):
            return f"J is at its highest possible value, {run.program.objective.ceiling:.9g}."
        case Status.CONVERGED if settings.tol and best.gain <= settings.tol:
            return f"The change of J fell within tol = {settings.tol:g}. The {size}."
        case Status.CONVERGED:
            return f"This is a local optimum: the {size}."
        case Status.STATIONARY_START:
            cure = "The method 'auto' perturbs it." if flow else "Restarts found nothing better."
            return (
                f"The gradient vanishes at the guess. {cure} Check that the controls couple the "
                "states and that the constraints leave them room, or give another guess."
            )
        case Status.SINGULAR:
            return (
                "The Gram matrix is singular: the gradients of J and the constraints are "
                "dependent. Raise eps, or use the method 'auto'."
            )
        case Status.NON_FINITE if not np.isfinite(best.objective + best.projected_gradient):
            fault = "J or its gradient is not finite at the start, on the constraints."
            return f"{fault} Give another guess."
        case Status.NON_FINITE:
            return (
                "A step led to a value that is not finite, or to a pulse beyond the exponential's "
                "safe range. This is the last good pulse." + " Use a smaller step." * flow
            )
        case Status.TOO_MANY_REJECTIONS:
            return f"{MOST_REJECTIONS} steps in a row failed to raise J. The {size}."
    cures = {"flow": "Use a larger step.", "optax": "Use a smaller step."}
    cure = cures.get(run.method.name, "Check that J and the constraints are smooth.")
    return f"J stopped rising though the {size}. {cure}"


def _unmet(run: Run, constraints: Sequence[ConstraintValue]) -> str:
    # Dependent constraints are weighed against each other, which leaves a trace on each.
    worst = max(c.error for c in constraints)
    unmet = [c for c in constraints if not c.error <= min(1e-9, worst / 2)]
    others = [c.name for c in constraints if c not in unmet]
    others += ["the bounds"] * (run.program.bounds is not None)
    bounds, pulse = run.program.bounds, run.state.best.pulse
    if bounds and (pulse.clip(*bounds) != pulse).any():  # A control in a subspace can be.
        listed = ", ".join(c.name for c in constraints)
        return f"No pulse was found that meets the bounds together with {listed}. Relax one."
    beside = f", beside {', '.join(others)}" if others else ""
    cure = "Relax one of them or, if you know that they can be met, start nearer to them."
    if worst < 1e-8:
        cure = "That is round-off. If a function subtracts a constant, move it into `equals`."
    closest = f"at the closest, {notices.listed(unmet)}{beside}"
    return f"No pulse was found that meets the constraints: {closest}. {cure}"
