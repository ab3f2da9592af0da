"""How an optimum moves with the numbers θ of its program, by the implicit function theorem.

On the active set an optimum has ∇L = 0 and h = target, for the Lagrangian L = J − λ·(h − target).
So dJ = ∂L/∂θ·δθ, and the tangents of the pulse and the multipliers solve

    ∇²L δu − ∇hᵀ δλ = −∂∇L/∂θ·δθ,        ∇h δu = −∂(h − target)/∂θ·δθ.

Where many pulses are optimal, ∇²L is singular and δu is the solution of least norm. See Nocedal
and Wright, *Numerical Optimization*, sections 12.8 and 16.2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar, divide, joined
from jaxflow.solvers.constraints import Column, Rows, Vector
from jaxflow.solvers.gram import DEPENDENCE
from jaxflow.solvers.optimality import at_ceiling, norm
from jaxflow.solvers.program import Program
from jaxflow.solvers.sides import DAMPING, Sides

# The step nearest to a vector that changes the active rows by given amounts, and its multipliers.
Nearest = Callable[[Vector, Column], tuple[Vector, Column]]

# A bound or an inequality within this share of the natural length is active.
_ACTIVE = 1e-7
# Controls whose natural amplitudes are further apart than this cannot be in the same unit. Their
# plain L² norm would hide all but one of them from the linear solve.
_COMPARABLE = 100.0
# A curvature below this share of the largest, or below this multiple of the gradient that the
# solver left, cannot be told from zero.
_FLAT, _UNRESOLVED = 1e-10, 30.0
# Lanczos keeps at most this many vectors, and this many numbers in them.
_MOST_VECTORS, _MOST_ENTRIES = 512, 2**26


def optimum_tangents(
    program: Program, change: Program, pulse: Vector, value: Scalar, multipliers: Column
) -> tuple[Vector, Scalar, Column]:
    """The tangents of the pulse, of J and of the multipliers, for a tangent of the program."""
    base, start = lax.stop_gradient((program, pulse))
    arrived, tolerance = at_ceiling(base, value), _ACTIVE * base.length
    sizes = jnp.linalg.norm(base.pull(base.constraints.linearise(start)[1]), axis=1)
    dense, (h, lower, upper) = len(sizes), _rows(base, start)
    lengths = joined(sizes, divide(1, Sides.around(base, start, True).inverse_lengths))
    at_upper = (upper - h <= tolerance * lengths) | (multipliers > 0)
    active = at_upper | (h - lower <= tolerance * lengths) | (multipliers < 0)
    if base.margins is not None:  # At the ceiling the least J is the mean, which has no kink.
        first = len(base.constraints.names) + sum(len(vector.lower) for vector in base.vectors)
        active = active.at[first : first + len(base.margins.lower)].min(~arrived)
    low, high = base.step_bounds(start) or (-jnp.inf, jnp.inf)
    fixed, on_low, on_high = base.envelope.ravel() == 0, -low <= tolerance, high <= tolerance

    # Steps y along what is free to move, in which the Euclidean norm is that of L².
    scales = jnp.maximum(base.scales.min(), base.scales / jnp.where(arrived, _COMPARABLE, 1))
    unit = jnp.outer(scales, jnp.sqrt(base.weights.sum() / base.weights))
    plain = base.with_metric(unit * ~(fixed | on_low | on_high).reshape(unit.shape))
    # At the ceiling, J + 2r₀·r has its top exactly here, and the Gauss–Newton matrix as its
    # Hessian. That of J itself has false curvatures as large as the residuals r₀ that are left.
    left = arrived * base.objective.residuals(start)[0] if base.objective.squares else None

    def moved(program: Program, y: Vector) -> Vector:
        u = jnp.where(fixed, program.with_pins(program.guess), pulse + plain.push(y))
        if program.bounds is not None:
            u = jnp.where(on_low, program.bounds[0], jnp.where(on_high, program.bounds[1], u))
        return program.within_subspaces(u)

    def excess(program: Program, y: Vector) -> Column:
        h, lower, upper = _rows(program, moved(program, y))
        return jnp.where(active, h - jnp.where(at_upper, upper, lower), 0)

    def lagrangian(program: Program, y: Vector) -> Scalar:
        if left is None:
            value = program.objective.value(moved(program, y))
        else:
            residuals, value = program.objective.residuals(moved(program, y))
            value += 2 * left @ residuals
        if program.margins is not None:
            value += arrived * program.margins.values(moved(program, y)).mean()
        return value - multipliers @ excess(program, y)

    def tangent(function: Callable[..., Any], by_program: Any, by_y: Any) -> Any:
        x, dx = eqx.filter_jvp(function, (program, jnp.zeros_like(pulse)), (by_program, by_y))
        return x, jnp.zeros_like(x) if dx is None else dx

    gradient, still = jax.grad(lagrangian, 1), jax.tree.map(lambda _: None, program)
    rows = jax.jacrev(lambda y: excess(program, y)[:dense])(jnp.zeros_like(pulse))
    if program.limits:
        here = program.within_subspaces(pulse)
        nearest = _on_limits(replace(plain, limits=program.limits), here, rows, active[dense:])
    else:
        nearest = _on_rows(rows, sizes)

    def along(vector: Vector) -> Vector:
        return nearest(vector, jnp.zeros_like(multipliers))[0]

    # The least step that follows the constraints, and then the best one along them.
    y = -plain.pull(tangent(moved, change, None)[1] / unit.ravel() ** 2)
    y += nearest(jnp.zeros_like(y), -tangent(excess, change, y)[1])[0]
    remaining, pressure = tangent(gradient, change, y)
    floor = lax.stop_gradient(_UNRESOLVED * norm(along(remaining)) + _FLAT * base.objective.span)
    z = lax.custom_linear_solve(
        lambda vector: along(tangent(gradient, still, along(vector))[1]),
        -along(pressure),
        lambda product, vector: along(_pseudo_inverse(product, along(vector), floor)),
        symmetric=True,
    )
    by_multipliers = nearest(
        pressure + tangent(gradient, still, z)[1], jnp.zeros_like(multipliers)
    )[1]
    by_pulse, by_value = tangent(moved, change, y + z)[1], tangent(lagrangian, change, None)[1]
    return by_pulse, by_value, jnp.where(arrived, 0, by_multipliers)


def _rows(program: Program, pulse: Vector) -> list[Column]:
    """The values and the two ends of the dense rows, and then of the limits' rows."""
    held, samples = program.constraints, program.rows_of(pulse)
    parts = [(held.values(pulse), held.lower, held.upper)]
    parts += [(limit.values(samples), limit.lower, limit.upper) for limit in program.limits]
    return [joined(*(x.ravel() for x in same)) for same in zip(*parts, strict=True)]


def _on_rows(rows: Rows, sizes: Column) -> Nearest:
    inverse = jnp.linalg.pinv(divide(rows, sizes[:, None]), rtol=_FLAT) * divide(1, sizes)
    return lambda vector, changes: (vector + inverse @ (changes - rows @ vector), vector @ inverse)


def _on_limits(program: Program, pulse: Vector, rows: Rows, active: Column) -> Nearest:
    """By the banded system, whose damping a few rounds of refinement take out again."""
    sides = Sides.around(program, pulse, True).one_for_each_limit()
    weights, squares = sides.inverse_lengths, jnp.sum(rows**2, axis=1)
    stiffness = active * (weights > 0) / DAMPING
    damping = jnp.where(squares > 0, DEPENDENCE * squares, 1)
    solved = sides.factorised(stiffness, jnp.zeros_like(weights), rows, damping)

    def nearest(vector: Vector, changes: Column) -> tuple[Vector, Column]:
        def refine(state: Any, _: None) -> tuple[Any, None]:
            step, y, z = state
            z += stiffness * (sides.times(step)[0] - weights * changes[len(rows) :])
            force = vector - step - y @ rows - sides.transposed(z)
            more, dy = solved(force, changes[: len(rows)] - rows @ step)
            return (step + more, y + dy, z + stiffness * sides.times(more)[0]), None

        blank = jnp.zeros_like(vector), jnp.zeros_like(squares), jnp.zeros_like(weights)
        step, y, z = lax.scan(refine, blank, length=4)[0]
        return step, joined(y, weights * z)

    return nearest


def _pseudo_inverse(product: Callable[[Vector], Vector], vector: Vector, floor: Scalar) -> Vector:
    """H⁺·vector for a symmetric H, without its eigenvalues near 0. NaN if it does not settle.

    Conjugate gradients would diverge on a singular H. Lanczos's method gives its spectrum, from
    which the flat directions can be left out.
    """
    most = min(len(vector), _MOST_VECTORS, max(32, _MOST_ENTRIES // len(vector)))

    def extend(k: Any, krylov: Any) -> Any:
        basis, matrix = krylov
        overlaps = basis @ (image := product(basis[k]))
        once = image - overlaps @ basis
        twice = once - (basis @ once) @ basis
        # What shrinks again when it is orthogonalised a second time is round-off.
        following = divide(twice, norm(twice) * (norm(twice) > norm(once) / 2))
        return basis.at[k + 1].set(following, mode="drop"), matrix.at[k].set(overlaps)

    def doubled(state: Any) -> Any:
        krylov, count, earlier, _ = state
        more = jnp.clip(2 * count, 8).clip(max=most)
        basis, matrix = lax.fori_loop(count, more, extend, krylov)
        values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
        curved = jnp.abs(values) > floor + _FLAT * jnp.abs(values).max()
        x = norm(vector) * (vectors @ jnp.where(curved, vectors[0] / values, 0)) @ basis
        settled = (count > 0) & (norm(x - earlier) <= 1e-6 * norm(x))
        return (basis, matrix), more, x, settled | (more == len(vector))

    basis = jnp.zeros((most, len(vector))).at[0].set(divide(vector, norm(vector)))
    start = (basis, jnp.zeros((most, most))), 0, vector, False
    *_, x, settled = lax.while_loop(lambda s: ~s[3] & (s[1] < most), doubled, start)
    return jnp.where(settled, x, jnp.nan)
