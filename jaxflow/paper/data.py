"""The numbers in each figure, as tables. The figures are drawn from these and nothing else."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.signal import hilbert

import jaxflow as jf
from jaxflow.analysis import convergence, drift
from jaxflow.paper.experiments import Experiments

Table = np.recarray


def baseline(runs: Experiments) -> Table:
    rows: list[tuple] = []
    for run in runs.baseline:
        history, fluence = run.history, run.constraint("fluence")
        area = history.constraints[run.constraint("area").name]
        relative = history.constraints[fluence.name] / fluence.target - 1
        entries = zip(history.objective, relative, area, history.condition, strict=True)
        labels = run.parameters["tau"], run.parameters["step"]
        rows += [(*labels, k, *entry) for k, entry in enumerate(entries)]
    return _table("tau_fs step iteration objective fluence_drift area condition", rows)


def distances(runs: Experiments) -> Table:
    found = convergence(runs.ladder)
    reference = found.prefactor * found.eps**2
    rows = zip(found.eps, found.distance, reference, found.fitted, strict=True)
    return _table("eps distance reference fitted", rows)


def tradeoff(runs: Experiments) -> Table:
    rows = []
    for run in runs.ladder:
        split, target = drift(run, "fluence"), run.constraint("fluence").target
        parts = [part[-1] / target for part in (split.observed, split.tikhonov, split.euler)]
        rows.append((run.parameters["eps"], run.history.condition.max(), *parts))
    return _table("eps max_condition fluence_drift tikhonov_part euler_part", rows)


def payoff(runs: Experiments) -> Table:
    rows = [
        (
            *(gradient, run.parameters["eps"], run.parameters["step"], run.status, run.objective),
            *(run.steps, run.rejected, run.constraint("fluence").drift),
        )
        for gradient, sweep in runs.payoff.items()
        for run in sweep
    ]
    return _table("gradient eps step status objective steps rejected fluence_drift", rows)


def fields(runs: Experiments) -> Table:
    times = runs.problem.grid.times / jf.convert("1 fs", "au_time")
    pulses = {"guess": runs.problem.guess[0]}
    pulses |= {f"eps={run.parameters['eps']:g}": run.pulse[0] for run in runs.fields}
    rows = [
        (name, *entry)
        for name, pulse in pulses.items()
        # Hundreds of carrier cycles print as a solid block, so the figure draws their amplitude.
        for entry in zip(times, pulse, np.abs(hilbert(pulse)), strict=True)
    ]
    return _table("pulse time_fs field_au amplitude_au", rows)


def _table(names: str, rows: Iterable[tuple[Any, ...]]) -> Table:
    return np.rec.fromrecords(list(rows), names=names.split())  # type: ignore[call-overload]
