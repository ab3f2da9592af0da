"""Which columns of a pulse file hold the times, and which hold the wanted controls."""

from __future__ import annotations

import numbers
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxflow.errors import InputError
from jaxflow.files.pulses import polar
from jaxflow.files.pulses.axes import own_times
from jaxflow.files.pulses.formats.table import (
    AMPLITUDE,
    DURATIONS,
    ENDS,
    PARTS,
    PHASE,
    STARTS,
    TIMES,
    Column,
    Heading,
    Table,
    fold,
    listed,
)
from jaxflow.files.pulses.text import FilePath
from jaxflow.files.units import measures

Choice = str | int | Sequence[str | int]

_ROLES = {"starts": STARTS, "ends": ENDS, "times": TIMES, "durations": DURATIONS}
_COUNTERS = ("", "#", "i", "k", "n", "no", "index", "row", "slot", "step", "sample", "unnamed:0")


class Columns:
    """Gives each column of a table its part. All that was assumed or left out goes into `notices`.

    Attributes:
        clock: the columns of "starts", "ends", "times" and "durations" that there are.
        controls: the column of each control.
    """

    def __init__(
        self, path: FilePath, table: Table, names: Sequence[str], units: Sequence[str | None]
    ) -> None:
        self.path, self.table = path, table
        self.names = [" ".join(name.split()) for name in names]
        self.notices: list[str] = []
        self.angles = [
            bool(PHASE.fullmatch(fold(name)) or measures(unit, "rad"))
            for name, unit in zip(names, units, strict=True)
        ]
        pairs = enumerate(zip(table.values.T, table.headings, strict=True), 1 + table.indexed)
        self.whole = [Column(values, heading, number) for number, (values, heading) in pairs]
        self.clock = self._named_clock()
        self.controls: list[Column] = []
        self.time_unit = ""  # where the times are headed by nothing but their unit

    def assign(self, choice: Choice | None, timed: bool, phase_unit: str | None = None) -> None:
        """`timed`: whether the times count. With `phase_unit`, the columns are polar pairs."""
        free = [c for c in self.whole if c not in self.clock.values() and not self._counts(c)]
        # A last control that is real takes an amplitude and a phase too.
        count = len(self.names) + (len(self.names) % 2 if phase_unit else 0)
        named = any(self._matches(name, free) for name in self.names)
        if choice is None and not phase_unit and not named:
            free = self._from_polar(free)
        free = self._real(free)
        if choice is not None:
            picked = self._chosen(choice, free, count)
        else:
            picked = polar.headed_pairs(free) if phase_unit else self._by_name(free)
        if not self.clock:
            spare = [c for c in free if c not in picked] if picked else free[:-count]
            self.clock = self._unnamed_clock(spare[:2], free)
        free = [column for column in free if column not in self.clock.values()]
        self.controls = picked or self._in_order(free, count)
        if len(self.controls) != count:
            raise self._refusal(f"it has {len(picked)} polar columns, and {count} are needed")
        if timed and "times" in self.clock and not self.time_unit:
            self.clock["times"] = own_times(
                self.clock["times"], self.controls, self.whole, self.path
            )
        taken = {column.number for column in self.clock.values()}
        unused = [c for c in free if c not in self.controls and c.number not in taken]
        if timed and not self.clock and choice is None and not (phase_unit and picked):
            self._check_not_times(free[0], bool(picked), bool(unused))
        if unused:
            self.notices.append(f"no control takes {', '.join(map(str, unused[:12]))}.")
        if phase_unit:
            self.controls = polar.as_controls(self.controls, phase_unit, self.angles, self.path)
        else:
            self._notice_phases()
        if self.time_unit:
            self.clock["times"] = replace(self.clock["times"], heading=Heading(unit=self.time_unit))
        self.clock = self.clock if timed else {}

    def _notice_phases(self) -> None:
        """Name the option wherever a phase may have been taken for something else."""
        remarks = " ".join(map(str, [*self.table.above, *self.table.unread]))
        for k, (column, name) in enumerate(zip(self.controls, self.names, strict=True)):
            own = not self._is_loose(column, name)
            if polar.is_phase(column) and not self.angles[k]:
                if column.is_like(PHASE) or not own:
                    self.notices.append(
                        f"{name!r} takes {column} itself, and no sine or cosine of it. For the "
                        f"quadratures of an amplitude and a phase, {polar.CURE}."
                    )
            elif k % 2 and not own and not column.is_like(PARTS[1]):
                first = self.controls[k - 1]
                if polar.may_be_polar(first, column, remarks):
                    self.notices.append(
                        f"{first} and {column} are used as they stand. If they are an amplitude "
                        f"and a phase, {polar.CURE}. If not, head them with the controls' names."
                    )

    def _named_clock(self) -> dict[str, Column]:
        if [fold(c.heading.stem) for c in self.whole[:2]] == ["tstart", "tend"]:
            others = self.whole[:2] + [c for c in self.whole if c.heading.label not in self.names]
        else:  # A control may itself be called "T" or "start".
            others = [
                c for c in self.whole if not {c.heading.label, c.heading.stem} & {*self.names}
            ]
            others += [c for c in self.whole if self._is_second_time(c)]
        clock = {
            role: column
            for role, words in _ROLES.items()
            for column in reversed(others)
            if fold(column.heading.stem) in words
        }
        if "starts" in clock or "ends" in clock:
            clock.pop("times", None)
        return clock

    def _is_second_time(self, column: Column) -> bool:
        """Whether this is `t (ns)`, beside a control that is called `t` itself."""
        heading, labels = column.heading, [c.heading.label for c in self.whole]
        return heading.label not in self.names and heading.stem in labels

    def _counts(self, column: Column) -> bool:
        """Whether this is a first column that only numbers the rows, as a data frame's index."""
        heading, values = column.heading, column.values
        if column is not self.whole[0] or len(self.whole) < 2 or not self.whole[1].heading.label:
            return False
        named = heading.label not in self.names and fold(heading.label) in _COUNTERS
        named &= bool(heading.label or self.table.counts)
        return named and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    def _from_polar(self, free: list[Column]) -> list[Column]:
        """An amplitude and a phase are one complex drive, unless a control is itself an angle."""
        sizes, phases = ([c for c in free if c.is_like(kind)] for kind in (AMPLITUDE, PHASE))
        if any(self.angles) or len(sizes) != 1 or len(phases) != 1:
            return free
        (size,), (phase,) = sizes, phases
        if not measures(phase.heading.unit, "rad"):
            raise self._refusal(
                f"{size} and {phase} are an amplitude and a phase. To make quadratures of them, "
                f"{polar.CURE}, or head the second '{phase.heading.stem} (deg)' or "
                f"'{phase.heading.stem} (rad)'",
                "Only if the controls are themselves an amplitude and a phase, set",
            )
        self.notices.append(f"{size} and {phase} were read as the complex drive A exp(iφ).")
        drive = polar.drive(size, phase, self.path)
        return [drive if column is size else column for column in free if column is not phase]

    def _real(self, free: list[Column]) -> list[Column]:
        """The columns with each complex one as two. A drive may have no imaginary part."""
        halves = 2 * len(free) == len(self.names)
        real = []
        for column in free:
            if column.values.imag.any() or (halves and np.iscomplexobj(column.values)):
                real += column.quadratures()
                self.notices.append(f"{column} is complex: its real part, then its imaginary part.")
            else:
                real.append(replace(column, values=column.values.real))
        return real

    def _unnamed_clock(self, spare: list[Column], free: list[Column]) -> dict[str, Column]:
        if not (spare and free[1:]) or spare[0] is not free[0] or free[0].number == free[1].number:
            return {}
        first, last = spare[0].values, spare[-1].values
        # Times with one mistake in them are still times, and are refused by row later.
        rising = np.diff(first) > 0
        clock = {"times": spare[0]} if rising.sum() >= 0.9 * rising.size else {}
        if (last > first).all() and np.array_equal(first[1:], last[:-1]):
            clock = {"starts": spare[0], "ends": spare[1]}
        if "times" in clock and measures(label := spare[0].heading.label, "s"):
            self.time_unit = label
        elif clock and spare[0].heading.label:
            self.notices.append(f"{spare[0]} rises, and was taken for the times.")
        return clock

    def _matches(self, name: str, among: Sequence[Column]) -> list[Column]:
        """The columns of that name: spelt exactly so if there are any, else loosely."""
        for spell in (str, fold):
            for part in ("label", "stem"):
                found = [c for c in among if spell(getattr(c.heading, part)) == spell(name)]
                if found and spell(name):
                    return found
        return []

    def _is_loose(self, column: Column, name: str) -> bool:
        return name not in (column.heading.label, column.heading.stem)

    def _by_name(self, free: list[Column]) -> list[Column]:
        found = [self._matches(name, free) for name in self.names]
        if not any(found):
            return []
        for name, match in zip(self.names, found, strict=True):
            if len(match) != 1 or found.count(match) > 1:
                raise self._refusal(f"{'no single' if match else 'no'} column is named {name!r}")
            if self._is_loose(match[0], name):
                self.notices.append(f"{match[0]} was taken for {name!r}.")
        return [match[0] for match in found]

    def _in_order(self, free: list[Column], count: int) -> list[Column]:
        wanted = ", ".join(map(repr, self.names))
        named = [column for column in free if column.heading.label]
        parts = [column for part in PARTS for column in free if column.is_like(part)]
        halves = [c for c in free if sum(c.number == other.number for other in free) == 2]
        if len(halves) == len(self.names) and all(c.heading.label for c in {*free} - {*halves}):
            free = halves
        elif len(free) == len(parts) == 2 and parts[0].is_like(PARTS[0]):
            free = parts
        elif len(named) > 1 and not all(column.heading.weak for column in named):
            free = []
        if halves and len(self.names) == 1:
            raise InputError(
                f"{self.path}: {halves[0].heading.whole or 'its drive'} is complex, which takes "
                "two quadratures, and there is one control. Give the problem one for each."
            )
        if len(free) != count:
            raise self._refusal(f"cannot tell which of the columns to use for {wanted}")
        remarks = " ".join(line.text for line in self.table.above)
        starts = (
            re.search(rf"(?i)(?<![^\W_]){re.escape(x)}(?![^\W_])", remarks) for x in self.names
        )
        places = [found.start() for found in starts if found]
        numbers = re.findall(r"(?i)\bcol(?:umn)?\.? ?(\d+)", remarks) * (len(places) > 1)
        if places != sorted(places) or numbers != sorted(numbers, key=int):
            raise self._refusal(f"the text above the numbers has another order than {wanted}")
        if any(column.heading.label for column in free):
            self.notices.append(f"no column is named {wanted}; using {', '.join(map(str, free))}.")
        return free

    def _check_not_times(self, first: Column, by_name: bool, others: bool) -> None:
        """Refuse to take for a control what could be the times, unless it has just that name."""
        steps = np.diff(first.values)
        if first not in self.controls or steps.size < 2 or not (steps > 0).all():
            return
        loose = all(self._is_loose(first, name) for name in self.names)
        quadrature = sum(column.number == first.number for column in self.controls) > 1
        if loose and not quadrature and (others if by_name else len(self.controls) > 1):
            raise InputError(
                f"{self.path}: {first} rises like a time, and would be taken for a control. If it "
                'holds the times, head it t. If it is a control, set times to "none".'
            )

    def _chosen(self, choice: Choice, free: list[Column], count: int) -> list[Column]:
        counter = [replace(c, values=c.values.real) for c in self.whole[:1] if self._counts(c)]
        among = [*self.clock.values(), *counter, *free]
        picked = [c for item in np.array(choice, object).ravel() for c in self._one(item, among)]
        if taken := [column for column in picked if column in self.clock.values()]:
            raise self._refusal(f"column {taken[0].number} holds the times")
        if len(picked) != count:
            raise self._refusal(f"columns gives {len(picked)} for {len(self.names)} control(s)")
        return picked

    def _one(self, item: object, among: list[Column]) -> list[Column]:
        """The column that an entry of `columns` means, or all the parts of what it means."""
        name = " ".join(str(item).split())
        parts = [column for column in among if name and column.heading.whole == name]
        named = parts or self._matches(name, among)
        counted = [column for column in among if str(column.number) == name]
        found = counted if isinstance(item, numbers.Integral) else named or counted
        if not found or (len(found) > 1 and found not in (parts, counted)):
            raise self._refusal(f"there is no {'single ' if found else ''}column {item!r}")
        if named and counted and named != counted:
            self.notices.append(
                f"{item!r} is both the name of a column and the number of another. Using column "
                f"{found[0].number}, named {found[0]}."
            )
        elif found is named and not parts and self._is_loose(found[0], name):
            self.notices.append(f"{found[0]} was taken for {name!r}.")
        return found

    def _refusal(self, cause: str, lead: str = "Set") -> InputError:
        labels = [column.heading.label for column in self.whole]
        has = listed(labels) if any(labels) else "without names"
        if (imaginary := self.table.values.imag.any(axis=1)).any():
            row = self.table.rows[int(imaginary.argmax())]
            has += f". A column is complex (row {row}), and gives two quadratures"
        if any(map(polar.is_phase, self.whole)) and lead == "Set":
            has += (
                ". An amplitude and a phase give two quadratures, so they need two controls; with "
                f"columns, also {polar.CURE}"
            )
        return InputError(
            f"{self.path}: {cause}. The file has {len(labels)} column(s): {has}. {lead} columns "
            f"to one name, or number from {1 + self.table.indexed}, for each control."
        )
