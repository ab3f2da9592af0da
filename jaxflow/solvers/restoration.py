"""Newton's method back onto the constraints."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar, branch, joined, select
from jaxflow.solvers.approach import approach
from jaxflow.solvers.program.blocks import DenseRows, Function
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.subproblem import Subproblem
from jaxflow.solvers.shapes import Count, Flag, Vector

T = TypeVar("T")
# `lax.while_loop`, or one that JAX can reverse.
WhileLoop = Callable[[Callable[[T], Flag], Callable[[T], T], T], T]

# A point is on the constraints when every relative error is below this.
FEASIBLE = 5e-13
# The most Newton steps from a start, and from a trial.
FROM_A_START = 200
FROM_A_TRIAL = 20
# Newton's method stops at the first error or, where each of its steps is costly, at the second.
_ROUND_OFF = 4e-15
_INTERIOR_ROUND_OFF = 1e-13
# Below this error, one row's round-off can hide another's progress from the sum of their squares.
_NEAR = 1e-10
# A step that fails is shortened by this factor, down to this share.
_BACKTRACK = 4
_SHORTEST = 1e-9
# The most trials of `approach`: without a propagation in each, and with one.
_CHEAP_TRIALS = 200_000
_COSTLY_TRIALS = 3000


class Restored(NamedTuple):
    """The nearest that the constraints were come to, and the largest relative error there."""

    variables: Vector
    violation: Scalar


class _Iterate(NamedTuple):
    variables: Vector
    rows: DenseRows
    violation: Scalar


class _Newton(NamedTuple):
    here: _Iterate
    share: Scalar  # of the next full step
    count: Count


def restore(
    program: Program, variables: Vector, steps: Count, loop: WhileLoop = lax.while_loop
) -> Restored:
    """By up to so many damped Newton steps."""
    if not program.rows:
        return Restored(variables, jnp.zeros(()))
    enough = _INTERIOR_ROUND_OFF if program.interior else _ROUND_OFF

    def at(variables: Vector) -> _Iterate:
        rows = program.dense_rows(variables)
        local = jnp.abs(program.local_errors(variables))
        errors = joined(jnp.abs(rows.errors), local * ~(local <= FEASIBLE))
        return _Iterate(variables, rows, errors.max())

    def is_unfinished(state: _Newton) -> Flag:
        # Once feasible, the first step that fails to help has met round-off.
        shortest = jnp.where(state.here.violation <= FEASIBLE, 1, _SHORTEST)
        return (state.here.violation > enough) & (state.share >= shortest) & (state.count < steps)

    def step(state: _Newton) -> _Newton:
        here = state.here
        qp = Subproblem.around(program, here.variables, here.rows)
        trial = at(program.space.move(here.variables, state.share * qp.project().step))
        after = qp.distance(program, trial.variables, trial.rows)
        before = qp.distance(program, here.variables, here.rows)
        helps = jnp.where(here.violation < _NEAR, trial.violation < here.violation, after < before)
        share = jnp.where(helps, jnp.minimum(1, _BACKTRACK * state.share), state.share / _BACKTRACK)
        return _Newton(branch(helps, trial, here), share, state.count + 1)

    end = loop(is_unfinished, step, _Newton(at(variables), jnp.ones(()), jnp.zeros((), int))).here
    return Restored(end.variables, jnp.where(jnp.isnan(end.violation), jnp.inf, end.violation))


def newton_steps(is_start: Flag) -> Count:
    return jnp.where(is_start, FROM_A_START, FROM_A_TRIAL)


def restore_from_afar(program: Program, variables: Vector, is_start: Flag) -> Restored:
    """The same, but a start that Newton's method cannot restore is first brought near.

    A start under a costly constraint always is, since Newton's method leaps where that is flat.
    """
    steps = newton_steps(is_start)
    if not program.has_functions:
        return restore(program, variables, steps)
    is_costly = any(isinstance(block, Function) and block.costly for block in program.blocks)
    trials = _COSTLY_TRIALS if is_costly else _CHEAP_TRIALS
    # Attempt 0 is Newton's method alone, and attempt 1 approaches first. They share one copy of it.
    first = int(is_costly)

    def is_wanted(state: tuple[Restored, Count]) -> Flag:
        best, number = state
        return (number == first) | (is_start & (number <= 1) & (best.violation > FEASIBLE))

    def attempt(state: tuple[Restored, Count]) -> tuple[Restored, Count]:
        best, number = state
        approaches = is_start & (number > 0)
        most = approaches * trials  # Under `vmap` both branches run.
        near = lax.cond(approaches, lambda: approach(program, variables, most), lambda: variables)
        found = restore(program, near, steps)
        return select(found.violation <= best.violation, found, best), number + 1

    return lax.while_loop(is_wanted, attempt, (Restored(variables, jnp.inf), first))[0]
