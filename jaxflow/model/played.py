"""A pulse as it is played: its J in continuous time, what arrives, and what the states do."""

from __future__ import annotations

import warnings
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxflow import resources
from jaxflow.arrays import AnyArray, Scalar, is_traced
from jaxflow.dynamics.sparse import as_scipy
from jaxflow.errors import InputError, Notice, under
from jaxflow.inputs import (
    OperatorLike,
    StateLike,
    as_matrix,
    as_number,
    check_dimension,
)
from jaxflow.model.drives import response_of
from jaxflow.model.factors import check_factors, factors_of
from jaxflow.model.grid import Grid, Samples, is_smooth, period_of, with_options
from jaxflow.model.members import shares
from jaxflow.model.problem import (
    LACKS_ITS_FUNCTION,
    Problem,
    at_substeps,
    formulation,
    in_continuous_time,
    ladder_of,
    of_member,
    path_of,
    resolution_in,
    resolved,
    systems_of,
    traits_of_map,
)
from jaxflow.model.settling import NOT_IN_CONTINUOUS_TIME
from jaxflow.model.signals.lines import Convolution
from jaxflow.model.signals.pieces import (
    Layout,
    Times,
    at_places,
    slots_and_tail,
    subdivided,
    waveform,
)
from jaxflow.model.signals.responses import Response
from jaxflow.model.states import OfPosition, as_start, is_of_position
from jaxflow.model.stepped.densities import Densities, densities
from jaxflow.model.system import AnySystem, drives_of, has_samples, lacks_its_function
from jaxflow.model.values import Evaluation
from jaxflow.solvers.shapes import Pulse

# J misleads if it is off by this share of its span.
MISLEADING = 1e-6
# A line's output is summed from so many delays at once.
_DELAYS = 2**21
# That of a smooth pulse is found in about so many cells, and in at least so many in each piece.
_CELLS = 2**16
_LEAST_CELLS = 16
_BYTES_PER_CELL = 2000
# A time within this share of a slot from an edge lies on it.
_ON_EDGE = 1e-9
# A wave packet's density is found at least so often.
_LEAST_TIMES = 200
# An operator is Hermitian up to this share of its largest entry.
_HERMITIAN = 1e-12

UNREFINED_MAP = (
    "system.coefficients: the coefficient map may assume its slots, so J holds its values over the "
    "problem's own, and is not that of continuous time."
)


class Played(NamedTuple):
    """J and the constraints in continuous time, and why they may not quite be."""

    evaluation: Evaluation
    doubts: list[str]


def played(
    problem: Problem, pulse: Pulse, tolerance: float | None = None, most: int | None = None
) -> Played:
    """Whatever the grid's own substeps. If that cannot be had, by those, with the reason."""
    doubts = reservations(problem)
    with warnings.catch_warnings(action="ignore", category=Notice):
        try:
            finest = in_continuous_time(problem)
            if resolution_in(finest).settles:
                settled = ladder_of(finest).settled(pulse, tolerance=tolerance, most=most)
                finest = at_substeps(finest, 2 * settled.substeps)
                doubts += settled.doubts()
            return Played(finest.evaluate(pulse), doubts)
        except InputError as error:
            doubts.append(NOT_IN_CONTINUOUS_TIME.format(error))
            return Played(problem.evaluate(pulse), doubts)


def reservations(problem: Problem) -> list[str]:
    """What no number of substeps takes into continuous time."""
    found = [LACKS_ITS_FUNCTION] if any(map(lacks_its_function, systems_of(problem))) else []
    traits = traits_of_map(problem)
    if traits.depends_on_slots and not resolution_in(problem).refines_map:
        cure = (
            " Write a filter as a Drive's `response`."
            if traits.other_slots
            else " If it holds at any time, give the grid substeps = 'auto'."
        )
        found.append(UNREFINED_MAP + cure)
    return found


def arriving(problem: Problem, pulse: Pulse, times: Times) -> Float[np.ndarray, "controls *times"]:
    """Each control after its line, if it has one."""
    grid = problem.grid
    rows = np.atleast_2d(pulse)
    if is_traced(problem, pulse, times):
        raise InputError("line: it cannot be used inside jit, vmap or grad. Leave it out.")
    found = np.array(waveform(grid, rows, times))
    for k, drive in enumerate(drives_of(problem.system)):
        response = response_of(drive, f"controls[{k}].response")
        if response is not None and times.size:
            through = _by_cells if is_smooth(grid) else _by_steps
            found[k] = through(response, grid, rows[k], times.ravel()).reshape(times.shape)
    return found


def expectation(
    problem: Problem,
    pulse: Pulse,
    operator: OperatorLike,
    until: Scalar | None,
    initial: StateLike,
    member: int | None,
) -> tuple[Samples, Inexact[np.ndarray, " times"]]:
    """See `Solution.expect`."""
    if problem.system is None:
        raise InputError("expect: the problem has no system, so it has no states.")
    weights = dict(enumerate(shares(problem.ensemble))) if member is None else {member: 1.0}
    matrices = {}
    for place in weights:
        system = of_member(problem, place)[0].system
        assert system is not None
        with under(f"member {place}") if problem.ensemble else nullcontext():
            matrices[place] = _as_matrix_of(system, operator)

    grid = problem.grid
    slack = _ON_EDGE * period_of(grid)
    end = grid.stop + grid.tail
    until = end if until is None else as_number(until, "until", at_least=grid.start)
    if until > end + slack:
        _check_drift_goes_on(problem)
    if until > grid.stop and abs(until - end) > slack:
        grid = with_options(grid, grid.substeps, until - grid.stop)
        problem = problem.replace(grid=grid, noise=(), constraints=())
    for notice in reservations(problem):
        warnings.warn(notice, Notice, 3)

    finest = in_continuous_time(problem)
    values = sum(
        weight * _expected(matrices[place], np.asarray(path_of(finest, pulse, initial, place)))
        for place, weight in weights.items()
    )
    is_hermitian = all(
        abs(h - h.conj().T).max() <= _HERMITIAN * abs(h).max() for h in matrices.values()
    )
    times = edges_with_tail(grid)
    kept = (times <= until + slack) & (np.diff(times, prepend=-np.inf) > 0)
    return times[kept], np.asarray(np.real(values) if is_hermitian else values)[kept]


def densities_of(problem: Problem, pulse: Pulse, initial: StateLike, member: int) -> Densities:
    """Those of a wave packet, at enough times to follow it."""
    own, place = of_member(problem, member)
    assert own.system is not None
    needed = resolution_in(resolved(problem, pulse)).substeps
    count = max(needed, -(-_LEAST_TIMES // len(own.grid)))
    evolution = formulation(at_substeps(own, count)).evolution
    return densities(evolution, pulse, as_start(initial, own.system, "initial"), place)


def edges_with_tail(grid: Grid) -> Samples:
    """The times of a path of states."""
    widths, _ = slots_and_tail(grid)
    return np.append(grid.edges, grid.stop + widths[len(grid) :].cumsum())


def _check_drift_goes_on(problem: Problem) -> None:
    if any(map(has_samples, systems_of(problem))):
        raise InputError(
            "until: the samples of the drift's term that depends on time say nothing of later "
            "times. Give it as a function of time."
        )


def _as_matrix_of(system: AnySystem, operator: OperatorLike) -> AnyArray:
    """As SciPy's sparse one."""
    if is_of_position(operator):
        return as_scipy(OfPosition.of(operator, system, "operator").operator)
    matrix = as_matrix(operator, "operator")
    check_factors(factors_of({"operator": operator}), system.dims)
    check_dimension(matrix, system.dimension, "operator")
    return as_scipy(matrix)


def _expected(matrix: AnyArray, path: AnyArray) -> AnyArray:
    if path.ndim == 2:
        return (path.conj() * (path @ matrix.T)).sum(1)
    entries = matrix.tocoo()
    return path[:, entries.col, entries.row] @ entries.data


def _by_steps(response: Response, grid: Grid, row: Samples, times: Samples) -> Samples:
    """A held pulse is a sum of steps, and the line answers each."""
    steps = np.diff(row, prepend=0, append=0)
    found = []
    for some in np.array_split(times, min(len(times), 1 + len(times) * len(steps) // _DELAYS)):
        delays = some[:, None] - grid.edges
        answers = np.zeros(delays.shape)
        if (delays >= 0).any():
            answers[delays >= 0] = response(delays[delays >= 0])
        found.append(answers @ steps)
    return np.concatenate(found)


def _by_cells(response: Response, grid: Grid, row: Samples, times: Samples) -> Samples:
    layout = Layout.of(grid)
    places = (times - grid.start) / period_of(grid)
    pieces = max(layout.in_pulse, int(places.max()) + 1)
    cells = max(_LEAST_CELLS, _CELLS // pieces)
    resources.check_memory(
        _BYTES_PER_CELL * cells * pieces, "The line's output", "Ask for earlier times."
    )
    line = Convolution.of(
        response,
        powers=layout.powers,
        width=period_of(grid),
        pieces=pieces,
        tail=np.zeros(0),
        substeps=cells,
    )
    output = line.arriving(subdivided(layout.polynomials(row[None])[0], cells))
    return np.where(places >= 0, at_places(np.asarray(output), cells * places), 0)
