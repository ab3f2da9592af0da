"""One writer for a folder, also where the file system has no locks of its own."""

import contextlib
import errno
import os
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxflow.errors import InputError, Notice

# Without `flock`, as on many clusters, the lock is the file's mere existence, and outlives a task
# that is killed. So its holder touches it this often, and one that rests for so long is abandoned.
# Only changes of its time count, since the nodes' clocks may differ.
_BEAT_SECONDS = 5.0
_ABANDONED_SECONDS = 60.0
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Hold a lock on this file, which does not outlast the process for long."""
    from filelock import FileLock, SoftFileLock, Timeout

    soft = _lacks_flock(path.parent)
    lock = SoftFileLock(path, timeout=0) if soft else FileLock(path, timeout=0)
    try:
        try:
            lock.acquire()
        except Timeout:
            if not (soft and _is_abandoned(path)):
                raise
            path.unlink(missing_ok=True)
            lock.acquire()
    except Timeout:
        raise InputError(
            f"{path.parent}: another run is writing there, and holds {path.name}. Wait for it, or "
            "choose another folder."
        ) from None
    except (OSError, NotImplementedError) as error:
        notice = (
            f"{path.parent} cannot be locked ({error}), so a second writer would not be refused."
        )
        warnings.warn(notice, Notice, 2)
    released = threading.Event()
    if soft:
        threading.Thread(target=_beat, args=(path, released), daemon=True).start()
    try:
        yield
    finally:
        released.set()
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


def _lacks_flock(folder: Path) -> bool:
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:  # Windows has locks of its own.
        return False
    except OSError as error:
        return error.errno in _NO_FLOCK
    return False


def _beat(path: Path, released: threading.Event) -> None:
    while not released.wait(_BEAT_SECONDS):
        with contextlib.suppress(OSError):
            os.utime(path)


def _is_abandoned(path: Path) -> bool:
    """Watch the file until its holder shows a sign of life, or has shown none for too long."""
    notice = (
        f"{path} may be the lock of a run that was killed. It is taken over if it shows no sign "
        f"of life within {_ABANDONED_SECONDS:g} s."
    )
    warnings.warn(notice, Notice, 2)
    deadline = time.monotonic() + _ABANDONED_SECONDS
    with contextlib.suppress(FileNotFoundError):
        touched = path.stat().st_mtime_ns
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 5)
            if path.stat().st_mtime_ns != touched:
                return False
    return True
