"""Large sparse operators: they stay sparse, and give what SciPy does."""

import tracemalloc

import jax
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import jaxflow as jf
from jaxflow.model.problem import functional_of
from tests.derivatives.family import difference

PULSE = np.array([[0.3, -0.8, 0.5, 1.1], [1.0, 0.2, -0.4, 0.0]])


def ladder(d):
    """A scrambled ladder, so that its entries lie on no few diagonals."""
    order = np.random.default_rng(0).permutation(d)
    order = np.r_[0, 1, order[order > 1]]
    lower = sparse.diags_array(np.sqrt(np.arange(1, d)) / np.sqrt(d) + 0.5, offsets=1).tocsr()
    lower = lower[np.argsort(order)][:, np.argsort(order)]
    return lower, [lower + lower.T, 1j * (lower.T - lower)]


def problem_of(d, form=lambda matrix: matrix, duration=2.0, loss=0, **changes):
    lower, controls = ladder(d)
    drift = form((1 - 1j * loss) * lower.T @ lower)
    arguments = {
        "system": jf.System(drift, [form(h) for h in controls], lossy=bool(loss)),
        "grid": jf.Grid.slots(0, duration, 4),
        "objective": jf.StateTransfer(np.eye(1, d)[0], np.eye(1, d, 1)[0]),
        "guess": PULSE,
    }
    return jf.Problem(**arguments | changes)


def final_state(d, pulse=PULSE, duration=2.0, loss=0):
    (lower, (x, y)), state = ladder(d), np.eye(1, d, dtype=complex)[0]
    for a, b in pulse.T:
        state = expm_multiply(
            -0.25j * duration * ((1 - 1j * loss) * lower.T @ lower + a * x + b * y), state
        )
    return state


@pytest.mark.parametrize("form", [sparse.coo_matrix, qutip.Qobj, lambda matrix: matrix.toarray()])
def test_every_form_takes_the_sparse_plan(form):
    problem = problem_of(200, form)
    assert functional_of(problem).evolution.dynamics.plan.kind == "sparse"
    assert_allclose(problem.states()[-1], final_state(200), rtol=0, atol=1e-13)
    assert_array_equal(problem.system.controls[0].operator, ladder(200)[1][0].toarray())
    assert type(problem.system.drift) is np.ndarray


def test_loss_and_an_observable():
    operator = ladder(200)[1][0]
    problem = problem_of(200, loss=0.3, objective=jf.Observable(np.eye(200)[0], operator))
    state = final_state(200, loss=0.3)
    assert problem.evaluate().objective == pytest.approx(
        (state.conj() @ operator @ state).real, abs=1e-13
    )
    assert functional_of(problem).ceiling == pytest.approx(
        np.linalg.eigvalsh(operator.toarray())[-1]
    )


def test_nothing_is_quadratic_in_the_dimension(tmp_path):
    d = 20_000
    tracemalloc.start()
    try:
        problem = problem_of(d)
        solution = jf.solve(problem, seed=0, max_steps=2, out=tmp_path)
        loaded = jf.load(tmp_path)
        assert solution.to_qutip()(0.1).shape == (d, d)
        assert "Sparse" in repr(problem.system)
        assert tracemalloc.get_traced_memory()[1] < d**2
    finally:
        tracemalloc.stop()
    assert (tmp_path / "run.npz").stat().st_size < 500 * d
    expected = abs(final_state(d, solution.pulse)[1]) ** 2
    assert loaded.problem.evaluate(loaded.pulse).objective == pytest.approx(expected, abs=1e-12)
    assert jf.solve(problem, resume=loaded, max_steps=3).steps == 3


def test_a_traced_sparse_problem():
    expected = difference(lambda s: abs(final_state(200, duration=2 + s)[1]) ** 2)
    by_duration = jax.jit(jax.grad(lambda t: problem_of(200, duration=t).value(PULSE)))
    assert by_duration(2.0) == pytest.approx(expected, abs=1e-9)
    # Scaling every operator is the same as scaling the time.
    problem = problem_of(200)
    gradient = jax.jit(jax.grad(lambda problem: problem.value(PULSE)))(problem)
    pairs = zip(jax.tree.leaves(gradient.system), jax.tree.leaves(problem.system), strict=True)
    assert sum((a @ b).real for a, b in pairs) == pytest.approx(2 * expected, abs=1e-9)


def test_sparse_jumps_and_members_equal_qutip():
    d, (lower, controls) = 128, ladder(128)
    members = [jf.Member(), jf.Member(drift=controls[0], control_scale=0.5)]
    problem = problem_of(
        d, system=jf.System(lower.T @ lower, controls, jumps=[0.3 * lower]), ensemble=members
    )
    hamiltonian, options = (
        jf.solve(problem, max_steps=0).to_qutip(1),
        {"atol": 1e-13, "rtol": 1e-12, "method": "vern7", "nsteps": 10**5},
    )
    jumps = [qutip.Qobj(sparse.csr_matrix(0.3 * lower))]
    rho = qutip.mesolve(
        hamiltonian, qutip.basis(d, 0), problem.grid.edges, jumps, options=options
    ).final_state
    assert_allclose(problem.states(member=1)[-1], rho.full(), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("words", "drift", "lossy"),
    [
        (r"entry \[\d+\]\[\d+\] = .* is not the conjugate", ladder(200)[0], False),
        ("amplifies", 1j * ladder(200)[1][0], True),
    ],
)
def test_refusals(words, drift, lossy):
    with pytest.raises(jf.InputError, match=words):
        jf.System(drift, ladder(200)[1], lossy=lossy)


def test_a_drift_with_no_entries():
    controls = ladder(200)[1]
    problem = problem_of(
        200, system=jf.System(sparse.csr_array((200, 200)), controls), guess=[0.4, 0]
    )
    expected = expm_multiply(-0.8j * controls[0], np.eye(200, dtype=complex)[0])
    assert jf.solve(problem, max_steps=0).objective == pytest.approx(
        abs(expected[1]) ** 2, abs=1e-13
    )
    assert np.isfinite(jf.solve(problem, seed=0, max_steps=0).objective)
