"""From the parts of a problem to the nonlinear program that the solvers take."""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import count
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from jaxflow import limits
from jaxflow.arrays import certainly, checked, constant, is_traced, namespace, rms
from jaxflow.errors import InputError, Notice, under
from jaxflow.model.bounds import Bounds, bounds_array
from jaxflow.model.constraints import AbstractConstraint, Row, chosen
from jaxflow.model.functional import Functional
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective
from jaxflow.model.physics import Physics
from jaxflow.model.robust import Error
from jaxflow.model.samplewise import Ends
from jaxflow.model.sensitivity import Sensitivity
from jaxflow.module import on_host
from jaxflow.solvers.constraints import Constraints, Vector
from jaxflow.solvers.local import Limit
from jaxflow.solvers.program import Program, Pulse
from jaxflow.solvers.subspace import Subspace


def build_program(
    physics: Physics,
    goal: Objective,
    worst_case: bool,
    constraints: tuple[AbstractConstraint, ...],
    grid: Grid,
    names: tuple[str, ...],
    guess: Float[Any, "*controls slots"],
    envelope: Pulse,
    bounds: Bounds,
) -> Program:
    """The program as it was stated, still without a metric."""
    objective = physics.functional(goal, worst_case)
    ends, pulse = bounds_array(bounds), guess.reshape(envelope.shape)
    rows: list[Row] = []
    local: list[Limit] = []
    subspaces: dict[int, Subspace] = {}
    pinned: Any = None
    for i, constraint in enumerate(constraints):
        with under(f"constraints[{i}]"):
            rows += [_measured(row, physics, goal) for row in constraint.rows(grid, names)]
            local += constraint.local_limits(grid, names)
            if (zeros := constraint.zeros(grid, names)) is not None:
                zeros = (
                    zeros & np.isin(range(len(names)), chosen(constraint.control, names))[:, None]
                )
                envelope = _checked_pins(constraint.label(names), zeros, envelope, pulse, ends)
                pinned = zeros if pinned is None else pinned | zeros
            for new in constraint.subspaces(grid, names):
                if (old := subspaces.setdefault(new.control, new)) is not new:
                    raise InputError(
                        f"{new.name} together with {old.name} is not supported. Give the control "
                        "one band limit, basis or spline."
                    )
    bounded = tuple(pair[0] is not None or pair[1] is not None for pair in bounds)
    limited = {k for limit in local for k in limit.stencil.controls}
    scales = _scales(physics, pulse, ends)
    floor = (1e-3 * scales).repeat(len(grid))
    scalars, vectors = (
        [row for row in rows if (row.size is None) is plain] for plain in (True, False)
    )
    pins = [c for c in constraints if isinstance(c, Ends)]
    labels = iter(
        _numbered([x.name for x in scalars + vectors + local] + [c.label(names) for c in pins])
    )
    return Program(
        objective,
        _stacked([row._replace(name=next(labels)) for row in scalars], pulse, floor),
        tuple(s.limited() if bounded[k] or k in limited else s for k, s in subspaces.items()),
        (ends[:, 0].repeat(len(grid)), ends[:, 1].repeat(len(grid))) if any(bounded) else None,
        guess.ravel(),
        envelope if pinned is None else envelope * ~pinned,
        grid.widths,
        scales,
        guess.shape,
        bounded,
        vectors=tuple(_vector(row._replace(name=next(labels)), pulse, floor) for row in vectors),
        limits=tuple(_finite(replace(limit, name=next(labels)), pulse) for limit in local),
        ends=tuple((next(labels), chosen(c.control, names)) for c in pins),
        pinned=None if pinned is None else pinned.ravel(),
    )


def _measured(row: Row, physics: Physics, goal: Objective) -> Row:
    if isinstance(held := row.function, Error):
        zeros = np.zeros((function := physics.sensitivity(held, goal)).size)
        return row._replace(function=function, size=function.size, limits=(zeros, zeros))
    return row._replace(function=physics.functional(held)) if isinstance(held, Objective) else row


def _checked_pins(name: str, zeros: Any, envelope: Pulse, guess: Pulse, ends: Any) -> Pulse:
    """The envelope, unless it or the bounds keep a sample from zero."""
    outside = zeros & ((ends[:, :1] > 0) | (ends[:, 1:] < 0))
    fault = f"{name} needs samples of zero, which the bounds do not allow. Relax one of them."
    envelope = checked(envelope, ~outside.any(), lambda: fault)
    stuck = zeros & (envelope == 0) & (abs(guess) > 1e-14 * abs(guess).max())
    fault = f"{name} needs samples of zero where the envelope keeps the guess. Change either."
    return checked(envelope, ~stuck.any(), lambda: fault)


def _finite(limit: Limit, guess: Pulse) -> Limit:
    _check_finite(limit.name, limit.values(guess))
    return limit


def _check_finite(name: str, values: Any) -> None:
    if not is_traced(known := constant(values)) and not (finite := np.isfinite(known)).all():
        raise InputError(f"{name}: it is {known[~finite][0]} for the guess. Change either.")


def _vector(row: Row, guess: Pulse, floor: Vector) -> Constraints:
    size, function = row.size or 0, cast(Any, row.function)
    limits.check_memory(64 * size * (guess.size + size), row.name, "Use fewer slots or values.")
    _check_finite(row.name, values := on_host(function(guess.ravel()).ravel()))
    low, high = row.limits or (values, values)
    zeros, equal = np.zeros((size, guess.size)), low is high or certainly((low == high).all())
    kinds = (row.name,), size * (not equal), (), isinstance(function, Sensitivity)
    return Constraints(zeros, zeros, {0: function}, low, high, floor, *kinds)


def _scales(
    physics: Physics, guess: Pulse, bounds: Float[Any, "controls 2"]
) -> Float[Any, " controls"]:
    """A typical size for each control, which makes the solvers blind to units."""
    scales = physics.scales()
    ranges = namespace(bounds).nan_to_num(bounds[:, 1] - bounds[:, 0], posinf=0)
    for fallback in (rms(guess), ranges, 1.0):
        if not certainly((scales > 0).all()):
            scales = namespace(scales, fallback).where(scales > 0, scales, fallback)
    return scales


def _stacked(rows: list[Row], guess: Pulse, floor: Vector) -> Constraints:
    limits.check_memory(64 * len(rows) * guess.size, "The constraints", "Use fewer slots.")

    def dense(weights: list[Any]) -> Float[Any, "rows values"]:
        chosen = np.array([np.isin(range(len(guess)), row.controls) for row in rows])
        xp = namespace(weights)
        samples = xp.array([xp.broadcast_to(w, guess.shape[1:]) for w in weights])
        return (chosen[..., None] * samples[..., None, :]).reshape(len(rows), guess.size)

    pairs = [row.limits or (0, 0) for row in rows]
    equal = [low is high or certainly(low == high) for low, high in pairs]
    plain = [row.function is None and row.quadratic is None for row in rows]
    constraints = Constraints(
        dense([0.0 if row.linear is None else row.linear for row in rows]),
        dense([0.0 if row.quadratic is None else row.quadratic for row in rows]),
        {i: row.function for i, row in enumerate(rows) if row.function is not None},
        np.zeros(len(rows)),
        np.zeros(len(rows)),
        floor,
        tuple(row.name for row in rows),
        equal.count(False),
        tuple(i for i in range(len(rows)) if equal[i] and plain[i]),
        any(isinstance(row.function, Functional) for row in rows),
    )
    ends = []
    for row, value in zip(rows, constraints.linearise(guess.ravel())[0], strict=True):
        ends.append(row.limits or (value, value))
        _check_finite(row.name, value)
        if row.limits is None and row.quadratic is not None and certainly(constant(value) == 0):
            notice = (
                f"{row.name} keeps the guess's value, 0, which allows no pulse but zero. Give it "
                "`equals` or `at_most`."
            )
            warnings.warn(notice, Notice, 2)
    lower, upper = namespace(ends).array(ends).reshape(-1, 2).T
    return replace(constraints, lower=lower, upper=upper)


def _numbered(names: list[str]) -> tuple[str, ...]:
    """The names, with #2, #3, … after repeats. A number that a given name has is passed over."""
    found: dict[str, None] = {}
    for name in names:
        numbered = (f"{name} #{n}" for n in count(2))
        free = (other for other in numbered if other not in found and other not in names)
        found[next(free) if name in found else name] = None
    return tuple(found)
