"""A point with the constraints linearised around it, and how near it is to an optimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxflow.arrays import AnyArray, Scalar, joined
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.subproblem import Subproblem
from jaxflow.solvers.shapes import Column, Flag, Square, Vector

# J within this share of its span below the ceiling is at the ceiling.
AT_CEILING = 1e-12
# J within this share of its span above the baseline has achieved nothing yet.
_LOW = 1e-3
# A short step, as a share of the natural length.
_SHORT = 1e-3
# A projected gradient is nil below these shares: of J's range, of √(span · gap to the ceiling), of
# J's curvature where its range is not known, and of the whole gradient.
_NIL_OF_RANGE = 1e-6
_NIL_OF_ROOT_GAP = 1e-5
_NIL_OF_CURVATURE = 1e-12
_NIL_OF_GRADIENT = 1e-7
# The round-off of J, as a share of itself.
_ROUND_OFF = 2e-16


class Point(NamedTuple):
    """Variables with J and its derivatives in x. Only Gauss–Newton fills the last three.

    The residuals' Jacobian is Q · jacobian, where `basis` stands for orthonormal Q, or is None.
    """

    variables: Vector
    value: Scalar
    gradient: Vector
    residuals: Float[AnyArray, " squares"] = None
    jacobian: Float[AnyArray, "rank values"] = None
    basis: PyTree = None


class Linearisation(NamedTuple):
    """The constraints around a point.

    Attributes:
        values, scales: those of the dense rows, and what their errors are relative to.
        subproblem: the steps that stay on the constraints to first order.
        gram: the paper's Γ, of the gradient and the scalar constraints.
        projected: the gradient less what the constraints and bounds forbid.
    """

    point: Point
    values: Column
    scales: Column
    subproblem: Subproblem
    gram: Square
    projected: Vector
    multipliers: Column

    @property
    def gradient_norm(self) -> Scalar:
        return jnp.sqrt(self.gram[0, 0])


class Stationarity(NamedTuple):
    """The projected gradient as a pure number, and whether it is nil."""

    size: Scalar
    is_nil: Flag


def linearise(program: Program, point: Point) -> Linearisation:
    """The constraints around a point, and the gradient projected on them."""
    rows = program.dense_rows(point.variables)
    qp = Subproblem.around(program, point.variables, rows, feasible=True).tangent()
    scalars = program.scalars
    first_row = joined(point.gradient[None], qp.dense.rows[:scalars]) @ point.gradient
    other_rows = joined(first_row[None, 1:], qp.dense.gram[:scalars, :scalars]).T
    gram = joined(first_row[None], other_rows)

    time = jnp.ones(())
    if not qp.is_affine:  # A short step, so that only the bounds and inequalities at hand stop it.
        square = jnp.where(first_row[0] > 0, first_row[0], 1)
        time = _SHORT * program.space.length * lax.rsqrt(square)
    step, multipliers, _ = qp.project(time * point.gradient)
    return Linearisation(point, rows.values, rows.scales, qp, gram, step / time, multipliers / time)


def at_ceiling(program: Program, value: Scalar) -> Flag:
    return program.objective.ceiling - value <= AT_CEILING * program.objective.span


def is_low(program: Program, value: Scalar) -> Flag:
    objective = program.objective
    return (value - objective.baseline <= _LOW * objective.span) & objective.spanned


def stationarity(program: Program, here: Linearisation) -> Stationarity:
    """It is judged by the whole gradient and by J's range, so no unit or offset of J alters it."""
    objective = program.objective
    projected = norm(here.projected) * program.space.length
    whole = here.gradient_norm * program.space.length
    if objective.spanned:
        # Just above the baseline, as at a weak guess, the gradient is small only because J is.
        height = here.point.value - objective.baseline
        scale = jnp.where(height > 0, jnp.minimum(objective.span, height / _LOW), objective.span)
        # Below a ceiling that can be reached, it falls as the root of the gap.
        gap = jnp.maximum(objective.ceiling - here.point.value, 0)
        nil = jnp.minimum(_NIL_OF_RANGE * scale, _NIL_OF_ROOT_GAP * jnp.sqrt(objective.span * gap))
    else:
        scale = _curvature(program, here)
        nil = _NIL_OF_CURVATURE * scale
    scale = jnp.maximum(whole, scale)
    size = projected / jnp.where(scale > 0, scale, 1)
    return Stationarity(size, projected <= nil + _NIL_OF_GRADIENT * whole)


def resolution(program: Program, point: Point) -> Scalar:
    """A change of J too small to tell from round-off."""
    return _ROUND_OFF * jnp.maximum(jnp.abs(point.value), _LOW * program.objective.span)


def norm(vector: Vector) -> Scalar:
    return jnp.sqrt(vector @ vector)


def squares(*vectors: Vector) -> Float[Array, " vectors"]:
    """Their squared norms, by one reduction. XLA compiles up to four kernels for each reduction."""
    return jnp.sum(jnp.stack(vectors) ** 2, axis=1)


def _curvature(program: Program, here: Linearisation) -> Scalar:
    """The change of the gradient over a natural length, from a short step.

    Beside this, the gradient is the relative distance to the optimum. A difference is taken and
    not a derivative, which could not see a kink.
    """
    space = program.space
    size = norm(here.projected)
    step = _SHORT * space.length * here.projected / jnp.where(size > 0, size, 1)
    _, gradient = program.value_and_gradient(space.move(here.point.variables, step))
    change = space.length / _SHORT * norm(space.pull(gradient) - here.point.gradient)
    return jnp.where(jnp.isfinite(change), change, 0)
