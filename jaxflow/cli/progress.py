"""The progress bar, drawn on standard error if that is a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxflow.runs.supervise import Progress


@contextmanager
def progress_bar(first: str) -> Iterator[Callable[[Progress | str], None] | None]:
    """A callback that takes a run's progress or the name of a stage; None without a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(bar_width=24),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(first, total=None)

        def update(now: Progress | str) -> None:
            if isinstance(now, str):
                bar.update(task, description=now)
            elif now.lanes > 1:
                text = f"{now.finished} of {now.lanes} runs, best J = {now.objective:.10g}"
                bar.update(task, description=text, completed=now.finished, total=now.lanes)
            else:
                text = f"step {now.steps}, J = {now.objective:.10g}"
                bar.update(task, description=text, completed=now.steps, total=now.max_steps)

        yield update
