"""The lowest states of a wave packet. SciPy finds them, and JAX then gives them derivatives."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxflow import resources
from jaxflow.arrays import AnyArray, Scalar, constant, divide, is_traced, namespace
from jaxflow.compiling import Compiled
from jaxflow.errors import InputError

Energies = Float[AnyArray, " states"]
Kets = Float[AnyArray, "*states d"]
Field = Float[AnyArray, "*points"]

# A matrix serves up to so many points, or up to the second number for each state.
MOST_DENSE = 1024
_POINTS_PER_STATE = 5
# So many more states are found than were asked for, which speeds up the last of those.
_GUARDS = 4
# The working memory for each point of each state.
_BYTES_PER_ENTRY = 300
# ‖Hψ − Eψ‖ is sought to the first share of a typical energy, and accepted up to the second. To each
# is added the third share of ‖H‖, for round-off.
_SOUGHT = 1e-10
_ACCEPTED = 1e-7
_ROUND_OFF = 1e-14
_MOST_ITERATIONS = 2000
_NEWTON_STEPS = 3
_NEWTON_TOLERANCE = 1e-4
# Levels are one, and a potential is symmetric, to this share of a typical energy.
_SAME = 1e-9
# A state's sign is that of its last entry that has this share of the largest.
_LOBE = 0.1
_EXACT_DERIVATIVES = 2
# Attracting atoms start under a bump of this share of the box, in its middle and so far beside it.
_BUMP = 0.2
_LOPSIDED = 0.1


class Hamiltonian(NamedTuple):
    """A real one, by its diagonals in momentum and in position. Its mean field is coupling·ψ²."""

    kinetic: Field
    potential: Field
    coupling: Scalar | None

    def __call__(self, kets: Kets) -> Kets:
        return self.linear(kets) + self.mean_field(kets) * kets

    def linear(self, kets: Kets) -> Kets:
        return self.in_momentum(self.kinetic, kets) + self.potential.ravel() * kets

    def mean_field(self, kets: Kets) -> Kets:
        return 0 * kets if self.coupling is None else self.coupling * kets**2

    def in_momentum(self, factors: Field, kets: Kets) -> Kets:
        fft = namespace(factors, kets).fft
        axes = tuple(range(-factors.ndim, 0))
        spectra = fft.fftn(kets.reshape(-1, *factors.shape), axes=axes)
        return fft.ifftn(factors * spectra, axes=axes).real.reshape(kets.shape)

    def energies_and_residuals(self, kets: Kets) -> tuple[Energies, Kets]:
        images = self(kets)
        energies = (kets * images).sum(-1)
        return energies, images - energies[..., None] * kets


class _Preconditioner(NamedTuple):
    """About (H + scale)⁻¹, as a root times its transpose.

    See Antoine, Levitt and Tang, "Efficient spectral computation of the stationary states of
    rotating Bose–Einstein condensates by preconditioned nonlinear conjugate gradient methods"
    (arXiv:1611.02045).
    """

    hamiltonian: Hamiltonian
    scale: Scalar

    def __call__(self, kets: Kets) -> Kets:
        return self.root(self.transposed_root(kets))

    def root(self, kets: Kets) -> Kets:
        return self._by_position * self._by_momentum(kets)

    def transposed_root(self, kets: Kets) -> Kets:
        return self._by_momentum(self._by_position * kets)

    @property
    def _by_position(self) -> Kets:
        potential = self.hamiltonian.potential.ravel()
        return (1 + (potential - potential.min()) / self.scale) ** -0.5

    def _by_momentum(self, kets: Kets) -> Kets:
        return self.hamiltonian.in_momentum((self.hamiltonian.kinetic + self.scale) ** -0.5, kets)


class _Found(NamedTuple):
    """The states with their guards, a typical energy, and each point's mirror image, if any."""

    energies: Energies
    kets: Kets
    scale: Scalar
    mirror: AnyArray | None


def lowest(hamiltonian: Hamiltonian, count: int, odd: int | None) -> tuple[Energies, Kets]:
    """With `odd`, among the states that a reflection of that axis turns into their negatives."""
    size = hamiltonian.potential.size
    is_minimised = hamiltonian.coupling is not None or odd is not None
    total = 1 if is_minimised else min(count + _GUARDS, size)
    resources.check_memory(_BYTES_PER_ENTRY * total * size, "eigenstates", "Ask for fewer.")
    search = partial(_by_minimising, odd=odd) if is_minimised else partial(_linear, count=total)
    known = jax.tree.map(constant, hamiltonian)
    if is_traced(known):
        mirror = None if odd is None else np.zeros(size, int)
        blank = _Found(np.zeros(total), np.zeros((total, size)), np.zeros(()), mirror)
        found = jax.pure_callback(
            lambda given: search(jax.tree.map(np.asarray, given)),
            blank,
            known,
            vmap_method="sequential",
        )
    else:
        found = search(known)
    if is_traced(hamiltonian):
        return _with_derivatives(hamiltonian, found, count=count)
    return found.energies[:count], found.kets[:count]


def by_matrix(hamiltonian: Hamiltonian, count: int) -> tuple[Energies, Kets]:
    """Without the mean field."""
    xp = namespace(hamiltonian)
    energies, columns = xp.linalg.eigh(hamiltonian.linear(xp.eye(hamiltonian.potential.size)))
    return energies[:count], columns.T[:count]


def _linear(hamiltonian: Hamiltonian, count: int) -> _Found:
    """The last few are guards, which need not have converged."""
    scale = _weyl_energy(hamiltonian, count)
    if hamiltonian.potential.size <= max(MOST_DENSE, _POINTS_PER_STATE * count):
        energies, kets = by_matrix(hamiltonian, count)
    else:
        energies, kets = _by_lobpcg(hamiltonian, count, scale)
    _check_converged(hamiltonian, kets[: max(1, count - _GUARDS)], scale)
    return _Found(energies, _signed(kets), scale, None)


def _by_lobpcg(hamiltonian: Hamiltonian, count: int, scale: float) -> tuple[Energies, Kets]:
    from scipy.sparse.linalg import lobpcg

    inverse = _Preconditioner(hamiltonian, scale)
    noise = np.random.default_rng(0).normal(size=(count, hamiltonian.potential.size))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Its caller checks it.
        energies, columns = lobpcg(
            lambda columns: hamiltonian.linear(columns.T).T,
            _normalised(inverse(inverse(noise))).T,
            M=lambda columns: inverse(columns.T).T,
            tol=_tolerance(hamiltonian, _SOUGHT * scale),
            maxiter=_MOST_ITERATIONS,
            largest=False,
        )
    return np.sort(energies), columns.T[energies.argsort()]


def _by_minimising(hamiltonian: Hamiltonian, odd: int | None) -> _Found:
    """Attracting atoms may break the trap's symmetry, so they get a lopsided start too."""
    coupling = hamiltonian.coupling or 0.0
    linear = _linear(
        hamiltonian._replace(coupling=None), min(1 + _GUARDS, hamiltonian.potential.size)
    )
    heights = hamiltonian.potential.ravel() - hamiltonian.potential.min()
    filling = _thomas_fermi_level(heights, max(coupling, 0))
    scale = linear.scale + filling
    mirror = None if odd is None else _mirror(hamiltonian.potential, odd, scale)

    shape = hamiltonian.potential.shape
    places = np.indices(shape).reshape(len(shape), -1) / np.array(shape)[:, None] - 0.5
    start = abs(linear.kets[0]) + np.sqrt(divide((filling - heights).clip(0), coupling))
    starts = [start]
    if coupling < 0:
        distances = (((places - shift) ** 2).sum(0) for shift in (0, _LOPSIDED))
        starts = [start * np.exp(-square / _BUMP**2) for square in distances]
    if odd is not None:
        starts = [_odd_part(starts[0] * places[odd], mirror)]

    inverse = _Preconditioner(hamiltonian._replace(potential=heights.reshape(shape)), scale)
    ends = [_descended(inverse, _normalised(start), mirror) for start in starts]
    energies = [_energy(inverse.hamiltonian, ket)[0] for ket in ends]
    ket = ends[-1] if energies[-1] < energies[0] - _ACCEPTED * scale else ends[0]
    kets = _signed(_polished(inverse, ket, mirror)[None])
    _check_converged(hamiltonian, kets, scale + abs(hamiltonian.mean_field(kets)).max())
    return _Found(hamiltonian.energies_and_residuals(kets)[0], kets, scale, mirror)


def _energy(hamiltonian: Hamiltonian, unscaled: Kets) -> tuple[float, Kets]:
    """That of one atom in the normalised state, and its gradient."""
    norm = np.linalg.norm(unscaled)
    ket = unscaled / norm
    chemical_potential, residual = hamiltonian.energies_and_residuals(ket)
    return chemical_potential - hamiltonian.mean_field(ket) @ ket**2 / 2, 2 * residual / norm


def _descended(inverse: _Preconditioner, start: Kets, mirror: AnyArray | None) -> Kets:
    from scipy.optimize import minimize

    def moved(step: Kets) -> Kets:
        return start + np.sqrt(inverse.scale) * _odd_part(inverse.root(step), mirror)

    def cost(step: Kets) -> tuple[float, Kets]:
        energy, gradient = _energy(inverse.hamiltonian, moved(step))
        slopes = inverse.transposed_root(_odd_part(gradient, mirror))
        return energy / inverse.scale, slopes / np.sqrt(inverse.scale)

    options = {"ftol": 0, "gtol": 0, "maxiter": _MOST_ITERATIONS}
    return _normalised(
        moved(minimize(cost, 0 * start, jac=True, method="L-BFGS-B", options=options).x)
    )


def _polished(inverse: _Preconditioner, ket: Kets, mirror: AnyArray | None) -> Kets:
    """The energy shows only half of a state's digits. Newton's method finds the others."""
    from scipy.sparse.linalg import LinearOperator, cg

    hamiltonian = inverse.hamiltonian
    operator = partial(LinearOperator, (len(ket),) * 2, dtype=float)
    for _ in range(_NEWTON_STEPS):
        energy, residual = hamiltonian.energies_and_residuals(ket)
        others = partial(_outside, ket[None], mirror)
        step, _ = cg(
            operator(partial(_curvature, hamiltonian, energy, ket, others)),
            others(residual),
            M=operator(lambda change, others=others: others(inverse(change))),
            rtol=_NEWTON_TOLERANCE,
            atol=_tolerance(hamiltonian, 0),
            maxiter=_MOST_ITERATIONS,
        )
        ket = _normalised(ket - step)
    return ket


@Compiled
def _with_derivatives(
    hamiltonian: Hamiltonian, found: _Found, *, count: int
) -> tuple[Energies, Kets]:
    """At a solution, a step of Newton's changes nothing, and makes one more derivative right."""
    fixed = lax.stop_gradient(hamiltonian)
    others = partial(_outside, found.kets, found.mirror)
    inverse = _Preconditioner(fixed, found.scale)

    def followed(energy: Scalar, start: Kets) -> Kets:
        gaps = found.energies - energy
        inverse_gaps = 1 / jnp.where(abs(gaps) > _SAME * found.scale, gaps, jnp.inf)

        def corrected(ket: Kets, _: None) -> tuple[Kets, None]:
            _, residual = hamiltonian.energies_and_residuals(ket)
            change = residual - lax.stop_gradient(residual)
            beyond, _ = jax.scipy.sparse.linalg.cg(
                partial(_curvature, fixed, energy, start, others),
                others(change),
                M=lambda part: others(inverse(part)),
                tol=_SOUGHT,
                maxiter=_MOST_ITERATIONS,
            )
            return _normalised(ket - beyond - found.kets @ change * inverse_gaps @ found.kets), None

        return lax.scan(corrected, start, length=_EXACT_DERIVATIVES)[0]

    kets = jax.vmap(followed)(found.energies[:count], found.kets[:count])
    return hamiltonian.energies_and_residuals(kets)[0], kets


def _curvature(
    hamiltonian: Hamiltonian,
    energy: Scalar,
    ket: Kets,
    others: Callable[[Kets], Kets],
    change: Kets,
) -> Kets:
    """What a change among the other states does to the residual."""
    own = others(change)
    return others(hamiltonian.linear(own) + (3 * hamiltonian.mean_field(ket) - energy) * own)


def _outside(kets: Kets, mirror: AnyArray | None, change: Kets) -> Kets:
    return _odd_part(change - kets @ change @ kets, mirror)


def _odd_part(ket: Kets, mirror: AnyArray | None) -> Kets:
    return ket if mirror is None else (ket - ket[mirror]) / 2


def _mirror(potential: Field, axis: int, scale: float) -> AnyArray:
    """The box's middle is halfway between its first point and its last, or half a point further."""
    flipped = np.flip(np.arange(potential.size).reshape(potential.shape), axis)
    for shift in (1, 0):
        mirror = np.roll(flipped, shift, axis)
        excess = abs(potential.ravel()[mirror] - potential)
        if (excess <= _SAME * (scale + abs(potential))).all():
            return mirror.ravel()
    raise InputError(
        f"odd: along axis {axis}, the potential is not symmetric about the box's middle."
    )


def _weyl_energy(hamiltonian: Hamiltonian, count: int) -> float:
    """About that of so many levels above the potential's floor, by the volume of phase space."""
    kinetic = np.sort(hamiltonian.kinetic.ravel())
    heights = hamiltonian.potential.ravel() - hamiltonian.potential.min()
    energy = kinetic[1]
    while kinetic.searchsorted(energy - heights).sum() < count * len(heights):
        energy *= 2
    return np.float64(energy)


def _thomas_fermi_level(heights: Kets, coupling: float) -> float:
    """The chemical potential of a repelling condensate that has no kinetic energy."""
    rising = np.sort(heights)
    return ((coupling + rising.cumsum()) / np.arange(1, len(rising) + 1)).min()


def _tolerance(hamiltonian: Hamiltonian, wanted: float) -> float:
    return wanted + _ROUND_OFF * (hamiltonian.kinetic.max() + abs(hamiltonian.potential.min()))


def _check_converged(hamiltonian: Hamiltonian, kets: Kets, scale: float) -> None:
    _, residuals = hamiltonian.energies_and_residuals(kets)
    worst = np.linalg.norm(residuals, axis=-1).max()
    if not worst <= _tolerance(hamiltonian, _ACCEPTED * scale):
        raise InputError(
            f"eigenstates: the search did not converge, and ‖Hψ − Eψ‖ is still {worst:.2g}. If the "
            "potential has a very high wall, cap it at about a thousand times the states' energy."
        )


def _normalised(kets: Kets) -> Kets:
    return kets / (kets**2).sum(-1, keepdims=True) ** 0.5


def _signed(kets: Kets) -> Kets:
    lobes = [ket[abs(ket) >= _LOBE * abs(ket).max()][-1] for ket in kets]
    return kets * np.sign(lobes)[:, None]
