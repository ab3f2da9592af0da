"""A format is read whole or refused by its name, whatever a library would make of it."""

import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxflow as jf
from jaxflow import resources
from jaxflow.files.problems.matrices import read_matrix
from jaxflow.files.pulses.formats import awg
from jaxflow.files.pulses.formats.waveforms import Channel, Header
from jaxflow.files.saved.folders import format_pulse

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("read_noticed")]

REAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = REAL.replace("general", "symmetric")


def matrix(text, encoding="utf-8", **options):
    Path("m").write_text(text, encoding)
    return read_matrix("m", **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SYMMETRIC + "2 2 2\n1 1 1.5D-03\n2 1 +2.5d+01\n", [[1.5e-3, 25], [25, 0]]),
        (SYMMETRIC + "% upper\n\n2 2 1\n 1\t2  .5\n", [[0, 0.5], [0.5, 0]]),
        (REAL.replace(" ", "\xa0") + "2 2 2\n1 1 1\n2\xa02 3\n", [[1, 0], [0, 3]]),
        (REAL.lower() + "2 2 2\n1 1 1\n2 2 3\n", [[1, 0], [0, 3]]),
        ("\n" + REAL[1:] + "2 2 2\n1 1 1\n2 2 3\n", [[1, 0], [0, 3]]),
        ("%%MatrixMarket matrix array complex hermitian\n2 2\n1 0\n2D0 1D1\n3 0\n",
         [[1, 2 - 10j], [2 + 10j, 3]]),
    ],
)  # fmt: skip
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_matrix_market(text, expected, encoding):
    assert_array_equal(matrix(text, encoding), expected)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "written",
    [[[1, 2], [3, 4]], [[0, -2.5], [2.5, 0]], [[1, 1j], [-1j, 1e-300]], [[1.0, 2], [2, 3]]],
)
def test_matrix_market_as_scipy_writes_it(form, written):
    scipy.io.mmwrite("m.mtx", form(np.array(written)))
    assert_array_equal(read_matrix("m.mtx"), written)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((REAL + f"2 2 1\n1 1 {x}\n", "row 3") for x in ["1,5", "1.5-100", "1/2", "1e", "1 2"]),
        (REAL.replace("real", "integer") + "2 2 1\n1 1 1.5\n", "'1 1 1.5'"),
        (REAL + "2 2 1\n1 1.5 1\n", "row 3"),
        (REAL + "2 2 2\n1 1 1\n", "cut short"),
        (REAL + "2 2 1\n3 1 1\n", "damaged"),
        (REAL, "ends after"),
        (SYMMETRIC + "2 2 2\n1 2 1\n2 1 1\n", "row 4.*mirror"),
        ("%%MatrixMarket matrix array real general\n90000 90000\n1\n", "8,100,000,000"),
        ("%%MatrixMarket vector array real general\n1\n1\n", "no known kind"),
    ],
)  # fmt: skip
def test_faulty_matrix_market(text, message):
    with pytest.raises(jf.InputError, match=message):
        matrix(text)


def octave(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"


def test_octave_text(read_noticed):
    text = "# Created by Octave 9.2.0\n" + octave("dt", "scalar", "2")
    text += octave("u", "complex matrix", "# rows: 1\n# columns: 2\n (1,-2) (3,0.5)")
    text += octave("unit", "sq_string", "# elements: 1\n# length: 3\nMHz")
    pulse, notices = read_noticed(text, "xy", name="a.mat")
    assert_array_equal(pulse, [[1, 1, 3, 3], [-2, -2, 0.5, 0.5]])
    assert "MHz" in notices
    text = octave("H", "matrix", "# rows: 2\n# columns: 2\n 1 2\n 3 4")
    assert_array_equal(matrix(text), [[1, 2], [3, 4]])


RESPONSE = "0 0.5 10\n1 0.4 20\n2 0.3 30\n3 0.2 40\n"
LONG = "results.optimisation_of_the_second_transmon.controls"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("! a line\n# GHz S MA R 50\n" + RESPONSE, "Touchstone"),
        ("#hz s ri r 50.0 ! note\n" + RESPONSE, "Touchstone"),
        ("# MHz S DB\n" + RESPONSE, "Touchstone"),
        (b"#9000001350WAVEDESC\0\0\0\0\0\0\0\0LECROY_2_3\0", "LeCroy"),
        (b"\x0f\x0f:WFM#003\0", "Tektronix"),
        (b":WFMPRE:BYT_NR 2;", "Tektronix"),
        (b"AG10\x10\x20\0\0", "Keysight"),
        (b"Octave-1-L\0", "Octave"),
        (octave("H", "diagonal matrix", "# rows: 2\n# columns: 2\n1\n2"), "Octave.*'H'.*-v7"),
        (octave("t", "double_range", "# base, limit, increment\n0 3 1"), "Octave.*'t'.*-v7"),
        (octave("u", "matrix", "# rows: 1\n# columns: 4\n 1 2 3"), "Octave is damaged"),
        ("tInc = 1e-9,t0 = 0,CH1V\n4\n3\n2\n1\n", "Rigol"),
        ("% mine\n" + REAL + "2 2 1\n1 1 1\n", "MatrixMarket, with text before"),
        ("SIMP\nNP=4\nDATA\n" + RESPONSE + "END\n", "SIMPSON"),
        ('{"register": [], "channels": {}, "operations": [{"op": "pulse"}]}', "Pulser"),
        ('{"x": [1, 2,\n3, 4\n', "not valid JSON"),
        ("[" * 40 + "1" + "]" * 40, "nested too deeply"),
        ("[" * 100_000 + "1" + "]" * 100_000, "nested too deeply|one length"),
        ('{"a":' * 200 + "1" + "}" * 200, "nested too deeply"),
        (f"[1, 2, 3, 1{'0' * 5000}]", "not finite"),
        ('{"a.x": [1, 2, 3, 4], "a": {"x": [4, 3, 2, 1]}}', "two entries"),
        (json.dumps([{f"k{i}": 0} for i in range(2000)]), "fields"),
        (json.dumps({f"{LONG}.{k}": [4, 3, 2, 1] for k in "ab"}), f"'{LONG}.a', '{LONG}.b'"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refused_by_name(read_noticed, content, message):
    with pytest.raises(jf.InputError, match=message):
        read_noticed(content)


def test_units_are_not_touchstone_options(read_noticed):
    pulse, _ = read_noticed("# s mA\n0 4\n1 3\n2 2\n3 1\n")
    assert_array_equal(pulse, [[4, 3, 2, 1]])


def test_choices_are_named_whole():
    with pytest.raises(jf.InputError, match=f"'{LONG}.a', '{LONG}.b'"):
        matrix(json.dumps({f"{LONG}.{k}": [1, 0] for k in "ab"}))


def test_arrays_saved_one_after_another(read_noticed):
    stream = io.BytesIO()
    np.save(stream, np.arange(4.0))
    np.save(stream, np.ones(4))
    with pytest.raises(jf.InputError, match="savez"):
        read_noticed(stream.getvalue())


def test_mat_files_are_sized_and_their_depth_checked(read_noticed, monkeypatch):
    nested = {"x": np.ones(4)}
    for _ in range(40):
        nested = {"a": nested}
    scipy.io.savemat("a.mat", nested)
    with pytest.raises(jf.InputError, match="nested too deeply"):
        read_noticed(None, name="a.mat")
    scipy.io.savemat("a.mat", {"s": {"x": np.zeros(5_000_000)}}, do_compression=True)
    monkeypatch.setattr(resources, "free_memory", lambda: 10**8)
    with pytest.raises(jf.InputError, match="Save fewer variables"):
        read_noticed(None, name="a.mat")


def test_a_generator_file_cut_inside_its_last_number(read_noticed):
    header = Header([Channel("real", ("x",))], 4, 0, 1, 0, "", 1, "")
    text = awg.write(header, np.array([[0.5, 1, -1, 0.125]]))
    assert_array_equal(read_noticed(text)[0], [[0.5, 1, -1, 0.125]])
    with pytest.raises(jf.InputError, match="cut short"):
        read_noticed(text[:-2])


def test_a_shape_cut_inside_its_last_phase(read_noticed):
    text = "##JCAMP-DX= 5.00\n##NPOINTS= 1\n##XYPOINTS= (XY..XY)\n100, 180\n"
    assert_array_equal(read_noticed(text, "xy", slots=1)[0], [[-100], [0]])
    with pytest.raises(jf.InputError, match="cut short"):
        read_noticed(text[:-2], "xy", slots=1)


@pytest.mark.parametrize("head", [REAL + "1 1 1\n1 1 ", "# name: h\n# type: scalar\n"])
def test_a_cut_matrix_is_noticed(head):
    with pytest.warns(jf.Notice, match="cut short"):
        assert_array_equal(matrix(head + "2.5"), [[2.5]])


def test_a_cut_pulse_csv_is_noticed(read_noticed):
    text = format_pulse(jf.Grid.slots(0, 1, 1), ["x"], [[0.125]])
    assert not read_noticed(text, slots=1)[1]
    assert "cut short" in read_noticed(text[:-2], slots=1)[1]


@pytest.mark.parametrize(
    ("value", "message"),
    [("1979-05-27", "date"), ("0x" + "f" * 5000, "large")],
    ids=["date", "hex"],
)
def test_toml_values_that_no_key_takes(value, message):
    Path("p.toml").write_text(f"[solver]\nmax_steps = [{value}]")
    with pytest.raises(jf.InputError, match=rf"solver.max_steps\[0\].*{message}"):
        jf.load_problem("p.toml")


def with_formulas(stored, flagged):
    """A workbook whose formulas have these stored values."""
    book = openpyxl.Workbook()
    for row in [["x"], *[["=1+1"]] * len(stored)]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = flagged
    book.save("first.xlsx")
    with zipfile.ZipFile("first.xlsx") as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
            for value in stored:
                text = text.replace("<v/>", f"<v>{value}</v>", 1)
            new.writestr(name, text)
    return Path("a.xlsx").read_bytes()


def test_formulas(read_noticed):
    with pytest.raises(jf.InputError, match="row 2: a formula was never calculated"):
        read_noticed(with_formulas([0] * 4, True))
    assert "store 0" in read_noticed(with_formulas([0] * 4, None))[1]
    assert "out of date" in read_noticed(with_formulas([2, 0, 2, 2], True))[1]
    pulse, notices = read_noticed(with_formulas([2, 0, 2, 2], None))
    assert_array_equal(pulse, [[2, 0, 2, 2]])
    assert not notices


def test_styled_cells_far_out_take_no_memory(read_noticed):
    book = openpyxl.Workbook()
    book.active["A1"] = "x"
    for row in range(2, 402):
        book.active.cell(row, 1, row / 2)
        book.active[f"XFD{row}"].number_format = "0.00"
    book.save("a.xlsx")
    tracemalloc.start()
    try:
        pulse, _ = read_noticed(None, slots=400, name="a.xlsx")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(pulse, [np.arange(2, 402) / 2])
    assert peak < 10**7  # All its empty cells would take 52 MB.
