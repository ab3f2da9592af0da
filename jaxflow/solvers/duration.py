"""The least duration T at which the best J reaches a target: the rule that picks each next T.

At a fixed T the loop finds φ(T) = max J. Up to the least T, √(ceiling − φ) falls almost linearly,
so the secant method finds where it meets the target, within a bracket. Each solve starts from the
pulse of the one before, and so follows one family of optima. Several lanes do that side by side,
and of two on one path, one goes on. When one ends, a new start takes its place and tries to beat
the best duration so far. As φ may fall as well as rise, one start comes up from far shorter ones.

The rule runs in NumPy between calls of the loop, or in JAX inside a transformation.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflow.arrays import Scalar, namespace, select
from jaxflow.solvers.algorithm import Count, Flag, Status, first_of
from jaxflow.solvers.constraints import Column, Vector
from jaxflow.solvers.optimality import is_low
from jaxflow.solvers.program import Program, Pulse
from jaxflow.solvers.restarts import State
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.status import OPTIMAL

LANES = 4
# A duration is found to this share of itself, and a later start must beat it by the second.
_TOLERANCE, BEATEN = 2e-6, 2e-4
# Without a secant, T changes by the first share, which then doubles up to the second.
_FIRST_STEP, _LONGEST_STEP = 0.04, 0.5
# The search stays within these multiples of the given duration.
SHORTEST, LONGEST = 1e-4, 30.0
# The start from below begins at the first share of the best duration, and rises by the second.
_BELOW, _RISE = 1 / 3, 0.25
# A peak of φ below the target is left once it is bracketed to this share.
_PEAK = 0.03
# Two optima are the same if they differ by under this share of what the last change of T made.
_SAME = 1e-6
_MOST_TRIALS = 80
# A later start is given up once a step raises J by less than this share of its span.
_CREEP = 1e-11
# The noise of each start, relative to the pulse. That of the first only breaks a symmetry.
_SIZES = np.array([0.03, 1, 2, 3])


class Goal(NamedTuple):
    """The target, the given duration, the guess, and how many starts there are."""

    target: Scalar
    duration: Scalar
    guess: Vector
    starts: int

    def stop(self, program: Program) -> Scalar:
        """A J at which a solve may end, since it is plainly above the target."""
        objective = program.objective
        room = objective.ceiling - self.target, objective.span + abs(self.target)
        margin = (xp := namespace(room)).minimum(0.75 * room[0], 1e-3 * room[1])
        return self.target + xp.maximum(margin, 0)

    def limits(self, program: Program, lane: Lane, max_steps: int) -> Settings:
        """Those of a lane's next solve. A later start need not polish an optimum that loses."""
        trying = (lane.until < np.inf) & ~(lane.best.objective >= self.target)
        return Settings(max_steps, self.stop(program), trying * _CREEP * program.objective.span)

    def excess(self, program: Program, value: Scalar) -> Scalar:
        """√(ceiling − J) less the same of the target. With no ceiling, target − J."""
        ceiling, xp = program.objective.ceiling, namespace(self, program.objective.ceiling, value)
        known = ceiling < np.inf
        gaps = (xp.sqrt(xp.where(known, abs(ceiling - j), 0.25)) for j in (value, self.target))
        return (self.target - value) / sum(gaps)

    def seed(self, seed: Any, lane: Lane) -> Count:
        """That of a lane's noise, which differs for every solve."""
        return (
            (0 if seed is None else seed) * self.starts + abs(lane.start)
        ) * _MOST_TRIALS + lane.trials


class Result(NamedTuple):
    """One solve. It has `settled` if it ended by itself: infeasible, or at an optimum.

    Attributes:
        objective: J, or −∞ if the constraints were not met.
        excess: that of `Goal`, or NaN if J is not near φ.
    """

    duration: Scalar
    pulse: Vector
    multipliers: Column
    objective: Scalar = np.float64(-np.inf)
    excess: Scalar = np.float64(np.nan)
    projected_gradient: Scalar = np.float64(np.nan)
    settled: Flag = np.False_
    low: Flag = np.True_
    steps: Count = np.int64(0)
    rejected: Count = np.int64(0)

    @classmethod
    def of(cls, program: Program, goal: Goal, duration: Scalar, state: State) -> Result:
        best, xp = state.best, namespace(state.best, goal)
        value = xp.where((best.steps >= 0) & xp.isfinite(best.objective), best.objective, -np.inf)
        known = xp.isfinite(value) & (value < goal.stop(program))
        excess = goal.excess(program, xp.where(known, value, np.nan))
        numbers = value, excess, best.projected_gradient
        level = (best.projected_gradient <= OPTIMAL) | (best.ending == Status.PLATEAU)
        settled = state.restarts.finished & ((known & level) | (best.steps < 0))
        flags = settled, is_low(program, value)
        return cls(
            duration, best.pulse, best.multipliers, *numbers, *flags, best.steps, best.rejected
        )


class Lane(NamedTuple):
    """One start on its way. It next solves at `duration`, from `pulse` plus so much noise.

    Attributes:
        start: its number, or −1 once it has ended.
        best: its shortest result that reached the target or, before any, its highest.
        below, above: the nearest durations on either side of that which were worse; 0 and ∞.
        last: its latest result with an `excess`.
        until: it ends rather than go to this duration without having reached the target.
        step: the share by which T changes where there is no secant.
        streak: how many results in a row have reached the target.
        longest: the longest duration so far.
        climbing: it goes to ever longer durations, from below or having left a peak behind.
        firm: the solve at `below` had settled.
    """

    start: Count
    duration: Scalar
    pulse: Vector
    noise: Scalar
    best: Result
    last: Result
    until: Scalar = np.float64(np.inf)
    below: Scalar = np.float64(0)
    above: Scalar = np.float64(np.inf)
    step: Scalar = np.float64(_FIRST_STEP)
    streak: Count = np.int64(0)
    trials: Count = np.int64(0)
    longest: Scalar = np.float64(0)
    climbing: Flag = np.False_
    firm: Flag = np.False_

    def first_pulse(self, program: Program, noise: Pulse) -> Vector:
        noisy = program.perturbed(self.pulse, self.noise * noise)
        return select(self.noise > 0, noisy, self.pulse)


class Bracketing(NamedTuple):
    """The whole search. The first of the lanes is the next to be served.

    Attributes:
        best: as for a lane, over all of them.
        sure: whether an optimum shows that `best` cannot be shortened.
        begun: how many starts have been.
        found: the duration at which each start ended, or NaN.
        searched_below: whether the start from below has begun.
    """

    lanes: tuple[Lane, ...]
    best: Result
    sure: Flag
    begun: Count
    found: Float[Any, " starts"]
    searched_below: Flag = np.False_

    @classmethod
    def start(cls, program: Program, goal: Goal) -> Bracketing:
        blank = Result(goal.duration, goal.guess, np.zeros(program.multipliers))
        lanes = tuple(
            Lane(np.int64(i), goal.duration, goal.guess, _SIZES[i], blank, blank)
            for i in range(min(LANES, goal.starts))
        )
        return cls(lanes, blank, np.False_, np.int64(len(lanes)), np.full(goal.starts, np.nan))

    @property
    def done(self) -> Flag:
        return (namespace(self).stack([lane.start for lane in self.lanes]) < 0).all()

    def after(self, goal: Goal, result: Result) -> Bracketing:
        """With the first lane's result taken in, and that lane last. An ended one has none."""
        lane, xp = self.lanes[0], namespace(self, result, goal)
        live = lane.start >= 0
        # If the constraints are never met, the result is that of the given duration.
        counts = live & ((result.objective > -np.inf) | (result.duration == goal.duration))
        best = select(counts & _is_better(goal, result, self.best), result, self.best)
        moved, arrived, proved = _advanced(lane, goal, result)
        succeeded, shortest = best.objective >= goal.target, best.duration
        leads = live & (moved.best.duration == shortest)
        sure = select(leads, proved, self.sure)
        found = xp.where(
            live & arrived & (np.arange(goal.starts) == lane.start), moved.best.duration, self.found
        )

        repeats = [_repeats(lane, result, moved.duration, other) for other in self.lanes[1:]]
        hopeless = ~(moved.best.objective >= goal.target) & (
            (moved.duration >= lane.until)
            | xp.array(repeats, bool).any()
            | (result.duration >= select(succeeded, 1.5 * shortest, LONGEST * goal.duration))
        )
        endless = succeeded & (shortest <= SHORTEST * goal.duration)
        ended = ~live | arrived | hopeless | endless | (moved.trials >= _MOST_TRIALS)
        lanes = (*self.lanes[1:], select(ended, lane._replace(start=np.int64(-1)), moved))
        search = self._replace(lanes=lanes, best=best, sure=sure, found=found)
        more = xp.isfinite(found).any() & (self.begun < goal.starts) & ~endless
        failed = search.done & ~succeeded & ~self.searched_below
        return select(ended & (more | failed), search._with_new_start(goal), search)

    def _with_new_start(self, goal: Goal) -> Bracketing:
        """In place of the last lane. The first such start is the one from below."""
        best, number, xp = self.best, self.begun, namespace(self, goal)
        to_beat = best.duration * (1 - BEATEN)
        centre = select(number % 2 == 1, best.pulse, goal.guess)
        size = xp.asarray(_SIZES)[1 + number % 3]
        first, until = select(
            best.objective >= goal.target,
            (_BELOW * to_beat, to_beat),
            (goal.duration / LONGEST, goal.duration),
        )
        blank = Result(best.duration, best.pulse, best.multipliers)
        single = Lane(number, to_beat, centre, size, blank, blank, until=np.float64(0))
        blank = blank._replace(duration=first)
        rising = Lane(number, first, goal.guess, _SIZES[0], blank, blank, until)
        rising = rising._replace(step=np.float64(_RISE), climbing=np.True_)
        lanes = (*self.lanes[:-1], select(self.searched_below, single, rising))
        return self._replace(lanes=lanes, begun=number + 1, searched_below=np.True_)

    def status(self, goal: Goal, unresolved: Flag) -> Count:
        """How it ended. An `unresolved` pulse has grown until only the grid limits it."""
        best = self.best
        return first_of(
            (~self.done, Status.RUNNING),
            (best.objective == -np.inf, Status.INFEASIBLE),
            (best.objective < goal.target, Status.BELOW_TARGET),
            ((best.duration <= SHORTEST * goal.duration) | unresolved, Status.UNBOUNDED),
            (self.sure, Status.CONVERGED),
            (True, Status.MAX_STEPS),
        )


def _is_better(goal: Goal, new: Result, old: Result) -> Flag:
    shorter = (new.objective >= goal.target) & (new.duration < old.duration)
    return select(old.objective >= goal.target, shorter, new.objective >= old.objective)


def _repeats(lane: Lane, result: Result, following: Scalar, other: Lane) -> Flag:
    """Whether another lane has the same optimum, and goes to the same duration from there.

    Where T does not change J, equal values do not show that the optima are the same.
    """
    apart, moved = (abs(result.excess - x.last.excess) for x in (other, lane))
    alike = result.settled & (apart < _SAME * moved) & (moved > _SAME * abs(result.excess))
    followed = (other.start >= 0) & (other.until >= lane.until)
    together = abs(other.duration - following) <= _TOLERANCE * following
    return alike & followed & together & (other.last.duration == result.duration)


def _advanced(lane: Lane, goal: Goal, result: Result) -> tuple[Lane, Flag, Flag]:
    """The lane after a result; whether it has found its least duration, and that by optima."""
    xp, now, old, last = namespace(lane, result, goal), result.duration, lane.best, lane.last
    reached, before = result.objective >= goal.target, old.objective >= goal.target
    # A tie goes to the longer duration, since more time seldom hurts.
    tie = (now > old.duration) & (result.objective >= old.objective - 1e-9 * abs(old.objective))
    better = _is_better(goal, result, old) | (~before & (tie | lane.climbing))
    best, worse = select(better, (result, old.duration), (old, now))
    below = xp.where(worse < best.duration, worse, lane.below)
    firm = xp.where(worse < best.duration, select(better, old.settled, result.settled), lane.firm)
    above = xp.where(worse > best.duration, worse, lane.above)
    succeeded, streak = reached | before, (lane.streak + 1) * reached

    moved = now - last.duration
    slope = (result.excess - last.excess) / xp.where(moved == 0, np.nan, moved)
    change = -result.excess / xp.where(slope < 0, slope, np.nan)
    narrow = succeeded & (best.duration - below <= _TOLERANCE * now)
    at_root = reached & (abs(change) <= _TOLERANCE * now)

    # A failure may have been a poorer optimum's, so after some successes it is tried again.
    doubted = (streak >= 3) & (below > 0)
    step = xp.where(doubted, 1 - below / now, lane.step)
    below = below * ~doubted
    most = xp.where(~succeeded & (lane.until < np.inf), _RISE, _LONGEST_STEP)
    peaked = ~succeeded & (below > 0) & (above - below <= _PEAK * now)
    longest, climbing = xp.maximum(lane.longest, now), lane.climbing | peaked
    above = xp.where(climbing, np.inf, above)
    upward = ~succeeded & ((above == np.inf) | ((below > 0) & (above + below > 2 * best.duration)))
    near = xp.where(climbing & ~succeeded, longest, best.duration)
    far = xp.where(upward, above, below)
    unknown, step = (far == 0) | (far == np.inf), xp.where(peaked, most, step)
    plain = xp.where(unknown, near * (1 + xp.where(upward, step, -step)), (near + far) / 2)

    # Past the root J is flat and tells nothing, so stay short of it by about the secant's error.
    error = abs(change) * xp.minimum(0.2, 2 * (abs(change) + abs(moved)) / now)
    root = now + change + xp.where(error > _TOLERANCE * now, -error, _TOLERANCE * now / 2)
    root = xp.clip(root, now * (1 - most), now * (1 + most))
    secant = (root - near) * (far - root) > 0

    # A pulse that has achieved nothing may be at a saddle, whatever the duration.
    restarts = best.low & ~succeeded
    following = Lane(
        start=lane.start,
        duration=xp.where(secant, root, plain),
        pulse=select(restarts, goal.guess, select(secant, result.pulse, best.pulse)),
        noise=restarts * _SIZES[1],
        best=best,
        last=select(xp.isnan(result.excess), last, result),
        until=lane.until,
        below=below,
        above=above,
        step=xp.minimum(xp.where(unknown, 2 * step, step), most),
        streak=streak * ~doubted,
        trials=lane.trials + 1,
        longest=longest,
        climbing=climbing,
        firm=firm,
    )
    return following, at_root | narrow, (at_root & result.settled) | (narrow & firm)
