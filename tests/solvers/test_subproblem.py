"""The projection, checked against the optimality conditions of its quadratic programme."""

import jax
import numpy as np
import pytest

from jaxflow.solvers.qp.active_set import ActiveSet
from jaxflow.solvers.qp.border import Border, Spare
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


@pytest.mark.parametrize("held", [0, 3])
def test_a_border_solves_its_system_whether_or_not_the_spare_rows_are_in_use(held):
    random = np.random.default_rng(held)
    stiffness, force = random.uniform(1, 9, 12), random.normal(size=12)
    damping = random.normal(size=held + 4) * 10  # Of either sign, so that rows change places.

    @jax.jit
    def multipliers(rows, right, in_use):
        border = Border.of(lambda forces: forces / stiffness, rows, damping, Spare(4, in_use))
        return border.multipliers(force, right)

    for in_use in (True, False):
        is_filled = in_use | (np.arange(held + 4) < held)
        rows = random.normal(size=(held + 4, 12)) * is_filled[:, None]
        right = random.normal(size=held + 4) * is_filled
        whole = np.block([[np.diag(stiffness), rows.T], [rows, -np.diag(damping)]])
        expected = np.linalg.solve(whole, np.concatenate([force, right]))[12:]
        np.testing.assert_allclose(multipliers(rows, right, in_use), expected, rtol=0, atol=1e-12)
