"""Size limits, checked before anything large is allocated."""

from pathlib import Path

from jaxflow.errors import InputError

MAX_DIMENSION = 8192
MAX_SPARSE_DIMENSION = 2**22
MAX_SLOTS = 20_000_000
MAX_LANES = 100_000
MAX_FILE_BYTES = 2 * 1024**3

_CGROUP = Path("/sys/fs/cgroup")


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse a count beyond its stated limit."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is beyond the limit of {limit:,}. Use fewer.")


def free_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    import psutil

    free = psutil.virtual_memory().available
    try:
        limit = int((_CGROUP / "memory.max").read_text())
        # Only anonymous memory counts as taken: the kernel gives up its file cache on demand.
        usage = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        return max(0, min(free, limit - int(usage["anon"])))
    except (OSError, ValueError, KeyError):
        return free


def check_memory(needed: float, what: str, cure: str) -> None:
    """Refuse work whose estimated size, in bytes, is more than the machine has free."""
    if needed > 2**27 and needed > (free := free_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is "
            f"free. {cure}"
        )
