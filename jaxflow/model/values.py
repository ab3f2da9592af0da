"""Results as plain values, and as text."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflow.arrays import AnyArray, Scalar
from jaxflow.display import Report, Rows
from jaxflow.errors import InputError
from jaxflow.module import checks_keywords

# So many stretches of binding samples are listed.
_MOST_STRETCHES = 4
# A drift between these is shown as a percentage.
_AS_PERCENTAGE = 1e-3, 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ConstraintValue:
    """One constraint at one pulse.

    Attributes:
        target: the value to hold; for an inequality, the nearer limit.
        drift: the signed violation, relative to the target. Where that is zero or next to it,
            relative to the constraint's own size, such as ∫|u| dt for an area.
        multiplier: dJ/d(target) at an optimum: what the constraint costs. None outside a run.
        worst: of a limit on many samples, the one nearest to it or furthest beyond. The value,
            the target and the drift are that sample's.
        binding: for each of those samples, whether it is at the limit or beyond.

    Examples:
        >>> problem = jf.Problem(objective=jnp.sum, constraints=[jf.Area(equals=2)], guess=[1, 2])
        >>> area = problem.evaluate().constraints[0]
        >>> area.value, area.target, area.drift
        (3.0, 2.0, 0.5)
    """

    name: str = field(metadata={"static": True})
    value: Scalar
    target: Scalar
    drift: Scalar
    at_least: Scalar | None = None
    at_most: Scalar | None = None
    multiplier: Scalar | None = None
    worst: Int[AnyArray, ""] | None = None
    binding: Bool[AnyArray, " samples"] | None = field(default=None, compare=False, repr=False)

    @property
    def binds(self) -> list[list[int]] | None:
        """The first and the last sample of each stretch that is `binding`."""
        if self.binding is None:
            return None
        edges = np.flatnonzero(np.diff(self.binding, prepend=False, append=False))
        return (edges.reshape(-1, 2) - [0, 1]).tolist()

    @property
    def _samples_text(self) -> str:
        binds = self.binds
        if binds is None:
            return ""
        spans = [str(a) if a == b else f"{a}–{b}" for a, b in binds]
        where = ", ".join(spans[:_MOST_STRETCHES])
        if len(spans) > _MOST_STRETCHES:
            where += f" and {len(spans) - _MOST_STRETCHES} more"
        return f"worst {self.worst}; binds {where or 'nowhere'}"

    @property
    def error(self) -> Scalar:
        """The size of `drift`: 0 where the constraint holds."""
        return abs(self.drift)

    @property
    def drift_text(self) -> str:
        least, most = _AS_PERCENTAGE
        if self.target and least <= self.error < most:  # A percentage of 0 would mislead.
            return f"{self.drift:+.1%}"
        return f"{self.drift:+.1e}" if self.drift else "0"

    def summary(self) -> dict[str, Any]:
        entries = {**vars(self), "binding": None, "error": self.error, "binds": self.binds}
        return {key: plain(value) for key, value in entries.items() if value is not None}


@checks_keywords
@dataclass(frozen=True)
class Units:
    """The names of the units that a problem's numbers are in. They convert nothing.

    Results are labelled and exported in them. Spectra are drawn in `frequency`, such as "GHz";
    by default in a control's unit. `length` is that of a wave packet's axes.

    Examples:
        >>> jf.Units("ns", ["MHz", "MHz"]).controls
        ('MHz', 'MHz')
    """

    time: str | None = None
    controls: tuple[str | None, ...] = ()
    frequency: str | None = field(default=None, compare=False)
    length: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        listed = isinstance(self.controls, list | tuple)
        object.__setattr__(self, "controls", tuple(self.controls) if listed else (self.controls,))
        if not all(
            isinstance(unit, str | None)
            for unit in (self.time, self.frequency, self.length, *self.controls)
        ):
            raise InputError("units: give each as text, such as 'ns', or None.")

    def of_control(self, index: int) -> str | None:
        return self.controls[index] if self.controls else None

    def sentence(self, names: tuple[str, ...]) -> list[str]:
        """One line that says the units, or none if there are none."""
        pairs = zip(("time", *names), (self.time, *self.controls), strict=False)
        known = [f"{name} in {unit}" for name, unit in pairs if unit]
        return [f"Units: {', '.join(known)}; integrals in their products."] if known else []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Evaluation(Report):
    """The objective and the constraints at one pulse; with an ensemble, each member's J too.

    Examples:
        >>> jf.Problem(objective=jnp.sum, guess=[1, 2]).evaluate([3, 4]).summary()
        {'objective': 7.0, 'constraints': []}
    """

    objective: Scalar
    constraints: tuple[ConstraintValue, ...]
    members: Float[AnyArray, " members"] | None = field(default=None, compare=False)

    def summary(self) -> dict[str, Any]:
        """The same as plain data, fit for JSON."""
        rows = [constraint.summary() for constraint in self.constraints]
        return {"objective": plain(self.objective), "constraints": rows, **listed(self.members)}

    def _parts(self) -> list[str | Rows]:
        head = f"J = {self.objective:.12g}"
        return [head, *members_line(self.members), *constraint_table(self.constraints)]


def against_target(constraint: ConstraintValue) -> str:
    return f"{constraint.name} is {constraint.value:.6g} against {constraint.target:.6g}"


def raised_by(evaluation: Evaluation, term: Scalar) -> Evaluation:
    """With a term added to J, and to each member's."""
    members = None if evaluation.members is None else evaluation.members + term
    return Evaluation(evaluation.objective + term, evaluation.constraints, members)


@dataclass(frozen=True, eq=False)
class Durations:
    """What `shortest` tried and found.

    Attributes:
        found: the different least durations at which the starts ended, the shortest first.
        starts: how many there were to be.
        duration: that of each solve, in turn.
        objective: its J, or NaN if it did not meet the constraints. A solve that is plainly above
            the target is ended early.
        start: the number of the start that it belongs to.
    """

    found: tuple[float, ...]
    starts: int
    duration: Float[np.ndarray, " solves"]
    objective: Float[np.ndarray, " solves"]
    start: Int[np.ndarray, " solves"]

    def sentence(self) -> list[str]:
        """One line with the durations found, or none if there are none."""
        listed = ", ".join(f"{duration:.7g}" for duration in self.found)
        return [f"Durations found in {len(self.start)} solves: {listed}."] if listed else []


class Ranked(Protocol):
    @property
    def objective(self) -> Scalar: ...

    @property
    def durations(self) -> Durations | None: ...


def merit(run: Ranked) -> tuple[float, float]:
    """What a sweep's best run has the most of: any duration found comes before J."""
    found = run.durations.found if run.durations else ()
    return -min(found, default=np.inf), np.nan_to_num(run.objective, nan=-np.inf)


def numbered(names: Sequence[str]) -> list[str]:
    """With #2, #3, … after repeated ones. A number that a given name has is passed over."""
    found: list[str] = []
    for name in names:
        others = (f"{name} #{n}" for n in itertools.count(2))
        is_taken = name in found
        found.append(next(x for x in others if x not in (*found, *names)) if is_taken else name)
    return found


def plain(value: Any) -> Any:
    """A value fit for JSON, which has no NaN and no infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def listed(members: AnyArray | None) -> dict[str, Any]:
    """The entry of a summary for the members' J, if there are any."""
    return {} if members is None else {"members": [plain(float(value)) for value in members]}


def members_line(members: AnyArray | None) -> list[str]:
    """The same as a line of text."""
    if members is None or np.isnan(members).all():
        return []
    ends = (f"{members[i]:.10g} (member {i})" for i in (members.argmin(), members.argmax()))
    return [f"The members' J ranges from {' to '.join(ends)}."]


def constraint_table(constraints: tuple[ConstraintValue, ...]) -> list[Rows]:
    """The constraints as one table, or none if there are none."""
    if not constraints:
        return []
    priced = any(c.multiplier is not None for c in constraints)
    sampled = any(c.binding is not None for c in constraints)
    optional = ["dJ/dtarget" if priced else "", "samples" if sampled else ""]
    cells = [["constraint", "value", "target", "drift", *optional]]
    for c in constraints:
        ends = [("≥", c.at_least), ("≤", c.at_most)]
        target = ", ".join(f"{sign} {end:.8g}" for sign, end in ends if end is not None)
        cost = "" if c.multiplier is None else f"{c.multiplier:.3g}"
        numbers = f"{c.value:.8g}", target or f"{c.target:.8g}", c.drift_text, cost
        cells.append([c.name, *numbers, c._samples_text])
    return [Rows(cells)]
