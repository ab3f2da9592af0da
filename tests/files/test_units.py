import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

from jaxflow.errors import InputError
from jaxflow.files import units

pytestmark = pytest.mark.quick

TAU = math.tau


@pytest.mark.parametrize(
    ("quantity", "unit", "expected"),
    [
        ("12578.95 cm^-1", "hartree", 0.0573139133),
        ("12578.95 1/cm", "rad/fs", 12578.95 * TAU * constants.c * 1e-13),
        ("1 cm-1", "GHz", 29.9792458),
        ("1 cm⁻¹", "meV", 0.1239841984),
        (f"{7.61 * 2**0.5} D", "e·a0", 4.23416156),
        ("1 debye", "C m", 3.33564095e-30),
        ("1 fs", "au_time", 41.3413733),
        ("1eV", "rad/s", constants.e / constants.hbar),
        ("1 GHz", "rad/ns", TAU),
        ("1 au_field", "MV/cm", 5142.20675),
        ("2 µs", "nanoseconds", 2000),
        ("−3 mT", "G", -30),
        ("1 (V/m)^2*fs", "(V/cm)**2*ps", 1e-7),
        ("1 V/m*fs", "V*s/m", 1e-15),
        ("1 rad", "MHz*ns", 1000 / TAU),
        ("0.5/us", "1/ns", 5e-4),
        ("1 us^(-1/2)", "1/sqrt(ns)", 1e-3**0.5),
        ("1 au_dipole*au_field", "hartree", 1),
    ],
)
def test_convert(quantity, unit, expected):
    assert units.convert(quantity, unit) == pytest.approx(expected, rel=1e-8, abs=0)


def test_prefixes_and_equal_units_are_exact():
    assert units.factor("ns", "ps") == 1000
    assert units.factor("D*MV/cm", "D*MV/cm") == 1
    assert units.split(" 250fs ") == (250, "fs")
    assert units.split("3") == (3, "")


def test_factors_for_a_problem():
    assert units.factor("MHz", "rad/us") == pytest.approx(TAU)
    assert units.factor("", "rad/ns/MHz") == pytest.approx(TAU / 1000)
    assert units.factor("GHz/V", "rad/ns/mV") == pytest.approx(TAU / 1000)
    assert units.factor("GHz", "rad/ns") == pytest.approx(TAU)
    assert units.factor("D", "rad/au_time/au_field") == pytest.approx(0.3934302697)
    assert units.rate_factor("1/us", "ns") == pytest.approx(1e-3)
    assert units.rate_factor("meV", "ps") == pytest.approx(1.519267448)
    assert units.jump_factor("1/sqrt(us)", "ns") == pytest.approx(1e-3**0.5)
    with pytest.raises(InputError, match="2π"):
        units.rate_factor("kHz", "ns")
    with pytest.raises(InputError, match="square root"):
        units.jump_factor("1/us", "ns")


@pytest.mark.parametrize(
    ("quantity", "unit", "message"),
    [
        ("5 1/ns", "rad/ns", "cycles or radians"),
        ("5 GHz", "1/ns", "cycles or radians"),
        ("5 V", "fs", "different things"),
        ("5", "fs", "pure number"),
        ("5 mhz", "GHz", "'mHz' or 'MHz'"),
        ("5 a.u.", "fs", "au_time"),
        ("1,5 ns", "fs", "decimal point"),
        ("1 000 ns", "fs", "decimal point"),
        ("1 V/m s", "V/m*s", "Cannot read"),
        ("9**9**9", "fs", "Cannot read"),
        ("1 s^9^9^9", "fs", "Cannot read"),
        ("1 (Es^12)^12", "(s^12)^12", "out of range"),
        ("1e300 Es", "as", "too large"),
        ("nan fs", "fs", "not a quantity"),
        (5, "fs", "not a quantity"),
    ],
)
def test_refusals(quantity, unit, message):
    with pytest.raises(InputError, match=message):
        units.convert(quantity, unit)


PIECES = ["eV", "s", "a0", "Hz", "^", "12", "-9", "(", ")", "/", "*", "sqrt", "1", "0", " "]
UNITS = st.text(max_size=8) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(UNITS, UNITS)
def test_any_text_converts_or_is_refused(unit, to):
    with contextlib.suppress(InputError):
        assert math.isfinite(units.convert(f"2 {unit}", to))
