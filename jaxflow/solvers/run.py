"""A whole run as one compiled loop, for use inside a JAX transformation."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxflow.arrays import AnyArray, Scalar
from jaxflow.solvers.history import Table
from jaxflow.solvers.loop import columns, iterate
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.restarts import first_state, restart
from jaxflow.solvers.settings import UNLIMITED, Stopping
from jaxflow.solvers.shapes import Column, Count, Vector
from jaxflow.solvers.state import State
from jaxflow.solvers.status import is_done

Jitter = Float[AnyArray, "restarts values"]


class Result(NamedTuple):
    """The numbers of a finished run. The first four have derivatives, and the last two serve those.

    Attributes:
        rejections: how many trials had been rejected at each step.
    """

    variables: Vector
    objective: Scalar
    multipliers: Column
    projected_gradient: Scalar
    steps: Count = None
    rejected: Count = None
    status: Count = None
    restarts: Count = None
    rejections: Int[AnyArray, " steps"] = None


def start(program: Program, algorithm: Algorithm, variables: Vector) -> State:
    """A state for `run`, which needs a search for every stage."""
    state = first_state(program, algorithm, variables)
    first = next(search for search in state.searches if search is not None)
    stages = algorithm.stages(program)
    searches = (stage.search_from(program, first.candidate, first.at_best) for stage in stages)
    return state._replace(searches=tuple(searches))


def run(
    program: Program,
    algorithm: Algorithm,
    stopping: Stopping,
    state: State,
    jitter: Jitter,
    entries: int = 1,
) -> tuple[State, Table]:
    """Search and restart until the run is done. The table is that of the last search."""
    stages = algorithm.stages(program)

    def search(carry: tuple[State, Table]) -> tuple[State, Table]:
        (best, searches, restarts), table = carry
        advanced = []
        for i, (stage, own) in enumerate(zip(stages, searches, strict=True)):
            assert own is not None
            trials = jnp.where(restarts.stage == i, UNLIMITED, 0)
            best, own, table = iterate(program, stage, stopping, best, own, trials, entries)
            advanced.append(own)
        state = State(best, tuple(advanced), restarts)
        return restart(program, algorithm, stages, state, lambda number: jitter[number]), table

    table = jnp.zeros((entries, columns(program, algorithm)))
    return lax.while_loop(lambda carry: ~is_done(carry[0], stopping), search, (state, table))
