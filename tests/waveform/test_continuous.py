"""J, its gradient and the states within the slots, against an ODE solver."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxflow as jf
from jaxflow.model.problem import functional_of
from jaxflow.model.settling import settle
from jaxflow.model.signals import magnus
from tests import replay
from tests.replay import X, Z
from tests.waveform.sources import DIRECTION, DRIFT, PULSE, SOURCES, TARGET, slots

STEP = 1e-4


@pytest.mark.parametrize("is_open", [False, True], ids=["closed", "open"])
@pytest.mark.parametrize("name", SOURCES)
def test_j_and_its_gradient_are_those_of_continuous_time(name, is_open):
    source = SOURCES[name]
    problem = source.problem(128, is_open)
    value, gradient = jax.value_and_grad(problem.value)(PULSE)
    ahead, behind = (source.objective(PULSE + s * DIRECTION, is_open) for s in (STEP, -STEP))
    assert value == pytest.approx(source.objective(PULSE, is_open), abs=1e-9)
    assert gradient @ DIRECTION == pytest.approx((ahead - behind) / (2 * STEP), abs=2e-8)


@pytest.mark.parametrize("name", ["cubic behind a filter", "ringing line", "term of the drift"])
def test_the_error_falls_with_the_fourth_power(name):
    source = SOURCES[name]
    true = source.objective(PULSE)
    coarse, fine = (abs(source.problem(count).value(PULSE) - true) for count in (8, 16))
    assert coarse / fine == pytest.approx(16, rel=0.25)


def test_auto_is_right_to_a_billionth_whatever_the_grid_says():
    source = SOURCES["filter"]
    frozen = source.problem(None)
    true = source.objective(PULSE)
    assert abs(frozen.evaluate().objective - true) > 1e-4
    assert frozen.evaluate(substeps="auto").objective == pytest.approx(true, abs=1e-9)
    assert source.problem(1).evaluate().objective == frozen.evaluate().objective


@pytest.mark.quick
@pytest.mark.parametrize("grid", [slots(substeps="auto"), jf.Grid.samples(2, 6), slots(substeps=8)])
def test_it_costs_nothing_where_nothing_changes_within_a_slot(grid):
    system = jf.System([DRIFT, [Z, PULSE]], [jf.Drive(cos=X)])
    problem = jf.Problem(system=system, grid=grid, objective=jf.Gate(X), guess=PULSE)
    assert functional_of(problem).evolution.steps == 6


def test_a_tail_and_a_function_need_no_substeps():
    system = jf.System(DRIFT, [jf.Drive(X / 2, function=lambda y: jnp.cos(y))])
    objective = jf.StateTransfer([1, 0], TARGET)
    problem = jf.Problem(system=system, grid=slots(tail=0.7), objective=objective, guess=PULSE)
    u = replay.held(PULSE, problem.grid.edges)
    breaks = np.r_[problem.grid.edges, 3.7]
    final = replay.kets(lambda t: DRIFT + np.cos(u(t)) * X / 2, [1, 0], breaks)[-1]
    assert functional_of(problem).evolution.steps == 8
    assert problem.value(PULSE) == pytest.approx(abs(TARGET.conj() @ final) ** 2, abs=1e-11)


def test_a_stretched_tail_may_end_in_empty_slots():
    source = SOURCES["drift as a function"]
    fresh = replace(source, grid=lambda **options: jf.Grid.slots(0, 2, 6, tail=1, **options))
    stretched = replace(source, grid=partial(slots, tail=1)).problem(4).stretched(2)
    assert functional_of(stretched).evolution.signal.widths.min() == 0
    assert stretched.value(PULSE) == pytest.approx(float(fresh.problem(4).value(PULSE)), abs=1e-13)


def test_a_running_cost_is_the_true_time_average():
    source = SOURCES["cubic with a tail"]
    problem = source.problem(65, objective=jf.RunningCost([1, 0], Z))
    hamiltonian = source.hamiltonian(PULSE)

    def with_integral(t, state):
        ket = state[:2]
        return np.r_[-1j * hamiltonian(t) @ ket, ket.conj() @ Z @ ket]

    integral = replay.integrated(with_integral, [1, 0, 0], source.breaks())[-1, 2].real
    assert problem.value(PULSE) == pytest.approx(integral / 3.7, abs=1e-9)


@pytest.mark.parametrize("name", ["cubic with a tail", "filter on held nodes"])
def test_the_states_are_those_at_the_slots_edges(name):
    source = SOURCES[name]
    problem = source.problem(64)
    breaks = source.breaks()
    path = replay.kets(source.hamiltonian(PULSE), [1, 0], breaks)
    at_edges = abs(breaks[:, None] - problem.grid.edges).argmin(0)
    assert_allclose(problem.states(), path[at_edges], atol=1e-8)


def test_every_number_may_be_traced():
    def value(duration, tail, rise, tau):
        drives = [
            jf.Drive(X / 2, response=(rise * jnp.array([0, 1, 2]), [0, 1.2, 1])),
            jf.Drive(Z / 2, response=lambda t: 1 - jnp.exp(-t / tau)),
        ]
        return jf.Problem(
            system=jf.System([DRIFT, [X, jnp.sin]], drives),
            grid=jf.Grid.nodes(0, duration, 6, "cubic", substeps=4, tail=tail),
            objective=jf.Gate(X),
            guess=0,
        ).value(np.stack([PULSE, DIRECTION]))

    # At a tail of 0.8, a node would cross from one cell of the line into the next, where the cubics
    # differ by their own error.
    numbers = np.array([3, 0.83, 0.23, 0.4])
    direction = np.array([0.3, -1, 0.5, 0.7])
    found, slopes = jax.jit(jax.value_and_grad(lambda x: value(*x)))(numbers)
    ahead, behind = (float(value(*(numbers + s * direction))) for s in (1e-5, -1e-5))
    assert found == pytest.approx(float(value(*numbers)), abs=1e-10)
    assert slopes @ direction == pytest.approx((ahead - behind) / 2e-5, abs=1e-7)


def test_under_a_transformation_the_count_is_fixed_beforehand():
    source = SOURCES["linear"]
    true = source.objective(PULSE)
    assert jax.jit(source.problem().value)(PULSE) == pytest.approx(true, abs=2e-9)
    with pytest.warns(jf.Notice, match="JAX hides the problem's numbers, so 16"):
        found = jax.jit(lambda problem: problem.value(PULSE))(source.problem())
    assert found == pytest.approx(true, abs=1e-7)


def test_a_jump_within_a_slot_is_told():
    system = jf.System([DRIFT, [X, lambda t: 1.0 * (t > 1.003)]], [X / 2])
    problem = jf.Problem(system=system, grid=slots(), objective=jf.Gate(X), guess=PULSE)
    with pytest.warns(jf.Notice, match="does not settle.*jump or a kink"):
        problem.evaluate(substeps="auto")


@pytest.mark.quick
@pytest.mark.parametrize(("order", "is_settled"), [(4, True), (8, True), (1, False)])
def test_the_search_for_a_count_takes_few_tries_and_knows_when_it_has_failed(order, is_settled):
    tried = []

    def figures(count):
        tried.append(count)
        return np.array([0.5 + 0.1 / count**order])

    settled = settle(figures, 2, 1e-9)
    assert len(tried) == len(set(tried)) <= 8
    assert (0.1 / settled.substeps**order < 1e-9) == is_settled == (not settled.doubts())


@pytest.mark.quick
@pytest.mark.parametrize("substeps", [2, 3, 4, 5, 9])
def test_a_mean_over_substeps_is_exact_for_a_cubic(substeps):
    x = np.linspace(0, 1, substeps + 1)
    assert magnus.time_average(x**3 - x**2 + 1, substeps, np.ones(1)) == pytest.approx(
        11 / 12, abs=1e-15
    )


@pytest.mark.parametrize("count", [2, 3, 4, 5, 40])
def test_the_cubic_is_scipys(count):
    samples = np.cos(np.arange(count) ** 2)
    grid = jf.Grid.nodes(-1, 2, count, "cubic")
    solution = jf.solve(jf.Problem(objective=jnp.sum, grid=grid, guess=samples), max_steps=0)
    times = np.linspace(-1, 2, 101)
    assert_allclose(solution.waveform(times), CubicSpline(grid.times, samples)(times), atol=1e-13)
    assert not solution.waveform([-1.01, 2.01]).any()
