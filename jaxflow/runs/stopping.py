"""What ends a run from outside: Ctrl-C, a batch system's SIGTERM, or the clock."""

from __future__ import annotations

import math
import signal
import time
from contextlib import ExitStack
from typing import Any, Self

from jaxflow.inputs import as_optional
from jaxflow.interrupts import interrupt, noted


class Stop:
    """Counts the time from when it is made. As a context, it notes signals instead of raising them.

    A second Ctrl-C raises at once. SIGTERM is sent again at the end, and does what it would have.
    """

    def __init__(self, max_time: Any, saves: bool) -> None:
        self.max_time = None if max_time == math.inf else as_optional(max_time, "max_time", above=0)
        self.deadline = time.monotonic() + (self.max_time or math.inf)
        self.saves = saves
        self.received: set[int] = set()
        self._noting = ExitStack()

    @property
    def late(self) -> bool:
        return time.monotonic() >= self.deadline

    def __enter__(self) -> Self:
        ours = []
        if signal.getsignal(signal.SIGINT) in (signal.default_int_handler, interrupt):
            ours.append(signal.SIGINT)
        if self.saves and signal.getsignal(signal.SIGTERM) != signal.SIG_IGN:
            ours.append(signal.SIGTERM)
        self._noting.enter_context(noted(ours, self.received))
        return self

    def __exit__(self, *_: object) -> None:
        self._noting.close()
        if signal.SIGTERM in self.received:
            signal.raise_signal(signal.SIGTERM)
