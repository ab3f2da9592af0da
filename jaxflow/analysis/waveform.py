"""The finding "waveform": J of a pulse as it would be played."""

from typing import Any

from jaxflow.analysis.report import Finding
from jaxflow.analysis.sources import span_of, value_at
from jaxflow.errors import InputError
from jaxflow.model.between import as_smooth_field, overshoots
from jaxflow.model.grid import is_smooth
from jaxflow.model.played import MISLEADING, played
from jaxflow.model.problem import Problem
from jaxflow.solvers.shapes import Pulse


def waveform(problem: Problem, pulse: Pulse | None) -> Finding:
    """J in continuous time, and then that of a held pulse's spline, or a smooth one's overshoot."""
    if problem.system is None:
        raise InputError("The problem has no system, so nothing plays its pulse.")
    whose = "the guess" if pulse is None else "the run's pulse"
    pulse = problem.guess if pulse is None else pulse
    stated = value_at(problem, pulse)
    evaluation, doubts = played(problem, pulse)
    true = float(evaluation.objective)
    values: dict[str, Any] = {"objective": stated, "continuous_objective": true}
    misleads = abs(true - stated) > MISLEADING * (span_of(problem) or abs(stated))
    sentences = [f"In continuous time, {whose} has J = {true:.9g}."]
    if misleads:
        sentences.append(
            f"The grid's own substeps give {stated:.9g}, which is off by {abs(true - stated):.1e}. "
            "Give it substeps = 'auto'."
        )
    passed = overshoots(problem, pulse)
    if passed:
        sentences.append(f"Between its samples it overshoots: {'; '.join(passed)}.")
    if not is_smooth(problem.grid):
        sentences.append(_as_smooth_field(problem, pulse, true, values))
    status = "warning" if misleads or passed or doubts else "ok"
    return Finding("waveform", status, " ".join([*sentences, *doubts]), values)  # type: ignore[arg-type]


def _as_smooth_field(problem: Problem, pulse: Pulse, held: float, values: dict[str, Any]) -> str:
    """It is no warning, since a generator does hold its samples."""
    try:
        smooth = float(as_smooth_field(problem, pulse).evaluation.objective)
    except InputError as reason:
        return f"Its J as a smooth field is not known. {reason}"
    values["smooth_objective"] = smooth
    return (
        f"As a smooth field, the cubic spline through its samples, it has J = {smooth:.9g}, a "
        f"change of {smooth - held:.1e}. If the real field is smooth, solve on nodes with "
        "interpolation = 'cubic'."
    )
