"""What unitaries can make of a state. They keep its eigenvalues, and that bounds tr(Oρ)."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import AnyArray, Scalar, constant, is_traced, namespace
from jaxflow.dynamics.series import States
from jaxflow.module import Module

# Eigenvalues rise, as `eigh` gives them. Those of ρ, its weights, may lack any zeros.
Spectrum = Float[AnyArray, " d"]
Weights = Float[AnyArray, " states"]


def eigensystem(operator: Complex[AnyArray, "d d"]) -> tuple[Spectrum, Complex[AnyArray, "d d"]]:
    """The eigenvalues with their first derivative, and the eigenvectors without any."""
    known = constant(operator)
    values, vectors = namespace(known).linalg.eigh(known)
    if is_traced(operator):
        values = values + (vectors.conj() * ((operator - known) @ vectors)).sum(0).real
    return values, vectors


def expectation_range(values: Spectrum, weights: Weights) -> tuple[Scalar, Scalar]:
    """The least and the greatest tr(OUρU†): the two spectra in opposite orders, and in the same."""
    count = len(weights)
    return values[:count] @ weights[::-1], values[-count:] @ weights


class Shortfall(Module):
    """Residuals of ρ's propagated eigenvectors ψⱼ, with ‖r‖² = (the greatest tr Oρ) − tr Oρ.

    The populations |⟨oᵢ|ψⱼ⟩|² of O's eigenvectors add up to 1 over i and over j. So the shortfall
    is Σ cᵢⱼ |⟨oᵢ|ψⱼ⟩|², with the reduced costs c ≥ 0 of the best assignment of states to levels.
    They vanish on that assignment. Nothing here has a derivative, and J needs none.

    Attributes:
        levels: the eigenvectors oᵢ, as columns.
        roots: √cᵢⱼ, with a row for each state.
        vacancies: √c·oᵢ for ρ's null space, which is not propagated. Only the top levels have one.
    """

    levels: Complex[AnyArray, "d d"]
    roots: Float[AnyArray, "states d"]
    vacancies: Complex[AnyArray, "top d"]

    @classmethod
    def of(cls, values: Spectrum, levels: Complex[AnyArray, "d d"], weights: Weights) -> Shortfall:
        values = constant(values)
        weights = constant(weights)
        xp = namespace(values, weights)
        empty = len(values) - len(weights)
        padded = xp.pad(weights, (empty, 0))
        prices = xp.pad(xp.cumsum(xp.diff(values) * padded[:-1]), (1, 0))
        rises = values - values[empty:, None]
        costs = prices - prices[empty:, None] - weights[:, None] * rises
        top = slice(empty + 1, None) if empty else slice(0)
        vacancies = xp.sqrt(abs(prices[top, None])) * levels.T[top]
        return cls(levels, xp.sqrt(xp.maximum(costs, 0)), vacancies)

    @property
    def size(self) -> int:
        return self.roots.size + self.vacancies.size

    def __call__(self, states: States) -> Complex[Array, " size"]:
        misplaced = self.roots * (states @ self.levels.conj())
        if not self.vacancies.size:
            return misplaced.ravel()
        unfilled = self.vacancies - self.vacancies @ states.conj().T @ states
        return jnp.append(misplaced, unfilled)
