"""Linear equalities that are nearly dependent, such as a notch of close spectral nulls.

A Gram matrix squares their condition number, and would lose them. They are constant, so they can
be replaced once and for all by orthonormal rows that say the same.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxflow.model.integrals import Integrals

# Singular values of unit rows: below the first is round-off, above the second no trouble.
_DEPENDENT, _SOUND = 1e-14, 1e-4


def untangled(
    constraints: Integrals,
    metric: Float[np.ndarray, " values"],
    directions: Float[np.ndarray, "values directions"] | None,
) -> Integrals:
    """The same constraints, with the troublesome rows set free and others added in their place."""
    rows = constraints.linear[: constraints.named]
    chosen = [
        i
        for i, row in enumerate(rows)
        if constraints.lower[i] == constraints.upper[i]
        and i not in constraints.functions
        and not constraints.quadratic[i].any()
        and row.any()
    ]
    if len(chosen) < 2:
        return constraints
    rows, targets = np.asarray(rows)[chosen], np.asarray(constraints.lower)[chosen]
    pulled = rows * metric if directions is None else np.hstack([rows * metric, rows @ directions])
    sizes = np.linalg.norm(pulled, axis=1)
    if not sizes.all():
        return constraints
    turns, values, _ = np.linalg.svd(pulled / sizes[:, None], len(sizes) > pulled.shape[1])
    kept = np.sum(values > _DEPENDENT)
    wanted = targets / sizes
    # Rows that contradict each other must stay, so that they are named.
    contradictory = np.linalg.norm(wanted @ turns[:, kept:]) > 1e-13 * max(1, np.abs(wanted).max())
    if values[kept - 1] > _SOUND or contradictory:
        return constraints

    mixing = (turns[:, :kept] / values[:kept]).T / sizes
    lower, upper = np.array(constraints.lower), np.array(constraints.upper)
    lower[chosen], upper[chosen] = -np.inf, np.inf
    freed = replace(constraints, lower=lower, upper=upper, equalities=False)
    return freed.with_rows(mixing @ rows, mixing @ targets)
