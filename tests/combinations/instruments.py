"""Read an exported file as its instrument would, with none of jaxflow's readers or headers."""

import re

import numpy as np


def read_awg(text):
    return np.loadtxt(text.splitlines(), delimiter=",", ndmin=2).T


def read_bruker(text):
    rows = [line for line in text.splitlines() if not line.startswith("##")]
    percent, degrees = np.loadtxt(rows, delimiter=",", ndmin=2).T
    return [percent / 100 * np.exp(1j * np.radians(degrees))]


def read_openpulse(text):
    """Its samples are I − iQ."""
    waveforms = re.findall(r"waveform \w+ = \{(.*?)\}", text, re.DOTALL)
    cells = [re.sub(r"\s", "", row).replace("im", "j").split(",") for row in waveforms]
    return np.array([[complex(cell) for cell in row] for row in cells]).conj()


# Each gives a row of samples for each channel, as shares of the full scale.
READERS = {"awg": read_awg, "bruker": read_bruker, "openpulse": read_openpulse}
# The share of the full scale to which a format's own digits hold a sample.
PRECISION = {"awg": 1e-12, "bruker": 2e-6, "openpulse": 1e-12}


def channels_of(format, controls, phases):
    """The controls of each channel to export. A complex one takes two, unless one is a phase."""
    if format == "awg":
        return [(k,) for k in range(controls)]
    others = [k for k in range(controls) if k not in phases]
    channels = [(k,) for k in phases] + [tuple(others[i : i + 2]) for i in range(0, len(others), 2)]
    return channels[:1] if format == "bruker" else channels


def played(format, text, channels, phases, full_scale, meant):
    """The pulse that a file holds. What it leaves out, and whole turns, are as `meant`."""
    pulse = meant.copy()
    for controls, samples in zip(channels, READERS[format](text), strict=True):
        first = controls[0]
        if format != "awg" and first in phases:
            pulse[first] += np.angle(samples * np.exp(-1j * meant[first]))
        else:
            parts = [samples.real, samples.imag][: len(controls)]
            pulse[list(controls)] = full_scale * np.array(parts)
    return pulse
