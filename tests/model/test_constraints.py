"""Every scalar constraint's value and slope, and what its error is relative to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxflow as jf
from jaxflow.model.problem import program_for
from jaxflow.solvers.methods.flow import GradientFlow
from jaxflow.solvers.program.program import Program
from tests.model.cases import GRID, differences, plain

pytestmark = pytest.mark.quick

PULSE = np.random.default_rng(0).normal(size=(3, 5))
NAMES = ("x", "y", "z")
T, W = GRID.times, GRID.widths


def fourier(u, wave, grid=GRID):
    slots = zip(grid.edges, grid.edges[1:], strict=False)
    return u @ [quad(lambda t: wave(4.2 * t), *ends)[0] for ends in slots]


ROWS = {
    "area(y)": (jf.Area(control="y"), lambda u: u[1] @ W),
    "area(z, x)": (jf.Area(control=np.array([2, 0])), lambda u: (u[2] + u[0]) @ W),
    "fluence(x, y, z)": (jf.Fluence(control="all"), lambda u: (u**2 @ W).sum()),
    "budget": (jf.Fluence(control=["y"], name="budget"), lambda u: u[1] ** 2 @ W),
    "carrier_area(z)": (
        jf.CarrierArea(3.0, factor=-2, control=2),
        lambda u: -2 * (u[2] * np.cos(3 * T)) @ W,
    ),
    "integral(y)": (
        jf.Integral(lambda u, t: t * u**3, control="y"),
        lambda u: (T * u[1] ** 3) @ W,
    ),
    "integral(z, x)": (
        jf.Integral(lambda u, t: u[0] * jnp.sin(u[1] + t), control=["z", "x"]),
        lambda u: (u[2] * np.sin(u[0] + T)) @ W,
    ),
    "constraint": (jf.Constraint(lambda u: u[0, -1] * u[2, 1]), lambda u: u[0, -1] * u[2, 1]),
    "spectral_null(y).cos": (jf.SpectralNull(4.2, control="y"), lambda u: fourier(u[1], np.cos)),
    "spectral_null(y).sin": (None, lambda u: fourier(u[1], np.sin)),
}


def test_values_and_slopes_in_numpy_and_in_compiled_code():
    problem = plain(guess=PULSE, names=NAMES, constraints=[c for c, _ in ROWS.values() if c])
    pulse, integrals = PULSE[::-1] + 0.3, program_for(problem, GradientFlow())
    values = [f(pulse) for _, f in ROWS.values()]
    slopes = [differences(f, pulse).ravel() for _, f in ROWS.values()]
    report = problem.evaluate(pulse).constraints
    assert [c.name for c in report] == list(ROWS)
    assert_allclose([c.value for c in report], values, rtol=0, atol=1e-13)
    kept = [f(PULSE) for _, f in ROWS.values()][:-2]
    assert_allclose([c.target for c in report], [*kept, 0, 0], rtol=0, atol=1e-13)
    for linearise in (Program.dense_rows, jax.jit(Program.dense_rows)):
        h, rows, *_ = linearise(integrals, pulse.ravel())
        assert_allclose(h, values, rtol=0, atol=1e-13)
        assert_allclose(rows, slopes, rtol=0, atol=1e-10)


def measured(constraint, pulse, grid=GRID):
    return plain(guess=pulse, grid=grid, constraints=[constraint]).evaluate().constraints


def test_a_spectral_null_is_exact_on_the_half_slots_of_nodes():
    grid = jf.Grid.nodes(-1, 2, 5)
    values = [c.value for c in measured(jf.SpectralNull(4.2), PULSE[0], grid)]
    assert_allclose(values, [fourier(PULSE[0], wave, grid) for wave in (np.cos, np.sin)])


def test_a_null_at_zero_is_the_area_and_one_that_the_slots_give_is_met():
    (area,) = measured(jf.SpectralNull(0), PULSE[0])
    assert area.value == pytest.approx(PULSE[0] @ W)
    rows = measured(jf.SpectralNull(2 * np.pi), PULSE[0], jf.Grid.slots(0, 5, 5))
    assert [c.error for c in rows] == [0, 0]


@pytest.mark.parametrize(
    ("ends", "target", "drift"),
    [
        ({"equals": 2}, 2, -0.1),
        ({"at_most": 1.5}, 1.5, 0.2),
        ({"at_most": 3}, 3, 0),
        ({"at_least": 2}, 2, -0.1),
        ({"at_least": 1.7, "at_most": 3}, 1.7, 0),
        ({}, 1.8, 0),
    ],
)
def test_drift_is_relative_to_the_target(ends, target, drift):
    (row,) = measured(jf.Fluence(**ends), np.ones(5))
    assert (row.target, row.drift, row.error) == pytest.approx((target, drift, abs(drift)))
    assert (row.at_least, row.at_most) == (ends.get("at_least"), ends.get("at_most"))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_target_of_zero_is_relative_to_the_terms_that_cancel(unit):
    (row,) = measured(jf.Area(equals=0), unit * PULSE[0])
    assert row.drift == pytest.approx(PULSE[0] @ W / (np.abs(PULSE[0]) @ W), rel=2e-3)


def test_a_zero_pulse_meets_a_zero_target():
    assert measured(jf.Area(equals=0), 0)[0].error == 0


def test_keeping_a_fluence_of_zero_is_noticed():
    with pytest.warns(jf.Notice, match="no pulse but zero"):
        plain(guess=0, constraints=[jf.Fluence()])


def test_repeats_are_numbered_and_printed():
    evaluation = plain(guess=1, constraints=[jf.Area(), jf.Area(at_most=1)]).evaluate()
    assert [c["name"] for c in evaluation.summary()["constraints"]] == ["area(u)", "area(u) #2"]
    assert str(evaluation).splitlines()[-1].split() == ["area(u)", "#2", "1.8", "<=", "1", "+80.0%"]
