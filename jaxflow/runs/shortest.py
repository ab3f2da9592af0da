"""The shortest pulse."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar, constant
from jaxflow.files import folders
from jaxflow.model.problem import Problem
from jaxflow.model.stretching import spiky
from jaxflow.runs import batches, resuming
from jaxflow.runs.durations import DurationSearch, prepared, starts_for
from jaxflow.runs.progress import Progress
from jaxflow.runs.report import traced_solution
from jaxflow.runs.solution import Solution
from jaxflow.runs.solve import (
    checked,
    inside_jax,
    method_for,
    refuse_inside_jax,
    settings_for,
)
from jaxflow.runs.supervise import Supervisor
from jaxflow.solvers import method as methods
from jaxflow.solvers.algorithm import Status
from jaxflow.solvers.duration import LANES, Bracketing, Goal, Result
from jaxflow.solvers.method import Method
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.traced import Outcome, at_optimum


def shortest(
    problem: Problem,
    method: Method | str | None = None,
    *,
    target: Scalar | None = None,
    starts: int | None = None,
    max_steps: int | None = None,
    seed: int | None = None,
    max_time: float | None = None,
    out: folders.Folder | None = None,
    resume: bool | Solution = False,
    force: bool = False,
    progress: Callable[[Progress], Any] | bool | None = None,
) -> Solution:
    """Find the least duration T at which J reaches the target under all the constraints.

    The grid is stretched, and keeps its number of slots. The search begins at the problem's own
    duration, which may be too long or too short. The result's `grid.duration` is T, and its
    `durations` has what each start found.

    Args:
        method: that of each solve at one duration. By default `Auto()`.
        target: by default 1e-8 below the highest possible J.
        starts: how many pulses to start from, since there are traps at longer times. By default 16.
        max_steps: the most accepted steps of each solve. By default 1000.
        seed: of the noise that makes the starts differ.

    The other arguments are those of `solve`. It works inside `jax.jit`, `jax.vmap` and `jax.grad`
    too, where dT/dθ = −(∂J/∂θ)/(∂J/∂T) at the optimum.

    Examples:
        >>> flip = jf.Problem(
        ...     system=jf.System(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]]),
        ...     grid=jf.Grid.slots(0, 5, 10),
        ...     objective=jf.StateTransfer([1, 0], [0, 1]),
        ...     bounds=(-1, 1),
        ...     guess=0.5,
        ... )
        >>> print(f"{jf.shortest(flip).grid.duration:.3f}")
        3.141
    """
    given = {"max_steps": max_steps, "target": target, "seed": seed}
    if inside_jax(checked(problem), method, given):
        refuse_inside_jax(out=out, resume=resume, progress=progress, max_time=max_time)
        return _transformed(problem, method_for(method, None), settings_for(given, None), starts)
    with Supervisor(folders.RUN, out, resume, force, progress, max_time) as supervisor:
        earlier, devices = supervisor.earlier, supervisor.devices
        method, settings = method_for(method, earlier), settings_for(given, earlier)
        search = DurationSearch(problem, method, settings, starts_for(starts, earlier))
        batches.check_room(search.comparable(problem.grid.duration), devices[:LANES])
        if earlier is not None:
            resuming.resume(search, earlier)
        return supervisor.carry_out([search], search.advance(devices), search.solution)


def _transformed(problem: Problem, method: Method, settings: Settings, starts: Any) -> Solution:
    """The search as one loop, and then its result as the root of J(T) = target."""
    problem, goal = prepared(problem, method, settings, starts)
    fixed = goal._replace(**{key: constant(getattr(goal, key)) for key in Goal._fields[:3]})
    search = _searched(problem, method, settings, fixed)
    best = search.best
    code = search.status(
        fixed, spiky(problem.stretched(best.duration), best.pulse[: problem.guess.size]).any()
    )
    # Where the constraints alone set the duration, J is above the target and tells nothing.
    valid = (code == Status.CONVERGED) & best.settled
    value, steps = (
        jnp.where(best.objective > -jnp.inf, best.objective, jnp.nan),
        jnp.maximum(best.steps, 0),
    )
    found = Outcome(
        best.pulse, value, best.multipliers, best.projected_gradient, steps, best.rejected, code
    )

    def excess(duration: Scalar) -> Scalar:
        program = problem.stretched(duration).program_for(method)
        return goal.excess(program, at_optimum(program, found, valid).objective)

    duration = lax.custom_root(excess, best.duration, lambda _, x: x, lambda g, y: y / g(1.0))
    program = (stretched := problem.stretched(duration)).program_for(method)
    return traced_solution(stretched, program, at_optimum(program, found, valid))


def _searched(problem: Problem, method: Method, settings: Settings, goal: Goal) -> Bracketing:
    def solved(search: Bracketing) -> Bracketing:
        lane = search.lanes[0]
        stretched = problem.stretched(lane.duration)
        program, own = lax.stop_gradient((stretched.program_for(method), method))
        noise = stretched.noise(goal.seed(settings.seed, lane), [0])
        state = methods.start(program, own, lane.first_pulse(program, noise[0])).final()
        state = state._replace(restarts=state.restarts._replace(finished=lane.start < 0))
        limits = goal.limits(program, lane, settings.max_steps).filled(False)
        state, _ = methods.run(program, own, limits, state, noise)
        return search.after(goal, Result.of(program, goal, lane.duration, state))

    first = Bracketing.start(
        problem.stretched(jnp.asarray(goal.duration)).program_for(method), goal
    )
    return lax.while_loop(lambda search: ~search.done, solved, first)
