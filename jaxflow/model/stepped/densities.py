"""Where a wave packet is during a pulse, in position and in momentum."""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflow import resources
from jaxflow.arrays import AnyArray
from jaxflow.compiling import Compiled
from jaxflow.dynamics.base import Observed
from jaxflow.dynamics.series import States
from jaxflow.dynamics.stepped.base import SteppedDynamics
from jaxflow.inputs import State
from jaxflow.model.costs import as_rows
from jaxflow.model.evolution import Evolution
from jaxflow.model.grid import Samples
from jaxflow.model.signals.courses import CourseSignal
from jaxflow.module import Module
from jaxflow.solvers.shapes import Pulse

Marginal = Float[np.ndarray, "times points"]

# For each point of each axis at each time: two numbers, on the device and on the host.
_BYTES_PER_POINT = 32


class Densities(NamedTuple):
    """For each axis, the population of each point and of each momentum, in rising order."""

    elapsed: Samples
    positions: list[Marginal]
    momenta: list[Marginal]


def densities(evolution: Evolution, pulse: Pulse, initial: State, member: int) -> Densities:
    """At the edges of all substeps, since a packet can cross the box within one slot."""
    signal = evolution.signal
    dynamics = evolution.dynamics
    assert isinstance(signal, CourseSignal) and isinstance(dynamics, SteppedDynamics)
    dims = dynamics.stepper.shape
    lengths = np.repeat(signal.widths / signal.substeps, signal.substeps)
    size = _BYTES_PER_POINT * len(lengths) * sum(dims) * len(evolution.shares)
    resources.check_memory(size, "The density over time", "Use fewer slots or points.")
    rows, density = as_rows(initial, dynamics.size, mixed=False, key="initial")
    found = _observed(evolution, pulse, rows, _Marginals(density.diagonal().real, dims))
    positions, momenta = ([np.asarray(axis[member]) for axis in space] for space in found)
    return Densities(np.append(0, lengths.cumsum()), positions, momenta)


class _Marginals(Module):
    weights: Float[AnyArray, " states"]
    dims: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, states: States) -> tuple[list[Array], list[Array]]:
        waves = states.reshape(-1, *self.dims)
        axes = tuple(range(1, waves.ndim))
        spectra = jnp.fft.fftshift(jnp.fft.fftn(waves, axes=axes, norm="ortho"), axes)
        return self._along_each_axis(waves), self._along_each_axis(spectra)

    def _along_each_axis(self, waves: Array) -> list[Array]:
        joint = jnp.tensordot(self.weights, waves.real**2 + waves.imag**2, 1)
        axes = range(joint.ndim)
        return [joint.sum([other for other in axes if other != axis]) for axis in axes]


@Compiled
def _observed(evolution: Evolution, pulse: Pulse, rows: States, observe: _Marginals) -> Observed:
    return evolution.observed(pulse, rows, observe)[1]
