"""How far a run is, and the bar that shows it in a terminal, a notebook or a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from html import escape
from typing import Any

from jaxflow.errors import InputError

_SECONDS_BETWEEN_LINES = 10


@dataclass(frozen=True)
class Progress:
    """How far a run or a sweep is: the most steps and the best J of any run, and runs done.

    `lanes` is the number of runs. For `shortest`, each start counts as one.

    Examples:
        >>> seen = []
        >>> _ = jf.solve(jf.load_problem("two-level"), progress=seen.append)
        >>> seen[-1].finished, seen[-1].lanes
        (1, 1)
    """

    steps: int
    max_steps: int
    objective: float
    finished: int
    lanes: int


Callback = Callable[[Any], Any]
# It takes a sentence, and how much of how much is done, if that is known.
Draw = Callable[[str, int, int | None], Any]


def check_progress(progress: Any) -> None:
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise InputError("progress: give True, or a function that takes a Progress, such as print.")


def shown(progress: Callback | bool | None) -> AbstractContextManager[Callback | None]:
    """The user's own callback, or for True that of a bar."""
    return progress_bar("compiling", True) if progress is True else nullcontext(progress or None)


@contextmanager
def progress_bar(first: str, asked: bool = False) -> Iterator[Callback | None]:
    """A callback that takes a `Progress` or the name of a stage. A log gets lines only if asked."""
    shell = sys.modules.get("IPython") and sys.modules["IPython"].get_ipython()
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (asked or terminal):
        yield None
        return
    place = _in_notebook if hasattr(shell, "kernel") else _in_terminal if terminal else _in_log
    with place() as draw:

        def update(now: Progress | str) -> None:
            if isinstance(now, str):
                draw(now, 0, None)
            elif now.lanes > 1:
                text = f"{now.finished} of {now.lanes} runs, best J = {now.objective:.10g}"
                draw(text, now.finished, now.lanes)
            else:
                total = now.steps if now.finished else now.max_steps
                draw(f"step {now.steps}, J = {now.objective:.10g}", now.steps, total)

        update(first)
        yield update


@contextmanager
def _in_terminal() -> Iterator[Draw]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(bar_width=24),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda text, done, total: bar.update(
            task, description=text, completed=done, total=total
        )


@contextmanager
def _in_notebook() -> Iterator[Draw]:
    """As HTML that is updated in place, which needs no widgets."""
    ipython = sys.modules["IPython"].display
    handle = ipython.display(ipython.HTML(""), display_id=True)

    def draw(text: str, done: int, total: int | None) -> None:
        extent = "" if total is None else f' value="{done}" max="{total}"'
        handle.update(ipython.HTML(f"<progress{extent}></progress> {escape(text)}"))

    yield draw


@contextmanager
def _in_log() -> Iterator[Draw]:
    due = 0.0

    def draw(text: str, done: int, total: int | None) -> None:
        nonlocal due
        if time.monotonic() >= due or done == total:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES * (total is not None)
            with suppress(OSError):
                print(text, file=sys.stderr, flush=True)

    yield draw
