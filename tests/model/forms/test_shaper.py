"""A shaper changes the field's spectral phase, pixel by pixel, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from tests.problems import replayed

GRID = jf.Grid.slots(0, 40, 256)
BAND = (2, 8)
OMEGAS = 2 * np.pi * np.fft.rfftfreq(256, 40 / 256)


def field(t):
    return np.exp(-((t - 20) ** 2) / 2) * np.cos(5 * t)


def plain(shaper, **changes):
    return jf.Problem(**{"grid": GRID, "objective": jnp.sum, "guess": shaper} | changes)


def two_lines(shaper, **changes):
    """Both lie in the band, and only one is to be excited."""
    coupling = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
    system = jf.System(np.diag([0, 4.5, 5.5]), [1.3 * coupling])
    return plain(shaper, system=system, objective=jf.StateTransfer([1, 0, 0], [0, 1, 0]), **changes)


def test_it_keeps_the_inputs_spectrum_and_so_its_fluence():
    problem = two_lines(jf.Shaper(field, BAND, pixels=24), constraints=[jf.Fluence()])
    solution = jf.solve(problem)
    assert solution.variables.keys() == {"phase"}
    assert problem.evaluate().objective < 0.6 and replayed(problem, solution.pulse) > 1 - 1e-9
    given, shaped = np.fft.rfft(field(GRID.times)), np.fft.rfft(solution.pulse[0])
    assert_allclose(abs(shaped), abs(given), atol=1e-13)
    pixel = np.digitize(OMEGAS, np.linspace(*BAND, 25))
    phases = np.pad(solution.variables["phase"], 1)[pixel]
    assert_allclose(shaped, given * np.exp(1j * phases), atol=1e-13)


def test_a_limit_on_the_peak_stretches_the_pulse_and_the_transmission_stays_in_range():
    shaper = jf.Shaper(field, BAND, pixels=24, amplitude=True)
    problem = two_lines(shaper, constraints=[jf.Amplitude(at_most=0.45)])
    solution = jf.solve(problem, target=0.999)
    transmission = solution.variables["amplitude"]
    assert solution.success and abs(solution.pulse).max() <= 0.45 * (1 + 1e-12)
    assert transmission.min() >= 0 and transmission.max() <= 1 and transmission.min() < 1
    assert replayed(problem, solution.pulse) >= 0.999


def test_two_thousand_pixels_compress_a_chirp_to_the_transform_limit():
    grid = jf.Grid.slots(0, 2 * np.pi, 8192)
    bins = np.arange(4097)
    spectrum = np.exp(-(((bins - 1500) / 300) ** 2))
    chirped = np.fft.irfft(spectrum * np.exp(2e-5j * (bins - 1500) ** 2))
    shaper = jf.Shaper(chirped, (500, 2500), pixels=2000)
    problem = jf.Problem(grid=grid, objective=lambda u: u[0], guess=shaper)
    assert jf.solve(problem).objective == pytest.approx(np.fft.irfft(spectrum)[0], rel=1e-4)


def test_quadratures_about_a_carrier_are_shaped_as_their_field_is():
    carrier = 32 * 2 * np.pi / 40
    phase = np.random.default_rng(0).normal(size=12)
    envelopes = [lambda t: np.exp(-((t - 20) ** 2) / 8), lambda t: np.exp(-((t - 18) ** 2) / 8)]
    waves = np.cos(carrier * GRID.times), np.sin(carrier * GRID.times)
    whole = sum(f(GRID.times) * wave for f, wave in zip(envelopes, waves, strict=True))
    rotating = plain(jf.Shaper(envelopes, (4, 6), 12, phase=phase, carrier=carrier)).guess
    expected = plain(jf.Shaper(whole, (4, 6), 12, phase=phase)).guess
    assert_allclose((rotating * waves).sum(0), expected, atol=1e-12)


def test_it_is_saved_whole_and_may_be_traced(tmp_path):
    def value(height):
        shaper = jf.Shaper(height * field(GRID.times), BAND, 8, phase=np.arange(8), amplitude=0.5)
        problem = two_lines(shaper)
        return problem.value(problem.guess), problem

    (before, problem), slope = value(1.0), jax.jit(jax.grad(lambda h: value(h)[0]))(1.0)
    assert slope == pytest.approx(float(value(1 + 1e-6)[0] - value(1 - 1e-6)[0]) / 2e-6, rel=1e-6)
    jf.solve(problem, max_steps=0, out=tmp_path)
    loaded = jf.load(tmp_path)
    assert loaded.problem.evaluate().objective == before
    assert_allclose(jf.solve(loaded.problem, max_steps=0).variables["phase"], np.arange(8))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jf.Shaper(field, (8, 2)), "8 is not below 2"),
        (lambda: jf.Shaper(field, (-1, 2)), "carrier"),
        (lambda: jf.Shaper(field, BAND, 8, phase=np.zeros(7)), "each of the 8 pixels"),
        (lambda: jf.Shaper(field, BAND, amplitude=1.5), "from 0 to 1"),
        (lambda: plain(jf.Shaper(field, (2, 30))), "resolves angular frequencies up to 20.1"),
        (lambda: plain(jf.Shaper(field, (15, 20), 4)), "the mask changes nothing"),
        (lambda: plain(jf.Shaper(field, BAND, 8, carrier=5)), "two controls"),
        (lambda: plain(jf.Shaper(field, BAND), grid=jf.Grid(np.arange(9) ** 2)), "equally spaced"),
        (lambda: jf.shortest(two_lines(jf.Shaper(field, BAND, 8))), "window"),
        (lambda: jf.sweep(two_lines(jf.Shaper(field, BAND, 8)), duration=[30]), "window"),
    ],
)
def test_bad_input_is_refused(build, words):
    with pytest.raises(jf.InputError, match=words):
        build()


@pytest.mark.quick
def test_pixels_finer_than_the_grid_resolves_are_noticed():
    with pytest.warns(jf.Notice, match="90 of the 128 hold none"):
        plain(jf.Shaper(field, BAND))
