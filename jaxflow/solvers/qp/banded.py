"""The LDLᵀ factors of a banded matrix, in a time linear in its size."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxflow.arrays import joined

Band = Float[Array, "size 1+bandwidth"]
Columns = Float[Array, "size many"]

# XLA's CPU back end compiles a loop over so few numbers into one kernel, which is about eight
# times faster. So up to so many such loops in turn beat one wide loop.
_FEW_NUMBERS = 12
_MOST_GROUPS = 6


def factorised(band: Band) -> Callable[[Columns], Columns]:
    """x with (1 + B) x = right, for the positive semidefinite B[i, i + k] = band[i, k]."""
    width = band.shape[1] - 1
    if not width:
        return lambda right: right / (1 + band)

    def eliminate(pending: Array, entries: Array) -> tuple[Array, Array]:
        """`pending` is what earlier rows take from the next few."""
        row = entries - jnp.append(pending[0], 0)
        inverse = 1 / (1 + jnp.maximum(row[0], 0))
        below = row[1:] * inverse
        pending = jnp.pad(pending[1:, 1:], (0, 1)) + below[:, None] * row[1:]
        return pending, jnp.append(inverse, below)

    _, factors = lax.scan(eliminate, jnp.zeros((width, width)), band)
    inverse_pivots = factors[:, :1]
    lower = factors[:, 1:, None]

    def forward(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        below, right = row
        y = right - pending[0]
        return jnp.pad(pending[1:], [(0, 1), (0, 0)]) + below * y, y

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        below, y = row
        x = y - sum(below[k] * later[k] for k in range(width))
        return joined(x[None], later[:-1]), x

    def together(right: Columns) -> Columns:
        blank = jnp.zeros((width, right.shape[1]))
        _, y = lax.scan(forward, blank, (lower, right))
        _, x = lax.scan(backward, blank, (lower, y * inverse_pivots), reverse=True)
        return x

    def solved(right: Columns) -> Columns:
        many = right.shape[1]
        group = _FEW_NUMBERS // (1 + width)
        if not group < many <= _MOST_GROUPS * group:
            return together(right)
        groups = jnp.pad(right, [(0, 0), (0, -many % group)]).reshape(len(right), -1, group)
        return jnp.hstack(lax.map(together, groups.swapaxes(0, 1)))[:, :many]

    return solved
