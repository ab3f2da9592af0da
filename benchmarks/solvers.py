"""The methods against each other, and the default against SLSQP on random problems."""

import numpy as np

import jaxflow as jf
from benchmarks import general
from benchmarks.timing import Table, duration, timed
from tests.random_problems import random_problem

METHODS = {
    "`Auto()`": jf.Auto(),
    "`GaussNewton()`": jf.GaussNewton(),
    "`LBFGS()`": jf.LBFGS(),
    '`Optax("adam")`': jf.Optax("adam"),
    '`Flow(step="curvature", scaled=True, restore=True)`': jf.Flow(
        step="curvature", scaled=True, restore=True
    ),
    "`Flow(eps=1e-2, step=1e-6)`": jf.Flow(eps=1e-2, step=1e-6),
}


def methods():
    """Every method with its defaults, for up to 1000 steps."""
    table = Table(["problem", "method", "status", "steps", "1 − J", "constraint error", "warm"])
    for name in ("bell", "bell-100"):
        problem = jf.load_problem(name)
        for label, method in METHODS.items():
            warm, run = [timed(lambda: jf.solve(problem, method)) for _ in range(2)][1]  # noqa: B023
            errors = [1 - run.objective, max(c.error for c in run.constraints)]
            result = [run.status, run.steps, *(f"{error:.1e}" for error in errors)]
            table.rows.append([f"`{name}`", label, *result, duration(warm)])
    return table


def random():
    """100 random problems. Solved means 1 − J ≤ 1e-10 with every constraint within 1e-8."""
    table = Table(["solver", "time × 1", "time × 1e-9", "time × 1e6", "median warm time"])
    for name, solver in {
        "jaxflow": lambda problem: jf.solve(problem).pulse,
        "jaxflow, `GaussNewton()` alone": lambda problem: jf.solve(problem, jf.GaussNewton()).pulse,
        "SLSQP": lambda problem: general.slsqp(problem, 1e-11, seconds=5),
    }.items():
        counts, seconds = [], []
        for unit in (1, 1e-9, 1e6):
            solved = 0
            for problem in (random_problem(seed, unit) for seed in range(100)):
                took, pulse = timed(lambda: solver(problem))  # noqa: B023
                seconds.append(took)
                solved += _is_solved(problem, pulse)
            counts.append(solved)
        table.rows.append([name, *counts, duration(np.median(seconds))])
    return table


def _is_solved(problem, pulse):
    try:
        result = problem.evaluate(pulse)
    except jf.InputError:  # The search ran away.
        return False
    return 1 - result.objective <= 1e-10 and max(c.error for c in result.constraints) <= 1e-8
