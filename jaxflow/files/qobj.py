"""A pulse on its system, as QuTiP's time-dependent Hamiltonian."""

from typing import Any

import numpy as np

from jaxflow.dynamics.sparse import Operator, Sparse
from jaxflow.model.equations import control_map_of, equation_of
from jaxflow.model.grid import Grid, Samples
from jaxflow.model.system import Member, System, member_index, origin_of
from jaxflow.solvers.shapes import Pulse


def to_qutip(
    system: System, ensemble: tuple[Member, ...], grid: Grid, pulse: Pulse, member: int
) -> Any:
    """One member's H(t), each coefficient holding its value until the next edge."""
    import qutip

    equation = equation_of(system, ensemble[(i := member_index(ensemble, member)) : i + 1])
    identity = _identity(system)
    drift, *operators = (
        _like(identity, _first(h)) + offset * identity
        for h, offset in zip(equation.terms, equation.offsets[0], strict=True)
    )
    # QuTiP takes edges for evenly spaced if np.allclose says so, as it does for all times
    # below 1e-8, and then reads the wrong slot.
    misread = grid.kind != "slots" and np.allclose(grid.widths[0], grid.widths, 1e-4, 2e-8)
    steps = [
        qutip.coefficient(_Steps(grid, row), function_style="pythonic")
        if misread
        else qutip.coefficient(np.append(row, row[-1]), tlist=grid.edges, order=0)
        for row in control_map_of(system, grid)(pulse).T
    ]
    driven = [[h, step] for h, step in zip(operators, steps, strict=True)]
    # Compressing would merge operators that differ by less than 1e-12, whatever their units.
    return qutip.QobjEvo([drift, *driven], compress=False)


def _identity(system: System) -> Any:
    """On the space that the system's operators were given on."""
    import qutip

    modes = origin_of(system).restricted_modes
    if modes is None:
        return qutip.qeye(list(system.dims))
    excitations = 0
    while qutip.enr_state_dictionaries(modes, excitations)[0] < system.dimension:
        excitations += 1
    return qutip.enr_identity(modes, excitations)


def _like(identity: Any, matrix: Any) -> Any:
    """The matrix on the identity's space. If that is restricted, no list of `dims` can name it."""
    import qutip

    operator = identity.copy()
    operator.data = qutip.Qobj(matrix).data
    operator.isherm = None
    return operator


def _first(matrices: Operator) -> Any:
    if not isinstance(matrices, Sparse):
        return matrices[0]
    from scipy.sparse import csr_matrix

    return csr_matrix((matrices.values[0], matrices.pattern.arrays), matrices.shape[1:])


class _Steps:
    """A piecewise constant function of time that, unlike a closure, QuTiP can pickle."""

    def __init__(self, grid: Grid, values: Samples) -> None:
        self.inner_edges, self.values = grid.edges[1:-1], values

    def __call__(self, t: float) -> float:
        return self.values[self.inner_edges.searchsorted(t, "right")]
