"""One run between calls of the compiled loop: its state, and its history so far."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxflow.errors import Notice
from jaxflow.model.problem import Problem, for_chosen_device
from jaxflow.runs.solution import Solution
from jaxflow.solvers.algorithm import Algorithm, Status
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.history import as_stated
from jaxflow.solvers.loop import PLATEAU_STEPS, Incumbent, Search, Table
from jaxflow.solvers.method import Method
from jaxflow.solvers.program import Program, Pulse
from jaxflow.solvers.restarts import Restarts, State, restart
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.status import done
from jaxflow.version import VERSION


def first_pulse(problem: Problem, program: Program, seed: Any) -> Vector:
    """The guess, plus noise as large as itself if there is a seed."""
    if seed is None:
        return program.guess
    return program.perturbed(program.guess, problem.noise(seed, [0])[0])


class Run:
    """A problem, a method and settings, on their way to a solution.

    This does between calls of the loop what `solvers.method.run` does inside one, so that a stage
    is compiled only if it is reached.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        parameters: dict[str, Any] | None = None,
    ) -> None:
        problem = for_chosen_device(problem)
        self.problem, self.method, self.settings = problem, method, settings
        self.parameters = parameters or {}
        self.program = problem.program_for(method)
        self.stages = method.stages(self.program)
        self.limits = settings.filled(not method.monotone)
        self.guess = first_pulse(problem, self.program, settings.seed)
        self.state = State.start(self.program, method, self.guess)
        self.tables: list[Table] = []
        self.methods: list[str] = []  # for each row of the tables
        self.searching = False  # whether the last call ended only for want of trials

    def search_from(self, pulse: Vector) -> Run:
        """Start at this pulse instead, and end at the first optimum."""
        self.guess, self.state = pulse, State.start(self.program, self.method, pulse).final()
        return self

    @property
    def objective(self) -> float:
        """The best J so far; NaN before the start."""
        return float(self.state.best.objective) if self.steps >= 0 else np.nan

    @property
    def algorithm(self) -> Algorithm:
        return self.stages[self.state.restarts.stage]

    @property
    def arguments(self) -> tuple[Algorithm, Settings, Incumbent, Any]:
        """What the loop takes, after the program."""
        best, searches, restarts = self.state
        return self.algorithm, self.limits, best, searches[restarts.stage]

    @property
    def steps(self) -> int:
        return int(self.state.best.steps)

    @property
    def done(self) -> bool:
        """Whether there is nothing more to do under the present settings."""
        return not self.settings.max_steps or bool(done(self.state, self.limits))

    @property
    def lanes(self) -> tuple[int, int]:
        """How many are finished, and how many there are."""
        return int(self.done), 1

    def comparable(self, duration: float) -> Run:
        return self

    def absorb(self, best: Incumbent, search: Search, table: Table) -> None:
        """Take in what a call of the loop returned."""
        if count := int(best.steps) - self.steps:
            self.tables.append(as_stated(table[:count], self.program.constraints))
            self.methods += [self.algorithm.name] * count
        self.searching = search.ending == Status.RUNNING and not best.at_limit(self.limits)
        searches = tuple(old and search for old in self.state.searches)
        state = State(best, searches, self.state.restarts)
        self.state = restart(self.program, self.method, self.stages, state, self._noise)

    def checkpoint(self) -> dict[str, Any]:
        """The solver's state as plain data, which only this release can take up again."""
        leaves, structure = jax.tree.flatten(self.state)
        return {"version": VERSION, "state": dict(zip(_names(structure), leaves, strict=True))}

    def resume(self, earlier: Solution, checkpoint: dict[str, Any] | None) -> None:
        """Go on from an earlier result of the same problem and method."""
        if earlier.started:
            self.tables, self.methods = [earlier.history.table()], earlier.history.method.tolist()
        if (
            checkpoint
            and checkpoint["version"] == VERSION
            and (state := self._restored(checkpoint["state"]))
        ):
            self.state = state
        elif earlier.started:
            self.state = self._continuing(earlier)
            cause = "The saved checkpoint does not fit this release or method"
            warnings.warn(f"{cause}, so the run goes on from its pulse and history.", Notice, 4)

    def _noise(self, number: int) -> Pulse:
        return self.problem.noise(self.settings.seed, [number + 1])[0]

    def _restored(self, saved: dict[str, Any]) -> State | None:
        """The saved state, if it has the layout that this run's would."""
        stage = None if saved.get("restarts.finished") else saved.get("restarts.stage")
        searches = (
            Search.start(self.program, a, self.guess, np.True_) if i == stage else None
            for i, a in enumerate(self.stages)
        )
        blanks, structure = jax.tree.flatten(self.state._replace(searches=tuple(searches)))
        pairs = list(zip(_names(structure), blanks, strict=True))
        if {key: np.shape(x) for key, x in saved.items()} != {key: np.shape(x) for key, x in pairs}:
            return None
        leaves = [np.asarray(saved[key], np.result_type(x)) for key, x in pairs]
        return jax.tree.unflatten(structure, leaves)

    def _continuing(self, earlier: Solution) -> State:
        """A new search that starts where a result stands."""
        held, steps = self.program.constraints, earlier.steps
        pulse = self.program.values_of(earlier.pulse)
        stated = np.array([c.multiplier for c in earlier.constraints[: len(held.names)]], float)
        multipliers = np.pad(
            stated if held.mixing is None else stated @ held.mixing[1],
            (0, self.program.multipliers - len(stated)),
        )
        gain = abs(np.diff(earlier.history.objective, prepend=np.inf)[-1])
        numbers = earlier.objective, earlier.projected_gradient, steps, 0.0, gain, earlier.rejected
        best = Incumbent(pulse, multipliers, *map(np.asarray, numbers))._replace(
            notes=self.state.best.notes,
            marks=earlier.history.objective[[0, steps - steps % PLATEAU_STEPS]],
        )
        memory = self.algorithm.blank_memory(self.program, steps, earlier.rejected)
        searches = tuple(
            s and s._replace(candidate=pulse, memory=memory) for s in self.state.searches
        )
        return State(best, searches, Restarts(self.state.restarts.stage))


@lru_cache(32)
def _names(structure: Any) -> list[str]:
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
