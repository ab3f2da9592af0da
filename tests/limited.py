"""Seeded random transfers under limits that a known pulse meets, and their judgement by SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import expm, expm_frechet, null_space
from scipy.optimize import minimize

import jaxflow as jf
from tests import reference

SLOTS, DURATION = 24, 4.0
WIDTH = DURATION / SLOTS
TIMES = (np.arange(SLOTS) + 0.5) * WIDTH
KINDS = ("hardware", "curvature", "spline", "pointwise", "vector", "roughness", "ladder")
# The size of the guess, which the seed chooses.
GUESSES = (0, 1e-3, 0.5, 5)


class Case:
    """`margins` are at least 0 and `zeros` are 0 for a pulse that is allowed."""

    def __init__(self, kind, seed):
        random = np.random.default_rng([KINDS.index(kind), seed])
        self.drift, *self.controls = (reference.hermitian(random, 4) for _ in range(3))
        self.initial, self.target = np.eye(4)[0], reference.ket(random, 4)
        if kind == "ladder":
            a = np.diag(np.sqrt([1, 2, 3]), 1)
            self.drift = np.diag([0, 0, -1, -3]) * random.uniform(0.2, 1)
            self.controls, self.target = [a + a.T, 1j * (a.T - a)], np.eye(4)[3]
        waves = np.sin(np.pi * np.outer([1, 2, 3], np.linspace(0, 1, SLOTS)))
        known, guess = random.normal(0, 0.3, (2, 2, 3)) @ waves
        self.margins, self.zeros, self.bounds = [], [], None
        self.problem = jf.Problem(
            system=jf.System(self.drift, self.controls),
            grid=jf.Grid.slots(0, DURATION, SLOTS),
            objective=jf.StateTransfer(self.initial, self.target),
            guess=GUESSES[seed % 4] * (guess + random.normal(0, 0.3, (2, 1))),
            constraints=getattr(self, f"_{kind}")(known),
            bounds=self.bounds,
        )

    def _ladder(self, known):
        radius = np.hypot(*known).max()
        self.margins.append(lambda u: 1 - (u**2).sum(0) / radius**2)
        return [jf.Amplitude(at_most=radius, control="all")]

    def _hardware(self, known):
        return [*self._ladder(known), self._slew(known, 1), self._ends()]

    def _curvature(self, known):
        self._bound(known)
        area = WIDTH * known[0].sum()
        self.zeros.append(lambda u: [WIDTH * u[0].sum() - area])
        return [self._slew(known, 2), self._ends(), jf.Area(control=0, equals=area)]

    def _spline(self, known):
        knots = np.pad(np.linspace(0, DURATION, 5), 2, "edge")
        outside = null_space(BSpline.design_matrix(TIMES, knots, 2).toarray().T)
        known[0] -= outside @ (known[0] @ outside)
        self.zeros.append(lambda u: u[0] @ outside)
        self._bound(known)
        return [jf.Spline(5, degree=2, control=0), *self._ladder(known), self._slew(known, 1)]

    def _pointwise(self, known):
        def quartic(u, t):
            return u[0] ** 4 + (u[0] - u[1]) ** 2 * (1 + t / DURATION)

        most, fluence = quartic(known, TIMES) + 0.02, WIDTH * (known**2).sum()
        self.margins.append(lambda u: 1 - quartic(u, TIMES) / most)
        self.margins.append(lambda u: [1 - WIDTH * (u**2).sum() / fluence])
        held = jf.Pointwise(quartic, control="all", at_most=most)
        return [held, jf.Fluence(control="all", at_most=fluence)]

    def _vector(self, known):
        self._bound(known)
        most = abs(known.cumsum(1)).max()
        self.margins += [lambda u, s=sign: 1 + s * u.cumsum(1) / most for sign in (1, -1)]
        return [jf.Constraint(lambda u: jnp.cumsum(u, 1), at_least=-most, at_most=most)]

    def _roughness(self, known):
        most, area = (np.diff(known) ** 2).sum(), WIDTH * known.sum()
        self.margins.append(lambda u: [1 - (np.diff(u) ** 2).sum() / most])
        self.zeros.append(lambda u: [WIDTH * u.sum() - area])
        held = jf.Constraint(lambda u: jnp.sum(jnp.diff(u) ** 2), at_most=most)
        return [held, self._ends(), jf.Area(control="all", equals=area)]

    def _slew(self, known, order):
        most = abs(np.diff(known, order)).max()
        self.margins += [lambda u, s=sign: 1 + s * np.diff(u, order) / most for sign in (1, -1)]
        return jf.Slew(at_most=most / WIDTH**order, order=order, control="all")

    def _ends(self):
        self.zeros.append(lambda u: u[:, [0, -1]])
        return jf.Ends(control="all")

    def _bound(self, known):
        self.bounds = -(most := abs(known).max()), most
        self.margins += [lambda u, s=sign: 1 + s * u / most for sign in (1, -1)]

    def value(self, pulse):
        total = reference.propagator(self.drift, self.controls, pulse, np.full(SLOTS, WIDTH))
        return abs(self.target.conj() @ total @ self.initial) ** 2

    def gradient(self, pulse):
        generators = -1j * WIDTH * (self.drift + np.tensordot(pulse.T, self.controls, 1))
        steps, kets, bras = expm(generators), [self.initial], [self.target.conj()]
        for forth, back in zip(steps, steps[::-1], strict=True):
            kets, bras = [*kets, forth @ kets[-1]], [bras[0] @ back, *bras]
        slopes = [
            [bra @ expm_frechet(g, -1j * WIDTH * h)[1] @ ket for h in self.controls]
            for bra, g, ket in zip(bras[1:], generators, kets, strict=False)
        ]
        return 2 * (np.conj(bras[-1] @ kets[-1]) * np.transpose(slopes)).real

    def violation(self, pulse):
        parts = [-np.min(f(pulse)) for f in self.margins]
        return max(parts + [np.abs(f(pulse)).max() for f in self.zeros])

    def slsqp(self, start, iterations=300):
        """J where SLSQP ends, or 0 if that is not allowed."""
        kinds = [("ineq", f) for f in self.margins] + [("eq", f) for f in self.zeros]
        scale = np.clip(self.value(start), 1e-6, 1)
        found = minimize(
            lambda x: -self.value(x.reshape(2, -1)) / scale,
            start.ravel(),
            jac=lambda x: -self.gradient(x.reshape(2, -1)).ravel() / scale,
            method="SLSQP",
            constraints=[
                {"type": kind, "fun": lambda x, f=f: np.ravel(f(x.reshape(2, -1)))}
                for kind, f in kinds
            ],
            options={"ftol": 1e-12, "maxiter": iterations},
        ).x.reshape(2, -1)
        return self.value(found) * (self.violation(found) < 1e-8)

    def fault(self, run):
        """What is false in a run's status, if anything."""
        if run.status in ("infeasible", "stationary_start", "non_finite"):
            return f"{run.status}, though a pulse is allowed and J depends on it"
        if (violation := self.violation(run.pulse)) > 1e-10:
            return f"a constraint is off by {violation:.1e}"
        if abs(self.value(run.pulse) - run.objective) > 1e-11:
            return "J is not that of the pulse"
        gain = self.slsqp(run.pulse, 20) - run.objective
        if run.success and gain > 1e-3 * min(run.objective, 1 - run.objective) + 1e-9:
            return f"{run.status}, though SLSQP gains {gain:.1e} from there"
        if run.status == "stalled" and gain < 1e-9:
            return "stalled, though SLSQP gains nothing from there"
        return None
