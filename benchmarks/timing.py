"""How everything here is timed and reported."""

import json
import os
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


def first_and_warm(function, seconds=2.0):
    """Seconds for the first call and for the fastest of those in the next `seconds`; the result."""
    first, result = timed(function)
    warm, until = [timed(function)[0]], time.perf_counter() + seconds
    while time.perf_counter() + warm[-1] < until:
        warm.append(timed(function)[0])
    return first, min(warm), result


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            return f"{seconds / size:.3g} {unit}"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2g}×"


def in_process(*arguments, **environment):
    """Run Python afresh. Returns the seconds it took and the JSON that it printed."""
    seconds, done = timed(
        lambda: subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=ROOT,
            env=os.environ | environment,
            capture_output=True,
            text=True,
        )
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return seconds, json.loads(done.stdout)
