"""The paper's theorems and assumptions, each put to a numerical test."""

from collections.abc import Iterator

import numpy as np

from jaxflow.analysis import ascent, conditioning, convergence, drift, step_limits
from jaxflow.analysis.sources import value_at
from jaxflow.paper.experiments import COMMON_STEPS, SHORT_STEP, STEP, Experiments
from jaxflow.paper.verdicts import Claim, verdict


def theorem_claims(runs: Experiments) -> list[Claim]:
    parts = _identities, _drift, _rate, _criterion, _discretisation
    return [claim for part in parts for claim in part(runs)]


def _identities(runs: Experiments) -> Iterator[Claim]:
    # The history's number comes from inverting Γε itself, and the other from the singular values.
    ratios = [conditioning(run).condition / run.history.condition[-1] for run in runs.ladder]
    error = np.abs(np.subtract(ratios, 1)).max()
    yield Claim(
        "Thm 3.1 (R1)",
        "cond Γε = (σmax² + ε²)/(σmin² + ε²)",
        "exact",
        f"to {error:.0e}, for {len(ratios)} values of ε",
        verdict(error < 1e-8),
    )
    rates = [ascent(run) for run in runs.first_steps]
    error = max(abs(rate.observed[0] / rate.predicted[0] - 1) for rate in rates)
    yield Claim(
        "Thm 4.1 (R2)",
        "dJ/ds = g0·ρ ≥ 0 for every ε",
        "exact",
        f"ΔJ/Δs is within {error:.0e} of it at Δs = {SHORT_STEP:g}",
        verdict(error < 1e-3 and all(rate.observed[0] > 0 for rate in rates)),
    )


def _drift(runs: Experiments) -> Iterator[Claim]:
    # An affine constraint has no Euler error, so the identity must give all of its drift.
    carrier = {run.parameters["eps"]: drift(run, "carrier_area") for run in runs.ladder}
    target = runs.ladder.runs[0].constraint("carrier_area").target
    missed = max(abs(split.euler).max() for split in carrier.values()) / target
    largest = max(abs(split.observed).max() for split in carrier.values()) / target
    splits = [drift(run, c.name) for run in runs.ladder for c in run.constraints]
    yield Claim(
        "Thm 4.3 (R3)",
        "The drift identity, and its first bound",
        "exact",
        f"gives the carrier area's relative drift, up to {largest:.0e}, to {missed:.0e}",
        verdict(missed < 1e-12, all((abs(s.tikhonov) <= s.bound).all() for s in splits)),
    )
    example = drift(runs.counterexample, "constraint")
    size = abs(example.observed[-1])
    yield Claim(
        "Thm 4.3 (R3)",
        "The sharper bound, as printed",
        "always holds",
        f"a counter-example drifts by {size:.1e}; the bound is {example.printed_bound[-1]:.1e}",
        verdict(size <= example.printed_bound[-1]),
    )
    yield Claim(
        "ours",
        "The sharper bound, with its denominator squared",
        "–",
        f"the bound is then {example.corrected_bound[-1]:.1e}",
        verdict(all((abs(s.tikhonov) <= s.corrected_bound).all() for s in (example, *splits))),
    )
    small, large = (abs(carrier[eps].observed[-1]) / target for eps in (1e-2, 100))
    yield Claim(
        "Remark 4.5",
        "Affine constraints hold whatever ε is",
        "machine precision",
        f"in {COMMON_STEPS} steps the carrier area moves by {small:.0e} of itself at ε = 0.01 "
        f"and {large:.0e} at ε = 100",
        verdict(largest < 1e-12),
    )


def _rate(runs: Experiments) -> Iterator[Claim]:
    found = convergence(runs.ladder)
    yield Claim(
        "Thm 4.6 (R4), Fig. 2",
        "The distance to the ε = 0 field goes as ε²",
        "slope 2",
        f"slope {found.slope:.3f}, prefactor {found.prefactor:.3g}",
        verdict(abs(found.slope - 2) < 0.02),
    )
    on_line = found.eps[abs(found.distance / (found.prefactor * found.eps**2) - 1) < 0.02]
    decades = np.log10(on_line[-1] / on_line[0])
    yield Claim(
        "Fig. 2",
        "The range of that rate",
        "eight decades of ε",
        f"within 2% from {on_line[0]:.0e} to {on_line[-1]:.0e}: {decades:.0f} decades of ε, "
        f"{2 * decades:.0f} of distance",
        verdict(decades >= 7.5, 2 * decades >= 7.5),
    )


def _criterion(runs: Experiments) -> Iterator[Claim]:
    free = runs.problem.replace(constraints=())
    limits, start = step_limits(free), value_at(free, free.guess)
    for where, name, paper, step in (
        ("Thm 5.1 (R5)", "the printed criterion", "for α < 2", limits.printed),
        ("ours", "Δs·G·‖v‖² ≤ α·g0·ρ", "–", limits.corrected),
    ):
        end = value_at(free, free.guess + step * limits.velocity)
        yield Claim(
            where,
            f"A step within {name} raises J",
            paper,
            f"with no constraints and α = 1, Δs = {step:.2g} takes J from {start:.2f} to {end:.2g}",
            verdict(end > start),
        )
    exact, damped = (step_limits(runs.problem, eps=eps, alpha=2) for eps in (0, 1e-2))
    yield Claim(
        "Sec. 6.5",
        f"The criterion accounts for the run with Δs = {STEP:g}, ε = 0.01",
        "in agreement",
        f"as printed it allows {damped.printed:.1e} ({exact.printed:.1e} at ε = 0); corrected, "
        f"{damped.corrected:.1e} ({exact.corrected:.1e})",
        verdict(damped.printed >= STEP),
    )


def _discretisation(runs: Experiments) -> Iterator[Claim]:
    sampled, adjoint = (runs.report[key].values["error"] for key in ("sampled_costate", "adjoint"))
    yield Claim(
        "Sec. 2.1, Alg. 1",
        "The costate formula, sampled on the grid, is the gradient of J",
        "assumed",
        f"off by {sampled:.0%} at each slot's start; the exact adjoint by {adjoint:.0e}",
        verdict(sampled < 0.01),
    )
    grid = runs.report["grid"].values
    change = abs(grid["finer_objective"] - grid["objective"])
    yield Claim(
        "Sec. 6.1",
        "4000 points resolve J to the 1e-4 that is quoted",
        "assumed",
        f"J of the guess moves by {change:.0e} on {grid['finer_slots']} points",
        verdict(change < 1e-4),
    )
    longest = runs.baseline.sel(tau=100, step=STEP)
    assert longest.problem is not None
    before, after = (abs(u[0, [0, -1]]).max() for u in (longest.problem.guess, longest.pulse))
    edge = runs.problem.envelope[0, 0]
    yield Claim(
        "Sec. 2.2",
        "The envelope holds the field at the ends",
        "S = 0 there",
        f"S = {edge:.1e}; at τ = 100 fs the field there grows {after / before:.0f}-fold in "
        f"{longest.steps} steps",
        verdict(after <= 1.01 * before),
    )
