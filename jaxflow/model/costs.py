"""Terminal costs: figures of merit of propagated states.

States come as rows: kets, or flattened density matrices. For kets that keep their norm,
`residuals` gives r with ‖r‖² = (the largest value that unitaries allow) − value.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import Scalar, constant, is_traced, namespace
from jaxflow.dynamics.series import States
from jaxflow.dynamics.sparse import Sparse
from jaxflow.inputs import State, check_dimension
from jaxflow.model.orbits import Shortfall
from jaxflow.module import Module

Angles = Float[Array, " angles"]
Form = Complex[Array, "n n"]


class Overlap(Module):
    """|Σ ⟨target|ψ⟩|² over the rows: a state's fidelity, or a gate's."""

    targets: Complex[Any, "states d"]

    def __call__(self, states: States) -> Scalar:
        amplitude = jnp.sum(jnp.conj(self.targets) * states)
        return amplitude.real**2 + amplitude.imag**2

    def outside(self, states: States) -> States:
        """What is left of the states without their part along the targets."""
        return states - self.targets * jnp.sum(jnp.conj(self.targets) * states)

    def residuals(self, states: States) -> Complex[Array, " states*d-1"]:
        """The same in one number fewer, each of which would cost Gauss–Newton two reverse passes.

        A reflection turns the targets onto the first axis, where nothing is left.
        """
        target, left = jnp.ravel(self.targets), self.outside(states).ravel()
        phase = jnp.exp(1j * _angle(lax.stop_gradient(target[0])))
        return left[1:] - target[1:] * left[0] / (target[0] + phase)


class Expectation(Module):
    """tr(Oρ) for ρ = Σ density[m, n] |ψₘ⟩⟨ψₙ|, where `density` is diagonal but for its tangent."""

    operator: Complex[Any, "d d"]
    shortfall: Shortfall
    density: Complex[Any, "states states"]

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(states.conj() * (self.density.T @ states @ self.operator.T)).real

    def residuals(self, states: States) -> Complex[Array, " residuals"]:
        return self.shortfall(states)


class SparseExpectation(Module):
    """The same for a sparse operator, whose eigenvectors are not sparse. So it has no residuals."""

    operator: Sparse
    density: Complex[Any, "states states"]

    def __call__(self, states: States) -> Scalar:
        left = states[:, self.operator.rows]
        right = (self.density.T @ states)[:, self.operator.columns]
        return jnp.sum(left.conj() * self.operator.values * right).real


class Trace(Module):
    """Σ tr(W ρ) over the rows, with each W transposed and flattened."""

    weights: Complex[Any, "states d*d"]

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(self.weights * states).real


class Distance(Module):
    """1 − ½‖ρ − σ‖², for the target σ. Kets make ρ as for `Expectation`.

    Under unitaries this is tr(σρ) and a constant, so it has the same `shortfall`.
    """

    target: Complex[Any, "d d"]
    density: Complex[Any, "states states"] | None = None
    shortfall: Shortfall | None = None

    def __call__(self, states: States) -> Scalar:
        difference = _density_matrix(states, self.density) - self.target
        return 1 - jnp.sum(difference.real**2 + difference.imag**2) / 2

    def residuals(self, states: States) -> Complex[Array, " residuals"]:
        assert self.shortfall is not None
        return self.shortfall(states)


class OfStates(Module):
    """A user's function of the final states. Each takes so many of the rows.

    Attributes:
        densities: for each state, as for `Distance`; None if the function takes kets.
    """

    function: Any
    densities: tuple[Any, ...] | None
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, states: States) -> Scalar:
        if self.densities is not None:
            ends = np.cumsum([1 if weights is None else len(weights) for weights in self.densities])
            parts = map(_density_matrix, jnp.split(states, ends[:-1]), self.densities)
            states = jnp.stack(list(parts))
        return self.function(states.reshape(self.shape))


class PhaseFree(Module):
    """The fidelity to the identity on `kets`, followed by the best phases of the subsystems.

    `labels` has the level of every subsystem in each ket. Any `phases` are used instead.
    """

    kets: Complex[Any, "n d"]
    labels: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    phases: Complex[Any, " n"] | None = None

    def __call__(self, states: States) -> Scalar:
        form = self._form(states)
        return _terms(self._best_phases(form), form).sum().real

    def residuals(self, states: States) -> States:
        phases = self._best_phases(self._form(states)) / np.sqrt(len(self.kets))
        return Overlap(phases[:, None] * self.kets).outside(states)

    def fixed(self, states: States) -> "PhaseFree":
        """With the phases that are best for these states."""
        return PhaseFree(self.kets, self.labels, self._best_phases(self._form(states)))

    def shared(
        self, states: Complex[Array, "members states size"], shares: Float[Any, " members"]
    ) -> "PhaseFree":
        """With the one set of phases that is best for the members' mean."""
        form = jnp.tensordot(shares, jax.vmap(self._form)(states), 1)
        return PhaseFree(self.kets, self.labels, self._best_phases(form))

    def _best_phases(self, form: Form) -> Complex[Array, " n"]:
        if self.phases is not None:
            return self.phases
        levels = np.transpose(self.labels)
        bits = np.array([row == level for row in levels for level in np.unique(row)[1:]], float).T
        return jnp.exp(1j * (bits @ _best_angles(form, bits)))

    def _form(self, states: States) -> Form:
        """Q such that the fidelity after the diagonal phases φ is φ†Qφ."""
        n, d = self.kets.shape
        if states.shape[1] == d:
            amplitudes = jnp.sum(self.kets.conj() * states, axis=1)
            return jnp.outer(amplitudes, amplitudes.conj()) / n
        images = hermitian_rows(states, -1).reshape(n, n, d, d)
        return jnp.einsum("ai,abij,bj->ab", self.kets.conj(), images, self.kets) / n


Cost = Overlap | Expectation | SparseExpectation | Trace | Distance | OfStates | PhaseFree


def _angle(number: Array) -> Array:
    """XLA folds the angle of a constant zero to NaN."""
    return jnp.angle(jnp.where(number == 0, 1, number))


def _density_matrix(states: States, density: Any) -> Complex[Array, "d d"]:
    """From kets and their `density` or, without that, from one flattened matrix."""
    if density is None:
        return states.reshape(math.isqrt(states.size), -1)
    return states.T @ density @ states.conj()


def hermitian_rows(rows: Complex[Any, "n*n size"], sign: int = 1) -> Complex[Any, "n*n size"]:
    """Hermitian combinations of the n² matrices |a⟩⟨b|, by a unitary map that `sign` = −1 undoes.

    A Hermitian matrix can be propagated in half the numbers.
    """
    n = math.isqrt(len(rows))
    swapped = rows.reshape(n, n, -1).swapaxes(0, 1).reshape(rows.shape)
    return ((1 + 1j * sign) * rows + (1 - 1j * sign) * swapped) / 2


def as_rows(
    state: State, dimension: int, mixed: bool, key: str = "objective.initial"
) -> tuple[Complex[Any, "states size"], Complex[Any, "states states"]]:
    """The rows to propagate, and the state in terms of them: ρ itself, or its eigenvectors."""
    check_dimension(state, dimension, key)
    if mixed or state.ndim == 1:
        rows = state[:, None] * state.conj() if mixed and state.ndim == 1 else state
        return rows.reshape(1, -1), np.ones((1, 1))
    weights, vectors = namespace(constant(state)).linalg.eigh(constant(state))
    if not is_traced(state):  # A tangent can lead into the null space.
        vectors = vectors[:, weights > 1e-15]
    density = vectors.conj().T @ state @ vectors
    return vectors.T, density / density.trace().real


def _terms(phases: Complex[Array, " n"], form: Form) -> Form:
    return phases.conj()[:, None] * form * phases


def _best_angles(form: Form, table: Float[np.ndarray, "n angles"]) -> Angles:
    """The angles that maximise the fidelity, with their exact first two derivatives in `form`.

    The table has a 1 where an angle adds to a ket's phase.
    """
    fixed = lax.stop_gradient(form)
    count, bits = table.shape[1], jnp.asarray(table)
    noise = 1e-14 * jnp.abs(fixed).sum()

    def terms(angles: Angles, form: Form) -> Form:
        return _terms(jnp.exp(1j * (bits @ angles)), form)

    def fidelity(angles: Angles, form: Form) -> Scalar:
        return terms(angles, form).sum().real

    def gradient(angles: Angles, form: Form) -> Angles:
        return 2 * terms(angles, form).imag.sum(1) @ bits

    def turn(q: int, angles: Angles) -> Angles:  # J is a sinusoid in one angle: go to its top.
        across = bits[:, q, None] * terms(angles, fixed) * (1 - bits[:, q])
        return angles.at[q].add(_angle(across.sum()))

    def curvature(angles: Angles) -> Any:
        sums = terms(angles, fixed).real
        return jnp.linalg.eigh(2 * bits.T @ (jnp.diag(sums.sum(1)) - sums) @ bits)

    def newton(angles: Angles, form: Form, bends: Angles, axes: Array) -> Angles:
        """A step that is uphill on saddles too, at most a radian long, and zero where J is flat."""
        slopes = gradient(angles, form) @ axes
        sizes = jnp.maximum(jnp.abs(bends), lax.stop_gradient(jnp.abs(slopes)))
        return axes @ (slopes / jnp.where(sizes > 100 * noise, sizes, jnp.inf))

    def rise(state: tuple[Angles, Scalar, int]) -> tuple[Angles, Scalar, int]:
        # Turning one angle at a time finds a ridge, but only creeps along it.
        turned = lax.fori_loop(0, count, turn, state[0])
        stepped = turned + newton(turned, fixed, *curvature(turned))
        better = fidelity(stepped, fixed) >= fidelity(turned, fixed) - noise
        angles = jnp.where(better, stepped, turned)
        return angles, jnp.abs(gradient(angles, fixed)).max(), state[2] + 1

    def climb(start: Angles) -> Angles:
        first = (start, jnp.asarray(np.inf), 0)
        return lax.while_loop(lambda s: (s[1] > noise) & (s[2] < 100), rise, first)[0]

    # Far from the target there are several peaks, so climb from many starts.
    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (min(4**count, 64), count))
    peaks = jax.vmap(climb)(jnp.asarray(starts))
    angles = peaks[jnp.argmax(jax.vmap(fidelity, (0, None))(peaks, fixed))]
    at_peak = curvature(angles)
    for _ in range(2):  # At the peak a step changes nothing, and makes one more derivative right.
        step = newton(angles, form, *at_peak)
        angles += step - lax.stop_gradient(step)
    return angles
