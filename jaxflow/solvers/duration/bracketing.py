"""The whole search: which lanes go on, which end, and which start anew."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflow.arrays import AnyArray, namespace, select
from jaxflow.solvers.duration.goal import Goal, Probe
from jaxflow.solvers.duration.lane import JITTERS, MOST_PROBES, RISE, Lane, large_jitter
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Count, Flag
from jaxflow.solvers.state import Status, first_of

LANES = 4
# A later start must beat the best duration by this share.
BEATEN = 2e-4
# The search stays within these multiples of the given duration.
SHORTEST = 1e-4
LONGEST = 30.0
# A lane that has not reached the target is given up at this multiple of the best duration.
_HOPELESS = 1.5
# The start from below begins at this share of the best duration.
_BELOW = 1 / 3
# Where a held noise has ended the first starts, it goes up to this multiple of their duration.
_BEYOND_NOISE = 4


class Bracketing(NamedTuple):
    """The first of the lanes is the next to be served.

    Attributes:
        best: as for a lane, over all of them.
        proved: whether an optimum shows that `best` cannot be shortened.
        begun: how many starts have been.
        found: the duration at which each start ended, or NaN.
        searched_below: whether the start from below has begun.
    """

    lanes: tuple[Lane, ...]
    best: Probe
    proved: Flag
    begun: Count
    found: Float[AnyArray, " starts"]
    searched_below: Flag = np.False_

    @classmethod
    def start(cls, program: Program, goal: Goal) -> Bracketing:
        blank = Probe(goal.duration, goal.guess, np.zeros(program.rows))
        lanes = tuple(
            Lane(np.int64(i), goal.duration, goal.guess, JITTERS[i], blank, blank)
            for i in range(min(LANES, goal.starts))
        )
        return cls(lanes, blank, np.False_, np.int64(len(lanes)), np.full(goal.starts, np.nan))

    @property
    def done(self) -> Flag:
        return ~namespace(self).stack([lane.is_live for lane in self.lanes]).any()

    def after(self, goal: Goal, probe: Probe) -> Bracketing:
        """With the first lane's probe taken in, and that lane last. An ended one has none."""
        xp = namespace(self, probe, goal)
        lane, *others = self.lanes
        # If the constraints are never met, the result is that of the given duration.
        counts = lane.is_live & (probe.is_feasible | (probe.duration == goal.duration))
        best = select(counts & goal.prefers(probe, self.best), probe, self.best)
        succeeded = goal.is_reached_by(best)
        is_endless = succeeded & (best.duration <= SHORTEST * goal.duration)

        moved, arrived, proved = lane.after(goal, probe)
        repeats = xp.array([lane.repeats(other, probe, moved.duration) for other in others], bool)
        too_long = select(succeeded, _HOPELESS * best.duration, LONGEST * goal.duration)
        is_futile = (moved.duration >= lane.until) | repeats.any() | (probe.duration >= too_long)
        gives_up = (is_futile & ~goal.is_reached_by(moved.best)) | (moved.probes >= MOST_PROBES)
        is_too_noisy = goal.holds_noise & ~moved.best.is_feasible & ~self.searched_below
        ends = ~lane.is_live | arrived | gives_up | is_endless | is_too_noisy

        has_found = lane.is_live & arrived & (np.arange(goal.starts) == lane.start)
        has_the_best = lane.is_live & (moved.best.duration == best.duration)
        search = self._replace(
            lanes=(*others, select(ends, lane._replace(start=np.int64(-1)), moved)),
            best=best,
            proved=select(has_the_best, proved, self.proved),
            found=xp.where(has_found, moved.best.duration, self.found),
        )
        can_beat = xp.isfinite(search.found).any() & (self.begun < goal.starts) & ~is_endless
        all_failed = search.done & ~succeeded & ~self.searched_below
        return select(ends & (can_beat | all_failed), search._with_new_start(goal), search)

    def status(self, goal: Goal, unresolved: Flag) -> Count:
        """How it ended. An `unresolved` pulse has grown until only the grid limits it."""
        best = self.best
        return first_of(
            (~self.done, Status.RUNNING),
            (best.objective == -np.inf, Status.INFEASIBLE),
            (best.objective < goal.target, Status.BELOW_TARGET),
            ((best.duration <= SHORTEST * goal.duration) | unresolved, Status.UNBOUNDED),
            (self.proved, Status.CONVERGED),
            (True, Status.MAX_STEPS),
        )

    def _with_new_start(self, goal: Goal) -> Bracketing:
        """In place of the last lane. The first such start is the one from below."""
        new = select(self.searched_below, self._challenger(goal), self._from_below(goal))
        lanes = (*self.lanes[:-1], new)
        return self._replace(lanes=lanes, begun=self.begun + 1, searched_below=np.True_)

    def _challenger(self, goal: Goal) -> Lane:
        """A lane with one try at beating the best duration, from that pulse or from the guess."""
        best = self.best
        centre = select(self.begun % 2 == 1, best.variables, goal.guess)
        jitter = large_jitter(self.begun)
        blank = Probe(best.duration, best.variables, best.multipliers)
        duration = best.duration * (1 - BEATEN)
        return Lane(self.begun, duration, centre, jitter, blank, blank, until=np.float64(0))

    def _from_below(self, goal: Goal) -> Lane:
        best = self.best
        to_beat = best.duration * (1 - BEATEN)
        longest = select(goal.holds_noise & ~best.is_feasible, _BEYOND_NOISE, 1) * goal.duration
        first, until = select(
            goal.is_reached_by(best),
            (_BELOW * to_beat, to_beat),
            (goal.duration / LONGEST, longest),
        )
        blank = Probe(first, best.variables, best.multipliers)
        lane = Lane(self.begun, first, goal.guess, JITTERS[0], blank, blank, until)
        return lane._replace(step=np.float64(RISE), climbing=np.True_)
