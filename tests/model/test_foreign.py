"""Other libraries' operators: what they state is kept, and what they hide is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import jaxflow as jf
from jaxflow.files.saved.records import describe, rebuild
from tests.model.cases import X, Z, qubit

pytestmark = pytest.mark.quick

qutip = pytest.importorskip("qutip")
H = 0.3 * qutip.sigmaz()
DISPLACED = 0.3 * (qutip.destroy(2) + 0.5j)
DISSIPATORS = {
    "displaced": qutip.lindblad_dissipator(DISPLACED),
    "two": sum(map(qutip.lindblad_dissipator, [DISPLACED, 0.2 * qutip.num(2) + 0.4j])),
    "with a Hamiltonian": qutip.liouvillian(0.7 * qutip.sigmaz(), [DISPLACED]),
    "with a large one": qutip.liouvillian(qutip.sigmax(), [1e-4 * qutip.destroy(2)]),
}


def saved(problem):
    return rebuild(describe(problem))


@pytest.mark.parametrize("name", DISSIPATORS)
def test_a_member_leaves_a_dissipator_whole(name):
    problem = qubit(system=jf.System(H, [X / 2], jumps=[DISSIPATORS[name]]))
    generator = qutip.liouvillian(2 * H + qutip.sigmax() / 4) + DISSIPATORS[name]
    right = (2 * generator).expm()(qutip.fock_dm(2, 0))[1, 1].real
    for base in (problem, saved(problem)):
        assert_allclose(base.system.drift, H.full())
        varied = base.replace(ensemble=[jf.Member(drift=2 * H)])
        assert varied.evaluate().objective == pytest.approx(right, abs=1e-12)


def test_a_dissipator_is_not_counted_twice_in_qutip():
    from jaxflow.files.qobj import to_qutip

    problem = qubit(system=jf.System(H, [X / 2], jumps=[DISSIPATORS["displaced"]]))
    assert to_qutip(problem, 0 * problem.guess, 0)(1) == H


@pytest.mark.filterwarnings("error")
def test_a_member_speaks_up_where_the_drift_has_no_clear_constant_part():
    problem = qubit(system=jf.System(qutip.liouvillian(H, [DISPLACED]), [X]))
    for base in (problem, saved(problem)):
        with pytest.warns(jf.Notice, match=r"ensemble\[0\].drift.*Liouvillian"):
            base.replace(ensemble=[jf.Member(drift=H)])
    decaying = jf.System(qutip.liouvillian(H, [qutip.destroy(2)]), [X])
    qubit(system=decaying, ensemble=[jf.Member(drift=2 * H)])
    problem = qubit(system=jf.System(lambda t: t * Z, [X]))
    for base in (problem, saved(problem)):
        with pytest.raises(jf.InputError, match="one function"):
            base.replace(ensemble=[jf.Member(drift=H)])


@pytest.fixture(params=["qutip", "dynamiqs"])
def stating(request):
    """Gives an array the factors that it is to state."""
    if request.param == "qutip":
        return lambda x, dims: qutip.Qobj(x, dims=[dims, dims if x.shape[1] > 1 else [1]])
    dynamiqs = pytest.importorskip("dynamiqs")
    return lambda x, dims: dynamiqs.asqarray(x, dims=tuple(dims))


ONE = np.eye(6)
KET = ONE[:, :1]
PLACES = {
    "function": lambda h, _: {"system": jf.System(lambda t: t * h, [ONE], dims=[2, 3])},
    "term": lambda h, _: {"system": jf.System([ONE, [h, np.cos]], [ONE], dims=[2, 3])},
    "drive": lambda h, _: {"system": jf.System(ONE, [jf.Drive(cos=h)])},
    "jump": lambda h, _: {"system": jf.System(ONE, [ONE], jumps=[h])},
    "member": lambda h, _: {"ensemble": [jf.Member(drift=h)]},
    "robust": lambda h, _: {"constraints": [jf.Robust(drift=h)]},
    "gate": lambda h, _: {"constraints": [jf.Constraint(jf.Gate(h))]},
    "subspace": lambda _, psi: {"constraints": [jf.Constraint(jf.Gate([[1]], [psi]))]},
    "observable": lambda h, _: {"constraints": [jf.Constraint(-jf.Observable(KET, h))]},
    "states": lambda _, psi: {"constraints": [jf.Constraint(jf.StateFunction([psi], np.sum))]},
}


@pytest.mark.parametrize("place", PLACES)
def test_factors_in_another_order_are_refused_everywhere(stating, place):
    parts = {"system": jf.System(ONE, [ONE])}
    parts["objective"] = jf.StateTransfer(stating(KET, [2, 3]), KET)
    with pytest.raises(jf.InputError, match="same order"):
        qubit(**parts | PLACES[place](stating(ONE, [3, 2]), stating(KET, [3, 2])))


def test_a_function_gives_the_system_its_factors(stating):
    system = jf.System(lambda t: t * stating(ONE, [2, 3]), [ONE])
    problem = qubit(system=system, objective=jf.StateTransfer(KET, KET))
    assert saved(problem).system.dims == (2, 3)
    with pytest.raises(jf.InputError, match=r"initial.*same order"):
        problem.states(initial=stating(KET, [3, 2]))


def test_a_gate_of_another_size_is_told_of_the_subspace(stating):
    system = jf.System(np.eye(9), [np.eye(9)], dims=[3, 3])
    with pytest.raises(jf.InputError, match="with `subspace`"):
        qubit(system=system, objective=jf.Gate(stating(np.eye(4), [2, 2])))
    with pytest.raises(jf.InputError, match=r"free_phases has \[3, 2\]"):
        jf.Gate(stating(ONE, [2, 3]), free_phases=(3, 2))


class Opaque:
    shape = (2, 2)

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("no implicit conversion")


@pytest.mark.parametrize(
    ("value", "name"), [(aslinearoperator(Z), "LinearOperator"), (Opaque(), "Opaque")]
)
@pytest.mark.parametrize(
    "build",
    [
        lambda h: jf.System(h, [X]),
        lambda h: jf.System([Z, [h, np.cos]], [X]),
        lambda h: jf.System(Z, [h]),
        lambda h: jf.System(Z, [X], jumps=[h]),
        lambda h: qubit(system=jf.System(lambda t: h, [X])),
        lambda h: jf.Observable([1, 0], h),
        lambda h: jf.StateTransfer(h, [1, 0]),
        jf.Gate,
    ],
)
def test_an_object_without_entries_is_refused_by_name(build, value, name):
    with pytest.raises(jf.InputError, match=f"{name}.*Convert it"):
        build(value)


@pytest.mark.parametrize(("modes", "excitations"), [([3, 2, 2], 2), ([2, 2], 2)])
def test_qutip_gets_the_restricted_space_back(modes, excitations):
    from jaxflow.files.qobj import to_qutip

    a, b, *_ = qutip.enr_destroy(modes, excitations)
    start = qutip.enr_fock(modes, excitations, [0] * len(modes))
    drift = a.dag() * b + b.dag() * a - 0.1j * a.dag() * a
    system = jf.System(drift, [a + a.dag()], lossy=True)
    problem = saved(qubit(system=system, objective=jf.StateTransfer(start, start)))
    hamiltonian = to_qutip(problem, problem.guess, 0)
    right = drift + 0.5 * (a + a.dag())
    assert hamiltonian(1) == right
    assert not hamiltonian(1).isherm
    options = {"atol": 1e-11, "rtol": 1e-11, "normalize_output": False}
    final = qutip.sesolve(hamiltonian, start, [0, 2], options=options).states[-1]
    assert (final - (-2j * right).expm() * start).norm() < 1e-8
