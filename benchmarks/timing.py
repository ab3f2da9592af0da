"""How everything here is timed and reported."""

import json
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[1]


@dataclass
class Table:
    """One section's result. `ratios` maps a label to how many times faster jaxflow was."""

    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    ratios: dict[str, float] = field(default_factory=dict)

    def __str__(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def timed(function):
    """Seconds for one call, and its result."""
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def in_turns(functions, seconds):
    """For each function: the seconds of its first call and its fastest later one; its result.

    The functions take turns for about `seconds`, so that all meet the same load on the machine.
    """
    firsts = [timed(function) for function in functions]
    warm, until = [[] for _ in functions], time.perf_counter() + seconds
    while not warm[0] or time.perf_counter() < until:
        for function, taken in zip(functions, warm, strict=True):
            turn = time.perf_counter() + 0.25
            while time.perf_counter() < turn:
                taken.append(timed(function)[0])
    return [
        (first, min(taken), result) for (first, result), taken in zip(firsts, warm, strict=True)
    ]


def one_blas_thread():
    """On matrices of these sizes, a second thread makes a peer several times slower."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            return f"{seconds / size:.3g} {unit}"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2g}×"


def in_process(*arguments, **environment):
    """Run Python afresh, by default with no cache. Returns its seconds and the JSON it printed."""
    seconds, done = timed(
        lambda: subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=ROOT,
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | environment,
            capture_output=True,
            text=True,
        )
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return seconds, json.loads(done.stdout)


def peak_memory():
    """In bytes. On Linux `getrusage` would start from the parent's peak."""
    if sys.platform == "linux":
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    import resource  # Windows has none, and most sections need none.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
