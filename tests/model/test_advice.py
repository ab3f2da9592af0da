"""Input that is likely to mean something else, and problems that are too large to begin."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxflow as jf
from jaxflow import resources
from tests.model.cases import X, Y, Z, qubit

pytestmark = pytest.mark.quick


def two_controls(bounds, guess):
    return qubit(system=jf.System(Z, [X, Y]), bounds=bounds, guess=guess)


@pytest.mark.parametrize(
    ("bounds", "guess"),
    [
        (([-1, 0], [1, 2]), [-0.5, 1.5]),
        ((np.array([0.1, 0.2]), np.array([1, 2])), [0.15, 1.5]),
        ([[-1, 0], [1, 2]], 0.5),
        (np.array([[-2, -1], [2, 3]]), 0),
    ],
)
def test_lows_and_highs_are_noticed(bounds, guess):
    with pytest.warns(jf.Notice, match=r"For \(lows, highs\), write"):
        two_controls(bounds, guess)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "bounds", [[(-1, 1), (0, 2)], [[-1, 1], [0, 2]], ([-1, 1], [-1, 1]), ([-1, 1], None)]
)
def test_plain_pairs_are_not(bounds):
    two_controls(bounds, 0.5).replace(guess=0.25)


@pytest.mark.parametrize(
    "bounds", [(-np.ones(8), np.ones(8)), [(-1, 1)] * 8, (0, np.sin), [(0, np.ones(8))], np.sin]
)
def test_bounds_that_vary_are_told_of_amplitude(bounds):
    with pytest.raises(jf.InputError, match="Amplitude"):
        qubit(bounds=bounds)


def test_a_traceless_start_is_told_how_to_become_a_state():
    with pytest.raises(jf.InputError, match=r"traceless.*identity/2 .* at most 1\."):
        jf.Observable(Z / 2, X)


@pytest.mark.parametrize(
    "limit", [jf.Amplitude(at_most=np.exp), jf.Pointwise(lambda u, t: u, at_most=np.exp)]
)
def test_a_copy_of_a_built_limit_keeps_its_function(limit):
    problem = qubit(constraints=[limit])
    built = problem.constraints[0]
    later = jf.Grid.slots(1, 3, 8)
    for changes, right in [
        ({"name": "copy"}, np.exp(later.times)),
        ({"at_most": 2 * built.at_most}, 2 * np.exp(problem.grid.times)),
    ]:
        moved = problem.replace(grid=later, constraints=[dataclasses.replace(built, **changes)])
        assert_allclose(moved.constraints[0].at_most, right)


def test_a_sparse_error_is_printed_without_filling_it_in():
    assert "Sparse" in repr(jf.Robust(drift=sparse.eye_array(2**18)))


def register(d, jumps=0, **changes):
    one = sparse.eye_array(d)
    ket = np.eye(1, d)[0]
    parts = {"system": jf.System(one, [one], jumps=[one] * jumps)}
    parts["objective"] = jf.StateTransfer(ket, ket)
    return qubit(**parts | {key: build(one, ket) for key, build in changes.items()})


TOO_LARGE = {
    "a jump": lambda: register(2**16, 1),
    "a function of ρ": lambda: register(2**13, 1, objective=lambda _, k: jf.StateFunction(k, abs)),
    "an observable": lambda: register(2**12, 1, objective=lambda h, k: jf.Observable(k, h)),
    "a gate's basis": lambda: register(
        2**17, objective=lambda *_: jf.Gate(np.eye(128), range(128))
    ),
    "a sparse gate": lambda: jf.Gate(sparse.eye_array(2**12)),
    "Robust": lambda: register(2**12, constraints=lambda h, _: [jf.Robust(drift=h)]),
    "Robust's conditions": lambda: register(
        2**8, constraints=lambda *_: [jf.Robust(control_scale=True)]
    ),
    "a member among sparse ones": lambda: register(
        400, ensemble=lambda *_: [jf.Member(drift=np.ones((400, 400)))] + [jf.Member()] * 200
    ),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_memory_is_checked_before_it_is_taken(case, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 6e8)
    tracemalloc.start()
    try:
        with pytest.raises(jf.InputError, match="GB of memory"):
            TOO_LARGE[case]()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("copies", [1, 64])  # Dense, and sparse.
def test_a_member_that_drops_the_loss_is_noticed(copies):
    def enlarged(matrix):
        return sparse.kron(sparse.eye_array(copies), matrix)

    def with_member(drift, own):
        return qubit(
            system=jf.System(enlarged(drift), [enlarged(X)], lossy=True),
            objective=jf.StateTransfer(*np.eye(2, 2 * copies)),
            ensemble=[jf.Member(), jf.Member(drift=enlarged(own))],
        )

    loss = np.diag([0, -0.1j])
    with pytest.warns(jf.Notice, match=r"ensemble\[1\].drift: .*none of that one's loss"):
        with_member(Z + loss, 2 * Z)
    with_member(Z + loss, 2 * Z + loss / 2)
    with_member(Z, 2 * Z)
