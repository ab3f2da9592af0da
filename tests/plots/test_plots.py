import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf
from jaxflow.plots import series, style
from tests.reference import hermitian, propagator


def panels(figure):
    return {axes.get_title("left").split()[0].rstrip(","): axes for axes in titled(figure)}


def titled(figure):
    return [axes for axes in figure.axes if axes.get_title("left")]


def guess_of(drift, operator, initial, jumps=(), slots=20, **more):
    problem = jf.Problem(
        system=jf.System(drift, [operator], jumps=jumps),
        grid=jf.Grid.slots(0, 4, slots),
        objective=jf.Observable(initial, operator),
        guess=0.5,
        **more,
    )
    return jf.solve(problem, max_steps=0)


@pytest.fixture(scope="module")
def bell():
    return jf.solve(jf.load_problem("bell-units"))


@pytest.mark.quick
def test_the_panels_show_the_run_in_its_units(bell, tmp_path):
    shown = panels(bell.plot(tmp_path / "plot.png"))
    assert (shown["Pulse"].get_xlabel(), shown["Pulse"].get_ylabel()) == (
        "time (fs)",
        "control (MV/cm)",
    )
    assert shown["Pulse"].lines[0].get_ydata().max() == bell.pulse.max()
    assert shown["Populations"].lines[1].get_ydata()[-1] == pytest.approx(bell.objective)
    frequencies, sizes = shown["Spectrum"].lines[0].get_data()
    assert frequencies[sizes.argmax()] == pytest.approx(6302, rel=0.01)
    assert shown["Spectrum"].get_xlabel() == "frequency (cm^-1)"
    assert shown["Convergence"].lines[0].get_ydata()[0] == 1 - bell.history.objective[0]
    assert [path.name for path in tmp_path.iterdir()] == ["plot.png"]


def test_names_are_drawn_as_they_are(bell):
    figure = dataclasses.replace(bell, names=(r"_$\bad{$",)).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "bad" in panels(figure)["Pulse"].get_legend().texts[0].get_text()


@pytest.mark.parametrize("grid", [jf.Grid.slots(0, 3, 30), jf.Grid([0, 0.5, 0.6, 2, 3])])
def test_the_spectrum_of_a_square_pulse_is_a_sinc(grid):
    frequencies, sizes = series.spectrum(grid, np.full((1, len(grid)), 2.0))
    expected = 6 * np.abs(np.sinc(3 * frequencies / (2 * np.pi)))
    np.testing.assert_allclose(sizes[0], expected, atol=1e-12)


def test_many_levels_are_gathered_and_still_add_up():
    random = np.random.default_rng(0)
    drift, operator = hermitian(random, 12), hermitian(random, 12)
    lines = panels(guess_of(drift, operator, np.eye(12)[0]).plot())["Populations"].lines
    assert len(lines) == 8 and lines[-1].get_label() == "others"
    np.testing.assert_allclose(sum(line.get_ydata() for line in lines), 1)
    final = abs(propagator(drift, [operator], [[0.5]], [4])[0, 0]) ** 2
    assert lines[0].get_ydata()[-1] == pytest.approx(final)


def test_levels_are_named_by_subsystem_and_a_gate_shows_its_matrix():
    problem = jf.load_problem("cnot")
    shown = panels(jf.solve(problem, max_steps=0).plot())
    assert "q1 ⊗ q2 from |1 1⟩" in shown["Populations"].get_title("left")
    assert "|1 0⟩" in [line.get_label() for line in shown["Populations"].lines]
    operators, levels = [drive.operator for drive in problem.system.controls], [0, 1, 3, 4]
    whole = propagator(problem.system.drift, operators, problem.guess, problem.grid.widths)
    chances = abs(whole[np.ix_(levels, levels)]) ** 2
    np.testing.assert_allclose(shown["Gate"].images[0].get_array(), chances, atol=1e-10)


def test_many_levels_are_shown_by_subsystem():
    flip = np.kron([[0, 1], [1, 0]], np.eye(8))
    problem = jf.Problem(
        system=jf.System(0 * flip, [flip], dims={"qubit": 2, "cavity": 8}),
        grid=jf.Grid.slots(0, 4, 20),
        objective=jf.StateTransfer(np.eye(16)[3], np.eye(16)[11]),
        guess=0.5,
    )
    _, _, qubit, cavity, _ = titled(jf.solve(problem, max_steps=0).plot())
    times, excited = qubit.lines[1].get_data()
    np.testing.assert_allclose(excited, np.sin(times / 2) ** 2, atol=1e-12)
    assert cavity.get_title("left") == "Populations of cavity"
    np.testing.assert_allclose(cavity.collections[0].get_array().mean(1), np.eye(8)[3])


def test_a_density_matrix_shows_its_diagonal():
    solution = guess_of(np.zeros((2, 2)), np.diag([1, -1]), np.eye(2) / 2, [[[0, 1], [0, 0]]])
    times, excited = panels(solution.plot())["Populations"].lines[1].get_data()
    np.testing.assert_allclose(excited, np.exp(-times) / 2)


def test_a_run_without_a_system_and_one_loaded_without_its_problem(tmp_path):
    problem = jf.Problem(objective=lambda u: -jnp.sum(u**2), guess=np.zeros(1))
    for solution in (jf.solve(problem, max_steps=0, out=tmp_path), jf.load(tmp_path)):
        assert set(panels(solution.plot(tmp_path / "plot.svg"))) == {
            "Pulse",
            "Spectrum",
            "Convergence",
        }


def test_a_million_slots_are_thinned_and_keep_their_peak(tmp_path):
    guess = np.zeros(1_000_000)
    guess[123_457] = 3
    solution = jf.solve(jf.Problem(objective=jnp.sum, guess=guess), max_steps=0)
    figure = solution.plot(tmp_path / "plot.png")
    assert max(len(line.get_xdata()) for axes in figure.axes for line in axes.lines) < 20_000
    assert panels(figure)["Pulse"].lines[0].get_ydata().max() == 3


def test_a_sweep_follows_the_best_seed_and_marks_failures(bell, tmp_path):
    cells = [(1, 0, 0.5, "converged"), (1, 1, 0.9, "converged")]
    cells += [(2, 0, 0.999, "infeasible"), (2, 1, 0.99, "max_steps")]
    runs = [
        dataclasses.replace(bell, parameters={"duration": t, "seed": s}, objective=j, status=status)
        for t, s, j, status in cells
    ]
    sweep = jf.Sweep({"duration": (1, 2), "seed": (0, 1)}, tuple(runs), (0, 1, 2, 3))
    axes = sweep.plot(tmp_path / "plot.png").axes[0]
    curve, solid, hollow = axes.lines[:3]
    np.testing.assert_allclose(curve.get_xydata(), [[1, 0.1], [2, 0.01]])
    assert (list(solid.get_xdata()), list(hollow.get_xdata())) == ([1, 1], [2, 2])
    assert axes.get_xlabel() == "duration (fs)"


def test_a_sweep_shows_its_rejections(bell):
    counts = {1.0: 0, 2.0: 7, 3.0: 0}
    runs = [
        dataclasses.replace(bell, parameters={"step": s}, rejected=n) for s, n in counts.items()
    ]
    axes = jf.Sweep({"step": tuple(counts)}, tuple(runs), (0, 1, 2)).plot().axes
    assert axes[-1].get_ylabel() == "rejected steps"
    assert list(axes[-1].lines[0].get_ydata()) == [0, 7, 0]
    assert list(axes[1].lines[-1].get_xdata()) == [2.0]


@pytest.mark.parametrize("values", [(0, 1e-4, 1e-2), ("criterion", 1e-6, None), (3,)])
def test_any_values_fit_on_a_sweeps_axis(bell, values, tmp_path):
    runs = tuple(dataclasses.replace(bell, parameters={"$x": value}) for value in values)
    figure = jf.Sweep({"$x": values}, runs, tuple(range(len(runs)))).plot(tmp_path / "plot.png")
    assert len(set(figure.axes[0].lines[0].get_xdata())) == len(values)


def test_figures_stay_out_of_pyplot_and_refuse_unknown_formats(tmp_path):
    figure, _ = style.figure()
    assert figure.canvas.manager is None
    with pytest.raises(jf.InputError, match="'pgn' is not an image format"):
        style.save(figure, tmp_path / "plot.pgn")


def test_a_spectrum_below_its_axis_is_not_drawn_as_a_plateau():
    z = np.diag([1, -1])
    problem = jf.Problem(
        system=jf.System(0 * z, [[[0, 0.5], [0.5, 0]]]),
        grid=jf.Grid.slots(0, np.pi, 4),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        noise=[jf.Noise(z, spectrum={"kind": "power_law", "density": 1e-6}, band=(1e-10, 1))],
        guess=1,
    )
    figure = jf.solve(problem, max_steps=0).plot()
    (axes,) = (axes for axes in figure.axes if axes.get_ylabel().startswith("spectrum S"))
    omega, drawn = axes.collections[0].get_paths()[0].vertices.T
    visible = drawn > axes.get_ylim()[0]
    assert 0 < visible.sum() < len(drawn) / 2
    np.testing.assert_allclose(drawn[visible], 1e-6 / omega[visible], rtol=1e-6)
