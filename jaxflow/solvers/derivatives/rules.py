"""A run's result as a differentiable function of its program."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxflow import resources
from jaxflow.compiling import Compiled
from jaxflow.solvers.derivatives.krylov import Inverse, pseudo_inverse
from jaxflow.solvers.derivatives.optimum import optimum_tangents
from jaxflow.solvers.derivatives.replay import replayed
from jaxflow.solvers.history import COLUMNS
from jaxflow.solvers.loop import columns
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.methods.flow import GradientFlow
from jaxflow.solvers.optimality import at_ceiling
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.run import Jitter, Result, run, start
from jaxflow.solvers.settings import Stopping
from jaxflow.solvers.shapes import Flag, Vector
from jaxflow.solvers.state import Status
from jaxflow.solvers.status import OPTIMAL, status_of

# What a run is differentiated by: its program, its algorithm and its first variables.
Inputs = tuple[Program, Algorithm, Vector]

# The replay of a flow keeps about one in so many of its steps' variables.
_STEPS_PER_CHECKPOINT = 64


@partial(Compiled, loop=True)
def result_of(
    program: Program,
    algorithm: Algorithm,
    stopping: Stopping,
    first: Vector,
    jitter: Jitter,
    *,
    max_steps: int,
) -> Result:
    """Run from the variables `first`."""
    if not max_steps:  # No optimum, but J has a derivative of its own.
        unknown = jnp.full(program.rows, jnp.nan)
        value = program.value(program.tight(first))
        return Result(first, value, unknown, jnp.nan, 0, 0, int(Status.MAX_STEPS))
    stopping, jitter = jax.lax.stop_gradient((stopping, jitter))
    return _run((program, algorithm, first), stopping, jitter, max_steps=max_steps)


@eqx.filter_custom_jvp
def at_optimum(
    program: Program, found: Result, valid: Flag, *, inverse: Inverse = pseudo_inverse
) -> Result:
    """An optimum that was found elsewhere, with its derivative by the program if it is `valid`."""
    return found


@at_optimum.def_jvp
def _at_optimum_jvp(
    primals: tuple[Program, Result, Flag], tangents: PyTree, *, inverse: Inverse = pseudo_inverse
) -> tuple[Result, Result]:
    program, _, valid = primals
    found = at_optimum(*primals, inverse=inverse)
    changes = (*optimum_tangents(program, tangents[0], found, inverse), None)
    return found, _valid_or_nan(found, changes, valid, tangents[0])


@eqx.filter_custom_jvp
def _run(
    inputs: Inputs, stopping: Stopping, jitter: Jitter, *, max_steps: int, entries: int = 1
) -> Result:
    program, algorithm, first = inputs
    state = start(program, algorithm, first)
    state, table = run(program, algorithm, stopping, state, jitter, entries)
    best = state.best
    return Result(
        variables=best.variables,
        objective=best.objective,
        multipliers=jnp.where(best.started, best.multipliers, jnp.nan),
        projected_gradient=best.projected_gradient,
        steps=jnp.maximum(best.steps, 0),
        rejected=best.rejected,
        status=status_of(program, stopping, state),
        restarts=state.restarts.number,
        rejections=table[:, COLUMNS.index("rejected")].astype(int),
    )


@_run.def_jvp
def _run_jvp(
    primals: tuple[Inputs, Stopping, Jitter], tangents: PyTree, *, max_steps: int, entries: int = 1
) -> tuple[Result, Result]:
    """The flow is differentiated through its steps, and any other algorithm at its optimum."""
    inputs = primals[0]
    input_tangents = tangents[0]
    program, algorithm, _ = inputs
    if isinstance(algorithm, GradientFlow):
        numbers = max_steps * (columns(program, algorithm) + program.size / _STEPS_PER_CHECKPOINT)
        what = f"The derivative through {max_steps:,} steps"
        resources.check_memory(8.0 * numbers, what, "Lower max_steps.")
        found = _run(*primals, max_steps=max_steps, entries=max_steps + 2)
        _, changes = eqx.filter_jvp(partial(replayed, found, max_steps), inputs, input_tangents)
        valid = found.restarts == 0
    else:
        found = _run(*primals, max_steps=max_steps)
        changes = (*optimum_tangents(program, input_tangents[0], found), None)
        has_ended = (found.status >= Status.CONVERGED) & (found.status <= Status.BELOW_TARGET)
        is_optimal = at_ceiling(program, found.objective) | (found.projected_gradient <= OPTIMAL)
        valid = has_ended & is_optimal
    moved = _valid_or_nan(found, changes, valid, input_tangents)
    return found._replace(rejections=found.rejections[:entries]), moved


def _valid_or_nan(
    found: Result, changes: Sequence[Array | None], valid: Flag, tangents: PyTree
) -> Result:
    """Unless valid, NaN times every tangent, so that reverse mode too gives it to all inputs."""
    total = sum(tangent.sum().real for tangent in jax.tree.leaves(tangents))
    poison = jnp.where(valid, 0, jnp.nan) * total

    def tangent_of(value: Array, change: Array | None) -> Array:
        return jnp.zeros_like(value) + (0 if change is None else change) + poison

    return Result(*map(tangent_of, found, changes))
