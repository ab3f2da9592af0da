"""A solution on an instrument's samples, and what the instrument costs it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection

import numpy as np

from jaxflow import limits
from jaxflow.errors import Notice
from jaxflow.inputs import as_count
from jaxflow.model.grid import Grid
from jaxflow.model.problem import Problem
from jaxflow.model.regrid import Regridded, resampled, same_slots
from jaxflow.model.values import Evaluation
from jaxflow.solvers.program import Pulse

# A loss of J, as a share of its span, and a drift of a constraint, that count as worse. Rounding to
# 14 bits stays within both.
_LOSS, _DRIFT = 1e-6, 1e-4


class Playback:
    """The pulse on equal samples: each is its mean there, and zeros fill the last ones.

    A phase has no zero, so the controls in `phases` are held instead. They are unwrapped first.
    """

    def __init__(
        self,
        problem: Problem,
        pulse: Pulse,
        period: float,
        granularity: int,
        phases: Collection[int],
    ) -> None:
        own, granularity = problem.grid, as_count(granularity, "granularity", 1)
        blocks = own.duration / period / granularity
        limits.check_count(
            math.ceil(min(blocks, 1e18)) * granularity, limits.MAX_SLOTS, "rate: the samples"
        )
        count = granularity * math.ceil(blocks * (1 - 1e-9))
        padding = count * period - own.duration
        self.padding = padding if padding > 2e-9 * own.duration else 0.0
        self.grid = Grid.slots(own.start, own.stop + self.padding, count)
        self.problem, self.solved = problem, np.atleast_2d(pulse)
        self.pulse = np.array(
            [
                resampled(np.unwrap(row) if k in phases else row, own, self.grid, k in phases)
                for k, row in enumerate(self.solved)
            ]
        )
        if same_slots(own, self.grid):
            self.pulse = self.solved

    @property
    def period(self) -> float:
        return self.grid.duration / len(self.grid)

    def judge(self, played: Pulse, cure: str) -> tuple[Evaluation, list[str]]:
        """J and the constraints of what is played, and what is worse than in the solution.

        `cure` is for what the format's own rounding adds to the resampling.
        """
        on_samples = Regridded(self.problem, self.grid)
        with warnings.catch_warnings(action="ignore", category=Notice):
            solved = self.problem.evaluate(self.solved)
            sampled, found = map(on_samples.evaluate, (self.pulse, played))
        if not (faults := self._faults(solved, found, played)):
            return found, []
        cures, count, unit = [], len(self.grid), f" {self.problem.units.time or ''}".rstrip()
        if self._faults(solved, sampled, self.pulse):
            cures.append(
                f"Solve on the instrument's own samples: {count} slots that last "
                f"{self.grid.duration:.9g}{unit} in all."
            )
        if not cures or self._faults(
            sampled, found, played.clip(*self.problem.bounds.T[..., None])
        ):
            cures.append(cure)
        return found, [f"As it is played, {'; '.join(faults)}. {' '.join(cures)}"]

    def _faults(self, before: Evaluation, after: Evaluation, pulse: Pulse) -> list[str]:
        faults, problem = [], self.problem
        span = float(problem.program.objective.span) or abs(before.objective)
        if (loss := before.objective - after.objective) > _LOSS * span:
            faults.append(f"J is {after.objective:.9g}, which is {loss:.1e} below the solution's")
        errors = {c.name: c.error for c in before.constraints}
        faults += [
            f"{c.name} is {c.value:.6g} against {c.target:.6g}"
            for c in after.constraints
            if c.error > errors[c.name] + _DRIFT
        ]
        for name, row, (low, high) in zip(problem.names, pulse, problem.bounds, strict=True):
            if abs(row - row.clip(low, high)).max() > _DRIFT * abs(pulse).max():
                faults.append(f"{name} leaves its bounds [{low:g}, {high:g}]")
        return faults
