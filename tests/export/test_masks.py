"""A shaper in a problem file, its mask as a file, and its figure."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import constants

import jaxflow as jf
from jaxflow.cli import main
from jaxflow.export import masks
from jaxflow.model.problem import form_of

TEXT = """
[system]
drift = { matrix = [[0, 0], [0, 375]], unit = "THz" }
[time]
stop = "80 fs"
slots = 160
[objective]
kind = "state"
initial = [1, 0]
target = [0, 1]
[[controls]]
operator = [[0, 1], [1, 0]]
guess = { shape = "gaussian", amplitude = "80 THz", width = "4 fs", frequency = "800 nm" }
[shaper]
band = ["305 THz", "455 THz"]
pixels = 4
amplitude = true
"""
FREQUENCIES = np.array([323.75, 361.25, 398.75, 436.25])
PHASES = np.array([0.3, 4.0, -7.0, 1.0])
TRANSMISSIONS = np.array([1, 0.5, 0.8, 0])


def load(text=TEXT):
    Path("problem.toml").write_text(text)
    return jf.load_problem("problem.toml")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    path = tmp_path_factory.mktemp("shaper") / "problem.toml"
    path.write_text(TEXT)
    problem = jf.load_problem(path)
    given = form_of(problem)
    shaper = jf.Shaper(given.field, given.band, 4, phase=PHASES, amplitude=TRANSMISSIONS)
    return jf.solve(problem.replace(guess=shaper), max_steps=0)


def test_the_file_makes_the_field_by_its_stated_convention(solution):
    written = solution.export("mask.csv", format="mask")
    frequencies, wavelengths, phases, transmissions = np.loadtxt("mask.csv", delimiter=",").T
    assert_allclose(frequencies, FREQUENCIES)
    assert_allclose(wavelengths, 1e-3 * constants.c / FREQUENCIES)
    assert_allclose(phases, np.angle(np.exp(1j * PHASES)))

    t = solution.grid.times
    field = 80 * np.exp(-(((t - 40) / 4) ** 2) / 2) * np.cos(2e-6 * np.pi * constants.c / 800 * t)
    inside = 12.5 * np.arange(25, 37)  # The grid's frequencies in the band: three in each pixel.
    angles = 2e-3 * np.pi * np.outer(inside, t)
    waves = np.exp(1j * angles) * (np.exp(-1j * angles) @ field / 80)[:, None]
    changes = np.repeat(transmissions * np.exp(1j * phases) - 1, 3)
    assert_allclose(written.pulse, [field + (changes @ waves).real], atol=1e-10)
    assert written.objective == pytest.approx(solution.objective, abs=1e-12)


def test_bits_round_the_phases_and_j_is_the_files(solution):
    with warnings.catch_warnings(record=True, action="always") as seen:
        written = solution.export("mask.csv", format="mask", bits=2)
    assert_allclose(np.loadtxt("mask.csv", delimiter=",")[:, 2] / (np.pi / 2), [0, -1, 0, 1])
    problem = load()
    assert written.objective == problem.evaluate(jf.read_pulse("mask.csv", problem)).objective
    assert abs(written.objective - solution.objective) > 1e-3
    assert len(seen) == len(written.notices) == (written.objective < solution.objective)


def test_it_is_read_back_as_a_start(solution):
    solution.export("mask.csv", format="mask")
    problem = load()
    for started in (
        problem.replace(guess=jf.read_mask("mask.csv", problem)),
        load(TEXT + 'mask = "mask.csv"'),
    ):
        assert_allclose(started.guess, solution.pulse, atol=1e-12)
        assert_allclose(form_of(started).amplitude, TRANSMISSIONS)


def test_a_mask_may_be_typed_by_wavelength_and_in_degrees():
    rows = "687,2;40\n751,8;30\n829,9;20\n926;10\n"
    Path("mask.csv").write_text("Wavelength [nm];Phase [deg]\n" + rows)
    shaper = jf.read_mask("mask.csv", load())
    assert_allclose(shaper.phase, np.radians([10, 20, 30, 40]))
    assert_allclose(shaper.amplitude, 1)


def test_the_command_writes_it_and_evaluates_it(solution, capsys):
    solution.save("run")
    Path("problem.toml").write_text(TEXT)
    for line in ("export run m.csv --format mask", "evaluate problem.toml --pulse m.csv"):
        assert main([*line.split(), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)["objective"]
        assert found == pytest.approx(solution.objective, abs=1e-12)
    assert main(["evaluate", "two-level", "--pulse", "m.csv"]) == 2
    assert "this is a shaper's mask" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pixels = 4", "pixels = 5", "shaper.mask: .* it has 4 pixels, and the shaper 5"),
        ("455 THz", "465 THz", "pixel 4 is at 436.25 THz, and the shaper's at 445 THz"),
        ("amplitude = true", "", "the shaper is phase-only"),
        ('"305 THz", ', "", "shaper.band: give its two ends"),
        ('"305 THz"', '"500 THz"', "shaper.band: .* Swap them"),
        ('"305 THz"', '"0 nm"', r"shaper.band\[0\]"),
        ('"305 THz"', "305", r"shaper.band\[0\]: 305 has no unit"),
    ],
)
def test_another_shaper_refuses_it(solution, old, new, message):
    solution.export("mask.csv", format="mask")
    with pytest.raises(jf.InputError, match=message):
        load(TEXT.replace(old, new) + 'mask = "mask.csv"')


def test_a_band_is_the_same_in_any_unit():
    expected = 2e-6 * np.pi * constants.c / np.array([1000, 625])
    for band in ('"625 nm", "1 um"', '"1000 nm", "16000 cm^-1"', '"1.239841984 eV", "625 nm"'):
        shaper = form_of(load(TEXT.replace('"305 THz", "455 THz"', band)))
        assert_allclose(shaper.band, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{"rate": 2}, {"granularity": 4}, {"control": ["u"]}, {"conjugate": False}, {"bare": True}],
)
def test_options_of_samples_are_refused(solution, options):
    with pytest.raises(jf.InputError, match=f"{next(iter(options))}: the format 'mask'"):
        solution.export("mask.csv", format="mask", **options)


def test_a_mask_needs_a_shaper_and_replaces_only_an_export(solution):
    for _ in range(2):
        solution.export("mask.csv", format="mask")
    with pytest.raises(jf.InputError, match="the problem has none"):
        jf.read_mask("mask.csv", jf.load_problem("two-level"))
    with pytest.raises(jf.InputError, match="span does not apply"):
        jf.read_pulse("mask.csv", load(), span="crop")
    with pytest.raises(jf.InputError, match=r"problem\.toml"):
        solution.export("problem.toml", format="mask")


def test_the_figure_has_the_mask_over_the_spectrum(solution):
    figure = solution.plot()
    phases, shares = figure.axes[1], figure.axes[-1]
    drawn = phases.patches[0].get_data()
    assert_allclose(drawn.values, np.angle(np.exp(1j * PHASES)))
    assert_allclose(drawn.edges, np.linspace(305, 455, 5))
    assert_allclose(shares.patches[0].get_data().values, TRANSMISSIONS)
    outline = shares.collections[0].get_paths()[0].vertices
    assert outline[outline[:, 1].argmax()] == pytest.approx([375, 1])


@pytest.mark.parametrize(
    ("units", "heading"),
    [
        (jf.Units(), "angular frequency,phase (rad)"),
        (jf.Units("fs"), "angular frequency (rad/fs),wavelength (nm),phase (rad)"),
        (jf.Units("fs", frequency="1/cm"), "frequency (1/cm),wavelength (nm),phase (rad)"),
    ],
)
def test_the_columns_follow_the_problems_units(solution, units, heading):
    given = form_of(solution.problem)
    shaper = jf.Shaper(given.field, given.band, 4, phase=PHASES)
    problem = solution.problem.replace(guess=shaper, units=units)
    written = masks.export_mask(
        problem, problem.guess, {"phase": PHASES}, "mask.csv", bits=None, force=False
    )
    assert f"# {heading}\n" in Path("mask.csv").read_text()
    assert_allclose(written.pulse, problem.guess, atol=1e-12)
