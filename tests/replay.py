"""Pulses in continuous time, by SciPy's ODE solver. It shares nothing with jaxflow."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

X = np.array([[0, 1], [1, 0j]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1 + 0j])
LOWER = np.array([[0, 1], [0, 0j]])


def integrated(derivative, state, breaks, tolerance=1e-12):
    """The state at each break. The derivative may jump there, so it is asked only between them."""
    state = np.asarray(state, complex)
    path = [state]
    for first, last in pairwise(breaks):
        inside = first + 1e-13 * (last - first), last - 1e-13 * (last - first)

        def flat(t, y, inside=inside):
            return derivative(np.clip(t, *inside), y.reshape(state.shape)).ravel()

        options = {"method": "DOP853", "rtol": tolerance, "atol": tolerance / 10}
        found = solve_ivp(flat, (first, last), path[-1].ravel(), **options)
        path.append(found.y[:, -1].reshape(state.shape))
    return np.array(path)


def kets(hamiltonian, initial, breaks, tolerance=1e-12):
    """One ket, or several as columns."""
    return integrated(lambda t, ket: -1j * hamiltonian(t) @ ket, initial, breaks, tolerance)


def densities(hamiltonian, jumps, initial, breaks):
    def lindblad(t, rho):
        h = hamiltonian(t) - 0.5j * sum(c.conj().T @ c for c in jumps)
        return -1j * (h @ rho - rho @ h.conj().T) + sum(c @ rho @ c.conj().T for c in jumps)

    return integrated(lindblad, initial, breaks)


def held(samples, edges):
    """A staircase that is zero outside its edges."""
    levels = np.r_[0, samples, 0]
    return lambda t: levels[np.searchsorted(edges, t, "right")]


def through(response, samples, edges):
    """A staircase behind a line, as the sum of the answers to its steps."""
    steps = np.diff(np.r_[0, samples, 0])
    return lambda t: sum(s * response(t - e) for s, e in zip(steps, edges, strict=True) if t >= e)


def breaks_of(*times):
    """All these times in order, without those that differ by round-off."""
    merged = np.sort(np.concatenate([np.ravel(some) for some in times]))
    return merged[np.diff(merged, prepend=-np.inf) > 1e-11]
