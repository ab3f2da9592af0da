"""An equation of matrices before anything is compiled: its plans, and what its operators tell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxflow.arrays import AnyArray, Scalar, divide, namespace
from jaxflow.devices import platform
from jaxflow.dynamics.base import Dynamics, Frequencies, Rates, Shares
from jaxflow.dynamics.blocks import BlockDynamics
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.matrices import LEAST_SAFE_NORM, MatrixDynamics
from jaxflow.dynamics.partition import Partition
from jaxflow.dynamics.plan import Plan, can_tabulate, usual_time
from jaxflow.dynamics.series import SAFE_NORM, Coefficients, States, Widths, slot_norms
from jaxflow.dynamics.sparse import Operator, Sparse, Static, dense

Transitions = Float[AnyArray, "*pairs"]
Plans = dict[tuple[int, ...], Plan]

# An action's time grows with the norm, so a wild trial is not followed: a step may turn so many
# times as far as under the guess.
_GROWTH = 100
# A transition's strength is round-off below this share of an operator's largest entry.
_FORBIDDEN = 1e-9
# Blocks are sought if a gradient takes so many nanoseconds, and used if they leave this share.
_WORTH_A_SEARCH = 1e6
_WORTH_BLOCKS = 0.8


@dataclass(frozen=True)
class Planner:
    """Makes the dynamics, and says what is asked before compiling. The equation stays out of that.

    Attributes:
        plans: those chosen so far, by all that makes one possible. Planners that share them give
            dynamics that share their compiled code.
        alike: how many such equations run side by side.
    """

    equation: Equation
    shares: Shares
    plans: Plans
    alike: int = 1

    @property
    def size(self) -> int:
        return self.equation.size

    def planned_for(self, coefficients: Coefficients, widths: Widths, states: States) -> Dynamics:
        """For these very states, or any others that are zero in the same blocks."""
        divided = self._in_bins(widths, states)
        if divided is None:
            return self.planned(coefficients, widths, len(states))
        partition, of_bins = divided
        return BlockDynamics(
            bins=of_bins.planned(coefficients, widths, partition.rows),
            weights=self.shares,
            offsets=self.equation.offsets,
            layout=Static(partition.places),
            states=len(states),
            size=self.size,
            levels=self.equation.dimension,
            unitary=self.equation.closed,
        )

    def planned(self, coefficients: Coefficients, widths: Widths, states: int) -> MatrixDynamics:
        equation = self.equation
        kind = equation.dimension, len(equation.jumps), equation.closed, len(self.shares)
        key = *kind, states, *coefficients.shape, can_tabulate(equation, widths)
        if key not in self.plans:
            self.plans[key] = Plan.choose(
                equation, coefficients, widths, states, platform(), self.alike
            )
        plan = self.plans[key]
        norms = equation.norms.max(0)
        safe_norm = np.float64(SAFE_NORM)
        if plan.is_action:
            norm = slot_norms(norms, coefficients, widths).max()
            safe_norm = namespace(norm).clip(_GROWTH * norm, LEAST_SAFE_NORM, SAFE_NORM)
        return MatrixDynamics(
            propagators=plan.build(equation, widths, safe_norm),
            weights=self.shares,
            norms=norms,
            offsets=equation.offsets,
            safe_norm=safe_norm,
            plan=plan,
            size=equation.size,
            levels=equation.dimension,
            unitary=equation.closed,
        )

    @property
    def rates(self) -> Rates:
        """How fast a unit of each coefficient turns a state, in radians for each unit of time."""
        return self.equation.norms.max(0)[1:]

    def resonances(self, below: Scalar, count: int) -> Frequencies:
        """The transitions of the first member's drift."""
        drift, *operators = jax.tree.map(lambda leaf: leaf[0], self.equation.terms)
        if isinstance(drift, Sparse):
            gaps, strengths = _between_basis_states(drift, operators)
        else:
            gaps, strengths = _between_eigenstates(drift, operators)
        return strongest_transitions(gaps, strengths, below, count)

    def _in_bins(self, widths: Widths, states: States) -> tuple[Partition, Planner] | None:
        """The blocks, and the planner of their equation. None unless they save time."""
        whole = self._usual_time(widths, len(states))
        if whole < _WORTH_A_SEARCH or not len(states):
            return None
        partition = Partition.of(self.equation, states)
        if partition.levels.shape[1] == self.equation.dimension:
            return None
        bins = len(partition.levels)
        shares = self.shares.repeat(bins) / bins
        of_bins = replace(self, equation=partition.restricted(self.equation), shares=shares)
        saves_time = of_bins._usual_time(widths, partition.rows) < _WORTH_BLOCKS * whole
        return (partition, of_bins) if saves_time else None

    def _usual_time(self, widths: Widths, states: int) -> float:
        return usual_time(self.equation, widths, states, platform(), self.alike)


def strongest_transitions(
    gaps: Transitions, strengths: Transitions, below: Scalar, count: int
) -> Frequencies:
    """Up to `count` of the frequencies below a limit. NaN stands for none."""
    xp = namespace(gaps, strengths, below)
    driven = (gaps > 0) & (gaps < below) & (strengths > _FORBIDDEN)
    by_strength = xp.argsort(-(strengths * driven).ravel(), stable=True)
    strongest = by_strength[: min(count, gaps.size // 2)]
    return xp.where(driven, gaps, np.nan).ravel()[strongest]


def _between_eigenstates(
    drift: Operator, operators: Sequence[Operator]
) -> tuple[Transitions, Transitions]:
    """The frequency and the strength of each transition."""
    xp = namespace(drift, operators)
    doubled, basis = xp.linalg.eigh(drift + drift.conj().mT)
    matrices = map(dense, operators)
    strengths = sum(divide(abs(basis.conj().T @ h @ basis), abs(h).max()) for h in matrices)
    return (doubled[:, None] - doubled) / 2, xp.asarray(strengths)


def _between_basis_states(
    drift: Sparse, operators: Sequence[Operator]
) -> tuple[Transitions, Transitions]:
    """The same for a drift that is too large to diagonalise. Its diagonal stands for it."""

    def relative(entries: Array) -> Array:
        return divide(abs(entries), abs(entries).max(initial=0))

    total = Sparse.sum([jax.tree.map(relative, Sparse.of_matrix(h)) for h in operators])
    energies = drift.diagonal().real
    return energies[total.rows] - energies[total.columns], total.values
