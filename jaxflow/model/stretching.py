"""What a problem needs before its duration may change, and what its pulse may show afterwards."""

from __future__ import annotations

import warnings

import jax
import numpy as np
from jaxtyping import Bool

from jaxflow.arrays import AnyArray, Scalar, checked, constant, namespace
from jaxflow.errors import InputError, Notice
from jaxflow.model.constraints.base import without_kept_targets
from jaxflow.model.curves import function_of, is_unsaved
from jaxflow.model.forms.base import check_stretchable
from jaxflow.model.problem import (
    SAMPLES_OF_THE_DRIFT,
    Problem,
    form_of,
    formulation,
    has_grid,
    physics_of,
    systems_of,
)
from jaxflow.model.system import has_jumps, has_samples
from jaxflow.solvers.shapes import Pulse

# A change of a control that turns the state by this many radians within one slot is a spike.
_SPIKE = 0.3
# The default target is so far below the ceiling, but between these shares of J's span.
_DEFAULT_GAP = 1e-8
_LEAST_DEFAULT_GAP = 1e-10
# A target must be this share of the span below it, less a tenth for the rounding of 1 − 1e-12.
_LEAST_GAP = 1e-12
_ROUNDING = 0.9

_OUT_OF_REACH = (
    "target: the default is just below the highest possible J, which noise or decay will probably "
    "keep out of reach. The search is then long, and finds no duration. Give a target."
)


def stretchable(problem: Problem) -> Problem:
    """The problem in a form that means the same at any duration."""
    if not has_grid(problem):
        raise InputError("grid: the problem has none, so it has no duration to shorten.")
    if any(map(has_samples, systems_of(problem))):
        raise InputError(SAMPLES_OF_THE_DRIFT)
    for i, constraint in enumerate(problem.constraints):
        for curve in filter(is_unsaved, jax.tree.leaves(constraint, is_unsaved)):
            function_of(curve, f"constraints[{i}]")
    form = form_of(problem)
    if form is not None:
        check_stretchable(form)
    return with_stated_targets(problem)


def with_stated_targets(problem: Problem) -> Problem:
    """The problem with a stated target wherever a constraint keeps the guess's value."""
    lines = formulation(problem).lines
    stated = []
    for i, constraint in enumerate(problem.constraints):
        own = [line for line in lines if line.owner == i]
        stated += without_kept_targets(constraint, own, problem.names)
    is_same = list(map(id, stated)) == list(map(id, problem.constraints))
    return problem if is_same else problem.replace(constraints=stated)


def reachable(problem: Problem, target: Scalar | None) -> Scalar:
    """The target, or the default one, once it is known to lie below the ceiling."""
    objective = formulation(problem).objective
    top = constant(objective.ceiling)
    span = constant(objective.span)
    if target is None:
        xp = namespace(span)
        scale = xp.where(span > 0, span, 1)
        gap = xp.clip(_DEFAULT_GAP, _LEAST_DEFAULT_GAP * scale, _DEFAULT_GAP * scale)
        fault = "target: this J has no known highest value, so say which one is to be reached."
        default = checked(objective.ceiling - gap, top < np.inf, lambda: fault)
        if problem.noise or any(map(has_jumps, systems_of(problem))):
            warnings.warn(_OUT_OF_REACH, Notice, 2)
        return default

    def too_high() -> str:
        return (
            f"target: J cannot exceed {top:.12g}, and round-off hides when it gets there. Give one "
            f"at least {_LEAST_GAP * span:.0e} below that, or leave it out."
        )

    return checked(target, top - constant(target) > _ROUNDING * _LEAST_GAP * span, too_high)


def spiky(problem: Problem, pulse: Pulse) -> Bool[AnyArray, " controls"]:
    """The controls that nothing limits but the grid, and that have grown into spikes."""
    controls = range(len(problem.names))
    if form_of(problem) is not None:  # Its form limits it.
        return np.zeros(len(controls), bool)
    xp = namespace(problem, pulse)
    rows = pulse.reshape(len(controls), -1)
    restrained = [k for line in formulation(problem).lines for k in line.restrains]
    # At a jump, the larger sample is the one that could grow further.
    larger = xp.where(abs(rows[:, 1:]) > abs(rows[:, :-1]), rows[:, 1:], rows[:, :-1])
    is_free = xp.isinf(xp.where(larger > 0, problem.bounds[:, 1:], problem.bounds[:, :1]))
    is_spike = is_free & (physics_of(problem).first.jump_angles(rows) > _SPIKE)
    return is_spike.any(1) & ~np.isin(controls, restrained)
