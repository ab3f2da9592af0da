"""The default algorithm: Gauss–Newton and L-BFGS in turn, by which makes more progress."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxflow.arrays import Scalar, select
from jaxflow.solvers.methods import costs
from jaxflow.solvers.methods.algorithm import Algorithm, Proposal, Trial
from jaxflow.solvers.methods.gauss_newton import LevenbergMarquardt
from jaxflow.solvers.methods.lbfgs import QuasiNewton
from jaxflow.solvers.methods.pacing import HALVING, PACING, Pace, gap_and_score
from jaxflow.solvers.optimality import Linearisation
from jaxflow.solvers.policies import ALL_RESTARTS, RestartBudget
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.shapes import Flag
from jaxflow.solvers.state import Status, first_of

# Beyond this many variables, interior-point subproblems make a restart costly.
_FEW_VARIABLES = 256


class _Window(NamedTuple):
    """The gap when the search began, the score when this window did, and the cost since."""

    first_gap: Scalar = np.float64(0)
    first_score: Scalar = np.float64(0)
    spent: Scalar = np.float64(0)


class _Progress(NamedTuple):
    """A window after one more trial, and whether it is time to judge it."""

    window: _Window
    gap: Scalar
    score: Scalar
    is_due: Flag

    @classmethod
    def of(
        cls, program: Program, here: Linearisation, last: Trial, window: _Window, cost: float
    ) -> _Progress:
        gap, score = gap_and_score(program.objective, here.point.value)
        longer = window._replace(spent=window.spent + cost)
        window = select(last.is_start, _Window(gap, score), longer)
        of_restart = PACING.restart_window_steps * _cost(program)
        length = jnp.where(last.at_best, last.shared.window, of_restart)
        return cls(window, gap, score, window.spent >= length)

    @property
    def made(self) -> Scalar:
        return self.score - self.window.first_score

    @property
    def rate(self) -> Scalar:
        return self.made / self.window.spent

    def paced(self, proposal: Proposal, pace: Pace, gives_way: Flag) -> Proposal:
        """A stage's proposal, ended if it gives way to the other."""
        window = select(self.is_due, _Window(self.window.first_gap, self.score), self.window)
        return proposal._replace(
            memory=(proposal.memory, window),
            status=first_of((gives_way, Status.STALLED), (True, proposal.status)),
            shared=pace._replace(window=pace.window * jnp.where(gives_way, PACING.growth, 1)),
        )


class _PacedGaussNewton(LevenbergMarquardt):
    def blank_memory(self, program: Program) -> PyTree:
        return super().blank_memory(program), _Window()

    def propose(
        self, program: Program, here: Linearisation, last: Trial, memory: PyTree
    ) -> Proposal:
        own_memory, window = memory
        pace = last.shared
        unpaced = LevenbergMarquardt(jnp.where(last.at_best, pace.eps, self.eps))
        proposal = unpaced.propose(program, here, last, own_memory)

        progress = _Progress.of(program, here, last, window, _cost(program))
        span = program.objective.span
        is_slow = PACING.gauss_newton_is_slow(progress.rate, pace, progress.gap, span)
        is_slow = jnp.where(last.at_best, is_slow, ~(progress.made >= HALVING))
        pace = pace._replace(
            gauss_newton=jnp.where(progress.is_due, progress.rate, pace.gauss_newton),
            eps=jnp.minimum(proposal.eps, self.eps),
        )
        return progress.paced(proposal, pace, progress.is_due & is_slow)


class _PacedLBFGS(QuasiNewton):
    def blank_memory(self, program: Program) -> PyTree:
        return super().blank_memory(program), _Window()

    def propose(
        self, program: Program, here: Linearisation, last: Trial, memory: PyTree
    ) -> Proposal:
        own_memory, window = memory
        pace = last.shared
        proposal = super().propose(program, here, last, own_memory)

        progress = _Progress.of(program, here, last, window, 1)
        is_near = PACING.lbfgs_has_come_near(
            progress.gap, progress.window.first_gap, _cost(program)
        )
        is_slow = progress.is_due & PACING.lbfgs_is_slow(progress.rate, pace)
        pace = pace._replace(lbfgs=jnp.where(progress.is_due, progress.rate, pace.lbfgs))
        return progress.paced(proposal, pace, last.at_best & (is_near | is_slow))


_STAGES = _PacedGaussNewton(), _PacedLBFGS()


class Alternation(Algorithm):
    """The algorithm of `jaxflow.Auto`. Where Gauss–Newton is not to be had, it is L-BFGS alone."""

    name: ClassVar[str] = "auto"
    fits_residuals: ClassVar[bool] = True

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        return _STAGES if _cost(program) <= PACING.affordable else (QuasiNewton(),)

    def first_stage(self, program: Program) -> int:
        return int(PACING.cheap < _cost(program) <= PACING.affordable)

    def blank_shared(self, program: Program) -> Pace | None:
        cost = _cost(program)
        return PACING.first_pace(cost, _STAGES[0].eps) if cost <= PACING.affordable else None

    def restart_budget(self, program: Program) -> RestartBudget:
        # Gauss–Newton tells within a few steps whether the ceiling is in reach from elsewhere.
        tells_soon = _cost(program) <= PACING.cheap and program.surrogate is None
        has_cheap_steps = not program.interior or program.size <= _FEW_VARIABLES
        if tells_soon and has_cheap_steps and program.objective.spanned:
            return RestartBudget(after_optimum=ALL_RESTARTS)
        return RestartBudget(after_optimum=1)


def _cost(program: Program) -> float:
    """That of one step of Gauss–Newton; infinite where there is none."""
    if not program.least_squares.squares or costs.gauss_newton_bytes(program) > PACING.most_bytes:
        return np.inf
    return costs.gauss_newton_cost(program)
