"""Two atoms, replayed by Pulser's own simulator."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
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


ONE_X, ONE_Y, ONE_N = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[0, 0], [0, 1]]])
TILTED = np.array([0.6, 0.8 * np.exp(1j)])  # in (g, r). Its overlap shows every sign.


def atom(drift, controls, guess, duration=0.4, flip=False, coefficients=None, **changes):
    """One atom in µs. With `flip`, its states are in Pulser's order; the operators are as given."""
    order = slice(None, None, -1 if flip else 1)
    arguments = {
        "system": jf.System(drift, controls, coefficients=coefficients),
        "grid": jf.Grid.slots(0, duration, 20),
        "objective": jf.StateTransfer(np.array([1, 0])[order], TILTED[order]),
        "guess": list(guess.values()),
        "names": list(guess),
        "units": jf.Units("us"),
    }
    return jf.solve(jf.Problem(**arguments | changes), max_steps=0)


def emulated(pulse, device=pulser.MockDevice, target=TILTED):
    """The overlap with a target in (g, r), after the pulse and its phase shift."""
    atoms = {"a": (0, 0), "b": (SPACING, 0)} if len(target) == 4 else {"a": (0, 0)}
    sequence = pulser.Sequence(pulser.Register(atoms), device)
    sequence.declare_channel("laser", "rydberg_global")
    sequence.add(pulse, "laser")
    modulates = bool(device.channels["rydberg_global"].mod_bandwidth)
    emulator = simulation.QutipEmulator.from_sequence(
        sequence, with_modulation=modulates, evaluation_times="Minimal"
    )
    state = emulator.run(atol=1e-10, rtol=1e-8).get_final_state().full().ravel()[::-1]
    excited = np.array([0, 1, 1, 2][: len(state)])
    return abs(np.vdot(target, state * np.exp(-1j * pulse.post_phase_shift * excited))) ** 2


def report_of(solution, **options):
    with warnings.catch_warnings(action="ignore", category=jf.Notice):
        return solution.pulser_report(**options)


def changes(report):
    return [notice.partition(":")[0] for notice in report.notices if "As it is" not in notice]


def bump(t):
    return 9 * np.sin(np.pi * t / 0.4) ** 2


def chirp(t):
    return 30 * (t - 0.1)


def polar(u, t):
    return jnp.stack([u[0] * jnp.cos(u[1]), u[0] * jnp.sin(u[1])])


@pytest.mark.parametrize(
    ("drift", "controls", "guess", "more", "changed"),
    [
        ([0 * ONE_N, [-ONE_N, chirp]], [ONE_X / 2], {"amplitude": bump}, {}, []),
        (lambda t: chirp(t) * (0.5 * np.eye(2) - ONE_N) + bump(t) * ONE_Y / 5, [ONE_X / 2],
         {"amplitude": bump}, {}, []),
        (3 * ONE_N, [ONE_X / 2, -ONE_N], {"amplitude": bump, "detuning": chirp}, {}, []),
        (0 * ONE_N, [ONE_X, ONE_N], {"amplitude": bump, "detuning": chirp}, {},
         ["amplitude", "detuning"]),
        (0 * ONE_N, [ONE_X / 2, ONE_N - np.eye(2)], {"amplitude": bump, "detuning": chirp},
         {"flip": True}, []),
        (0 * ONE_N, [ONE_X / 2, -ONE_Y / 2], {"amplitude": bump, "phase": lambda t: 4 * t},
         {"flip": True, "coefficients": polar}, []),
        (0 * ONE_N, [ONE_X / 2, ONE_Y / 2], {"amplitude": bump, "phase": lambda t: 4 * t},
         {"flip": True, "coefficients": polar}, ["phase"]),
        (0 * ONE_N, [jf.Drive(ONE_X / 2, squared=ONE_N / 9)], {"amplitude": bump}, {}, []),
    ],
)  # fmt: skip
def test_pulser_gets_the_problems_hamiltonian(drift, controls, guess, more, changed):
    solution = atom(drift, controls, guess, **more)
    report = report_of(solution, **{role: role for role in guess})
    assert changes(report) == changed
    assert report.level_order == ("rg" if "flip" in more else "gr")
    assert report.objective == pytest.approx(solution.objective, abs=2e-3)
    # The emulator joins the samples by a spline, and so drops half of the last one.
    assert emulated(report.pulse) == pytest.approx(report.objective, abs=3e-3)


@pytest.mark.parametrize(("flip", "sign"), [(False, 1), (False, -1), (True, 1), (True, -1)])
def test_the_sign_of_y_goes_with_the_level_order(flip, sign):
    drive = jf.Drive(cos=2.5 * ONE_X, sin=sign * 2.5 * ONE_Y)
    solution = atom(0 * ONE_N, [drive], {"phi": lambda t: 1 + 4 * t}, flip=flip)
    report = report_of(solution, amplitude=5, phase="phi")
    assert changes(report) == ([] if flip == (sign < 0) else ["phase"])
    assert emulated(report.pulse) == pytest.approx(solution.objective, abs=2e-3)


def test_an_order_in_doubt_is_asked_for():
    solution = atom(0 * ONE_N, [ONE_X / 2, ONE_N - np.eye(2) / 2], {"omega": bump, "delta": 2})
    roles = {"amplitude": "omega", "detuning": "delta"}
    with pytest.raises(jf.InputError, match="level_order"):
        solution.to_pulser(**roles)
    for order, detuning in [("gr", -2), ("rg", 2)]:
        pulse = report_of(solution, **roles, level_order=order).pulse
        np.testing.assert_allclose(np.asarray(pulse.detuning.samples), detuning)


def test_a_level_that_two_atoms_share_keeps_the_rabi_frequency_of_one():
    solution = atom(0 * ONE_N, [ONE_X / np.sqrt(2)], {"omega": 3})
    np.testing.assert_allclose(
        np.asarray(solution.to_pulser(amplitude="omega").amplitude.samples), 3
    )


@pytest.mark.parametrize(
    ("drift", "controls", "message"),
    [
        ([BLOCKADE, [np.diag([0, 0, 1, 1]), np.cos]], [X / 2, -N], "drift's change in time"),
        ([0 * N, [BLOCKADE, np.cos]], [X / 2, -N], "drift's change in time"),
        (np.kron(ONE_X, np.eye(2)), [X / 2, -N], "the drift is not"),
        (BLOCKADE, [X / 2, np.diag([0, 0, -1, -1])], "'delta' is not"),
        (BLOCKADE, [X / 2 + np.kron(ONE_X, np.eye(2)) / 20, -N], "more strongly"),
    ],
)
def test_another_hamiltonian_is_refused(drift, controls, message):
    objective = jf.StateTransfer([1, 0, 0, 0], [0, 0, 0, 1])
    solution = atom(drift, controls, {"omega": 1, "delta": 1}, objective=objective)
    with pytest.raises(jf.InputError, match=message):
        solution.to_pulser(amplitude="omega", detuning="delta")


def test_two_atoms_through_the_modulation():
    solution = amplitude_and_detuning()
    with pytest.warns(jf.Notice, match="J is .* 8 MHz"):
        report = solution.pulser_report(
            amplitude="omega", detuning="delta", device=pulser.AnalogDevice
        )
    # This device's atoms are in another Rydberg level than the problem's.
    device = replace(pulser.AnalogDevice, rydberg_level=pulser.MockDevice.rydberg_level)
    played = emulated(report.pulse, device, np.sqrt([0, 0.5, 0.5, 0]))
    assert report.objective == pytest.approx(played, abs=1e-5)
    assert abs(played - solution.objective) > 1e-3


@pytest.mark.parametrize("device", [pulser.AnalogDevice, pulser.DigitalAnalogDevice])
def test_a_step_of_the_phase_within_a_devices_limits(device):
    drive = jf.Drive(cos=4 * ONE_X, sin=4 * ONE_Y)
    solution = atom(-ONE_N, [drive], {"phi": lambda t: 2.5 * (t > 0.15)}, duration=0.3012)
    report = report_of(solution, amplitude=8, phase="phi", device=device)
    assert report.pulse.duration == 304 and report.pulse.post_phase_shift == 0
    assert not np.asarray(report.pulse.amplitude.samples)[-2:].any()
    tolerance = 2e-4 if device is pulser.AnalogDevice else 3e-3  # Its edges are sharp.
    assert emulated(report.pulse, device) == pytest.approx(report.objective, abs=tolerance)
    assert f"J is {report.objective:.9g}" in report.notices[-1]


def test_the_modulation_takes_the_place_of_a_filter():
    roles = {"amplitude": "omega", "detuning": "delta", "device": pulser.AnalogDevice}
    filtered = jf.Drive(ONE_X / 2, time_constant=0.03)
    report = report_of(atom(0 * ONE_N, [filtered, -ONE_N], {"omega": bump, "delta": 3}), **roles)
    assert emulated(report.pulse, pulser.AnalogDevice) == pytest.approx(report.objective, abs=1e-5)
    assert "8 MHz" in report.notices[-1]


def test_an_ensemble_keeps_its_errors():
    members = [jf.Member(control_scale=[1.1, 0.8]), jf.Member(drift=5 * ONE_N, weight=2)]
    guess = {"omega": bump, "delta": chirp}
    solution = atom(3 * ONE_N, [ONE_X / 2, -ONE_N], guess, ensemble=members)
    report = solution.pulser_report(amplitude="omega", detuning="delta")
    np.testing.assert_allclose(report.evaluation.members, solution.members, atol=1e-10)


@pytest.mark.parametrize(
    ("guess", "duration", "limit"),
    [
        ((13, 0), 0.1, "max_amp is 12.566"),
        ((1, -130), 0.1, "max_abs_detuning is 125.66"),
        ((1, 0), 6.1, "max_sequence_duration is 6000"),
        ((1, 0), 0.012, "min_duration is 16"),
    ],
)
def test_a_devices_limit_is_named(guess, duration, limit):
    solution = atom(0 * ONE_N, [ONE_X / 2, -ONE_N], dict(zip("ab", guess, strict=True)), duration)
    with pytest.raises(jf.InputError, match=limit):
        solution.to_pulser(amplitude="a", detuning="b", device=pulser.AnalogDevice)


@pytest.mark.parametrize("more", [{}, {"phase": "Q"}, {"detuning": "Q"}])
def test_quadratures_are_told_of_an_amplitude_and_a_phase(more):
    solution = atom(0 * ONE_N, [ONE_X / 2, ONE_Y / 2], {"I": bump, "Q": 1})
    with pytest.raises(jf.InputError, match=r"quadratures.*coefficients"):
        solution.to_pulser(amplitude="I", **more)


def test_finer_samples_of_a_chirp_are_no_fault():
    gains = []
    for sign in (1, -1):
        drift = [0 * ONE_N, [sign * ONE_N, chirp]]
        solution = atom(drift, [ONE_X / 2], {"omega": bump})
        report = report_of(solution, amplitude="omega")
        gains.append(report.objective - solution.objective)
        assert "phase" not in str(report.notices) + str(report)
    assert max(gains) > 1e-5


def test_the_report_names_a_phase_shift():
    solution = atom(
        0 * ONE_N, [jf.Drive(cos=ONE_X, sin=ONE_Y)], {"phi": lambda t: -1.0 * (t > 0.2)}
    )
    assert "post_phase_shift of 1 rad" in str(report_of(solution, amplitude=2, phase="phi"))
