"""A run's or a sweep's folder: one archive that holds everything, and readable files beside it."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxflow.driver.records import Record, describe, rebuild
from jaxflow.driver.solution import Solution
from jaxflow.driver.table import Sweep
from jaxflow.errors import InputError
from jaxflow.files.archive import read_archive, write_archive
from jaxflow.files.atomic import write_atomic
from jaxflow.files.pulses import format_header, format_pulse
from jaxflow.model.convert import as_flag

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


def write_run(folder: Path, solution: Solution) -> None:
    """Save a run. The archive goes first, since it is what a resumed run reads."""
    write_archive(folder / RUN, {"run": _stored(solution)})
    names, columns = zip(*solution.history.columns(), strict=True)
    files = {
        "pulse.csv": _pulse_text(solution),
        "history.csv": _table_text(names, zip(*(c.tolist() for c in columns), strict=True)),
        "summary.json": json_text(solution.summary()),
    }
    _write_beside(folder, RUN, files)


def write_sweep(folder: Path, sweep: Sweep, part: int = 0, parts: int = 1) -> None:
    """Save a sweep, or one process's share of it, which gets no readable files."""
    name = sweep_name(part, parts)
    runs = [_stored(run) for run in sweep.runs]
    write_archive(
        folder / name, {"axes": describe(sweep.axes), "runs": runs, "places": sweep._places}
    )
    files = {}
    if parts == 1:
        files = {
            "summary.json": json_text(sweep.summary()),
            "runs.csv": _table_text(*sweep._rows()),
        }
        with contextlib.suppress(InputError):  # No run may have met its constraints.
            files["pulse.csv"] = _pulse_text(sweep.best())
    _write_beside(folder, name, files)


def load(path: Folder) -> Any:
    """The `Solution` or `Sweep` saved in a folder. The shares of several hosts are joined."""
    path = _as_path(path, "path")
    archives = [path] if path.is_file() else sorted(_archives(path))
    if not archives:
        raise InputError(f"{path}: there is no saved run here (no {RUN} or sweep.npz).")
    contents = [read_archive(archive) for archive in archives]
    try:
        if "run" in contents[0]:
            return _solution(contents[0]["run"])
        if not path.is_file():
            _check_shares(archives)
        runs = {p: run for c in contents for p, run in zip(c["places"], c["runs"], strict=True)}
        places = tuple(sorted(runs))
        return Sweep(
            rebuild(contents[0]["axes"]), tuple(_solution(runs[p]) for p in places), places
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{archives[0]}: it is damaged, or not a saved run ({error!r}).") from None


def json_text(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def _as_path(path: Any, key: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{key}: give the path of a folder, not {path!r:.40}.")
    return Path(path)


def _stored(solution: Solution) -> dict[str, Any]:
    public = [f.name for f in dataclasses.fields(solution) if not f.name.startswith("_")]
    return {
        "result": {name: describe(getattr(solution, name)) for name in public},
        "problem": solution._problem.description,
        "method": solution._method.description,
        "solver": solution._snapshot,
    }


def _solution(stored: dict[str, Any]) -> Solution:
    return Solution(
        **{name: rebuild(value) for name, value in stored["result"].items()},
        _problem=Record(description=stored["problem"]),
        _method=Record(description=stored["method"]),
        _snapshot=stored["solver"],
    )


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


def _write_beside(folder: Path, archive: str, files: dict[str, str]) -> None:
    """Write the readable files, and remove what an earlier run left that would contradict them."""
    for name, text in files.items():
        write_atomic(folder / name, text)
    for found in _belonging(folder, archive):
        if found.name not in (archive, *files) and not _is_sibling(found.name, archive):
            found.unlink(missing_ok=True)


def _pulse_text(solution: Solution) -> str:
    return format_pulse(solution.grid, solution.names, np.atleast_2d(solution.pulse))


def _table_text(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return repr(value) if isinstance(value, int | float) else format_header([str(value)])

    return "\n".join([format_header(names), *(",".join(map(cell, row)) for row in rows)]) + "\n"
