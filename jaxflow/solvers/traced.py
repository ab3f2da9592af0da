"""A whole run inside a JAX transformation, and its derivative."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import while_loop

from jaxflow import limits
from jaxflow.arrays import Scalar
from jaxflow.compiling import Compiled
from jaxflow.solvers.algorithm import Count, Flag, Status
from jaxflow.solvers.constraints import Column, Vector
from jaxflow.solvers.flow import Flow
from jaxflow.solvers.loop import COLUMNS, columns
from jaxflow.solvers.method import Method, Noise, run, start
from jaxflow.solvers.optimality import at_ceiling, linearise, stationarity
from jaxflow.solvers.program import Program
from jaxflow.solvers.restoration import restore
from jaxflow.solvers.sensitivity import optimum_tangents
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.status import OPTIMAL, status
from jaxflow.solvers.subproblem import Subproblem


class Outcome(NamedTuple):
    """A run's result. The first four have derivatives; the last two are what those need."""

    pulse: Vector
    objective: Scalar
    multipliers: Column
    projected_gradient: Scalar
    steps: Count = None
    rejected: Count = None
    code: Count = None
    restarts: Count = None
    rejections: Any = None


@partial(Compiled, loop=True)
def outcome(
    program: Program,
    method: Method,
    settings: Settings,
    first: Vector,
    noise: Noise,
    *,
    max_steps: int,
) -> Outcome:
    """Run from the pulse `first`, with filled settings."""
    if not max_steps:  # No optimum, but J has a derivative of its own.
        nothing = jnp.full(program.multipliers, jnp.nan)
        value = program.objective.value(program.tight(first))
        return Outcome(first, value, nothing, jnp.nan, 0, 0, int(Status.MAX_STEPS))
    return _run(
        (program, method, first), *jax.lax.stop_gradient((settings, noise)), max_steps=max_steps
    )


@eqx.filter_custom_jvp
def _run(
    inputs: Any, settings: Settings, noise: Noise, *, max_steps: int, entries: int = 1
) -> Outcome:
    program, method, first = inputs
    state, table = run(program, method, settings, start(program, method, first), noise, entries)
    best, code = state.best, status(program, settings, state)
    multipliers = jnp.where(best.steps < 0, jnp.nan, best.multipliers)
    counts = jnp.maximum(best.steps, 0), best.rejected, code, state.restarts.number
    rejections = table[:, COLUMNS.index("rejected")].astype(int)
    return Outcome(
        best.pulse, best.objective, multipliers, best.projected_gradient, *counts, rejections
    )


@_run.def_jvp
def _differentiated(
    primals: Any, tangents: Any, *, max_steps: int, entries: int = 1
) -> tuple[Outcome, Outcome]:
    program, method, _ = primals[0]
    if isinstance(method, Flow):
        needed = 8.0 * max_steps * (columns(program, method) + program.guess.size / 64)
        limits.check_memory(
            needed, f"The derivative through {max_steps:,} steps", "Lower max_steps."
        )
        found = _run(*primals, max_steps=max_steps, entries=max_steps + 2)
        changes = eqx.filter_jvp(partial(_replayed, found, max_steps), primals[0], tangents[0])[1]
        valid = found.restarts == 0
    else:
        found = _run(*primals, max_steps=max_steps)
        changes = (*optimum_tangents(program, tangents[0][0], *found[:3]), 0.0)
        ended = (found.code >= Status.CONVERGED) & (found.code <= Status.BELOW_TARGET)
        valid = ended & (
            at_ceiling(program, found.objective) | (found.projected_gradient <= OPTIMAL)
        )
    moved = _poisoned(found, changes, valid, tangents[0])
    return found._replace(rejections=found.rejections[:entries]), moved


@eqx.filter_custom_jvp
def at_optimum(program: Program, found: Outcome, valid: Flag) -> Outcome:
    """An optimum that was found elsewhere, with its derivative by the program if it is `valid`."""
    return found


@at_optimum.def_jvp
def _moved(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    (program, _, valid), found = primals, at_optimum(*primals)
    changes = (*optimum_tangents(program, tangents[0], *found[:3]), 0.0)
    return found, _poisoned(found, changes, valid, tangents[0])


def _poisoned(found: Outcome, changes: Any, valid: Flag, tangents: Any) -> Outcome:
    """Unless valid, NaN times every tangent, so that reverse mode too gives it to all inputs."""
    poison = jnp.where(valid, 0, jnp.nan) * sum(t.sum().real for t in jax.tree.leaves(tangents))
    pairs = zip(found[:4], changes, strict=True)
    return Outcome(*(jnp.zeros_like(x) + (0 if t is None else t) + poison for x, t in pairs))


def _replayed(found: Outcome, max_steps: int, program: Program, flow: Flow, first: Vector) -> Any:
    """The flow's accepted steps again, in loops that JAX can reverse. Rejections only set Δs."""
    if flow.gradient == "adjoint":  # The same function, with a derivative at degenerate levels.
        program = replace(program, objective=replace(program.objective, gradient="autodiff"))

    def restored(pulse: Vector, iterations: int) -> Vector:
        if flow.restore:
            pulse, _ = restore(program, pulse, iterations, _reversible(iterations))
            for _ in range(2):  # Newton's method stops when the value is right, not the derivative.
                qp = Subproblem.around(program, pulse, *program.constraints.linearise(pulse))
                pulse = program.move(pulse, qp.project().step)
        return pulse

    def step(state: Any) -> Any:
        k, pulse, carried = state
        total = found.rejections[k + 1]
        shrunk = flow.shrunk(total, total - found.rejections[k])
        here = linearise(program, flow.evaluate(program, pulse))
        pulse, carried, _, _ = flow.step_from(program, here, carried, shrunk, _reversible(64))
        return k + 1, restored(pulse, 20), carried

    state = 0, restored(program.admit(first), 200), flow.blank_memory(program).accepted
    _, pulse, _ = _reversible(max_steps)(lambda s: s[0] < found.steps, jax.checkpoint(step), state)
    here = linearise(program, flow.evaluate(program, pulse))
    multipliers = jnp.where(at_ceiling(program, found.objective), 0, here.multipliers)
    return pulse, here.point.value, multipliers, stationarity(program, here)[0]


def _reversible(most: int) -> Callable[..., Any]:
    """A while loop of at most so many rounds, in one level or, to save memory, in several."""
    return partial(while_loop, max_steps=most, kind="bounded", base=min(max(most, 2), 1024))
