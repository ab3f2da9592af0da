"""The state of a whole run, and the one rule for what follows when a search ends.

A search that stalls in the lead goes on with the method's other stage. Otherwise the run starts
again from its best pulse plus noise, a little more each time, and keeps whichever pulse is better.
The rule runs in NumPy between calls of the loop, or in JAX inside a transformation.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxflow.arrays import Scalar, certainly, is_traced, namespace, select
from jaxflow.solvers.algorithm import Algorithm, Count, Flag, Status
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.loop import Incumbent, Search
from jaxflow.solvers.optimality import at_ceiling, is_low
from jaxflow.solvers.program import Program, Pulse

# The noise of each restart, relative to the pulse. The first only breaks a symmetry that may have
# kept the run on a saddle; the others look for another basin.
SIZES = np.array([0.03, 0.3, 1, 1, 2, 1, 2, 3, 1, 2])
# Every method may restart this often from a guess that allows no step or no restoration.
_FROM_THE_GUESS = 4


class Restarts(NamedTuple):
    """What a run has tried.

    Attributes:
        switched: J at the last change of stage.
        stationary: J at a guess where the gradient vanished.
        trap: J at the first optimum that a large restart left.
        before_step: whether a restart came before any step.
    """

    stage: Count
    number: Count = np.int64(0)
    switched: Scalar = np.float64(-np.inf)
    stationary: Scalar = np.float64(-np.inf)
    trap: Scalar = np.float64(np.inf)
    before_step: Flag = np.False_
    finished: Flag = np.False_


class State(NamedTuple):
    """`searches` has one for each stage. Outside a transformation, only the present one."""

    best: Incumbent
    searches: tuple[Search | None, ...]
    restarts: Restarts

    @classmethod
    def start(cls, program: Program, method: Algorithm, pulse: Vector) -> State:
        """A run whose first trial is the pulse, once moved into the bounds and the subspaces."""
        best = Incumbent(pulse, np.zeros(program.multipliers), notes=method.blank_notes(program))
        stages = method.stages(program)
        stage = _first_stage(program, method, stages)
        return cls(
            best, _searches(program, stages, stage, program.admit(pulse), np.True_), Restarts(stage)
        )

    def final(self) -> State:
        """The same with no restart left."""
        return self._replace(restarts=self.restarts._replace(number=np.int64(len(SIZES))))


def restart(
    program: Program,
    method: Algorithm,
    stages: tuple[Algorithm, ...],
    state: State,
    noise: Callable[[Count], Pulse],
) -> State:
    """The state with a new search or marked as finished, if the present search has ended."""
    best, tried, xp = state.best, state.restarts, namespace(state.restarts, state.best)
    searches = [search for search in state.searches if search is not None]
    ending = reduce(xp.maximum, [search.ending for search in searches], 0)
    if certainly(ending == Status.RUNNING):
        return state
    leads = reduce(xp.logical_or, [s.leads & (s.ending != Status.RUNNING) for s in searches])
    first, last = _first_stage(program, method, stages), np.int64(len(stages) - 1)
    infeasible, flat = best.steps < 0, best.ending == Status.STATIONARY_START
    level = flat | (best.ending == Status.CONVERGED) | (best.ending == Status.PLATEAU)
    hopeful = infeasible | (xp.isfinite(best.objective) & ~at_ceiling(program, best.objective))

    progressed = (tried.stage < last) | (
        (last > 0) & _definite(program) & (best.objective > tried.switched)
    )
    switches = hopeful & leads & ~level & ~infeasible & progressed
    blocked = infeasible | ((best.steps == 0) & level & method.monotone)
    allowed = xp.maximum(blocked * _FROM_THE_GUESS, ~infeasible * method.restarts(program))
    # A weak pulse can be a true optimum, where a penalty grows sooner than the fidelity does.
    low = is_low(program, best.objective) & method.monotone
    allowed = xp.maximum(allowed, low * len(SIZES))
    perturbs = hopeful & ~switches & (tried.number < allowed)

    pulse = best.pulse
    if not certainly(~perturbs):
        number = xp.minimum(tried.number, len(SIZES) - 1)
        # A corner of the bounds can hold the restoration too, so every other try starts afar.
        centre = select(infeasible & (number % 2 == 1), _afar(program, number == 1), pulse)
        # Tight limits take most of the noise off again, so half the tries start from the guess.
        centre = select(~infeasible & (number % 2 == 1) & program.interior, program.guess, centre)
        pulse = select(
            perturbs, program.perturbed(centre, xp.asarray(SIZES)[number] * noise(number)), pulse
        )
    probes, scale = (
        (tried.number == 0) & ~blocked & ~low,
        program.objective.span + abs(best.objective),
    )
    tried = Restarts(
        stage=select(
            switches, last - tried.stage, select(probes & (not program.interior), last, first)
        ),
        number=tried.number + perturbs,
        switched=select(switches, best.objective + 1e-12 * scale, tried.switched),
        stationary=select(flat, best.objective, tried.stationary),
        trap=select(
            perturbs & ~probes & ~blocked, xp.minimum(tried.trap, best.objective), tried.trap
        ),
        before_step=tried.before_step | (perturbs & blocked),
        finished=~(switches | perturbs),
    )
    if certainly(tried.finished):
        return State(best, (None,) * len(stages), tried)
    following = State(best, _searches(program, stages, tried.stage, pulse, switches), tried)
    return select(ending == Status.RUNNING, state, following)


def _definite(program: Program) -> Flag:
    return np.True_ if program.objective.definite is None else program.objective.definite


def _first_stage(program: Program, method: Algorithm, stages: tuple[Algorithm, ...]) -> Count:
    return select(
        _definite(program), np.int64(method.first_stage(program)), np.int64(len(stages) - 1)
    )


def _searches(
    program: Program, stages: tuple[Algorithm, ...], stage: Count, pulse: Vector, leads: Flag
) -> tuple[Search | None, ...]:
    wanted = [is_traced(pulse, stage) or i == stage for i in range(len(stages))]
    return tuple(
        Search.start(program, a, pulse, leads) if w else None
        for a, w in zip(stages, wanted, strict=True)
    )


def _afar(program: Program, far: Flag) -> Vector:
    """The guess with each bounded control at its larger bound, or at the middle of the two."""
    if program.bounds is None:
        return program.guess
    xp = namespace(program, far)
    bounded = xp.isfinite(program.bounds[1] - program.bounds[0]) & (program.envelope.ravel() > 0)
    low, high = (xp.where(bounded, end, program.guess) for end in program.bounds)
    return select(far, xp.where(abs(low) < abs(high), high, low), (low + high) / 2)
