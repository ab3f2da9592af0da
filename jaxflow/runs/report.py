"""Turn a run into a solution, and put its status into words."""

from collections.abc import Sequence

import numpy as np

from jaxflow.files.saved.records import Record
from jaxflow.model.problem import Problem, formulation, variables_of
from jaxflow.model.values import ConstraintValue
from jaxflow.module import derived
from jaxflow.runs import notices
from jaxflow.runs.run import Run
from jaxflow.runs.solution import WORDS, Solution, traced
from jaxflow.solvers.history import COLUMNS, History, history_of
from jaxflow.solvers.loop import columns
from jaxflow.solvers.methods.flow import MOST_REJECTIONS, GradientFlow
from jaxflow.solvers.optimality import at_ceiling
from jaxflow.solvers.policies import PLATEAU
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.restoration import FEASIBLE
from jaxflow.solvers.run import Result
from jaxflow.solvers.shapes import Pulse, Vector
from jaxflow.solvers.state import Status
from jaxflow.solvers.status import is_creeping, status_of

# In an infeasible run, a constraint with an error below this, and below half the worst, is met.
# Dependent constraints are weighed against each other, which leaves such a trace on each.
_TRACE = 1e-9
# If the worst error is below this, only round-off is in the way.
_ROUND_OFF = 1e-8
_IN_A_VALLEY = (
    "J may yet rise along a narrow valley: give the values like sizes, or J as a SumOfSquares."
)


def solution_of(run: Run, evaluate: bool = False) -> Solution:
    """The run's result so far.

    One that is stopped before its start has J = NaN, unless there is time to `evaluate` it.
    """
    problem = run.working
    best = run.state.best
    started = run.steps >= 0
    pulse = run.pulse_at(best.variables)
    multipliers = run.program.stated_multipliers(best.multipliers) if started else None
    constraints = formulation(problem).values(pulse, multipliers)
    code = Status(int(status_of(run.program, run.stopping, run.state)))
    if not run.is_settled:
        code = Status.RUNNING
    known = evaluate or started or code != Status.RUNNING
    history = _history(run, pulse, constraints, known)
    unknown = np.full(len(problem.ensemble), np.nan) if problem.ensemble else None
    moved = started and run.is_from_guess and _was_moved(run)
    noticed = [*notices.about_the_search(run, moved, constraints)] if run.is_from_guess else []
    if started:
        noticed += notices.about_the_limits(constraints)
    if started or code == Status.MAX_STEPS:
        noticed += notices.about_the_pulse(problem, pulse)
        noticed += notices.about_the_waveform(run, pulse, float(history.objective[-1]))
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
        substeps=run.substeps,
        measurements=None,
        standard_error=None,
        _variables=variables_of(problem, np.array(run.program.mapped(best.variables))),
        _problem=derived(run.problem, "record", Record),  # One for all the runs of a sweep.
        _method=Record(run.method),
        _checkpoint=run.checkpoint(),
    )


def traced_solution(problem: Problem, program: Program, found: Result) -> Solution:
    """The result of a run inside a JAX transformation."""
    pulse = program.samples(found.variables).reshape(problem.guess.shape)
    multipliers = program.stated_multipliers(found.multipliers)
    return traced(
        problem.names,
        problem.units,
        pulse=pulse,
        objective=found.objective,
        steps=found.steps,
        rejected=found.rejected,
        code=found.status,
        constraints=formulation(problem).values(pulse, multipliers),
        projected_gradient=found.projected_gradient,
        grid=problem.grid,
        members=problem.members(pulse),
        variables=variables_of(problem, program.mapped(found.variables)),
    )


def _history(
    run: Run, pulse: Pulse, constraints: Sequence[ConstraintValue], evaluate: bool
) -> History:
    names = formulation(run.problem).scalar_names
    damping = "none"
    if isinstance(run.algorithm, GradientFlow):
        damping = "scaled" if run.algorithm.scaled else "absolute"
    if run.tables:
        return history_of(np.concatenate(run.tables), names, run.methods, damping)
    # J and the constraints where the run stands, and no derivatives.
    value = run.working.value(pulse) if evaluate else np.nan
    row = np.full(columns(run.program, run.stage), np.nan)
    row[: len(COLUMNS)] = value, np.nan, 0, 0, 0
    row[len(COLUMNS) :][: len(names)] = [c.value for c in constraints[: len(names)]]
    return history_of(row[None], names, [run.stage.name], damping)


def _was_moved(run: Run) -> bool:
    if _is_out_of_bounds(run, run.first):
        return True
    if run.settings.seed is None and run.first is run.program.space.guess:
        values = derived(run.working, "values", lambda p: formulation(p).values(p.guess))
    else:
        values = formulation(run.working).values(run.pulse_at(run.first))
    # Without restoration, only the subspaces move a guess.
    held = values if run.algorithm.restores else values[run.program.scalars :]
    return any(value.error > FEASIBLE for value in held)


def _is_out_of_bounds(run: Run, variables: Vector) -> bool:
    """Whether the variables are, or their samples."""
    box = run.program.space.bounds
    if box is not None and (variables != variables.clip(*box)).any():
        return True
    if not run.program.map.curved:
        return False
    low, high = run.problem.bounds.T[..., None]
    pulse = run.pulse_at(variables)
    return bool((abs(pulse - pulse.clip(low, high)) > FEASIBLE * abs(pulse).max()).any())


def _message(
    run: Run, code: Status, history: History, constraints: Sequence[ConstraintValue]
) -> str:
    best = run.state.best
    settings = run.settings
    flow = isinstance(run.algorithm, GradientFlow)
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
                f"J only creeps: {PLATEAU.window} steps gained under 1e-4 of what is gained and of "
                f"what is left. The {size}.{cure}"
            )
        case Status.BELOW_TARGET:
            ending = Status.PLATEAU if is_creeping(run.program, best) else Status.CONVERGED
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
                "safe range. This is the last good pulse."
                + (" Use a smaller step." if flow else "")
            )
        case Status.TOO_MANY_REJECTIONS:
            return f"{MOST_REJECTIONS} steps in a row failed to raise J. The {size}."
    return f"J stopped rising though the {size}. {run.algorithm.advice}"


def _unmet(run: Run, constraints: Sequence[ConstraintValue]) -> str:
    cure = "Relax one of them or, if you know that they can be met, start nearer to them."
    if run.program.map.curved:
        cure = "Relax one of them, or give the pulse a form that can meet them."
    # The samples can be out of their bounds if they are in a subspace, or are not the variables.
    if _is_out_of_bounds(run, run.state.best.variables):
        listed = ", ".join(c.name for c in constraints)
        beside = f" together with {listed}" if listed else ""
        return f"No pulse was found that meets the bounds{beside}. Relax one."
    worst = max((c.error for c in constraints), default=0)
    unmet = [c for c in constraints if not c.error <= min(_TRACE, worst / 2)]
    others = [c.name for c in constraints if c not in unmet]
    if run.program.space.bounds is not None or np.isfinite(run.problem.bounds).any():
        others.append("the bounds")
    beside = f", beside {', '.join(others)}" if others else ""
    if worst < _ROUND_OFF:
        cure = "That is round-off. If a function subtracts a constant, move it into `equals`."
    closest = f"at the closest, {notices.listed(unmet)}{beside}"
    return f"No pulse was found that meets the constraints: {closest}. {cure}"
