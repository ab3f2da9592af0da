"""OpenPulse: an OpenQASM 3 calibration that plays each channel's samples on a frame of its own.

A frame carries the phase exp(+i(ωt + θ)), so a sample d is played as Re[d·exp(+iωt)].
"""

import re

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses.formats.table import Table
from jaxflow.files.pulses.formats.waveforms import Header, Samples, is_entry
from jaxflow.files.pulses.text import FilePath

_WAVEFORM = re.compile(r"waveform\s+\w+\s*=\s*\{([^{}]*)\}\s*;")


def carrier(sign: int) -> str:
    """The field of a sample d, on a carrier that turns this way."""
    return f"Re[d*exp({'+' if sign > 0 else '-'}iwt)]"


def write(header: Header, samples: Samples) -> str:
    """The carriers are inputs of the program, since the problem does not know them."""
    lines = ["OPENQASM 3.0;", 'defcalgrammar "openpulse";', ""]
    lines += [*(f"// {key} = {value}" for key, value in header.entries().items()), ""]
    lines += [*(f"input float[64] frequency_{i + 1};" for i in range(len(samples))), "", "cal {"]
    for i, row in enumerate(samples.astype(complex).tolist(), 1):
        points = ",\n".join(f"        {z.real!r} {'+-'[z.imag < 0]} {abs(z.imag)!r}im" for z in row)
        lines += [
            f"    port port_{i};",
            f"    frame frame_{i} = newframe(port_{i}, frequency_{i}, 0.0);",
            f"    waveform channel_{i} = {{",
            points,
            "    };",
        ]
    return "\n".join([*lines, "}", "", *_calibration(len(samples)), "", "pulse $0;", ""])


def _calibration(channels: int) -> list[str]:
    plays = (f"    play(frame_{i}, channel_{i});" for i in range(1, channels + 1))
    return ["defcal pulse $0 {", *plays, "}"]


def read(text: str, path: FilePath) -> Table:
    """Only what `write` wrote: any other program would have to be run."""
    if (header := Header.find(text, path)) is None:
        raise InputError(
            f"{path}: this is an OpenQASM program, of which only jaxflow's own exports are read. "
            "Save its samples as a table."
        )
    try:
        rows = [re.sub(r"\s", "", row).replace("im", "j") for row in _WAVEFORM.findall(text)]
        samples = np.array([[complex(cell) for cell in row.split(",")] for row in rows], ndmin=2)
    except ValueError:
        raise InputError(f"{path}: its waveforms are not equally long lists of numbers.") from None
    own = {line.strip() for line in write(header, samples[:, :0]).split("\n")}
    rest = (line.strip() for line in _WAVEFORM.sub("", text).split("\n"))
    added = [repr(line[:100]) for line in rest if line not in own and not is_entry(line)]
    return header.table(samples, path, added)
