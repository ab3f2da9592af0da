"""The default method, and the methods by name."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxflow.errors import InputError
from jaxflow.inputs import as_choice
from jaxflow.solvers.algorithm import Algorithm, Proposal, Status, Trial, first_of
from jaxflow.solvers.first_order import Optax
from jaxflow.solvers.flow import Flow
from jaxflow.solvers.gauss_newton import GaussNewton
from jaxflow.solvers.lbfgs import LBFGS
from jaxflow.solvers.method import Method
from jaxflow.solvers.optimality import Linearisation
from jaxflow.solvers.program import Program
from jaxflow.solvers.restarts import SIZES

# A Jacobian costs one reverse pass for each row. Beyond these sizes L-BFGS gets there first.
_MOST_SQUARES = 128
_MOST_ENTRIES = 2_000_000
# Gauss–Newton gives way unless it halves the gap to the ceiling within this many trials.
_WINDOW = 10


class Auto(Method):
    """The default method, which has nothing to tune.

    For J = ceiling − ‖r‖² with few residuals it starts with `GaussNewton`, changes to `LBFGS` when
    ‖r‖² stops halving, and changes back once that has cut ‖r‖² a hundredfold. Otherwise it uses
    `LBFGS` alone. At an optimum below the ceiling it restarts from perturbed pulses.

    Examples:
        >>> jf.solve(jf.load_problem("two-level"), jf.Auto()).status
        'converged'
    """

    name: ClassVar[str] = "auto"

    def stages(self, program: Program) -> tuple[Algorithm, ...]:
        if not _has_small_jacobian(program):
            return LBFGS().stages(program)
        return _UntilSlow().stages(program) + _UntilNear().stages(program)  # type: ignore[call-arg]

    def restarts(self, program: Program) -> int:
        # Gauss–Newton tells within a few steps whether the ceiling is in reach from elsewhere.
        return len(SIZES) if _has_small_jacobian(program) and program.objective.spanned else 1


class _UntilSlow(GaussNewton):
    """Remembers the gap when it last halved, and the trials since."""

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return super().blank_memory(program), np.float64(np.inf), np.int64(0)

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        proposal, (_, mark, since) = super().propose(program, here, last, memory[0]), memory
        halved = (gap := program.objective.ceiling - here.point.value) < mark / 2
        mark, since = jnp.where(halved, gap, mark), jnp.where(halved, 0, since + 1)
        ending = first_of((since >= _WINDOW, Status.STALLED), (True, proposal.ending))
        return proposal._replace(memory=(proposal.memory, mark, since), ending=ending)


class _UntilNear(LBFGS):
    """Remembers the gap at its start."""

    def blank_memory(self, program: Program, steps: int = 0, rejected: int = 0) -> Any:
        return super().blank_memory(program), np.float64(0)

    def propose(self, program: Program, here: Linearisation, last: Trial, memory: Any) -> Proposal:
        proposal = super().propose(program, here, last, memory[0])
        gap = program.objective.ceiling - here.point.value
        first = jnp.where(last.fresh, gap, memory[1])
        ending = first_of(
            (last.leads & (gap < 1e-2 * first), Status.STALLED), (True, proposal.ending)
        )
        return proposal._replace(memory=(proposal.memory, first), ending=ending)


def _has_small_jacobian(program: Program) -> bool:
    squares = program.objective.squares
    return 0 < squares <= _MOST_SQUARES and squares * program.guess.size <= _MOST_ENTRIES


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
