"""Random constrained transfers that have a known solution with J = 1, and an infeasible guess."""

import numpy as np
from scipy.linalg import expm

import jaxflow as jf
from tests.reference import hermitian

SLOTS, DURATION = 60, 8.0


def random_problem(seed, time_unit=1.0):
    """Three to five levels and one or two controls, each with area, fluence and carrier area.

    The target and the constraints' values are those of a hidden smooth pulse. The guess is another
    such pulse, at a third of the amplitude. `time_unit` multiplies all times and divides all rates.
    """
    random = np.random.default_rng(seed)
    d, controls = 3 + seed % 3, 1 + seed % 2
    drift, operators = hermitian(random, d), [hermitian(random, d) for _ in range(controls)]
    times, width = (np.arange(SLOTS) + 0.5) * DURATION / SLOTS, DURATION / SLOTS
    waves = np.cos(np.pi * np.arange(8)[:, None] * times / DURATION)
    hidden, guess = random.normal(size=(2, controls, 8)) @ waves / 2

    initial = target = np.eye(d)[0]
    for step in expm(-1j * width * (drift + np.tensordot(hidden.T, operators, 1))):
        target = step @ target
    constraints = [
        constraint
        for k, u in enumerate(hidden)
        for constraint in (
            jf.Area(control=k, equals=width * u.sum()),
            jf.Fluence(control=k, equals=width * u @ u / time_unit),
            jf.CarrierArea(1 / time_unit, control=k, equals=width * u @ np.cos(times)),
        )
    ]
    return jf.Problem(
        system=jf.System(drift / time_unit, operators),
        grid=jf.Grid.slots(0, DURATION * time_unit, SLOTS),
        objective=jf.StateTransfer(initial, target),
        constraints=constraints,
        guess=guess / 3 / time_unit,
    )
