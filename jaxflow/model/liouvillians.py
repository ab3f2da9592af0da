"""QuTiP's superoperators, taken apart into a Hamiltonian and jumps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.inputs import Matrix, OperatorLike, as_complex, is_qobj

_ROUND_OFF = 1e-13
# The work of propagation grows with Σ‖C‖². Their traces may raise that by this factor.
_MOST_GROWTH = 1000
# Smaller singular values, relative to the largest, count as zero in the fit of those traces.
_RANK_TOLERANCE = 1e-10
# Matrices whose overlap, relative to their norms, is smaller than this are orthogonal.
_ORTHOGONAL = 1e-9
# The memory that splitting a superoperator takes, for each of its entries.
_BYTES_PER_ENTRY = 200.0


class LindbladForm(NamedTuple):
    """dρ/dt = −i[H, ρ] + Σ (CρC† − ½{C†C, ρ}). Entries below `noise` are round-off."""

    hamiltonian: Matrix
    jumps: list[Matrix]
    noise: float

    def as_dissipator(self) -> "LindbladForm":
        """The same with H = 0, if jumps with traces can stand for it; otherwise unchanged.

        Adding a number a to a jump C adds (i/2)(a*C − aC†) to the Hamiltonian.
        """
        zero = 0 * self.hamiltonian
        tolerance = len(zero) * self.noise
        if abs(self.hamiltonian).max() <= tolerance:
            return self._replace(hamiltonian=zero)
        if not self.jumps:
            return self
        jumps = np.array(self.jumps)
        adjoints = jumps.conj().mT
        effects = np.concatenate([0.5j * (jumps - adjoints), 0.5 * (jumps + adjoints)])
        # A Hermitian matrix is known by the real one Re + Im.
        columns = (effects.real + effects.imag).reshape(len(effects), -1).T
        wanted = (self.hamiltonian.real + self.hamiltonian.imag).ravel()
        parts = np.linalg.lstsq(columns, wanted, rcond=_RANK_TOLERANCE)[0]
        is_exact = abs(columns @ parts - wanted).max() <= tolerance
        is_modest = parts @ parts <= _MOST_GROWTH * np.sum(abs(jumps) ** 2)
        if not (is_exact and is_modest):
            return self
        real, imaginary = parts.reshape(2, -1, 1, 1)
        shifted = jumps + (real + 1j * imaginary) * np.eye(len(zero))
        return self._replace(hamiltonian=zero, jumps=list(shifted))


def is_superoperator(value: object) -> bool:
    return is_qobj(value) and value.issuper


def lindblad_form(liouvillian: OperatorLike, key: str) -> LindbladForm:
    """The traceless H and the traceless jumps of a superoperator, from its Choi matrix."""
    if liouvillian.superrep != "super" or liouvillian.dims[0] != liouvillian.dims[1]:
        raise InputError(f"{key}: give a Liouvillian, such as qutip.liouvillian(H, c_ops).")
    matrix = _entries(liouvillian, key)
    d = math.isqrt(len(matrix))
    # QuTiP stacks columns. The Choi matrix is |K⟩⟨1| + |1⟩⟨K| + Σ|C⟩⟨C|, for Kρ + ρK† + Σ CρC†.
    choi = matrix.reshape(d, d, d, d).transpose(1, 3, 0, 2).reshape(d * d, d * d)
    one = np.eye(d).ravel()
    noise = _ROUND_OFF * abs(choi).max()
    traceless = np.eye(d * d) - np.outer(one, one) / d
    rates, vectors = np.linalg.eigh(traceless @ choi @ traceless)
    jumps = (vectors * np.sqrt(abs(rates))).T[rates > noise].reshape(-1, d, d)
    effective = (traceless @ choi @ one).reshape(d, d) / d
    hamiltonian = 0.5j * (effective - effective.conj().T)

    # Only a superoperator of Lindblad's form is given back by these parts.
    effective = (-1j * hamiltonian - sum(c.conj().T @ c for c in jumps) / 2).ravel()
    rebuilt = np.outer(effective, one) + np.outer(one, effective.conj())
    rebuilt += jumps.reshape(-1, d * d).T @ jumps.reshape(-1, d * d).conj()
    if abs(rebuilt - choi).max() > 10 * d * noise:
        raise InputError(
            f"{key}: this superoperator is not of Lindblad's form, with rates of at least 0. "
            "Build it with qutip.liouvillian(H, c_ops)."
        )
    return LindbladForm(
        hamiltonian * (abs(hamiltonian) > noise / 100),
        [c * (abs(c) > _ROUND_OFF * abs(c).max()) for c in jumps],
        noise,
    )


def split_drift(parts: Sequence[object]) -> tuple[list[object], list[Matrix]]:
    """The drift's constant parts as Hamiltonians, and the jumps of any Liouvillians among them."""
    hamiltonians: list[object] = []
    jumps: list[Matrix] = []
    for part in parts:
        if is_superoperator(part):
            form = lindblad_form(part, "system.drift")
            hamiltonians.append(form.hamiltonian)
            jumps += form.jumps
        else:
            hamiltonians.append(part)
    return hamiltonians, jumps


def split_dissipators(given: Sequence[object]) -> tuple[list[Matrix], list[object]]:
    """The Hamiltonians in superoperators that no jump can stand for, and all the jumps."""
    shifts: list[Matrix] = []
    jumps: list[object] = []
    for jump in given:
        if is_superoperator(jump):
            form = lindblad_form(jump, "system.jumps").as_dissipator()
            jumps += form.jumps
            if form.hamiltonian.any():
                shifts.append(form.hamiltonian)
        else:
            jumps.append(jump)
    return shifts, jumps


def as_hamiltonian(value: OperatorLike, key: str) -> OperatorLike:
    """An operator as it is, or the H of a superoperator −i[H, ρ]."""
    if not is_superoperator(value):
        return value
    matrix = _entries(value, key)
    d = math.isqrt(len(matrix))
    hamiltonian = 1j * np.einsum("jijk->ik", matrix.reshape(d, d, d, d)) / d
    commutator = -1j * (np.kron(np.eye(d), hamiltonian) - np.kron(hamiltonian.T, np.eye(d)))
    if abs(commutator - matrix).max() > 10 * _ROUND_OFF * abs(matrix).max():
        raise InputError(f"{key}: a decay rate cannot vary in time. Give a Hamiltonian here.")
    return hamiltonian


def could_be_a_trace(change: Matrix, jumps: tuple[Matrix, ...]) -> bool:
    """Whether traces of these jumps could account for a part of this change of H."""
    size = np.linalg.norm(change)
    return any(abs(np.vdot(c, change)) > _ORTHOGONAL * size * np.linalg.norm(c) for c in jumps)


def _entries(superoperator: OperatorLike, key: str) -> Complex[np.ndarray, "d*d d*d"]:
    needed = _BYTES_PER_ENTRY * math.prod(superoperator.shape)
    resources.check_memory(needed, f"{key}: splitting it", "Give H and the jumps themselves.")
    return as_complex(superoperator.full(), key)
