"""Many runs in one call."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError, suggest, under
from jaxflow.files.saved import folders
from jaxflow.files.saved.records import Record, describe, holds_function
from jaxflow.inputs import as_count, as_flag
from jaxflow.methods import Flow, Method
from jaxflow.model.constraints.base import AbstractConstraint, label_of
from jaxflow.model.forms.base import check_stretchable
from jaxflow.model.problem import Problem, form_of, formulation
from jaxflow.module import derived
from jaxflow.runs import batches, hosts, resuming
from jaxflow.runs.durations import DurationSearch
from jaxflow.runs.progress import Progress
from jaxflow.runs.report import solution_of
from jaxflow.runs.run import Run
from jaxflow.runs.solution import Solution, find_constraint
from jaxflow.runs.solve import checked, inside_jax, method_for, settings_for
from jaxflow.runs.supervise import Supervisor
from jaxflow.runs.sweep_result import Share, Sweep, places_of
from jaxflow.solvers.duration.bracketing import LANES

_QUICK_SECONDS = 0.25
# A share saves so many of the problems that a function builds, to be compared on joining.
_WITNESSES = 16
# The names of a result's own entries, which would hide an axis in the table or the summary.
_RESERVED = ("status", "objective", "steps", "rejected", "value", "drift", "constraint", "message")


def sweep(
    problem: Problem | Callable[..., Problem],
    method: Method | str | None = None,
    *,
    targets: Mapping[str, Sequence[float]] | None = None,
    max_steps: int | None = None,
    target: float | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    out: folders.Folder | None = None,
    resume: bool | Sweep = False,
    force: bool = False,
    progress: Callable[[Progress], Any] | bool | None = None,
    devices: Sequence[Any] | None = None,
    batch: int | None = None,
    shortest: bool = False,
    share: tuple[int, int] | None = None,
    **axes: Any,
) -> Sweep:
    """Solve for every combination of the values in `axes`. Each run equals that of `solve`.

    Args:
        problem: a problem, or a function that builds one from some of the axes.
        method: by default `Auto()`, or `Flow()` if `eps` or `step` is an axis.
        axes: lists of values for the method's settings (`eps`, `step`, …), for `seed`
            (multi-start), for `duration` (the grid is stretched, and the guess's samples with it)
            or for the arguments of the function `problem`.
        targets: more axes: lists of values for constraints, by name.
        devices: where to run. By default those of `jax.default_device` or `jax.set_mesh`, or all.
        batch: how many runs a device runs side by side under `vmap`. By default one on a CPU,
            and as many as fit elsewhere.
        shortest: find each run's shortest pulse instead, as `shortest` does. Then `starts` may be
            an axis.
        share: (i, n) makes only the i-th of n parts of the runs, counted from 1. After
            `jax.distributed.initialize` it is by default this process's. `jaxflow.load(out)` joins
            the shares.

    The other arguments are those of `solve`. `max_time` is for all the runs together.

    Examples:
        >>> runs = jf.sweep(jf.load_problem("bell"), eps=[0, 1e-2], step=[1e-6], target=0.99)
        >>> [run.status for run in runs]
        ['target_reached', 'target_reached']
    """
    if inside_jax(problem, method, targets, target, tol, axes):
        raise InputError(
            "sweep: it cannot be used inside jit, vmap or grad. Use jax.vmap of solve."
        )
    if not isinstance(targets, Mapping | None):
        raise InputError("targets: give lists of values by name, as in {'fluence': [1, 2]}.")
    targets, local = dict(targets or {}), jax.local_devices()
    if devices is not None and not (
        np.iterable(devices) and devices and set(devices) <= set(local)
    ):
        raise InputError(f"devices: give a list of some of this host's devices, {local}.")
    values = {name: _axis(name, given) for name, given in {**axes, **targets}.items()}
    if not values:
        raise InputError("sweep: give at least one axis, such as eps=[0, 1e-2] or seed=range(8).")
    count = math.prod(map(len, values.values()))
    resources.check_count(count, resources.MAX_LANES, "sweep lanes")
    width = None if batch is None else as_count(batch, "batch", 1)

    shortest, own = as_flag(shortest, "shortest"), hosts.as_share(share)
    supervisor = Supervisor(folders.sweep_name(*own), out, resume, force, progress, max_time)
    used = list(dict.fromkeys(devices or supervisor.devices))
    planned = jax.default_device(used[0]) if devices else nullcontext()
    with hosts.leaving_together(share is None), supervisor, planned:
        first = _first_to_resume(earlier := supervisor.earlier, values, own, shortest)
        if (
            method is None
            and first is None
            and {"eps", "step"} & values.keys() - _arguments(problem)
        ):
            method = Flow()
        make = _RunMaker(problem, method_for(method, first), values, targets, shortest)
        settings = settings_for({"max_steps": max_steps, "target": target, "tol": tol}, first)
        places = places_of(values, *own)
        labels = [
            dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())
        ]
        leader = make(labels[0], settings)
        make.check_memory(leader.comparable(leader.problem.grid.duration), len(places), used)
        runs: list[Any] = [make(labels[place], settings) if place else leader for place in places]
        for run, saved in zip(runs, earlier or (), strict=earlier is not None):
            resuming.resume(run, saved)

        stated = _share(*own, make.witnesses(labels), leader.method) if own[1] > 1 else Share()

        def result() -> Sweep:
            solutions = tuple(run.solution() for run in runs) if shortest else _solutions(runs)
            return Sweep(values, solutions, places, stated)

        calls: Iterator[bool] = batches.advance(runs, used, width)
        if shortest:
            calls = (call for search in runs for call in search.advance(used, width))
        return supervisor.carry_out(runs, calls, result)


def _share(part: int, parts: int, witnesses: list[Problem], method: Method) -> Share:
    """With what tells its sweep from any other."""
    described = [derived(problem, "record", Record).description for problem in witnesses]
    pairs = zip(witnesses, described, strict=True)
    probes = [value for problem, text in pairs if holds_function(text) for value in _probe(problem)]
    return Share(part, parts, [*described, describe(method)], probes)


def _probe(problem: Problem) -> list[np.ndarray]:
    """J and each constraint, at the guess and at a pulse that has none of its symmetries."""
    guess = problem.guess
    ripple = np.cos(np.arange(guess.size) ** 2).reshape(guess.shape)
    pulses = (
        guess,
        guess + ripple * (abs(guess).max() or formulation(problem).free.scales.min()) / 4,
    )
    rows = [
        [
            problem.value(pulse),
            *(c.value for c in formulation(problem).values(pulse)),
        ]
        for pulse in pulses
    ]
    return list(np.nan_to_num(np.array(rows, float)).T)


def _solutions(runs: Sequence[Run]) -> tuple[Solution, ...]:
    """Runs that still wait get the J of their guess only if that does not delay a stop."""
    waiting = [run for run in runs if run.steps < 0]
    quick = len(waiting) < len(runs) and sum(map(batches.trial_seconds, waiting)) < _QUICK_SECONDS
    return tuple(solution_of(run, quick) for run in runs)


def _first_to_resume(
    earlier: Sweep | None, axes: dict[str, tuple], share: tuple[int, int], shortest: bool
) -> Solution | None:
    """The first run of an earlier sweep, once that is known to be this sweep."""
    if earlier is None:
        return None
    if list(earlier.axes.items()) != list(axes.items()):
        raise InputError(f"resume: the saved sweep has other axes: {earlier.axes}.")
    if earlier.places != places_of(axes, *share):
        raise InputError("resume: the saved sweep is another share. Give the same.")
    if earlier.runs and shortest != earlier.of_durations:
        raise InputError(f"resume: the saved sweep has shortest = {not shortest}. Give the same.")
    return next(iter(earlier), None)


class _RunMaker:
    """Gives each axis to what it belongs to. Runs with the same problem share it."""

    def __init__(
        self,
        source: Any,
        method: Method,
        axes: dict[str, tuple],
        targets: dict[str, Any],
        shortest: bool,
    ) -> None:
        self.source, self.method, self.axes = source, method, axes
        self.targets, self.shortest = list(targets), shortest
        arguments = _arguments(source)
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
        self.stretches, self.seeded = "duration" in others, "seed" in others
        self.shaping = [*self.built, *["duration"] * self.stretches, *self.targets]
        self.problems: dict[tuple, Problem] = {}

    def __call__(self, labels: dict[str, Any], settings: Any) -> resuming.Work:
        problem = self.problem(labels)
        options = {name: labels[name] for name in self.options}
        method = dataclasses.replace(self.method, **options)
        if self.seeded:
            settings = dataclasses.replace(settings, seed=labels["seed"]).checked()
        if self.shortest:
            starts = None if "starts" in self.built else labels.get("starts")
            return DurationSearch(problem, method, settings, starts, labels)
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
        resources.check_memory(
            needed, what := f"A sweep of {runs:,} lanes", "Split it with `share`."
        )
        batches.check_room(first, devices[: max(1, LANES if self.shortest else runs)], what)

    def _built(self, labels: dict[str, Any]) -> Problem:
        problem = self.source
        if callable(problem):
            problem = problem(**{name: labels[name] for name in self.built})
        problem = checked(problem)
        changes: dict[str, Any] = {}
        if self.stretches:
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


def _arguments(source: Any) -> set[str]:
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


def _axis(name: str, given: Any) -> tuple[Any, ...]:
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
