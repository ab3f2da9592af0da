import numpy as np
import pytest

import jaxflow as jf
from jaxflow.analysis import step_limits
from tests.analysis.cases import SEEDS, flow, objective, random_problem, slopes


@pytest.mark.parametrize("seed", range(2))
def test_limits_against_a_dense_hessian(seed):
    problem = random_problem(seed)
    pulse, widths = problem.guess, np.tile(problem.grid.widths, 2)
    hessian = slopes(lambda u: slopes(lambda v: objective(problem, v), u, 1e-3), pulse, 1e-3)
    largest = np.linalg.norm(hessian / np.sqrt(np.outer(widths, widths)), 2)
    for eps in (0, 0.3):
        gram, velocity = flow(problem, pulse, eps)
        inverse, v = np.linalg.inv(gram + eps**2 * np.eye(4)), velocity.ravel()
        gain = 1.5 * gram[0, 0] * (1 - eps**2 * inverse[0, 0])
        found = step_limits(problem, eps=eps, alpha=1.5)
        assert found.velocity == pytest.approx(velocity, abs=1e-7)
        assert found.hessian_norm == pytest.approx(largest, rel=1e-5)
        assert found.printed == pytest.approx(1.5 / largest / np.linalg.norm(inverse, 2), rel=1e-5)
        assert found.corrected == pytest.approx(gain / largest / (widths @ v**2), rel=1e-5)
        assert found.curvature == pytest.approx(gain / abs(v @ hessian @ v), rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_corrected_step_gains_what_the_taylor_argument_promises(seed):
    problem = random_problem(seed)
    for eps, scaled in ((0, False), (0.3, False), (0.3, True), (10, False)):
        found = step_limits(problem, eps=eps, scaled=scaled)
        moved = problem.guess + found.corrected * flow(problem, problem.guess, eps, scaled)[1]
        gain = objective(problem, moved) - objective(problem, problem.guess)
        assert gain >= 0.45 * found.corrected * found.ascent > 0  # a half, less the cubic term


def test_printed_step_lowers_a_quadratic_that_the_corrected_step_maximises():
    problem = jf.Problem(objective=lambda u: -1.5 * u @ u, guess=[1.0, 2.0])
    found = step_limits(problem)
    assert (found.hessian_norm, found.printed, found.corrected) == pytest.approx((3, 15, 1 / 3))
    after = [
        jf.solve(problem, jf.Flow(step=step, shrink=None), max_steps=1).objective
        for step in (found.printed, found.corrected)
    ]
    assert after == pytest.approx([-7.5 * 44**2, 0])


@pytest.mark.parametrize("size", [2, 30])
def test_no_curvature_sets_no_limit(size):
    found = step_limits(jf.Problem(objective=lambda u: u.sum(), guess=np.ones(size)))
    assert (found.hessian_norm, found.printed, found.corrected) == (0, np.inf, np.inf)


def test_refusals():
    for problem, options, words in [
        (random_problem(0), {"alpha": 2.5}, "alpha"),
        (random_problem(0, guess=np.zeros((2, 12))), {}, "singular"),
        (random_problem(0, bounds=(-1, 1)), {}, "bounds"),
    ]:
        with pytest.raises(jf.InputError, match=words):
            step_limits(problem, **options)
