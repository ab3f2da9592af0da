"""What the instruments' formats share: samples scaled to 1, and a header that gives them meaning.

No format holds all of the period, the full scale and the controls' names. So each file has them in
lines that the instrument ignores, and can be read back.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote, unquote

import numpy as np
from jaxtyping import Complex

from jaxflow.errors import InputError
from jaxflow.files.pulses.formats.table import Heading, Line, Table
from jaxflow.files.pulses.text import FilePath

Samples = Complex[np.ndarray, "channels samples"]
Row = Complex[np.ndarray, " samples"]

_ENTRY = re.compile(r"(?im)^\W{1,4}jaxflow_(\w+) ?= ?([^\s,;\"]*)")
_CONJUGATE = "conjugate_"  # before a channel's form. A reader that does not know it refuses.
_LEVEL_ORDER = "lowest_energy_first"
_CONTROLS_OF = {"real": 1, "quadratures": 2, "phase": 1}


class Channel(NamedTuple):
    """One output: a "real" control, two "quadratures", or the "phase" of a constant amplitude.

    Attributes:
        conjugated: it holds I − iQ or exp(−iφ); if it is real, the opposite of a Q or of a φ.
        carrier: the formula by which it must be played, where a sign matters.
    """

    form: str
    names: tuple[str, ...]
    conjugated: bool = False
    carrier: str = ""

    def __str__(self) -> str:
        plain = {"real": "{}", "quadratures": "{} + i·{}", "phase": "exp(i·{})"}
        conjugate = {"real": "-{}", "quadratures": "{} - i·{}", "phase": "exp(-i·{})"}
        return (conjugate if self.conjugated else plain)[self.form].format(*self.names)

    def signed(self, samples: Row) -> Row:
        """The file's samples from the problem's, and the reverse."""
        if not self.conjugated:
            return samples
        return -samples if self.form == "real" else samples.conj()

    def entry(self) -> str:
        form = _CONJUGATE + self.form if self.conjugated else self.form
        return ":".join([form, *(quote(name, safe="") for name in self.names)])

    @classmethod
    def of_entry(cls, text: str) -> Channel:
        form, *names = text.split(":")
        conjugated = form.startswith(_CONJUGATE)
        return cls(form.removeprefix(_CONJUGATE), tuple(map(unquote, names)), conjugated)


@dataclass(frozen=True)
class Header:
    """`padding` is the time that was added at the end. `levels` is the number that stands for 1."""

    channels: Sequence[Channel]
    samples: int
    start: float
    period: float
    padding: float
    time_unit: str
    full_scale: float
    unit: str
    levels: float = 1

    def entries(self) -> dict[str, str]:
        """Percent-encoded, so that no name can be taken for a number, a formula or a statement."""
        entries = {key: value for key, value in vars(self).items() if key != "channels"}
        texts = {key: quote(str(value), safe="/^+") for key, value in entries.items()}
        for i, channel in enumerate(self.channels, 1):
            texts[f"channel_{i}"] = channel.entry()
            if channel.carrier:
                texts[f"carrier_{i}"] = channel.carrier
        if any(channel.carrier for channel in self.channels):
            texts["level_order"] = _LEVEL_ORDER
        return {f"jaxflow_{key}": text for key, text in texts.items()}

    @classmethod
    def find(cls, text: str, path: FilePath) -> Header | None:
        """The header of a file that jaxflow wrote; None for any other."""
        if not (entries := {key.lower(): value for key, value in _ENTRY.findall(text)}):
            return None
        try:
            stated = (text for key, text in entries.items() if key.startswith("channel_"))
            channels = list(map(Channel.of_entry, stated))
            keys = ("start", "period", "padding", "full_scale", "levels")
            start, period, padding, scale, levels = (float(entries[key]) for key in keys)
            time, unit = unquote(entries["time_unit"]), unquote(entries["unit"])
            whole = all(_CONTROLS_OF[c.form] == len(c.names) for c in channels)
            if min(period, scale, levels) > 0 and whole:
                count = int(entries["samples"])
                return cls(channels, count, start, period, padding, time, scale, unit, levels)
        except (KeyError, ValueError):
            pass
        raise InputError(f"{path}: its lines that name jaxflow_… are damaged. Export it again.")

    def table(self, samples: Samples, path: FilePath, unread: Sequence[Line | str]) -> Table:
        """The controls that a file's samples stand for."""
        if samples.shape != (len(self.channels), self.samples):
            raise InputError(
                f"{path}: it has {len(samples)} channel(s) of {samples.shape[1]:,} samples, and "
                f"its header says {len(self.channels)} of {self.samples:,}. Export it again."
            )
        edges = self.start + self.period * np.arange(self.samples + 1)
        columns = [edges[:-1], edges[1:]]
        headings = [Heading(label, label, self.time_unit) for label in ("t_start", "t_end")]
        for channel, held in zip(self.channels, samples / self.levels, strict=True):
            form = channel.form
            row = channel.signed(held)
            if form == "phase":
                columns.append(np.unwrap(np.angle(row)))
            else:
                row = row * self.full_scale
                columns += (
                    [row.real, row.imag] if form == "quadratures" else [np.real_if_close(row)]
                )
            labels = (" ".join(name.split()) for name in channel.names)
            headings += [Heading(x, x, "" if form == "phase" else self.unit) for x in labels]
        return Table(
            np.column_stack(columns),
            range(1, self.samples + 1),
            headings,
            unread=unread,
            full_scale=self.full_scale,
            padding=self.padding / (self.period * self.samples),
        )


def is_entry(line: str) -> bool:
    """Whether this is a line of the header."""
    return bool(_ENTRY.match(line))


def polar(amplitudes: np.ndarray, degrees: np.ndarray) -> Complex[np.ndarray, " samples"]:
    """A exp(iφ), which is exactly real at 180°."""
    from scipy.special import cosdg, sindg

    return amplitudes * (cosdg(degrees) + 1j * sindg(degrees))
