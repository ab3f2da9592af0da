"""What a pulse does between its samples, or would do if it were smooth."""

from __future__ import annotations

import numpy as np

from jaxflow.errors import InputError
from jaxflow.model.constraints.base import (
    AbstractConstraint,
    Setting,
    lines_of,
    placed,
    with_samples,
)
from jaxflow.model.constraints.readings import reading
from jaxflow.model.constraints.samplewise import Amplitude, Pointwise, Slew
from jaxflow.model.grid import Grid, is_smooth
from jaxflow.model.played import Played
from jaxflow.model.problem import Problem, formulation, traits_of_map
from jaxflow.model.regrid import Regridded, moved_constraint
from jaxflow.model.signals.pieces import waveform
from jaxflow.solvers.shapes import Pulse

# Limits are read at so many points in each piece, but at no more than the second number in all.
_FINER = 64
_MOST_POINTS = 2**20
# A limit that is passed by less than this share is met.
_ROUND_OFF = 1e-9
# The spline through the samples of uneven slots is followed by so many nodes for each.
_NODES_PER_UNEVEN_SLOT = 8


def overshoots(problem: Problem, pulse: Pulse) -> list[str]:
    """Each bound and limit that a smooth pulse passes between its samples, and how far."""
    own = problem.grid
    kinds = Amplitude | Slew | Pointwise
    limits = [constraint for constraint in problem.constraints if isinstance(constraint, kinds)]
    if not is_smooth(own) or not (limits or np.isfinite(problem.bounds).any()):
        return []
    grid = own.refined(min(_FINER, max(2, _MOST_POINTS // len(own))))
    rows = waveform(own, np.atleast_2d(pulse), grid.times)
    found = []
    for name, row, (low, high) in zip(problem.names, rows, problem.bounds, strict=True):
        excess = abs(row - row.clip(low, high))
        n = excess.argmax()
        if excess[n] > _ROUND_OFF * abs(row).max():
            found.append(_passed(name, row[n], row[n].clip(low, high), grid.times[n]))

    stated = formulation(problem)
    setting = Setting(grid, problem.names, rows, stated.setting.physics, problem.objective)
    floor = stated.floor[:, :1] * np.ones(rows.shape)
    for limit in limits:
        moved = placed(
            _not_negative(moved_constraint(limit, own, grid)), grid, problem.names, rows.shape
        )
        for line in (line for line in lines_of(moved, setting) if line.name):
            value = reading(str(line.name), line.block, rows, floor, None)
            if value.error > _ROUND_OFF:
                found.append(
                    _passed(value.name, value.value, value.target, grid.times[value.worst])
                )
    return found


def as_smooth_field(problem: Problem, pulse: Pulse) -> Played:
    """J of the cubic spline through a held pulse's samples."""
    from scipy.interpolate import CubicSpline

    own = problem.grid
    if traits_of_map(problem).depends_on_slots:
        raise InputError("Its coefficient map may assume its slots.")
    if len(own) < 2:
        raise InputError("It has one sample.")
    # Equal slots have their samples on nodes half a slot apart, which then give the same spline.
    per_slot = _NODES_PER_UNEVEN_SLOT if own.kind == "edges" else 2
    count = len(own) if own.kind == "nodes" else per_slot * len(own) + 1
    grid = Grid.nodes(own.start, own.stop, count, "cubic")
    rows = np.atleast_2d(pulse)
    field = CubicSpline(own.times, rows, axis=1)(grid.times)
    return Regridded(problem.replace(constraints=()), grid).evaluate(field, rows)


def _not_negative(limit: AbstractConstraint) -> AbstractConstraint:
    """A spline through the samples of a radius can dip below zero."""
    return with_samples(limit, lambda row: row.clip(0)) if isinstance(limit, Amplitude) else limit


def _passed(name: str, value: float, limit: float, time: float) -> str:
    return f"{name} reaches {value:.6g} against {limit:.6g}, at t = {time:.6g}"
