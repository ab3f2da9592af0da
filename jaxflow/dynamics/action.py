"""Propagation by a Taylor series applied to the states, for systems too large to exponentiate."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxflow.dynamics.generators import Generator, Operator, Real
from jaxflow.dynamics.series import (
    THETA,
    Coefficients,
    States,
    Trajectory,
    Widths,
    paired,
    slot_norms,
    take,
    unpaired,
)
from jaxflow.module import Module

Nodes = Float[Array, "nodes states 2*d"]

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


class Action(Module):
    """The same interface as `Batched`. Terms and substeps follow each slot's norm at run time.

    The derivative is δJ = ∫ λ(t)·δG x(t) dt over each substep, by Gauss quadrature. With `stores`,
    the forward pass keeps x at the nodes of each slot's last substep, which is often its only one.
    """

    generator: Generator
    norms: Float[Any, " 1+operators"]
    safe_norm: Float[Any, ""]
    stores: bool = eqx.field(static=True)

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States
    ) -> tuple[States, Trajectory, Any]:
        def step(x: Real, slot: Any) -> tuple[Real, Any]:
            a, time, substeps, terms = slot
            operator = self.generator.at(a, time)
            last, nodes = _through(operator, terms, _advance(operator, terms, substeps - 1, x))
            return last, (x, nodes if self.stores else None)

        final, saved = lax.scan(step, paired(initial), self._slots(coefficients, widths))
        return unpaired(final), unpaired(saved[0]), saved

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        saved: Any,
        costates: States,
        sources: Trajectory | None,
        whole: bool,
    ) -> tuple[Any, Coefficients, Widths | None, States]:
        def step(carry: tuple[Real, Any], slot: Any) -> Any:
            (costate, total), (plan, (x, nodes), source) = carry, slot
            a, time, substeps, _ = plan
            start = costate, (total, jnp.zeros_like(a), 0 * time if whole else None)
            costate, (total, gradient, by_time) = self._pull_slot(plan, x, nodes, start)
            costate = costate if source is None else costate + source
            return (costate, total), (gradient, by_time / substeps if whole else None)

        # Conjugation turns JAX's pairing of complex cotangents into a real dot product.
        sources = None if sources is None else paired(sources.conj())
        slots = (self._slots(coefficients, widths), saved, sources)
        zero = jax.tree.map(jnp.zeros_like, self)
        last = paired(costates.conj()), zero.generator if whole else None
        (first, total), (gradient, by_width) = lax.scan(step, last, slots, reverse=True)
        return replace(zero, generator=total), gradient, by_width, unpaired(first).conj()

    def _slots(self, coefficients: Coefficients, widths: Widths) -> tuple[Array, ...]:
        """Each slot's coefficients, substep length (NaN if unsafe), substeps and terms."""
        norms = slot_norms(self.norms, coefficients, widths)
        safe = norms <= self.safe_norm
        substeps = jnp.where(safe, jnp.maximum(1, jnp.ceil(norms / THETA[_TERMS])), 1)
        terms = 3 + jnp.sum((norms / substeps)[:, None] > THETA[3:_TERMS], axis=1)
        time = jnp.where(safe, widths / substeps, jnp.nan)
        return coefficients, time, substeps.astype(int), terms

    def _pull_slot(self, plan: tuple[Array, ...], x: Real, stored: Nodes | None, carry: Any) -> Any:
        """Take the costate back through a slot, and add to those cotangents that are not None."""
        a, time, substeps, terms = plan
        operator = self.generator.at(a, time)
        transpose = jax.linear_transpose(operator, x)

        def pull(carry: Any, nodes: Nodes) -> Any:
            costate, mirrored = _through(lambda y: transpose(y)[0], terms, carry[0], _BACKWARD)
            nodes, mirrored = (array.reshape(-1, x.shape[1]) for array in (nodes, mirrored))
            _, pullback = jax.vjp(lambda g, a, t: g.at(a, t)(nodes), self.generator, a, time)
            parts = zip(carry[1], pullback(mirrored), strict=True)
            return costate, tuple(
                jax.tree.map(jnp.add, *p) if p[0] is not None else None for p in parts
            )

        def recomputing(carry: Any, count: Array) -> Any:
            """Pull back through the slot's first `count` substeps."""
            stride = lax.div(count - 1, _KEPT) + 1
            kept = lax.fori_loop(
                1,
                lax.div(count - 1, stride) + 1,
                lambda i, kept: _put(kept, i, _advance(operator, terms, stride, take(kept, i - 1))),
                jnp.broadcast_to(x, (_KEPT, *x.shape)),
            )

            def substep(done: Array, carry: Any) -> Any:
                i = count - 1 - done
                start = _advance(
                    operator, terms, lax.rem(i, stride), take(kept, lax.div(i, stride))
                )
                return pull(carry, _through(operator, terms, start)[1])

            return lax.fori_loop(0, count, substep, carry)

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


def _put(stack: Array, index: Int[Array, ""], entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, entry, index, 0, allow_negative_indices=False)
