"""A system's levels and populations, by subsystem."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from jaxflow.arrays import AnyArray
from jaxflow.model.system import System

Populations = Float[np.ndarray, "levels times"]


def labels(system: System) -> tuple[str, ...]:
    """The subsystems' names, or else their numbers."""
    numbered = tuple(f"subsystem {k}" for k in range(len(system.dims)))
    return system.subsystems or (numbered if len(numbered) > 1 else ("the system",))


def level_label(system: System, level: int) -> str:
    """Such as |1 0⟩ for a product, and "level 2" otherwise."""
    if len(system.dims) == 1:
        return f"level {level}"
    return f"|{' '.join(map(str, np.unravel_index(level, system.dims)))}⟩"


def populations(states: Complex[AnyArray, "times d *d"]) -> Populations:
    """Of kets, or of density matrices."""
    states = np.asarray(states)
    return (abs(states) ** 2 if states.ndim == 2 else np.einsum("tii->ti", states).real).T


def marginals(states: Complex[AnyArray, "times d *d"], dims: Sequence[int]) -> list[Populations]:
    """The populations of each subsystem's own levels."""
    joint = populations(states).reshape(*dims, -1)
    axes = range(len(dims))
    return [joint.sum(tuple(j for j in axes if j != k)) for k in axes]
