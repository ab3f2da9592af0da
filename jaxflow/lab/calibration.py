"""Tune a pulse on the device, by measurements along the few directions that matter."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxflow.errors import InputError, Notice
from jaxflow.files.saved.folders import Folder
from jaxflow.inputs import as_count, as_flag
from jaxflow.interrupts import uninterrupted
from jaxflow.lab.directions import Directions, Point
from jaxflow.lab.journal import Entry, Journal
from jaxflow.lab.planning import Plan, as_points
from jaxflow.lab.surface import Data, Surface
from jaxflow.lab.verdict import at_the_start, calibrated, verdict
from jaxflow.model.problem import at_substeps
from jaxflow.runs.solution import Solution, flat_variables
from jaxflow.solvers.shapes import Pulse

Measure = Callable[[Pulse], tuple[float, float] | float]

# This share of a budget confirms the result, but at least one measurement.
_CONFIRMING = 0.1
# The constraints leave too few directions below this share of those that matter.
_ENOUGH_ROOM = 0.85
# The start is asked for until it has a value, up to so many times.
_TRIES_AT_THE_START = 3


class Calibration:
    """A calibration whose loop you own: `ask` for pulses, play them, and `tell` what you measured.

    The arguments are those of `calibrate`.

    Examples:
        >>> solution = jf.solve(jf.load_problem("two-level").replace(constraints=[]))
        >>> device = solution.problem.replace(ensemble=[jf.Member(control_scale=1.05)])
        >>> loop = jf.Calibration(solution)
        >>> for _ in range(12):
        ...     loop.tell([device.value(pulse) for pulse in loop.ask()], 1e-6)
        >>> bool(device.value(loop.solution.pulse) > 1 - 1e-5)
        True
    """

    def __init__(
        self,
        solution: Solution,
        *,
        out: Folder | None = None,
        resume: bool = False,
        force: bool = False,
    ) -> None:
        self._origin = solution
        self._directions, self._notices = _prepared(solution)
        for notice in self._notices:
            warnings.warn(notice, Notice, 2)
        self._journal = Journal(solution.pulse, out, as_flag(resume, "resume"), force)
        entries = self._journal.entries
        if entries and not self._directions.allows(entries[-1].variables):
            raise InputError(
                f"{out}: its last pulse breaks this problem's constraints. Start anew."
            )
        self._points = [self._directions.located(entry.variables, entry.step) for entry in entries]
        self._asked: list[Point] = []
        self._confirming = False
        self._reconsider()

    def __len__(self) -> int:
        """How many measurements there are."""
        return len(self._journal.entries)

    @property
    def pulse(self) -> Pulse:
        """The best so far. It is the start until another is surely better."""
        return self._directions.pulse(self._verdict.point.variables)

    @property
    def solution(self) -> Solution:
        """The same as a `Solution`, with the estimate of its J and the `measurements`."""
        directions = self._directions
        entries = self._journal.entries
        return calibrated(self._origin, directions, entries, self._verdict, self._notices)

    def ask(self, count: int = 1, *, confirm: bool = False) -> Float[np.ndarray, "count *pulse"]:
        """The next pulses, along a first axis. Each keeps every constraint.

        Args:
            count: how many. One at a time takes the fewest measurements.
            confirm: ask for the best pulse itself. If the last measurements are such, the
                solution's J is their mean, and owes nothing to the model or to the search.
        """
        count = as_count(count, "count", 1)
        self._journal.save()
        self._confirming = as_flag(confirm, "confirm")
        self._asked = [self._verdict.point] * count if confirm else self._trials(count)
        return np.array([self._directions.pulse(point.variables) for point in self._asked])

    @uninterrupted()
    def tell(self, values: ArrayLike, errors: ArrayLike | None = None) -> None:
        """What was measured for the pulses of the last `ask`, and the standard errors.

        A NaN is a missing value. Without errors, the scatter of the values must show them.
        """
        if not self._asked:
            raise InputError("tell: no pulse is waiting for its value. Call ask() first.")
        measured = _as_measured(values, errors, len(self._asked))
        entries = self._journal.entries
        entries += [
            Entry(point.variables, point.step, value, error, self._confirming)
            for point, value, error in zip(self._asked, *measured, strict=True)
        ]
        self._points += self._asked
        self._asked = []
        try:
            self._journal.save()
        finally:
            self._reconsider()

    def __repr__(self) -> str:
        return f"<Calibration: {len(self)} measurements in {len(self._directions.peak)} directions>"

    @property
    def _candidate(self) -> Point:
        """What is to be confirmed. Once that has begun, it stays the same."""
        entries = self._journal.entries
        if entries and entries[-1].confirming:
            return self._points[-1]
        return self._directions.start if self._plan is None else self._plan.trusted

    def _reconsider(self) -> None:
        """The plan and the verdict. The newest entries were saved without their estimate."""
        self._plan = self._planned()
        found = verdict(self._directions, self._plan, self._candidate, self._journal.entries)
        self._verdict = found
        entries = self._journal.entries
        for n in reversed(range(len(entries))):
            if not np.isnan(entries[n].estimate):
                break
            entries[n] = entries[n]._replace(estimate=found.value, estimate_error=found.error)

    def _data(self) -> Data | None:
        entries = self._journal.entries
        known = [n for n, entry in enumerate(entries) if not np.isnan(entry.value)]
        if not known:
            return None
        values, errors = np.array([(entries[n].value, entries[n].error) for n in known]).T
        directions = self._directions
        points = as_points([self._points[n] for n in known])
        return Data(
            points, (values - directions.ceiling) / directions.span, errors / directions.span
        )

    def _planned(self) -> Plan | None:
        data = self._data()
        if data is None:
            return None
        pairs = zip(self._points, self._journal.entries, strict=True)
        missed = [point for point, entry in pairs if np.isnan(entry.value)]
        return Plan(self._directions, Surface.fitted(data, self._directions.strengths), missed)

    def _trials(self, count: int) -> list[Point]:
        start = self._directions.start
        tries = [entry.value for entry in at_the_start(self._journal.entries, self._directions)]
        is_known = not np.isnan(tries).all() or len(tries) >= _TRIES_AT_THE_START
        if self._plan is not None and is_known:
            return self._plan.trials(count)
        blind = Surface.unmeasured(as_points([start]), self._directions.strengths)
        return [start, *(self._plan or Plan(self._directions, blind)).trials(count - 1)]


def calibrate(
    solution: Solution,
    measure: Measure,
    *,
    budget: int = 60,
    out: Folder | None = None,
    resume: bool = False,
    force: bool = False,
) -> Solution:
    """Tune a solution's pulse on the device. Every pulse that is sent keeps every constraint.

    The result's `objective` is the mean of the last tenth of the measurements, which are of its
    own pulse, and `standard_error` is that mean's. Ctrl-C ends it with the status "interrupted".

    Args:
        measure: plain Python that plays a pulse, and returns (J, its standard error). J may have
            an unknown contrast and offset, and NaN is a missing value.
        budget: how often `measure` is called, counting the calls before a resume.
        out: a folder in which each measurement is saved before the next is made, and the result.
        resume: go on with the calibration in `out`. No measurement is repeated.
        force: replace a calibration or a run in `out`.

    Examples:
        >>> solution = jf.solve(jf.load_problem("two-level").replace(constraints=[]))
        >>> device = solution.problem.replace(ensemble=[jf.Member(control_scale=1.05)])
        >>> tuned = jf.calibrate(solution, lambda pulse: (device.value(pulse), 1e-6), budget=15)
        >>> tuned.status, len(tuned.measurements), tuned.objective > 1 - 1e-5
        ('calibrated', 15, True)
    """
    if not callable(measure):
        raise InputError(f"measure: give a function of the pulse, not {type(measure).__name__}.")
    budget = as_count(budget, "budget", 1)
    loop = Calibration(solution, out=out, resume=resume, force=force)
    journal = loop._journal
    try:
        found = _measured(loop, measure, budget)
        journal.save_result(found)
    except BaseException as error:
        error.calibration = loop  # type: ignore[attr-defined]
        kept = "this error's `calibration`"
        if out is not None and journal.saved == len(loop):
            kept = f"{out}. Go on with resume=True"
        error.add_note(f"The {len(loop)} measurements so far are in {kept}.")
        raise
    return found


def _measured(loop: Calibration, measure: Measure, budget: int) -> Solution:
    searching = budget - max(1, round(_CONFIRMING * budget))
    try:
        while len(loop) < budget:
            (pulse,) = loop.ask(confirm=len(loop) >= searching)
            loop.tell(*_as_pair(measure(pulse)))
    except KeyboardInterrupt:
        found = loop.solution
        return replace(found, status="interrupted", message=f"Stopped early. {found.message}")
    return loop.solution


def _prepared(solution: Solution) -> tuple[Directions, list[str]]:
    """The directions at a solution, and a notice if they are too few."""
    if not isinstance(solution, Solution):
        raise InputError(f"solution: give a jaxflow.Solution, not {type(solution).__name__}.")
    if solution.problem is None:
        raise InputError(
            "solution: calibration needs its problem, whose functions were not saved. Give it "
            "again, with jaxflow.solve(problem, resume=solution)."
        )
    directions = Directions(
        at_substeps(solution.problem, solution.substeps), flat_variables(solution)
    )
    room = directions.room()
    if room >= _ENOUGH_ROOM * directions.needed:
        return directions, []
    return directions, [
        f"calibrate: the constraints and the pulse's form leave too few directions: about "
        f"{room:.0f} of the {directions.needed} that matter are open both ways. The rest of the "
        "device's error may stay. Design with some room below the limits, or with more variables."
    ]


def _as_pair(result: tuple[float, float] | float) -> tuple[ArrayLike, ArrayLike | None]:
    if np.shape(result) == (2,):
        return result  # type: ignore[return-value]
    if np.shape(result) != () or result is None:
        raise InputError(f"measure: return (J, its standard error), not {result!r:.60}.")
    return result, None  # type: ignore[return-value]


def _as_measured(values: object, errors: object, count: int) -> tuple[list[float], list[float]]:
    found = []
    for key, given in (("values", values), ("errors", np.nan if errors is None else errors)):
        array = np.atleast_1d(given)  # type: ignore[call-overload]
        sizes = (count,) if key == "values" else (1, count)
        if array.dtype.kind not in "fiu" or array.ndim > 1 or len(array) not in sizes:
            raise InputError(
                f"{key}: give {count} real number(s), one for each pulse, not {given!r:.60}."
            )
        found.append(np.broadcast_to(array.astype(float), count))
    if np.isinf(found[0]).any():
        raise InputError("values: one is infinite. Give NaN for a measurement that failed.")
    if (found[1] < 0).any():
        raise InputError("errors: a standard error cannot be negative.")
    # An infinite error says that the value tells nothing.
    return np.where(np.isinf(found[1]), np.nan, found[0]).tolist(), found[1].tolist()
