"""Runs in continuous time: what they optimise, what they report, and what they warn of."""

import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import jaxflow as jf
from jaxflow.analysis.waveform import waveform
from tests import replay
from tests.replay import X, Z
from tests.waveform.sources import (
    DRIFT,
    LINEAR_BEHIND_A_TABLE,
    PULSE,
    SOURCES,
    TABLE,
    TARGET,
    cubic,
    measured,
    slots,
)


def kept(problem):
    """The guess as a solution."""
    return jf.solve(problem, max_steps=0)


def test_a_run_refines_until_its_j_is_the_true_one():
    """A cap keeps J from 1, so its error is of first order, and the rough count will not do."""
    source = SOURCES["linear"]
    problem = source.problem(constraints=[jf.Fluence(at_most=0.05)])
    solution = jf.solve(problem, jf.LBFGS())
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(source.objective(solution.pulse[0]), abs=1e-9)
    assert solution.objective < 0.9 and solution.projected_gradient < 1e-6
    assert solution.summary()["substeps"] == solution.substeps > 2
    assert len(solution.history) == solution.steps + 1

    early = jf.solve(problem, jf.LBFGS(), max_steps=2)
    assert (early.status, early.steps) == ("max_steps", 2)
    assert early.objective == pytest.approx(source.objective(early.pulse[0]), abs=1e-9)
    resumed = jf.solve(problem, resume=early, max_steps=100)
    assert resumed.objective == pytest.approx(solution.objective, abs=1e-9)


@pytest.fixture(scope="module")
def frozen():
    """Its target is at right angles to the usual one, so that its J flatters."""
    return kept(SOURCES["filter"].problem(None, objective=jf.StateTransfer([1, 0], TARGET.conj())))


def test_a_frozen_run_tells_its_true_j_and_the_cure(frozen):
    (notice,) = frozen.notices
    assert "substeps = 'auto'" in notice
    told = float(notice.partition("J is ")[2].partition(",")[0])
    assert told == pytest.approx(1 - SOURCES["filter"].objective(PULSE), abs=1e-7)


def test_an_export_is_judged_in_continuous_time_and_blames_the_substeps(frozen, tmp_path):
    with pytest.warns(jf.Notice, match="below the solution's"):
        written = frozen.export(tmp_path / "pulse.csv", rate=4)
    assert written.objective == pytest.approx(1 - SOURCES["filter"].objective(PULSE), abs=1e-9)
    (notice,) = written.notices
    assert "substeps = 'auto'" in notice and "own samples" not in notice


def test_check_gives_j_in_continuous_time_and_as_a_smooth_field():
    problem = SOURCES["filter"].problem(None).replace(system=jf.System(DRIFT, [X / 2]))
    finding = waveform(problem, PULSE[None])
    spline = CubicSpline(problem.grid.times, PULSE)
    breaks = np.r_[0, problem.grid.times, 3]
    final = replay.kets(lambda t: DRIFT + spline(t) * X / 2, [1, 0], breaks)[-1]
    assert finding.status == "ok"
    assert finding.values["continuous_objective"] == finding.values["objective"]
    smooth = abs(problem.objective.target.conj() @ final) ** 2
    assert finding.values["smooth_objective"] == pytest.approx(smooth, abs=1e-9)


def test_a_coefficient_map_keeps_its_slots_unless_asked(tmp_path):
    source = SOURCES["carrier"]
    solution = kept(source.problem(None))
    assert "coefficient map may assume its slots" in solution.notices[0]
    with pytest.warns(jf.Notice, match="coefficient map may assume its slots"):
        written = solution.export(tmp_path / "pulse.csv", rate=8)
    assert written.objective == pytest.approx(solution.objective, abs=1e-12)


def test_a_tail_leaves_a_maps_values_in_the_pulse_as_they_are():
    system = jf.System(0 * Z, [X / 2], coefficients=lambda u, t: u * t / t[-1])
    problem = jf.Problem(system=system, grid=slots(), objective=jf.Gate(X), guess=PULSE)
    assert problem.replace(grid=slots(tail=2)).value(PULSE) == pytest.approx(
        float(problem.value(PULSE)), abs=1e-14
    )


def test_a_check_that_fails_costs_no_result():
    by_time = dict(zip(slots().times.tolist(), PULSE, strict=True))
    system = jf.System([DRIFT, [Z, lambda t: by_time[t]]], [X / 2])
    solution = kept(jf.Problem(system=system, grid=slots(), objective=jf.Gate(X), guess=PULSE))
    assert "could not be found in continuous time" in solution.notices[0]


@pytest.mark.parametrize(
    "coefficients",
    [lambda u, t: jnp.cumsum(u, axis=1), lambda u, t: u - u.mean(), lambda u, t: u * PULSE],
)
def test_a_map_that_reads_other_slots_is_not_refined(coefficients):
    system = jf.System(DRIFT, [X / 2], coefficients=coefficients)
    problem = jf.Problem(system=system, grid=slots(), objective=jf.Gate(X), guess=PULSE)
    with pytest.raises(jf.InputError, match="reads other slots"):
        problem.evaluate(substeps="auto")
    with pytest.raises(jf.InputError, match=r"interpolated pulse.*reads other slots"):
        problem.replace(grid=jf.Grid.nodes(0, 3, 6, "cubic"))


def test_integrals_are_those_of_the_interpolated_waveform():
    held = [
        jf.Area(),
        jf.Fluence(),
        jf.CarrierArea(9.0, factor=2),
        jf.Integral(lambda u, t: t * jnp.sin(u)),
        jf.SpectralNull(4.0),
    ]
    grid = jf.Grid.nodes(1, 4, 6, "cubic")
    problem = jf.Problem(objective=jnp.sum, grid=grid, guess=PULSE, constraints=held)
    u = cubic(grid, PULSE)
    integrands = [
        u,
        lambda t: u(t) ** 2,
        lambda t: 2 * u(t) * np.cos(9 * t),
        lambda t: t * np.sin(u(t)),
        lambda t: u(t) * np.cos(4 * t),
        lambda t: u(t) * np.sin(4 * t),
    ]
    true = [quad(integrand, 1, 4, points=grid.times, epsabs=1e-14)[0] for integrand in integrands]
    assert_allclose([c.value for c in problem.evaluate().constraints], true, atol=1e-12)


def test_an_overshoot_between_the_samples_is_reported():
    grid = jf.Grid.nodes(0, 5, 6, "cubic")
    samples = np.array([0, 0, 1, 1, 0, 0.0])
    spline = CubicSpline(grid.times, samples)
    limits = [jf.Slew(at_most=1), jf.Amplitude(at_most=2)]
    problem = jf.Problem(
        objective=jnp.sum, grid=grid, guess=samples, bounds=(-1, 1), constraints=limits
    )
    (notice,) = kept(problem).notices
    assert f"u reaches {spline(2.5):.6g} against 1, at t = 2.5" in notice
    assert "slew(u) reaches" in notice and "amplitude" not in notice
    assert not kept(problem.replace(grid=jf.Grid.nodes(0, 5, 6, "linear"))).notices


@pytest.fixture(scope="module")
def through_a_line():
    return kept(SOURCES["measured line and a function"].problem(32))


def test_the_waveform_is_what_is_sent_or_what_arrives(through_a_line):
    times = np.linspace(-0.2, 4.5, 48)
    edges = through_a_line.grid.edges
    sent = replay.held(PULSE, edges)
    arriving = replay.through(measured, PULSE, edges)
    assert_allclose(through_a_line.waveform(times + 0.01)[0], sent(times + 0.01), atol=0)
    assert_allclose(
        through_a_line.waveform(times, line=True)[0], [*map(arriving, times)], atol=1e-14
    )
    assert through_a_line.waveform(0.7).shape == (1,)


def test_a_smooth_pulse_arrives_through_a_table():
    solution = kept(LINEAR_BEHIND_A_TABLE.problem(2))
    arriving = LINEAR_BEHIND_A_TABLE.coefficient(solution.grid, PULSE)
    times = np.linspace(0.9, 5.3, 14)
    assert_allclose(solution.waveform(times, line=True)[0], [*map(arriving, times)], atol=1e-9)
    assert "still arrives when J is taken" in solution.notices[-1]


def test_expectations_go_on_after_the_pulse(through_a_line):
    source = SOURCES["measured line and a function"]
    times, values = through_a_line.expect(X, until=5.2)
    assert_allclose(times, [*np.arange(11) / 2, 5.2], atol=1e-12)
    breaks = replay.breaks_of(times, source.breaks(), 3 + TABLE[0])
    path = replay.kets(source.hamiltonian(PULSE), [1, 0], breaks)
    at_times = path[abs(breaks[:, None] - times).argmin(0)]
    assert_allclose(values, np.einsum("ti,ij,tj->t", at_times.conj(), X, at_times).real, atol=1e-8)


def test_an_expectation_is_the_ensembles_mean():
    members = [jf.Member(control_scale=1), jf.Member(control_scale=2, weight=3)]
    problem = jf.Problem(
        system=jf.System(0 * Z, [X / 2]),
        grid=slots(),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        ensemble=members,
        guess=1.0,
    )
    times, values = kept(problem).expect(Z, until=2)
    assert_allclose(times, np.arange(5) / 2)
    assert_allclose(values, (np.cos(times) + 3 * np.cos(2 * times)) / 4, atol=1e-13)


def test_qutip_gets_the_hamiltonian_of_continuous_time(through_a_line):
    hamiltonian = SOURCES["measured line and a function"].hamiltonian(PULSE)
    exported = through_a_line.to_qutip()
    assert isinstance(exported, qutip.QobjEvo)
    for t in (0.13, 1.84, 3.3, 4.1):
        assert_allclose(exported(t).full(), hamiltonian(t), atol=1e-6)


def test_the_plot_shows_what_arrives_beside_what_is_sent(through_a_line):
    axes = through_a_line.plot().axes[0]
    curves = {line.get_label(): line for line in axes.lines}
    times, values = curves["u, as it arrives"].get_data()
    assert axes.get_xlim() == pytest.approx((0, 4.2))
    assert_allclose(values, through_a_line.waveform(times, line=True)[0])
    assert set(curves["u"].get_ydata()) == {*PULSE, 0}
