"""Samples for an arbitrary waveform generator: a column for each channel, under # comments."""

import re

from jaxflow.files.cells import format_header
from jaxflow.files.formats.plain import read_plain
from jaxflow.files.formats.table import Table
from jaxflow.files.formats.waveforms import Header, Samples, is_entry
from jaxflow.files.text import FilePath


def write(header: Header, samples: Samples) -> str:
    """Numbers from −1 to 1 or, where the header has more `levels`, whole numbers."""
    rows = samples.real.T + 0.0  # No minus sign on a zero.
    rows = rows if header.levels == 1 else (rows * header.levels).round().astype(int)
    lines = [f"# {key} = {value}" for key, value in header.entries().items()]
    return "\n".join([*lines, _names(header), *(",".join(map(repr, r)) for r in rows.tolist()), ""])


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
