import dataclasses

import numpy as np
import pytest

import jaxflow as jf
from jaxflow.analysis import ascent, drift
from jaxflow.files.saved.records import Record
from tests.analysis.cases import SEEDS, flow, objective, random_problem


def run_flow(problem, eps, step, steps, scaled=False):
    method = jf.Flow(eps=eps, step=step, shrink=None, scaled=scaled)
    return jf.solve(problem, method, max_steps=steps, tol=0)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_ascent_is_the_slope_of_j_along_the_flow(seed, scaled):
    problem = random_problem(seed)
    for eps in (0, 0.1, 3):
        change = 1e-4 * flow(problem, problem.guess, eps, scaled)[1]
        high, low = (objective(problem, problem.guess + d) for d in (change, -change))
        found = ascent(run_flow(problem, eps, 1e-4, 3, scaled))
        assert found.predicted[0] == pytest.approx((high - low) / 2e-4, rel=1e-5)
        assert found.observed == pytest.approx(found.predicted, rel=2e-3)
        assert (found.rho == 1).all() if eps == 0 else ((found.rho > 0) & (found.rho < 1)).all()


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_drift_splits_into_the_identity_and_the_squared_steps(seed, scaled):
    problem, eps, step = random_problem(seed), 0.3, 0.2
    pulse, squares = problem.guess, [0.0]
    for _ in range(3):
        change = step * flow(problem, pulse, eps, scaled)[1]
        pulse = pulse + change
        squares.append(squares[-1] + np.sum(problem.grid.widths * change**2))
    run = run_flow(problem, eps, step, 3, scaled)
    assert drift(run, "fluence").euler == pytest.approx(squares, rel=1e-6)
    area = drift(run, "area")
    assert area.tikhonov[-1] == pytest.approx((pulse - problem.guess)[0] @ problem.grid.widths)
    for affine in (area, drift(run, "carrier_area")):
        assert abs(affine.observed[-1]) > 1e-6
        assert abs(affine.euler).max() < 1e-14


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_first_and_corrected_bounds_hold(seed, scaled):
    for eps in (1e-3, 0.1, 1, 30):
        run = run_flow(random_problem(seed), eps, 0.1, 6, scaled)
        for constraint in run.constraints:
            found = drift(run, constraint.name)
            assert (abs(found.tikhonov) <= found.bound).all()
            assert (abs(found.tikhonov) <= found.corrected_bound).all()


def test_printed_bound_fails_on_the_counter_example():
    rows = 0.1 * np.array([[1, 0], [0.5, 0.75**0.5]])
    held = jf.Constraint(lambda u: rows[1] @ u)
    problem = jf.Problem(objective=lambda u: rows[0] @ u, constraints=[held], guess=[0.0, 0.0])
    found = drift(run_flow(problem, 0.01, 1.0, 2), "constraint")
    weight, least = 2 * 1e-4 * 0.01, 0.005 + 1e-4  # Σ Δs·ε²·g0, and σmin² + ε²
    assert found.observed[-1] == pytest.approx(weight * 0.005 / (0.0101**2 - 0.005**2))
    assert found.bound[-1] == pytest.approx(weight / least)
    assert found.printed_bound[-1] == pytest.approx(weight * 0.01 / least)
    assert found.corrected_bound[-1] == pytest.approx(weight * 0.01 / least**2)
    assert found.printed_bound[-1] < found.observed[-1] < found.corrected_bound[-1]


def test_identity_follows_an_eps_and_a_step_that_change():
    method = jf.Flow(drift_budget=0.01, step=300.0)
    run = jf.solve(random_problem(2), method, max_steps=6)
    assert run.rejected and np.ptp(run.history.eps[1:]) > 0
    found = drift(run, "carrier_area")
    assert found.tikhonov == pytest.approx(found.observed, rel=1e-8, abs=1e-14)


def test_refusals():
    problem = random_problem(0)
    run = run_flow(problem, 0.1, 0.1, 2)

    def as_if(method):  # Another method would only cost a compilation.
        return dataclasses.replace(run, _method=Record(method))

    for wrong, words in [
        (problem, "give a run"),
        (as_if(jf.Auto()), "Solve with Flow"),
        (as_if(jf.Flow(restore=True)), "restore"),
        (run_flow(problem, 0.1, 0.1, 0), "no step"),
    ]:
        for ask in (ascent, lambda r: drift(r, "area")):
            with pytest.raises(jf.InputError, match=words):
                ask(wrong)
    with pytest.raises(jf.InputError, match="rk4"):
        drift(as_if(jf.Flow(integrator="rk4")), "area")
    with pytest.raises(jf.InputError, match="There are: area"):
        drift(run, "energy")
