"""The one rule for what follows when a search ends.

A search that stalls at the best point goes on with the algorithm's other stage. Otherwise the run
starts again from that point plus jitter, a little more each time, and keeps whichever is better.
The rule runs in NumPy between calls of the loop, or in JAX inside a transformation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from jaxflow.arrays import certainly, is_traced, namespace, select
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.optimality import at_ceiling, is_low
from jaxflow.solvers.policies import ALL_RESTARTS, RESTART_SIZES
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Count, Flag, Vector
from jaxflow.solvers.state import Incumbent, Restarts, Search, State, Status

# The stages take turns for as long as a round gains this share of J's span and size.
_WORTH_A_ROUND = 1e-12


def first_state(program: Program, algorithm: Algorithm, variables: Vector) -> State:
    """A run whose first trial is these variables, once moved into the bounds and the subspaces."""
    best = Incumbent(variables, np.zeros(program.rows), shared=algorithm.blank_shared(program))
    stages = algorithm.stages(program)
    stage = _first_stage(program, algorithm, stages)
    searches = _searches(program, stages, stage, program.space.admit(variables), np.True_)
    return State(best, searches, Restarts(stage))


def without_restarts(state: State) -> State:
    return state._replace(restarts=state.restarts._replace(number=np.int64(ALL_RESTARTS)))


def needs_exact_derivatives(program: Program, search: Search, has_settled: bool) -> bool:
    """Whether a search has ended for a reason that rough derivatives could have given falsely.

    A stage that stalls with under two rejections in a row has only given way to another.
    """
    gave_way = search.status == Status.STALLED and search.rejections < 2
    needs_none = search.status in (Status.RUNNING, Status.INFEASIBLE)
    is_in_doubt = has_settled or not (needs_none or gave_way)
    return is_in_doubt and not at_ceiling(program, search.point.value)


def restart(
    program: Program,
    algorithm: Algorithm,
    stages: Sequence[Algorithm],
    state: State,
    jitter: Callable[[Count], Vector],
) -> State:
    """The state with a new search or marked as finished, if the present search has ended."""
    best, _, tried = state
    xp = namespace(best, tried)
    searches = [search for search in state.searches if search is not None]
    is_running = reduce(xp.logical_and, [s.status == Status.RUNNING for s in searches], np.True_)
    if certainly(is_running):
        return state
    ended_at_best = reduce(
        xp.logical_or, [s.at_best & (s.status != Status.RUNNING) for s in searches]
    )

    # How the run stands.
    infeasible = ~best.started
    flat_start = best.status == Status.STATIONARY_START
    is_level = flat_start | (best.status == Status.CONVERGED) | (best.status == Status.PLATEAU)
    flat_guess = (best.steps == 0) & is_level
    is_blocked = infeasible | flat_guess
    low = is_low(program, best.objective)
    can_improve = infeasible | (xp.isfinite(best.objective) & ~at_ceiling(program, best.objective))

    # What follows.
    last_stage = np.int64(len(stages) - 1)
    round_gained = (
        (last_stage > 0) & _is_definite(program) & (best.objective > tried.at_last_switch)
    )
    has_other_stage = (tried.stage < last_stage) | round_gained
    switches = can_improve & ended_at_best & ~is_level & ~infeasible & has_other_stage
    allowed = algorithm.restart_budget(program).allowed(infeasible, flat_guess, low)
    perturbs = can_improve & ~switches & (tried.number < allowed)
    only_nudges = (tried.number == 0) & ~is_blocked & ~low

    # A nudge tests for a saddle, which the last stage does more cheaply.
    first_stage = _first_stage(program, algorithm, stages)
    restart_stage = select(only_nudges & (not program.interior), last_stage, first_stage)
    worth_a_round = _WORTH_A_ROUND * (program.objective.span + abs(best.objective))
    leaves_trap = perturbs & ~only_nudges & ~is_blocked
    following = Restarts(
        stage=select(switches, last_stage - tried.stage, restart_stage),
        number=tried.number + perturbs,
        at_last_switch=select(switches, best.objective + worth_a_round, tried.at_last_switch),
        at_flat_guess=select(flat_start, best.objective, tried.at_flat_guess),
        at_trap=select(leaves_trap, xp.minimum(tried.at_trap, best.objective), tried.at_trap),
        before_any_step=tried.before_any_step | (perturbs & is_blocked),
        finished=~(switches | perturbs),
        gave_up_roughness=tried.gave_up_roughness,
    )
    if certainly(following.finished):
        return State(best, (None,) * len(stages), following)
    start = best.variables
    if not certainly(~perturbs):
        start = select(perturbs, _perturbed(program, best, tried.number, jitter), start)
    new_searches = _searches(program, stages, following.stage, start, switches)
    return select(is_running, state, State(best, new_searches, following))


def _perturbed(
    program: Program, best: Incumbent, number: Count, jitter: Callable[[Count], Vector]
) -> Vector:
    """Where the restart of this number begins."""
    xp = namespace(best, number)
    number = xp.minimum(number, ALL_RESTARTS - 1)
    is_odd = number % 2 == 1
    # A corner of the bounds can hold the restoration too, so every other try starts afar.
    centre = select(~best.started & is_odd, program.space.corner(number == 1), best.variables)
    # Tight limits take most of the jitter off again, so half the tries start from the guess.
    centre = select(best.started & is_odd & program.interior, program.space.guess, centre)
    return program.perturbed(centre, xp.asarray(RESTART_SIZES)[number] * jitter(number))


def _is_definite(program: Program) -> Flag:
    return np.True_ if program.objective.definite is None else program.objective.definite


def _first_stage(program: Program, algorithm: Algorithm, stages: Sequence[Algorithm]) -> Count:
    """The last stage needs no sum of squares."""
    own = np.int64(algorithm.first_stage(program))
    return select(_is_definite(program), own, np.int64(len(stages) - 1))


def _searches(
    program: Program, stages: Sequence[Algorithm], stage: Count, start: Vector, at_best: Flag
) -> tuple[Search | None, ...]:
    return tuple(
        algorithm.search_from(program, start, at_best)
        if is_traced(start, stage) or i == stage
        else None
        for i, algorithm in enumerate(stages)
    )
