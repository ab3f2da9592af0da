"""Every way of propagating, against SciPy's expm and its Fréchet derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.generators import Dense
from jaxflow.dynamics.plan import Plan
from jaxflow.dynamics.propagate import jacobian, propagate
from jaxflow.dynamics.series import SAFE_NORM
from tests.reference import hermitian

SLOTS = 11
# A plan, the number of operators and the number of jumps. 600 bytes make three padded blocks.
CASES = {
    "polynomial": (Plan("polynomial"), 1, 0),
    "polynomial in blocks": (Plan("polynomial", False, block_bytes=600, degree=15), 1, 0),
    "taylor": (Plan("taylor"), 2, 0),
    "taylor, many operators, in blocks": (Plan("taylor", False, block_bytes=600), 3, 0),
    "log depth in blocks": (Plan("taylor", log_depth=True, block_bytes=600), 1, 0),
    "action": (Plan("dense", degree=48), 3, 0),
    "action, nothing stored": (Plan("dense", False, degree=20), 2, 0),
    "sparse": (Plan("sparse", degree=28), 2, 0),
    "lindblad as a matrix": (Plan("polynomial"), 1, 2),
    "lindblad as an action": (Plan("lindblad", degree=36), 2, 2),
    "lindblad as a real matrix": (Plan("dense", degree=20), 2, 2),
    "lindblad as a sparse matrix": (Plan("sparse", False, degree=28), 1, 2),
}


@jax.jit
def outputs(propagator, coefficients, widths, initial, probes):
    """A real function of the states at every edge, its gradient, and the final states."""

    def probed(coefficients):
        final, earlier = propagate(propagator, coefficients, widths, initial, True)
        return jnp.sum(probes * jnp.concatenate([earlier, final[None]])).real, final

    return jax.value_and_grad(probed, has_aux=True)(coefficients)


def built(plan, equation, widths):
    return jax.tree.map(lambda leaf: leaf[0], plan.build(equation, widths))


def setup(case, scale, rate=1 / 200):
    plan, operators, jumps = CASES[case]
    random = np.random.default_rng(1)
    hamiltonians = np.array([hermitian(random, 3) for _ in range(1 + operators)])
    decay = (random.normal(size=(jumps, 3, 3)) + 1j * random.normal(size=(jumps, 3, 3))) * rate
    equation = Equation.of(list(hamiltonians[:, None]), tuple(decay))
    widths = np.full(SLOTS, float(scale))
    widths[[0, -1]] /= 2
    initial = np.eye(equation.size, dtype=complex)[:2]
    if jumps:  # Density matrices are Hermitian.
        initial = np.array([hermitian(random, 3).ravel() for _ in range(2)])
    probes = random.normal(size=(SLOTS + 1, *initial.shape)) * np.exp(1j * np.arange(equation.size))
    coefficients = random.uniform(-1, 1, (SLOTS, operators))
    return equation, built(plan, equation, widths), (coefficients, widths, initial, probes)


def generators(equation):
    """The equation's right-hand sides as matrices, from their action on each basis element."""
    if not len(equation.jumps):
        return -1j * equation.hamiltonians[0]
    basis = np.eye(9).reshape(9, 3, 3)
    images = np.array([-1j * (h @ basis - basis @ h) for h in equation.hamiltonians[0]])
    for c in equation.jumps:
        damping = c.conj().T @ c
        images[0] += c @ basis @ c.conj().T - (damping @ basis + basis @ damping) / 2
    return images.reshape(-1, 9, 9).mT


def by_scipy(equation, coefficients, widths, initial, probes):
    drift, *operators = generators(equation)
    exponents = widths[:, None, None] * (drift + np.tensordot(coefficients, operators, 1))
    steps, states = expm(exponents), [initial]
    for step in steps:
        states.append(states[-1] @ step.T)
    gradient, costate = np.zeros_like(coefficients), probes[-1]
    for n in reversed(range(SLOTS)):
        for k, operator in enumerate(operators):
            slope = expm_frechet(exponents[n], widths[n] * operator, compute_expm=False)
            gradient[n, k] = np.sum(costate * (states[n] @ slope.T)).real
        costate = costate @ steps[n] + probes[n]
    return np.sum(probes * states).real, states[-1], gradient


@pytest.mark.parametrize("case", CASES)
def test_states_and_gradient_match_scipy_at_every_norm(case):
    for scale in (1e-7, 0.03, 0.5, 1.4, 10.7, 21.4, 60):
        equation, propagator, arguments = setup(case, scale)
        (value, final), gradient = outputs(propagator, *arguments)
        expected = by_scipy(equation, *arguments)
        assert value == pytest.approx(expected[0], abs=1e-11)
        np.testing.assert_allclose(final, expected[1], rtol=0, atol=1e-12)
        np.testing.assert_allclose(gradient, expected[2], 0, 1e-11 * np.abs(expected[2]).max())


@pytest.mark.parametrize("case", ["polynomial", "taylor", "action"])
def test_a_pulse_far_from_the_planned_one_is_right_or_nan(case):
    equation, propagator, (coefficients, *rest) = setup(case, 0.5)
    (_, final), _ = outputs(propagator, 2000 * coefficients, *rest)
    np.testing.assert_allclose(final, by_scipy(equation, 2000 * coefficients, *rest)[1], 0, 1e-10)
    for wild in (10 * SAFE_NORM, np.inf, np.nan):
        coefficients[3, 0] = wild
        (value, _), _ = outputs(propagator, coefficients, *rest)
        assert np.isnan(value)


@pytest.mark.parametrize("case", ["polynomial", "action"])
def test_hessian_vector_products_match_differences_of_gradients(case):
    _, propagator, (coefficients, *rest) = setup(case, 2.5)
    direction = np.cos(np.arange(coefficients.size)).reshape(coefficients.shape)

    def gradient(a):
        return outputs(propagator, a, *rest)[1]

    difference = gradient(coefficients + 1e-6 * direction) - gradient(
        coefficients - 1e-6 * direction
    )
    product = jax.jvp(gradient, (coefficients,), (direction,))[1]
    np.testing.assert_allclose(product, difference / 2e-6, rtol=0, atol=1e-7)


def test_round_off_does_not_grow_with_the_number_of_slots():
    hamiltonians = np.array([hermitian(np.random.default_rng(seed), 3) for seed in (0, 1)])
    equation, widths = (
        Equation.of(list(hamiltonians[:, None]), ()),
        np.full(2**18, 2.0**-15),
    )
    initial = np.eye(3, dtype=complex)[:1]
    propagator = built(Plan("polynomial"), equation, widths)
    final, _ = jax.jit(propagate, static_argnums=4)(
        propagator, np.full((2**18, 1), 0.7), widths, initial, False
    )
    exact = expm(-8j * (equation.hamiltonians[0, 0] + 0.7 * equation.hamiltonians[0, 1]))[:, 0]
    np.testing.assert_allclose(final[0], exact, rtol=0, atol=1e-13)


@pytest.mark.parametrize("case", [case for case in CASES if "lindblad" in case])
@pytest.mark.parametrize("rate", [0.1, 3])
def test_strong_decay_loses_no_accuracy(case, rate):
    for scale in (0.003, 0.2, 2):
        equation, propagator, arguments = setup(case, scale, rate)
        (_, final), gradient = outputs(propagator, *arguments)
        expected = by_scipy(equation, *arguments)
        np.testing.assert_allclose(final, expected[1], rtol=0, atol=1e-12)
        np.testing.assert_allclose(gradient, expected[2], 0, 1e-11 * np.abs(expected[2]).max())


@pytest.mark.parametrize(("kind", "d"), [("rotations", 2), ("sparse", 3)])
def test_all_members_at_once_and_their_whole_jacobian(kind, d):
    random, members = np.random.default_rng(d), 3
    terms = np.array([[hermitian(random, d) for _ in range(members)] for _ in range(3)])
    equation = Equation.of(list(terms), ())
    coefficients, initial = random.uniform(-1, 1, (SLOTS, 2)), np.eye(d, dtype=complex)[:2]
    probes = random.normal(size=(SLOTS + 1, members, 2, d)) * np.exp(1j * np.arange(d))
    last = probes * (np.arange(SLOTS + 1) == SLOTS)[:, None, None, None]
    for scale in (1e-7, 0.4, 30):
        widths = scale * random.uniform(0.5, 1, SLOTS)
        propagator, starts = (
            built(Plan(kind, degree=20), equation, widths),
            np.tile(initial, (members, 1)),
        )
        (_, final), gradient = outputs(
            propagator, coefficients, widths, starts, probes.reshape(SLOTS + 1, -1, d)
        )
        end, back = jax.jit(jacobian, static_argnums=3)(
            propagator, coefficients, widths, (members, d), starts.reshape(members, 2, d)
        )
        whole = back @ end
        total = 0
        for m in range(members):
            one = Equation.of(list(terms[:, m, None]), ())
            _, states, part = by_scipy(one, coefficients, widths, initial, probes[:, m])
            np.testing.assert_allclose(final[2 * m : 2 * m + 2], states, rtol=0, atol=1e-12)
            row = by_scipy(one, coefficients, widths, initial, last[:, m])[2]
            found = np.sum(whole[:, :, m] * last[-1, m], (-2, -1)).real
            np.testing.assert_allclose(found, row, 0, 1e-11 * np.abs(row).max())
            total += part
        np.testing.assert_allclose(gradient, total, 0, 1e-11 * np.abs(total).max())


@pytest.mark.parametrize(
    ("d", "operators", "jumps", "states", "members", "bands", "backend", "kind"),
    [
        (3, 1, 0, 1, 1, 3, "cpu", "polynomial"),
        (3, 1, 0, 1, 1, 3, "gpu", "polynomial"),
        (3, 2, 0, 1, 1, 3, "cpu", "taylor"),
        (16, 2, 0, 16, 1, 16, "cpu", "taylor"),
        (32, 2, 0, 1, 1, 32, "cpu", "dense"),
        (64, 2, 0, 1, 1, 2, "cpu", "sparse"),
        (2, 2, 0, 1, 100, 2, "cpu", "rotations"),
        (30, 1, 1, 1, 1, 30, "cpu", "lindblad"),
        (30, 1, 1, 1, 1, 2, "cpu", "sparse"),
    ],
)
def test_the_plan_follows_size_pattern_and_back_end(
    d, operators, jumps, states, members, bands, backend, kind
):
    matrix = (abs(np.arange(d) - np.arange(d)[:, None]) < bands) / (bands + 0j)
    equation = Equation.of([np.array([matrix] * members)] * (1 + operators), (matrix,) * jumps)
    plan = Plan.choose(equation, np.ones((50, operators)), np.full(50, 0.1), states, backend)
    assert (plan.kind, plan.log_depth) == (kind, backend == "gpu")


def test_dense_products_do_not_follow_a_request_for_the_highest_precision():
    """It would make them several times slower, and no more exact."""
    dense = Dense(False, np.ones((3, 4, 4)))

    def products(x):
        return dense.at(jnp.ones(2), 0.1)(x), dense.of_operators()(x), dense.gradient(x, x)

    with jax.default_matmul_precision("highest"):
        assert "HIGHEST" in str(jax.make_jaxpr(jnp.matmul)(np.eye(2), np.eye(2)))
        assert "HIGHEST" not in str(jax.make_jaxpr(products)(np.ones((1, 4))))
