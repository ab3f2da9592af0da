"""Propagation by a series applied to the states, for systems that are large or sparse."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import Scalar
from jaxflow.dynamics import chebyshev
from jaxflow.dynamics.generators import Generator, Linear, Real
from jaxflow.dynamics.series import (
    Coefficients,
    Directions,
    States,
    Trajectory,
    Widths,
    slot_norms,
    take,
)
from jaxflow.module import Module

Nodes = Float[Array, "nodes ..."]

# The reverse pass keeps this many of a slot's substeps and recomputes those in between.
_KEPT = 8


class _Slot(NamedTuple):
    """`time` is the length of one substep, or NaN if the slot is beyond the safe range."""

    coefficients: Array
    time: Array
    substeps: Array
    level: Array
    terms: Array


class Action(Module):
    """The same interface as `Batched`. Terms and substeps follow each slot's norm at run time.

    The derivative is δJ = ∫ λ(t)·δG x(t) dt over each substep, by Gauss quadrature. With `stores`,
    the forward pass keeps x at the nodes of each slot's last substep, which is often its only one.
    """

    generator: Generator
    norms: Float[Any, " 1+operators"]
    damping: Scalar
    safe_norm: Scalar
    terms: int = eqx.field(static=True)
    stores: bool = eqx.field(static=True)

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States
    ) -> tuple[States, Trajectory, Any]:
        def step(x: Real, slot: _Slot) -> tuple[Real, Any]:
            series = self._series(self.generator, slot)
            if not self.stores:
                return series.advance(x, slot.substeps), (x, None)
            last, nodes = series.through(series.advance(x, slot.substeps - 1))
            return last, (x, nodes)

        final, saved = lax.scan(
            step, self.generator.pack(initial), self._slots(coefficients, widths)
        )
        return self.generator.unpack(final), jax.vmap(self.generator.unpack)(saved[0]), saved

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        saved: Any,
        costates: States,
        sources: Trajectory | None,
        whole: bool,
    ) -> tuple[Any, Coefficients, Widths | None, States]:
        generator, transposed = self.generator, self.generator.transposed()

        def step(carry: tuple[Real, Any], inputs: Any) -> Any:
            (costate, total), (slot, (x, stored), source) = carry, inputs
            backward = self._series(transposed, slot, backward=True)

            def pull(carry: Any, nodes: Nodes) -> Any:
                costate, mirrored = backward.through(carry[0])
                parts = self._cotangents(slot, mirrored, nodes, whole)
                return costate, jax.tree.map(jnp.add, carry[1], parts)

            start = (
                costate,
                (total, jnp.zeros_like(slot.coefficients), 0 * slot.time if whole else None),
            )
            forward = self._series(generator, slot)
            costate, (total, gradient, by_time) = forward.reverse(
                pull, start, x, stored, slot.substeps
            )
            costate = costate if source is None else costate + source
            return (costate, total), (gradient, by_time / slot.substeps if whole else None)

        def packed(cotangent: States) -> Real:
            return jax.linear_transpose(generator.unpack, saved[0][0])(cotangent)[0]

        slots = (
            self._slots(coefficients, widths),
            saved,
            None if sources is None else jax.vmap(packed)(sources),
        )
        zero = jax.tree.map(jnp.zeros_like, self)
        last = packed(costates), zero.generator if whole else None
        (first, total), (gradient, by_width) = lax.scan(step, last, slots, reverse=True)
        (first,) = jax.linear_transpose(generator.pack, costates)(first)
        return replace(zero, generator=total), gradient, by_width, first

    def tangents(
        self, coefficients: Coefficients, widths: Widths, states: Trajectory, directions: Directions
    ) -> Complex[Array, "slots directions states d"]:
        """What each direction does to the states leaving its own slot."""

        def local(inputs: tuple[_Slot, States, Array]) -> Array:
            slot, x = inputs[0], self.generator.pack(inputs[1])

            def leaving(a: Array) -> States:
                series = self._series(self.generator, slot._replace(coefficients=a))
                return self.generator.unpack(series.advance(x, slot.substeps))

            return jax.vmap(lambda v: jax.jvp(leaving, (slot.coefficients,), (v,))[1])(inputs[2])

        return lax.map(local, (self._slots(coefficients, widths), states, directions))

    def _slots(self, coefficients: Coefficients, widths: Widths) -> _Slot:
        norms = slot_norms(self.norms, coefficients, widths)
        safe, damping = norms <= self.safe_norm, lax.stop_gradient(self.damping * widths)
        counts = chebyshev.subdivision(
            jnp.where(safe, norms, 0), jnp.where(safe, damping, 0), self.terms
        )
        return _Slot(coefficients, jnp.where(safe, widths / counts[0], jnp.nan), *counts)

    def _series(self, generator: Generator, slot: _Slot, backward: bool = False) -> "_Series":
        tables = chebyshev.tables(self.terms)
        length, sums = (
            take(x, slot.level)
            for x in (tables.lengths, tables.backward if backward else tables.forward)
        )
        return _Series(generator.at(slot.coefficients, 2 * slot.time / length), slot.terms, sums)

    def _cotangents(self, slot: _Slot, costates: Nodes, states: Nodes, whole: bool) -> Any:
        """Those of the generator, the coefficients and the time; or of the coefficients alone."""
        if not whole:
            return None, slot.time * self.generator.gradient(costates, states), None
        inputs = self.generator, slot.coefficients, slot.time
        return jax.vjp(lambda g, a, t: jax.vmap(g.at(a, t))(states), *inputs)[1](costates)


class _Series(NamedTuple):
    """One substep. `doubled` is 2G/c, and `sums` are the weights of its terms."""

    doubled: Linear
    terms: Array
    sums: Float[Array, "1+nodes 1+terms"]

    def advance(self, x: Real, substeps: Array) -> Real:
        """The state after so many substeps."""

        def substep(_: int, x: Real) -> Real:
            weights = self.sums[0]
            return x + self._fold(x, weights[0] * x, lambda s, k, y: s + take(weights, k) * y)

        return lax.fori_loop(0, substeps, substep, x)

    def through(self, x: Real) -> tuple[Real, Nodes]:
        """The state after one substep, and at its quadrature nodes."""
        stack = self._fold(x, jnp.zeros((self.sums.shape[1], *x.shape)).at[0].set(x), _put)
        values = jnp.tensordot(self.sums, stack, 1)
        return x + values[0], values[1:]

    def reverse(self, pull: Any, carry: Any, x: Real, stored: Nodes | None, substeps: Array) -> Any:
        """Apply `pull(carry, nodes)` for each substep from the state x, the last one first."""

        def recomputing(carry: Any, count: Array) -> Any:
            stride = lax.div(count - 1, _KEPT) + 1
            kept = lax.fori_loop(
                1,
                lax.div(count - 1, stride) + 1,
                lambda i, kept: _put(kept, i, self.advance(take(kept, i - 1), stride)),
                jnp.broadcast_to(x, (_KEPT, *x.shape)),
            )

            def substep(done: Array, carry: Any) -> Any:
                i = count - 1 - done
                start = self.advance(take(kept, lax.div(i, stride)), lax.rem(i, stride))
                return pull(carry, self.through(start)[1])

            return lax.fori_loop(0, count, substep, carry)

        if stored is None:
            return recomputing(carry, substeps)
        return lax.cond(
            substeps > 1, recomputing, lambda c, _: c, pull(carry, stored), substeps - 1
        )

    def _fold(self, x: Real, total: Array, add: Callable[[Array, Array, Real], Array]) -> Array:
        return chebyshev.fold(self.doubled, self.terms, x, total, add)


def _put(stack: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, entry, index, 0, allow_negative_indices=False)
