import numpy as np
import pytest

from jaxflow.errors import InputError
from jaxflow.files.problems.matrices import read_matrix
from jaxflow.files.pulses.cells import parse_complex

pytestmark = pytest.mark.quick

MATRIX = np.array([[1.5, 0.5 - 1j], [0.5 + 1j, -2]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5,0.5-1j\n0.5+1j,-2", MATRIX),
        ("Drift\n1,5;0,5-1i;\n\n0,5+i;-2;\n", MATRIX),
        ("% MATLAB\n 1.5 + 0i   0.5 - 1i\n 0.5 + 1i  -2 + 0i", MATRIX),
        ("(1.5+0j) (0.5-1j)\n(0.5+1j) (-0.2D1+0j)", MATRIX),
        ("0 -i\ni 0", [[0, -1j], [1j, 0]]),
        ("1,0\n0,-1", [[1, 0], [0, -1]]),
        ("1\n2j\n3", [1, 2j, 3]),
        ("1 0", [1, 0]),
        ("2", [[2]]),
    ],
)
def test_text(tmp_path, text, expected):
    (path := tmp_path / "m").write_text(text)
    np.testing.assert_array_equal(read_matrix(path), np.array(expected, complex), strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3", "row 2"),
        ("1 x\n3 4", "row 1: 'x'"),
        ("0.7o\n0.7\n0", "row 1"),
        ("1 2\n3 nan", "row 2: column 2"),
        ("", "no row"),
    ],
)
def test_refusals(tmp_path, text, message):
    (path := tmp_path / "m").write_text(text)
    with pytest.raises(InputError, match=message):
        read_matrix(path)


def test_npy(tmp_path):
    np.save(path := tmp_path / "m.npy", MATRIX)
    np.testing.assert_array_equal(read_matrix(path), MATRIX)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="damaged"):
        read_matrix(path)
    np.save(path, np.array([{}, 1], dtype=object))
    with pytest.raises(InputError, match="never loaded"):
        read_matrix(path)


def test_parse_complex():
    for text in ["0.5-1j", "0.5 - 1i", "(0.5-1j)", "5D-1−i", "0.5-1*I"]:
        assert parse_complex(text) == 0.5 - 1j
    for text in ["1/2", "nan", "inf", "1 2", "", "1,5", "1,500", "abs(1)", None]:
        with pytest.raises(InputError, match="not a finite number"):
            parse_complex(text)
