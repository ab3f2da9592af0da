"""How a run ended, decided in this one place."""

import numpy as np

from jaxflow.arrays import namespace, select
from jaxflow.solvers.optimality import AT_CEILING, at_ceiling
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.settings import Stopping
from jaxflow.solvers.shapes import Count, Flag
from jaxflow.solvers.state import Incumbent, State, Status, first_of

# When J can rise no further, a projected gradient below this marks an optimum. A search that
# compares values of J resolves it to about 1e-7.
OPTIMAL = 1e-5
# An algorithm's default tolerance on |ΔJ| stops it long before that.
_OPTIMAL_BY_DEFAULT_TOL = 1e-3


def is_done(state: State, stopping: Stopping) -> Flag:
    """Whether there is nothing more to do under these rules."""
    return state.restarts.finished | stopping.stops(state.best)


def is_creeping(program: Program, best: Incumbent) -> Flag:
    """Whether the run ended on a plateau that is not known to be an optimum.

    Without a span, the gradient is relative to J's curvature along it. In a narrow valley that is
    the curvature across, so the gradient is tiny however far the optimum lies.
    """
    unproved = (best.projected_gradient > OPTIMAL) | (not program.objective.spanned)
    return (best.status == Status.PLATEAU) & unproved


def status_of(program: Program, stopping: Stopping, state: State) -> Count:
    """The status of a run as it stands."""
    best, _, restarts = state
    xp = namespace(best, stopping, program.objective.span)
    steepness = best.projected_gradient
    has_target = ~xp.isnan(stopping.target)
    converged = select(has_target, np.int64(Status.BELOW_TARGET), np.int64(Status.CONVERGED))
    plateau = select(has_target, np.int64(Status.BELOW_TARGET), np.int64(Status.PLATEAU))

    never_left_guess = (
        best.objective - restarts.at_flat_guess <= AT_CEILING * program.objective.span
    )
    ended_itself = (
        restarts.finished | stopping.has_settled(best) | (best.status == Status.CONVERGED)
    )
    stepped_to_optimum = (best.steps > 0) & (steepness <= OPTIMAL)
    optimal = xp.where(best.gain <= stopping.default_tol, _OPTIMAL_BY_DEFAULT_TOL, OPTIMAL)
    non_finite = ~xp.isfinite(best.objective + steepness) | (best.status == Status.NON_FINITE)
    return first_of(
        ((stopping.max_steps == 0) & ~best.started, Status.MAX_STEPS),
        (~is_done(state, stopping), Status.RUNNING),
        (~best.started, Status.INFEASIBLE),
        (best.objective >= stopping.target, Status.TARGET_REACHED),
        (at_ceiling(program, best.objective), converged),
        (restarts.finished & never_left_guess, Status.STATIONARY_START),
        (best.gain <= stopping.tol, converged),
        (~ended_itself, Status.MAX_STEPS),
        ((best.status == Status.SINGULAR) & ~stepped_to_optimum, Status.SINGULAR),
        (is_creeping(program, best), plateau),
        (steepness <= optimal, converged),
        (non_finite, Status.NON_FINITE),
        (best.status == Status.TOO_MANY_REJECTIONS, Status.TOO_MANY_REJECTIONS),
        (True, Status.STALLED),
    )
