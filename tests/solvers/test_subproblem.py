"""The projection, checked against the optimality conditions of its quadratic programme."""

import jax
import numpy as np
import pytest

from jaxflow.solvers.qp.active_set import ActiveSet
from jaxflow.solvers.qp.gram import DEPENDENCE

pytestmark = pytest.mark.quick


@jax.jit
def project(rows, lower, upper, low, high, start):
    gram = rows @ rows.T
    qp = ActiveSet(rows, gram, lower, upper, DEPENDENCE * gram.diagonal(), (low, high), False)
    return qp.project(start)


def test_random_projections_meet_the_kkt_conditions():
    random = np.random.default_rng(0)
    for trial in range(300):
        rows = random.normal(size=(6, 15)) * 10 ** random.uniform(-6, 6, (6, 1))
        if trial % 3 == 0:
            rows[1] = -3 * rows[0]
        sizes = np.linalg.norm(rows, axis=1)
        low, high = -random.uniform(0, 1, 15), random.uniform(0, 1, 15)
        reached = rows @ random.uniform(low, high)
        lower = reached - sizes * np.array([0, 0, 0, np.inf, 0.1, 0.01])
        upper = reached + sizes * np.array([0, 0, 0, 0.05, np.inf, 0.01])
        start = random.normal(size=15) * 10 ** random.uniform(-2, 2)
        step, y, _ = map(np.asarray, project(rows, lower, upper, low, high, start))

        np.testing.assert_allclose(step, np.clip(start - y @ rows, low, high), rtol=0, atol=1e-10)
        above, below = (rows @ step - upper) / sizes, (lower - rows @ step) / sizes
        assert max(above.max(), below.max()) < 1e-8, trial
        assert (np.abs(above[y > 0]) < 1e-8).all(), trial
        assert (np.abs(below[y < 0]) < 1e-8).all(), trial
