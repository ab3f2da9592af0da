"""Seeded noise for starts and restarts: a few slow waves, and the drift's resonances.

White noise would mostly miss the system, and stay in the result.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxflow.arrays import divide, is_traced, namespace, rms
from jaxflow.dynamics.sparse import Operator, Sparse, dense
from jaxflow.model.grid import Grid
from jaxflow.solvers.method import Noise
from jaxflow.solvers.program import Pulse

_SLOW, _RESONANT = 6, 12
# So few samples may be no waveform at all, and get white noise too.
_FEW = 16


def frequencies(grid: Grid, terms: Sequence[Operator] | None) -> Float[Any, " waves"]:
    """Slow ones, then the most strongly driven transitions that the grid resolves, or NaN."""
    slow = np.pi / grid.duration * np.arange(min(_SLOW, len(grid)))
    if terms is None:
        return slow
    xp, (drift, *operators) = namespace(grid, terms), jax.tree.map(lambda leaf: leaf[0], terms)
    if isinstance(drift, Sparse):  # Too large to diagonalise, so its diagonal stands for it.
        sizes = (
            jax.tree.map(lambda v: divide(abs(v), abs(v).max(initial=0)), Sparse.of_matrix(h))
            for h in operators
        )
        total, energies = Sparse.sum(list(sizes)), drift.diagonal().real
        strength, gaps = total.values, energies[total.rows] - energies[total.columns]
    else:
        energies, basis = xp.linalg.eigh(drift + drift.conj().T)
        strength = sum(
            divide(abs(basis.conj().T @ h @ basis), abs(h).max()) for h in map(dense, operators)
        )
        gaps = (energies[:, None] - energies) / 2
    driven = (gaps > 0) & (gaps < np.pi / grid.widths.mean()) & (strength > 1e-9)
    strongest = xp.argsort(-(strength * driven).ravel(), stable=True)[
        : min(_RESONANT, gaps.size // 2)
    ]
    return xp.append(slow, xp.where(driven, gaps, np.nan).ravel()[strongest])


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
