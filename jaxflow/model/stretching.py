"""What a problem needs before its duration may change, and what its pulse may show afterwards."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxflow.arrays import Scalar, checked, constant, namespace
from jaxflow.errors import InputError
from jaxflow.model.constraints import Constraint, ScalarConstraint
from jaxflow.model.problem import Problem, has_grid, physics_of
from jaxflow.model.system import has_samples
from jaxflow.solvers.program import Pulse

# A change of a control that turns the state by this many radians within one slot is a spike.
_SPIKE = 0.3


def stretchable(problem: Problem) -> Problem:
    """The problem in a form that means the same at any duration."""
    if not has_grid(problem):
        raise InputError("grid: the problem has none, so it has no duration to shorten.")
    if problem.system is not None and has_samples(problem.system):
        raise InputError(
            "system.drift: samples of a term that depends on time say nothing of other durations. "
            "Give it as a function of time."
        )
    return with_stated_targets(problem)


def with_stated_targets(problem: Problem) -> Problem:
    """The problem with a stated target wherever a constraint keeps the guess's value."""
    program, names, stated = problem.program, problem.names, []
    scalars, vectors = iter(program.constraints.lower), (v.lower for v in program.vectors)
    for constraint in problem.constraints:
        rows = constraint.rows(problem.grid, names)
        values = [next(scalars if row.size is None else vectors) for row in rows]
        if not isinstance(constraint, ScalarConstraint) or constraint.limits() is not None:
            stated.append(constraint)
        elif isinstance(constraint, Constraint):
            shape = constraint.function.result.shape if rows[0].size else ()
            stated.append(replace(constraint, equals=values[0].reshape(shape)))
        else:
            stated += [
                replace(constraint, equals=value, control=row.controls, name=row.name, each=False)
                for row, value in zip(rows, values, strict=True)
            ]
    same = list(map(id, stated)) == list(map(id, problem.constraints))
    return problem if same else problem.replace(constraints=stated)


def reachable(problem: Problem, target: Scalar | None) -> Scalar:
    """The target, or the default one, once it is known to lie below the ceiling."""
    objective = problem.program.objective
    ceiling, span = objective.ceiling, constant(objective.span)
    if target is None:
        fault = "target: this J has no known highest value, so say which one is to be reached."
        scale = namespace(span).where(span > 0, span, 1)
        gap = namespace(span).clip(1e-8, 1e-10 * scale, 1e-8 * scale)
        return checked(ceiling - gap, constant(ceiling) < np.inf, lambda: fault)
    top = constant(ceiling)
    return checked(
        target,
        top - constant(target) > 9e-13 * span,
        lambda: (
            f"target: J cannot exceed {top:.12g}, and round-off hides when it gets there. Give one "
            f"at least {1e-12 * span:.0e} below that, or leave it out."
        ),
    )


def spiky(problem: Problem, pulse: Pulse) -> Bool[Any, " controls"]:
    """The controls that nothing limits but the grid, and that have grown into spikes."""
    program, count = problem.program, len(problem.names)
    rows = program.rows_of(pulse)
    xp, spikes = namespace(problem, pulse), [np.False_] * count
    limited = {k for limit in program.limits for k in limit.stencil.controls}
    limited |= {subspace.control for subspace in program.subspaces}
    for constraint in problem.constraints:
        for row in constraint.rows(problem.grid, problem.names):
            if isinstance(constraint, ScalarConstraint) and row.linear is None:
                limited |= set(row.controls or range(count))
    bounds = problem.bounds
    angles = physics_of(problem).jump_angles(rows)
    for k in range(count):
        if k not in limited:
            # At a jump, the larger sample is the one that could grow further.
            larger = xp.where(abs(rows[k, 1:]) > abs(rows[k, :-1]), rows[k, 1:], rows[k, :-1])
            free = xp.isinf(xp.where(larger > 0, bounds[k, 1], bounds[k, 0]))
            spikes[k] = (free & (angles[k] > _SPIKE)).any()
    return xp.stack(spikes)
