"""Figures of merit of propagated states.

States come as rows: kets, whose squared norms sum to 1, or flattened density matrices. For kets
that keep their norm, `residuals` gives r with ‖r‖² = (the largest possible value) − value.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow.dynamics.bulk import States

Scalar = Float[Array, ""]


class Overlap(eqx.Module):
    """|Σ ⟨target|ψ⟩|² over the rows: a state's fidelity, or a gate's."""

    targets: Complex[ArrayLike, "states d"]

    def __call__(self, states: States) -> Scalar:
        amplitude = jnp.sum(jnp.conj(self.targets) * states)
        return amplitude.real**2 + amplitude.imag**2

    def residuals(self, states: States) -> States:
        return states - self.targets * jnp.sum(jnp.conj(self.targets) * states)


class Expectation(eqx.Module):
    """Σ ⟨ψ|O|ψ⟩ over the rows. `root` is a square root of (O's top eigenvalue − O)."""

    operator: Complex[ArrayLike, "d d"]
    root: Complex[ArrayLike, "d d"]

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(states.conj() * (states @ jnp.transpose(self.operator))).real

    def residuals(self, states: States) -> States:
        return states @ self.root


class Trace(eqx.Module):
    """Σ tr(W ρ) over the rows, with each W transposed and flattened."""

    weights: Complex[ArrayLike, "states d*d"]

    def __call__(self, states: States) -> Scalar:
        return jnp.sum(self.weights * states).real


class PhaseFree(eqx.Module):
    """The fidelity to the identity on `levels`, followed by the best Z rotation of each qubit."""

    levels: tuple[int, ...] = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __call__(self, states: States) -> Scalar:
        form = self._form(states)
        return _fidelity(_best_angles(form), form)

    def residuals(self, states: States) -> States:
        phases = _phases(_best_angles(self._form(states))) / np.sqrt(len(self.levels))
        return Overlap(phases[:, None] * np.eye(self.dimension)[list(self.levels)]).residuals(
            states
        )

    def _form(self, states: States) -> Complex[Array, "n n"]:
        """Q such that the fidelity after the diagonal phases φ is φ†Qφ."""
        levels, n = np.array(self.levels), len(self.levels)
        if states.shape[1] == self.dimension:
            amplitudes = states[np.arange(n), levels]
            return jnp.outer(amplitudes, amplitudes.conj()) / n
        entries = (levels[:, None] * self.dimension + levels).ravel()
        return states[np.arange(n * n), entries].reshape(n, n) / n


Measure = Overlap | Expectation | Trace | PhaseFree


def _bits(qubits: int) -> Float[np.ndarray, "n qubits"]:
    return np.array(list(itertools.product([0.0, 1.0], repeat=qubits)))


def _phases(angles: Float[Array, " qubits"]) -> Complex[Array, " n"]:
    return jnp.exp(1j * (_bits(len(angles)) @ angles))


def _fidelity(angles: Float[Array, " qubits"], form: Complex[Array, "n n"]) -> Scalar:
    phases = _phases(angles)
    return jnp.sum(phases.conj()[:, None] * form * phases).real


def _best_angles(form: Complex[Array, "n n"]) -> Float[Array, " qubits"]:
    """The angles that maximise the fidelity, with their exact first derivative in `form`."""
    fixed = lax.stop_gradient(form)
    qubits = len(form).bit_length() - 1
    bits = jnp.asarray(_bits(qubits))

    def turn(q: int, angles: Array) -> Array:  # J is a sinusoid in one angle: go to its top.
        phases = _phases(angles)
        across = (phases.conj() * bits[:, q])[:, None] * fixed * (phases * (1 - bits[:, q]))
        return angles.at[q].add(jnp.angle(across.sum()))

    def climb(start: Array) -> Array:
        return lax.while_loop(
            lambda s: (jnp.abs(s[0] - s[1]).max() > 1e-10) & (s[2] < 200),
            lambda s: (lax.fori_loop(0, qubits, turn, s[0]), s[0], s[2] + 1),
            (start, start + 1, 0),
        )[0]

    # Far from the target there are several peaks, so climb from many starts.
    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (min(4**qubits, 64), qubits))
    peaks = jax.vmap(climb)(starts)
    angles = peaks[jnp.argmax(jax.vmap(_fidelity, (0, None))(peaks, fixed))]
    # One Newton step changes nothing at the peak, and gives the implicit derivative.
    curvature = jax.hessian(_fidelity)(angles, fixed) - 1e-10 * np.eye(qubits)
    change = jnp.linalg.solve(curvature, jax.grad(_fidelity)(angles, form))
    return angles - (change - lax.stop_gradient(change))
