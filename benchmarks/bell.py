"""The Bell problem: one step, one solve, one whole process and one lane of a sweep."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxflow as jf
from benchmarks.timing import Table, duration, first_and_warm, in_process, timed, times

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
    problem, steps = jf.load_problem("bell"), 100
    method = jf.Flow(eps=1e-2, step=1e-7)
    first, warm, run = first_and_warm(lambda: jf.solve(problem, method, max_steps=steps), 4)
    assert (run.steps, run.rejected) == (steps, 0)
    ours = warm / steps
    table = Table(["what", "compile", "warm", "over one flow step", "error in J"])
    exact = problem.gradient(kind="adjoint") * problem.grid.widths
    table.rows.append(
        ["jaxflow, one whole flow step", duration(first - warm), duration(ours), "", ""]
    )
    for name, make in [
        ("`expm` in the scan (the baseline)", baseline),
        ("dynamiqs, `Expm`", with_dynamiqs),
    ]:
        try:
            compiled = jax.jit(jax.value_and_grad(make(problem)))
        except ImportError:
            table.rows.append([name, "not installed", "", "", ""])
            continue
        first, warm, (value, slope) = first_and_warm(
            lambda compiled=compiled: jax.block_until_ready(compiled(problem.guess))
        )
        np.testing.assert_allclose(slope, exact, rtol=0, atol=1e-6 * np.abs(exact).max())
        error = f"{abs(value - run.history.objective[0]):.0e}"
        table.rows.append([name, duration(first - warm), duration(warm), times(warm / ours), error])
        table.ratios[f"flow step, against {name.replace('`', '')}"] = warm / ours
    return table


def quality(problem, pulse):
    result = problem.evaluate(pulse)
    return [f"{1 - result.objective:.0e}", f"{max(c.error for c in result.constraints):.0e}"]


def solve():
    """Time to 1 − J ≤ 1e-8."""
    from benchmarks import general, grape

    problem = jf.load_problem("bell")
    table = Table(["solver", "compile", "warm", "over jaxflow", "1 − J", "constraint error"])
    first, ours, run = first_and_warm(lambda: jf.solve(problem, target=1 - GAP))
    table.rows.append(
        ["jaxflow", duration(first - ours), duration(ours), "", *quality(problem, run.pulse)]
    )
    scaled = general.Scaled(problem)
    compiling = duration(timed(lambda: scaled.objective(scaled.start))[0])
    for name, compiles, repeats, peer in [
        ("GRAPE (qutip-qtrl)", "none", 3, lambda: grape.solve(**arrays(problem))),
        ("Ipopt", compiling, 3, lambda: general.ipopt(problem, GAP)),
        ("SLSQP (SciPy)", compiling, 1, lambda: general.slsqp(problem, GAP)),
    ]:
        warm, pulse = min((timed(peer) for _ in range(repeats)), key=lambda result: result[0])
        table.rows.append(
            [name, compiles, duration(warm), times(warm / ours), *quality(problem, pulse)]
        )
        table.ratios[f"bell to 1e-8, against {name}"] = warm / ours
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
                out, cache = Path(folder, "run"), str(Path(folder, "cache"))
                took, _ = in_process(
                    "-m", "jaxflow", *command, "--out", out, JAX_COMPILATION_CACHE_DIR=cache
                )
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
            "the default solver, over seeds",
            lambda: jf.sweep(problem, seed=range(200)),
            lambda run: jf.solve(problem, seed=run.settings.seed),
        ),
    ]:
        first, warm, runs = first_and_warm(many, 4)
        alone(runs.runs[0])
        single = min(timed(lambda: [alone(r) for r in runs])[0] for _ in range(2))  # noqa: B023
        each = [duration(total / len(runs)) for total in (warm, single)]
        table.rows.append([name, duration(first - warm), *each, f"{warm / single:.2f}"])
    return table
