"""The Jacobian in single precision, and the run that draws no conclusion from it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxflow as jf
from jaxflow.dynamics import matrices, plan, planner
from jaxflow.model.problem import functional_of
from jaxflow.runs import batches
from jaxflow.runs.run import Run
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.state import Status
from tests import reference
from tests.problems import assert_same_run, replayed

THOROUGH = True
D = 6
RANDOM = np.random.default_rng(0)
DRIFT, FIRST, SECOND = (reference.hermitian(RANDOM, D, norm) for norm in (3, 1, 1))
START, END = reference.ket(RANDOM, D), reference.ket(RANDOM, D)
GUESS = RANDOM.normal(size=(2, 12))


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(plan, "_ROUGH_SIZE", 0)
    monkeypatch.setattr(plan, "_ROUGH_WORK", 0)
    monkeypatch.setattr(plan, "_ROUGH_NORM", np.inf)


def transfer(**changes):
    arguments = {
        "system": jf.System(DRIFT, [FIRST, SECOND]),
        "grid": jf.Grid.slots(0, 12, 12),
        "objective": jf.StateTransfer(START, END),
        "guess": GUESS,
    }
    return jf.Problem(**arguments | changes)


def twice(matrix):
    return block_diag(matrix[:3, :3], matrix[3:, 3:])


MEMBERS = [jf.Member(), jf.Member(drift=0.9 * DRIFT, control_scale=1.1)]
CASES = {
    "a whole gate": ("taylor", {"objective": jf.Gate(np.eye(D))}),
    "members in turn": ("dense", {"ensemble": MEMBERS}),
    "members at once": ("sparse", {"ensemble": MEMBERS}),
    "blocks": ("taylor", {"system": jf.System(twice(DRIFT), [twice(FIRST), twice(SECOND)])}),
    "a line": (
        "taylor",
        {
            "system": jf.System(DRIFT, [jf.Drive(FIRST, time_constant=0.3), SECOND]),
            "grid": jf.Grid.slots(0, 12, 12, substeps=2),
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_slope_of_the_exact_residuals_to_three_digits(case, only, monkeypatch):
    kind, changes = CASES[case]
    only(kind)
    monkeypatch.setattr(planner, "_WORTH_A_SEARCH", 0)
    monkeypatch.setattr(planner, "_WORTH_BLOCKS", np.inf)
    functional = functional_of(transfer(**changes))
    exact = jax.jit(lambda pulse: functional.residuals(pulse)[0])
    pulse = GUESS.ravel()
    slopes = [(exact(pulse + h) - exact(pulse - h)) / 2e-6 for h in 1e-6 * np.eye(len(pulse))]
    residuals, rows, _ = jax.jit(functional.roughened().whole_jacobian)(pulse)
    assert_allclose(residuals, exact(pulse), atol=1e-14)
    assert 1e-8 < np.linalg.norm(rows.T - np.array(slopes)) / np.linalg.norm(slopes) < 2e-3


def ended(problem, **settings):
    run = Run(problem, jf.GaussNewton(), Settings(**settings))
    assert run.stage.is_rough
    list(batches.advance([run], jax.local_devices()))
    return run


def test_it_reaches_the_ceiling_without_the_exact_one():
    assert not ended(transfer(), tol=0.5).stage.is_rough
    run = ended(transfer())
    assert run.stage.is_rough
    assert 1 - replayed(run.problem, run.pulse_at(run.state.best.variables)) < 1e-11


def test_an_optimum_below_the_ceiling_is_confirmed_exactly_and_a_run_resumes_across_that():
    problem = transfer(constraints=[jf.Fluence(equals=0.1, control=k) for k in range(2)])
    assert not ended(problem).stage.is_rough
    found = jf.solve(problem, "gauss-newton")
    assert found.status == "converged" and found.objective < 0.9
    # At an optimum, the gradient of each control is parallel to that of its fluence.
    multipliers = np.array([[c.multiplier] for c in found.constraints])
    assert_allclose(problem.gradient(found.pulse), 2 * multipliers * found.pulse, atol=2e-6)
    early = jf.solve(problem, "gauss-newton", max_steps=3)
    assert_same_run(jf.solve(problem, resume=early, max_steps=1000), found)


def test_one_that_fails_its_check_is_given_up_and_leaves_no_trace(monkeypatch):
    monkeypatch.setattr(matrices, "_ROUGH_ERROR", 0)
    shorter = transfer(grid=jf.Grid.slots(0, 11, 11), guess=GUESS[:, :11])  # It is traced anew.
    found = jf.solve(shorter, "gauss-newton")
    assert found.status == "converged" and np.isfinite(found.history.projected_gradient).all()
    monkeypatch.setattr(plan, "_ROUGH_WORK", np.inf)
    exact = transfer(grid=shorter.grid, guess=shorter.guess)
    assert_same_run(found, jf.solve(exact, "gauss-newton"), 1e-12)


def test_a_history_outlives_one_that_fails_where_the_last_step_is_retaken():
    run = ended(transfer(), max_steps=2)
    run._retake_last_step()
    failed = run.arguments.search._replace(status=np.int64(Status.NON_FINITE))
    run.absorb(run.state.best, failed, np.zeros((0, 0)))
    assert not run.stage.is_rough and (run.steps, len(run.methods)) == (1, 3)
