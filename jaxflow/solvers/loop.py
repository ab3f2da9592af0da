"""The one compiled loop: restore a trial, evaluate it, judge it, and propose the next.

It has no callbacks and never raises. It runs for a given number of trials, and its state holds
everything needed to go on, so a run does not depend on how it is cut into chunks.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar, branch, joined, select
from jaxflow.module import with_fields
from jaxflow.solvers.history import COLUMNS, Table
from jaxflow.solvers.methods.algorithm import Algorithm, Proposal, Trial
from jaxflow.solvers.optimality import Linearisation, at_ceiling, linearise, stationarity
from jaxflow.solvers.policies import PLATEAU
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.restoration import FEASIBLE
from jaxflow.solvers.settings import Stopping
from jaxflow.solvers.shapes import Count, Flag, Vector
from jaxflow.solvers.state import Incumbent, Search, Status, first_of

# Trials in a row that may fail to count as a step.
_PATIENCE = 400


class _Carry(NamedTuple):
    best: Incumbent
    search: Search
    table: Table
    trials: Count


def iterate(
    program: Program,
    algorithm: Algorithm,
    stopping: Stopping,
    best: Incumbent,
    search: Search,
    trials: Count,
    entries: int,
) -> tuple[Incumbent, Search, Table]:
    """Make up to `trials` trials. The table has a row for each step, while its `entries` last."""
    program = with_fields(program, spare_rows=algorithm.fitted_rows(program))

    def is_going(carry: _Carry) -> Flag:
        is_running = carry.search.status == Status.RUNNING
        return is_running & ~stopping.stops(carry.best) & (carry.trials < trials)

    def once(carry: _Carry) -> _Carry:
        new_best, new_search, row = _advance(program, algorithm, carry.best, carry.search)
        place = carry.best.steps - best.steps  # A row that is no step is overwritten by the next.
        table = lax.dynamic_update_index_in_dim(carry.table, row, place, 0)
        return _Carry(new_best, new_search, table, carry.trials + 1)

    table = jnp.zeros((entries, columns(program, algorithm)))
    end = lax.while_loop(is_going, once, _Carry(best, search, table, jnp.zeros((), int)))
    return end.best, end.search, end.table


def columns(program: Program, algorithm: Algorithm) -> int:
    """The length of a row of the history."""
    return len(COLUMNS) + program.scalars + algorithm.gram_size(program) ** 2


def _advance(
    program: Program, algorithm: Algorithm, best: Incumbent, search: Search
) -> tuple[Incumbent, Search, Vector]:
    """One trial, and its row of the history."""
    trial = _tried(program, algorithm, best, search)
    here = linearise(program, branch(trial.accepted, trial.point, search.point))
    proposal = algorithm.propose(program, here, trial, search.memory)

    steepness, is_flat = stationarity(program, here)
    since_step = jnp.where(trial.is_step, 0, search.since_step + 1)
    is_weary = since_step >= _PATIENCE
    gives_up = is_weary | (proposal.status != Status.RUNNING)
    own_status = algorithm.status(program, best, trial, here, is_flat)
    status = first_of(
        (trial.is_start & ~(trial.violation <= FEASIBLE), Status.INFEASIBLE),
        (~trial.is_finite & (trial.is_start | gives_up), Status.NON_FINITE),
        (own_status != Status.RUNNING, own_status),
        (is_weary, Status.STALLED),
        (True, proposal.status),
    )

    best = _recorded(program, best, trial, here, steepness)
    if_at_best = select(trial.at_best, (status, proposal.shared), (best.status, best.shared))
    best = best._replace(status=if_at_best[0], shared=if_at_best[1])
    following = Search(
        point=here.point,
        candidate=proposal.candidate,
        memory=proposal.memory,
        at_best=trial.at_best,
        at_start=jnp.array(False),
        eps=jnp.asarray(proposal.eps, float),
        step=jnp.asarray(proposal.step, float),
        rejections=trial.rejections,
        since_step=since_step,
        status=status,
    )
    return best, following, _row(program, algorithm, best, search, here, proposal)


def _tried(program: Program, algorithm: Algorithm, best: Incumbent, search: Search) -> Trial:
    """The search's candidate, restored, evaluated and judged."""
    is_start = search.at_start
    variables, violation = algorithm.restore(program, search.candidate, is_start)
    point = algorithm.evaluate(program, variables)

    is_finite = algorithm.is_finite(program, point)
    is_feasible = violation <= FEASIBLE
    is_sound = is_finite & is_feasible
    accepted = is_start | (is_sound & algorithm.accepts(search.point, point))
    advances = accepted & is_sound & algorithm.is_step(program, best, point, is_start)
    is_step = jnp.where(best.started, advances, is_feasible)
    is_best = is_step | (~best.started & (violation <= best.violation))
    return Trial(
        point=point,
        previous=search.point,
        violation=violation,
        is_finite=is_finite,
        is_start=is_start,
        is_step=is_step,
        is_best=is_best,
        rejections=jnp.where(accepted, 0, search.rejections + 1),
        at_best=is_best | (search.at_best & (is_start | ~accepted)),
        shared=best.shared,
    )


def _recorded(
    program: Program, best: Incumbent, trial: Trial, here: Linearisation, steepness: Scalar
) -> Incumbent:
    """The incumbent after a trial."""
    value = trial.point.value
    steps = best.steps + trial.is_step
    replaced = best._replace(
        variables=trial.point.variables,
        multipliers=jnp.where(at_ceiling(program, value), 0, here.multipliers),  # All are free.
        objective=value,
        projected_gradient=steepness,
        steps=steps,
        violation=trial.violation,
        gain=jnp.where(trial.is_start, jnp.inf, jnp.abs(value - best.objective)),
        first_objective=jnp.where(best.started, best.first_objective, value),
        window_objective=jnp.where(PLATEAU.ends_window(steps), value, best.window_objective),
    )
    return branch(trial.is_best, replaced, best)._replace(rejected=best.rejected + ~trial.accepted)


def _row(
    program: Program,
    algorithm: Algorithm,
    best: Incumbent,
    search: Search,
    here: Linearisation,
    proposal: Proposal,
) -> Vector:
    """For a step that this search has just made, and that is now the incumbent."""
    eps = jnp.where(search.at_start, proposal.eps, search.eps)
    head = jnp.stack([best.objective, best.projected_gradient, eps, search.step, best.rejected])
    kept = algorithm.gram_size(program)
    return joined(head, here.values[: program.scalars], here.gram[:kept, :kept].ravel())
