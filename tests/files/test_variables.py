"""Problem files whose shapes have variables, and the shapes and keys that came with them."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow import examples
from jaxflow.files.problems.enlarged import enlarged
from jaxflow.model.problem import form_of
from jaxflow.model.shapes import Shape

DRAG = examples.text("transmon-drag")
FLIP = """
[system]
drift = [[0, 0], [0, 0]]
[time]
stop = 6
slots = 12
[objective]
kind = "state"
initial = [1, 0]
target = [0, 1]
[[controls]]
operator = [[0, 0.5], [0.5, 0]]
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, *changes):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "problem.toml").write_text(text)
        return jf.load_problem(tmp_path / "problem.toml")

    return loaded


@pytest.mark.parametrize(
    ("plain", "drag"), [("gaussian", "drag"), ("lifted_gaussian", "lifted_drag")]
)
def test_drag_is_beta_times_the_derivative(plain, drag):
    numbers = dict(amplitude=2, frequency=0, phase=0, center=1, width=0.7, start=-1, stop=3)
    gaussian, times = Shape(kind=plain, **numbers), np.linspace(-0.9, 2.9, 20)
    slopes = (gaussian(times + 1e-5) - gaussian(times - 1e-5)) / 2e-5
    assert_allclose(Shape(kind=drag, beta=0.3, **numbers)(times), 0.3 * slopes, atol=1e-9)


def test_a_lifted_gaussian_runs_from_zero_to_its_height_however_wide():
    times = np.array([-1, 0, 1.5, 3, 6, 7])
    shape = Shape(kind="lifted_gaussian", amplitude=2, frequency=0, phase=0, width=1e9, stop=6)
    assert_allclose(shape(times), [0, 0, 1.5, 2, 0, 0], rtol=1e-14)  # A parabola.


def test_variables_keep_their_own_units(load):
    problem = load(DRAG, 'beta = "0 ns"', 'beta = "250 ps"', '"8 ns"]', '"0.008 us"]')
    ansatz = form_of(problem)
    assert ansatz.variables == {"height": 50, "sigma": 4, "beta": 250}
    assert ansatz.bounds["sigma"] == pytest.approx((2, 8))
    in_ns = load(DRAG, 'beta = "0 ns"', 'beta = "0.25 ns"')
    assert_allclose(problem.guess, in_ns.guess, rtol=1e-14)
    assert problem.units.controls == ("MHz", "MHz") and abs(problem.guess[1]).max() > 1


def test_terms_share_a_variable_with_either_sign(load):
    terms = [
        '{ shape = "sech", amplitude = "a", width = "w", center = 2 }',
        '{ shape = "sech", amplitude = "-a", width = "w", center = 4 }',
    ]
    ansatz = form_of(load(f"{FLIP}guess = [{', '.join(terms)}]\n[variables]\na = 1\nw = 2"))
    t = np.array([1.0, 2.0, 5.0])
    expected = 3 / np.cosh(t - 2) - 3 / np.cosh(t - 4)
    assert_allclose(ansatz.function({"a": 3.0, "w": 1.0}, t), [expected], rtol=1e-14)
    assert ansatz.bounds == {"a": (None, None), "w": (0.5, None)}
    assert np.isfinite(jax.grad(lambda w: ansatz.function({"a": 1, "w": w}, t)[0, 0])(1e-3))


@pytest.mark.parametrize("kind", ["slots", "nodes"])
def test_a_window_follows_the_grid(load, kind):
    guess = 'guess = { shape = "sin2", amplitude = "a" }\n[variables]\na = 1'
    problem = load(FLIP + guess, "slots = 12", f"start = 2\n{kind} = 12")
    for other in (problem.stretched(3), problem.replace(grid=problem.grid.refined(2))):
        grid = other.grid
        expected = np.sin(np.pi * (grid.times - grid.start) / grid.duration) ** 2
        assert_allclose(other.guess, [expected], atol=1e-14)


def test_a_saved_run_opens_whole_and_resumes(load, tmp_path):
    problem = load(FLIP + 'guess = "a"\n[variables]\na = 0.3')
    jf.solve(problem, max_steps=1, out=tmp_path / "run")
    saved = jf.load(tmp_path / "run")
    assert_allclose(saved.problem.guess, 0.3)
    solution = jf.solve(saved.problem, max_steps=50, out=tmp_path / "run", resume=True)
    assert solution.variables["a"] == pytest.approx(np.pi / 6, rel=1e-6)
    other = load(FLIP + 'guess = "-a"\n[variables]\na = 0.3')
    with pytest.raises(jf.InputError, match=r"resume: problem\.guess\.function"):
        jf.solve(other, out=tmp_path / "run", resume=True)


def test_results_say_the_units_and_the_problem_can_be_enlarged(tmp_path):
    jf.solve(jf.load_problem("transmon-drag"), max_steps=0, out=tmp_path)
    saved = jf.load(tmp_path)
    assert "Variables: beta = 0 ns, height = 50 MHz, sigma = 4 ns." in str(saved)
    units = json.loads((tmp_path / "summary.json").read_text())["units"]
    assert units["variables"] == {"height": "MHz", "sigma": "ns", "beta": "ns"}
    larger = enlarged(saved.problem)
    assert larger.system.dimension == 5
    assert_allclose(larger.guess, saved.pulse, atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('width = "sigma"', 'width = "sigam"', r"guess.width: 'sigam' is not .* mean 'sigma'"),
        ('width = "sigma"', 'width = "height"', r"width \(height\): Cannot convert 'MHz' to 'ns'"),
        ('width = "sigma"', 'width = "-sigma"', "width: it is positive"),
        ('width = "sigma"', 'width = "3 ns"', "variables.sigma: no guess uses it"),
        ('width = "sigma"', 'width = "3 ns", free = ["width"]', r"list it under \[variables\]"),
        ('beta = "0 ns"', "beta = 0", "variables.beta: it has no unit"),
        ('beta = "0 ns"', 'beta = { bounds = [0, "1 ns"] }', "beta.guess: it is missing"),
        ('beta = "0 ns"', '"2b" = 1', "'2b' cannot be a name"),
        ('"2 ns", "8 ns"', '"5 ns", "8 ns"', r"its guess, 4, is outside its bounds \[5, 8\]"),
        ('"2 ns", "8 ns"', '"8 ns", "2 ns"', "Swap them"),
        ('"2 ns", "8 ns"', '2, "8 ns"', r"bounds\[0\]: 2 has no unit"),
        ('"55 MHz"', '{ shape = "sin2", amplitude = "height" }', "Only a control's guess"),
        ("[objective]", "[shaper]\nband = [0, 1]\n[objective]", "variables with a shaper"),
    ],
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(jf.InputError, match=message):
        load(DRAG, old, new)


def test_the_ends_have_values_with_units(load):
    text = examples.text("transmon-x-limited")
    assert_allclose(load(text + 'equals = [0, "0.004 GHz"]').constraints[-1].equals, [0, 4])
    assert load(text + 'equals = "2 MHz"').constraints[-1].equals == 2
    with pytest.raises(jf.InputError, match=r"constraints\[2\].equals: give one number, or two"):
        load(text + "equals = [0, 0, 0]")
    mixed = load(
        text,
        'control = ["I", "Q"]',
        'control = "I"',
        '"MHz"\nguess = 0',
        '"GHz"\nguess = 0',
        'slew"\ncontrol = "all"',
        'slew"\ncontrol = "I"',
    )
    assert mixed.constraints[-1].equals == 0


def test_shapes_reach_to_the_ends_of_another_kind_of_grid():
    problem = jf.load_problem("transmon-drag")
    grid = problem.grid
    on_nodes = problem.replace(grid=jf.Grid.nodes(grid.start, grid.stop, 2 * len(grid) + 1))
    np.testing.assert_allclose(on_nodes.guess[:, 1::2], problem.guess, atol=1e-12)
