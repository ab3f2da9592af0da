"""The highest J from a mixed state, against every pairing of the eigenvectors."""

from itertools import permutations

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxflow as jf
from jaxflow.model.objectives import terminal_cost
from jaxflow.model.problem import functional_of
from jaxflow.plots import series
from tests.model.cases import X, Y, Z, qubit, unitary
from tests.reference import hermitian, ket

D = 4
SPECTRA = {"full": [0.5, 0.3, 0.15, 0.05], "rank 3": [0.6, 0.2, 0.2, 0], "pure": [1, 0, 0, 0]}
POPULATION = jf.Observable(np.diag([0.8, 0.2]), np.diag([0, 1.0]))


def ceiling(problem):
    return functional_of(problem).ceiling


def measure(kind, rho, random):
    """An objective, the matrix whose eigenvectors matter, and J of a final density matrix."""
    if kind == "observable":
        o = hermitian(random, D, 2)
        return jf.Observable(rho, o), o, lambda x: np.trace(o @ x).real
    if kind == "to a ket":
        b = ket(random, D)
        return jf.StateTransfer(rho, b), np.outer(b, b.conj()), lambda x: (b.conj() @ x @ b).real
    v = unitary(random, D)
    sigma = v * [0.4, 0.3, 0.3, 0] @ v.conj().T
    return jf.StateTransfer(rho, sigma), sigma, lambda x: 1 - np.linalg.norm(x - sigma) ** 2 / 2


@pytest.mark.quick
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("kind", ["observable", "to a ket", "to a density matrix"])
def test_the_ceiling_is_reached_by_a_unitary_and_the_residuals_measure_the_gap(kind, spectrum):
    random = np.random.default_rng(0)
    u = unitary(random, D)
    rho = u * SPECTRA[spectrum] @ u.conj().T
    objective, matrix, value = measure(kind, rho, random)
    v = np.linalg.eigh(matrix)[1]
    values = [value(v * p @ v.conj().T) for p in permutations(SPECTRA[spectrum])]
    system = jf.System(np.zeros((D, D)), [hermitian(random, D, 1)])
    assert ceiling(qubit(system=system, objective=objective)) == pytest.approx(max(values))
    lowest = -ceiling(qubit(system=system, objective=-objective))
    assert lowest == pytest.approx(min(values), abs=1e-12)

    terminal = terminal_cost(objective, (D,), False)
    w = unitary(random, D)
    residuals = np.asarray(terminal.cost.residuals(terminal.inputs @ w.T))
    assert 2 * residuals.size == terminal.squares
    gap = max(values) - value(w @ rho @ w.conj().T)
    assert np.sum(abs(residuals) ** 2) == pytest.approx(gap, abs=1e-13)


@pytest.mark.quick
def test_sums_ensembles_and_sparse_operators():
    running = jf.RunningCost(POPULATION.initial, POPULATION.operator)
    members = [jf.Member(), jf.Member(drift=Z)]
    problem = qubit(objective=2 * POPULATION - running, ensemble=members, worst_case=True)
    assert ceiling(problem) == pytest.approx(2 * 0.8 - 0.2)
    n = sparse.diags_array(np.arange(130.0))
    rho = np.diag(np.pad([0.7, 0.3], (0, 128)))
    large = qubit(system=jf.System(n, [n]), objective=jf.Observable(rho, n))
    assert ceiling(large) == pytest.approx(0.7 * 129 + 0.3 * 128)


def test_the_ceiling_moves_with_the_state_the_operator_and_the_weight():
    def top(x):
        rho = np.eye(2) / 2 + x[0] * X
        return ceiling(qubit(objective=x[2] * jf.Observable(rho, x[1] * Y)))

    slopes = jax.grad(top)(np.array([0.3, 2.0, 5.0]))  # of 2 x₀ x₁ x₂
    assert np.allclose(slopes, [20, 3, 1.2], rtol=1e-12)


def test_decay_can_pass_what_unitaries_allow():
    pumped = qubit(system=jf.System(Z, [X], jumps=[[[0, 0], [3, 0]]]), objective=POPULATION)
    assert 0.9 < pumped.evaluate().objective <= ceiling(pumped)
    lossy = qubit(system=jf.System(-1j * np.eye(2), [X], lossy=True), objective=-POPULATION)
    assert -0.1 < lossy.evaluate().objective <= ceiling(lossy)


def test_a_run_ends_at_the_ceiling():
    objective = jf.StateTransfer(np.diag([0.8, 0.2]), np.eye(2) / 2 + 0.1 * X)
    problem = qubit(system=jf.System(Z / 2, [X / 2, Y / 2]), objective=objective)
    solution = jf.solve(problem, jf.GaussNewton())
    assert solution.objective == pytest.approx(1 - 0.2**2, abs=1e-12)
    assert "highest possible" in solution.message
    assert series.ceiling(solution) == pytest.approx(1 - 0.2**2)
