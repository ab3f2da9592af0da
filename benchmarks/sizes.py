"""Larger systems: the gradient against qutip-qtrl, and growth in slots and lanes."""

import json
import sys

import jax
import numpy as np
from scipy.linalg import expm

import jaxflow as jf
from benchmarks.timing import (
    Table,
    duration,
    in_process,
    in_turns,
    one_blas_thread,
    peak_memory,
    timed,
    times,
)
from tests.reference import hermitian


def dense_problem(d, controls, slots, gate=False):
    """Dense random operators of norm 1, controls in [−1, 1], and slots 0.2 wide."""
    random = np.random.default_rng(d)
    drift, *operators = (hermitian(random, d) for _ in range(1 + controls))
    target = expm(3j * hermitian(random, d))
    return jf.Problem(
        system=jf.System(drift, operators),
        grid=jf.Grid.slots(0, 0.2 * slots, slots),
        objective=jf.Gate(target) if gate else jf.StateTransfer(np.eye(d)[0], target[:, 0]),
        constraints=[jf.Fluence(control="all"), jf.Area(control=0)],
        guess=random.uniform(-1, 1, (controls, slots)),
    )


def gradient():
    """J and its gradient on 200 slots."""
    from benchmarks import grape

    table = Table(["problem", "compile", "jaxflow", "qutip-qtrl", "ratio", "error in J"])
    cases = [(d, k, False) for d in (3, 8, 32, 128) for k in (2, 4)]
    for d, controls, gate in cases + [(d, k, True) for d in (4, 16) for k in (2, 4)]:
        with one_blas_thread():
            table.rows.append(_gradient_row(grape, table, d, controls, gate))
    return table


def _gradient_row(grape, table, d, controls, gate):
    problem = dense_problem(d, controls, 200, gate)
    system, guess, target = problem.system, problem.guess, problem.objective.target
    operators = [drive.operator for drive in system.controls]
    initial = np.eye(d) if gate else problem.objective.initial

    compiled = jax.jit(jax.value_and_grad(problem.value))
    dynamics = grape.optimiser(
        system.drift, operators, initial, target, problem.grid.widths
    ).dynamics
    dynamics.initialize_controls(guess.T.copy())
    (first, ours, (value, slope)), (_, theirs, (_, their_slope)) = in_turns(
        [
            lambda: jax.block_until_ready(compiled(guess)),
            lambda: grape.value_and_gradient(dynamics, guess),
        ],
        2,
    )
    np.testing.assert_allclose(slope, their_slope, rtol=0, atol=1e-8 * np.abs(slope).max())

    for coefficients in guess.T:
        initial = expm(-0.2j * (system.drift + np.tensordot(coefficients, operators, 1))) @ initial
    exact = abs(np.vdot(target, initial) / (d if gate else 1)) ** 2
    name = f"{'gate' if gate else 'state'}, d = {d}, {controls} controls"
    table.ratios[f"gradient, {name}"] = theirs / ours
    measured = [duration(seconds) for seconds in (first - ours, ours, theirs)]
    return [name, *measured, times(theirs / ours), f"{abs(value - exact):.0e}"]


def scale():
    """Three steps of the default solver, each size in a process of its own."""
    table = Table(["d", "controls", "slots", "lanes", "first call", "warm", "peak memory"])
    for size in [
        *((3, 1, slots, 1) for slots in (4000, 40_000, 100_000, 1_000_000)),
        (3, 3, 1_000_000, 1),
        *((512, 2, slots, 1) for slots in (100, 1000)),
        *((3, 1, 4000, lanes) for lanes in (200, 2000)),
    ]:
        _, (first, warm, peak) = in_process("-m", "benchmarks.sizes", *size)
        table.rows.append(
            [*(f"{n:,}" for n in size), duration(first), duration(warm), f"{peak / 1e9:.2f} GB"]
        )
    return table


def _measure(d, controls, slots, lanes):
    problem = dense_problem(d, controls, slots)

    def run():
        if lanes == 1:
            return jf.solve(problem, max_steps=3).steps
        return len(jf.sweep(problem, eps=np.linspace(0, 1, lanes), step=1e-4, max_steps=3))

    seconds = [timed(run)[0] for _ in range(2)]
    return [*seconds, peak_memory()]


if __name__ == "__main__":
    print(json.dumps(_measure(*map(int, sys.argv[1:]))))
