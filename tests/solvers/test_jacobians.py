"""The whole Jacobian from one sweep, and Gauss–Newton on many residuals and under weak decay."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow.model.problem import functional_of
from tests import records, reference
from tests.model.cases import Case, Channel, X, Y, Z, density, unitary
from tests.reference import hermitian, ket

THOROUGH = True


@pytest.mark.parametrize(
    ("dynamics", "d"), [("closed", 5), ("ensemble", 3), ("mapped", 3), ("closed", 30)]
)
def test_the_sweep_gives_what_differences_of_the_residuals_do(dynamics, d):
    case = Case(dynamics, d=d)
    random, penalty = case.random, jf.SumOfSquares(lambda u: u[0, :2] ** 2)
    objective = {
        3: jf.Observable(density(random), hermitian(random, 3)) + 0.3 * penalty,
        5: jf.Gate(unitary(random, 5)),
        30: jf.StateTransfer(ket(random, 30), ket(random, 30)),
    }[d]
    functional, pulse = functional_of(case.problem(objective)), case.guess.ravel()
    residuals, left, right, value = jax.jit(functional.jacobian)(pulse)
    assert (left is not None) == (d == 5)
    assert functional.ceiling - residuals @ residuals == pytest.approx(float(value), abs=1e-13)
    at = jax.jit(lambda u: functional.residuals(u)[0])
    expected = np.transpose([at(pulse + e) - at(pulse - e) for e in 1e-5 * np.eye(15)]) / 2e-5
    assert_allclose(right if left is None else left @ right, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("d", "members", "kind"),
    [(3, 1, "taylor"), (6, 1, "taylor"), (30, 1, "dense"), (2, 8, "rotations")],
)
def test_controls_with_several_terms_and_a_drift_that_depends_on_time(d, members, kind):
    random = np.random.default_rng(d)
    h = [hermitian(random, d) for _ in range(6)]
    drives = [jf.Drive(cos=h[0], sin=h[1], time_constant=0.3), jf.Drive(h[2], squared=h[3])]
    states = np.eye(d)[:2] if d > 6 else None
    problem = jf.Problem(
        system=jf.System([h[4], [h[5], np.cos]], drives),
        grid=jf.Grid.slots(0, 1, 6),
        objective=jf.Gate(unitary(random, d)) if states is None else jf.StateTransfer(*states),
        ensemble=[jf.Member(control_scale=1 + m / 20) for m in range(members)],
        guess=random.normal(size=(2, 6)),
    )
    functional, pulse = functional_of(problem), problem.guess.ravel()
    assert functional.evolution.dynamics.plan.kind == kind
    _, left, right, _ = jax.jit(functional.jacobian)(pulse)
    at = jax.jit(lambda u: functional.residuals(u)[0])
    expected = np.transpose([at(pulse + e) - at(pulse - e) for e in 1e-5 * np.eye(12)]) / 2e-5
    assert_allclose(right if left is None else left @ right, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("slots", [5, 80])  # Fewer changes than numbers in the states, and more.
def test_free_phases_move_with_the_pulse(slots):
    functional = functional_of(records.rydberg(duration=7, slots=slots))
    pulse, direction = np.random.default_rng(slots).normal(size=(2, slots))
    residuals, _, rows, value = jax.jit(functional.jacobian)(pulse)
    at, alone = jax.jit(lambda u: functional.residuals(u)[0]), jax.jit(functional.value)(pulse)
    assert_allclose([value, 1 - residuals @ residuals], alone, rtol=0, atol=1e-13)
    expected = (at(pulse + 1e-5 * direction) - at(pulse - 1e-5 * direction)) / 2e-5
    assert_allclose(rows @ direction, expected, rtol=0, atol=1e-8)


def test_no_array_has_the_square_of_the_residuals():
    """It is compiled and not run. Either Jacobian takes under a megabyte."""
    chain = np.eye(48, k=1) + np.eye(48, k=-1)
    gate = jf.Problem(
        system=jf.System(np.diag(np.arange(48.0)) / 48, [chain]),
        grid=jf.Grid.slots(0, 1, 3),
        objective=jf.Gate(np.eye(48)),
        guess=0.1,
    )
    data = np.linspace(0, 1, 4000)
    fit = jf.Problem(objective=jf.SumOfSquares(lambda u: u[0] ** 2 - data), guess=[1.0])
    for problem in (gate, fit):
        functional = functional_of(problem)
        compiled = jax.jit(functional.jacobian).lower(problem.guess.ravel()).compile()
        memory = compiled.memory_analysis()
        assert memory.temp_size_in_bytes + memory.output_size_in_bytes < functional.squares**2


def test_an_ensemble_with_more_residuals_than_samples():
    offsets = np.linspace(-0.3, 0.3, 500)
    problem = jf.Problem(
        system=jf.System(0 * Z, [X / 2, Y / 2]),
        grid=jf.Grid.slots(0, 12, 40),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        guess=[0.3, np.sin],
        ensemble=[jf.Member(drift=w * Z / 2) for w in offsets],
    )
    solution = jf.solve(problem, "gauss-newton", target=1 - 1e-6, max_steps=60)
    ends = [
        reference.propagator(w * Z / 2, [X / 2, Y / 2], solution.pulse, problem.grid.widths)
        for w in offsets
    ]
    assert np.mean([abs(end[1, 0]) ** 2 for end in ends]) == pytest.approx(
        solution.objective, abs=1e-12
    )
    assert solution.status == "target_reached"


def test_weak_decay_takes_fewer_steps_than_lbfgs():
    lower = np.diag(np.sqrt([1, 2]), 1)
    drift, operators = -np.diag([0, 0, 1.5]), [lower + lower.T, 1j * (lower.T - lower)]
    problem = jf.Problem(
        system=jf.System(drift, operators, jumps=[0.02 * lower]),
        grid=jf.Grid.slots(0, 8, 16),
        objective=jf.Gate(X, [0, 1]),
        guess=[0.1, 0.02],
    )
    fitted, plain = (
        jf.solve(problem, method, max_steps=12) for method in ("gauss-newton", "lbfgs")
    )
    channel = Channel.of(drift, operators, fitted.pulse, problem.grid.widths, [0.02 * lower])
    assert channel.gate(X, [0, 1]) == pytest.approx(fitted.objective, abs=1e-12)
    assert fitted.objective > plain.objective
    with pytest.raises(jf.InputError, match="strong decay"):
        jf.solve(problem.replace(system=jf.System(drift, operators, jumps=[lower])), "gauss-newton")
