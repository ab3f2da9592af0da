"""Propagation through exponentials formed together, a block of slots at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import joined
from jaxflow.dynamics.exponentials import Matrices, Polynomial, Taylor
from jaxflow.dynamics.series import (
    Coefficients,
    Directions,
    States,
    Trajectory,
    Widths,
    overlap,
    product,
)
from jaxflow.module import Module

Driven = Complex[Array, "slots operators states d"]


class Batched(Module):
    """Form each block's exponentials together, then multiply them onto the states.

    With `stores`, the reverse pass takes its matrices from the forward pass, and does not form
    them again.
    """

    series: Polynomial | Taylor
    block: int = eqx.field(static=True)
    stores: bool = eqx.field(static=True)
    log_depth: bool = eqx.field(static=True)

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States
    ) -> tuple[States, Trajectory, Any]:
        """The final states, those entering each slot, and what `backward` takes."""

        def through(first: States, block: tuple[Coefficients, Widths]) -> Any:
            if not self.stores:
                last, states = self._chain(self.series(*block), first, None, backward=False)
                return last, (states, None)
            increments, derivatives = self._linearise(*block)
            last, states = self._chain(increments, first, None, backward=False)
            return last, (states, (increments, self._driven(derivatives, states)))

        final, (states, stored) = _scan(through, initial, self._cut((coefficients, widths)), False)
        return final, _joined(states, len(widths)), (states, stored)

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        saved: Any,
        costates: States,
        sources: Trajectory | None,
        whole: bool,
    ) -> tuple[Any, Coefficients, Widths | None, States]:
        """The cotangents of the coefficients and the initial states; if `whole`, of all inputs."""

        def through(carry: tuple[States, Any], block: Any) -> Any:
            (last, total), (a, w, source, states, stored) = carry, block
            if stored is None:
                increments, derivatives = self._linearise(a, w)
                stored = increments, self._driven(derivatives, states)
            increments, driven = stored
            if driven is not None and not whole:
                first, gradient = self._chain(increments, last, source, True, driven)
                return (first, None), (gradient, None)
            assert isinstance(self.series, Taylor)
            first, costates = self._chain(increments, last, source, backward=True)
            series, gradient, w = self.series.pullback(a, w, product(states.mT, costates))
            if not whole:
                return (first, None), (gradient, None)
            total = jax.tree.map(jnp.add, total, replace(self, series=series))
            return (first, total), (gradient, w)

        blocks = (*self._cut((coefficients, widths, sources)), *saved)
        zero = jax.tree.map(jnp.zeros_like, self) if whole else None
        (first, total), slots = _scan(through, (costates, zero), blocks, True)
        gradient, by_width = jax.tree.map(lambda x: _joined(x, len(widths)), slots)
        return total, gradient, by_width, first

    def tangents(
        self, coefficients: Coefficients, widths: Widths, states: Trajectory, directions: Directions
    ) -> Driven:
        """What each direction does to the states leaving its own slot, in a closed system."""

        def through(_: None, block: Any) -> tuple[None, Driven]:
            a, w, x, changes = block
            derivative = jax.linearize(lambda a: self.series(a, w), a)[1]

            def along(change: Coefficients) -> Trajectory:
                return product(x, self.series.unpack(derivative(change)).mT)

            return None, lax.map(along, changes.swapaxes(0, 1)).swapaxes(0, 1)

        blocks = self._cut((coefficients, widths, states, directions))
        return _joined(_scan(through, None, blocks, False)[1], len(widths))

    @property
    def diagonalises(self) -> bool:
        """Whether one diagonalisation of each slot is cheaper than a tangent for each operator."""
        series = self.series
        return isinstance(series, Taylor) and series.size > 4 and len(series.norms) > 3

    def heisenberg(
        self, coefficients: Coefficients, widths: Widths, path: Trajectory, initial: States | None
    ) -> Driven:
        """`Taylor.heisenberg`, a block at a time."""

        def through(_: None, block: tuple[Coefficients, Widths, Trajectory]) -> tuple[None, Driven]:
            assert isinstance(self.series, Taylor)
            return None, self.series.heisenberg(*block, initial)

        blocks = self._cut((coefficients, widths, path))
        return _joined(_scan(through, None, blocks, False)[1], len(widths))

    def _linearise(self, a: Coefficients, w: Widths) -> tuple[Array, Array | None]:
        """The increments and, where it pays, their derivative by each coefficient."""
        operators = a.shape[1]
        if isinstance(self.series, Taylor) and operators > (2 if self.series.size <= 8 else 1):
            return self.series(a, w), None

        def along(direction: Float[Array, " operators"]) -> tuple[Array, Array]:
            return jax.jvp(
                lambda a: self.series(a, w), (a,), (jnp.broadcast_to(direction, a.shape),)
            )

        # XLA finds the increments once, and is slow at the batched products that `vmap` gives.
        increments, derivatives = zip(*map(along, jnp.eye(operators)), strict=True)
        return increments[0], jnp.stack(derivatives)

    def _driven(self, derivatives: Array | None, states: Trajectory) -> Driven | None:
        """What each coefficient does to the states leaving its own slot."""
        if derivatives is None:
            return None
        return product(states[:, None], jax.vmap(self.series.unpack, out_axes=1)(derivatives).mT)

    def _chain(
        self,
        increments: Array,
        first: States,
        sources: Trajectory | None,
        backward: bool,
        driven: Driven | None = None,
    ) -> tuple[States, Array]:
        """Run x ← x + E x + source through the slots.

        Also returns x as it enters each slot or, given `driven`, only its overlaps with that.
        """

        def matrices(increments: Array, slot: Array | None = None) -> Matrices:
            matrices = self.series.unpack(increments, slot)
            return matrices if backward else matrices.mT

        def output(x: Array, driven: Array | None) -> Array:
            return x if driven is None else overlap(driven, x[..., None, :, :])

        if self.log_depth:
            last, entering = _chain_by_doubling(matrices(increments), first, sources, backward)
            return last, output(entering, driven)

        def run(increments: Array, first: States, sources: Any, driven: Any) -> Any:
            def step(x: States, slot: Any) -> tuple[States, Array]:
                index, source, driven = slot
                change = product(x, matrices(increments, index))
                return x + (change if source is None else change + source), output(x, driven)

            slots = jnp.arange(len(jax.eval_shape(matrices, increments)))
            return lax.scan(step, first, (slots, sources, driven), reverse=backward)

        # XLA makes one kernel of a scan this small. A batch of them would not fit in one, and
        # would be slower than taking them in turn.
        return (_in_turn(run) if first.size <= 4 else run)(increments, first, sources, driven)

    def _cut(self, arrays: Any) -> Any:
        """Arrays over slots as equal blocks. Padding has zero width, so it changes no state."""
        count = len(arrays[0])
        blocks = -(-count // self.block)
        length = -(-count // blocks)

        def cut(array: Array) -> Array:
            padding = [(0, blocks * length - count)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(blocks, length, *array.shape[1:])

        return jax.tree.map(cut, arrays)


def _in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, as a loop under `vmap`. JAX fails on some derivatives of such a function."""
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    looped.defjvp(partial(jax.jvp, function))
    return looped


def _joined(blocks: Array, count: int) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])[:count]


def _scan(through: Callable[..., Any], carry: Any, blocks: Any, reverse: bool) -> Any:
    if len(blocks[0]) > 1:
        return lax.scan(through, carry, blocks, reverse=reverse)
    carry, outputs = through(carry, jax.tree.map(lambda array: array[0], blocks))
    return carry, jax.tree.map(lambda array: array[None], outputs)


def _chain_by_doubling(
    matrices: Complex[Array, "slots d d"], first: States, sources: Trajectory | None, reverse: bool
) -> tuple[States, Trajectory]:
    """The same recurrence in log depth, for devices on which every launch is costly."""

    def compose(earlier: Any, later: Any) -> Any:
        (e1, s1), (e2, s2) = earlier, later
        return e1 + e2 + product(e1, e2), None if s1 is None else s1 + product(s1, e2) + s2

    total, offset = lax.associative_scan(compose, (matrices, sources), reverse=reverse)
    leaving = first + product(first[None], total) + (0 if offset is None else offset)
    if reverse:
        return leaving[0], joined(leaving[1:], first[None])
    return leaving[-1], joined(first[None], leaving[:-1])
