"""The default method, and the methods by name."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxflow.arrays import Scalar, select
from jaxflow.errors import InputError
from jaxflow.inputs import as_choice
from jaxflow.solvers.algorithm import Algorithm, Flag, Proposal, Status, Trial, first_of
from jaxflow.solvers.first_order import Optax
from jaxflow.solvers.flow import Flow
from jaxflow.solvers.gauss_newton import GaussNewton, step_bytes, step_cost
from jaxflow.solvers.lbfgs import LBFGS
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation
from jaxflow.solvers.program import Program
from jaxflow.solvers.restarts import SIZES

# Costs are counted in gradients. Up to the first, Gauss–Newton starts; beyond the second, or beyond
# this much memory, it is not used.
_CHEAP, _AFFORDABLE, _MOST_BYTES = 40, 400, 2**30
# Beyond this many values in a pulse, interior-point subproblems make a restart costly.
_FEW_VALUES = 256
# Gauss–Newton gives way once its progress for its cost is this many times less than L-BFGS's was.
# Within `_NEAR` of the ceiling it is quadratic, however slow it was further off.
_MARGIN, _MARGIN_WHEN_NEAR, _NEAR = 2.0, 8.0, 1e-2
# Progress is judged over so many steps of Gauss–Newton, but at least over so many gradients. A
# restart has longer to halve the gap.
_WINDOW, _LEAST_WINDOW, _RESTART_WINDOW = 6, 20, 10
# Each change loses what a stage has learnt, so it lengthens the window by this factor.
_GROWTH = 1.3
# Until it has been tried, a stage is expected to halve the gap in so many steps of Gauss–Newton;
# L-BFGS in no more than so many gradients.
_HALVING, _MOST_HALVING = 5, 50


class Auto(Method):
    """The default method, which has nothing to tune.

    For J = ceiling − ‖r‖² it goes back and forth between `GaussNewton` and `LBFGS`, by which has
    lately made more progress for its cost. Costs are estimated from sizes, not timed, so that a
    run repeats. Otherwise it uses `LBFGS` alone. At an optimum below the ceiling it restarts from
    perturbed pulses.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.Auto()).status
        'converged'
    """

    name: ClassVar[str] = "auto"
    fits_residuals: ClassVar[bool] = True

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        if _cost(program) > _AFFORDABLE:
            return (LBFGS(),)
        return _PACED

    def first_stage(self, program: Program) -> int:
        return int(_CHEAP < _cost(program) <= _AFFORDABLE)

    def blank_notes(self, program: Program) -> Any:
        if (cost := _cost(program)) > _AFFORDABLE:
            return None
        halving = np.array([_HALVING * cost, min(_HALVING * cost, _MOST_HALVING)])
        window = max(_LEAST_WINDOW, _WINDOW * cost)
        return _Notes(np.log(2) / halving, np.float64(window), np.float64(_PACED[0].eps))

    def restarts(self, program: Program) -> int:
        # Gauss–Newton tells within a few steps whether the ceiling is in reach from elsewhere.
        quick = _cost(program) <= _CHEAP and program.surrogate is None
        quick &= not program.interior or program.guess.size <= _FEW_VALUES
        return len(SIZES) if quick and program.objective.spanned else 1


class _Notes(NamedTuple):
    """Each stage's last progress per cost, the cost over which that is judged, and the last ε."""

    rates: Float[Any, " 2"]
    window: Scalar
    eps: Scalar


class _Window(NamedTuple):
    """The gap when the search began, the score when this window did, and the cost since."""

    first: Scalar = np.float64(0)
    start: Scalar = np.float64(0)
    spent: Scalar = np.float64(0)


class _Progress(NamedTuple):
    """A window after one more trial: the gap, the score, and whether it is time to judge them."""

    window: _Window
    gap: Scalar
    score: Scalar
    full: Flag

    @classmethod
    def of(
        cls, program: Program, here: Linearisation, last: Trial, window: _Window, cost: float
    ) -> _Progress:
        objective = program.objective
        gap = jnp.maximum(objective.ceiling - here.point.value, 1e-300)
        # log J/(1 − J) for a fidelity, so that a rise from next to nothing counts too.
        height = jnp.maximum(objective.span - gap, 1e-16 * objective.span)
        score = jnp.log(height if objective.spanned else 1) - jnp.log(gap)
        longer = window._replace(spent=window.spent + cost)
        window = select(last.fresh, _Window(gap, score, 0.0), longer)
        length = jnp.where(last.leads, last.notes.window, _RESTART_WINDOW * _cost(program))
        return cls(window, gap, score, window.spent >= length)

    @property
    def rate(self) -> Scalar:
        return (self.score - self.window.start) / self.window.spent

    def noted(self, proposal: Proposal, notes: _Notes, stage: int, leaves: Flag) -> Proposal:
        """The stage's proposal, ended if it `leaves` the rest to the other."""
        rates = jnp.where(self.full, notes.rates.at[stage].set(self.rate), notes.rates)
        window = select(self.full, _Window(self.window.first, self.score, 0.0), self.window)
        return proposal._replace(
            memory=(proposal.memory, window),
            ending=first_of((leaves, Status.STALLED), (True, proposal.ending)),
            notes=notes._replace(rates=rates, window=notes.window * jnp.where(leaves, _GROWTH, 1)),
        )


class _PacedGaussNewton(GaussNewton):
    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return super().blank_memory(program), _Window()

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        eps = jnp.where(last.leads, last.notes.eps, self.eps)
        own = eqx.tree_at(lambda method: method.eps, GaussNewton(), eps)
        proposal = own.propose(program, here, last, memory[0])
        progress = _Progress.of(program, here, last, memory[1], _cost(program))
        margin = jnp.where(
            progress.gap < _NEAR * program.objective.span, _MARGIN_WHEN_NEAR, _MARGIN
        )
        halved = progress.score - progress.window.start >= np.log(2)
        slow = jnp.where(last.leads, margin * progress.rate < last.notes.rates[1], ~halved)
        notes = last.notes._replace(eps=jnp.minimum(proposal.eps, self.eps))
        return progress.noted(proposal, notes, 0, progress.full & slow)


class _PacedLBFGS(LBFGS):
    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return super().blank_memory(program), _Window()

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        proposal = super().propose(program, here, last, memory[0])
        progress = _Progress.of(program, here, last, memory[1], 1)
        near = (progress.gap < _NEAR * progress.window.first) & (_cost(program) <= _CHEAP)
        slow = progress.full & (progress.rate < last.notes.rates[0])
        return progress.noted(proposal, last.notes, 1, last.leads & (near | slow))


_PACED = _PacedGaussNewton(), _PacedLBFGS()  # type: ignore[call-arg]


def _cost(program: Program) -> float:
    """That of one step of Gauss–Newton; infinite where there is none."""
    return (
        step_cost(program)
        if program.least_squares.squares and step_bytes(program) <= _MOST_BYTES
        else np.inf
    )


METHODS: dict[str, type[Method]] = {m.name: m for m in (Auto, Flow, GaussNewton, LBFGS, Optax)}


def as_method(method: Any) -> Method:
    """A method, from one, from its name or from an optax optimiser."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        return METHODS[as_choice(method, "method", METHODS)]()
    if hasattr(method, "init") and hasattr(method, "update") and not isinstance(method, type):
        return Optax(method)
    raise InputError(f"method: give one such as jaxflow.Flow(eps=1e-2), not {method!r:.60}.")
