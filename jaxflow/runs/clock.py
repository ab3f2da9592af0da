"""The search for the fewest samples of a clock. Each count has a shape, and so code, of its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxflow.errors import InputError
from jaxflow.methods import Method
from jaxflow.model.problem import Problem, form_of, jitter_of
from jaxflow.model.resampling import stretched_row
from jaxflow.runs import batches
from jaxflow.runs.durations import REFUSED, DurationSearch, SearchForDuration
from jaxflow.runs.report import solution_of
from jaxflow.runs.run import Run
from jaxflow.runs.solution import Solution, flat_variables
from jaxflow.solvers.duration.bracketing import LANES
from jaxflow.solvers.duration.counting import Counting
from jaxflow.solvers.duration.goal import Probe
from jaxflow.solvers.duration.lane import JITTERS, large_jitter
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.shapes import Vector
from jaxflow.solvers.state import Status


class SampleSearch(SearchForDuration):
    """Solves with the numbers of samples that `Counting` asks for, a round of starts at a time."""

    def _begin(self) -> None:
        self.search = Counting(len(self.problem.grid), self.goal.starts)
        self.best: Solution | None = None
        self.origin: Solution | None = None  # An earlier run, whose pulse takes the guess's place.

    @property
    def done(self) -> bool:
        return self.search.following is None

    @property
    def lanes(self) -> tuple[int, int]:
        return int(self.done), 1

    def advance(self, devices: Sequence[jax.Device], width: int | None = None) -> Iterator[bool]:
        while (count := self.search.following) is not None:
            first = self.search.starts_at(count)
            starts = range(first, min(first + LANES, self.goal.starts))
            try:
                runs = self._runs(count, starts)
            except InputError as error:
                self.refusal = f"{REFUSED} {count / self._rate:.6g}, {error}"
                self.search = self.search.refused(count)
                continue
            self.round = list(runs)
            yield from batches.advance(runs, devices, width, min(LANES, self.goal.starts))
            self._absorb(count, starts, runs)
            self.round = []
        yield True

    def resume(self, earlier: Solution, checkpoint: dict[str, Any] | None) -> None:
        """A round that was cut short is made again."""
        saved = self._saved_search(earlier, checkpoint)
        if saved is None:
            self.search = Counting(len(earlier.grid), self.goal.starts)
            self.origin = earlier
            return
        self.search = Counting.of(saved["counting"])
        self.best = earlier if self.log else None

    @property
    def _rate(self) -> float:
        return float(self.problem.grid.rate or 0)

    def _best_so_far(self) -> Solution:
        first = next(filter(None, self.round), None)
        return self.best or solution_of(first or self.comparable(self.problem.grid.duration))

    def _highest(self) -> float:
        return self.best.objective if self.best and self.best.started else -np.inf

    def _status(self, found: Solution, is_spiky: bool) -> Status:
        """The clock limits the samples' width, so a spike is no sign that there is no answer."""
        if not self.done:
            return Status.RUNNING
        if not found.started:
            return Status.INFEASIBLE
        if self.search.fewest is None:
            return Status.BELOW_TARGET
        return Status.CONVERGED if self.search.is_proved else Status.MAX_STEPS

    def _is_settled(self) -> bool:
        return self.best is not None and self.best.status != "max_steps"

    def _found(self) -> tuple[float, ...]:
        return () if self.search.fewest is None or not self.best else (self.best.grid.duration,)

    def _state(self) -> dict[str, Any]:
        return {"counting": self.search.plain()}

    def _runs(self, count: int, starts: range) -> list[Run]:
        """Even starts go on from the best pulse so far, and odd ones from the guess."""
        problem = self.problem.stretched(count / self._rate)
        settings = Settings(self.settings.max_steps, self.goal.plainly_reached(self.program))
        runs = []
        for start in starts:
            run = Run(problem, self.method, settings.checked())
            known = self.best or self.origin
            centre = run.first if known is None or start % 2 else self._carried(known, run)
            size = large_jitter(start) if start > 1 else JITTERS[0]
            seed = (self.settings.seed or 0) * self.goal.starts + start
            jitter = size * jitter_of(problem, seed, [0])[0]
            runs.append(run.search_from(run.program.perturbed(centre, jitter)))
        return runs

    def _carried(self, known: Solution, run: Run) -> Vector:
        variables = flat_variables(known)
        if form_of(run.problem) is None:
            rows = np.atleast_2d(known.pulse)
            variables = np.ravel([stretched_row(row, len(run.problem.grid)) for row in rows])
        return run.program.space.completed(variables)

    def _absorb(self, count: int, starts: range, runs: list[Run]) -> None:
        duration = runs[0].problem.grid.duration
        probes = [Probe.of(run.program, self.goal, duration, run.state) for run in runs]
        for start, probe in zip(starts, probes, strict=True):
            self.log.append((duration, probe.objective if probe.is_feasible else np.nan, start))
        leader = int(np.argmax([probe.objective for probe in probes]))
        probe = probes[leader]
        reached = bool(self.goal.is_reached_by(probe))
        is_higher = self.best is None or probe.objective > self._highest()
        if reached or (self.search.fewest is None and is_higher):
            self.best = solution_of(runs[leader])
        self.search = self.search.after(count, len(runs), reached, bool(probe.settled))


def search_for(
    problem: Problem,
    method: Method,
    settings: Settings,
    starts: int | None,
    parameters: dict[str, Any] | None = None,
) -> SearchForDuration:
    """The search that suits the problem's grid."""
    kind = SampleSearch if problem.grid.kind == "samples" else DurationSearch
    return kind(problem, method, settings, starts, parameters)
