"""The equation of motion, and the choice of how to propagate it."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxflow.arrays import constant, is_traced, namespace
from jaxflow.dynamics.action import Action
from jaxflow.dynamics.batched import Batched
from jaxflow.dynamics.exponentials import Polynomial, Taylor
from jaxflow.dynamics.generators import Dense, Generator, Lindblad
from jaxflow.dynamics.propagate import Propagator
from jaxflow.dynamics.series import SAFE_NORM, THETA, Coefficients, Widths, paired, slot_norms

Matrices = Complex[Any, "members 1+operators d d"]

# Up to this much of the forward pass's work is kept for the reverse pass, and not done again.
_STORED_BYTES = 2**24


class Equation(NamedTuple):
    """Each member's Schrödinger equation for kets or, with jumps, its Lindblad one for flat ρ."""

    hamiltonians: Matrices
    jumps: Complex[Any, "jumps d d"]
    norms: Float[Any, "members 1+operators"]
    offsets: Float[Any, " members"]

    @classmethod
    def of(cls, hamiltonians: Matrices, jumps: Complex[Any, "jumps d d"]) -> Equation:
        """Take the middle of its diagonal off each drift: a global phase, which costs terms."""
        _, terms, d, _ = hamiltonians.shape
        energies = constant(hamiltonians[:, 0].diagonal(0, 1, 2).real)
        offsets, first = (energies.max(1) + energies.min(1)) / 2, np.arange(terms) == 0
        hamiltonians = hamiltonians - (offsets[:, None] * first)[..., None, None] * np.eye(d)
        norms = _spectral_norms(hamiltonians)
        if len(jumps):
            norms = 2 * (norms + first * (_spectral_norms(jumps) ** 2).sum())
        return cls(hamiltonians, jumps, norms, offsets)

    @property
    def size(self) -> int:
        """The length of one state."""
        return self.hamiltonians.shape[-1] ** (2 if len(self.jumps) else 1)

    def effective(self) -> Matrices:
        """−iH, with the jumps' damping added to the drift."""
        return self._add_to_drift(-1j * self.hamiltonians, -self.jumps.conj().mT @ self.jumps / 2)

    def generators(self) -> Matrices:
        """The matrices that act on one state."""
        a, jumps = self.effective(), self.jumps
        if not len(jumps):
            return a
        kron, one = namespace(a).kron, np.eye(a.shape[-1])
        return self._add_to_drift(
            kron(a, one) + kron(one, a.conj()), [kron(c, c.conj()) for c in jumps]
        )

    def _add_to_drift(self, matrices: Matrices, terms: Any) -> Matrices:
        first = np.arange(matrices.shape[1])[:, None, None] == 0
        return matrices + first * sum(terms) if len(terms) else matrices


class Plan(NamedTuple):
    """How to propagate. It decides speed and memory; every plan gives the same numbers."""

    kind: Literal["polynomial", "taylor", "action"]
    stores: bool = True
    log_depth: bool = False
    block_bytes: int = 2**20
    degree: int = 7

    @classmethod
    def choose(
        cls,
        equation: Equation,
        coefficients: Coefficients,
        widths: Widths,
        states: int,
        backend: str,
    ) -> Plan:
        """The fastest plan for coefficients of about this size, or for a norm of 1 if unknown."""
        size, norms, accelerator = equation.size, constant(equation.norms).max(0), backend != "cpu"
        bound = slot_norms(norms, coefficients, widths).max()
        norm = 1.0 if is_traced(bound) else float(bound)
        known = not is_traced(equation, widths)
        single = known and len(norms) == 2 and len(np.unique(widths)) <= 2 and size <= 16
        # Costs in products with one state. A matrix product counts as fewer than `size` of them,
        # since it runs closer to the processor's peak.
        formed = (7 + np.log2(max(1, norm))) * size / (40 if accelerator else 2)
        applied = max(12, 9 * norm) * states
        fits = size <= (64 if len(equation.jumps) else 512)
        if not (single or size <= 6 or (fits and formed < applied)):
            return cls("action", 160 * len(widths) * states * size <= 8 * _STORED_BYTES)
        turn = constant(widths * (abs(coefficients) @ norms[1:])).max()
        degree = next((p for p in (7, 11) if is_traced(turn) or 4 * turn <= THETA[p]), 15)
        kind: Any = "polynomial" if single else "taylor"
        stores = 16 * len(widths) * size**2 <= _STORED_BYTES
        return cls(kind, stores, accelerator, 2**27 if accelerator else 2**20, degree)

    def build(self, equation: Equation, widths: Widths, safe_norm: Any = SAFE_NORM) -> Propagator:
        """The propagators of all the members, which lie along the first axis of every leaf."""
        norms, jumps, xp = constant(equation.norms), equation.jumps, namespace(equation, safe_norm)
        if self.kind == "action":
            generator: Generator
            if len(jumps):
                shared = xp.broadcast_to(jumps, (len(norms), *jumps.shape))
                generator = Lindblad(equation.effective(), shared)
            else:
                g = equation.generators().mT
                generator = Dense(xp.concatenate([paired(g), paired(1j * g)], axis=-2))
            return Action(generator, norms, xp.full(len(norms), safe_norm), self.stores)
        series: Polynomial | Taylor = Taylor(paired(equation.generators()), norms)
        if self.kind == "polynomial":
            series = Polynomial.tabulate(
                equation.generators(), norms, np.unique(widths), self.degree
            )
        block = max(1, self.block_bytes // (16 * equation.size**2))
        return Batched(series, block, self.stores, self.log_depth)


def _spectral_norms(matrices: Complex[Any, "*many d d"]) -> Float[Any, "*many"]:
    """The spectral norms or, where they are slow to find, upper bounds on them."""
    known = constant(matrices)
    xp = namespace(known)
    if matrices.shape[-1] > 1024:
        return (abs(matrices).sum(-1).max(-1) * abs(matrices).sum(-2).max(-1)) ** 0.5
    if not is_traced(matrices):
        return xp.linalg.norm(known, 2, axis=(-2, -1))
    left, _, right = xp.linalg.svd(known)  # u†Mv has a derivative where singular values coincide.
    return (left[..., :, :1].conj() * matrices * right[..., :1, :].conj()).sum((-2, -1)).real
