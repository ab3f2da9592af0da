"""Seeded noise for starts and restarts: a few slow waves, and the drift's resonances.

White noise would mostly miss the system, and stay in the result.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxflow.arrays import divide, is_traced, joined, namespace, rms
from jaxflow.model.grid import Grid
from jaxflow.model.physics import Physics
from jaxflow.solvers.method import Noise
from jaxflow.solvers.program import Pulse

_SLOW, _RESONANT = 6, 12
# So few samples may be no waveform at all, and get white noise too.
_FEW = 16


def frequencies(physics: Physics) -> Float[Any, " waves"]:
    """Slow ones, then the most strongly driven transitions that the grid resolves, or NaN."""
    grid = physics.grid
    slow = np.pi / grid.duration * np.arange(min(_SLOW, len(grid)))
    return joined(slow, physics.resonances(_RESONANT))


def noise(
    grid: Grid, envelope: Pulse, waves: Float[Any, " waves"], seed: Any, numbers: Sequence[int]
) -> Noise:
    """For each number, a pulse under the envelope whose every control has a mean square of 1."""
    draw = partial(_draws, numbers, envelope.shape, len(waves))
    if is_traced(seed):  # NumPy's generator, so that a seed means the same inside JAX and outside.
        white, sizes, phases = jax.pure_callback(draw, draw(0), seed, vmap_method="sequential")
    else:
        white, sizes, phases = draw(seed)
    xp = namespace(grid, waves, sizes)
    for i in range(len(waves)):
        wave = sizes[:, i] * xp.cos(waves[i] * (grid.times - grid.start) + 2 * np.pi * phases[:, i])
        white = white + xp.nan_to_num(wave)
    return divide(white * envelope, rms(white * envelope)[..., None])


def _draws(
    numbers: Sequence[int], shape: tuple[int, ...], waves: int, seed: Any
) -> tuple[np.ndarray, ...]:
    white, pairs, column = [], [], (shape[0], 1)
    for number in numbers:
        random = np.random.default_rng((int(seed), number))
        white.append(random.normal(size=shape) * (shape[1] <= _FEW))
        pairs.append(
            [(random.normal(size=column), random.uniform(size=column)) for _ in range(waves)]
        )
    return np.array(white), *np.moveaxis(np.array(pairs), 2, 0)
