"""A system on a grid, and all that is derived from its equation of motion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxflow.arrays import constant, is_traced, namespace
from jaxflow.dynamics.base import Dynamics, Frequencies, Rates
from jaxflow.dynamics.costate import Costate
from jaxflow.dynamics.planner import Planner, Plans
from jaxflow.errors import InputError
from jaxflow.inputs import as_choice
from jaxflow.model.drives import gain_of
from jaxflow.model.equations import equation_of
from jaxflow.model.evolution import Evolution, check_room
from jaxflow.model.functional import Functional
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective
from jaxflow.model.sensitivity import Error, Sensitivity
from jaxflow.model.signals.base import Scales
from jaxflow.model.signals.held import HeldSignal, Jumps
from jaxflow.model.system import (
    Member,
    System,
    has_jumps,
    is_closed,
    shares,
    without_decay,
)
from jaxflow.model.terms import StateSpace, Terms
from jaxflow.model.wiring import Resolution, held_signal, wiring_of
from jaxflow.solvers.program.objective import GRADIENTS, Gradient
from jaxflow.solvers.shapes import Pulse

# Up to this bound on the decay over the whole pulse, the closed system has nearly the same Hessian.
_WEAK_DECAY = 0.5


class Physics:
    """Makes functionals and sensitivities, which are pytrees. It is none itself.

    Args:
        system: matrices, another kind of dynamics, or None.
        guess: its samples, whose size chooses how to propagate.
        like: the same physics on another grid. Its plans are kept, and so its compiled code.
    """

    def __init__(
        self,
        system: System | Dynamics | None,
        ensemble: tuple[Member, ...],
        grid: Grid,
        guess: Pulse,
        resolution: Resolution,
        like: Physics | None = None,
    ) -> None:
        self.system = system
        self.ensemble = ensemble
        self.grid = grid
        self.guess = guess
        self.resolution = resolution
        self.controls = guess.size // len(grid)
        self.signal, self.varying = wiring_of(system, grid, self.controls, resolution)
        if ensemble:
            self._refuse_other_dynamics("ensemble")
        self._plans: Plans = like._plans if like else {}
        # The equation of motion, before it is planned for a number of states.
        self._motion: Planner | Dynamics | None
        if isinstance(system, System):
            equation = equation_of(system, ensemble, self.varying)
            self._motion = Planner(equation, shares(ensemble), self._plans)
        else:
            self._motion = system

    def functional(self, objective: Objective, worst_case: bool = False) -> Functional:
        """J of an objective: the members' mean or, in the `worst_case`, their least."""
        terms = Terms.of(objective, self._space())
        evolution = self._evolution(len(terms.inputs))
        return Functional.of(terms, self.guess.shape, evolution, worst_case)

    def with_gradient(self, functional: Functional, kind: Gradient) -> Functional:
        """One of its functionals, with JAX's gradient or one of those by hand."""
        if as_choice(kind, "gradient", GRADIENTS) == "autodiff":
            return functional
        self._refuse_other_dynamics(f"gradient = {kind!r}")
        if not (functional.has_costate and isinstance(self._motion, Planner)):
            raise InputError(
                f"gradient = {kind!r} is not supported with jumps, a lossy drift, a running cost, "
                "a worst case or a function as the objective. Use 'autodiff'."
            )
        costate = Costate(self._motion.equation.hamiltonians, exact=kind == "adjoint")
        return replace(functional, costate=costate)

    def surrogate(self, objective: Objective) -> Functional | None:
        """J without the decay, if that is known to be weak and J is then a sum of squares."""
        if not isinstance(self._motion, Planner) or self._motion.equation.closed:
            return None
        decay = self._motion.decay_rate * (self.grid.duration + self.grid.tail)
        if is_traced(decay, self.system, self.ensemble) or decay > _WEAK_DECAY:
            return None
        assert isinstance(self.system, System)
        system = without_decay(self.system)
        ensemble = tuple(map(without_decay, self.ensemble))
        physics = Physics(system, ensemble, self.grid, self.guess, self.resolution)
        closed = physics.functional(objective)
        return closed if closed.squares else None

    def sensitivity(self, error: Error, objective: Objective) -> Sensitivity:
        """How an error in the system moves the objective's final states."""
        self._refuse_other_dynamics("Robust")
        if not (isinstance(self._motion, Planner) and self._motion.equation.closed):
            raise InputError(
                "Robust needs a closed system: no pulse keeps decay from changing with an error. "
                "Leave out the jumps or the loss, or use an ensemble."
            )
        assert isinstance(self.system, System)
        equation = self._motion.equation
        return Sensitivity.of(error, self.system, equation, objective, self.signal, self.grid)

    def scales(self) -> Scales:
        """For each control, the amplitude that turns the state by about a radian; 0 if unknown."""
        rates = None if self._motion is None else self._motion.rates
        if rates is None:
            return np.zeros(self.controls)
        signal, rates = self._in_slots(rates)
        return signal.scales(rates, self.guess) / self._gains()

    def jump_angles(self, pulse: Pulse) -> Jumps:
        """How far each change between two samples turns the state in one slot; 0 if unknown."""
        rates = None if self._motion is None else self._motion.rates
        if rates is None:
            return np.zeros((len(pulse), len(self.grid) - 1))
        signal, rates = self._in_slots(rates)
        return signal.jump_angles(rates, pulse)

    def resonances(self, count: int) -> Frequencies:
        """Up to so many frequencies that the grid resolves, strongest first. NaN is for none."""
        if self._motion is None:
            return np.zeros(0)
        nyquist = np.pi / self.grid.widths.mean()
        return self._motion.resonances(nyquist, count)

    def _in_slots(self, rates: Rates) -> tuple[HeldSignal, Rates]:
        """The controls' own signal and rates, in a form that is the same for any substeps."""
        signal = replace(held_signal(self.system, self.grid, self.controls), known=())
        return signal, rates[: len(signal.terms.kinds)]

    def _gains(self) -> Scales:
        """How much of each control's step arrives, at the most."""
        if not isinstance(self.system, System) or self.system.coefficients is not None:
            return np.ones(self.controls)
        gains = [gain_of(drive) for drive in self.system.controls]
        return namespace(gains).array(gains)

    def _refuse_other_dynamics(self, feature: str) -> None:
        if isinstance(self.system, Dynamics):
            kind = type(self.system).__name__
            raise InputError(f"{feature} needs a System of matrices, not a {kind}. Leave it out.")

    def _space(self) -> StateSpace | None:
        if self.system is None:
            return None
        return StateSpace(
            dims=self.system.dims,
            mixed=has_jumps(self.system),
            closed=is_closed(self.system),
            members=len(self.ensemble) or 1,
        )

    def _evolution(self, states: int) -> Evolution | None:
        if self.system is None or self._motion is None:
            return None
        widths = self.signal.widths
        numbers = len(self._motion.shares) * states * self._motion.size
        check_room(len(widths), numbers, self.system.dimension)
        coefficients = constant(self.signal(self.guess))
        return Evolution(self.signal, self._motion.planned(coefficients, widths, states))
