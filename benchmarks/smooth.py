"""Pulses in continuous time: what a spline and a line cost, and four published swap gates."""

import os
import sys
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline, CubicSpline

import jaxflow as jf
from benchmarks.timing import Table, duration, in_turns, timed
from tests import replay

CYCLE = 2 * np.pi
KERR = 0.22 * CYCLE  # in rad/ns, as all frequencies here
MOST = 0.009 * CYCLE
# The cubic through so many nodes follows a period of the fastest carrier.
NODES_PER_PERIOD = 6
# The top level's population is held by its norm of this order over time, which bounds its peak.
NORM_ORDER = 64
# The states are read at the slots' edges, and the population may be this much higher between them.
ROOM = 1.03
MAX_STEPS = 300
# The first solve and the cap need no more. The J that is reported has as many as it needs.
ROUGH_SUBSTEPS = 4


class Swap(NamedTuple):
    """The levels 0 and d of a transmon with d + 2, with the published figures."""

    d: int
    nanoseconds: float
    parameters: int
    infidelity: float
    population: float
    seconds: float

    @property
    def gate(self):
        return np.eye(self.d + 1)[[self.d, *range(1, self.d), 0]]

    @property
    def operators(self):
        lower = np.diag(np.sqrt(np.arange(1, self.d + 2)), 1)
        drift = -KERR / 2 * lower.T @ lower.T @ lower @ lower
        return drift, lower + lower.T, 1j * (lower - lower.T)


# Petersson, Garcia, Copeland, Rydin and DuBois, arXiv:2001.01013, tables 2 to 5.
SWAPS = [
    Swap(3, 140, 60, 2.71e-5, 1.92e-3, 55),
    Swap(4, 215, 80, 4.91e-5, 1.23e-3, 151),
    Swap(5, 265, 100, 4.95e-5, 1.25e-3, 291),
    Swap(6, 425, 240, 7.41e-6, 4.41e-3, 1255),
]


def smooth():
    """`bell` as a staircase and as a cubic spline, each replayed as that spline by SciPy."""
    problems = {name: jf.load_problem(name) for name in ("bell", "bell-smooth")}
    runs = in_turns([partial(jf.solve, problem) for problem in problems.values()], 10)
    header = ["problem", "substeps", "first call", "warm", "over `bell`", "1 − J", "as a spline"]
    table = Table(header)
    for name, (first, warm, solution) in zip(problems, runs, strict=True):
        gaps = (f"{max(0, 1 - j):.0e}" for j in (solution.objective, as_a_spline(solution)))
        times = duration(first), duration(warm), f"{warm / runs[0][1]:.1f}"
        table.rows.append([f"`{name}`", solution.substeps, *times, *gaps])
    return table


def as_a_spline(solution):
    system = solution.problem.system
    times = solution.grid.times
    field = CubicSpline(times, solution.pulse[0])
    dipole = system.controls[0].operator
    return (
        abs(replay.kets(lambda t: system.drift + field(t) * dipole, [1, 0, 0], times)[-1, 1]) ** 2
    )


def swaps():
    """Quadratic splines on carriers, under a hard cap on the top level, replayed by SciPy."""
    chosen = os.environ.get("SWAPS", "3456")
    header = ["d", "parameters", "1 − J", "published", "top level", "its cap", "largest p or q"]
    table = Table([*header, "steps", "time", "published time"])
    for swap in (swap for swap in SWAPS if str(swap.d) in chosen):
        seconds, solution = timed(partial(solved, swap))
        infidelity, population, largest = replayed(swap, solution)
        figures = (infidelity, swap.infidelity, population, swap.population)
        row = [swap.d, solution.variables.size, *(f"{figure:.2e}" for figure in figures)]
        row += [f"{largest / CYCLE * 1e3:.2f} MHz", solution.steps, duration(seconds)]
        table.rows.append([*row, f"{swap.seconds:,} s"])
        print(*table.rows[-1], sep=" | ", file=sys.stderr, flush=True)
    return table


def solved(swap):
    """First without the cap, since a cap on the states is dear. Then with it, from there."""
    rough = stated(swap, ROUGH_SUBSTEPS)
    near = jf.solve(rough, target=1 - 100 * swap.infidelity, max_steps=MAX_STEPS)
    capped = stated(swap, "auto").replace(guess=near, constraints=[cap(swap, rough)])
    return jf.solve(capped, target=1 - swap.infidelity / 2, max_steps=MAX_STEPS)


def stated(swap, substeps):
    """p + iq has a complex spline on the frequency of each transition that the gate needs."""
    carriers = -KERR * np.arange(swap.d)
    count = swap.parameters // (2 * swap.d)
    nodes = round(NODES_PER_PERIOD * swap.nanoseconds * -carriers[-1] / CYCLE)
    grid = jf.Grid.nodes(0, swap.nanoseconds, nodes, "cubic", substeps=substeps)
    knots = swap.nanoseconds / (count - 2) * np.arange(-2, count + 1)
    splines = BSpline.design_matrix(grid.times, knots, 2, extrapolate=True).toarray()

    def waveform(weights, t):
        envelopes = splines @ (weights[0] + 1j * weights[1])
        field = (envelopes * jnp.exp(1j * t[:, None] * carriers)).sum(1)
        return jnp.stack([field.real, field.imag])

    start = np.random.default_rng(0).uniform(-0.1, 0.1, (2, count, swap.d)) * MOST
    drift, *controls = swap.operators
    return jf.Problem(
        system=jf.System(drift, controls),
        grid=grid,
        objective=jf.Gate(swap.gate, range(swap.d + 1)),
        guess=jf.Ansatz(waveform, start),
        bounds=(-MOST / ROOM, MOST / ROOM),
    )


def cap(swap, problem):
    """On the top level's population, at any time and from any of the gate's levels."""
    starts = np.eye(swap.d + 2)[:-1]

    def peak(pulse):
        top = jax.vmap(lambda start: problem.states(pulse, start)[1:, -1])(starts)
        logarithms = jnp.log(top.real**2 + top.imag**2 + 1e-30)
        return jax.nn.logsumexp(NORM_ORDER * logarithms) / NORM_ORDER

    return jf.Constraint(peak, at_most=np.log(swap.population / ROOM), name="log of the top level")


def replayed(swap, solution):
    """The infidelity, and the peaks of the top level and of the controls, between the nodes too."""
    drift, along_p, along_q = swap.operators
    field = CubicSpline(solution.grid.times, solution.pulse.T)

    def hamiltonian(t):
        p, q = field(t)
        return drift + p * along_p + q * along_q

    times = solution.grid.refined(3).times
    path = replay.kets(hamiltonian, np.eye(swap.d + 2)[:, :-1], times, tolerance=1e-10)
    overlap = np.trace(swap.gate.T @ path[-1, :-1]) / (swap.d + 1)
    largest = abs(field(solution.grid.refined(16).times)).max()
    return 1 - abs(overlap) ** 2, (abs(path[:, -1]) ** 2).max(), largest


def line():
    """One gradient of a qubit behind a measured line, at two substeps, as the samples grow."""
    response = np.linspace(0, 20, 201), 1 - np.exp(-np.linspace(0, 20, 201))
    system = jf.System(replay.Z / 2, [jf.Drive(replay.X / 2, response=response)])
    counts = 1_000, 10_000, 100_000
    gradients = [
        jf.Problem(
            system=system,
            grid=jf.Grid.samples(2.4, count, tail=5, substeps=2),
            objective=jf.StateTransfer([1, 0], [0, 1]),
            guess=0.1,
        ).gradient
        for count in counts
    ]
    each = [
        warm / count for count, (_, warm, _) in zip(counts, in_turns(gradients, 3), strict=True)
    ]
    table = Table(["samples", "for each sample", "over that of 1,000"])
    for count, seconds in zip(counts, each, strict=True):
        table.rows.append([f"{count:,}", duration(seconds), f"{seconds / each[0]:.1f}"])
    return table
