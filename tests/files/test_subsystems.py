"""Operators and states of named subsystems, against QuTiP's."""

import numpy as np
import pytest

import jaxflow as jf

pytestmark = pytest.mark.quick

qt = pytest.importorskip("qutip")

DEVICE = """
[subsystems]
q = { kind = "qubit" }
c = { kind = "oscillator", levels = 12 }
s = { kind = "spin", spin = 1.5 }
[system]
drift.terms = { "q.Z c.adag c.a" = 0.5, "s.Sz s.Sz" = 2, "q.a s.S+" = "1j", "q.adag s.S-" = "-1j" }
jumps = [{ terms = { c.a = 1 }, rate = 0.25 }]
[time]
stop = 1
slots = 2
[[controls]]
operator.terms = { q.Y = 1, "c.X s.Sy" = 3, "s.Sx q.n" = 4, "c.|2><2|" = 5, "1" = 6 }
guess = 0
[objective]
kind = "state"
initial.kets = { "1 2 3" = 1 }
target.kets = { "0 alpha=0.5j 0" = 1, "1 0 1" = "-2j" }
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "device.toml").write_text(text)
        return jf.load_problem(tmp_path / "device.toml")

    return load


def test_terms_and_kets_are_qutips(load):
    problem = load(DEVICE)
    q, c, s = qt.qeye(2), qt.qeye(12), qt.qeye(4)
    a, spin = qt.destroy(12), {axis: qt.jmat(1.5, axis) for axis in "xyz+"}
    exchange = 1j * (qt.destroy(2) & c & spin["+"])
    drift = 0.5 * (qt.sigmaz() & qt.num(12) & s) + 2 * (q & c & spin["z"] ** 2)
    control = (qt.sigmay() & c & s) + 3 * (q & a + a.dag() & spin["y"]) + 6
    control += 4 * (qt.num(2) & c & spin["x"]) + 5 * (q & qt.fock_dm(12, 2) & s)
    coherent = qt.basis(2, 0) & qt.coherent(12, 0.5j, method="analytic") & qt.basis(4, 0)
    pairs = [
        (problem.system.drift, drift + exchange + exchange.dag()),
        (problem.system.controls[0].operator, control),
        (problem.system.jumps[0], 0.5 * (q & a & s)),
        (problem.objective.initial, qt.basis([2, 12, 4], [1, 2, 3])),
        (problem.objective.target, (coherent - 2j * qt.basis([2, 12, 4], [1, 0, 1])).unit()),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs.full().squeeze(), atol=1e-13)
    assert problem.system.dims == (2, 12, 4)


@pytest.mark.parametrize("levels", [12, 20])  # dense, and sparse
def test_ranges_give_every_combination(load, levels):
    ranges = """
[[ensemble]]
offsets = [{ operator.terms = { q.n = 1 }, start = -1, stop = 3, count = 3 }]
control_scale = { start = 0.9, stop = 1.1, count = 2 }
"""
    problem = load(DEVICE.replace("= 12", f"= {levels}").replace("jumps", "#") + ranges)
    shifts = [(m.drift - problem.system.drift)[-1, -1] for m in problem.ensemble]
    assert shifts == pytest.approx([-1, -1, 1, 1, 3, 3])
    assert [m.control_scale for m in problem.ensemble] == pytest.approx([0.9, 1.1] * 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("q.Y", "qq.Y", "'qq' is no subsystem. Did you mean 'q'"),
        ("q.Y", "s.Y", "'Y' is unknown. This spin has Sx"),
        ("|2><2|", "|12><12|", "'12' is no level"),
        ('"1 2 3"', '"123"', "one label for each of q, c, s"),
        ("alpha=0.5j", "alpha=3", "lies above the last level"),
        ('"1 2 3" = 1', '"1 2 3" = 1, "1  2 3" = -1', "add up to zero"),
        ('"-1j" }', '"1j" }', "not Hermitian"),
        ("spin = 1.5", "spin = 1.2", "subsystems.s.spin"),
        ("levels = 12", "levels = 12000000", "beyond the limit"),
        ("[system]", "[system]\ndims = [96]", "already says it"),
        ("q.Y = 1", "q.Y = nan", "finite"),
        ("guess = 0", "guess = 0\noperator.matrix = [[1]]", "one of matrix, terms and kets"),
    ],
)
def test_a_mistake_is_named(load, old, new, message):
    with pytest.raises(jf.InputError, match=message):
        load(DEVICE.replace(old, new))


LIMITS = """
[subsystems]
q = { kind = "oscillator", levels = 3 }
[system]
drift = { terms = { q.n = 100 }, unit = "MHz" }
[[system.time_dependent]]
operator = { terms = { q.X = 5 }, unit = "MHz" }
coefficient = { shape = "constant", frequency = "50 MHz" }
[time]
stop = "10 ns"
slots = 8
[[controls]]
operator.terms = { q.Y = 1 }
guess = { shape = "sin2", amplitude = "20 MHz" }
[objective]
kind = "gate"
target = [[0, 1], [1, 0]]
subspace = [{ kets = { 0 = 1, 2 = 1 } }, [0, 1, 0]]
free_phases = [2]
[[constraints]]
kind = "amplitude"
at_most = { shape = "sin2", amplitude = "0.01 GHz" }
[[constraints]]
kind = "slew"
order = 2
at_most = "0.001 GHz/ns^2"
[[constraints]]
kind = "ends"
[[constraints]]
kind = "spline"
knots = ["0 ns", "4000 ps", "10 ns"]
degree = 1
carriers = ["100 MHz"]
[[constraints]]
kind = "area"
each = true
equals = 0
[[constraints]]
kind = "objective"
objective = { kind = "running_cost", initial = [1, 0, 0], operator.terms = { q.n = 1 } }
at_most = 0.01
"""


def test_limits_and_states_in_a_file_are_those_of_python(load):
    a, cycle = qt.destroy(3), 2e-3 * np.pi  # from MHz to rad/ns
    drift = [100 * cycle * qt.num(3), [5 * cycle * (a + a.dag()), lambda t: np.cos(50 * cycle * t)]]
    expected = jf.Problem(
        system=jf.System(drift, [1j * cycle * (a.dag() - a)]),
        grid=jf.Grid.slots(0, 10, 8),
        objective=jf.Gate(qt.sigmax(), [np.sqrt([0.5, 0, 0.5]), [0, 1, 0]], free_phases=True),
        guess=lambda t: 20 * np.sin(np.pi * t / 10) ** 2,
        constraints=[
            jf.Amplitude(at_most=lambda t: 10 * np.sin(np.pi * t / 10) ** 2),
            jf.Slew(at_most=1, order=2),
            jf.Ends(),
            jf.Spline([0, 4, 10], 1, [100 * cycle]),
            jf.Area(equals=0),
            jf.Constraint(jf.RunningCost([1, 0, 0], qt.num(3)), at_most=0.01),
        ],
    ).evaluate()
    found = load(LIMITS).evaluate()
    assert found.objective == pytest.approx(expected.objective, abs=1e-12)
    for ours, theirs in zip(found.constraints, expected.constraints, strict=True):
        assert (ours.name, ours.drift) == (theirs.name, pytest.approx(theirs.drift))
