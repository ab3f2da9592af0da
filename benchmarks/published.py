"""Problems of the sizes that people publish: the time to a goal, beside other libraries."""

import os
import sys
from itertools import combinations, pairwise, product

import jax
import numpy as np
import qutip

import jaxflow as jf
from benchmarks import peers
from benchmarks.timing import Table, duration, one_blas_thread, timed, times

CYCLE = 2 * np.pi
# Each peer gets so many seconds, or as many as another has needed to reach the goal.
PATIENCE = float(os.environ.get("PATIENCE", 20))


def placed(operator, site, dims):
    return qutip.expand_operator(operator, dims, site)


def in_phase_and_out(lower):
    return [(lower + lower.dag()) / 2, 0.5j * (lower.dag() - lower)]


def sines(controls, slots, amplitude):
    """A smooth random guess that starts and ends at zero."""
    weights = np.random.default_rng(0).normal(0, amplitude / np.sqrt(6), (controls, 6))
    angles = np.linspace(0, np.pi, 2 * slots + 1)[1::2]
    return sum(np.outer(weight, np.sin(k * angles)) for k, weight in enumerate(weights.T, 1))


def controlled_not(qubits, nanoseconds, slots, decay=False):
    """Three-level transmons in a row. The last one flips if all the others are 1."""
    dims = [3] * qubits
    modes = [placed(qutip.destroy(3), site, dims) for site in range(qubits)]
    numbers = [mode.dag() * mode for mode in modes]
    gigahertz = sum(
        f * n - 0.15 * n * (n - 1) for f, n in zip((0, 0.1, -0.08), numbers, strict=False)
    )
    gigahertz += sum(0.01 * (a.dag() * b + a * b.dag()) for a, b in pairwise(modes))
    jumps = [a / np.sqrt(3e4) for a in modes] + [n / np.sqrt(2e4) for n in numbers]
    gate = np.eye(2**qubits)
    gate[-2:] = gate[:-3:-1].copy()
    levels = [np.ravel_multi_index(bits, dims) for bits in product((0, 1), repeat=qubits)]
    controls = [h for mode in modes for h in in_phase_and_out(mode)]
    return jf.Problem(
        system=jf.System(CYCLE * gigahertz, controls, jumps=jumps if decay else ()),
        grid=jf.Grid.slots(0, nanoseconds, slots),
        objective=jf.Gate(gate, levels),
        guess=sines(len(controls), slots, 0.01 * CYCLE),
        bounds=(-0.1 * CYCLE, 0.1 * CYCLE),
    )


def fourier_transform():
    """Four spins with Ising couplings and two controls each."""
    dims, k = [2] * 4, np.arange(16)
    x, y, z = ([placed(qutip.jmat(0.5, axis), site, dims) for site in range(4)] for axis in "xyz")
    return jf.Problem(
        system=jf.System(
            sum(2 * a * b for a, b in pairwise(z)),
            [h for pair in zip(x, y, strict=True) for h in pair],
        ),
        grid=jf.Grid.slots(0, 12, 128),
        objective=jf.Gate(np.exp(1j * CYCLE * k[:, None] * k / 16) / 4),
        guess=np.random.default_rng(0).normal(size=(8, 128)),
    )


def laboratory_frame():
    """An X gate on a transmon in the charge basis, with no rotating-wave approximation."""
    charge = qutip.charge(8)
    energies, states = np.linalg.eigh((1.544 * charge**2 - 8.685 * qutip.tunneling(17)).full().real)
    return jf.Problem(
        system=jf.System(np.diag(energies), [-2 * states.T @ charge.full() @ states]),
        grid=jf.Grid.slots(0, 10, 1000),
        objective=jf.Gate(qutip.sigmax(), [0, 1]),
        guess=lambda t: 4 * np.exp(-0.4 * (t - 5) ** 2),
    )


def cat_state():
    """An even cat of amplitude 2, by way of a dispersively coupled qubit. Times are in µs."""
    qubit, mode = (placed(qutip.destroy(d), site, [2, 30]) for site, d in enumerate([2, 30]))
    photons = mode.dag() * mode
    megahertz = -2.2 * qubit.dag() * qubit * photons - 0.00185 * photons * (photons - 1)
    cat = sum(qutip.coherent(30, alpha, method="analytic") for alpha in (2, -2)).unit()
    return jf.Problem(
        system=jf.System(CYCLE * megahertz, in_phase_and_out(qubit) + in_phase_and_out(mode)),
        grid=jf.Grid.slots(0, 1, 500),
        objective=jf.StateTransfer(qutip.basis([2, 30], [0, 0]), qutip.basis(2, 0) & cat),
        guess=sines(4, 500, 0.8 * CYCLE),
        bounds=(-8 * CYCLE, 8 * CYCLE),
    )


def broadband_inversion():
    """Offsets of up to 20 kHz and amplitude errors of up to 10%. Times are in ms."""
    x, y, z = qutip.jmat(0.5)
    errors = product(np.linspace(-20, 20, 41), np.linspace(0.9, 1.1, 5))
    return jf.Problem(
        system=jf.System(0 * z, [x, y]),
        grid=jf.Grid.slots(0, 0.5, 500),
        objective=jf.StateTransfer([1, 0], [0, 1]),
        guess=sines(2, 500, 3 * CYCLE),
        bounds=(-10 * CYCLE, 10 * CYCLE),
        ensemble=[jf.Member(drift=CYCLE * f * z, control_scale=scale) for f, scale in errors],
    )


def atom_chain(atoms):
    """A GHZ state of Rydberg atoms under one drive and one detuning. Times are in µs."""
    dims = [2] * atoms
    up = [placed(qutip.num(2), site, dims) for site in range(atoms)]
    megahertz = sum(24 * up[i] * up[j] / (j - i) ** 6 for i, j in combinations(range(atoms), 2))
    drive = sum(placed(qutip.sigmax() / 2, site, dims) for site in range(atoms))
    ghz = sum(qutip.basis(dims, pair * (atoms // 2)) for pair in ([0, 1], [1, 0])).unit()
    return jf.Problem(
        system=jf.System(CYCLE * (megahertz - 4.5 * (up[0] + up[-1])), [drive, -sum(up)]),
        grid=jf.Grid.slots(0, 1.1, 200),
        objective=jf.StateTransfer(qutip.basis(dims, [0] * atoms), ghz),
        guess=[
            lambda t: 4.5 * CYCLE * np.sin(np.pi * t / 1.1) ** 0.5,
            lambda t: 15 * CYCLE * (t / 0.55 - 1),
        ],
        bounds=[(0, 5 * CYCLE), (-20 * CYCLE, 20 * CYCLE)],
    )


PROBLEMS = {
    "CNOT on two transmons, d = 9": (lambda: controlled_not(2, 100, 200), 1e-8),
    "Toffoli on three transmons, d = 27": (lambda: controlled_not(3, 250, 500), 1e-8),
    "Fourier transform on four spins, d = 16": (fourier_transform, 2e-4),
    "X gate in the laboratory frame, d = 17": (laboratory_frame, 1e-8),
    "cat state in a cavity, d = 60": (cat_state, 1e-6),
    "broadband inversion, 205 spins": (broadband_inversion, 1e-3),
    "CNOT with decay": (lambda: controlled_not(2, 100, 200, decay=True), 6e-3),
    "GHZ state of eight atoms, d = 256": (lambda: atom_chain(8), 5e-2),
}


def published():
    """The default solver's time to each goal for 1 − J, and each peer's: where it stopped short,
    the 1 − J that it had reached."""
    table = Table(["problem", "goal", "first call", "warm", *peers.PEERS, "fastest peer over warm"])
    for name, (build, goal) in PROBLEMS.items():
        jax.clear_caches()
        table.rows.append(_row(table, name, build(), goal))
        print(*table.rows[-1], sep=" | ", file=sys.stderr)  # The whole table may take hours.
    return table


def _row(table, name, problem, goal):
    (first, _), (warm, run) = (
        timed(lambda: jf.solve(problem, target=1 - goal, max_steps=5000)) for _ in range(2)
    )
    assert run.status == "target_reached", f"{name}: {run.message}"
    cells = dict.fromkeys(peers.PEERS, "")
    reached, stopped = [], []
    for peer in peers.likeliest_first(problem):
        with one_blas_thread():
            found = peers.PEERS[peer](problem, goal, min([PATIENCE, *reached]))
        if found is None:
            continue
        seconds, pulse = found
        gap = 1 - problem.evaluate(pulse).objective
        is_short = bool(gap > 1.01 * goal)
        (stopped if is_short else reached).append(seconds)
        cells[peer] = duration(seconds) + f": {gap:.0e}" * is_short
    ratio = min(reached or stopped) / warm
    table.ratios[name if reached else f"{name}, at least"] = ratio
    verdict = times(ratio) if reached else f"> {times(ratio)}"
    return [name, f"{goal:.0e}", duration(first), duration(warm), *cells.values(), verdict]
