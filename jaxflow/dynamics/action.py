"""Propagation by a Taylor series applied to the states, for systems too large to exponentiate."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxflow.dynamics.bulk import Coefficients, States, Trajectory, Widths
from jaxflow.dynamics.exponentials import slot_norms
from jaxflow.dynamics.series import REACH

Real = Float[Array, "states 2*d"]
Operator = Callable[[Real], Real]

# A slot is cut into substeps that this many terms reach (a norm of 3, where the largest term is
# under 5, so that cancellation costs less than a digit).
_TERMS = 28
# The reverse pass keeps this many of a slot's substeps and recomputes those in between.
_KEPT = 8


class Dense(eqx.Module):
    """Generators as real matrices, for which XLA has far faster matrix-vector code."""

    matrices: Float[ArrayLike, "1+operators 2*d 2*d"]

    def at(self, coefficients: Float[Array, " operators"], time: Float[Array, ""]) -> Operator:
        matrix = time * _combine(self.matrices, coefficients)
        return lambda x: x @ matrix


class Lindblad(eqx.Module):
    """ρ ↦ Aρ + ρA† + Σ CρC† with A = −iH − ½ Σ C†C, never formed as a d² × d² matrix."""

    generators: Complex[ArrayLike, "1+operators d d"]
    jumps: Complex[ArrayLike, "jumps d d"]

    def at(self, coefficients: Float[Array, " operators"], time: Float[Array, ""]) -> Operator:
        a, jumps = _combine(self.generators, coefficients), jnp.asarray(self.jumps)

        def apply(x: Real) -> Real:
            rho = _to_complex(x).reshape(-1, *a.shape)
            jumped = jnp.einsum("cij,mjk,clk->mil", jumps, rho, jumps.conj())
            return time * _to_real((a @ rho + rho @ a.conj().T + jumped).reshape(len(x), -1))

        return apply


class Action(eqx.Module):
    """The same interface as `Bulk`. Terms and substeps follow each slot's norm at run time."""

    generator: Dense | Lindblad
    norms: Float[ArrayLike, " 1+operators"]
    safe_norm: Float[ArrayLike, ""]

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States
    ) -> tuple[States, Trajectory]:
        def step(x: Real, slot: Any) -> tuple[Real, Real]:
            a, time, substeps, terms = slot
            return _advance(self.generator.at(a, time), terms, substeps, x), x

        final, entering = lax.scan(step, _to_real(initial), self._slots(coefficients, widths))
        return _to_complex(final), _to_complex(entering)

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        trajectory: Trajectory,
        costates: States,
        sources: Trajectory | None,
    ) -> tuple[States, Coefficients]:
        def step(costate: Real, slot: Any) -> tuple[Real, Float[Array, " operators"]]:
            plan, x, source = slot
            costate, gradient = self._pull_slot(*plan, x, costate)
            return costate if source is None else costate + source, gradient

        # Conjugation turns JAX's pairing of complex cotangents into a real dot product.
        slots = (
            self._slots(coefficients, widths),
            _to_real(trajectory),
            None if sources is None else _to_real(sources.conj()),
        )
        first, gradient = lax.scan(step, _to_real(costates.conj()), slots, reverse=True)
        return _to_complex(first).conj(), gradient

    def _slots(self, coefficients: Coefficients, widths: Widths) -> tuple[Array, ...]:
        norms = slot_norms(self.norms, coefficients, widths)
        safe = norms <= self.safe_norm
        substeps = jnp.where(safe, jnp.maximum(1, jnp.ceil(norms / REACH[_TERMS])), 1)
        terms = 3 + jnp.sum((norms / substeps)[:, None] > REACH[3:_TERMS], axis=1)
        return (
            coefficients,
            jnp.where(safe, widths / substeps, jnp.nan),
            substeps.astype(int),
            terms,
        )

    def _pull_slot(
        self,
        a: Float[Array, " operators"],
        time: Float[Array, ""],
        substeps: Int[Array, ""],
        terms: Int[Array, ""],
        x: Real,
        costate: Real,
    ) -> tuple[Real, Float[Array, " operators"]]:
        operator = self.generator.at(a, time)
        stride = -(-substeps // _KEPT)
        kept = lax.fori_loop(
            1,
            -(-substeps // stride),
            lambda i, kept: kept.at[i].set(_advance(operator, terms, stride, kept[i - 1])),
            jnp.broadcast_to(x, (_KEPT, *x.shape)),
        )

        def substep(done: Int[Array, ""], carry: Any) -> Any:
            costate, gradient = carry
            i = substeps - 1 - done
            start = _advance(operator, terms, i % stride, kept[i // stride])
            costate, inputs, weights = _pull_series(operator, terms, start, costate)
            # All the terms meet the operators in one matrix product.
            slope = jax.grad(lambda a: jnp.vdot(weights, self.generator.at(a, time)(inputs)))(a)
            return costate, gradient + slope

        return lax.fori_loop(0, substeps, substep, (costate, jnp.zeros_like(a)))


def _advance(operator: Operator, terms: Int[Array, ""], substeps: Int[Array, ""], x: Real) -> Real:
    """Apply the series, summed by Horner's rule, `substeps` times."""

    def substep(_: int, x: Real) -> Real:
        return lax.fori_loop(0, terms, lambda j, y: x + operator(y) / (terms - j), x)

    return lax.fori_loop(0, substeps, substep, x)


def _pull_series(
    operator: Operator, terms: Int[Array, ""], x: Real, costate: Real
) -> tuple[Real, Real, Real]:
    """Reverse one substep: the earlier costate, the operator's inputs and its outputs' cotangents."""
    blank = jnp.zeros((_TERMS, *x.shape))
    transpose = jax.linear_transpose(operator, x)

    def up(j: Int[Array, ""], carry: Any) -> Any:
        y, inputs = carry
        return x + operator(y) / (terms - j), inputs.at[terms - 1 - j].set(y)

    def down(j: Int[Array, ""], carry: Any) -> Any:
        total, weight, weights = carry
        pulled = transpose(weight)[0]
        return total + pulled, pulled / (j + 2), weights.at[j].set(weight)

    _, inputs = lax.fori_loop(0, terms, up, (x, blank))
    change, _, weights = lax.fori_loop(0, terms, down, (jnp.zeros_like(x), costate, blank))
    return costate + change, inputs.reshape(-1, x.shape[-1]), weights.reshape(-1, x.shape[-1])


def _combine(matrices: ArrayLike, coefficients: Float[Array, " operators"]) -> Array:
    matrices = jnp.asarray(matrices)
    return matrices[0] + jnp.tensordot(coefficients, matrices[1:], 1)


def _to_real(x: Complex[Array, "... d"]) -> Float[Array, "... 2*d"]:
    return jnp.concatenate([x.real, x.imag], axis=-1)


def _to_complex(x: Float[Array, "... 2*d"]) -> Complex[Array, "... d"]:
    return lax.complex(*jnp.split(x, 2, axis=-1))
