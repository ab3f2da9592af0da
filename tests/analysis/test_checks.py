import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf
from jaxflow.analysis import check
from tests.analysis.cases import flow, objective, random_problem

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def qubit(**changes):
    arguments = {
        "system": jf.System(Z / 2, [X]),
        "grid": jf.Grid.slots(0, 3, 8),
        "objective": jf.StateTransfer([1, 0], [0, 1]),
        "guess": lambda t: 0.4 * np.cos(t),
    }
    return jf.Problem(**{**arguments, **changes})


def reported(problem, **unusual):
    """The report, having checked that each finding not named is "ok"; None allows any status."""
    report = check(problem)
    summary = json.loads(json.dumps(report.summary(), allow_nan=False))
    assert len(summary["findings"]) == 8
    unusual["truncation"] = None  # It has tests of its own.
    for finding in summary["findings"]:
        status, words = unusual.get(finding["name"], ("ok", "")) or (finding["status"], "")
        assert finding["status"] == status, finding
        assert words in finding["message"]
        assert finding["message"] in " ".join(str(report).split())
    assert summary["ok"] == report.ok == (": failed" not in str(report))
    return report


def no_costate(reason):
    return dict.fromkeys(["adjoint", "sampled_costate"], ("skipped", reason))


NO_SYSTEM = {**no_costate("no system"), "grid": ("skipped", "samples alone")}
NO_SYSTEM["waveform"] = "skipped", "no system"


@pytest.mark.parametrize("seed", range(3))
def test_the_safe_step_raises_j(seed):
    problem = random_problem(seed)
    report = reported(problem, grid=("skipped", "as samples"))
    moved = problem.guess + report["step"].values["safe_step"] * flow(problem, problem.guess, 0)[1]
    assert objective(problem, moved) > objective(problem, problem.guess) + 1e-3
    assert report["adjoint"].values["error"] < 1e-11 < report["sampled_costate"].values["error"]


def test_the_advised_grid_has_about_the_promised_error():
    def on(slots):
        problem = qubit(grid=jf.Grid.slots(0, 3, slots))
        return objective(problem, problem.guess)

    grid = reported(qubit(), conditioning=("ok", "No constraint"), grid=("warning", "32"))["grid"]
    assert grid.values["finer_objective"] == pytest.approx(on(32), abs=1e-12)
    advised = int(grid.message.partition("use about ")[2].split()[0])
    assert abs(on(advised) - on(2000)) == pytest.approx(1e-4, rel=0.2)


def test_a_guess_that_the_grid_resolves():
    reported(qubit(guess=lambda t: 0.4 + 1e-5 * t))


def test_a_zero_guess_is_cross_checked_nearby():
    reported(
        qubit(guess=0),
        finite_differences=("ok", "near the guess"),
        conditioning=("warning", "gradient of J vanishes"),
        step=("skipped", "vanishes"),
        grid=("skipped", "constant"),
    )


def test_a_guess_at_an_optimum_is_not_blamed_on_units():
    flip = qubit(system=jf.System(0 * Z, [X]), guess=np.pi / 6 + 1e-9, constraints=[jf.Area()])
    reported(flip, conditioning=("warning", "J vanishes"), step=("skipped", ""), grid=None)


def test_a_step_says_what_it_does_to_the_constraints():
    circle = [jf.Constraint(lambda u: u @ u, equals=1, name="circle")]
    problem = jf.Problem(objective=lambda u: u[0], constraints=circle, guess=[0.28, 0.96])
    step = reported(problem, **NO_SYSTEM)["step"]
    # v is tangent and dJ/ds = 1, so ‖v‖ = 1/0.96.
    assert f"circle off by {(step.values['safe_step'] / 0.96) ** 2:+.1%}" in step.message
    top = problem.replace(guess=[1.0, 0.0])
    reported(top, **NO_SYSTEM, conditioning=("warning", "optimum"), step=("skipped", "leaving"))


def test_controls_that_cannot_change_j():
    reported(
        qubit(system=jf.System(Z / 2, [Z])),
        finite_differences=("warning", "can change J"),
        conditioning=("warning", "vanishes"),
        step=("skipped", "vanishes"),
    )


def test_dependent_constraints_get_a_step_for_the_scaled_flow():
    constraints = [jf.Area(control=0), jf.Fluence(control="all"), jf.Area(control=0, name="twin")]
    reported(
        random_problem(0, constraints=constraints),
        conditioning=("warning", "area(u0), twin are dependent"),
        step=("ok", "scaled = true"),
        grid=None,
    )


@pytest.mark.parametrize(
    ("changes", "word"),
    [({"bounds": (-1, 1)}, "bounds"), ({"constraints": [jf.Fluence(at_most=9)]}, "inequalities")],
)
def test_what_the_flow_does_not_take(changes, word):
    reported(qubit(**changes), step=("skipped", word), grid=None)


def test_open_system():
    system = jf.System(Z / 2, [X], jumps=[[[0, 0.2], [0, 0]]])
    reported(qubit(system=system, guess=0.3), **no_costate("jump"), grid=None)


def test_running_cost_with_a_band_limit():
    cost = jf.StateTransfer([1, 0], [0, 1]) - 0.1 * jf.RunningCost([1, 0], Z)
    problem = qubit(objective=cost, constraints=[jf.BandLimit(3)], guess=0.3)
    reported(problem, **no_costate("running cost"), grid=None, waveform=("warning", "substeps"))


def test_a_penalty_on_the_samples_is_left_out_of_the_finer_grid():
    cost = jf.StateTransfer([1, 0], [0, 1]) - (lambda u: 0.01 * jnp.sum(u**2))
    report = reported(qubit(objective=cost), **no_costate("function"), grid=("warning", "quantum"))
    assert report["grid"].values["objective"] == pytest.approx(objective(qubit(), qubit().guess))


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_no_system_in_any_units(scale):
    problem = jf.Problem(objective=lambda u: jnp.sin(u / scale).sum(), guess=[scale, 2 * scale])
    reported(problem, **NO_SYSTEM)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda u: jnp.sin(u).sum() + 1e-4 * jax.lax.stop_gradient(u[1]), "stop_gradient"),
        (lambda u: jnp.sqrt(u).sum(), "not finite"),
    ],
)
def test_a_wrong_gradient_fails(function, words):
    problem = jf.Problem(objective=function, guess=[0.0, 1.0])
    unusual = {"finite_differences": ("failed", words), "conditioning": None, "step": None}
    assert not reported(problem, **NO_SYSTEM, **unusual).ok


def test_round_off_in_j_is_no_failure():
    problem = jf.Problem(objective=lambda u: 1e14 + jnp.sin(u).sum(), guess=[0.0, 1.0])
    reported(problem, **NO_SYSTEM, finite_differences=("skipped", "do not settle"), step=None)


def test_an_adjoint_that_disagrees_fails(monkeypatch):
    exact = jf.Problem.gradient

    def skewed(problem, pulse=None, kind="autodiff"):
        return exact(problem, pulse, kind) * (1 + 1e-4 * (kind == "adjoint"))

    monkeypatch.setattr(jf.Problem, "gradient", skewed)
    assert not reported(qubit(), adjoint=("failed", "1.0e-04"), grid=None).ok


def test_refusals():
    with pytest.raises(jf.InputError, match="load_problem"):
        check("bell")
    with pytest.raises(jf.InputError, match="Did you mean 'step'"):
        check(qubit())["steps"]
