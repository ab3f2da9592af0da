"""One start on its way to its least duration, by secants within a bracket."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxflow.arrays import Scalar, namespace, select
from jaxflow.solvers.duration.goal import Goal, Probe
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.shapes import Count, Flag, Vector

# A duration is found to this share of itself.
_TOLERANCE = 2e-6
MOST_PROBES = 80
# The jitter of each start, relative to the pulse. That of the first only breaks a symmetry.
JITTERS = np.array([0.03, 1, 2, 3])
# Without a secant, T changes by the first share, which then doubles up to the second.
_FIRST_STEP = 0.04
_LONGEST_STEP = 0.5
# A lane that comes up from below rises by this share.
RISE = 0.25
# A peak of φ below the target is left once it is bracketed to this share.
_PEAK = 0.03
# J that differs by less than this share is a tie.
_TIE = 1e-9
# After so many successes in a row, the last failure is tried again.
_SUCCESSES_TO_DOUBT = 3
# A secant's error is taken to be no more than this share of its step.
_MOST_SECANT_ERROR = 0.2
# Two optima are the same if they differ by under this share of what the last change of T made.
_SAME = 1e-6
# A later start is given up once a step raises J by less than this share of its span.
_CREEP = 1e-11


def large_jitter(start: Count) -> Scalar:
    """Later starts take each size but the first in turn."""
    return namespace(start).asarray(JITTERS)[1 + start % (len(JITTERS) - 1)]


class Advance(NamedTuple):
    """A lane after a probe; whether it has found its least duration, and that by optima."""

    lane: Lane
    arrived: Flag
    proved: Flag


class Lane(NamedTuple):
    """It next solves at `duration`, from `variables` plus so much jitter.

    Attributes:
        start: its number, or −1 once it has ended.
        best: its shortest probe that reached the target or, before any, its highest.
        last: its latest probe with a `shortfall`.
        until: it ends rather than go to this duration without having reached the target.
        below, above: the nearest durations on either side of `best` which were worse; 0 and ∞.
        step: the share by which T changes where there is no secant.
        successes: how many probes in a row have reached the target.
        longest: the longest duration so far.
        climbing: it goes to ever longer durations, from below or having left a peak behind.
        below_settled: whether the probe at `below` had.
    """

    start: Count
    duration: Scalar
    variables: Vector
    jitter: Scalar
    best: Probe
    last: Probe
    until: Scalar = np.float64(np.inf)
    below: Scalar = np.float64(0)
    above: Scalar = np.float64(np.inf)
    step: Scalar = np.float64(_FIRST_STEP)
    successes: Count = np.int64(0)
    probes: Count = np.int64(0)
    longest: Scalar = np.float64(0)
    climbing: Flag = np.False_
    below_settled: Flag = np.False_

    @property
    def is_live(self) -> Flag:
        return self.start >= 0

    def first_variables(self, program: Program, jitter: Vector) -> Vector:
        jittered = program.perturbed(self.variables, self.jitter * jitter)
        return select(self.jitter > 0, jittered, self.variables)

    def seed(self, goal: Goal, seed: Count | None) -> Count:
        """That of its jitter, which differs for every solve."""
        start = (0 if seed is None else seed) * goal.starts + abs(self.start)
        return start * MOST_PROBES + self.probes

    def settings(self, program: Program, goal: Goal, max_steps: int) -> Settings:
        """Those of its next solve. A later start need not polish an optimum that loses."""
        is_losing = (self.until < np.inf) & ~goal.is_reached_by(self.best)
        tol = is_losing * _CREEP * program.objective.span
        return Settings(max_steps, goal.plainly_reached(program), tol)

    def repeats(self, other: Lane, probe: Probe, following: Scalar) -> Flag:
        """Whether another lane has this probe's optimum, and goes to the same duration from there.

        Where T does not change J, equal values do not show that the optima are the same.
        """
        apart = abs(probe.shortfall - other.last.shortfall)
        moved = abs(probe.shortfall - self.last.shortfall)
        is_alike = probe.settled & (apart < _SAME * moved) & (moved > _SAME * abs(probe.shortfall))
        goes_as_far = other.is_live & (other.until >= self.until)
        came_together = other.last.duration == probe.duration
        goes_together = abs(other.duration - following) <= _TOLERANCE * following
        return is_alike & goes_as_far & came_together & goes_together

    def after(self, goal: Goal, probe: Probe) -> Advance:
        xp = namespace(self, probe, goal)
        now = probe.duration
        lane = self._bracketed(goal, probe)
        succeeded = goal.is_reached_by(lane.best)

        moved = now - self.last.duration
        slope = (probe.shortfall - self.last.shortfall) / xp.where(moved == 0, np.nan, moved)
        to_root = -probe.shortfall / xp.where(slope < 0, slope, np.nan)
        is_narrow = succeeded & (lane.best.duration - lane.below <= _TOLERANCE * now)
        at_root = goal.is_reached_by(probe) & (abs(to_root) <= _TOLERANCE * now)
        proved = (at_root & probe.settled) | (is_narrow & lane.below_settled)

        # Past the root J is flat and tells nothing, so stay short by about the secant's error.
        error = abs(to_root) * xp.minimum(_MOST_SECANT_ERROR, 2 * (abs(to_root) + abs(moved)) / now)
        root = now + to_root + xp.where(error > _TOLERANCE * now, -error, _TOLERANCE * now / 2)
        following = lane._doubting(now)._aimed(goal, probe, root)
        return Advance(following, at_root | is_narrow, proved)

    def _bracketed(self, goal: Goal, probe: Probe) -> Lane:
        """With the probe as its best, or as an end of the bracket around that."""
        xp = namespace(self, probe, goal)
        old = self.best
        # A tie goes to the longer duration, since more time seldom hurts.
        ties = probe.objective >= old.objective - _TIE * abs(old.objective)
        moves_on = ~goal.is_reached_by(old) & (
            (ties & (probe.duration > old.duration)) | self.climbing
        )
        best, worse = select(goal.prefers(probe, old) | moves_on, (probe, old), (old, probe))
        is_below = worse.duration < best.duration
        return self._replace(
            best=best,
            last=select(xp.isnan(probe.shortfall), self.last, probe),
            below=xp.where(is_below, worse.duration, self.below),
            below_settled=xp.where(is_below, worse.settled, self.below_settled),
            above=xp.where(worse.duration > best.duration, worse.duration, self.above),
            successes=(self.successes + 1) * goal.is_reached_by(probe),
            probes=self.probes + 1,
            longest=xp.maximum(self.longest, probe.duration),
        )

    def _doubting(self, now: Scalar) -> Lane:
        """A failure may have been a poorer optimum's, so after some successes it is tried again."""
        doubts = (self.successes >= _SUCCESSES_TO_DOUBT) & (self.below > 0)
        return self._replace(
            step=namespace(self, now).where(doubts, 1 - self.below / now, self.step),
            below=self.below * ~doubts,
            successes=self.successes * ~doubts,
        )

    def _aimed(self, goal: Goal, probe: Probe, root: Scalar) -> Lane:
        """At the secant's root if that is in the bracket, and otherwise halfway or a step away."""
        xp = namespace(self, probe, goal)
        now = probe.duration
        failing = ~goal.is_reached_by(self.best)
        most = xp.where(failing & (self.until < np.inf), RISE, _LONGEST_STEP)
        at_peak = failing & (self.below > 0) & (self.above - self.below <= _PEAK * now)
        climbing = self.climbing | at_peak
        above = xp.where(climbing, np.inf, self.above)
        step = xp.where(at_peak, most, self.step)

        has_more_room_above = (self.below > 0) & (above + self.below > 2 * self.best.duration)
        goes_up = failing & ((above == np.inf) | has_more_room_above)
        near = xp.where(climbing & failing, self.longest, self.best.duration)
        far = xp.where(goes_up, above, self.below)
        is_open = (far == 0) | (far == np.inf)
        plain = xp.where(is_open, near * (1 + xp.where(goes_up, step, -step)), (near + far) / 2)
        root = xp.clip(root, now * (1 - most), now * (1 + most))
        by_secant = (root - near) * (far - root) > 0

        # A pulse that has achieved nothing may be at a saddle, whatever the duration.
        starts_anew = self.best.low & failing
        variables = select(by_secant, probe.variables, self.best.variables)
        return self._replace(
            duration=xp.where(by_secant, root, plain),
            variables=select(starts_anew, goal.guess, variables),
            jitter=starts_anew * JITTERS[1],
            above=above,
            step=xp.minimum(xp.where(is_open, 2 * step, step), most),
            climbing=climbing,
        )
