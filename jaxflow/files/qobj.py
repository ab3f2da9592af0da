"""A pulse on its system, as QuTiP's time-dependent Hamiltonian."""

from typing import Any

import numpy as np

from jaxflow.dynamics.sparse import Operator, Sparse
from jaxflow.model.equations import equation_of
from jaxflow.model.grid import Grid, Samples, tail_slots
from jaxflow.model.played import edges_with_tail
from jaxflow.model.problem import Problem, at_substeps, of_member, physics_of, resolution_in
from jaxflow.model.signals import magnus
from jaxflow.model.signals.continuous import ContinuousSignal
from jaxflow.model.signals.pieces import Polynomials
from jaxflow.model.stepped.base import not_supported
from jaxflow.model.system import System, origin_of
from jaxflow.solvers.shapes import Pulse

# A coefficient that changes within a slot is a cubic in each of at least so many substeps.
_LEAST_SUBSTEPS = 16


def to_qutip(problem: Problem, pulse: Pulse, member: int) -> Any:
    """One member's H(t), for a problem at a fixed number of substeps."""
    import qutip

    problem, i = of_member(problem, member)
    system = problem.system
    if not isinstance(system, System):
        raise not_supported("to_qutip", system, "It needs matrices. Take solution.waveform(times).")
    count = max(resolution_in(problem).substeps, _LEAST_SUBSTEPS)
    family = physics_of(at_substeps(problem, count)).first
    signal, varying = family.wiring
    equation = equation_of(system, {i: family.members[i]}, [h for h, _ in varying])
    identity = _identity(system)
    drift, *operators = (
        _like(identity, _first(h)) + offset * identity
        for h, offset in zip(equation.terms, equation.offsets[0], strict=True)
    )
    if isinstance(signal, ContinuousSignal):
        steps = _cubics(signal, problem.grid, pulse)
    else:
        steps = _steps(problem.grid, signal(pulse).T)
    driven = [[h, step] for h, step in zip(operators, steps, strict=True)]
    # Compressing would merge operators that differ by less than 1e-12, whatever their units.
    return qutip.QobjEvo([drift, *driven], compress=False)


def _steps(grid: Grid, rows: Pulse) -> list[Any]:
    """Each coefficient holds its value until the next edge."""
    import qutip

    # QuTiP takes edges for evenly spaced if np.allclose says so, as it does for all times
    # below 1e-8, and then reads the wrong slot.
    misread = grid.kind != "slots" and np.allclose(grid.widths[0], grid.widths, 1e-4, 2e-8)
    if misread or tail_slots(grid):
        return [_coefficient(edges_with_tail(grid), row[:, None]) for row in rows]
    return [qutip.coefficient(np.append(row, row[-1]), tlist=grid.edges, order=0) for row in rows]


def _cubics(signal: ContinuousSignal, grid: Grid, pulse: Pulse) -> list[Any]:
    widths = magnus.HALVES * signal.widths[:: magnus.HALVES]
    edges = grid.start + np.append(0, widths.cumsum())
    values = np.asarray(signal.at_nodes(pulse))
    return [_coefficient(edges, row.reshape(len(widths), -1) @ magnus.TO_POWERS) for row in values]


def _coefficient(edges: Samples, polynomials: Polynomials) -> Any:
    import qutip

    lasts = np.diff(edges) > 0  # A tail may end in empty slots.
    pieces = _Pieces(np.append(edges[0], edges[1:][lasts]), polynomials[lasts])
    return qutip.coefficient(pieces, function_style="pythonic")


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


class _Pieces:
    """A piecewise polynomial in time that, unlike a closure, QuTiP can pickle."""

    def __init__(self, edges: Samples, polynomials: Polynomials) -> None:
        self.edges = edges
        self.polynomials = polynomials

    def __call__(self, t: float) -> float:
        n = self.edges[1:-1].searchsorted(t, "right")
        x = (t - self.edges[n]) / (self.edges[n + 1] - self.edges[n])
        return float(np.polyval(self.polynomials[n, ::-1], min(max(x, 0), 1)))
