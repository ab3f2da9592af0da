"""Write a pulse for an instrument, read it back, and say how good it is as the file holds it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.display import Report, parts_of
from jaxflow.errors import InputError, Notice
from jaxflow.export.playback import Playback
from jaxflow.files import units
from jaxflow.files.atomic import check_new, write_atomic
from jaxflow.files.pulses.carriers import signed_channels
from jaxflow.files.pulses.channels import is_phase
from jaxflow.files.pulses.formats import awg, bruker, mask, openpulse
from jaxflow.files.pulses.formats.table import Table
from jaxflow.files.pulses.formats.waveforms import Channel, Header, Samples
from jaxflow.files.pulses.text import FilePath
from jaxflow.inputs import as_choice, as_count, as_flag, as_number
from jaxflow.model.controls import chosen
from jaxflow.model.grid import Grid
from jaxflow.model.problem import Problem
from jaxflow.model.values import ConstraintValue, Evaluation, Units
from jaxflow.solvers.shapes import Pulse

_FORMATS: dict[str, Any] = {"awg": awg, "bruker": bruker, "openpulse": openpulse}
_SUFFIXES = {".csv": "awg", ".shape": "bruker", ".qasm": "openpulse"}
# Bytes for one sample of one channel, while its text is written and read back.
_TEXT_MEMORY = 350
_MOST_BITS = 32


@dataclass(frozen=True, eq=False, repr=False)
class Export(Report):
    """What was written, and how good the pulse is as the file holds it.

    Attributes:
        path: the file; of several, the first.
        paths: every file that was written.
        full_scale: the amplitude that 100% or 1 stands for, in `unit`.
        channels: what each of the file's channels holds, such as "I + i·Q".
        carriers: the formula by which each channel must be played, or "" where no sign matters.
            They hold for levels that are listed from the lowest energy up.
        pulse: every control on `grid`, which is the file's samples.
        notices: what is worse than in the solution, with the cure.
    """

    path: Path
    format: str
    evaluation: Evaluation
    full_scale: float
    unit: str | None
    channels: tuple[str, ...]
    pulse: Pulse
    grid: Grid
    units: Units
    notices: tuple[str, ...]
    carriers: tuple[str, ...]
    paths: tuple[Path, ...]

    @property
    def objective(self) -> float:
        """J."""
        return self.evaluation.objective

    @property
    def constraints(self) -> tuple[ConstraintValue, ...]:
        return self.evaluation.constraints

    def summary(self) -> dict[str, Any]:
        """The same without its arrays, fit for JSON."""
        return {
            "file": str(self.path),
            "files": list(map(str, self.paths)),
            "format": self.format,
            **self.evaluation.summary(),
            "full_scale": self.full_scale,
            "channels": list(self.channels),
            "carriers": list(self.carriers),
            "samples": len(self.grid),
            "duration": self.grid.duration,
            "units": {"time": self.units.time, "full_scale": self.unit},
            "notices": list(self.notices),
        }

    def _parts(self) -> list[Any]:
        duration = f"{self.grid.duration:.9g} {self.units.time or ''}".strip()
        scale = f"{self.full_scale:.9g} {self.unit or ''}".strip()
        holds = f"{len(self.grid):,} samples of {', '.join(self.channels)}"
        files = ", ".join(map(str, self.paths))
        head = f"{files} ({self.format}): {holds} in {duration}, with a full scale of {scale}."
        return [head, *self._carrier_sentence(), *parts_of(self.evaluation)]

    def _carrier_sentence(self) -> list[str]:
        pairs = zip(self.channels, self.carriers, strict=True)
        played = ", ".join(f"{channel} on {carrier}" for channel, carrier in pairs if carrier)
        if not played:
            return []
        return [f"J is for {played}, with the levels listed from the lowest energy up."]

    def __repr__(self) -> str:
        return f"<Export: {self.path}, J = {self.objective:.12g}>"


@resources.within_memory()
def export(
    problem: Problem,
    pulse: Pulse,
    path: FilePath,
    *,
    format: str | None,
    rate: float | str | None,
    bits: int | None,
    granularity: int,
    full_scale: float | str | None,
    control: Any,
    quadratures: Any,
    integers: bool,
    force: bool,
    conjugate: bool | None,
    bare: bool,
    split: bool,
) -> Export:
    format = _format(as_path(path), format, as_flag(bare, "bare"))
    controls = chosen("all" if control is None else control, problem.names)
    channels, doubts = signed_channels(problem, format, controls, quadratures, conjugate)
    files = _files(Path(path), format, channels, as_flag(split, "split"))
    for file in files:
        check_replaceable(file, force)
    levels = _levels(format, bits, as_flag(integers, "integers"))
    phases = [k for k in range(len(problem.names)) if is_phase(problem, k)]
    period = _period(problem, format, rate)
    playback = Playback(problem, pulse, period, granularity, phases, _TEXT_MEMORY * len(channels))

    rows = dict(zip(problem.names, playback.pulse, strict=True))
    samples, scale, unit = _scaled(problem, channels, rows, full_scale)
    samples = (samples.real * levels).round() / levels if levels else samples
    header = Header(
        channels,
        samples=len(playback.grid),
        start=playback.grid.start,
        period=playback.period,
        padding=playback.padding,
        time_unit=problem.units.time or "",
        full_scale=scale,
        unit=unit or "",
        levels=levels if integers else 1,
    )
    texts = {}
    for file, part in files.items():
        own = replace(header, channels=channels[part])
        texts[file], table = _written(format, bare, own, samples[part], file)
        rows |= _read_back(own.channels, table, rows)

    played = np.array([*rows.values()])
    cure = "Use more bits or a smaller full_scale, or leave the limits room for the last bit."
    evaluation, notices = playback.judge(played, cure)
    left = [repr(name) for k, name in enumerate(problem.names) if k not in controls]
    if left:
        notices.append(f"The file leaves out {', '.join(left)}, which J takes on the same samples.")
    if bare and len(files) < len(channels) and Path(path).suffix.lower() == ".txt":
        notices.append(
            "In Keysight's and Tektronix's text format a second column is a marker. For them, "
            "write a file for each channel, with --split (split=True)."
        )
    notices += doubts
    for file, text in texts.items():
        write_atomic(file, text)
    for notice in notices:
        warnings.warn(f"{path}: {notice}", Notice, 4)
    return Export(
        path=next(iter(files)),
        format=format,
        evaluation=evaluation,
        full_scale=scale,
        unit=unit,
        channels=tuple(map(str, channels)),
        pulse=played,
        grid=playback.grid,
        units=problem.units,
        notices=tuple(notices),
        carriers=tuple(channel.carrier for channel in channels),
        paths=tuple(files),
    )


def numbered(path: Path, count: int) -> list[Path]:
    """The files of so many channels: gate-1.csv, gate-2.csv, … for gate.csv."""
    return [path.parent / f"{path.stem}-{i}{path.suffix}" for i in range(1, count + 1)]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: give the file to write, not {path!r:.40}.")
    return Path(path)


def as_bits(bits: int, least: int) -> int:
    if as_count(bits, "bits", least) > _MOST_BITS:
        raise InputError(f"bits: give at most {_MOST_BITS}, or leave it out for no rounding.")
    return int(bits)


def check_replaceable(path: Path, force: bool) -> None:
    if not (as_flag(force, "force") or _is_export(path)):
        check_new(path)


def _format(path: Path, format: str | None, bare: bool) -> str:
    known = [*_FORMATS, "mask"]
    format = format or _SUFFIXES.get(path.suffix.lower(), "awg" if bare else None)
    if format is None:
        raise InputError(f"format: say which, of {', '.join(known)}.")
    if as_choice(format, "format", known) != "awg" and bare:
        raise InputError(f"bare: the format {format!r} needs its header. Leave it out.")
    return format


def _files(path: Path, format: str, channels: list[Channel], split: bool) -> dict[Path, slice]:
    """Each file with the channels that it holds."""
    if split:
        return {file: slice(i, i + 1) for i, file in enumerate(numbered(path, len(channels)))}
    if format == "bruker" and len(channels) > 1:
        raise InputError(
            f"control: a Bruker shape holds one channel, and these are {len(channels)}: "
            f"{', '.join(map(str, channels))}. Write a file for each with split, choose one with "
            "control or, if two are x and y of one drive, name them as quadratures."
        )
    return {path: slice(None)}


def _is_export(path: FilePath) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        head = file.read(4096)
    return b"jaxflow_samples" in head.lower() or mask.is_marked(head)


def _written(
    format: str, bare: bool, header: Header, samples: Samples, path: Path
) -> tuple[str, Table]:
    """A file's text, and the controls that it stands for."""
    if bare:
        text = awg.write_bare(header, samples)
        return text, awg.read_bare(header, text, path)
    text = _FORMATS[format].write(header, samples)
    return text, _FORMATS[format].read(text, path)


def _read_back(channels: Sequence[Channel], table: Table, meant: dict[str, Any]) -> dict[str, Any]:
    """A file's controls by name. It holds a phase up to whole turns, which are as `meant`."""
    names = [name for channel in channels for name in channel.names]
    rows = dict(zip(names, table.values.T[2:], strict=True))
    for name in (channel.names[0] for channel in channels if channel.form == "phase"):
        turns = ((meant[name] - rows[name]) / (2 * np.pi)).round()
        rows[name] = rows[name] + 2 * np.pi * turns
    return rows


def _levels(format: str, bits: int | None, integers: bool) -> int:
    """How many there are above zero, and as many below; 0 for no rounding."""
    if format != "awg" and (bits is not None or integers):
        key = "integers" if bits is None else "bits"
        raise InputError(f"{key}: the format {format!r} has no bit depth. Leave it out.")
    if bits is None:
        if integers:
            raise InputError("integers: say how many bits they have.")
        return 0
    return 2 ** (as_bits(bits, 2) - 1) - 1


def _period(problem: Problem, format: str, rate: float | str | None) -> float:
    grid, time = problem.grid, problem.units.time
    if rate is None:
        if format == "bruker" and grid.kind == "nodes":
            return float(grid.widths[0])  # Half slots hold its narrow first and last ones exactly.
        if np.ptp(grid.widths) > 1e-9 * grid.widths.max():
            raise InputError(
                f"rate: the format {format!r} holds equal samples, and the slots differ in width. "
                "Give the rate at which to resample them."
            )
        return grid.duration / len(grid)
    return 1 / units.as_rate(rate, time, "rate")


def _scaled(
    problem: Problem, channels: list[Channel], rows: dict[str, Any], full_scale: float | str | None
) -> tuple[Samples, float, str | None]:
    """The channels' samples as shares of the full scale, that scale, and its unit."""
    scaled = [name for c in channels if c.form != "phase" for name in c.names]
    stated = {name: problem.units.of_control(problem.names.index(name)) for name in scaled}
    if len(set(stated.values())) > 1:
        listed = ", ".join(f"{name} in {unit or 'no unit'}" for name, unit in stated.items())
        raise InputError(
            f"control: a file has one full scale, and these differ in their units: {listed}. "
            "Export them apart, with control."
        )
    unit = next(iter(stated.values()), None)
    drives = {
        channel: np.array([1, 1j][: len(channel.names)]) @ [rows[name] for name in channel.names]
        for channel in channels
    }
    peak = max((abs(z).max() for c, z in drives.items() if c.form != "phase"), default=0.0)
    scale = float(peak) or 1.0
    if full_scale is not None:
        if not scaled:
            raise InputError("full_scale: a phase alone is always at full scale. Leave it out.")
        scale = as_number(units.in_unit(full_scale, unit, "full_scale"), "full_scale", above=0)
        if peak > scale * (1 + 1e-9):
            raise InputError(
                f"full_scale: the pulse reaches {peak:.9g}, and nothing is clipped. Give at least "
                "that, or solve under an Amplitude limit."
            )
    shares = np.array(
        [c.signed(np.exp(1j * z) if c.form == "phase" else z / scale) for c, z in drives.items()]
    )
    # Round-off must not carry a sample beyond 1, which instruments refuse.
    return (
        np.where(abs(shares) > 1, shares / abs(shares).clip(1) * (1 - 2**-52), shares),
        scale,
        unit,
    )
