from fractions import Fraction

import numpy as np
import pytest

import jaxflow as jf
from jaxflow.analysis import conditioning, matrices
from tests.analysis.cases import SEEDS, flow, gradients, random_problem

pytestmark = pytest.mark.quick


def with_carrier(seed, frequency=1.3, factor=1.0, control=1):
    carrier = jf.CarrierArea(frequency, control=control, factor=factor)
    constraints = [jf.Area(control=0), jf.Fluence(control="all"), carrier]
    return random_problem(seed, constraints=constraints)


@pytest.mark.parametrize("seed", SEEDS)
def test_spectrum_is_the_squared_singular_values_plus_eps_squared(seed):
    problem = random_problem(seed)
    roots = np.sqrt(problem.envelope * problem.grid.widths)
    assembly = (gradients(problem, problem.guess) * roots).reshape(4, -1)
    normalised = assembly / np.linalg.norm(assembly, axis=1, keepdims=True)
    for scaled, rows in ((False, assembly), (True, normalised)):
        for eps in (0, 0.03, 2):
            expected = np.linalg.svd(rows, compute_uv=False)[::-1] ** 2 + eps**2
            found = conditioning(problem, eps=eps, scaled=scaled)
            assert found.spectrum == pytest.approx(expected, rel=1e-6)
            assert found.condition == pytest.approx(expected[-1] / expected[0], rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_eigenvalues_survive_any_units(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(4, 9)) * random.permutation([1e-25, 1e-9, 1, 1e14])[:, None]
    gram = rows @ rows.T
    # With such gaps, the eigenvalues are the pivots of exact elimination, largest row first.
    order = np.argsort(-gram.diagonal())
    exact = np.vectorize(Fraction)(gram[np.ix_(order, order)])
    for k in range(3):
        exact[k + 1 :] -= np.outer(exact[k + 1 :, k] / exact[k, k], exact[k])
    pivots = exact.diagonal().astype(float)[::-1]
    assert matrices.eigenvalues(gram) == pytest.approx(pivots, rel=1e-11, abs=0)


def test_regimes():
    problem = random_problem(0)
    low, *_, high = np.sqrt(np.linalg.eigvalsh(flow(problem, problem.guess, 0)[0]))
    values = (0, low / 11, low / 9, 9 * high, 11 * high)
    regimes = [conditioning(problem, eps=eps).regime for eps in values]
    assert regimes == ["invisible", "invisible", "crossover", "crossover", "unprojected"]


def test_units_are_told_from_dependence():
    assert conditioning(with_carrier(0)).cause == "none"
    units = conditioning(with_carrier(0, factor=1e-12), eps=1e-6)
    assert (units.cause, units.culprits) == ("units", ("carrier_area(u1)",))
    assert units.released == ("carrier_area(u1)",)
    for frequency in (0, 1e-2):
        twins = conditioning(with_carrier(0, frequency, factor=1e-5, control=0))
        assert (twins.cause, twins.culprits) == ("dependence", ("area(u0)", "carrier_area(u0)"))
        assert np.isinf(twins.condition) == (frequency == 0)


def test_a_singular_matrix_has_the_condition_number_that_eps_gives_it():
    found = conditioning(random_problem(0, guess=np.zeros((2, 12))), eps=1e-9)
    assert (found.cause, found.culprits) == ("vanishing", ("fluence(u0, u1)",))
    assert found.condition == pytest.approx(1 + np.linalg.norm(found.gram, 2) / 1e-18)


def test_a_run_is_taken_at_its_last_pulse_with_its_eps():
    problem = random_problem(1)
    run = jf.solve(problem, jf.Flow(eps=0.2, step=0.1, shrink=None), max_steps=3)
    gram = flow(problem, run.pulse, 0)[0]
    assert conditioning(run).condition == pytest.approx(np.linalg.cond(gram + 0.04 * np.eye(4)))
    assert conditioning(run, eps=0).condition == pytest.approx(np.linalg.cond(gram))
    assert conditioning(run, scaled=True).eps == 0


def test_refusals():
    with pytest.raises(jf.InputError, match="Problem or a Solution"):
        conditioning("bell")
    with pytest.raises(jf.InputError, match="eps"):
        conditioning(random_problem(0), eps=-1)
