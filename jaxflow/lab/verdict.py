"""Which pulse a calibration returns, what its J is, and the solution that says so."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import scipy

from jaxflow.lab.directions import Directions, Point, is_the_same
from jaxflow.lab.journal import Entry
from jaxflow.lab.planning import Plan
from jaxflow.methods import LBFGS
from jaxflow.model.measurements import Measurements
from jaxflow.runs.report import solution_of
from jaxflow.runs.run import Run
from jaxflow.runs.solution import Solution
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.shapes import Vector

# A confirmed pulse gives way to the start if it is so many standard errors worse.
_WORSE = 2
# Values show their own error where the stated one would scatter them so widely this seldom.
_UNLIKELY = 0.02


class Verdict(NamedTuple):
    """A pulse, with the estimate of its measured value.

    Attributes:
        confirmed: how many measurements of it that is the mean of. With 0, it is the fit's.
    """

    point: Point
    value: float
    error: float
    confirmed: int = 0
    sees_the_model: bool = True


def verdict(
    directions: Directions, plan: Plan | None, candidate: Point, entries: Sequence[Entry]
) -> Verdict:
    """Measurements that chose a pulse flatter it, so only later ones count, if there are any."""
    if plan is None:
        return Verdict(candidate, np.nan, np.nan)

    def confirms(entry: Entry) -> bool:
        return entry.confirming and is_the_same(entry.variables, candidate.variables)

    confirming = takewhile(confirms, reversed(entries))
    found = _mean_of(list(confirming), candidate, plan)
    if found is None:
        value, error = plan.estimate(candidate)
        found = Verdict(
            candidate, directions.ceiling + directions.span * value, directions.span * error
        )
    start = None
    if not _is_start(candidate.variables, directions):
        start = _mean_of(at_the_start(entries, directions), directions.start, plan)
    is_worse = start and found.value < start.value - _WORSE * np.hypot(found.error, start.error)
    chosen = start if start and is_worse else found
    return chosen._replace(sees_the_model=plan.surface.sees_the_model)


def at_the_start(entries: Sequence[Entry], directions: Directions) -> list[Entry]:
    return [entry for entry in entries if _is_start(entry.variables, directions)]


def calibrated(
    origin: Solution,
    directions: Directions,
    entries: Sequence[Entry],
    found: Verdict,
    notices: Sequence[str],
) -> Solution:
    assert origin.problem is not None
    run = Run(origin.problem, origin.method or LBFGS(), Settings(max_steps=0))
    modelled = solution_of(run.standing_at(found.point.variables, origin.substeps))
    if not found.sees_the_model and len(entries) > len(directions.peak):
        notices = [
            *notices,
            "calibrate: the measured value does not surely fall where the model's J does. Return J "
            "itself, and not an error such as 1 − J, with a standard error that is small enough.",
        ]
    return replace(
        modelled,
        objective=float(found.value),
        standard_error=float(found.error),
        measurements=_as_measurements(entries, directions),
        status="interrupted" if np.isnan(found.value) else "calibrated",
        message=f"{_message(found, entries, directions)} All other numbers are the model's.",
        notices=(*notices, *modelled.notices),
        settings=origin.settings,
        _checkpoint=None,
    )


def _as_measurements(entries: Sequence[Entry], directions: Directions) -> Measurements:
    pulses = [directions.pulse(entry.variables) for entry in entries]
    return Measurements(
        pulses=np.reshape(pulses, (-1, *directions.problem.guess.shape)),
        values=np.array([entry.value for entry in entries]),
        errors=np.array([entry.error for entry in entries]),
        confirming=np.array([entry.confirming for entry in entries], bool),
        estimates=np.array([entry.estimate for entry in entries]),
        estimate_errors=np.array([entry.estimate_error for entry in entries]),
    )


def _mean_of(entries: Sequence[Entry], point: Point, plan: Plan) -> Verdict | None:
    """It is unweighted, since an error that is found from the value would bias a weighted one."""
    known = [(entry.value, entry.error) for entry in entries if not np.isnan(entry.value)]
    if not known:
        return None
    values, errors = np.transpose(known)
    variance = np.mean(errors**2)
    if not variance > 0:
        variance = plan.directions.span**2 * plan.noise(point)
    freedom = len(values) - 1
    likely = variance * scipy.special.chdtri(freedom, _UNLIKELY)
    if freedom and values.var(ddof=1) * freedom > likely:
        variance = values.var(ddof=1)
    return Verdict(point, values.mean(), np.sqrt(variance / len(values)), len(values))


def _is_start(variables: Vector, directions: Directions) -> bool:
    return is_the_same(variables, directions.start.variables)


def _message(found: Verdict, entries: Sequence[Entry], directions: Directions) -> str:
    if np.isnan(found.value):
        return "No measurement has a value yet, so this is the start."
    count = len(entries)
    effort = f"{count} measurement{'s' * (count != 1)} in {len(directions.peak)} directions"
    before = [e.value for e in at_the_start(entries, directions) if not np.isnan(e.value)]
    origin = f", from a measured {np.mean(before):.6g}" if before else ""
    outcome = f"The pulse was tuned by {effort}{origin}."
    if _is_start(found.point.variables, directions):
        outcome = f"No pulse was surely better after {effort}, so this is the start."
    if found.confirmed:
        return f"{outcome} J is the mean of {found.confirmed} of this pulse."
    return f"{outcome} J is the fit's estimate, which ask(confirm=True) would test."
