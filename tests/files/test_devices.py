"""Gates and states by name, and what a truncated oscillator hides."""

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxflow as jf
from jaxflow.analysis.truncation import truncation
from jaxflow.files.problems.gates import GATES

pytestmark = pytest.mark.quick

DEVICE = """
time = { stop = 3, slots = 2 }
subsystems.q = { kind = "qubit" }
subsystems.c = { kind = "oscillator", levels = 3 }
system.drift.terms = { "q.n c.n" = 0.3, "c.adag c.adag c.a c.a" = -0.5 }
controls = [{ operator.terms = { "q.X" = 1, "c.X" = 1 }, guess = 0.4 }]
"""


@pytest.fixture
def load(tmp_path):
    def load(objective, device=DEVICE):
        (path := tmp_path / "device.toml").write_text(f"{device}\nobjective = {{ {objective} }}")
        return jf.load_problem(path)

    return load


def test_the_gates_are_qutips():
    g = qutip.gates
    theirs = {
        "X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz(), "H": g.snot(),
        "S": g.s_gate(), "T": g.t_gate(), "SX": g.sqrtnot(), "CNOT": g.cnot(), "CY": g.cy_gate(),
        "CZ": g.cz_gate(), "SWAP": g.swap(), "iSWAP": g.iswap(), "sqrtSWAP": g.sqrtswap(),
        "sqrtiSWAP": g.sqrtiswap(), "Toffoli": g.toffoli(), "Fredkin": g.fredkin(),
    }  # fmt: skip
    for name, gate in theirs.items():
        assert_allclose(GATES[name], gate.full(), atol=1e-15, err_msg=name)


def test_gates_and_states_by_name(load):
    assert load('kind = "gate", target = "cnot"').objective.subspace == (0, 1, 3, 4)
    assert load('kind = "gate", target = "CZ", on = ["c", "q"]').objective.subspace == (0, 3, 1, 4)
    assert load('kind = "gate", target = "H", on = ["q"]').objective.subspace == (0, 3)
    fourier = load('kind = "gate", target = "QFT", subspace = ["|g 0>", "|g 1>", "|g 2>"]')
    assert_allclose(fourier.objective.target[1], np.exp(2j * np.pi * np.arange(3) / 3) / 3**0.5)
    transfer = load('kind = "state", initial = "|e f>", target = "|-i 0>"').objective
    assert_allclose(transfer.initial, np.eye(6)[5])
    assert_allclose(transfer.target, np.array([1, 0, 0, -1j, 0, 0]) / 2**0.5)
    for objective, message in [
        ('kind = "gate", target = "X"', "objective.on: X acts on 1 qubit"),
        ('kind = "gate", target = "CNOTT"', "Did you mean 'CNOT'"),
        ('kind = "gate", target = "X", on = ["r"]', "from q, c"),
        ('kind = "state", initial = "|f 0>", target = "|0 0>"', "'f' is no level"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            load(objective)


def propagator(levels, time=3):
    a, q, one = qutip.destroy(levels).full(), np.diag([0, 1]), np.eye(2)
    drift = 0.3 * np.kron(q, a.T @ a) - 0.5 * np.kron(one, a.T @ a.T @ a @ a)
    return expm(
        -1j * time * (drift + 0.4 * (np.kron(1 - one, np.eye(levels)) + np.kron(one, a + a.T)))
    )


def test_a_saved_run_is_checked_with_more_levels(load, tmp_path):
    jf.solve(load('kind = "gate", target = "CZ"'), max_steps=0, out=tmp_path / "run")
    (tmp_path / "device.toml").unlink()
    run = jf.load(tmp_path / "run")
    found = truncation(run.problem, run.pulse)
    block = propagator(5)[np.ix_([0, 1, 5, 6], [0, 1, 5, 6])]
    assert found.values["enlarged_objective"] == pytest.approx(
        abs(block.diagonal() @ [1, 1, 1, -1]) ** 2 / 16
    )
    tops = [(abs(propagator(3, t)[[2, 5]][:, [0, 1, 3, 4]]) ** 2).sum(0) for t in (1.5, 3)]
    assert found.values["top_level"] == {"c": pytest.approx(np.max(tops))}
    assert found.status == "warning" and found.values["enlarged_levels"] == {"q": 2, "c": 5}


def test_an_observable_gets_its_higher_levels_too(load):
    problem = load('kind = "observable", initial = "|0 0>", operator.terms = { "c.n" = 1 }')
    photons = abs(propagator(5)[:, 0]) ** 2 @ np.tile(np.arange(5), 2)
    assert truncation(problem, None).values["enlarged_objective"] == pytest.approx(photons)


def test_no_levels_are_added_where_they_would_be_guessed(load):
    state = 'kind = "state", initial = "|0 0>", target = "|1 1>"'
    problem, system = load(state), load(state).system
    for changed, reason in [
        (load(state, DEVICE.replace("c.adag c.adag c.a c.a", "c.|2><2|")), "with a, adag and n"),
        (
            problem.replace(
                system=jf.System(2 * system.drift, system.controls, dims={"q": 2, "c": 3})
            ),
            "no longer",
        ),
        (
            problem.replace(system=jf.System(system.drift, system.controls, dims=(2, 3))),
            "[subsystems]",
        ),
    ]:
        found = truncation(changed, None)
        assert reason in found.message and found.status == "warning"
        assert list(found.values) == ["top_level"]


def test_more_levels_find_a_file_beside_the_problems_own(load, tmp_path, monkeypatch):
    (tmp_path / "ramp.txt").write_text("0.4\n0.4\n")
    term = 'system.time_dependent = [{ operator.terms = { "c.X" = 1 }, coefficient = "ramp.txt" }]'
    device = DEVICE.replace(', "c.X" = 1', "") + term
    problem = load('kind = "observable", initial = "|0 0>", operator.terms = { "c.n" = 1 }', device)
    monkeypatch.chdir(tmp_path.parent)
    photons = abs(propagator(5)[:, 0]) ** 2 @ np.tile(np.arange(5), 2)
    found = truncation(problem.replace(bounds=(-1, 1)), None)
    assert found.values["enlarged_objective"] == pytest.approx(photons)
