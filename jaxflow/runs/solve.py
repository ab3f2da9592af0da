"""One run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
from equinox.internal import nondifferentiable

from jaxflow.arrays import Scalar, is_traced
from jaxflow.compiling import is_transformed
from jaxflow.errors import InputError
from jaxflow.files.saved import folders
from jaxflow.inputs import require_float64
from jaxflow.methods import Auto, Method, algorithm_of, as_method
from jaxflow.model.problem import Problem, fixed_beforehand, program_for, restart_jitter
from jaxflow.runs import batches, hosts, placement, resuming
from jaxflow.runs.progress import Progress
from jaxflow.runs.report import solution_of, traced_solution
from jaxflow.runs.run import Run, first_variables
from jaxflow.runs.solution import Solution
from jaxflow.runs.supervise import Supervisor
from jaxflow.solvers.derivatives.rules import result_of
from jaxflow.solvers.settings import Settings, Stopping


def solve(
    problem: Problem,
    method: Method | str | None = None,
    *,
    max_steps: int | None = None,
    target: Scalar | None = None,
    tol: Scalar | None = None,
    seed: int | None = None,
    max_time: float | None = None,
    out: folders.Folder | None = None,
    resume: bool | Solution = False,
    force: bool = False,
    progress: Callable[[Progress], Any] | bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Solution:
    """Maximise the problem's objective under its constraints.

    Args:
        method: by default `Auto()`, which has nothing to tune.
        max_steps: the most accepted steps, counting those before a resume. By default 1000.
        target: stop once J is this high.
        tol: stop once a step changes J by no more than this; 0 turns the test off. By default it
            is off, except for `Flow`, where it is 1e-10.
        seed: start from the guess plus seeded jitter, as that run of a sweep over seeds does.
        max_time: stop after so many seconds of this call, with the status "max_time".
        out: a folder for checkpoints and the result.
        resume: go on from this solution or, if True, from the run in `out`. The method and
            settings that are not given are the earlier run's.
        force: replace a run in `out`.
        progress: True draws a bar. A function is called with a `Progress` about twice a second.
        devices: those that share the members or the states. By default, as many of this process's
            as the problem is worth. They may be those of all the hosts of `jax.distributed`.

    Ctrl-C ends the run with the status "interrupted" and the best pulse so far.

    It works inside `jax.jit`, `jax.vmap` and `jax.grad`, without `out`, `resume`, `progress`,
    `max_time` and `devices`. The flow is differentiated through its steps. Any other method is
    differentiated at its optimum, where dJ/dθ = ∂J/∂θ − λ·∂(h − target)/∂θ, and has NaN derivatives
    if it did not converge.

    Examples:
        >>> def best(fluence):
        ...     held = [jf.Fluence(equals=fluence)]
        ...     return jf.solve(jf.load_problem("two-level").replace(constraints=held))
        >>> worth = jax.grad(lambda fluence: best(fluence).objective)(0.1)
        >>> bool(np.isclose(worth, best(0.1).constraint("fluence").multiplier))
        True
    """
    given = {"max_steps": max_steps, "target": target, "tol": tol, "seed": seed}
    if inside_jax(checked(problem), method, given):
        refuse_inside_jax(
            out=out, resume=resume, progress=progress, max_time=max_time, devices=devices
        )
        return _transformed(problem, method_for(method, None), settings_for(given, None))
    chosen = None if devices is None else placement.as_devices(devices)
    planned = nullcontext() if chosen is None else jax.default_device(hosts.own(chosen)[0])
    with Supervisor(folders.RUN, out, resume, force, progress, max_time) as supervisor, planned:
        earlier = supervisor.earlier
        run = Run(problem, method_for(method, earlier), settings_for(given, earlier))
        if earlier is not None and earlier.measurements is not None:
            return resuming.with_its_problem(run, earlier)
        used = chosen or placement.worth_using(run, supervisor.devices)
        supervisor.is_joint = hosts.own(used) != used
        batches.check_room(run, hosts.own(used))
        if earlier is not None:
            resuming.resume(run, earlier)
        calls = batches.advance([run], used, divides=True)
        return supervisor.carry_out([run], calls, lambda: solution_of(run))


def inside_jax(*arguments: Any) -> bool:
    """Whether JAX follows an argument, or is compiling: then even a new constant is a tracer."""
    return is_transformed() and is_traced(arguments, jax.device_put(0))


def refuse_inside_jax(**arguments: Any) -> None:
    for key, value in arguments.items():
        if value is not None and value is not False:
            raise InputError(f"{key}: it cannot be used inside jit, vmap or grad. Leave it out.")


def _transformed(problem: Problem, method: Method, settings: Settings) -> Solution:
    algorithm = algorithm_of(method)
    problem = fixed_beforehand(problem)
    program = program_for(problem, algorithm)
    if settings.seed is not None and not (algorithm.finds_optima and settings.max_steps):
        fault = "seed: its jitter has no derivative by the problem, and this result depends on it."
        nondifferentiable(
            (problem.system, problem.ensemble, problem.grid, problem.envelope), msg=fault
        )
    stopping = Stopping.of(settings, algorithm.default_tol)
    first = first_variables(problem, program, settings.seed)
    jitter = restart_jitter(problem, settings.seed)
    found = result_of(program, algorithm, stopping, first, jitter, max_steps=settings.max_steps)
    return traced_solution(problem, program, found)


def checked(problem: Any) -> Problem:
    require_float64()
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: give a jaxflow.Problem, not {type(problem).__name__}. For a file or a "
            "built-in name, use jaxflow.load_problem."
        )
    return problem


def method_for(method: Any, earlier: Solution | None) -> Method:
    if method is not None:
        return as_method(method)
    if earlier is None:
        return Auto()
    if earlier.method is None:
        raise InputError("method: an optax optimiser is not saved with its run. Give it again.")
    return earlier.method


def settings_for(given: dict[str, Any], earlier: Solution | None) -> Settings:
    changes = {key: value for key, value in given.items() if value is not None}
    return replace(Settings() if earlier is None else earlier.settings, **changes).checked()
