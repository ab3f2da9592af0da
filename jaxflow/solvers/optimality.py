"""A point with the constraints linearised around it, and how near it is to an optimum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import Scalar, joined
from jaxflow.solvers.constraints import Column, Square, Vector
from jaxflow.solvers.program import Program
from jaxflow.solvers.subproblem import Subproblem

# J within this share of its span below the ceiling is at the ceiling.
AT_CEILING = 1e-12
# J within this share of its span above the baseline has achieved nothing yet.
_LOW = 1e-3


class Point(NamedTuple):
    """A pulse with J and its derivatives in x. Only Gauss–Newton fills the last three.

    The residuals' Jacobian is Q · jacobian, where `basis` stands for orthonormal Q, or is None.
    """

    pulse: Vector
    value: Scalar
    gradient: Vector
    residuals: Float[Any, " squares"] | None = None
    jacobian: Float[Any, "rank values"] | None = None
    basis: Any = None


class Linearisation(NamedTuple):
    """The constraints around a point.

    Attributes:
        h, scales: their values, and what their errors are relative to.
        subproblem: the steps that stay on them to first order.
        gram: the paper's Γ, of the gradient and the named constraints.
        projected: the gradient less what the constraints and bounds forbid.
        multipliers: of the dense rows, and then of the limits on each sample.
    """

    point: Point
    h: Column
    scales: Column
    subproblem: Subproblem
    gram: Square
    projected: Vector
    multipliers: Column


def linearise(program: Program, point: Point) -> Linearisation:
    """The constraints around a point, and the gradient projected on them."""
    h, jacobian = program.constraints.linearise(point.pulse)
    qp = Subproblem.around(program, point.pulse, h, jacobian, mending=False).tangent()
    named = len(program.constraints.names)
    first = joined(point.gradient[None], qp.rows[:named]) @ point.gradient
    square = first[0]
    gram = joined(first[None], joined(first[None, 1:], qp.gram[:named, :named]).T)
    # A short step, so that only the bounds and inequalities at hand stop it.
    time = jnp.ones(())
    if qp.bounds is not None or not qp.equalities:
        time = 1e-3 * program.length * lax.rsqrt(jnp.where(square > 0, square, 1))
    step, multipliers, _ = qp.project(time * point.gradient)
    scales = program.constraints.scales(point.pulse, h, jacobian)
    return Linearisation(point, h, scales, qp, gram, step / time, multipliers / time)


def at_ceiling(program: Program, value: Scalar) -> Bool[Any, ""]:
    return program.objective.ceiling - value <= AT_CEILING * program.objective.span


def is_low(program: Program, value: Scalar) -> Bool[Any, ""]:
    objective = program.objective
    return (value - objective.baseline <= _LOW * objective.span) & objective.spanned


def stationarity(program: Program, here: Linearisation) -> tuple[Scalar, Bool[Array, ""]]:
    """The projected gradient as a pure number, and whether it is nil.

    It is judged by the whole gradient and by J's range, so no unit or offset of J alters it.
    """
    span = program.objective.span
    projected = norm(here.projected) * program.length
    whole = jnp.sqrt(here.gram[0, 0]) * program.length
    if program.objective.spanned:
        # Below a ceiling that can be reached, the gradient falls as the root of the gap.
        gap = jnp.maximum(program.objective.ceiling - here.point.value, 0)
        # Just above the baseline, as at a weak guess, it is small only because J is.
        height = here.point.value - program.objective.baseline
        scale = jnp.where(height > 0, jnp.minimum(span, height / _LOW), span)
        nil = 1e-5 * jnp.minimum(0.1 * scale, jnp.sqrt(span * gap))
    else:
        scale = _curvature(program, here)
        nil = 1e-12 * scale
    scale = jnp.maximum(whole, scale)
    return projected / jnp.where(scale > 0, scale, 1), projected <= nil + 1e-7 * whole


def resolution(program: Program, point: Point) -> Scalar:
    """A change of J too small to tell from round-off."""
    return 2e-16 * jnp.maximum(jnp.abs(point.value), 1e-3 * program.objective.span)


def norm(vector: Vector) -> Scalar:
    return jnp.sqrt(vector @ vector)


def squares(*vectors: Vector) -> Float[Array, " vectors"]:
    """Their squared norms, by one reduction. XLA compiles up to four kernels for each reduction."""
    return jnp.sum(jnp.stack(vectors) ** 2, axis=1)


def _curvature(program: Program, here: Linearisation) -> Scalar:
    """The change of the gradient over a natural length, from a thousandth of that length.

    Beside this, the gradient is the relative distance to the optimum. A difference is taken and
    not a derivative, which could not see a kink.
    """
    size = norm(here.projected)
    step = 1e-3 * program.length * here.projected / jnp.where(size > 0, size, 1)
    _, gradient = program.objective.value_and_gradient(program.move(here.point.pulse, step))
    change = 1e3 * program.length * norm(program.pull(gradient) - here.point.gradient)
    return jnp.where(jnp.isfinite(change), change, 0)
