"""The one compiled loop: restore a trial, evaluate it, judge it, and propose the next.

It has no callbacks and never raises. It runs for a given number of trials, and its state holds
everything needed to go on, so a run does not depend on how it is cut into chunks.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflow.solvers.projection import Region
from jaxflow.solvers.restoration import restore
from jaxflow.solvers.stationarity import stationarity
from jaxflow.solvers.stepper import Code, Outcome, Point, Site, Stepper, first_of
from jaxflow.solvers.task import Column, Scalar, Task, Vector

Count = Int[Array, ""]

# The most trials in one call, and so the length of the history's buffer.
CHUNK = 128
# Trials in a row that may fail to beat the best pulse.
_PATIENCE = 400

# A row of the history: these, then the named constraints, then the flattened Gram matrix.
COLUMNS = ("objective", "projected_gradient", "eps", "step", "rejected")


class Stop(NamedTuple):
    """The user's limits. A limit that is off is infinite, or for `tol` negative."""

    max_steps: Count
    target: Scalar
    tol: Scalar


class Best(NamedTuple):
    """The last pulse that counted as a step: the run's result."""

    pulse: Vector
    row: Float[Array, " columns"]
    multipliers: Column
    gain: Scalar
    steps: Count  # −1 until the guess is evaluated


class State(NamedTuple):
    """`point` is where the method stands. It is `best` too, unless the method is exploring."""

    best: Best
    point: Point
    candidate: Vector
    memory: Any
    eps: Scalar
    step: Scalar
    code: Count
    fresh: Bool[Array, ""]
    streak: Count
    idle: Count
    rejected: Count


def start(task: Task, stepper: Stepper, pulse: np.ndarray, earlier: State | None = None) -> State:
    """A state whose next trial is `pulse`, carrying on the result of an `earlier` one."""
    zero: Any = np.float64(0)
    none: Any = np.int64(0)
    named, first = task.constraints.named, cast(Any, pulse)
    row = np.zeros(len(COLUMNS) + named + _gram_size(task, stepper) ** 2)
    blank: Any = {"row": row, "multipliers": np.zeros(named), "gain": zero + np.inf}
    return State(
        best=Best(pulse=first, steps=none - 1, **blank) if earlier is None else earlier.best,
        point=stepper.blank(task, pulse),
        candidate=first,
        memory=stepper.init(task, pulse),
        eps=zero,
        step=zero,
        code=none,
        fresh=cast(Any, np.True_),
        streak=none,
        idle=none,
        rejected=none if earlier is None else earlier.rejected,
    )


def at_limit(best: Best, stop: Stop) -> Any:
    """Whether one of the user's limits ends the run. It takes NumPy and JAX values alike."""
    met = (best.steps >= stop.max_steps) | (best.row[0] >= stop.target) | (best.gain <= stop.tol)
    return met & (best.steps >= 0)


def advance(
    task: Task, stepper: Stepper, stop: Stop, state: State, trials: Count
) -> tuple[State, Float[Array, "CHUNK+1 columns"]]:
    """Make up to `trials` trials. Returns the state, and first in the buffer each step's row."""
    before = state.best.steps

    def going(carry: tuple[State, Array, Count]) -> Array:
        state, _, count = carry
        return (state.code == Code.RUNNING) & ~at_limit(state.best, stop) & (count < trials)

    def once(carry: tuple[State, Array, Count]) -> tuple[State, Array, Count]:
        state, rows, count = carry
        place = state.best.steps - before  # A row that does not count is overwritten by the next.
        state = _trial(task, stepper, state)
        return state, lax.dynamic_update_index_in_dim(rows, state.best.row, place, 0), count + 1

    rows = jnp.zeros((CHUNK + 1, len(state.best.row)))
    return lax.while_loop(going, once, (state, rows, jnp.zeros((), int)))[:2]


def survey(task: Task, point: Point) -> Site:
    """The constraints around a point, and the gradient projected on them."""
    h, slopes = task.constraints.linearise(point.pulse)
    region = Region.around(task, point.pulse, h, slopes).tangent()
    named, square = task.constraints.named, point.gradient @ point.gradient
    cross = (region.rows @ point.gradient)[:named]
    gram = jnp.block([[square, cross], [cross[:, None], region.gram[:named, :named]]])
    # A short step, so that only the bounds and inequalities at hand stop it.
    time = jnp.ones(())
    if region.room is not None or not region.equalities:
        time = 1e-3 * task.length * lax.rsqrt(jnp.where(square > 0, square, 1))
    projection = region.project(time * point.gradient)
    return Site(point, h, region, gram, projection.step / time, projection.multipliers / time)


def _trial(task: Task, stepper: Stepper, state: State) -> State:
    best, fresh = state.best, state.fresh
    pulse, feasible = state.candidate, jnp.array(True)
    if stepper.restores:
        pulse, feasible = restore(task, pulse, jnp.where(fresh, 200, 20))
    trial = stepper.evaluate(task, pulse)
    finite = jnp.isfinite(trial.value + trial.gradient @ trial.gradient)
    if not stepper.restores:
        h, slopes = task.constraints.linearise(pulse)
        finite &= jnp.isfinite(jnp.sum(h + slopes.sum(1)))
    sound = finite & feasible
    moved = fresh | (sound & stepper.accepts(state.point, trial))
    site = survey(task, _select(moved, trial, state.point))
    streak = jnp.where(moved, 0, state.streak + 1)
    outcome = Outcome(state.point, jnp.where(sound, trial.value, jnp.nan), fresh, streak)
    move = stepper.propose(task, site, outcome, state.memory)

    first = best.steps < 0
    gain = trial.value - best.row[0]
    counts = moved & sound
    if stepper.monotone:  # Evaluating a known pulse afresh can gain round-off, which is no step.
        counts &= gain > jnp.where(fresh, 1e-14 * jnp.abs(trial.value), 0)
    counts |= first
    slope, flat, arrived = stationarity(task, site)
    rejected, named = state.rejected + ~moved, task.constraints.named
    head = [trial.value, slope, jnp.where(fresh, move.eps, state.eps), state.step, rejected]
    size = _gram_size(task, stepper)
    row = jnp.concatenate([jnp.stack(head), site.h[:named], site.gram[:size, :size].ravel()])
    gain = jnp.where(first | fresh, jnp.inf, jnp.abs(gain))
    multipliers = jnp.where(arrived, 0, site.multipliers[:named])  # At the ceiling, all are free.
    latest = Best(pulse, row, multipliers, gain, best.steps + 1)

    idle = jnp.where(counts, 0, state.idle + 1)
    watching = fresh | stepper.watches_gradient
    gave_up = (move.code == Code.EXHAUSTED) | (idle >= _PATIENCE)
    code = first_of(
        (fresh & ~feasible, Code.INFEASIBLE),
        (~finite & (fresh | gave_up), Code.NON_FINITE),
        (watching & arrived, Code.CEILING),
        (watching & flat, jnp.where(fresh, int(Code.STATIONARY), int(Code.OPTIMUM))),
        (gave_up, Code.EXHAUSTED),
        (True, move.code),
    )
    return State(
        _select(counts, latest, best),
        site.point,
        move.candidate,
        move.memory,
        jnp.asarray(move.eps, float),
        jnp.asarray(move.step, float),
        code,
        jnp.array(False),
        streak,
        idle,
        rejected,
    )


def _gram_size(task: Task, stepper: Stepper) -> int:
    """How much of Γ the history keeps. Outside the flow, a large one is not worth its memory."""
    named = task.constraints.named
    return 1 if named > 64 and stepper.monotone else named + 1


def _select(condition: Bool[Array, ""], chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
