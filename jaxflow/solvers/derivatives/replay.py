"""The flow's accepted steps again, in loops that JAX can reverse. Rejections only set Δs."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from equinox.internal import while_loop

from jaxflow.arrays import Scalar
from jaxflow.solvers.methods.flow import Carried, GradientFlow
from jaxflow.solvers.methods.step_rules import MOST_PRODUCTS
from jaxflow.solvers.optimality import at_ceiling, linearise, stationarity
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.qp.subproblem import Subproblem
from jaxflow.solvers.restoration import FROM_A_START, FROM_A_TRIAL, WhileLoop, restore
from jaxflow.solvers.run import Result
from jaxflow.solvers.shapes import Column, Count, Vector

# A reversible loop of more rounds than this is nested, to save memory.
_MOST_IN_ONE_LEVEL = 1024
# Newton's method stops when the value is right. Each further step makes one more derivative right.
_FURTHER_STEPS = 2


def replayed(
    found: Result, max_steps: int, program: Program, flow: GradientFlow, first: Vector
) -> tuple[Vector, Scalar, Column, Scalar]:
    """The first four of the result, as differentiable functions of the last three arguments."""
    if flow.gradient == "adjoint":  # The same function, with a derivative at degenerate levels.
        objective = replace(program.objective, costate=None)  # type: ignore[type-var]
        program = replace(program, objective=objective)

    def restored(variables: Vector, steps: int) -> Vector:
        if not flow.restores:
            return variables
        variables, _ = restore(program, variables, steps, _reversible(steps))
        for _ in range(_FURTHER_STEPS):
            qp = Subproblem.around(program, variables, program.dense_rows(variables))
            variables = program.space.move(variables, qp.project().step)
        return variables

    def step(state: tuple[Count, Vector, Carried]) -> tuple[Count, Vector, Carried]:
        k, variables, carried = state
        rejected = found.rejections[k + 1]
        shrunk = flow.shrunk(rejected, rejected - found.rejections[k])
        here = linearise(program, flow.evaluate(program, variables))
        taken = flow.step_from(program, here, carried, shrunk, _reversible(MOST_PRODUCTS))
        return k + 1, restored(taken.variables, FROM_A_TRIAL), taken.carried

    start = restored(program.space.admit(first), FROM_A_START)
    state = 0, start, flow.blank_memory(program).accepted
    loop = _reversible(max_steps)
    _, variables, _ = loop(lambda state: state[0] < found.steps, jax.checkpoint(step), state)
    here = linearise(program, flow.evaluate(program, variables))
    multipliers = jnp.where(at_ceiling(program, found.objective), 0, here.multipliers)
    return variables, here.point.value, multipliers, stationarity(program, here).size


def _reversible(most: int) -> WhileLoop:
    """A while loop of at most so many rounds."""
    base = min(max(most, 2), _MOST_IN_ONE_LEVEL)
    return partial(while_loop, max_steps=most, kind="bounded", base=base)
