"""What the loop asks of an algorithm, with the rules of one that climbs to an optimum."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxflow.arrays import Scalar
from jaxflow.module import Module
from jaxflow.solvers.optimality import Linearisation, Point, at_ceiling, squares
from jaxflow.solvers.policies import PLATEAU, RestartBudget
from jaxflow.solvers.program.blocks import Block
from jaxflow.solvers.program.maps import Map
from jaxflow.solvers.program.objective import Gradient
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.restoration import FEASIBLE, Restored, restore_from_afar
from jaxflow.solvers.settings import OFF
from jaxflow.solvers.shapes import Count, Flag, Vector
from jaxflow.solvers.state import Incumbent, Search, Status, first_of

# Evaluating a known point afresh can gain this share of J by round-off, which is no step.
_ROUND_OFF = 1e-14
# A restart ties with an optimum unless it closes this share of the gap to the ceiling. The optimum
# then stays, or a symmetric copy, such as the pulse's negative, would take its place by chance.
_TIE = 1e-9
# A gradient is level if it changes J by under this share of its span over a natural length.
_LEVEL = 1e-5
# A gradient is still growing if a step multiplied its square by more than this.
_GROWING = 1.2
# A restart this near to the best point, relative to its size, has only come back to it.
_RETURNED = 3e-4
# With more scalar constraints than this, the history's Γ is not worth its memory.
_MOST_IN_GRAM = 64


class Trial(NamedTuple):
    """The last trial, and what became of it.

    Attributes:
        point: the trial, once restored and evaluated.
        previous: where the search stood before it.
        violation: the largest relative error of a constraint that is restored.
        is_finite: whether J, its gradient and the constraints are.
        is_start: whether it was a starting point, so that nothing before it counts.
        is_step: whether it counts as a step of the run.
        is_best: whether it takes the incumbent's place.
        rejections: how many trials in a row were rejected, this one included.
        at_best: whether the search now stands at the incumbent.
        shared: what the stages pass from one search to the next.
    """

    point: Point
    previous: Point
    violation: Scalar
    is_finite: Flag
    is_start: Flag
    is_step: Flag
    is_best: Flag
    rejections: Count
    at_best: Flag
    shared: PyTree

    @property
    def accepted(self) -> Flag:
        return self.rejections == 0

    @property
    def gain(self) -> Scalar:
        """How far J rose, or NaN if the trial was not finite or not feasible."""
        is_sound = self.is_finite & (self.violation <= FEASIBLE)
        return jnp.where(is_sound, self.point.value - self.previous.value, jnp.nan)


class Proposal(NamedTuple):
    """The next trial, the new memory, the history's ε and step, and any reason to stop."""

    candidate: Vector
    memory: PyTree = None
    eps: Scalar = np.float64(0)
    step: Scalar = np.float64(1)
    status: Count = np.int64(Status.RUNNING)
    shared: PyTree = None


class Algorithm(Module):
    """A subclass needs a `name` and `propose`. Its numbers are leaves, so a sweep maps over them.

    Attributes:
        finds_optima: it holds the constraints, and ends by itself where they allow no more.
        uses_paper_metric: it steps in the paper's metric, and not in one that is blind to units.
        fits_residuals: it can use a program's surrogate.
        default_tol: the change of J at which it stops, unless the user says another.
        advice: what to do if it stalls.
        is_rough: its derivatives have only a few digits.
    """

    name: ClassVar[str]
    finds_optima: ClassVar[bool] = True
    uses_paper_metric: ClassVar[bool] = False
    fits_residuals: ClassVar[bool] = False
    default_tol: ClassVar[float] = OFF
    advice: ClassVar[str] = "Check that J and the constraints are smooth."

    gradient: Gradient = eqx.field(static=True, default="autodiff", kw_only=True)
    is_rough: bool = eqx.field(static=True, default=False, kw_only=True)

    def propose(
        self, program: Program, here: Linearisation, last: Trial, memory: PyTree
    ) -> Proposal:
        """The next trial from where the search now stands."""
        raise NotImplementedError

    # What it needs of a problem.

    def cannot_keep(self, block: Block, mapping: Map) -> str | None:
        """Why it cannot hold a block of constraints, if so."""
        return None

    @property
    def needs_curvature(self) -> str | None:
        """The option for which it differentiates J twice, if any."""
        return None

    # A whole run.

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        """The algorithms that a run goes back and forth between."""
        return (self,)

    def first_stage(self, program: Program) -> int:
        return 0

    def roughened(self, program: Program) -> Algorithm:
        """The same with rough derivatives, if those save time."""
        return self

    def blank_shared(self, program: Program) -> PyTree:
        return None

    def restart_budget(self, program: Program) -> RestartBudget:
        return RestartBudget()

    def gram_size(self, program: Program) -> int:
        """How many rows of Γ the history keeps."""
        return 1 if program.scalars > _MOST_IN_GRAM else 1 + program.scalars

    def step_cost(self, program: Program) -> float:
        """About how many gradients take as long as one trial."""
        return 1

    def jacobian_rank(self, program: Program) -> int:
        """That of the residuals' Jacobian, if a trial finds one."""
        return 0

    def fitted_rows(self, program: Program) -> int:
        """How many rows it fits in an interior-point subproblem."""
        return 0

    def step_bytes(self, program: Program) -> float:
        """About how much working memory a trial takes, beside the dynamics' own."""
        return 0

    # One search.

    def search_from(self, program: Program, variables: Vector, at_best: Flag) -> Search:
        return Search(self.blank_point(program), variables, self.blank_memory(program), at_best)

    def blank_point(self, program: Program) -> Point:
        """A point of the shape that `evaluate` returns."""
        zeros = np.zeros(program.size)
        return Point(zeros, np.float64(0), zeros)

    def blank_memory(self, program: Program) -> PyTree:
        return None

    def resumed_memory(self, program: Program, steps: int, rejected: int) -> PyTree:
        """That of a run which goes on from its pulse alone."""
        return self.blank_memory(program)

    # One trial.

    @property
    def restores(self) -> bool:
        """Whether trials are put back on the constraints."""
        return True

    def restore(self, program: Program, candidate: Vector, is_start: Flag) -> Restored:
        variables, violation = restore_from_afar(program, candidate, is_start)
        return Restored(program.tight(variables), violation)

    def evaluate(self, program: Program, variables: Vector) -> Point:
        value, gradient = program.value_and_gradient(variables)
        return Point(variables, value, program.space.pull(gradient))

    def is_finite(self, program: Program, trial: Point) -> Flag:
        return jnp.isfinite(trial.value + trial.gradient @ trial.gradient)

    def accepts(self, point: Point, trial: Point) -> Flag:
        """Whether the search moves to a trial that is finite and feasible."""
        return jnp.greater(trial.value, point.value)

    def is_step(self, program: Program, best: Incumbent, trial: Point, is_start: Flag) -> Flag:
        """Whether an accepted trial counts as a step of the run."""
        objective, size = program.objective, jnp.abs(trial.value)
        gap = jnp.minimum(objective.ceiling - best.objective, objective.span + size)
        round_off = _ROUND_OFF * size
        rivals_an_optimum = best.status == Status.CONVERGED
        least = jnp.where(rivals_an_optimum, round_off + _TIE * gap, is_start * round_off)
        return trial.value - best.objective > least

    def status(
        self, program: Program, best: Incumbent, last: Trial, here: Linearisation, is_flat: Flag
    ) -> Count:
        """Whether the search ends here. `best` is the incumbent before the last trial."""
        objective = program.objective
        arrived = at_ceiling(program, here.point.value)
        # Where J rises from next to nothing, a small gradient is still growing.
        steepness, before = squares(last.point.gradient, last.previous.gradient)
        is_flat &= ~(best.started & last.accepted & (steepness > _GROWING * before))
        is_level = here.gradient_norm * program.space.length <= _LEVEL * objective.span
        ends_window = best.started & last.is_step & PLATEAU.ends_window(best.steps + 1)
        creeps = PLATEAU.is_reached(
            best.first_objective, best.window_objective, last.point.value, objective.ceiling
        )
        return first_of(
            (~best.started & is_flat & is_level & ~arrived, Status.STATIONARY_START),
            (arrived | is_flat, Status.CONVERGED),
            (ends_window & creeps, Status.PLATEAU),
            (self.has_returned(best, last, here.point), Status.STALLED),
        )

    def has_returned(self, best: Incumbent, last: Trial, point: Point) -> Flag:
        """Whether a restart has come back to the incumbent, and so can be given up."""
        apart, whole = squares(point.variables - best.variables, best.variables)
        return ~last.at_best & ~last.is_start & (apart < _RETURNED**2 * whole)
