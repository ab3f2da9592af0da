"""Clocks, smooth grids and lines in problem files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow.files.saved.records import describe, rebuild

FILE = """
[system]
drift = {{ matrix = [[0, 0], [0, 0.1]], unit = "GHz" }}
[time]
{time}
[[controls]]
operator = {{ matrix = [[0, 0.1], [0.1, 0]], unit = "GHz" }}
guess = 0.1
{control}
[objective]
kind = "state"
initial = [1, 0]
target = [0, 1]
"""
CLOCK = 'rate = "2.4 GS/s"\nsamples = 6\nsubsteps = 2'


@pytest.fixture
def load(tmp_path):
    def loaded(time=CLOCK, control="", **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
        (tmp_path / "p.toml").write_text(FILE.format(time=time, control=control))
        return jf.load_problem(tmp_path / "p.toml")

    return loaded


@pytest.mark.parametrize(
    ("time", "grid", "unit"),
    [
        (CLOCK, "Grid.samples(2.4, 6, substeps=2)", "ns"),
        (
            'rate = "2.4 GHz"\nsamples = 6\ntail = "500 ps"',
            "Grid.samples(0.0024, 6, tail=500.0)",
            "ps",
        ),
        ('unit = "ns"\nrate = 2\nsamples = 6\ntail = 1', "Grid.samples(2, 6, tail=1.0)", "ns"),
        (
            'stop = "3 ns"\nnodes = 6\ninterpolation = "linear"',
            "Grid.nodes(0, 3, 6, interpolation='linear')",
            "ns",
        ),
    ],
)
def test_grids(load, time, grid, unit):
    problem = load(time)
    assert (repr(problem.grid), problem.units.time) == (grid, unit)


@pytest.mark.parametrize(
    ("control", "text"),
    [
        ('response = { times = [0, "200 ps", "0.5 ns"], values = [0, 1.1, 1] }', ""),
        ('response = "step.csv"', "time (ps),response\n0,0\n200,1.1\n500,1\n"),
        ('response = { file = "step.csv", time_unit = "s" }', "0,0\n2e-10,1.1\n5e-10,1\n"),
        (
            'response = { file = "step.csv", columns = "b" }',
            "t (ns);a;b\n0;7;0\n0,2;7;1,1\n0,5;7;1\n",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no control takes")
def test_a_step_response(load, control, text):
    times, values = load(control=control, step=text).system.controls[0].response
    assert_allclose(times, [0, 0.2, 0.5])
    assert_allclose(values, [0, 1.1, 1])


def squid(flux):
    return np.sqrt(abs(np.cos(np.pi * flux)) * np.sqrt(1 + (0.3 * np.tan(np.pi * flux)) ** 2))


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ('kind = "polynomial", coefficients = [0.5, 1, -2]', 0.5 + 0.1 - 0.02),
        ('kind = "saturation", limit = 0.2', 0.2 * np.tanh(0.5)),
        ('kind = "squid", bias = 0.25, asymmetry = 0.3', squid(0.35) - squid(0.25)),
    ],
)
def test_a_named_function_is_data(load, table, expected):
    (drive,) = load(control=f"function = {{ {table} }}").system.controls
    assert float(rebuild(describe(drive)).function(np.float64(0.1))) == pytest.approx(expected)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("time", "control", "text", "words"),
    [
        ("samples = 6", "", "", "time.rate: it is missing"),
        (CLOCK + '\nstop = "3 ns"', "", "", "time.stop: a clock starts at 0"),
        ('stop = "3 ns"\nslots = 6\nrate = 2', "", "", "time.rate: it belongs to a clock"),
        ('stop = "3 ns"\nslots = 6\ninterpolation = "cubic"', "", "", "only nodes"),
        ('rate = 2\nsamples = 6\ntail = "1 ns"', "", "", "time.rate: the file has units"),
        (CLOCK, 'response = "step.csv"', "0.0,0.0\n0.5,1.1\n2.0,1.0\n", "say which unit"),
        (CLOCK, 'response = "step.csv"', "0\n0.5\n1\n", "one column of times"),
        (CLOCK, 'response = "step.csv"', "t (ns),s\n0,0\n2,1\n1,1\n", "row 4"),
        (CLOCK, 'response = "none.csv"', "", "none.csv"),
        (CLOCK, "response = { times = [0, 0], values = [0, 1] }", "", r"controls\[0\].response"),
        (CLOCK, 'function = { kind = "squib" }', "", "Did you mean 'squid'"),
    ],
)
def test_faults(load, time, control, text, words):
    with pytest.raises(jf.InputError, match=words):
        load(time, control, step=text)
