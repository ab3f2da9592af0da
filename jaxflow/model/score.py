"""An objective in the form that compiled code takes: J, its gradient and its residuals."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow.dynamics.bulk import States
from jaxflow.dynamics.costate import exact_adjoint, sampled_costate
from jaxflow.dynamics.propagate import Propagator
from jaxflow.errors import InputError, suggest
from jaxflow.model.evolution import Evolution
from jaxflow.model.functions import UserFunction
from jaxflow.model.measures import Measure, Overlap, Scalar
from jaxflow.model.objectives import Objective, PulseFunction, RunningCost, SumOfSquares

Flat = Float[Array, " values"]
Gradient = Literal["autodiff", "adjoint", "sampled"]
GRADIENTS = ("autodiff", "adjoint", "sampled")


class StateTerm(eqx.Module):
    """A weighted measure of some of the propagated rows, at the end or averaged over time."""

    weight: Float[ArrayLike, ""]
    measure: Measure
    rows: tuple[int, int] = eqx.field(static=True)
    running: bool = eqx.field(static=True)

    def __call__(self, final: States, path: Array | None, widths: ArrayLike) -> Scalar:
        if path is None or not self.running:
            return self.measure(final[slice(*self.rows)]) * self.weight
        values = jax.vmap(self.measure)(path[:, slice(*self.rows)])
        return self.weight * jnp.average(values[1:] + values[:-1], weights=widths) / 2

    def residuals(self, final: States) -> Flat:
        residuals = self.measure.residuals(final[slice(*self.rows)])
        return jnp.sqrt(self.weight) * _real_parts(residuals)


class PulseTerm(eqx.Module):
    """A weighted function of the pulse, or minus its squared norm."""

    weight: Float[ArrayLike, ""]
    function: UserFunction = eqx.field(static=True)
    squared: bool = eqx.field(static=True)

    def __call__(self, pulse: Array) -> Scalar:
        result = self.function(pulse)
        return (-jnp.sum(_real_parts(result) ** 2) if self.squared else result) * self.weight

    def residuals(self, pulse: Array) -> Flat:
        return jnp.sqrt(self.weight) * _real_parts(self.function(pulse))


class Score(eqx.Module):
    """J as a function of the flattened pulse.

    `ceiling` is a value that J cannot exceed (infinite if none is known) and `span` the width of
    its range (0 if unknown). `squares` counts the residuals r with J = ceiling − ‖r‖², if any.
    """

    evolution: Evolution | None
    inputs: Complex[ArrayLike, "states size"]
    state_terms: tuple[StateTerm, ...]
    pulse_terms: tuple[PulseTerm, ...]
    ceiling: Float[ArrayLike, ""]
    span: Float[ArrayLike, ""]
    squares: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    gradient: Gradient = eqx.field(static=True, default="autodiff")
    hamiltonians: Complex[ArrayLike, "members 1+operators d d"] | None = None

    @classmethod
    def of(
        cls,
        objective: Objective,
        shape: tuple[int, ...],
        dimension: int | None,
        *,
        mixed: bool = False,
        unitary: bool = False,
        members: int = 1,
    ) -> Score:
        """The score of an objective, still without its `evolution`."""
        inputs: list[np.ndarray] = []
        state_terms, pulse_terms, ceiling, span = [], [], 0.0, 0.0
        squares: list[int] = []
        for weight, part in objective.terms():
            if isinstance(part, PulseFunction):
                squared = isinstance(part, SumOfSquares)
                pulse_terms.append(PulseTerm(np.float64(weight), part.function, squared))
                ceiling += 0 if squared and weight >= 0 else np.inf
                squares.append(_count_squares(part, shape) * (weight >= 0))
                continue
            if dimension is None:
                raise InputError(f"system: the objective {type(part).__name__} needs one.")
            rows, measure, lowest, highest = part.reading(dimension, mixed)
            if not unitary:  # Population may be lost.
                lowest, highest = min(lowest, 0), max(highest, 0)
            running = isinstance(part, RunningCost)
            state_terms.append(
                StateTerm(np.float64(weight), measure, _place(rows, inputs), running)
            )
            ceiling += max(weight * lowest, weight * highest)
            span += abs(weight) * (highest - lowest)
            count = 2 * (rows.size - isinstance(measure, Overlap)) * members
            squares.append(count * (unitary and not running and weight >= 0))
        return cls(
            None,
            np.concatenate(inputs) if inputs else np.zeros((0, 0), complex),
            tuple(state_terms),
            tuple(pulse_terms),
            np.float64(ceiling),
            np.float64(span),
            sum(squares) if all(squares) else 0,
            shape,
        )

    def check_functions(self, guess: Float[np.ndarray, "*controls slots"]) -> None:
        """Refuse a function of the pulse that has no value at the guess."""
        for term in self.pulse_terms:
            if not np.isfinite(value := float(_term_value(term, guess))):
                raise InputError(
                    f"objective: {term.function.name} is {value} for the guess. Change either."
                )

    def using(self, gradient: Gradient, hamiltonians: list[np.ndarray]) -> Score:
        """The same score, with its gradient found another way."""
        if gradient not in GRADIENTS:
            raise InputError(
                f"gradient: {gradient!r} is unknown. {suggest(str(gradient), GRADIENTS)}"
            )
        if gradient == "autodiff":
            return self
        if not self.has_costate:
            raise InputError(
                f"gradient = {gradient!r} is not supported with jumps, a lossy drift, a running "
                "cost or a function as the objective. Use 'autodiff'."
            )
        return replace(self, gradient=gradient, hamiltonians=np.array(hamiltonians))

    @property
    def has_costate(self) -> bool:
        """Whether the hand costate applies."""
        closed = self.evolution is not None and self.evolution.unitary
        return closed and not self.pulse_terms and not self._running

    def value(self, values: Flat) -> Scalar:
        return self._evaluate(values, False)[1]

    def value_and_gradient(self, values: Flat) -> tuple[Scalar, Flat]:
        if self.gradient == "autodiff" or (evolution := self.evolution) is None:
            return jax.value_and_grad(self.value)(values)
        a, pull = jax.vjp(lambda u: evolution.coefficients(u.reshape(self.shape)), values)
        arguments = (a, jnp.asarray(evolution.widths), jnp.asarray(self.inputs), self._terminal)

        def member(propagator: Propagator, hamiltonians: Array) -> tuple[Scalar, Array]:
            if self.gradient == "adjoint":
                return exact_adjoint(hamiltonians, *arguments)
            return sampled_costate(propagator, hamiltonians, *arguments)

        value, slope = evolution.each(member, self.hamiltonians)
        return value @ evolution.shares, pull(jnp.tensordot(evolution.shares, slope, 1))[0]

    def residuals(self, values: Flat) -> tuple[Float[Array, " squares"], Scalar]:
        """The residuals, and J."""
        parts, value = self._evaluate(values, True)
        return jnp.concatenate(parts), value

    @property
    def _running(self) -> bool:
        return any(term.running for term in self.state_terms)

    def _evaluate(self, values: Flat, squares: bool) -> tuple[list[Flat], Scalar]:
        pulse = values.reshape(self.shape)
        value = sum((term(pulse) for term in self.pulse_terms), jnp.zeros(()))
        parts = [term.residuals(pulse) for term in self.pulse_terms if squares]
        if (evolution := self.evolution) is None or not self.state_terms:
            return parts, value
        coefficients = evolution.coefficients(pulse)

        def member(propagator: Propagator) -> tuple[ArrayLike, list[Flat]]:
            inputs = jnp.asarray(self.inputs)
            final, path = evolution.run(propagator, coefficients, inputs, self._running)
            total = sum(term(final, path, evolution.widths) for term in self.state_terms)
            return total, [term.residuals(final) for term in self.state_terms if squares]

        totals, residuals = evolution.each(member)
        parts += [(jnp.sqrt(evolution.shares)[:, None] * r).ravel() for r in residuals]
        value += jnp.sum(totals * evolution.shares)
        # A fidelity of 1 + 2e-16 is reported as 1.
        return parts, value - lax.stop_gradient(
            jnp.clip(value - self.ceiling, 0, 1e-15 * self.span)
        )

    def _terminal(self, final: States) -> tuple[Scalar, States]:
        """J of the final states, and λ(T)."""
        value, cotangent = jax.value_and_grad(
            lambda states: sum(term(states, None, 0.0) for term in self.state_terms)
        )(final)
        return value, cotangent.conj() / 2


_term_value = jax.jit(PulseTerm.__call__)


def _place(rows: np.ndarray, inputs: list[np.ndarray]) -> tuple[int, int]:
    """Where these rows are among the inputs; terms with the same start share one propagation."""
    start = 0
    for known in inputs:
        if np.array_equal(known, rows):
            break
        start += len(known)
    else:
        inputs.append(rows)
    return start, start + len(rows)


def _count_squares(part: PulseFunction, shape: tuple[int, ...]) -> int:
    if not isinstance(part, SumOfSquares):
        part.function.check(shape)
        return 0
    result = part.function.result(shape)
    return result.size * (2 if result.dtype.kind == "c" else 1)


def _real_parts(array: Array) -> Flat:
    return (jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array).ravel()
