"""Files that are easy to misread. Unless a case says otherwise, it holds the controls X and Y."""

import json
import pickle
import warnings

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxflow as jf
from jaxflow.files.problems.matrices import read_matrix

pytestmark = pytest.mark.quick

GRID = jf.Grid.slots(0, 4, 4)
X, Y = PULSE = np.array([[0.4, 0.9, 0.5, 0.25], [0.75, -0.2, 0, 0.1]])
T = np.arange(4)
HERMITIAN = np.array([[0, 0.25 - 2j, 0], [0.25 + 2j, 3, 0], [0, 0, 0]])


def rows(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noticed(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as seen:
        result = function(*arguments, **options)
    assert all(warning.category is jf.Notice for warning in seen)
    return result, " ".join(str(warning.message) for warning in seen)


def read(content, names="xy", name="pulse.txt", grid=GRID, **options):
    if content is not None:
        with open(name, "wb") as file:
            file.write(content if isinstance(content, bytes) else content.encode())
    return noticed(jf.read_pulse, name, grid, list(names), **options)


def matrix(text, **options):
    with open("matrix.txt", "w") as file:
        file.write(text)
    return noticed(read_matrix, "matrix.txt", **options)


def shape(points, count=4, more=""):
    head = "##TITLE= a\n##JCAMP-DX= 5.00\n##DATA TYPE= Shape Data\n"
    return f"{head}{more}##NPOINTS= {count}\n##XYPOINTS= (XY..XY)\n{points}##END=\n"


TEKTRONIX = rows(["Record Length,4,", "Source,CH1,", ",,", "Yzero,0,"], T, X, [""] * 4)
MEGAHERTZ = {"time_unit": "ns", "units": ["MHz"]}


@pytest.mark.parametrize(
    ("text", "names", "options", "expected", "notice"),
    [
        ("X,CH 1 (V)\n" + rows(T, X), "x", {"units": ["V"]}, [X], "using 'CH 1 (V)'"),
        ("X,CH1,CH2\n" + rows(T, X, Y), "xy", {"columns": [3, 2]}, [Y, X], "units (s)"),
        ("X,CH1,Start,Increment,\nSequence,Volt,5e-10,1e-9,\n" + rows(T, X, [""] * 4), "x",
         {"time_unit": "ns", "units": ["mV"]}, [1000 * X], "using 'CH1'"),
        (TEKTRONIX, "x", {}, [X], "Record Length, Yzero"),
        ("x,duration\n1,0.5\n3,1.5\n9,0\n5.0,2\n", "x", {}, [[2, 3, 5, 5]], "resampled"),
        ("dt (ps),x\n500,1\n1500,3\n2000,5.0\n", "x", MEGAHERTZ, [[2, 3, 5, 5]], "resampled"),
        ("t,dt,x\n0.5,0.5,1\n2,1.5,3\n4,2,5\n", "x", {}, [[2, 3, 5, 5]], "resampled"),
        ("# time (ns) drive amplitude (GHz)\n" + rows(T, X, separator=" "), "x", MEGAHERTZ,
         [1000 * X], "using"),
        ("# every value is in GHz as ever\n" + rows(T, X), "x", MEGAHERTZ, [X], "is in GHz"),
        ("# columns: t y x\n" + rows(T, Y, X, separator=" "), "xy", {}, PULSE, ""),
        ("# order = y, x\n" + rows(Y, X), "xy", {}, PULSE, ""),
        ("# y x\n" + rows(*PULSE[::-1].T, separator=" "), "xy", {}, PULSE, "along its rows"),
        (shape(rows(X, [0, 180, 90, 270], separator=", ")), "xy", {},
         [X * [1, -1, 0, 0], X * [0, 0, 1, -1]], "percentages"),
        (shape(rows(100 * X, [0, 180, 0, 0])), "x", MEGAHERTZ | {"full_scale": "2 GHz"},
         [2000 * X * [1, -1, 1, 1]], "A exp"),
        (shape("10, 0\n30, 0\n", 2, "##PULSE_WIDTH= 9\n"), "xy", {"full_scale": 10},
         [[1, 1, 3, 3], [0] * 4], "PULSE_WIDTH"),
        ("amp,phase (rad)\n" + rows(np.hypot(X, Y), np.arctan2(Y, X)), "xy", {}, PULSE, "A exp"),
        ("amp,phase\n" + rows(X, Y), ["amp", "phase"], {}, PULSE, ""),
        (",0,1\n" + rows(T, X, Y), "xy", {}, PULSE, ""),
        ("a pulse that flips\n,0,1\n" + rows(T, X, Y), "xy", {}, PULSE, "that flips"),
        (",0,1\n" + rows(T, X, Y), "x", {"columns": 3}, [Y], "column 2"),
        ("0,1\n" + rows(X, Y), "xy", {}, PULSE, "pandas"),
        ("0\n" + rows(X), "x", {}, [X], "left out"),
        ("0,1\n" + rows(T + 1.0, X), "x", {}, [X], "If it is data"),
        ("0\n" + rows(X[1:]), "x", {}, [[0, *X[1:]]], "read as numbers"),
        ("2.5*^-7\n3.*^2\n0.5`16.\n-1.\n", "x", {"span": "stretch"}, [[2.5e-7, 300, 0.5, -1]], ""),
        ("0.\t2.5*^-7\n" + rows(T[1:], X[1:], separator="\t"), "x", {}, [[2.5e-7, *X[1:]]], ""),
        ("# time  x(t) (rotating)  y(t) (lab frame)\n" + rows(T, X, Y, separator="  "), "xy",
         {"time_unit": "ns", "units": ["MHz"] * 2}, PULSE, ""),
        ("t,x(t) (rotating) [GHz]\n" + rows(T, X), "x", MEGAHERTZ, [1000 * X], ""),
        (rows(*zip(np.arange(9) / 2, np.arange(9), strict=True), separator=" "), "x", {},
         [[1, 3, 5, 7]], "along its rows"),
        (rows(*zip(np.arange(9) / 2, np.arange(9), strict=True), separator=" "), "x",
         {"columns": 2}, [[1, 3, 5, 7]], "along its rows"),
        (rows(T, X + 1j * Y), "xy", {}, PULSE, "complex"),
        ("imag,real\n" + rows(Y, X), "xy", {}, PULSE, "using 'real', 'imag'"),
        ("x,y,gain\n" + rows(X, Y, T * 0.5), "xy", {}, PULSE, "no control takes 'gain'"),
        ("X,Y\n" + rows(X, Y), "xy", {}, PULSE, "'X' was taken for 'x'"),
        ("x,unit\n" + rows(X, ["GHz"] * 4), "x", {}, [X], "GHz"),
        ("x\n0.4\n0.9 # doubled\n0.5\n0.25\n", "x", {}, [X], "doubled"),
        (rows(T + 7, X), "x", {"times": "none"}, [X], ""),
        ("a,phase (°),gain\n" + rows(X, [0, 90, 0, 0], Y), "xy", {},
         [X * [1, 0, 1, 1], X * [0, 1, 0, 0]], "no control takes 'gain'"),
        ("ps,x\n" + rows(1000 * T, X), "x", {"time_unit": "ns"}, [X], ""),
        ("Horizontal Units,ps\nVertical Units,GHz\nTIME,x\n" + rows(1000 * T, X), "x", MEGAHERTZ,
         [1000 * X], ""),
    ],
)  # fmt: skip
def test_read_rightly_and_with_notice_of_the_rest(text, names, options, expected, notice):
    pulse, notices = read(text, names, **options)
    assert_allclose(pulse, expected, atol=1e-12)
    assert notice in notices if notice else not notices


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("X,trace\n" + rows(T, X), "x", "rises like a time"),
        ("# first comes y, and then x\n" + rows(Y, X, separator=" "), "xy", "another order"),
        ("# col 1: u_y\n# col 2: u_x\n" + rows(Y, X), "xy", "another order"),
        ("# x is column 2, y is column 1\n" + rows(Y, X, separator=" "), "xy", "another order"),
        ("t,x\n,0\n" + rows(T + 0.5, X), "x", "row 2 has 1 number"),
        ("1.0e-03 *\n" + rows(X), "x", "MATLAB"),
        (",x\n" + rows(T[:3] + 0.0, X[:3]), "x", "runs from 0 to 2"),
        ('{"x": {"0.0": 1, "0.5": 2}}', "x", "index"),
        ("t,dt,x\n" + rows(T, [0.5] * 4, X), "x", "stated duration"),
        ("x,duration\n1.0,5\n2,-1\n", "x", "row 3"),
        ("# amplitude phase\n" + rows(X, Y), "xy", r"phase \(deg\)"),
        (shape(rows(X, [0, 10, 0, 0])), "x", "two quadratures"),
        (shape(rows(X, Y), 5), "xy", "cut short"),
        (shape(rows(X, Y)).replace("Shape Data", "NMR SPECTRUM"), "xy", "NMR SPECTRUM"),
        ("1/2\n" + rows(X), "x", "row 1: '1/2'"),
        ("0 1/2\n1 1/3\n" + rows(T + 2, X, separator=" "), "x", "row 2: '1/3'"),
        ("t,x (GHz)\nns,MHz\n" + rows(T, X), "x", "Keep one unit"),
        (rows(T + 7, X), "x", 'only count the rows, set times to "none"'),
        (b"\x89HDF\r\n\x1a\n", "x", "HDF5"),
        (b"MATLAB 7.3 MAT-file", "x", "-v7"),
        (b"MATLAB 5.0 MAT-file", "x", "damaged"),
        (b"\xd0\xcf\x11\xe0", "x", r"\.xls"),
        (b"PAR1\0", "x", "Parquet"),
        (b"\x1f\x8b\x08", "x", "compressed"),
        (pickle.dumps([1.0]), "x", "pickle"),
        ("OPENQASM 3.0;\nqubit q;", "x", "OpenQASM"),
        ("[0.5, null, 1, 2]", "x", "only numbers"),
        ('{"x": [1, 2, 3, 4], "x": [1, 1, 1, 1]}', "x", "twice"),
        ('{"t": [0, 1], "x": [1, 2, 3, 4]}', "x", "2 times for 4 values"),
    ],
)
def test_refused_by_its_cause(text, names, message):
    with pytest.raises(jf.InputError, match=message):
        read(text, names)


def write_json(name, arrays):
    with open(name, "w") as file:
        json.dump({key: np.asarray(x).tolist() for key, x in arrays.items()}, file)


WRITERS = {"a.npz": lambda f, a: np.savez(f, **a), "a.mat": scipy.io.savemat, "a.json": write_json}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("arrays", "options", "expected", "notice"),
    [
        ({"y": Y, "t": T, "x": X}, {}, PULSE, ""),
        (
            {"tlist": [0, 0.5, 2, 4], "x": [1, 3, 5], "y": [0] * 3},
            {},
            [[2, 3, 5, 5], [0] * 4],
            "res",
        ),
        ({"dt": 2.0, "x": [1, 3], "y": [0, 1]}, {}, [[1, 1, 3, 3], [0, 0, 1, 1]], "resampled"),
        ({"amps": PULSE, "scale": 2.0, "H": np.eye(3)}, {}, PULSE, "'scale' (2.0)"),
        ({"x": X, "z": Y, "unit": "GHz"}, {"entry": "x", "names": "x"}, [X], "(GHz)"),
        ({"guess": 0 * PULSE, "best": PULSE.T, "t": T}, {"entry": "best"}, PULSE, "best[0]"),
        ({"guess": 0 * PULSE, "best": PULSE}, {"columns": "best"}, PULSE, "guess[0]"),
    ],
)
def test_arrays_by_name(name, arrays, options, expected, notice):
    WRITERS[name](name, arrays)
    pulse, notices = read(None, name=name, **options)
    assert_array_equal(pulse, expected)
    assert notice in notices if notice else not notices


@pytest.mark.parametrize(
    "data",
    [
        PULSE.tolist(),
        [{"x": x, "y": y} for x, y in PULSE.T],
        {"x": dict(enumerate(X)), "y": dict(enumerate(Y))},
        {"columns": ["y", "x"], "data": PULSE[::-1].T.tolist()},
        {"pulse": {"y": Y.tolist(), "x": X.tolist()}},
    ],
)
def test_forms_of_json(data):
    assert_array_equal(read(json.dumps(data))[0], PULSE)


def test_a_complex_drive_is_two_quadratures():
    for drive, expected in [(X + 1j * Y, PULSE), (X + 0j, [X, 0 * X])]:
        np.save("a.npy", drive)
        assert_array_equal(read(None, name="a.npy")[0], expected)
    scipy.io.savemat("a.mat", {"b": Y + 1j * X, "a": X + 1j * Y})
    assert_array_equal(read(None, ["a_I", "a_Q", "b_I", "b_Q"], "a.mat")[0], [X, Y, Y, X])


def test_workbooks():
    book = openpyxl.Workbook()
    for row in [["My pulse"], ["t (ns)", "y", "x"], *zip(T.tolist(), Y, X, strict=True)]:
        book.active.append(row)
    book.create_sheet("notes").append(["halve it"])
    book.save("a.xlsx")
    pulse, notices = read(None, name="a.xlsx", time_unit="ns")
    assert_array_equal(pulse, PULSE)
    assert "My pulse" in notices and "the sheet 'notes'" in notices
    other = book.create_sheet("older")
    for row in [[0, 1], *zip(Y, X, strict=True)]:
        other.append(row)
    book.save("a.xlsx")
    with pytest.raises(jf.InputError, match=r"entry.*'older'"):
        read(None, name="a.xlsx")
    assert_array_equal(read(None, name="a.xlsx", entry="older")[0], [Y, X])
    other["C2"] = "=A2*2"
    book.save("a.xlsx")
    with pytest.raises(jf.InputError, match="row 2: a formula"):
        read(None, name="a.xlsx", entry="older")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# row col real imag\n0 1 0.25 -2\n1 0 0.25 2\n1 1 3 0\n", {"dimension": 3}),
        ("i,j,value\n1,2,0.25-2j\n2,1,0.25+2j\n2,2,3\n", {"dimension": 3, "first_index": 1}),
        ("1 2 0.25 -2\n2 1 0.25 2\n2 2 3 0\n3 3 0 0\n3 1 0 0\n", {"dimension": 3}),
        ("%%MatrixMarket matrix coordinate complex hermitian\n3 3 2\n2 1 0.25 2\n2 2 3 0\n", {}),
        ("0\t0.25 - 2.*I\t0\n0.25 + 2.*I\t3\t0\n0\t0\t0\n", {}),
        ("0,1,2\n0.0,(0.25-2j),0.0\n(0.25+2j),3.0,0.0\n0.0,0.0,0.0\n", {}),
        (",0,1,2\n0,0,0.25-2j,0\n1,0.25+2j,3,0\n2,0,0,0\n", {}),
    ],
)
def test_matrices_in_text(text, options):
    assert_array_equal(matrix(text, **options)[0], HERMITIAN)


def test_doubtful_matrices():
    assert "in GHz" in matrix("# in GHz\n1 0\n0 2")[1]
    for text, message in [
        ("1 1 2\n2 2 3", "first_index"),
        ("0 1 2\n0 1 3", "same indices"),
        ("col row re im\n0 1 2 1\n1 0 2 -1", "in that order"),
        ("row col abs phase\n0 1 2 1\n1 0 2 -1", "in that order"),
        ('{"0": {"0": 0, "1": 0}, "1": {"0": 1, "1": 0}}', "rows or the columns"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            matrix(text)


def test_a_data_frame_in_a_workbook_loses_its_names_and_index():
    book = openpyxl.Workbook()
    for row in [[None, 0, 1], [0, 0, 1], [1, 1, 0]]:
        book.active.append(row)
    book.active["B2"].number_format = '0.0" GHz"'
    book.save("a.xlsx")
    found, notices = noticed(read_matrix, "a.xlsx")
    assert found.tolist() == [[0, 1], [1, 0]] and "GHz" in notices


def test_sparse_matrices_stay_sparse():
    large = scipy.sparse.kron(scipy.sparse.eye(100), HERMITIAN, "csr")
    scipy.sparse.save_npz("a.npz", large)
    scipy.io.mmwrite("a.mtx", large)
    scipy.io.savemat("a.mat", {"H": large, "psi": np.ones(300)})
    for name, entry in [("a.npz", None), ("a.mtx", None), ("a.mat", "H")]:
        assert (read_matrix(name, entry=entry) != large).nnz == 0
    with pytest.raises(jf.InputError, match=r"entry.*'psi'"):
        read_matrix("a.mat")


def test_a_problem_file_gives_a_listing_its_dimension_and_reads_chosen_columns_together():
    matrix("# row col value\n0 1 2\n1 0 2\n")
    read("a,b\n" + rows(X, Y), columns=["a", "b"])
    with open("p.toml", "w") as file:
        file.write("""
            time = { stop = 4, slots = 4 }
            system.drift = "matrix.txt"
            objective = { kind = "state", initial = [1, 0, 0], target = [0, 1, 0] }
            controls = [
                { operator = "matrix.txt", guess = { file = "pulse.txt", columns = "b" } },
                { operator = "matrix.txt", guess = { file = "pulse.txt", columns = 1 } },
            ]
        """)
    problem, notices = noticed(jf.load_problem, "p.toml")
    assert_array_equal(problem.system.drift, [[0, 2, 0], [2, 0, 0], [0, 0, 0]])
    assert_array_equal(problem.guess, [Y, X])
    assert "no control takes" not in notices
