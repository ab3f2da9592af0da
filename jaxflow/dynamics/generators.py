"""The generator G(a) = G0 + Σ a_k G_k of a large system. All that is asked of it is to act."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxflow.dynamics.series import paired, unpaired
from jaxflow.module import Module

Real = Float[Array, "states 2*d"]
Operator = Callable[[Real], Real]


class Dense(Module):
    """Real matrices, for which XLA has far faster matrix-vector code."""

    matrices: Float[Any, "1+operators 2*d 2*d"]

    def at(self, coefficients: Float[Array, " operators"], time: Float[Array, ""]) -> Operator:
        """x ↦ time · G(a) x."""
        matrix = _combine(self.matrices, coefficients, time)
        return lambda x: x @ matrix


class Lindblad(Module):
    """ρ ↦ Aρ + ρA† + Σ CρC† with A = −iH − ½ Σ C†C, never formed as a d² × d² matrix."""

    matrices: Complex[Any, "1+operators d d"]
    jumps: Complex[Any, "jumps d d"]

    def at(self, coefficients: Float[Array, " operators"], time: Float[Array, ""]) -> Operator:
        a, jumps = _combine(self.matrices, coefficients, time), self.jumps

        def apply(x: Real) -> Real:
            rho = unpaired(x).reshape(-1, *a.shape)
            jumped = time * jnp.einsum("cij,mjk,clk->mil", jumps, rho, jumps.conj())
            return paired((a @ rho + rho @ a.conj().T + jumped).reshape(len(x), -1))

        return apply


Generator = Dense | Lindblad


def _combine(matrices: Array, coefficients: Array, time: Array) -> Array:
    weights = time * jnp.insert(coefficients, 0, 1.0)
    return (weights @ matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])
