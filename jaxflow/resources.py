"""The largest sizes, and what this process may use of the machine: checked before the work."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxflow.errors import InputError

MAX_DIMENSION = 8192
MAX_SPARSE_DIMENSION = 2**22
MAX_SLOTS = 20_000_000
MAX_LANES = 100_000
MAX_FILE_BYTES = 2 * 1024**3

_CGROUP, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The file with a cgroup's limit, and the entry for its use, in version 2 and in version 1. Only
# anonymous memory counts as taken: the kernel gives up its file cache on demand.
_MEMORY_FILES = {"memory.max": "anon", "memory.limit_in_bytes": "total_rss"}


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse a count beyond its stated limit."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is beyond the limit of {limit:,}. Use fewer.")


def free_memory() -> int:
    """Bytes that this process can still take, within its cgroups' limits and its own."""
    import psutil

    rooms = [psutil.virtual_memory().available]
    for folder in _cgroups("memory"):
        for name, entry in _MEMORY_FILES.items():
            with suppress(OSError, ValueError):
                rooms.append(int((folder / name).read_text()))
                usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                rooms[-1] -= int(usage.get(entry, 0))
    with suppress(ImportError):
        import resource

        used = psutil.Process().memory_info()
        for limit, size in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                rooms.append(most - getattr(used, size, 0))
    return max(0, min(rooms))


def cores() -> int:
    """Those that this process may run on, within its cgroups' quotas."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [usable or 1]
    for folder in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                counts += [math.ceil(quota / period)] * (quota > 0)
    return min(counts)


def _cgroups(controller: str) -> list[Path]:
    """The folders of this process's cgroup and of all above it, each of which may have a limit."""
    folders = [_CGROUP]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders += [_CGROUP / controllers / part for part in (own, *own.parents)]
    return folders


def check_memory(needed: float, what: str, cure: str, free: float | None = None) -> None:
    """Refuse work whose estimated size, in bytes, is more than `free`, or than the host has."""
    if needed > 2**27 and needed > (room := free_memory() if free is None else free):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory and {room / 1e9:,.1f} GB is "
            f"free. {cure}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """Put it plainly if NumPy or XLA runs out of memory all the same."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        signs = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "Cannot allocate memory")
        if not (isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)):
            raise
        raise InputError(
            "The machine ran out of memory. Use fewer slots, levels, members or devices, or a "
            "smaller batch."
        ) from error
