"""Least durations that are known in closed form or published, and what is said where none is."""

import os
import signal

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxflow as jf
from tests.records import X, Z, infidelity, landau_zener, rydberg

THOROUGH = True
# At J = 1 − 1e-8, a turn falls short by this angle.
SHORT = 2 * np.arcsin(1e-4)


def flip(duration=5.0, bound=1.0, **changes):
    arguments = {
        "system": jf.System(0 * X, [X / 2]),
        "grid": jf.Grid.slots(0, duration, 20),
        "objective": jf.StateTransfer([1, 0], [0, 1]),
        "bounds": None if bound is None else (-bound, bound),
        "guess": 0.5,
    }
    return jf.Problem(**arguments | changes)


@pytest.mark.parametrize("duration", [0.2, 1.27, 12])
def test_landau_zener_from_too_short_or_too_long(duration):
    solution = jf.shortest(landau_zener(duration))
    assert solution.status == "converged" and solution.success
    assert solution.grid.duration == pytest.approx(1.265888, rel=1e-4)
    assert solution.grid.duration == solution.durations.found[0] == solution.problem.grid.duration
    assert 0.9e-8 < infidelity(solution) <= 1e-8 + 1e-14
    assert abs(solution.pulse).max() <= 2


def test_the_rydberg_cz_gate():
    solution = jf.shortest(rydberg())
    assert solution.grid.duration == pytest.approx(7.6115, rel=1e-4)
    assert solution.success and infidelity(solution) <= 1e-8 + 1e-14


def test_of_starts_that_meet_one_goes_on():
    solution = jf.shortest(flip(2.0), starts=4)
    assert solution.status == "converged"
    assert solution.grid.duration == pytest.approx(np.pi - SHORT, 1e-5)
    solves = np.sort(np.bincount(solution.durations.start)[:4])
    assert solves[:3].tolist() == [2, 2, 2] and solves[3] > 3


def test_starts_that_meet_and_part_both_go_on():
    # Far off resonance, two starts meet at T = 3.51, and their secants lead to different optima.
    problem = flip(1.5, system=jf.System(3 * Z, [X / 2]), guess=0.3)
    solution = jf.shortest(problem, starts=2)
    assert solution.status == "converged" and infidelity(solution) <= 1e-8 + 1e-14
    tried = solution.durations
    assert set(tried.start[tried.duration > 4]) >= {0, 1}


def test_starts_are_not_taken_for_one_where_the_duration_changes_nothing():
    # No control reaches the third level, so J is ½ for ever.
    system, half = jf.System(np.zeros((3, 3)), [np.pad(X / 2, (0, 1))]), np.sqrt(0.5)
    problem = flip(system=system, objective=jf.StateTransfer([1, 0, 0], [0, half, half]))
    solution = jf.shortest(problem, starts=4)
    assert solution.status == "below_target" and solution.objective == pytest.approx(0.5)
    assert np.bincount(solution.durations.start)[:4].min() > 2


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize("target", [0.5, None])
def test_a_flip_takes_its_angle_over_the_bound(target, unit):
    solution = jf.shortest(flip(5 * unit, 1 / unit, guess=0.5 / unit), target=target)
    assert solution.grid.duration / unit == pytest.approx(
        np.pi / 2 if target else np.pi - SHORT, 1e-5
    )
    assert solution.status == "converged" and solution.objective >= solution.settings.target


def test_a_slew_rate_keeps_its_meaning():
    solution = jf.shortest(flip(constraints=[jf.Slew(at_most=0.5), jf.Ends()]), starts=2)
    times = solution.grid.times - solution.grid.times[0]
    trapezoid = np.minimum(1, 0.5 * np.minimum(times, times[::-1]))
    assert trapezoid @ solution.grid.widths == pytest.approx(np.pi - SHORT, rel=1e-5)
    assert solution.success and solution.constraint("slew").value == pytest.approx(0.5)


@pytest.mark.parametrize("held", [jf.Fluence(), jf.Fluence(each=True), jf.Fluence(equals=1.25)])
def test_a_fluence_stays_that_of_the_guess_as_it_was_given(held):
    solution = jf.shortest(flip(bound=None, constraints=[held]), starts=2)
    assert solution.grid.duration == pytest.approx((np.pi - SHORT) ** 2 / 1.25, rel=1e-5)
    assert solution.pulse[0] ** 2 @ solution.grid.widths == pytest.approx(1.25, rel=1e-12)
    assert [c.name for c in solution.problem.evaluate().constraints] == ["fluence(u)"]


def test_a_drift_that_depends_on_time_is_not_stretched():
    system = jf.System([0 * X, [X / 2, lambda t: t]], [X / 2])
    duration = jf.shortest(flip(1, system=system), starts=2).grid.duration
    assert duration + duration**2 / 2 == pytest.approx(np.pi - SHORT, rel=1e-5)


def test_a_grid_is_stretched_about_zero_and_the_message_says_so():
    solution = jf.shortest(flip(grid=jf.Grid.slots(5, 10, 20)), starts=1)
    assert solution.grid.start == pytest.approx(np.pi - SHORT, 1e-5)
    assert "from t = 3.141" in solution.message


def test_a_first_duration_at_which_dephasing_has_won():
    system = jf.System(0 * X, [X / 2], jumps=[0.1**0.5 * Z])
    solution = jf.shortest(flip(20, system=system), target=0.85, starts=1)
    bloch = np.array([[-0.2, -1], [1, 0]])  # Of y and z, at the bound.
    expected = brentq(lambda t: (1 - expm(bloch * t)[1, 1]) / 2 - 0.85, 1, np.pi)
    assert solution.success and solution.grid.duration == pytest.approx(expected, 1e-5)


def test_a_band_that_loses_a_bin_does_not_hide_shorter_pulses():
    def banded(duration):
        system, band = jf.System(Z / 2, [X / 2]), [jf.BandLimit(1.5)]
        return flip(duration, system=system, guess=lambda t: np.cos(t) / 2, constraints=band)

    solution = jf.shortest(banded(10), starts=5)
    assert solution.grid.duration < 7 and infidelity(solution) <= 1e-8 + 1e-14


@pytest.mark.parametrize(("duration", "least"), [(5, -1), (7, 0.5)])
def test_where_the_constraints_alone_set_the_duration(duration, least):
    problem = flip(duration, bounds=(least, 1), constraints=[jf.Area(equals=np.pi)])
    solution = jf.shortest(problem, starts=1)
    assert (solution.status, solution.grid.duration) == ("converged", pytest.approx(np.pi, 1e-5))


def test_it_says_that_the_duration_shrinks_without_end():
    solution = jf.shortest(flip(bound=None))
    assert (solution.status, solution.success) == ("unbounded", False)
    assert "shrinks without end" in solution.message


def test_it_says_that_the_pulse_grows_without_end():
    solution = jf.shortest(landau_zener(slots=20, bound=None), starts=4)
    assert solution.status == "unbounded" and "grows without end" in solution.message


def test_it_says_that_the_target_was_missed():
    solution = jf.shortest(flip(objective=jf.StateTransfer([1, 0], [0.5**0.5] * 2)), starts=1)
    assert (solution.status, solution.objective) == ("below_target", pytest.approx(0.5))
    assert solution.durations.found == () and solution.durations.duration.max() >= 150
    assert f"from 0.1667 to {solution.durations.duration.max():.4g}" in solution.message


def test_it_says_that_the_constraints_cannot_be_met():
    solution = jf.shortest(flip(constraints=[jf.Area(equals=1e4)]), starts=1)
    assert solution.status == "infeasible" and "area(u)" in solution.message
    assert solution.grid.duration == 5


def test_too_few_steps_are_no_success():
    solution = jf.shortest(landau_zener(), max_steps=4, starts=1)
    assert not solution.success and "step limit" in solution.message


@pytest.mark.parametrize(
    ("problem", "options", "fault"),
    [
        (flip(), {"method": "flow"}, "flow"),
        (flip(), {"target": 1}, "cannot exceed 1"),
        (flip(), {"starts": 0}, "starts"),
        (flip(), {"max_steps": 0}, "max_steps"),
        (flip(objective=lambda u: u.sum()), {}, "no known highest"),
        (flip(system=jf.System([Z, [X, np.ones(20)]], [X])), {}, "function of time"),
        (jf.Problem(objective=lambda u: u.sum(), guess=[1, 2]), {"target": 1}, "grid"),
    ],
)
def test_refusals(problem, options, fault):
    with pytest.raises(jf.InputError, match=fault):
        jf.shortest(problem, **options)


def test_an_interrupted_search_resumes_to_the_same_result(tmp_path):
    problem, seen = landau_zener(), []
    whole = jf.shortest(problem)

    def interrupt(progress):
        seen.append(progress)
        if len(seen) == 7:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.warns(jf.Notice, match="Interrupted"):
        assert jf.shortest(problem, out=tmp_path, progress=interrupt).status == "interrupted"
    jf.shortest(problem, out=tmp_path, resume=True)
    loaded = jf.load(tmp_path)
    assert loaded.summary() == whole.summary() and seen[0].lanes == 16
    np.testing.assert_array_equal(loaded.pulse, whole.pulse)
    np.testing.assert_array_equal(loaded.durations.objective, whole.durations.objective)
    assert jf.shortest(problem, resume=loaded).summary() == whole.summary()
    with pytest.warns(jf.Notice, match="from its pulse"):
        assert jf.shortest(problem, resume=loaded, target=0.99).grid.duration < 1.2
    with pytest.raises(jf.InputError, match="bounds"):
        jf.shortest(landau_zener(bound=3), resume=loaded)
    (panel,) = (axes for axes in loaded.plot().axes if axes.get_title("left") == "Durations")
    np.testing.assert_array_equal(panel.lines[0].get_xdata(), whole.durations.duration)


def test_a_sweep_of_shortest_pulses(tmp_path):
    jf.sweep(lambda bound: flip(bound=bound), shortest=True, bound=[1, 2], starts=[4], out=tmp_path)
    runs, expected = jf.load(tmp_path), (np.pi - SHORT) / np.array([1, 2])
    np.testing.assert_allclose(runs.table["duration"][:, 0], expected, rtol=1e-5)
    np.testing.assert_allclose(runs.curve("bound"), expected, rtol=1e-5)
    np.testing.assert_allclose(runs.plot().axes[0].lines[0].get_ydata(), expected, rtol=1e-5)
    assert runs.best().parameters["bound"] == 2 and "1.570" in str(runs)


def test_the_duration_and_the_pulse_have_derivatives():
    def found(fluence, target):
        problem = flip(bound=None, constraints=[jf.Fluence(equals=fluence)])
        solution = jf.shortest(problem, "lbfgs", target=target, starts=1)
        return jax.numpy.stack([solution.grid.duration, abs(solution.pulse[0, 3])])

    def exact(fluence, target):
        angle = 2 * jax.numpy.arcsin(target**0.5)
        return jax.numpy.stack([angle**2 / fluence, fluence / angle])

    def both(function):
        return jax.jit(jax.jacrev(lambda *x: (function(*x),) * 2, (0, 1), has_aux=True))

    compiled = both(found)
    # At 1 − 1e-8, the last one magnifies the pulse's own error ten thousand times.
    for point, count in [((1.25, 0.9), 4), ((2.0, 1 - 1e-8), 3)]:
        (slopes, values), (wanted, expected) = compiled(*point), both(exact)(*point)
        np.testing.assert_allclose(values, expected, rtol=1e-5)
        np.testing.assert_allclose(np.ravel(slopes)[:count], np.ravel(wanted)[:count], rtol=1e-3)
