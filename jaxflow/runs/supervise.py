"""What surrounds the calls of the compiled loop: the folder, progress, checkpoints and stops."""

from __future__ import annotations

import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxflow import devices, resources
from jaxflow.errors import InputError, Notice, NotSaved
from jaxflow.files.saved import folders
from jaxflow.runs import hosts
from jaxflow.runs.loading import load
from jaxflow.runs.progress import Progress, check_progress, shown
from jaxflow.runs.resuming import Work
from jaxflow.runs.solution import Solution, write_run
from jaxflow.runs.stopping import Stop
from jaxflow.runs.sweep_result import Sweep, write_sweep

Result = TypeVar("Result", Solution, Sweep)

# Checkpoints are this many seconds apart, or as much further as keeps their cost under 5%.
_CHECKPOINT_SECONDS = 2.0


class Supervisor:
    """A context in which one run or sweep has its folder to itself.

    Attributes:
        earlier: the result to resume from, if any.
        devices: where to run.
        is_joint: whether every process makes the same calls, so that all must stop together.
    """

    def __init__(
        self,
        archive: str,
        out: folders.Folder | None,
        resume: Any,
        force: bool,
        progress: Any,
        max_time: Any,
    ) -> None:
        check_progress(progress)
        kind = Solution if archive == folders.RUN else Sweep
        if not isinstance(resume, bool | kind):
            raise InputError(
                f"resume: give True or a {kind.__name__}, not {type(resume).__name__}."
            )
        if out is None and resume is True:
            raise InputError("resume: say which folder holds the run, with `out`.")
        self.archive = archive
        self.out = out
        self.resume = resume is True
        self.force = force
        self.progress = progress
        self.stop = Stop(max_time, saves=out is not None)
        self.earlier: Any = None if isinstance(resume, bool) else resume
        self.devices = devices.chosen() or jax.local_devices()
        self.is_joint = False
        self.folder: Path | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(resources.within_memory())
            if not jax.sharding.get_abstract_mesh().empty:  # Its devices serve, but not its axes.
                stack.enter_context(jax.set_mesh(None))
            if self.out is not None:
                options = {"force": self.force, "resume": self.resume}
                folder = stack.enter_context(folders.held(self.out, self.archive, **options))
                if self.resume and (folder / self.archive).exists():
                    self.earlier = load(folder / self.archive)
                elif self.resume:
                    notice = f"{folder} holds nothing to resume, so the run starts anew."
                    warnings.warn(notice, Notice, 3)
                self.folder = folder
            self.stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self.stack.__exit__(*error)

    def carry_out(
        self, work: Sequence[Work], calls: Iterator[bool], result: Callable[[], Result]
    ) -> Result:
        """Make the calls until they end or are stopped, and save the result.

        `calls` yields True after a call of the loop, and False while it waits for the compiler.
        """
        stop = self.stop
        with stop:
            self._advance(work, calls, result)
            finished = all(run.done for run in work)
            found = result()
            if not (finished or stop.received):
                found = _out_of_time(found, stop.max_time)
            self._save(found, NotSaved)
            if stop.received:
                state = (
                    "The run had just ended." if finished else "The result so far can be resumed."
                )
                warnings.warn(f"Interrupted. {state}", Notice, 3)
        if finished and signal.SIGINT in stop.received:  # No status shows it, so it is passed on.
            interrupt = KeyboardInterrupt()
            vars(interrupt)["result"] = found
            raise interrupt
        return found

    def _advance(
        self, work: Sequence[Work], calls: Iterator[bool], result: Callable[[], Any]
    ) -> None:
        due = time.monotonic() + _CHECKPOINT_SECONDS
        begun = False
        with shown(self.progress) as report:
            for called in calls:
                begun |= called
                if called and report is not None:
                    report(_progress(work))
                if self._is_stopped_anywhere(called) if self.is_joint else self._is_stopped(begun):
                    return
                if called and all(run.done for run in work):
                    return
                began = time.monotonic()
                if called and self.folder is not None and began > due:
                    self._save(result(), Notice)
                    now = time.monotonic()
                    due = now + max(_CHECKPOINT_SECONDS, 20 * (now - began))

    def _is_stopped(self, begun: bool) -> bool:
        """The clock lets the first step be taken, with its compilation."""
        return bool(self.stop.received) or (begun and self.stop.late)

    def _is_stopped_anywhere(self, called: bool) -> bool:
        """The processes meet after each call of the loop, and not while they compile."""
        if not called:
            return False
        is_interrupted, is_late = hosts.greatest([bool(self.stop.received), self.stop.late])
        if is_interrupted and not self.stop.received:
            self.stop.received.add(signal.SIGINT)
        return bool(is_interrupted or is_late)

    def _save(self, result: Solution | Sweep, category: type[Warning]) -> None:
        """A folder that has become unwritable must not cost the result that is in memory."""
        if self.folder is None:
            return
        try:
            if isinstance(result, Sweep):
                write_sweep(self.folder, result)
            else:
                write_run(self.folder, result)
        except InputError as error:
            what = "The result" if category is NotSaved else "A checkpoint"
            warnings.warn(f"{what} was not saved. {error}", category, 4)


def _out_of_time(result: Any, seconds: float | None) -> Any:
    if isinstance(result, Sweep):
        return replace(result, runs=tuple(_out_of_time(run, seconds) for run in result))
    if result.status != "interrupted":
        return result
    when = "" if result.started else " before the start"
    message = f"The time limit of {seconds:g} s was reached{when}. The run can be resumed."
    return replace(result, status="max_time", message=message)


def _progress(runs: Sequence[Work]) -> Progress:
    finished, lanes = map(sum, zip(*(run.lanes for run in runs), strict=True))
    return Progress(
        steps=max(0, *(run.steps for run in runs)),
        max_steps=runs[0].settings.max_steps,
        objective=float(np.fmax.reduce([run.objective for run in runs])),
        finished=finished,
        lanes=lanes,
    )
