"""How an optimum moves with the numbers θ of its program, by the implicit function theorem.

On the active set an optimum has ∇L = 0 and h = target, for the Lagrangian L = J − λ·(h − target).
So dJ = ∂L/∂θ·δθ, and the tangents of the variables v and the multipliers solve

    ∇²L δv − ∇hᵀ δλ = −∂∇L/∂θ·δθ,        ∇h δv = −∂(h − target)/∂θ·δθ.

Where many points are optimal, ∇²L is singular and δv is the solution of least norm. See Nocedal
and Wright, *Numerical Optimization*, sections 12.8 and 16.2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflow.arrays import Scalar, divide, joined
from jaxflow.solvers.derivatives.krylov import FLAT, Inverse, pseudo_inverse
from jaxflow.solvers.optimality import at_ceiling, norm
from jaxflow.solvers.program.epigraph import Epigraph
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp import kkt
from jaxflow.solvers.qp.gram import DEPENDENCE
from jaxflow.solvers.qp.local_rows import LocalRows
from jaxflow.solvers.run import Result
from jaxflow.solvers.shapes import Column, RowMask, Rows, Vector

# The step nearest to a vector that changes the active rows by given amounts, and its multipliers.
Nearest = Callable[[Vector, Column], tuple[Vector, Column]]
# A function of a program, and of a step y from its optimum.
OfStep = Callable[[Program, Vector], Array]

# A bound or an inequality within this share of the natural length is active.
_ACTIVE = 1e-7
# A curvature below this multiple of the gradient that the solver left cannot be told from zero.
_UNRESOLVED = 30.0
# So many rounds of refinement take the banded system's damping out again.
_REFINEMENTS = 4


class Tangents(NamedTuple):
    variables: Vector
    objective: Scalar
    multipliers: Column


class _ActiveSet:
    """A program on the rows and bounds that hold its optimum, as functions of a step y from there.

    The steps run along what is free to move, in the map's plain metric.
    """

    def __init__(self, program: Program, found: Result) -> None:
        base, start = lax.stop_gradient((program, found.variables))
        self.found = found
        self.arrived = at_ceiling(base, found.objective)
        tolerance = _ACTIVE * base.space.length

        self.dense_lengths = jnp.linalg.norm(
            base.space.pull(base.dense_rows(start).jacobian), axis=1
        )
        local_lengths = divide(1, LocalRows.around(base, start, feasible=False).inverse_lengths)
        near = tolerance * joined(self.dense_lengths, local_lengths)
        values, lower, upper = _all_rows(base, start)
        self.at_upper = (upper - values <= near) | (found.multipliers > 0)
        self.active = self.at_upper | (values - lower <= near) | (found.multipliers < 0)
        if isinstance(base, Epigraph):  # At the ceiling the least J is the mean, which has no kink.
            self.active = self.active.at[slice(*base.margin_rows)].min(~self.arrived)

        low, high = base.step_bounds(start) or (-jnp.inf, jnp.inf)
        self.on_low = -low <= tolerance
        self.on_high = high <= tolerance
        self.fixed = base.space.fixed
        own_units = base.map.plain_metric(self.arrived)
        self.units = joined(own_units, base.space.metric[len(own_units) :])
        is_free = ~(self.fixed | self.on_low | self.on_high)
        self.space = base.space.with_metric(self.units * is_free)

        # At the ceiling, J + 2r₀·r has its top exactly here, and the Gauss–Newton matrix as its
        # Hessian. That of J itself has false curvatures as large as the residuals r₀ that are left.
        self.residuals_left = None
        if base.objective.squares:
            self.residuals_left = self.arrived * base.objective.residuals(base.samples(start))[0]

    def variables(self, program: Program, y: Vector) -> Vector:
        space = program.space
        moved = self.found.variables + self.space.push(y)
        moved = jnp.where(self.fixed, space.with_pins(space.guess), moved)
        if space.bounds is not None:
            moved = jnp.where(self.on_high, space.bounds[1], moved)
            moved = jnp.where(self.on_low, space.bounds[0], moved)
        return space.within_subspaces(moved)

    def excess(self, program: Program, y: Vector) -> Column:
        values, lower, upper = _all_rows(program, self.variables(program, y))
        return jnp.where(self.active, values - jnp.where(self.at_upper, upper, lower), 0)

    def lagrangian(self, program: Program, y: Vector) -> Scalar:
        variables = self.variables(program, y)
        if self.residuals_left is None:
            value = program.value(variables)
        else:
            residuals, value = program.objective.residuals(program.samples(variables))
            value += 2 * self.residuals_left @ residuals
        if isinstance(program, Epigraph):
            value += (
                self.arrived * program.dense_values(variables)[slice(*program.margin_rows)].mean()
            )
        return value - self.found.multipliers @ self.excess(program, y)

    def nearest(self, program: Program) -> Nearest:
        dense = len(self.dense_lengths)
        origin = jnp.zeros(program.size)
        rows = jax.jacrev(lambda y: self.excess(program, y)[:dense])(origin)
        if not program.local:
            return _nearest_on_dense_rows(rows, self.dense_lengths)
        variables = program.space.within_subspaces(self.found.variables)
        local = LocalRows.around(replace(program, space=self.space), variables, feasible=False)
        return _nearest_on_all_rows(local.one_side_each(), rows, self.active[dense:])


def optimum_tangents(
    program: Program, change: Program, found: Result, inverse: Inverse = pseudo_inverse
) -> Tangents:
    """Those of an optimum, for a tangent of its program."""
    held = _ActiveSet(program, found)
    nearest = held.nearest(program)
    origin = jnp.zeros(program.size)
    unchanged_rows = jnp.zeros(program.rows)
    unchanged_program = jax.tree.map(lambda _: None, program)
    gradient = jax.grad(held.lagrangian, 1)

    def jvp(function: OfStep, by_program: Program, by_y: Vector | None) -> tuple[Array, Array]:
        value, tangent = eqx.filter_jvp(function, (program, origin), (by_program, by_y))
        return value, jnp.zeros_like(value) if tangent is None else tangent

    def along(vector: Vector) -> Vector:
        return nearest(vector, unchanged_rows)[0]

    def hessian_times(vector: Vector) -> Vector:
        return jvp(gradient, unchanged_program, vector)[1]

    # The least step that follows the constraints.
    _, carried_along = jvp(held.variables, change, None)
    y = -held.space.pull(divide(carried_along, held.units**2))
    y += nearest(origin, -jvp(held.excess, change, y)[1])[0]

    # The best step along them from there.
    remaining, pressure = jvp(gradient, change, y)
    floor = lax.stop_gradient(_UNRESOLVED * norm(along(remaining)) + FLAT * program.objective.span)
    z = lax.custom_linear_solve(
        lambda vector: along(hessian_times(along(vector))),
        -along(pressure),
        lambda product, vector: along(inverse(product, along, along(vector), floor)),
        symmetric=True,
    )
    _, by_multipliers = nearest(pressure + hessian_times(z), unchanged_rows)
    return Tangents(
        variables=jvp(held.variables, change, y + z)[1],
        objective=jvp(held.lagrangian, change, None)[1],
        multipliers=jnp.where(held.arrived, 0, by_multipliers),
    )


def _all_rows(program: Program, variables: Vector) -> tuple[Column, Column, Column]:
    """The values and the two ends of the dense rows, and then of the local ones."""
    pulse = program.pulse(variables)
    local = (block.values(pulse).ravel() for block in program.local)
    return (
        joined(program.dense_values(variables), *local),
        joined(*(block.lower.ravel() for block in program.blocks)),
        joined(*(block.upper.ravel() for block in program.blocks)),
    )


def _nearest_on_dense_rows(rows: Rows, lengths: Column) -> Nearest:
    inverse = jnp.linalg.pinv(divide(rows, lengths[:, None]), rtol=FLAT) * divide(1, lengths)
    return lambda vector, changes: (vector + inverse @ (changes - rows @ vector), vector @ inverse)


def _nearest_on_all_rows(local: LocalRows, rows: Rows, active: RowMask) -> Nearest:
    weights = local.inverse_lengths
    squares = jnp.sum(rows**2, axis=1)
    stiffness = active * (weights > 0) / kkt.LOCAL_DAMPING
    damping = jnp.where(squares > 0, DEPENDENCE * squares, 1)
    solved = kkt.factorised(local, stiffness, jnp.zeros_like(weights), rows, damping)

    def nearest(vector: Vector, changes: Column) -> tuple[Vector, Column]:
        dense_changes = changes[: len(rows)]
        local_changes = weights * changes[len(rows) :]

        def refined(
            state: tuple[Vector, Column, Column], _: None
        ) -> tuple[tuple[Vector, Column, Column], None]:
            step, y, z = state
            z += stiffness * (local.times(step)[0] - local_changes)
            force = vector - step - y @ rows - local.transposed(z)
            more, dy = solved(force, dense_changes - rows @ step)
            return (step + more, y + dy, z + stiffness * local.times(more)[0]), None

        blank = jnp.zeros_like(vector), jnp.zeros_like(squares), jnp.zeros_like(weights)
        (step, y, z), _ = lax.scan(refined, blank, length=_REFINEMENTS)
        return step, joined(y, weights * z)

    return nearest
