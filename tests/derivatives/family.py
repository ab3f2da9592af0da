"""One family of problems in which every kind of number depends on θ, and its J from SciPy."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import jaxflow as jf
from tests import reference
from tests.model.cases import Channel, density, matrix, unitary
from tests.reference import hermitian, ket

NAMES = (
    *("drift", "operator", "rate", "member drift", "member scale", "member weight", "duration"),
    *("edge", "initial", "target", "observable", "weight", "pulse"),
)
EDGES = np.array([0.3, 0.5, 1.0, 1.1, 1.8])


@dataclass
class Family:
    """At θ = 0 the density matrix is pure, the observable degenerate and the rates positive."""

    dynamics: str
    d: int

    def parts(self, theta, xp):
        random, d = np.random.default_rng(self.d), self.d
        x = dict(zip(NAMES, theta, strict=True))

        def varied(name):
            return hermitian(random, d, 1.5) + x[name] * hermitian(random, d)

        def turned(name):
            vector = ket(random, d) + x[name] * ket(random, d)
            return vector / xp.sqrt((vector.conj() @ vector).real)

        loss = 0.5j * (1 + x["rate"]) * density(random, d) * (self.dynamics == "lossy")
        start, other, gate = turned("initial"), ket(random, d), unitary(random, 2)
        mixing = x["initial"] ** 2
        return {
            "drifts": [varied("drift") - loss, varied("member drift") - loss],
            "operators": [varied("operator"), hermitian(random, d)],
            "jumps": [xp.sqrt(0.1 + x["rate"]) * matrix(random, d) / d] * (self.dynamics == "open"),
            "scale": 0.9 + x["member scale"],
            "weights": [1.0, 0.5 + x["member weight"]],
            "edges": (EDGES + x["edge"] * np.eye(5)[2]) * (1 + x["duration"]),
            "start": start,
            "rho": (1 - mixing) * xp.outer(start, start.conj())
            + mixing * np.outer(other, other.conj()),
            "target": turned("target"),
            "gate": gate * xp.exp(1j * x["target"] * np.arange(2)) @ gate,
            "observable": np.diag(np.arange(d) // 2) / d + x["observable"] * hermitian(random, d),
            "weight": 0.3 + x["weight"],
            "pulse": random.normal(size=(2, 4)) + x["pulse"] * random.normal(size=(2, 4)),
        }

    def problem(self, theta):
        p = self.parts(theta, jnp)
        objective = jf.StateTransfer(p["start"], p["target"])
        objective -= p["weight"] * jf.RunningCost(p["start"], p["observable"])
        if self.d == 3:
            objective += jf.Observable(p["rho"], p["observable"]) + jf.Gate(p["gate"], [2, 0])
        member = jf.Member(drift=p["drifts"][1], control_scale=p["scale"], weight=p["weights"][1])
        return jf.Problem(
            system=jf.System(
                p["drifts"][0], p["operators"], jumps=p["jumps"], lossy=self.dynamics == "lossy"
            ),
            grid=jf.Grid(p["edges"]),
            objective=objective,
            guess=p["pulse"],
            ensemble=[jf.Member(), member],
        )

    def value(self, theta):
        problem = self.problem(theta)
        return problem.value(problem.guess)

    def by_scipy(self, theta):
        p, values = self.parts(theta, np), []
        onto, widths = np.outer(p["target"], p["target"].conj()), np.diff(p["edges"])
        for drift, scale in zip(p["drifts"], [1, p["scale"]], strict=True):
            arguments = drift, p["operators"], scale * p["pulse"], widths
            e = Channel.of(*arguments, p["jumps"]) if self.d < 10 else Kets.of(*arguments)
            values.append(
                e.expect(p["start"], onto) - p["weight"] * e.mean(p["start"], p["observable"])
            )
            if self.d == 3:
                values[-1] += e.expect(p["rho"], p["observable"]) + e.gate(p["gate"], [2, 0])
        return np.average(values, weights=p["weights"])


class Kets(Channel):
    """A channel without jumps, for a system too large for d² × d² maps."""

    @classmethod
    def of(cls, drift, operators, pulse, widths):
        ends = range(len(widths) + 1)
        return cls(
            [
                reference.propagator(drift, operators, pulse[:, :n], widths[:n])
                if n
                else np.eye(len(drift))
                for n in ends
            ],
            widths,
        )

    def __call__(self, state, edge=-1):
        return np.outer(self.maps[edge] @ state, (self.maps[edge] @ state).conj())


def difference(function, step=1e-3):
    """The derivative at 0 of a function of one number, by fourth-order central differences."""
    stencil = [(1, 8), (-1, -8), (2, -1), (-2, 1)]
    return sum(c * np.asarray(function(k * step)) for k, c in stencil) / (12 * step)
