"""One system on a grid with its variants, and all that is derived from its equation of motion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxflow.arrays import Scalar, checked, constant, namespace
from jaxflow.dynamics.base import Frequencies, Rates, Shares
from jaxflow.dynamics.costate import Costate
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.planner import Planner, Plans
from jaxflow.dynamics.series import States
from jaxflow.dynamics.sparse import Operator, dense
from jaxflow.errors import InputError
from jaxflow.model.controls import Names
from jaxflow.model.drives import gain_of
from jaxflow.model.equations import equation_of
from jaxflow.model.evolution import Evolution, check_room
from jaxflow.model.factors import check_factors, noted_factors
from jaxflow.model.functional import Functional
from jaxflow.model.functions import check_second_derivatives
from jaxflow.model.grid import Grid
from jaxflow.model.members import (
    ForControls,
    Members,
    for_each_control,
    is_variant,
    members_without_decay,
)
from jaxflow.model.noise import fourier
from jaxflow.model.noise.couplings import Coupling, Disturbed, operators_of
from jaxflow.model.noise.goals import spoilt_terms
from jaxflow.model.noise.loss import NoiseLoss
from jaxflow.model.noise.sources import Noise
from jaxflow.model.objectives import Objective, terms_of, traced_objective
from jaxflow.model.sensitivity import Error, Sensitivity
from jaxflow.model.signals.base import Scales, Signal
from jaxflow.model.signals.continuous import ContinuousSignal
from jaxflow.model.signals.courses import CourseSignal
from jaxflow.model.signals.held import HeldSignal, Jumps
from jaxflow.model.signals.pieces import Pieces
from jaxflow.model.stepped.base import SteppedPlanner, SteppedSystem, is_passive, not_supported
from jaxflow.model.system import (
    AnySystem,
    System,
    drives_of,
    has_jumps,
    has_map,
    is_closed,
    without_decay,
)
from jaxflow.model.terms import StateSpace, Terms
from jaxflow.model.wiring import Resolution, Wiring, held_signal, wiring_of
from jaxflow.module import held, with_fields
from jaxflow.solvers.shapes import Pulse

# Up to this bound on the decay over the whole pulse, the closed system has nearly the same Hessian,
# and nearly the same loss to noise.
WEAK_DECAY = 0.5


@dataclass(frozen=True, eq=False)
class Family:
    """Members that differ only in their drift and their controls' scale. It is no pytree.

    Attributes:
        places: those of the members in the ensemble.
        guess: its samples, whose size chooses how to propagate.
        alike: about how many such families run side by side.
    """

    system: AnySystem | None
    members: Members
    places: tuple[int, ...]
    shares: Shares
    grid: Grid
    guess: Pulse
    resolution: Resolution
    plans: Plans
    alike: int = 1

    @property
    def controls(self) -> int:
        return self.guess.size // len(self.grid)

    def objective(self, default: Objective) -> Objective:
        """Its members' own, if they have one."""
        return self._placed(self.members[0].objective or default)

    @cached_property
    def wiring(self) -> Wiring:
        return wiring_of(self.system, self.grid, self.controls, self.resolution, self._offsets)

    @cached_property
    def motion(self) -> Planner | SteppedPlanner | None:
        """The equation of motion, before it is planned for a number of states."""
        if isinstance(self.system, SteppedSystem):
            return self._stepped_planner(self.system)
        return None if self.system is None else self._planner()

    @property
    def equation(self) -> Equation:
        assert isinstance(self.motion, Planner)
        return self.motion.equation

    @property
    def decay(self) -> Scalar:
        """A bound on how far any member's whole evolution departs from a unitary one."""
        return self.equation.damping.max() * (self.grid.duration + self.grid.tail)

    @cached_property
    def closed(self) -> Family:
        """Without jumps and loss."""
        if self.system is None or is_closed(self.system):
            return self
        members = members_without_decay(self.members)
        return replace(self, system=without_decay(self.system), members=members)

    def with_one_decay(self, jump: int | None) -> Family:
        """With that one of its jumps, if it has so many. With None, only the drift's loss stays."""
        if not isinstance(self.system, System):
            return self
        if jump is None:
            return replace(self, system=with_fields(self.system, jumps=()))
        jumps = held(self.system, "jumps")[jump : jump + 1]
        return replace(self.closed, system=with_fields(without_decay(self.system), jumps=jumps))

    def functional(self, objective: Objective) -> Functional:
        terms = self._terms(objective)
        evolution = self._evolution(self.wiring.signal, self.motion, terms.inputs)
        return Functional.of(terms, self.guess.shape, evolution)

    def evolution(self, states: int) -> Evolution:
        """For about so many states of any kind. It must have a system."""
        evolution = self._evolution(self.wiring.signal, self.motion, states)
        assert evolution is not None
        return evolution

    def costate(self, exact: bool) -> Costate:
        return Costate(self.equation.hamiltonians, exact=exact)

    def sensitivity(self, error: Error, objective: Objective) -> Sensitivity:
        """How an error in the system moves the objective's final states."""
        if not (isinstance(self.system, System) and is_closed(self.system)):
            raise InputError(
                "Robust needs a closed system: no pulse keeps decay from changing with an error. "
                "Leave out the jumps or the loss, or use an ensemble."
            )
        signal = self.wiring.signal
        return Sensitivity.of(error, self.system, self.equation, objective, signal, self.grid)

    # Noise.

    @cached_property
    def in_spans(self) -> Family:
        """With substeps that pair up, as the integrals over a noise need them."""
        count = max(1, self.resolution.substeps)
        paired = count + -count % fourier.SUBSTEPS_IN_A_SPAN
        return replace(self, resolution=self.resolution._replace(substeps=paired, is_held=False))

    @property
    def fastest_turn(self) -> Scalar:
        """A bound on the angle between two of the drift's levels in one piece of the pulse."""
        half_spread = self.closed.equation.norms[:, 0].max()
        return constant(2 * half_spread * Pieces.of(self.grid).widths.max())

    @property
    def spans(self) -> fourier.Spans:
        return fourier.Spans.of(self.in_spans._continuous)

    def loss(
        self,
        noises: Sequence[Noise],
        filters: Sequence[fourier.Filter],
        objective: Objective,
        names: Names,
    ) -> NoiseLoss:
        """What the noises cost the closed system."""
        fine = self.closed.in_spans
        assert isinstance(fine.system, System)
        terms = spoilt_terms(objective, fine._terms)
        evolution = fine._evolution(fine._continuous, fine.motion, fine.system.dimension)
        assert evolution is not None
        operators = fine.equation.hamiltonians[:, 1:]
        own = [dense(h) * np.ones((len(operators), 1, 1, 1)) for h in operators_of(noises)]
        disturbed = fine._disturbed(noises, names)
        operators = namespace(operators, own).concatenate([operators, *own], 1)

        def too_strong() -> str:
            return (
                f"noise with strong decay is not supported: the decay's rates add up to as much as "
                f"{self.decay:.2g} over the pulse, and the two losses add only up to {WEAK_DECAY}. "
                "Write the noise as an ensemble if it is slow, or as a jump if it is white."
            )

        operators = checked(operators, constant(self.decay) <= WEAK_DECAY, too_strong)
        return NoiseLoss(
            evolution, disturbed, operators, tuple(filters), terms.of_states, terms.inputs
        )

    def under_noise(
        self, noises: Sequence[Noise], objective: Objective, names: Names
    ) -> Functional:
        """J with all its decay, for a signal that is `Disturbed`."""
        fine = self.in_spans
        terms = fine._terms(objective)
        signal = fine._disturbed(noises, names)
        motion = fine._planner(*operators_of(noises))
        evolution = fine._evolution(signal, motion, terms.inputs)
        return Functional.of(terms, self.guess.shape, evolution)

    # The sizes of things.

    def scales(self) -> Scales:
        """For each control, the amplitude that turns the state by about a radian; 0 if unknown."""
        rates = None if self.motion is None else self.motion.rates
        if rates is None:
            return np.zeros(self.controls)
        signal, rates = self._in_slots(rates)
        return signal.scales(rates, self.guess) / self._gains()

    def jump_angles(self, pulse: Pulse) -> Jumps:
        """How far each change between two samples turns the state in one slot; 0 if unknown."""
        rates = None if self.motion is None else self.motion.rates
        if rates is None:
            return np.zeros((len(pulse), len(self.grid) - 1))
        signal, rates = self._in_slots(rates)
        return signal.jump_angles(rates, pulse)

    def resonances(self, count: int) -> Frequencies:
        """Up to so many frequencies that the grid resolves, strongest first. NaN is for none."""
        if self.motion is None:
            return np.zeros(0)
        nyquist = np.pi / self.grid.widths.mean()
        return self.motion.resonances(nyquist, count)

    @property
    def _offsets(self) -> ForControls | None:
        offset = self.members[0].control_offset
        key = f"ensemble[{self.places[0]}].control_offset"
        return None if offset is None else for_each_control(offset, self.controls, key)

    @property
    def _continuous(self) -> ContinuousSignal:
        assert isinstance(self.wiring.signal, ContinuousSignal)
        return self.wiring.signal

    def _planner(self, *more: Operator) -> Planner:
        assert isinstance(self.system, System)
        varying = [*(operator for operator, _ in self.wiring.varying), *more]
        members = dict(zip(self.places, self.members, strict=True))
        equation = equation_of(self.system, members, varying)
        return Planner(equation, self.shares, self.plans, self.alike)

    def _stepped_planner(self, system: SteppedSystem) -> SteppedPlanner:
        scales = []
        for place, member in zip(self.places, self.members, strict=True):
            key = f"ensemble[{place}]"
            if held(member, "drift") is not None:
                raise not_supported(f"{key}.drift", system, "Give the member its own `system`.")
            scales.append(
                for_each_control(member.control_scale, self.controls, f"{key}.control_scale")
            )
        signal = self.wiring.signal
        assert isinstance(signal, CourseSignal)
        stacked = namespace(scales).stack(scales)
        return SteppedPlanner(system, stacked, self.shares, self.grid, self.guess, signal.substeps)

    def _disturbed(self, noises: Sequence[Noise], names: Names) -> Disturbed:
        assert isinstance(self.system, System)
        couplings = [Coupling.of(noise, self.system, names) for noise in noises]
        if any(coupling.shifted for coupling in couplings):
            check_second_derivatives(self._continuous, "noise on a control")
        return Disturbed.at_rest(self._continuous, couplings)

    def _in_slots(self, rates: Rates) -> tuple[HeldSignal, Rates]:
        """The controls' own signal and rates, in a form that is the same for any substeps."""
        signal = replace(held_signal(self.system, self.grid, self.controls), known=())
        return signal, rates[: len(signal.terms.kinds)]

    def _gains(self) -> Scales:
        """How much of each control's step arrives, at the most."""
        if not drives_of(self.system) or has_map(self.system):
            return np.ones(self.controls)
        gains = [gain_of(drive) for drive in drives_of(self.system)]
        return namespace(gains).array(gains)

    def _terms(self, objective: Objective) -> Terms:
        system = self.system
        if system is None:
            return Terms.of(self._placed(objective), None)
        space = StateSpace(
            dims=system.dims,
            mixed=has_jumps(system),
            closed=is_closed(system),
            passive=isinstance(system, System) or is_passive(system),
            members=len(self.members),
        )
        return Terms.of(self._placed(objective), space)

    def _placed(self, objective: Objective) -> Objective:
        """The problem has checked and traced it for its own system alone."""
        if self.system is not None and not is_variant(self.members[0]):
            for _, part in terms_of(objective):
                check_factors(noted_factors(part), self.system.dims)
        return traced_objective(objective, self.system, self.guess.shape)

    def _evolution(
        self, signal: Signal, motion: Planner | SteppedPlanner | None, states: States | int
    ) -> Evolution | None:
        """For these states, or for so many of any kind."""
        if self.system is None or motion is None:
            return None
        count = states if isinstance(states, int) else len(states)
        numbers = self.alike * len(motion.shares) * count * motion.size
        check_room(len(signal.widths), numbers, self.system.dimension)
        coefficients = constant(signal(self.guess))
        if isinstance(states, int):
            return Evolution(signal, motion.planned(coefficients, signal.widths, states))
        return Evolution(signal, motion.planned_for(coefficients, signal.widths, states))
