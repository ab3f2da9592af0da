"""Take runs through the compiled loop: alone, or in batches spread over the local devices."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxflow import sharding
from jaxflow.compiling import Compiled
from jaxflow.devices import check_each, free_on_each
from jaxflow.model.problem import functional_of
from jaxflow.module import derived
from jaxflow.runs import hosts
from jaxflow.runs.run import Run
from jaxflow.solvers import loop
from jaxflow.solvers.state import Status

# A call of the loop should take about this long, so that progress and Ctrl-C stay prompt.
_SECONDS = 0.5
_MOST_TRIALS = 128
# Until a call has been timed, a trial is taken to last this many times its estimate.
_MARGIN = 10
# A device takes up to this many batches in turn in one call, which evens out short and long runs.
_TURNS = 16
# The ranks of factorisations whose LAPACK threads only take the cores from XLA's.
_MIDDLING = range(33, 2000)
# Nanoseconds of interior-point subproblems in a trial, for each sample.
_INTERIOR_TIME = 30_000
_CURE = "Use fewer slots, levels or devices, or a smaller batch."

_iterate: Any = partial(loop.iterate, entries=_MOST_TRIALS)


@cache
def _compiled(function: Any, **options: Any) -> Compiled:
    return Compiled(function, loop=True, options=options)


def _compiler_options(run: Run, device: Any) -> dict[str, Any]:
    """Two ways to compile faster, both of which would slow a loop that gathers."""
    options: dict[str, Any] = {}
    if device.platform != "cpu" or functional_of(run.working).gathers:
        return options
    if not jax.config.read("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = 1
    if jax.__version_info__[:2] == (0, 10):  # Later versions refuse it.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _blas_threads(run: Run) -> AbstractContextManager[Any]:
    """For factorisations of middling size, LAPACK's threads only take the cores from XLA's."""
    middling = run.stage.jacobian_rank(run.program) in _MIDDLING
    return _thread_pools().limit(limits=1, user_api="blas") if middling else nullcontext()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def iterate_many(shared: Any, runs: Any, trials: Any, *, mesh: Mesh, width: int) -> Any:
    """The loop vmapped over `width` runs at a time, with the runs sharded over the mesh.

    `shared` has the parts of the program that are the same for all runs.
    """

    def on_device(shared: Any, runs: Any, trials: Any) -> Any:
        def one(run: Any) -> Any:
            return _iterate(eqx.combine(shared, run[0]), *run[1:], trials)

        if width == 1:
            return jax.lax.map(one, runs)
        # `lax.map` with a `batch_size` fails on an empty array, such as that of no multipliers.
        turns = jax.tree.map(lambda x: x.reshape(len(x) // width, width, *x.shape[1:]), runs)
        found = jax.lax.map(jax.vmap(one), turns)
        return jax.tree.map(lambda x: x.reshape(len(x) * width, *x.shape[2:]), found)

    whole = PartitionSpec()
    split = PartitionSpec("runs")
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )(shared, runs, trials)


def advance(
    runs: Sequence[Run],
    devices: Sequence[Any],
    width: int | None = None,
    places: int = 0,
    *,
    divides: bool = False,
) -> Iterator[bool]:
    """Advance the runs until all are done, yielding True after a call and False in a compilation.

    With `places`, any runs up to that many share their compiled code with any others. With
    `divides`, a run that is alone has all the devices, and not only the first.
    """
    while runs:
        yield from _search(runs, devices, width, places, divides)
        unsettled = [run for run in runs if not run.done]
        for run in unsettled:
            run.settle()
            yield run.done
        runs = [run for run in unsettled if not run.done]


def _search(
    runs: Sequence[Run], devices: Sequence[Any], width: int | None, places: int, divides: bool
) -> Iterator[bool]:
    """Until each has ended, at its present number of substeps."""
    groups: dict[Any, list[Run]] = defaultdict(list)
    for run in runs:
        groups[derived(run.program, "structure", _structure)].append(run)
    for group in groups.values():
        batch = _Batch(group, devices, width, places) if (places or len(group)) > 1 else None
        alone = partial(_alone, devices if divides else devices[:1])
        call, capacity = (batch, batch.capacity) if batch else (alone, 1)
        # Runs wait in one queue for each kind of algorithm. One that is done leaves its queue.
        queues: dict[Any, list[Run]] = defaultdict(list)
        trials: dict[Any, int] = {}
        _enqueue(queues, group)
        while any(queues.values()):
            key, queue = max(queues.items(), key=lambda item: len(item[1]))
            chosen = queue[:capacity]
            del queue[:capacity]
            turns = -(-len(chosen) // (batch.mesh.size if batch else 1))
            count = trials.get(key) or _first_trials(chosen[0], turns)
            seconds = yield from call(chosen, np.int64(count))
            # A search that ended early says nothing of how long all its trials would have taken.
            room = _SECONDS / seconds
            busy = np.mean([run.searching for run in chosen])
            factor = min(4, room, max(1, busy * room))
            trials[key] = min(max(1, int(count * factor)), _MOST_TRIALS)
            _enqueue(queues, chosen)
            yield True


def check_room(run: Run, devices: Sequence[Any], what: str = "The run") -> None:
    """Refuse by the estimate, before compiling. Each device has its own copy of the program."""
    large = run.problem.guess.size > 10_000 or (
        run.problem.system and run.problem.system.dimension > 4
    )
    if large or len(devices) > 1:
        needed = working_bytes(run) + tree_bytes(run.program)
        check_each(
            needed, devices, what, _CURE if len(devices) > 1 else "Use fewer slots or levels."
        )


def working_bytes(run: Run) -> float:
    """About how much memory one run takes in the loop. The factors are fitted to XLA's figures."""
    objective = functional_of(run.working)
    row = loop.columns(run.program, run.algorithm)
    needed = 3 * resting_bytes(run) + 16 * _MOST_TRIALS * row
    if run.problem.system is None:
        return needed
    fits = run.stages[0].jacobian_rank(run.program) > 0
    jacobian = run.stages[0].step_bytes(run.program) / 2
    return needed + max(objective.working_bytes(fits), jacobian)


def resting_bytes(run: Run) -> float:
    """About how much memory one run takes while it waits, and as a result."""
    blanks = ((a.blank_point(run.program), a.blank_memory(run.program)) for a in run.stages)
    return 20_000 + 16 * run.problem.guess.size + max(map(tree_bytes, blanks))


def tree_bytes(tree: Any) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree))


def _called(
    function: Any, run: Run, devices: Sequence[Any], *arguments: Any, **static: Any
) -> Generator[bool, None, tuple[Any, float]]:
    """What the loop returns, on the host, and the seconds that it took once it was compiled."""
    compiled = _compiled(function, **_compiler_options(run, devices[0]))
    instance, leaves = compiled.instance(*arguments, **static)
    yield from (False for _ in instance.compiling(leaves))
    check_each(instance.bytes or 0, devices, "The compiled loop", _CURE)
    began = time.perf_counter()
    with _blas_threads(run):
        found = jax.tree.map(np.asarray, instance(leaves))
    return found, time.perf_counter() - began + 1e-9


def _alone(devices: Sequence[Any], runs: list[Run], trials: Any) -> Generator[bool, None, float]:
    """One run, divided among the devices. Every process that takes part gets the same time."""
    (run,) = runs
    program = derived(run.program, tuple(devices), partial(sharding.placed, devices=devices))
    local = hosts.own(devices)
    found, seconds = yield from _called(_iterate, run, local, program, *run.arguments, trials)
    run.absorb(*found)
    return seconds if len(local) == len(devices) else float(hosts.greatest(seconds))


class _Batch:
    """Calls of one fixed size for a group of runs, so that the group compiles once."""

    def __init__(
        self, group: list[Run], devices: Sequence[Any], width: int | None, places: int
    ) -> None:
        programs = list({id(run.program): run.program for run in group}.values())
        count = places or len(group)
        varies = bool(places) or jax.tree.map(
            lambda *x: any(not np.array_equal(x[0], y) for y in x), *programs
        )
        self.own = {id(program): eqx.filter(program, varies) for program in programs}

        devices = tuple(devices[:count])
        each = -(-count // len(devices))
        memory = free_on_each(devices) / 2
        # Side by side on a CPU, runs only spill the cache and wait for the slowest.
        width = width or (1 if devices[0].platform == "cpu" else each)
        width = min(width, each, max(1, int(memory / working_bytes(group[0]))))
        held = max(1, int(memory / (4 * width * resting_bytes(group[0]))))
        prompt = min(_TURNS, max(1, int(_SECONDS / (_MARGIN * trial_seconds(group[0])))))
        turns = min(-(-each // width), prompt if width == 1 else 1, held)
        shared = eqx.filter(programs[0], varies, inverse=True)
        self.mesh = Mesh(devices, ["runs"])
        self.width = width
        self.everywhere = NamedSharding(self.mesh, PartitionSpec())
        self.shared = jax.device_put(shared, self.everywhere)
        self.capacity = len(devices) * width * turns

    def __call__(self, runs: list[Run], trials: Any) -> Generator[bool, None, float]:
        inputs = [(self.own[id(run.program)], *run.arguments) for run in runs]
        # Spare places hold a search that has ended. Runs are dealt to the devices in turn.
        spare = (*inputs[0][:-1], inputs[0][-1]._replace(status=np.int64(Status.STALLED)))
        order = np.arange(self.capacity).reshape(-1, self.mesh.size).T.ravel()
        dealt = [inputs[i] if i < len(inputs) else spare for i in order]
        stacked = jax.tree.map(lambda *leaves: np.array(leaves), *dealt)
        arguments = self.shared, stacked, jax.device_put(trials, self.everywhere)
        devices = self.mesh.devices.tolist()
        found, seconds = yield from _called(
            iterate_many, runs[0], devices, *arguments, mesh=self.mesh, width=self.width
        )
        leaves, structure = jax.tree.flatten(found)
        for place, i in enumerate(order):
            if i < len(runs):
                runs[i].absorb(*jax.tree.unflatten(structure, [x[place].copy() for x in leaves]))
        return seconds


def _structure(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _enqueue(queues: dict[Any, list[Run]], runs: list[Run]) -> None:
    for run in runs:
        if not run.has_ended:
            queues[jax.tree.structure(run.stage)].append(run)


def trial_seconds(run: Run) -> float:
    """About how long a trial takes on a CPU: the method's step, and the Gram matrix."""
    program = run.program
    step = run.stage.step_cost(program) * program.objective.gradient_time
    gram = program.dense_size**2 + (_INTERIOR_TIME if program.interior else 0)
    return 1e-9 * (step + gram * run.problem.guess.size)


def _first_trials(run: Run, turns: int) -> int:
    """Those that fit in one call, before any has been timed."""
    return int(np.clip(_SECONDS / (_MARGIN * turns * trial_seconds(run)), 1, _MOST_TRIALS))
