"""Eigenstates and ground states against their analytic values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from tests.stepped.reference import kinetic_matrix, normalised

X = np.linspace(-8, 8, 64, endpoint=False)


def trap(x, u, t):
    return x**2 / 2


@pytest.mark.parametrize("points", [256, 2048], ids=["by a matrix", "without one"])
def test_the_levels_of_a_morse_oscillator(points):
    x = np.linspace(0.8, 8.8, points, endpoint=False)
    system = jf.Wavepacket(x, 1728.5, lambda x, u, t: 0.1994 * np.expm1(-1.189 * (x - 1.821)) ** 2)
    energies, states = system.eigenstates(6)
    quanta = 1.189 * np.sqrt(2 * 0.1994 / 1728.5) * (np.arange(6) + 0.5)
    assert_allclose(energies, quanta - quanta**2 / (4 * 0.1994), rtol=1e-9)
    assert_allclose(states @ states.T, np.eye(6), atol=1e-10)


def test_no_degenerate_level_is_missed_on_three_axes():
    axis = np.linspace(-6, 6, 24, endpoint=False)
    system = jf.Wavepacket((axis,) * 3, potential=lambda r, u, t: sum(x**2 for x in r) / 2)
    assert_allclose(system.eigenstates(5)[0], [1.5, 2.5, 2.5, 2.5, 3.5], atol=1e-6)


def test_the_controls_and_the_time_choose_the_potential_and_the_last_lobe_is_positive():
    system = jf.Wavepacket(X, potential=lambda x, u, t: (x - u[1] * t) ** 2 / 2 - 1j * x**2)
    _, states = system.eigenstates(2, u=[0, 0.5], t=2)
    assert_allclose(states[1], normalised((X - 1) * np.exp(-((X - 1) ** 2) / 2)), atol=1e-9)


@pytest.mark.parametrize(("g", "odd"), [(60, None), (-1, None), (3, 0)])
def test_a_condensate_is_stationary_and_obeys_the_virial_theorem(g, odd):
    x = np.linspace(-9, 9, 128, endpoint=False)
    (energy,), (psi,) = jf.Wavepacket(x, 1, trap, g).eigenstates(odd=odd)
    kinetic = kinetic_matrix(x) @ psi
    mean_field = g * psi**2 / (x[1] - x[0])
    assert_allclose(kinetic + (x**2 / 2 + mean_field) * psi, energy * psi, atol=1e-10)
    assert 2 * psi @ kinetic - psi**2 @ (x**2 - mean_field / 2) == pytest.approx(0, abs=1e-8)
    assert np.count_nonzero(np.diff(np.sign(psi[abs(psi) > 1e-6]))) == (odd is not None)


def test_a_wall_whose_round_off_drowns_the_levels_is_refused():
    system = jf.Wavepacket(X, potential=lambda x, u, t: 1e18 * (abs(x) > 4))
    with pytest.raises(jf.InputError, match="very high wall"):
        system.eigenstates()


def test_attracting_atoms_choose_one_of_two_wells():
    system = jf.Wavepacket(X, 1, lambda x, u, t: (x**2 - 4) ** 2 / 8, nonlinearity=-2)
    _, (psi,) = system.eigenstates()
    assert abs(psi**2 @ X) > 1.5


@pytest.mark.thorough
def test_first_and_second_derivatives():
    def level(omega):
        system = jf.Wavepacket(X, potential=lambda x, u, t: (omega * x) ** 2 / 2)
        energies, states = system.eigenstates(3)
        return energies[2] + states[1] ** 2 @ X**2  # 5ω/2 + 3/2ω

    assert jax.grad(level)(1.2) == pytest.approx(2.5 - 1.5 / 1.2**2, abs=1e-8)
    assert jax.jit(jax.hessian(level))(1.2) == pytest.approx(3 / 1.2**3, abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 2}, "only the lowest state is found"),
        ({"odd": 1}, "the axes run from 0 to 0"),
        ({"odd": 0, "u": [1]}, "not symmetric"),
        ({"count": 0}, "count: give a whole number"),
    ],
)
def test_a_fault_is_refused_by_name(arguments, message):
    system = jf.Wavepacket(X, 1, lambda x, u, t: (x - u[0]) ** 2, nonlinearity=1)
    with pytest.raises(jf.InputError, match=message):
        system.eigenstates(**arguments)
