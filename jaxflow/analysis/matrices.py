"""Linear algebra on a Gram matrix that stays accurate whatever the units of its rows."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

Gram = Float[np.ndarray, "rows rows"]
Column = Float[np.ndarray, " rows"]

# With a unit diagonal, an eigenvalue below this is the round-off of the dot products.
_ROUND_OFF = 1e-14


def unit_diagonal(gram: Gram) -> tuple[Gram, Column]:
    """The cosines between the gradients, and their norms. A vanishing one has the norm 1."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    return gram / norms / norms[:, None], norms


def undamped(gram: Gram, scaled: bool) -> tuple[Gram, Column]:
    """The matrix to which the flow adds ε², and what each gradient was divided by to get it."""
    if not scaled:
        return gram, np.ones(len(gram))
    cosines, norms = unit_diagonal(gram)
    np.fill_diagonal(cosines, 1)  # The scaled flow sets a vanishing gradient aside in this way.
    return cosines, norms


def eigenvalues(gram: Gram) -> Column:
    """σ², rising, with exact zeros for dependent rows.

    `eigvalsh` loses whatever lies below the round-off of the greatest, which units alone can
    bring about. Jacobi's SVD of a factor is blind to the scale of each column.
    """
    cosines, norms = unit_diagonal(gram)
    values, vectors = np.linalg.eigh(cosines)
    null = values <= _ROUND_OFF
    factor = (vectors * np.sqrt(np.where(null, 0, values))).T * norms
    sigmas, _, _, work, _, _ = lapack.dgejsv(factor, joba=0, jobu=3, jobv=3, jobr=0, jobp=0)
    return np.where(null, 0, np.sort(sigmas * (work[0] / work[1])) ** 2)


def damped_inverse(gram: Gram, eps: float) -> Gram:
    """(Γ + ε²)⁻¹, found with a unit diagonal. Directions lost in round-off are left out."""
    cosines, norms = unit_diagonal(gram + eps**2 * np.eye(len(gram)))
    return np.linalg.pinv(cosines, 1e-16, hermitian=True) / norms / norms[:, None]
