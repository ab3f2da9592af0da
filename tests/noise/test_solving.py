"""Runs against noise, their budgets, and their files."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow.files.saved import records
from tests.noise import reference
from tests.noise.cases import BAND, PULSE, WIDTH, at_its_guess, exact_loss, pink, problem
from tests.noise.reference import LOWER, NUMBER, TRANSMON
from tests.replay import X, Y, Z

DEPHASING = jf.Noise(Z / 2, spectrum=lambda w: 1e-3 / w, band=(1e-3, 10))


def qubit(**changes):
    arguments = {
        "system": jf.System(0 * Z, [X / 2, Y / 2]),
        "grid": jf.Grid.slots(0, 4 * np.pi, 40),
        "objective": jf.Gate(X),
        "constraints": [jf.Amplitude(at_most=1, control="all")],
        "guess": [0.25, 0],
    }
    return jf.Problem(**arguments | changes)


def true_loss(solution):
    steps = reference.hamiltonians((0 * Z, [X / 2, Y / 2]), solution.pulse)
    omega = np.geomspace(1e-3, 10, 3000)
    width = solution.grid.widths[0]
    own = reference.filter_function(steps, [Z / 2] * len(steps), width, 2, omega)
    return np.trapezoid(1e-3 / omega * own, omega) / (2 * np.pi)


@pytest.mark.thorough
@pytest.mark.optimised
def test_the_default_solver_decouples_a_qubit_from_a_constant_guess(tmp_path):
    solution = jf.solve(qubit(noise=[DEPHASING]), target=1 - 2e-3)
    assert solution.status == "target_reached"
    assert 1 - solution.history.objective[0] == pytest.approx(1.66e-2, abs=5e-5)
    assert true_loss(solution) < 2e-3
    assert np.hypot(*solution.pulse).max() <= 1 + 1e-12
    assert not [notice for notice in solution.notices if "noise" in notice]
    titles = [axes.get_title("left") for axes in solution.plot(tmp_path / "run.png").axes]
    assert "Filter of noise" in titles


@pytest.mark.thorough
def test_the_shortest_gate_within_a_budget_is_longer_than_the_shortest():
    """White noise on the scale costs S·∫u² dt/8, so a flip by π within a loss L takes Sπ²/8L."""
    shaky = jf.Noise(control_scale=True, spectrum=1e-3, band=(0, 1e5))
    flip = qubit(
        system=jf.System(0 * Z, [X / 2]),
        grid=jf.Grid.slots(0, 8, 4),
        constraints=[jf.Constraint(shaky, at_most=2e-4)],
        bounds=(-1, 1),
        guess=0.3,
    )
    found = jf.shortest(flip, starts=1)
    assert found.status == "converged"
    assert found.grid.duration == pytest.approx(1e-3 * np.pi**2 / 8 / 2e-4, rel=1e-3)
    assert found.constraint("noise").value == pytest.approx(2e-4, rel=1e-9)


@pytest.mark.thorough
def test_a_search_that_starts_too_long_for_its_budget_comes_from_below():
    """White dephasing costs S·T/8, so no pulse longer than 8 keeps this budget."""
    white = jf.Noise(Z / 2, spectrum=1e-3, band=(0, 50))
    flip = qubit(
        system=jf.System(0 * Z, [X / 2]),
        grid=jf.Grid.slots(0, 20, 4),
        constraints=[jf.Constraint(white, at_most=1e-3)],
        bounds=(-1, 1),
        guess=0.15,
    )
    assert jf.shortest(flip, starts=1).grid.duration == pytest.approx(np.pi, rel=1e-3)


@pytest.mark.parametrize(
    "loss",
    [
        {"noise": [jf.Noise(Z / 2, spectrum=1e-3, band=(0, 50))]},
        {"system": jf.System(0 * Z, [X / 2, Y / 2], jumps=[Z / 10])},
    ],
)
def test_a_search_for_the_default_target_says_beforehand_what_will_keep_it_out_of_reach(loss):
    with warnings.catch_warnings(action="error"), pytest.raises(jf.Notice, match="Give a target"):
        jf.shortest(qubit(**loss))


@pytest.mark.thorough
def test_a_pulse_that_cancels_only_the_leading_order_gets_a_notice():
    """A whole turn is blind to a static detuning at first order, and this one is strong."""
    slow = jf.Noise(Z / 2, spectrum={"kind": "lorentzian", "rms": 0.2, "width": 1e-6}, band=(0, 1))
    turn = qubit(
        grid=jf.Grid.slots(0, 2 * np.pi, 4),
        objective=jf.Gate(np.eye(2)),
        guess=[1, 0],
        noise=[slow],
    )
    solution = at_its_guess(turn)
    assert 1 - solution.objective < 1e-5
    assert any("trajectories it costs 0.01" in notice for notice in solution.notices)


def fidelity(whole):
    return abs(np.trace(X @ whole[:2, :2]) / 2) ** 2


@pytest.mark.thorough
def test_the_budget_has_each_cost_and_adds_up(tmp_path):
    pulse = np.stack([np.full(12, np.pi / 6), 0.02 * PULSE[1]])
    jumps = [0.01 * LOWER, 0.005 * NUMBER]
    members = [jf.Member(control_scale=0.9), jf.Member(weight=3)]
    held = jf.Noise(control="y", spectrum=pink, band=BAND)
    stated = problem(
        jf.Noise(NUMBER, spectrum=pink, band=BAND, name="flux"),
        system=jf.System(*TRANSMON, jumps=jumps),
        objective=jf.Gate(X, [0, 1]) + (lambda u: -1e-4 * (u**2).sum()),
        constraints=[jf.Constraint(held, at_most=1)],
        ensemble=members,
        guess=pulse,
    )
    solution = at_its_guess(stated)
    budget = solution.budget()

    def mean(figure):
        return (figure(0.9) + 3 * figure(1)) / 4

    def whole(scale):
        return reference.propagators(reference.hamiltonians(TRANSMON, scale * pulse), WIDTH)

    def with_jump(jump):
        decaying = jf.System(*TRANSMON, jumps=[jump])
        return problem(system=decaying, ensemble=members).value(pulse)

    calm = mean(lambda scale: fidelity(whole(scale)))
    leakage = (abs(whole(1)[2, :2]) ** 2).mean()
    expected = {
        "coherent error": 1 - fidelity(whole(1)) - leakage,
        "leakage": leakage,
        "ensemble spread": fidelity(whole(1)) - calm,
        "decay by jumps[0]": calm - with_jump(jumps[0]),
        "decay by jumps[1]": calm - with_jump(jumps[1]),
        "flux": mean(lambda scale: exact_loss(NUMBER, pulse=scale * pulse)),
        "noise(y)": mean(lambda scale: exact_loss(scale * TRANSMON[1][1], pulse=scale * pulse)),
        "other terms of J": 1e-4 * (pulse**2).sum(),
    }
    assert list(budget.costs) == [*expected, "unexplained"]
    assert_allclose([budget[name] for name in expected], list(expected.values()), rtol=1e-3)
    assert abs(budget["unexplained"]) < 1e-6
    assert sum(budget.costs.values()) == pytest.approx(budget.total, abs=1e-13)
    assert budget.total == pytest.approx(1 - solution.objective + budget["noise(y)"], abs=1e-13)
    assert len(budget.plot(tmp_path / "budget.png").axes[0].patches) == len(budget.costs)


def test_a_penalty_does_not_cancel_the_loss_and_the_worst_member_gets_its_notice():
    flip = jf.StateTransfer([1, 0], [0, 1])
    penalised = qubit(objective=flip - 2 * jf.StateTransfer([1, 0], [1, 0]), noise=[DEPHASING])
    alone = penalised.replace(objective=flip)
    assert penalised.value([0.25, 0]) == pytest.approx(alone.value([0.25, 0]))
    members = [jf.Member(), jf.Member(control_scale=0, weight=0)]
    idle = qubit(objective=jf.Gate(X), noise=[DEPHASING], ensemble=members, worst_case=True)
    with pytest.warns(jf.Notice, match="too large for the leading order"):
        idle.evaluate()


def test_a_noise_that_does_nothing_has_a_filter_of_zero():
    system = jf.System(Z, [X / 2, Y / 2])
    staying = jf.StateTransfer([1, 0], [1, 0])
    still = qubit(system=system, objective=staying, noise=[DEPHASING], guess=0, constraints=[])
    assert abs(at_its_guess(still).filter_function(np.linspace(0, 3, 4))).max() < 1e-20


def test_a_saved_run_keeps_every_spectrum_and_a_function_too():
    spectra = [pink, (BAND, [1e-4, 2e-4]), 1e-4, {"kind": "lorentzian", "rms": 0.01, "width": 1}]
    noises = [jf.Noise(NUMBER, spectrum=spectrum, band=BAND) for spectrum in spectra]
    stated = problem(*noises)
    description = records.describe(stated)
    loaded = records.rebuild(description)
    omega = np.geomspace(*BAND, 7)
    for old, new in zip(noises, loaded.noise, strict=True):
        assert_allclose(new.spectrum(omega), old.spectrum(omega), rtol=1e-14)
    assert_allclose(loaded.noise[0].spectrum(omega), pink(omega), rtol=1e-6)
    calm = records.describe(problem())
    del calm["arguments"]["noise"]
    assert records.difference(calm, description, "problem") == "problem.noise"
