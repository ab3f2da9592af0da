"""Newton's method back onto the constraints. It needs no propagation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxflow.solvers.projection import Region
from jaxflow.solvers.task import Column, Rows, Scalar, Task, Vector

# A pulse is on the constraints when every relative error is below this.
FEASIBLE = 5e-13
_ROUND_OFF = 4e-15


class _Iterate(NamedTuple):
    values: Vector
    h: Column
    slopes: Rows
    error: Scalar


def restore(
    task: Task, values: Vector, iterations: Int[Array, ""]
) -> tuple[Vector, Bool[Array, ""]]:
    """A pulse near `values` that meets the constraints and bounds, and whether one was found.

    If none was, the pulse is the one that came closest.
    """
    constraints = task.constraints
    if not len(constraints.lower):
        return values, jnp.array(True)

    def at(values: Vector) -> _Iterate:
        h, slopes = constraints.linearise(values)
        return _Iterate(values, h, slopes, jnp.abs(constraints.drifts(values, h, slopes)).max())

    def unfinished(state: tuple[_Iterate, Scalar, Array]) -> Array:
        here, fraction, count = state
        # Once feasible, the first step that fails to help has met round-off.
        least = jnp.where(here.error <= FEASIBLE, 1, 1e-9)
        return (here.error > _ROUND_OFF) & (fraction >= least) & (count < iterations)

    def newton(state: tuple[_Iterate, Scalar, Array]) -> tuple[_Iterate, Scalar, Array]:
        here, fraction, count = state
        region = Region.around(task, here.values, here.h, here.slopes)
        trial = at(task.move(here.values, fraction * region.project().step))

        def distance(h: Column) -> Scalar:
            excess = h - jnp.clip(h, constraints.lower, constraints.upper)
            return jnp.sum(jnp.where(jnp.diagonal(region.gram) > 0, excess**2 / region.damping, 0))

        # Near the end, one row's round-off can hide another's progress from the distance.
        better = jnp.where(
            here.error < 1e-10, trial.error < here.error, distance(trial.h) < distance(here.h)
        )
        kept = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, here)
        return kept, jnp.where(better, jnp.minimum(1, 4 * fraction), fraction / 4), count + 1

    end, _, _ = lax.while_loop(unfinished, newton, (at(values), jnp.ones(()), jnp.zeros((), int)))
    return end.values, end.error <= FEASIBLE
