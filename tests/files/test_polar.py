"""Amplitudes and phases are not quadratures."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf

pytestmark = pytest.mark.quick

A = np.array([500, 400, 500, 100.5])
DEGREES = np.array([90, 180, 270, 33.5])
RADIANS = np.radians(DEGREES)
XY = np.array([A * np.cos(RADIANS), A * np.sin(RADIANS)])
T = np.arange(4)


def rows(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("text", "names", "options", "expected"),
    [
        (rows(A, DEGREES), "xy", {}, XY),
        (rows(A, RADIANS), "xy", {"polar": "rad"}, XY),
        (rows(T, A, DEGREES), "xy", {}, XY),
        (rows(T, T + 1, A, DEGREES), "xy", {}, XY),
        (rows(*np.array([A, DEGREES]).T), "xy", {}, XY),
        (rows(A, DEGREES, 2 * A, -DEGREES), "xyuv", {}, [*XY, 2 * XY[0], -2 * XY[1]]),
        (rows(DEGREES, A, 0 * A + 1), "xy", {"columns": [2, 1]}, XY),
        ("phase t amp\n" + rows(DEGREES, T, A), "xy", {}, XY),
        ("phi,B1 (kHz)\n" + rows(DEGREES, A).replace(" ", ","), "xy", {"units": ["Hz"] * 2},
         1000 * XY),
        ("# format: amplitude (Hz)/phase (deg).\n" + rows(A, DEGREES), "xy", {}, XY),
        (rows(A, DEGREES), "xy", {"full_scale": 0.5}, XY / 2),
        (rows(A, DEGREES), ["b", "phase"], {"full_scale": 0.5}, [A / 2, RADIANS]),
        (rows(A, DEGREES), "uv", {"units": ["deg", "Hz"]}, [DEGREES, A]),
        (rows(A, [0, 180, 360, -180]), "x", {}, [A * [1, -1, 1, -1]]),
        (rows(A, 0 * A), "xy", {}, [A, 0 * A]),
        (str({"phase": DEGREES.tolist(), "amp": A.tolist()}).replace("'", '"'), "xy", {}, XY),
    ],
)  # fmt: skip
def test_pairs_become_controls(read_noticed, text, names, options, expected):
    pulse, notices = read_noticed(text, names, **{"polar": "deg"} | options)
    assert_allclose(pulse, expected, atol=1e-9)
    assert "polar" not in notices


@pytest.mark.parametrize(
    ("text", "names", "options", "message"),
    [
        (rows(A, DEGREES), "xy", {"polar": True}, '"deg" or "rad", not True'),
        (rows(A, DEGREES), "x", {}, "two quadratures"),
        (rows(A, DEGREES), ["phase"], {}, "an angle alone"),
        (rows(T, A), "xy", {}, "rises like a time"),
        (rows(A + 1j), "xy", {}, "leave polar out"),
        ("re im\n" + rows(*XY), "xy", {}, "Leave polar out"),
        ("amp phase/rad\n" + rows(A, RADIANS), "xy", {}, "is in 'rad'"),
        ("amp phase\n" + rows(A, DEGREES), "xy", {"columns": [2, 1]}, "'phase' is a phase"),
        ("amp phase\n" + rows(A, DEGREES), "xyuv", {}, "4 are needed"),
        ("amp phase\n" + rows(A, DEGREES), "xy", {"polar": None}, "set polar"),
    ],
)
def test_contradictions_are_refused(read_noticed, text, names, options, message):
    with pytest.raises(jf.InputError, match=message):
        read_noticed(text, names, **{"polar": "deg"} | options)


@pytest.mark.parametrize(
    ("text", "second", "told"),
    [
        ("", DEGREES, True),
        ("", DEGREES - 180, True),
        ("# a shape\n# the amplitude and then the phase\n", RADIANS, True),
        ("# B1/Hz ph0/rad\n", RADIANS, True),
        ("x y\n", DEGREES, False),
        ("# the in-phase part comes first\n", RADIANS, False),
        ("", XY[1], False),
    ],
)
def test_a_notice_names_the_option(read_noticed, text, second, told):
    pulse, notices = read_noticed(text + rows(A, second), "xy")
    assert_allclose(pulse, [A, second])
    assert ("set polar" in notices) == told


def test_degrees_become_radians_for_a_control_without_a_unit(read_noticed):
    pulse, notices = read_noticed("phi/deg\n" + rows(DEGREES), ["phi"])
    assert_allclose(pulse, [RADIANS])
    assert "converted to radians" in notices


@pytest.mark.filterwarnings("ignore::jaxflow.Notice")
@pytest.mark.parametrize(
    ("second", "expected"),
    [("operator = [[1, 0], [0, -1]]", XY), ("cos = [[0, 1], [1, 0]]", [A, RADIANS])],
)
def test_a_guess_in_a_problem_file(tmp_path, second, expected):
    Path(tmp_path, "shape.rf").write_text(rows(A, DEGREES))
    guess = 'guess = { file = "shape.rf", polar = "deg" }'
    Path(tmp_path, "p.toml").write_text(f"""
        time = {{ stop = 4, slots = 4 }}
        system.drift = [[0, 0], [0, 1]]
        objective = {{ kind = "state", initial = [1, 0], target = [0, 1] }}
        controls = [{{ operator = [[0, 1], [1, 0]], {guess} }}, {{ {second}, {guess} }}]
    """)
    assert_allclose(jf.load_problem(tmp_path / "p.toml").guess, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("t_start,t_end,phase (deg)\n0,1,340\n1,2,10\n", {"slots": 1, "span": "stretch"}, [355]),
        ("t,phase (deg)\n0,-174\n2,146\n", {"slots": 2}, [176, 156]),
        ("t,phase (deg)\n0,170\n1,-150\n2,-130.5\n", {"slots": 2}, [-170, -140.25]),
        ("t,phase (deg)\n0,0\n2,720\n", {"slots": 2}, [180, 540]),  # It counts its turns.
        ("t,phase (deg)\n0,350\n1,10\n", {"slots": 2}, [350, 10]),
    ],
)
@pytest.mark.parametrize(("unit", "degree"), [("deg", 1), (None, np.pi / 180)])
def test_a_wrapped_phase_is_resampled_the_short_way(
    read_noticed, text, options, expected, unit, degree
):
    pulse, _ = read_noticed(text, ["phase"], units=[unit], **options)
    assert_allclose(pulse[0] / degree, expected)


def test_a_control_that_is_no_angle_is_not_unwrapped(read_noticed):
    assert_allclose(read_noticed("t,x\n0,6.0\n2,0\n", slots=2)[0], [[4.5, 1.5]])


@pytest.mark.parametrize("options", [{}, {"polar": "deg"}, {"full_scale": 1}])
def test_an_amplitude_in_decibels_is_refused(read_noticed, options):
    with pytest.raises(jf.InputError, match="decibels"):
        read_noticed("amp (dBm);phase (deg)\n-6;90\n0;180\n", "xy", slots=2, **options)


@pytest.mark.parametrize(("unit", "phases"), [("Deg", DEGREES), ("DEG", DEGREES), ("Rad", RADIANS)])
def test_the_unit_of_an_angle_in_any_case(read_noticed, unit, phases):
    text = f"Amp,Phase ({unit})\n" + rows(A, phases).replace(" ", ",")
    assert_allclose(read_noticed(text, "xy")[0], XY, atol=1e-9)
    assert_allclose(read_noticed(text, ["amp", "phase"])[0], [A, RADIANS])


@pytest.mark.parametrize("heading", ["phase", "phase (Grad)", "phase (deg.)"])
def test_degrees_that_no_known_unit_states_are_noticed(read_noticed, heading):
    pulse, notices = read_noticed(f"{heading}\n" + rows(DEGREES), ["phase"])
    assert_allclose(pulse, [DEGREES])
    assert "'phase (deg)'" in notices
    assert "degrees" not in read_noticed(f"{heading}\n" + rows(RADIANS), ["phase"])[1]
