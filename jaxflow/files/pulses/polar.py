"""Columns that hold an amplitude and a phase, where the controls are usually two quadratures."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses.formats.table import AMPLITUDE, PARTS, PHASE, Column, Heading
from jaxflow.files.pulses.formats.waveforms import polar
from jaxflow.files.pulses.text import FilePath
from jaxflow.files.units import factor, measures

CURE = 'set polar to "deg" or "rad"'
# Phases in degrees peak in this range.
_LEAST_PEAK = 30
_FULL_TURN = 360
_DECIBELS = re.compile(r"(?i)db")
_SPEAKS_OF_PHASES = re.compile(r"(?i)(?<![a-z])(?<!in[- ])(phases?|deg|degrees)(?![a-z])")


def is_phase(column: Column) -> bool:
    """Whether its name or its unit is that of an angle."""
    return column.is_like(PHASE) or measures(column.heading.unit, "rad")


def headed_pairs(columns: Sequence[Column]) -> list[Column]:
    """Each amplitude and then its phase, if the headings show as many of one as of the other."""
    phases = [column for column in columns if is_phase(column)]
    others = [column for column in columns if column not in phases]
    sizes = [column for column in others if column.is_like(AMPLITUDE)] or others
    if len(sizes) != len(phases):
        return []
    return [column for pair in zip(sizes, phases, strict=True) for column in pair]


def drive(size: Column, phase: Column, path: FilePath) -> Column:
    """A exp(iφ), in the amplitude's unit."""
    if _DECIBELS.match(size.heading.unit):
        raise InputError(
            f"{path}: {size} is in decibels, and a drive A exp(iφ) needs a linear amplitude. "
            "Convert it first: A is proportional to 10^(dB/20)."
        )
    degrees = phase.values.real * factor(phase.heading.unit, "deg")
    return Column(polar(size.values.real, degrees), Heading(unit=size.heading.unit), size.number)


def as_controls(
    pairs: Sequence[Column], unit: str, angles: Sequence[bool], path: FilePath
) -> list[Column]:
    """Two quadratures of each pair, or the pair itself where the second control is an angle."""
    controls = []
    for k in range(0, len(pairs), 2):
        size = pairs[k]
        phase = _stated_phase(size, pairs[k + 1], unit, path)
        own = list(angles[k : k + 2])
        if own == [False, True]:
            controls += [size, phase]
        elif own == [True, False]:
            controls += [phase, size]
        elif own == [True]:
            raise InputError(
                f"{path}: polar gives an amplitude and a phase, and the control is an angle alone. "
                f"Leave polar out, head its column 'phase ({unit})', and choose it with columns."
            )
        else:
            controls += drive(size, phase, path).quadratures()
    if len(controls) > len(angles) and controls.pop().values.any():
        raise InputError(
            f"{path}: {pairs[-2]} and {pairs[-1]} make a complex drive, which takes two "
            "quadratures. Give the problem a control for each."
        )
    return controls


def _stated_phase(size: Column, phase: Column, unit: str, path: FilePath) -> Column:
    """The phase with its unit, unless the file contradicts the option."""
    if size.number == phase.number:
        raise InputError(
            f"{path}: polar takes two real columns, and column {size.number} gives both. If it is "
            "complex, leave polar out."
        )
    if phase.is_like(PARTS[1]):
        raise InputError(f"{path}: {phase} is a quadrature, and no phase. Leave polar out.")
    if is_phase(size):
        raise InputError(f"{path}: {size} is a phase. Set columns to an amplitude, then its phase.")
    stated = phase.heading.unit or unit
    if not measures(stated, "rad") or factor(stated, unit) != 1:
        raise InputError(
            f"{path}: {phase} is in {stated!r}, and polar has it as a phase in {unit!r}. Correct "
            "polar or columns."
        )
    return replace(phase, heading=replace(phase.heading, unit=unit))


def may_be_polar(first: Column, second: Column, remarks: str) -> bool:
    """Whether two columns that nothing names could be an amplitude and a phase."""
    if first.number == second.number or second.heading.unit:
        return False
    if _SPEAKS_OF_PHASES.search(remarks):
        return True
    return bool((first.values >= 0).all()) and looks_like_degrees(second)


def looks_like_degrees(column: Column) -> bool:
    return bool(_LEAST_PEAK <= np.abs(column.values).max() <= _FULL_TURN)
