"""A pulse's means over other slots than its own."""

import numpy as np
from jaxtyping import Float

from jaxflow.model.grid import Grid, Samples

Rows = Float[np.ndarray, " rows"]

# Edges that differ by less than these shares, of the duration and of a slot, are the same.
_SAME_IN_DURATION = 1e-12
_SAME_IN_SLOT = 1e-9


def slot_means(edges: Float[np.ndarray, " rows+1"], left: Rows, right: Rows, grid: Grid) -> Samples:
    """Means over the slots of a curve that runs straight from `left` to `right` between edges.

    It is zero outside them. Means keep the area, and do not alias as point samples would.
    """
    cuts = np.union1d(edges.clip(grid.start, grid.stop), grid.edges)
    piece = np.searchsorted(edges, cuts[:-1], side="right") - 1
    inside = (piece >= 0) & (piece < len(left))
    piece = piece.clip(0, len(left) - 1)
    widths = np.diff(cuts)
    along = (cuts[:-1] + widths / 2 - edges[piece]) / np.diff(edges)[piece]
    heights = np.where(inside, left[piece] + along * (right - left)[piece], 0)
    first = np.searchsorted(cuts, grid.edges[:-1])
    means = np.add.reduceat(heights * widths, first) / np.diff(grid.edges)
    # Round-off must not carry a pulse that sits on a bound across it.
    return means.clip(heights.min(), heights.max())


def same_slots(old: Grid, new: Grid) -> bool:
    """Whether two grids differ by round-off alone."""
    return (
        len(old) == len(new)
        and abs(old.edges - new.edges).max() <= _SAME_IN_DURATION * old.duration
    )


def resampled(row: Samples, old: Grid, new: Grid, hold: bool = False) -> Samples:
    """Means over the new slots. After the old ones it is zero or, with `hold`, its last value."""
    if same_slots(old, new):
        return row
    edges = np.append(old.edges[:-1], max(old.stop, new.stop) if hold else old.stop)
    # An edge that differs by round-off would leave a trace of one slot in the next.
    nearest = new.edges[np.searchsorted(new.edges[:-1] + new.widths / 2, edges)]
    edges = np.where(abs(edges - nearest) < _SAME_IN_SLOT * old.widths.min(), nearest, edges)
    return slot_means(edges, row, row, new)
