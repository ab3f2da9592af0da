"""The loss to noise beside the package filter_functions, and members with their own systems."""

import jax
import numpy as np

import jaxflow as jf
from benchmarks.timing import Table, duration, in_turns, one_blas_thread, timed, times
from jaxflow.resources import free_memory
from tests.noise import peer
from tests.reference import hermitian
from tests.replay import X, Y, Z

SLOTS = 200
DURATION = 20.0
OMEGA = np.geomspace(1e-2, 10, 500)
SPINS = 200
# The gradient of filter_functions takes about so many bytes, times slots² · levels⁴.
PEER_BYTES = 87


def noise():
    """The loss to 1/f noise and its gradient, for 2 controls, 200 slots and 500 frequencies."""
    header = ["levels", "jaxflow", "first call", "filter_functions", "ratio"]
    table = Table([*header, "the losses differ by", "the gradients by"])
    for levels in (2, 9):
        needed = PEER_BYTES * SLOTS**2 * levels**4
        if needed > free_memory():
            print(f"Skipped {levels} levels: filter_functions needs {needed / 1e9:.0f} GB.\n")
            continue
        random = np.random.default_rng(levels)
        drift, *controls, coupling = (_traceless(random, levels) for _ in range(4))
        pulse = random.normal(size=(2, SLOTS))
        spectrum = OMEGA, 1e-4 / OMEGA
        problem = jf.Problem(
            system=jf.System(drift, controls),
            grid=jf.Grid.slots(0, DURATION, SLOTS),
            objective=jf.Gate(np.eye(levels)),
            noise=[jf.Noise(coupling, spectrum=spectrum)],
            guess=pulse,
        )
        ours, theirs = _timed_both(problem, drift, controls, coupling, spectrum)
        calm = problem.replace(noise=[])
        loss = calm.value(pulse) - ours[2][0]
        gradient = calm.gradient() * problem.grid.widths - ours[2][1]
        misses = (
            abs(a - b).max() / abs(b).max()
            for a, b in zip((loss, gradient), theirs[2], strict=True)
        )
        ratio = theirs[1] / ours[1]
        seconds = map(duration, (ours[1], ours[0], theirs[1]))
        table.rows.append([levels, *seconds, times(ratio), *(f"{miss:.0e}" for miss in misses)])
        table.ratios[f"noise, {levels} levels: filter_functions"] = ratio
    return table


def _traceless(random, levels):
    """On two levels, the gradient of filter_functions is wrong for a control with a trace."""
    operator = hermitian(random, levels)
    return operator - np.eye(levels) * operator.trace() / levels


def _timed_both(problem, *operators_and_spectrum):
    """Ours includes J without the noise, and its gradient."""
    pulse = problem.guess
    with_gradient = jax.jit(jax.value_and_grad(problem.value))

    def theirs():
        with one_blas_thread():
            return peer.loss_and_gradient(*operators_and_spectrum, pulse, problem.grid.widths)

    return in_turns([lambda: jax.block_until_ready(with_gradient(pulse)), theirs], 10)


def members():
    """One gradient for 200 spins: as variants of one system, and each with its own objects."""
    flip = [1, 0], [0, 1]
    offsets = np.linspace(-1, 1, SPINS)
    ensembles = {
        "a drift each": lambda: [jf.Member(drift=w * Z) for w in offsets],
        "a system and an objective each": lambda: [
            jf.Member(system=jf.System(w * Z, [X, Y]), objective=jf.StateTransfer(*flip))
            for w in offsets
        ],
    }

    def stated(make):
        return jf.Problem(
            system=jf.System(0 * Z, [X, Y]),
            grid=jf.Grid.slots(0, DURATION, SLOTS),
            objective=jf.StateTransfer(*flip),
            ensemble=make(),
            guess=0.1,
        )

    built = [timed(lambda make=make: stated(make)) for make in ensembles.values()]
    runs = in_turns([problem.gradient for _, problem in built], 5)
    table = Table(["members", "to build", "first call", "warm", "over the first"])
    for name, (building, _), (first, warm, _) in zip(ensembles, built, runs, strict=True):
        table.rows.append(
            [name, *map(duration, (building, first, warm)), f"{warm / runs[0][1]:.1f}"]
        )
    return table
