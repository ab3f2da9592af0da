"""The few directions in which a pulse can change J, and pulses on the constraints along them.

Near a good pulse J = ceiling − ‖r‖², and the residuals r have a Jacobian of low rank. A pulse's
place x is the change of r along that Jacobian's singular vectors, so J falls as ‖x‖² in each.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxflow.arrays import Scalar
from jaxflow.compiling import Compiled
from jaxflow.errors import InputError
from jaxflow.model.family import Family
from jaxflow.model.merit import Merit
from jaxflow.model.objectives import is_goal, only_terms
from jaxflow.model.problem import Problem, formulation, map_of, physics_of, pulse_of
from jaxflow.module import on_host
from jaxflow.solvers.program.assembly import assemble
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.subproblem import Subproblem
from jaxflow.solvers.restoration import FEASIBLE, FROM_A_START, Restored, restore
from jaxflow.solvers.shapes import Pulse, Rows, Vector

Place = Float[np.ndarray, " directions"]
Square = Float[np.ndarray, "directions directions"]

# A direction is left out if it moves the residuals by less than this share of the strongest one's
# effect. The change of the pulse that it would need does more harm than the model can foresee.
_WEAKEST = 0.03
# A step's length is weighed against its miss as if a direction of this share did nothing.
_DAMPING = 0.003
# A step that cannot be put back on the constraints is halved up to so many times.
_HALVINGS = 8
# The room that the limits leave is tried by steps of this size, which cost J its square.
_TRIAL = 0.01
_ROUND_OFF = 1e-9
_SAME = 1e-6


class Point(NamedTuple):
    """A pulse on the constraints.

    Attributes:
        step: that from the start which led to it, before it was put back on the constraints.
        rise: the model's J over that of the start, as a share of J's span.
        bend: what the model and the constraints added to its place, beyond the first order.
    """

    variables: Vector
    step: Vector
    place: Place
    rise: float
    bend: Place


class Directions:
    """Those at one start. Every pulse is one step from there, so its place says which it is.

    Attributes:
        strengths: how much a change of the pulse moves each direction, beside the strongest.
        peak: the place at which the model's J would be highest, without any limit.
        needed: how many directions there would be with free samples and no constraint.
    """

    def __init__(self, problem: Problem, variables: Vector) -> None:
        self.problem = problem
        stated = formulation(problem)
        merit = _as_squares(problem)
        self.span = float(merit.span) or 1.0
        self.ceiling = float(merit.ceiling)
        self.program = assemble(merit, map_of(problem), stated.blocks, stated.floor.ravel())
        variables = self._on_constraints(variables)
        self._residuals, self._value, by_samples, jacobian, held = on_host(
            _linearised(self.program, variables)
        )
        root_span = np.sqrt(self.span)
        whole = np.linalg.norm(jacobian) / root_span
        jacobian = jacobian - jacobian @ np.linalg.pinv(held, rtol=_ROUND_OFF) @ held
        basis, sizes, _ = np.linalg.svd(jacobian / root_span, full_matrices=False)
        kept = sizes > _WEAKEST * sizes[0]
        free = by_samples * stated.free.natural_metric()
        unlimited = np.linalg.svd(free, compute_uv=False)
        self.needed = int(np.sum(unlimited > _WEAKEST * unlimited[0]))
        if not sizes[0] > _ROUND_OFF * whole:
            raise InputError(
                "calibrate: the constraints leave no direction in which the pulse could change J. "
                "Relax one, or give the pulse more variables."
            )
        self.strengths = sizes[kept] / sizes[0]
        self._basis = basis[:, kept] / root_span
        self._rows = self._basis.T @ jacobian
        self._damping = (_DAMPING * sizes[0]) ** 2
        self.peak = -self._residuals @ self._basis
        zeros = np.zeros(len(self.strengths))
        self.start = Point(variables, np.zeros(jacobian.shape[1]), zeros, 0.0, zeros)

    def pulse(self, variables: Vector) -> Pulse:
        return np.array(pulse_of(self.problem, variables))

    def located(self, variables: Vector, step: Vector) -> Point:
        residuals, value = on_host(_residuals(self.program, variables))
        place = (residuals - self._residuals) @ self._basis
        bend = place - self._rows @ step
        return Point(variables, step, place, float(value - self._value) / self.span, bend)

    def nearest(self, aim: Place, beside: Point, metric: Square | None = None) -> Point:
        """The pulse nearest to the aim, in ‖metric·miss‖. It bends as the one `beside` it does."""
        metric = np.eye(len(aim)) if metric is None else metric
        rows = metric @ self._rows
        wanted = metric @ (aim - beside.bend)
        for share in 0.5 ** np.arange(_HALVINGS):
            step, (variables, violation) = on_host(
                _stepped(self.program, self.start.variables, rows, wanted, self._damping, share)
            )
            if violation <= FEASIBLE:
                found = self.located(variables, step)
                if np.isfinite(found.rise):
                    return found
        return self.start

    def room(self) -> float:
        """About how many directions the limits leave open both ways."""
        units = np.eye(len(self.strengths))
        reached = [
            [self.nearest(side * unit, self.start).place @ unit / side for unit in units]
            for side in (_TRIAL, -_TRIAL)
        ]
        return float(np.min(reached, 0).clip(0, 1).sum())

    def allows(self, variables: Vector) -> bool:
        return is_the_same(self._on_constraints(variables), variables)

    def _on_constraints(self, variables: Vector) -> Vector:
        restored, violation = on_host(_restored(self.program, self.program.space.admit(variables)))
        if not violation <= FEASIBLE:
            raise InputError(
                "calibrate: the solution's pulse is off its constraints, and none near it is on "
                "them. Solve the problem first."
            )
        return restored


def is_the_same(some: Vector, others: Vector) -> bool:
    """Up to what a solve on another machine might change."""
    return some.shape == others.shape and abs(some - others).max() <= _SAME * abs(others).max()


def _as_squares(problem: Problem) -> Merit:
    """What a device can measure of J, without decay or noise: those only lay a floor under it."""

    def goals(family: Family) -> Merit:
        return family.closed.functional(only_terms(family.objective(problem.objective), is_goal))

    merit = physics_of(problem).mean_of(goals)
    if not merit.spanned:
        merit = formulation(problem).noiseless
    if not merit.squares:
        raise InputError(
            "calibrate with this objective is not supported: its directions are those of a sum of "
            "squares, such as a Gate, a StateTransfer or an Observable with a positive weight."
        )
    return merit


@Compiled
def _linearised(program: Program, variables: Vector) -> tuple[Vector, Scalar, Rows, Rows, Rows]:
    """r and J; r's Jacobian by the samples and by a step; the equalities' rows, of unit length."""
    samples, pull = program.linearised_map(variables)
    residuals, left, right, value = program.objective.jacobian(samples)
    by_samples = right if left is None else left @ right
    dense = program.dense_rows(variables)
    rows = program.space.pull(dense.jacobian) * (dense.lower == dense.upper)[:, None]
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    held = rows / jnp.where(lengths > 0, lengths, 1)
    return residuals, value, by_samples, program.space.pull(pull(by_samples)), held


@Compiled
def _residuals(program: Program, variables: Vector) -> tuple[Vector, Scalar]:
    return program.residuals(variables)


@Compiled
def _restored(program: Program, variables: Vector) -> Restored:
    return restore(program, variables, FROM_A_START)


@Compiled
def _stepped(
    program: Program, start: Vector, rows: Rows, wanted: Place, damping: Scalar, share: Scalar
) -> tuple[Vector, Restored]:
    qp = Subproblem.around(program, start, program.dense_rows(start), feasible=True).tangent()
    step = share * qp.fitting(rows, wanted, damping).project().step
    return step, restore(program, program.space.move(start, step), FROM_A_START)
