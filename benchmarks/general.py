"""General optimisers, given jaxflow's gradient and well-scaled variables and constraints."""

import time

import jax
import numpy as np
from scipy.optimize import minimize

from jaxflow.model.problem import program_for
from jaxflow.solvers.methods.alternation import Alternation


class Scaled:
    """A problem with equalities as: minimise 1 − J(x) with c(x) = 0.

    x is the default solver's own coordinates, and each row of c has a unit gradient at the guess.
    """

    def __init__(self, problem):
        self.problem, self.program = problem, program_for(problem, Alternation())
        self.start = np.zeros(problem.guess.size)
        slopes = self.program.dense_rows(problem.guess.ravel()).jacobian * self.program.space.metric
        self.sizes = np.linalg.norm(slopes, axis=1)
        self.last = None

    def pulse(self, x):
        return self.problem.guess + (self.program.space.metric * x).reshape(
            self.problem.guess.shape
        )

    def objective(self, x):
        return self._evaluated(x)[0]

    def gradient(self, x):
        return self._evaluated(x)[1]

    def constraints(self, x):
        return self.program.dense_rows(self.pulse(x).ravel()).excess / self.sizes

    def jacobian(self, x):
        slopes = self.program.dense_rows(self.pulse(x).ravel()).jacobian
        return slopes * self.program.space.metric / self.sizes[:, None]

    def _evaluated(self, x):
        if self.last is None or not np.array_equal(self.last[0], x):
            value, slope = _value_and_gradient(self.program.objective, self.pulse(x).ravel())
            self.last = x.copy(), (1 - float(value), -np.asarray(slope) * self.program.space.metric)
        return self.last[1]


def slsqp(problem, gap, seconds=60):
    """SciPy's SLSQP, stopped once 1 − J and the scaled constraints are both within `gap`.

    Its matrices are dense in the slots, so it is also stopped after `seconds`.
    """
    scaled, deadline = Scaled(problem), time.perf_counter() + seconds

    def arrived(x):
        if time.perf_counter() > deadline:
            raise StopIteration
        if max(scaled.objective(x), np.abs(scaled.constraints(x)).max()) <= gap:
            raise StopIteration

    result = minimize(
        scaled.objective,
        scaled.start,
        jac=scaled.gradient,
        method="SLSQP",
        constraints={"type": "eq", "fun": scaled.constraints, "jac": scaled.jacobian},
        callback=arrived,
        options={"ftol": 1e-16, "maxiter": 1000},
    )
    return scaled.pulse(result.x)


def ipopt(problem, gap):
    """Ipopt with its limited-memory Hessian, stopped in the same way."""
    import cyipopt

    class Stopping(Scaled):
        def intermediate(self, mode, iteration, objective, infeasibility, *_):
            return max(objective, infeasibility) > gap

    scaled = Stopping(problem)
    zeros = np.zeros(len(scaled.sizes))
    search = cyipopt.Problem(len(scaled.start), len(zeros), scaled, cl=zeros, cu=zeros)
    options = {
        "hessian_approximation": "limited-memory",
        "tol": 1e-14,
        "print_level": 0,
        "sb": "yes",
    }
    for option in options.items():
        search.add_option(*option)
    return scaled.pulse(search.solve(scaled.start)[0])


@jax.jit
def _value_and_gradient(objective, values):
    return objective.value_and_gradient(values)
