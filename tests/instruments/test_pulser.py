"""Two atoms, replayed by Pulser's own simulator."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm

import jaxflow as jf

pulser = pytest.importorskip("pulser")
simulation = pytest.importorskip("pulser_simulation")
pytestmark = pytest.mark.filterwarnings("error::jaxflow.errors.Notice")

SPACING = 9.0
X, Y, N = (
    np.kron(h, np.eye(2)) + np.kron(np.eye(2), h)
    for h in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[0, 0], [0, 1]])
)
BLOCKADE = pulser.MockDevice.interaction_coeff / SPACING**6 * np.diag([0, 0, 0, 1])


def unsolved(controls, guess, units):
    problem = jf.Problem(
        system=jf.System(BLOCKADE / 1000, controls),
        grid=jf.Grid.slots(0, 600, 100),
        objective=jf.StateTransfer([1, 0, 0, 0], np.sqrt([0, 0.5, 0.5, 0])),
        guess=list(guess.values()),
        names=list(guess),
        units=jf.Units("ns", units),
    )
    return jf.solve(problem, max_steps=0)


def simulated(*pulses):
    register = pulser.Register({"a": (0, 0), "b": (SPACING, 0)})
    sequence = pulser.Sequence(register, pulser.MockDevice)
    sequence.declare_channel("laser", "rydberg_global")
    for pulse in pulses:
        sequence.add(pulse, "laser")
    result = simulation.QutipEmulator.from_sequence(sequence).run(atol=1e-10, rtol=1e-8)
    return abs(result.get_final_state().full().ravel()[::-1]) ** 2  # Pulser lists r before g.


def amplitude_and_detuning(sign=-1):
    guess = {"omega": lambda t: 2 * np.sin(np.pi * t / 600) ** 2, "delta": lambda t: t / 200 - 1}
    return unsolved([2e-3 * np.pi * X / 2, sign * 2e-3 * np.pi * N], guess, ["MHz", "MHz"])


def test_amplitude_and_detuning():
    solution = amplitude_and_detuning()
    pulse = solution.to_pulser(amplitude="omega", detuning="delta")
    ours = abs(solution.problem.states(solution.pulse)[-1]) ** 2
    assert pulse.duration == 600 and ours.min() > 0.01
    np.testing.assert_allclose(simulated(pulse), ours, atol=2e-4)


def test_a_phase_and_the_pulse_after_it():
    drive = jf.Drive(cos=5e-3 * X / 2, sin=5e-3 * Y / 2)
    guess = {"phi": lambda t: 1 + np.sin(t / 120), "delta": 3}
    solution = unsolved([drive, -1e-3 * N], guess, [None, "rad/us"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*As it is played")
        pulse = solution.to_pulser(amplitude=5, detuning="delta", phase="phi")
    with pytest.warns(jf.Notice) as seen:
        solution.to_pulser(amplitude="5 MHz", detuning="delta", phase="phi")
    assert "a constant 5 rad/µs, and the pulse gets 31.4" in str(seen[0].message)
    final = np.asarray(solution.problem.states(solution.pulse)[-1])
    np.testing.assert_allclose(simulated(pulse), abs(final) ** 2, atol=3e-3)
    later = expm(-0.2j * (BLOCKADE + 5 * X / 2)) @ final
    both = simulated(pulse, pulser.Pulse.ConstantPulse(200, 5, 0, 0))
    np.testing.assert_allclose(both, abs(later) ** 2, atol=5e-3)


def test_what_pulser_cannot_hold():
    solution = amplitude_and_detuning()
    with pytest.raises(jf.InputError, match="'delta' would be lost"):
        solution.to_pulser(amplitude="omega")
    with pytest.warns(jf.Notice), pytest.raises(jf.InputError, match="cannot be negative"):
        solution.to_pulser(amplitude="delta", detuning="omega")
    with pytest.warns(jf.Notice, match="another size or sign"):
        amplitude_and_detuning(+1).to_pulser(amplitude="omega", detuning="delta")
