"""The nearest pulse on the constraints: the optimum of one more program, with its derivative."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflow.arrays import Scalar, constant, namespace, rms
from jaxflow.compiling import Compiled
from jaxflow.module import Module
from jaxflow.solvers.derivatives.krylov import definite_inverse
from jaxflow.solvers.derivatives.rules import at_optimum
from jaxflow.solvers.methods.lbfgs import QuasiNewton
from jaxflow.solvers.optimality import Linearisation
from jaxflow.solvers.program.assembly import assemble
from jaxflow.solvers.program.blocks import Block, Quadratic
from jaxflow.solvers.program.maps import FreeSamples
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.subproblem import Subproblem
from jaxflow.solvers.restoration import FEASIBLE
from jaxflow.solvers.run import Jitter, Result, run, start
from jaxflow.solvers.settings import Stopping
from jaxflow.solvers.shapes import Count, Vector
from jaxflow.solvers.state import Status, first_of
from jaxflow.solvers.status import OPTIMAL

_MOST_STEPS = np.int64(1000)
# The Hessian is near the identity, which a few pairs correct.
_PAIRS = 5
# After the one Gram solve of an affine projection, so many more bring its errors to round-off.
_REFINEMENTS = 2


class Distance(Module):
    """J = −½‖weights·(u − wanted)‖². It has no known range, and its residuals are not offered."""

    ceiling: ClassVar[float] = 0.0
    baseline: ClassVar[float] = -np.inf
    span: ClassVar[float] = 0.0
    spanned: ClassVar[bool] = False
    squares: ClassVar[int] = 0
    definite: ClassVar[None] = None

    wanted: Vector
    weights: Vector

    def value(self, samples: Vector) -> Scalar:
        apart = self.weights * (samples - self.wanted)
        return -(apart @ apart) / 2

    def value_and_gradient(self, samples: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self.value)(samples)


class _Descent(QuasiNewton):
    def first_scale(self, program: Program, here: Linearisation) -> Scalar:
        return jnp.ones(())  # In the program's metric, that is the Hessian of the distance.


def projection_program(free: FreeSamples, blocks: Sequence[Block], floor: Vector) -> Program:
    """One whose metric is that of L², with the same scale for all controls. It wants no pulse yet.

    Of the envelope, only the zeros count: they keep samples at the guess.
    """
    xp = namespace(free)
    scale = constant(xp.maximum(free.scales.max(), rms(free.guess)))
    plain = replace(free, envelope=1.0 * (free.envelope > 0), scales=scale * np.ones(free.shape[0]))
    weights = xp.tile((free.widths / free.widths.sum()) ** 0.5 / scale, free.shape[0])
    return assemble(Distance(free.guess, weights), plain, blocks, floor)  # type: ignore[arg-type]


@partial(Compiled, loop=True)
def project(program: Program, wanted: Vector, jitter: Jitter) -> tuple[Vector, Count]:
    """The nearest samples, with the status `CONVERGED`; or NaN, with the status that says why."""
    assert isinstance(program.objective, Distance)
    program = replace(program, objective=replace(program.objective, wanted=wanted))
    first = jnp.where(program.space.fixed, program.space.guess, wanted)
    if _is_affine(program):
        nearest, status = _by_gram_solves(program, first)
    else:
        nearest, status = _by_search(program, first, jitter)
    return nearest * jnp.where(status == Status.CONVERGED, 1, jnp.nan), status


def _is_affine(program: Program) -> bool:
    """Whether the allowed pulses are a flat space."""
    return program.space.bounds is None and all(
        isinstance(block, Quadratic) and len(block.affine) == block.size for block in program.blocks
    )


def _by_gram_solves(program: Program, first: Vector) -> tuple[Vector, Count]:
    """One step is exact but for the Gram matrix's damping, and JAX differentiates it."""
    space = program.space
    nearest = space.admit(first)
    towards = space.pull(program.value_and_gradient(nearest)[1])
    for aim in (towards, *[None] * _REFINEMENTS):
        qp = Subproblem.around(program, nearest, program.dense_rows(nearest))
        nearest = space.move(nearest, qp.project(aim).step)
    is_met = (abs(program.dense_rows(nearest).errors) <= FEASIBLE).all()
    return nearest, first_of((is_met, Status.CONVERGED), (True, Status.INFEASIBLE))


def _by_search(program: Program, first: Vector, jitter: Jitter) -> tuple[Vector, Count]:
    fixed, first, jitter = lax.stop_gradient((program, first, jitter))
    algorithm = _Descent(_PAIRS)
    state = start(fixed, algorithm, first)
    best = run(fixed, algorithm, Stopping(_MOST_STEPS), state, jitter)[0].best

    is_nearest = (best.status == Status.CONVERGED) | (best.projected_gradient <= OPTIMAL)
    status = first_of(
        (~best.started, Status.INFEASIBLE), (is_nearest, Status.CONVERGED), (True, Status.STALLED)
    )
    found = Result(best.variables, best.objective, best.multipliers, best.projected_gradient)
    found = at_optimum(program, found, status == Status.CONVERGED, inverse=definite_inverse)
    return found.variables, status
