"""The one compiled loop: restore a trial, evaluate it, judge it, and propose the next.

It has no callbacks and never raises. It runs for a given number of trials, and its state holds
everything needed to go on, so a run does not depend on how it is cut into chunks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflow.arrays import Scalar, branch, joined, select
from jaxflow.solvers.algorithm import Algorithm, Count, Flag, Status, Trial, first_of
from jaxflow.solvers.constraints import Column, Vector
from jaxflow.solvers.optimality import Point, at_ceiling, linearise, squares, stationarity
from jaxflow.solvers.program import Program
from jaxflow.solvers.restoration import FEASIBLE, restore, restore_trial
from jaxflow.solvers.settings import Settings

# A row of the history: these, then the named constraints, then the flattened Gram matrix.
COLUMNS = ("objective", "projected_gradient", "eps", "step", "rejected")
Table = Float[Any, "steps columns"]

# Trials in a row that may fail to beat the best pulse.
_PATIENCE = 400
# A gradient that would change J by less than this share of its span over a natural length.
_LEVEL = 1e-5
# A restart this near to the best pulse, relative to its size, has only come back to it.
_RETURNED = 3e-4
# On a plateau, so many steps gain under this share of the whole gain and of the gap that is left.
PLATEAU_STEPS, _PLATEAU = 100, 1e-4


class Incumbent(NamedTuple):
    """The last pulse that counted as a step, which is the run's result.

    Attributes:
        steps: −1 until a start is on the constraints. Until then this is the closest attempt.
        violation: the largest relative error of a constraint that is restored.
        gain: |ΔJ| of the last step.
        rejected: all the trials that were, so far.
        ending: that of the last search that stood here.
        marks: J at the start, and at the last multiple of `PLATEAU_STEPS` steps.
    """

    pulse: Vector
    multipliers: Column
    objective: Scalar = np.float64(np.nan)
    projected_gradient: Scalar = np.float64(np.nan)
    steps: Count = np.int64(-1)
    violation: Scalar = np.float64(np.inf)
    gain: Scalar = np.float64(np.inf)
    rejected: Count = np.int64(0)
    ending: Count = np.int64(Status.RUNNING)
    notes: Any = None
    marks: Float[Any, " 2"] = np.zeros(2)

    def at_limit(self, settings: Settings) -> Flag:
        """Whether one of the user's limits ends the run."""
        met = (self.objective >= settings.target) | (self.gain <= abs(settings.tol))
        return (met | (self.steps >= settings.max_steps)) & (self.steps >= 0)


class Search(NamedTuple):
    """One algorithm on its way from one start.

    Attributes:
        leads: whether `point` is the incumbent. A search that starts lower has yet to pass it.
        fresh: `candidate` is the start.
        idle: trials since the last one that counted as a step.
    """

    point: Point
    candidate: Vector
    memory: Any
    leads: Flag
    fresh: Flag = np.True_
    eps: Scalar = np.float64(0)
    step: Scalar = np.float64(0)
    streak: Count = np.int64(0)
    idle: Count = np.int64(0)
    ending: Count = np.int64(Status.RUNNING)

    @classmethod
    def start(cls, program: Program, algorithm: Algorithm, pulse: Vector, leads: Flag) -> Search:
        return cls(algorithm.blank_point(program), pulse, algorithm.blank_memory(program), leads)


def iterate(
    program: Program,
    algorithm: Algorithm,
    settings: Settings,
    best: Incumbent,
    search: Search,
    trials: Count,
    entries: int,
) -> tuple[Incumbent, Search, Table]:
    """Make up to `trials` trials. The table has a row for each step, while its `entries` last."""
    before = best.steps

    def going(carry: tuple[Incumbent, Search, Table, Count]) -> Array:
        best, search, _, count = carry
        return (search.ending == Status.RUNNING) & ~best.at_limit(settings) & (count < trials)

    def once(carry: tuple[Incumbent, Search, Table, Count]) -> Any:
        best, search, table, count = carry
        place = best.steps - before  # A row that does not count is overwritten by the next.
        best, search, row = _trial(program, algorithm, best, search)
        return best, search, lax.dynamic_update_index_in_dim(table, row, place, 0), count + 1

    table = jnp.zeros((entries, columns(program, algorithm)))
    return lax.while_loop(going, once, (best, search, table, jnp.zeros((), int)))[:3]


def columns(program: Program, algorithm: Algorithm) -> int:
    """The length of a row of the history."""
    return len(COLUMNS) + len(program.constraints.names) + _gram_size(program, algorithm) ** 2


def _trial(
    program: Program, algorithm: Algorithm, best: Incumbent, search: Search
) -> tuple[Incumbent, Search, Array]:
    pulse, violation, fresh = search.candidate, jnp.zeros(()), search.fresh
    if algorithm.monotone:
        pulse, violation = restore_trial(program, pulse, fresh)
        pulse = program.tight(pulse)
    elif algorithm.restores:
        pulse, violation = restore(program, pulse, jnp.where(fresh, 200, 20))
    trial, feasible = algorithm.evaluate(program, pulse), violation <= FEASIBLE
    steepness, before = squares(trial.gradient, search.point.gradient)
    finite = jnp.isfinite(trial.value + steepness)
    if not algorithm.restores:
        finite &= program.constraints.finite(pulse)
    sound = finite & feasible
    moved = fresh | (sound & algorithm.accepts(search.point, trial))
    here = linearise(program, branch(moved, trial, search.point))

    first, gain = best.steps < 0, trial.value - best.objective
    # Evaluating a known pulse afresh can gain round-off, which is no step.
    higher = (
        gain > jnp.where(fresh, 1e-14 * jnp.abs(trial.value), 0) if algorithm.monotone else ~fresh
    )
    counts = jnp.where(first, feasible, moved & sound & higher)
    replaces = counts | (first & (violation <= best.violation))
    leads = replaces | (search.leads & (fresh | ~moved))
    streak, idle = jnp.where(moved, 0, search.streak + 1), jnp.where(counts, 0, search.idle + 1)
    last = Trial(
        search.point, jnp.where(sound, trial.value, jnp.nan), fresh, streak, leads, best.notes
    )
    proposal = algorithm.propose(program, here, last, search.memory)

    (size, flat), arrived = stationarity(program, here), at_ceiling(program, here.point.value)
    level = jnp.sqrt(here.gram[0, 0]) * program.length <= _LEVEL * program.objective.span
    gave_up = (proposal.ending != Status.RUNNING) | (idle >= _PATIENCE)
    if algorithm.monotone:  # Where J rises from next to nothing, a small gradient is still growing.
        growing = moved & (steepness > 1.2 * before)
        flat &= first | ~growing
    apart, whole = squares(here.point.pulse - best.pulse, best.pulse)
    returned = ~leads & ~fresh & (apart < _RETURNED**2 * whole)
    returned &= algorithm.monotone and not algorithm.wanders
    marked = counts & ((best.steps + 1) % PLATEAU_STEPS == 0)
    total, lately = trial.value - best.marks
    least = _PLATEAU * jnp.minimum(total, program.objective.ceiling - trial.value)
    ending = first_of(
        (fresh & ~feasible, Status.INFEASIBLE),
        (~finite & (fresh | gave_up), Status.NON_FINITE),
        (first & flat & ~arrived & (level | (not algorithm.monotone)), Status.STATIONARY_START),
        ((fresh | algorithm.monotone) & (arrived | flat), Status.CONVERGED),
        (marked & ~first & (lately < least) & algorithm.monotone, Status.PLATEAU),
        ((idle >= _PATIENCE) | returned, Status.STALLED),
        (True, proposal.ending),
    )
    multipliers = jnp.where(arrived, 0, here.multipliers)  # At the ceiling, all are free.
    gain = jnp.where(fresh, jnp.inf, jnp.abs(gain))
    rejected = best.rejected + ~moved
    latest = Incumbent(pulse, multipliers, trial.value, size, best.steps + counts, violation, gain)
    ended, notes = select(leads, (ending, proposal.notes), (best.ending, best.notes))
    marks = jnp.where(jnp.stack([first, marked]), trial.value, best.marks)
    best = branch(replaces, latest, best._replace(notes=None))
    best = best._replace(rejected=rejected, ending=ended, notes=notes, marks=marks)

    head = [
        trial.value,
        size,
        jnp.where(fresh, proposal.eps, search.eps),
        search.step,
        best.rejected,
    ]
    named, kept = len(program.constraints.names), _gram_size(program, algorithm)
    row = joined(jnp.stack(head), here.h[:named], here.gram[:kept, :kept].ravel())
    eps, step = jnp.asarray(proposal.eps, float), jnp.asarray(proposal.step, float)
    following = (here.point, proposal.candidate, proposal.memory, leads, jnp.array(False))
    return best, Search(*following, eps, step, streak, idle, ending), row


def _gram_size(program: Program, algorithm: Algorithm) -> int:
    """How much of Γ the history keeps. Outside the flow, a large one is not worth its memory."""
    named = len(program.constraints.names)
    return 1 if named > 64 and algorithm.monotone else named + 1
