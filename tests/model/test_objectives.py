"""J and its derivatives for every objective, under every kind of dynamics."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow.model.problem import functional_of
from tests.model.cases import DYNAMICS, GRID, Case, X, Y, Z, differences, qubit
from tests.reference import hermitian, ket, propagator

_value_and_gradient = jax.jit(lambda score, u: score.value_and_gradient(u))


def weighted(score, weights):
    """The score with other weights, which compiles nothing new."""
    pairs = zip(score.state_terms, weights, strict=True)
    terms = tuple(replace(term, weight=np.float64(weight)) for term, weight in pairs)
    return replace(score, state_terms=terms, ceiling=np.float64(np.inf))


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_each_objective_and_its_gradient_match_scipy(dynamics):
    case = Case(dynamics)
    objectives = case.objectives()
    score = functional_of(case.problem(sum(objective for objective, _ in objectives.values())))
    for name, weights in zip(objectives, np.eye(len(objectives)), strict=True):
        alone = weighted(score, weights)
        value, slope = _value_and_gradient(alone, case.guess.ravel())
        assert abs(value - case.reference(objectives[name][1], case.guess)) < 1e-11, name
        expected = differences(lambda u, s=alone: _value_and_gradient(s, u)[0], case.guess.ravel())
        assert np.abs(expected).max() > 1e-3, name
        assert_allclose(slope, expected, rtol=0, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("d", [2, 3, 12])
def test_state_transfer_matches_scipy_on_random_systems(d):
    for seed in range(5):
        case = Case("closed", seed, d)
        a, b = ket(case.random, d), ket(case.random, d)
        problem, pulse = case.problem(jf.StateTransfer(a, b)), case.guess * 2.0**seed
        total = propagator(case.drift, case.operators, pulse, GRID.widths)
        assert abs(problem.evaluate(pulse).objective - abs(b.conj() @ total @ a) ** 2) < 1e-11


@pytest.mark.parametrize("detuning", [0, 0.7, -3])
@pytest.mark.quick
def test_rabi_oscillation(detuning):
    problem = qubit(system=jf.System(detuning * Z / 2, [X / 2]), guess=1.3)
    rabi = np.hypot(1.3, detuning)
    assert abs(problem.evaluate().objective - (1.3 / rabi * np.sin(rabi)) ** 2) < 1e-14


@pytest.mark.parametrize("dynamics", ["closed", "ensemble", "mapped"])
def test_autodiff_equals_the_exact_adjoint(dynamics):
    case = Case(dynamics, 1)
    parts = {name: objective for name, (objective, _) in case.objectives().items()}
    problem = case.problem(parts["subspace"] - 0.3 * parts["mixed observable"] + parts["state"])
    assert_allclose(problem.gradient(), problem.gradient(kind="adjoint"), rtol=0, atol=1e-10)


@pytest.mark.parametrize("energies", [[0, 0, 0], [1, 1, 2], [1, 1 + 1e-13, 2]])
@pytest.mark.parametrize("amplitude", [0, 1e-12, 1])
def test_gradient_at_degenerate_levels_and_zero_field(energies, amplitude):
    case = Case("closed", 2)
    case.drift, case.guess = np.diag(energies), amplitude * case.guess
    a, b = ket(case.random, 3), ket(case.random, 3)
    problem = case.problem(jf.StateTransfer(a, b))

    def fidelity(u):
        return abs(b.conj() @ propagator(case.drift, case.operators, u, GRID.widths) @ a) ** 2

    expected = differences(fidelity, case.guess) / GRID.widths
    assert_allclose(problem.gradient(), expected, rtol=0, atol=1e-10)
    assert_allclose(problem.gradient(), problem.gradient(kind="adjoint"), rtol=0, atol=1e-10)


def test_the_sampled_gradient_is_the_costate_formula_at_each_start():
    problem = qubit(guess=np.linspace(-1, 2, 8))
    kets = np.asarray(problem.states())
    pulse, widths = problem.guess, problem.grid.widths
    expected = []
    for n in range(8):
        rest = propagator(Z / 2, [X / 2], pulse[:, n:], widths[n:])
        costate = rest.conj().T @ [0, kets[-1, 1]]
        expected.append(2 * (costate.conj() @ (X / 2) @ kets[n]).imag)
    assert_allclose(problem.gradient(kind="sampled")[0], expected, rtol=0, atol=1e-13)


def test_sums_take_any_weights_starts_and_functions():
    case = Case("closed", 3)
    objectives = case.objectives()
    (state, f), (observable, g) = objectives["state"], objectives["observable"]
    total = np.float32(0.5) * state - observable * np.int64(2) + jnp.asarray(3.0) * state / 4
    total = (lambda u: jnp.sin(u).sum()) - (-total) - 0.1 * jf.SumOfSquares(lambda u: 1j * u[1])

    def expected(u):
        quantum = case.reference(lambda e: 1.25 * f(e) - 2 * g(e), u)
        return quantum + np.sin(u).sum() + 0.1 * np.sum(u[1] ** 2)

    problem = case.problem(total)
    assert abs(problem.evaluate().objective - expected(case.guess)) < 1e-11
    slope = problem.gradient() * GRID.widths
    assert_allclose(slope, differences(expected, case.guess), rtol=0, atol=1e-9)
    assert len(functional_of(problem).inputs) == 2  # Terms with one start share a propagation.
    assert functional_of(problem).squares == 0


@pytest.mark.parametrize("dynamics", ["closed", "ensemble"])
def test_residuals_give_the_objective_and_have_the_right_jacobian(dynamics):
    case = Case(dynamics, 4)
    parts = [objective for name, (objective, _) in case.objectives().items() if name != "running"]
    squares = jf.SumOfSquares(lambda u: jnp.exp(1j * u[0]) - u[2])
    score = functional_of(
        case.problem(0.2 * squares + sum((k + 1) / 4 * p for k, p in enumerate(parts)))
    )

    @jax.jit
    def pulled(u, direction):
        residuals, pull, value = jax.vjp(score.residuals, u, has_aux=True)
        return residuals, value, pull(direction)[0]

    u = case.guess.ravel()
    for direction in case.random.normal(size=(3, score.squares)):
        residuals, value, slope = pulled(u, direction)
        assert abs(score.ceiling - residuals @ residuals - value) < 1e-13
        expected = differences(lambda u, d=direction: np.dot(pulled(u, d)[0], d), u, 5e-4)
        assert_allclose(slope, expected, rtol=0, atol=1e-9)


def test_ceilings_and_squares():
    transfer, energy = jf.StateTransfer([1, 0], [0, 1]), jf.Observable([1, 0], np.diag([2, 5]))
    lossy = jf.System(np.diag([0, -1j]), [X], lossy=True)
    for changes, ceiling, squares in [
        ({"objective": 2 * transfer + energy}, 7, 6),
        ({"objective": transfer + 0 * energy}, 1, 6),
        ({"objective": transfer - energy}, -1, 0),
        ({"objective": -energy, "system": lossy}, 0, 0),
        ({"objective": jf.RunningCost([1, 0], Y)}, 1, 0),
    ]:
        score = functional_of(qubit(**changes))
        assert (score.ceiling, score.squares) == (pytest.approx(ceiling), squares)


def test_a_gate_is_blind_to_global_phase_and_follows_the_order_of_its_levels():
    random = np.random.default_rng(5)
    block, drift = hermitian(random, 2), np.zeros((3, 3), complex)
    drift[np.ix_([2, 0], [2, 0])] = block
    target = 1j * propagator(block, [X], np.zeros((1, 5)), GRID.widths)
    system = jf.System(drift, [drift] * 3)
    values = [
        jf.Problem(system=system, grid=GRID, objective=jf.Gate(target, levels), guess=0).evaluate()
        for levels in ([2, 0], [0, 2])
    ]
    assert 1 - 1e-14 < values[0].objective <= 1
    assert values[1].objective < 0.99
