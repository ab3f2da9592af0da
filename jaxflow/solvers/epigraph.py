"""The greatest least of several J as a smooth program: maximise t, with Jₘ(u) − t ≥ 0 for all m.

t is the first sample of one more control, whose envelope is zero at the others. So the rest of the
solver needs to know nothing of it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, namespace
from jaxflow.module import Module
from jaxflow.solvers.constraints import Column, Constraints, Rows, Vector, linearised
from jaxflow.solvers.program import Program


class Level(Module):
    """The objective t, which lies at the place `size`. It has the range of the members' J."""

    members: Any
    size: int = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        shared = "ceiling", "baseline", "span", "spanned", "squares", "definite", "gradient_time"
        if name not in shared:
            raise AttributeError(name)
        return getattr(self.members, name)

    def value(self, values: Vector) -> Scalar:
        return values[self.size]

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        return values[self.size], jnp.zeros_like(values).at[self.size].set(1)

    def tight(self, values: Vector) -> Vector:
        """With t at the least of the members' J."""
        return jnp.asarray(values).at[self.size].set(self.members.value(values[: self.size]))


class _Margins(Module):
    """Jₘ − t."""

    level: Level

    def __call__(self, values: Vector) -> Column:
        return self.level.members.of_members(values[: self.level.size]) - self.level.value(values)

    def linearise(self, values: Vector) -> tuple[Column, Rows]:
        each, rows = self.level.members.linearise_members(values[: self.level.size])
        level, gradient = self.level.value_and_gradient(values)
        return each - level, _padded(rows, len(values)) - gradient


class _OfPulse(Module):
    """A function of the first `size` values."""

    function: Any
    size: int = eqx.field(static=True)

    def __call__(self, values: Vector) -> Column:
        return self.function(values[: self.size])

    def linearise(self, values: Vector) -> tuple[Column, Rows]:
        h, rows = linearised(self.function, values[: self.size])
        return h, _padded(rows, len(values))


def epigraph(program: Program, members: int) -> Program:
    """The form of a program whose J is the least of so many members', still without a metric."""
    objective, size, slots = program.objective, program.guess.size, len(program.weights)
    xp, level, total = namespace(program), Level(objective, size), size + slots
    span = xp.where(objective.span > 0, objective.span, 1)
    floor = xp.append(program.constraints.floor, xp.full(slots, 1e-3 * span))
    first = 1.0 * (np.arange(slots) == 0)

    def widened(rows: Constraints) -> Constraints:
        functions = {i: _OfPulse(f, size) for i, f in rows.functions.items()}
        linear, quadratic = _padded(rows.linear, total), _padded(rows.quadratic, total)
        return replace(rows, linear=linear, quadratic=quadratic, functions=functions, floor=floor)

    zeros, ends = np.zeros((members, total)), (np.zeros(members), np.full(members, np.inf))
    return replace(
        program,
        objective=level,
        constraints=widened(program.constraints),
        vectors=tuple(map(widened, program.vectors)),
        margins=Constraints(zeros, zeros, {0: _Margins(level)}, *ends, floor, (), members, ()),
        bounds=program.bounds
        and tuple(
            xp.append(end, np.full(slots, sign * np.inf))
            for end, sign in zip(program.bounds, (-1, 1), strict=True)
        ),
        guess=xp.append(program.guess, first * (objective.baseline - span)),
        envelope=xp.vstack([program.envelope, first]),
        scales=xp.append(
            program.scales, span * (program.weights[0] / program.weights.sum()) ** 0.5
        ),
        bounded=(*program.bounded, False),
        pinned=None if program.pinned is None else _padded(program.pinned, total),
    )


def _padded(array: Any, length: int) -> Any:
    """With zeros along the last axis."""
    return namespace(array).pad(
        array, [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    )
