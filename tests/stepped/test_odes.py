"""Any equation of motion, against SciPy's solver and analytic cases."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from tests.reference import propagator
from tests.replay import X, Z
from tests.stepped.reference import path, slope

GRID = jf.Grid.slots(0, 4, 5)
PULSE = np.random.default_rng(0).normal(size=(1, 5))


def pendulum(state, u, t, gravity=2.0, xp=jnp):
    angle, speed = state
    return xp.array([speed, u[0] * xp.cos(t) - gravity * xp.sin(angle)])


def stated(function=pendulum, initial=(2, 0), of_state=jnp.sum, **changes):
    objective = jf.StateFunction(initial, of_state)
    arguments = {"system": jf.ODE(function), "grid": GRID, "objective": objective, "guess": PULSE}
    return jf.Problem(**arguments | changes)


def exact(pulse, gravity=2.0):
    return path(lambda n, t, y: pendulum(y, pulse[:, n], t, gravity, np), [2.0, 0], GRID.edges)


def test_a_real_state_of_any_size_and_its_gradient():
    problem = stated()
    states = problem.states()
    assert states.dtype == float
    assert_allclose(states, exact(PULSE), atol=2e-7)
    direction = np.cos(np.arange(5))[None]
    expected = slope(lambda pulse: exact(pulse)[-1].sum(), PULSE, direction)
    assert np.sum(problem.gradient() * GRID.widths * direction) == pytest.approx(expected, abs=1e-6)


@pytest.mark.thorough
def test_the_forward_mode_by_a_number_of_the_equation():
    def value(gravity):
        grid = jf.Grid.slots(0, 4, 5, substeps=4)
        return stated(lambda *now: pendulum(*now, gravity), grid=grid).value(PULSE)

    expected = slope(lambda gravity: exact(PULSE, gravity)[-1].sum(), 2.0, 1)
    assert jax.jit(jax.jacfwd(value))(2.0) == pytest.approx(expected, abs=1e-6)


def test_a_real_matrix_becomes_complex_if_its_derivative_is():
    grid = jf.Grid.slots(0, 4, 5, substeps=4)
    problem = stated(
        lambda w, u, t: -1j * (Z + u[0] * X) @ w, np.eye(2), lambda w: w[1, 0].imag, grid=grid
    )
    whole = propagator(Z, [X], PULSE, GRID.widths)
    assert problem.evaluate().objective == pytest.approx(whole[1, 0].imag, abs=1e-7)


@pytest.mark.thorough
def test_a_stiff_equation_gets_the_substeps_that_make_it_stable():
    problem = stated(lambda y, u, t: 300 * (u[0] - y) - y**3, 5.0, jnp.positive, guess=1)
    (root,) = (x.real for x in np.roots([1, 0, 300, -300]) if not x.imag)
    assert problem.evaluate().objective == pytest.approx(root, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_neither_an_unstable_first_try_nor_the_units_loosen_the_accuracy(size):
    def fast(state, u, t):
        return jnp.array([10 * state[1], u[0] - 10 * state[0]])

    problem = stated(fast, [size, 0], lambda state: state[0], guess=0)
    assert problem.evaluate().objective / size == pytest.approx(np.cos(40), abs=1e-7)
    assert_allclose(problem.states()[:, 0] / size, np.cos(10 * GRID.edges), atol=1e-7)


@pytest.mark.thorough
def test_residuals_serve_gauss_newton_and_calibration(tmp_path):
    def miss(state):
        return state - np.array([0.5, 0])

    problem = stated(objective=jf.StateFunction([2, 0], miss, residuals=True))
    solution = jf.solve(problem, "gauss-newton")
    assert np.sum(miss(exact(solution.pulse)[-1]) ** 2) < 1e-8
    assert "State" in [axes.get_title("left") for axes in solution.plot(tmp_path / "a.png").axes]

    def measure(pulse):
        return -np.sum(miss(exact(pulse, 2.03)[-1]) ** 2), 1e-7

    tuned = jf.calibrate(solution, measure, budget=15)
    assert measure(solution.pulse)[0] < -1e-3 and tuned.objective > -1e-5


REFUSED = {
    "in the state's shape (2,), not (1,)": lambda: stated(lambda state, u, t: u),
    "(state, u, t), in that order": lambda: stated(lambda t, state, u: state),
    "reads outside its argument": lambda: stated(lambda state, u, t: state * u[1]),
    "needs a state to start from": lambda: stated(objective=jnp.sum),
    "the ODE's first state (2,)": lambda: stated(
        objective=jf.StateFunction([2, 0], jnp.sum) + jf.StateFunction([2, 0, 0], jnp.sum)
    ),
    "a Gate with a nonlinearity or an ODE": lambda: stated(
        objective=jf.StateFunction([2, 0], jnp.sum) + jf.Gate(X)
    ),
    "a StateTransfer of density matrices with": lambda: stated(
        lambda rho, u, t: u[0] * rho, objective=jf.StateTransfer(np.eye(2) / 2, np.eye(2) / 2)
    ),
    "only a Wavepacket takes a function of position": lambda: stated(
        objective=jf.Observable([1, 0], abs)
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_refused_by_name(message):
    with pytest.raises(jf.InputError, match=re.escape(message)):
        REFUSED[message]()
