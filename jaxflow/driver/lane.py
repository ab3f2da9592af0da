"""One run between calls of the compiled loop: its state, its history and what to try next."""

from __future__ import annotations

import copy
from dataclasses import asdict, dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxflow.driver.methods import Auto, Flow, Method
from jaxflow.driver.settings import Settings
from jaxflow.driver.tasks import admitted, nudged, outward, task_of
from jaxflow.errors import InputError
from jaxflow.model.problem import Problem
from jaxflow.solvers import loop
from jaxflow.solvers.stepper import Code, Stepper

# Sizes of the nudges, relative to the pulse, that are tried in turn on a hopeless start.
_ESCAPES = (0.1, 0.3, 1.0, 1.0)
# An optimum below the ceiling may be a saddle, on which symmetry has kept the run.
_PROBE = 0.03
_MOST_PROBES = 3
# It may also be a trap. Gauss–Newton tells within a few steps whether the ceiling is in reach from
# elsewhere, so where it applies it is tried from these distances.
_HOPS = (0.5, 1.0, 2.0, 1.0, 2.0, 3.0)


@dataclass
class Notes:
    """What the lane has tried. `probed`, `trap` and `mark` are J at its last probe, first hop
    and last change of method."""

    stage: int = 0
    escapes: int = 0
    probes: int = 0
    hops: int = 0
    probed: float = -np.inf
    trap: float = np.inf
    mark: float = -np.inf
    closest: tuple[float, Any] | None = (
        None  # the least error of an infeasible start, and its pulse
    )
    stationary_start: bool = False
    finished: bool = False
    methods: list[tuple[int, str]] = field(default_factory=list)  # (first step, name)


class Lane:
    """A problem, a method and settings, on their way to a solution."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        parameters: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.method, self.settings = problem, method, settings
        self.parameters = parameters or {}
        flow = isinstance(method, Flow)
        self.task = task_of(problem, flow, getattr(method, "gradient", "autodiff"))
        self.steppers = method._steppers(self.task)
        self.stop = settings._stop(flow)
        self.notes = Notes()
        self.rows: list[Float[np.ndarray, "steps columns"]] = []
        self.guess = problem.guess.ravel()
        if settings.seed is not None:
            self.guess = nudged(problem, problem.guess, 1.0, int(settings.seed))
        self.state = loop.start(self.task, self.stepper, admitted(problem, self.guess))

    @property
    def stepper(self) -> Stepper:
        return self.steppers[self.notes.stage]

    @property
    def steps(self) -> int:
        return int(self.state.best.steps)

    @property
    def value(self) -> float:
        return float(self.state.best.row[0])

    @property
    def done(self) -> bool:
        """Whether there is nothing more to do under the present settings."""
        if self.steps < 0:
            return self.settings.max_steps == 0
        return self.notes.finished or bool(loop.at_limit(self.state.best, self.stop))

    @property
    def infeasible(self) -> bool:
        """Whether the starting pulse could not be brought onto the constraints."""
        notes = self.notes
        first = self.steps == 0 and not (notes.stationary_start or notes.probes)
        return first and int(self.state.code) == Code.INFEASIBLE

    def absorb(self, state: loop.State, rows: Float[np.ndarray, "buffer columns"]) -> None:
        """Take in what a call of the loop returned."""
        first, self.state = self.steps + 1, state
        if self.steps >= first:
            self.rows.append(rows[: self.steps + 1 - first].copy())
            if not self.notes.methods or self.notes.methods[-1][1] != self.stepper.name:
                self.notes.methods.append((first, self.stepper.name))
        self._react()

    def snapshot(self) -> dict[str, Any]:
        """All that `resume` needs, as plain data. A finished lane needs only its result."""
        arrays, structure = jax.tree.flatten(self.state)
        leaves = dict(zip(_names(structure), arrays, strict=True))
        rows = np.concatenate(self.rows) if self.rows else None
        return {"notes": asdict(self.notes), "rows": rows, "loop": leaves}

    def resume(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot of a lane with the same problem and method."""
        self.notes = Notes(**copy.deepcopy(snapshot["notes"]))
        self.rows = [] if snapshot["rows"] is None else [snapshot["rows"]]
        self.state = loop.start(self.task, self.stepper, self.guess)
        if self.notes.finished:
            self._forget()

        def saved(path: Any, blank: Any) -> Any:
            leaf = snapshot["loop"].get(_name(path))
            if leaf is None or np.shape(leaf) != np.shape(blank):
                raise InputError(
                    f"resume: the saved state of {self.stepper.name} does not fit this method "
                    f"({_name(path)}). Give the method that the run was started with."
                )
            return np.asarray(leaf, np.result_type(blank))

        self.state = jax.tree.map_with_path(saved, self.state)
        self._react()

    def _react(self) -> None:
        """If the loop has stopped, start it again with another method or pulse, or finish."""
        code, notes = Code(int(self.state.code)), self.notes
        if code == Code.RUNNING or notes.finished:
            return
        if self.infeasible:
            self._seek_feasible()
        elif self.done:
            return  # A higher limit may yet be given on resuming.
        elif code == Code.STATIONARY and self.steps == 0 and not notes.probes:
            notes.stationary_start = True
            if isinstance(self.method, Flow) or notes.escapes >= len(_ESCAPES):
                return self._finish()
            self._restart(0, self._escape(self.state.best.pulse))
        elif code == Code.CEILING or not isinstance(self.method, Auto):
            self._finish()
        else:
            self._change_over(code)

    def _seek_feasible(self) -> None:
        """Newton's method cannot leave a point where the constraints' gradients are dependent."""
        notes, pulse = self.notes, self.state.best.pulse
        if notes.escapes > len(_ESCAPES):
            return self._finish()
        report = self.problem._conditions.report(np.reshape(pulse, self.problem.guess.shape))
        error = max(constraint.error for constraint in report)
        if notes.closest is None or error < notes.closest[0]:
            notes.closest = error, pulse
        start: Any
        if notes.escapes < len(_ESCAPES):
            # A corner of the bounds can hold Newton's method too, so every other try starts afar.
            afar = notes.escapes % 2
            start = self._escape(outward(self.problem, notes.escapes == 1) if afar else self.guess)
        else:  # Go back to the best attempt, to report it.
            notes.escapes, start = notes.escapes + 1, notes.closest[1]
        self.rows, notes.methods = [], []
        self.state = loop.start(self.task, self.stepper, start)

    def _change_over(self, code: Code) -> None:
        notes, pulse = self.notes, self.state.best.pulse
        last = len(self.steppers) - 1
        scale = float(self.task.objective.span) or abs(self.value)
        stuck = code not in (Code.OPTIMUM, Code.STATIONARY)
        exploring = self.state.point.value < self.value
        if stuck and not exploring and (notes.stage < last or (last and self.value > notes.mark)):
            notes.mark = self.value + 1e-12 * scale
            self._restart(last - notes.stage, pulse)
        elif code == Code.HANDOVER and notes.stage == last:  # A probe is still on its way back up.
            self._restart(last, self.state.point.pulse)
        elif notes.probes < _MOST_PROBES and self.value > notes.probed + 1e-9 * scale:
            notes.probes, notes.probed = notes.probes + 1, self.value
            self._restart(last, self._nudge(pulse, _PROBE))
        elif last and self.task.objective.span and notes.hops < len(_HOPS):
            notes.hops, notes.trap = notes.hops + 1, min(notes.trap, self.value)
            self._restart(0, self._nudge(pulse, _HOPS[notes.hops - 1]))
        else:
            self._finish()

    def _escape(self, pulse: Any) -> Float[np.ndarray, " values"]:
        self.notes.escapes += 1
        return self._nudge(pulse, _ESCAPES[self.notes.escapes - 1])

    def _nudge(self, pulse: Any, size: float) -> Float[np.ndarray, " values"]:
        notes = self.notes
        seed = (int(self.settings.seed or 0), notes.escapes, notes.probes, notes.hops)
        return nudged(self.problem, pulse, size, *seed)

    def _restart(self, stage: int, pulse: Any) -> None:
        self.notes.stage = stage
        self.state = loop.start(self.task, self.stepper, pulse, self.state)

    def _finish(self) -> None:
        self.notes.finished = True
        self._forget()

    def _forget(self) -> None:
        nothing: Any = None
        self.state = self.state._replace(point=nothing, candidate=nothing, memory=nothing)


@cache
def _names(structure: Any) -> list[str]:
    blank = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [_name(path) for path, _ in jax.tree.leaves_with_path(blank)]


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
