"""Drives, filters, coefficient maps, ensembles and the states that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxflow as jf
from tests.model.cases import DYNAMICS, GRID, Case, X, Y, Z, density, differences, qubit
from tests.reference import hermitian, ket, propagator


def filtered(u, time_constant):
    """Each slot's mean of y, for τ dy/dt = u − y, from an ODE solver."""
    y, means = 0.0, []
    for value, width in zip(u, GRID.widths, strict=True):

        def rates(t, s, value=value):
            return [(value - s[0]) / time_constant, s[0]]

        y, area = solve_ivp(rates, (0, width), [y, 0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        means.append(area / width)
    return np.array(means)


@pytest.mark.parametrize("time_constant", [0.02, 0.4, 50])
def test_drives_and_filters_in_an_ensemble(time_constant):
    random = np.random.default_rng(0)
    drift, other, *h = (hermitian(random, 3) for _ in range(7))
    a, b, pulse = ket(random, 3), ket(random, 3), random.normal(size=(3, 5))
    drives = [
        jf.Drive(h[0], squared=h[1]),
        jf.Drive(cos=h[2], sin=h[3]),
        jf.Drive(h[4], time_constant=time_constant),
    ]
    problem = jf.Problem(
        system=jf.System(drift, drives),
        grid=GRID,
        objective=jf.StateTransfer(a, b),
        guess=pulse,
        ensemble=[jf.Member(weight=3), jf.Member(drift=other, control_scale=[1.2, 0.8, -2])],
    )

    def fidelity(drift, p, q, r):
        u, v, w = pulse
        terms = [p * u, (p * u) ** 2, q * np.cos(v), q * np.sin(v), r * filtered(w, time_constant)]
        return abs(b.conj() @ propagator(drift, h, terms, GRID.widths) @ a) ** 2

    expected = 0.75 * fidelity(drift, 1, 1, 1) + 0.25 * fidelity(other, 1.2, 0.8, -2)
    assert abs(problem.evaluate().objective - expected) < 1e-11
    slope = problem.gradient() * GRID.widths
    assert_allclose(slope, differences(problem.value, pulse), rtol=0, atol=1e-10)


def test_a_map_may_have_fewer_controls_than_operators_and_only_a_reverse_rule():
    @jax.custom_vjp
    def sine(x):
        return jnp.sin(x)

    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
    system = jf.System(Z, [X, Y], coefficients=lambda u, t: [jnp.cos(u[0]), sine(u[0])])
    problem = qubit(system=system, guess=np.linspace(0, 3, 8))
    u, widths = problem.guess[0], problem.grid.widths
    expected = abs(propagator(Z, [X, Y], [np.cos(u), np.sin(u)], widths)[1, 0]) ** 2
    assert problem.names == ("u",)
    assert abs(problem.evaluate().objective - expected) < 1e-13


@pytest.mark.parametrize("dynamics", DYNAMICS[:4])
def test_states_at_every_edge(dynamics):
    case, member = Case(dynamics, 1), int(dynamics == "ensemble")
    a, rho = ket(case.random, 3), density(case.random)
    problem, channel = case.problem(jf.StateTransfer(a, a)), case.channel(case.guess, member)
    expected = [channel(rho, n) for n in range(6)]
    assert_allclose(problem.states(initial=rho, member=member), expected, rtol=0, atol=1e-12)
    if dynamics == "lindblad":
        expected = [channel(a, n) for n in range(6)]
    else:  # Kets keep their global phase.
        drift, scales, _ = case.members[member]
        u = scales[:, None] * case.guess
        totals = [propagator(drift, case.operators, u[:, :n], GRID.widths[:n]) for n in range(1, 6)]
        expected = [a, *(total @ a for total in totals)]
    assert_allclose(problem.states(member=member), expected, rtol=0, atol=1e-12)


def test_the_states_of_a_gate_start_on_its_first_level():
    problem = qubit(objective=jf.Gate(X, [1, 0]))
    assert_allclose(problem.states()[0], [0, 1])


def test_jumps_and_loss_together():
    system = jf.System(np.diag([0, -0.15j]), [X], jumps=[[[0, 0.5], [0, 0]]], lossy=True)
    problem = qubit(system=system, objective=jf.StateTransfer([0, 1], [1, 0]), guess=0)
    assert abs(problem.evaluate().objective - 0.25 / 0.55 * (1 - np.exp(-2 * 0.55))) < 1e-14


def test_one_level_in_one_slot():
    system = jf.System([[2 - 0.25j]], [[[1]]], lossy=True)
    problem = qubit(system=system, grid=jf.Grid.slots(0, 2, 1), objective=jf.Gate([[1j]]))
    assert abs(problem.evaluate().objective - np.exp(-1)) < 1e-14
    assert_allclose(problem.states(), [[1], [np.exp(-5j - 0.5)]], rtol=0, atol=1e-14)


def test_one_slot_and_no_drift():
    problem = qubit(system=jf.System(0 * Z, [X / 2]), grid=jf.Grid.slots(0, 2, 1), guess=[0.4])
    assert_allclose(problem.gradient(), [[np.sin(0.8) / 2]], rtol=1e-13)


def test_operators_that_are_all_zero():
    assert qubit(system=jf.System(0 * Z, [0 * X])).evaluate().objective == 0
