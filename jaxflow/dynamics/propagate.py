"""Differentiable propagation, and the choice of how to do it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxflow.dynamics.action import Action, Dense, Lindblad
from jaxflow.dynamics.bulk import Bulk, Coefficients, States, Trajectory, Widths
from jaxflow.dynamics.exponentials import Polynomial, Taylor
from jaxflow.dynamics.series import REACH, SAFE_NORM, paired

Propagator = Bulk | Action

# Up to this much of the forward pass's work is kept for the reverse pass, and not done again.
_STORED_BYTES = 2**24


@partial(jax.custom_vjp, nondiff_argnums=(4,))
def propagate(
    propagator: Propagator, coefficients: Coefficients, widths: Widths, initial: States, keep: bool
) -> tuple[States, Trajectory | None]:
    """The final states and, with `keep`, the states at the start of every slot.

    Differentiable in the coefficients and the initial states. The reverse rule scans costates
    back through the slots, so a long or large problem stores no more than its states.
    """
    final, trajectory, _ = propagator.forward(coefficients, widths, initial)
    return final, trajectory if keep else None


def _forward(
    propagator: Propagator, coefficients: Coefficients, widths: Widths, initial: States, keep: bool
) -> Any:
    final, trajectory, prepared = propagator.forward(coefficients, widths, initial, prepare=True)
    return (final, trajectory if keep else None), (propagator, coefficients, widths, prepared)


def _backward(_keep: bool, saved: Any, cotangents: Any) -> Any:
    propagator, *inputs = saved
    initial, gradient = propagator.backward(*inputs, *cotangents)
    return None, gradient, None, initial


propagate.defvjp(_forward, _backward)


@dataclass(frozen=True)
class Equation:
    """The Schrödinger equation for kets or, with jumps, the Lindblad one for flattened ρ."""

    hamiltonians: Complex[np.ndarray, "1+operators d d"]
    jumps: Complex[np.ndarray, "jumps d d"]
    norms: Float[np.ndarray, " 1+operators"]
    offset: float

    @classmethod
    def of(
        cls,
        hamiltonians: Complex[np.ndarray, "1+operators d d"],
        jumps: Complex[np.ndarray, "jumps d d"],
    ) -> Equation:
        """Take the middle of its diagonal off the drift: a global phase, which costs terms."""
        energies = hamiltonians[0].diagonal().real
        offset = (energies.max() + energies.min()) / 2
        hamiltonians = hamiltonians.copy()
        np.fill_diagonal(hamiltonians[0], hamiltonians[0].diagonal() - offset)
        norms = np.array([spectral_norm(h) for h in hamiltonians])
        if len(jumps):
            norms *= 2
            norms[0] += 2 * sum(spectral_norm(c) ** 2 for c in jumps)
        return cls(hamiltonians, jumps, norms, offset)

    @property
    def size(self) -> int:
        """The length of one state."""
        return self.hamiltonians.shape[-1] ** (2 if len(self.jumps) else 1)

    def effective(self) -> Complex[np.ndarray, "1+operators d d"]:
        """−iH, with the jumps' damping added to the drift."""
        generators = -1j * self.hamiltonians
        generators[0] -= sum(c.conj().T @ c for c in self.jumps) / 2
        return generators

    def generators(self) -> Complex[np.ndarray, "1+operators size size"]:
        """The matrices that act on one state."""
        effective = self.effective()
        if not len(self.jumps):
            return effective
        one = np.eye(effective.shape[-1])
        generators = np.array([np.kron(a, one) + np.kron(one, a.conj()) for a in effective])
        generators[0] += sum(np.kron(c, c.conj()) for c in self.jumps)
        return generators


@dataclass(frozen=True)
class Plan:
    """How to propagate. It decides speed and memory; every plan gives the same numbers."""

    kind: Literal["polynomial", "taylor", "action"]
    stores: bool = True
    log_depth: bool = False
    block_bytes: int = 2**20
    degree: int = 7
    safe_norm: float = SAFE_NORM

    @classmethod
    def choose(
        cls,
        equation: Equation,
        norms: Float[np.ndarray, " 1+operators"],
        coefficients: Float[np.ndarray, "slots operators"],
        widths: Float[np.ndarray, " slots"],
        states: int,
        backend: str,
    ) -> Plan:
        """The fastest plan for coefficients of about this size."""
        size = equation.size
        turns = widths * (np.abs(coefficients) @ norms[1:])
        norm = (widths * norms[0] + turns).max()
        accelerator = backend != "cpu"
        single = len(norms) == 2 and len(np.unique(widths)) <= 2 and size <= 16
        # Costs in products with one state. A matrix product counts as fewer than `size` of them,
        # since it runs closer to the processor's peak.
        formed = (7 + np.log2(max(1, norm))) * size / (40 if accelerator else 2)
        applied = max(12, 9 * norm) * states
        fits = size <= (64 if len(equation.jumps) else 512)
        if not (single or size <= 6 or (fits and formed < applied)):
            # Work grows with the norm here, so a wild trial step is refused sooner.
            stores = 160 * len(widths) * states * size <= 8 * _STORED_BYTES
            return cls("action", stores, safe_norm=min(SAFE_NORM, max(1e3, 100 * norm)))
        degree = next((p for p in (7, 11) if 4 * turns.max() <= REACH[p]), 15)
        kind: Any = "polynomial" if single else "taylor"
        stores = 16 * len(widths) * size**2 <= _STORED_BYTES
        return cls(kind, stores, accelerator, 2**27 if accelerator else 2**20, degree)

    def build(self, equation: Equation, widths: Float[np.ndarray, " slots"]) -> Propagator:
        """The propagator for one equation."""
        norms = equation.norms
        if self.kind == "action":
            generator: Dense | Lindblad
            if len(equation.jumps):
                g = equation.effective()
                generator = Lindblad(g[0], g[1:], equation.jumps)
            else:
                g = equation.generators().mT
                g = np.block([[g.real, g.imag], [-g.imag, g.real]])
                generator = Dense(g[0], g[1:])
            return Action(generator, norms, np.float64(self.safe_norm), self.stores)
        generators = equation.generators()
        series: Polynomial | Taylor = Taylor(paired(generators), norms)
        if self.kind == "polynomial":
            series = Polynomial.tabulate(generators, norms, np.unique(widths), self.degree)
        block = max(1, self.block_bytes // (16 * equation.size**2))
        return Bulk(series, block, self.stores, self.log_depth)


def spectral_norm(matrix: Complex[np.ndarray, "d d"]) -> float:
    """The spectral norm or, where that is slow to find, an upper bound on it."""
    if len(matrix) <= 1024:
        return float(np.linalg.norm(matrix, 2))
    return float(np.sqrt(np.linalg.norm(matrix, 1) * np.linalg.norm(matrix, np.inf)))
