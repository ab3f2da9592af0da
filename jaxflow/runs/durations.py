"""The search for the least duration between calls of the compiled loop, and its result."""

from __future__ import annotations

import abc
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxflow.errors import InputError, Notice
from jaxflow.inputs import as_count
from jaxflow.methods import Method, algorithm_of
from jaxflow.model.constraints.integrals import held_noises
from jaxflow.model.problem import Problem, for_chosen_device, jitter_of, program_for
from jaxflow.model.stretching import reachable, spiky, stretchable
from jaxflow.model.values import Durations
from jaxflow.resources import MAX_LANES, check_count
from jaxflow.runs import batches
from jaxflow.runs.report import solution_of
from jaxflow.runs.run import Run
from jaxflow.runs.solution import (
    WORDS,
    Solution,
    checkpoint_of,
    flat_variables,
    from_stored,
    stored,
)
from jaxflow.solvers.duration.bracketing import BEATEN, LANES, SHORTEST, Bracketing
from jaxflow.solvers.duration.goal import Goal, Probe
from jaxflow.solvers.duration.lane import Lane
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.state import Status
from jaxflow.version import VERSION

STARTS = 16
REFUSED = "At a duration of"


def prepared(
    problem: Problem, algorithm: Algorithm, settings: Settings, starts: int | None
) -> tuple[Problem, Goal]:
    """The checked problem in the form that is stretched, and what to search for."""
    if not algorithm.finds_optima:
        raise InputError(
            f"method {algorithm.name!r} with shortest is not supported: it neither holds the "
            "constraints nor ends at an optimum. Use the method 'auto'."
        )
    if settings.tol is not None:
        raise InputError("tol: the shortest pulse needs each optimum exactly. Leave it out.")
    as_count(settings.max_steps, "max_steps", 1)
    starts = as_count(STARTS if starts is None else starts, "starts", 1)
    check_count(starts, MAX_LANES, "starts")
    problem = stretchable(problem)
    target = reachable(problem, settings.target)
    guess = program_for(problem, algorithm).space.guess
    holds_noise = np.bool_(any(map(held_noises, problem.constraints)))
    return problem, Goal(target, problem.grid.duration + np.float64(0), guess, starts, holds_noise)


def starts_for(starts: int | None, earlier: Solution | None) -> int | None:
    return earlier.durations.starts if starts is None and earlier and earlier.durations else starts


class SearchForDuration(abc.ABC):
    """What the searches share: their goal, their log of solves, and how they report."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        starts: int | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> None:
        algorithm = algorithm_of(method)
        self.problem, self.goal = prepared(for_chosen_device(problem), algorithm, settings, starts)
        self.method = method
        self.parameters = parameters or {}
        self.settings = replace(settings, target=float(self.goal.target))
        self.program = program_for(self.problem, algorithm)
        self.log: list[Sequence[float]] = []  # The duration, J and start of each solve.
        self.refusal = ""  # Why the problem could not be stated at some duration.
        self.round: list[Run | None] = []
        self._begin()

    @property
    @abc.abstractmethod
    def done(self) -> bool: ...

    @property
    @abc.abstractmethod
    def lanes(self) -> tuple[int, int]:
        """How many starts have ended, and how many there are."""

    @abc.abstractmethod
    def advance(self, devices: Sequence[jax.Device], width: int | None = None) -> Iterator[bool]:
        """Go on until done, yielding as `batches.advance` does."""

    @abc.abstractmethod
    def resume(self, earlier: Solution, checkpoint: dict[str, Any] | None) -> None:
        """Go on where an earlier search stood or, with other settings, from its pulse."""

    @property
    def steps(self) -> int:
        return max([0, *(run.steps for run in self.round if run)])

    @property
    def objective(self) -> float:
        values = [self._highest(), *(run.objective for run in self.round if run)]
        return float(np.fmax.reduce([np.nan, *(value for value in values if value > -np.inf)]))

    def solution(self) -> Solution:
        """The shortest pulse so far or, if none has reached the target, the best."""
        found = self._best_so_far()
        spikes = spiky(self.problem.stretched(found.grid.duration), found.pulse)
        # One that was resumed has its refusal already.
        noticed = dict.fromkeys(filter(None, (self.refusal, *found.notices)))
        code = self._status(found, bool(spikes.any()))
        duration, objective, start = np.reshape(self.log, (-1, 3)).T
        durations = Durations(
            self._found(), self.goal.starts, duration, objective, start.astype(int)
        )
        search = {"settings": self._identity(), **self._state()}
        return replace(
            found,
            status=WORDS[code],
            message=self._message(code, found, durations, spikes),
            notices=tuple(noticed),
            settings=self.settings,
            parameters=self.parameters,
            durations=durations,
            _checkpoint=(checkpoint_of(found) or {"version": None}) | {"search": search},
        )

    def comparable(self, duration: float) -> Run:
        """A run of which a result at this duration could be."""
        return Run(self.problem.stretched(duration), self.method, self.settings)

    @abc.abstractmethod
    def _begin(self) -> None:
        """Set up the search itself."""

    @abc.abstractmethod
    def _best_so_far(self) -> Solution: ...

    @abc.abstractmethod
    def _highest(self) -> float:
        """J of the best solve, or −∞."""

    @abc.abstractmethod
    def _status(self, found: Solution, is_spiky: bool) -> Status: ...

    @abc.abstractmethod
    def _is_settled(self) -> bool:
        """Whether the best solve ended by itself."""

    @abc.abstractmethod
    def _found(self) -> tuple[float, ...]:
        """As for `Durations`."""

    @abc.abstractmethod
    def _state(self) -> dict[str, Any]:
        """What `resume` needs, as plain data."""

    def _identity(self) -> list[Any]:
        return [VERSION, self.settings.target, self.settings.max_steps, self.goal.starts]

    def _saved_search(
        self, earlier: Solution, checkpoint: dict[str, Any] | None
    ) -> dict[str, Any] | None:
        """An earlier search's state, if this one can go on from it. Then it takes over its log."""
        saved = (checkpoint or {}).get("search")
        tried = earlier.durations
        if not (saved and tried and list(saved["settings"]) == self._identity()):
            cause = "The saved run is no search with these settings by this release"
            warnings.warn(f"{cause}, so a new one starts from its pulse.", Notice, 5)
            return None
        self.log = [*zip(tried.duration, tried.objective, tried.start, strict=True)]
        self.refusal = next((text for text in earlier.notices if text.startswith(REFUSED)), "")
        return saved

    def _message(self, code: Status, found: Solution, durations: Durations, spikes: Any) -> str:
        unit = f" {found.units.time}" if found.units.time else ""
        time = f"{found.grid.duration:.7g}{unit}"
        target = f"{self.settings.target:.12g}"
        least = durations.duration.min(initial=np.inf)
        most = durations.duration.max(initial=0)
        tried = f"every duration tried, from {least:.4g} to {most:.4g}{unit}"
        if found.grid.start:
            time += f" (from t = {found.grid.start:.7g} to {found.grid.stop:.7g})"
        match code:
            case Status.RUNNING:
                return "The search was stopped early. It can be resumed."
            case Status.INFEASIBLE:
                return f"The constraints were missed at {tried}. At {time}: {found.message}"
            case Status.BELOW_TARGET:
                cure = "Lower the target" if self._is_settled() else "Raise the step limit"
                return (
                    f"The target of {target} was missed at {tried}. J was highest at {time}. "
                    f"{cure}, relax a limit or use more slots."
                )
            case Status.UNBOUNDED if found.grid.duration <= SHORTEST * self.goal.duration:
                return (
                    f"The duration shrinks without end: J reaches {target} even in {time}. Limit "
                    "the controls or, if that is a plausible time, start nearer to it."
                )
            case Status.UNBOUNDED:
                names = ", ".join(np.array(found.names)[spikes])
                return (
                    f"The pulse grows without end: at {time}, {names} has spikes that only the "
                    "slots' width limits. Give it bounds."
                )
            case Status.CONVERGED:
                return f"The least duration found in which J reaches {target} is {time}."
        return (
            f"J reaches {target} in {time}, but a shorter solve ended before its optimum, so less "
            "may do. Resume with a higher step limit."
        )


class DurationSearch(SearchForDuration):
    """Solves at the durations that `Bracketing` asks for, a round of all its lanes at a time."""

    def _begin(self) -> None:
        self.search = Bracketing.start(self.program, self.goal)
        self.best: Run | Solution | None = None
        self.latest = self.problem  # Lanes often ask for the same duration.

    @property
    def done(self) -> bool:
        return bool(self.search.done)

    @property
    def lanes(self) -> tuple[int, int]:
        ended = int(self.search.begun) - sum(int(lane.is_live) for lane in self.search.lanes)
        return self.goal.starts if self.done else ended, self.goal.starts

    def advance(self, devices: Sequence[jax.Device], width: int | None = None) -> Iterator[bool]:
        while not self.done:
            self.round = self.round or self._next_round()
            runs = [run for run in self.round if run]
            yield from batches.advance(runs, devices, width, min(LANES, self.goal.starts))
            for run in self.round:
                self._absorb(run)
            self.round = []
        yield True

    def resume(self, earlier: Solution, checkpoint: dict[str, Any] | None) -> None:
        saved = self._saved_search(earlier, checkpoint)
        if saved is None:
            guess = self.program.space.completed(flat_variables(earlier))
            self.goal = self.goal._replace(duration=np.float64(earlier.grid.duration), guess=guess)
            self.search = Bracketing.start(self.program, self.goal)
            return
        self.goal = self.goal._replace(duration=saved["goal"][0], guess=saved["goal"][1])
        leaves = [np.asarray(leaf)[()] for leaf in saved["leaves"]]
        self.search = jax.tree.unflatten(jax.tree.structure(self.search), leaves)
        self.best = earlier if self.log else None
        self.round = self._next_round() if saved["round"] else []
        for run, data in zip(self.round, saved["round"], strict=True):
            if run:
                run.resume(from_stored(data), data["checkpoint"])

    def _best_so_far(self) -> Solution:
        best = self.best or next(filter(None, self.round), None) or self._run(self.search.lanes[0])
        return best if isinstance(best, Solution) else solution_of(best)

    def _highest(self) -> float:
        return float(self.search.best.objective)

    def _status(self, found: Solution, is_spiky: bool) -> Status:
        return Status(int(self.search.status(self.goal, np.bool_(is_spiky))))

    def _is_settled(self) -> bool:
        return bool(self.search.best.settled)

    def _state(self) -> dict[str, Any]:
        return {
            "goal": self.goal[1:3],
            "leaves": jax.tree.leaves(self.search),
            "round": [run and stored(solution_of(run)) for run in self.round],
        }

    def _run(self, lane: Lane) -> Run:
        if self.latest.grid.duration != lane.duration:
            self.latest = self.problem.stretched(float(lane.duration))
        settings = lane.settings(self.program, self.goal, self.settings.max_steps)
        return Run(self.latest, self.method, settings.checked())

    def _next_round(self) -> list[Run | None]:
        runs: list[Run | None] = [None] * len(self.search.lanes)
        for i, lane in enumerate(self.search.lanes):
            if not lane.is_live:
                continue
            try:
                run = self._run(lane)
            except InputError as error:
                self.refusal = f"{REFUSED} {lane.duration:.6g}, {error}"
                continue
            variables = lane.variables
            if lane.jitter:
                jitter = jitter_of(run.problem, lane.seed(self.goal, self.settings.seed), [0])[0]
                variables = lane.first_variables(run.program, jitter)
            runs[i] = run.search_from(variables)
        return runs

    def _absorb(self, run: Run | None) -> None:
        lane = self.search.lanes[0]
        probe = Probe(lane.duration, lane.variables, lane.best.multipliers, settled=np.True_)
        if run:
            probe = Probe.of(run.program, self.goal, lane.duration, run.state)
        if lane.is_live:
            value = probe.objective if probe.is_feasible else np.nan
            self.log.append((lane.duration, value, lane.start))
        self.search = self.search.after(self.goal, probe)
        if run and self.search.best is probe:
            self.best = run

    def _found(self) -> tuple[float, ...]:
        best = self.search.best
        distinct = []
        if self.goal.is_reached_by(best):
            distinct = [float(best.duration)]
            for duration in np.sort(self.search.found).tolist():
                if duration * (1 - BEATEN) > distinct[-1]:
                    distinct.append(duration)
        return tuple(distinct)
