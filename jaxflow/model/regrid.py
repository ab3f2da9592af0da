"""A problem on other slots than those it was solved on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxflow.errors import InputError
from jaxflow.model.constraints.base import AbstractConstraint, with_samples
from jaxflow.model.constraints.integrals import Constraint, held_noises
from jaxflow.model.constraints.robust import Robust
from jaxflow.model.constraints.samplewise import HasCurves, curves_of
from jaxflow.model.constraints.subspaces import Span
from jaxflow.model.curves import is_unsaved
from jaxflow.model.grid import Grid, Samples, is_smooth, with_options
from jaxflow.model.members import with_each
from jaxflow.model.objectives import Objective, PulseFunction, only_terms, terms_of
from jaxflow.model.played import Played, played
from jaxflow.model.problem import Problem, formulation, resolution_in, traits_of_map
from jaxflow.model.resampling import resampled, same_slots
from jaxflow.model.signals.pieces import waveform
from jaxflow.model.stretching import with_stated_targets
from jaxflow.model.system import AnySystem, System, given_terms, has_samples
from jaxflow.model.values import Evaluation
from jaxflow.module import arguments_of, with_fields
from jaxflow.solvers.shapes import Pulse

# A grid that ends later by under this share of the duration ends at the same time.
_ROUND_OFF = 1e-9


class Regridded:
    """Evaluates pulses in continuous time, on a grid that starts with the problem's.

    It may last longer, and the problem's tail follows it. A function of the bare samples, a basis,
    a spline or a band means nothing on other slots. These are given the pulse's means over the
    problem's own slots. So is the whole system, if its coefficient map may assume those.

    Attributes:
        moved: the rest of the problem, on the new grid; None if that is its own.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        refines_map = resolution_in(problem).refines_map
        self.grid = with_options(grid, "auto" if refines_map else None, problem.grid.tail)
        self.problem = problem
        self.keeps_slots = traits_of_map(problem).depends_on_slots and not refines_map
        self.moved: Problem | None = None
        if same_slots(problem.grid, grid):
            return
        self.problem = with_stated_targets(problem)
        try:
            self.moved = self._moved()
        except (InputError, TypeError, ValueError) as error:
            raise InputError(
                f"The problem cannot be put on {len(grid):,} other slots, so J there is not known "
                f"({error}). Solve it on those slots."
            ) from error

    def evaluate(self, pulse: Pulse, own: Pulse | None = None) -> Played:
        """`own` is the same pulse on the problem's slots, if that is at hand."""
        problem = self.problem
        if self.moved is None:
            return played(problem, pulse)
        found, doubts = played(self.moved, pulse)
        if own is None:
            own = np.array([resampled(u, self.grid, problem.grid) for u in pulse])
        rest, more = self._of_the_rest(own)
        values = found.constraints
        if len(self.moved.constraints) < len(problem.constraints):
            moved = {value.name: value for value in values}
            pairs = zip(rest.constraints, self._moved_names, strict=True)
            values = tuple(replace(moved.get(name, c), name=c.name) for c, name in pairs)
        members = rest.members
        if found.members is not None:
            members = found.members + (rest.objective if members is None else members)
        is_least = problem.worst_case and members is not None
        value = float(members.min()) if is_least else found.objective + rest.objective  # type: ignore[union-attr]
        return Played(Evaluation(value, values, members), doubts + more)

    def _moved(self) -> Problem:
        problem = self.problem
        changes = objectives_with_only(problem, lambda part: not self._stays(part))
        if self.keeps_slots:
            changes |= {"system": None, "ensemble": (), "noise": (), "worst_case": False}
        elif problem.system is not None:
            changes["system"] = self._system(problem.system)
            changes["ensemble"] = with_each(
                changes["ensemble"], "system", lambda own, _: self._system(own)
            )
        return problem.replace(
            grid=self.grid,
            constraints=[
                moved_constraint(c, problem.grid, self.grid)
                for c in problem.constraints
                if not self._stays(c)
            ],
            guess=np.array(
                [resampled(u, problem.grid, self.grid) for u in np.atleast_2d(problem.guess)]
            ),
            envelope=1,
            names=problem.names,
            bounds=problem.bounds,
            **changes,
        )

    def _of_the_rest(self, own: Pulse) -> Played:
        """The terms of J that stay on the problem's slots, and the constraints there."""
        problem = self.problem
        if self.keeps_slots:
            return played(self._lasting_as_long, own)
        assert self.moved is not None
        cost = cost_of_samples(problem, own)
        all_moved = len(self.moved.constraints) == len(problem.constraints)
        return Played(
            replace(cost, constraints=() if all_moved else formulation(problem).values(own)), []
        )

    @cached_property
    def _lasting_as_long(self) -> Problem:
        """The problem with a tail that also fills the time by which the new grid is longer."""
        own = self.problem.grid
        padding = self.grid.stop - own.stop
        if padding < _ROUND_OFF * own.duration:
            return self.problem
        return self.problem.replace(grid=with_options(own, own.substeps, own.tail + padding))

    @cached_property
    def _moved_names(self) -> list[str]:
        """For each of the problem's constraint values, its name in `moved`, or one not found there.

        Repeats of a name are numbered, so the moved ones have the names that they would have here
        if the others had another.
        """
        problem = self.problem
        apart = [replace(c, name="not moved") if self._stays(c) else c for c in problem.constraints]
        lines = formulation(problem.replace(constraints=apart)).lines
        return [line.name for line in lines if line.name]

    def _stays(self, part: Objective | AbstractConstraint) -> bool:
        """Whether it has a meaning only on the problem's own slots."""
        if isinstance(part, Constraint) and held_noises(part):
            return self.keeps_slots
        if isinstance(part, Constraint):
            held = part.function
            return not isinstance(held, Objective) or any(self._stays(x) for _, x in terms_of(held))
        needs_system = isinstance(part, Objective | Robust)
        return isinstance(part, PulseFunction | Span) or (needs_system and self.keeps_slots)

    def _system(self, system: AnySystem) -> AnySystem:
        if not (isinstance(system, System) and has_samples(system)):
            return system
        own = self.problem.grid
        arguments = arguments_of(system)
        constant, *_ = arguments["drift"]
        terms = (
            (h, f if callable(f) or not f.ndim else _moved_curve(f, own, self.grid))
            for h, f in given_terms(system)
        )
        arguments["drift"] = [constant, *terms]
        return System(**arguments)


def objectives_with_only(problem: Problem, is_kept: Callable[[Objective], bool]) -> dict[str, Any]:
    """The `objective` and the `ensemble` that have only some of their terms."""
    ensemble = with_each(problem.ensemble, "objective", lambda own, _: only_terms(own, is_kept))
    return {"objective": only_terms(problem.objective, is_kept), "ensemble": ensemble}


def cost_of_samples(problem: Problem, pulse: Pulse) -> Evaluation:
    """The mean of the terms of J that are functions of the bare samples, and each member's."""
    if not any(functional.pulse_terms for functional in formulation(problem).functionals):
        return Evaluation(0.0, ())
    kept = objectives_with_only(problem, lambda part: isinstance(part, PulseFunction))
    bare = problem.replace(**kept, constraints=(), noise=(), worst_case=False)
    return Evaluation(float(bare.value(pulse)), (), bare.members(pulse))


def moved_constraint(constraint: AbstractConstraint, old: Grid, new: Grid) -> AbstractConstraint:
    """A limit that is known by its samples alone follows them, and then stays at the last."""
    if not isinstance(constraint, HasCurves):
        return constraint
    known = {
        key: curve.samples for key, curve in curves_of(constraint).items() if is_unsaved(curve)
    }
    bare = with_fields(constraint, **known)
    return with_samples(bare, lambda row: _moved_curve(row, old, new))


def _moved_curve(row: Samples, old: Grid, new: Grid) -> Samples:
    if np.iscomplexobj(row):
        return _moved_curve(row.real, old, new) + 1j * _moved_curve(row.imag, old, new)
    if is_smooth(old) and is_smooth(new):
        return waveform(old, row[None], new.times.clip(old.start, old.stop))[0]
    return resampled(row, old, new, hold=True)
