"""Other libraries on a jaxflow problem, from the same guess and within the same bounds.

Each is stopped at its first iteration after `patience` seconds. It returns its seconds, without
compiling, and its pulse; or None if it does not apply.
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxflow as jf
from benchmarks import grape
from benchmarks.timing import timed

# Beyond this dimension, dense exponentials are slower than an integrator on sparse operators.
LARGE = 100


def columns(problem):
    """The initial states and their targets."""
    objective = problem.objective
    if not isinstance(objective, jf.Gate):
        return objective.initial[:, None], objective.target[:, None]
    initial = np.eye(problem.system.dimension)[:, objective.subspace or slice(None)]
    return initial, initial @ objective.target


def operators(problem):
    return np.array([drive.operator for drive in problem.system.controls])


def by_qtrl(problem, goal, patience):
    if problem.ensemble or problem.system.jumps:
        return None
    low, high = (side.tolist() if np.isfinite(side).all() else None for side in problem.bounds.T)
    search = grape.optimiser(
        problem.system.drift,
        operators(problem),
        *columns(problem),
        problem.grid.widths,
        amp_lbound=low,
        amp_ubound=high,
        fid_err_targ=1 - np.sqrt(1 - goal),
        max_wall_time=patience,
        max_iter=10**6,
    )
    search.dynamics.initialize_controls(problem.guess.T.copy())
    return timed(lambda: search.run_optimization().final_amps.T)


def _dynamiqs_gap(problem):
    """1 − J, by exponentials or, for a large system, by its default integrator."""
    import dynamiqs as dq

    dq.set_precision("double")
    system, edges, (initial, target) = problem.system, problem.grid.edges, columns(problem)
    members, large = problem.ensemble or [jf.Member()], system.dimension > LARGE
    drifts = np.array([system.drift if m.drift is None else m.drift for m in members])
    scales = np.array([m.control_scale for m in members])[:, None]
    layout = dq.dia if large else dq.dense
    method = dq.method.Tsit5(max_steps=10**6) if large else dq.method.Expm()
    options = {"method": method, "progress_meter": False}
    drift, *terms = (dq.asqarray(h, layout=layout) for h in (drifts, *operators(problem)))

    def gap(pulse):
        h = dq.constant(drift)
        for u, operator in zip(pulse, terms, strict=True):
            h += dq.pwc(edges, scales * u, operator)
        if system.jumps:
            total = dq.mepropagator(h, list(system.jumps), edges[[0, -1]], **options)
            start, end = np.kron(initial.conj(), initial), np.kron(target.conj(), target)
            overlap = jnp.vdot(end, total.final_propagator.to_jax()[0] @ start).real
            return 1 - overlap / initial.shape[1] ** 2
        if large:
            final = dq.sesolve(h, initial, edges[[0, -1]], **options).final_state.to_jax()
        else:
            final = (
                dq.sepropagator(h, edges[[0, -1]], **options).final_propagator.to_jax() @ initial
            )
        return 1 - jnp.mean(abs(jnp.sum(target.conj() * final, (-2, -1)) / initial.shape[1]) ** 2)

    return gap


def by_dynamiqs(problem, goal, patience):
    """With SciPy's L-BFGS-B, on controls scaled to order 1."""
    gap, scale, shape = _dynamiqs_gap(problem), abs(problem.guess).max(), problem.guess.shape
    both = jax.jit(jax.value_and_grad(lambda x: gap(scale * x.reshape(shape))))
    start = problem.guess.ravel() / scale
    np.testing.assert_allclose(both(start)[0], 1 - problem.evaluate().objective, atol=1e-4)
    until = time.perf_counter() + patience

    def stop(intermediate_result):
        if intermediate_result.fun <= goal or time.perf_counter() > until:
            raise StopIteration

    seconds, found = timed(
        lambda: minimize(
            lambda x: jax.tree.map(np.asarray, both(x)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=problem.bounds.repeat(shape[1], 0) / scale,
            callback=stop,
            options={"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
        )
    )
    return seconds, np.clip(scale * found.x.reshape(shape), *problem.bounds.T[..., None])


def by_krotov(problem, goal, patience):
    """It needs QuTiP 4, and so a Python of its own. It has no bounds."""
    python = os.environ.get("KROTOV_PYTHON")
    if not python or np.isfinite(problem.bounds).any() or problem.ensemble or problem.system.jumps:
        return None
    initial, target = columns(problem)
    given = {"drift": problem.system.drift, "operators": operators(problem), "guess": problem.guess}
    given |= {"initial": initial, "target": target, "edges": problem.grid.edges}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "problem.npz"), goal=goal, patience=patience, **given)
        command = [python, Path(__file__).with_name("with_krotov.py"), file]
        seconds, pulse = json.loads(
            subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
        )
    return seconds, np.array(pulse)


PEERS = {"qutip-qtrl": by_qtrl, "dynamiqs": by_dynamiqs, "krotov": by_krotov}


def likeliest_first(problem):
    """The peers' names. Only dynamiqs has an integrator."""
    is_large = problem.system.dimension > LARGE
    return sorted(PEERS, key=lambda name: is_large and name != "dynamiqs")
