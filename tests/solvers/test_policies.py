"""The rules that steer a run, on plain numbers. Nothing here compiles."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxflow.solvers.methods.damping import Damping
from jaxflow.solvers.methods.pacing import Pacing, gap_and_score
from jaxflow.solvers.policies import Plateau, RestartBudget
from jaxflow.solvers.settings import Settings, Stopping
from jaxflow.solvers.state import Incumbent

pytestmark = pytest.mark.quick


def test_the_damping_falls_with_a_good_model_and_rises_ever_faster_with_rejections():
    damping = Damping()
    good, fair, poor, unknown = (damping.after_success(1.0, r) for r in (0.9, 0.5, 0.1, np.nan))
    assert good < fair < 1 < poor == unknown
    assert damping.after_success(damping.least, 1.0) == damping.least
    raised = [damping.after_rejection(1.0, count) for count in (1, 2, 5, 50)]
    assert poor < raised[0] < raised[1] < raised[2] == raised[3]
    assert damping.after_rejection(damping.least, 1) > damping.least_after_rejection


def test_a_plateau_is_slow_beside_both_the_gain_and_the_gap():
    plateau = Plateau(window=10, share=0.01)
    assert [steps for steps in range(1, 25) if plateau.ends_window(steps)] == [10, 20]
    assert plateau.is_reached(first=0.0, earlier=0.5, now=0.501, ceiling=1.0)
    assert not plateau.is_reached(first=0.49, earlier=0.5, now=0.501, ceiling=1.0)
    assert not plateau.is_reached(first=0.0, earlier=0.5, now=0.501, ceiling=0.51)


def test_the_budget_of_restarts_is_the_largest_that_applies():
    budget = RestartBudget(1, after_low_optimum=9, after_flat_guess=3, after_infeasible=5)
    cases = np.vstack([np.zeros(3, bool), np.eye(3, dtype=bool), np.ones(3, bool)])
    assert [budget.allowed(*case) for case in cases] == [1, 5, 3, 9, 9]


def test_gauss_newton_gets_more_patience_near_the_ceiling():
    pacing = Pacing()
    pace = pacing.first_pace(cost=4, eps=0.1)
    rate = pace.lbfgs / 4
    assert pacing.gauss_newton_is_slow(rate, pace, gap=0.5, span=1.0)
    assert not pacing.gauss_newton_is_slow(rate, pace, gap=1e-3, span=1.0)
    assert pacing.lbfgs_is_slow(rate, pace) and not pacing.lbfgs_is_slow(8 * rate, pace)
    assert pacing.lbfgs_has_come_near(1e-3, 0.5, cost=4)
    assert not pacing.lbfgs_has_come_near(1e-3, 0.5, cost=100)


def test_the_score_of_a_fidelity_is_its_log_odds():
    fidelity = SimpleNamespace(ceiling=1.0, span=1.0, spanned=True)
    assert gap_and_score(fidelity, 0.9) == pytest.approx((0.1, np.log(9)))


def test_a_users_tol_replaces_the_algorithms_own():
    best = Incumbent(None, None, objective=0.5, steps=np.int64(3), gain=np.float64(1e-12))
    stops = [bool(Stopping.of(Settings(tol=tol), 1e-10).stops(best)) for tol in (None, 0, 1e-13, 1)]
    assert stops == [True, False, False, True]
