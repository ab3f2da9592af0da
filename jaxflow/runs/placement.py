"""The devices among which one run's members or states are divided."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxflow import sharding
from jaxflow.devices import free_on_each
from jaxflow.errors import InputError
from jaxflow.runs import batches
from jaxflow.runs.run import Run
from jaxflow.solvers.methods import costs

# Each device has its own copy of the solver's arrays. Together they may take this share of memory.
_MEMORY_SHARE = 0.5


def as_devices(devices: object) -> list[jax.Device]:
    """Some of this process's or, after `jax.distributed.initialize`, some of every process's."""
    known = jax.devices() if jax.process_count() > 1 else jax.local_devices()
    given = some_of(known, devices, "JAX's")
    processes = {device.process_index for device in given}
    if processes != {jax.process_index()} and len(processes) < jax.process_count():
        raise InputError("devices: give only this process's, or some of every process's.")
    if len({device.platform for device in given}) > 1:
        raise InputError("devices: give devices of one kind.")
    return given


def some_of(known: Sequence[jax.Device], devices: object, whose: str) -> list[jax.Device]:
    """Each of those that were given, once."""
    given = list(devices) if np.iterable(devices) else []
    if not given or not all(isinstance(x, jax.Device) and x in known for x in given):
        raise InputError(f"devices: give a list of some of {whose} devices, {known}.")
    return list(dict.fromkeys(given))


def worth_using(run: Run, devices: Sequence[jax.Device]) -> list[jax.Device]:
    """The first few. Each repeats the solver's own algebra, so that must be the lesser part."""
    program = run.program
    gradients = max(stage.step_cost(program) for stage in run.stages)
    if run.stages[0].jacobian_rank(program) and costs.is_mostly_algebra(program):
        return list(devices[:1])
    used = sharding.worth_using(program, program.objective.gradient_time, devices, gradients)
    if len(used) == 1:
        return used
    needed = batches.working_bytes(run) + batches.tree_bytes(program)
    while len(used) > 1 and needed > _MEMORY_SHARE * free_on_each(used):
        used = used[: len(used) // 2]
    return used
