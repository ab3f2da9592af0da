"""Propagation through exponentials formed in bulk, a block of slots at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.dynamics.exponentials import Increments, Polynomial, Taylor
from jaxflow.dynamics.series import join, overlap, product

States = Complex[Array, "states d"]
Trajectory = Complex[Array, "slots states d"]
Coefficients = Float[Array, "slots operators"]
Widths = Float[Array, " slots"]


class Bulk(eqx.Module):
    """Form each block's exponentials together, then multiply them onto the states."""

    increments: Polynomial | Taylor
    block: int = eqx.field(static=True)
    log_depth: bool = eqx.field(static=True)

    def forward(
        self, coefficients: Coefficients, widths: Widths, initial: States
    ) -> tuple[States, Trajectory]:
        """The final states, and the states at the start of each slot."""

        def through(states: States, block: tuple[Coefficients, Widths]) -> Any:
            return self._chain(self.increments(*block), states, None, backward=False)

        return self._scan_blocks(through, initial, (coefficients, widths), reverse=False)

    def backward(
        self,
        coefficients: Coefficients,
        widths: Widths,
        trajectory: Trajectory,
        costates: States,
        sources: Trajectory | None,
    ) -> tuple[States, Coefficients]:
        """Pull cotangents of the outputs of `forward` back to the initial states and coefficients."""

        def through(costates: States, block: Any) -> tuple[States, Coefficients]:
            a, w, states, source = block
            increments, pull = self._linearise(a, w, states)
            costates, after = self._chain(increments, costates, source, backward=True)
            return costates, pull(after)

        slots = (coefficients, widths, trajectory, sources)
        return self._scan_blocks(through, costates, slots, reverse=True)

    def _linearise(
        self, a: Coefficients, w: Widths, states: Trajectory
    ) -> tuple[Increments, Callable[[Trajectory], Coefficients]]:
        """The increments, and the map from costates at the slots' ends to the gradient."""
        operators, size = a.shape[1], states.shape[-1]
        series = self.increments
        if isinstance(series, Polynomial) or (operators <= 2 and size <= 8):

            def along(direction: Float[Array, " operators"]) -> tuple[Increments, Trajectory]:
                tangent = jnp.broadcast_to(direction, a.shape)
                increments, slope = jax.jvp(lambda a: series(a, w), (a,), (tangent,))
                return increments, product(states, join(slope).mT)

            increments, moved = jax.vmap(along, out_axes=(None, 0))(jnp.eye(operators))
            return increments, lambda costates: overlap(moved, costates[None]).T

        # λᵀ L(A, G) x = tr(G L(A, x λᵀ)) for the derivative L of any matrix function, so one
        # derivative serves all the operators.
        def pull(costates: Trajectory) -> Coefficients:
            exponents, transpose = jax.vjp(lambda a: series.exponents(a, w), a)
            outer = product(states.mT, costates)
            _, slope = jax.jvp(lambda e: series.exponential(e, a, w), (exponents,), (outer,))
            return transpose(join(slope).mT)[0]

        return series(a, w), pull

    def _chain(
        self, increments: Increments, first: States, sources: Trajectory | None, backward: bool
    ) -> tuple[States, Trajectory]:
        """Run x ← x + E x + source through the slots; also return x as it enters each slot."""

        def matrices(parts: Increments) -> Complex[Array, "... d d"]:
            return join(parts) if backward else join(parts).mT

        if self.log_depth:
            return _chain_by_doubling(matrices(increments), first, sources, backward)

        def step(x: States, slot: Any) -> tuple[States, States]:
            parts, source = slot
            change = product(x, matrices(parts))
            return x + (change if source is None else change + source), x

        return lax.scan(step, first, (increments, sources), reverse=backward)

    def _scan_blocks(self, through: Callable, carry: States, slots: Any, reverse: bool) -> Any:
        count = len(slots[0])
        if count <= self.block:
            return through(carry, slots)
        blocks = -(-count // self.block)
        length = -(-count // blocks)

        def cut(array: Array) -> Array:  # Padding has zero width, so it changes no state.
            padding = [(0, blocks * length - count)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(blocks, length, *array.shape[1:])

        carry, outputs = lax.scan(through, carry, jax.tree.map(cut, slots), reverse=reverse)
        return carry, outputs.reshape(-1, *outputs.shape[2:])[:count]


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
