"""A run's or a sweep's folder: one archive that holds everything, and readable files beside it."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxflow.errors import InputError
from jaxflow.files.archive import read_archive, write_archive
from jaxflow.files.atomic import write_atomic
from jaxflow.files.pulses import format_header
from jaxflow.inputs import as_flag

Folder = str | os.PathLike[str]

RUN = "run.npz"
_READABLE = ("pulse.csv", "summary.json", "history.csv", "runs.csv", "plot.png")


def sweep_name(part: int, parts: int) -> str:
    """The archive of one process's share of a sweep."""
    return "sweep.npz" if parts == 1 else f"sweep-{part + 1}-of-{parts}.npz"


def prepare(folder: Folder, archive: str = RUN, *, force: bool, resume: bool = False) -> Path:
    """The folder, made and found writable, and holding no run that may not be replaced."""
    path = _as_path(folder, "out")
    if as_flag(force, "force") and resume:
        raise InputError("resume and force cannot go together: one continues, the other replaces.")
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot write there ({cause}). Choose another folder.") from None
    for name in (archive, *_READABLE):
        if (path / name).is_dir():
            raise InputError(f"{path / name}: a folder is in the way. Choose another folder.")
    if not force and not (resume and (path / archive).exists()):
        for found in _belonging(path, archive):
            if found.name == archive or not _is_sibling(found.name, archive):
                cure = "Choose another folder, or replace it with --force (force=True)"
                more = ", or continue it with --resume." if found.name == archive else "."
                raise InputError(f"{path}: it already holds a run ({found.name}). {cure}{more}")
    return path


def write_folder(folder: Path, archive: str, content: Any, files: dict[str, str]) -> None:
    """Write the archive first, since a resumed run reads it, and remove what contradicts it."""
    write_archive(folder / archive, content)
    for name, text in files.items():
        write_atomic(folder / name, text)
    for found in _belonging(folder, archive):
        if found.name not in (archive, *files) and not _is_sibling(found.name, archive):
            found.unlink(missing_ok=True)


def read_folder(path: Folder) -> dict[Path, Any]:
    """What one archive holds, or each of a folder's: a run, a sweep or all its shares."""
    path = _as_path(path, "path")
    archives = [path] if path.is_file() else sorted(_archives(path))
    if not archives:
        raise InputError(f"{path}: there is no saved run here (no {RUN} or sweep.npz).")
    if not path.is_file() and archives[0].name != RUN:
        _check_shares(archives)
    return {archive: read_archive(archive) for archive in archives}


def holds_run(path: Folder) -> bool:
    """Whether this is an archive, or a folder with one."""
    return bool(_archives(Path(path))) or (Path(path).suffix == ".npz" and os.path.isfile(path))


def json_text(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def _as_path(path: Any, key: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{key}: give the path of a folder, not {path!r:.40}.")
    return Path(path)


def _archives(folder: Path) -> list[Path]:
    return [p for name in (RUN, "sweep.npz", "sweep-*-of-*.npz") for p in folder.glob(name)]


def _belonging(folder: Path, archive: str) -> list[Path]:
    """The files here that are part of some run."""
    found = [*_archives(folder), *(folder / name for name in _READABLE)]
    return sorted((p for p in found if p.exists()), key=lambda p: p.name != archive)


def _is_sibling(name: str, archive: str) -> bool:
    """Whether two archives are shares of a sweep over equally many processes."""
    return "-of-" in name and name.partition("-of-")[2] == archive.partition("-of-")[2]


def _check_shares(archives: list[Path]) -> None:
    parts = int(archives[0].stem.partition("-of-")[2] or 1)
    for part in range(parts):
        if archives[0].with_name(name := sweep_name(part, parts)) not in archives:
            raise InputError(
                f"{archives[0].parent}: {name} is missing. Copy it here, or load one share by its "
                "file name."
            )


def table_text(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return repr(value) if isinstance(value, int | float) else format_header([str(value)])

    return "\n".join([format_header(names), *(",".join(map(cell, row)) for row in rows)]) + "\n"
