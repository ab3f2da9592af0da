"""Band limits against the FFT, and bases, with envelopes that have zeros."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow.model.problem import formulation
from tests.model.cases import GRID, plain

pytestmark = pytest.mark.quick


def subspace(constraint, grid):
    return formulation(
        jf.Problem(grid=grid, objective=np.sum, guess=0, constraints=[constraint])
    ).blocks[0]


def noise(count):
    return np.random.default_rng(count).normal(size=count)


@pytest.mark.parametrize("kind", ["slots", "nodes"])
@pytest.mark.parametrize("count", [16, 17])
@pytest.mark.parametrize(("low", "high"), [(0, 3), (2, 5), (6, 100)])
@pytest.mark.parametrize("start", [-0.5, 1e7])
def test_a_band_keeps_the_bins_of_the_fft(kind, count, low, high, start):
    grid, u = getattr(jf.Grid, kind)(start, start + 3, count), noise(count)
    spacing, bins = 2 * np.pi / (count * grid.widths[1]), np.arange(count // 2 + 1)
    band = subspace(jf.BandLimit(high * spacing, low=low * spacing), grid)
    expected = np.fft.irfft(np.fft.rfft(u) * ((low <= bins) & (bins <= high)), count)
    assert_allclose(band.nearest(u, np.zeros(count, bool)), expected, rtol=0, atol=1e-13)
    assert band.outside(u) == pytest.approx(np.linalg.norm(u - expected) / np.linalg.norm(u))
    assert_allclose(band.excluded() @ expected, 0, atol=1e-13)
    assert len(band.excluded()) + band.basis.shape[1] == count


def test_a_basis_on_an_uneven_grid_is_blind_to_scale_and_repeats():
    functions = [1, lambda t: 1e-20 * t, 5 * GRID.times]
    u = noise(5)
    fit = np.polyval(np.polyfit(GRID.times, u, 1), GRID.times)
    (row,) = plain(guess=u, constraints=[jf.Basis(functions)]).evaluate().constraints
    assert row.name == "basis(u)"
    assert row.error == pytest.approx(np.linalg.norm(u - fit) / np.linalg.norm(u))


def test_zeros_of_the_envelope_hold_their_samples():
    grid, u = jf.Grid.slots(0, 1, 32), noise(32)
    envelope = np.r_[0, 0, np.linspace(0.1, 1, 29), 0]
    band = subspace(jf.BandLimit(30), grid)
    nearest, directions = band.nearest(u, envelope == 0), band.with_metric(envelope).directions
    assert (nearest[envelope == 0] == u[envelope == 0]).all()
    assert not directions[envelope == 0].any()
    assert_allclose(np.fft.rfft(np.c_[nearest, directions], axis=0)[5:], 0, atol=1e-12)
    assert_allclose((u - nearest) @ directions, 0, atol=1e-12)
    scaled = directions[envelope > 0] / envelope[envelope > 0, None]
    assert_allclose(scaled.T @ scaled, np.eye(9 - 3), rtol=0, atol=1e-13)


def test_functions_that_already_vanish_at_the_zeros_lose_no_freedom():
    grid, u = jf.Grid.nodes(0, 1, 21), np.r_[0, noise(19), 0]
    sines = np.sin(np.pi * np.outer([1, 2, 3], grid.times))
    basis, envelope = subspace(jf.Basis(sines), grid), np.r_[0, np.ones(19), 0]
    assert_allclose(basis.nearest(u, envelope == 0), (sines @ u / 10) @ sines, rtol=0, atol=1e-14)
    assert basis.with_metric(envelope).directions.shape == (21, 3)


def test_many_zeros_need_no_square_matrix():
    grid = jf.Grid.slots(0, 1, 200_000)
    late = (grid.times > 0.9).astype(float)
    assert subspace(jf.Basis([late, np.cos]), grid).with_metric(late).directions.shape == (
        200_000,
        1,
    )


@pytest.mark.parametrize("held", [6, 20])
def test_held_samples_that_the_band_cannot_reasonably_meet(held):
    problem = jf.Problem(
        grid=jf.Grid.slots(0, 1, 200),
        objective=lambda u: u.sum(),
        guess=noise(200),
        envelope=1.0 * (np.arange(200) >= held),
        constraints=[jf.BandLimit(20)],
    )
    with pytest.raises(jf.InputError, match=r"band_limit\(u\): no allowed pulse"):
        jf.solve(problem)


def test_a_basis_keeps_its_own_samples():
    samples = np.ones((1, 5))
    basis = jf.Basis(samples)
    samples[0, 0] = 7
    assert (basis.functions[0] == 1).all()
