"""Bruker shapes as other programs write them."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf

pytestmark = pytest.mark.quick

GRADIENT = "##$SHAPE_EXMODE= Gradient\n##XYDATA= (X++(Y..Y))\n"
POINTS = "##XYPOINTS= (XY..XY)\n"
SPINACH = "##ORIGIN= SPINACH\n##XYPOINTS= (XY..XY..)\n10000 0\n5000 90\n"
PHASE = {"full_scale": 5}
KILOHERTZ = {"units": ["kHz", "kHz"]}


@pytest.mark.parametrize(
    ("body", "names", "options", "expected", "notice"),
    [
        (GRADIENT + "-0.25\n1\n", "g", {"full_scale": 2}, [[-0.5, 2]], None),
        (GRADIENT + "-0.25\n1\n", "g", {}, [[-0.25, 1]], None),
        ("##XYDATA= (X++(Y..Y))\n0.5\n1.00002\n", "g", {"full_scale": 2}, [[1, 2.00004]], None),
        (GRADIENT + "25\n100\n", "g", {"full_scale": 2}, [[0.5, 2]], "reaches 100"),
        ("##$SHAPE_EXMODE= Gradient\n" + POINTS + "0.5, 0\n1, 180\n", "g", {"full_scale": 2},
         [[1, -2]], None),
        (POINTS + "0.5, 0\n1, 0\n", "x", {"full_scale": 200}, [[1, 2]], None),
        (SPINACH, "xy", KILOHERTZ, [[10, 0], [0, 5]], None),
        (SPINACH, "xy", KILOHERTZ | {"full_scale": "10 kHz"}, [[10, 0], [0, 5]], None),
        (SPINACH, "xy", {"units": ["rad/ms"] * 2}, np.diag([20, 10]) * np.pi, None),
        (SPINACH, "xy", {}, [[1e4, 0], [0, 5e3]], "(Hz)"),
        (POINTS + "10000, 0\n5000, 90\n", "xy", {"full_scale": 10}, [[10, 0], [0, 5]],
         "no percentages"),
        (POINTS + "100, 90\n100, 180\n", ["phi"], PHASE | {"columns": "phase"},
         [[np.pi / 2, np.pi]], "radians"),
        (POINTS + "100, 90\n100, 180\n", ["phase"], PHASE, [[np.pi / 2, np.pi]], "radians"),
    ],
)  # fmt: skip
def test_the_scale_is_that_of_the_shapes_kind(tmp_path, body, names, options, expected, notice):
    path = tmp_path / "shape"
    path.write_text(f"##TITLE= a\n##JCAMP-DX= 5.00\n##DATA TYPE= Shape Data\n{body}##END\n")
    with warnings.catch_warnings(record=True, action="always") as seen:
        pulse = jf.read_pulse(path, jf.Grid.slots(0, 1, 2), list(names), **options)
    assert_allclose(pulse, expected, atol=1e-12)
    said = " ".join(str(w.message) for w in seen)
    assert "Set full_scale" not in said
    assert notice is None or notice in said
