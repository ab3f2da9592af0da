import contextlib
import io
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from jaxflow.errors import InputError, Notice
from jaxflow.files.problems.matrices import read_matrix
from jaxflow.files.pulses.cells import format_header
from jaxflow.files.pulses.reading import read_pulse
from jaxflow.files.saved.folders import format_pulse
from jaxflow.model.grid import Grid

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]
seeded = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)

GRID = Grid.slots(0, 3, 3)
PULSE = np.array([[0.5, -1.25, 2], [3, 0, 1.5]])


@pytest.fixture
def read(tmp_path):
    def read(text, names="xy", grid=GRID, **options):
        (path := tmp_path / "pulse.csv").write_text(text, encoding="utf-8")
        return read_pulse(path, grid, list(names), **options)

    return read


def table(*columns):
    return "\n".join(" ".join(map(str, row)) for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "t,x,y\n0,0.5,3\n1,-1.25,0\n2,2,1.5",
        "My pulse;;\n\nY;Time;X;\n3;0;0,5;\n;;\n0;1;-1,25;\n1,5;2;2;\n",
        "# made today\n# t y x\n0.5 3 5D-1\n1.5 0 -1.25d0 # peak\n2.5 1.5 2\n# end",
        "1\t0,5\t3\n2\t−1,25\t0\n3\t2\t1,5",
        '"x","y"\n"0,5","3"\n"-1,25","0"\n"2","1,5"',
        "0.5, 3\n-1.25, 0\n2, 1.5",
        "0,5 3\n-1,25 0\n2 1,5",
        "0 1 0.5 3\n1 2 -1.25 0\n2 3 2 1.5",
        ",x,y\n0,0.5,3\n1,-1.25,0\n2,2,1.5",
        ",t,z,x(t),y\n,0,9,0.5,3\n,1,9,-1.25,0\n,2,9,2,1.5",
        't,x,y,note\n0,0.5,3,"ok, fine"\n1,-1.25,0,\n2,2,1.5,checked',
        "rate,1e9,Hz\nt,x,y\n0,0.5,3\n1,-1.25,0\n2,2,1.5",
    ],
)
def test_layouts(read, text):
    warnings.filterwarnings("ignore", ".*(not read|no control takes|was taken for)")
    assert_array_equal(read(text), PULSE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,y\n0,1,2\n1,oops,2\n2,1,2", "row 3: 'oops'"),
        ("t,x,y\n0,oops,2\n1,1,2\n2,1,2", "row 2: 'oops'"),
        ("t,x,y\nO,1,2\n1,1,2\n2,1,2", "row 2"),
        ("t,x,y\n0,1,2\n1,,2\n2,1,2", "row 3: a cell is empty"),
        ("t,x,y\n0,1,2\n#N/A,1,2\n2,1,2", "row 3"),
        ("t,x,y\n0,1,2\n1,nan,2\n2,1,2", "row 3: column 2"),
        ("t,x,y\n0,1,2\n2,1,2\n1,1,2", "row 4: the time"),
        ("t,x,y\n0,1,2\n1,1j,2\n2,1,2", "row 3.*quadratures"),
        ("t,x,y\n0,1,2\n1,(1.5),2\n2,1,2", "row 3"),
        ("t,x,z\n0,1,2\n1,1,2\n2,1,2", "no column is named 'y'"),
        ("t,a,b\n0,1,2\n1,1,2\n2,1,2", "Set columns"),
        ("t,x,x,y\n0,1,2,3\n1,1,2,3\n2,1,2,3", "no single column"),
        ("t,y,x\n5.0,1\n1.0,1\n2.0,1", "does not line up"),
        ("0 5\n1 4\n2 7", "rises like a time"),
        ("x;y\n1,250;2\n3,500;1\n1;1", "row 2.*Set decimal"),
        ("x;y\n1,5;2\n3.5;1\n1;1", "row 3.*decimal mark"),
        ("x,y\n1,2\n3,4", "2 row.*3 slots"),
        ("t_start,t_end,x,y\n0,1,1,1\n2,3,1,1", "row 2: the slot"),
        ("t,x,y\n0,1,2\n1000,1,2\n2000,1,2", "time unit"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=f"pulse.csv.*{message}"):
        read(text)


def test_options_settle_doubt(read):
    warnings.filterwarnings("ignore", ".*(no control takes|was taken for)")
    with pytest.raises(InputError, match="Set decimal"):
        read(text := "0,5\n1,25\n2,75", "x")
    assert_array_equal(read(text, "x", decimal=","), [[0.5, 1.25, 2.75]])
    assert_array_equal(read(text, "x", decimal="."), [[5, 25, 75]])
    assert_array_equal(read("x;\n1.250,5;\n1.000;\n2;", "x"), [[1250.5, 1000, 2]])
    assert_array_equal(read("0 5\n1 4\n2 7", times="none"), [[0, 1, 2], [5, 4, 7]])
    text = "t a b\n" + table(range(3), *PULSE)
    assert_array_equal(read(text, columns=["B", 2]), PULSE[::-1])
    assert_array_equal(read(text, "x", columns="3"), PULSE[1:])
    assert_array_equal(read(text, "b"), PULSE[1:])
    with pytest.raises(InputError, match="holds the times"):
        read(text, "x", columns=1)
    with pytest.raises(InputError, match="Did you mean 'starts'"):
        read(text, times="start")
    with pytest.warns(Notice, match="named '1'"):
        assert_array_equal(read(text.replace("a b", "1 2"), "x", columns=2), PULSE[:1])


@pytest.mark.parametrize(
    "header",
    ["t (ps) x [mV]", "t/ps,x/mV", "time_ps x_mV", "t x\nps mV", "# t x\n# [ps] [mV]", "ps mV"],
)
def test_units(read, header):
    text = f"{header}\n0 500\n1000 -1250\n2000 2000"
    assert_allclose(read(text, "x", time_unit="ns", units=["V"]), PULSE[:1])
    with pytest.raises(InputError, match="column 2 is in 'mV'"):
        read(text, "x", time_unit="ns", units=["MHz"])
    with pytest.warns(Notice, match="as they stand"):
        assert_allclose(read(text, "x", time_unit="ns"), 1000 * PULSE[:1])


@pytest.mark.parametrize("header", ["t,x (furlong)", "t,x\nSekunde,furlong"])
def test_unknown_units_are_refused(read, header):
    with pytest.raises(InputError, match="furlong"):
        read(f"{header}\n0,1.0\n1,1\n2,1", "x", time_unit="Sekunde", units=["V"])


def test_values_at_edges(read):
    krotov = table(range(4), [0.5, -0.375, 0.375, 2])
    assert_array_equal(read(krotov, "x", times="edges"), PULSE[:1])
    with pytest.warns(Notice, match="read as krotov"):
        assert_array_equal(read(krotov, "x"), PULSE[:1])
    with pytest.warns(Notice, match="read as krotov"):
        assert_array_equal(read(table(range(4), [0, 2, 2.5, 1]), "x"), [[0, 4, 1]])
    curve = table(range(4), [0, 2, 6, 4])
    with pytest.warns(Notice, match="read as points on a curve"):
        assert_array_equal(read(curve, "x"), [[1, 4, 5]])
    assert_array_equal(read(curve, "x", times="starts"), [[0, 2, 6]])
    assert_array_equal(read(curve, "x", Grid.nodes(0, 3, 4)), [[0, 2, 6, 4]])
    with pytest.raises(InputError, match="Set times"):
        read(table(range(4), [0, 1, 1, 0]), "x")


@pytest.mark.parametrize(
    ("times", "values", "options", "expected"),
    [
        ([0, 1.5], [2, 4], {}, [2, 3, 4]),
        ([0.75, 2.25], [2, 4], {}, [2, 3, 4]),
        ([0, 3], [0, 6], {}, [1, 3, 5]),
        (np.arange(6) / 2, [1, 3, -1, 1, 5, 5], {}, [2, 0, 5]),
        ([10, 40], [0, 6], {"span": "stretch"}, [1, 3, 5]),
        ([1, 5], [0, 4], {"span": "crop"}, [0, 0.5, 1.5]),
    ],
)
def test_resampling(read, times, values, options, expected):
    with pytest.warns(Notice, match="resampled"):
        assert_allclose(read(table(times, values), "x", **options), [expected])


def test_rounded_times_are_the_same_grid(read):
    grid = Grid.nodes(-7, 7, 500)
    pulse = np.sin(grid.times)
    assert_array_equal(read(table(grid.times.round(3), pulse), "x", grid), [pulse])


def test_npy(tmp_path):
    for array in [PULSE, PULSE.T.astype("f4")]:
        np.save(path := tmp_path / "pulse.npy", array)
        assert_array_equal(read_pulse(path, GRID, ["x", "y"]), PULSE)
    np.save(path, np.column_stack([GRID.times, *PULSE]))
    with pytest.raises(InputError, match="square"):
        read_pulse(path, GRID, ["x", "y"])
    assert_array_equal(read_pulse(path, GRID, ["x", "y"], columns=[2, 3]), PULSE)


def test_written_text():
    assert format_pulse(Grid([0, 0.1]), ["x"], [[1 / 3]]) == f"t_start,t_end,x\n0.0,0.1,{1 / 3}\n"
    assert format_header(["=1+1", "a,b", 'c"', "2", "-x"]) == '\'=1+1,"a,b","c""",\'2,\'-x'
    with pytest.raises(InputError, match="shape"):
        format_pulse(GRID, ["x"], PULSE)


AWKWARD = ["t", "T", "t_start", "1", "nan", "=A1", "'", "a,b", "#x", "E (V/m)", "x", "X", "V", "-"]
NAMES = st.sampled_from(AWKWARD) | st.text(st.characters(categories="LNPS"), min_size=1, max_size=5)


@seeded
@given(st.lists(NAMES, min_size=1, max_size=3, unique=True), st.integers(2, 5), st.data())
def test_round_trip(read, names, slots, data):
    grid = data.draw(st.sampled_from([Grid.slots, Grid.nodes]))(-1 / 3, 1e3, slots)
    finite = st.floats(allow_nan=False, allow_infinity=False)
    pulse = data.draw(arrays(float, (len(names), slots), elements=finite))
    text = format_pulse(grid, names, pulse)
    assert read(text, names[::-1], grid).tobytes() == pulse[::-1].tobytes()
    assert_array_equal(np.loadtxt(io.StringIO(text), skiprows=1, delimiter=",")[:, 2:].T, pulse)


PIECES = [*'0123,;\t "#.-txyi(', "\n", "\n", "1e308", "ns", "0,1\n", "t_start,t_end"]
CONTENT = (
    st.binary(max_size=40)
    | st.binary(max_size=40).map(b"\x93NUMPY\x01\x00".__add__)
    | st.lists(st.sampled_from(PIECES), max_size=25).map(lambda parts: "".join(parts).encode())
)


@settings(seeded, max_examples=300)
@given(CONTENT, st.sampled_from([None, "edges", "starts"]), st.sampled_from([None, "stretch"]))
def test_readers_raise_only_input_error(tmp_path, content, times, span):
    (path := tmp_path / "any").write_bytes(content)
    with warnings.catch_warnings(action="ignore", category=Notice):
        with contextlib.suppress(InputError):
            assert read_pulse(path, GRID, ["x"], times=times, span=span).shape == (1, 3)
        with contextlib.suppress(InputError):
            assert np.isfinite(read_matrix(path)).all()


@pytest.mark.parametrize("column", ["n", 1])
def test_a_column_that_counts_the_rows_can_be_chosen(read, column):
    with pytest.warns(Notice, match="no control takes 'x'"):
        assert_array_equal(read("n,x\n0,5\n1,3\n2,4\n", "u", columns=column), [[0, 1, 2]])


def test_a_faulty_segment_is_named_by_its_row_after_empty_ones(read):
    with pytest.raises(InputError, match="row 4: the slot runs from 1 to 0"):
        read("duration,x\n1,5\n0,3\n-1,4\n", "x")
