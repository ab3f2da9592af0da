"""What ends a run from outside: Ctrl-C, a batch system's SIGTERM, or the clock."""

from __future__ import annotations

import math
import signal
import threading
import time
from typing import Any, Self

from jaxflow.inputs import as_optional
from jaxflow.interrupts import interrupt


class Stop:
    """Counts the time from when it is made. As a context, it notes signals instead of raising them.

    A second Ctrl-C raises at once. SIGTERM is sent again at the end, and does what it would have.
    """

    def __init__(self, max_time: Any, saves: bool) -> None:
        self.max_time = None if max_time == math.inf else as_optional(max_time, "max_time", above=0)
        self.deadline = time.monotonic() + (self.max_time or math.inf)
        self.saves = saves
        self.received: set[int] = set()
        self.handlers: dict[int, Any] = {}

    @property
    def late(self) -> bool:
        return time.monotonic() >= self.deadline

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            ours = []
            if signal.getsignal(signal.SIGINT) in (signal.default_int_handler, interrupt):
                ours.append(signal.SIGINT)
            if self.saves and signal.getsignal(signal.SIGTERM) not in (signal.SIG_IGN, None):
                ours.append(signal.SIGTERM)
            self.handlers = {number: signal.signal(number, self._note) for number in ours}
        return self

    def __exit__(self, *_: Any) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        if signal.SIGTERM in self.received:
            signal.raise_signal(signal.SIGTERM)

    def _note(self, number: int, _: Any) -> None:
        self.received.add(number)
        if number == signal.SIGINT:
            signal.signal(number, self.handlers[number])
