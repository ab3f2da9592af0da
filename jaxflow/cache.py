"""The bounded folder in which compiled programs wait for the next process.

What it holds is run as machine code. So an entry is read only if no other user can have written it,
and only if its checksum, which covers its name, is right. Any fault here costs only time.
"""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from pathlib import Path

# A run compiles two to ten programs, of up to a few megabytes each.
MOST_ENTRIES = 300
_MOST_BYTES = 256 * 2**20
_SUFFIX = "-cache"
_CHECKSUM_BYTES = 32
_ROOT = 0
# A user may have no home.
_FAULTS = OSError, RuntimeError


def read(name: str) -> bytes | None:
    """None if there is no such entry that can be trusted."""
    try:
        path = _folder() / (name + _SUFFIX)
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except _FAULTS:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(name, content) else None


def write(name: str, content: bytes) -> None:
    """Another process sees all of it, or none."""
    with contextlib.suppress(*_FAULTS):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, folder / (name + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
            _prune(folder)


def _prune(folder: Path) -> None:
    """Delete the entries that were used longest ago. Another process may be doing so too."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for place, (_, size, path) in enumerate(sorted(entries, reverse=True)):
        total += size
        if place >= MOST_ENTRIES or total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Its rights are not in a file's mode.
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid in (os.getuid(), _ROOT) and not others_may_write


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _folder() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen, "jaxflow")
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual / "jaxflow"
