"""How the controls enter the Hamiltonian."""

from __future__ import annotations

from typing import Any

from jaxflow.arrays import Scalar
from jaxflow.errors import InputError
from jaxflow.inputs import Matrix, as_hermitian, as_optional
from jaxflow.model.factors import note_factors
from jaxflow.model.operators import HoldsOperators, gives_arrays, held
from jaxflow.model.signals import TERM_FUNCTIONS
from jaxflow.module import checks_keywords


@checks_keywords
@gives_arrays("operator", "squared", "cos", "sin")
class Drive(HoldsOperators):
    """One control u that adds u·operator + u²·squared + cos(u)·cos + sin(u)·sin to H.

    Each operator is Hermitian, of shape (d, d). With `time_constant` τ, u first passes the
    low-pass filter τ dy/dt = u − y, which starts at zero.

    Examples:
        >>> x, y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
        >>> phase = jf.Drive(cos=x / 2, sin=y / 2)
        >>> jf.System(np.zeros((2, 2)), [phase]).dimension
        2
    """

    operator: Matrix | None
    squared: Matrix | None
    cos: Matrix | None
    sin: Matrix | None
    time_constant: Scalar | None

    def __init__(
        self,
        operator: Any = None,
        *,
        squared: Any = None,
        cos: Any = None,
        sin: Any = None,
        time_constant: Scalar | None = None,
    ) -> None:
        given = {"operator": operator, "squared": squared, "cos": cos, "sin": sin}
        for name, matrix in given.items():
            setattr(self, name, None if matrix is None else as_hermitian(matrix, name))
        note_factors(self, given)
        self.time_constant = as_optional(time_constant, "time_constant", above=0)
        if not drive_terms(self):
            raise InputError("operator: a control needs one of operator, squared, cos and sin.")


def drive_terms(drive: Drive) -> list[tuple[str, Matrix]]:
    """The operators that are present, each with the name of its function of u."""
    return [(name, held(drive, name)) for name in TERM_FUNCTIONS if held(drive, name) is not None]
