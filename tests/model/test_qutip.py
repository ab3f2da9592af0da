"""QuTiP objects in, and a Hamiltonian for QuTiP's solvers out."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from tests.model.cases import GRID, qubit

pytestmark = pytest.mark.quick

qutip = pytest.importorskip("qutip")
OPTIONS = {"atol": 1e-12, "rtol": 1e-12, "nsteps": 10**6, "normalize_output": False}
A = qutip.tensor(qutip.destroy(2), qutip.qeye(3))
B = qutip.tensor(qutip.qeye(2), qutip.destroy(3))
DRIFT = A.dag() * A + 1.3 * B.dag() * B + 0.4j * (A.dag() * B - B.dag() * A)
START, END = qutip.basis([2, 3], [0, 0]), qutip.basis([2, 3], [0, 1])
GRIDS = {
    "slots": jf.Grid.slots(0.3, 2.1, 5),
    "nodes": jf.Grid.nodes(0.3, 2.1, 5),
    "edges": GRID,
}


def solved(grid, unit=1.0, jumps=(), **changes):
    drives = [(A + A.dag()) / unit, jf.Drive(1j * (B - B.dag()) / unit, squared=B.dag() * B / unit)]
    problem = jf.Problem(
        system=jf.System(DRIFT / unit, drives, jumps=jumps),
        grid=grid.stretched(grid.duration * unit),
        objective=jf.StateTransfer(START, END),
        guess=np.random.default_rng(0).normal(size=(2, 5)),
        **changes,
    )
    return jf.solve(problem, max_steps=0)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("kind", GRIDS)
def test_sesolve_gives_the_same_kets(kind, unit):
    solution = solved(GRIDS[kind], unit)
    hamiltonian = pickle.loads(pickle.dumps(solution.to_qutip()))
    states = qutip.sesolve(hamiltonian, START, solution.grid.edges, options=OPTIONS).states
    assert hamiltonian.dims == [[2, 3], [2, 3]]
    kets = [state.full()[:, 0] for state in states]
    assert_allclose(solution.problem.states(), kets, rtol=0, atol=1e-8)
    assert abs(solution.objective - abs(END.overlap(states[-1])) ** 2) < 1e-8


@pytest.mark.parametrize("kind", GRIDS)
def test_mesolve_gives_the_same_objective(kind):
    jumps = [0.4 * A + 0.2j * B, 0.3 * B.dag() * B]
    solution = solved(GRIDS[kind], jumps=jumps)
    result = qutip.mesolve(solution.to_qutip(), START, solution.grid.edges, jumps, options=OPTIONS)
    assert abs(solution.objective - qutip.expect(END.proj(), result.states[-1])) < 1e-8


def test_each_member_has_its_own_hamiltonian():
    solution = solved(GRID, ensemble=[jf.Member(), jf.Member(drift=2 * DRIFT, control_scale=0)])
    assert solution.to_qutip(member=1)(0.7) == 2 * DRIFT


def test_tiny_operators_are_not_merged():
    system = jf.System(np.zeros((2, 2)), [1e-14 * qutip.sigmax(), 1e-14 * qutip.sigmay()])
    solution = jf.solve(qubit(system=system, guess=[1e14, 2e14]), max_steps=0)
    assert_allclose(solution.to_qutip()(1).full(), [[0, 1 - 2j], [1 + 2j, 0]])


def test_objects_are_taken_for_every_state_and_matrix():
    state, y = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit(), qutip.sigmay()
    assert_allclose(jf.StateTransfer(state, state).target, np.array([1, 1j]) / np.sqrt(2))
    assert_allclose(jf.Observable(state.proj(), y).initial, state.proj().full())
    assert_allclose(jf.RunningCost(state, y).operator, y.full())
    assert_allclose(jf.Gate(y).target, y.full())
    assert_allclose(jf.Drive(sin=y).sin, y.full())


def test_dims_come_from_any_operator():
    assert jf.System(np.zeros((6, 6)), [A + A.dag()]).dims == (2, 3)
    assert jf.System(np.zeros((6, 6)), [np.eye(6)], dims=np.array([3, 2])).dims == (3, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.StateTransfer(START, END.dag()), "objective.target: this is a bra"),
        (lambda: jf.System(DRIFT, [DRIFT.permute([1, 0])]), r"controls\[0\].*same order"),
        (lambda: jf.System(DRIFT, [DRIFT], jumps=[A.permute([1, 0])]), r"jumps\[0\].*same order"),
        (lambda: jf.System(DRIFT, DRIFT), "controls: give a list"),
        (lambda: jf.System(DRIFT, [A]), r"controls\[0\].operator.*two controls"),
        (lambda: jf.Member(drift=qutip.liouvillian(DRIFT)), "drift.*Hamiltonian.*superoperator"),
        (lambda: jf.Member(drift=[DRIFT, [DRIFT, np.cos]]), "drift.*system's drift may"),
        (lambda: jf.System(DRIFT, [qutip.QobjEvo(DRIFT)]), "controls.*constant operator"),
        (lambda: jf.System(DRIFT, [qutip.QobjEvo(qutip.spre(A))]), "controls.*constant operator"),
        (
            lambda: jf.System(DRIFT, [DRIFT], jumps=[qutip.QobjEvo(qutip.spre(A))]),
            "jumps.*constant",
        ),
        (lambda: jf.System(qutip.qeye(5 * 10**6), [DRIFT]), "system.drift.*limit"),
        (lambda: jf.Observable(qutip.operator_to_vector(START.proj()), DRIFT), "initial.*vector"),
        (lambda: qubit(objective=qutip.sigmaz()), "objective: give a StateTransfer"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()


def test_a_space_of_restricted_excitations_is_one_factor(tmp_path):
    a, b = qutip.enr_destroy([2, 2], 1)
    empty, filled = (qutip.enr_fock([2, 2], 1, [0, n]) for n in (0, 1))
    problem = jf.Problem(
        system=jf.System(a.dag() * b + b.dag() * a, [a + a.dag()]),
        grid=jf.Grid.slots(0, 2, 4),
        objective=jf.StateTransfer(empty, filled),
        guess=0.3,
    )
    jf.solve(problem, max_steps=0, out=tmp_path)
    final = (-2j * (run := jf.load(tmp_path)).to_qutip()(0)).expm().full() @ empty.full()
    assert abs(np.vdot(filled.full(), final)) ** 2 == pytest.approx(run.objective)
