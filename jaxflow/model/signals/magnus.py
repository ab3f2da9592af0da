"""The commutator-free Magnus rule of order four, as two steps of a constant Hamiltonian.

Over a substep with x from 0 to 1, each coefficient a(x) becomes ∫a dx ∓ 4∫(x − ½)a dx for half of
the time. Both halves last a positive time, so the rule serves open systems too.
"""

import numpy as np
from jaxtyping import Float

from jaxflow.arrays import AnyArray

HALVES = 2

# Lobatto's four points. Unlike Gauss's they include the ends, so a jump anywhere in a substep shows
# when the substeps are doubled. They lie a little inside, so that a jump at an end is no jump.
_INSIDE = 1e-9
NODES = np.array([_INSIDE, (1 - 5**-0.5) / 2, (1 + 5**-0.5) / 2, 1 - _INSIDE])

# From the values at the nodes to the coefficients of the cubic through them.
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True)).T

_POWERS = np.arange(len(NODES))
_MEANS = 1 / (_POWERS + 1)
_FIRST_MOMENTS = 1 / (_POWERS + 2) - _MEANS / 2
_MIXTURES = TO_POWERS @ (_MEANS[:, None] + 4 * np.outer(_FIRST_MOMENTS, [-1, 1]))

# Newton and Cotes's weights for so many equal intervals.
_TRAPEZOID = np.array([1, 1]) / 2
_SIMPSON = np.array([1, 4, 1]) / 3
_THREE_EIGHTHS = np.array([1, 3, 3, 1]) * 3 / 8


def fractions(substeps: int) -> Float[np.ndarray, " substeps*nodes"]:
    """Where the nodes lie in a piece that has so many substeps."""
    return (np.arange(substeps)[:, None] + NODES).ravel() / substeps


def in_halves(values: Float[AnyArray, "*rows times"]) -> Float[AnyArray, "*rows steps"]:
    """From the values at each substep's nodes in turn, those in each of its halves."""
    rows = values.shape[:-1]
    return (values.reshape(*rows, -1, len(NODES)) @ _MIXTURES).reshape(*rows, -1)


def time_average(values: Float[AnyArray, " edges"], substeps: int, widths: AnyArray) -> AnyArray:
    """From values at the edges of the substeps, of which so many fill each of the widths."""
    weights = _mean_weights(substeps)
    ends = values[substeps::substeps]
    means = values[:-1].reshape(-1, substeps) @ weights[:-1] + ends * weights[-1]
    return means @ widths / widths.sum()


def _mean_weights(substeps: int) -> Float[np.ndarray, " substeps+1"]:
    """Those of a piece's mean, from the edges of its substeps. With two or more, of order four."""
    if substeps == 1:
        return _TRAPEZOID
    weights = np.zeros(substeps + 1)
    paired = substeps - 3 * (substeps % 2)
    for first in range(0, paired, 2):
        weights[first : first + 3] += _SIMPSON
    if paired < substeps:
        weights[paired:] += _THREE_EIGHTHS
    return weights / substeps
