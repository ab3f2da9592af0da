"""What goes on between calls of the compiled loop: progress, checkpoints, Ctrl-C and resuming."""

from __future__ import annotations

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxflow.errors import InputError, Notice
from jaxflow.files.records import Record, describe, difference, holds_function
from jaxflow.model.values import constraint_values
from jaxflow.runs.durations import DurationSearch
from jaxflow.runs.progress import Progress, shown
from jaxflow.runs.run import Run
from jaxflow.runs.solution import Solution, stored

# Checkpoints are this many seconds apart, or as much further as keeps their cost under 5%.
_CHECKPOINT_SECONDS = 2.0


Work = Run | DurationSearch


def supervise(
    runs: Sequence[Work],
    calls: Iterator[None],
    progress: Callable[[Progress], Any] | bool | None,
    checkpoint: Callable[[], Any] | None,
) -> None:
    """Make the calls until they end or Ctrl-C is pressed."""
    due = time.monotonic() + _CHECKPOINT_SECONDS
    with _deferred_interrupt() as interrupted, shown(progress) as report:
        for _ in calls:
            if report is not None:
                report(_progress(runs))
            if all(run.done for run in runs):
                break
            if interrupted.is_set():
                warnings.warn("Interrupted. The result so far can be resumed.", Notice, 3)
                break
            if checkpoint is not None and (began := time.monotonic()) > due:
                checkpoint()
                due = time.monotonic() + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))


def resume(work: Work, earlier: Solution) -> None:
    """Put a run where an earlier run stopped, after checking that it is the same run."""
    run = work.comparable(earlier.grid.duration)
    problem, method, checkpoint = map(stored(earlier).get, ("problem", "method", "checkpoint"))
    changed = (
        difference(problem, run.problem.derived("record", Record).description, "problem")
        or difference(method, describe(run.method), "method")
        or ("seed" if earlier.settings.seed != run.settings.seed else None)
        or (_changed_function(run, earlier) if holds_function(problem) else None)
    )
    if changed:
        raise InputError(
            f"resume: {changed} is not what the saved run had. Undo the change, or start a new run."
        )
    if run.settings.max_steps < earlier.steps:
        raise InputError(
            f"max_steps: it counts all steps, and the saved run has taken {earlier.steps} already. "
            "Give at least that."
        )
    work.resume(earlier, checkpoint)


def _changed_function(run: Run, earlier: Solution) -> str | None:
    """Functions are not stored, so they are known by their values at the saved pulse."""
    scale = float(run.program.objective.span) or abs(earlier.objective)
    if abs(float(run.problem.value(earlier.pulse)) - earlier.objective) > 1e-10 * scale:
        return "the objective's value"
    now = constraint_values(run.problem.program, earlier.pulse.ravel())
    for new, old in zip(now, earlier.constraints, strict=True):
        kept = (
            np.isclose(new.value, old.value, 1e-10, 0) or (new.at_least, new.at_most) == (None,) * 2
        )
        if not (
            kept
            and np.allclose([new.target, new.drift], [old.target, old.drift], 1e-10, [0, 1e-10])
        ):
            return f"the value of {new.name}"
    return None


def _progress(runs: Sequence[Work]) -> Progress:
    finished, lanes = map(sum, zip(*(run.lanes for run in runs), strict=True))
    return Progress(
        steps=max(0, *(run.steps for run in runs)),
        max_steps=runs[0].settings.max_steps,
        objective=float(np.fmax.reduce([run.objective for run in runs])),
        finished=finished,
        lanes=lanes,
    )


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note a first Ctrl-C instead of raising it in the middle of an update. A second one raises."""
    pressed = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
