"""The steps that a case goes through. Each is right by the model, or refused as the table says."""

import json
import math
import re
import traceback
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jaxflow as jf
from tests.combinations import instruments
from tests.combinations.covering import refusals_of
from tests.combinations.draft import Draft
from tests.combinations.reference import Model, Slots
from tests.reference import read_csv

SOLVE_STEPS = 25
SWEEP_STEPS = 3
SHORTEST_STEPS = 8
MEASUREMENTS = 6
# What keeps a calibration from starting depends on the run, and not on the features alone.
CANNOT_CALIBRATE = "calibrate.*(sum of squares|leave no direction|off its constraints)"
# `shortest` may try dozens of durations, and in vain where the constraints were out of reach.
SHORTEST_SECONDS = 120
SECONDS_IF_INFEASIBLE = 1
# Every problem's J and pulse are of the order of 1.
TOLERANCE = 1e-10
# In continuous time J is right to 1e-9 of its range, which is up to 2.6 here.
IN_CONTINUOUS_TIME = 2.6e-9
# Without matrices it is right to so many times that.
WITHOUT_MATRICES = 100
# A loss to noise is right to this share of itself.
OF_NOISE = 1e-3
# `shortest` may let a pulse grow beyond this, and J's round-off then grows with it.
HUGE = 1e3
ROUND_OFF = 1e-13
# A central difference over this step is good to the second number.
DIFFERENCE = 1e-5
SLOPE_TOLERANCE = 1e-7
# The same from an ODE solver, whose choice of steps adds noise.
SLOPE_BY_ODE = 1e-6
# At an optimum, J rises no faster than this in any allowed direction.
LEVEL = 1e-3
# The ways in which a run on a smooth problem may end, with no target.
ENDINGS = {"converged", "plateau", "max_steps", "stalled", "infeasible", "stationary_start"}
# Each step of a trial, and what it needs of an earlier one.
STEPS = {
    "build": "case",
    "evaluate": "problem",
    "project": "projected",
    "solve": "problem",
    "save": "solution",
    "export": "solution",
    "sweep": "problem",
    "shortest": "problem",
    "calibrate": "solution",
}
# The steps that search, and how they end for a case that is too heavy for that.
SEARCHES = ("solve", "sweep", "shortest", "calibrate")
LEFT_OUT = "too heavy"


class Outcome(NamedTuple):
    """How one step ended: "right", "refused", a run's status, or "failed" with the `fault`."""

    step: str
    ending: str
    fault: str = ""


def outcomes(case, folder, steps=STEPS):
    """Take a case through every step that it can reach, and yield the outcome of each."""
    trial = Trial(case, folder)
    refusals = refusals_of(case.features)
    for step in steps:
        if getattr(trial, STEPS[step]) is not None:
            expected = [refusal.names for refusal in refusals if step in refusal.steps]
            is_left_out = case.is_too_heavy and step in SEARCHES and not expected
            yield attempt(step, trial.keep_guess if is_left_out else getattr(trial, step), expected)


def attempt(step, check, refusals):
    """`refusals` has the pattern of each message by which the step may be refused."""
    try:
        with warnings.catch_warnings(action="ignore", category=jf.Notice):
            ending = check() or "right"
    except Exception as error:
        named = any(re.search(pattern, str(error)) for pattern in refusals)
        if isinstance(error, jf.InputError) and named:
            return Outcome(step, "refused")
        return Outcome(step, "failed", traceback.format_exc())
    if refusals:
        return Outcome(step, "failed", f"It ran, though the manual refuses it: {refusals}")
    return Outcome(step, ending)


class Trial:
    def __init__(self, case, folder):
        self.case = case
        self.folder = folder
        self.draft = None
        self.model = None
        self.problem = None
        self.solution = None

    def build(self):
        self.draft = Draft(self.case)
        self.model = self.draft.model.keeping_the_guess()
        self.problem = self.draft.build()
        check_grid(self.model, self.problem.grid)

    def evaluate(self):
        pulse = self.model.guess + 0.1 * self.draft.wave()
        check_numbers(self.model, pulse, self.problem.evaluate(pulse))
        check_gradient(self.model, pulse, self.problem.gradient(pulse), self.draft.wave())

    @property
    def projected(self):
        return self.problem if self.problem is not None and self.draft.projects else None

    def project(self):
        model = self.model
        wanted = model.guess + 0.3 * self.draft.wave()
        try:
            nearest = self.problem.project(wanted)
        except jf.InputError:
            if all(line.convex for line in model.lines.values()):
                raise
            return "infeasible"
        assert check_numbers(model, nearest, self.problem.evaluate(nearest)) == []
        check_close(nearest[:, model.frozen], model.guess[:, model.frozen], "the frozen samples")
        towards = model.witness - nearest
        if model.allows(nearest + DIFFERENCE * towards, 100 * ROUND_OFF):
            assert np.sum((wanted - nearest) * towards * model.slots.widths) <= LEVEL, "not nearest"
        return None

    def solve(self):
        self.solution = jf.solve(self.problem, self.draft.method, max_steps=SOLVE_STEPS)
        check_run(self.model, self.solution, SOLVE_STEPS)
        return self.solution.status

    def calibrate(self):
        def measure(pulse):
            return self.model.objective(1.02 * pulse), 1e-6

        try:
            tuned = jf.calibrate(self.solution, measure, budget=MEASUREMENTS)
        except jf.InputError as error:
            if not re.match(CANNOT_CALIBRATE, str(error)):
                raise
            return "refused"
        for pulse in tuned.measurements.pulses:
            assert check_numbers(self.model, pulse, self.problem.evaluate(pulse)) == []
        check_close(tuned.objective, measure(tuned.pulse)[0], "the measured J")
        return None

    def keep_guess(self):
        """In place of a search. It gives `save` and `export` a solution."""
        if self.solution is None:
            self.solution = jf.solve(self.problem, self.draft.method, max_steps=0)
            check_numbers(self.model, self.solution.pulse, self.solution)
        return LEFT_OUT

    def save(self):
        solution = self.solution
        folder = self.folder / "run"
        solution.save(folder)
        widths, pulse = read_csv(folder / "pulse.csv")
        assert_allclose(widths, self.model.slots.widths, atol=TOLERANCE, rtol=0)
        assert_array_equal(pulse, solution.pulse)
        assert json.loads((folder / "summary.json").read_text("utf-8")) == solution.summary()

        loaded = jf.load(folder)
        assert loaded.summary() == solution.summary()
        assert_array_equal(loaded.pulse, solution.pulse)
        check_grid(self.model, loaded.grid)
        if "user's function" in self.draft.tags:
            assert loaded.problem is None
        else:
            model = replace(self.model, lacks_function=True)
            check_numbers(model, pulse, loaded.problem.evaluate(pulse))

    def export(self):
        draft = self.draft
        format = draft.export["format"]
        channels = instruments.channels_of(format, draft.controls, draft.phases)
        pairs = [channel for channel in channels if len(channel) == 2]
        controls = [k for channel in channels for k in channel]
        path = self.folder / "exported"
        written = self.solution.export(
            path, control=controls, quadratures=pairs or None, **draft.export
        )

        slots, meant = on_instrument(self.model.slots, self.solution.pulse, draft)
        text = path.read_text("utf-8")
        played = instruments.played(format, text, channels, draft.phases, written.full_scale, meant)
        precision = instruments.PRECISION[format]
        if "bits" in draft.export:
            precision += 0.5 / (2 ** (draft.export["bits"] - 1) - 1)
        assert_allclose(played, meant, atol=precision * max(1, written.full_scale), rtol=0)
        varies = self.model.varies or "coefficient map" in draft.tags
        model = replace(self.model, slots=slots, is_refined=True, varies=varies)
        check_grid(model, written.grid)
        check_numbers(model, played, written.evaluation)

    def sweep(self):
        draft = self.draft
        runs = jf.sweep(self.problem, draft.method, max_steps=SWEEP_STEPS, **draft.sweep)
        axis = "duration" if "duration" in draft.sweep else "seed"
        assert [run.parameters[axis] for run in runs] == draft.sweep[axis]
        assert_array_equal(runs.table["objective"], [run.objective for run in runs])
        for run in runs:
            model = self.model
            if axis == "duration":  # A constraint with no target keeps the stretched guess's value.
                model = draft.model.stretched(run.parameters[axis]).keeping_the_guess()
            check_run(model, run, SWEEP_STEPS)
        runs.save(self.folder / "sweep")
        assert jf.load(self.folder / "sweep").summary() == runs.summary()

    def shortest(self):
        target = self.within_reach()
        limits = {"starts": 1, "max_steps": SHORTEST_STEPS, "max_time": SHORTEST_SECONDS}
        if self.solution is not None and self.solution.status == "infeasible":
            limits["max_time"] = SECONDS_IF_INFEASIBLE
        found = jf.shortest(self.problem, self.draft.method, target=target, **limits)
        check_shortest(self.model, found, target)
        return found.status

    def within_reach(self):
        """A J that the solver has passed, at the problem's own duration."""
        if self.solution is None:
            return self.model.objective(self.model.witness)
        return (self.solution.history.objective[0] + self.solution.objective) / 2 - 1e-3


def on_instrument(slots, pulse, draft):
    """The instrument's slots, and the pulse's means over them."""
    rate = draft.export["rate"]
    granularity = draft.export.get("granularity", 1)
    count = granularity * math.ceil(round(slots.duration * rate / granularity, 6))
    samples = Slots.between(slots.edges[0] + np.arange(count + 1) / rate)
    samples = replace(samples, tail=slots.tail)
    means = slots.means(pulse, samples)
    is_resampled = count != len(slots.times) or not np.allclose(samples.edges, slots.edges)
    for k in draft.phases:
        phase = np.unwrap(pulse[k]) if is_resampled else pulse[k]
        means[k] = slots.means(phase, samples, hold=True)
    return samples, means


def check_grid(model, grid):
    assert_allclose(grid.edges, model.slots.edges, rtol=1e-12, err_msg="the edges")
    assert_allclose(grid.times, model.slots.times, rtol=1e-12, err_msg="the sample times")


def check_close(reported, true, what, tolerance=TOLERANCE, floor=0.0):
    absolute = max(tolerance, floor)
    assert_allclose(reported, true, rtol=tolerance, atol=absolute, equal_nan=False, err_msg=what)


def largest_loss(model, pulse):
    if not model.noises:
        return 0.0
    return max(sum(map(each.loss, model.noises)) for each in model.evolutions(pulse))


def check_numbers(model, pulse, result):
    """J and every constraint are as reported. Returns the names of what the pulse violates."""
    members = model.each_member(pulse)
    floor = IN_CONTINUOUS_TIME if model.is_continuous else 0.0
    floor *= WITHOUT_MATRICES if model.is_stepped else 1
    floor += OF_NOISE * largest_loss(model, pulse)
    if abs(pulse).max() > HUGE:
        floor += ROUND_OFF * model.size(Model.each_member, pulse)
    check_close(result.objective, model.total(members), "J", floor=floor)
    if model.members:
        check_close(result.members, members, "the members' J", floor=floor)
    assert_array_equal(sorted(c.name for c in result.constraints), sorted(model.lines))
    violated = [c.name for c in result.constraints if not check_line(model, pulse, c)]
    if abs(pulse - pulse.clip(*model.bounds)).max() > (100 * ROUND_OFF if model.is_mapped else 0):
        violated.append("the bounds")
    return violated


def check_line(model, pulse, reported):
    """A constraint's value is true, and so is its error of 0 or more. Returns whether it holds."""
    line = model.lines[reported.name]
    values = line.measure(model, pulse)
    true = values
    if reported.worst is not None:
        candidates = np.atleast_2d(values)[:, reported.worst]
        true = candidates[abs(candidates - reported.value).argmin()]
    tolerance = max(line.tolerance, ROUND_OFF * model.size(line.measure, pulse))
    if model.is_continuous:
        tolerance += line.of_substeps * (WITHOUT_MATRICES if model.is_stepped else 1)
    check_close(reported.value, true, reported.name, line.tolerance, floor=tolerance)
    excess = line.excess(model, values)
    holds = excess <= tolerance
    assert holds or reported.error > 10 * ROUND_OFF, (
        f"{reported} is off by {excess:.1e}, and says not"
    )
    assert excess > ROUND_OFF or reported.error <= 1e-9, f"{reported} holds, and says not"
    return holds


def slope(model, pulse, direction):
    ahead = model.objective(pulse + DIFFERENCE * direction)
    behind = model.objective(pulse - DIFFERENCE * direction)
    return (ahead - behind) / (2 * DIFFERENCE)


def check_gradient(model, pulse, gradient, direction):
    tolerance = SLOPE_BY_ODE if model.is_continuous else SLOPE_TOLERANCE
    tolerance *= 10 if model.is_stepped else 1
    tolerance += 10 * OF_NOISE * largest_loss(model, pulse)
    reported = np.sum(gradient * model.slots.widths * direction)
    check_close(reported, slope(model, pulse, direction), "the gradient", tolerance)


def is_convex(model):
    return model.spectrum is None and all(line.convex for line in model.lines.values())


def check_pulse(model, run):
    """A run's numbers are true, and it is `infeasible` if and only if it violates something."""
    check_grid(model, run.grid)
    violated = check_numbers(model, run.pulse, run)
    assert bool(violated) == (run.status == "infeasible"), f"{run.status}, violating {violated}"
    if model.spectrum is not None:
        check_close(abs(np.fft.rfft(run.pulse)), model.spectrum, "the shaper's spectrum")
    kept = run.pulse[:, model.frozen]
    check_close(kept, model.guess[:, model.frozen], "the samples where the envelope is zero")


def check_run(model, run, max_steps):
    """The same, and the status says nothing false."""
    check_pulse(model, run)
    assert run.status in ENDINGS, run.message
    assert run.steps == max_steps if run.status == "max_steps" else run.steps <= max_steps
    assert run.history.objective[-1] == run.objective
    assert run.substeps > 1 or (np.diff(run.history.objective) >= 0).all(), "J fell in a step"
    if run.status == "infeasible" and model.is_witnessed:
        assert not is_convex(model), f"convex constraints can be met, yet: {run.message}"
    if run.status == "converged" and model.spectrum is None:
        check_optimum(model, run)


def check_optimum(model, run):
    """J rises neither towards the witness nor away from it, as far as the constraints allow.

    That line keeps every linear equality, and on one side of the pulse every convex limit.
    """
    for step in (DIFFERENCE, -DIFFERENCE):
        nearby = run.pulse + step * (model.witness - run.pulse)
        if model.allows(nearby, 100 * ROUND_OFF):
            rise = (model.objective(nearby) - model.objective(run.pulse)) / DIFFERENCE
            assert rise <= LEVEL, f"J still rises at the rate {rise:.1e}, yet: {run.message}"


def check_shortest(model, found, target):
    stretched = model.stretched(found.grid.duration)
    if found.status == "max_time":  # Before its start, a run has no J.
        if not np.isnan(found.objective):
            check_numbers(stretched, found.pulse, found)
        return
    check_pulse(stretched, found)
    if found.status == "infeasible":
        assert not is_convex(model), f"convex constraints can be met, yet: {found.message}"
    elif found.status == "below_target":
        assert found.objective < target, found.message
    else:
        assert found.status in ("converged", "max_steps", "unbounded"), found.message
        assert found.objective >= target, found.message
        tried = found.durations
        assert found.grid.duration <= (1 + 1e-12) * tried.duration[tried.objective >= target].min()
