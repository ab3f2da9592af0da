"""One problem whose members or states are divided among devices, and among hosts."""

import json
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflow as jf
from jaxflow import sharding
from jaxflow.dynamics import plan
from jaxflow.model.problem import functional_of
from jaxflow.runs import placement
from jaxflow.runs.run import Run
from jaxflow.solvers import loop
from jaxflow.solvers.settings import Settings
from tests import reference
from tests.problems import X, Z, detuned, qubit

DEVICES = jax.local_devices()[:2]
two_devices = pytest.mark.skipif(len(DEVICES) < 2, reason="needs two devices")
RANDOM = np.random.default_rng(0)
DRIFT, FIRST, SECOND = (reference.hermitian(RANDOM, 4) for _ in range(3))
GUESS = RANDOM.normal(size=(2, 6))


def gate(**changes):
    arguments = {
        "system": jf.System(DRIFT, [FIRST, SECOND]),
        "grid": jf.Grid.slots(0, 3, 6),
        "objective": jf.Gate(np.eye(3), subspace=[0, 1, 2]),
        "guess": GUESS,
    }
    return jf.Problem(**arguments | changes)


def scaled(count):
    return [jf.Member(control_scale=s, weight=s) for s in np.linspace(0.8, 1.2, count)]


def packets():
    x = np.linspace(-6, 6, 16, endpoint=False)
    system = jf.Wavepacket(x, 1.0, lambda x, u, t: x**2 / 2 - u[0] * x)
    start = np.exp(-(x**2) / 2) / np.linalg.norm(np.exp(-(x**2) / 2))
    grid = jf.Grid.slots(0, 1, 6, substeps=2)
    objective = jf.StateTransfer(start, start)
    return gate(system=system, grid=grid, objective=objective, guess=GUESS[:1], ensemble=scaled(3))


def own_systems():
    systems = [jf.System(k * DRIFT, [FIRST, SECOND]) for k in (1, 2, 3)]
    return gate(ensemble=[jf.Member(system=system) for system in systems])


CASES = {
    "in turn": ("taylor", lambda: gate(ensemble=scaled(3))),
    "jointly": ("sparse", lambda: gate(ensemble=scaled(3))),
    "rotations": ("rotations", lambda: qubit(ensemble=scaled(9), objective=jf.Gate(X))),
    "states": ("dense", lambda: gate(objective=jf.RunningCost(np.diag([0.5, 0.3, 0.2, 0]), DRIFT))),
    "own systems": ("taylor", own_systems),
    "wave packets": ("taylor", packets),
}


@two_devices
@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_every_derivative_is_that_of_one_device(case, only, monkeypatch):
    kind, make = CASES[case]
    only(kind)
    monkeypatch.setattr(plan, "_SHARED_NUMBERS", 0)
    problem = make()
    merit = functional_of(problem)

    @jax.jit
    def derivatives(merit, values):
        jacobian = merit.whole_jacobian(values) if merit.squares else None
        return merit.value_and_gradient(values), merit.linearise_members(values), jacobian

    values = problem.guess.ravel()
    lowered = derivatives.lower(sharding.placed(merit, DEVICES), values)
    assert "all_gather" in lowered.as_text()
    found = lowered.compile()(sharding.placed(merit, DEVICES), values)
    jax.tree.map(partial(assert_allclose, atol=1e-13), found, derivatives(merit, values))


@two_devices
def test_a_divided_run_is_right_and_lowers_for_cuda():
    problem = qubit(ensemble=scaled(3))
    found = jf.solve(problem, max_steps=5, devices=DEVICES)
    wholes = [
        reference.propagator(-Z / 2, [X], m.control_scale * found.pulse, problem.grid.widths)
        for m in problem.ensemble
    ]
    assert_allclose(found.members, [abs(whole[1, 0]) ** 2 for whole in wholes], atol=1e-13)
    assert_allclose(found.objective, np.average(found.members, weights=[0.8, 1, 1.2]), atol=1e-13)
    assert found.steps == 5 and all(abs(c.drift) < 1e-12 for c in found.constraints)

    run = Run(problem, jf.Auto(), Settings())
    arguments = sharding.placed(run.program, DEVICES), *run.arguments, np.int64(8)
    core = jax.jit(partial(loop.iterate, entries=8))
    assert "all_gather" in jax.export.export(core, platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.quick
def test_only_long_work_is_divided_and_none_that_xla_would_not_wait_for(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    many = 8 * DEVICES[:1]
    merit = functional_of(gate(ensemble=scaled(9)))
    counts = [len(sharding.worth_using(merit, time, many)) for time in (1e6, 1e7, 1e9, 1e11)]
    assert counts == [1, 2, 5, 1]  # Eight devices would take two turns, as five do.
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_collective_call_terminate_timeout_seconds=9999")
    assert len(sharding.worth_using(merit, 1e11, many)) == 5
    assert len(sharding.worth_using(functional_of(gate()), 1e9, many)) == 1
    assert len(placement.worth_using(Run(qubit(), jf.Auto(), Settings()), many)) == 1


@pytest.mark.quick
@pytest.mark.parametrize("devices", [[], 2, "cpu", [0], DEVICES[0]])
def test_what_is_no_list_of_devices_is_refused(devices):
    with pytest.raises(jf.InputError, match="devices: give a list"):
        jf.solve(qubit(), devices=devices)


HOST = """
import json, sys, jax, jaxflow as jf
from tests.problems import detuned
address, process = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, process, local_device_ids=[0], coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
whole = jf.solve(detuned(), max_steps=6, devices=jax.devices())
# Only the first host's clock runs out, and the second must not be left waiting.
cut = jf.solve(detuned(), max_time=[1e-6, 1e3][process], devices=jax.devices())
print(json.dumps([whole.pulse.tolist(), cut.status, cut.steps]))
"""


@pytest.mark.thorough
def test_two_hosts_make_one_run_and_stop_together():
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("JAX's collectives listen at this machine's name, which must be 127.0.0.1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would take the coordinator's traffic off this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": "1", "JAX_PLATFORMS": "cpu"}
    start = partial(subprocess.Popen, cwd=Path(__file__).parents[2], env=environment)
    hosts = [
        start([sys.executable, "-c", HOST, address, str(process)], stdout=subprocess.PIPE)
        for process in range(2)
    ]
    try:
        first, second = (json.loads(h.communicate(timeout=240)[0].splitlines()[-1]) for h in hosts)
    finally:
        for host in hosts:
            host.kill()
    assert first == second and first[1] == "max_time"
    assert_allclose(first[0], jf.solve(detuned(), max_steps=6).pulse, atol=1e-9)
