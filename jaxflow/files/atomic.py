"""Write a file so that a reader, or a crash, sees the old content or the new and nothing else."""

import contextlib
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxflow.errors import InputError, Notice
from jaxflow.files.text import FilePath


def write_atomic(path: FilePath, data: bytes | str) -> None:
    """Replace the file at `path`, whose folder must exist. Text is written as UTF-8."""
    try:
        # Resolving first writes through a symbolic link instead of replacing the link.
        _replace(os.path.realpath(path), data.encode() if isinstance(data, str) else data)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot write it ({getattr(error, 'strerror', error)}). Choose a folder that "
            "exists, is writable and has room."
        ) from None


def check_new(path: FilePath) -> None:
    """Refuse to replace a file that the user has not said may go."""
    if os.path.lexists(path):
        raise InputError(
            f"{path}: it exists already. Choose another name, or replace it with --force "
            "(force=True)."
        )


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Hold a lock on this file, which the system frees if the process dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{path.parent}: another run is writing there. Wait for it, or choose another folder."
        ) from None
    except (OSError, NotImplementedError) as error:
        notice = (
            f"{path.parent} cannot be locked ({error}), so a second writer would not be refused."
        )
        warnings.warn(notice, Notice, 2)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


def _replace(target: str, data: bytes) -> None:
    # Not tempfile: its files are private to their owner, whatever the umask.
    temporary = os.path.join(os.path.dirname(target), f".jaxflow-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
