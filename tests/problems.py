"""Small problems that several test files share, so that they share compilations too."""

import numpy as np

import jaxflow as jf
from tests import reference

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def qubit(**changes):
    """Flip a qubit, from a guess that is off its two constraints."""
    arguments = {
        "system": jf.System(-Z / 2, [X]),
        "grid": jf.Grid.slots(0, 5, 40),
        "objective": jf.StateTransfer([1, 0], [0, 1]),
        "constraints": [jf.Area(equals=0), jf.Fluence(equals=1.5)],
        "guess": lambda t: 0.3 * np.cos(t),
    }
    return jf.Problem(**{**arguments, **changes})


def limited(fluence, **changes):
    """The same with another fluence. Below about 0.9, J = 1 is out of reach."""
    return qubit(constraints=[jf.Area(equals=0), jf.Fluence(equals=fluence)], **changes)


def detuned():
    """The same for more detunings than one pulse can serve, so that a run is long."""
    return qubit(ensemble=[jf.Member(drift=-k * Z / 2) for k in np.linspace(0.2, 3, 7)])


def replayed(problem, pulse, widths=None):
    """J of a state transfer, by SciPy."""
    system, objective = problem.system, problem.objective
    operators = [drive.operator for drive in system.controls]
    widths = problem.grid.widths if widths is None else widths
    total = reference.propagator(system.drift, operators, pulse, widths)
    return abs(objective.target.conj() @ total @ objective.initial) ** 2


def assert_same_run(one, other, tolerance=0.0):
    assert (one.status, one.steps, one.rejected) == (other.status, other.steps, other.rejected)
    scale = np.abs(other.pulse).max()
    np.testing.assert_allclose(one.pulse, other.pulse, rtol=0, atol=tolerance * scale)
    np.testing.assert_allclose(one.history.objective, other.history.objective, 0, tolerance)
