"""A status is true: no optimum at a weak guess, and no `infeasible` for a convex set."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxflow as jf
from tests.problems import X, Z, qubit, replayed

LOWER, LEVELS = np.diag(np.sqrt(np.arange(1, 5)), 1), np.eye(5)


def ladder(guess, jumps=(), penalty=None):
    drift, objective = -0.5 * np.diag([0, 0, 2, 6, 12]), jf.StateTransfer(LEVELS[0], LEVELS[4])
    if penalty is not None:
        objective -= 0.01 * jf.RunningCost(LEVELS[0], np.diag(LEVELS[penalty]))
    system = jf.System(drift, [LOWER + LOWER.T, 1j * (LOWER.T - LOWER)], jumps=jumps)
    return jf.Problem(
        system=system, grid=jf.Grid.slots(0, 10, 40), objective=objective, guess=guess
    )


@pytest.mark.parametrize(
    ("changes", "method"),
    [({"jumps": [0.01 * LOWER]}, "auto"), ({"penalty": 2}, "auto"), ({}, "lbfgs")],
)
def test_a_weak_guess_climbs_a_ladder(changes, method):
    for guess in (0, 1e-3, 0.05):
        assert jf.solve(ladder(guess, **changes), method, target=0.98).status == "target_reached"


@pytest.mark.parametrize(("slots", "order", "most"), [(400, 1, 0.02), (100, 2, 1e-4)])
def test_a_limit_on_the_roughness_is_met_from_a_box(slots, order, most):
    envelope = np.r_[0, np.ones(slots - 2), 0]
    problem = qubit(
        system=jf.System(Z / 2, [X / 2]),
        grid=jf.Grid.slots(0, 10, slots),
        guess=envelope,
        envelope=envelope,
        constraints=[
            jf.Constraint(lambda u: jnp.sum(jnp.diff(u, order) ** 2), at_most=most),
            jf.Area(equals=4),
        ],
    )
    (pulse,) = (solution := jf.solve(problem, jf.LBFGS(), max_steps=3)).pulse
    assert solution.started and np.sum(np.diff(pulse, order) ** 2) <= most * (1 + 1e-10)
    assert pulse[0] == pulse[-1] == 0 and 10 * pulse.mean() == pytest.approx(4, rel=1e-12)


def test_the_least_fluence_for_a_fidelity():
    floor = jf.Constraint(jf.StateTransfer([1, 0], [0, 1]), at_least=0.999, name="fidelity")
    problem = qubit(
        system=jf.System(0 * Z, [X / 2]),
        objective=lambda u: -5 * jnp.mean(u**2),
        constraints=[floor],
        guess=lambda t: 0.01 * t,
    )
    solution, area = jf.solve(problem), 2 * np.arcsin(0.999**0.5)
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(-(area**2) / 5, rel=1e-9)
    assert solution.constraints[0].multiplier == pytest.approx(-0.8 * area / np.sin(area), 1e-5)
    assert replayed(problem.replace(objective=floor.function), solution.pulse) >= 0.999 - 1e-12


def test_an_optimum_is_not_given_up_for_its_mirror_image():
    system, grid = jf.System(0.3 * Z, [X / 2]), jf.Grid.slots(0, 3, 20)
    for most in np.linspace(1.2, 1.4, 11):
        problem = qubit(system=system, grid=grid, guess=0.2, constraints=[jf.Fluence(at_most=most)])
        solution = jf.solve(problem)
        assert replayed(problem, -solution.pulse) == pytest.approx(solution.objective, abs=1e-13)
        assert solution.status == "converged" and (solution.pulse > 0).all()


def test_a_run_that_creeps_ends_on_a_plateau():
    # Plain gradient steps take the second value only slowly down its slope.
    problem = jf.Problem(objective=lambda u: -(u[0] ** 2) + 1e-4 * jnp.tanh(u[1]), guess=[3.0, 0])

    method = jf.Optax(optax.sgd(0.01))
    solution = jf.solve(problem, method)
    assert (solution.status, solution.code, solution.success) == ("plateau", 11, True)
    history = solution.history.objective
    assert 0 < history[-1] - history[-101] < 1e-4 * (history[-1] - history[0])
    assert jf.solve(problem, method, target=1).status == "below_target"


def test_a_narrow_valley_is_a_plateau_and_no_optimum():
    # The gradient is 1e-7 of the curvature across the valley, and the top is a whole unit away.
    def valley(u):
        return -(u[0] ** 2) - 1e-7 * (u[1] - 1) ** 2

    solution = jf.solve(jf.Problem(objective=valley, guess=[3.0, 0]), jf.Optax(optax.sgd(0.01)))
    assert solution.projected_gradient < 1e-5 and solution.pulse[1] < 0.1
    assert solution.status == "plateau" and "valley" in solution.message
