"""Sweeps: each lane equals its single run, whatever the batching, devices and hosts."""

import os
import socket
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxflow as jf
from jaxflow.model.problem import functional_of
from jaxflow.runs import batches
from jaxflow.runs.run import Run
from jaxflow.solvers.settings import Settings
from tests.problems import assert_same_run, limited, qubit

# With a smaller ε the flow is unstable here, and round-off decides its steps.
AXES = {"eps": [0.1, 0.3, 1], "step": [1e-2, 0.1, 30, 1e40]}


@pytest.mark.parametrize("batch", [None, 5])
def test_lanes_stop_on_their_own_and_equal_single_runs(batch):
    table = jf.sweep(qubit(), jf.Flow(), **AXES, target=0.99, max_steps=150, batch=batch)
    for run in table:
        single = jf.solve(qubit(), jf.Flow(**run.parameters), target=0.99, max_steps=150)
        assert_same_run(run, single, 1e-11)
    assert {"target_reached", "non_finite"} <= {run.status for run in table}
    assert len({run.steps for run in table}) > 3


def test_a_sweep_compiles_once_and_new_values_compile_nothing():
    compiled = []

    def note(event, *_, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(details)

    problem = qubit(grid=jf.Grid.slots(0, 5, 23))
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        jf.sweep(problem, **AXES, max_steps=300)
        assert len(compiled) == 1
        jf.sweep(problem, eps=[1e-3, 0.5, 2], step=[0.2, 0.3, 1e4, 1e5], target=0.5)
        assert len(compiled) == 1
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.quick
def test_results_are_labelled():
    table = jf.sweep(qubit(), **AXES, target=0.99, max_steps=150)
    run, cell = table.sel(eps=0.1, step=30), table.table.sel(eps=0.1, step=30)
    assert run.method == jf.Flow(eps=0.1, step=30)
    assert (cell["objective"], cell["steps"], cell["status"]) == (
        run.objective,
        run.steps,
        run.status,
    )
    assert cell["drift"].sel(constraint="fluence(u)") == run.constraint("fluence").drift
    assert table.summary()["runs"][2].items() >= {"eps": 0.1, "step": 30}.items()
    assert table.best().objective == table.table["objective"].max()
    with pytest.raises(jf.InputError, match="4 runs have"):
        table.sel(eps=1)


def test_seeds_targets_and_durations_give_the_trade_off():
    axes = {"seed": range(2), "duration": [4, 5], "targets": {"fluence": [-1, 0.2, 0.4]}}
    table = jf.sweep(qubit(), **axes)
    run = table.sel(seed=1, duration=5, fluence=0.4)
    assert run.objective == pytest.approx(jf.solve(limited(0.4), seed=1).objective, abs=1e-11)
    assert table.sel(seed=0, duration=4, fluence=0.2).grid.stop == 4
    assert (
        table.sel(seed=0, duration=5, fluence=0.4).history.objective[0] != run.history.objective[0]
    )
    curve = table.curve("fluence").values
    assert np.isnan(curve[0])
    assert curve[1] == table.best(fluence=0.2).objective < curve[2]
    with pytest.raises(jf.InputError, match="No run met"):
        table.best(fluence=-1)


def test_a_function_builds_the_problem_and_other_methods_sweep_their_settings():
    table = jf.sweep(limited, jf.GaussNewton(), fluence=[1.5, 2], eps=[0.01, 1], max_steps=3)
    single = jf.solve(limited(2), jf.GaussNewton(eps=1), max_steps=3)
    assert_same_run(table.sel(fluence=2, eps=1), single, 1e-11)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "at least one axis"),
        ({"sed": [1]}, "Did you mean 'seed'"),
        ({"method": "lbfgs", "eps": [1]}, "nothing of this name"),
        ({"seed": [1], "devices": 2}, "devices"),
        ({"seed": [1], "progress": "yes"}, "progress"),
        ({"seed": [1], "out": True}, "out"),
        ({"targets": [1, 2]}, "targets"),
        ({"eps": []}, "one or more"),
        ({"eps": [1, 1]}, "repeated"),
        ({"eps": [1, float("nan")]}, "eps is nan"),
        ({"targets": {"energy": [1]}}, "area.u., fluence.u."),
        ({"eps": range(1000), "step": range(1, 1000)}, "999,000 is beyond the limit"),
    ],
)
def test_bad_axes_are_named(arguments, words):
    with pytest.raises(jf.InputError, match=words):
        jf.sweep(qubit(), **arguments)


def test_a_sweep_beyond_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr("jaxflow.resources.free_memory", lambda: 10**9)
    with pytest.raises(jf.InputError, match=r"50,000 lanes needs about \d"):
        jf.sweep(jf.load_problem("bell"), seed=range(50_000))


@pytest.mark.parametrize("method", [jf.Flow(), jf.Auto()])
def test_the_compiled_core_lowers_for_cuda_with_a_log_depth_product(monkeypatch, method):
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        problem = qubit(bounds=None if method == jf.Flow() else (-1, 1))
    assert functional_of(problem).evolution.dynamics.plan.log_depth
    assert problem.evaluate().objective == pytest.approx(qubit().evaluate().objective, abs=1e-14)
    run = Run(problem, method, Settings())
    own = (eqx.filter(run.program, False), *run.arguments)
    lanes = jax.tree.map(lambda leaf: np.stack([leaf] * 4), own)
    mesh = jax.sharding.Mesh(jax.local_devices()[:1], ["runs"])
    core = jax.jit(partial(batches.iterate_many, mesh=mesh, width=4))
    exported = jax.export.export(core, platforms=["cuda"])(run.program, lanes, np.int64(8))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


HOST = """
import sys, time, jax, jaxflow as jf
from tests.problems import qubit
address, process, out = sys.argv[1:]
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    address, 2, int(process), local_device_ids=[0], coordinator_bind_address=address,
    cluster_detection_method="deactivate", shutdown_timeout_seconds=2,
)
jax.devices()
time.sleep(8 * int(process))  # The first host would be done, and would end both.
table = jf.sweep(qubit(), eps=[0.1, 0.3, 1], step=[1e-3, 1e-2, 3e-2], max_steps=20, out=out)
print(len(table), jax.local_device_count())
"""


def test_two_hosts_of_three_devices_each_equal_one_device_and_wait_for_each_other(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would take the coordinator's traffic off this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", HOST, address, str(process), str(tmp_path)],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for process in range(2)
    ]
    try:
        assert [host.communicate(timeout=240)[0].split() for host in hosts] == [
            ["5", "3"],
            ["4", "3"],
        ]
    finally:
        for host in hosts:
            host.kill()
    joined = jf.load(tmp_path)
    assert len(joined) == 9
    for run in joined:
        single = jf.solve(qubit(), replace(jf.Flow(), **run.parameters), max_steps=20)
        assert_same_run(run, single, 1e-11)
    (tmp_path / "sweep-2-of-2.npz").unlink()
    with pytest.raises(jf.InputError, match=r"sweep-2-of-2\.npz is missing"):
        jf.load(tmp_path)


def test_a_summary_keeps_an_axis_that_has_the_name_of_an_entry():
    table = jf.sweep(lambda moved, fluence: limited(fluence), moved=[7], fluence=[2], max_steps=0)
    (run,) = table.summary()["runs"]
    assert (run["axis_moved"], run["fluence"], run["moved"]) == (7, 2, table.runs[0].moved)


def test_a_batch_needs_no_constraints():
    problem = jf.Problem(objective=lambda u: -((u - 1) ** 2).sum(), guess=[0.0, 0.0])
    runs = jf.sweep(problem, "lbfgs", seed=range(4), batch=2, devices=jax.devices()[:1])
    np.testing.assert_allclose([run.pulse for run in runs], 1, atol=1e-7)
