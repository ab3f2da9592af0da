"""Terminal costs: figures of merit of propagated states.

States come as rows: kets, or flattened density matrices. For kets that keep their norm,
`residuals` gives r with ‖r‖² = (the largest possible value) − value.
"""

import itertools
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
from jaxflow.module import Module

Angles = Float[Array, " qubits"]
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
        phase = jnp.exp(1j * jnp.angle(lax.stop_gradient(target[0])))
        return left[1:] - target[1:] * left[0] / (target[0] + phase)


class Expectation(Module):
    """tr(Oρ) for ρ = Σ density[m, n] |ψₘ⟩⟨ψₙ|, where `density` is diagonal but for its tangent.

    `root` is a square root of (O's top eigenvalue − O). It has no derivative, and J needs none.
    """

    operator: Complex[Any, "d d"]
    root: Complex[Any, "d d"]
    density: Complex[Any, "states states"]

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(states.conj() * (self.density.T @ states @ self.operator.T)).real

    def residuals(self, states: States) -> States:
        return jnp.sqrt(abs(constant(self.density.diagonal())))[:, None] * states @ self.root


class SparseExpectation(Module):
    """The same for a sparse operator, whose root is not sparse. So it has no residuals."""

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


class PhaseFree(Module):
    """The fidelity to the identity on `levels`, followed by the best Z rotation of each qubit."""

    levels: tuple[int, ...] = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __call__(self, states: States) -> Scalar:
        form = self._form(states)
        return _fidelity(_best_angles(form), form)

    def residuals(self, states: States) -> States:
        phases = _phases(_best_angles(self._form(states))) / np.sqrt(len(self.levels))
        targets = jnp.zeros_like(states).at[np.arange(len(phases)), np.array(self.levels)]
        return Overlap(targets.set(phases)).outside(states)

    def _form(self, states: States) -> Form:
        """Q such that the fidelity after the diagonal phases φ is φ†Qφ."""
        levels, n = np.array(self.levels), len(self.levels)
        if states.shape[1] == self.dimension:
            amplitudes = states[np.arange(n), levels]
            return jnp.outer(amplitudes, amplitudes.conj()) / n
        entries = (levels[:, None] * self.dimension + levels).ravel()
        return hermitian_rows(states, -1)[np.arange(n * n), entries].reshape(n, n) / n


Cost = Overlap | Expectation | SparseExpectation | Trace | PhaseFree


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


def _bits(qubits: int) -> Float[np.ndarray, "n qubits"]:
    return np.array(list(itertools.product([0.0, 1.0], repeat=qubits)))


def _phases(angles: Angles) -> Complex[Array, " n"]:
    return jnp.exp(1j * (_bits(len(angles)) @ angles))


def _terms(angles: Angles, form: Form) -> Form:
    phases = _phases(angles)
    return phases.conj()[:, None] * form * phases


def _fidelity(angles: Angles, form: Form) -> Scalar:
    return _terms(angles, form).sum().real


def _slopes(angles: Angles, form: Form) -> Angles:
    return 2 * _terms(angles, form).imag.sum(1) @ _bits(len(angles))


def _best_angles(form: Form) -> Angles:
    """The angles that maximise the fidelity, with their exact first two derivatives in `form`."""
    fixed = lax.stop_gradient(form)
    qubits = len(form).bit_length() - 1
    bits = jnp.asarray(_bits(qubits))
    noise = 1e-14 * jnp.abs(fixed).sum()

    def turn(q: int, angles: Angles) -> Angles:  # J is a sinusoid in one angle: go to its top.
        across = bits[:, q, None] * _terms(angles, fixed) * (1 - bits[:, q])
        return angles.at[q].add(jnp.angle(across.sum()))

    def newton(angles: Angles, form: Form) -> Angles:
        """A step that is uphill on saddles too, at most a radian long, and zero where J is flat."""
        sums = _terms(lax.stop_gradient(angles), fixed).real
        bends, axes = jnp.linalg.eigh(2 * bits.T @ (jnp.diag(sums.sum(1)) - sums) @ bits)
        slopes = _slopes(angles, form) @ axes
        sizes = jnp.maximum(jnp.abs(bends), lax.stop_gradient(jnp.abs(slopes)))
        return axes @ (slopes / jnp.where(sizes > 100 * noise, sizes, jnp.inf))

    def rise(state: tuple[Angles, Scalar, int]) -> tuple[Angles, Scalar, int]:
        # Turning one angle at a time finds a ridge, but only creeps along it.
        turned = lax.fori_loop(0, qubits, turn, state[0])
        stepped = turned + newton(turned, fixed)
        better = _fidelity(stepped, fixed) >= _fidelity(turned, fixed) - noise
        angles = jnp.where(better, stepped, turned)
        return angles, jnp.abs(_slopes(angles, fixed)).max(), state[2] + 1

    def climb(start: Angles) -> Angles:
        first = (start, jnp.asarray(np.inf), 0)
        return lax.while_loop(lambda s: (s[1] > noise) & (s[2] < 100), rise, first)[0]

    # Far from the target there are several peaks, so climb from many starts.
    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (min(4**qubits, 64), qubits))
    peaks = jax.vmap(climb)(jnp.asarray(starts))
    angles = peaks[jnp.argmax(jax.vmap(_fidelity, (0, None))(peaks, fixed))]
    for _ in range(2):  # At the peak a step changes nothing, and makes one more derivative right.
        step = newton(angles, form)
        angles += step - lax.stop_gradient(step)
    return angles
