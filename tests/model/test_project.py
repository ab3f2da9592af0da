"""`project` against closed forms and SLSQP, and `Ends` with values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxflow as jf
from tests.problems import qubit

RANDOM = np.random.default_rng(0)
GRID = jf.Grid(np.cumsum(RANDOM.uniform(0.5, 1.5, 13)))
W = GRID.widths


def holding(*constraints, **changes):
    arguments = {"grid": GRID, "objective": jnp.sum, "guess": [0.1, 0.1]}
    return jf.Problem(**arguments | changes, constraints=constraints)


def test_a_batch_on_a_sphere_in_a_plane_has_the_closed_form_and_its_derivative():
    def layer(pulse, fluence):
        held = jf.Area(equals=0, control="all"), jf.Fluence(equals=fluence, control="all")
        return holding(*held).project(pulse)

    def closed_form(pulse, fluence):
        centred = pulse - jnp.sum(pulse * W) / (2 * W.sum())
        return centred * jnp.sqrt(fluence / jnp.sum(centred**2 * W))

    def outcome(function):
        def loss(pulses, fluence):
            projected = jax.vmap(function, (0, None))(pulses, fluence)
            return jnp.sum(jnp.sin(projected + 1)), projected

        return jax.tree.leaves(jax.jit(jax.grad(loss, (0, 1), has_aux=True))(pulses, 2.0))

    pulses = RANDOM.normal(size=(3, 2, 12)) * np.array([1e-2, 1, 1e3])[:, None, None]
    for found, expected in zip(outcome(layer), outcome(closed_form), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


def test_on_a_flat_space_it_is_weighted_least_squares_and_has_its_derivative():
    waves = np.cos(np.outer(np.arange(6), GRID.times) / 4)
    held = [jf.Basis(waves), jf.Ends(equals=(0, 1)), jf.Area(equals=2), jf.Area(equals=2)]
    problem = holding(*held, guess=0.1)
    rows = np.array([waves[:, 0], waves[:, -1], waves @ W])
    kkt = np.block([[waves * W @ waves.T, rows.T], [rows, np.zeros((3, 3))]])

    def least_squares(wanted):
        return np.linalg.solve(kkt, np.r_[waves @ (W * wanted), 0, 1, 2])[:6] @ waves

    wanted, direction = np.random.default_rng(2).normal(size=(2, 12))
    found, tangent = jax.jvp(problem.project, (wanted,), (direction,))
    assert_allclose(found, least_squares(wanted), atol=1e-12)
    assert_allclose(tangent, least_squares(wanted + direction) - found, atol=1e-12)
    with pytest.raises(jf.InputError, match="no pulse was found"):
        problem.replace(constraints=[*held[:3], jf.Area(equals=3)]).project(wanted)


def test_under_limits_it_is_that_of_slsqp_and_has_its_derivative():
    problem = holding(
        jf.Amplitude(at_most=1, control="all"),
        jf.Slew(at_most=0.6, control=0),
        jf.Ends(equals=(0, 0.5), control=1),
        jf.Area(equals=1, control=0),
    )

    def slsqp(wanted):
        def within(x):
            u = x.reshape(2, -1)
            slopes = np.diff(u[0]) / GRID.spacings
            return np.r_[1 - (u**2).sum(0), 0.6 - slopes, 0.6 + slopes]

        held = [
            {"type": "ineq", "fun": within},
            {"type": "eq", "fun": lambda x: [x[:12] @ W - 1, x[12], x[-1] - 0.5]},
        ]
        weights, wanted = np.tile(W, 2), wanted.ravel()
        return minimize(
            lambda x: (weights @ (x - wanted) ** 2 / 2, weights * (x - wanted)),
            np.zeros(24),
            jac=True,
            method="SLSQP",
            constraints=held,
            options={"ftol": 1e-15, "maxiter": 500},
        ).x.reshape(2, -1)

    wanted, direction = np.random.default_rng(1).normal(size=(2, 2, 12))
    found, tangent = jax.jvp(problem.project, (wanted,), (direction,))
    assert_allclose(found, slsqp(wanted), atol=1e-6)
    assert max(c.error for c in problem.evaluate(found).constraints) < 1e-12
    differences = (slsqp(wanted + 1e-3 * direction) - slsqp(wanted - 1e-3 * direction)) / 2e-3
    assert_allclose(tangent, differences, atol=1e-3)


def test_bounds_clip_a_zero_envelope_keeps_the_guess_and_a_feasible_pulse_stays():
    problem = holding(bounds=(-1, 0.5), envelope=np.arange(12))
    wanted = RANDOM.normal(size=(2, 12))
    expected = np.where(np.arange(12) == 0, 0.1, wanted.clip(-1, 0.5))
    assert (problem.project(wanted) == expected).all()
    assert (problem.project(expected) == expected).all()


def test_where_there_is_no_such_pulse_it_raises_or_gives_nan():
    problem = holding(jf.Area(equals=100, control=0), bounds=(-1, 1))
    with pytest.raises(jf.InputError, match="no pulse was found"):
        problem.project(problem.guess)
    assert np.isnan(jax.jit(problem.project)(problem.guess)).all()


def test_the_ends_take_their_values_and_the_optimum_follows_them():
    def solved(last):
        held = [jf.Ends(equals=(-1, last)), jf.Slew(at_most=0.5)]
        grid = jf.Grid.nodes(0, 10, 11)
        return jf.solve(jf.Problem(grid=grid, objective=jnp.sum, guess=0, constraints=held))

    times = np.arange(11)
    solution, tangent = jax.jvp(solved, (1.2,), (1.0,))
    assert_allclose(solution.pulse, np.minimum(times / 2 - 1, 6.2 - times / 2), atol=1e-7)
    assert solution.pulse[0] == -1 and solution.pulse[-1] == 1.2
    assert_allclose(tangent.pulse, times > 7, atol=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jf.Ends(equals=(0, 1, 2)), "one number, or two"),
        (lambda: qubit(constraints=[jf.Ends(equals=2)], bounds=(0, 1)), "bounds do not allow"),
        (lambda: qubit(constraints=[jf.Ends(equals=2), jf.Ends()]), "another constraint"),
    ],
)
def test_ends_that_cannot_be_are_refused(build, words):
    with pytest.raises(jf.InputError, match=words):
        build()
