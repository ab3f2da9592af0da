"""What each source of error costs a pulse."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxflow.display import Report, Rows
from jaxflow.errors import InputError, suggest
from jaxflow.model.family import Family
from jaxflow.model.filtering import named_noises
from jaxflow.model.gates import Gate, staying
from jaxflow.model.merit import Merit, PerMember, each_member
from jaxflow.model.objectives import (
    Objective,
    WeightedSum,
    is_goal,
    only_terms,
    terms_of,
)
from jaxflow.model.physics import Physics
from jaxflow.model.problem import Problem, physics_of
from jaxflow.model.stepped.base import not_supported
from jaxflow.model.stepped.odes import ODE
from jaxflow.model.stepped.packets import Wavepacket
from jaxflow.model.system import System, count_jumps, is_closed
from jaxflow.model.values import numbered, plain
from jaxflow.solvers.shapes import Pulse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNEXPLAINED = "unexplained"
# A cost within this share of J's span is round-off.
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Report):
    """The gap between J and its highest value, by its causes. `Solution.budget` makes it.

    Attributes:
        costs: by their names. They add up to `total`, and the last is "unexplained".
        total: ceiling − J, and the loss to any noise that only a constraint holds.
        ceiling: the highest value of the objective's gates, states and observables.
    """

    costs: dict[str, float]
    total: float
    ceiling: float

    def summary(self) -> dict[str, object]:
        """The same as plain data, fit for JSON."""
        costs = {name: plain(cost) for name, cost in self.costs.items()}
        return {"total": plain(self.total), "ceiling": self.ceiling, "costs": costs}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """A bar for each cost; saved if given a path."""
        from jaxflow.plots import plot_budget

        return plot_budget(self.costs, self.total, path)

    def __getitem__(self, name: str) -> float:
        if name not in self.costs:
            raise InputError(f"There is no cost {name!r}. {suggest(str(name), self.costs)}")
        return self.costs[name]

    def __repr__(self) -> str:
        return f"<Budget: {self.total:.3g} in {len(self.costs)} parts>"

    def _parts(self) -> list[Rows]:
        cells = [
            [name, f"{cost:.3e}", f"{cost / self.total:z.1%}" if self.total else ""]
            for name, cost in (*self.costs.items(), ("total", self.total))
        ]
        return [Rows([["source", "cost", "share"], *cells], indent="")]


def budget(problem: Problem, pulse: Pulse) -> Budget:
    """For a problem at a fixed number of substeps."""
    if problem.system is None:
        raise InputError("budget: the problem has no system, so it has no errors.")
    if isinstance(problem.system, ODE):
        raise not_supported("budget", problem.system, "Nothing says what a perfect J would be.")
    ledger = _Ledger(problem, pulse)
    costs = [*ledger.without_noise_or_decay(), *ledger.decays(), *ledger.noises(), *ledger.others()]
    total = ledger.total()
    rest = total - sum(cost for _, cost in costs)
    names, values = zip((UNEXPLAINED, rest), *costs, strict=True)
    floor = _ROUND_OFF * ledger.goals.span
    named = {
        n: float(x * (abs(x) > floor)) + 0.0 for n, x in zip(numbered(names), values, strict=True)
    }
    named[UNEXPLAINED] = named.pop(UNEXPLAINED)
    return Budget(named, total, float(ledger.goals.ceilings @ ledger.weights))


Cost = tuple[str, float]


class _Ledger:
    """Each cost is what one source does to the closed system, with all the others off.

    Attributes:
        weights: the members' shares or, in the worst case, 1 for the worst.
    """

    def __init__(self, problem: Problem, pulse: Pulse) -> None:
        self.problem = problem
        self.values = pulse.ravel()
        self.physics = physics_of(problem)
        self.closed = self.physics.changed(lambda family: family.closed)
        self.goals = self._figure(self.physics, _goals)
        if not self.goals.spanned:
            raise InputError(
                "budget: the objective has no gate, state or observable, so nothing says what a "
                "perfect J would be."
            )
        self.unspoilt = self._each(self._figure(self.closed, _goals))
        self.stated = self._each(self.physics.goal(problem.objective, problem.noise))
        self.weights = self.physics.weights(self.stated, problem.worst_case)

    def total(self) -> float:
        in_j = set(map(id, self.problem.noise))
        held = [noise for noise in named_noises(self.problem).values() if id(noise) not in in_j]
        losses = self._each(self.physics.loss(held, self.problem.objective)) if held else 0
        return float((self.goals.ceilings - self.stated - losses) @ self.weights)

    def without_noise_or_decay(self) -> list[Cost]:
        """The best member's error, and what the others add to that."""
        gaps = self.goals.ceilings - self.unspoilt
        best = np.where(self.physics.shares > 0, gaps, np.inf).argmin()
        costs = [("coherent error", gaps[best])]
        if any(isinstance(part, Gate) for part in self._terms()):
            gates = self._figure(self.closed, _gates_staying)
            leakage = (gates.ceilings - self._each(gates))[best]
            costs = [("coherent error", gaps[best] - leakage), ("leakage", leakage)]
        if self.problem.ensemble:
            costs.append(("ensemble spread", gaps @ self.weights - gaps[best]))
        return costs

    def decays(self) -> list[Cost]:
        systems = [own.system for own in self.physics.families if own.system is not None]
        kept: dict[str, int | None] = {
            f"decay by jumps[{k}]": k for k in range(max(map(count_jumps, systems)))
        }
        if any(isinstance(system, System) and system.lossy for system in systems):
            kept["decay by the drift"] = None
        if any(isinstance(system, Wavepacket) and not is_closed(system) for system in systems):
            kept["absorption"] = None
        return [(name, self._decay(jump)) for name, jump in kept.items()]

    def noises(self) -> list[Cost]:
        return [
            (name, -self._each(self.physics.loss([noise], self.problem.objective)) @ self.weights)
            for name, noise in named_noises(self.problem).items()
        ]

    def others(self) -> list[Cost]:
        """Running costs, and the user's own functions."""
        if all(map(is_goal, self._terms())):
            return []
        others = self._figure(self.physics, lambda whole, _: only_terms(whole, _is_no_goal))
        return [("other terms of J", -self._each(others) @ self.weights)]

    def _terms(self) -> list[Objective]:
        wholes = (own.objective(self.problem.objective) for own in self.physics.families)
        return [part for whole in wholes for _, part in terms_of(whole)]

    def _decay(self, jump: int | None) -> float:
        alone = self.physics.changed(lambda family: family.with_one_decay(jump))
        return (self.unspoilt - self._each(self._figure(alone, _goals))) @ self.weights

    def _figure(self, physics: Physics, part: Callable[[Objective, Family], Objective]) -> Merit:
        """That of some part of each member's objective."""

        def of_family(family: Family) -> Merit:
            return family.functional(part(family.objective(self.problem.objective), family))

        return physics.mean_of(of_family)

    def _each(self, merit: Merit) -> PerMember:
        return np.asarray(each_member(merit, self.values))


def _is_no_goal(part: Objective) -> bool:
    return not is_goal(part)


def _goals(objective: Objective, family: Family) -> Objective:
    return only_terms(objective, is_goal)


def _gates_staying(objective: Objective, family: Family) -> Objective:
    """The population that stays on each gate's levels."""
    assert family.system is not None
    gates = ((weight, part) for weight, part in terms_of(objective) if isinstance(part, Gate))
    terms = tuple((weight, staying(gate, family.system.dims)) for weight, gate in gates)
    return only_terms(WeightedSum(terms), is_goal)
