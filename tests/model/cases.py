"""Random problems in a few fixed shapes, and their J from SciPy alone.

Tests share these shapes, since each new one has to be compiled.
"""

from dataclasses import dataclass
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import unitary_group

import jaxflow as jf
from tests.reference import hermitian, ket

D = 3
GRID = jf.Grid([0.3, 0.5, 1.0, 1.1, 1.8, 2.1])
X = np.array([[0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1])
DYNAMICS = ("closed", "lindblad", "lossy", "ensemble", "mapped")


def qubit(**changes):
    """A small valid problem, with some arguments changed."""
    arguments = {
        "system": jf.System(Z / 2, [X / 2]),
        "grid": jf.Grid.slots(0, 2, 8),
        "objective": jf.StateTransfer([1, 0], [0, 1]),
        "guess": 0.5,
    }
    return jf.Problem(**arguments | changes)


def flat(pulse):
    return jnp.sum(0 * pulse)


def plain(**arguments):
    """A problem with no system, for constraints alone."""
    return jf.Problem(**{"objective": FLAT, "grid": GRID} | arguments)


FLAT = jf.SumOfSquares(flat)  # One object, so that it is compiled once for each shape.


def matrix(random, d=D):
    return random.normal(size=(d, d)) + 1j * random.normal(size=(d, d))


def density(random, d=D):
    root = matrix(random, d)
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def unitary(random, n):
    return unitary_group.rvs(n, random_state=random)


def mixing(u, t, xp=jnp):
    return xp.stack([u[0] * xp.cos(u[1]), u[0] * xp.sin(u[1] + t), xp.cumsum(u[2] ** 2) / 3])


def differences(function, pulse, step=1e-3):
    """The gradient by fourth-order central differences."""
    slopes = [
        sum(c * function(pulse + k * step * e) for k, c in [(1, 8), (-1, -8), (2, -1), (-2, 1)])
        for e in np.eye(pulse.size).reshape(-1, *pulse.shape)
    ]
    return np.reshape(slopes, pulse.shape) / (12 * step)


def best_phases(form):
    """The largest φ†Qφ over Z rotations of each qubit: a dense search, then a polish."""
    qubits = len(form).bit_length() - 1
    bits = np.array(list(np.ndindex(*[2] * qubits)))

    def loss(angles):
        phases = np.exp(1j * angles @ bits.T)
        return -np.einsum("...a,ab,...b", phases.conj(), form, phases).real

    mesh = np.array(list(np.ndindex(*[24] * qubits))) * np.pi / 12
    options = {"xatol": 1e-8, "fatol": 1e-16, "maxiter": 5000}
    starts = mesh[np.argsort(loss(mesh))[:3]]
    return -min(minimize(loss, s, method="Nelder-Mead", options=options).fun for s in starts)


@dataclass
class Channel:
    """The maps of column-stacked density matrices from the start to every edge."""

    maps: list
    widths: np.ndarray

    @classmethod
    def of(cls, drift, operators, coefficients, widths, jumps=()):
        one, steps = np.eye(len(drift)), []
        for a, width in zip(np.transpose(coefficients), widths, strict=True):
            h = drift + np.tensordot(a, np.array(operators), 1)
            generator = -1j * (np.kron(one, h) - np.kron(h.conj(), one))
            for c in jumps:
                rate = c.conj().T @ c
                generator += np.kron(c.conj(), c) - (np.kron(one, rate) + np.kron(rate.T, one)) / 2
            steps.append(expm(width * generator))
        return cls(list(accumulate(steps, lambda a, b: b @ a, initial=np.kron(one, one))), widths)

    def __call__(self, state, edge=-1):
        rho = np.outer(state, np.conj(state)) if np.ndim(state) == 1 else state
        return (self.maps[edge] @ rho.ravel("F")).reshape(rho.shape, order="F")

    def expect(self, state, operator, edge=-1):
        return np.trace(operator @ self(state, edge)).real

    def mean(self, state, operator):
        values = np.array([self.expect(state, operator, n) for n in range(len(self.maps))])
        return (values[1:] + values[:-1]) / 2 @ self.widths / self.widths.sum()

    def gate(self, target, levels, free=False):
        """The process fidelity to (Z rotations)·target, where the levels are the gate's basis."""
        n, kets = len(target), np.eye(round(len(self.maps[0]) ** 0.5))[:, list(levels)]
        images = [[kets.T @ self(np.outer(a, b)) @ kets for b in kets.T] for a in kets.T]
        form = np.einsum("ia,abij,jb->ij", target.conj(), np.array(images), target) / n**2
        return best_phases(form) if free else form.sum().real


class Case:
    """Three controls on an uneven grid, with complex operators, under one kind of dynamics."""

    def __init__(self, dynamics, seed=0, d=D):
        self.random = random = np.random.default_rng(seed)
        self.dynamics, self.d = dynamics, d
        self.drift, *self.operators = (hermitian(random, d, 1.5) for _ in range(4))
        self.drift = self.drift + 0.7 * np.eye(d)
        self.guess = random.normal(size=(3, len(GRID)))
        self.jumps = [matrix(random, d) / 6 for _ in range(2 * (dynamics == "lindblad"))]
        if dynamics == "lossy":
            self.drift = self.drift - 0.5j * density(random, d)
        self.members = [(self.drift, np.ones(3), 1.0)]
        if dynamics == "ensemble":
            self.members = [
                (self.drift, np.full(3, 0.9), 3.0),
                (hermitian(random, d, 4), np.array([1.1, -0.5, 2]), 0.5),
            ]

    def problem(self, objective):
        system = jf.System(
            self.drift,
            self.operators,
            jumps=self.jumps,
            lossy=self.dynamics == "lossy",
            coefficients=mixing if self.dynamics == "mapped" else None,
        )
        ensemble = [jf.Member(drift=h, control_scale=s, weight=w) for h, s, w in self.members]
        return jf.Problem(
            system=system,
            grid=GRID,
            objective=objective,
            guess=self.guess,
            ensemble=ensemble if len(ensemble) > 1 else (),
        )

    def channel(self, pulse, member=0):
        drift, scales, _ = self.members[member]
        a = mixing(pulse, GRID.times, np) if self.dynamics == "mapped" else pulse
        return Channel.of(drift, self.operators, scales[:, None] * a, GRID.widths, self.jumps)

    def reference(self, measure, pulse):
        values = [measure(self.channel(pulse, m)) for m in range(len(self.members))]
        return np.average(values, weights=[weight for *_, weight in self.members])

    def objectives(self):
        """Each kind of objective, with its value as a function of a `Channel`."""
        random, d = self.random, self.d
        a, b, rho, o = ket(random, d), ket(random, d), density(random, d), hermitian(random, d, 2)
        whole, part, onto = unitary(random, d), unitary(random, 2), np.outer(b, b.conj())
        return {
            "state": (jf.StateTransfer(a, b), lambda e: e.expect(a, onto)),
            "mixed state": (jf.StateTransfer(rho, b), lambda e: e.expect(rho, onto)),
            "observable": (jf.Observable(b, o), lambda e: e.expect(b, o)),
            "mixed observable": (jf.Observable(rho, o), lambda e: e.expect(rho, o)),
            "gate": (jf.Gate(whole), lambda e: e.gate(whole, range(d))),
            "subspace": (jf.Gate(part, [2, 0]), lambda e: e.gate(part, [2, 0])),
            "free phases": (
                jf.Gate(part, [2, 1], free_phases=True),
                lambda e: e.gate(part, [2, 1], free=True),
            ),
            "running": (jf.RunningCost(a, o), lambda e: e.mean(a, o)),
        }
