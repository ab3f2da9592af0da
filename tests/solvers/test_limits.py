"""Limits on each sample, against known answers and SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxflow as jf
from jaxflow.model.constraints.base import label_of
from jaxflow.solvers.qp import banded
from tests import limited
from tests.problems import X, Z, qubit, replayed

THOROUGH = True
Y = np.array([[0, -1j], [1j, 0]])


def ramp(bound=1.0, rate=2.0, slots=41, **changes):
    """H = uX/2 for a time too short for a π pulse. The best pulse is the trapezoid."""
    arguments = {
        "system": jf.System(0 * X, [X / 2]),
        "grid": jf.Grid.nodes(0, 2, slots),
        "constraints": [jf.Amplitude(at_most=bound), jf.Slew(at_most=rate), jf.Ends()],
        "guess": 3.0,
    }
    return qubit(**arguments | changes)


def test_the_banded_solve_is_numpys():
    random = np.random.default_rng(0)
    factor = np.triu(np.tril(random.normal(size=(30, 30)), 3))
    matrix, right = factor.T @ factor, random.normal(size=(30, 7))
    band = np.transpose([np.pad(matrix.diagonal(k), (0, k)) for k in range(4)])
    expected = np.linalg.solve(np.eye(30) + matrix, right)
    np.testing.assert_allclose(banded.factorised(jnp.array(band))(right), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("method", "slots"), [("auto", 2001), ("lbfgs", 41), ("gauss-newton", 41), (optax.sgd(50), 41)]
)
def test_the_trapezoid_is_found(method, slots):
    solution = jf.solve(ramp(slots=slots), method)
    t, (pulse,) = solution.grid.times, solution.pulse
    assert solution.status == "converged", solution
    assert solution.objective == pytest.approx(np.sin(1.5 / 2) ** 2, abs=1e-9)
    np.testing.assert_allclose(pulse, np.minimum(1, 2 * np.minimum(t, 2 - t)), atol=1e-5)
    assert pulse.max() <= 1 + 1e-12 and (abs(np.diff(pulse)) <= 2 * np.diff(t) + 1e-14).all()
    assert pulse[0] == pulse[-1] == 0 and solution.moved

    amplitude, slew, ends = solution.constraints
    quarter = slots // 4
    assert amplitude.binds == [[quarter, 3 * quarter]] and ends.binds[0] == [0, 0]
    assert slew.summary()["binds"] == [[0, quarter - 1], [3 * quarter, slots - 2]]
    # The area is 2b − b²/r, and dJ/d(area) = sin(area)/2.
    assert amplitude.multiplier + 2 * slew.multiplier == pytest.approx(0.75 * np.sin(1.5), rel=1e-4)


def test_an_optimum_has_the_trapezoids_derivatives():
    def best(limits):
        solution = jf.solve(ramp(*limits), jf.GaussNewton())
        return solution.objective, solution.pulse[0]

    by_value, by_pulse = jax.jit(jax.jacrev(best))(np.array([0.93, 2]))
    t = np.linspace(0, 2, 41)
    ramps = np.minimum(t, 2 - t)
    flat = 2 * ramps > 0.93
    expected = np.transpose([flat, ~flat * ramps])
    np.testing.assert_allclose(by_pulse, expected, atol=1e-7)
    area = 0.05 * np.minimum(0.93, 2 * ramps).sum()
    np.testing.assert_allclose(by_value, np.sin(area) / 2 * 0.05 * expected.sum(0), rtol=1e-5)


def test_a_forms_variable_follows_the_limit_that_binds_it():
    def height(bound):
        arch = jf.Ansatz(lambda v, t: v["height"] * jnp.sin(jnp.pi * t / 2), {"height": 0.3})
        problem = ramp(slots=6, constraints=[jf.Amplitude(at_most=bound)], guess=arch)
        return jf.solve(problem, jf.LBFGS()).variables["height"]

    highest_node = np.sin(0.4 * np.pi)
    assert jax.jit(jax.grad(height))(0.5) == pytest.approx(1 / highest_node, rel=1e-9)


def test_the_interior_point_method_lowers_for_cuda():
    pulse = jax.jit(lambda bound: jf.solve(ramp(bound), jf.GaussNewton()).pulse)
    assert "callback" not in jax.export.export(pulse, platforms=["cuda"])(1.0).mlir_module()


@pytest.mark.parametrize("kind", limited.KINDS)
def test_random_problems_end_truly_and_as_well_as_slsqp(kind):
    seed = limited.KINDS.index(kind) % 4  # Between them, the kinds meet each size of guess.
    case = limited.Case(kind, seed)
    run = jf.solve(case.problem)
    assert run.success and case.fault(run) is None, run
    assert run.objective >= case.slsqp(case.problem.guess) - 1e-7


def test_a_pulse_of_constant_size_with_a_curve_that_vanishes():
    def size(t):
        return 0.5 * np.sin(np.pi * t / 4) ** 2

    spin = {"system": jf.System(Z / 2, [X / 2, Y / 2]), "grid": jf.Grid.nodes(0, 4, 21)}
    within = qubit(**spin, guess=[1, 0.5], constraints=[jf.Amplitude(at_most=size, control="all")])
    held = jf.Pointwise(lambda u, t: u @ u, equals=lambda t: 0.1 + size(t) ** 2, control="all")
    finer = within.replace(grid=jf.Grid.nodes(0, 4, 31))
    for problem, floor in ((finer, 0), (finer.replace(constraints=[held]), 0.1)):
        solution = jf.solve(problem, jf.LBFGS())
        sizes, wanted = np.hypot(*solution.pulse), np.sqrt(floor + size(problem.grid.times) ** 2)
        assert solution.success and (sizes <= wanted * (1 + 1e-12)).all()
        np.testing.assert_allclose(sizes, wanted, atol=1e-5)
        # On resonance, the state turns by the pulse's area. The steps cost a little.
        area = problem.grid.widths @ wanted
        assert replayed(problem, solution.pulse) == pytest.approx(np.sin(area / 2) ** 2, rel=3e-3)


def test_a_bounded_constant_on_many_slots():
    problem = qubit(
        system=jf.System(0 * Z, [Z, X]),
        grid=jf.Grid.slots(0, 5, 1200),
        guess=[9, 0.1],
        bounds=[(4, 6), (-0.1, 0.1)],
        constraints=[jf.Basis([1], control=0)],
    )
    solution = jf.solve(problem, jf.LBFGS())
    assert solution.success and np.ptp(solution.pulse[0]) < 1e-12
    assert solution.pulse[0].min() >= 4 and solution.pulse[0].max() <= 6
    assert abs(solution.pulse[1]).max() <= 0.1
    assert replayed(problem, solution.pulse) == pytest.approx(solution.objective, abs=1e-11)
    # A square wave on resonance has 2/π of its height in the rotating frame.
    assert solution.objective == pytest.approx(np.sin(2 / np.pi * 0.5) ** 2, rel=0.05)


@pytest.mark.quick
def test_limits_that_contradict_each_other_are_named():
    held = [jf.Amplitude(at_most=1), jf.Area(equals=3)]
    solution = jf.solve(ramp(constraints=held), jf.GaussNewton())
    assert solution.status == "infeasible"
    assert "area(u)" in solution.message and "amplitude(u)" in solution.message
    with pytest.raises(jf.InputError, match=r"ends\(u\) needs samples of zero.*bounds"):
        ramp(bounds=(0.1, 5))
    with pytest.raises(jf.InputError, match="envelope keeps the guess"):
        ramp(envelope=np.arange(41))


@pytest.mark.parametrize(
    "held", [jf.Slew(at_most=1), jf.Ends(), jf.Constraint(lambda u: u[0, :2], equals=0)]
)
def test_the_flow_refuses_them_by_name(held):
    with pytest.raises(jf.InputError, match=f"'flow' with {label_of(held, ('u',))[:4]}"):
        jf.solve(qubit(constraints=[held]), jf.Flow())


def test_a_limit_that_is_lost_in_the_round_off_of_another_is_noticed():
    with pytest.warns(jf.Notice, match="10 values under 1e-14 of the largest"):
        ramp(constraints=[jf.Amplitude(at_most=np.where(np.arange(41) < 10, 1, 1e20))])


def test_evaluate_reports_the_worst_sample():
    grid, pulse = jf.Grid([0, 1, 2, 4, 5]), np.array([[0.5, 2, -1, 0]])
    held = [jf.Amplitude(at_most=[1, 4, 0.5, 1]), jf.Slew(at_most=5), jf.Ends()]
    held += [jf.Slew(at_most=1, order=2), jf.Constraint(lambda u: u[0, :3] ** 2, at_least=0.5)]
    found = qubit(grid=grid, guess=pulse, constraints=held).evaluate().constraints
    assert [(c.name, c.worst, c.value, c.drift) for c in found] == [
        ("constraint", 0, 0.25, -0.5),
        ("amplitude(u)", 2, 1, 1),
        ("slew(u)", 1, pytest.approx(2), 0),
        ("slew(u) #2", 0, pytest.approx(2.8), pytest.approx(1.8)),
        ("ends(u)", 0, 0.5, pytest.approx(0.25, rel=1e-2)),
    ]


def test_they_are_swept_saved_resumed_and_drawn(tmp_path):
    runs = jf.sweep(ramp(), jf.GaussNewton(), targets={"amplitude": [0.5, 1]})
    assert [r.objective for r in runs] == pytest.approx(np.sin([0.875 / 2, 0.75]) ** 2, abs=1e-9)
    jf.solve(ramp(), jf.GaussNewton(), max_steps=1, out=tmp_path)
    loaded = jf.load(tmp_path)
    resumed = jf.solve(loaded.problem, resume=loaded, max_steps=100)
    assert resumed.objective == pytest.approx(runs.runs[1].objective, abs=1e-9)
    assert loaded.constraint("ends").binds == [[0, 0], [40, 40]]
    panels = {axes.get_title("left") or axes.get_title(): axes for axes in resumed.plot().axes}
    assert [line.get_ydata().max() for line in panels["slew(u)"].lines] == pytest.approx([2, 2, -2])


def test_a_pulse_of_round_off_is_not_said_to_leave_its_spline():
    spline = jf.Spline(2, degree=1)
    noise = 1e-17 * np.random.default_rng(0).normal(size=(1, 41))
    problem = ramp(constraints=[spline])
    assert problem.evaluate(noise).constraints[0].error < 1e-12
    assert problem.evaluate(1e16 * noise).constraints[0].error > 0.5
