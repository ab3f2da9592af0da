"""Objectives on states, and Hamiltonians as QuTiP writes them, against SciPy and QuTiP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.linalg import expm
from scipy.stats import unitary_group

import jaxflow as jf
from jaxflow.model.problem import formulation
from tests import reference

qt = pytest.importorskip("qutip")

RANDOM = np.random.default_rng(0)
DRIFT, CONTROL, EXTRA = (reference.hermitian(RANDOM, 6) + np.eye(6) for _ in range(3))
JUMP = 0.3 * RANDOM.normal(size=(6, 6))
KETS = unitary_group.rvs(6, random_state=RANDOM)
MIXED = (KETS.T * [0.5, 0.3, 0.2, 0, 0, 0]) @ KETS.conj()
GRID, PULSE = jf.Grid.slots(0, 2, 5), RANDOM.normal(size=(1, 5))
TOTAL = reference.propagator(DRIFT, [CONTROL], PULSE, GRID.widths)
X = np.array([[0, 1], [1, 0]])


def build(objective, drift=DRIFT, jumps=(), **changes):
    system = jf.System(drift, [CONTROL], jumps=jumps)
    arguments = {"system": system, "grid": GRID, "objective": objective, "guess": PULSE}
    return jf.Problem(**arguments | changes)


def value(*arguments, **changes):
    return build(*arguments, **changes).evaluate().objective


def evolved(density, jumps):
    vector = density.ravel("F")
    for u in PULSE[0]:
        generator = qt.liouvillian(qt.Qobj(DRIFT + u * CONTROL), list(map(qt.Qobj, jumps)))
        vector = expm(0.4 * generator.full()) @ vector
    return vector.reshape(6, 6, order="F")


def pure(ket):
    return np.outer(ket, ket.conj())


def test_a_function_of_kets_sees_their_phases():
    several = jf.StateFunction(list(KETS[:2]), lambda psi: psi[0, 1].real + psi[1, 3].imag ** 2)
    final = KETS[:2] @ TOTAL.T
    assert value(several) == pytest.approx(final[0, 1].real + final[1, 3].imag ** 2, abs=1e-12)
    problem = build(jf.StateFunction(KETS[0], lambda psi: psi[1].real))
    step = 1e-5 * np.eye(5)[2]
    ends = [reference.propagator(DRIFT, [CONTROL], PULSE + s, GRID.widths) for s in (step, -step)]
    slope = ((ends[0] - ends[1]) @ KETS[0])[1].real / 2e-5
    assert problem.gradient()[0, 2] * 0.4 == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize("jumps", [[], [JUMP]])
def test_density_matrices(jumps):
    mixed, other = evolved(MIXED, jumps), evolved(pure(KETS[3]), jumps)
    both = jf.StateFunction([MIXED, KETS[3]], lambda rho: (rho[0] @ rho[1])[0, 1].imag)
    assert value(both, jumps=jumps) == pytest.approx((mixed @ other)[0, 1].imag, abs=1e-12)
    distance = 1 - np.linalg.norm(other - MIXED) ** 2 / 2
    assert value(jf.StateTransfer(KETS[3], MIXED), jumps=jumps) == pytest.approx(
        distance, abs=1e-12
    )


def test_a_density_matrix_is_reached():
    target = TOTAL @ MIXED @ TOTAL.conj().T
    problem = build(jf.StateTransfer(MIXED, target), guess=PULSE + 0.1)
    pulse = jf.solve(problem, jf.GaussNewton()).pulse
    total = reference.propagator(DRIFT, [CONTROL], pulse, GRID.widths)
    assert np.linalg.norm(total @ MIXED @ total.conj().T - target) ** 2 / 2 <= 1e-12


@pytest.mark.parametrize("jumps", [[], [0 * JUMP]])
def test_a_gate_on_kets_and_as_a_partial_isometry(jumps):
    gate, code = unitary_group.rvs(2, random_state=1), KETS[:2]
    expected = abs(np.trace(gate.conj().T @ code.conj() @ TOTAL @ code.T)) ** 2 / 4
    for objective in (jf.Gate(gate, list(code)), jf.Gate(code.T @ gate @ code.conj())):
        assert value(objective, jumps=jumps) == pytest.approx(expected, abs=1e-12)
    with pytest.raises(jf.InputError, match="not orthogonal"):
        jf.Gate(gate, [KETS[0], (KETS[0] + KETS[1]) / 2**0.5])


def test_free_phases_of_a_qutrit_and_a_qubit():
    local = np.exp(1j * np.add.outer([0, 2, -1.0], [0, 0.7]).ravel())
    gate = jf.Gate(local[:, None] * TOTAL, free_phases=(3, 2))
    assert value(gate) == pytest.approx(1, abs=1e-12)
    system = jf.System(DRIFT, [CONTROL], dims=[3, 2])
    assert value(jf.Gate(gate.target, free_phases=True), system=system) == pytest.approx(1)
    assert value(jf.Gate(gate.target, free_phases=(2, 3))) < 0.9
    with pytest.raises(jf.InputError, match="one subsystem's or several"):
        value(jf.Gate(gate.target, free_phases=True))


def wave(t):
    return np.exp(2j * t)


ONE, RAISING = qt.Qobj(DRIFT), qt.Qobj(JUMP)
PAIR = [ONE, [RAISING, wave], [RAISING.dag(), lambda t, args: wave(-t)]]
DRIFTS = {
    "list": PAIR,
    "QobjEvo": qt.QobjEvo(PAIR[:2]) + qt.QobjEvo(PAIR[1]).dag(),
    "Liouvillian": qt.liouvillian(qt.QobjEvo(PAIR[:2]) + qt.QobjEvo(PAIR[1]).dag()),
    "real": [
        DRIFT,
        [JUMP + JUMP.T, lambda t: np.cos(2 * t)],
        [1j * (JUMP - JUMP.T), lambda t: np.sin(2 * t)],
    ],
    "function": lambda t: DRIFT + wave(t) * JUMP + wave(-t) * JUMP.T,
}


@pytest.mark.parametrize("form", DRIFTS)
def test_a_drift_that_depends_on_time(form, tmp_path):
    problem = build(jf.StateTransfer(KETS[0], KETS[1]), DRIFTS[form], guess=0.3)
    for grid in (GRID, jf.Grid.slots(1, 4, 5)):
        steps = [
            expm(-1j * grid.widths[0] * (DRIFTS["function"](t) + 0.3 * CONTROL)) for t in grid.times
        ]
        expected = abs(KETS[1].conj() @ np.linalg.multi_dot(steps[::-1]) @ KETS[0]) ** 2
        run = jf.solve(problem.replace(grid=grid), max_steps=0, out=tmp_path, force=True)
        found = [run.objective, jf.load(tmp_path).problem.evaluate().objective]
        assert found == pytest.approx([expected] * 2, abs=1e-12)
    hamiltonian = DRIFTS["function"](1.3) + 0.3 * CONTROL
    difference = run.to_qutip()(1.1).full() - hamiltonian
    offset = difference[0, 0] * (form == "Liouvillian")  # A Liouvillian does not know it.
    np.testing.assert_allclose(difference, offset * np.eye(6), atol=1e-12)


def test_such_a_term_has_derivatives_and_must_be_hermitian():
    def ours(rate):
        drift = [DRIFT, [EXTRA, lambda t: jnp.sin(rate * t)]]
        return build(jf.StateTransfer(KETS[0], KETS[1]), drift).value(PULSE)

    def theirs(rate):
        rows = [PULSE[0], np.sin(rate * GRID.times)]
        total = reference.propagator(DRIFT, [CONTROL, EXTRA], rows, GRID.widths)
        return abs(KETS[1].conj() @ total @ KETS[0]) ** 2

    assert jax.grad(ours)(1.0) == pytest.approx((theirs(1.00001) - theirs(0.99999)) / 2e-5, 1e-6)
    with pytest.raises(jf.InputError, match="not Hermitian at every time"):
        build(jf.StateTransfer(KETS[0], KETS[1]), PAIR[:2])


def test_a_liouvillian():
    jumps, goal = [JUMP + 0.2j * np.eye(6), 0.1 * EXTRA], jf.StateTransfer(MIXED, KETS[1])
    generator = qt.liouvillian(ONE, list(map(qt.Qobj, jumps)))
    system = jf.System(generator, [qt.liouvillian(qt.Qobj(CONTROL))])
    expected = (KETS[1].conj() @ evolved(MIXED, jumps) @ KETS[1]).real
    assert len(system.jumps) == 2
    assert value(goal, system=system) == pytest.approx(expected, abs=1e-12)
    with pytest.raises(jf.InputError, match="not of Lindblad's form"):
        jf.System(-generator, [CONTROL])
    with pytest.raises(jf.InputError, match="rate cannot vary"):
        jf.System(DRIFT, [generator])


def test_tensor_products_in_another_order_are_refused():
    a, swapped = qt.num(3) & qt.qeye(2), qt.qeye(2) & qt.num(3)
    right, wrong = qt.basis([3, 2], [0, 0]), qt.basis([2, 3], [1, 0])
    system, goal = jf.System(a, [CONTROL]), jf.StateTransfer(right, right)
    for changes in [
        {"objective": goal + jf.StateTransfer(right, wrong)},
        {"objective": jf.Observable(right, swapped)},
        {"objective": jf.Gate(X, [right, wrong])},
        {"objective": jf.Gate(qt.qeye([2, 3]))},
        {"objective": jf.StateFunction([wrong], lambda psi: psi[0, 0].real)},
        {"objective": goal, "constraints": [jf.Constraint(jf.RunningCost(wrong, a), at_most=1)]},
        {"objective": goal, "ensemble": [jf.Member(drift=swapped)]},
    ]:
        with pytest.raises(jf.InputError, match=r"\[2, 3\], but the system has \[3, 2\]"):
            build(system=system, **changes)
    for drift, control in [(a, jf.Drive(swapped)), ([a, [swapped, np.cos]], a)]:
        with pytest.raises(jf.InputError, match="same order"):
            jf.System(drift, [control])
    for kept in (goal, jf.StateFunction([right], lambda psi: psi[0, 0].real)):
        with pytest.raises(jf.InputError, match=r"\[3, 2\], but the system has \[2, 3\]"):
            build(system=system, objective=kept).replace(system=jf.System(swapped, [CONTROL]))
    # Where only one of the two states its factors, there is nothing to compare.
    flat = jf.StateTransfer(qt.basis(6, 0), right)
    assert value(flat, system=system, guess=0) == pytest.approx(1)
    assert value(jf.StateTransfer(wrong, wrong), a.full(), guess=0) == pytest.approx(1)


def test_no_two_constraints_have_one_name():
    held = [jf.Area(name=name) for name in ("a", "a", "a #2", "a", "a #2")]
    found = jf.Problem(objective=jnp.sum, guess=[1, 2], constraints=held).evaluate().constraints
    assert [c.name for c in found] == ["a", "a #3", "a #2", "a #4", "a #2 #2"]


def test_each_control_has_its_own_integral():
    held = [
        jf.Area(control="all", each=True),
        jf.Integral(lambda u, t: u**3, control="all", each=True),
    ]
    problem = jf.Problem(objective=jnp.sum, guess=[[1, 2, 3], [0, 0, 2]], constraints=held)
    found = {c.name: c.value for c in problem.evaluate().constraints}
    assert found == {"area(u0)": 6, "area(u1)": 2, "integral(u0)": 36, "integral(u1)": 8}


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_a_spline_spans_scipys_on_its_carriers(degree):
    grid, knots = jf.Grid.slots(1, 4, 60), np.linspace(1, 4, 4)
    splines = BSpline.design_matrix(grid.times, np.pad(knots, degree, "edge"), degree).toarray()
    waves = [1, np.cos(9 * grid.times), np.sin(9 * grid.times)]
    pulse = sum(w * (splines @ RANDOM.normal(size=3 + degree)) for w in waves)
    for given in (4, knots):
        held = [jf.Spline(given, degree, carriers=[0, 9])]
        problem = jf.Problem(objective=jnp.sum, grid=grid, guess=pulse, constraints=held)
        assert problem.evaluate().constraints[0].value < 1e-12
        assert formulation(problem).blocks[0].basis.shape[1] == 3 * (3 + degree)
