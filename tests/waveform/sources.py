"""Each source of time dependence within a slot, stated to jaxflow and to the ODE solver."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import jaxflow as jf
from tests import replay
from tests.replay import LOWER, X, Y, Z

DRIFT = 0.6 * Z
JUMP = 0.3 * LOWER
TARGET = np.array([1, 1j]) / 2**0.5
PULSE = np.array([0.9, -0.4, 1.3, 0.5, -0.8, 0.7])
DIRECTION = np.cos(np.arange(6) ** 2)
TABLE = np.array([0.05, 0.2, 0.45, 0.9]), np.array([0, 0.7, 1.1, 0.95])
UNEVEN = np.array([0, 0.3, 1, 1.2, 2, 2.4, 3])


def ringing(t):
    return 1 - 0.8 * np.exp(-t / 0.3) * np.cos(5 * t)


def delayed(t):
    return np.where(t < 0.17, 0, -np.expm1(-(t - 0.17) / 0.2))


def measured(t):
    return np.interp(t, *TABLE, left=0)


def low_pass(t):
    return -np.expm1(-t / 0.25)


def modulation(t):
    return 2 * np.cos(4 * np.pi * t + 0.3)  # Once a slot.


@dataclass(frozen=True)
class Source:
    """`coefficient(grid, samples)` is what multiplies X/2, as a function of time."""

    grid: Callable
    coefficient: Callable
    drive: dict = field(default_factory=dict)
    system: dict = field(default_factory=dict)
    varying: Callable = lambda t: 0
    kinks: tuple = ()

    def problem(self, substeps="auto", is_open=False, **changes):
        arguments = {"drift": DRIFT, "controls": [jf.Drive(X / 2, **self.drive)]} | self.system
        system = jf.System(**arguments, jumps=[JUMP] * is_open)
        stated = {"objective": jf.StateTransfer([1, 0], TARGET), "guess": PULSE} | changes
        return jf.Problem(system=system, grid=self.grid(substeps=substeps), **stated)

    def breaks(self):
        grid = self.grid()
        end = grid.stop + grid.tail
        kinks = np.add.outer(grid.edges, self.kinks).clip(max=end)
        return replay.breaks_of(grid.edges, grid.times, kinks, end)

    def hamiltonian(self, samples):
        coefficient = self.coefficient(self.grid(), samples)
        return lambda t: DRIFT + self.varying(t) + coefficient(t) * X / 2

    def objective(self, samples, is_open=False):
        initial = np.diag([1, 0])
        jumps = [JUMP * is_open]
        final = replay.densities(self.hamiltonian(samples), jumps, initial, self.breaks())[-1]
        return (TARGET.conj() @ final @ TARGET).real


def slots(**options):
    return jf.Grid.slots(0, 3, 6, **options)


def clock(tail):
    return lambda **options: jf.Grid.samples(2, 6, tail, **options)


def nodes(interpolation, tail=0):
    return lambda **options: jf.Grid.nodes(1, 4, 6, interpolation, tail=tail, **options)


def held(grid, samples):
    return replay.held(samples, grid.edges)


def linear(grid, samples):
    return lambda t: np.interp(t, grid.times, samples, left=0, right=0)


def cubic(grid, samples):
    spline = CubicSpline(grid.times, samples)
    return lambda t: spline(t) * (t <= grid.stop)


def behind(response, function=lambda y: y):
    def coefficient(grid, samples):
        arriving = replay.through(response, samples, grid.edges)
        return lambda t: function(arriving(t))

    return coefficient


def cubic_behind_a_filter(grid, samples):
    """τ dy/dt = u − y is solved by u − τu′ + τ²u″ − τ³u‴ in each piece, plus a decaying rest."""
    spline = CubicSpline(grid.times, samples)
    pieces = [np.poly1d(column) for column in spline.c.T] + [np.poly1d(0)]
    steady = [sum((-0.25) ** k * p.deriv(k) for k in range(4)) for p in pieces]
    rests = [-steady[0](0)]
    for k, width in enumerate(np.diff(grid.times)):
        rests.append(steady[k](width) + rests[k] * np.exp(-width / 0.25) - steady[k + 1](0))

    def arriving(t):
        k = np.searchsorted(grid.times, t, "right") - 1
        since = t - grid.times[k]
        return steady[k](since) + rests[k] * np.exp(-since / 0.25)

    return arriving


def linear_behind_a_table(grid, samples):
    slopes = np.diff(samples) / np.diff(grid.times)
    bends = np.diff(np.r_[0, slopes, 0])

    def ramp_response(t):
        return quad(measured, 0, t, points=TABLE[0][TABLE[0] < t])[0] if t > 0 else 0

    def arriving(t):
        ends = samples[0] * measured(t - grid.start) - samples[-1] * measured(t - grid.stop)
        return ends + sum(b * ramp_response(t - n) for b, n in zip(bends, grid.times, strict=True))

    return arriving


def on_a_carrier(grid, samples):
    return lambda t: held(grid, samples)(t) * np.cos(7 * t)


def rotating(t):
    return np.cos(3 * t) * Y + np.sin(3 * t) * Z


FILTER = {"time_constant": 0.25}
SOURCES = {
    "linear": Source(nodes("linear"), linear),
    "cubic with a tail": Source(nodes("cubic", 0.7), cubic),
    "filter": Source(slots, behind(low_pass), FILTER),
    "filter on held nodes": Source(nodes("hold", 0.5), behind(low_pass), FILTER),
    "filter on uneven slots": Source(
        lambda **options: jf.Grid(UNEVEN, tail=0.8, **options), behind(low_pass), FILTER
    ),
    "cubic behind a filter": Source(nodes("cubic", 1.0), cubic_behind_a_filter, FILTER),
    "ringing line": Source(clock(1.2), behind(ringing), {"response": ringing}),
    "delayed line": Source(clock(1), behind(delayed), {"response": delayed}, kinks=(0.17,)),
    "measured line and a function": Source(
        clock(1.2),
        behind(measured, np.tanh),
        {"response": TABLE, "function": jnp.tanh},
        kinks=tuple(TABLE[0]),
    ),
    "term of the drift": Source(
        clock(0.4),
        held,
        system={"drift": [DRIFT, [Z, modulation]]},
        varying=lambda t: modulation(t) * Z,
    ),
    "drift as a function": Source(
        slots, held, system={"drift": lambda t: DRIFT + rotating(t)}, varying=rotating
    ),
    "carrier": Source(
        slots, on_a_carrier, system={"coefficients": lambda u, t: u * jnp.cos(7 * t)}
    ),
}
LINEAR_BEHIND_A_TABLE = replace(
    SOURCES["linear"], coefficient=linear_behind_a_table, drive={"response": TABLE}
)
