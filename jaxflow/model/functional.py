"""The functional J[u] of an objective, with its gradient and its residuals."""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxflow.arrays import Scalar, certainly, constant, is_traced, joined, root, select
from jaxflow.compiling import Compiled
from jaxflow.dynamics.base import PASSES, Ensemble, JacobianCost, Shares
from jaxflow.dynamics.costate import Costate
from jaxflow.dynamics.jacobians import by_forward_passes, by_reverse_passes
from jaxflow.dynamics.series import States
from jaxflow.errors import InputError
from jaxflow.model.costs import OfStates
from jaxflow.model.evolution import Evolution
from jaxflow.model.merit import Merit, PerMember
from jaxflow.model.phases import Forms, FreeGate, PhaseFree, Phases
from jaxflow.model.signals.base import Signal
from jaxflow.model.terms import Flag, PulseTerm, Residuals, StateTerm, Terms
from jaxflow.solvers.shapes import Pulse, Rows, Vector

# Any gradient takes about so many nanoseconds, beside its dynamics.
_OVERHEAD_TIME = 1e4
# Each further reverse pass needs this share of a gradient's memory, fitted to XLA's figures.
_PASS_SHARE = 0.25
# Up to this share of the span, J lies above its ceiling by round-off alone.
_ROUND_OFF = 1e-15


class Functional(Merit):
    """J of one objective as a function of the flattened samples: the mean over one family.

    Attributes:
        inputs: the initial states of all terms, as rows.
        shape: that of the samples before they are flattened.
        evolution: None if there is no system.
        costate: a gradient by hand, in place of JAX's.
    """

    inputs: States
    state_terms: tuple[StateTerm, ...]
    pulse_terms: tuple[PulseTerm, ...]
    ceiling: Scalar
    baseline: Scalar
    span: Scalar
    definite: Flag | None
    spanned: bool = eqx.field(static=True)
    squares: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    evolution: Evolution | None
    costate: Costate | None = None

    @classmethod
    def of(cls, terms: Terms, shape: tuple[int, ...], evolution: Evolution | None) -> Functional:
        extents = terms.extents
        zero = np.float64(0)
        span = sum((extent.span for extent in extents), zero)
        baseline = sum((extent.baseline for extent in extents), zero)
        rewards = reduce(operator.or_, (extent.rewards for extent in extents))
        signs = (constant(term.weight) >= 0 for term in terms.of_states + terms.of_pulse)
        definite = reduce(operator.and_, signs)
        counts = [extent.squares for extent in extents]
        is_sum_of_squares = all(counts) and not certainly(~definite)
        return cls(
            inputs=terms.inputs,
            state_terms=terms.of_states,
            pulse_terms=terms.of_pulse,
            ceiling=sum((extent.ceiling for extent in extents), zero),
            baseline=select(rewards, baseline, baseline - span),
            span=span,
            definite=definite if is_traced(definite) else None,
            spanned=bool(terms.of_states) and not certainly(span == 0),
            squares=sum(counts) if is_sum_of_squares else 0,
            shape=shape,
            evolution=evolution,
        )

    def check_functions(self, guess: Pulse) -> None:
        """Refuse a function of the pulse that has no value at the guess."""
        for term in self.pulse_terms:
            value = constant(_term_value(term, guess))
            if not is_traced(value) and not np.isfinite(value):
                raise InputError(
                    f"objective: {term.function.name} is {value} for the guess. Change either."
                )

    # J and its gradient.

    def value(self, values: Vector) -> Scalar:
        totals = self._of_states(*self._propagated(values)) if self.state_terms else None
        return self._total(values, totals)

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        if self.costate is None:
            return jax.value_and_grad(self.value)(values)
        signal = self._evolution.signal
        dynamics = self._evolution.dynamics
        coefficients, pullback = jax.vjp(lambda u: signal(self._pulse(u)), values)
        totals, slopes = self.costate(
            dynamics, coefficients, signal.widths, self.inputs, self._terminal
        )
        value = totals @ dynamics.shares
        (gradient,) = pullback(jnp.tensordot(dynamics.shares, slopes, 1))
        return value, gradient

    @property
    def has_costate(self) -> bool:
        """Whether the gradients by hand apply."""
        if self.evolution is None or not self.evolution.dynamics.has_costate:
            return False
        return not (self.pulse_terms or self._terms(running=True) or self._sees_phase)

    # The members of an ensemble.

    @property
    def shares(self) -> Shares:
        return np.ones(1) if self.evolution is None else self.evolution.shares

    def of_members(self, values: Vector) -> PerMember:
        totals = self._of_states(*self._propagated(values)) if self.state_terms else 0
        return self._capped(self._of_pulse(values) + totals + 0 * self._evolution.shares)

    def with_final_states(self, values: Vector) -> tuple[PerMember, Ensemble]:
        """The same, and where each member's states end."""
        final, averages = self._propagated(values)
        return self._of_pulse(values) + self._of_states(final, averages), final

    def linearise_members(self, values: Vector) -> tuple[PerMember, Rows]:
        return self._evolution.of_each_member(
            lambda own: replace(self, evolution=own).value_and_gradient(values)
        )

    # Free phases.

    @property
    def free_gates(self) -> dict[FreeGate, int]:
        """The places of those with free phases among the states' terms."""
        found: dict[FreeGate, int] = {}
        for place, term in enumerate(self.state_terms):
            if isinstance(term.cost, PhaseFree):
                kind = term.cost.labels, term.cost.shared
                found[FreeGate(*kind, repeats=sum(gate[:2] == kind for gate in found))] = place
        return found

    @property
    def shares_phases(self) -> bool:
        return any(gate.shared for gate in self.free_gates)

    def forms(self, values: Vector) -> Forms:
        if not self.free_gates:
            return {}
        final, _ = self._propagated(values)
        return {
            gate: jnp.tensordot(self.shares, jax.vmap(self.state_terms[place].form)(final), 1)
            for gate, place in self.free_gates.items()
        }

    def with_phases(self, phases: Phases) -> Functional:
        terms = list(self.state_terms)
        for gate, place in self.free_gates.items():
            if gate in phases:
                terms[place] = terms[place].with_phases(phases[gate])
        return replace(self, state_terms=tuple(terms))

    def of_members_through(self, signal: Signal, values: Vector) -> PerMember:
        """Each member's J under another signal, with the free phases that are best for its own."""
        calm, _ = self._propagated(values)
        changed = replace(self, evolution=replace(self._evolution, signal=signal))

        def of_member(calm: States, final: States) -> Scalar:
            return sum(term.with_phases_of(calm)(final) for term in self._terms(running=False))

        final, averages = changed._propagated(values)
        return self._of_pulse(values) + averages + jax.vmap(of_member)(calm, final)

    # J as a sum of squares.

    def residuals(self, values: Vector) -> tuple[Residuals, Scalar]:
        """The residuals, and J."""
        if not self.state_terms:
            return self._pulse_residuals(values), self._total(values, None)
        final, _ = self._propagated(values)
        residuals, totals = jax.vmap(self._measure)(self._evolution.shares, final)
        return joined(self._pulse_residuals(values), residuals.ravel()), self._total(values, totals)

    def jacobian(self, values: Vector) -> tuple[Residuals, Array | None, Array, Scalar]:
        """The residuals, the two factors of their Jacobian, and J. The first may be None."""
        if self._cost_by_dynamics is not None:
            return self._jacobian_by_dynamics(values)
        if self._is_tall:

            def pushforward(change: Vector) -> Residuals:
                return jax.jvp(self.residuals, (values,), (change,), has_aux=True)[1]

            residuals, value = self.residuals(values)
            return residuals, None, by_forward_passes(pushforward, len(values)), value
        residuals, pullback, value = jax.vjp(self.residuals, values, has_aux=True)
        return residuals, None, by_reverse_passes(pullback, len(residuals)), value

    @property
    def can_roughen(self) -> bool:
        return self._cost_by_dynamics is not None and self._evolution.dynamics.can_roughen

    def _jacobian_by_dynamics(
        self, values: Vector
    ) -> tuple[Residuals, Array | None, Array, Scalar]:
        signal = self._evolution.signal
        coefficients, directions, pullback = signal.linearised(self._pulse(values))
        factored = self.rank < self.squares
        residuals, left, by_step, totals = self._evolution.dynamics.jacobian(
            coefficients, signal.widths, self.inputs, directions, self._measure, factored
        )
        rows = jax.vmap(pullback)(by_step)[0].reshape(-1, values.size)
        if self.pulse_terms:
            own, own_pullback = jax.vjp(self._pulse_residuals, values)
            residuals = joined(own, residuals)
            rows = joined(by_reverse_passes(own_pullback, len(own)), rows)
        return residuals, left, rows, self._total(values, totals)

    # Estimates.

    @property
    def gradient_time(self) -> float:
        if self.evolution is None:
            return _OVERHEAD_TIME
        return _OVERHEAD_TIME + self.evolution.dynamics.gradient_time(*self._steps_and_states)

    def working_bytes(self, fits: bool) -> float:
        if self.evolution is None:
            return 0
        passes = self.squares if fits and self.squares <= PASSES else 1
        gradient = self.evolution.dynamics.gradient_bytes(*self._steps_and_states)
        return gradient * (1 + _PASS_SHARE * (passes - 1))

    @property
    def gathers(self) -> bool:
        return self.evolution is not None and self.evolution.dynamics.gathers

    @property
    def is_vectorised(self) -> bool:
        return self._evolution.dynamics.is_vectorised

    @property
    def jacobian_cost(self) -> float:
        cost = self._cost_by_dynamics
        if cost is not None:
            return cost.gradients
        passes = math.prod(self.shape) if self._is_tall else self.squares
        return 1 + passes * (self.evolution.dynamics.pass_cost if self.evolution else 1 / PASSES)

    @property
    def jacobian_bytes(self) -> float:
        cost = self._cost_by_dynamics
        return 0 if cost is None else cost.bytes

    @property
    def rank(self) -> int:
        cost = self._cost_by_dynamics
        return self.squares if cost is None or self.pulse_terms else cost.rank

    @property
    def _cost_by_dynamics(self) -> JacobianCost | None:
        """That of the dynamics' own Jacobian, or None if passes find it."""
        if not self.state_terms or any(isinstance(t.cost, OfStates) for t in self.state_terms):
            return None
        return self._evolution.dynamics.jacobian_cost(*self._steps_and_states, self.squares)

    @property
    def _is_tall(self) -> bool:
        """Whether forward passes are to be had, and are fewer than reverse ones."""
        has_tangents = self.evolution is not None and self.evolution.dynamics.has_tangents
        return has_tangents and self.squares > math.prod(self.shape)

    @property
    def _steps_and_states(self) -> tuple[int, int]:
        return self._evolution.steps, len(self.inputs)

    # The parts of J.

    @property
    def _evolution(self) -> Evolution:
        assert self.evolution is not None, "Only a problem with a system has states or members."
        return self.evolution

    def _terms(self, running: bool) -> list[StateTerm]:
        return [term for term in self.state_terms if term.running == running]

    @property
    def _sees_phase(self) -> bool:
        return any(term.sees_global_phase for term in self.state_terms)

    def _pulse(self, values: Vector) -> Pulse:
        return values.reshape(self.shape)

    def _propagated(self, values: Vector) -> tuple[Ensemble, PerMember]:
        """The final states, and the sum of the running terms."""
        evolution = self._evolution
        pulse = self._pulse(values)
        running = self._terms(running=True)
        averages: PerMember = np.zeros(len(evolution.shares))
        if running:
            final, courses = evolution.observed(
                pulse, self.inputs, lambda states: sum(term(states) for term in running)
            )
            averages = jax.vmap(evolution.signal.time_average)(courses)
        else:
            final, _ = evolution.run(pulse, self.inputs, keep=False)
        return evolution.with_phase(pulse, final) if self._sees_phase else final, averages

    def _total(self, values: Vector, totals: PerMember | None) -> Scalar:
        """J, from each member's sum of the states' terms."""
        value = self._of_pulse(values)
        if totals is None:
            return value
        return self._capped(value + jnp.sum(totals * self.shares))

    def _of_pulse(self, values: Vector) -> Scalar:
        return sum((term(self._pulse(values)) for term in self.pulse_terms), jnp.zeros(()))

    def _of_states(self, final: Ensemble, averages: PerMember) -> PerMember:
        terms = self._terms(running=False)
        return averages + jax.vmap(lambda states: sum(term(states) for term in terms))(final)

    def _capped(self, value: Array) -> Array:
        """A fidelity of 1 + 2e-16 is reported as 1."""
        excess = lax.stop_gradient(value - self.ceiling)
        return value - jnp.clip(excess, 0, lax.stop_gradient(_ROUND_OFF * self.span))

    def _pulse_residuals(self, values: Vector) -> Residuals:
        parts = [term.residuals(self._pulse(values)) for term in self.pulse_terms]
        return joined(jnp.zeros(0), *parts)

    def _measure(self, share: Scalar, final: States) -> tuple[Residuals, Scalar]:
        """One member's residuals and the sum of its terms, from one search for any free phases."""
        terms = [term.with_phases_of(final) for term in self.state_terms]
        residuals = joined(*(term.residuals(final) for term in terms))
        return root(share) * residuals, sum(term(final) for term in terms)

    def _terminal(self, final: States) -> tuple[Scalar, States]:
        """J of the final states, and λ(T), for which δJ = 2 Re⟨λ(T)|δψ(T)⟩."""

        def total(states: States) -> Scalar:
            return sum(term(states) for term in self.state_terms)

        value, cotangent = jax.value_and_grad(total)(final)
        return value, cotangent.conj() / 2


_term_value = Compiled(PulseTerm.__call__)
