"""Calibration on devices that are simulated without jaxflow."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxflow as jf
from tests.lab.devices import Rydberg, Transmon


def tuned(measure, budget=30, **options):
    return jf.calibrate(Transmon.solution(), measure, budget=budget, **options)


class Failing:
    """A device that raises at one call, and remembers what it has played."""

    def __init__(self, error, call):
        self.device = Transmon(0)
        self.error = error
        self.call = call
        self.played = []

    def __call__(self, pulse):
        if len(self.played) == self.call:
            self.call = None
            raise self.error
        self.played.append(pulse)
        return self.device.measure(pulse)


def test_a_pulse_on_its_bounds_is_tuned_within_them_and_saved(tmp_path):
    device = Transmon(1)
    start = Transmon.solution().pulse
    assert abs(start).max() == Transmon.MOST and device.error(start) > 3e-3
    found = tuned(device.measure, out=tmp_path)
    assert found.status == "calibrated" and found.success
    assert device.error(found.pulse) < 3e-5
    assert abs(found.measurements.pulses).max() <= Transmon.MOST
    loaded = jf.load(tmp_path)
    assert (loaded.objective, loaded.standard_error) == (found.objective, found.standard_error)
    assert_array_equal(loaded.measurements.values, found.measurements.values)
    titles = [axes.get_title("left") for axes in loaded.plot(tmp_path / "run.png").axes]
    assert "Calibration" in titles


def test_j_is_unbiased_under_an_unknown_contrast_offset_and_floor():
    pulls, errors = [], []
    for seed in range(12):
        device = Transmon(seed)

        def measure(pulse, device=device):
            return 0.9 - 0.6 * device.error(pulse) + 3e-5 * device.random.normal(), 3e-5

        found = tuned(measure, budget=40)
        errors.append(device.error(found.pulse))
        pulls.append((found.objective - 0.9 + 0.6 * errors[-1]) / found.standard_error)
    assert np.median(errors) < 1e-4
    assert abs(np.mean(pulls)) < 3 / np.sqrt(12) and 0.5 < np.std(pulls) < 1.6


def test_noise_alone_leaves_the_start():
    random = np.random.default_rng(0)
    found = tuned(lambda pulse: (0.9 + 0.01 * random.normal(), 0.01))
    assert_allclose(found.pulse, Transmon.solution().pulse, atol=1e-12)
    assert "this is the start" in found.message


def test_values_that_scatter_more_than_they_say_widen_the_error():
    random = np.random.default_rng(0)
    found = tuned(lambda pulse: (0.99 + 1e-3 * random.normal(), 1e-6), budget=60)
    assert 1e-4 < found.standard_error < 1e-3


def test_a_pulse_that_measures_worse_gives_way_to_the_start():
    device = Transmon(0)
    loop = jf.Calibration(Transmon.solution())
    for _ in range(15):
        loop.tell(*device.measure(loop.ask()[0]))
    assert "as estimated" in str(loop.solution)
    for value in (0.9, 0.99):
        (pulse,) = loop.ask(confirm=True)
        loop.tell(value, 1e-4)
    assert_allclose(pulse, Transmon.solution().pulse, atol=1e-12)
    assert loop.solution.objective == 0.99 and "as measured" in str(loop.solution)


def test_an_error_in_place_of_j_gets_a_notice():
    device = Transmon(0)
    found = tuned(lambda pulse: (device.error(pulse), 1e-5), budget=15)
    assert any("not an error such as 1 − J" in notice for notice in found.notices)


def test_trials_keep_away_from_where_the_device_gives_no_value():
    device = Transmon(0)

    def measure(pulse):
        return device.measure(pulse) if device.error(pulse) < 0.01 else np.nan

    assert device.error(tuned(measure).pulse) < 1e-4


def test_values_may_be_missing_have_no_errors_and_come_in_batches():
    device = Transmon(2)
    loop = jf.Calibration(Transmon.solution())
    for _ in range(15):
        values = [device.measure(pulse)[0] for pulse in loop.ask(4)]
        loop.tell([np.nan, *values[1:]])
    assert np.isnan(loop.solution.measurements.values).sum() == 15
    assert device.error(loop.pulse) < 1e-4
    assert "nan" not in loop.solution.message


@pytest.mark.parametrize("error", [OSError("the generator is off"), KeyboardInterrupt()])
def test_a_resumed_calibration_repeats_nothing_and_ends_the_same(tmp_path, error):
    measure = Failing(error, call=9)
    if isinstance(error, OSError):
        with pytest.raises(OSError, match="resume=True"):
            tuned(measure, 20, out=tmp_path)
    else:
        assert tuned(measure, 20, out=tmp_path).status == "interrupted"
    assert len((tmp_path / "measurements.csv").read_text().splitlines()) == 1 + 9
    with pytest.raises(jf.InputError, match="resume"):
        tuned(measure, 20, out=tmp_path)
    with pytest.raises(jf.InputError, match="already holds"):
        jf.solve(Transmon.solution().problem, out=tmp_path)
    found = tuned(measure, 20, out=tmp_path, resume=True)
    assert_array_equal(found.measurements.pulses, measure.played)
    assert_allclose(measure.played, tuned(Transmon(0).measure, 20).measurements.pulses, atol=1e-9)
    assert jf.solve(found.problem, out=tmp_path, resume=True).objective == found.objective
    assert np.isfinite(found.measurements.estimates).all()
    assert measure.device.error(found.pulse) < 1e-4


def test_a_fault_is_refused_by_name_and_the_pulses_still_wait():
    loop = jf.Calibration(Transmon.solution())
    with pytest.raises(jf.InputError, match="Call ask"):
        loop.tell(0.9)
    loop.ask(2)
    faults = {"give 2 real": (0.9,), "infinite": ([1, np.inf],), "negative": ([1, 1], -1)}
    for message, told in faults.items():
        with pytest.raises(jf.InputError, match=message):
            loop.tell(*told)
    loop.tell([0.99, 0.98], 1e-3)
    assert len(loop) == 2
    with pytest.raises(jf.InputError, match="return \\(J, its standard error\\)") as caught:
        tuned(lambda pulse: None)
    assert len(caught.value.calibration) == 0


@pytest.mark.thorough
def test_a_sum_of_squares_needs_no_system():
    problem = jf.Problem(objective=jf.SumOfSquares(lambda u: u - 1), guess=np.ones(3))
    start = jf.solve(problem, "lbfgs", max_steps=0)
    found = jf.calibrate(start, lambda u: (-np.sum((u - 1.02) ** 2), 1e-6), budget=15)
    assert_allclose(found.pulse, 1.02, atol=1e-3)


@pytest.mark.thorough
def test_a_gate_with_free_phases_is_tuned_by_a_lasers_phase():
    device = Rydberg(0)
    assert device.error(jf.calibrate(device.solution(), device.measure, budget=30).pulse) < 1e-4


@pytest.mark.thorough
def test_an_ansatz_keeps_its_area_and_says_that_it_has_too_few_directions():
    def drag(v, t):
        bell = jnp.sin(np.pi * t / 10) ** 2
        wave = jnp.sin(2 * np.pi * t / 10)
        return [v["height"] * bell, v["drag"] * wave + v["lift"] * bell]

    problem = Transmon.solution().problem.replace(
        guess=jf.Ansatz(drag, {"height": 0.63, "drag": 0.0, "lift": 0.0}),
        bounds=None,
        constraints=[jf.Area(equals=0, control=1)],
    )
    start = jf.solve(problem)
    device = Transmon(1)
    with pytest.warns(jf.Notice, match="too few directions"):
        found = jf.calibrate(start, device.measure, budget=20)
    assert abs(found.measurements.pulses[:, 1].sum(1)).max() < 1e-11
    assert device.error(found.pulse) < device.error(start.pulse)
    assert found.variables["height"] != start.variables["height"]
