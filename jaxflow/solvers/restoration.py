"""Newton's method back onto the constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflow.arrays import Scalar, branch, joined, select
from jaxflow.solvers.constraints import Column, Rows, Vector
from jaxflow.solvers.feasibility import approach
from jaxflow.solvers.program import Program
from jaxflow.solvers.subproblem import Subproblem

# A pulse is on the constraints when every relative error is below this.
FEASIBLE = 5e-13
# Newton's method stops at the first or, where each of its steps is costly, at the second.
_ROUND_OFF, _INTERIOR_ROUND_OFF = 4e-15, 1e-13
# The most trials of `approach`: without a propagation in each, and with one.
_APPROACH = 200_000, 3000


class _Iterate(NamedTuple):
    pulse: Vector
    h: Column
    jacobian: Rows
    error: Scalar


def restore(
    program: Program, pulse: Vector, iterations: Any, loop: Callable[..., Any] = lax.while_loop
) -> tuple[Vector, Scalar]:
    """The nearest that Newton's method comes to the constraints, and the largest error there."""
    constraints = program.constraints
    if not program.multipliers:
        return pulse, jnp.zeros(())
    enough = _INTERIOR_ROUND_OFF if program.interior else _ROUND_OFF

    def at(pulse: Vector) -> _Iterate:
        h, jacobian = constraints.linearise(pulse)
        errors = jnp.abs(constraints.drifts(pulse, h, jacobian))
        local = jnp.abs(program.drifts(pulse))
        return _Iterate(pulse, h, jacobian, joined(errors, local * ~(local <= FEASIBLE)).max())

    def unfinished(state: tuple[_Iterate, Scalar, Array]) -> Array:
        here, fraction, count = state
        # Once feasible, the first step that fails to help has met round-off.
        least = jnp.where(here.error <= FEASIBLE, 1, 1e-9)
        return (here.error > enough) & (fraction >= least) & (count < iterations)

    def newton(state: tuple[_Iterate, Scalar, Array]) -> tuple[_Iterate, Scalar, Array]:
        here, fraction, count = state
        qp = Subproblem.around(program, here.pulse, here.h, here.jacobian)
        trial = at(program.move(here.pulse, fraction * qp.project().step))
        now, before = (qp.distance(program, x.pulse, x.h) for x in (trial, here))
        # Near the end, one row's round-off can hide another's progress from the distance.
        better = jnp.where(here.error < 1e-10, trial.error < here.error, now < before)
        kept = branch(better, trial, here)
        return kept, jnp.where(better, jnp.minimum(1, 4 * fraction), fraction / 4), count + 1

    end, _, _ = loop(unfinished, newton, (at(pulse), jnp.ones(()), jnp.zeros((), int)))
    return end.pulse, jnp.where(jnp.isnan(end.error), jnp.inf, end.error)


def restore_trial(program: Program, pulse: Vector, fresh: Array) -> tuple[Vector, Scalar]:
    """The same for a trial. A start that Newton's method cannot restore is first brought near."""
    iterations, costly = jnp.where(fresh, 200, 20), program.constraints.propagates
    if not program.constraints.functions:
        return restore(program, pulse, iterations)

    def attempt(state: tuple[Vector, Scalar, int]) -> tuple[Vector, Scalar, int]:
        trials = (fresh & (state[2] > 0)) * _APPROACH[costly]
        near = lax.cond(trials > 0, lambda: approach(program, pulse, trials), lambda: pulse)
        found = restore(program, near, iterations)
        best, error = select(found[1] <= state[1], found, state[:2])
        return best, error, state[2] + 1

    def unmet(state: tuple[Vector, Scalar, int]) -> Array:
        return (state[2] == costly) | (fresh & (state[2] < 2) & (state[1] > FEASIBLE))

    return lax.while_loop(unmet, attempt, (pulse, jnp.inf, int(costly)))[:2]
