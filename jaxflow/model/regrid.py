"""A problem on other slots than those it was solved on."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxflow.errors import InputError
from jaxflow.model.constraints.base import AbstractConstraint
from jaxflow.model.constraints.integrals import Constraint
from jaxflow.model.constraints.samplewise import HasCurves, curves_of
from jaxflow.model.constraints.subspaces import Span
from jaxflow.model.curves import source_of
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective, PulseFunction, WeightedSum, terms_of
from jaxflow.model.problem import Problem, formulation
from jaxflow.model.resampling import resampled, same_slots
from jaxflow.model.stretching import with_stated_targets
from jaxflow.model.system import System, has_samples
from jaxflow.model.values import Evaluation
from jaxflow.module import arguments_of
from jaxflow.solvers.shapes import Pulse


class Regridded:
    """Evaluates pulses on a grid that starts with the problem's, and may last longer.

    A function of the bare samples, a basis, a spline or a band means nothing on other slots. These
    are given the pulse's means over the problem's own slots.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.grid = grid
        self.problem = problem
        self.moved: Problem | None = None
        if same_slots(problem.grid, grid):
            return
        problem = with_stated_targets(problem)
        self.problem = problem
        terms = [term for term in terms_of(problem.objective) if not _of_samples(term[1])]
        guess = np.atleast_2d(problem.guess)
        changes = {
            "objective": WeightedSum(tuple(terms)) if terms else lambda u: 0 * u.sum(),
            "constraints": [self._moved(c) for c in problem.constraints if not _of_samples(c)],
            "guess": np.array([resampled(u, problem.grid, grid) for u in guess]),
        }
        try:
            self.moved = problem.replace(
                grid=grid, system=self._system(), envelope=1, names=problem.names, **changes
            )
        except (InputError, TypeError, ValueError) as error:
            raise InputError(
                f"The problem cannot be put on {len(grid):,} other slots, so J there is not known "
                f"({error}). Solve it on those slots."
            ) from error

    def evaluate(self, pulse: Pulse) -> Evaluation:
        problem = self.problem
        if self.moved is None:
            return problem.evaluate(pulse)
        found = self.moved.evaluate(pulse)
        own = np.array([resampled(u, self.grid, problem.grid) for u in pulse])
        values = found.constraints
        if len(self.moved.constraints) < len(problem.constraints):
            moved = {value.name: value for value in values}
            stated = formulation(problem).values(own)
            pairs = zip(stated, self._moved_names, strict=True)
            values = tuple(replace(moved.get(name, c), name=c.name) for c, name in pairs)
        rest = 0.0
        terms = tuple(term for term in terms_of(problem.objective) if _of_samples(term[1]))
        if terms:
            rest = float(problem.replace(objective=WeightedSum(terms), constraints=()).value(own))
        members = None if found.members is None else found.members + rest
        return Evaluation(found.objective + rest, values, members)

    @cached_property
    def _moved_names(self) -> list[str]:
        """For each of the problem's constraint values, its name in `moved`, or one not found there.

        Repeats of a name are numbered, so the moved ones have the names that they would have here
        if the others had another.
        """
        problem = self.problem
        apart = [replace(c, name="not moved") if _of_samples(c) else c for c in problem.constraints]
        lines = formulation(problem.replace(constraints=apart)).lines
        return [line.name for line in lines if line.name]

    def _curve(self, value: Any) -> Any:
        sampled = np.shape(value) == (len(self.problem.grid),)
        return resampled(value, self.problem.grid, self.grid, hold=True) if sampled else value

    def _moved(self, constraint: AbstractConstraint) -> AbstractConstraint:
        if not isinstance(constraint, HasCurves):
            return constraint
        given = {key: source_of(value) for key, value in curves_of(constraint).items()}
        return replace(constraint, **{key: self._curve(value) for key, value in given.items()})

    def _system(self) -> System | None:
        system = self.problem.system
        if system is None or not has_samples(system):
            return system
        arguments = arguments_of(system)
        constant, *terms = arguments["drift"]
        arguments["drift"] = [constant, *((h, self._curve(f)) for h, f in terms)]
        return System(**arguments)


def _of_samples(part: Objective | AbstractConstraint) -> bool:
    """Whether it has a meaning only on the problem's own slots."""
    if isinstance(part, Constraint):
        held = part.function
        return not isinstance(held, Objective) or any(_of_samples(x) for _, x in terms_of(held))
    return isinstance(part, PulseFunction | Span)
