"""The local blocks around a point, as one-sided rows of unit length in x."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import divide, joined
from jaxflow.module import Module
from jaxflow.solvers.program.charts import Chart
from jaxflow.solvers.program.local import Curvature, Samples, Stencil, Windows
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Column, Pulses, Vector

# One number for each one-sided row, side after side.
Flat = Float[Array, " sides"]

# A row's squared length below this share of what its directions' peaks could make is round-off.
_ROUND_OFF = 1e-26


class Side(Module):
    """slopes·δu + ½ δu·curvature·δu ≤ room: the upper or the lower side of one local block.

    It is the block times `weight`, which makes a row's length 1 in x. The weight is negative on a
    lower side, and 0 for a row that no step can change.
    """

    block: int = eqx.field(static=True)
    stencil: Stencil = eqx.field(static=True)
    slopes: Windows
    curvature: Curvature | None
    weight: Samples


class LocalRows(NamedTuple):
    """All the sides, with the `room` of each row, and whether it is an equality."""

    chart: Chart
    sides: tuple[Side, ...]
    room: Flat
    is_equality: Bool[Array, " sides"]

    @classmethod
    def around(cls, program: Program, variables: Vector, *, feasible: bool) -> LocalRows:
        """An inexact curvature could hide a limit from afar, so it counts only if `feasible`."""
        pulse = program.pulse(variables)
        chart = program.chart(variables)
        sides, rooms, equalities = [], [], []
        for i, block in enumerate(program.local):
            values, slopes, bend = block.expansion(pulse)
            is_equality = jnp.broadcast_to(block.lower == block.upper, values.shape)
            for sign in block.signs:
                curvature = bend
                if bend is not None and not block.exact:
                    flat = jnp.zeros_like(bend)  # Not None, which would be another subroutine.
                    curvature = _convex(sign * bend) * ~is_equality if feasible else flat
                room = block.upper - values if sign > 0 else values - block.lower
                counts = jnp.isfinite(room) & (~is_equality | (sign > 0))
                room = jnp.where(counts, room, 0)
                weight = counts * divide(1, _lengths(chart, block.stencil, slopes, curvature, room))
                if curvature is not None:
                    curvature = curvature * weight
                signed = sign * weight
                sides.append(Side(i, block.stencil, signed * slopes, curvature, signed))
                rooms.append(room * weight)
                equalities.append(is_equality & (weight > 0))
        is_equality = joined(jnp.zeros(0, bool), flattened(equalities))
        return cls(chart, tuple(sides), flattened(rooms), is_equality)

    @property
    def can_change(self) -> Bool[Array, " sides"]:
        return flattened([side.weight for side in self.sides]) != 0

    @property
    def inverse_lengths(self) -> Column:
        """For each row of the blocks, one over about its length in x."""
        return flattened([side.weight for side in self.one_side_each().sides])

    def tangent(self) -> LocalRows:
        """With no violation to remove, so that 0 is a step."""
        return self._replace(room=jnp.where(self.is_equality, 0, jnp.maximum(self.room, 0)))

    def one_side_each(self) -> LocalRows:
        """Each block's own slopes, at its `inverse_lengths`. The rooms are no longer in step."""
        merged: dict[int, Side] = {}
        for side in self.sides:
            slopes = side.slopes * jnp.sign(side.weight)
            weight = abs(side.weight)
            if side.block in merged:
                other = merged[side.block]
                slopes = jnp.where(other.weight > 0, other.slopes, slopes)
                weight = jnp.where(other.weight > 0, other.weight, weight)
            merged[side.block] = Side(side.block, side.stencil, slopes, None, weight)
        return self._replace(sides=tuple(merged.values()))

    def moved(self, step: Vector) -> LocalRows:
        """The same rows, expanded around the end of a step."""
        change = self.chart.push(step)

        def turned(side: Side) -> Side:
            if side.curvature is None:
                return side
            turn = applied(side.curvature, side.stencil.windows(change))
            return replace(side, slopes=side.slopes + turn)

        first_order, second_order = self.times(step)
        room = self.room - first_order - second_order
        return self._replace(sides=tuple(map(turned, self.sides)), room=room)

    def times(self, step: Vector) -> tuple[Flat, Flat]:
        """The rows' changes in a step, to first order and at the second."""
        change = self.chart.push(step)
        first_order: list[Samples] = []
        second_order: list[Samples] = []
        for side in self.sides:
            read = side.stencil.windows(change)
            first_order.append(sum(side.slopes * read))
            if side.curvature is None:
                second_order.append(jnp.zeros_like(read[0]))
            else:
                second_order.append(sum(read * applied(side.curvature, read)) / 2)
        return flattened(first_order), flattened(second_order)

    def transposed(self, factors: Flat) -> Vector:
        """The sum of the rows, each times its factor."""
        pairs = zip(self.sides, self.split(factors), strict=True)
        return self.chart.pull(self.spread([side.slopes * factor for side, factor in pairs]))

    def multipliers(self, factors: Flat) -> Column:
        """Those of the blocks' rows, from those of their sides, which are in the blocks' order."""
        totals: dict[int, Samples] = defaultdict(int)
        for side, factor in zip(self.sides, self.split(factors), strict=True):
            totals[side.block] += side.weight * factor
        return flattened(list(totals.values()))

    def unmodelled_turn(
        self, program: Program, earlier: Vector, multipliers: Column, step: Vector
    ) -> Vector:
        """The change of Σ multiplier·row in a step, beyond what the curvatures here foresee."""
        stated = program.by_local_block(multipliers)
        change = self.chart.push(step)
        samples_before, pull_before = program.linearised_map(earlier)
        now, before = [], []
        for side in self.sides:
            block = program.local[side.block]
            if block.exact and not program.map.curved:
                now.append(jnp.zeros_like(side.slopes))
                before.append(jnp.zeros_like(side.slopes))
                continue
            factor = divide(stated[side.block] * jnp.sign(side.weight), abs(side.weight))
            factor = jnp.where(block.lower == block.upper, factor, jnp.maximum(factor, 0))
            slopes = side.slopes
            if side.curvature is not None:
                slopes -= applied(side.curvature, side.stencil.windows(change))
            slopes_before = block.expansion(samples_before.reshape(change.shape)).slopes
            now.append(factor * slopes)
            before.append(factor * side.weight * slopes_before)
        pulled_before = program.space.pull(pull_before(self.spread(before).ravel()))
        return self.chart.pull(self.spread(now)) - pulled_before

    def spread(self, parts: Sequence[Windows]) -> Pulses:
        """The sum over the sides of what each gives to the samples that it reads."""
        shape = self.chart.metric.shape
        pairs = zip(self.sides, parts, strict=True)
        return sum((side.stencil.spread(part, shape[0]) for side, part in pairs), jnp.zeros(shape))

    def split(self, flat: Flat) -> list[Samples]:
        spans = pairwise(accumulate((side.weight.size for side in self.sides), initial=0))
        pairs = zip(self.sides, spans, strict=True)
        return [flat[slice(*span)].reshape(side.weight.shape) for side, span in pairs]


def applied(matrices: Curvature, windows: Windows) -> Windows:
    """Each row's small matrix times the values that it reads."""
    return sum(matrices[:, k] * windows[..., k, None, :, :] for k in range(len(matrices)))


def flattened(parts: Sequence[Samples]) -> Flat:
    return joined(*(part.ravel() for part in parts))


def _lengths(
    chart: Chart, stencil: Stencil, slopes: Windows, curvature: Curvature | None, room: Samples
) -> Samples:
    """Each row's length in x where it meets its limit, or 0 if that is round-off."""
    scales = stencil.windows(chart.metric) ** 2
    squares = sum(slopes**2 * scales)
    round_off = 0.0
    if chart.spanned & stencil.controls:
        directions = stencil.windows(chart.directions)
        squares += ((slopes * directions).sum(1) ** 2).sum(0)
        scales += (directions**2).sum(0)
        round_off = _ROUND_OFF * sum(slopes**2 * scales.max(-1, keepdims=True))
    if curvature is not None:
        bend = sum(curvature[k, k] * scales[k] for k in range(len(slopes)))
        squares += jnp.maximum(room, 0) * bend
    return jnp.where(squares > round_off, jnp.sqrt(squares), 0)


def _convex(curvature: Curvature) -> Curvature:
    """Without its negative eigenvalues."""
    if len(curvature) == 1:
        return jnp.maximum(curvature, 0)
    values, vectors = jnp.linalg.eigh(curvature.T)
    return ((vectors * jnp.maximum(values, 0)[..., None, :]) @ vectors.mT).T
