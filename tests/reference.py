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


def transfer_gradient(drift, operator, pulse, widths, initial, target):
    """J = |⟨target|U|initial⟩|² and δJ/δu, by Daleckii and Krein's derivative of each slot."""
    energies, bases = np.linalg.eigh(drift + pulse[:, None, None] * operator)
    angles, back = energies * widths[:, None], bases.conj().mT
    steps = bases * np.exp(-1j * angles)[:, None] @ back
    means, gaps = ((angles[:, :, None] + s * angles[:, None]) / 2 for s in (1, -1))
    slopes = bases @ (-1j * np.exp(-1j * means) * np.sinc(gaps / np.pi) * (back @ operator @ bases))
    kets, bras = [initial], [target.conj()]
    for step, later in zip(steps, steps[::-1], strict=True):
        kets.append(step @ kets[-1])
        bras.append(bras[-1] @ later)
    overlap = target.conj() @ kets[-1]
    changes = np.einsum("ni,nij,nj->n", bras[-2::-1], slopes @ back, kets[:-1])
    return abs(overlap) ** 2, 2 * (overlap.conj() * changes).real


def flow_step(rows, envelope, widths, eps):
    """The paper's Γ and velocity, for the gradients of J and of each constraint."""
    gram = (rows * envelope * widths) @ rows.T
    first = np.linalg.solve(gram + eps**2 * np.eye(len(rows)), np.eye(len(rows))[0])
    return gram, envelope * gram[0, 0] * (first @ rows)
