"""What Ctrl-C does outside a run."""

import os
import signal
import threading
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

# What a shell reports for a process that Ctrl-C has ended.
INTERRUPTED = 128 + signal.SIGINT


def interrupt(number: int, frame: FrameType | None) -> None:
    """Raise `KeyboardInterrupt` as usual, but end the process at once in the midst of an import.

    A compiled extension such as jaxlib loses an exception that is raised while it loads, turns it
    into an `ImportError`, or crashes.
    """
    callers = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    if any(name.endswith(("importlib._bootstrap", "_frozen_importlib")) for name in callers):
        os._exit(INTERRUPTED)
    signal.default_int_handler(number, frame)


@contextmanager
def noted(numbers: Iterable[int], received: set[int]) -> Iterator[None]:
    """Within the block, these signals are only put in the set. A second Ctrl-C acts at once."""

    def note(number: int, _: FrameType | None) -> None:
        received.add(number)
        if number == signal.SIGINT:
            signal.signal(number, handlers[number])

    is_main = threading.current_thread() is threading.main_thread()
    handlers = {
        n: handler for n in numbers if is_main and (handler := signal.getsignal(n)) is not None
    }
    for number in handlers:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A Ctrl-C takes effect after the block."""
    received: set[int] = set()
    try:
        with noted([signal.SIGINT], received):
            yield
    finally:
        if received:
            signal.raise_signal(signal.SIGINT)
