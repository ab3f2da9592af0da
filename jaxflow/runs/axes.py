"""The axes of a sweep, and the run that each combination of their values stands for."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError, Notice, suggest, under
from jaxflow.methods import Method
from jaxflow.model.constraints.base import AbstractConstraint, label_of
from jaxflow.model.forms.base import check_stretchable
from jaxflow.model.problem import Problem, form_of, formulation
from jaxflow.runs import batches, resuming
from jaxflow.runs.clock import search_for
from jaxflow.runs.run import Run
from jaxflow.runs.solution import find_constraint
from jaxflow.runs.solve import checked
from jaxflow.solvers.duration.bracketing import LANES

# A share saves so many of the problems that a function builds, to be compared on joining.
_WITNESSES = 16
# A duration within this share of a sample from a whole number of them has that number.
_WHOLE = 1e-3
# The names of a result's own entries, which would hide an axis in the table or the summary.
_RESERVED = ("status", "objective", "steps", "rejected", "value", "drift", "constraint", "message")


class RunMaker:
    """Gives each axis to what it belongs to. Runs with the same problem share it."""

    def __init__(
        self,
        source: Any,
        method: Method,
        axes: dict[str, tuple],
        targets: dict[str, Any],
        shortest: bool,
    ) -> None:
        self.source = source
        self.method = method
        self.axes = axes
        self.targets = list(targets)
        self.shortest = shortest
        arguments = arguments_of_source(source)
        self.built = [name for name in axes if name in arguments and name not in targets]
        settings = [field.name for field in dataclasses.fields(method)]
        known = [*arguments, *settings, "seed", "starts" if shortest else "duration"]
        for name in axes:
            if name in _RESERVED or (shortest and name in ("duration", "durations")):
                raise InputError(f"{name}: a result has an entry of this name. Rename the axis.")
            if name not in known and name not in targets:
                raise InputError(
                    f"{name}: there is nothing of this name to sweep with the method "
                    f"{method.name!r}. {suggest(name, known)}"
                )
        if callable(source):
            try:
                inspect.signature(source).bind(**dict.fromkeys(self.built))
            except TypeError as error:
                raise InputError(
                    f"problem: its function takes each axis by name: {error}."
                ) from None
        others = [name for name in axes if name not in (*self.built, *targets)]
        self.options = [name for name in others if name in settings]
        self.stretches = "duration" in others
        self.seeded = "seed" in others
        self.shaping = [*self.built, *(["duration"] if self.stretches else []), *self.targets]
        self.problems: dict[tuple, Problem] = {}

    def __call__(self, labels: dict[str, Any], settings: Any) -> resuming.Work:
        problem = self.problem(labels)
        options = {name: labels[name] for name in self.options}
        method = dataclasses.replace(self.method, **options)
        if self.seeded:
            settings = dataclasses.replace(settings, seed=labels["seed"]).checked()
        if self.shortest:
            starts = None if "starts" in self.built else labels.get("starts")
            return search_for(problem, method, settings, starts, labels)
        return Run(problem, method, settings, labels)

    def problem(self, labels: dict[str, Any]) -> Problem:
        key = tuple(labels[name] for name in self.shaping)
        if key not in self.problems:
            self.problems[key] = self._built(labels)
        return self.problems[key]

    def witnesses(self, labels: list[dict[str, Any]]) -> list[Problem]:
        """Problems from all over the sweep, which all of its shares must describe alike."""
        distinct = list({tuple(row[name] for name in self.built): row for row in labels}.values())
        places = np.linspace(0, len(distinct) - 1, min(len(distinct), _WITNESSES)).round()
        return [self.problem(distinct[int(place)]) for place in places]

    def check_memory(self, first: Run, runs: int, devices: Sequence[Any]) -> None:
        problems = min(runs, math.prod(len(self.axes[name]) for name in self.shaping))
        needed = runs * batches.resting_bytes(first) + 3 * problems * batches.tree_bytes(
            first.program
        )
        what = f"A sweep of {runs:,} lanes"
        resources.check_memory(needed, what, "Split it with `share`.")
        batches.check_room(first, devices[: max(1, LANES if self.shortest else runs)], what)

    def _built(self, labels: dict[str, Any]) -> Problem:
        problem = self.source
        if callable(problem):
            problem = problem(**{name: labels[name] for name in self.built})
        problem = checked(problem)
        changes: dict[str, Any] = {}
        if self.stretches and problem.grid.kind == "samples":
            problem = _in_whole_samples(problem, labels["duration"])
        elif self.stretches:
            grid = problem.grid.stretched(labels["duration"])
            form = form_of(problem)
            if form is not None:
                check_stretchable(form)
            guess = problem.guess if form is None else form
            changes = {"grid": grid, "guess": guess, "envelope": problem.envelope}
        constraints = list(problem.constraints)
        for name in self.targets:
            with under("targets"):
                i = _owner(problem, name)
                constraints[i] = _retargeted(constraints[i], name, labels[name])
            changes["constraints"] = constraints
        return problem.replace(**changes) if changes else problem


def _in_whole_samples(problem: Problem, duration: float) -> Problem:
    stretched = problem.stretched(duration)
    grid = stretched.grid
    if abs(grid.duration - duration) * len(grid) > _WHOLE * grid.duration:
        notice = (
            f"duration: {duration:g} is no whole number of samples, so that run has {len(grid):,}, "
            f"which last {grid.duration:.9g}."
        )
        warnings.warn(notice, Notice, 2)
    return stretched


def arguments_of_source(source: Any) -> set[str]:
    return set(inspect.signature(source).parameters) if callable(source) else set()


def _owner(problem: Problem, name: str) -> int:
    """The place of the constraint that has a line of this name in the results."""
    lines = [line for line in formulation(problem).lines if line.name and line.owner is not None]
    names = [str(line.name) for line in lines]
    owners: list[Any] = [line.owner for line in lines]
    labels = [label_of(constraint, problem.names) for constraint in problem.constraints]
    # With `each`, a constraint has several lines and one target.
    kinds = [i for i, label in enumerate(labels) if name in (label, label.split("(")[0])]
    if len(kinds) == 1 and getattr(problem.constraints[kinds[0]], "each", False):
        return kinds[0]
    owner = owners[find_constraint(name, names)]
    if getattr(problem.constraints[owner], "each", False) and owners.count(owner) > 1:
        raise InputError(f"{name} shares its target with other controls. Sweep {labels[owner]}.")
    return owner


def _retargeted(constraint: AbstractConstraint, name: str, value: Any) -> AbstractConstraint:
    ends = [key for key in ("at_least", "at_most") if getattr(constraint, key, None) is not None]
    has_target = hasattr(constraint, "at_most") or hasattr(constraint, "equals")
    if not has_target or len(ends) == 2:
        raise InputError(f"{name} has no single target to sweep.")
    return dataclasses.replace(constraint, **{ends[0] if ends else "equals": value})


def axis_values(name: str, given: Any) -> tuple[Any, ...]:
    """The values of one axis, as plain numbers or words."""
    if name == "seed" and not np.iterable(given):
        raise InputError(f"seed: give a list: range({given}) for that many starts, or [{given}].")
    if isinstance(given, str) or not np.iterable(given):
        given = [given]
    listed = list(itertools.islice(given, resources.MAX_LANES + 1))
    values = tuple(v.item() if getattr(v, "shape", None) == () else v for v in listed)
    if not values or not all(v is None or isinstance(v, int | float | str) for v in values):
        raise InputError(f"{name}: give a list of one or more numbers or words.")
    if len(set(values)) < len(values):
        raise InputError(f"{name}: a value is repeated. List each once.")
    return values
