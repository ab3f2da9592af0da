"""Derivatives of J by every number in a problem, against differences of a SciPy model."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow.dynamics.plan import Plan
from jaxflow.model.problem import functional_of
from tests import reference
from tests.derivatives.family import NAMES, Family, difference
from tests.model.cases import Channel, X, Y, Z, differences, qubit, unitary

ZERO = np.zeros(len(NAMES))
CASES = [
    *[(dynamics, 3, "taylor") for dynamics in ("closed", "lossy", "open")],
    *[
        ("closed", 40, "dense"),
        ("lossy", 40, "dense"),
        ("open", 9, "dense"),
        ("open", 3, "lindblad"),
        ("closed", 3, "sparse"),
        ("open", 3, "sparse"),
        ("closed", 2, "rotations"),
    ],
]


@pytest.mark.parametrize(("dynamics", "d", "plan"), CASES)
@pytest.mark.thorough
def test_both_modes_to_second_order(dynamics, d, plan, monkeypatch):
    monkeypatch.setattr(Plan, "choose", lambda *_: Plan(plan, degree=20))
    family = Family(dynamics, d)
    direction = np.cos(np.arange(len(NAMES)))

    @jax.jit
    def derivatives(theta):
        (value, gradient), (along, curved) = jax.jvp(
            jax.value_and_grad(family.value), (theta,), (direction,)
        )
        return value, gradient, along, curved

    value, gradient, along, curved = derivatives(ZERO)
    expected = differences(family.by_scipy, ZERO)
    assert value == pytest.approx(family.by_scipy(ZERO), abs=1e-13)
    assert_allclose(gradient, expected, rtol=0, atol=2e-8)
    assert along == pytest.approx(expected @ direction, abs=4e-8)
    second = difference(lambda s: differences(family.by_scipy, s * direction))
    assert_allclose(curved, second, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("dynamics", "d", "plan"), CASES)
def test_every_plan_lowers_for_cuda(dynamics, d, plan, monkeypatch):
    monkeypatch.setattr(Plan, "choose", lambda *_: Plan(plan, log_depth=True, degree=20))
    gradient = jax.jit(jax.grad(Family(dynamics, d).value))
    assert "callback" not in jax.export.export(gradient, platforms=["cuda"])(ZERO).mlir_module()


def detuned(theta, d=2, xp=jnp):
    """A ladder with a detuning, a duration and a pulse's amplitude."""
    lower = np.diag(np.sqrt(np.arange(1, d)), 1)
    return (
        theta[0] * np.diag(np.arange(d)),
        [lower + lower.T],
        theta[2] * np.cos(np.arange(6))[None],
        theta[1],
    )


@pytest.mark.parametrize(
    ("d", "outer", "inner"),
    [
        (2, jax.jacfwd, jax.jacfwd),
        (2, jax.jacrev, jax.jacrev),
        (40, jax.jacrev, jax.jacfwd),
        (40, jax.jacrev, jax.jacrev),
    ],
)
@pytest.mark.thorough
def test_the_other_orders_of_the_modes(d, outer, inner):
    def value(theta):
        drift, operators, pulse, duration = detuned(theta, d)
        objective, grid = jf.StateTransfer(*np.eye(d)[:2]), jf.Grid.nodes(0, duration, 6)
        return jf.Problem(
            system=jf.System(drift, operators), grid=grid, objective=objective, guess=0
        ).value(pulse)

    def by_scipy(theta):
        *arguments, duration = detuned(theta, d)
        return (
            abs(
                reference.propagator(*arguments, duration * np.array([1, 2, 2, 2, 2, 1]) / 10)[1, 0]
            )
            ** 2
        )

    theta = np.array([0.3, 2.0, 0.7])
    expected = [difference(lambda s, e=e: differences(by_scipy, theta + s * e)) for e in np.eye(3)]
    assert_allclose(jax.jit(outer(inner(value)))(theta), expected, rtol=0, atol=1e-7)


def test_the_hessian_by_the_pulse_in_the_tabulated_plan():
    problem, pulse = qubit(), np.cos(np.arange(8.0))
    assert functional_of(problem).evolution.dynamics.plan.kind == "polynomial"

    def by_scipy(u):
        return abs(reference.propagator(Z / 2, [X / 2], u[None], problem.grid.widths)[1, 0]) ** 2

    expected = [difference(lambda s, e=e: differences(by_scipy, pulse + s * e)) for e in np.eye(8)]
    assert_allclose(jax.hessian(problem.value)(pulse), expected, rtol=0, atol=1e-8)


def test_filters_free_phases_and_functions_that_close_over_tracers():
    random = np.random.default_rng(0)
    drift, operator, gate = (
        reference.hermitian(random, 4),
        reference.hermitian(random, 4),
        unitary(random, 4),
    )
    pulse, grid = random.normal(size=(1, 8)), jf.Grid.slots(0, 2, 8)

    def value(theta):
        system = jf.System(theta[0] * drift, [jf.Drive(cos=operator, time_constant=theta[1])])
        objective = jf.Gate(gate, free_phases=True) + (lambda u: jnp.sin(theta[2] * u).sum())
        return qubit(system=system, objective=objective).value(pulse)

    def by_scipy(theta):
        y, means, decay = 0, [], np.exp(-0.25 / theta[1])
        for u in pulse[0]:
            means.append(u + (y - u) * (1 - decay) * theta[1] / 0.25)
            y = u + (y - u) * decay
        channel = Channel.of(theta[0] * drift, [operator], np.cos([means]), grid.widths)
        return channel.gate(gate, range(4), free=True) + np.sin(theta[2] * pulse).sum()

    theta, direction = np.array([1.0, 0.4, 0.3]), np.array([1.0, 0.3, -0.5])
    gradient, curved = jax.jit(lambda t: jax.jvp(jax.grad(value), (t,), (direction,)))(theta)
    assert_allclose(gradient, differences(by_scipy, theta), rtol=0, atol=1e-8)
    second = difference(
        lambda s: difference(lambda r: by_scipy(theta + (r + s) * direction), 3e-3), 3e-3
    )
    assert curved @ direction == pytest.approx(second, abs=1e-6)


def test_states_and_constraints_by_the_duration():
    def results(duration):
        held = [
            jf.Area(equals=1),
            jf.CarrierArea(duration),
            jf.Integral(lambda u, t: duration * t * u),
        ]
        problem = qubit(
            system=jf.System(Z + np.eye(2), [X]),
            grid=jf.Grid.slots(0, duration, 8),
            constraints=held,
        )
        return problem.states()[-1], jnp.array([c.value for c in problem.evaluate().constraints])

    def by_scipy(duration):
        widths, times = np.full(8, duration / 8), (np.arange(8) + 0.5) * duration / 8
        state = reference.propagator(Z + np.eye(2), [X], np.full((1, 8), 0.5), widths)[:, 0]
        return [
            *state,
            *np.array([0 * times + 1, np.cos(duration * times), duration * times]) @ widths / 2,
        ]

    found = np.concatenate(jax.jit(jax.jacfwd(results))(2.0))
    assert_allclose(found, difference(lambda s: by_scipy(2 + s)), rtol=0, atol=1e-9)


def test_a_problem_is_a_pytree_of_its_numbers():
    def build(a):
        held = [
            jf.Fluence(at_most=a),
            jf.Basis([np.sin, np.cos]),
            jf.Constraint(lambda u: jnp.sum(u), equals=a),
        ]
        return qubit(
            system=jf.System(a * Z, [X]), constraints=held, guess=np.sin, bounds=(-a, None)
        )

    problems = [build(a) for a in (1, 2)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    found = jax.jit(jax.vmap(jf.Problem.evaluate))(stacked)
    assert_allclose(found.objective, [p.evaluate().objective for p in problems], rtol=1e-13)
    assert_allclose(found.constraints[0].at_most, [1, 2])

    by_leaves = jax.grad(lambda problem: problem.value(problem.guess))(problems[0])
    expected = difference(lambda s: build(1 + s).evaluate().objective)
    assert np.sum(by_leaves.system.drift * Z).real == pytest.approx(expected, abs=1e-9)

    changed = eqx.tree_at(lambda problem: problem.system.drift, problems[0], 2 * Z + 0j)
    assert changed.evaluate().objective == problems[1].evaluate().objective


@pytest.mark.parametrize(
    "build",
    [
        lambda x: qubit(system=jf.System(1j * (x - 1) * X + Z, [X])),
        lambda x: qubit(system=jf.System(1j * (1 - x) * np.eye(2), [X], lossy=True)),
        lambda x: qubit(grid=jf.Grid.slots(0, x, 8)),
        lambda x: qubit(objective=jf.StateTransfer([x, 0], [0, 1])),
        lambda x: qubit(objective=jf.Gate((2 + x) / 3 * Y)),
        lambda x: qubit(ensemble=[jf.Member(), jf.Member(weight=x)]),
    ],
)
def test_a_traced_value_that_would_be_refused_gives_nan(build):
    with pytest.raises(jf.InputError):
        build(-0.5)
    good, bad = jax.jit(jax.vmap(lambda x: build(x).value(0.5)))(np.array([1, -0.5]))
    assert good == pytest.approx(build(1.0).evaluate(0.5).objective, abs=1e-14)
    assert np.isnan(bad)


def test_a_function_means_what_it_meant_when_the_problem_was_built():
    settings, weights = {}, np.ones(2)

    def build(a):
        settings["a"] = a
        return jf.Problem(objective=lambda x: -weights @ (x - settings["a"]) ** 2, guess=[0, 0])

    assert_allclose([run.pulse[0] for run in jf.sweep(build, a=[1.0, 2.0, 3.0])], [1, 2, 3])
    problem = build(1.0)
    settings["a"], weights[0] = 5.0, 7.0
    assert problem.value([0, 0]) == problem.replace(guess=[3, 3]).value([0, 0]) == -2
    assert copy.deepcopy(problem).value([0, 0]) == -2
    with pytest.raises(jf.InputError, match="has changed since the problem was built"):
        problem.replace(guess=[[0], [0]])


def test_a_solution_and_its_qutip_form_use_the_same_coefficients():
    gain = [1.0]
    system = jf.System(Z, [X], coefficients=lambda u, t: gain[0] * u)
    solution = jf.solve(qubit(system=system), max_steps=0)
    gain[0] = 3.0
    assert_allclose(solution.to_qutip()(0.1).full(), Z + X / 2)


def test_a_problem_with_a_function_can_be_pickled():
    problem = qubit(objective=jnp.sum, guess=np.sin)
    again = pickle.loads(pickle.dumps(problem))
    assert again.evaluate() == problem.evaluate()
    assert again.replace(grid=jf.Grid([0, 1])).evaluate().objective == pytest.approx(np.sin(0.5))


def test_a_function_of_time_is_not_silently_lost_on_the_way_into_jit():
    with pytest.raises(jf.InputError, match="guess: its function is needed again"):
        jax.jit(lambda problem: problem.replace(grid=jf.Grid.slots(0, 1, 8)))(qubit(guess=np.sin))


def test_a_gradient_by_the_whole_problem_stays_among_valid_problems():
    problem = qubit(system=jf.System(Z + Y, [X]))
    gradient = jax.grad(lambda problem: problem.value(0.5))(problem)
    assert_allclose(gradient.system.drift, gradient.system.drift.conj().T, atol=1e-15)
    assert abs((gradient.objective.initial @ problem.objective.initial).real) < 1e-15
    with pytest.raises(jf.InputError, match=r"objective\.initial: the state has norm 2"):
        eqx.tree_at(lambda p: p.objective.initial, problem, np.array([2.0, 0])).evaluate()


def test_a_traced_constant_guess_is_carried_to_a_new_grid():
    def value(a):
        return qubit(guess=a).replace(grid=jf.Grid.slots(0, 2, 16)).evaluate().objective

    assert jax.grad(value)(0.5) == pytest.approx(difference(lambda s: value(0.5 + s)), abs=1e-10)


SCALE = [1.0]


def scaled(u):
    return SCALE[0] * jnp.sum(u)


def test_unpickling_does_not_change_what_a_function_means(monkeypatch):
    saved = pickle.dumps(qubit(objective=scaled))
    monkeypatch.setitem(globals(), "SCALE", [10.0])
    with pytest.raises(jf.InputError, match="what scaled reads has changed"):
        pickle.loads(saved)


def test_a_basis_still_gives_its_functions():
    assert qubit(constraints=[jf.Basis([np.sin])]).constraints[0].functions == (np.sin,)


def test_a_loss_rate_of_zero_has_a_derivative_in_a_large_ensemble():
    def value(rate):
        system = jf.System(Z - 0.5j * rate * np.eye(2), [X], lossy=True)
        return qubit(system=system, ensemble=[jf.Member()] * 8).value(0.5)

    found, gradient = jax.value_and_grad(value)(0.0)
    assert gradient == pytest.approx(-2 * float(found), abs=1e-13)  # J falls as exp(−rate · T).
