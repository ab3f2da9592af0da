"""Each mistake is refused with its key and its cure."""

import math
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxflow as jf
from jaxflow import resources
from tests.model.cases import X, Y, Z, plain, qubit

pytestmark = pytest.mark.quick

UP, LOWER = [1, 0], [[0, 1], [0, 0]]
PAIR, OPEN = jf.System(Z, [X, Y]), jf.System(Z, [X], jumps=[LOWER])


def mapped(function, **changes):
    return qubit(system=jf.System(Z, [X, Y], coefficients=function), **changes)


def held(*constraints, **changes):
    return qubit(constraints=constraints, **changes)


def endless(u):
    return jax.lax.while_loop(lambda x: x < 5, lambda x: 2 * x, u.sum())


MISTAKES = {
    # Grids
    r"time.edges: entry 2 .*increasing": lambda: jf.Grid([0, 2, 1]),
    r"time.edges: .*at least two": lambda: jf.Grid([0]),
    r"time.edges\[1\] is nan": lambda: jf.Grid([0, np.nan]),
    r"time.stop: .*later": lambda: jf.Grid.slots(1, 1, 5),
    r"time.slots: .*whole number": lambda: jf.Grid.slots(0, 1, 0.1),
    r"time.nodes: .*at least 2": lambda: jf.Grid.nodes(0, 1, 1),
    r"time.stop: give numbers": lambda: jf.Grid.slots(0, "5 ns", 1),
    r"factor: .*at least 1": lambda: jf.Grid([0, 1]).refined(0),
    r"duration: .*greater than 0": lambda: jf.Grid([0, 1]).stretched(0),
    r"grid: give a jaxflow.Grid": lambda: qubit(grid=np.linspace(0, 1, 5)),
    r"grid: a system needs one": lambda: qubit(grid=None),
    # Systems
    r"system.drift: .*not Hermitian.*lossy": lambda: jf.System(np.diag([1e9, -1e-3j]), [X]),
    r"system.drift: .*amplifies": lambda: jf.System(np.diag([0, 1j]), [X], lossy=True),
    r"system.drift: give a square": lambda: jf.System([1, 2], [X]),
    r"system.drift: the rows": lambda: jf.System([[1, 2], [3]], [X]),
    r"system.drift\[0\]\[1\] is inf": lambda: jf.System([[0, np.inf], [0, 0]], [X]),
    r"time.slots: this cannot be traced": lambda: jax.eval_shape(
        lambda n: jf.Grid.slots(0, 1, n), 5
    ),
    r"guess: JAX is tracing the grid": lambda: jax.eval_shape(
        lambda t: qubit(grid=jf.Grid.slots(0, t, 8), guess=np.sin), 1.0
    ),
    r"system.drift: give a square matrix; ": lambda: jax.eval_shape(
        lambda h: jf.System(h, [X]), Z[0]
    ),
    r"time.stop: -1 must be later": lambda: jax.grad(lambda t: jf.Grid.slots(0, t, 8).stop)(-1.0),
    r"system.lossy: give True or False": lambda: jf.System(Z, [X], lossy="false"),
    r"system.dims: their product": lambda: jf.System(Z, [X], dims=[2, 2]),
    r"controls\[1\].operator: .*not Hermitian": lambda: jf.System(Z, [X, np.float32(LOWER)]),
    r"controls\[0\].operator: it has dimension 3": lambda: jf.System(Z, [np.eye(3)]),
    r"controls\[0\].sin: it has dimension 3": lambda: jf.System(Z, [jf.Drive(sin=np.eye(3))]),
    r"controls: give a list": lambda: jf.System(Z, X),
    r"controls: give a list of operators": lambda: jf.System(Z, X.tolist()),
    r"controls: give at least one": lambda: jf.System(Z, []),
    r"system.jumps: give a list": lambda: jf.System(Z, [X], jumps=LOWER),
    r"system.jumps\[0\]: it has dimension 3": lambda: jf.System(Z, [X], jumps=[np.eye(3)]),
    r"operator: a control needs one": lambda: jf.System(X, [jf.Drive(time_constant=1)]),
    r"squared: .*not Hermitian": lambda: jf.Drive(squared=LOWER),
    r"time_constant: .*greater than 0": lambda: jf.Drive(X, time_constant=0),
    r"system: give a jaxflow.System": lambda: qubit(system=[Z, X]),
    r"system: the objective StateTransfer needs": lambda: qubit(system=None),
    r"coefficients cannot be combined": lambda: jf.System(Z, [jf.Drive(cos=X)], coefficients=max),
    r"system.coefficients: give a function": lambda: mapped([1, 2]),
    r"system.coefficients: .*shape \(2, 8\)": lambda: mapped(lambda u, t: u),
    r"system.coefficients: .*complex128": lambda: mapped(lambda u, t: 1j * u, guess=[1, 1]),
    r"system.coefficients: .*reads outside": lambda: mapped(lambda u, t: [u[0], u[1]]),
    r"system.coefficients: .*not finite": lambda: mapped(lambda u, t: u / 0, guess=[1, 1]),
    # Ensembles
    r"weight: .*at least 0": lambda: jf.Member(weight=-1),
    r"ensemble: every weight": lambda: qubit(ensemble=[jf.Member(weight=0)]),
    r"ensemble\[0\]: give one such as Member": lambda: qubit(ensemble=[0.9, 1.1]),
    r"ensemble\[0\].drift: .*not Hermitian": lambda: qubit(ensemble=[jf.Member(drift=LOWER)]),
    r"ensemble\[0\].drift: it has dim": lambda: qubit(ensemble=[jf.Member(drift=np.eye(3))]),
    r"ensemble\[0\].control_scale": lambda: qubit(ensemble=[jf.Member(control_scale=[1, 2])]),
    r"ensemble: .*Give `system`": lambda: plain(guess=0, ensemble=[jf.Member()]),
    # Objectives
    r"objective.initial: .*norm 0.*not all zeros": lambda: jf.StateTransfer([0, 0], UP),
    r"objective.target: .*norm 1.41.*Divide": lambda: jf.StateTransfer(UP, [1, 1]),
    r"objective.initial: .*trace 2": lambda: jf.Observable(np.eye(2), Z),
    r"objective.initial: .*eigenvalue -1": lambda: jf.Observable(np.diag([2, -1]), Z),
    r"objective.initial: give a vector": lambda: jf.StateTransfer(0, 1),
    r"objective.target: .*trace 2": lambda: jf.StateTransfer(UP, np.eye(2)),
    r"objective.initial: it has dim": lambda: qubit(objective=jf.Observable([1, 0, 0], Z)),
    r"objective.target: it has dim": lambda: qubit(objective=jf.StateTransfer(UP, [1, 0, 0])),
    r"objective.operator: it has dim": lambda: qubit(objective=jf.Observable(UP, np.eye(3))),
    r"objective.operator: .*not Hermitian": lambda: jf.RunningCost(UP, LOWER),
    r"objective.target: .*not unitary": lambda: jf.Gate(X + Z),
    r"objective.target: .*`subspace`": lambda: qubit(objective=jf.Gate(np.eye(3))),
    r"objective.subspace: .*2 different": lambda: jf.Gate(X, [1, 1]),
    r"objective.subspace: .*not -1": lambda: jf.Gate(X, [0, -1]),
    r"objective.subspace: give a whole": lambda: jf.Gate(X, [0, 0.5]),
    r"objective.subspace: there is no level 2": lambda: qubit(objective=jf.Gate(X, [0, 2])),
    r"objective.free_phases: .*multiply to 3": lambda: jf.Gate(np.eye(3), free_phases=(2, 2)),
    r"objective: .*maximised": lambda: 1 - jf.Gate(X),
    r"objective weight: .*complex": lambda: 1j * jf.Gate(X),
    r"objective weight: give one number": lambda: np.ones(2) * jf.Gate(X),
    r"objective weight: it divides by zero": lambda: jf.Gate(X) / 0,
    r"objective: give a StateTransfer": lambda: qubit(objective=jf.Gate),
    r"objective: .*one real number": lambda: qubit(objective=lambda u: u),
    r"objective: .*jax.numpy": lambda: qubit(objective=lambda u: math.sin(u.sum())),
    r"objective: .*differentiate endless": lambda: qubit(objective=endless),
    r"objective: .*is nan for the guess": lambda: qubit(objective=lambda u: jnp.log(-u).sum()),
    # Guesses, envelopes, bounds and names
    r"guess: .*two quadratures": lambda: qubit(guess=lambda t: np.exp(1j * t)),
    r"guess\[3\] is nan": lambda: qubit(guess=[0, 0, 0, np.nan, 0, 0, 0, 0]),
    r"guess: .*8 slots. Give 8 values": lambda: qubit(guess=np.ones(9)),
    r"guess: .*Give 5 values": lambda: plain(guess=[0.1] * 20),
    r"guess: .*Transpose": lambda: qubit(system=PAIR, guess=np.ones((8, 2))),
    r"guess: .*\(5, 1\).*Transpose": lambda: plain(guess=np.ones((5, 1))),
    r"guess: there are 2 controls": lambda: qubit(system=PAIR, guess=[np.sin] * 3),
    r"guess: 2 numbers could be": lambda: qubit(system=PAIR, grid=jf.Grid([0, 1, 2]), guess=UP),
    r"guess: give a function of time alone": lambda: qubit(guess=lambda t, args: t),
    r"guess: .*every sample time": lambda: qubit(guess=lambda t: math.sqrt(1 - t)),
    r"guess: some entries are masked": lambda: qubit(guess=np.ma.masked_less(np.arange(8), 2)),
    r"guess: without a grid": lambda: plain(grid=None, guess=1),
    r"guess: .*safe range.*units": lambda: qubit(guess=1e9),
    r"envelope: it is negative at t = 1.625": lambda: qubit(envelope=np.cos),
    r"envelope: it is zero everywhere": lambda: qubit(envelope=0),
    r"envelope: .*out of bounds": lambda: qubit(envelope=np.arange(8), bounds=(1, 2)),
    r"controls\[0\].bounds: the lower bound 1 is above": lambda: qubit(bounds=(1, -1)),
    r"bounds: the lower bound -1 .*not \(lows, highs\)": lambda: qubit(
        system=PAIR, bounds=(np.array([-1, -2]), np.array([1, 2]))
    ),
    r"system.drift: .*Correct it. Loss .*H0 .*lossy": lambda: qubit(
        system=jf.System(lambda t: t * Z - np.diag([0, 0.01j]), [X], lossy=True)
    ),
    r"system.drift: .*conjugate of f. Loss .*H0 .*lossy": lambda: qubit(
        system=jf.System([Z, [np.diag([0, -0.01j]), np.exp]], [X], lossy=True)
    ),
    r"controls\[0\].bounds is nan": lambda: qubit(bounds=(np.nan, 1)),
    r"controls\[1\].bounds: give \[low": lambda: qubit(system=PAIR, bounds=[(0, 1), 2]),
    r"bounds: give \(low, high\)": lambda: qubit(bounds=1),
    r"bounds: .*one such pair": lambda: qubit(bounds={"u": (0, 1)}),
    r"names: there are 2 controls": lambda: qubit(system=PAIR, names={"a", "b"}),
    r"controls\[1\].name: 'a' is taken": lambda: qubit(system=PAIR, names=["a", "a"]),
    r"controls\[0\].name: give one line": lambda: qubit(names=["a\nb"]),
    r"units.controls: give one for each": lambda: qubit(units=jf.Units(controls=("V", "V"))),
    r"units: give each as text": lambda: jf.Units(1e-9),
    # Constraints
    r"constraints: give a list": lambda: qubit(constraints=jf.Area()),
    r"constraints\[0\]: give one such as Area": lambda: held(jf.Area),
    r"equals: give either": lambda: jf.Area(equals=0, at_most=1),
    r"at_least: .*Swap": lambda: jf.Area(at_least=2, at_most=1),
    r"at_most is nan": lambda: jf.Fluence(at_most=np.nan),
    r"name: give one line": lambda: jf.Area(name=3),
    r"constraints\[0\]: control: there are several": lambda: held(jf.Area(), system=PAIR),
    r"control: .*Did you mean 'Ex'": lambda: held(jf.Area(control="Exx"), names="Ex"),
    r"control: there is no control True": lambda: held(jf.Area(control=True), system=PAIR),
    r"control: list each control once": lambda: held(jf.Area(control=[0, "u"])),
    r"control: the function gets the whole": lambda: held(jf.Constraint(jnp.sum, control=0)),
    r"frequency: give one": lambda: held(jf.Area(), jf.SpectralNull([1, 2])),
    r"constraints\[0\]: integrand: .*trace": lambda: held(jf.Integral(lambda u: u)),
    r"function: .*reads outside": lambda: held(jf.Constraint(lambda u: u[0, 8])),
    r"constraint: it is inf for the guess": lambda: held(jf.Constraint(lambda u: u.sum() / 0)),
    r"high: .*at least 2": lambda: held(jf.BandLimit(1, low=2)),
    r"constraints\[0\]: .*no pulse but zero": lambda: held(jf.BandLimit(0.2, low=0.1)),
    r"functions: give a list": lambda: jf.Basis(np.sin),
    r"functions: .*list of sample rows": lambda: jf.Basis(np.arange(8.0)),
    r"functions\[0\]: .*8 values": lambda: held(jf.Basis([[1, 2]])),
    r"basis\(u\) together with band_limit": lambda: held(jf.BandLimit(5), jf.Basis([np.sin])),
    r"degree: .*limit": lambda: jf.Spline(4, degree=10**5),
    r"ensemble.0..drift: .*no constant part": lambda: qubit(
        system=jf.System(lambda t: t * Z, [X]), ensemble=[jf.Member(drift=Z)]
    ),
    # Arguments
    r"constraint: Problem .*'constraints'": lambda: qubit(constraint=[]),
    r"gues: Problem .*'guess'": lambda: qubit().replace(gues=1),
    r"equal: Area .*'equals'": lambda: jf.Area(equal=0),
    r"jump: System .*'jumps'": lambda: jf.System(Z, [X], jump=[X]),
    r"operater: RunningCost .*'operator'": lambda: jf.RunningCost(UP, operater=Z),
    r"Fluence: too many.*equals=": lambda: jf.Fluence(1.0),
    r"Problem: missing .*'guess'": lambda: jf.Problem(objective=jnp.sum),
    # Calls
    r"pulse: .*8 values": lambda: qubit().evaluate(np.ones(7)),
    r"pulse: give shape \(2, 8\)": lambda: qubit(system=PAIR).evaluate(np.ones(8)),
    r"pulse: .*safe range": lambda: qubit().evaluate(1e9),
    r"pulse: .*beyond the safe": lambda: qubit().gradient(1e9),
    r"pulse: .*radians": lambda: qubit().states(1e9),
    r"pulse: the values are complex": lambda: jax.eval_shape(qubit().value, np.ones(8, complex)),
    r"pulse: it has shape \(7,\)": lambda: jax.eval_shape(qubit().value, np.ones(7)),
    r"gradient: .*Did you mean 'adjoint'": lambda: qubit().gradient(kind="adjiont"),
    r"'adjoint' is not supported with jumps": lambda: qubit(system=OPEN).gradient(kind="adjoint"),
    r"'sampled' is not supported": lambda: qubit(objective=jf.RunningCost(UP, Z)).gradient(
        kind="sampled"
    ),
    r"member: there is no member 1": lambda: qubit().states(member=1),
    r"initial: it has dimension 3": lambda: qubit().states(initial=[1, 0, 0]),
    r"initial: the objective has no initial": lambda: qubit(objective=jnp.sum).states(),
    r"system: this problem has none": lambda: plain(guess=0).states(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises(jf.InputError, match=message):
        MISTAKES[message]()


def dephased(levels, **changes):
    parity = scipy.sparse.diags_array(np.arange(levels) % 2.0)
    hopping = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(levels, levels))
    system = jf.System(parity, [hopping], jumps=[parity])
    return qubit(system=system, objective=jf.StateTransfer(*np.eye(2, levels)), **changes)


LONG, WIDE = jf.Grid.slots(0, 1, 100_000), np.eye(64)
FULL = np.ones((8, 8))
TOO_LARGE = {
    r"time.slots: 1,000,000,000 .*20,000,000": lambda: jf.Grid.slots(0, 1, 1e9),
    r"time.nodes = 10,000,000 needs about 0.6 GB": lambda: jf.Grid.nodes(0, 1, 10**7),
    r"time.edges: .*limit": lambda: jf.Grid([0, 1]).refined(10**9),
    r"system.drift: the dimension: 9,000,000": lambda: jf.System(
        scipy.sparse.coo_array((9_000_000,) * 2), [X]
    ),
    r"system.drift: .*GB": lambda: jf.System(np.broadcast_to(0.0, (8000, 8000)), [X]),
    r"objective.initial: the dimension": lambda: jf.Observable(scipy.sparse.eye(9000), Z),
    r"A dense matrix of dimension 9,000 .*GB": lambda: jf.Drive(scipy.sparse.eye(9000)).operator,
    r"controls.0..operator.0..1. is inf": lambda: jf.System(
        scipy.sparse.eye(200), [np.inf * scipy.sparse.eye(200, k=1)]
    ),
    r"guess: an array of .*GB": lambda: qubit(guess=np.broadcast_to(0.0, 10**10)),
    r"The pulse needs": lambda: plain(grid=LONG, guess=0, names=[f"u{k}" for k in range(99)]),
    r"The constraints needs": lambda: plain(grid=LONG, guess=0, constraints=[jf.Area()] * 40),
    r"The band limit needs": lambda: plain(grid=LONG, guess=0, constraints=[jf.BandLimit(1e4)]),
    r"A system of dimension 64 needs": lambda: qubit(
        system=jf.System(WIDE, [WIDE]),
        objective=jf.StateTransfer(*np.eye(64)[:2]),
        grid=jf.Grid.slots(0, 1, 1),
        ensemble=[jf.Member()] * 1000,
    ),
    r"Propagating 100,000 slots of dimension 64 needs about 26.2 GB": lambda: qubit(
        system=jf.System(WIDE, [WIDE]), grid=LONG, objective=jf.Gate(WIDE)
    ),
    r"The equation of motion of 700 levels needs": lambda: dephased(
        700, grid=jf.Grid.slots(0, 1, 1)
    ),
    r"The equation of motion of 8 levels needs": lambda: qubit(
        system=jf.System(FULL, [FULL], jumps=[FULL] * 9),
        objective=jf.StateTransfer(*np.eye(2, 8)),
        ensemble=[jf.Member()] * 1000,
    ),
    r"A gate with jumps needs": lambda: qubit(
        system=jf.System(WIDE, [WIDE], jumps=[WIDE]), objective=jf.Gate(WIDE)
    ),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_limits_are_refused_before_allocating(message, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 2e8)
    tracemalloc.start()
    try:
        with pytest.raises(jf.InputError, match=message):
            TOO_LARGE[message]()
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_free_memory_is_what_the_container_has_left(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "none")
    (tmp_path / "memory.stat").write_text("anon 300\nfile 500\n")
    (tmp_path / "memory.max").write_text("1000\n")
    assert resources.free_memory() == 700
    (tmp_path / "memory.max").write_text("max\n")
    assert resources.free_memory() > 10**6


def test_single_precision_is_reported():
    problem = qubit()
    calls = [qubit, problem.evaluate, problem.gradient, problem.states, lambda: problem.value(0)]
    with jax.enable_x64(False):
        for call in calls:
            with pytest.raises(jf.InputError, match="jax_enable_x64"):
                call()
