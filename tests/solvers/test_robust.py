"""Robust constraints and worst cases, replayed with SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxflow as jf
from tests.combinations.covering import Case
from tests.combinations.draft import Draft
from tests.records import X, Y, Z, infidelity, inversion, replayed, rydberg
from tests.reference import hermitian, ket, propagator

THOROUGH = True


def qubit(**changes):
    arguments = {
        "system": jf.System(0 * X, [X / 2, Y / 2]),
        "grid": jf.Grid.slots(0, 10, 24),
        "objective": jf.StateTransfer([1, 0], [0, 1]),
        "guess": [0.5, np.cos],
    }
    return jf.Problem(**arguments | changes)


def power(error):
    """That of ε with which 1 − J grows."""
    return np.log2((error(0.02) + error(-0.02)) / (error(0.01) + error(-0.01)))


@pytest.mark.parametrize("order", [1, 2])
def test_the_error_grows_as_the_fourth_or_the_sixth_power(order):
    solution = jf.solve(qubit(constraints=[jf.Robust(drift=Z, order=order)]))
    assert solution.status == "converged" and infidelity(solution) < 1e-12
    found = power(lambda e: infidelity(solution, drift=e * Z))
    assert found == pytest.approx(2 * order + 2, abs=0.15)
    assert power(lambda e: infidelity(solution, scale=1 + e)) == pytest.approx(2, abs=0.1)


def test_a_gate_is_robust_to_two_errors_in_each_member():
    members = [jf.Member(), jf.Member(drift=0.3 * Z)]
    held = [jf.Robust(drift=Z, control_scale=True)]
    solution = jf.solve(qubit(objective=jf.Gate(X), constraints=held, ensemble=members))
    assert solution.success and max(c.error for c in solution.constraints) < 1e-12

    def moved(offset, drift=0, scale=0):
        overlap = replayed(solution, offset).conj() * replayed(solution, offset + drift, 1 + scale)
        return 1 - abs(overlap.sum() / 2) ** 2

    for offset in (0 * Z, 0.3 * Z):
        assert power(lambda e, o=offset: moved(o, drift=e * Z / 4)) == pytest.approx(4, abs=0.2)
        assert power(lambda e, o=offset: moved(o, scale=e / 4)) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("subspace", [[0], [0, 2]])
def test_the_value_is_the_states_change_apart_from_one_phase(subspace):
    random = np.random.default_rng(len(subspace))
    drift, control = (hermitian(random, 3) for _ in range(2))
    goal = jf.StateTransfer([1, 0, 0], ket(random, 3))
    problem = jf.Problem(
        system=jf.System(drift, [control]),
        grid=jf.Grid.slots(0, 2, 6),
        objective=jf.Gate(np.eye(2), subspace, free_phases=True) if subspace[1:] else goal,
        constraints=[jf.Robust(control_scale=True), jf.Robust(drift=np.eye(3))],
        guess=random.normal(size=(1, 6)),
    )
    less, same, more = (
        propagator(drift, [s * control], problem.guess, problem.grid.widths)
        for s in (1 - 1e-5, 1, 1 + 1e-5)
    )
    change = same.conj().T @ (more - less) / 2e-5
    change -= np.eye(3) * change[subspace, subspace].mean()
    touched = np.isin(range(3), subspace)[:, None] | np.isin(range(3), subspace)
    scale, shift = problem.evaluate().constraints
    assert scale.value == pytest.approx(np.linalg.norm(change[touched]), rel=1e-7)
    assert shift.value == shift.error == 0


def test_a_constraint_that_only_a_vanishing_pulse_meets_is_met():
    """Its second order is quadratic in the pulse, so its slopes vanish along with it."""
    problem = Draft(Case.parse("150: gate on all levels, twice robust to the scale")).build()
    solution = jf.solve(problem, jf.LBFGS(), max_steps=1)
    (robust,) = solution.constraints
    assert solution.status != "infeasible" and robust.error <= robust.value < 1e-11
    assert abs(replayed(solution, scale=1.5) - replayed(solution)).max() < 1e-10


def test_a_held_objective_that_the_pulse_hardly_moves_is_measured_by_its_range():
    def held_at(value):
        spin = jf.Observable([1, 1] / np.sqrt(2), Z)
        problem = qubit(constraints=[jf.Constraint(spin, equals=value)], guess=[0, 1e-10])
        return problem.evaluate().constraints[0]

    zero = held_at(0)
    assert zero.value == pytest.approx(-np.sin(1e-10 * 10), abs=1e-14)
    assert zero.error == pytest.approx(abs(zero.value) / 2, rel=1e-9, abs=0)
    assert held_at(1e-3).drift == pytest.approx(zero.value / 1e-3 - 1)


def test_the_shortest_robust_inversion():
    solution = jf.shortest(inversion(slots=30), starts=2)
    assert solution.success and solution.grid.duration == pytest.approx(2 * np.pi, rel=1e-3)
    assert infidelity(solution) <= 1e-8 + 1e-14 and np.hypot(*solution.pulse).max() <= 1 + 1e-12
    assert power(lambda e: infidelity(solution, drift=3 * e * Z)) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    ("build", "fault"),
    [
        (lambda: jf.Robust(), "control_scale"),
        (lambda: jf.Robust(drift=Z, order=3), "order"),
        (lambda: jf.Robust(drift=[[0, 1], [0, 0]]), "Hermitian"),
        (lambda: qubit(constraints=[jf.Robust(drift=np.eye(3))]), "dimension"),
        (
            lambda: qubit(system=jf.System(Z, [X, Y], jumps=[Z]), constraints=[jf.Robust(drift=Z)]),
            "closed",
        ),
        (lambda: jf.solve(qubit(constraints=[jf.Robust(drift=Z)]), "flow"), "robust"),
        (lambda: qubit(worst_case=True), "ensemble"),
        (lambda: jf.solve(spread(), "flow"), "worst_case"),
    ],
)
def test_refusals(build, fault):
    with pytest.raises(jf.InputError, match=fault):
        build()


OFFSETS = np.array([-0.6, 0.1, 0.25, 0.9])


def spread(fluence=4.0, scale=1.0):
    return qubit(
        grid=jf.Grid.slots(0, 4, 8),
        ensemble=[jf.Member(drift=scale * x * Z, weight=i) for i, x in enumerate(OFFSETS)],
        constraints=[jf.Fluence(at_most=fluence, control="all")],
        worst_case=True,
    )


def each(pulse):
    finals = (propagator(x * Z, [X / 2, Y / 2], pulse.reshape(2, 8), [0.5] * 8) for x in OFFSETS)
    return np.array([abs(u[1, 0]) ** 2 for u in finals])


def test_the_worst_case_equals_slsqp_on_the_epigraph(tmp_path):
    solution = jf.solve(problem := spread(), out=tmp_path)
    rows = lambda x: np.append(each(x[1:]) - x[0], 4 - 0.5 * x[1:] @ x[1:])  # noqa: E731
    found = minimize(
        lambda x: -x[0],
        np.append(0, problem.guess),
        method="SLSQP",
        constraints={"type": "ineq", "fun": rows},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert solution.status == "converged" and solution.objective < 0.99
    assert solution.objective == pytest.approx(-found.fun, abs=1e-8)
    np.testing.assert_allclose(jf.load(tmp_path).members, each(solution.pulse), atol=1e-13)
    assert solution.summary()["members"] == solution.members.tolist()
    assert solution.objective == pytest.approx(solution.members.min(), abs=1e-14)
    mean = jf.solve(problem.replace(worst_case=False))
    assert mean.members.min() < solution.objective - 1e-3


def test_the_worst_case_has_derivatives():
    def best(scale):
        return jf.solve(spread(scale=scale)).objective

    assert jax.grad(best)(1.0) == pytest.approx((best(1.0001) - best(0.9999)) / 2e-4, rel=1e-4)


def test_the_table_of_a_gate_keeps_its_phases(tmp_path):
    solution = jf.solve(rydberg(slots=20).replace(guess=np.cos), max_steps=0)
    detuning = np.diag([0, 0, 0, 0, 1.0, 1, 1])
    table = solution.robustness(drift=detuning, control_scale=True, strengths=[[-0.1, 0, 0.3], 0.2])
    assert table.objective.shape == (3, 21)
    assert table.table["guess"].values[1, 10] == pytest.approx(solution.objective, abs=1e-13)
    nominal = np.diag(replayed(solution))[:4] * [1, 1, 1, -1]
    angles = np.linspace(-np.pi, np.pi, 400_001)[:, None] * [0, 1, 1, 2]
    phases = np.exp(-1j * angles[abs(np.exp(-1j * angles) @ nominal).argmax()]) * [1, 1, 1, -1]
    expected = abs(np.diag(replayed(solution, 0.3 * detuning, 0.8))[:4] @ phases / 4) ** 2
    assert table.objective[2, 0] == pytest.approx(expected, abs=1e-4)
    assert [axes.get_title("left") for axes in table.plot(tmp_path / "map.png").axes[:2]] == [
        "Pulse",
        "Guess",
    ]


def test_the_table_of_a_worst_case_has_the_guess_beside_it():
    solution = jf.solve(spread())
    table = solution.robustness(strengths=[0.2, 0])
    same = solution.robustness(control=solution.names, strengths=[[0.2, 0]])
    np.testing.assert_array_equal(same.objective, table.objective)
    for values, pulse in [(table.objective, solution.pulse), (table.guess, spread().guess)]:
        np.testing.assert_allclose(values, [each(s * pulse).min() for s in (1.2, 1)], atol=1e-13)
    np.testing.assert_allclose(table.plot().axes[0].lines[0].get_ydata(), 1 - table.objective[::-1])
    assert table.summary()["errors"] == {"scale of the controls": [0.2, 0]}
    with pytest.raises(jf.InputError, match="a table holds two"):
        solution.robustness(drift=[X, Z], control_scale=True)


def test_a_worst_case_is_swept_and_shortened():
    scales = np.array([0.9, 1.1])
    problem = jf.Problem(
        system=jf.System(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]]),
        grid=jf.Grid.slots(0, 4, 4),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        ensemble=[jf.Member(control_scale=scale) for scale in scales],
        worst_case=True,
        bounds=(-1, 1),
        guess=0.5,
    )
    (run,) = jf.sweep(problem, duration=[4])
    assert run.objective == pytest.approx(np.sin(0.9 * np.pi / 2) ** 2, abs=1e-9)
    least = jf.shortest(problem, target=0.5, starts=1).grid.duration
    assert least == pytest.approx(np.pi / 2 / 0.9, rel=1e-5)
