"""The way to the constraints from afar, by L-BFGS on their squared violations.

Newton's method knows no curvature, so it crawls on an ill-conditioned constraint, such as a limit
on the roughness, and leaps on a flat one, such as a floor on the fidelity. For convex constraints
the sum here is convex too, so it has no minimum but on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar, divide, select
from jaxflow.solvers.optimality import norm
from jaxflow.solvers.pairs import Pairs, is_curved
from jaxflow.solvers.program.blocks import excess
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.local_rows import LocalRows
from jaxflow.solvers.shapes import Count, Flag, Vector

_PAIRS = 20
# It gives up once so many trials have left this share of the sum.
_PATIENCE = 500
_LEFT = 0.99
# Or once its step is this share of the natural length.
_SHORTEST = 1e-14
# A row that is flat at the start still has to be met within so many natural lengths.
_FURTHEST = 10
# The inverse curvature that is first assumed, and its growth along a step that shows none.
_FIRST_SCALE = 0.1
_GROWTH = 4
# A step is at most so many times the last, or a natural length. A failure cuts it.
_LONGER = 3
_SHORTER = 4


class _Descent(NamedTuple):
    """Where it stands in x, the next step, and the sum at the last multiple of `_PATIENCE`."""

    place: Vector
    value: Scalar
    gradient: Vector
    step: Vector
    pairs: Pairs
    scale: Scalar
    earlier_value: Scalar
    count: Count


def approach(program: Program, variables: Vector, trials: Count) -> Vector:
    """Variables nearer to the constraints, after up to so many trials."""
    length = program.space.length
    violation = jax.value_and_grad(_squared_violations(program, variables))

    def trial(last: _Descent) -> _Descent:
        value, gradient = violation(last.place + last.step)
        change = gradient - last.gradient
        curved = is_curved(last.step, change) & (last.count > 0)
        pairs = select(curved, last.pairs.with_newest(last.step, change), last.pairs)
        scale = jnp.where(curved, (last.step @ change) / (change @ change), _GROWTH * last.scale)
        step = -pairs.inverse_hessian_times(gradient, scale)
        step *= jnp.minimum(1, jnp.maximum(length, _LONGER * norm(last.step)) / norm(step))
        moved = _Descent(
            last.place + last.step,
            value,
            gradient,
            step,
            pairs,
            scale,
            last.earlier_value,
            last.count,
        )
        helps = (value < last.value) & jnp.isfinite(gradient @ gradient)
        now = select(helps, moved, last._replace(step=last.step / _SHORTER))
        earlier_value = jnp.where(last.count % _PATIENCE == 0, last.value, last.earlier_value)
        return now._replace(earlier_value=earlier_value, count=last.count + 1)

    def is_going(now: _Descent) -> Flag:
        is_stuck = (now.count % _PATIENCE == 0) & (now.value > _LEFT * now.earlier_value)
        moves = (norm(now.step) > _SHORTEST * length) | (now.count == 0)
        return (now.count < trials) & moves & ~is_stuck

    zeros = jnp.zeros_like(variables)
    pairs = Pairs.blank(_PAIRS, len(variables))
    first = _Descent(zeros, jnp.inf, zeros, zeros, pairs, _FIRST_SCALE, jnp.inf, 0)
    return program.space.move(variables, lax.while_loop(is_going, trial, first).place)


def _squared_violations(program: Program, variables: Vector) -> Callable[[Vector], Scalar]:
    """Their sum after a step in x, each over its row's length at the start."""
    space = program.space
    rows = program.dense_rows(variables)
    lengths = jnp.linalg.norm(space.pull(rows.jacobian), axis=1)
    lengths = jnp.maximum(lengths, abs(rows.excess) / (_FURTHEST * space.length))
    weights = LocalRows.around(program, variables, feasible=False).inverse_lengths
    bounds = program.step_bounds(variables)

    def total(step: Vector) -> Scalar:
        moved = variables + space.push(step)
        dense = excess(program.dense_values(moved), rows.lower, rows.upper)
        parts = [divide(dense, lengths), weights * program.local_excess(moved)]
        if bounds is not None:
            parts.append(step - jnp.clip(step, *bounds))
        return sum(part @ part for part in parts)

    return total
