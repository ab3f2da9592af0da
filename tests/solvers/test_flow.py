"""The paper's flow: reference values, its endings and options.

The NumPy model in `tests/reference.py` gives J and Γ at the guess, and the first ten steps. The
other figures are pinned, since the docs quote them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf
from tests import reference
from tests.problems import assert_same_run, qubit


@pytest.fixture(scope="module")
def bell():
    return jf.load_problem("bell")


@pytest.mark.parametrize(
    ("name", "objective", "integrals", "g0", "condition", "scaled", "fine"),
    [
        (
            "bell-100",
            0.4097690312,
            (-6.530e-7, 1.87821395e-5, 1.57069814),
            4.87533255e4,
            1.60e10,
            38.6,
            0.40769,
        ),
        (
            "bell",
            0.7223481782,
            (-3.068e-7, 7.51285578e-6, 1.57069632),
            1.06050399e5,
            8.46e10,
            33.6,
            0.71786,
        ),
        (
            "bell-400",
            0.9187120830,
            (3.809e-7, 4.69553487e-6, 1.57069673),
            6.67013934e4,
            2.15e11,
            34.4,
            0.92098,
        ),
    ],
)
def test_reference_values_of_the_guess(name, objective, integrals, g0, condition, scaled, fine):
    problem = jf.load_problem(name)
    history = jf.solve(problem, jf.Flow(), max_steps=1).history
    area, fluence, carrier = (values[0] for values in history.constraints.values())
    assert history.objective[0] == pytest.approx(objective, abs=1e-10)
    assert area == pytest.approx(integrals[0], abs=1e-10)
    assert (fluence, carrier, history.gram[0, 0, 0]) == pytest.approx((*integrals[1:], g0), 1e-8)
    assert history.condition[0] == pytest.approx(condition, 4e-3)
    roots = np.sqrt(history.gram[0].diagonal())
    assert np.linalg.cond(history.gram[0] / np.outer(roots, roots)) == pytest.approx(
        scaled, abs=0.05
    )
    finer = problem.replace(grid=jf.Grid.nodes(problem.grid.start, problem.grid.stop, 128_000))
    assert finer.evaluate().objective == pytest.approx(fine, abs=5e-6)


@pytest.mark.parametrize(
    ("eps", "objective", "drift"),
    [
        (0, 0.9504781861, 0.02122568),
        (1e-4, 0.9505006013, 0.02100086),
        (1e-3, 0.9521707767, 0.00475500),
        (1e-2, 0.9567798110, -0.03434329),
    ],
)
def test_ten_steps_of_algorithm_1(bell, eps, objective, drift):
    solution = jf.solve(bell, jf.Flow(eps=eps, step=1e-6), max_steps=10)
    assert (solution.status, solution.steps) == ("max_steps", 10)
    assert solution.objective == pytest.approx(objective, abs=1e-7)
    assert solution.constraint("fluence").drift == pytest.approx(drift, abs=1e-7)
    (pulse,), (envelope,), grid, carrier = bell.guess, bell.envelope, bell.grid, bell.constraints[2]
    operators = bell.system.drift, bell.system.controls[0].operator
    wave = carrier.factor * np.cos(carrier.frequency * grid.times)
    for n in range(10):
        value, gradient = reference.transfer_gradient(
            *operators, pulse, grid.widths, *np.eye(3)[:2]
        )
        rows = np.array([gradient, 1 + 0 * pulse, 2 * pulse, wave])
        gram, velocity = reference.flow_step(rows, envelope, grid.widths, eps)
        assert solution.history.objective[n] == pytest.approx(value, abs=1e-9)
        assert solution.history.gram[n].diagonal() == pytest.approx(gram.diagonal(), 1e-7)
        pulse = pulse + 1e-6 * velocity


@pytest.mark.parametrize(
    ("gradient", "step", "expected"),
    [
        ("autodiff", 1e-6, [(20, 0, 7.8), (20, 0, 0.9), (19, 0, -9.2)]),
        ("autodiff", 5e-6, [(30, 1, 25.2), (22, 1, 28.9), (16, 1, -9.4)]),
        ("adjoint", 5e-6, [(30, 1, 25.2), (22, 1, 28.9), (16, 1, -9.4)]),
        ("sampled", 1e-6, [(27, 0, 3.0), (26, 0, 0.8), (24, 0, -2.8)]),
        ("sampled", 4e-6, [(10, 0, 29.0), (10, 0, 17.9), (6, 0, -3.6)]),
        ("sampled", 5e-6, [(37, 1, 53.5), (30, 1, 33.3), (10, 0, 0.7)]),
    ],
)
@pytest.mark.quick
def test_steps_rejections_and_drift_on_the_way_to_99_per_cent(bell, gradient, step, expected):
    for eps, (steps, rejected, drift) in zip((0, 1e-3, 1e-2), expected, strict=True):
        run = jf.solve(bell, jf.Flow(eps=eps, step=step, gradient=gradient), target=0.99)
        assert (run.status, run.steps, run.rejected) == ("target_reached", steps, rejected)
        assert 100 * run.constraint("fluence").drift == pytest.approx(drift, abs=0.05)
        assert run.history.rejected.sum() == rejected
        assert run.history.step[-1] == pytest.approx(step * 0.1**rejected)


def test_one_step_is_the_printed_formula_with_a_users_integrand():
    quartic = jf.Integral(lambda u, t: t * u**4)
    problem = qubit(constraints=[jf.Area(), quartic], envelope=lambda t: np.sin(np.pi * t / 5) ** 2)
    (u,), (envelope,), t = problem.guess, problem.envelope, problem.grid.times
    c = np.array([problem.gradient(kind="adjoint")[0], np.ones_like(u), 4 * t * u**3])
    gram = (c * envelope * problem.grid.widths) @ c.T
    velocity = envelope * gram[0, 0] * (np.linalg.inv(gram + 0.09 * np.eye(3))[0] @ c)
    solution = jf.solve(problem, jf.Flow(eps=0.3, step=0.01), max_steps=1)
    np.testing.assert_allclose(solution.pulse[0], u + 0.01 * velocity, rtol=0, atol=1e-14)
    assert solution.history.condition[0] == pytest.approx(np.linalg.cond(gram + 0.09 * np.eye(3)))


def test_without_rejection_j_may_fall_and_a_wild_step_ends_as_non_finite():
    fallen = jf.solve(qubit(), jf.Flow(step=2.0, shrink=None), max_steps=5)
    assert (np.diff(fallen.history.objective) < 0).any()
    assert fallen.rejected == 0
    wild = jf.solve(qubit(), jf.Flow(step=1e12, shrink=None))
    assert (wild.status, wild.steps) == ("non_finite", 0)
    np.testing.assert_array_equal(wild.pulse, qubit().guess)


def test_each_ending_has_its_own_status():
    twice = qubit(constraints=[jf.Area(), jf.Area()])
    assert jf.solve(twice, jf.Flow(eps=0, step=0.05)).status == "singular"
    assert jf.solve(twice, jf.Flow(eps=1e-4, step=0.05)).status == "converged"
    assert jf.solve(qubit(guess=0), jf.Flow(eps=1e-2)).status == "stationary_start"
    assert jf.solve(qubit(), jf.Flow(step=1e-14)).status == "stalled"
    assert jf.solve(qubit(), jf.Flow(step=1e-3), max_steps=3).status == "max_steps"
    endless = jf.solve(qubit(), jf.Flow(step=1e-30))
    assert (endless.status, endless.rejected) == ("too_many_rejections", 30)
    np.testing.assert_array_equal(endless.pulse, qubit().guess)


def test_tol_stops_at_the_first_small_change_and_zero_turns_it_off():
    run = jf.solve(qubit(), jf.Flow(step=0.05), tol=1e-3)
    changes = np.abs(np.diff(run.history.objective))
    assert run.status == "converged"
    assert changes[-1] <= 1e-3 < changes[:-1].min()
    assert jf.solve(qubit(), jf.Flow(step=1e-14), tol=0, max_steps=7).steps == 7


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_the_error_falls_with_the_integrators_order(integrator, order):
    problem = qubit(constraints=[jf.Area(), jf.Fluence()])
    coarse, middle, fine = (
        jf.solve(problem, jf.Flow(step=0.002 / n, integrator=integrator), max_steps=n).pulse
        for n in (4, 8, 16)
    )
    ratio = np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)
    assert np.log2(ratio) == pytest.approx(order, abs=0.15)


def test_the_criterion_gives_the_corrected_step_on_the_benchmark(bell):
    run = jf.solve(bell, jf.Flow(step="criterion", alpha=1.99), max_steps=4)
    assert run.history.step[1] == pytest.approx(3.2e-6, 0.03)
    assert run.rejected == 0


def test_the_curvature_rule_lands_on_the_top_of_a_parabola():
    problem = jf.Problem(objective=lambda u: -3 * jnp.sum((u - 1.2) ** 2), guess=np.ones(4))
    run = jf.solve(problem, jf.Flow(step="curvature"), max_steps=1)
    np.testing.assert_allclose(run.pulse, 1.2, rtol=1e-14)


def test_a_drift_budget_is_spent_but_not_exceeded(bell):
    for budget in (1e-2, 1e-4):
        method = jf.Flow(step=2e-7, drift_budget=budget, integrator="rk4")
        run = jf.solve(bell, method, max_steps=25)
        assert budget / 3 < run.constraint("fluence").error <= budget
        assert len(set(run.history.eps)) > 5


def test_scaled_and_restored_it_is_blind_to_units_and_to_repeated_constraints():
    def scaled(unit):
        held = [jf.Area(equals=0), jf.Area(equals=0), jf.Fluence(equals=1.5 / unit**2)]
        base = qubit()
        system = jf.System(base.system.drift, [unit * base.system.controls[0].operator])
        problem = qubit(system=system, constraints=held, guess=base.guess / unit)
        method = jf.Flow(eps=1e-3, step=0.05 / unit**2, scaled=True, restore=True)
        return jf.solve(problem, method, max_steps=8)

    plain, other = scaled(1), scaled(1e6)
    np.testing.assert_allclose(other.pulse * 1e6, plain.pulse, rtol=0, atol=1e-9)
    assert plain.moved
    assert np.abs(plain.history.constraints["fluence(u)"] - 1.5).max() < 1e-14
    assert_same_run(plain, scaled(1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"eps": -1}, "eps"),
        ({"step": 0}, "step"),
        ({"step": "curvture"}, "Did you mean 'curvature'"),
        ({"shrink": 1}, "shrink"),
        ({"restore": "no"}, "restore"),
        ({"alpha": 1}, "alpha"),
        ({"eps": 1, "drift_budget": 0.1}, "drift_budget"),
        ({"gradient": "exact"}, "gradient"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(jf.InputError, match=words):
        jf.Flow(**options)


def test_bounds_and_inequalities_are_refused():
    with pytest.raises(jf.InputError, match="'flow' with bounds"):
        jf.solve(qubit(bounds=(-1, 1)), "flow")
    with pytest.raises(jf.InputError, match="'flow' with inequalities"):
        jf.solve(qubit(constraints=[jf.Fluence(at_most=1)]), "flow")
