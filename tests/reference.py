"""Independent answers to test against. Nothing here imports jaxflow."""

import numpy as np
from scipy.linalg import expm


def hermitian(random, d, norm=1.0):
    """A random complex Hermitian matrix with the given spectral norm."""
    matrix = random.normal(size=(d, d)) + 1j * random.normal(size=(d, d))
    matrix = matrix + matrix.conj().T
    return matrix * norm / np.linalg.norm(matrix, 2)


def ket(random, d):
    vector = random.normal(size=d) + 1j * random.normal(size=d)
    return vector / np.linalg.norm(vector)


def propagator(drift, operators, coefficients, widths):
    """U(T) by SciPy's expm, for coefficients shaped (operators, slots)."""
    hamiltonians = drift + np.tensordot(np.transpose(coefficients), np.array(operators), 1)
    total = np.eye(len(drift), dtype=complex)
    for step in expm(-1j * np.asarray(widths)[:, None, None] * hamiltonians):
        total = step @ total
    return total


def read_csv(path):
    """The slot widths and the pulse, shaped (controls, slots), of a pulse.csv."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8")
    return table[:, 1] - table[:, 0], table[:, 2:].T
