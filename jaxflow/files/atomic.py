"""Write a file so that a reader, or a crash, sees the old content or the new and nothing else."""

import contextlib
import glob
import os
import secrets
import shutil
from pathlib import Path

from jaxflow.errors import InputError
from jaxflow.files.pulses.text import FilePath

_TEMPORARY = ".jaxflow-"
# So much of a file's name goes into its temporary one, which must not grow too long.
_NAME_LENGTH = 40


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


def remove_leftovers(folder: Path, name: str = "") -> None:
    """Delete what a killed process had half written here: of one file, or by default of any."""
    for path in folder.glob(f"{_TEMPORARY}{glob.escape(name[:_NAME_LENGTH])}*.tmp"):
        with contextlib.suppress(OSError):
            path.unlink()


def _replace(target: str, data: bytes) -> None:
    # Not tempfile: its files are private to their owner, whatever the umask.
    folder, name = os.path.split(target)
    temporary = os.path.join(
        folder, f"{_TEMPORARY}{name[:_NAME_LENGTH]}-{secrets.token_hex(8)}.tmp"
    )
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
