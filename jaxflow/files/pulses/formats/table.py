"""What every format is read into: columns of numbers, their headings, and what was left unread."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxflow.files.units import is_unit

STARTS = ("tstart", "start", "starttime", "timestart")
ENDS = ("tend", "end", "tstop", "stop", "endtime", "timeend")
TIMES = (
    "t", "time", "times", "tlist", "tgrid", "timegrid", "tmid", "xaxis", "zeit", "temps", "tiempo",
)  # fmt: skip
STEPS = ("dt", "dts", "deltat", "δt", "timestep")
DURATIONS = ("duration", "durations", *STEPS)
CLOCKS = (*STARTS, *ENDS, *TIMES, *DURATIONS)
# The names of a complex drive's parts: polar, and real and imaginary.
AMPLITUDE = re.compile(r"a|amp\w*|mag\w*|abs|modulus|rabi\w*|omega")
PHASE = re.compile(r"\w*(phase|angle)s?|ph|phi|φ|theta|θ|arg")
PARTS = re.compile(r"re(al)?(part)?|i"), re.compile(r"im(ag\w*)?(part)?|q")

_LONGEST_LABEL = 200
_MOST_LISTED = 40
_NO_UNIT = ("", "-", "1", "none")
_BRACKETS = re.compile(r"\s*(\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\))$")
_SUFFIX = re.compile(r" in |[/_ ,](?!\d+ )")
_QUALIFIER = re.compile(r"(?i)t|(rot|lab)\w*( frame)?|re(al)?|im(ag\w*)?|optimi[sz]ed|guess")


class Line(NamedTuple):
    """A line of text beside the numbers, without its comment sign."""

    row: int
    text: str
    comment: bool

    def __str__(self) -> str:
        return f"row {self.row} ({' '.join(self.text.split())[:100]!r})"


@dataclass(frozen=True)
class Heading:
    """What names one column: `E [V/m]` has the stem `E` and the unit `V/m`.

    Attributes:
        weak: it need not be the name of a control, as that of a comment or of a whole array.
        whole: the name of the array, or of the complex column, that this column is part of.
    """

    label: str = ""
    stem: str = ""
    unit: str = ""
    weak: bool = False
    whole: str = ""

    @classmethod
    def of(cls, label: str, names: Sequence[str] = (), weak: bool = False) -> Heading:
        """From its text. One of the controls' `names`, such as drive_A, holds no unit."""
        if label in names or len(label) > _LONGEST_LABEL:
            return cls(label, label, weak=weak)
        for cut in _SUFFIX.finditer(label):  # t/ns, t_ns, t in ns
            stem, unit = label[: cut.start()], bare_unit(label[cut.end() :])
            if stem and not set("([") & set(stem) and is_unit(unit):
                return cls(label, stem, unit, weak)
        stem, units = label, []
        # u[1] is a name. E(t) and p (rotating) are E and p, in no stated unit.
        while (found := _BRACKETS.search(stem)) and not (inside := found[1][1:-1]).isdigit():
            stem = stem[: found.start()]
            if not _QUALIFIER.fullmatch(inside.strip()):
                units.append(bare_unit(found[1]))
        return cls(label, stem, next(filter(is_unit, units), units[0] if units else ""), weak)


@dataclass(frozen=True, eq=False)
class Column:
    """`number` counts from 1. The two quadratures of a complex column share theirs."""

    values: Inexact[np.ndarray, " rows"]
    heading: Heading
    number: int

    def __str__(self) -> str:
        return quoted(self.heading.label) if self.heading.label else f"column {self.number}"

    def is_like(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.fullmatch(fold(self.heading.stem)))

    def quadratures(self) -> list[Column]:
        stem, unit = self.heading.stem, self.heading.unit
        labels = (stem and f"{stem}_{part}" for part in "IQ")
        headings = (Heading(label, label, unit, True, self.heading.label) for label in labels)
        parts = self.values.real, self.values.imag
        return [Column(x, h, self.number) for x, h in zip(parts, headings, strict=True)]


@dataclass(frozen=True)
class Table:
    """Numbers in columns.

    Attributes:
        rows: the line of each row, counted from 1.
        headings: where the format says what they are. Otherwise they are among the lines `above`.
        filled: the cell of a line that each column is in. Empty columns are left out.
        unread: all else that the file holds, each in a few words.
        indexed: a first column that only counted the rows was left out.
        counts: the first column is written as a count would be, with no decimal point.
        numbering: whether the first row is pandas' names 0, 1, …, and no sample.
        full_scale: the number that stands for an instrument's full scale.
        percent: the numbers are percentages of an amplitude that the file does not state.
        stretches: the rows fill the pulse's duration, whatever that is.
        padding: the share of its duration that was added to fill the last samples.
        notices: what else the user should know of how the file was read.
    """

    values: Inexact[np.ndarray, "rows columns"]
    rows: Sequence[int]
    headings: Sequence[Heading] = ()
    above: Sequence[Line] = ()
    filled: Sequence[int] = ()
    separator: str | None = None
    unread: Sequence[Line | str] = ()
    indexed: bool = False
    counts: bool = True
    numbering: Literal["no", "perhaps", "likely"] = "no"
    full_scale: float = 1.0
    percent: bool = False
    stretches: bool = False
    padding: float = 0.0
    notices: Sequence[str] = ()


def quoted(name: str) -> str:
    """A name for a message. It is whole, so that it can be typed, unless it is absurdly long."""
    half = _LONGEST_LABEL // 2
    return repr(name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}")


def listed(names: Iterable[str]) -> str:
    """Names to choose from, for a message."""
    names = list(names)
    shown = ", ".join(map(quoted, names[:_MOST_LISTED]))
    return f"{shown} and {len(names) - _MOST_LISTED:,} more" if names[_MOST_LISTED:] else shown


def fold(name: str) -> str:
    """A name without the differences that people overlook: case, spacing, hyphen or underscore."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare_unit(cell: str) -> str:
    """The unit that a cell holds, without any brackets around it."""
    found = _BRACKETS.fullmatch(cell[:_LONGEST_LABEL])
    unit = found[1][1:-1].strip() if found else cell
    return "" if unit.lower() in _NO_UNIT else "deg" if unit == "°" else unit
