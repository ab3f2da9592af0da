"""The Bell problem: one step, one solve, one whole process and one lane of a sweep."""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxflow as jf
from benchmarks.timing import Table, duration, in_process, in_turns, timed, times

GAP = 1e-8


def arrays(problem):
    return {
        "drift": problem.system.drift,
        "operator": problem.system.controls[0].operator,
        "initial": problem.objective.initial,
        "target": problem.objective.target,
        "widths": problem.grid.widths,
        "guess": problem.guess,
    }


def baseline(problem):
    """J with `jax.scipy.linalg.expm` inside the scan."""
    drift, operator, initial, target, widths, _ = arrays(problem).values()

    def step(state, slot):
        return jax.scipy.linalg.expm(-1j * slot[1] * (drift + slot[0] * operator)) @ state, None

    return lambda u: abs(jnp.vdot(target, jax.lax.scan(step, initial, (u[0], widths))[0])) ** 2


def with_dynamiqs(problem):
    import dynamiqs as dq

    dq.set_precision("double")
    drift, operator, initial, target, *_ = arrays(problem).values()
    edges = problem.grid.edges

    def value(u):
        hamiltonian = dq.constant(drift) + dq.pwc(edges, u[0], operator)
        result = dq.sesolve(hamiltonian, initial[:, None], edges[[0, -1]], method=dq.method.Expm())
        return abs(jnp.vdot(target, result.final_state.to_jax()[:, 0])) ** 2

    return value


def step():
    """One whole flow step, against J and its gradient alone by other means."""
    problem, steps, method = jf.load_problem("bell"), 100, jf.Flow(eps=1e-2, step=1e-7)
    peers = {"expm in the scan (the baseline)": baseline(problem)}
    if find_spec("dynamiqs"):
        peers["dynamiqs"] = with_dynamiqs(problem)
    calls = [
        partial(_waited, jax.jit(jax.value_and_grad(f)), problem.guess) for f in peers.values()
    ]
    (first, warm, run), *others = in_turns(
        [lambda: jf.solve(problem, method, max_steps=steps), *calls], 8
    )
    assert (run.steps, run.rejected) == (steps, 0)

    ours, exact = warm / steps, problem.gradient(kind="adjoint") * problem.grid.widths
    table = Table(["what", "compile", "warm", "over one flow step", "J against jaxflow's"])
    table.rows.append(
        ["jaxflow, one whole flow step", duration(first - warm), duration(ours), "", ""]
    )
    for name, (first, warm, (value, slope)) in zip(peers, others, strict=True):
        np.testing.assert_allclose(slope, exact, rtol=0, atol=1e-6 * np.abs(exact).max())
        error = f"{abs(value - run.history.objective[0]):.0e}"
        table.rows.append([name, duration(first - warm), duration(warm), times(warm / ours), error])
        table.ratios[f"flow step, against {name}"] = warm / ours
    return table


def _waited(function, argument):
    return jax.block_until_ready(function(argument))


def quality(problem, pulse):
    result = problem.evaluate(pulse)
    return [f"{1 - result.objective:.0e}", f"{max(c.error for c in result.constraints):.0e}"]


def solve():
    """Time to 1 − J ≤ 1e-8."""
    from benchmarks import general, grape

    problem = jf.load_problem("bell")
    table = Table(["solver", "compile", "warm", "over jaxflow", "1 − J", "constraint error"])
    scaled = general.Scaled(problem)
    compiling = duration(timed(lambda: scaled.objective(scaled.start))[0])
    (first, ours, pulse), by_grape, by_ipopt = in_turns(
        [
            lambda: jf.solve(problem, target=1 - GAP).pulse,
            lambda: grape.solve(**arrays(problem)),
            lambda: general.ipopt(problem, GAP),
        ],
        20,
    )
    table.rows.append(
        ["jaxflow", duration(first - ours), duration(ours), "", *quality(problem, pulse)]
    )
    for name, compiles, (_, warm, pulse) in [
        ("GRAPE (qutip-qtrl)", "none", by_grape),
        ("Ipopt", compiling, by_ipopt),
    ]:
        table.rows.append(
            [name, compiles, duration(warm), times(warm / ours), *quality(problem, pulse)]
        )
        table.ratios[f"bell to 1e-8, against {name}"] = warm / ours
    warm, pulse = timed(lambda: general.slsqp(problem, GAP, seconds=30))
    table.rows.append(
        ["SLSQP, given 30 s", compiling, duration(warm), "", *quality(problem, pulse)]
    )
    return table


def process():
    """The same as a whole process, with imports and compiling."""
    problem = jf.load_problem("bell")
    seconds = {"GRAPE (qutip-qtrl)": [], "jaxflow, empty cache": [], "jaxflow, filled cache": []}
    errors = {}
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            np.savez(saved := Path(folder, "bell.npz"), **arrays(problem))
            took, pulse = in_process("-m", "benchmarks.grape", saved)
            seconds["GRAPE (qutip-qtrl)"].append(took)
            errors["GRAPE (qutip-qtrl)"] = quality(problem, pulse)
            for name in list(seconds)[1:]:
                command = ["solve", "bell", "--target", 1 - GAP, "--no-plot", "--json", "--force"]
                out = Path(folder, "run")
                cache = {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
                took, _ = in_process("-m", "jaxflow", *command, "--out", out, **cache)
                seconds[name].append(took)
                errors[name] = quality(problem, jf.load(out).pulse)
    table = Table(["process", "time", "GRAPE's over this", "1 − J", "constraint error"])
    for name, took in seconds.items():
        ratio = min(seconds["GRAPE (qutip-qtrl)"]) / min(took)
        table.rows.append([name, duration(min(took)), times(ratio), *errors[name]])
        if name.startswith("jaxflow"):
            table.ratios[f"whole process, {name[9:]}, against GRAPE"] = ratio
    return table


def lanes():
    """A lane of a 200-lane sweep, against the same run alone."""
    problem = jf.load_problem("bell")
    axes = {"eps": np.geomspace(1e-5, 1e-2, 20), "step": np.linspace(5e-7, 1e-6, 10)}
    table = Table(["200 lanes of", "compile", "a lane", "a single run", "lane over single"])
    for name, many, alone in [
        (
            "the flow to J = 0.99, over ε and Δs",
            lambda: jf.sweep(problem, target=0.99, **axes),
            lambda run: jf.solve(problem, run.method, target=0.99),
        ),
        (
            "the same with `batch=20`",
            lambda: jf.sweep(problem, target=0.99, batch=20, **axes),
            lambda run: jf.solve(problem, run.method, target=0.99),
        ),
        (
            "the default solver, over seeds",
            lambda: jf.sweep(problem, seed=range(200)),
            lambda run: jf.solve(problem, seed=run.settings.seed),
        ),
    ]:
        first, runs = timed(many)
        (_, warm, _), (_, single, _) = in_turns([many, partial(_each, alone, runs)], 10)
        each = [duration(total / len(runs)) for total in (warm, single)]
        table.rows.append([name, duration(first - warm), *each, f"{warm / single:.2f}"])
    return table


def _each(function, runs):
    return [function(run) for run in runs]
