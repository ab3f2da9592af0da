"""One run."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from jaxflow import limits
from jaxflow.driver import batches, storage, supervise
from jaxflow.driver.lane import Lane
from jaxflow.driver.methods import Auto, Method, as_method
from jaxflow.driver.report import solution_of
from jaxflow.driver.settings import Settings
from jaxflow.driver.solution import Solution
from jaxflow.errors import InputError, Notice
from jaxflow.model.functions import require_float64
from jaxflow.model.problem import Problem


def solve(
    problem: Problem,
    method: Method | str | None = None,
    *,
    max_steps: int | None = None,
    target: float | None = None,
    tol: float | None = None,
    seed: int | None = None,
    out: storage.Folder | None = None,
    resume: bool | Solution = False,
    force: bool = False,
    progress: Callable[[supervise.Progress], Any] | None = None,
) -> Solution:
    """Maximise the problem's objective under its constraints.

    Args:
        method: by default `Auto()`, which has nothing to tune.
        max_steps: the most accepted steps, counting those before a resume. By default 1000.
        target: stop once J is this high.
        tol: stop once a step changes J by no more than this; 0 turns the test off. By default it
            is off, except for `Flow`, where it is 1e-10.
        seed: start from the guess plus seeded noise, as that lane of a sweep over seeds does.
        out: a folder for checkpoints and the result.
        resume: go on from this solution or, if True, from the run in `out`. The method and
            settings that are not given are the earlier run's.
        force: replace a run in `out`.
        progress: called with a `Progress` about twice a second.

    Ctrl-C ends the run with the status "interrupted" and the best pulse so far.
    """
    supervise.check_progress(progress)
    folder, earlier = open_folder(out, storage.RUN, resume, force, Solution)
    given = {"max_steps": max_steps, "target": target, "tol": tol, "seed": seed}
    lane = Lane(checked(problem), method_for(method, earlier), settings_for(given, earlier))
    if lane.guess.size > 10_000 or (problem.system and problem.system.dimension > 4):
        limits.check_memory(batches.working_bytes(lane), "The run", "Use fewer slots or levels.")
    if earlier is not None:
        supervise.resume(lane, earlier)

    def result() -> Solution:
        solution = solution_of(lane)
        if folder is not None:
            storage.write_run(folder, solution)
        return solution

    device = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    supervise.supervise([lane], batches.run([lane], [device]), progress, result if folder else None)
    return result()


def checked(problem: Any) -> Problem:
    require_float64()
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: give a jaxflow.Problem, not {type(problem).__name__}. For a file or a "
            "built-in name, use jaxflow.load_problem."
        )
    return problem


def open_folder(
    out: storage.Folder | None, archive: str, resume: Any, force: bool, kind: type
) -> tuple[Path | None, Any]:
    """The checked folder, if any, and the result to resume from, if any."""
    if not isinstance(resume, bool | kind):
        raise InputError(f"resume: give True or a {kind.__name__}, not {type(resume).__name__}.")
    earlier = None if isinstance(resume, bool) else resume
    if out is None:
        if resume is True:
            raise InputError("resume: say which folder holds the run, with `out`.")
        return None, earlier
    folder = storage.prepare(out, archive, force=force, resume=resume is True)
    if resume is True and (folder / archive).exists():
        earlier = storage.load(folder / archive)
    elif resume is True:
        warnings.warn(f"{folder} holds nothing to resume, so the run starts anew.", Notice, 3)
    return folder, earlier


def method_for(method: Any, earlier: Solution | None) -> Method:
    if method is not None:
        return as_method(method)
    if earlier is None:
        return Auto()
    if earlier.method is None:
        raise InputError("method: an optax optimiser is not saved with its run. Give it again.")
    return earlier.method


def settings_for(given: dict[str, Any], earlier: Solution | None) -> Settings:
    changes = {key: value for key, value in given.items() if value is not None}
    return replace(Settings() if earlier is None else earlier.settings, **changes)
