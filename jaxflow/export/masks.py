"""Write a shaper's mask, read it back, and say how good the pulse is as the file holds it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxflow.display import parts_of
from jaxflow.errors import InputError, Notice
from jaxflow.export.playback import faults_of
from jaxflow.export.writing import Export, as_bits, as_path, check_replaceable
from jaxflow.files.atomic import write_atomic
from jaxflow.files.pulses import masks
from jaxflow.files.pulses.formats import mask
from jaxflow.files.pulses.text import FilePath
from jaxflow.model.forms.base import first_pulse_of
from jaxflow.model.forms.shaper import Mask
from jaxflow.model.problem import Problem
from jaxflow.solvers.shapes import Pulse


@dataclass(frozen=True, eq=False, repr=False)
class MaskExport(Export):
    """`channels` are the file's columns, and `pulse` is the field behind the mask."""

    pixels: int

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"pixels": self.pixels}

    def _parts(self) -> list[Any]:
        return [
            f"{self.path} (mask): {', '.join(self.channels)} of {self.pixels:,} pixels.",
            "J is for a mask that turns cos(wt) into cos(wt + phase).",
            *parts_of(self.evaluation),
        ]


def export_mask(
    problem: Problem,
    pulse: Pulse,
    variables: Mask,
    path: FilePath,
    *,
    bits: int | None,
    force: bool,
    **of_samples: Any,
) -> MaskExport:
    shaper = masks.shaper_of(problem, "format")
    _refuse(of_samples)
    file = as_path(path)
    check_replaceable(file, force)
    if bits is not None:
        step = 2 * np.pi / 2 ** as_bits(bits, 1)
        variables = variables | {"phase": step * np.round(variables["phase"] / step)}
    columns = masks.columns_of(variables, shaper, problem.units)
    text = mask.write(columns)

    held = masks.started_from_text(text, file, shaper, problem.units, ".")
    played = np.atleast_2d(first_pulse_of(held, problem.grid))
    with warnings.catch_warnings(action="ignore", category=Notice):
        solved, evaluation = map(problem.evaluate, (pulse, played))
    faults = faults_of(problem, solved, evaluation, played)
    notices = [f"As it is played, {'; '.join(faults)}. Use more bits."] if faults else []
    write_atomic(file, text)
    for notice in notices:
        warnings.warn(f"{path}: {notice}", Notice, 3)
    return MaskExport(
        path=file,
        format="mask",
        evaluation=evaluation,
        full_scale=1.0,
        unit=None,
        channels=tuple(columns),
        pulse=played,
        grid=problem.grid,
        units=problem.units,
        notices=tuple(notices),
        carriers=("",) * len(columns),
        paths=(file,),
        pixels=shaper.pixels,
    )


def _refuse(of_samples: dict[str, Any]) -> None:
    """Any option of the formats that hold samples, unless it is at its default."""
    defaults = {"granularity": 1, "integers": False, "bare": False, "split": False}
    for key, value in of_samples.items():
        if not np.array_equal(np.array(value, object), np.array(defaults.get(key), object)):
            raise InputError(
                f"{key}: the format 'mask' holds pixels, not samples, and takes only bits and "
                "force. Leave it out."
            )
