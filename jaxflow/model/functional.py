"""The functional J[u] of an objective, with its gradient and its residuals."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxflow.arrays import Scalar, certainly, constant, is_traced, namespace, root
from jaxflow.dynamics.costate import exact_adjoint, sampled_costate
from jaxflow.dynamics.propagate import Propagator
from jaxflow.dynamics.series import States
from jaxflow.errors import InputError
from jaxflow.model.costs import Cost, Overlap
from jaxflow.model.evolution import Evolution
from jaxflow.model.functions import UserFunction
from jaxflow.model.objectives import Objective, PulseFunction, RunningCost, SumOfSquares
from jaxflow.model.system import System
from jaxflow.module import Module
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.program import Gradient


class StateTerm(Module):
    """A weighted cost of some of the propagated rows, at the end or averaged over time."""

    weight: Scalar
    cost: Cost
    rows: tuple[int, int] = eqx.field(static=True)
    running: bool = eqx.field(static=True)

    def __call__(self, final: States, path: Array | None, widths: ArrayLike) -> Scalar:
        if path is None or not self.running:
            return self.cost(final[slice(*self.rows)]) * self.weight
        values = jax.vmap(self.cost)(path[:, slice(*self.rows)])
        return self.weight * jnp.average(values[1:] + values[:-1], weights=widths) / 2

    def residuals(self, final: States) -> Vector:
        residuals = self.cost.residuals(final[slice(*self.rows)])
        return root(jnp.maximum(self.weight, 0)) * _real_parts(residuals)


class PulseTerm(Module):
    """A weighted function of the pulse, or minus its squared norm."""

    weight: Scalar
    function: UserFunction
    squared: bool = eqx.field(static=True)

    def __call__(self, pulse: Array) -> Scalar:
        result = self.function(pulse)
        return (-jnp.sum(_real_parts(result) ** 2) if self.squared else result) * self.weight

    def residuals(self, pulse: Array) -> Vector:
        return root(jnp.maximum(self.weight, 0)) * _real_parts(self.function(pulse))


class Functional(Module):
    """J as a function of the flattened pulse. `solvers.program.Objective` explains the rest."""

    inputs: Complex[Any, "states size"]
    state_terms: tuple[StateTerm, ...]
    pulse_terms: tuple[PulseTerm, ...]
    ceiling: Scalar
    span: Scalar
    definite: Bool[Any, ""] | None
    spanned: bool = eqx.field(static=True)
    squares: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    gradient: Gradient = eqx.field(static=True, default="autodiff")
    evolution: Evolution | None = None
    hamiltonians: Complex[Any, "members 1+operators d d"] | None = None

    @classmethod
    def of(
        cls, objective: Objective, shape: tuple[int, ...], system: System | None, members: int
    ) -> Functional:
        """An objective's terms and range, still without its `evolution`."""
        inputs: list[Any] = []
        state_terms, pulse_terms, squares = [], [], []
        ceiling, span, definite = np.float64(0), np.float64(0), np.True_
        for weight, part in objective.terms():
            w = constant(weight)
            definite = definite & (w >= 0)
            if isinstance(part, PulseFunction):
                pulse_terms.append(
                    PulseTerm(weight, part.function, squared := isinstance(part, SumOfSquares))
                )
                ceiling += namespace(w).where(squared & (w >= 0), 0, np.inf)
                squares.append(_count_squares(part))
                continue
            if system is None:
                raise InputError(f"system: the objective {type(part).__name__} needs one.")
            rows, cost, lowest, highest = part.terminal_cost(system.dimension, bool(system.jumps))
            xp, running = namespace(w, lowest), isinstance(part, RunningCost)
            if not system.is_closed:  # Population may be lost.
                lowest, highest = xp.minimum(lowest, 0), xp.maximum(highest, 0)
            state_terms.append(StateTerm(weight, cost, _place(rows, inputs), running))
            ceiling += xp.maximum(w * lowest, w * highest)
            span += abs(w) * (highest - lowest)
            count = 2 * (rows.size - isinstance(cost, Overlap)) * members
            squares.append(count * (system.is_closed and not running))
        return cls(
            namespace(inputs).concatenate(inputs) if inputs else np.zeros((0, 0), complex),
            tuple(state_terms),
            tuple(pulse_terms),
            ceiling,
            span,
            definite if is_traced(definite) else None,
            bool(state_terms) and not certainly(span == 0),
            sum(squares) if all(squares) and not certainly(~definite) else 0,
            shape,
        )

    def check_functions(self, guess: Float[Any, "*controls slots"]) -> None:
        """Refuse a function of the pulse that has no value at the guess."""
        for term in self.pulse_terms:
            if not is_traced(value := constant(_term_value(term, guess))) and not np.isfinite(
                value
            ):
                raise InputError(
                    f"objective: {term.function.name} is {value} for the guess. Change either."
                )

    @property
    def has_costate(self) -> bool:
        """Whether the hand costate applies."""
        closed = self.evolution is not None and self.evolution.unitary
        return closed and not self.pulse_terms and not self._running

    def value(self, values: Vector) -> Scalar:
        return self._evaluate(values, False)[1]

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        if self.gradient == "autodiff" or (evolution := self.evolution) is None:
            return jax.value_and_grad(self.value)(values)
        a, pull = jax.vjp(lambda u: evolution.controls(u.reshape(self.shape)), values)
        arguments = (a, jnp.asarray(evolution.widths), jnp.asarray(self.inputs), self._terminal)

        def member(propagator: Propagator, hamiltonians: Array) -> tuple[Scalar, Array]:
            if self.gradient == "adjoint":
                return exact_adjoint(hamiltonians, *arguments)
            return sampled_costate(propagator, hamiltonians, *arguments)

        value, gradients = evolution.each(member, self.hamiltonians)
        return value @ evolution.shares, pull(jnp.tensordot(evolution.shares, gradients, 1))[0]

    def residuals(self, values: Vector) -> tuple[Float[Array, " squares"], Scalar]:
        """The residuals, and J."""
        parts, value = self._evaluate(values, True)
        return jnp.concatenate(parts), value

    @property
    def _running(self) -> bool:
        return any(term.running for term in self.state_terms)

    def _evaluate(self, values: Vector, squares: bool) -> tuple[list[Vector], Scalar]:
        pulse = values.reshape(self.shape)
        value = sum((term(pulse) for term in self.pulse_terms), jnp.zeros(()))
        parts = [term.residuals(pulse) for term in self.pulse_terms if squares]
        if (evolution := self.evolution) is None or not self.state_terms:
            return parts, value
        coefficients = evolution.controls(pulse)

        def member(propagator: Propagator) -> tuple[ArrayLike, list[Vector]]:
            inputs = jnp.asarray(self.inputs)
            final, path = evolution.run(propagator, coefficients, inputs, self._running)
            total = sum(term(final, path, evolution.widths) for term in self.state_terms)
            return total, [term.residuals(final) for term in self.state_terms if squares]

        totals, residuals = evolution.each(member)
        parts += [(root(evolution.shares)[:, None] * r).ravel() for r in residuals]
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


def _place(rows: Complex[Any, "states size"], inputs: list[Any]) -> tuple[int, int]:
    """Where these rows are among the inputs; terms with the same start share one propagation."""
    start = 0
    for known in inputs:
        if not is_traced(known, rows) and np.array_equal(known, rows):
            break
        start += len(known)
    else:
        inputs.append(rows)
    return start, start + len(rows)


def _count_squares(part: PulseFunction) -> int:
    if not isinstance(part, SumOfSquares):
        part.function.check_returns()
        return 0
    return part.function.result.size * (2 if part.function.result.dtype.kind == "c" else 1)


def _real_parts(array: Array) -> Vector:
    return (jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array).ravel()
