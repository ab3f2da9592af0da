"""Propagation by a Taylor series applied to the states, for systems too large to exponentiate."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxflow.dynamics.bulk import Coefficients, States, Trajectory, Widths
from jaxflow.dynamics.exponentials import slot_norms
from jaxflow.dynamics.series import REACH, paired, take, unpaired

Real = Float[Array, "states 2*d"]
Nodes = Float[Array, "nodes states 2*d"]
Operator = Callable[[Real], Real]

# A slot is cut into substeps that this many terms reach (a norm of 3, where the largest term is
# under 5, so that cancellation costs less than a digit).
_TERMS = 28
# The reverse pass keeps this many of a slot's substeps and recomputes those in between.
_KEPT = 8


def _series_sums() -> tuple[np.ndarray, np.ndarray]:
    """Weights on Aʲx that give the substep's change, then the values at ten Gauss nodes.

    Ten nodes integrate to round-off at the largest norm. Going backward the nodes come mirrored,
    and carry the quadrature's weights.
    """
    nodes, weights = np.polynomial.legendre.leggauss(10)
    powers = np.arange(_TERMS + 1)
    factorials = np.cumprod(np.maximum(powers, 1.0))
    change = (powers > 0) / factorials
    forward = ((1 + nodes[:, None]) / 2) ** powers / factorials
    return np.vstack([change, forward]), np.vstack([change, weights[:, None] / 2 * forward[::-1]])


_FORWARD, _BACKWARD = _series_sums()


class Dense(eqx.Module):
    """Generators as real matrices, for which XLA has far faster matrix-vector code."""

    drift: Float[ArrayLike, "2*d 2*d"]
    operators: Float[ArrayLike, "operators 2*d 2*d"]

    def at(self, coefficients: Float[Array, " operators"], time: Float[Array, ""]) -> Operator:
        matrix = time * _combine(self.drift, self.operators, coefficients)
        return lambda x: x @ matrix

    def slope(self, inputs: Real, weights: Real) -> Float[Array, " operators"]:
        """Σ weights · G_k inputs for each operator."""
        flat = jnp.reshape(self.operators, (-1, inputs.shape[1] ** 2))
        return flat @ lax.optimization_barrier(inputs.T @ weights).ravel()


class Lindblad(eqx.Module):
    """ρ ↦ Aρ + ρA† + Σ CρC† with A = −iH − ½ Σ C†C, never formed as a d² × d² matrix."""

    drift: Complex[ArrayLike, "d d"]
    operators: Complex[ArrayLike, "operators d d"]
    jumps: Complex[ArrayLike, "jumps d d"]

    def at(self, coefficients: Float[Array, " operators"], time: Float[Array, ""]) -> Operator:
        a, jumps = _combine(self.drift, self.operators, coefficients), jnp.asarray(self.jumps)

        def apply(x: Real) -> Real:
            rho = unpaired(x).reshape(-1, *a.shape)
            jumped = jnp.einsum("cij,mjk,clk->mil", jumps, rho, jumps.conj())
            return time * paired((a @ rho + rho @ a.conj().T + jumped).reshape(len(x), -1))

        return apply

    def slope(self, inputs: Real, weights: Real) -> Float[Array, " operators"]:
        """Σ weights · (A_k ρ + ρ A_k†) for each operator."""
        rho, mu = (unpaired(x).reshape(-1, *jnp.shape(self.drift)) for x in (inputs, weights))
        both = jnp.einsum("mik,mjk->ij", mu.conj(), rho) + jnp.einsum("mki,mkj->ij", mu, rho.conj())
        return jnp.sum(self.operators * both, axis=(1, 2)).real


class Action(eqx.Module):
    """The same interface as `Bulk`. Terms and substeps follow each slot's norm at run time.

    The gradient is ∫ λ(t)·G_k x(t) dt over each substep, by Gauss quadrature. With `stores`, the
    forward pass keeps x at the nodes of each slot's last substep, which is often its only one.
    """

    generator: Dense | Lindblad
    norms: Float[ArrayLike, " 1+operators"]
    safe_norm: Float[ArrayLike, ""]
    stores: bool = eqx.field(static=True)

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States, prepare: bool = False
    ) -> tuple[States, Trajectory, Any]:
        def step(x: Real, slot: Any) -> tuple[Real, Any]:
            a, time, substeps, terms = slot
            operator = self.generator.at(a, time)
            last, nodes = _through(operator, terms, _advance(operator, terms, substeps - 1, x))
            return last, (x, nodes if prepare and self.stores else None)

        final, prepared = lax.scan(step, paired(initial), self._slots(coefficients, widths))
        return unpaired(final), unpaired(prepared[0]), prepared

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        prepared: Any,
        costates: States,
        sources: Trajectory | None,
    ) -> tuple[States, Coefficients]:
        def step(costate: Real, slot: Any) -> tuple[Real, Float[Array, " operators"]]:
            plan, (x, nodes), source = slot
            costate, gradient = self._pull_slot(plan, x, nodes, costate)
            return costate if source is None else costate + source, gradient

        # Conjugation turns JAX's pairing of complex cotangents into a real dot product.
        sources = None if sources is None else paired(sources.conj())
        slots = (self._slots(coefficients, widths), prepared, sources)
        first, gradient = lax.scan(step, paired(costates.conj()), slots, reverse=True)
        return unpaired(first).conj(), gradient

    def _slots(self, coefficients: Coefficients, widths: Widths) -> tuple[Array, ...]:
        """Each slot's coefficients, substep length (NaN if unsafe), substeps and terms."""
        norms = slot_norms(self.norms, coefficients, widths)
        safe = norms <= self.safe_norm
        substeps = jnp.where(safe, jnp.maximum(1, jnp.ceil(norms / REACH[_TERMS])), 1)
        terms = 3 + jnp.sum((norms / substeps)[:, None] > REACH[3:_TERMS], axis=1)
        time = jnp.where(safe, widths / substeps, jnp.nan)
        return coefficients, time, substeps.astype(int), terms

    def _pull_slot(
        self, plan: tuple[Array, ...], x: Real, stored: Nodes | None, costate: Real
    ) -> tuple[Real, Float[Array, " operators"]]:
        a, time, substeps, terms = plan
        operator = self.generator.at(a, time)
        transpose = jax.linear_transpose(operator, x)

        def pull(carry: tuple[Real, Array], nodes: Nodes) -> tuple[Real, Array]:
            costate, mirrored = _through(lambda y: transpose(y)[0], terms, carry[0], _BACKWARD)
            flat = [array.reshape(-1, x.shape[1]) for array in (nodes, mirrored)]
            return costate, carry[1] + time * self.generator.slope(*flat)

        def recomputing(carry: tuple[Real, Array], count: Array) -> tuple[Real, Array]:
            """Pull back through the slot's first `count` substeps."""
            stride = lax.div(count - 1, _KEPT) + 1
            kept = lax.fori_loop(
                1,
                lax.div(count - 1, stride) + 1,
                lambda i, kept: _put(kept, i, _advance(operator, terms, stride, take(kept, i - 1))),
                jnp.broadcast_to(x, (_KEPT, *x.shape)),
            )

            def substep(done: Array, carry: tuple[Real, Array]) -> tuple[Real, Array]:
                i = count - 1 - done
                start = _advance(
                    operator, terms, lax.rem(i, stride), take(kept, lax.div(i, stride))
                )
                return pull(carry, _through(operator, terms, start)[1])

            return lax.fori_loop(0, count, substep, carry)

        carry = costate, jnp.zeros_like(a)
        if stored is None:
            return recomputing(carry, substeps)
        return lax.cond(
            substeps > 1, recomputing, lambda c, _: c, pull(carry, stored), substeps - 1
        )


def _advance(operator: Operator, terms: Int[Array, ""], substeps: Int[Array, ""], x: Real) -> Real:
    """Apply the series, summed by Horner's rule, `substeps` times."""

    def substep(_: int, x: Real) -> Real:
        return lax.fori_loop(0, terms, lambda j, y: x + operator(y) / (terms - j), x)

    return lax.fori_loop(0, substeps, substep, x)


def _through(
    operator: Operator, terms: Int[Array, ""], x: Real, sums: np.ndarray = _FORWARD
) -> tuple[Real, Nodes]:
    """The state after one substep, and at its quadrature nodes."""
    powers = jnp.zeros((_TERMS + 1, *x.shape)).at[0].set(x)
    powers = lax.fori_loop(0, terms, lambda j, p: _put(p, j + 1, operator(take(p, j))), powers)
    values = jnp.tensordot(sums, powers, 1)
    return x + values[0], values[1:]


def _combine(drift: Any, operators: Any, coefficients: Float[Array, " operators"]) -> Array:
    return sum((a * operators[k] for k, a in enumerate(coefficients)), drift)


def _put(stack: Array, index: Int[Array, ""], entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, entry, index, 0, allow_negative_indices=False)
