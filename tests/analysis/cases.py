"""Random problems of one shape, so that they compile once, and NumPy's account of them."""

import numpy as np

import jaxflow as jf
from tests import reference

SEEDS = range(5)
FREQUENCY = 1.3


def random_problem(seed, **changes):
    """Three levels and two controls on twelve uneven slots, with three constraints."""
    random = np.random.default_rng(seed)
    drift, *controls = (reference.hermitian(random, 3) for _ in range(3))
    widths = random.permutation(np.linspace(0.1, 0.4, 12))
    arguments = {
        "system": jf.System(drift, controls),
        "grid": jf.Grid(np.append(0, np.cumsum(widths))),
        "objective": jf.StateTransfer(reference.ket(random, 3), reference.ket(random, 3)),
        "constraints": [
            jf.Area(control=0),
            jf.Fluence(control="all"),
            jf.CarrierArea(FREQUENCY, control=1, factor=3.0),
        ],
        "guess": random.permutation(np.linspace(-0.6, 0.6, 24)).reshape(2, 12),
        "envelope": random.uniform(0.2, 1, (2, 12)),
    }
    return jf.Problem(**{**arguments, **changes})


def objective(problem, pulse):
    system, transfer = problem.system, problem.objective
    operators = [drive.operator for drive in system.controls]
    total = reference.propagator(system.drift, operators, pulse, problem.grid.widths)
    return abs(transfer.target.conj() @ total @ transfer.initial) ** 2


def slopes(function, pulse, step=1e-5):
    """Central differences by each sample."""
    shifts = step * np.eye(pulse.size).reshape(-1, *pulse.shape)
    return np.array([function(pulse + d) - function(pulse - d) for d in shifts]) / (2 * step)


def gradients(problem, pulse):
    """The L² gradients c0 to c3, each shaped like the pulse."""
    first = slopes(lambda u: objective(problem, u), pulse).reshape(2, 12) / problem.grid.widths
    carrier = 3 * np.cos(FREQUENCY * problem.grid.times)
    return np.array([first, [np.ones(12), np.zeros(12)], 2 * pulse, [np.zeros(12), carrier]])


def flow(problem, pulse, eps, scaled=False):
    """Γ and the velocity, by the paper's formulas."""
    c = gradients(problem, pulse)
    gram = np.einsum("akn,bkn,kn,n->ab", c, c, problem.envelope, problem.grid.widths)
    damping = eps**2 * (np.diag(gram.diagonal()) if scaled else np.eye(4))
    x = np.linalg.inv(gram + damping)[0]
    return gram, problem.envelope * gram[0, 0] * np.tensordot(x, c, 1)
