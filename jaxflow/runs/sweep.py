"""Many runs in one call."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.files.saved import folders
from jaxflow.files.saved.records import Record, describe, holds_function
from jaxflow.inputs import as_count, as_flag
from jaxflow.methods import Flow, Method
from jaxflow.model.problem import Problem, formulation
from jaxflow.module import derived
from jaxflow.runs import batches, hosts, placement, resuming
from jaxflow.runs.axes import RunMaker, arguments_of_source, axis_values
from jaxflow.runs.progress import Progress
from jaxflow.runs.report import solution_of
from jaxflow.runs.run import Run
from jaxflow.runs.solution import Solution
from jaxflow.runs.solve import inside_jax, method_for, settings_for
from jaxflow.runs.supervise import Supervisor
from jaxflow.runs.sweep_result import Share, Sweep, is_of_durations, places_of

_QUICK_SECONDS = 0.25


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
    targets = dict(targets or {})
    if devices is not None:
        devices = placement.some_of(jax.local_devices(), devices, "this host's")
    values = {name: axis_values(name, given) for name, given in {**axes, **targets}.items()}
    if not values:
        raise InputError("sweep: give at least one axis, such as eps=[0, 1e-2] or seed=range(8).")
    count = math.prod(map(len, values.values()))
    resources.check_count(count, resources.MAX_LANES, "sweep lanes")
    width = None if batch is None else as_count(batch, "batch", 1)

    shortest = as_flag(shortest, "shortest")
    own = hosts.as_share(share)
    supervisor = Supervisor(folders.sweep_name(*own), out, resume, force, progress, max_time)
    used = devices or supervisor.devices
    planned = jax.default_device(used[0]) if devices else nullcontext()
    with hosts.leaving_together(share is None), supervisor, planned:
        earlier = supervisor.earlier
        first = _first_to_resume(earlier, values, own, shortest)
        if (
            method is None
            and first is None
            and {"eps", "step"} & values.keys() - arguments_of_source(problem)
        ):
            method = Flow()
        make = RunMaker(problem, method_for(method, first), values, targets, shortest)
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
    pulses = problem.guess, formulation(problem).probe().reshape(problem.guess.shape)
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
    if earlier.runs and shortest != is_of_durations(earlier):
        raise InputError(f"resume: the saved sweep has shortest = {not shortest}. Give the same.")
    return next(iter(earlier), None)
