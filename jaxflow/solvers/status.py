"""How a run ended, decided in this one place."""

from jaxflow.arrays import namespace, select
from jaxflow.solvers.algorithm import Count, Flag, Status, first_of
from jaxflow.solvers.loop import Incumbent
from jaxflow.solvers.optimality import AT_CEILING, at_ceiling
from jaxflow.solvers.program import Program
from jaxflow.solvers.restarts import State
from jaxflow.solvers.settings import Settings

# When J can rise no further, a projected gradient below this marks an optimum. A search that
# compares values of J resolves it to about 1e-7; the flow stops on |ΔJ| long before that.
OPTIMAL, _OPTIMAL_FOR_FLOW = 1e-5, 1e-3


def done(state: State, settings: Settings) -> Flag:
    """Whether there is nothing more to do under these settings."""
    return state.restarts.finished | state.best.at_limit(settings)


def creeping(program: Program, best: Incumbent) -> Flag:
    """Whether the run ended on a plateau that is not known to be an optimum.

    Without a span, the gradient is relative to J's curvature along it. In a narrow valley that is
    the curvature across, so the gradient is tiny however far the optimum lies.
    """
    unproved = (best.projected_gradient > OPTIMAL) | (not program.objective.spanned)
    return (best.ending == Status.PLATEAU) & unproved


def status(program: Program, settings: Settings, state: State) -> Count:
    """The status of a run as it stands, for filled settings."""
    best, finished, ending = state.best, state.restarts.finished, state.best.ending
    size, xp = best.projected_gradient, namespace(state.best, settings, program.objective.span)
    settled = best.gain <= abs(settings.tol)
    unmoved = best.objective - state.restarts.stationary <= AT_CEILING * program.objective.span
    optimal = size <= xp.where(settled & (settings.tol < 0), _OPTIMAL_FOR_FLOW, OPTIMAL)
    converged = select(
        xp.isnan(settings.target), xp.int64(Status.CONVERGED), xp.int64(Status.BELOW_TARGET)
    )
    return first_of(
        ((settings.max_steps == 0) & (best.steps < 0), Status.MAX_STEPS),
        (~done(state, settings), Status.RUNNING),
        (best.steps < 0, Status.INFEASIBLE),
        (best.objective >= settings.target, Status.TARGET_REACHED),
        (at_ceiling(program, best.objective), converged),
        (finished & unmoved, Status.STATIONARY_START),
        (settled & (settings.tol > 0), converged),
        (~(finished | settled | (ending == Status.CONVERGED)), Status.MAX_STEPS),
        ((ending == Status.SINGULAR) & ~((best.steps > 0) & (size <= OPTIMAL)), Status.SINGULAR),
        (creeping(program, best) & xp.isnan(settings.target), Status.PLATEAU),
        (creeping(program, best), Status.BELOW_TARGET),
        (optimal, converged),
        (~xp.isfinite(best.objective + size) | (ending == Status.NON_FINITE), Status.NON_FINITE),
        (ending == Status.TOO_MANY_REJECTIONS, Status.TOO_MANY_REJECTIONS),
        (True, Status.STALLED),
    )
