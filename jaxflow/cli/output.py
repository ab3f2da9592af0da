"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import io
import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from jaxflow.errors import Notice, NotSaved
from jaxflow.printing import HANDLER

# What went wrong without stopping the work. The command ends with an error if there is anything.
failures: list[str] = []


def say(text: str) -> None:
    """Print on standard output."""
    _write(sys.stdout, text)


def note(text: str) -> None:
    """Print on standard error."""
    _write(sys.stderr, text)


def discard_unwritten() -> None:
    """Python's last flush would fail on what a full device has not taken."""
    try:
        sys.stdout.flush()
    except OSError:
        _silence(sys.stdout)


def report(result: Any, as_json: bool) -> None:
    """Print anything that has a text and a `summary`."""
    say(json.dumps(result.summary(), indent=2, allow_nan=False) if as_json else str(result))


@contextmanager
def plain_streams() -> Iterator[None]:
    """Let the streams take any character, and print each warning once, as one line."""
    failures.clear()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=HANDLER)
    seen = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        line = " ".join(str(message).split())
        if category is NotSaved:
            failures.append(line)
        elif line not in seen:
            seen.add(line)
            note(f"{'note' if issubclass(category, Notice) else 'warning'}: {line}")

    with warnings.catch_warnings(action="always", category=Notice):
        warnings.showwarning = show
        yield


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # The process was started with this stream closed.
        return
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # A reader may go, as `head` does. The work goes on, and Python's last flush must pass.
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            failures.append(f"standard output cannot be written ({error.strerror}).")
        _silence(stream)


def _silence(stream: TextIO) -> None:
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
