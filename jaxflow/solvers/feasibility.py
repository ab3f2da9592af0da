"""The way to the constraints from afar, by L-BFGS on their squared violations.

Newton's method knows no curvature, so it crawls on an ill-conditioned constraint, such as a limit
on the roughness, and leaps on a flat one, such as a floor on the fidelity. For convex constraints
the sum here is convex too, so it has no minimum but on them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflow.arrays import Scalar, divide, select
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.optimality import norm
from jaxflow.solvers.pairs import is_curved, two_loops
from jaxflow.solvers.program import Program
from jaxflow.solvers.sides import Sides

_PAIRS = 20
# It gives up once so many trials have taken less than a hundredth off the sum.
_PATIENCE = 500


class _Search(NamedTuple):
    place: Vector
    value: Scalar
    gradient: Vector
    direction: Vector
    pairs: tuple[Array, Array]
    scale: Scalar
    mark: Scalar
    count: Any


def approach(program: Program, pulse: Vector, trials: Any) -> Vector:
    """A pulse nearer to the constraints, after up to so many trials."""
    constraints, bounds = program.constraints, program.step_bounds(pulse)
    lengths = jnp.linalg.norm(program.pull(constraints.linearise(pulse)[1]), axis=1)
    # A row that is flat here still has to be met within a few natural lengths.
    h = constraints.values(pulse)
    lengths = jnp.maximum(lengths, 0.1 * abs(h - constraints.nearest(h)) / program.length)
    weights = Sides.around(program, pulse, mending=True).inverse_lengths

    def violation(step: Vector) -> Scalar:
        moved = pulse + program.push(step)
        h = constraints.values(moved)
        parts = [divide(h - constraints.nearest(h), lengths), weights * program.excess(moved)]
        parts += [] if bounds is None else [step - jnp.clip(step, *bounds)]
        return sum(part @ part for part in parts)

    def trial(last: _Search) -> _Search:
        value, gradient = jax.value_and_grad(violation)(last.place + last.direction)
        step, change = last.direction, gradient - last.gradient
        convex = is_curved(step, change) & (last.count > 0)
        newest = zip((step, change), last.pairs, strict=True)
        pairs = select(convex, tuple(jnp.vstack([v, old[:-1]]) for v, old in newest), last.pairs)
        scale = jnp.where(convex, (step @ change) / (change @ change), 4 * last.scale)
        direction = -two_loops(gradient, pairs[0], pairs[1], scale)
        direction *= jnp.minimum(1, jnp.maximum(program.length, 3 * norm(step)) / norm(direction))
        moved = _Search(last.place + step, value, gradient, direction, pairs, scale, *last[-2:])
        better = (value < last.value) & jnp.isfinite(gradient @ gradient)
        now = select(better, moved, last._replace(direction=step / 4))
        mark = jnp.where(last.count % _PATIENCE == 0, last.value, last.mark)
        return now._replace(mark=mark, count=last.count + 1)

    def going(now: _Search) -> Array:
        stuck = (now.count % _PATIENCE == 0) & (now.value > 0.99 * now.mark)
        moving = (norm(now.direction) > 1e-14 * program.length) | (now.count == 0)
        return (now.count < trials) & moving & ~stuck

    zeros, pairs = jnp.zeros_like(pulse), (jnp.zeros((_PAIRS, len(pulse))),) * 2
    end = lax.while_loop(
        going, trial, _Search(zeros, jnp.inf, zeros, zeros, pairs, 0.1, jnp.inf, 0)
    )
    return program.move(pulse, end.place)
