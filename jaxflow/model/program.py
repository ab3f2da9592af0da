"""From the parts of a problem to the nonlinear program that the solvers take."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxflow import limits
from jaxflow.arrays import certainly, constant, is_traced, namespace, rms
from jaxflow.errors import InputError, Notice, under
from jaxflow.model.constraints import AbstractConstraint, Row
from jaxflow.model.functional import Functional
from jaxflow.model.grid import Grid
from jaxflow.model.samples import Bounds, bounds_array
from jaxflow.solvers.constraints import Constraints, Vector
from jaxflow.solvers.program import Program, Pulse
from jaxflow.solvers.subspace import Subspace


def build_program(
    objective: Functional,
    constraints: tuple[AbstractConstraint, ...],
    grid: Grid,
    names: tuple[str, ...],
    guess: Float[Any, "*controls slots"],
    envelope: Pulse,
    bounds: Bounds,
) -> Program:
    """The program as it was stated, still without a metric."""
    rows: list[Row] = []
    subspaces: dict[int, Subspace] = {}
    bounded = [pair[0] is not None or pair[1] is not None for pair in bounds]
    for i, constraint in enumerate(constraints):
        with under(f"constraints[{i}]"):
            rows += constraint.rows(grid, names)
            for new in constraint.subspaces(grid, names):
                if (old := subspaces.get(new.control)) is not None:
                    raise InputError(
                        f"{new.name} together with {old.name} is not supported. Give the control "
                        "one band limit or one basis."
                    )
                subspaces[new.control] = replace(new, bounded=bounded[new.control])
    ends, pulse = bounds_array(bounds), guess.reshape(envelope.shape)
    scales = _scales(objective, pulse, ends)
    floor = (1e-3 * scales).repeat(len(grid))
    held = _stacked(rows, pulse, floor)
    box = (ends[:, 0].repeat(len(grid)), ends[:, 1].repeat(len(grid))) if any(bounded) else None
    return Program(
        objective,
        held,
        tuple(subspaces.values()),
        box,
        guess.ravel(),
        envelope,
        grid.widths,
        scales,
        guess.shape,
    )


def _scales(
    objective: Functional, guess: Pulse, bounds: Float[Any, "controls 2"]
) -> Float[Any, " controls"]:
    """A typical size for each control, which makes the solvers blind to units."""
    scales, evolution = np.zeros(len(guess)), objective.evolution
    if evolution is not None:
        scales = evolution.controls.scales(evolution.norms[1:], guess)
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
        _numbered([row.name for row in rows]),
        all(equal),
        tuple(i for i in range(len(rows)) if equal[i] and plain[i]),
    )
    ends = []
    for row, value in zip(rows, constraints.linearise(guess.ravel())[0], strict=True):
        ends.append(row.limits or (value, value))
        if not is_traced(known := constant(value)) and not np.isfinite(known):
            raise InputError(f"{row.name}: it is {known} for the guess. Change either.")
        if row.limits is None and row.quadratic is not None and certainly(known == 0):
            notice = (
                f"{row.name} keeps the guess's value, 0, which allows no pulse but zero. Give it "
                "`equals` or `at_most`."
            )
            warnings.warn(notice, Notice, 2)
    lower, upper = namespace(ends).array(ends).reshape(-1, 2).T
    return replace(constraints, lower=lower, upper=upper)


def _numbered(names: list[str]) -> tuple[str, ...]:
    """The names, with #2, #3, … after repeats."""
    counts = [names[:i].count(name) for i, name in enumerate(names)]
    return tuple(f"{name} #{n + 1}" if n else name for name, n in zip(names, counts, strict=True))
