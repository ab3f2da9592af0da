"""The least whole number of samples that reaches the target, by bisection."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from jaxflow.solvers.duration.bracketing import LONGEST

# Until the answer is bracketed, the count changes by this factor.
_GROWTH = 1.5


class Failure(NamedTuple):
    """A count at which so many starts have missed the target, and whether the best had settled."""

    samples: int
    starts: int
    settled: bool


class Counting(NamedTuple):
    """A failure may be a trap's. So the count just below the fewest gets all the starts.

    Attributes:
        given: the count to begin with.
        fewest: the least that has reached the target, if any has.
    """

    given: int
    starts: int
    fewest: int | None = None
    failures: tuple[Failure, ...] = ()

    @classmethod
    def of(cls, plain: list[Any]) -> Counting:
        *numbers, failures = plain
        return cls(*numbers)._replace(failures=tuple(Failure(*entry) for entry in failures))

    def plain(self) -> list[Any]:
        return [self.given, self.starts, self.fewest, [list(entry) for entry in self.failures]]

    @property
    def following(self) -> int | None:
        """The count to try next, or None once the search has ended."""
        failed = [failure.samples for failure in self.failures]
        if self.fewest is None:
            return self._before_any_success(failed) if failed else self.given
        below = max((count for count in failed if count < self.fewest), default=None)
        if below is None:
            return int(self.fewest / _GROWTH) or None
        if below < self.fewest - 1:
            return (below + self.fewest) // 2
        return below if self.starts_at(below) < self.starts else None

    @property
    def is_proved(self) -> bool:
        """Whether an optimum shows that one sample fewer does not do."""
        below = (self.fewest or 0) - 1
        return below == 0 or any(f.settled for f in self.failures if f.samples == below)

    def starts_at(self, count: int) -> int:
        """How many have failed there."""
        return sum(failure.starts for failure in self.failures if failure.samples == count)

    def after(self, count: int, starts: int, reached: bool, settled: bool) -> Counting:
        """With a round of so many starts taken in."""
        if reached:
            return self._replace(fewest=count)
        return self._replace(failures=(*self.failures, Failure(count, starts, settled)))

    def refused(self, count: int) -> Counting:
        """The problem cannot be stated with so many samples."""
        return self.after(count, self.starts, reached=False, settled=True)

    def _before_any_success(self, failed: list[int]) -> int | None:
        """Longer pulses are tried first, and then shorter ones, which decay may favour."""
        longer = math.ceil(_GROWTH * max(failed))
        if longer <= LONGEST * self.given:
            return longer
        return int(min(failed) / _GROWTH) or None
