"""Limits on each sample: a transmon gate beside Ipopt, and a count of false statuses."""

from collections import Counter

import jax
import numpy as np
from scipy import sparse

import jaxflow as jf
from benchmarks.timing import Table, duration, timed, times
from tests import limited

AMPLITUDE, SLEW = 0.5, 0.4


def transmon(slots):
    """An X gate in 7 ns, which is too short to be perfect."""
    a = np.diag([1, np.sqrt(2)], 1)
    return jf.Problem(
        system=jf.System(np.diag([0, 0, -1.9]), [(a + a.T) / 2, 0.5j * (a.T - a)]),
        grid=jf.Grid.slots(0, 7, slots),
        objective=jf.Gate([[0, 1], [1, 0]], [0, 1]),
        guess=[lambda t: 0.4 * np.sin(np.pi * t / 7) ** 2, 0],
        names=["I", "Q"],
        constraints=[
            jf.Amplitude(at_most=AMPLITUDE, control="all"),
            jf.Slew(at_most=SLEW, control="all"),
            jf.Ends(control="all"),
        ],
    )


class ForIpopt:
    """The same in x = u / amplitude, with jaxflow's gradient and a sparse Jacobian."""

    def __init__(self, problem, goal):
        self.n, self.goal, self.iterations = len(problem.grid), goal, 0
        self.both = jax.jit(
            jax.value_and_grad(lambda x: 1 - problem.value(AMPLITUDE * x.reshape(2, -1)))
        )
        self.start, self.last = problem.guess.ravel() / AMPLITUDE, None
        step = sparse.eye_array(self.n - 1, self.n, k=1) - sparse.eye_array(self.n - 1, self.n)
        step *= AMPLITUDE / (SLEW * problem.grid.widths[0])
        self.slew = sparse.block_diag([step, step], "coo")
        self.objective(self.start)

    def objective(self, x):
        if self.last is None or not np.array_equal(self.last[0], x):
            self.last = x.copy(), jax.tree.map(np.asarray, self.both(x))
        return float(self.last[1][0])

    def gradient(self, x):
        self.objective(x)
        return self.last[1][1]

    def constraints(self, x):
        return np.r_[(x.reshape(2, -1) ** 2).sum(0), self.slew @ x]

    def jacobianstructure(self):
        samples = np.arange(2 * self.n)
        return np.r_[samples % self.n, self.n + self.slew.row], np.r_[samples, self.slew.col]

    def jacobian(self, x):
        return np.r_[2 * x, self.slew.data]

    def intermediate(self, mode, iteration, objective, infeasibility, *_):
        self.iterations = iteration
        return objective > self.goal or infeasibility > 1e-8

    def solve(self):
        import cyipopt

        free = np.tile(np.r_[0, np.full(self.n - 2, np.inf), 0], 2)
        low = np.r_[np.full(self.n, -np.inf), -np.ones(2 * self.n - 2)]
        search = cyipopt.Problem(2 * self.n, len(low), self, -free, free, low, np.ones(len(low)))
        options = {"hessian_approximation": "limited-memory", "print_level": 0, "sb": "yes"}
        options |= {"tol": 1e-12, "max_cpu_time": 60.0, "bound_relax_factor": 0.0}
        for option in options.items():
            search.add_option(*option)
        return self.objective(search.solve(self.start)[0])


def hardware():
    """A gate under a disc, a slew limit and zero ends. "to the goal" is the time until 1 − J is
    within 1e-4 of itself at our optimum, where Ipopt is stopped too."""
    header = ["slots", "1 − J", "first call", "whole solve", "to the goal", "Ipopt", "its 1 − J"]
    table = Table([*header, "Ipopt over ours"])
    for slots in (300, 3000):
        problem = transmon(slots)
        (first, _), (whole, run) = (timed(lambda p=problem: jf.solve(p)) for _ in range(2))
        assert run.success and max(c.error for c in run.constraints) < 1e-12, run
        goal = (1 - run.objective) * (1 + 1e-4)
        ours = min(timed(lambda p=problem, g=goal: jf.solve(p, target=1 - g))[0] for _ in range(3))
        theirs, gap = timed(ForIpopt(problem, goal).solve)
        cells = [*map(duration, (first, whole, ours, theirs)), f"{gap:.6e}"]
        ratio = "> " * (gap > goal) + times(theirs / ours)
        table.rows.append([slots, f"{1 - run.objective:.6e}", *cells, ratio])
        table.ratios[f"transmon gate under limits, {slots} slots, against Ipopt"] = theirs / ours
    return table


def statuses(seeds=40):
    """Random problems with a known feasible pulse, each from a zero, a weak, a plain and a wild
    guess. `tests/limited.py` builds them, and says what makes a status false."""
    table = Table(["limits", "problems", "statuses", "false", "worse than SLSQP", "better"])
    for kind in limited.KINDS:
        counts, false = Counter(), []
        gains = []
        for seed in range(seeds):
            case = limited.Case(kind, seed)
            counts[(run := jf.solve(case.problem)).status] += 1
            gains.append(run.objective - case.slsqp(case.problem.guess, 100))
            false += [f"seed {seed}: {fault}"] if (fault := case.fault(run)) else []
        compared = (sum(sign * gain > 1e-6 for gain in gains) for sign in (-1, 1))
        listed = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        table.rows.append([kind, seeds, listed, "; ".join(false) or 0, *compared])
    return table
