"""Limits of memory and cores, the user's choice of devices, and a process that lives long."""

import gc
import os
import subprocess
import sys
import weakref
from unittest import mock

import jax
import numpy as np
import pytest

import jaxflow as jf
from jaxflow import compiling, devices, resources
from jaxflow.runs import batches
from jaxflow.runs.run import Run
from jaxflow.solvers.settings import Settings
from tests.problems import qubit
from tests.reference import hermitian

VERSION_2 = {"job/memory.max": "9000", "job/memory.stat": "anon 2000", "job/cpu.max": "50 100"}
VERSION_1 = {
    "memory/job/memory.limit_in_bytes": "9000",
    "memory/job/memory.stat": "total_rss 2000",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "50",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100",
}


@pytest.mark.parametrize(
    ("membership", "files"),
    [("0::/job/step", VERSION_2), ("4:memory:/job/step\n1:cpu,cpuacct:/job", VERSION_1)],
)
@pytest.mark.quick
def test_the_limits_of_a_batch_job_are_seen(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"own": membership, "job/step/memory.max": "max"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "own")
    assert (resources.free_memory(), resources.cores()) == (7000, 1)


def test_a_limit_on_the_address_space_is_seen(monkeypatch):
    resource, psutil = pytest.importorskip("resource"), pytest.importorskip("psutil")
    cap = psutil.Process().memory_info().vms + 10**8
    limit = {resource.RLIMIT_AS: cap}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limit.get(k, resource.RLIM_INFINITY), 0))
    assert resources.free_memory() < 2 * 10**8


def ensemble(levels=8):
    random = np.random.default_rng(0)
    drift, *controls = (hermitian(random, levels) for _ in range(3))
    return jf.Problem(
        system=jf.System(drift, controls),
        grid=jf.Grid.slots(0, 100, 1000),
        objective=jf.StateTransfer(*np.eye(levels)[:2]),
        ensemble=[jf.Member(control_scale=1 + i / 100) for i in range(25)],
        guess=0.1,
    )


def on_an_accelerator(levels):
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        return Run(ensemble(levels), jf.LBFGS(), Settings())


@pytest.mark.parametrize("levels", [2, 8])
def test_an_accelerators_plan_is_estimated_within_a_factor_of_two(levels):
    run = on_an_accelerator(levels)
    loop = batches._compiled(batches._iterate)
    instance, leaves = loop.instance(run.program, *run.arguments, np.int64(1))
    list(instance.compiling(leaves))
    assert 0.5 < batches.working_bytes(run) / instance.bytes < 2


def test_an_accelerators_plan_is_checked_against_its_memory_and_is_not_a_cpus():
    run = on_an_accelerator(8)
    card = mock.Mock(memory_stats=lambda: {"bytes_limit": 2 * 10**9, "bytes_in_use": 15 * 10**8})
    with pytest.raises(jf.InputError, match=r"0\.5 GB is free"):
        batches.check_room(run, [card])
    with jax.default_device("cpu"):
        plan = Run(run.problem, jf.LBFGS(), Settings()).program.objective.evolution.dynamics.plan
    assert not plan.log_depth


def test_each_device_has_its_own_copy(monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 10**9)
    run, device = Run(ensemble(), jf.LBFGS(), Settings()), jax.local_devices()[0]
    batches.check_room(run, [device])
    with pytest.raises(jf.InputError, match="on 64 devices"):
        batches.check_room(run, [device] * 64)


def test_running_out_all_the_same_is_a_clear_error(monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 byte.")

    monkeypatch.setattr(Run, "absorb", exhausted)
    with pytest.raises(jf.InputError, match="ran out of memory"):
        jf.solve(qubit())


def test_the_users_device_or_mesh_is_where_it_runs(monkeypatch):
    last, used, called = jax.local_devices()[-1], set(), batches._called

    def spy(function, run, where, *arguments, **static):
        used.update(where)
        return called(function, run, where, *arguments, **static)

    monkeypatch.setattr(batches, "_called", spy)
    for choice in (
        lambda: jax.default_device(last),
        lambda: jax.set_mesh(jax.sharding.Mesh([last], "a")),
    ):
        with choice():
            assert jf.sweep(qubit(), eps=[0, 1], max_steps=2).runs[1].steps == 2
    assert used == {last}
    with jax.default_device("cpu"):
        assert devices.chosen() == jax.local_devices(backend="cpu")[:1]


@pytest.mark.parametrize(
    ("script", "count"),
    [
        ("import jaxflow, jax; assert os.environ == before", resources.cores()),
        (
            "import jax, jaxflow; os.environ['XLA_FLAGS'] = "
            "'--xla_force_host_platform_device_count=5'",
            5,
        ),
        ("import jaxflow, jax; os.environ['JAX_NUM_CPU_DEVICES'] = '7'", 7),
        ("import jaxflow, jax; jax.config.update('jax_num_cpu_devices', 3)", 3),
        ("import jax; jax.config.update('jax_num_cpu_devices', 3); import jaxflow", 3),
        ("import jax; jax.devices(); import jaxflow", 1),
    ],
)
@pytest.mark.quick
def test_the_environment_is_left_alone_and_a_late_choice_stands(script, count):
    report = "print(len(jax.devices('cpu')), jax.config.jax_enable_x64)"
    printed = subprocess.check_output(
        [sys.executable, "-c", f"import os; before = dict(os.environ); {script}; {report}"],
        env={k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))},
    )
    assert printed.split() == [str(count).encode(), b"True"]


def test_old_programs_are_freed():
    double = compiling.Compiled(lambda x: 2 * x)
    client = jax.local_devices()[0].client
    first = weakref.ref(double.instance(np.ones(1))[0].jitted)
    counts = []
    for sizes in np.arange(1, 1 + 2 * compiling.KEPT).reshape(2, -1):
        assert all(np.asarray(double(np.ones(size)))[0] == 2 for size in sizes)
        gc.collect()
        counts.append(len(client.live_executables()))
    assert first() is None and counts[1] <= counts[0]
