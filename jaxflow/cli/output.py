"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import codecs
import io
import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from jaxflow.errors import Notice

_ASCII = {
    "−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "²": "^2", "…": "...",
    "ε": "eps", "Δ": "d", "Γ": "Gamma", "α": "alpha", "π": "pi", "γ": "gamma", "†": "^H",
}  # fmt: skip


def say(text: str) -> None:
    """Print on standard output."""
    _write(sys.stdout, text)


def note(text: str) -> None:
    """Print on standard error."""
    _write(sys.stderr, text)


def report(result: Any, as_json: bool) -> None:
    """Print anything that has a text and a `summary`."""
    say(json.dumps(result.summary(), indent=2, allow_nan=False) if as_json else str(result))


@contextmanager
def plain_streams() -> Iterator[None]:
    """Let the streams take any character, and print each warning once, as one line."""
    codecs.register_error("jaxflow", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxflow")
    seen = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if (line := " ".join(str(message).split())) not in seen:
            seen.add(line)
            note(f"{'note' if issubclass(category, Notice) else 'warning'}: {line}")

    with warnings.catch_warnings(action="always", category=Notice):
        warnings.showwarning = show
        yield


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(_ASCII.get(c, c) for c in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # The process was started with this stream closed.
        return
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        # The reader has gone, as `head` does. The work goes on, and Python's last flush must pass.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
