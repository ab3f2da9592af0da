"""An ansatz against SciPy: its optimum, its constraints, its derivatives and its flow."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxflow as jf
from tests import reference
from tests.problems import assert_same_run

LOWER = np.diag(np.sqrt([1.0, 2]), 1)
DRIFT = np.diag([0, 0, -2.0])
QUADRATURES = [(LOWER + LOWER.T) / 2, 1j * (LOWER.T - LOWER) / 2]
FLIP = np.array([[0, 1], [1, 0]])
GRID = jf.Grid.slots(0, 10, 30)
START = {"height": 0.4, "width": 2.0, "drag": 0.1, "detuning": 0.0}
WIDTHS = {"width": (1, 3)}


def drag(v, t, xp=jnp):
    x = (t - t.mean()) / v["width"]
    envelope = v["height"] * xp.exp(-(x**2) / 2) * (1 - 1j * v["drag"] * x / v["width"])
    envelope = envelope * xp.exp(1j * v["detuning"] * (t - t.mean()))
    return xp.stack([envelope.real, envelope.imag])


def transmon(guess=None, **changes):
    arguments = {
        "system": jf.System(DRIFT, QUADRATURES),
        "grid": GRID,
        "objective": jf.Gate(FLIP, subspace=[0, 1]),
        "guess": guess or jf.Ansatz(drag, START, bounds=WIDTHS),
        "names": ["I", "Q"],
    }
    return jf.Problem(**arguments | changes)


def limited(most=0.42, strongest=1.0):
    """The amplitude binds, and so does the bound on a variable."""
    ansatz = jf.Ansatz(drag, START, bounds=WIDTHS | {"drag": (0, strongest)})
    return transmon(ansatz, constraints=[jf.Amplitude(at_most=most, control="all")])


def samples(x):
    return drag(dict(zip(START, x, strict=True)), GRID.times, np)


def fidelity(pulse, widths=GRID.widths):
    total = reference.propagator(DRIFT, QUADRATURES, pulse, widths)
    return abs(np.trace(FLIP @ total[:2, :2])) ** 2 / 4


def flat(variables):
    return np.array([variables[name] for name in START])


def slsqp(most=0.42, strongest=1.0):
    within = {"type": "ineq", "fun": lambda x: most - np.hypot(*samples(x))}
    return minimize(
        lambda x: -fidelity(samples(x)),
        flat(START),
        method="SLSQP",
        jac="3-point",
        bounds=[(None, None), (1, 3), (0, strongest), (None, None)],
        constraints=within,
        options={"ftol": 1e-15},
    )


def test_the_optimum_under_a_limit_that_binds_is_that_of_slsqp():
    expected = slsqp()
    solution = jf.solve(limited())
    assert solution.status == "converged" and solution.constraint("amplitude").binds
    assert solution.objective == pytest.approx(-expected.fun, abs=1e-10)
    assert_allclose(flat(solution.variables), expected.x, atol=1e-5)
    assert_allclose(solution.pulse, samples(flat(solution.variables)), atol=1e-15)
    assert np.hypot(*solution.pulse).max() == pytest.approx(0.42, rel=1e-12)
    assert solution.variables["drag"] == 1
    assert "gauss-newton" in solution.history.method
    worth = (slsqp(0.4199).fun - slsqp(0.4201).fun) / 2e-4
    assert solution.constraint("amplitude").multiplier == pytest.approx(worth, rel=1e-4)


def test_the_derivative_of_that_optimum_is_that_of_slsqp():
    def best(most, strongest):
        solution = jf.solve(limited(most, strongest), jf.LBFGS())
        return solution.objective, solution.variables["height"], solution.pulse[0, 10]

    def expected(most, strongest):
        found = slsqp(most, strongest)
        return np.array([-found.fun, found.x[0], samples(found.x)[0, 10]])

    _, tangents = jax.jvp(best, (0.42, 1.0), (1.0, 2.0))
    differences = (expected(0.421, 1.002) - expected(0.419, 0.998)) / 2e-3
    assert_allclose(tangents, differences, rtol=1e-3)


def test_units_and_offsets_change_no_step():
    units = {"height": 2.0**30, "width": 2.0**-30, "drag": 2.0**-10, "detuning": 2.0**20}

    def converted(factors):
        start = {name: START[name] * factors[name] for name in START}
        scale = jax.tree.map(np.array, factors)
        return transmon(jf.Ansatz(lambda v, t: drag(jax.tree.map(jnp.divide, v, scale), t), start))

    plain = jf.solve(converted(dict.fromkeys(START, 1.0)))
    assert 1 - plain.objective < 1e-8
    assert_same_run(jf.solve(converted(units)), plain, 1e-9)


def test_a_width_moves_once_the_height_has_left_zero():
    solution = jf.solve(transmon(jf.Ansatz(drag, START | {"height": 0}, bounds=WIDTHS)))
    assert 1 - fidelity(solution.pulse) < 1e-4


def test_a_start_beside_a_singular_point_or_at_an_idle_one_holds_nothing_back():
    def solved(function, start, bounds):
        wanted = np.minimum(2 * np.sin(GRID.times / 4), 1.5)
        fit = jf.SumOfSquares(lambda u: u - wanted)
        ansatz = jf.Ansatz(function, np.array(start), bounds)
        return jf.solve(jf.Problem(grid=GRID, objective=fit, guess=ansatz), "gauss-newton")

    def capped(v, t):
        return jnp.minimum((0.1 + jnp.sqrt(v[0])) * jnp.sin(t / 4), v[1])

    solution = solved(capped, [1e-12, 1.2], (1e-15, None))
    assert_allclose(solution.variables, [1.9**2, 1.5], rtol=1e-6)


def fourier(coefficients, t):
    return coefficients @ jnp.cos(jnp.arange(8)[:, None] * np.pi * t / 10)


def test_every_kind_of_constraint_holds_on_the_waveform():
    start = np.zeros((2, 8))
    start[0, 0] = 0.3
    constraints = [
        jf.Area(control="Q", equals=0.1),
        jf.Fluence(control="all", at_most=1.35),
        jf.Slew(at_most=0.3, control="all"),
        jf.Ends(control="I", equals=(0, 0.1)),
        jf.Pointwise(lambda u, t: u**2 * (1 + t), control="Q", at_most=0.05),
    ]
    squashed = jf.Ansatz(lambda v, t: jnp.tanh(fourier(v, t)), start)
    solution = jf.solve(transmon(squashed, constraints=constraints, bounds=(-0.2, 0.45)))
    i, q = solution.pulse
    assert solution.success and fidelity(solution.pulse) > 0.999
    assert_allclose(solution.pulse, np.tanh(fourier(solution.variables, GRID.times)), atol=1e-15)
    assert q @ GRID.widths == pytest.approx(0.1, rel=1e-12)
    assert_allclose(i[[0, -1]], [0, 0.1], atol=1e-13)
    tight = 1 + 1e-11
    assert (i**2 + q**2) @ GRID.widths <= 1.35 * tight
    assert abs(np.diff(solution.pulse)).max() <= 0.3 * GRID.widths[0] * tight
    assert (q**2 * (1 + GRID.times)).max() <= 0.05 * tight
    assert solution.pulse.min() >= -0.2 * tight and solution.pulse.max() <= 0.45 * tight


def test_constraints_that_the_form_keeps_by_itself_hold_nothing_back():
    def sines(v, t):
        return v @ jnp.sin(jnp.arange(1, 4)[:, None] * 2 * np.pi * t / 10)

    def solved(constraints):
        start = np.array([[0.5, 0.1, 0], [0.1, 0.2, 0]])
        return jf.solve(transmon(jf.Ansatz(sines, start), constraints=constraints), "gauss-newton")

    kept = solved([jf.Area(control="all", equals=0), jf.BandLimit(2, control="I")])
    assert kept.objective == pytest.approx(solved([]).objective, abs=1e-10)


def test_a_form_that_cannot_meet_its_constraints_is_infeasible():
    constant = jf.Ansatz(lambda v, t: v * jnp.ones_like(t), 1.0)
    held = [jf.Area(equals=10), jf.Fluence(equals=20)]
    solution = jf.solve(jf.Problem(grid=GRID, objective=jnp.sum, guess=constant, constraints=held))
    assert solution.status == "infeasible" and "form" in solution.message


def test_a_network_of_more_weights_than_samples_is_an_ansatz(tmp_path):
    network = eqx.nn.MLP("scalar", 2, 20, 1, activation=jnp.tanh, key=jax.random.key(0))

    def waveform(network, t):
        return jax.vmap(network)(t / 5 - 1).T

    held = [jf.Fluence(control="all", equals=1.3), jf.Amplitude(control="all", at_most=0.42)]
    problem = transmon(jf.Ansatz(waveform, network), constraints=held)
    solution = jf.solve(problem, target=0.999)
    assert isinstance(solution.variables, eqx.nn.MLP) and fidelity(solution.pulse) >= 0.999
    assert_allclose(waveform(solution.variables, GRID.times), solution.pulse, atol=1e-14)
    assert np.sum(solution.pulse**2 @ GRID.widths) == pytest.approx(1.3, rel=1e-12)
    assert np.hypot(*solution.pulse).max() <= 0.42 * (1 + 1e-12)

    solution.save(tmp_path)
    loaded = jf.load(tmp_path)
    assert loaded.problem is None
    assert (loaded.variables["layers.1.bias"] == solution.variables.layers[1].bias).all()
    assert_same_run(jf.solve(problem, resume=loaded), solution)


def test_the_flow_is_the_papers_in_the_variables():
    def gradient(function, x):
        steps = 1e-6 * np.eye(len(x))
        return np.array([function(x + h) - function(x - h) for h in steps]) / 2e-6

    x = flat(START)
    for _ in range(3):
        rows = np.array(
            [
                gradient(lambda x: fidelity(samples(x)), x),
                gradient(lambda x: np.sum(samples(x) ** 2 @ GRID.widths), x),
            ]
        )
        gram = rows @ rows.T
        x = x + 1e-3 * gram[0, 0] * np.linalg.solve(gram + 0.01 * np.eye(2), [1, 0]) @ rows
    problem = transmon(jf.Ansatz(drag, START), constraints=[jf.Fluence(control="all")])
    solution = jf.solve(problem, jf.Flow(eps=0.1, step=1e-3), max_steps=3)
    assert_allclose(flat(solution.variables), x, atol=1e-8)
    assert_allclose(jf.analysis.conditioning(problem).gram, solution.history.gram[0], rtol=1e-10)
    with pytest.raises(jf.InputError, match="'flow' with bounds"):
        jf.solve(transmon(), jf.Flow())


def test_a_saved_run_resumes_and_a_sweep_repeats_it(tmp_path):
    whole = jf.solve(limited(), seed=1)
    jf.solve(limited(), seed=1, max_steps=2, out=tmp_path)
    assert jf.load(tmp_path).variables.keys() == START.keys()
    assert_same_run(jf.solve(limited(), max_steps=1000, out=tmp_path, resume=True), whole)
    other = jf.Ansatz(lambda v, t: 1.1 * drag(v, t), START, bounds=WIDTHS | {"drag": (0, 1.0)})
    with pytest.raises(jf.InputError, match="the pulse that the ansatz gives"):
        jf.solve(limited().replace(guess=other), out=tmp_path, resume=True)

    runs = jf.sweep(limited(), seed=[1], duration=[10, 12])
    assert_allclose(runs.sel(duration=10).pulse, whole.pulse, atol=1e-6)
    longer = runs.sel(duration=12)
    assert_allclose(longer.pulse, drag(longer.variables, longer.grid.times), atol=1e-15)


def test_the_shortest_sine_is_that_of_its_area():
    def sine(height, t):
        return height * jnp.sin(np.pi * t / (t[0] + t[-1]))

    problem = jf.Problem(
        system=jf.System(np.zeros((2, 2)), [FLIP / 2]),
        grid=jf.Grid.slots(0, 6, 21),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        guess=jf.Ansatz(sine, 0.5, bounds=(0, 1)),
    )
    solution = jf.shortest(problem, target=0.99, starts=1)
    mean = np.sin(np.pi * (np.arange(21) + 0.5) / 21).mean()
    assert solution.grid.duration == pytest.approx(2 * np.arcsin(0.99**0.5) / mean, rel=1e-5)
    assert solution.status == "converged" and solution.variables == 1


@pytest.mark.quick
@pytest.mark.parametrize(
    ("function", "start", "words"),
    [
        (lambda v, t: drag(v, t).T, START, r"shape \(2, 30\).*Transpose"),
        (lambda v, t: drag(v, t)[0], START, r"shape \(2, 30\); it returns shape \(30,\)"),
        (lambda v, t: 1j * drag(v, t), START, "complex samples"),
        (lambda v, t: drag(v, t, np), START, "cannot trace and differentiate.*jax.numpy"),
        (lambda v, t: drag({}, t), START, "KeyError: 'width'"),
        (lambda v, t: drag(START, t), START, "the variables change nothing"),
        (lambda v, t: jnp.round(v) * drag(START, t), 1.2, "change nothing.*jnp.round"),
        (lambda v, t: jnp.sqrt(v["a"]) * drag(START, t), {"a": 0}, "not differentiable by a"),
        (drag, START | {"width": 0}, "guess.*finite"),
        (drag, {"width": "wide"}, "no number"),
    ],
)
def test_a_bad_ansatz_is_refused(function, start, words):
    with pytest.raises(jf.InputError, match=words):
        transmon(jf.Ansatz(function, start))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"widht": (1, 2)}, "Did you mean 'width'"),
        ({"width": (2, 1)}, "width: the lower is above"),
        ({"width": 2}, r"give \(low, high\)"),
        ({"width": (np.ones(3), 2)}, "array of shape"),
    ],
)
def test_bad_bounds_are_refused(bounds, words):
    with pytest.raises(jf.InputError, match=words):
        jf.Ansatz(drag, START, bounds=bounds)


@pytest.mark.quick
def test_two_pairs_are_not_taken_for_lows_and_highs():
    jf.Ansatz(drag, [0.1, 0.2], bounds=[(0, 1), (0, 2)])
    for start in ([0.1, 0.2], np.array([0.1, 0.2])):
        with pytest.raises(jf.InputError, match=r"\(lows, highs\)"):
            jf.Ansatz(drag, start, bounds=([0, 0], [1, 1]))


def test_what_does_not_go_with_it_is_named():
    with pytest.warns(jf.Notice, match="spare changes nothing"):
        problem = transmon(jf.Ansatz(drag, START | {"spare": 1}))
    with pytest.raises(jf.InputError, match="envelope with Ansatz"):
        transmon(envelope=np.sqrt)
    assert jf.solve(problem.replace(guess=problem.guess), max_steps=0).variables.shape == (2, 30)


@pytest.mark.quick
def test_a_tree_comes_back_as_it_was_given(tmp_path):
    start = {"waves": [np.array([1 + 2j, 3j]), (2, "a label")], "gain": np.float32(0.5), "z": 1j}

    def waveform(v, t):
        waves, (frequency, _) = v["waves"]
        return v["gain"] * (v["z"] * waves.sum() * jnp.exp(1j * frequency * t)).real

    problem = jf.Problem(grid=GRID, objective=jnp.sum, guess=jf.Ansatz(waveform, start))
    assert_allclose(problem.guess, 0.5 * (1j * (1 + 5j) * np.exp(2j * GRID.times)).real)
    jf.solve(problem, max_steps=0, out=tmp_path)
    variables = jf.load(tmp_path).variables
    assert jax.tree.structure(variables) == jax.tree.structure(start)
    assert jax.tree.all(jax.tree.map(np.array_equal, variables, start))
