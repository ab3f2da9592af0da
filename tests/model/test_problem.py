"""The forms that a problem's arguments may take, and what can be done with a problem."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxflow as jf
from jaxflow.files.saved.records import describe, difference, rebuild
from tests.model.cases import GRID, Case, X, Y, Z, plain, qubit, unitary

pytestmark = pytest.mark.quick

T = qubit().grid.times
PAIR = jf.System(Z, [X, Y])
AREA = jf.Area(control=1)


@pytest.mark.parametrize(
    ("guess", "expected"),
    [
        (2, [2 + 0 * T] * 2),
        ([1, 2], [1 + 0 * T, 2 + 0 * T]),
        (np.array([1, 2]), [1 + 0 * T, 2 + 0 * T]),
        (list(range(8)), [range(8)] * 2),
        (T.astype(np.float32), [T, T]),
        (T + 0j, [T, T]),
        (jnp.asarray(np.array([T, -T])), [T, -T]),
        ([np.sin, T.tolist()], [np.sin(T), T]),
        (math.cos, [np.cos(T)] * 2),
        (lambda t: 1 if t > 1 else 0, [T > 1] * 2),
        (lambda t: [t, 0], [T, 0 * T]),
        (lambda t: np.sum([t, t**2]), [T + T**2] * 2),
    ],
)
def test_forms_of_the_guess(guess, expected):
    assert_allclose(qubit(system=PAIR, guess=guess).guess, np.array(expected, float), rtol=1e-15)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((-1, 2), [[-1, 2]] * 2),
        (np.array([[0, 1], [-np.inf, 2]]), [[0, 1], [-np.inf, 2]]),
        ([None, (0, None)], [[-np.inf, np.inf], [0, np.inf]]),
    ],
)
def test_forms_of_the_bounds(bounds, expected):
    assert_array_equal(qubit(system=PAIR, bounds=bounds).bounds, expected)


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, np.float32, np.complex64, np.int8, scipy.sparse.csr_array]
)
def test_forms_of_matrices(form):
    system = jf.System(form(Z), [form(X)])
    assert system.drift.dtype == complex
    assert_array_equal([system.drift, system.controls[0].operator], [Z, X])


def test_a_product_in_single_precision_is_hermitian_enough():
    product = np.array([[1, 3e-8], [-2e-8, 1 + 1e-8j]], np.complex64)
    with pytest.warns(jf.Notice, match="single precision"):
        drift = jf.System(product, [X]).drift
    assert_array_equal(drift, drift.conj().T)


def test_values_typed_to_a_few_digits_are_made_exact():
    assert_allclose(jf.StateTransfer([[0.707], [0.707]], [1, 0]).initial, 0.5**0.5, rtol=1e-15)
    assert_allclose(jf.Gate(0.707 * (X + Z)).target, (X + Z) / 2**0.5, rtol=1e-15)


def test_a_window_that_ends_just_below_zero():
    assert qubit(envelope=np.blackman(8)).envelope[0, 0] == 0


def test_a_pulse_out_of_bounds_is_evaluated_with_a_notice():
    with pytest.warns(jf.Notice, match="u leaves its bounds"):
        assert qubit(bounds=(0, 1)).evaluate(2).objective == qubit(guess=2).evaluate().objective


def test_value_works_under_jax_transformations():
    problem = qubit()
    pulses = np.random.default_rng(0).normal(size=(2, 8))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda u: problem.value([u]))))(pulses)
    assert_allclose(values[1], problem.evaluate(pulses[1]).objective, rtol=1e-14)
    assert_allclose(slopes[1], problem.gradient(pulses[1])[0] * problem.grid.widths, rtol=1e-12)


@pytest.mark.parametrize("guess", [[1, 2, 3], [[1, 2, 3]], [[1, 2], [3, 4]], [5]])
def test_without_a_system_the_pulse_has_the_shape_of_the_guess(guess):
    problem = jf.Problem(objective=lambda u: jnp.sum(u**2), guess=guess)
    assert_array_equal(problem.gradient(), 2 * np.array(guess))
    assert problem.replace(guess=np.ones(7)).guess.shape == (7,)
    assert problem.replace(guess=0).guess.size == problem.guess.size


def test_an_empty_slice_of_the_pulse_is_noticed():
    with pytest.warns(jf.Notice, match="Time is the last axis"):
        qubit(objective=lambda u: jnp.sum((u[1:] - u[:-1]) ** 2))


def test_a_function_may_use_methods_that_only_jax_arrays_have():
    assert plain(guess=1, objective=lambda u: u.at[0].set(0).sum()).evaluate().objective == 4


def test_replace_samples_functions_and_constants_on_a_new_grid():
    problem = qubit(system=PAIR, guess=[np.sin, 2], envelope=[1, 3], constraints=[AREA])
    moved = problem.replace(bounds=(-5, 5)).replace(grid=GRID)
    assert_array_equal(moved.guess, [np.sin(GRID.times), [2] * 5])
    assert_array_equal(moved.envelope, [[1] * 5, [3] * 5])
    assert moved.evaluate().constraints[0].target == pytest.approx(2 * GRID.duration)
    assert_array_equal(moved.bounds, [[-5, 5]] * 2)


def test_replace_keeps_the_samples_on_the_same_grid():
    random = np.random.default_rng(0)
    problem = qubit(guess=lambda t: random.normal(size=t.shape))
    assert_array_equal(problem.replace(names="E").guess, problem.guess)


def test_replace_follows_the_number_of_controls():
    assert qubit().replace(envelope=2).replace(system=PAIR, guess=1).names == ("u0", "u1")
    assert plain(guess=[1, 2]).replace(guess=0).guess.shape == (2, 5)


def test_nothing_changes_in_place():
    drift = Z.astype(complex)
    problem = qubit(system=jf.System(drift, [X]))
    drift[0, 0] = 5
    assert problem.system.drift[0, 0] == 1
    with pytest.raises(AttributeError, match="replace"):
        problem.guess = 1
    for array in (problem.guess, problem.grid.times, problem.system.drift, problem.bounds):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize("dynamics", ["lindblad", "lossy", "ensemble"])
def test_building_again_from_the_fields_changes_no_bit(dynamics):
    case = Case(dynamics)
    rough = jf.Gate(np.round(unitary(case.random, 3), 4))
    rough += jf.StateTransfer(np.diag([0.3333] * 3), [0.577, 0.577j, 0.577])
    problem = case.problem(rough + sum(o for o, _ in case.objectives().values())).replace(
        constraints=[
            jf.Fluence(control=[0, 2], at_most=np.float32(0.1)),
            jf.CarrierArea(2, control="u1"),
            jf.Basis([np.cos, 1], control=0),
            jf.BandLimit(5, control=1),
        ],
        envelope=np.blackman(5),
        units=jf.Units("ns", ["V", None, "V"]),
    )
    description = describe(problem)
    assert difference(description, describe(rebuild(description)), "problem") is None


def test_one_unit_may_be_given_bare():
    assert plain(guess=0, units=jf.Units("ns", "V/m")).units.controls == ("V/m",)


def test_bounds_in_scipys_order_get_a_notice():
    with pytest.warns(jf.Notice, match=r"pinned to 0.*\[\[0.0, 1.0\], \[0.0, 2.0\]\]"):
        jf.Problem(objective=lambda u: u.sum(), guess=np.zeros((2, 3)), bounds=([0, 0], [1, 2]))
    with pytest.warns(jf.Notice, match="between -2 and -1"):
        jf.Problem(objective=lambda u: u.sum(), guess=np.zeros((2, 3)), bounds=([-2, -1], [1, 2]))
