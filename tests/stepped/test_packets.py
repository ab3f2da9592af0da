"""Wave packets against analytic cases and SciPy's ODE solver."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxflow as jf
from jaxflow.analysis.truncation import truncation
from tests.stepped.reference import normalised, packet_path, slope

X = np.linspace(-8, 8, 48, endpoint=False)
GROUND = normalised(np.exp(-(X**2) / 2))
GRID = jf.Grid.slots(0, 4, 8)
PULSE = np.random.default_rng(0).normal(size=(1, 8)) / 2
ACCURACY = 1e-7


def forced(x, u, t):
    return x**2 / 2 - u[0] * x


def oscillator(**changes):
    arguments = {
        "system": jf.Wavepacket(X, potential=forced),
        "grid": GRID,
        "objective": jf.StateTransfer(GROUND, GROUND),
        "guess": PULSE,
    }
    return jf.Problem(**arguments | changes)


def responses(grid):
    """The coherent amplitude at the end, for a unit of force in each slot."""
    return np.diff(np.exp(1j * (grid.edges - grid.stop))) / np.sqrt(2)


def test_a_driven_oscillator_ends_in_its_coherent_state():
    problem = oscillator()
    alpha = responses(GRID) @ PULSE[0]
    assert problem.evaluate().objective == pytest.approx(np.exp(-(abs(alpha) ** 2)), abs=ACCURACY)
    expected = -2 * np.exp(-(abs(alpha) ** 2)) * (alpha.conj() * responses(GRID)).real
    assert_allclose(problem.gradient()[0] * GRID.widths, expected, atol=1e-6)
    coherent = normalised(np.exp(-(X**2) / 2 + np.sqrt(2) * alpha * X))
    assert abs(np.vdot(coherent, problem.states()[-1])) == pytest.approx(1, abs=1e-10)
    copied = pickle.loads(pickle.dumps(problem))
    assert copied.evaluate().objective == problem.evaluate().objective


def test_the_error_falls_with_the_sixth_power_of_the_substep():
    grid = jf.Grid.slots(0, 4, 2)
    exact = np.exp(-(abs(responses(grid) @ [1, -0.5]) ** 2))
    problem = oscillator(grid=grid, guess=[[1, -0.5]])
    coarse, fine = (problem.evaluate(substeps=n).objective - exact for n in (2, 4))
    assert coarse / fine > 2**6


def test_a_soliton_keeps_its_shape_and_falls_freely():
    """With g = −2 it is sech(x)/√2, and a uniform force moves it as it would a point."""
    x = np.linspace(-24, 24, 256, endpoint=False)
    system = jf.Wavepacket(x, potential=lambda x, u, t: -u[0] * x, nonlinearity=-2)
    (energy,), (ground,) = system.eigenstates()
    assert energy == pytest.approx(-0.5, abs=1e-8)
    assert_allclose(ground, normalised(1 / np.cosh(x)), atol=1e-8)

    moving = np.exp(0.5j * x) * ground
    position = jf.Observable(moving, lambda x: x)
    problem = jf.Problem(system=system, grid=jf.Grid.slots(0, 3, 3), objective=position, guess=-0.2)
    end = 0.5 * 3 - 0.2 * 3**2 / 2
    assert_allclose(abs(problem.states()[-1]), normalised(1 / np.cosh(x - end)), atol=ACCURACY)
    assert_allclose(problem.gradient()[0], 3 - problem.grid.times, atol=1e-5)


def test_all_that_a_potential_may_have_against_scipy():
    """A mean field, absorption, time, two controls in any way, a spline, and a member's errors."""

    def potential(x, u, t, xp=jnp):
        well = -4 * xp.exp(-((x - xp.sin(u[0])) ** 2) / 8) * (1 + 0.3 * u[1] ** 2)
        return well + 0.2 * x * xp.cos(2 * t) - 0.02j * x**2

    grid = jf.Grid.nodes(1, 4, 5, "cubic")
    pulse = np.random.default_rng(1).normal(size=(2, 5))
    target = normalised(np.exp(-((X - 1) ** 2) / 2))
    problem = jf.Problem(
        system=jf.Wavepacket(X, 1.3, potential, nonlinearity=2),
        grid=grid,
        objective=jf.StateTransfer(GROUND, target),
        ensemble=[jf.Member(control_scale=[0.9, 1.1], control_offset=[0.2, 0])],
        guess=pulse,
    )

    def exact(pulse):
        spline = CubicSpline(grid.times, pulse.T)

        def values(_, t):
            return potential(X, (spline(t) + np.array([0.2, 0])) * [0.9, 1.1], t, np)

        return packet_path(X, values, GROUND, grid.edges, 1.3, 2)

    def fidelity(pulse):
        return abs(target @ exact(pulse)[-1]) ** 2

    assert_allclose(problem.states(), exact(pulse), atol=ACCURACY)
    assert problem.evaluate().objective == pytest.approx(fidelity(pulse), abs=ACCURACY)
    direction = np.cos(np.arange(10)).reshape(2, 5)
    along = np.sum(problem.gradient() * grid.widths * direction)
    assert along == pytest.approx(slope(fidelity, pulse, direction), abs=2e-6)


def test_two_axes_with_their_own_masses_and_a_running_cost():
    """A constant force on y displaces it by (1 − cos t), whatever happens along x."""
    y = np.linspace(-4, 6, 40, endpoint=False)

    def potential(r, u, t):
        return forced(r[0], u, t) + (r[1] - u[1]) ** 2

    start = normalised(np.outer(GROUND, np.exp(-(y**2))))
    problem = jf.Problem(
        system=jf.Wavepacket((X, y), [1, 2], potential),
        grid=GRID,
        objective=jf.RunningCost(start, lambda r: r[1]),
        guess=[PULSE[0], 1],
    )
    assert problem.evaluate().objective == pytest.approx(1 - np.sin(4) / 4, abs=1e-6)
    with pytest.raises(jf.InputError, match="the box has 48 × 40 points"):
        problem.replace(objective=jf.StateTransfer(start.T, start))


def test_a_function_of_position_keeps_its_values_and_its_box():
    problems = []
    for shift in (0, 1):
        position = jf.Observable(GROUND, lambda x: x + shift)  # noqa: B023
        problems.append(oscillator(objective=position, guess=0))
    assert_allclose([p.replace(guess=0).evaluate().objective for p in problems], [0, 1], atol=1e-9)
    elsewhere = jf.Wavepacket(X + 1, potential=forced)
    with pytest.raises(jf.InputError, match="what its function reads has changed"):
        problems[0].replace(system=elsewhere)
    with pytest.raises(jf.InputError, match="needed in another box"):
        jax.tree.map(lambda leaf: leaf, problems[1]).replace(system=elsewhere)


def test_a_square_ket_is_no_density_matrix_and_a_problem_may_be_built_under_jit():
    system = jf.Wavepacket((X[::3],) * 2, 1, lambda r, u, t: r[0] ** 2 + 1.001 * r[1] ** 2 + u[0])
    (ket,) = system.eigenstates()[1]

    def value(start):
        objective = jf.StateTransfer(start, ket)
        grid = jf.Grid.slots(0, 0.1, 1, substeps=1)
        return jf.Problem(system=system, grid=grid, objective=objective, guess=0).value(0)

    assert jax.jit(value)(ket.reshape(16, 16)) == pytest.approx(1)


def test_a_jump_of_the_potential_on_the_edge_of_a_slot_is_no_jump():
    system = jf.Wavepacket(X, potential=lambda x, u, t: forced(x, u * (t >= 2), t))
    alpha = responses(GRID)[4:] @ PULSE[0, 4:]
    found = oscillator(system=system).evaluate(substeps=2).objective
    assert found == pytest.approx(np.exp(-(abs(alpha) ** 2)), abs=ACCURACY)


@pytest.mark.thorough
def test_the_reverse_pass_keeps_a_few_states_for_each_slot_however_many_substeps():
    x = np.linspace(-8, 8, 2048, endpoint=False)
    ground = normalised(np.exp(-(x**2) / 2))
    problem = oscillator(
        system=jf.Wavepacket(x, potential=forced, nonlinearity=1),
        grid=jf.Grid.slots(0, 4, 1000, substeps=64),
        objective=jf.StateTransfer(ground, ground) - jf.RunningCost(ground, jnp.square),
        guess=0,
    )
    compiled = jax.jit(jax.grad(problem.value)).lower(problem.guess).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * 1000 * 16 * len(x)


@pytest.mark.thorough
def test_derivatives_by_the_numbers_in_both_modes():
    def value(numbers):
        mass, stiffness, nonlinearity, duration = numbers

        def potential(x, u, t):
            return stiffness * x**2 / 2 - u[0] * x

        system = jf.Wavepacket(X, mass, potential, nonlinearity)
        _, (ground,) = system.eigenstates()
        grid = jf.Grid.slots(0, duration, 8, substeps=2)
        return oscillator(
            system=system, grid=grid, objective=jf.StateTransfer(ground, GROUND)
        ).value(PULSE)

    numbers = np.array([1.1, 0.9, 0.7, 4])
    expected = [float(slope(value, numbers, unit)) for unit in np.eye(4)]
    assert_allclose(jax.jit(jax.grad(value))(numbers), expected, atol=1e-6)
    assert jax.jvp(value, (numbers,), (np.ones(4),))[1] == pytest.approx(sum(expected), abs=1e-6)


@pytest.mark.thorough
def test_gauss_newton_brings_an_atom_to_rest_and_the_run_can_be_read(tmp_path):
    problem = oscillator(constraints=[jf.Area(equals=1)])
    solution = jf.solve(problem, "gauss-newton")
    assert solution.status == "converged"
    assert abs(responses(GRID) @ solution.pulse[0]) < 1e-5
    times, position = solution.expect(lambda x: x)
    expected = np.diff(np.cos(GRID.edges[:5] - times[4])) @ solution.pulse[0, :4]
    assert position[4] == pytest.approx(expected, abs=1e-6)
    assert "Density" in [axes.get_title("left") for axes in solution.plot(tmp_path / "a.png").axes]
    assert solution.budget().total == pytest.approx(1 - solution.objective, abs=1e-12)
    scan = solution.robustness(strengths=[0.5])
    assert_allclose(
        scan.guess, np.exp(-(abs(1.5 * responses(GRID) @ PULSE[0]) ** 2)), atol=ACCURACY
    )


@pytest.mark.parametrize(
    ("initial", "cure"),
    [
        (GROUND, None),
        (np.exp(5.5j * X) * GROUND, "Widen the box"),
        (normalised(np.exp(-8 * X**2)), "Use more points"),
    ],
    ids=["inside", "box", "momentum"],
)
def test_check_finds_population_at_an_edge_even_between_the_slots_edges(initial, cure):
    problem = oscillator(
        grid=jf.Grid.slots(0, np.pi, 1, substeps=8),
        objective=jf.StateTransfer(initial, GROUND),
        guess=0,
    )
    finding = truncation(problem, None)
    assert finding.status == ("warning" if cure else "ok")
    notices = jf.solve(problem, "lbfgs", max_steps=0).notices
    assert any(notice.startswith("x:") for notice in notices) == bool(cure)
    assert cure is None or cure in finding.message


def packet(potential=forced, **arguments):
    return oscillator(system=jf.Wavepacket(X, potential=potential, **arguments))


def condensate(objective):
    return packet(nonlinearity=1).replace(objective=objective)


REFUSED = {
    "x: the points must rise in equal steps": lambda: jf.Wavepacket(X**3, 1, forced),
    "x[0]: give a flat list": lambda: jf.Wavepacket(np.meshgrid(X, X), 1, forced),
    "x: give up to 3 axes": lambda: jf.Wavepacket((X,) * 4, 1, forced),
    "mass: it must be above 0": lambda: packet(mass=0),
    "mass: give one number": lambda: packet(mass=[1, 2]),
    "potential: give a function": lambda: packet(X**2),
    "(x, u, t), in that order": lambda: packet(lambda x, t, u: u * x),
    "JAX cannot trace": lambda: packet(lambda x, u, t: np.sin(x - u[0])),
    "reads outside its argument": lambda: packet(lambda x, u, t: u[1] * x),
    "one value for each point": lambda: packet(lambda x, u, t: x[1:] * u[0]),
    "it is not finite at t": lambda: packet(lambda x, u, t: u[0] / x),
    "which amplifies the state": lambda: packet(lambda x, u, t: 1j * x**2 + u[0]),
    "controls[0].operator: this system has no": lambda: packet(controls=[jf.Drive(np.eye(2))]),
    "controls: give a list with a Drive": lambda: packet(controls=2),
    "the box has 48 points": lambda: oscillator(objective=jf.StateTransfer([1, 0], [0, 1])),
    "the state has norm 2": lambda: oscillator(objective=jf.StateFunction(2 * GROUND, jnp.sum)),
    "a Gate with a nonlinearity": lambda: condensate(jf.Gate(np.eye(2), [0, 1])),
    "a density matrix with a nonlinearity": lambda: condensate(jf.Observable(np.eye(48) / 48, abs)),
    "only a Wavepacket takes a function": lambda: oscillator(
        system=jf.System(np.eye(48), [np.eye(48)]), objective=jf.Observable(GROUND, abs)
    ),
    "ensemble[0].drift with the system Wavepacket": lambda: oscillator(
        ensemble=[jf.Member(drift=np.eye(48))]
    ),
    "a System beside a Wavepacket": lambda: oscillator(
        ensemble=[jf.Member(), jf.Member(system=jf.System(np.eye(48), [np.eye(48)]))]
    ),
    "Robust with the system Wavepacket": lambda: oscillator(
        constraints=[jf.Robust(control_scale=True)]
    ),
    "noise with the system Wavepacket": lambda: oscillator(
        noise=[jf.Noise(control=0, spectrum=1, band=(0, 1))]
    ),
    "'adjoint' with the system Wavepacket": lambda: oscillator().gradient(kind="adjoint"),
    "to_qutip with the system": lambda: jf.solve(oscillator(), "lbfgs", max_steps=0).to_qutip(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_refused_by_name(message):
    with pytest.raises(jf.InputError, match=re.escape(message)):
        REFUSED[message]()
