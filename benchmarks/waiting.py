"""What users wait for: a new process, a Jacobian, unconnected blocks, and one large problem."""

import os
import tempfile
from unittest.mock import patch

import jax
import numpy as np
from scipy.linalg import block_diag

import jaxflow as jf
from benchmarks import published
from benchmarks.timing import Table, duration, in_process, in_turns, timed, times
from jaxflow.dynamics import planner
from jaxflow.model.problem import functional_of

CYCLE = 2 * np.pi
SMALL = {
    "transmon-x-limited": lambda: jf.load_problem("transmon-x-limited"),
    "CNOT on two transmons": lambda: published.controlled_not(2, 100, 200),
}


def again():
    """A solve to 1 − J = 1e-8 in a new process, after its imports and once the problem is built."""
    table = Table(["problem", "empty cache", "the next process", "warm", "empty over next"])
    for name in SMALL:
        with tempfile.TemporaryDirectory() as folder:
            cache = {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
            (first, _), (second, warm) = (
                _in_process(solved_twice, name, **cache) for _ in range(2)
            )
        table.rows.append([name, *map(duration, (first, second, warm)), times(first / second)])
    return table


def rough():
    """One Jacobian with its residuals, in single precision and exactly."""
    table = Table(["problem", "rough", "exact", "exact over rough", "relative error"])
    problems = {
        "Toffoli": published.controlled_not(3, 250, 500),
        "cat state": published.cat_state(),
    }
    for name, problem in problems.items():
        exact = functional_of(problem)
        calls = [_jacobian_call(own, problem.guess.ravel()) for own in (exact.roughened(), exact)]
        (_, fast, found), (_, slow, right) = in_turns(calls, 4)
        error = f"{np.linalg.norm(found - right) / np.linalg.norm(right):.0e}"
        table.rows.append([name, duration(fast), duration(slow), times(slow / fast), error])
    return table


def blocks():
    """One gradient, block by block and on the whole matrices."""
    table = Table(["problem", "in blocks", "whole", "whole over blocks", "relative difference"])
    for name, build in {"warm rotor": warm_rotor, "readout resonator": resonator}.items():
        apart = build()
        with patch.object(planner, "_WORTH_A_SEARCH", np.inf):
            whole = build()
            functional_of(whole)
        (_, fast, found), (_, slow, right) = in_turns([apart.gradient, whole.gradient], 4)
        error = f"{np.linalg.norm(found - right) / np.linalg.norm(right):.0e}"
        table.rows.append([name, duration(fast), duration(slow), times(slow / fast), error])
    return table


def cores():
    """An X gate for 200 transmons on 200 slots, warm, in processes that have one core and two."""
    table = Table(["work", "one core", "two cores", "one over two"])
    turns = [[_in_process(on_transmons, cores=count) for count in (1, 2)] for _ in range(2)]
    for name in turns[0][0]:
        one, two = (min(turn[k][name] for turn in turns) for k in range(2))
        table.rows.append([name, duration(one), duration(two), f"{one / two:.1f}×"])
    return table


def device():
    """The paper's ε × Δs sweep and the published problems, on the CPU and on any accelerator."""
    places = dict.fromkeys([jax.devices("cpu")[0].platform, jax.default_backend()])
    header = [f"{place}, {when}" for place in places for when in ("first call", "warm")]
    table = Table(["problem", *header])
    work = {"the paper's sweep, 20 lanes": _paper_sweep}
    for name, (build, goal) in published.PROBLEMS.items():
        work[name] = _solve_of(build, goal)
    for name, prepare in work.items():
        cells = []
        for place in places:
            devices = jax.local_devices(backend=place)
            with jax.set_mesh(jax.sharding.Mesh(devices, ["all"])):
                call = prepare()
                cells += [duration(timed(call)[0]) for _ in range(2)]
        table.rows.append([name, *cells])
    return table


def warm_rotor(top=14, highest_m=6):
    """Its orientation at kT = 7B. A linear polarisation keeps M, and B is 1."""
    ladders = [np.arange(m, top + 1) for m in range(highest_m + 1)]
    steps = [np.sqrt((j[1:] ** 2 - j[0] ** 2) / (4 * j[1:] ** 2 - 1)) for j in ladders]
    cosine = block_diag(*(np.diag(step, 1) + np.diag(step, -1) for step in steps))
    j = np.concatenate(ladders)
    degeneracy = np.concatenate([np.full(len(own), 2 if own[0] else 1) for own in ladders])
    populations = degeneracy * np.exp(-j * (j + 1) / 7) * (j <= highest_m)
    return jf.Problem(
        system=jf.System(np.diag(j * (j + 1.0)), [-cosine]),
        grid=jf.Grid.slots(0, np.pi, 256),
        objective=jf.Observable(np.diag(populations / populations.sum()), cosine),
        guess=published.sines(1, 256, 8),
    )


def resonator(levels=40):
    """Emptying it of ten photons, whichever state a qubit beside it is in. Times are in µs."""
    lower = np.kron(np.eye(2), np.diag(np.sqrt(np.arange(1, levels)), 1))
    photons = lower.T @ lower
    coherent = np.sqrt(np.cumprod([np.exp(-10), *(10 / np.arange(1, levels))]))
    start = np.kron(np.eye(2), np.outer(coherent, coherent))
    shift = 1.3 * CYCLE * np.kron(np.diag([1, -1]), np.eye(levels)) @ photons
    drives = [lower + lower.T, 1j * (lower.T - lower)]
    return jf.Problem(
        system=jf.System(shift, drives, jumps=[np.sqrt(1.1 * CYCLE) * lower]),
        grid=jf.Grid.slots(0, 0.3, 10),
        objective=jf.Observable(start / np.trace(start), -photons),
        guess=published.sines(2, 10, 30),
    )


def transmons(count=200):
    """With detunings of about 4 MHz, and errors of 3% in the amplitude. Times are in ns."""
    lower = np.diag([1, 2**0.5], 1)
    drift = np.diag([0, 0, -0.3 * CYCLE])
    errors = np.random.default_rng(0).normal(0, [0.004 * CYCLE, 0.03], (count, 2))
    return jf.Problem(
        system=jf.System(drift, [(lower + lower.T) / 2, 0.5j * (lower.T - lower)]),
        grid=jf.Grid.slots(0, 40, 200),
        objective=jf.Gate([[0, 1], [1, 0]], subspace=[0, 1]),
        guess=published.sines(2, 200, 0.1) + np.array([[0.08], [0]]),
        bounds=(-0.6, 0.6),
        ensemble=[
            jf.Member(drift=drift + detuning * lower.T @ lower, control_scale=1 + error)
            for detuning, error in errors
        ],
    )


def _paper_sweep():
    problem = jf.load_problem("bell")
    axes = {"eps": [0, 1e-4, 1e-3, 1e-2], "step": [1e-6, 5e-6, 1e-5, 5e-5, 1e-4]}
    return lambda: jf.sweep(problem, target=0.99, **axes)


def _solve_of(build, goal):
    def prepare():
        problem = build()

        def call():
            run = jf.solve(problem, target=1 - goal, max_steps=5000)
            assert run.status == "target_reached", run.message

        return call

    return prepare


def _jacobian_call(functional, values):
    jacobian = jax.jit(lambda functional, values: functional.whole_jacobian(values)[1])
    return lambda: np.asarray(jacobian(functional, values))


def _in_process(function, *arguments, cores=None, **environment):
    """What one of this module's functions returns in a new process, which has so many cores."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    code = (
        f"import json, os; os.sched_setaffinity(0, {chosen}); from benchmarks import waiting; "
        f"print(json.dumps(waiting.{function.__name__}(*{arguments!r})))"
    )
    return in_process("-c", code, **environment)[1]


def solved_twice(name):
    problem = SMALL[name]()
    return [timed(lambda: jf.solve(problem, target=1 - 1e-8))[0] for _ in range(2)]


def on_transmons():
    problem = transmons()
    work = {
        "one gradient": problem.gradient,
        "five steps of the default solver": lambda: jf.solve(problem, max_steps=5),
        "ten steps of L-BFGS": lambda: jf.solve(problem, "lbfgs", max_steps=10),
    }
    timings = in_turns(list(work.values()), 4)
    return {name: warm for name, (_, warm, _) in zip(work, timings, strict=True)}
