"""Newton's method back onto the constraints. It needs no propagation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflow.arrays import Scalar, select
from jaxflow.solvers.constraints import Column, Rows, Vector
from jaxflow.solvers.program import Program
from jaxflow.solvers.subproblem import Subproblem

# A pulse is on the constraints when every relative error is below this.
FEASIBLE = 5e-13
_ROUND_OFF = 4e-15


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
    if not len(constraints.lower):
        return pulse, jnp.zeros(())

    def at(pulse: Vector) -> _Iterate:
        h, jacobian = constraints.linearise(pulse)
        return _Iterate(pulse, h, jacobian, jnp.abs(constraints.drifts(pulse, h, jacobian)).max())

    def unfinished(state: tuple[_Iterate, Scalar, Array]) -> Array:
        here, fraction, count = state
        # Once feasible, the first step that fails to help has met round-off.
        least = jnp.where(here.error <= FEASIBLE, 1, 1e-9)
        return (here.error > _ROUND_OFF) & (fraction >= least) & (count < iterations)

    def newton(state: tuple[_Iterate, Scalar, Array]) -> tuple[_Iterate, Scalar, Array]:
        here, fraction, count = state
        qp = Subproblem.around(program, here.pulse, here.h, here.jacobian)
        trial = at(program.move(here.pulse, fraction * qp.project().step))

        def distance(h: Column) -> Scalar:
            excess = h - constraints.nearest(h)
            return jnp.sum(jnp.where(jnp.diagonal(qp.gram) > 0, excess**2 / qp.damping, 0))

        # Near the end, one row's round-off can hide another's progress from the distance.
        better = jnp.where(
            here.error < 1e-10, trial.error < here.error, distance(trial.h) < distance(here.h)
        )
        kept = select(better, trial, here)
        return kept, jnp.where(better, jnp.minimum(1, 4 * fraction), fraction / 4), count + 1

    end, _, _ = loop(unfinished, newton, (at(pulse), jnp.ones(()), jnp.zeros((), int)))
    return end.pulse, jnp.where(jnp.isnan(end.error), jnp.inf, end.error)
