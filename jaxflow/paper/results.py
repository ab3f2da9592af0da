"""The numbers that the paper reports for its benchmark, beside ours."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxflow.analysis import conditioning
from jaxflow.analysis.matrices import unit_diagonal
from jaxflow.paper import data
from jaxflow.paper.experiments import (
    BASELINE_STEPS,
    COMMON_STEPS,
    FINAL_TARGET,
    PAYOFF_STEPS,
    STEP,
    Experiments,
)
from jaxflow.paper.verdicts import Claim, near, verdict


def result_claims(runs: Experiments) -> list[Claim]:
    return [claim for part in (_baseline, _tradeoff, _payoff, _fields) for claim in part(runs)]


def _baseline(runs: Experiments) -> Iterator[Claim]:
    table = data.baseline(runs)
    low, high = table.condition.min(), table.condition.max()
    yield Claim(
        "Fig. 1d",
        "The order of magnitude of cond Γ",
        "1e9 to 1e11",
        f"{low:.1e} to {high:.1e}",
        verdict(low >= 1e9 and high < 1e12),
    )
    found = conditioning(runs.problem, scaled=True)
    cosine = abs(unit_diagonal(found.gram)[0][1, 3])
    yield Claim(
        "Sec. 7",
        "Its cause is that c1 and c3 are nearly collinear",
        "cosine near 1",
        f"cosine {cosine:.0e}; with a unit diagonal, cond Γ = {found.condition:.0f}",
        verdict(cosine > 0.99),
    )
    area = abs(table.area)
    yield Claim(
        "Fig. 1c",
        "The order of magnitude of the area",
        "1e-7",
        f"{area.min():.1e} to {area.max():.1e}",
        verdict(area.max() < 1e-6),
    )
    drifts = {
        step: np.array(
            [r.constraint("fluence").drift for r in runs.baseline if r.parameters["step"] == step]
        )
        for step in BASELINE_STEPS
    }
    within = [(sizes >= 0.2) & (sizes <= 0.38) for sizes in drifts.values()]
    yield Claim(
        "Fig. 1b",
        "The fluence drifts at ε = 0",
        "20% to 38% (Δs not stated)",
        "; ".join(f"{d.min():.0%} to {d.max():.0%} at Δs = {s:g}" for s, d in drifts.items()),
        verdict(any(map(np.all, within)), np.any(within)),
    )


def _tradeoff(runs: Experiments) -> Iterator[Claim]:
    table = {row.eps: row for row in data.tradeoff(runs)}

    def slope(low: float, high: float) -> float:
        return np.log(table[high].max_condition / table[low].max_condition) / np.log(high / low)

    plateau, sigmas = table[1e-4].max_condition, np.sqrt(conditioning(runs.problem).spectrum)
    yield Claim(
        "Fig. 3a",
        "cond Γε has a plateau, falls as ε⁻², then nears 1",
        "1e11; falls from ε = 1e-4 to 0.1",
        f"{plateau:.1e}; falls from ε = {sigmas[0]:.0e} to {sigmas[-1]:.0e}, with slope "
        f"{slope(1e-2, 10):.2f}",
        verdict(near(plateau, 1e11), near(slope(1e-2, 10), -2), near(slope(1e-4, 0.1), -2)),
    )
    before, after = table[0].fluence_drift, table[1e-2].fluence_drift
    yield Claim(
        "Fig. 3b",
        "The fluence drift shrinks as ε grows to 0.01",
        "to about 3%",
        f"from {before:+.1%} to {after:+.1%} in {COMMON_STEPS} steps: it changes sign",
        verdict(abs(after) < abs(before), near(abs(after), 0.03)),
    )


def _payoff(runs: Experiments) -> Iterator[Claim]:
    table = data.payoff(runs)
    cells = {(row.gradient, row.step, row.eps): row for row in table}

    def compared(step: float, key: str, form: str, test: Callable[..., Any]) -> tuple[str, str]:
        """ε = 0 against ε = 0.01 in words, and the verdict of `test` on each gradient's pair."""
        pairs = {g: (cells[g, step, 0], cells[g, step, 1e-2]) for g in runs.payoff}
        words = [f"{g}: {a[key]:{form}} → {b[key]:{form}}" for g, (a, b) in pairs.items()]
        passes = [
            a.status == b.status == "target_reached" and test(a[key], b[key])
            for a, b in pairs.values()
        ]
        return "; ".join(words), verdict(*passes)

    # What is judged is the size of each gain, whatever the numbers themselves are.
    gains: list[tuple[str, str, str, str, Callable[..., Any]]] = [
        ("4a", "at least halves the steps", "15 → 6", "steps", lambda a, b: a >= 2 * b),
        ("4b", "removes the rejections", "some → 0", "rejected", lambda a, b: a > b == 0),
        (
            "4c",
            "cuts the fluence drift tenfold",
            "38% → 2.8%",
            "fluence_drift",
            lambda a, b: abs(a) >= 10 * abs(b),
        ),
    ]
    for step in BASELINE_STEPS:
        for panel, effect, paper, key, test in gains:
            yield Claim(
                f"Fig. {panel}" if step == STEP else "ours",
                f"At Δs = {step:g}, ε = 0.01 {effect}",
                paper if step == STEP else "–",
                *compared(step, key, "+.1%" if key == "fluence_drift" else "d", test),
            )

    damped = table[table.eps >= 1e-3]
    no_worse = [
        all(abs(row[k]) <= abs(cells[row.gradient, row.step, 0][k]) for *_, k, _ in gains)
        for row in damped
    ]
    yield Claim(
        "Fig. 4",
        "ε = 0.001 and 0.01 do better than ε = 0 on all three counts",
        "always",
        f"no worse in {sum(no_worse)} of {len(no_worse)} runs",
        verdict(*no_worse),
    )
    long = table[table.step >= 5e-5]
    arrived = long.status == "target_reached"
    yield Claim(
        "Fig. 4",
        f"The scheme breaks down from Δs = 5e-05 to {PAYOFF_STEPS[-1]:g}",
        "for every ε",
        f"{(long.rejected > 0).sum()} of {len(long)} runs have steps rejected; "
        f"{arrived.sum()} then reach the target",
        verdict((long.rejected > 0).all(), not arrived.any()),
    )


def _fields(runs: Experiments) -> Iterator[Claim]:
    yield Claim(
        "Fig. 5",
        "ε = 0, 0.001 and 0.01 all reach a high fidelity",
        f"J ≥ {FINAL_TARGET}",
        "; ".join(f"{run.objective:.6f} in {run.steps} steps" for run in runs.fields),
        verdict(*(run.objective >= FINAL_TARGET for run in runs.fields)),
    )
    roots = np.sqrt(runs.problem.grid.widths)
    exact, *damped = (roots * run.pulse for run in runs.fields)
    closer, further = (np.linalg.norm(pulse - exact) / np.linalg.norm(exact) for pulse in damped)
    yield Claim(
        "Fig. 5",
        "Their distances from the ε = 0 field follow Thm 4.6",
        "as ε²: a ratio of 100",
        f"{closer:.2g} and {further:.2g}: a ratio of {further / closer:.1f}",
        verdict(further > closer, near(float(further / closer), 100)),
    )
