"""Each file is parsed without jaxflow, and replayed with SciPy."""

import csv
import re
import tracemalloc
import warnings
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import jaxflow as jf
from jaxflow import resources

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::jaxflow.errors.Notice")]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def replayed(x, y, width):
    steps = (expm(-1j * width * (0.1 * Z + a * X + b * Y)) for a, b in zip(x, y, strict=True))
    return abs(reduce(lambda psi, step: step @ psi, steps, [1, 0])[1]) ** 2


def unsolved(**changes):
    """A solution whose pulse is its guess."""
    arguments = {
        "system": jf.System(0.1 * Z, [X, Y]),
        "grid": jf.Grid.slots(0, 10, 20),
        "objective": jf.StateTransfer([1, 0], [0, 1]),
        "guess": [lambda t: 0.5 * np.sin(0.3 * t), lambda t: 0.2 * np.cos(t)],
        "names": ["x", "y"],
        "units": jf.Units("ns", ["rad/ns"] * 2),
    }
    return jf.solve(jf.Problem(**arguments | changes), max_steps=0)


def read_back(path, solution, grid=None):
    units = {"time_unit": solution.units.time, "units": solution.units.controls}
    return jf.read_pulse(path, grid or solution.grid, solution.names, **units)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jf.Notice):
        return function(*arguments, **options)


def test_jcamp_reads_the_shape():
    jcamp = pytest.importorskip("jcamp")
    written = (solution := unsolved()).export("a.shape", format="bruker")
    shape = jcamp.readfile("a.shape")
    assert shape["npoints"] == 20 and shape["x"].max() == shape["maxx"] == 100
    assert ((shape["y"] >= 0) & (shape["y"] < 360)).all()
    drive = written.full_scale * shape["x"] / 100 * np.exp(1j * np.radians(shape["y"]))
    assert_allclose([drive.real, drive.imag], solution.pulse, atol=1e-6)
    assert written.objective == pytest.approx(replayed(drive.real, drive.imag, 0.5), abs=1e-12)
    assert shape["$shape_integfac"] == pytest.approx(abs(drive.mean()) / written.full_scale, 1e-5)


def test_openpulse_parses_the_program():
    openpulse = pytest.importorskip("openpulse")
    ast = openpulse.ast

    def value(node):
        if isinstance(node, ast.BinaryExpression):
            return value(node.lhs) + (-1) ** (node.op.name == "-") * value(node.rhs)
        if isinstance(node, ast.UnaryExpression):
            return -value(node.expression)
        return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)

    solution = unsolved(names=["}; reset $0; //", "*/ 1e3"])
    written = quietly(solution.export, "a.qasm", format="openpulse", rate="1.25 GHz")
    *_, cal, gate, call = openpulse.parse(Path("a.qasm").read_text()).statements
    (waveform,) = (s for s in cal.body if isinstance(getattr(s, "type", 0), ast.WaveformType))
    samples = np.array([value(node) for node in waveform.init_expression.values])
    assert len(samples) == 13 and abs(samples).max() <= 1 and len(gate.body) == 1
    assert (call.name.name, call.qubits[0].name) == (gate.name.name, gate.qubits[0].name)
    drive = written.full_scale * samples.conj()
    assert written.objective == pytest.approx(replayed(drive.real, drive.imag, 0.8), abs=1e-12)


def test_generator_samples_are_rounded_padded_and_judged():
    solution = unsolved(constraints=[jf.Area(control="x"), jf.Fluence(control="y")])
    with pytest.warns(jf.Notice, match=r"area\(x\) is .* 32 slots that last 13.33.* more bits"):
        written = solution.export("a.csv", "awg", rate="2.4 GS/s", bits=4, granularity=16)
    samples = np.loadtxt("a.csv", delimiter=",").T
    assert samples.shape == (2, 32) and not samples[:, 24:].any() and samples.max() == 1
    assert_allclose(samples * 7, (samples * 7).round(), atol=1e-14)
    x, y = written.full_scale * samples
    assert written.objective == pytest.approx(replayed(x, y, 1 / 2.4), abs=1e-12)
    area, fluence = written.constraints
    assert [area.value, fluence.value] == pytest.approx([x.sum() / 2.4, y @ y / 2.4])
    assert area.target == pytest.approx(solution.constraints[0].value)
    quietly(solution.export, "a.csv", rate=2.4, bits=4, granularity=16, integers=True)
    assert_array_equal(np.loadtxt("a.csv", int, delimiter=",").T, (samples * 7).round())
    assert_allclose(read_back("a.csv", solution, written.grid), [x, y])
    with pytest.warns(jf.Notice, match="cropped"):
        assert read_back("a.csv", solution).sum() == pytest.approx((x + y).sum() / 1.2)


@pytest.mark.parametrize("name", ["a.csv", "a.shape", "a.qasm"])
@pytest.mark.parametrize("names", [["x", "y"], ["=1,=2;=3", "@SUM(A1)"], ["$$ Ω", "##END= 1"]])
def test_what_is_written_is_read_back(name, names):
    written = (solution := unsolved(names=names)).export(name, full_scale="0.1 GHz")
    assert written.full_scale == pytest.approx(0.2 * np.pi)
    assert_array_equal(read_back(name, solution), written.pulse)
    assert_allclose(written.pulse, solution.pulse, atol=1e-6)
    for separator in ",;" * name.endswith("csv"):
        table = csv.reader(Path(name).read_text("utf-8").splitlines()[:12], delimiter=separator)
        assert not [cell for row in table for cell in row if cell.startswith(("=", "@"))]
    lines = Path(name).read_text("utf-8").splitlines(keepends=True)
    Path(name).write_text("".join(lines[:-10] + lines[-9:]), "utf-8")
    with pytest.raises(jf.InputError, match="19"):
        read_back(name, solution)


def test_columns_that_were_moved_go_by_their_names():
    (solution := unsolved()).export("a.csv")
    lines = Path("a.csv").read_text().replace("# x,y", "x,y").splitlines()
    Path("a.csv").write_text("".join(",".join(line.split(",")[::-1]) + "\n" for line in lines))
    assert_allclose(read_back("a.csv", solution), solution.pulse)


def test_a_phase_is_written_at_full_amplitude():
    system = jf.System(0.1 * Z, [jf.Drive(cos=0.3 * X, sin=0.3 * Y)])
    solution = unsolved(system=system, guess=lambda t: t - 8, names=["phi"], units=jf.Units("ns"))
    written = solution.export("a.shape")
    amplitude, phase = np.loadtxt("a.shape", delimiter=",").T
    assert (amplitude == 100).all() and written.channels == ("exp(i·phi)",)
    drive = 0.3 * np.exp(1j * np.radians(phase))
    assert written.objective == pytest.approx(replayed(drive.real, drive.imag, 0.5), abs=1e-12)
    assert_allclose(written.pulse, solution.pulse, atol=1e-5)


def test_samples_and_functions_of_the_problem_follow_onto_other_slots():
    solution = unsolved(
        system=jf.System([0.05 * Z, [Z, np.full(20, 0.05)]], [X, Y]),
        objective=jf.StateTransfer([1, 0], [0, 1]) + (lambda u: -u[0, 3]),
        constraints=[
            jf.Amplitude(at_most=np.linspace(1, 2, 20), control="all"),
            jf.Constraint(lambda u: u[1, 5]),
        ],
    )
    written = solution.export("a.csv", rate="6 GHz")
    assert written.objective == pytest.approx(solution.objective, abs=1e-12)
    values = [{c.name: c.value for c in result.constraints} for result in (written, solution)]
    assert values[0] == pytest.approx(values[1], abs=1e-2)


def test_what_a_format_cannot_hold_is_refused():
    apart = {"system": jf.System(0.1 * Z, [X, Z])}
    Path("mine.csv").write_text("my notes")
    for changes, name, options, message in [
        (apart, "a.shape", {}, "one channel, and these are 2"),
        ({"grid": jf.Grid(np.arange(21) ** 1.1)}, "a.shape", {}, "differ in width"),
        ({"units": jf.Units("ns", ["V", "A"])}, "a.csv", {}, "x in V, y in A"),
        ({"units": None}, "a.csv", {"rate": "1 GHz"}, "no unit"),
        ({}, "a.csv", {"rate": "1 rad/ns"}, "rate"),
        ({}, "a.csv", {"rate": 1e12}, "beyond the limit"),
        ({}, "a.csv", {"full_scale": 0.1}, "nothing is clipped"),
        ({}, "a.qasm", {"bits": 14}, "no bit depth"),
        ({}, "a.txt", {}, "format"),
        ({}, "a.qasm", {"bare": True}, "needs its header"),
        ({}, "a.qasm", {"conjugate": "no"}, "conjugate"),
        (apart, "a.csv", {"conjugate": True}, "no sign would change"),
        ({}, "mine.csv", {}, "exists already"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            unsolved(**changes).export(name, **options)
    assert [path.name for path in Path().iterdir()] == ["mine.csv"]
    assert unsolved(**apart).export("a.qasm").channels == ("x", "y")
    assert unsolved(**apart).export("a.shape", quadratures=["y", "x"]).channels == ("y + i·x",)
    with pytest.warns(jf.Notice, match="like X and -Y"):
        unsolved(system=jf.System(0.1 * Z, [X, -Y])).export("a.shape")
    with pytest.warns(jf.Notice, match="leaves out 'y'"):
        unsolved(**apart).export("a.shape", control="x")


@pytest.mark.parametrize("order", [1, -1])
def test_constraints_of_one_name_are_judged_apart_on_other_samples(order):
    flip = jf.StateTransfer([1, 0], [0, 1])
    held = [jf.Constraint(lambda u: (u[0] ** 2).sum()), jf.Constraint(flip, at_least=0)]
    solution = unsolved(constraints=held[::order])
    with pytest.warns(jf.Notice, match=f"{solution.constraints[::order][0].name} is "):
        written = solution.export("a.csv", "awg", rate="1 GS/s")
    assert [c.name for c in written.constraints] == ["constraint", "constraint #2"]
    x, y = written.full_scale * np.loadtxt("a.csv", delimiter=",").T
    values = [c.value for c in written.constraints[::order]]
    assert values == pytest.approx([2 * x @ x, replayed(x, y, 1)])


def test_bare_files_for_each_channel():
    solution = unsolved(guess=[lambda t: 0.05 * t, 1e-7])
    written = solution.export("a.txt", bare=True, split=True, conjugate=True)
    assert [path.name for path in written.paths] == written.summary()["files"]
    assert sorted(path.name for path in Path().iterdir()) == ["a-1.txt", "a-2.txt"]
    for path in written.paths:
        assert re.fullmatch(rb"(-?[01]\.\d+\r\n){20}", path.read_bytes())
    x, y = (written.full_scale * np.loadtxt(path) for path in written.paths)
    assert_allclose([x, -y], solution.pulse, atol=1e-14)
    assert written.objective == pytest.approx(replayed(x, -y, 0.5), abs=1e-12)
    Path("a-1.txt").unlink()
    with pytest.raises(jf.InputError, match=r"a-2\.txt: it exists already"):
        solution.export("a.txt", bare=True, split=True)
    with pytest.warns(jf.Notice, match="a second column is a marker"):
        solution.export("b.txt", bare=True)
    quietly(solution.export, "b.csv", bare=True, bits=14, integers=True)
    assert Path("b.csv").read_text().splitlines()[-1] == "8191,0"


@pytest.mark.parametrize("suffix", [".csv", ".shape", ".qasm"])
def test_each_channels_file_is_read_back(suffix):
    solution = unsolved(system=jf.System(0.1 * Z, [X, Z]))
    written = solution.export(f"a{suffix}", split=True)
    for path, name, row in zip(written.paths, "xy", solution.pulse, strict=True):
        read = jf.read_pulse(path, solution.grid, [name], time_unit="ns", units=["rad/ns"])
        assert_allclose(read, [row], atol=1e-6)


def test_parameters_are_no_waveform():
    problem = jf.Problem(objective=lambda x: -x @ x, guess=np.ones(4), units=jf.Units("ns"))
    solution = jf.solve(problem, max_steps=0)
    with pytest.raises(jf.InputError, match="no grid"):
        solution.export("a.csv", rate=2)
    with pytest.raises(jf.InputError, match="no grid"):
        solution.to_pulser(amplitude=solution.names[0])


@pytest.mark.parametrize("name", ["a.csv", "a.shape", "a.qasm"])
def test_memory_is_checked_before_it_is_taken(name, monkeypatch):
    solution = unsolved()
    monkeypatch.setattr(resources, "free_memory", lambda: 4e9)
    tracemalloc.start()
    try:
        with pytest.raises(jf.InputError, match=r"9,000,000 samples needs .* lower rate"):
            solution.export(name, rate=0.9e6)
        with pytest.raises(jf.InputError, match="19,000,000 is beyond the limit"):
            solution.export(name, rate=1.9e6)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()
