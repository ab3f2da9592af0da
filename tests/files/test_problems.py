import copy
import json
import math
import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import constants, signal

import jaxflow as jf
from jaxflow.files.saved.records import describe, difference
from tests.reference import propagator

pytestmark = pytest.mark.quick

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])

PLAIN = """
[system]
drift = [[0, 0], [0, 1]]
[time]
stop = 2
slots = 4
[[controls]]
name = "x"
operator = [[0, 1], [1, 0]]
guess = 0.3
[objective]
kind = "state"
initial = [1, 0]
target = [0, 1]
"""

FULL = """
format = 1
[system]
drift = [[0, 0], [0, "1-0.1i"]]
lossy = true
dims = [2]
jumps = [[[0, 0.1], [0, 0]], { matrix = [[1, 0], [0, -1]], rate = 0.25 }]
[time]
edges = [0, 0.5, 1, 2, 4]
[[controls]]
name = "a"
operator = [[0, 1], [1, 0]]
squared = [[1, 0], [0, -1]]
time_constant = 0.2
guess = [1, 2, 3, 4]
bounds = [-inf, 5]
[[controls]]
name = "b"
cos = [[0, 1], [1, 0]]
sin = [[0, "-1j"], ["i", 0]]
guess = { shape = "constant", amplitude = 2, frequency = 3, phase = 1 }
envelope = 0.5
[[objective]]
kind = "gate"
target = [[0, 1], [1, 0]]
subspace = [1, 0]
free_phases = true
[[objective]]
kind = "observable"
initial = [[0.5, 0], [0, 0.5]]
operator = [[1, 0], [0, -1]]
weight = 2
[[objective]]
kind = "running_cost"
initial = [1, 0]
operator = [[0, 0], [0, 1]]
weight = -0.1
[[constraints]]
kind = "fluence"
control = "all"
name = "budget"
at_least = 1
at_most = 90
[[constraints]]
kind = "carrier_area"
control = ["b", "a"]
frequency = 2
factor = 3
[[constraints]]
kind = "spectral_null"
control = "a"
frequency = 0.7
[[constraints]]
kind = "band_limit"
control = "a"
low = 0.1
high = 4
[[constraints]]
kind = "basis"
control = "b"
functions = [1, [0, 1, 0, 1]]
[[ensemble]]
control_scale = [0.9, 1]
[[ensemble]]
drift = [[0, 0], [0, 2]]
weight = 3
"""

UNITS = """
[system]
drift = { matrix = [[0, 0], [0, 50]], unit = "MHz" }
jumps = [
    { matrix = [[0, 1], [0, 0]], rate = "4 1/us" },
    { matrix = [[2, 0], [0, 0]], unit = "1/sqrt(us)" },
]
[time]
start = "-1000 ps"
stop = "19 ns"
slots = 4
[[controls]]
name = "rabi"
operator = [[0, 0.5], [0.5, 0]]
guess = "10 MHz"
bounds = [0, "0.1 GHz"]
[[controls]]
name = "gate"
unit = "mV"
operator = { matrix = [[1, 0], [0, -1]], unit = "GHz/V" }
squared = { matrix = [[1, 0], [0, 0]], unit = "GHz/V^2" }
time_constant = "500 ps"
guess = [1, 2, "0.003 V", 4]
[[controls]]
name = "phase"
cos = { matrix = [[0, 1], [1, 0]], unit = "ueV" }
guess = { shape = "constant", amplitude = "90 deg", frequency = "25 MHz", phase = "180 deg" }
[objective]
kind = "state"
initial = [1, 0]
target = [0, 1]
[[constraints]]
kind = "area"
control = "rabi"
equals = "180 deg"
[[constraints]]
kind = "fluence"
control = "gate"
at_most = "2e-7 V^2*us"
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, encoding="utf-8"):
        (path := tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return jf.load_problem(path)

    return loaded


def same(first, second):
    return difference(describe(first), describe(second), "problem") is None


def test_a_plain_file_gives_the_replayed_objective(load):
    expected = abs(propagator(np.diag([0, 1]), [X], [[0.3]], [2])[1, 0]) ** 2
    assert load(PLAIN).evaluate().objective == pytest.approx(expected, abs=1e-13)


def test_every_key_means_what_it_does_in_python(load):
    drives = [jf.Drive(X, squared=Z, time_constant=0.2), jf.Drive(cos=X, sin=Y)]
    jumps = [[[0, 0.1], [0, 0]], Z / 2]
    expected = jf.Problem(
        system=jf.System(np.diag([0, 1 - 0.1j]), drives, jumps=jumps, lossy=True),
        grid=jf.Grid([0, 0.5, 1, 2, 4]),
        objective=jf.Gate(X, [1, 0], free_phases=True)
        + 2 * jf.Observable(np.eye(2) / 2, Z)
        - 0.1 * jf.RunningCost([1, 0], np.diag([0, 1])),
        constraints=[
            jf.Fluence(control="all", name="budget", at_least=1, at_most=90),
            jf.CarrierArea(2, factor=3, control=["b", "a"]),
            jf.SpectralNull(0.7, control="a"),
            jf.BandLimit(4, low=0.1, control="a"),
            jf.Basis([1, [0, 1, 0, 1]], control="b"),
        ],
        guess=[[1, 2, 3, 4], lambda t: 2 * np.cos(3 * t + 1)],
        envelope=[1, 0.5],
        bounds=[(None, 5), None],
        names=["a", "b"],
        ensemble=[jf.Member(control_scale=[0.9, 1]), jf.Member(drift=np.diag([0, 2]), weight=3)],
    )
    assert same(load(FULL), expected)


def test_units_are_converted_to_the_files_own(load):
    problem, close = load(UNITS), np.testing.assert_allclose
    rabi, gate, phase = problem.system.controls
    assert problem.units == jf.Units("ns", ("MHz", "mV", "rad"))
    close(problem.grid.edges, [-1, 4, 9, 14, 19])
    close(problem.system.drift[1, 1], math.tau * 0.05)
    close([abs(jump).max() ** 2 for jump in problem.system.jumps], 0.004)
    close([rabi.operator[0, 1], gate.operator[0, 0]], [math.pi * 1e-3, math.tau * 1e-3])
    close([gate.squared[0, 0], gate.time_constant], [math.tau * 1e-6, 0.5])
    close(phase.cos[0, 1], 1e-15 * constants.e / constants.hbar)
    turning = -math.pi / 2 * np.cos(math.tau * 0.025 * problem.grid.times)
    close(problem.guess, [[10] * 4, [1, 2, 3, 4], turning])
    close(problem.bounds[0], [0, 100])
    close([problem.constraints[0].equals, problem.constraints[1].at_most], [500, 200])


def test_a_pulse_files_units_are_converted(load, tmp_path):
    (tmp_path / "2 ns.csv").write_text("t (ps),gate (V)\n1500,1\n6500,2\n11500,3\n16500,4\n")
    problem = load(UNITS.replace('[1, 2, "0.003 V", 4]', '"2 ns.csv"'))
    np.testing.assert_allclose(problem.guess[1], [1000, 2000, 3000, 4000])


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ('"gaussian", width = 2', signal.windows.gaussian(9, 2)),
        ('"sech", center = 1, width = 2', 1 / np.cosh((np.arange(9) - 1) / 2)),
        ('"sin2"', np.hanning(9)),
        ('"blackman", start = 2, amplitude = 3', 3 * np.r_[0, 0, np.blackman(7)]),
        ('"flattop", rise = 2', signal.windows.tukey(9, 0.5)),
    ],
)
def test_shapes(load, shape, expected):
    text = PLAIN.replace("stop = 2\nslots = 4", "stop = 8\nnodes = 9")
    curve = f"{{ shape = {shape} }}"
    problem = load(text.replace("guess = 0.3", f"guess = {curve}\nenvelope = {curve}"))
    np.testing.assert_allclose([problem.guess[0], problem.envelope[0]], [expected] * 2, atol=1e-15)


def test_files_are_found_beside_the_problem(load, tmp_path):
    np.save(tmp_path / "drift.npy", np.diag([0, 1]))
    (tmp_path / "x.txt").write_text("0,0;1,0\n1,0;0,0\n")
    (tmp_path / "1e3.dat").write_text("9 0.3\n" * 4)
    text = PLAIN.replace("[[0, 0], [0, 1]]", '"drift.npy"')
    text = text.replace("[[0, 1], [1, 0]]", '{ matrix = "x.txt", decimal = "," }')
    text = text.replace("0.3", '{ file = "1e3.dat", columns = 2, times = "none" }')
    assert same(load(text), load(PLAIN))


def test_controls_that_share_a_file_take_its_columns_in_order(load, tmp_path):
    (tmp_path / "both.txt").write_text("4 5\n2 6\n3 7\n1 8\n")
    second = '[[controls]]\noperator = [[1, 0], [0, -1]]\nguess = "both.txt"\n'
    problem = load(PLAIN.replace("0.3", '"both.txt"') + second)
    assert problem.guess.tolist() == [[4, 2, 3, 1], [5, 6, 7, 8]] and problem.names == ("x", "u1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_encodings_and_line_ends(load, encoding):
    assert same(load(UNITS.replace("\n", "\r\n").replace("us", "µs"), encoding), load(UNITS))


def test_a_solver_table_and_a_rewarding_cost_give_notices(load):
    with pytest.warns(jf.Notice, match="max_steps = 5"):
        load(PLAIN + "[solver]\nmax_steps = 5")
    with pytest.warns(jf.Notice, match="is a reward"):
        load(FULL.replace("weight = -0.1", "weight = 0.1"))


def test_a_file_comes_before_a_built_in_and_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bell").write_text(PLAIN)
    Path("two-level").mkdir()
    assert [len(jf.load_problem(name).grid) for name in ("bell", "two-level")] == [4, 499]


FAULTS = {
    PLAIN: [
        ("[system]", "format = 2\nnew = 1\n[system]", "format 2, and this jaxflow reads format 1"),
        ("[system]", "[sytem]", "sytem: unknown key. Did you mean 'system'?"),
        ("guess", "gues", "controls[0].gues: unknown key. Did you mean 'guess'?"),
        ("guess = 0.3", "", "controls[0].guess: it is missing"),
        ("[[controls]]", "[controls]", "[[controls]]"),
        ("slots = 4", "slots = 4\nnodes = 4", "time: give one of slots, nodes, edges and samples"),
        ("slots = 4", "edges = [0, 1]", "time.stop: the edges already say it"),
        ("slots = 4", "slots = 4.5", "time.slots: give a whole number"),
        ("slots = 4", "slots = 1_000_000_000_000", "time.slots: 1,000,000,000,000 is beyond"),
        ("stop = 2\nslots = 4", "edges = [0, 2, 1]", "time.edges: entry 2"),
        ("[[0, 1], [1, 0]]", "[[0, 1], [2, 0]]", "controls[0].operator: the matrix is not Herm"),
        ("[[0, 1], [1, 0]]", "[[0, 1], [1]]", "controls[0].operator: the rows have different"),
        ("[[0, 1], [1, 0]]", "[[1]]", "controls[0].operator: it has dimension 1"),
        ("[[0, 1], [1, 0]]", '[[0, "1/2"], [1, 0]]', "controls[0].operator[0][1]: '1/2' is not"),
        ("[[0, 1], [1, 0]]", "[[0, true], [true, 0]]", "controls[0].operator[0][1]"),
        ("[[0, 1], [1, 0]]", '"none.npy"', "none.npy: there is no such file"),
        ("[[0, 0], [0, 1]]", "[[0, 0], [0, nan]]", "system.drift[1][1] is nan"),
        ("[[0, 0], [0, 1]]", '[[0, 0], [0, "-1j"]]', "lossy = true"),
        ("[[0, 0], [0, 1]]", str([[0]] * 8193), "system.drift: the dimension: 8,193 is beyond"),
        ("0.3", '"0.3+1j"', "two quadratures"),
        ("0.3", '"1j"', "two quadratures"),
        ("0.3", "[1, 2, 3]", "controls[0].guess: it has shape (3,)"),
        ("0.3", "0.3\nbounds = [1, -1]", "controls[0].bounds: the lower bound"),
        ("0.3", "0.3\nenvelope = -1", "envelope: it is negative"),
        ("0.3", '{ shape = "gauss" }', "Did you mean 'gaussian'?"),
        ("0.3", '{ shape = "sin2", width = 1 }', "guess.width: it does not apply"),
        ("0.3", '{ shape = "gaussian", width = 0 }', "guess.width: 0 must be greater"),
        ("0.3", '{ shape = "flattop", rise = 3 }', "guess.rise: two ramps"),
        ("0.3", '"3 MHz"', "controls[0].guess: it has a unit (MHz), and [time] has none"),
        ("= 0.3", "=\xa00.3", "no-break space"),
        ('"state"', '"STATE"', "Did you mean 'state'?"),
        ("0.3", "0,3", "decimal point"),
        ("0.3", "3 MHz", "in quotes"),
        ('"x"', "“x”", "straight quotes"),
        ("initial = [1, 0]", "initial = [1, 1]", "objective.initial: the state has norm"),
        ('"state"', '"gate"', "objective.initial: it does not apply to the kind 'gate'"),
        ("[time]", "[solver]\nmax_step = 1\n[time]", "solver.max_step: unknown key"),
    ],
    FULL: [
        ('control = "all"', "", "constraints[0].control: there are several"),
        ('"all"', '"c"', "constraints[0].control: there is no control 'c'"),
        ('"all"', "1", "constraints[0].control: give a name"),
        ("at_least = 1", "equals = 1", "constraints[0].equals: give either"),
        ("at_least = 1", "frequency = 1", "constraints[0].frequency: it does not apply"),
        ("frequency = 0.7", "frequency = 0.7\nequals = 1", "constraints[2].equals: it does not"),
        ("weight = -0.1", "", "objective[2].weight: it is missing"),
        ("target = [[0, 1]", "target = [[0, 2]", "objective[0].target: the matrix is not unitary"),
        ("weight = 3", "weight = -3", "ensemble[1].weight"),
        ("rate = 0.25", "rate = -1", "system.jumps[1].rate"),
    ],
    UNITS: [
        (
            '{ matrix = [[0, 0], [0, 50]], unit = "MHz" }',
            "[[0, 0], [0, 50]]",
            "drift: it has no unit",
        ),
        ('unit = "MHz"', 'unit = "1/ns"', "system.drift.unit: Cannot convert"),
        ('"-1000 ps"', "-1", "time.start: -1 has no unit"),
        ('"19 ns"', '"19 V"', "time.stop: Cannot convert"),
        ('"10 MHz"', "10", "controls[0].guess: 10 has no unit"),
        ('"10 MHz"', '"guess.csv"', "controls[0].guess: say which unit"),
        ('"10 MHz"', '"10 Mhz"', "controls[0].guess: 'Mhz' is not a known unit"),
        ('"10 MHz"', '{ shape = "sin2" }', "controls[0].guess.amplitude: it is missing"),
        ('"25 MHz"', "25", "guess.frequency: 25 has no unit"),
        ('"4 1/us"', '"4 kHz"', "may or may not include 2π"),
        ('"GHz/V" ', '"GHz" ', "controls[1].operator.unit: Cannot convert"),
        ('name = "phase"', 'name = "phase"\nunit = "deg"', "controls[2].unit"),
        ('equals = "180 deg"', "equals = 3", "constraints[0].equals: 3 has no unit"),
        ('control = "gate"', 'control = "all"', "different units"),
        ("initial = [1, 0]", 'initial = { matrix = [1, 0], unit = "V" }', "pure number"),
    ],
}


@pytest.mark.parametrize(
    ("text", "old", "new", "words"),
    [pytest.param(text, *fault, id=fault[2]) for text in FAULTS for fault in FAULTS[text]],
)
def test_a_fault_is_named_with_its_file_and_key(load, text, old, new, words):
    assert old in text
    with pytest.raises(jf.InputError, match=rf"problem\.toml: .*{re.escape(words)}") as caught:
        load(text.replace(old, new, 1))
    assert "\n" not in str(caught.value)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def places(value):
    """Every (container, key) of a document."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


DOCUMENTS = [tomllib.loads(text) for text in (PLAIN, FULL, UNITS)]
PARTS = [(key, parent[key]) for document in DOCUMENTS for parent, key in places(document)]
ODD = [0, -1, 1e308, -1e-320, 10**30, 10**400, math.nan, math.inf, True, [], {}, [[]], [[[1]]]]
ODD += ["", " ", "all", ".", "\0", "1e999", "1e308 Es", "1 ns", "2 GHz", "1j", "rad", "pulse.csv"]
ODD += [{"file": "pulse.csv", "columns": value} for value in (0, 2, "x", [], [1, 2], 1.5)]
VALUES = st.sampled_from(ODD) | st.sampled_from([part for _, part in PARTS]) | st.text(max_size=4)
KEYS = st.sampled_from(sorted({key for key, _ in PARTS if isinstance(key, str)}))
SEEDED = settings(
    max_examples=400,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def read_or_refuse(load, text):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", jf.Notice)
        try:
            load(text)
        except jf.InputError as error:
            assert "problem.toml" in str(error)


@SEEDED
@given(st.randoms(use_true_random=False), st.lists(st.tuples(KEYS, VALUES), min_size=1, max_size=2))
def test_any_document_is_read_or_refused(load, tmp_path, random, changes):
    (tmp_path / "pulse.csv").write_text("x\n1\n2\n3\n4\n")
    document = copy.deepcopy(random.choice(DOCUMENTS))
    for name, value in changes:
        parent, key = random.choice(list(places(document)))
        action = random.choice(["replace", "replace", "add", "remove"])
        if action == "remove":
            del parent[key]
        else:
            parent[name if action == "add" and isinstance(parent, dict) else key] = copy.deepcopy(
                value
            )
    read_or_refuse(load, "\n".join(f"{key} = {as_toml(value)}" for key, value in document.items()))


@SEEDED
@given(st.sampled_from([PLAIN, FULL, UNITS]), st.integers(0, 1200), st.integers(0, 5), st.text())
def test_any_text_is_read_or_refused(load, text, start, length, junk):
    start %= len(text)
    read_or_refuse(load, text[:start] + junk + text[start + length :])
