"""Samples for an arbitrary waveform generator: a column for each channel, under # comments.

A bare file has the numbers alone, as the generators' own importers take them.
"""

import io
import re

import numpy as np
from jaxtyping import Real

from jaxflow.files.pulses.cells import format_header
from jaxflow.files.pulses.formats.plain import read_plain
from jaxflow.files.pulses.formats.table import Table
from jaxflow.files.pulses.formats.waveforms import Header, Samples, is_entry
from jaxflow.files.pulses.text import FilePath

# Keysight's manuals name \r and \r\n as line ends, and show no exponents.
_BARE_LINE_END = "\r\n"
_BARE_FRACTION = "%.15f"


def carriers(form: str, sign: int) -> tuple[str, ...]:
    """What the columns of one drive d become in Re[d·exp(±iωt)], for this sign."""
    if form == "phase":
        return ("cos(wt+phase)" if sign > 0 else "cos(wt-phase)",)
    return "cos(wt)", "-sin(wt)" if sign > 0 else "sin(wt)"


def write(header: Header, samples: Samples) -> str:
    """Numbers from −1 to 1 or, where the header has more `levels`, whole numbers."""
    rows = _rows(header, samples).tolist()
    lines = [f"# {key} = {value}" for key, value in header.entries().items()]
    return "\n".join([*lines, _names(header), *(",".join(map(repr, row)) for row in rows), ""])


def write_bare(header: Header, samples: Samples) -> str:
    text = io.StringIO()
    number = _BARE_FRACTION if header.levels == 1 else "%d"
    np.savetxt(text, _rows(header, samples), number, delimiter=",", newline=_BARE_LINE_END)
    return text.getvalue()


def read_bare(header: Header, text: str, path: FilePath) -> Table:
    """What `write_bare` wrote with this header."""
    return header.table(np.loadtxt(text.splitlines(), delimiter=",", ndmin=2).T, path, [])


def _rows(header: Header, samples: Samples) -> Real[np.ndarray, "samples channels"]:
    rows = samples.real.T + 0.0  # No minus sign on a zero.
    return rows if header.levels == 1 else (rows * header.levels).round().astype(int)


def _names(header: Header) -> str:
    # A spreadsheet reads quotes only at the start of a cell, which the first name does not have.
    first, *others = (channel.names[0] for channel in header.channels)
    return "# " + format_header(
        [" ".join(first.replace(",", " ").replace(";", " ").split()), *others]
    )


def read(text: str, path: FilePath, decimal: str | None = None) -> Table:
    header = Header.find(text, path)
    assert header is not None
    lines = ["" if is_entry(line) or line == _names(header) else line for line in text.split("\n")]
    # Whole numbers are separated by commas, whatever else commas could be.
    table = read_plain(lines, path, decimal or (None if ";" in text or "\t" in text else "."))
    own, unread = _words(_names(header)), list(table.above)
    order = list(range(table.values.shape[1]))
    for line in table.above:  # A spreadsheet may have moved the columns, with their names.
        if sorted(words := _words(line.text)) == sorted(own) and len(own) == table.values.shape[1]:
            order = [words.index(name) for name in own]
            unread.remove(line)
    return header.table(table.values.T[order], path, [*unread, *table.unread])


def _words(line: str) -> list[str]:
    return [word.strip(' #"') for word in re.split("[,;\t]", line) if word.strip(' #"')]
