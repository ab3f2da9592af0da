"""What a long run needs: true estimates of memory, a process that does not grow, a prompt stop."""

import json
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import jaxflow as jf
from benchmarks.sizes import dense_problem
from benchmarks.timing import Table, duration, in_process, timed, times
from jaxflow.runs import batches
from jaxflow.runs.run import Run
from jaxflow.solvers.settings import Settings


def memory():
    """jaxflow's estimate over XLA's figure, for each back end's plan as compiled on this one."""
    table = Table(["d", "slots", "members", "objective", "plan for", "L-BFGS", "Gauss–Newton"])
    sizes = [(2, 2000, 500), (3, 100_000, 1), (8, 1000, 25), (200, 500, 1)]
    for d, slots, members, gate in [*((*size, False) for size in sizes), (24, 400, 10, True)]:
        ensemble = [jf.Member(control_scale=1 + i / 1000) for i in range(members)] * (members > 1)
        for backend in ("cpu", "gpu"):
            with mock.patch.object(jax, "default_backend", lambda backend=backend: backend):
                problem = dense_problem(d, 2, slots, gate).replace(ensemble=ensemble)
            ratios = [_estimate_over_xla(problem, m) for m in (jf.LBFGS(), jf.GaussNewton())]
            kind = "gate" if gate else "state"
            table.rows.append([d, f"{slots:,}", members, kind, backend, *map(times, ratios)])
    return table


def _estimate_over_xla(problem, method):
    """Of the loop with exact derivatives, on which a rough one may fall back."""
    run = Run(problem, method, Settings())
    exact = run.arguments._replace(algorithm=run.stages[0])
    arguments = run.program, *exact, np.int64(1)
    used = jax.jit(batches._iterate).lower(*arguments).compile().memory_analysis()
    xla = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    return (batches.working_bytes(run) + batches.tree_bytes(run.program)) / xla


def growth(count=100):
    """One process that solves problem after problem, each with a new shape and a new function."""
    table = Table(["problems", "memory mappings", "resident memory"])
    for solved, mappings, resident in in_process("-m", "benchmarks.endurance", count)[1]:
        table.rows.append([solved, f"{mappings:,}", f"{resident / 1e9:.2f} GB"])
    return table


def _solve_many(count):
    for i in range(1, count + 1):
        held = jf.Constraint(lambda u, i=i: jnp.sum(u**2) / i, at_most=1)
        jf.solve(dense_problem(2, 1, 20 + i).replace(constraints=[held]), "lbfgs", max_steps=3)
        if i == 1 or i % 25 == 0:
            mappings = Path("/proc/self/maps").read_text().count("\n")
            yield i, mappings, psutil.Process().memory_info().rss


def stopping():
    """The longest time between two chances to stop, and how late `max_time` ends a solve."""
    table = Table(["problem", "longest wait", "past max_time = 1"])
    for name in ("cavity", "broadband", "atom-chain"):
        with warnings.catch_warnings(action="ignore", category=jf.Notice):
            problem = jf.load_problem(name)
        jf.solve(problem, max_time=10)
        marks = [time.perf_counter()]
        seconds, _ = timed(
            lambda p=problem, m=marks: jf.solve(
                p, max_time=1, progress=lambda _: m.append(time.perf_counter())
            )
        )
        table.rows.append([name, duration(np.diff(marks).max()), duration(max(seconds - 1, 0))])
    return table


if __name__ == "__main__":
    print(json.dumps(list(_solve_many(int(sys.argv[1])))))
