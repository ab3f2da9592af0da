"""The local limits around a pulse as one-sided rows, and the KKT system that they make.

A row couples neighbouring samples only, so that system is banded, with a border for the
coefficients of subspaces and for the dense rows. Its solve is linear in the slots.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import divide, joined
from jaxflow.solvers import banded
from jaxflow.solvers.constraints import Column, Rows, Vector
from jaxflow.solvers.gram import diagonal
from jaxflow.solvers.local import Curvature, Limit, Pulses, Samples, Stencil, Windows
from jaxflow.solvers.program import Program

Flat = Float[Array, " sides"]
Many = Float[Array, "many values"]

# The damping of a local row of unit length. Its inverse times round-off must stay far below 1.
DAMPING = 1e-11


class Side(NamedTuple):
    """slope·δu + ½ δu·curvature·δu ≤ room, which is a limit times `weight`.

    The weight makes a row's length 1 in x. It is 0 for a row that no step can change.
    """

    limit: int
    stencil: Stencil
    slope: Windows
    curvature: Curvature | None
    weight: Samples


class Sides(NamedTuple):
    """All of them. Flat arrays run over the sides in turn."""

    program: Program
    each: tuple[Side, ...]
    room: Flat
    equal: Bool[Array, " sides"]

    @classmethod
    def around(cls, program: Program, pulse: Vector, mending: bool) -> Sides:
        """Far from a limit, an inexact curvature could hide it, so `mending` leaves that out."""
        sides, rooms, equal = [], [], [jnp.zeros(0, bool)]
        for i, limit in enumerate(program.limits):
            values, slope, bend = limit.expansion(program.rows_of(pulse))
            met = jnp.broadcast_to(limit.lower == limit.upper, values.shape)
            for sign in limit.signs:
                room = limit.upper - values if sign > 0 else values - limit.lower
                curvature = bend
                if bend is not None and not limit.exact:
                    curvature = None if mending else _convex(sign * bend) * ~met
                live = jnp.isfinite(room) & (~met | (sign > 0))
                room = jnp.where(live, room, 0)
                weight = live * divide(1, _lengths(program, limit, slope, curvature, room))
                curvature = None if curvature is None else curvature * weight
                sides.append(
                    Side(i, limit.stencil, sign * weight * slope, curvature, sign * weight)
                )
                rooms.append((room * weight).ravel())
                equal.append((met & (weight > 0)).ravel())
        return cls(program, tuple(sides), joined(*rooms), joined(*equal))

    @property
    def live(self) -> Bool[Array, " sides"]:
        return _flat([side.weight for side in self.each]) != 0

    def tangent(self) -> Sides:
        return self._replace(room=jnp.where(self.equal, 0, jnp.maximum(self.room, 0)))

    def one_for_each_limit(self) -> Sides:
        """Each limit's own slope, at its `inverse_lengths`. The rooms are no longer in step."""
        sides: dict[int, Side] = {}
        for side in self.each:
            own = side._replace(slope=side.slope * jnp.sign(side.weight), weight=abs(side.weight))
            if (other := sides.get(side.limit)) is not None:
                first = other.weight > 0
                slope = jnp.where(first, other.slope, own.slope)
                own = own._replace(slope=slope, weight=jnp.where(first, other.weight, own.weight))
            sides[side.limit] = own._replace(curvature=None)
        return self._replace(each=tuple(sides.values()))

    def moved(self, step: Vector) -> Sides:
        """The same rows, expanded around the end of a step."""
        change, sides = self._pushed(step), []
        for side in self.each:
            if side.curvature is not None:
                turn = _applied(side.curvature, side.stencil.windows(change))
                side = side._replace(slope=side.slope + turn)
            sides.append(side)
        linear, bent = self.times(step)
        return self._replace(each=tuple(sides), room=self.room - linear - bent)

    def times(self, step: Vector) -> tuple[Flat, Flat]:
        """The rows' changes in a step, to first order and at the second."""
        change, first, second = self._pushed(step), [], []
        for side in self.each:
            v, bend = side.stencil.windows(change), side.curvature
            first.append(sum(side.slope * v))
            second.append(jnp.zeros_like(v[0]) if bend is None else sum(v * _applied(bend, v)) / 2)
        return _flat(first), _flat(second)

    def transposed(self, factors: Flat) -> Vector:
        """The sum of the rows, each times its factor."""
        parts = [side.slope * f for side, f in zip(self.each, self._split(factors), strict=True)]
        return self._pulled(self._spread(parts))

    def multipliers(self, factors: Flat) -> Column:
        """Those of the limits as they were stated, from those of their sides."""
        totals: list[Any] = [0] * len(self.program.limits)
        for side, factor in zip(self.each, self._split(factors), strict=True):
            totals[side.limit] += side.weight * factor
        return _flat(totals)

    @property
    def inverse_lengths(self) -> Column:
        """For each row of the limits, one over about its length in x."""
        return _flat([side.weight for side in self.one_for_each_limit().each])

    def unmodelled_turn(self, earlier: Vector, multipliers: Column, step: Vector) -> Vector:
        """The change of Σ multiplier·row in a step, beyond what the curvatures here foresee."""
        program, parts = self.program, []
        stated, change = program.by_limit(multipliers), self._pushed(step)
        for side in self.each:
            limit, turn = program.limits[side.limit], jnp.zeros_like(side.slope)
            if not limit.exact and side.curvature is not None:
                turn = side.slope - side.weight * limit.expansion(program.rows_of(earlier))[1]
                turn -= _applied(side.curvature, side.stencil.windows(change))
                z = divide(stated[side.limit] * jnp.sign(side.weight), abs(side.weight))
                turn *= jnp.where(limit.lower == limit.upper, z, jnp.maximum(z, 0))
            parts.append(turn)
        return self._pulled(self._spread(parts))

    def factorised(
        self, stiffness: Flat, factors: Flat, rows: Rows, damping: Column
    ) -> Callable[[Vector, Column], tuple[Vector, Column]]:
        """d and y with K d + rowsᵀ y = force and rows·d − damping·y = right.

        K = 1 + Σ stiffness · slope slopeᵀ + factor · curvature. A damping may be negative.
        """
        hessians = []
        for side, w, z in zip(self.each, *map(self._split, (stiffness, factors)), strict=True):
            outer = w * side.slope[:, None] * side.slope
            hessians.append(outer if side.curvature is None else outer + z * side.curvature)
        inverse = self._inverse(hessians)
        if not len(rows):
            return lambda force, right: (inverse(force[None])[0], right)
        images = inverse(rows)
        schur = rows @ images.T
        scaling = (abs(diagonal(schur)) + abs(damping)) ** -0.5
        factor = jsp.linalg.lu_factor((schur + jnp.diag(damping)) * scaling * scaling[:, None])

        def solved(force: Vector, right: Column) -> tuple[Vector, Column]:
            y = scaling * jsp.linalg.lu_solve(factor, scaling * (images @ force - right))
            return inverse((force - y @ rows)[None])[0], y

        return solved

    def _inverse(self, hessians: Sequence[Curvature]) -> Callable[[Many], Many]:
        program, (controls, slots) = self.program, self.program.envelope.shape
        spanned = {subspace.control for subspace in program.subspaces}
        read = [set(group) for side in self.each for group in side.stencil.groups]

        def on_samples(forces: Many) -> Many:
            columns = forces.reshape(-1, controls, slots).T.reshape(controls * slots, -1)
            return solved(columns).reshape(slots, controls, -1).T.reshape(forces.shape)

        solved: Any = lambda columns: columns  # noqa: E731
        if any(group - spanned for group in read):
            solved = banded.factorised(self._band(hessians))
        if not any(group & spanned for group in read):
            return on_samples
        places, directions = program.coefficients
        parts = zip(self.each, hessians, strict=True)
        images = self._spread([_applied(h, side.stencil.windows(directions)) for side, h in parts])
        images = images.reshape(len(places), -1)
        corner = jnp.eye(len(places)) + directions.reshape(images.shape) @ images.T
        if coupled := any(group & spanned and group - spanned for group in read):
            border = on_samples(images * program.metric)
            corner -= (images * program.metric) @ border.T
        factor = jsp.linalg.cho_factor(corner)

        def inverse(forces: Many) -> Many:
            own, steps = forces[:, places], on_samples(forces)
            found = jsp.linalg.cho_solve(factor, (own - forces @ border.T if coupled else own).T).T
            return (steps - found @ border if coupled else steps).at[:, places].set(found)

        return inverse

    def _band(self, hessians: Sequence[Curvature]) -> banded.Band:
        """The sum over the samples' own coordinates, taken slot by slot."""
        metric = self.program.rows_of(self.program.metric)
        (controls, slots), entries = metric.shape, defaultdict(list)
        for side, hessian in zip(self.each, hessians, strict=True):
            scales, taps = side.stencil.windows(metric), enumerate(side.stencil.taps)
            for (i, (ks, lag)), (j, (others, later)) in itertools.product(taps, repeat=2):
                for group, (k, other) in enumerate(zip(ks, others, strict=True)):
                    if (offset := (later - lag) * controls + other - k) >= 0:
                        entry = (hessian[i, j] * scales[i] * scales[j])[group]
                        entries[k, offset].append(side.stencil.padded(entry, lag))
        size = 1 + max(offset for _, offset in entries)
        places = itertools.product(range(controls), range(size))
        columns = [sum(entries[place], jnp.zeros(slots)) for place in places]
        return jnp.stack(columns, 1).reshape(-1, size)

    def _pushed(self, step: Vector) -> Pulses:
        return self.program.rows_of(self.program.push(step))

    def _pulled(self, gradient: Pulses) -> Vector:
        return self.program.pull(gradient.ravel())

    def _spread(self, parts: Sequence[Windows]) -> Pulses:
        shape, pairs = self.program.envelope.shape, zip(self.each, parts, strict=True)
        return sum((side.stencil.spread(part, shape[0]) for side, part in pairs), jnp.zeros(shape))

    def _split(self, flat: Flat) -> list[Samples]:
        ends = np.cumsum([0, *(side.weight.size for side in self.each)])
        pairs = zip(self.each, itertools.pairwise(ends), strict=True)
        return [flat[slice(*span)].reshape(side.weight.shape) for side, span in pairs]


def _lengths(
    program: Program, limit: Limit, slope: Windows, curvature: Curvature | None, room: Samples
) -> Samples:
    """Each row's length in x where it meets its limit, or 0 if that is round-off."""
    scales = limit.stencil.windows(program.rows_of(program.metric)) ** 2
    squares, noise = sum(slope**2 * scales), 0.0
    if any(subspace.control in limit.stencil.controls for subspace in program.subspaces):
        windows = limit.stencil.windows(program.coefficients[1])
        squares += ((slope * windows).sum(1) ** 2).sum(0)
        scales += (windows**2).sum(0)
        noise = 1e-26 * sum(slope**2 * scales.max(-1, keepdims=True))
    if curvature is not None:
        squares += jnp.maximum(room, 0) * sum(
            curvature[k, k] * scales[k] for k in range(len(slope))
        )
    return jnp.where(squares > noise, jnp.sqrt(squares), 0)


def _convex(curvature: Curvature) -> Curvature:
    """Without its negative eigenvalues."""
    if len(curvature) == 1:
        return jnp.maximum(curvature, 0)
    values, vectors = jnp.linalg.eigh(curvature.T)
    return ((vectors * jnp.maximum(values, 0)[..., None, :]) @ vectors.mT).T


def _applied(matrices: Curvature, windows: Windows) -> Windows:
    return sum(matrices[:, k] * windows[..., k, None, :, :] for k in range(len(matrices)))


def _flat(parts: Sequence[Samples]) -> Flat:
    return joined(*(part.ravel() for part in parts))
