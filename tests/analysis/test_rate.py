import numpy as np
import pytest

import jaxflow as jf
from jaxflow.analysis import convergence
from tests.analysis.cases import SEEDS, flow, random_problem

EPS = [10, 0, 1e-12, 1e-5, 1e-4, 1e-3]


def ladder(problem, eps=EPS, **options):
    options = {"max_steps": 2, "tol": 0, **options}
    return jf.sweep(problem, jf.Flow(step=0.1, shrink=None), eps=eps, **options)


@pytest.mark.parametrize("seed", SEEDS)
def test_slope_is_two_and_the_distance_is_that_of_numpy(seed):
    problem = random_problem(seed)
    found = convergence(ladder(problem))
    assert found.slope == pytest.approx(2, abs=1e-3)
    assert found.eps[found.fitted].tolist() == [1e-5, 1e-4, 1e-3]

    def final(eps):
        pulse = problem.guess
        for _ in range(2):
            pulse = pulse + 0.1 * flow(problem, pulse, eps)[1]
        return pulse * np.sqrt(problem.grid.widths)

    distance = np.linalg.norm(final(1e-3) - final(0)) / np.linalg.norm(final(0))
    assert found.distance[3] == pytest.approx(distance, rel=1e-3)
    assert found.prefactor == pytest.approx(distance / 1e-6, rel=1e-2)


def test_refusals():
    problem = random_problem(0)
    for runs, words in [
        (problem, "give a sweep"),
        (ladder(problem, [1e-6, 1e-5, 1e-4, 1e-3, 1, 2]), "needs eps = 0"),
        (ladder(problem, [0, 1, 2, 3, 4, 5]), "below σmin/10"),
        (ladder(problem, [0, 1e-4, 1e-3], step=[0.1, 0.2]), "so does step"),
        (ladder(problem, [*EPS[1:], 1e4], tol=1e-8), "other steps"),
    ]:
        with pytest.raises(jf.InputError, match=words):
            convergence(runs)
