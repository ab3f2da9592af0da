"""Where a command writes."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxflow.errors import InputError

_RUNS = Path("runs")


@contextmanager
def output_folder(out: Path | None, name: str) -> Iterator[Path]:
    """`out`, or else a new folder such as runs/001-bell, which goes again if it stays empty."""
    if out is not None:
        yield Path(out)
        return
    made = [] if _RUNS.exists() else [_RUNS]
    folder = _fresh(name)
    try:
        yield folder
    finally:
        with suppress(OSError):
            for path in (folder, *made):
                path.rmdir()


def _fresh(name: str) -> Path:
    try:
        _RUNS.mkdir(exist_ok=True)
        found = (re.match(r"(\d{3,6})-", path.name) for path in _RUNS.iterdir())
        numbers = itertools.count(max((int(match[1]) for match in found if match), default=0) + 1)
        while True:
            with suppress(FileExistsError):  # Another process took this number first.
                (folder := _RUNS / f"{next(numbers):03}-{name}").mkdir()
                return folder
    except OSError as error:
        raise InputError(
            f"{_RUNS}: cannot write there ({error.strerror}). Choose a folder with --out."
        ) from None
