"""What the theorems are asked of: one pulse of a problem, or the steps of a flow."""

from typing import Any, NamedTuple

import numpy as np

from jaxflow.analysis.matrices import Gram
from jaxflow.compiling import Compiled
from jaxflow.errors import InputError
from jaxflow.inputs import as_number
from jaxflow.methods import Flow
from jaxflow.model.problem import (
    Problem,
    at_substeps,
    formulation,
    functional_of,
    map_of,
    program_for,
    pulse_of,
    resolved,
)
from jaxflow.runs.solution import Solution, flat_variables
from jaxflow.solvers.methods.flow import GradientFlow
from jaxflow.solvers.optimality import Linearisation, Point, linearise
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Vector

# Shares of J's span. A gradient that would change J by less than the first marks a stationary
# point, and one that would change it by less than the second is round-off.
FLAT, _NIL = 1e-6, 1e-13


class Place(NamedTuple):
    """One pulse in the paper's metric, and the damping that is asked about there."""

    problem: Problem
    program: Program
    here: Linearisation
    eps: float
    scaled: bool

    @property
    def variables(self) -> Vector:
        return np.asarray(self.here.point.variables)

    @property
    def gram(self) -> Gram:
        return np.asarray(self.here.gram)

    @property
    def rise(self) -> float:
        """How much J would change, to first order, in a step of the problem's natural size."""
        return float(np.sqrt(self.gram[0, 0]) * self.program.space.length)

    @property
    def names(self) -> tuple[str, ...]:
        return ("J", *formulation(self.problem).scalar_names)


def place_of(source: Problem | Solution, eps: float | None, scaled: bool | None) -> Place:
    """A problem at its guess, or a run at its last pulse and by default with its last ε."""
    own_eps, own_scaled = 0.0, False
    if isinstance(source, Solution):
        if source.problem is None:
            raise InputError(
                "source: this run was saved without its problem, which holds a function. Give "
                "problem.replace(guess=run.pulse) instead."
            )
        problem = at_substeps(source.problem, source.substeps)
        variables = flat_variables(source)
        own_scaled = source.history.damping == "scaled"
        # A scaled ε is a pure number and an absolute one is not, so neither stands for the other.
        if isinstance(source.method, Flow) and scaled in (None, own_scaled):
            own_eps = float(source.history.eps[-1])
    elif isinstance(source, Problem):
        problem = resolved(source, source.guess)
        variables = map_of(source).guess
    else:
        raise InputError(f"source: give a Problem or a Solution, not {type(source).__name__}.")
    eps = own_eps if eps is None else as_number(eps, "eps", at_least=0)

    program = flow_program(problem)
    values = program.space.admit(variables)
    gradient = (problem.gradient(pulse_of(problem, values)) * problem.grid.widths).ravel()
    scaled = own_scaled if scaled is None else bool(scaled)
    place = Place(problem, program, _linearise(program, values, gradient), eps, scaled)
    if place.rise < _NIL * span_of(problem):
        place = place._replace(here=_linearise(program, values, np.zeros_like(gradient)))
    for name, square in zip(place.names, place.gram.diagonal(), strict=True):
        if not np.isfinite(square):
            raise InputError(f"The gradient of {name} is not finite at this pulse. Use another.")
    return place


def flow_program(problem: Problem) -> Program:
    """In the paper's metric, without whatever the flow has no row for."""
    if problem.worst_case:
        formulation(problem).check(GradientFlow(), map_of(problem))
    return program_for(problem, GradientFlow(), check=False)


def flow_of(run: Any, asker: str) -> Flow:
    """The method of a run to which the paper's identities apply."""
    if not isinstance(run, Solution):
        raise InputError(
            f"{asker}: give a run, as in solve(problem, Flow()), not {type(run).__name__}."
        )
    if not isinstance(run.method, Flow):
        raise InputError(
            f"{asker} is about the paper's flow, and this run used {str(run.history.method[0])!r}. "
            "Solve with Flow()."
        )
    if run.method.restore:
        raise InputError(
            f"{asker} with restore = True is not supported: restoration moves the pulse off the "
            "flow. Run the flow without it."
        )
    if not run.steps:
        raise InputError(f"{asker}: the run took no step. {run.message}")
    return run.method


def value_at(problem: Problem, pulse: Any) -> float:
    """J, with no word about bounds and NaN where it has no value: a probe may go anywhere."""
    return float(problem.value(pulse)) if np.isfinite(pulse).all() else np.nan


def span_of(problem: Problem) -> float:
    """The width of J's range, or 0 if that is unknown."""
    return np.asarray(functional_of(problem).span).item()


@Compiled
def _linearise(program: Program, variables: Vector, by_samples: Vector) -> Linearisation:
    # J itself is left out: Γ and v do not depend on it.
    gradient = program.linearised_map(variables)[1](by_samples)
    return linearise(program, Point(variables, 0.0 * variables[0], program.space.pull(gradient)))
