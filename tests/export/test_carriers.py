"""Each file is played in the laboratory frame, on three levels, by its format's own formula."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf

pytestmark = pytest.mark.filterwarnings("error::jaxflow.errors.Notice")

A = np.diag([1, np.sqrt(2)], 1)
X, Y = A + A.T, 1j * (A.T - A)
ANHARMONICITY = np.diag([0, 0, -1.9])
TARGET = np.array([0.6, 0.8j * np.exp(0.7j), 0])
OMEGA = 200 * np.pi  # a whole number of turns in each sample
WIDTH = 0.5
STEPS = 1000  # in each sample

# As the releases wrote a pulse with I = (1, 0) and Q = (0.5, -2).
RELEASED = """OPENQASM 3.0;
defcalgrammar "openpulse";

// jaxflow_samples = 2
// jaxflow_start = 0.0
// jaxflow_period = 1.0
// jaxflow_padding = 0.0
// jaxflow_time_unit =
// jaxflow_full_scale = 2.0
// jaxflow_unit =
// jaxflow_levels = 1
// jaxflow_channel_1 = quadratures:I:Q

input float[64] frequency_1;

cal {
    port port_1;
    frame frame_1 = newframe(port_1, frequency_1, 0.0);
    waveform channel_1 = {
        0.5 + 0.25im,
        0.0 - 1.0im
    };
}

defcal pulse $0 {
    play(frame_1, channel_1);
}
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def transmon(kind="quadratures", y=Y, flip=False):
    """A solution whose pulse is its guess. With `flip` its levels are listed from the top."""
    order = slice(None, None, -1 if flip else 1)
    x, y, drift = (h[order, order] for h in (X, y, ANHARMONICITY))
    guess = {"I": lambda t: 0.8 * np.sin(0.8 * t), "Q": lambda t: 0.5 * np.cos(t)}
    controls = [x / 2, y / 2]
    if kind == "phase":
        guess = {"phi": lambda t: 0.6 * t}
        controls = [jf.Drive(cos=x / 2, sin=y / 2)]
    problem = jf.Problem(
        system=jf.System(drift, controls),
        grid=jf.Grid.slots(0, 8 * WIDTH, 8),
        objective=jf.StateTransfer(np.eye(3)[0][order], TARGET[order]),
        guess=list(guess.values()),
        names=list(guess),
    )
    return jf.solve(problem, max_steps=0)


def in_the_laboratory(field):
    """J under H0 + field(k, ωt)·(a + a†) during sample k, with no rotating wave."""
    step = WIDTH / STEPS
    samples = np.arange(8).repeat(STEPS)
    times = step * (np.arange(8 * STEPS) + 0.5)
    half = np.exp(-0.5j * step * (OMEGA * np.arange(3) + ANHARMONICITY.diagonal()))
    positions, vectors = np.linalg.eigh(X)
    state = np.eye(3)[0]
    for kick in np.exp(-1j * step * np.outer(field(samples, OMEGA * times), positions)):
        state = half * (vectors @ (kick * (vectors.T @ (half * state))))
    return abs(np.vdot(TARGET, state)) ** 2


def openpulse_samples(path):
    cells = re.search(r"waveform \w+ = \{([^}]*)\}", Path(path).read_text())[1].split(",")
    return np.array([complex("".join(cell.split()).replace("im", "j")) for cell in cells])


def assert_plays(written, solution, field):
    """The carrier gives the reported J, and one that turns the other way does not."""
    assert written.objective == pytest.approx(solution.objective, abs=1e-5)
    assert in_the_laboratory(field) == pytest.approx(written.objective, abs=2e-3)
    assert abs(in_the_laboratory(lambda k, wt: field(k, -wt)) - written.objective) > 0.05
    read = jf.read_pulse(written.path, solution.grid, solution.names)
    assert_allclose(read, solution.pulse, atol=1e-5)


@pytest.mark.parametrize("kind", ["quadratures", "phase"])
@pytest.mark.parametrize("y", [Y, -Y], ids=["Y", "-Y"])
def test_openpulse_on_its_own_carrier(kind, y):
    solution = transmon(kind, y)
    written = solution.export("a.qasm")
    d = written.full_scale * openpulse_samples("a.qasm")
    assert_plays(written, solution, lambda k, wt: (d[k] * np.exp(1j * wt)).real)
    text = Path("a.qasm").read_text()
    assert "Re[d*exp(+iwt)]" in text and "lowest_energy_first" in text
    assert "Re[d*exp(+iwt)], with the levels listed from the lowest" in str(written)


def test_openpulse_for_levels_that_are_listed_from_the_top():
    solution = transmon(flip=True)
    written = solution.export("a.qasm", conjugate=True)
    d = written.full_scale * openpulse_samples("a.qasm")
    assert written.channels == ("I - i·Q",)
    assert_plays(written, solution, lambda k, wt: (d[k] * np.exp(1j * wt)).real)


def test_openpulse_without_the_conjugate():
    solution = transmon()
    written = solution.export("a.qasm", conjugate=False)
    d = written.full_scale * openpulse_samples("a.qasm")
    assert written.carriers == ("Re[d*exp(-iwt)]",)
    assert_plays(written, solution, lambda k, wt: (d[k] * np.exp(-1j * wt)).real)


def test_a_program_of_the_release_reads_as_it_was_meant():
    Path("old.qasm").write_text(RELEASED)
    assert_allclose(
        jf.read_pulse("old.qasm", jf.Grid.slots(0, 2, 2), ["I", "Q"]), [[1, 0], [0.5, -2]]
    )


@pytest.mark.parametrize(
    ("y", "conjugate", "sign"), [(Y, None, 1), (Y, True, -1), (-Y, None, -1), (-Y, True, 1)]
)
def test_a_generators_mixer(y, conjugate, sign):
    solution = transmon(y=y)
    written = solution.export("a.csv", conjugate=conjugate)
    i, q = written.full_scale * np.loadtxt("a.csv", delimiter=",").T
    assert written.carriers == ("cos(wt)", "sin(wt)" if sign > 0 else "-sin(wt)")
    assert f"carrier_2 = {written.carriers[1]}\n" in Path("a.csv").read_text()
    assert_plays(written, solution, lambda k, wt: i[k] * np.cos(wt) + sign * q[k] * np.sin(wt))


def test_a_generators_phase():
    solution = transmon("phase")
    written = solution.export("a.csv", conjugate=True)
    phase = written.full_scale * np.loadtxt("a.csv")
    assert written.carriers == ("cos(wt+phase)",)
    assert_plays(written, solution, lambda k, wt: np.cos(wt + phase[k]))


@pytest.mark.parametrize(
    ("kind", "y", "conjugate", "sign"),
    [("quadratures", Y, None, -1), ("quadratures", -Y, True, -1), ("phase", Y, True, 1)],
)
def test_a_bruker_shape(kind, y, conjugate, sign):
    solution = transmon(kind, y)
    written = solution.export("a.shape", conjugate=conjugate)
    percent, degrees = np.loadtxt("a.shape", delimiter=",").T
    a, phase = written.full_scale * percent / 100, np.radians(degrees)
    assert written.carriers == ("A*cos(wt+phase)" if sign > 0 else "A*cos(wt-phase)",)
    assert_plays(written, solution, lambda k, wt: a[k] * np.cos(wt + sign * phase[k]))


def test_a_q_alone_is_conjugated_too():
    solution = transmon()
    with warnings.catch_warnings(action="ignore", category=jf.Notice):
        written = solution.export("q.csv", control="Q", conjugate=True)
    assert_allclose(written.full_scale * np.loadtxt("q.csv"), -solution.pulse[1])


def test_operators_that_turn_both_ways_are_noticed():
    with pytest.warns(jf.Notice, match="not listed by their energy"):
        transmon(y=Y * [[0, 1, 0], [1, 0, -1], [0, -1, 0]]).export("a.qasm")
