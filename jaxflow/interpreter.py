"""What makes CPython quick at importing JAX and at tracing, which call deeply and keep much."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects that stay. Searching them for garbage adds a fifth to its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def on_one_stack_chunk(work: Callable[[], T]) -> T:
    """`work()`, with room for all its frames in one chunk of the interpreter's stack.

    CPython maps that stack in chunks of 16 KiB and unmaps each on leaving it, so a loop at a
    boundary makes two system calls for each of its own (python/cpython#142183). This function's
    frame is declared just over 256 KiB. Its chunk is twice that, and the rest is free.
    """
    return work()


on_one_stack_chunk.__code__ = on_one_stack_chunk.__code__.replace(co_stacksize=2**15)
