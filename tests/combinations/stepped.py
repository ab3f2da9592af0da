"""A draft's matrices, stated to jaxflow as a wave packet or as an ODE."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxflow as jf
from tests.stepped.reference import kinetic_matrix

OF_A_LINE = ("time_constant", "response", "function")
PARTS = {"operator": jnp.positive, "squared": jnp.square}


def points(levels):
    return 2.0 * np.arange(levels)


def _dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _varying(drift, drives, read):
    """H less the constant drift as a function of u and t, that drift, and the drives' lines."""
    constant, *terms = drift if isinstance(drift, list) else [drift]
    in_time = [read(_dense(operator)) for operator, _ in terms]  # Each is multiplied by sin t.
    driven = [
        (k, function, read(getattr(drive, part)))
        for k, drive in enumerate(drives)
        for part, function in PARTS.items()
        if getattr(drive, part) is not None
    ]

    def varying(u, t):
        return sum(f(u[k]) * h for k, f, h in driven) + sum(jnp.sin(t) * h for h in in_time)

    lines = [jf.Drive(**{key: getattr(drive, key) for key in OF_A_LINE}) for drive in drives]
    return varying, _dense(constant), lines


def as_wave_packet(drift, controls, lossy=False, jumps=()):
    """The drift is a kinetic energy and a diagonal, and every other operator is diagonal."""
    varying, constant, lines = _varying(drift, controls, lambda matrix: matrix.diagonal().real)
    x = points(len(constant))
    mass = kinetic_matrix(x)[0, 1] / constant[0, 1].real
    well = (constant - kinetic_matrix(x, mass)).diagonal()
    well = well if lossy else well.real
    return jf.Wavepacket(x, mass, lambda x, u, t: well + varying(u, t), controls=lines)


def as_ode(drift, controls, jumps=()):
    varying, constant, lines = _varying(drift, controls, np.asarray)
    return jf.ODE(lambda psi, u, t: -1j * (constant + varying(u, t)) @ psi, controls=lines)
