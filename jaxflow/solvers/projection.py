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
from jaxflow.solvers.program.blocks import Block
from jaxflow.solvers.program.maps import FreeSamples
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.run import Noise, Result, run, start
from jaxflow.solvers.settings import Stopping
from jaxflow.solvers.shapes import Vector
from jaxflow.solvers.state import Status, first_of
from jaxflow.solvers.status import OPTIMAL

_MOST_STEPS = np.int64(1000)
# The Hessian is near the identity, which a few pairs correct.
_PAIRS = 5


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
def project(program: Program, wanted: Vector, noise: Noise) -> Result:
    """The nearest samples, with the status `CONVERGED`; or NaN, with the status that says why."""
    program = replace(program, objective=replace(program.objective, wanted=wanted))  # type: ignore[type-var]
    fixed, noise = lax.stop_gradient((program, noise))
    first = jnp.where(fixed.space.fixed, fixed.space.guess, lax.stop_gradient(wanted))
    algorithm = _Descent(_PAIRS)
    state = start(fixed, algorithm, first)
    best = run(fixed, algorithm, Stopping(_MOST_STEPS), state, noise)[0].best

    is_nearest = (best.status == Status.CONVERGED) | (best.projected_gradient <= OPTIMAL)
    status = first_of(
        (~best.started, Status.INFEASIBLE), (is_nearest, Status.CONVERGED), (True, Status.STALLED)
    )
    valid = status == Status.CONVERGED
    found = Result(best.variables, best.objective, best.multipliers, best.projected_gradient)
    found = at_optimum(program, found, valid, inverse=definite_inverse)
    return found._replace(variables=jnp.where(valid, found.variables, jnp.nan), status=status)
