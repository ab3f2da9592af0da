"""One run between calls of the compiled loop: its state, and its history so far."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxflow.errors import InputError, Notice
from jaxflow.methods import Method, algorithm_of
from jaxflow.model.grid import is_smooth
from jaxflow.model.problem import (
    Problem,
    at_substeps,
    fixed_beforehand,
    for_chosen_device,
    jitter_of,
    ladder_of,
    program_for,
    pulse_of,
    resolution_in,
    resolved,
)
from jaxflow.model.settling import NOT_IN_CONTINUOUS_TIME
from jaxflow.runs.solution import Solution, flat_variables
from jaxflow.solvers.history import COLUMNS, Table, as_stated, table_of
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.policies import PLATEAU
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.restarts import first_state, needs_exact_derivatives, restart, without_restarts
from jaxflow.solvers.settings import Settings, Stopping
from jaxflow.solvers.shapes import Count, Pulse, Vector
from jaxflow.solvers.state import Incumbent, Restarts, Search, State, Status
from jaxflow.solvers.status import is_done
from jaxflow.version import VERSION

# The names of the leaves are kept for so many layouts of the state.
_LAYOUTS = 32
# A resumed run has the same J if that agrees to this share of its span and size.
_UNCHANGED = 1e-11


class LoopArguments(NamedTuple):
    """What the loop takes, after the program."""

    algorithm: Algorithm
    stopping: Stopping
    best: Incumbent
    search: Search


def first_variables(problem: Problem, program: Program, seed: Count | None) -> Vector:
    """The guess, plus jitter as large as itself if there is a seed."""
    if seed is None:
        return program.space.guess
    return program.perturbed(program.space.guess, jitter_of(problem, seed, [0])[0])


class Run:
    """A problem, a method and settings, on their way to a solution.

    This does between calls of the loop what `solvers.run.run` does inside one, so that a stage is
    compiled only if it is reached.

    It searches with rough derivatives where those save time, and draws no conclusion from them.

    With substeps = "auto" it searches at a rough count. Where it ends, `settle` finds the count
    that the pulse needs, and the search goes on with that.

    Attributes:
        problem: as the user stated it.
        working: the same at the present number of substeps.
        is_settled: whether that is known to be enough for the pulse, or is the most there can be.
        doubts: notices about that.
        is_from_guess: whether it began where the user said, and not where another search put it.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        parameters: dict[str, Any] | None = None,
    ) -> None:
        self.problem = for_chosen_device(problem)
        self.method = method
        self.settings = settings
        self.parameters = parameters or {}
        self.algorithm = algorithm_of(method)
        self.is_settled = not (resolution_in(self.problem).settles and settings.max_steps)
        self.doubts: list[str] = []
        self.is_from_guess = True
        self._work_on(self._first_working())
        self.stopping = Stopping.of(settings, self.algorithm.default_tol)
        self.first = first_variables(self.problem, self.program, settings.seed)
        if not settings.max_steps:
            self._work_on(resolved(self.problem, self.pulse_at(self.first)))
        self.state = first_state(self.program, self.algorithm, self.first)
        self.tables: list[Table] = []
        self.methods: list[str] = []  # for each row of the tables
        self.searching = False  # whether the last call ended only for want of trials

    def search_from(self, variables: Vector) -> Run:
        """Start here instead, and end at the first optimum."""
        self.first = variables
        self.is_from_guess = False
        self.state = without_restarts(first_state(self.program, self.algorithm, variables))
        return self

    def standing_at(self, variables: Vector, substeps: int) -> Run:
        """At the variables of the problem's map, with so many substeps."""
        self._work_on(at_substeps(self.problem, substeps))
        return self.search_from(self.program.space.completed(variables))

    @property
    def objective(self) -> float:
        """The best J so far; NaN before the start."""
        value = float(self.state.best.objective)
        return value if self.steps >= 0 and value > -np.inf else np.nan

    @property
    def stage(self) -> Algorithm:
        restarts = self.state.restarts
        return (self.stages if restarts.gave_up_roughness else self.rough_stages)[restarts.stage]

    @property
    def arguments(self) -> LoopArguments:
        search = self.state.searches[self.state.restarts.stage]
        assert search is not None
        return LoopArguments(self.stage, self.stopping, self.state.best, search)

    @property
    def steps(self) -> int:
        return int(self.state.best.steps)

    @property
    def substeps(self) -> int:
        return resolution_in(self.working).substeps or 1

    @property
    def has_ended(self) -> bool:
        """Whether the search has, at the present number of substeps."""
        return not self.settings.max_steps or bool(is_done(self.state, self.stopping))

    @property
    def done(self) -> bool:
        """Whether there is nothing more to do under the present settings."""
        return self.is_settled and self.has_ended

    @property
    def lanes(self) -> tuple[int, int]:
        """How many are finished, and how many there are."""
        return int(self.done), 1

    def pulse_at(self, variables: Vector) -> Pulse:
        return np.array(pulse_of(self.problem, self.program.mapped(variables)))

    def comparable(self, duration: float) -> Run:
        return self

    def absorb(self, best: Incumbent, search: Search, table: Table) -> None:
        """Take in what a call of the loop returned."""
        new_steps = int(best.steps) - self.steps
        if self._is_retaking and self.stage.is_rough and search.status == Status.NON_FINITE:
            restarts = self.state.restarts._replace(gave_up_roughness=np.True_)
            self.state = self.state._replace(restarts=restarts)
            return
        if self._is_retaking and not new_steps:  # The finer constraints are out of its reach.
            self.tables, self.methods = [], []
            self.state = first_state(self.program, self.algorithm, best.variables)
            return
        if self._is_retaking:
            self.tables[-1] = self.tables[-1][:-1]
            self.methods.pop()
        if new_steps:
            self.tables.append(as_stated(table[:new_steps], self.program))
            self.methods += [self.stage.name] * new_steps
        self.searching = search.status == Status.RUNNING and not self.stopping.stops(best)
        searches = tuple(old and search for old in self.state.searches)
        self.state = State(best, searches, self.state.restarts)
        has_settled = bool(search.at_best and self.stopping.has_settled(best))
        if self.stage.is_rough and needs_exact_derivatives(self.program, search, has_settled):
            self._give_up_roughness(search)
        self.state = restart(self.program, self.algorithm, self.stages, self.state, self._jitter)

    def settle(self) -> None:
        """Once the search has ended, take it up again if its pulse needs more substeps."""
        best = self.state.best
        pulse = self.pulse_at(best.variables)
        self.is_settled = True
        try:
            settled = ladder_of(self.problem).settled(pulse, self.substeps)
        except InputError as error:  # The result must not be lost for want of room to check it.
            self.doubts = [NOT_IN_CONTINUOUS_TIME.format(error)]
            return
        self.doubts = settled.doubts()
        if settled.substeps > self.substeps:
            self._work_on(at_substeps(self.problem, settled.substeps))
            self._retake_last_step()

    def checkpoint(self) -> dict[str, Any]:
        """The solver's state as plain data, which only this release can take up again."""
        leaves, structure = jax.tree.flatten(self.state)
        return {"version": VERSION, "state": dict(zip(_names(structure), leaves, strict=True))}

    def resume(self, earlier: Solution, checkpoint: dict[str, Any] | None) -> None:
        """Go on from an earlier result of the same problem and method."""
        if resolution_in(self.problem).settles:
            self._work_on(at_substeps(self.problem, earlier.substeps))
        if earlier.started:
            self.tables = [table_of(earlier.history)]
            self.methods = earlier.history.method.tolist()
        state = None
        if checkpoint and checkpoint["version"] == VERSION:
            state = self._restored(checkpoint["state"])
        if state is not None:
            self.state = state
        elif earlier.started:
            self.state = self._continuing(earlier)
            cause = "The saved checkpoint does not fit this release or method"
            warnings.warn(f"{cause}, so the run goes on from its pulse and history.", Notice, 4)
        # Within the slots, the drift's function may be another, or may not have been saved.
        if earlier.started and (earlier.substeps > 1 or is_smooth(earlier.grid)):
            change = abs(self.working.value(earlier.pulse) - earlier.objective)
            if change > _UNCHANGED * (self.program.objective.span + abs(earlier.objective)):
                self._retake_last_step()

    def _first_working(self) -> Problem:
        problem = self.problem
        if not resolution_in(problem).settles:
            return problem
        if not self.algorithm.finds_optima:  # The flow's whole path is its result.
            return fixed_beforehand(problem)
        return at_substeps(problem, ladder_of(problem).rough)

    def _work_on(self, problem: Problem) -> None:
        self.working = problem
        self.program = program_for(problem, self.algorithm)
        self.stages = self.algorithm.stages(self.program)
        self.rough_stages = [stage.roughened(self.program) for stage in self.stages]

    @property
    def _is_retaking(self) -> bool:
        return bool(self.state.best.started and self.state.best.objective == -np.inf)

    def _retake_last_step(self) -> None:
        """J has changed a little. A new search starts at the pulse, in place of the last step."""
        best = self.state.best
        if not best.started:
            return
        value = np.float64(self.working.value(self.pulse_at(best.variables)))
        self.tables[-1] = self.tables[-1].copy()
        self.tables[-1][-1, COLUMNS.index("objective")] = value
        if not self.algorithm.finds_optima:
            self.state = self.state._replace(best=best._replace(objective=value))
            return
        fresh = first_state(self.program, self.algorithm, best.variables)
        restarts = self.state.restarts._replace(stage=fresh.restarts.stage, finished=np.False_)
        restarts = restarts if best.steps else fresh.restarts
        self.state = without_restarts(State(self._before_last_step(), fresh.searches, restarts))
        self.is_settled = not resolution_in(self.problem).settles

    def _give_up_roughness(self, search: Search) -> None:
        """Search anew where this one ended. That takes the place of a step that was made there."""
        best, searches, restarts = self.state
        again = self.stage.search_from(self.program, search.point.variables, search.at_best)
        self.state = State(
            self._before_last_step() if search.at_best else best,
            tuple(old and again for old in searches),
            restarts._replace(gave_up_roughness=np.True_),
        )

    def _before_last_step(self) -> Incumbent:
        """One whose place the start of the next search takes."""
        best = self.state.best
        fresh = first_state(self.program, self.algorithm, best.variables).best
        if not best.steps:
            self.tables, self.methods = [], []
            return fresh
        return best._replace(
            objective=np.float64(-np.inf),
            steps=best.steps - 1,
            gain=fresh.gain,
            status=fresh.status,
            shared=fresh.shared,
        )

    def _jitter(self, number: int) -> Vector:
        return jitter_of(self.problem, self.settings.seed, [number + 1])[0]

    def _restored(self, saved: dict[str, Any]) -> State | None:
        """The saved state, if it has the layout that this run's would."""
        stage = None if saved.get("restarts.finished") else saved.get("restarts.stage")
        searches = tuple(
            algorithm.search_from(self.program, self.first, np.True_) if i == stage else None
            for i, algorithm in enumerate(self.stages)
        )
        leaves, structure = jax.tree.flatten(self.state._replace(searches=searches))
        blanks = dict(zip(_names(structure), leaves, strict=True))
        if jax.tree.map(np.shape, saved) != jax.tree.map(np.shape, blanks):
            return None
        restored = [np.asarray(saved[key], np.result_type(blank)) for key, blank in blanks.items()]
        return jax.tree.unflatten(structure, restored)

    def _continuing(self, earlier: Solution) -> State:
        """A new search that starts where a result stands."""
        steps = earlier.steps
        objectives = earlier.history.objective
        variables = self.program.space.completed(flat_variables(earlier))
        scalars = earlier.constraints[: self.program.scalars]
        multipliers = np.array([constraint.multiplier for constraint in scalars], float)
        best = Incumbent(
            variables=variables,
            multipliers=self.program.solver_multipliers(multipliers),
            objective=np.float64(earlier.objective),
            projected_gradient=np.float64(earlier.projected_gradient),
            steps=np.int64(steps),
            violation=np.float64(0),
            gain=abs(np.diff(objectives, prepend=np.inf)[-1]),
            rejected=np.int64(earlier.rejected),
            shared=self.state.best.shared,
            first_objective=objectives[0],
            window_objective=objectives[steps - steps % PLATEAU.window],
        )
        memory = self.stage.resumed_memory(self.program, steps, earlier.rejected)
        searches = tuple(
            search and search._replace(candidate=variables, memory=memory)
            for search in self.state.searches
        )
        return State(best, searches, Restarts(self.state.restarts.stage))


@lru_cache(_LAYOUTS)
def _names(structure: PyTreeDef) -> list[str]:
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
