"""The longest Δs of the flow that still raises J, from J's curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxflow.arrays import Scalar
from jaxflow.solvers.optimality import Point, norm
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.restoration import WhileLoop
from jaxflow.solvers.shapes import Count, Flag, Vector

# The power iteration makes between so many products, until its estimate settles to this share.
_LEAST_PRODUCTS = 3
MOST_PRODUCTS = 50
_SETTLED = 1e-3


class _Power(NamedTuple):
    vector: Vector
    estimate: Scalar
    earlier: Scalar
    count: Count


def by_curvature(program: Program, point: Point, velocity: Vector) -> Scalar:
    """g0·ρ/|⟨v, δ²J v⟩|, which is half the longest Δs if J is a parabola along v."""
    change = program.space.push(velocity)
    return point.gradient @ velocity / jnp.abs(change @ _hessian_times(program, point, change))


def by_criterion(
    program: Program, point: Point, velocity: Vector, eigenvector: Vector, loop: WhileLoop
) -> tuple[Scalar, Vector]:
    """g0·ρ/(G‖v‖²), where G is the Hessian's norm. Its eigenvector starts the next search."""
    weights = program.map.norm_weights()
    change = program.space.push(velocity) * weights

    def is_unsettled(power: _Power) -> Flag:
        moves = jnp.abs(power.estimate - power.earlier) > _SETTLED * power.estimate
        return (power.count < _LEAST_PRODUCTS) | (moves & (power.count < MOST_PRODUCTS))

    def multiplied(power: _Power) -> _Power:
        unit = power.vector / norm(power.vector)
        image = _hessian_times(program, point, unit / weights) / weights
        vector = jnp.where(norm(image) > 0, image, power.vector)
        return _Power(vector, norm(image), power.estimate, power.count + 1)

    start = eigenvector / norm(eigenvector) + change / norm(change) / 2
    end = loop(is_unsettled, multiplied, _Power(start, 0.0, 0.0, 0))
    return point.gradient @ velocity / (end.estimate * norm(change) ** 2), end.vector


def _hessian_times(program: Program, point: Point, vector: Vector) -> Vector:
    return jax.jvp(jax.grad(program.value), (point.variables,), (vector,))[1]
