"""Wave packets by SciPy's ODE solver, with no splitting."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def kinetic_matrix(x, mass=1):
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    return np.fft.ifft(
        k[:, None] ** 2 / (2 * mass) * np.fft.fft(np.eye(len(x)), axis=0), axis=0
    ).real


def path(derivative, initial, edges):
    """The state at each edge. `derivative(n, t, state)` is that in the slot n."""
    states = [np.asarray(initial)]
    for n, span in enumerate(pairwise(edges)):
        found = solve_ivp(
            lambda t, y, n=n: derivative(n, t, y),
            span,
            states[-1],
            "DOP853",
            rtol=1e-11,
            atol=1e-12,
        )
        states.append(found.y[:, -1])
    return np.array(states)


def packet_path(x, potential, initial, edges, mass=1, nonlinearity=0):
    """`potential(n, t)` has its values at the points."""
    kinetic = kinetic_matrix(x, mass)

    def derivative(n, t, psi):
        mean_field = nonlinearity * abs(psi) ** 2 / (x[1] - x[0])
        return -1j * (kinetic @ psi + (potential(n, t) + mean_field) * psi)

    return path(derivative, initial + 0j, edges)


def normalised(values):
    return values / np.linalg.norm(values)


def slope(function, pulse, direction, step=1e-4):
    return (function(pulse + step * direction) - function(pulse - step * direction)) / (2 * step)
