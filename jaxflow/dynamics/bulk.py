"""Propagation through exponentials formed in bulk, a block of slots at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.dynamics.exponentials import Matrices, Polynomial, Taylor
from jaxflow.dynamics.series import overlap, product

States = Complex[Array, "states d"]
Trajectory = Complex[Array, "slots states d"]
Coefficients = Float[Array, "slots operators"]
Widths = Float[Array, " slots"]


class Bulk(eqx.Module):
    """Form each block's exponentials together, then multiply them onto the states.

    With `stores`, the reverse pass takes its matrices from the forward pass, and does not form
    them again.
    """

    series: Polynomial | Taylor
    block: int = eqx.field(static=True)
    stores: bool = eqx.field(static=True)
    log_depth: bool = eqx.field(static=True)

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States, prepare: bool = False
    ) -> tuple[States, Trajectory, Any]:
        """The final states, those entering each slot, and with `prepare` what `backward` takes."""

        def through(first: States, block: tuple[Coefficients, Widths]) -> Any:
            if not (prepare and self.stores):
                last, states = self._chain(self.series(*block), first, None, backward=False)
                return last, (states, None)
            increments, slopes = self._linearise(*block)
            last, states = self._chain(increments, first, None, backward=False)
            return last, (states, (increments, self._driven(slopes, states)))

        final, (states, stored) = _scan(through, initial, self._cut((coefficients, widths)), False)
        return final, _joined(states, len(widths)), (states, stored)

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        prepared: Any,
        costates: States,
        sources: Trajectory | None,
    ) -> tuple[States, Coefficients]:
        """Pull the cotangents of the states back to the initial states and the coefficients."""

        def through(last: States, block: Any) -> tuple[States, Coefficients]:
            a, w, source, states, stored = block
            if stored is None:
                increments, slopes = self._linearise(a, w)
                stored = increments, self._driven(slopes, states)
            increments, driven = stored
            first, costates = self._chain(increments, last, source, backward=True)
            if driven is None:
                return first, self._pull_all(a, w, states, costates)
            return first, overlap(driven, costates[None]).T

        blocks = (*self._cut((coefficients, widths, sources)), *prepared)
        first, gradient = _scan(through, costates, blocks, True)
        return first, _joined(gradient, len(widths))

    def _linearise(self, a: Coefficients, w: Widths) -> tuple[Array, Array | None]:
        """The increments and, if there are few operators, their derivative by each coefficient."""
        operators = a.shape[1]
        if isinstance(self.series, Taylor) and operators > 2:
            return self.series(a, w), None

        def along(direction: Float[Array, " operators"]) -> tuple[Array, Array]:
            return jax.jvp(
                lambda a: self.series(a, w), (a,), (jnp.broadcast_to(direction, a.shape),)
            )

        if operators == 1:
            increments, slope = along(jnp.ones(1))
            return increments, slope[None]
        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(operators))

    def _driven(self, slopes: Array | None, states: Trajectory) -> Array | None:
        """What each coefficient does to the states leaving its own slot."""
        if slopes is None:
            return None
        return product(states[None], jax.vmap(self.series.unpack)(slopes).mT)

    def _pull_all(
        self, a: Coefficients, w: Widths, states: Trajectory, costates: Trajectory
    ) -> Coefficients:
        """The gradient from one derivative L of the exponential: λᵀL(A, G)x = tr(G L(A, xλᵀ))."""
        series = self.series
        assert isinstance(series, Taylor)
        outer = product(states.mT, costates)
        _, slope = jax.jvp(
            lambda e: series.exponential(e, a, w), (series.exponents(a, w),), (outer,)
        )
        operators = jnp.asarray(series.generators)[1:].mT.reshape(a.shape[1], -1)
        return w[:, None] * (slope.reshape(len(w), -1) @ operators.T).real

    def _chain(
        self, increments: Array, first: States, sources: Trajectory | None, backward: bool
    ) -> tuple[States, Trajectory]:
        """Run x ← x + E x + source through the slots; also return x as it enters each slot."""

        def matrices(increments: Array, slot: Array | None = None) -> Matrices:
            matrices = self.series.unpack(increments, slot)
            return matrices if backward else matrices.mT

        if self.log_depth:
            return _chain_by_doubling(matrices(increments), first, sources, backward)

        def run(increments: Array, first: States, sources: Trajectory | None) -> Any:
            def step(x: States, slot: Any) -> tuple[States, States]:
                index, source = slot
                change = product(x, matrices(increments, index))
                return x + (change if source is None else change + source), x

            slots = jnp.arange(len(jax.eval_shape(matrices, increments)))
            return lax.scan(step, first, (slots, sources), reverse=backward)

        # XLA makes one kernel of a scan this small. A batch of them would not fit in one, and
        # would be slower than taking them in turn.
        if first.size <= 4:
            run = jax.custom_batching.sequential_vmap(run)
        return run(increments, first, sources)

    def _cut(self, arrays: Any) -> Any:
        """Arrays over slots as equal blocks. Padding has zero width, so it changes no state."""
        count = len(arrays[0])
        blocks = -(-count // self.block)
        length = -(-count // blocks)

        def cut(array: Array) -> Array:
            padding = [(0, blocks * length - count)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(blocks, length, *array.shape[1:])

        return jax.tree.map(cut, arrays)


def _joined(blocks: Array, count: int) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])[:count]


def _scan(through: Callable[..., Any], carry: States, blocks: Any, reverse: bool) -> Any:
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
        return leaving[0], jnp.concatenate([leaving[1:], first[None]])
    return leaving[-1], jnp.concatenate([first[None], leaving[:-1]])
