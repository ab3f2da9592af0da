"""The restoring methods: against known optima, SciPy's SLSQP and an independent replay."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import jaxflow as jf
from tests import reference
from tests.problems import X, Z, limited, qubit, replayed
from tests.random_problems import random_problem

THOROUGH = True


def by_slsqp(problem, solution, constraints):
    """The J that SciPy reaches from near a solution."""
    return -minimize(
        lambda u: -replayed(problem, u[None]),
        0.95 * solution.pulse[0],
        jac=lambda u: -problem.gradient(u)[0] * problem.grid.widths,
        method="SLSQP",
        bounds=[problem.bounds[0]] * len(problem.grid),
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 500},
    ).fun


def assert_monotone_and_feasible(solution):
    assert (np.diff(solution.history.objective) > 0).all()
    assert max(c.error for c in solution.constraints) <= 1e-12


@pytest.mark.parametrize(
    ("name", "steps", "gap"),
    [("bell", 10, 1e-10), ("bell-400", 10, 1e-10), ("bell-100", 1000, 1e-3)],
)
@pytest.mark.optimised
def test_the_default_solves_the_bell_problems(tmp_path, name, steps, gap):
    problem = jf.load_problem(name)
    solution = jf.solve(problem, out=tmp_path)
    widths, pulse = reference.read_csv(tmp_path / "pulse.csv")
    assert solution.status == "converged"
    assert solution.steps <= steps
    assert 1 - replayed(problem, pulse, widths) <= gap
    assert_monotone_and_feasible(solution)

    (u,), (guess,) = pulse, problem.guess
    carrier = np.cos(problem.constraints[2].frequency * problem.grid.times)
    assert abs(widths @ u) <= 1e-12 * (widths @ np.abs(u))
    assert widths @ u**2 == pytest.approx(widths @ guess**2, rel=1e-12, abs=0)
    assert widths @ (u * carrier) == pytest.approx(widths @ (guess * carrier), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "method", ["auto", "gauss-newton", "lbfgs", jf.Optax("adam"), optax.lbfgs()]
)
@pytest.mark.quick
def test_every_method_reaches_the_ceiling_on_the_constraints(method):
    solution = jf.solve(qubit(), method)
    assert (solution.status, solution.moved) == ("converged", True)
    assert 1 - replayed(qubit(), solution.pulse) < 1e-10
    assert_monotone_and_feasible(solution)
    assert np.abs(solution.history.constraints["fluence(u)"] - 1.5).max() < 1e-12


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_constrained_optimum_is_told_by_its_gradient_and_priced(method):
    solution = jf.solve(limited(0.3), method)
    assert solution.status == "converged"
    assert "local optimum" in solution.message
    assert solution.objective < 0.7
    assert solution.projected_gradient <= 1e-6 + 1e-7  # The two terms of the rule that stops it.
    more, less = (jf.solve(limited(0.3 + d), method).objective for d in (1e-4, -1e-4))
    assert solution.constraint("fluence").multiplier == pytest.approx((more - less) / 2e-4, 1e-5)
    assert jf.solve(limited(0.3), method, target=0.9).status == "below_target"


def test_auto_changes_over_when_gauss_newton_stalls():
    solution = jf.solve(jf.load_problem("bell-100"), max_steps=60)
    assert list(solution.history.method[[0, -1]]) == ["gauss-newton", "lbfgs"]


def test_auto_starts_with_lbfgs_where_a_jacobian_is_costly():
    random = np.random.default_rng(0)
    system = jf.System(reference.hermitian(random, 200), [reference.hermitian(random, 200)])
    problem = qubit(system=system, objective=jf.StateTransfer(*np.eye(200)[:2]))
    assert set(jf.solve(problem, max_steps=0).history.method) == {"lbfgs"}


def test_gauss_newton_refuses_what_is_no_sum_of_squares():
    with pytest.raises(jf.InputError, match="sum of squares"):
        jf.solve(qubit(system=jf.System(Z, [X], jumps=[Z])), "gauss-newton")


def test_repeated_and_dependent_constraints_change_nothing():
    shifted = jf.Integral(lambda u, t: (u + 1) ** 2, equals=0.3 + 5)
    held = [jf.Area(equals=0), jf.Area(equals=0), jf.Fluence(equals=0.3), shifted]
    solution = jf.solve(qubit(constraints=held))
    assert solution.objective == pytest.approx(jf.solve(limited(0.3)).objective, abs=1e-10)
    assert_monotone_and_feasible(solution)


def test_constraints_that_cannot_be_met_are_named():
    solution = jf.solve(qubit(constraints=[jf.Area(equals=3), jf.Fluence(equals=0.3)]))
    assert (solution.status, solution.success) == ("infeasible", False)
    assert "fluence(u) is" in solution.message
    assert "area(u)" in solution.message


@pytest.mark.parametrize("guess", [0, 0.2])
def test_a_start_with_dependent_gradients_is_nudged_the_same_way_each_time(guess):
    solution = jf.solve(qubit(guess=guess))
    assert 1 - solution.objective < 1e-10
    assert any("nudge" in notice for notice in solution.notices)
    np.testing.assert_array_equal(solution.pulse, jf.solve(qubit(guess=guess)).pulse)


def test_a_stationary_start_is_escaped_or_reported():
    free = [jf.Area(equals=0), jf.CarrierArea(9.0, equals=0)]
    escaped = jf.solve(qubit(guess=0, constraints=free))
    assert escaped.history.objective[0] == 0
    assert 1 - escaped.objective < 1e-10
    assert jf.solve(qubit(system=jf.System(Z, [Z]))).status == "stationary_start"


def test_a_saddle_that_symmetry_leads_to_is_left():
    def saddle(u):
        return -((u[0] - 2) ** 2) + u[1] ** 2 - u[1] ** 4

    solution = jf.solve(jf.Problem(objective=saddle, guess=[1, 0]))
    assert solution.objective == pytest.approx(0.25, abs=1e-10)


def test_a_kink_is_a_stall_and_no_optimum():
    kink = jf.Problem(
        objective=lambda u: -jnp.abs(u[0] - np.pi) - 3 * jnp.abs(u[1] - u[0]), guess=[1, 0]
    )
    assert jf.solve(kink, "lbfgs").status == "stalled"


@pytest.mark.parametrize(
    ("bound", "limits"),
    [(0.3, (0, 1)), (0.4, (0, 0.45)), (0.45, (0, 0.6)), (2, (0, 0.5)), (0.6, (1.6, 1.7))],
)
def test_bounds_and_inequalities_hold_at_every_step_and_slsqp_does_no_better(bound, limits):
    held = [jf.Area(equals=0), jf.Fluence(at_least=limits[0], at_most=limits[1])]
    problem = qubit(constraints=held, bounds=(-bound, bound), guess=np.cos)
    solution, w = jf.solve(problem), problem.grid.widths
    assert (solution.status, solution.moved) == ("converged", True)
    for steps in range(1, solution.steps + 1):
        (u,) = jf.solve(problem, max_steps=steps).pulse
        assert np.abs(u).max() <= bound
        assert abs(w @ u) < 1e-13
        assert limits[0] - 1e-13 <= w @ u**2 <= limits[1] + 1e-13
    held = [LinearConstraint(w, 0, 0), NonlinearConstraint(lambda u: w @ u**2, *limits)]
    assert solution.objective == pytest.approx(by_slsqp(problem, solution, held), abs=1e-9)


@pytest.mark.parametrize("bounds", [None, (-0.5, 0.5)])
def test_a_band_limit_holds_with_the_other_constraints(bounds):
    held = [jf.BandLimit(4.0), jf.Area(equals=0), jf.Fluence(equals=0.6)]
    solution = jf.solve(qubit(constraints=held, bounds=bounds))
    spectrum = np.abs(np.fft.rfft(solution.pulse[0]))
    assert solution.status == "converged"
    assert solution.objective > 0.85
    assert spectrum[4:].max() < 1e-12 * spectrum.max()
    assert np.abs(solution.pulse).max() <= (0.5 if bounds else np.inf)
    assert_monotone_and_feasible(solution)


def test_samples_where_the_envelope_is_zero_stay_put():
    problem = qubit(envelope=np.arange(40) % 4 > 0)
    solution = jf.solve(problem)
    assert 1 - solution.objective < 1e-10
    np.testing.assert_array_equal(solution.pulse[:, ::4], problem.guess[:, ::4])


@pytest.mark.parametrize("seed", [0, 6, 12, 18, 24])
def test_random_problems_are_solved_alike_in_any_unit_of_time(seed):
    runs = {unit: jf.solve(random_problem(seed, unit)) for unit in (1, 1e-9, 1e6)}
    for unit, run in runs.items():
        assert 1 - replayed(run.problem, run.pulse) < 1e-10
        assert_monotone_and_feasible(run)
        np.testing.assert_allclose(run.pulse * unit, runs[1].pulse, rtol=0, atol=1e-5)


def test_a_trap_is_left_by_a_jump_and_the_result_says_so():
    solution = jf.solve(random_problem(360))
    assert 1 - solution.objective < 1e-10
    assert any("local optimum at J = 0.829" in notice for notice in solution.notices)
    assert_monotone_and_feasible(solution)


def test_didos_problem_gives_an_arc():
    """A chain of fixed length between two posts, around the most area: an arc of a circle."""
    n, points = 100, np.linspace(0, 1, 101)
    length = jf.Constraint(lambda y: jnp.hypot(jnp.diff(y), 1 / n).sum(), equals=np.pi / 3)
    solution = jf.solve(
        jf.Problem(
            objective=lambda y: jnp.trapezoid(y, dx=1 / n),
            constraints=[length],
            guess=points * (1 - points) ** 2,
            envelope=(points > 0) & (points < 1),
        )
    )
    assert solution.status == "converged"
    arc = np.sqrt(1 - (points - 0.5) ** 2) - np.sqrt(3) / 2
    np.testing.assert_allclose(solution.pulse, arc, rtol=0, atol=1e-5)
    assert solution.constraints[0].multiplier == pytest.approx(1, abs=2e-4)  # the radius


def test_a_users_sum_of_squares_on_a_sphere():
    point = np.array([3.0, 0, 4])
    solution = jf.solve(
        jf.Problem(
            objective=jf.SumOfSquares(lambda u: u - point),
            constraints=[jf.Fluence(equals=1)],
            guess=[0, 2, 1],
        )
    )
    assert (solution.status, solution.history.method[0]) == ("converged", "gauss-newton")
    np.testing.assert_allclose(solution.pulse, point / 5, rtol=0, atol=1e-6)


def test_a_long_climb_or_an_offset_is_not_taken_for_convergence():
    problem = jf.Problem(objective=lambda u: -jnp.sum(jnp.cosh(u - 1)), guess=[50, 25])
    assert jf.solve(problem).objective == pytest.approx(-2, abs=1e-12)
    high = jf.Problem(objective=lambda u: 1e4 - jnp.sum((u - 3) ** 2), guess=[1, 1])
    assert jf.solve(high, jf.Flow(step=1e-12)).status == "stalled"


def test_a_notch_of_close_spectral_nulls_is_met():
    notch = [jf.SpectralNull(frequency) for frequency in np.linspace(7.5, 8.5, 9)]
    solution = jf.solve(qubit(constraints=[*notch, jf.Fluence(equals=1.5)]))
    assert 1 - solution.objective < 1e-10
    assert solution.steps < 20
    assert_monotone_and_feasible(solution)


def test_a_control_that_cannot_move_is_harmless_on_a_long_grid():
    problem = qubit(
        system=jf.System(-1e-9 * Z / 2, [X, Z]),
        grid=jf.Grid.slots(0, 5e9, 40),
        constraints=[],
        guess=[1e-10, 0],
        envelope=[1, 0],
    )
    assert 1 - jf.solve(problem).objective < 1e-10


def test_an_optimiser_may_hold_a_random_key():
    solution = jf.solve(qubit(), optax.noisy_sgd(1.0, eta=1e-8, key=0), max_steps=5)
    assert solution.steps == 5
    assert_monotone_and_feasible(solution)


def test_an_infeasible_run_returns_its_closest_attempt():
    def bumpy(u):
        return jnp.sum(4 - 3 * jnp.cos(6 * (u - 1)) + 2 * (u - 1) ** 2)

    held = [jf.Constraint(bumpy, equals=0.5)]
    solution = jf.solve(jf.Problem(objective=jnp.sum, guess=[1.1], constraints=held))
    assert solution.status == "infeasible"
    assert solution.constraints[0].value == pytest.approx(1, abs=1e-3)


def test_a_start_that_the_bounds_hold_is_an_optimum():
    solution = jf.solve(jf.Problem(objective=jnp.sum, guess=[2, 2], bounds=(0, 1)))
    assert (solution.status, solution.objective) == ("converged", 2)


def test_dozens_of_inequalities_within_bounds():
    held = [jf.CarrierArea(f, at_least=-0.01, at_most=0.01) for f in np.linspace(1.3, 15, 40)]
    problem = qubit(grid=jf.Grid.slots(0, 10, 60), constraints=held, bounds=(-0.2, 0.2))
    solution = jf.solve(problem, "lbfgs")
    assert solution.status == "converged"
    rows = problem.grid.widths * np.cos(np.outer(np.linspace(1.3, 15, 40), problem.grid.times))
    peer = by_slsqp(problem, solution, [LinearConstraint(rows, -0.01, 0.01)])
    assert solution.objective == pytest.approx(peer, abs=1e-9)
    assert_monotone_and_feasible(solution)


def test_a_corner_of_lopsided_bounds_is_not_taken_for_infeasibility():
    held = [jf.Area(at_least=-9), jf.Fluence(equals=4.5)]
    assert jf.solve(qubit(constraints=held, guess=-0.1, bounds=(-0.3, 1))).status == "converged"


def test_an_unbounded_objective_never_converges():
    problem = jf.Problem(objective=lambda u: u[0] - (u[1] - 1) ** 2, guess=[1, 0])
    assert not jf.solve(problem, max_steps=200).success


@pytest.mark.parametrize("guess", [0.1, 1e-3, 1e-6])
def test_a_weak_guess_does_not_leap_to_a_huge_pulse(guess):
    solution = jf.solve(qubit(constraints=[], guess=guess))
    assert 1 - solution.objective < 1e-10
    assert np.abs(solution.pulse).max() < 1.5


def test_a_zero_guess_that_its_constraints_pin_is_not_called_converged():
    pinned = qubit(
        constraints=[jf.Area(at_least=-9), jf.Fluence(equals=0)], guess=0, bounds=(-1, 1)
    )
    assert jf.solve(pinned).status == "stationary_start"


def test_polyaks_step_is_given_the_gap_and_lookahead_is_refused():
    method = jf.Optax(optax.polyak_sgd(max_learning_rate=1e3))
    assert jf.solve(qubit(), method, target=0.9999).status == "target_reached"
    with pytest.raises(jf.InputError, match="lookahead"):
        jf.Optax(optax.lookahead(optax.adam(0.1), 5, 0.5))
