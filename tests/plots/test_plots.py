import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf
from jaxflow.plots import series, style
from tests.reference import hermitian, propagator


def panels(figure):
    return {axes.get_title("left").split()[0].rstrip(","): axes for axes in figure.axes}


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


def test_the_panels_show_the_run_in_its_units(bell, tmp_path):
    shown = panels(bell.plot(tmp_path / "plot.png"))
    assert (shown["Pulse"].get_xlabel(), shown["Pulse"].get_ylabel()) == (
        "time (fs)",
        "control (MV/cm)",
    )
    assert shown["Pulse"].lines[0].get_ydata().max() == bell.pulse.max()
    assert shown["Populations"].lines[1].get_ydata()[-1] == pytest.approx(bell.objective)
    frequencies, sizes = shown["Spectrum"].lines[0].get_data()
    assert frequencies[sizes.argmax()] == pytest.approx(
        jf.convert("6302 cm^-1", "rad/fs"), rel=0.01
    )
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
