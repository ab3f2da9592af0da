"""A system and its ensemble on a grid, from which J and the other functions of a pulse are made."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxflow.arrays import is_traced
from jaxflow.dynamics.planner import Plans
from jaxflow.errors import InputError, under
from jaxflow.inputs import as_choice
from jaxflow.model import members
from jaxflow.model.controls import Names
from jaxflow.model.family import WEAK_DECAY, Family
from jaxflow.model.functional import Functional
from jaxflow.model.grid import Grid
from jaxflow.model.members import Member, Members
from jaxflow.model.merit import Merit, PerMember, SharedPhases, Sum
from jaxflow.model.mixture import Mixture
from jaxflow.model.noise.fourier import Filter
from jaxflow.model.noise.sources import Noise
from jaxflow.model.objectives import Objective
from jaxflow.model.sensitivity import Error, Sensitivities, Sensitivity
from jaxflow.model.stepped.base import SteppedSystem, not_supported
from jaxflow.model.system import AnySystem, System, is_closed
from jaxflow.model.wiring import Resolution
from jaxflow.solvers.program.objective import GRADIENTS, Gradient
from jaxflow.solvers.shapes import Pulse

T = TypeVar("T")


class Physics:
    """Makes figures of merit and sensitivities, which are pytrees. It is none itself.

    Args:
        guess: its samples, whose size chooses how to propagate.
        like: the same physics on another grid. Its plans are kept, and so its compiled code.
    """

    def __init__(
        self,
        system: AnySystem | None,
        ensemble: Members,
        grid: Grid,
        guess: Pulse,
        names: Names,
        resolution: Resolution,
        like: Physics | None = None,
    ) -> None:
        self.system = system
        self.ensemble = ensemble
        self.names = names
        self.shares = members.shares(ensemble)
        self._plans: Plans = like._plans if like else {}
        everyone = ensemble or (Member(),)
        found = [
            Family(
                system=everyone[places[0]].system or system,
                members=tuple(everyone[place] for place in places),
                places=places,
                shares=members.shares_within(self.shares, places),
                grid=grid,
                guess=guess,
                resolution=resolution,
                plans=self._plans,
            )
            for places in members.families(everyone)
        ]
        counts = Counter(map(_shape_of, found))
        self.families = [replace(family, alike=counts[_shape_of(family)]) for family in found]

    @property
    def first(self) -> Family:
        """It gives the controls' natural scales, and the resonances."""
        return self.families[0]

    def functional(self, objective: Objective) -> Merit:
        """The members' mean of one objective."""
        return self.mean_of(lambda family: family.functional(objective))

    def goal(self, objective: Objective, noises: Sequence[Noise] = ()) -> Merit:
        """J: a member has its own objective, if any, and the loss to the noises is taken off."""
        merit = self.mean_of(lambda family: family.functional(family.objective(objective)))
        return Sum(merit, self.loss(noises, objective)) if noises else merit

    def surrogate(self, objective: Objective, noises: Sequence[Noise] = ()) -> Merit | None:
        """J without the decay, if that is known to be weak and J is then a sum of squares."""
        systems = [family.system for family in self.families]
        if not isinstance(self.system, System) or all(map(is_closed, systems)):  # type: ignore[arg-type]
            return None
        decays = [family.decay for family in self.families]
        if is_traced(decays, self.system, self.ensemble) or max(decays) > WEAK_DECAY:
            return None
        closed = self.changed(lambda family: family.closed).goal(objective, noises)
        return closed if closed.squares else None

    def loss(self, noises: Sequence[Noise], objective: Objective) -> Merit:
        """Minus the members' mean loss to the noises."""
        return self.loss_through(noises, self.filters(noises), objective)

    def filters(self, noises: Sequence[Noise]) -> list[Filter]:
        self._need_matrices("noise", "Write slow noise as an ensemble.")
        return [Filter.of(noise, self.first.spans) for noise in noises]

    def loss_through(
        self, noises: Sequence[Noise], filters: Sequence[Filter], objective: Objective
    ) -> Merit:
        def of_family(family: Family) -> Merit:
            return family.loss(noises, filters, family.objective(objective), self.names)

        return self.mean_of(of_family)

    def with_gradient(self, merit: Merit, kind: Gradient) -> Merit:
        """One of its figures, with JAX's gradient or one of those by hand."""
        if as_choice(kind, "gradient", GRADIENTS) == "autodiff":
            return merit
        self._need_matrices(f"gradient = {kind!r}", "Use 'autodiff', which is exact.")
        if not (isinstance(merit, Functional) and merit.has_costate):
            raise InputError(
                f"gradient = {kind!r} is not supported with jumps, a lossy drift, noise, a running "
                "cost, a worst case, shared phases, members of several systems, objectives or "
                "offsets, or a function as the objective. Use 'autodiff'."
            )
        return replace(merit, costate=self.first.costate(exact=kind == "adjoint"))

    def sensitivity(self, error: Error, objective: Objective) -> Sensitivity | Sensitivities:
        """How an error in the system moves the objective's final states."""
        self._need_matrices("Robust", "Use an ensemble, as of Member(control_scale=…).")
        found = self.each(lambda own: own.sensitivity(error, own.objective(objective)))
        return found[0] if len(found) == 1 else Sensitivities.of(found)

    def each(self, make: Callable[[Family], T]) -> list[T]:
        """For each family. A fault of a member's own system or objective names that member."""
        found = []
        for family in self.families:
            has_own = family.members[0].objective or family.members[0].system
            with under(f"ensemble[{family.places[0]}]") if has_own else nullcontext():
                found.append(make(family))
        return found

    def mean_of(self, make: Callable[[Family], Merit]) -> Merit:
        """That of one figure for each family."""
        parts = self.each(make)
        mean = Mixture.of(parts, [family.places for family in self.families], self.shares)
        shares_phases = any(isinstance(part, Functional) and part.shares_phases for part in parts)
        return SharedPhases(mean) if shares_phases and len(self.ensemble) > 1 else mean

    def weights(self, each: PerMember, worst_case: bool) -> PerMember:
        """The part of each member's J in the whole."""
        return np.eye(1, len(each), each.argmin())[0] if worst_case else self.shares

    def changed(self, change: Callable[[Family], Family]) -> Physics:
        new = copy.copy(self)
        new.families = list(map(change, self.families))
        return new

    def _need_matrices(self, feature: str, cure: str) -> None:
        if isinstance(self.system, SteppedSystem):
            raise not_supported(feature, self.system, f"It needs matrices. {cure}")


def _shape_of(family: Family) -> tuple[int, int]:
    return 0 if family.system is None else family.system.dimension, len(family.members)
