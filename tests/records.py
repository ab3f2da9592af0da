"""Problems whose shortest pulses are published, each from a plain guess, and their replay."""

import numpy as np

import jaxflow as jf
from tests.reference import propagator

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])


def landau_zener(duration=3.0, slots=100, bound=2.0):
    initial, target = (np.linalg.eigh(X + u * Z)[1][:, 0] for u in (-2, 2))
    return jf.Problem(
        system=jf.System(X, [Z]),
        grid=jf.Grid.slots(0, duration, slots),
        objective=jf.StateTransfer(initial, target),
        bounds=bound and (-bound, bound),
        guess=0.0,
    )


def rydberg(atoms=2, duration=10.0, slots=100, constraints=()):
    """Z on the last atom if all are in 1, under a perfect blockade, by the laser's phase alone.

    The qubits' states come first. One with k atoms in 1 couples by √k to its Rydberg partner.
    """
    n = 2**atoms
    raising = np.zeros((2 * n - 1, 2 * n - 1))
    for state in range(1, n):
        raising[n + state - 1, state] = np.sqrt(state.bit_count()) / 2
    drive = jf.Drive(cos=raising + raising.T, sin=1j * (raising - raising.T))
    return jf.Problem(
        system=jf.System(0 * raising, [drive]),
        grid=jf.Grid.slots(0, duration, slots),
        objective=jf.Gate(np.diag([1] * (n - 1) + [-1]), range(n), free_phases=True),
        constraints=constraints,
        guess=0.0,
    )


def inversion(order=1, duration=10.0, slots=100):
    return jf.Problem(
        system=jf.System(np.zeros((2, 2)), [X / 2, Y / 2]),
        grid=jf.Grid.slots(0, duration, slots),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        constraints=[jf.Amplitude(at_most=1, control="all"), jf.Robust(drift=Z / 2, order=order)],
        guess=[0.5, 0.0],
    )


def replayed(solution, drift=0, scale=1):
    """U(T) by SciPy, with an error in the drift and a factor on the controls."""
    system, functions = (
        solution.problem.system,
        {"operator": np.array, "cos": np.cos, "sin": np.sin},
    )
    terms = [
        (scale * getattr(drive, name), function(row))
        for drive, row in zip(system.controls, solution.pulse, strict=True)
        for name, function in functions.items()
        if getattr(drive, name) is not None
    ]
    return propagator(system.drift + drift, *zip(*terms, strict=True), solution.grid.widths)


def infidelity(solution, **error):
    """1 − J by SciPy. A gate is diagonal, and its free phases are those without the error."""
    goal, whole = solution.problem.objective, replayed(solution, **error)
    if isinstance(goal, jf.StateTransfer):
        return 1 - abs(goal.target.conj() @ whole @ goal.initial) ** 2
    n = len(goal.target)
    nominal, moved = (np.diag(u)[:n] * np.diag(goal.target) for u in (replayed(solution), whole))
    bits = np.array([[1, *map(int, f"{k:0{n.bit_length() - 1}b}")] for k in range(n)])
    phases = np.exp(1j * bits[:, 1:] @ np.angle(nominal[n >> np.arange(1, n.bit_length())]))
    phases *= np.exp(1j * bits @ np.linalg.lstsq(bits, np.angle(nominal / phases))[0])
    return 1 - abs((moved / phases).mean()) ** 2
