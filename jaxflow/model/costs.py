"""Terminal costs: figures of merit of propagated states.

States come as rows: kets, or flattened density matrices. For kets that keep their norm,
`residuals` gives r with ‖r‖² = (the largest value that unitaries allow) − value.
"""

import abc
import math
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import AnyArray, Scalar, constant, is_traced, namespace
from jaxflow.dynamics.series import States
from jaxflow.dynamics.sparse import Sparse
from jaxflow.inputs import State, check_dimension
from jaxflow.model.functions import UserFunction
from jaxflow.model.orbits import Shortfall
from jaxflow.module import Module

Rows = Complex[AnyArray, "states size"]
Changes = Complex[Array, "*changes states d"]
Matrix = Complex[AnyArray, "d d"]
# A density matrix in terms of the propagated kets: ρ = Σ density[m, n] |ψₘ⟩⟨ψₙ|.
Density = Complex[AnyArray, "states states"]

# An eigenvalue of a density matrix is round-off below this, and its ket is not propagated.
_EMPTY = 1e-15


class Cost(Module):
    """One real number for some states."""

    @abc.abstractmethod
    def __call__(self, states: States) -> Scalar: ...


@runtime_checkable
class HasResiduals(Protocol):
    """A cost that is a constant less a sum of squares."""

    def residuals(self, states: States) -> Complex[Array, "*residuals"]: ...


class Overlap(Cost):
    """|Σ ⟨target|ψ⟩|² over the rows: a state's fidelity, or a gate's."""

    targets: Rows

    def __call__(self, states: States) -> Scalar:
        amplitude = jnp.sum(jnp.conj(self.targets) * states)
        return amplitude.real**2 + amplitude.imag**2

    def departures(self, final: States, changes: Changes) -> Changes:
        """The part of small changes of the final states that costs fidelity: all but a phase."""
        return changes - final * (final.conj() * changes).sum((-2, -1), keepdims=True)

    def residuals(self, states: States) -> Complex[Array, " states*d-1"]:
        """The same in one number fewer, each of which would cost Gauss–Newton two reverse passes.

        A reflection turns the targets onto the first axis, where nothing is left.
        """
        target = jnp.ravel(self.targets)
        left = self.departures(self.targets, states).ravel()
        phase = jnp.exp(1j * angle_of(lax.stop_gradient(target[0])))
        return left[1:] - target[1:] * left[0] / (target[0] + phase)


class Expectation(Cost):
    """tr(Oρ), from kets. Their `density` is diagonal, but its tangent need not be."""

    operator: Matrix
    shortfall: Shortfall
    density: Density

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(states.conj() * (self.density.T @ states @ self.operator.T)).real

    def residuals(self, states: States) -> Complex[Array, " residuals"]:
        return self.shortfall(states)


class SparseExpectation(Cost):
    """The same for a sparse operator, whose eigenvectors are not sparse. So it has no residuals."""

    operator: Sparse
    density: Density

    def __call__(self, states: States) -> Scalar:
        left = states[:, self.operator.rows]
        right = (self.density.T @ states)[:, self.operator.columns]
        return jnp.sum(left.conj() * self.operator.values * right).real


class DiagonalExpectation(Cost):
    """⟨ψ|O|ψ⟩ for one ket and a diagonal operator, such as a function of position."""

    values: Float[AnyArray, " d"]

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(self.values * (states.real**2 + states.imag**2))

    def residuals(self, states: States) -> Complex[Array, " d"]:
        values = lax.stop_gradient(self.values)
        return jnp.sqrt(values.max() - values) * states[0]


class Trace(Cost):
    """Σ tr(W ρ) over the rows, with each W transposed and flattened."""

    weights: Rows

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(self.weights * states).real


class Distance(Cost):
    """1 − ½‖ρ − σ‖², for the target σ. Kets make ρ as for `Expectation`.

    Under unitaries this is tr(σρ) and a constant, so it has the same `shortfall`.
    """

    target: Matrix
    density: Density | None = None
    shortfall: Shortfall | None = None

    def __call__(self, states: States) -> Scalar:
        difference = _density_matrix(states, self.density) - self.target
        return 1 - jnp.sum(difference.real**2 + difference.imag**2) / 2

    def residuals(self, states: States) -> Complex[Array, " residuals"]:
        assert self.shortfall is not None
        return self.shortfall(states)


class OfStates(Cost):
    """A user's function of the final states. Each takes so many of the rows.

    Attributes:
        densities: for each state, as for `Distance`; None if the function takes kets.
        squared: whether the function gives residuals, whose squared norm is taken off J.
    """

    function: UserFunction
    densities: tuple[Density | None, ...] | None
    shape: tuple[int, ...] = eqx.field(static=True)
    squared: bool = eqx.field(static=True)

    def __call__(self, states: States) -> Scalar:
        result = self.residuals(states)
        return -jnp.sum(result.real**2 + jnp.imag(result) ** 2) if self.squared else result

    def residuals(self, states: States) -> Array:
        if self.densities is not None:
            counts = [1 if density is None else len(density) for density in self.densities]
            groups = jnp.split(states, np.cumsum(counts)[:-1])
            states = jnp.stack(list(map(_density_matrix, groups, self.densities)))
        takes_reals = self.function.takes[0] is float
        return self.function((states.real if takes_reals else states + 0j).reshape(self.shape))


def angle_of(number: Complex[Array, ""]) -> Scalar:
    """The angle, or 0 for zero. XLA folds that of a constant zero to NaN."""
    return jnp.angle(jnp.where(number == 0, 1, number))


def _density_matrix(states: States, density: Density | None) -> Complex[Array, "d d"]:
    """From kets and their `density` or, without that, from one flattened matrix."""
    if density is None:
        return states.reshape(math.isqrt(states.size), -1)
    return states.T @ density @ states.conj()


def hermitian_rows(rows: Rows, sign: int = 1) -> Rows:
    """Hermitian combinations of the n² matrices |a⟩⟨b|, by a unitary map that `sign` = −1 undoes.

    A Hermitian matrix can be propagated in half the numbers.
    """
    n = math.isqrt(len(rows))
    swapped = rows.reshape(n, n, -1).swapaxes(0, 1).reshape(rows.shape)
    return ((1 + 1j * sign) * rows + (1 - 1j * sign) * swapped) / 2


def as_rows(
    state: State, dimension: int, mixed: bool, key: str = "objective.initial"
) -> tuple[Rows, Density]:
    """The rows to propagate, and the state in terms of them: ρ itself, or its eigenvectors."""
    check_dimension(state, dimension, key)
    if mixed or state.ndim == 1:
        rows = state[:, None] * state.conj() if mixed and state.ndim == 1 else state
        return rows.reshape(1, -1), np.ones((1, 1))
    known = constant(state)
    weights, vectors = namespace(known).linalg.eigh(known)
    if not is_traced(state):  # A tangent can lead into the null space.
        vectors = vectors[:, weights > _EMPTY]
    density = vectors.conj().T @ state @ vectors
    return vectors.T, density / density.trace().real
