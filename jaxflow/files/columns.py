"""Which columns of a pulse file hold the times, and which hold the wanted controls."""

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxflow.errors import InputError, Notice
from jaxflow.files.headers import Heading, fold
from jaxflow.files.text import FilePath

Choice = str | int | Sequence[str | int]

STARTS = ("tstart", "start", "starttime", "timestart")
ENDS = ("tend", "end", "tstop", "stop", "endtime", "timeend")
TIMES = ("t", "time", "times", "tlist", "tgrid", "tmid", "xaxis", "zeit", "temps", "tiempo")
_COUNTERS = ("", "#", "i", "k", "n", "no", "index", "row", "slot", "step", "sample", "unnamed:0")


@dataclass(frozen=True)
class Columns:
    """The columns of one file, by index from 0."""

    path: FilePath
    headings: Sequence[Heading]
    values: Float[np.ndarray, "rows columns"]

    def assign(
        self, names: Sequence[str], choice: Choice | None, timed: bool
    ) -> tuple[list[int], list[int]]:
        """The time columns (none, one, or starts and ends), and the column of each control."""
        clock = self._named_clock(names)
        free = [i for i in range(len(self.headings)) if i not in clock]
        if self._is_numbered() and self.headings[0].label not in names:
            free = free[1:]
        if choice is not None:
            picked = self._chosen(choice, names, clock)
        else:
            picked = self._by_name(names, free)
        if timed and not clock:
            spare = [i for i in free if i not in picked] if picked else free[: -len(names)]
            clock = self._unnamed_clock(spare[:2], free)
        if not picked:
            picked = self._in_order(names, [i for i in free if i not in clock])
            if timed and not clock:
                self._check_not_times(picked)
        return clock if timed else [], picked

    def _named_clock(self, names: Sequence[str]) -> list[int]:
        stems = [fold(heading.stem) for heading in self.headings]
        if stems[:2] == ["tstart", "tend"]:
            return [0, 1]
        # A control may itself be called "T" or "start".
        labels = [heading.label for heading in self.headings]
        stems = ["" if label in names else stem for label, stem in zip(labels, stems, strict=True)]
        starts, ends, times = (
            [i for i, stem in enumerate(stems) if stem in kind][:1]
            for kind in (STARTS, ENDS, TIMES)
        )
        return starts + ends or times

    def _is_numbered(self) -> bool:
        """Whether the first column only numbers the rows, as the index of a data frame does."""
        if len(self.headings) < 2 or not self.headings[1].label:
            return False
        first = self.values[:, 0]
        counts = first[0] in (0, 1) and bool((np.diff(first) == 1).all())
        return counts and fold(self.headings[0].label) in _COUNTERS

    def _unnamed_clock(self, spare: list[int], free: list[int]) -> list[int]:
        if not spare or spare[0] != free[0]:
            return []
        first, last = self.values[:, spare[0]], self.values[:, spare[-1]]
        if (last > first).all() and np.array_equal(first[1:], last[:-1]):
            return spare
        # Times with one mistake in them are still times, and are refused by row later.
        rising = np.diff(first) > 0
        return spare[:1] if rising.sum() >= 0.9 * rising.size else []

    def _matches(self, name: str, among: Sequence[int]) -> list[int]:
        """The columns of that name: spelt exactly so if there are any, else loosely."""
        name = " ".join(name.split())
        for spell in (str, fold):
            for part in ("label", "stem"):
                found = [i for i in among if spell(getattr(self.headings[i], part)) == spell(name)]
                if found and spell(name):
                    return found
        return []

    def _by_name(self, names: Sequence[str], free: list[int]) -> list[int]:
        found = [self._matches(name, free) for name in names]
        if not any(found):
            return []
        for name, match in zip(names, found, strict=True):
            if len(match) != 1 or found.count(match) > 1:
                raise self._refusal(f"{'no single' if match else 'no'} column is named {name!r}")
        return [match[0] for match in found]

    def _in_order(self, names: Sequence[str], free: list[int]) -> list[int]:
        wanted = ", ".join(map(repr, names))
        named = [self.headings[i] for i in free if self.headings[i].label]
        # A comment with as many words as there are columns need not be a header.
        if len(free) != len(names) or (len(named) > 1 and not named[0].comment):
            raise self._refusal(f"cannot tell which of the columns to use for {wanted}")
        if len(named) > 1 or (named and not named[0].comment):
            used = ", ".join(repr(heading.label) for heading in named)
            self._notice(f"no column is named {wanted}; using {used}. Set columns to confirm it.")
        return free

    def _check_not_times(self, picked: list[int]) -> None:
        steps = np.diff(self.values[:, picked[0]])
        if len(picked) > 1 and steps.size > 1 and (steps > 0).all():
            raise InputError(
                f"{self.path}: column {picked[0] + 1} rises like a time, which leaves too few "
                f'columns for {len(picked)} controls. If it is a control, set times to "none".'
            )

    def _chosen(self, choice: Choice, names: Sequence[str], clock: list[int]) -> list[int]:
        picked = [self._one(item) for item in np.array(choice, dtype=object).ravel()]
        if len(picked) != len(names):
            raise self._refusal(f"columns has {len(picked)} entries for {len(names)} control(s)")
        if taken := set(picked) & set(clock):
            raise self._refusal(f"column {min(taken) + 1} holds the times")
        return picked

    def _one(self, item: object) -> int:
        everything = range(len(self.headings))
        named = self._matches(str(item), everything)
        counted = [i for i in everything if str(i + 1) == str(item).strip()]
        found = counted if isinstance(item, numbers.Integral) else named or counted
        if len(found) != 1:
            raise self._refusal(f"there is no {'single ' if found else ''}column {item!r}")
        if named and counted and named != counted:
            self._notice(
                f"{item!r} is both the name of a column and the number of another. Using column "
                f"{found[0] + 1}, named {self.headings[found[0]].label!r}."
            )
        return found[0]

    def _notice(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", Notice, stacklevel=2)

    def _refusal(self, cause: str) -> InputError:
        labels = [heading.label[:30] for heading in self.headings]
        listed = ", ".join(map(repr, labels[:12])) if any(labels) else "without names"
        return InputError(
            f"{self.path}: {cause}. The file has {len(labels)} column(s): {listed}. Set columns "
            "to one name, or number from 1, for each control."
        )
