"""Wave packets in problem files."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import constants

import jaxflow as jf
from jaxflow.files.saved import records

FILE = """
[wavepacket]
x = { start = "-2000 nm", stop = "2 um", points = 64 }
mass = "87 amu"

[[wavepacket.potential]]
shape = "harmonic"
frequency = "1 kHz"
moved = "shift"

[time]
stop = "1 ms"
slots = 2

[[controls]]
name = "shift"
guess = "100 nm"

[objective]
kind = "observable"
initial = { gaussian = { width = "0.3 um", wavenumber = "2 rad/um" } }
operator = { shape = "polynomial", coefficients = [0, 1], width = "1 um" }
"""
TERM = "[[wavepacket.potential]]\n"
X = np.linspace(-2, 2, 64, endpoint=False)
MASS = 87 * constants.atomic_mass / constants.hbar * 1e-9  # in ms/um²
KILOHERTZ = 2 * np.pi  # in rad/ms


@pytest.fixture
def load(tmp_path):
    def loaded(more="", text=FILE, **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content, "utf-8")
        (tmp_path / "problem.toml").write_text(text + more, "utf-8")
        return jf.load_problem(tmp_path / "problem.toml")

    return loaded


def added(problem):
    """The potential under a shift of 100 nm, less the trap."""
    trap = MASS * (KILOHERTZ * (X - 0.1)) ** 2 / 2
    return problem.system.potential(X, np.array([100.0]), 0) - trap


def test_an_atom_in_its_units_swings_as_a_point_would_and_is_saved_whole(load):
    problem = load(text=FILE.replace("1 ms", "0.25 ms"))
    expected = 0.1 + 2 / (MASS * KILOHERTZ)
    assert problem.evaluate().objective == pytest.approx(expected, abs=1e-6)
    loaded = records.rebuild(records.describe(problem))
    assert loaded.evaluate().objective == pytest.approx(expected, abs=1e-6)
    assert loaded.units.length == "um"


PROFILE = 'amplitude = "2 kHz"\nwidth = "500 nm"\ncenter = "0.25 um"\n'
S = (X - 0.25) / 0.5


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ('"gaussian"', np.exp(-(S**2) / 2)),
        ('"gaussian"\nmoved = "shift"', np.exp(-((S - 0.2) ** 2) / 2)),
        ('"morse"', (1 - np.exp(-S)) ** 2),
        ('"mecke"', S * np.exp(-S)),
        ('"lattice"', np.sin(np.pi * S) ** 2),
        ('"coulomb"', (1 + S**2) ** -0.5),
        ('"polynomial"\ncoefficients = [1, 0, 3]', 1 + 3 * S**2),
    ],
)
def test_each_shape(load, shape, expected):
    problem = load(f"{TERM}{PROFILE}shape = {shape}")
    assert_allclose(added(problem), 2 * KILOHERTZ * expected, rtol=1e-12, atol=1e-9)


def test_an_absorber_and_a_term_that_a_control_multiplies(load):
    absorber = 'shape = "absorber"\namplitude = "48 nK"\nwidth = "0.5 um"\n'
    tilt = 'shape = "gaussian"\ntimes = "shift"\namplitude = "3 kHz/um"\nwidth = "1 um"\n'
    found = added(load(f"{TERM}{absorber}{TERM}{tilt}"))
    rate = 48e-12 * constants.k / constants.hbar
    assert_allclose(found.imag, -rate * (2 * abs(X) - 3).clip(0) ** 2, atol=1e-9)
    assert_allclose(found.real, 0.3 * KILOHERTZ * np.exp(-(X**2) / 2), atol=1e-9)


def test_a_table_is_a_spline_that_a_control_may_move(load):
    rows = "".join(f"{x**3},{1000 * x}\n" for x in range(3, -4, -1))
    table = 'shape = "table"\nfile = "well.csv"\nmoved = "shift"'
    problem = load(TERM + table, well="V (kHz),x (nm)\n" + rows)
    assert_allclose(added(problem), KILOHERTZ * (X - 0.1) ** 3, atol=1e-9)


def test_a_member_restates_the_packet_and_gets_its_own_eigenstates(load):
    text = re.sub("initial = .*", 'initial = { eigenstate = 0, at = { shift = "0.5 um" } }', FILE)
    (member,) = load('[[ensemble]]\nwavepacket.mass = "174 amu"', text).ensemble
    density = abs(member.objective.initial) ** 2
    assert density @ (X - 0.5) ** 2 == pytest.approx(1 / (4 * MASS * KILOHERTZ))


TABLE = TERM + 'shape = "table"\nunit = "kHz"\nposition_unit = "um"\n'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('mass = "87 amu"', "", "wavepacket.mass: it is missing"),
        ('"87 amu"', "87", "wavepacket.mass: 87 has no unit"),
        ('"87 amu"', '"87 um"', "wavepacket.mass: Cannot convert"),
        ('"2 um"', '"-3 um"', "wavepacket.x.stop: -3 must be greater"),
        ('"harmonic"', '"harmonik"', "Did you mean 'harmonic'"),
        ('moved = "shift"', 'moved = "shif"', "potential[0].moved: 'shif' is unknown"),
        ('moved = "shift"', "", "controls[0]: it does nothing"),
        ('"100 nm"', '"100 V"', "potential[0].moved: Cannot convert"),
        ('name = "shift"', 'name = "shift"\noperator = [[0]]', "a wave packet has no operators"),
        ("[time]", "[system]\ndrift = 1\n[time]", "takes the place of [system]"),
        ('"2 rad/um"', '"200 rad/um"', "needs more points"),
        (
            "[time]",
            TABLE + "positions = [-1, 2]\nvalues = [0, 1]\n[time]",
            "does not cover the box",
        ),
        ("[time]", TABLE + "positions = [2, 2]\nvalues = [0, 1]\n[time]", "different positions"),
        ("[time]", "[[ensemble]]\ndrift = [[0]]\n[time]", "a drift or its offsets with the system"),
    ],
)
def test_a_fault_is_named(load, old, new, message):
    with pytest.raises(jf.InputError, match=re.escape(message)):
        load(text=FILE.replace(old, new))


def test_a_chemists_units():
    assert jf.convert("1 kcal/mol", "cm^-1") == pytest.approx(349.755, abs=1e-3)
    assert jf.convert("1 Angstrom", "bohr") == pytest.approx(1.889726, abs=1e-6)
    assert jf.convert("1 Da", "au_mass") == pytest.approx(1822.888, abs=1e-3)
