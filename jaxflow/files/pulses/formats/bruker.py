"""Bruker's shape files: JCAMP-DX, with the amplitude in percent and the phase in degrees.

A phase φ stands for cos φ Ix + sin φ Iy. Gradient shapes run from −1 to 1, and Spinach writes Hz.
"""

import datetime
import re
from dataclasses import replace
from urllib.parse import quote

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses.formats.plain import read_plain
from jaxflow.files.pulses.formats.table import Heading, Table, fold
from jaxflow.files.pulses.formats.waveforms import Header, Samples, polar
from jaxflow.files.pulses.text import FilePath, ends_its_line

# The labels that describe a shape, and change nothing in it.
_INERT = re.compile(
    r"title|jcampdx|datatype|origin|owner|date|time|m(in|ax)[xy]|npoints|xy(points|data)|end|"
    r"\$shape(parameters|exmode|totrot|type|userdef|rephfac|bwfac(50)?|integfac|mode)|\$jaxflow.*"
)
_PERCENT = 100
_OVERSHOOT = 1.001  # Bruker's own shapes pass their full scale in the fifth digit.


def carrier(sign: int) -> str:
    """The field of an amplitude and a phase, on a carrier that turns this way."""
    return "A*cos(wt+phase)" if sign > 0 else "A*cos(wt-phase)"


def write(header: Header, samples: Samples) -> str:
    """With the seven digits that Bruker's own files have."""
    (row,) = samples
    amplitudes, phases = _PERCENT * abs(row), (np.angle(row, deg=True).round(4) + 360) % 360
    now = datetime.datetime.now()
    labels = {
        "TITLE": quote(" ".join(header.channels[0].names), safe=" ")[:70],
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "jaxflow",
        "OWNER": "<user>",
        "DATE": f"{now:%Y/%m/%d}",
        "TIME": f"{now:%H:%M:%S}",
        "MINX": f"{amplitudes.min():.6E}",
        "MAXX": f"{amplitudes.max():.6E}",
        "MINY": f"{phases.min():.6E}",
        "MAXY": f"{phases.max():.6E}",
        "$SHAPE_EXMODE": "None",
        "$SHAPE_TOTROT": f"{0:.6E}",
        "$SHAPE_BWFAC": f"{0:.6E}",
        "$SHAPE_INTEGFAC": f"{abs(row.mean()):.6E}",
        "$SHAPE_MODE": "0",
        **{f"${key.upper()}": value for key, value in header.entries().items()},
        "NPOINTS": str(len(row)),
        "XYPOINTS": "(XY..XY)",
    }
    points = (f"{a:.6E}, {phase:.6E}" for a, phase in zip(amplitudes, phases, strict=True))
    return "\n".join([*(f"##{key}= {x}" for key, x in labels.items()), *points, "##END=", ""])


def read(text: str, path: FilePath) -> Table:
    """A shape of amplitudes and phases, or a gradient shape of amplitudes alone."""
    labels: dict[str, str] = {}
    body, unread, label = [], [], ""
    for line in text.split("\n"):
        line, _, remark = line.partition("$$")
        unread += [f"the remark {remark.strip()[:100]!r}"] * bool(remark.strip())
        if line.lstrip().startswith("##"):
            name, _, value = line.strip()[2:].partition("=")
            if (label := fold(name)) in labels and label.startswith("xy"):
                raise InputError(f"{path}: it holds several shapes. Save each in its own file.")
            labels[label], line = value.strip(), ""
            unread += [f"##{name}= {value.strip()}"[:100]] * (not _INERT.fullmatch(label))
        elif label == "end" and line.strip():
            unread.append(f"{line.strip()[:40]!r} after ##END")
        body.append(line if label.startswith("xy") else "")
    if fold(kind := labels.get("datatype", "Shape Data")) != "shapedata":
        raise InputError(f"{path}: this JCAMP-DX file holds {kind!r}. Give Bruker's Shape Data.")
    table = read_plain(body, path, ".")
    count, width = table.values.shape
    if table.above or width > 1 + ("xypoints" in labels) or np.iscomplexobj(table.values):
        raise InputError(
            f"{path}: each row of a shape holds an amplitude and a phase, and no more."
        )
    if labels.get("npoints", str(count)).lstrip("0") != str(count):
        raise InputError(
            f"{path}: it has {count:,} points, and NPOINTS says {labels['npoints']:.20}. It may "
            "have been cut short."
        )
    if "end" not in labels and not ends_its_line(text):
        raise InputError(
            f"{path}: it has no ##END=, and may have been cut short inside its last number. Save "
            "it again or, if it is whole, add that line."
        )
    if header := Header.find(text, path):
        amplitudes, phases = np.pad(table.values, ((0, 0), (0, 2 - width))).T
        return header.table(polar(amplitudes / _PERCENT, phases)[None], path, unread)
    headings = [Heading("amplitude", "amplitude"), Heading("phase", "phase", "deg")][:width]
    table = Table(table.values, table.rows, headings, unread=unread, stretches=True)
    return _with_scale(table, labels)


def _with_scale(table: Table, labels: dict[str, str]) -> Table:
    """With what its amplitudes are in: Hz, shares of a gradient, or percent."""
    peak = float(abs(table.values[:, 0]).max())
    if fold(labels.get("origin", "")).startswith("spinach"):
        in_hertz = replace(table.headings[0], unit="Hz")
        return replace(table, headings=[in_hertz, *table.headings[1:]], full_scale=peak or 1.0)
    gradient = fold(labels.get("$shapeexmode", "")).startswith("gradient") or "xydata" in labels
    if gradient and peak <= _OVERSHOOT:
        return table
    if peak > _PERCENT * _OVERSHOOT:
        notice = (
            f"its amplitudes reach {peak:.6g}, so they are no percentages. They are used as they "
            "stand, unless full_scale gives the value of the largest."
        )
        return replace(table, full_scale=peak, notices=[notice])
    if gradient:
        notice = (
            f"a gradient runs from −1 to 1, and this reaches {peak:.6g}: it is read as percent."
        )
        table = replace(table, notices=[notice])
    return replace(table, full_scale=_PERCENT, percent=True)
