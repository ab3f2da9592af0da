"""Members with their own systems, objectives and offsets; shared phases; gates with a rest."""

import re

import jax
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxflow as jf
from jaxflow.model.problem import functional_of
from tests import replay
from tests.model.cases import differences, unitary
from tests.reference import hermitian, propagator
from tests.replay import LOWER, X, Z

GRID = jf.Grid.slots(0, 2, 5)
PULSE = np.random.default_rng(0).normal(size=(1, 5))


def stated(**arguments):
    return jf.Problem(**{"grid": GRID, "guess": PULSE} | arguments)


def whole(drift, operator, pulse=PULSE):
    return propagator(drift, [operator], pulse, GRID.widths)


class Blocks:
    """Three levels, two, three again, and the first once more with an offset."""

    def __init__(self):
        random = np.random.default_rng(1)
        self.operators = [(hermitian(random, d), hermitian(random, d)) for d in (3, 2, 3)]
        self.operators.append(self.operators[0])
        self.offsets = [None, None, None, 0.3]
        self.weights = np.array([1, 2, 0.5, 1.5])
        self.members = [
            jf.Member(
                system=jf.System(drift, [operator]),
                objective=jf.StateTransfer(*np.eye(len(drift))[:2]),
                control_offset=offset,
                weight=weight,
            )
            for (drift, operator), offset, weight in zip(
                self.operators, self.offsets, self.weights, strict=True
            )
        ]

    def each(self, pulse):
        pairs = zip(self.operators, self.offsets, strict=True)
        return np.array([abs(whole(*own, pulse + (shift or 0))[1, 0]) ** 2 for own, shift in pairs])

    def mean(self, pulse):
        return np.average(self.each(pulse), weights=self.weights)


def test_members_of_any_size_have_their_own_j_and_states():
    blocks = Blocks()
    problem = stated(ensemble=blocks.members)
    found = problem.evaluate()
    assert_allclose(found.members, blocks.each(PULSE), atol=1e-13)
    assert found.objective == pytest.approx(blocks.mean(PULSE), abs=1e-13)
    assert_allclose(
        problem.gradient() * GRID.widths, differences(blocks.mean, PULSE, 1e-4), atol=1e-8
    )
    assert_allclose(problem.states(member=1)[-1], whole(*blocks.operators[1])[:, 0], atol=1e-12)
    assert functional_of(problem).families.places == ((0, 2), (1,), (3,))
    assert problem.replace(worst_case=True).value(PULSE) == pytest.approx(blocks.each(PULSE).min())


def check_linearisations(problem):
    merit = functional_of(problem)
    pulse = PULSE.ravel()
    residuals, _, rows, value = jax.jit(merit.jacobian)(pulse)
    assert merit.ceiling - residuals @ residuals == pytest.approx(float(value), abs=1e-13)
    direction = np.cos(np.arange(pulse.size))
    near = [pulse + h * direction for h in (1e-5, -1e-5)]
    ahead, behind = (jax.jit(merit.residuals)(u)[0] for u in near)
    assert_allclose(rows @ direction, (ahead - behind) / 2e-5, atol=1e-7)
    ahead, behind = map(problem.members, near)
    _, slopes = jax.jit(merit.linearise_members)(pulse)
    assert_allclose(slopes @ direction, (ahead - behind) / 2e-5, atol=1e-7)


@pytest.mark.thorough
def test_they_are_a_sum_of_squares_and_each_has_its_gradient():
    check_linearisations(stated(ensemble=Blocks().members))


@pytest.mark.thorough
def test_uncertain_decay_rates_are_saved_and_scanned(tmp_path):
    rates = 0.1, 0.3
    members = [jf.Member(system=jf.System(Z, [X], jumps=[rate**0.5 * LOWER])) for rate in rates]
    problem = stated(objective=jf.StateTransfer([0, 1], [0, 1]), ensemble=members)
    jf.solve(problem, max_steps=0, out=tmp_path)
    loaded = jf.load(tmp_path)

    def expected(scale):
        u = replay.held(scale * PULSE[0], GRID.edges)
        return [
            replay.densities(
                lambda t: Z + u(t) * X, [rate**0.5 * LOWER], np.diag([0, 1]), GRID.edges
            )[-1, 1, 1].real
            for rate in rates
        ]

    assert_allclose(loaded.problem.evaluate().members, expected(1), atol=1e-10)
    assert loaded.expect(np.diag([0, 1]))[1][-1] == pytest.approx(np.mean(expected(1)), abs=1e-8)
    scanned = loaded.robustness(strengths=[0.1]).objective
    assert_allclose(scanned, [np.mean(expected(1.1))], atol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("own_systems", [False, True])
def test_shared_phases_are_the_one_set_that_is_best_for_the_mean(own_systems):
    drifts = [X + 0.2 * Z, 0.6 * X - 0.4 * Z]
    members = [
        jf.Member(weight=w, **{"system": jf.System(h, [X])} if own_systems else {"drift": h})
        for h, w in zip(drifts, (1, 3), strict=True)
    ]
    target = whole(drifts[0], X)
    gate = jf.Gate(target, free_phases=True, shared_phases=True)
    problem = stated(system=jf.System(Z, [X]), objective=gate, ensemble=members)

    def each(angle):
        turned = np.diag([1, np.exp(1j * angle)]) @ target
        return np.array([abs(np.vdot(turned, whole(h, X)) / 2) ** 2 for h in drifts])

    best = minimize_scalar(lambda angle: -each(angle) @ [0.25, 0.75], (0, 1), tol=1e-12)
    found = problem.evaluate()
    assert found.objective == pytest.approx(-best.fun, abs=1e-12)
    assert_allclose(found.members, each(best.x), atol=1e-7)
    assert (
        problem.replace(objective=jf.Gate(target, free_phases=True)).value(PULSE) > -best.fun + 1e-3
    )
    if own_systems:
        check_linearisations(problem)


@pytest.mark.parametrize(
    ("rate", "free_phases"),
    [(0, False), (0.2, False), pytest.param(0, True, marks=pytest.mark.thorough)],
)
def test_a_gate_with_the_rest_traced_out_has_qutips_process_fidelity(rate, free_phases):
    dims = [2, 3, 2]
    random = np.random.default_rng(2)
    drift, operator, jump = (qutip.Qobj(hermitian(random, 12) / 6, [dims, dims]) for _ in range(3))
    jumps = [rate**0.5 * jump] if rate else []
    rest = qutip.rand_dm(3, seed=1)
    on = [2] if free_phases else [2, 0]
    target = unitary(random, 2 ** len(on))
    if free_phases:
        rest = qutip.tensor(qutip.rand_dm(2, seed=2), rest)

    channel = qutip.to_super(qutip.qeye(dims))
    for u, width in zip(PULSE[0], GRID.widths, strict=True):
        channel = (width * qutip.liouvillian(drift + u * operator, jumps)).expm() * channel
    order = [*on, *(k for k in range(3) if k not in on)]

    def image(matrix):
        start = qutip.tensor(qutip.Qobj(matrix, [[2] * len(on)] * 2), rest)
        final = channel(start.permute(np.argsort(order).tolist()))
        return final.permute(order).ptrace(list(range(len(on)))).full()

    n = len(target)
    images = np.reshape([image(unit) for unit in np.eye(n * n).reshape(-1, n, n)], (n,) * 4)

    def fidelity(angle):
        turned = np.diag(np.exp(1j * angle * np.arange(n))) @ target
        return np.einsum("ia,abij,jb", turned.conj(), images, turned).real / n**2

    expected = -minimize_scalar(lambda a: -fidelity(a), (0, 1)).fun if free_phases else fidelity(0)
    gate = jf.Gate(target, on=on, rest=rest, free_phases=free_phases)
    problem = stated(system=jf.System(drift, [operator], jumps=jumps), objective=gate)
    assert problem.value(PULSE) == pytest.approx(expected, abs=1e-12)
    if not rate:
        residuals, _ = jax.jit(functional_of(problem).residuals)(PULSE.ravel())
        assert 1 - residuals @ residuals == pytest.approx(expected, abs=1e-12)


@pytest.mark.thorough
def test_noise_on_the_rest_alone_costs_nothing_and_on_the_gate_what_it_would_without_a_rest():
    one = np.eye(2)
    own = whole(Z, X)
    noises = [jf.Noise(h, spectrum=1e-3, band=(0, 3)) for h in (np.kron(one, X), np.kron(Z, one))]
    beside = stated(
        system=jf.System(np.kron(Z, one) + np.kron(one, Z), [np.kron(X, one)], dims=[2, 2]),
        objective=jf.Gate(own, on=[0], rest=np.diag([0.7, 0.3])),
        constraints=[jf.Constraint(noise, at_most=1) for noise in noises],
    )
    noise = jf.Noise(Z, spectrum=1e-3, band=(0, 3))
    alone = stated(system=jf.System(Z, [X]), objective=jf.Gate(own), noise=[noise])
    losses = [c.value for c in beside.evaluate().constraints]
    assert_allclose(losses, [0, 1 - alone.value(PULSE)], rtol=1e-3, atol=1e-14)


def test_a_gate_finds_its_subsystems_by_name_in_each_members_system():
    def system(*names):
        on_q = np.kron(*(X if name == "q" else np.eye(2) for name in names))
        return jf.System(0 * on_q, [on_q / 2], dims=dict.fromkeys(names, 2))

    members = [jf.Member(), jf.Member(system=system("m", "q"))]
    gate = jf.Gate(X, on=["q"], rest=[1, 0])
    problem = stated(system=system("q", "m"), objective=gate, ensemble=members)
    assert_allclose(problem.evaluate(np.pi / 2).members, 1)


def test_an_objective_that_no_member_uses_gets_a_notice():
    members = [jf.Member(objective=jf.Gate(X))]
    problem = stated(system=jf.System(Z, [X]), ensemble=members)
    with pytest.warns(jf.Notice, match="every member has its own"):
        problem.replace(objective=jf.Gate(Z))
    assert_allclose(problem.replace(ensemble=[jf.Member(objective=jf.Gate(Z))]).objective.target, Z)


def test_a_scan_and_a_budget_are_for_the_j_of_the_run():
    system = jf.System(Z, [jf.Drive(X, time_constant=0.5)])
    members = [jf.Member(), jf.Member(objective=jf.Gate(X))]
    problem = stated(system=system, objective=jf.StateTransfer([1, 0], [0, 1]), ensemble=members)
    solution = jf.solve(problem, "lbfgs", max_steps=0)
    assert solution.budget().total == pytest.approx(1 - solution.objective)
    scan = solution.robustness(drift=Z, strengths=[0])
    assert_allclose(scan.objective, solution.objective, atol=1e-8)


def of_two(gate, **changes):
    system = jf.System(np.eye(6), [np.eye(6)], dims={"q": 2, "mode": 3})
    return stated(system=system, objective=gate, **changes)


def with_member(**arguments):
    qubit = {"system": jf.System(Z, [X]), "objective": jf.Gate(X)}
    return stated(**qubit, ensemble=[jf.Member(), jf.Member(**arguments)])


GROUND = [1, 0, 0]
REFUSED = {
    "ensemble[0]": lambda: stated(
        system=jf.System(np.eye(6), [np.eye(6)], dims=(2, 3)),
        objective=jf.Gate(qutip.qeye([2, 3])),
        ensemble=[jf.Member(system=jf.System(np.eye(6), [np.eye(6)], dims=(3, 2))), jf.Member()],
    ),
    "ensemble[1]: system: it has 2 control(s)": lambda: with_member(system=jf.System(Z, [X, X])),
    "ensemble[1]: objective.target: it is 2 × 2": lambda: with_member(
        system=jf.System(np.eye(3), [np.eye(3)])
    ),
    "ensemble[1].control_offset: give one number": lambda: with_member(control_offset=[1, 2]),
    "system: give a jaxflow.System": lambda: with_member(system=Z),
    "objective: it is missing": lambda: stated(system=jf.System(Z, [X])),
    "there are none to share": lambda: jf.Gate(X, shared_phases=True),
    "say with `on`": lambda: jf.Gate(X, rest=GROUND),
    "the subsystems [1] start": lambda: of_two(jf.Gate(X, on=["q"])),
    "objective.rest: it has dimension 2": lambda: of_two(jf.Gate(X, on=[0], rest=[1, 0])),
    "has no subsystem 'qq'. Did you mean 'q'": lambda: of_two(jf.Gate(X, on=["qq"], rest=GROUND)),
    "numbers from 0 to 1, not [2]": lambda: of_two(jf.Gate(X, on=[2], rest=GROUND)),
    "Robust with a gate's `rest`": lambda: of_two(
        jf.Gate(X, on=[0], rest=GROUND), constraints=[jf.Robust(control_scale=True)]
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_refused_by_name(message):
    with pytest.raises(jf.InputError, match=re.escape(message)):
        REFUSED[message]()


def test_traced_weights_that_are_all_zero_give_nan():
    def value(weight):
        members = [jf.Member(weight=weight), jf.Member(weight=0)]
        return stated(system=jf.System(Z, [X]), objective=jf.Gate(X), ensemble=members).value(PULSE)

    assert np.isnan(jax.jit(value)(0.0))
