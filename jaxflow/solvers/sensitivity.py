"""How an optimum moves with the numbers θ of its program, by the implicit function theorem.

On the active set an optimum has ∇L = 0 and h = target, for the Lagrangian L = J − λ·(h − target).
So dJ = ∂L/∂θ·δθ, and the tangents of the pulse and the multipliers solve

    ∇²L δu − ∇hᵀ δλ = −∂∇L/∂θ·δθ,        ∇h δu = −∂(h − target)/∂θ·δθ.

Where many pulses are optimal, ∇²L is singular and δu is the solution of least norm. See Nocedal
and Wright, *Numerical Optimization*, sections 12.8 and 16.2.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxflow.arrays import Scalar, divide
from jaxflow.solvers.constraints import Column, Vector
from jaxflow.solvers.optimality import at_ceiling, norm
from jaxflow.solvers.program import Program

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
    h, jacobian = base.constraints.linearise(start)
    sizes = jnp.linalg.norm(base.pull(jacobian), axis=1)
    at_upper = (base.constraints.upper - h <= tolerance * sizes) | (multipliers > 0)
    active = at_upper | (h - base.constraints.lower <= tolerance * sizes) | (multipliers < 0)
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
        u = jnp.where(fixed, program.guess, pulse + plain.push(y))
        if program.bounds is not None:
            u = jnp.where(on_low, program.bounds[0], jnp.where(on_high, program.bounds[1], u))
        return program.within_subspaces(u)

    def excess(program: Program, y: Vector) -> Column:
        held = program.constraints
        ends = jnp.where(at_upper, held.upper, held.lower)
        return jnp.where(active, held.linearise(moved(program, y))[0] - ends, 0)

    def lagrangian(program: Program, y: Vector) -> Scalar:
        if left is None:
            value = program.objective.value(moved(program, y))
        else:
            residuals, value = program.objective.residuals(moved(program, y))
            value += 2 * left @ residuals
        return value - multipliers @ excess(program, y)

    def tangent(function: Callable[..., Any], by_program: Any, by_y: Any) -> Any:
        x, dx = eqx.filter_jvp(function, (program, jnp.zeros_like(pulse)), (by_program, by_y))
        return x, jnp.zeros_like(x) if dx is None else dx

    gradient, still = jax.grad(lagrangian, 1), jax.tree.map(lambda _: None, program)
    rows = jax.jacrev(excess, 1)(program, jnp.zeros_like(pulse))
    inverse = jnp.linalg.pinv(divide(rows, sizes[:, None]), rtol=_FLAT) * divide(1, sizes)

    def along(vector: Vector) -> Vector:
        return vector - inverse @ (rows @ vector)

    # The least step that follows the constraints, and then the best one along them.
    y = -plain.pull(tangent(moved, change, None)[1] / unit.ravel() ** 2)
    y -= inverse @ tangent(excess, change, y)[1]
    remaining, pressure = tangent(gradient, change, y)
    floor = lax.stop_gradient(_UNRESOLVED * norm(along(remaining)) + _FLAT * base.objective.span)
    z = lax.custom_linear_solve(
        lambda vector: along(tangent(gradient, still, along(vector))[1]),
        -along(pressure),
        lambda product, vector: along(_pseudo_inverse(product, along(vector), floor)),
        symmetric=True,
    )
    by_multipliers = (pressure + tangent(gradient, still, z)[1]) @ inverse
    by_pulse, by_value = tangent(moved, change, y + z)[1], tangent(lagrangian, change, None)[1]
    return by_pulse, by_value, jnp.where(arrived, 0, by_multipliers)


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
