"""Wave packets beside matrices and a plain split operator; a large condensate; the ε² rate."""

import itertools
import json
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxflow as jf
from benchmarks.timing import Table, duration, in_process, in_turns, peak_memory, timed, times
from jaxflow.files.problems.loading import read_problem_file
from tests.stepped.reference import kinetic_matrix

X = np.linspace(0.8, 8.8, 256, endpoint=False)
MASS = 1728.5
WELL = 0.1994 * np.expm1(-1.189 * (X - 1.821)) ** 2
DIPOLE = 3.088 * X * np.exp(-X / 0.6)
GRID = jf.Grid.slots(0, 20_000, 2000)
ACCURACY = 1e-6


def morse():
    """One gradient for OH as a Morse oscillator, on 256 points and 2,000 slots, with J to 1e-6."""
    system = jf.Wavepacket(X, MASS, lambda x, u, t: WELL - u[0] * DIPOLE)
    energies, kets = system.eigenstates(2)
    pulse = 0.02 * np.sin(np.pi * GRID.times / GRID.stop) ** 2
    pulse = pulse[None] * np.cos((energies[1] - energies[0]) * GRID.times)
    ours = jf.Problem(system=system, grid=GRID, objective=jf.StateTransfer(*kets), guess=pulse)
    dense = ours.replace(
        system=jf.System(kinetic_matrix(X, MASS) + np.diag(WELL), [-np.diag(DIPOLE)])
    )
    exact = dense.evaluate().objective

    # Its error falls as the square of the substep, so one trial tells how many it needs.
    trial = abs(split_operator(kets, 16, pulse) - exact)
    substeps = int(np.ceil(16 * np.sqrt(trial / ACCURACY)))
    plain = jax.jit(jax.value_and_grad(partial(split_operator, kets, substeps)))
    compiled = jax.jit(jax.value_and_grad(ours.value))
    others = (pulse * (1 + 1e-12 * n) for n in itertools.count())  # Each must settle anew.
    contenders = {
        "`Wavepacket`, as in a solve": (lambda: compiled(pulse), compiled(pulse)[0]),
        "the same with its check of the substeps": (
            lambda: ours.gradient(next(others)),
            ours.value(pulse),
        ),
        "dense matrices": (dense.gradient, exact),
        f"second order, {substeps} substeps": (lambda: plain(pulse), plain(pulse)[0]),
    }
    runs = in_turns([lambda f=f: jax.block_until_ready(f()) for f, _ in contenders.values()], 60)
    table = Table(["by", "gradient", "over the first", "J is off by"])
    for (name, (_, value)), (_, warm, _) in zip(contenders.items(), runs, strict=True):
        table.rows.append(
            [name, duration(warm), times(warm / runs[0][1]), f"{abs(value - exact):.0e}"]
        )
    table.ratios["Morse: dense matrices"] = runs[2][1] / runs[0][1]
    table.ratios["Morse: second-order split operator"] = runs[3][1] / runs[0][1]
    return table


def split_operator(kets, substeps, pulse):
    """Strang's splitting in plain JAX. It too keeps one state for each slot."""
    width = GRID.widths[0] / substeps
    flight = np.exp(-0.5j * width * (2 * np.pi * np.fft.fftfreq(len(X), X[1] - X[0])) ** 2 / MASS)

    @jax.checkpoint
    def slot(psi, u):
        kick = jnp.exp(-0.5j * width * (WELL - u * DIPOLE))

        def substep(psi, _):
            return kick * jnp.fft.ifft(flight * jnp.fft.fft(kick * psi)), None

        return jax.lax.scan(substep, psi, length=substeps)[0], None

    return abs(kets[1] @ jax.lax.scan(slot, kets[0] + 0j, pulse[0])[0]) ** 2


def condensate():
    """Five steps of the default solver for a condensate on 128 × 128 points, with 200 slots."""
    _, found = in_process("-m", "benchmarks.packets")
    return Table(list(found), [list(found.values())])


def _carry_a_condensate():
    axis = np.linspace(-10, 10, 128, endpoint=False)
    system = jf.Wavepacket(
        (axis, axis), 1, lambda r, u, t: ((r[0] - u[0]) ** 2 + r[1] ** 2) / 2, 50
    )
    searching, (_, (ground,)) = timed(system.eigenstates)
    problem = jf.Problem(
        system=system,
        grid=jf.Grid.slots(0, 4, 200),
        objective=jf.StateTransfer(ground, system.eigenstates(u=[1])[1][0]),
        guess=lambda t: t / 4,
    )
    solving, solution = timed(partial(jf.solve, problem, max_steps=5))
    return {
        "ground state": duration(searching),
        "solve": duration(solving),
        "J": f"{solution.history.objective[0]:.4f} to {solution.objective:.6f}",
        "substeps": solution.substeps,
        "peak memory": f"{peak_memory() / 1e9:.2f} GB",
    }


def rate():
    """The distance to the run with ε = 0 after ten steps of the flow, on the example condensate."""
    example, _ = read_problem_file("condensate")
    problem = example.replace(bounds=None, constraints=[jf.Area(), jf.Fluence()])
    eps = [0, *np.geomspace(1e-5, 1e-2, 7)]
    runs = jf.sweep(problem, jf.Flow(step=0.02, shrink=None), eps=eps, max_steps=10, tol=0)
    found = jf.analysis.convergence(runs)
    values = runs.runs[0].history.objective[[0, -1]]
    row = [
        f"{values[0]:.3f} to {values[1]:.3f}",
        found.fitted.sum(),
        f"{found.slope:.4f}",
        f"{found.prefactor:.3g}",
    ]
    return Table(["J", "values of ε", "slope", "distance/ε²"], [row])


if __name__ == "__main__":
    json.dump(_carry_a_condensate(), sys.stdout)
