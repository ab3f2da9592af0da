"""The runs behind the paper's figures and claims."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jaxflow as jf
from jaxflow.analysis import check
from jaxflow.analysis.report import Report

DURATIONS = {100: "bell-100", 250: "bell", 400: "bell-400"}  # by τ in fs
STEP = 1e-6
# The paper gives no Δs for its baseline, so it is run with the first two of its later values.
BASELINE_STEPS = (STEP, 5e-6)
COMMON_STEPS = 10
# Every decade from round-off to beyond σmax, and halves where the curves bend.
EPS = tuple(
    sorted([0.0, *(float(f"1e{k}") for k in range(-12, 5)), 3e-5, 3e-4, 3e-3, 3e-2, 30, 300])
)
# The paper's grid, and 4e-6, where its headline numbers come closest.
PAYOFF_STEPS = (STEP, 4e-6, 5e-6, 1e-5, 5e-5, 1e-4)
PAYOFF_EPS = (0.0, 1e-4, 1e-3, 1e-2)
PAYOFF_TARGET = 0.99
FIELD_EPS = (0.0, 1e-3, 1e-2)
FINAL_TARGET = 0.9999
SHORT_STEP = 1e-10


@dataclass(frozen=True)
class Experiments:
    """Everything that is run, at τ = 250 fs except for `baseline`.

    Attributes:
        ladder: a common number of steps for each ε in `EPS`.
        first_steps: for the same ε, one step so short that ΔJ/Δs is dJ/ds.
        payoff: by gradient, "exact" or "sampled".
        counterexample: a run with Γ = 0.01·[[1, 0.5], [0.5, 1]].
    """

    problem: jf.Problem
    baseline: jf.Sweep
    ladder: jf.Sweep
    first_steps: jf.Sweep
    payoff: dict[str, jf.Sweep]
    fields: jf.Sweep
    counterexample: jf.Solution
    report: Report


def run_experiments(announce: Callable[[str], Any]) -> Experiments:
    """Run them all, announcing each stage as it begins."""
    announce("baseline")
    problems = {tau: jf.load_problem(name) for tau, name in DURATIONS.items()}
    problem, flow = problems[250], jf.Flow(step=STEP)
    baseline = _sweep(
        lambda tau: problems[tau],
        flow,
        tau=DURATIONS,
        step=BASELINE_STEPS,
        target=FINAL_TARGET,
        max_steps=400,
    )

    announce("convergence and conditioning")
    ladder = _sweep(problem, flow, eps=EPS, max_steps=COMMON_STEPS, tol=0)
    first_steps = _sweep(problem, jf.Flow(step=SHORT_STEP), eps=EPS, max_steps=1)

    payoff = {}
    for name, method in (("exact", flow), ("sampled", jf.Flow(gradient="sampled"))):
        announce(f"payoff, {name} gradient")
        payoff[name] = _sweep(
            problem, method, eps=PAYOFF_EPS, step=PAYOFF_STEPS, target=PAYOFF_TARGET, max_steps=300
        )

    announce("final fields")
    fields = _sweep(problem, flow, eps=FIELD_EPS, target=FINAL_TARGET, max_steps=3000)

    announce("theorems")
    return Experiments(
        problem, baseline, ladder, first_steps, payoff, fields, _counterexample(), check(problem)
    )


def _sweep(problem: Any, method: jf.Flow, **options: Any) -> jf.Sweep:
    """A whole sweep. Ctrl-C makes `sweep` return what it has, and no verdict may rest on that."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Interrupted", jf.Notice)  # It offers to resume.
        runs = jf.sweep(problem, method, **options)
    if any(run.status == "interrupted" for run in runs):
        raise KeyboardInterrupt
    return runs


def _counterexample() -> jf.Solution:
    """J and the constraint are linear, with gradients of length 0.1 that meet at 60°."""
    problem = jf.Problem(
        objective=lambda u: 0.1 * u[0],
        constraints=[jf.Constraint(lambda u: 0.05 * (u[0] + 3**0.5 * u[1]))],
        guess=[0.0, 0.0],
    )
    return _sweep(problem, jf.Flow(step=1.0), eps=[0.01], max_steps=1).runs[0]
