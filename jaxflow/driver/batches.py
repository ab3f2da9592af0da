"""Run lanes through the compiled loop: alone, or in batches spread over the local devices."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxflow import limits
from jaxflow.driver.lane import Lane
from jaxflow.driver.tasks import placed
from jaxflow.solvers import loop
from jaxflow.solvers.stepper import Code

# A call of the loop should take about this long, so that progress and Ctrl-C stay prompt.
_SECONDS = 0.5
# A device takes this many batches in turn in one call, which evens out short and long lanes.
_TURNS = 16

# The loop is a hundred small kernels, which XLA's older CPU emitters compile in 60% of the time.
# XLA refuses options that it does not know, so this is given only to the release it was tried on.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else None

advance_one = jax.jit(loop.advance, compiler_options=_OPTIONS)


@cache
def advance_many(devices: tuple[Any, ...], width: int) -> Any:
    """The loop vmapped over `width` lanes at a time, with the lanes sharded over the devices.

    Its arguments are the parts of the task that all lanes share, the lanes, and the trials.
    """

    def on_device(shared: Any, lanes: Any, trials: Any) -> Any:
        def one(lane: Any) -> Any:
            own, *rest = lane
            return loop.advance(eqx.combine(shared, own), *rest, trials)  # type: ignore[call-arg]

        return jax.lax.map(one, lanes, batch_size=width if width > 1 else None)

    mesh, whole, split = Mesh(devices, ["lanes"]), PartitionSpec(), PartitionSpec("lanes")
    specs = (whole, split, whole)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(sharded, compiler_options=_OPTIONS)


def run(lanes: Sequence[Lane], devices: Sequence[Any], width: int | None = None) -> Iterator[None]:
    """Advance the lanes until all are done, yielding after each call of the compiled loop."""
    groups: dict[Any, list[Lane]] = defaultdict(list)
    for lane in lanes:
        groups[_structure(lane.task) if len(lanes) > 1 else None].append(lane)
    for group in groups.values():
        call = _Batch(group, devices, width) if len(group) > 1 else _Single(devices[0])
        # Lanes wait in one queue for each kind of stepper. One that is done leaves its queue.
        queues: dict[Any, list[Lane]] = defaultdict(list)
        trials: dict[Any, int] = {}
        _enqueue(queues, group)
        while any(queues.values()):
            key, queue = max(queues.items(), key=lambda item: len(item[1]))
            chosen, queue[: call.capacity] = queue[: call.capacity], []
            count = trials.get(key) or _first_trials(chosen)
            began = time.perf_counter()
            call(chosen, np.int64(count))
            growth = min(4, _SECONDS / (time.perf_counter() - began))
            growth = growth if key in trials else max(growth, 0.25)  # The first call compiles too.
            trials[key] = min(max(1, int(count * growth)), loop.CHUNK)
            _enqueue(queues, chosen)
            yield


def working_bytes(lane: Lane) -> float:
    """About how much memory one lane takes while it runs."""
    physics, squares = lane.problem._physics, lane.task.objective.squares
    passes = min(squares, 8) if any(s.name == "gauss-newton" for s in lane.steppers) else 1
    needed = 4 * resting_bytes(lane) + 16 * loop.CHUNK * len(lane.state.best.row)
    if physics:  # A pass holds the states, and some fourteen arrays of exponentials.
        block = min(
            physics.plan.block_bytes, 16 * len(physics.grid) * physics.equations[0].size ** 2
        )
        needed += (3 + passes) * (physics.trajectory_bytes + 14 * block)
    return needed


def resting_bytes(lane: Lane) -> float:
    """About how much memory one lane takes while it waits, and as a result."""
    states = (loop.start(lane.task, stepper, lane.guess) for stepper in lane.steppers)
    return 20_000 + max(sum(np.asarray(x).nbytes for x in jax.tree.leaves(s)) for s in states)


class _Single:
    capacity = 1

    def __init__(self, device: Any) -> None:
        self.device = device

    def __call__(self, lanes: list[Lane], trials: Any) -> None:
        (lane,) = lanes
        task = placed(lane.problem, lane.task, self.device)
        result = advance_one(task, lane.stepper, lane.stop, lane.state, trials)
        lane.absorb(*jax.tree.map(np.asarray, result))


class _Batch:
    """Calls of one fixed size for a group of lanes, so that the group compiles once."""

    def __init__(self, group: list[Lane], devices: Sequence[Any], width: int | None) -> None:
        tasks = list({id(lane.task): lane.task for lane in group}.values())
        self.varies = jax.tree.map(lambda *x: any(not np.array_equal(x[0], y) for y in x), *tasks)
        self.own = {id(task): eqx.filter(task, self.varies) for task in tasks}

        devices = tuple(devices[: len(group)])
        each = -(-len(group) // len(devices))
        fitting = max(1, int(_memory(devices) / working_bytes(group[0])))
        width = min(width or _width(devices[0]), each, fitting)
        held = max(1, int(_memory(devices) / (4 * width * resting_bytes(group[0]))))
        turns = min(-(-each // width), _TURNS if width == 1 else 1, held)
        self.advance: Callable[..., Any] = advance_many(devices, width)
        mesh = Mesh(devices, ["lanes"])
        shared = eqx.filter(tasks[0], self.varies, inverse=True)
        self.shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        self.split = NamedSharding(mesh, PartitionSpec("lanes"))
        self.devices, self.capacity = len(devices), len(devices) * width * turns

    def __call__(self, lanes: list[Lane], trials: Any) -> None:
        inputs = [(self.own[id(lane.task)], lane.stepper, lane.stop, lane.state) for lane in lanes]
        # Spare places hold a lane that has stopped. Lanes are dealt to the devices in turn.
        stopped: Any = np.int64(Code.EXHAUSTED)
        spare = (*inputs[0][:3], lanes[0].state._replace(code=stopped))
        order = np.arange(self.capacity).reshape(-1, self.devices).T.ravel()
        dealt = [inputs[i] if i < len(inputs) else spare for i in order]
        stacked = jax.device_put(jax.tree.map(lambda *leaves: np.array(leaves), *dealt), self.split)
        leaves, structure = jax.tree.flatten(self.advance(self.shared, stacked, trials))
        leaves = [np.asarray(leaf) for leaf in leaves]
        for place, i in enumerate(order):
            if i < len(lanes):
                lanes[i].absorb(
                    *jax.tree.unflatten(structure, [leaf[place].copy() for leaf in leaves])
                )


def _width(device: Any) -> int:
    """Lanes side by side. On a CPU they only spill the cache and wait for the slowest."""
    return 1 if device.platform == "cpu" else limits.MAX_LANES


def _memory(devices: Sequence[Any]) -> float:
    """Half of what one device has free."""
    stats = devices[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) / 2
    return limits.free_memory() / len(devices) / 2


def _structure(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _enqueue(queues: dict[Any, list[Lane]], lanes: list[Lane]) -> None:
    for lane in lanes:
        if not lane.done:
            queues[jax.tree.structure(lane.stepper)].append(lane)


def _first_trials(lanes: list[Lane]) -> int:
    """A first guess at the trials that fit in one call, from the size of the work."""
    physics, task = lanes[0].problem._physics, lanes[0].task
    work = len(task.constraints.lower) ** 2 * task.metric.size
    work += physics.trajectory_bytes * physics.equations[0].size if physics else 0
    return int(np.clip(5e8 / (max(work, 1) * len(lanes)), 1, loop.CHUNK))
