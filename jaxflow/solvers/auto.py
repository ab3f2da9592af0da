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
from jaxflow.solvers.algorithm import Algorithm, Proposal, Status, Trial, first_of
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
# Gauss–Newton gives way once its progress for its cost is this many times less than L-BFGS's was.
_MARGIN = 2.0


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
        return _PacedGaussNewton(), _PacedLBFGS()  # type: ignore[call-arg]

    def first_stage(self, program: Program) -> int:
        return int(_CHEAP < _cost(program) <= _AFFORDABLE)

    def blank_notes(self, program: Program) -> Any:
        if (cost := _cost(program)) > _AFFORDABLE:
            return None
        # Until it has been tried, a stage is expected to halve the gap at this cost.
        halving = np.array([5 * cost, min(10 * cost, 100) / _MARGIN])
        return _Notes(np.log(2) / halving, np.float64(max(20, 6 * cost)), np.float64(0.1))

    def restarts(self, program: Program) -> int:
        # Gauss–Newton tells within a few steps whether the ceiling is in reach from elsewhere.
        quick = _cost(program) <= _CHEAP and program.surrogate is None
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


class _PacedGaussNewton(GaussNewton):
    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return super().blank_memory(program), _Window()

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        own = eqx.tree_at(
            lambda method: method.eps,
            GaussNewton(),
            jnp.where(last.leads, last.notes.eps, self.eps),
        )
        proposal = own.propose(program, here, last, memory[0])
        last = last._replace(notes=last.notes._replace(eps=jnp.minimum(proposal.eps, self.eps)))
        return _paced(program, here, last, proposal, memory[1], 0)


class _PacedLBFGS(LBFGS):
    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return super().blank_memory(program), _Window()

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        return _paced(
            program, here, last, super().propose(program, here, last, memory[0]), memory[1], 1
        )


def _paced(
    program: Program,
    here: Linearisation,
    last: Trial,
    proposal: Proposal,
    window: _Window,
    stage: int,
) -> Proposal:
    """The proposal, ended where the other stage should take over."""
    cost, notes, objective = _cost(program), last.notes, program.objective
    # log J/(1 − J) for a fidelity, so that a rise from next to nothing counts too.
    gap = jnp.maximum(objective.ceiling - here.point.value, 1e-300)
    score = jnp.log(
        jnp.maximum(objective.span - gap, 1e-16 * objective.span) if objective.spanned else 1
    ) - jnp.log(gap)
    spent = window.spent + (1 if stage else cost)
    window = select(last.fresh, _Window(gap, score, 0.0), window._replace(spent=spent))
    full = window.spent >= jnp.where(last.leads, notes.window, 10 * cost)
    rate = (score - window.start) / window.spent
    if stage:  # Near the ceiling Gauss–Newton is quadratic, however slow it was further off.
        near = (gap < 1e-2 * window.first) & (cost <= _CHEAP)
        leaves = last.leads & (near | (full & (rate < notes.rates[0])))
    else:  # Its steps vary more, so it has a margin. A restart must halve the gap, or is given up.
        slow = jnp.where(
            last.leads, _MARGIN * rate < notes.rates[1], score - window.start < np.log(2)
        )
        leaves = full & slow
    # Each change loses what a stage has learnt, so later ones are made less often.
    rates = jnp.where(full, notes.rates.at[stage].set(rate), notes.rates)
    notes = notes._replace(rates=rates, window=notes.window * jnp.where(leaves, 1.3, 1))
    window = select(full, _Window(window.first, score, 0.0), window)
    ending = first_of((leaves, Status.STALLED), (True, proposal.ending))
    return proposal._replace(memory=(proposal.memory, window), ending=ending, notes=notes)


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
