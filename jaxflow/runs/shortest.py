"""The shortest pulse."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar, constant
from jaxflow.errors import InputError
from jaxflow.files.saved import folders
from jaxflow.methods import Method, algorithm_of
from jaxflow.model.grid import tail_slots
from jaxflow.model.problem import Problem, fixed_beforehand, jitter_of, program_for, resolution_in
from jaxflow.model.stretching import spiky
from jaxflow.runs import batches, resuming
from jaxflow.runs.clock import search_for
from jaxflow.runs.durations import prepared, starts_for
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
from jaxflow.solvers.derivatives.rules import at_optimum
from jaxflow.solvers.duration.bracketing import LANES, Bracketing
from jaxflow.solvers.duration.goal import Goal, Probe
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.restarts import without_restarts
from jaxflow.solvers.run import Result, run, start
from jaxflow.solvers.settings import Settings, Stopping
from jaxflow.solvers.state import Status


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
    `durations` has what each start found. `Grid.samples` keeps its clock instead, and the search is
    for the fewest whole samples.

    Args:
        method: that of each solve at one duration. By default `Auto()`.
        target: by default 1e-8 below the highest possible J.
        starts: how many pulses to start from, since there are traps at longer times. By default 16.
        max_steps: the most accepted steps of each solve. By default 1000.
        seed: of the jitter that makes the starts differ.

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
        earlier = supervisor.earlier
        devices = supervisor.devices
        method = method_for(method, earlier)
        settings = settings_for(given, earlier)
        search = search_for(problem, method, settings, starts_for(starts, earlier))
        batches.check_room(search.comparable(problem.grid.duration), devices[:LANES])
        if earlier is not None:
            resuming.resume(search, earlier)
        return supervisor.carry_out([search], search.advance(devices), search.solution)


def _transformed(problem: Problem, method: Method, settings: Settings, starts: Any) -> Solution:
    """The search as one loop, and then its result as the root of J(T) = target."""
    algorithm = algorithm_of(method)
    _refuse_what_changes_shape(problem)
    problem, goal = prepared(problem, algorithm, settings, starts)
    problem = fixed_beforehand(problem)
    fixed = goal._replace(
        target=constant(goal.target), duration=constant(goal.duration), guess=constant(goal.guess)
    )
    search = _searched(problem, algorithm, settings, fixed)
    best = search.best
    at_best = problem.stretched(best.duration)
    pulse = program_for(at_best, algorithm).samples(best.variables)
    status = search.status(fixed, spiky(at_best, pulse).any())
    # Where the constraints alone set the duration, J is above the target and tells nothing.
    valid = (status == Status.CONVERGED) & best.settled
    found = Result(
        variables=best.variables,
        objective=jnp.where(best.is_feasible, best.objective, jnp.nan),
        multipliers=best.multipliers,
        projected_gradient=best.projected_gradient,
        steps=jnp.maximum(best.steps, 0),
        rejected=best.rejected,
        status=status,
    )

    def shortfall(duration: Scalar) -> Scalar:
        program = program_for(problem.stretched(duration), algorithm)
        return goal.shortfall(program, at_optimum(program, found, valid).objective)

    duration = lax.custom_root(shortfall, best.duration, lambda _, x: x, lambda g, y: y / g(1.0))
    stretched = problem.stretched(duration)
    program = program_for(stretched, algorithm)
    return traced_solution(stretched, program, at_optimum(program, found, valid))


def _refuse_what_changes_shape(problem: Problem) -> None:
    """Compiled code has one number of samples, and one of a tail's slots."""
    if problem.grid.kind == "samples":
        raise InputError(
            "shortest with Grid.samples is not supported inside jit, vmap or grad: each number of "
            "samples has its own shape. Use Grid.slots there."
        )
    if tail_slots(problem.grid) and resolution_in(problem).substeps:
        raise InputError(
            "shortest with a tail and substeps is not supported inside jit, vmap or grad: the "
            "number of the tail's slots changes with the duration. Call it outside."
        )


def _searched(problem: Problem, algorithm: Algorithm, settings: Settings, goal: Goal) -> Bracketing:
    def probed(search: Bracketing) -> Bracketing:
        lane = search.lanes[0]
        stretched = problem.stretched(lane.duration)
        program, own = lax.stop_gradient((program_for(stretched, algorithm), algorithm))
        jitter = jitter_of(stretched, lane.seed(goal, settings.seed), [0])
        state = without_restarts(start(program, own, lane.first_variables(program, jitter[0])))
        state = state._replace(restarts=state.restarts._replace(finished=~lane.is_live))
        stopping = Stopping.of(lane.settings(program, goal, settings.max_steps), own.default_tol)
        state, _ = run(program, own, stopping, state, jitter)
        return search.after(goal, Probe.of(program, goal, lane.duration, state))

    program = program_for(problem.stretched(jnp.asarray(goal.duration)), algorithm)
    return lax.while_loop(lambda search: ~search.done, probed, Bracketing.start(program, goal))
