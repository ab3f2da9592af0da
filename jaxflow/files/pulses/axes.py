"""Which times belong to which values, in a file that has several waveforms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses.formats.table import (
    CLOCKS,
    DURATIONS,
    ENDS,
    STARTS,
    TIMES,
    Column,
    Heading,
    fold,
    listed,
)
from jaxflow.files.pulses.text import FilePath
from jaxflow.files.units import factor, measures

_NUMBERED = re.compile(r"(.*?)[._ ]?(\d+)")
_ROLES = (STARTS, ENDS, TIMES, DURATIONS)
_SAME_TIME = 1e-9


@dataclass(frozen=True, eq=False)
class Axis:
    """An entry that holds times or durations.

    Attributes:
        owners: the entries that its name points to.
        local: it fits an entry of its own group, and so serves no other group.
    """

    key: str
    heading: Heading
    values: np.ndarray
    owners: tuple[str, ...] = ()
    local: bool = False

    @property
    def word(self) -> str:
        return fold(self.heading.stem)


def find_axes(found: dict[str, np.ndarray], names: Sequence[str]) -> list[Axis]:
    """Those called `t` or the like, and those that name their values, as `time_grid_for_x` does."""
    shapes = {key: x.shape for key, x in found.items()}
    axes = []
    for key, values in found.items():
        leaf = key.rpartition(".")[2]
        heading = replace(Heading.of(leaf), label=key)
        if leaf in names or not isinstance(values, np.ndarray):
            continue
        plain = fold(heading.stem) in CLOCKS
        timed = plain and (not heading.unit or measures(heading.unit, "s"))
        owners = () if timed or not _rises(values) else _named_owners(key, list(found))
        owners = tuple(k for k in owners if _fits(values.size, shapes[k]))
        if owners:
            unit = heading.unit if measures(heading.unit, "s") else ""
            axes.append(Axis(key, Heading(key, "time", unit), values.ravel(), owners))
        elif plain and values.size == max(values.shape, default=1):
            axes.append(Axis(key, heading, values.ravel()))
        elif plain and list(shapes.values()).count(values.shape) > 1 and values.ndim == 2:
            rising = [x for x in (values, values.T) if all(map(_rises, x))]
            axes += [Axis(key, heading, x) for x in rising[:1]]
    for axis in axes:
        del shapes[axis.key]
    return [replace(axis, local=_is_local(axis, shapes)) for axis in axes]


def _fits(times: int, shape: tuple[int, ...]) -> bool:
    return times > 1 and (times in shape or times - 1 in shape)


def _is_local(axis: Axis, shapes: dict[str, tuple[int, ...]]) -> bool:
    beside = (shape for key, shape in shapes.items() if _is_above(axis, key))
    return any(_fits(axis.values.shape[-1], shape) for shape in beside)


def _rises(values: np.ndarray) -> bool:
    vector = 1 < values.size == max(values.shape, default=1)
    return vector and not values.imag.any() and bool((values.flat[1:] > values.flat[:-1]).all())


def may_be_times(values: np.ndarray, count: int) -> bool:
    """Whether an entry of any name could be the times, or the edges, of so many values."""
    return isinstance(values, np.ndarray) and _fits(values.size, (count,)) and _rises(values)


def _named_owners(key: str, keys: list[str]) -> tuple[str, ...]:
    """The entries beside `key` whose name or number it has, together with a word for times."""
    group, _, leaf = key.rpartition(".")
    stem = Heading.of(leaf).stem if measures(Heading.of(leaf).unit, "s") else leaf
    if not any(fold(stem).startswith(word) or fold(stem).endswith(word) for word in TIMES):
        return ()
    beside = {k: k.rpartition(".")[2] for k in keys if k != key and k.rpartition(".")[0] == group}
    for other, name in beside.items():
        word = re.sub(rf"(_for|_of)?_{re.escape(name)}$|^{re.escape(name)}_", "", stem, count=1)
        if word != stem and fold(word) in TIMES:
            return (other,)
    own = _NUMBERED.fullmatch(stem)
    if not own or fold(own[1]) not in TIMES:
        return ()
    numbered = {k: _NUMBERED.fullmatch(Heading.of(name).stem) for k, name in beside.items()}
    return tuple(k for k, x in numbered.items() if x and x[2] == own[2] and fold(x[1]) not in TIMES)


def axes_of(key: str, axes: Sequence[Axis]) -> list[Axis]:
    """Those that name the entry, or else the nearest that no other entry has a claim to."""

    def nearness(axis: Axis) -> tuple[bool, int, bool]:
        group = axis.key.split(".")[:-1]
        shared = [a == b for a, b in zip(group, key.split("."), strict=False)]
        return bool(axis.owners), [*shared, False].index(False), _is_above(axis, key)

    def is_free(axis: Axis) -> bool:
        if axis.owners:
            return key in axis.owners
        return _is_above(axis, key) or not axis.local

    free = list(filter(is_free, axes))
    nearest: list[Axis] = []
    for words in _ROLES:
        alike = [axis for axis in free if axis.word in words]
        best = max(map(nearness, alike), default=None)
        nearest += [axis for axis in alike if nearness(axis) == best]
    return [axis for axis in axes if axis in nearest]


def _is_above(axis: Axis, key: str) -> bool:
    """Whether the entry is in the group that holds the axis, or in one within it."""
    return key.startswith(axis.key[: axis.key.rfind(".") + 1])


def common_axes(own: dict[str, list[Axis]], path: FilePath) -> list[Axis]:
    """The axes of some entries that are read together, which must agree."""
    first, *others = own.values()
    if not all(agree(first, other) for other in others):
        raise InputError(
            f"{path}: its entries have different times. Read each control alone, with entry set "
            f"to one of {listed(own)}."
        )
    for axis in first:
        if axis.values.ndim > 1 and (axis.values != axis.values[0]).any():
            raise InputError(
                f"{path}: {axis.key!r} has other times for each waveform. Save each waveform and "
                "its times under names of their own."
            )
    return [replace(axis, values=np.atleast_2d(axis.values)[0]) for axis in first]


def agree(first: Sequence[Axis], second: Sequence[Axis]) -> bool:
    return len(first) == len(second) and all(map(_same_times, first, second))


def _same_times(a: Axis | Column, b: Axis | Column) -> bool:
    if a.values is b.values:
        return True
    units = a.heading.unit, b.heading.unit
    scale = factor(*units) if all(measures(unit, "s") for unit in units) else 1
    if a.values.shape != b.values.shape:
        return False
    return bool(abs(scale * a.values - b.values).max() <= _SAME_TIME * abs(b.values).max())


def own_times(
    times: Column, controls: Sequence[Column], whole: Sequence[Column], path: FilePath
) -> Column:
    """In a table headed `t1,x,t2,y`, each trace has the times that stand before it."""
    labels = [column.heading.stem for column in whole]

    def word(column: Column) -> str:
        parts = re.split(r"[\W_]+|(?=\d)", column.heading.stem)
        return fold("".join(x for x in parts if fold(x) in TIMES or not _is_tag(x, labels)))

    taken = {column.number for column in controls}
    twins = [c for c in whole if c.number not in taken and word(c) in TIMES and _rises(c.values)]
    twins = [c for c in twins if c.heading.stem[0] == times.heading.stem[:1]]
    numbers = [column.number for column in twins]
    if len(twins) < 2 or times.number not in numbers:
        return times
    own = []
    for control in controls:
        named = [c for c in twins if control.heading.stem in re.split(r"[\W_]+", c.heading.stem)]
        # Of times that stand side by side, as in two units, the first serves.
        before = [c for c in twins if c.number < control.number and c.number - 1 not in numbers]
        own.append([*named, *before[::-1], times][0])
    if not all(_same_times(column, own[0]) for column in own):
        raise InputError(
            f"{path}: the controls have different times, in columns "
            f"{', '.join(str(column.number) for column in own)}. Read each control alone."
        )
    return own[0]


def _is_tag(part: str, labels: Sequence[str]) -> bool:
    """Whether a part of a heading only tells one column of times from another."""
    return part.isdecimal() or part in labels
