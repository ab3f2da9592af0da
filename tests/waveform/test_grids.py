"""Clocks, the way from one grid to another, and what a saved run keeps of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import jaxflow as jf
from jaxflow.files.saved.records import describe, rebuild
from jaxflow.model.system import lacks_its_function
from jaxflow.solvers.duration.counting import Counting
from tests.replay import X, Z
from tests.waveform.sources import DRIFT, PULSE, SOURCES, TABLE, modulation, slots

LATE = [300, 550], [0, 1]


def flip(grid, **changes):
    stated = {"objective": jf.StateTransfer([1, 0], [0, 1]), "guess": 0.5} | changes
    return jf.Problem(system=jf.System(0 * Z, [X / 2]), grid=grid, **stated)


def bare(grid, guess):
    return jf.solve(jf.Problem(objective=jnp.sum, grid=grid, guess=guess), max_steps=0)


@pytest.mark.quick
def test_a_clock_stays_when_the_duration_changes():
    grid = jf.Grid.samples(2.4, 12, tail=1)
    assert (grid.start, grid.duration, grid.rate, grid.tail) == (0, 5, 2.4, 1)
    longer = grid.stretched(7.4)
    assert (len(longer), longer.rate, longer.tail) == (18, 2.4, 1)
    assert repr(grid.refined(2)) == "Grid.samples(4.8, 24, tail=1.0)"
    with pytest.raises(jf.InputError, match="whole number of samples"):
        jax.grad(lambda duration: grid.stretched(duration).duration)(5.0)


@pytest.mark.quick
def test_samples_are_stretched_onto_the_clock():
    limit = jf.Amplitude(at_most=[1.0, 2.0])
    pinned = flip(jf.Grid.samples(1, 6), envelope=[0, 1, 1, 1, 1, 0]).stretched(4)
    assert_array_equal(pinned.envelope, [[0, 1, 1, 0]])
    problem = flip(jf.Grid.samples(1, 2), guess=[[0.2, 0.6]], constraints=[limit]).stretched(3)
    assert_allclose(problem.guess, [[0.2, 0.4, 0.6]])
    assert_allclose(problem.constraints[0].at_most, [1, 1.5, 2])


def test_the_shortest_pulse_has_whole_samples_and_needs_no_resampling(tmp_path):
    problem = flip(jf.Grid.samples(1, 4), bounds=(-1, 1))
    found = jf.shortest(problem, jf.LBFGS(), starts=1, out=tmp_path / "run")
    assert (found.status, len(found.grid), found.grid.rate) == ("converged", 4, 1)  # T ≥ π
    assert found.durations.found == (4.0,) and 3.0 in found.durations.duration
    again = jf.shortest(problem, out=tmp_path / "run", resume=True)
    assert again.summary() == found.summary()
    written = found.export(tmp_path / "pulse.csv")
    assert_allclose(written.pulse, found.pulse, atol=1e-12)

    with pytest.warns(jf.Notice, match="2.8 is no whole number of samples"):
        runs = jf.sweep(problem, jf.LBFGS(), duration=[2.8, 4])
    assert [run.objective for run in runs] == pytest.approx([np.sin(1.5) ** 2, 1])


@pytest.mark.quick
@pytest.mark.parametrize("given", [1, 7, 40, 900])
@pytest.mark.parametrize("least", [1, 2, 23])
def test_counting_finds_the_fewest_and_tries_every_start_just_below(given, least):
    search = Counting(given, starts=8)
    while (count := search.following) is not None:
        search = Counting.of(search.after(count, 4, count >= least, settled=True).plain())
    assert search.fewest == least and search.is_proved
    assert least == 1 or search.starts_at(least - 1) == 8
    assert len(search.failures) <= 12


@pytest.mark.quick
def test_counting_ends_where_nothing_succeeds():
    search = Counting(10, starts=8)
    while (count := search.following) is not None:
        search = search.after(count, 4, reached=False, settled=True)
    tried = [failure.samples for failure in search.failures]
    assert search.fewest is None and min(tried) == 1 and 200 < max(tried) <= 300


def test_a_solution_is_carried_over_to_another_grid():
    held = bare(slots(), PULSE)
    problem = held.problem
    assert_allclose(problem.replace(grid=slots().refined(3), guess=held).guess, PULSE.repeat(3))
    with pytest.warns(jf.Notice, match="keeps its times"):
        longer = problem.replace(grid=jf.Grid.slots(0, 4, 8), guess=held)
    assert_allclose(longer.guess, [*PULSE, 0, 0])

    smooth = bare(jf.Grid.nodes(0, 3, 6, "cubic"), PULSE)
    spline = CubicSpline(smooth.grid.times, PULSE)
    finer = smooth.grid.refined(3)
    assert_allclose(
        problem.replace(grid=finer, guess=smooth).guess, spline(finer.times), atol=1e-14
    )
    means = np.diff(spline.antiderivative()(slots().edges)) / 0.5
    assert_allclose(problem.replace(guess=smooth).guess, means, atol=1e-14)


def test_an_ansatz_starts_from_a_solutions_variables():
    def ramp(variables, t):
        return variables["slope"] * t[None]

    problem = flip(slots(), guess=jf.Ansatz(ramp, {"slope": 0.1}))
    other = jf.solve(problem.replace(guess=jf.Ansatz(ramp, {"slope": 0.7})), max_steps=0)
    finer = problem.replace(grid=slots().refined(2), guess=other)
    assert_allclose(finer.guess, [0.7 * finer.grid.times])
    unlike = problem.replace(
        guess=jf.Ansatz(lambda v, t: v["height"] + 0 * t[None], {"height": 1.0})
    )
    with pytest.warns(jf.Notice, match="has not the variables of this Ansatz"):
        assert_allclose(unlike.replace(guess=other).guess, other.pulse)


@pytest.mark.quick
@pytest.mark.parametrize(
    "grid",
    [
        jf.Grid.samples(2.4, 7, 0.5),
        jf.Grid.nodes(0, 1, 5, "cubic", substeps=4),
        jf.Grid([0, 1, 3], substeps="auto", tail=2),
    ],
    ids=repr,
)
def test_a_grid_is_saved_with_its_options(grid):
    loaded = rebuild(describe(grid))
    assert repr(loaded) == repr(grid)
    assert_array_equal(loaded.edges, grid.edges)


def test_a_table_is_saved_and_a_run_resumes_only_with_its_own(tmp_path):
    def behind(table, **options):
        system = jf.System(DRIFT, [jf.Drive(X / 2, response=table)])
        return flip(slots(substeps=2, **options)).replace(system=system)

    live = jf.solve(behind(TABLE), max_steps=0, out=tmp_path)
    loaded = jf.load(tmp_path)
    assert loaded.problem.value(loaded.pulse) == live.objective
    for other, key in [(behind(None), "response"), (behind(TABLE, tail=1), "tail")]:
        with pytest.raises(jf.InputError, match=f"resume: .*{key}"):
            jf.solve(other, resume=loaded)


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """A run whose drift, limit and guess were Python's functions."""
    limit = jf.Amplitude(at_most=lambda t: 2 + t)
    problem = flip(slots(), guess=np.sin, constraints=[limit])
    problem = problem.replace(system=jf.System([DRIFT, [Z, modulation]], [X / 2]))
    folder = tmp_path_factory.mktemp("run")
    jf.solve(problem, max_steps=0, out=folder)
    return jf.load(folder)


def test_a_run_without_its_function_works_on_its_own_slots(loaded, tmp_path):
    lacks = "has its samples but not its function"
    with pytest.warns(jf.Notice, match=lacks):
        assert loaded.problem.evaluate(loaded.pulse).objective == loaded.objective
    with pytest.warns(jf.Notice, match=lacks):
        written = loaded.export(tmp_path / "pulse.csv")
    assert written.objective == pytest.approx(loaded.objective, abs=1e-12)
    resumed = jf.solve(loaded.problem, resume=loaded, max_steps=0, out=tmp_path / "again")
    assert lacks in resumed.notices[0]
    assert lacks_its_function(jf.load(tmp_path / "again").problem.system)


@pytest.mark.parametrize(
    ("attempt", "key"),
    [
        (lambda run, path: run.export(path, rate=4), "system.drift"),
        (lambda run, path: run.expect(Z, until=5), "system.drift"),
        (lambda run, path: jf.shortest(run.problem), "system.drift"),
        (lambda run, path: jf.sweep(run.problem, duration=[4]), "system.drift"),
        (lambda run, path: run.problem.replace(grid=jf.Grid.slots(0, 4, 6)), "guess"),
        (
            lambda run, path: jf.shortest(flip(slots(), constraints=run.problem.constraints)),
            "constr",
        ),
    ],
)
def test_what_needs_a_lost_function_at_other_times_is_refused(loaded, attempt, key, tmp_path):
    with pytest.raises(jf.InputError, match=f"{key}.*needed at other times"):
        attempt(loaded, tmp_path / "pulse.csv")


@pytest.mark.quick
def test_a_releases_samples_of_a_drift_are_not_taken_for_a_staircase():
    described = describe(jf.System([DRIFT, [Z, PULSE]], [X / 2]))
    assert not lacks_its_function(rebuild(described))
    del described["sampled"]  # Formats 1 and 2 have no such entry.
    assert lacks_its_function(rebuild(described))


def test_a_function_that_has_changed_or_stayed_behind_is_refused():
    frequency = 1.0
    system = jf.System([DRIFT, [Z, lambda t: np.cos(frequency * t)]], [X / 2])
    problem = flip(slots()).replace(system=system)
    frequency = 2.0
    with pytest.raises(jf.InputError, match=r"system.drift: what its function reads has changed"):
        problem.evaluate(substeps=2)
    with pytest.raises(jf.InputError, match=r"system.drift.*close over the problem"):
        jax.jit(lambda p: p.value(PULSE))(SOURCES["term of the drift"].problem(2))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: jf.Grid.samples(0, 4), "time.rate: 0 must be greater than 0"),
        (lambda: jf.Grid.slots(0, 1, 4, tail=-1), "time.tail: -1 must be at least 0"),
        (lambda: jf.Grid.slots(0, 1, 4, tail=1e12), "time.tail: it lasts as long as over"),
        (lambda: jf.Grid.slots(0, 1, 4, substeps="many"), "'auto' or a whole number"),
        (lambda: jf.Grid.slots(0, 1, 4, substeps=0), "time.substeps"),
        (lambda: jf.Grid.nodes(0, 1, 4, "qubic"), "cubic"),
        (lambda: jf.Drive(X, response=([0, 0], [0, 1])), "times must increase"),
        (lambda: jf.Drive(X, response=([-1, 1], [0.1, 1])), "not zero before t = 0"),
        (lambda: jf.Drive(X, response=([0, 1], [1])), "two flat lists of one length"),
        (lambda: jf.Drive(X, response=([0, 1], [0, 0])), "nothing arrives"),
        (
            lambda: flip(slots()).replace(system=jf.System(Z, [jf.Drive(X, response=LATE)])),
            "zero until t = 300, and J is taken after 3",
        ),
        (lambda: jf.Drive(X, response=0.4), "a function of time, or"),
        (lambda: jf.Drive(X, response=TABLE, time_constant=1), "Leave out time_constant"),
        (lambda: jf.Drive(X, function=np.tanh), "function: JAX cannot trace"),
        (lambda: jf.Drive(X, function=lambda y: jnp.ones(2)), "one real number"),
        (lambda: jf.System(Z, [jf.Drive(X, function=abs)], coefficients=max), "with a Drive"),
        (
            lambda: SOURCES["ringing line"].problem().replace(grid=jf.Grid(np.arange(7) ** 2)),
            "response with slots of different widths",
        ),
    ],
)
def test_bad_input_is_refused_by_name(attempt, words):
    with pytest.raises(jf.InputError, match=words):
        attempt()
