"""The functional J[u] of an objective, with its gradient and its residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxflow.arrays import Scalar, certainly, constant, is_traced, joined, namespace, root, select
from jaxflow.compiling import Compiled
from jaxflow.dynamics.costate import exact_adjoint, sampled_costate
from jaxflow.dynamics.series import States, paired, product, unpaired
from jaxflow.errors import InputError
from jaxflow.model.costs import OfStates, PhaseFree
from jaxflow.model.evolution import Evolution
from jaxflow.model.functions import UserFunction
from jaxflow.model.objectives import (
    Objective,
    PulseFunction,
    RunningCost,
    SumOfSquares,
    terminal_cost,
    terms_of,
)
from jaxflow.model.operators import held
from jaxflow.model.system import System, is_closed
from jaxflow.module import Module
from jaxflow.solvers.constraints import Vector
from jaxflow.solvers.program import Gradient

# Up to this many residuals, reverse passes are cheaper than a sweep of the whole propagator. Each
# pass has working arrays of its own, so no more run together.
PASSES = 8
# Up to this many real numbers in the states, the residuals' derivative by them is found as a matrix
# if it serves twice as many changes. One product is then faster than taking each change through.
_TABULATED = 128


class StateTerm(Module):
    """A weighted cost of some of the propagated rows, at the end or averaged over time."""

    weight: Scalar
    cost: Any
    rows: tuple[int, int] = eqx.field(static=True)
    running: bool = eqx.field(static=True)

    def __call__(self, final: States, path: Array | None, widths: ArrayLike) -> Scalar:
        if path is None or not self.running:
            return self.cost(final[slice(*self.rows)]) * self.weight
        values = jax.vmap(self.cost)(jnp.concatenate([path, final[None]])[:, slice(*self.rows)])
        return self.weight * jnp.average(values[1:] + values[:-1], weights=widths) / 2

    def fixed(self, final: States) -> StateTerm:
        """With any free phases set where they are best for these states."""
        if not isinstance(self.cost, PhaseFree):
            return self
        return replace(self, cost=self.cost.fixed(final[slice(*self.rows)]))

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
    """J as a function of the flattened pulse: the members' mean or, with `worst`, their least.

    `solvers.program.Objective` explains the rest.
    """

    inputs: Complex[Any, "states size"]
    state_terms: tuple[StateTerm, ...]
    pulse_terms: tuple[PulseTerm, ...]
    ceiling: Scalar
    baseline: Scalar
    span: Scalar
    definite: Bool[Any, ""] | None
    spanned: bool = eqx.field(static=True)
    squares: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    gradient: Gradient = eqx.field(static=True, default="autodiff")
    worst: bool = eqx.field(static=True, default=False)
    evolution: Evolution | None = None
    hamiltonians: Complex[Any, "members 1+operators d d"] = None

    @classmethod
    def of(
        cls, objective: Objective, shape: tuple[int, ...], system: System | None, members: int
    ) -> Functional:
        """An objective's terms and range, still without its `evolution`."""
        inputs: list[Any] = []
        state_terms, pulse_terms, squares = [], [], []
        ceiling, span, definite = np.float64(0), np.float64(0), np.True_
        baseline, rewards = np.float64(0), np.False_
        for weight, part in terms_of(objective):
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
            terminal = terminal_cost(part, system.dims, bool(held(system, "jumps")))
            rows, cost, lowest, highest, reach = terminal
            xp, running = namespace(w, lowest), isinstance(part, RunningCost)
            if not is_closed(system):  # Population may be lost.
                lowest, highest = xp.minimum(lowest, 0), xp.maximum(highest, 0)
            least, most = reach if reach and is_closed(system) else (lowest, highest)
            state_terms.append(StateTerm(weight, cost, _place(rows, inputs), running))
            top = namespace(weight, least, most).maximum(weight * least, weight * most)
            ceiling += np.inf if isinstance(cost, OfStates) else top
            span += abs(w) * (highest - lowest)
            baseline += w * lowest
            rewards = rewards | ((w > 0) & (highest > lowest))
            squares.append(terminal.squares * members * (is_closed(system) and not running))
        return cls(
            namespace(inputs).concatenate(inputs) if inputs else np.zeros((0, 0), complex),
            tuple(state_terms),
            tuple(pulse_terms),
            ceiling,
            select(rewards, baseline, baseline - span),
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
    def gradient_time(self) -> float:
        return 1e4 + (
            0 if self.evolution is None else self.evolution.plan.time * len(self.evolution.widths)
        )

    @property
    def jacobian_cost(self) -> float:
        """A sweep takes the identity and a tangent for each operator; a gradient, three passes."""
        if self.evolution is None or not self._sweeps:
            return 1 + self.squares / PASSES
        return (self.evolution.size / len(self.inputs) + 2 * len(self.evolution.norms)) / 3

    @property
    def jacobian_bytes(self) -> float:
        if self.evolution is None or not self._sweeps:
            return 0
        return (
            64.0 * len(self.evolution.widths) * len(self.evolution.shares) * self.evolution.size**2
        )

    @property
    def rank(self) -> int:
        """The inner size of the Jacobian's factors. A whole unitary can move in only d² ways."""
        if self.evolution is None or self.pulse_terms or len(self.evolution.shares) > 1:
            return self.squares
        d = self.evolution.size
        return min(self.squares, d * d) if self._sweeps and len(self.inputs) >= d else self.squares

    @property
    def _sweeps(self) -> bool:
        return self.squares > PASSES and bool(self.state_terms)

    @property
    def has_costate(self) -> bool:
        """Whether the hand costate applies."""
        closed = self.evolution is not None and self.evolution.unitary
        return closed and not (self.pulse_terms or self._running or self._sees_phase or self.worst)

    def value(self, values: Vector) -> Scalar:
        totals = self._of_members(*self._propagated(values)) if self.state_terms else None
        return self._total(values, totals)

    __call__ = value

    def of_members(self, values: Vector) -> Float[Array, " members"]:
        """Each member's own J."""
        assert self.evolution is not None
        totals = self._of_members(*self._propagated(values)) if self.state_terms else 0
        return self._capped(self._of_pulse(values) + totals + 0 * self.evolution.shares)

    def linearise_members(self, values: Vector) -> tuple[Array, Float[Array, "members values"]]:
        """The same with each one's gradient, for about the cost of one gradient of them all."""
        assert self.evolution is not None
        return self.evolution.of_each_member(
            lambda own: replace(self, evolution=own).value_and_gradient(values)
        )

    def with_phases_of(self, values: Vector) -> Functional:
        """With every free phase fixed where it is best for this pulse, in the first member."""
        final = self._propagated(values)[0]
        return replace(self, state_terms=tuple(term.fixed(final[0]) for term in self.state_terms))

    @property
    def has_free_phases(self) -> bool:
        return any(isinstance(term.cost, PhaseFree) for term in self.state_terms)

    def value_with_shared_phases(self, values: Vector) -> Scalar:
        """J if the free phases are set once, for all members."""
        assert self.evolution is not None
        final, path = self._propagated(values)
        shares = self.evolution.shares
        terms = tuple(
            replace(term, cost=term.cost.shared(final[:, slice(*term.rows)], shares))
            if isinstance(term.cost, PhaseFree)
            else term
            for term in self.state_terms
        )
        return self._total(values, replace(self, state_terms=terms)._of_members(final, path))

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        if self.gradient == "autodiff" or (evolution := self.evolution) is None:
            return jax.value_and_grad(self.value)(values)
        a, pull = jax.vjp(lambda u: evolution.controls(u.reshape(self.shape)), values)
        widths, inputs = jnp.asarray(evolution.widths), jnp.asarray(self.inputs)
        if self.gradient == "adjoint":
            member = partial(
                exact_adjoint,
                coefficients=a,
                widths=widths,
                initial=inputs,
                terminal=self._terminal,
            )
            value, gradients = lax.map(member, self.hamiltonians)
        else:
            evolve, initial = partial(evolution.run, a, keep=True), evolution.shared(inputs)
            value, gradients = sampled_costate(
                evolve, self.hamiltonians, widths, initial, self._terminal
            )
        return value @ evolution.shares, pull(jnp.tensordot(evolution.shares, gradients, 1))[0]

    def residuals(self, values: Vector) -> tuple[Float[Array, " squares"], Scalar]:
        """The residuals, and J."""
        if (evolution := self.evolution) is None or not self.state_terms:
            return self._pulse_residuals(values), self._total(values, None)
        residuals, totals = jax.vmap(self._of_member)(evolution.shares, self._propagated(values)[0])
        return joined(self._pulse_residuals(values), residuals.ravel()), self._total(values, totals)

    def jacobian(self, values: Vector) -> tuple[Vector, Array | None, Array, Scalar]:
        """The residuals, the two factors of their Jacobian, and J. The first may be None."""
        if (evolution := self.evolution) is None or not self._sweeps:
            residuals, pull, value = jax.vjp(self.residuals, values, has_aux=True)
            return residuals, None, _rows(pull, len(residuals)), value
        coefficients, directions, pull = evolution.controls.linearised(values.reshape(self.shape))
        factored, d = self.rank < self.squares, evolution.size
        final, whole, back = evolution.jacobian(
            coefficients, evolution.shared(self.inputs), factored, directions
        )

        def member(share: Scalar, final: States, whole: Array, back: Array) -> Any:
            function = partial(self._of_member, share)
            residuals, along, total = jax.linearize(function, final, has_aux=True)
            return residuals, _images(lambda x: along(product(x, whole)), back, final.shape), total

        def by_pulse(rows: Array) -> Array:
            return jax.vmap(pull)(rows.reshape(-1, *back.shape[1:3]))[0].reshape(-1, values.size)

        if factored:  # An anti-Hermitian A is known by the d² real numbers Re A + Im A.
            units = jnp.eye(d * d).reshape(-1, d, d)
            units = lax.complex(units - units.mT, units + units.mT) / 2
            changes = product(self.inputs[None], units)
            residuals, left, total = member(1.0, final[0], whole[0], changes)
            right = by_pulse((back.real + back.imag).reshape(-1, d * d).T)
            return residuals, left, right, self._total(values, total[None])
        residuals, rows, totals = jax.vmap(member)(evolution.shares, final, whole, back)
        own, pull_own = jax.vjp(self._pulse_residuals, values)
        rows = joined(_rows(pull_own, len(own)), by_pulse(rows))
        return joined(own, residuals.ravel()), None, rows, self._total(values, totals)

    @property
    def _running(self) -> bool:
        return any(term.running for term in self.state_terms)

    @property
    def _sees_phase(self) -> bool:
        """Whether J may depend on the global phase, which propagation leaves out."""
        costs = [term.cost for term in self.state_terms]
        return any(isinstance(cost, OfStates) and cost.densities is None for cost in costs)

    def _propagated(self, values: Vector) -> tuple[Any, Any]:
        final, path = None, None
        if (evolution := self.evolution) is not None and self.state_terms:
            coefficients = evolution.controls(values.reshape(self.shape))
            final, path = evolution.run(coefficients, evolution.shared(self.inputs), self._running)
            if self._sees_phase:
                angles = evolution.phase_steps(coefficients).sum(1)
                final *= jnp.exp(-1j * angles)[:, None, None]
        return final, path

    def _total(self, values: Vector, totals: Float[Array, " members"] | None) -> Scalar:
        """J, from each member's sum of the states' terms."""
        value = self._of_pulse(values)
        if self.evolution is None or totals is None:
            return value
        value += totals.min() if self.worst else jnp.sum(totals * self.evolution.shares)
        return self._capped(value)

    def _of_pulse(self, values: Vector) -> Scalar:
        return sum((term(values.reshape(self.shape)) for term in self.pulse_terms), jnp.zeros(()))

    def _of_members(self, final: Any, path: Any) -> Float[Array, " members"]:
        assert self.evolution is not None
        widths, terms = self.evolution.widths, self.state_terms
        total: Any = jax.vmap(lambda x, p: sum(term(x, p, widths) for term in terms))(final, path)
        return total

    def _capped(self, value: Array) -> Array:
        """A fidelity of 1 + 2e-16 is reported as 1."""
        excess, most = lax.stop_gradient((value - self.ceiling, 1e-15 * self.span))
        return value - jnp.clip(excess, 0, most)

    def _pulse_residuals(self, values: Vector) -> Vector:
        parts = [term.residuals(values.reshape(self.shape)) for term in self.pulse_terms]
        return joined(jnp.zeros(0), *parts)

    def _of_member(self, share: Scalar, final: States) -> tuple[Vector, Scalar]:
        """One member's residuals and the sum of its terms, from one search for any free phases."""
        terms = [term.fixed(final) for term in self.state_terms]
        residuals = joined(*(term.residuals(final) for term in terms))
        return root(share) * residuals, sum(term(final, None, 0.0) for term in terms)

    def _terminal(self, final: States) -> tuple[Scalar, States]:
        """J of the final states, and λ(T)."""
        value, cotangent = jax.value_and_grad(
            lambda states: sum(term(states, None, 0.0) for term in self.state_terms)
        )(final)
        return value, cotangent.conj() / 2


_term_value = Compiled(PulseTerm.__call__)


def _rows(pull: Any, count: int) -> Float[Array, "count values"]:
    """A Jacobian by one reverse pass for each row."""
    if count <= PASSES:
        return jax.vmap(pull)(jnp.eye(count))[0]
    batch = max(n for n in range(1, PASSES + 1) if count % n == 0)
    return lax.map(pull, jnp.eye(count), batch_size=batch)[0]


def _images(linear: Callable[[States], Vector], changes: Array, shape: tuple[int, ...]) -> Array:
    """A real-linear function of each change of the states, as columns."""
    apply, size = jax.vmap(linear, out_axes=1), 2 * math.prod(shape)
    if size > _TABULATED or changes.size <= size**2:
        return apply(changes.reshape(-1, *shape))
    matrix = apply(unpaired(jnp.eye(size)).reshape(-1, *shape))
    return matrix @ paired(changes.reshape(-1, size // 2)).T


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
