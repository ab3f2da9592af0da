"""Blocks that no operator connects, against SciPy on the whole matrices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag, expm

import jaxflow as jf
from jaxflow.dynamics import planner
from jaxflow.dynamics.blocks import BlockDynamics
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.partition import Partition
from jaxflow.model.problem import functional_of

THOROUGH = True
SIZES = 4, 1, 2, 3
D = sum(SIZES)
RANDOM = np.random.default_rng(0)
ORDER = RANDOM.permutation(D)
LEVELS = np.argsort(ORDER)  # Where those of the blocks, one after another, have been put.
KETS = np.eye(D)[LEVELS]
GRID = jf.Grid.slots(0, 1.5, 5)
PULSE = RANDOM.normal(size=(2, 5))


def in_blocks(hermitian=True):
    parts = [RANDOM.normal(size=(n, n, 2)) @ [1, 1j] for n in SIZES]
    if hermitian:
        parts = [(x + x.conj().T) / 2 + 3 * RANDOM.normal() * np.eye(len(x)) for x in parts]
    return block_diag(*parts)[ORDER][:, ORDER]


DRIFT, FIRST, SECOND = in_blocks(), in_blocks(), in_blocks()
JUMP = 0.3 * in_blocks(hermitian=False)
OBSERVED = (lambda x: x + x.T)(RANDOM.normal(size=(D, D)))
ACROSS = (KETS[0] + 1j * KETS[4] + KETS[5]) / 3**0.5  # It leaves the last block empty.
WARM = KETS.T @ np.diag([0.3, 0.2, 0, 0, 0.1, 0.25, 0, 0.15, 0, 0]) @ KETS


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(planner, "_WORTH_A_SEARCH", 0)
    monkeypatch.setattr(planner, "_WORTH_BLOCKS", np.inf)


def path(start, pulse, jumps=(), scale=1):
    one = np.eye(D)
    found = [np.outer(start, start.conj()) if start.ndim == 1 else start]
    for u, v in scale * pulse.T:
        a = -1j * (DRIFT + u * FIRST + v * SECOND) - sum(c.conj().T @ c for c in jumps) / 2
        whole = np.kron(a, one) + np.kron(one, a.conj()) + sum(np.kron(c, c.conj()) for c in jumps)
        found.append((expm(0.3 * whole) @ found[-1].ravel()).reshape(D, D))
    return np.array(found)


def slopes(function):
    steps = 1e-5 * np.eye(PULSE.size).reshape(-1, *PULSE.shape)
    return np.array([function(PULSE + h) - function(PULSE - h) for h in steps]).T / 2e-5


def problem(objective, jumps=(), form=np.asarray, **more):
    system = jf.System(form(DRIFT), [form(FIRST), form(SECOND)], jumps=list(map(form, jumps)))
    stated = jf.Problem(system=system, grid=GRID, objective=objective, guess=PULSE, **more)
    assert isinstance(functional_of(stated).evolution.dynamics, BlockDynamics)
    return stated


@pytest.mark.quick
def test_small_blocks_share_a_bin_and_an_empty_one_is_left_out():
    equation = Equation.of([DRIFT[None], FIRST[None]], ())
    partition = Partition.of(equation, np.array([ACROSS, KETS[1]]))
    assert [set(own) - {-1} for own in partition.levels] == [set(LEVELS[:4]), set(LEVELS[4:7])]
    assert partition.rows == 2


@pytest.mark.quick
def test_decay_reaches_only_downward_and_a_coherence_joins_two_blocks():
    lower = np.eye(5, k=1)
    ladder = Equation.of([np.diag(np.arange(5.0))[None] + 0j], (lower + 0j,))
    assert Partition.of(ladder, np.diag([0, 0, 1, 0, 0]).reshape(1, -1)).levels.tolist() == [
        [0, 1, 2]
    ]
    equation = Equation.of([DRIFT[None]], (JUMP,))
    coherent = np.outer(ACROSS, ACROSS.conj()).reshape(1, -1)
    assert set(Partition.of(equation, coherent).levels.ravel()) == set(LEVELS[:7])


@pytest.mark.parametrize(
    ("start", "jumps", "kind", "form"),
    [
        (ACROSS, (), "taylor", np.asarray),
        (WARM, (), "sparse", sparse.csr_array),
        (WARM, [JUMP], "lindblad", np.asarray),
        (WARM, [JUMP], "dense", np.asarray),
        (WARM, [JUMP], "sparse", sparse.csr_array),
    ],
)
def test_the_worst_member_and_its_gradient(always, only, start, jumps, kind, form):
    only(kind)
    scales = 1, 0.7

    def worst(pulse):
        return min(np.trace(OBSERVED @ path(start, pulse, jumps, s)[-1]).real for s in scales)

    members = [jf.Member(control_scale=s) for s in scales]
    stated = problem(jf.Observable(start, OBSERVED), jumps, form, ensemble=members)
    values, gradients = jax.jit(lambda f: f.linearise_members(PULSE.ravel()))(functional_of(stated))
    assert_allclose(values.min(), worst(PULSE), atol=1e-12)
    assert_allclose(gradients[values.argmin()], slopes(worst), atol=1e-7)


def test_the_phases_between_blocks_are_right_at_every_time(always):
    stated = problem(jf.RunningCost(ACROSS, OBSERVED))
    values = np.einsum("ij,tji->t", OBSERVED, path(ACROSS, PULSE)).real
    assert_allclose(stated.value(PULSE), np.trapezoid(values) / 5, atol=1e-12)


def test_another_initial_state_has_its_own_blocks(always):
    last = problem(jf.Observable(ACROSS, OBSERVED)).states(initial=KETS[8])[-1]
    assert_allclose(np.outer(last, last.conj()), path(KETS[8], PULSE)[-1], atol=1e-12)


@pytest.mark.parametrize("kind", ["taylor", "sparse"])
def test_the_jacobian_is_that_of_the_residuals(always, only, kind):
    only(kind)
    members = [jf.Member(control_scale=s) for s in (1, 0.7)]
    objective = jf.Gate(np.eye(3), subspace=np.array([ACROSS, KETS[1], KETS[6]]))
    functional = functional_of(problem(objective, ensemble=members))
    residuals = jax.jit(lambda f, pulse: f.residuals(pulse.ravel())[0])
    found, _, rows, _ = jax.jit(lambda f: f.jacobian(PULSE.ravel()))(functional)
    assert_allclose(found, residuals(functional, PULSE), atol=1e-13)
    assert_allclose(rows, slopes(lambda pulse: residuals(functional, pulse)), atol=1e-7)


def test_a_derivative_by_an_entry_that_would_connect_two_blocks(always):
    link = np.outer(KETS[0], KETS[8]) + np.outer(KETS[8], KETS[0])

    def value(strength):
        system = jf.System(DRIFT + strength * link, [FIRST, SECOND])
        objective = jf.Observable(ACROSS, OBSERVED)
        return jf.Problem(system=system, grid=GRID, objective=objective, guess=PULSE).value(PULSE)

    slope = (value(1e-5) - value(-1e-5)) / 2e-5
    assert abs(slope) > 0.01
    assert_allclose(jax.grad(value)(0.0), slope, atol=1e-7)
