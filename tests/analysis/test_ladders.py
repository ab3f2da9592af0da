"""Which systems count as cut off, and where."""

import numpy as np
import pytest

import jaxflow as jf
from jaxflow.analysis.ladders import edges_of
from jaxflow.analysis.truncation import truncation
from tests.reference import hermitian

pytestmark = pytest.mark.quick


def coupling(links, step=1):
    return np.diag(links, step) + np.diag(links, -step)


J = np.arange(7)
ROTOR = np.diag(J * (J + 1.0))
COSINE = coupling(J[1:] / np.sqrt(4 * J[1:] ** 2 - 1))
HOP = coupling(np.ones(6))
A = np.diag(np.sqrt(J[1:]), 1)
SPIN = coupling(np.sqrt(J[1:] * J[:0:-1]))
EXCHANGE = np.kron([[0, 0], [1, 0]], A)
SYSTEMS = {
    "rotor": (jf.System(ROTOR, [COSINE]), (6,)),
    "aligned rotor": (jf.System(ROTOR, [jf.Drive(squared=COSINE @ COSINE)]), (5, 6)),
    "charge": (jf.System(np.diag((J - 3.0) ** 2) - HOP, [np.diag(J)]), (0, 6)),
    "anharmonic": (jf.System(-ROTOR, [coupling(J[1:] ** 0.45) + coupling([0.05] * 4, 3)]), (6,)),
    "undriven cavity": (jf.System(EXCHANGE + EXCHANGE.T, [np.eye(14)], dims=[2, 7]), (6,)),
    "oscillator from the top": (jf.System(np.diag(J[::-1]), [(A + A.T)[::-1, ::-1]]), (0,)),
    "spin": (jf.System(ROTOR, [SPIN]), None),
    "twisted spin": (jf.System(SPIN @ SPIN, [np.diag(J)]), None),
    "chain": (jf.System(HOP, [np.diag(J)]), None),
    "pump and Stokes": (jf.System(np.eye(3), [coupling([1, 0]), coupling([0, 1])]), None),
    "random": (jf.System(ROTOR, [hermitian(np.random.default_rng(0), 7, 1)]), None),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_levels_at_the_cut(name):
    system, levels = SYSTEMS[name]
    edge = edges_of(system)[-1]
    assert (edge and edge.levels) == levels


def test_a_rotor_is_warned_of_once_its_top_level_fills():
    problem = jf.load_problem("orientation")
    assert truncation(problem, 0.1 * problem.guess).status == "ok"
    strong = truncation(problem, 20 * problem.guess)
    assert strong.status == "warning"
    assert "rotor" in strong.message
