"""A pulse shaper's mask: a row for each pixel, under # comments that end with the headings."""

import re
from typing import NamedTuple

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses.formats.table import Heading, Line, Table, fold
from jaxflow.files.pulses.text import FilePath
from jaxflow.model.forms.shaper import PerPixel

_MARK = "jaxflow_mask"
# The mark is among so many of the first bytes.
_HEAD = 4096
_COMMENTS = (
    f"{_MARK}: a pulse shaper's pixels from the lowest frequency up.",
    "The pixels are equally wide in frequency. Each row is at the middle of one.",
    "The mask turns cos(wt) into transmission * cos(wt + phase).",
    "So a phase that rises with the frequency makes the pulse earlier.",
    "The transmission is that of the field and is 1 if it has no column.",
)
# What each column holds, by its folded heading.
_COLUMNS = {
    "frequency": "frequency",
    "angularfrequency": "frequency",
    "wavelength": "wavelength",
    "phase": "phase",
    "transmission": "transmission",
}


class Column(NamedTuple):
    """A number for each pixel. The unit is "" if none is stated."""

    values: PerPixel
    unit: str = ""


def is_marked(data: bytes) -> bool:
    """Whether a file was exported as a mask, in whichever encoding it has been saved since."""
    return _MARK.encode() in data[:_HEAD].replace(b"\0", b"")


def write(columns: dict[str, Column]) -> str:
    headings = (f"{name} ({c.unit})" if c.unit else name for name, c in columns.items())
    comments = [f"# {line}" for line in (*_COMMENTS, ",".join(headings))]
    rows = np.column_stack([column.values for column in columns.values()]) + 0.0  # No −0.
    return "\n".join([*comments, *(",".join(map(repr, row)) for row in rows.tolist()), ""])


def read(table: Table, path: FilePath) -> tuple[dict[str, Column], list[Line | str]]:
    """The columns by what they hold, and the text that was not read."""
    if np.iscomplexobj(table.values):
        raise InputError(f"{path}: it has complex numbers. Give a phase and a transmission.")
    line, headings = _headings(table, path)
    columns = {}
    for heading, values in zip(headings, table.values.T, strict=True):
        name = _COLUMNS.get(fold(heading.stem))
        if name is None or name in columns:
            raise InputError(
                f"{path}, row {line.row}: a mask has no {'second ' * bool(name)}column "
                f"{heading.label!r:.40}. Its columns are frequency, wavelength, phase and "
                "transmission."
            )
        columns[name] = Column(values, heading.unit)
    if not columns.keys() & {"frequency", "wavelength"}:
        raise InputError(f"{path}: it does not say where its pixels are. Add their frequencies.")

    own = set(map(fold, _COMMENTS))
    others = [x for x in table.above if x is not line and fold(x.text) not in own]
    return columns, [*others, *table.unread]


def _headings(table: Table, path: FilePath) -> tuple[Line, list[Heading]]:
    """The last line above the numbers that names each column, and one of them as the phase."""
    width = table.values.shape[1]
    for line in reversed(table.above):
        labels = [cell.strip(' #"') for cell in re.split("[,;|\t]", line.text)]
        headings = [Heading.of(label) for label in labels if label]
        if len(headings) == width and any(fold(x.stem) == "phase" for x in headings):
            return line, headings
    raise InputError(
        f"{path}: no line names its {width} columns as those of a mask. Head them as in "
        "'# frequency (THz),phase (rad)'."
    )
