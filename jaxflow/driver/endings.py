"""Say truthfully how a run ended."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxflow.driver.lane import Lane
from jaxflow.driver.methods import Flow
from jaxflow.model.values import ConstraintValue
from jaxflow.solvers.flow import MOST_REJECTIONS
from jaxflow.solvers.loop import COLUMNS
from jaxflow.solvers.stationarity import ARRIVED
from jaxflow.solvers.stepper import Code

Status = Literal[
    "converged",
    "target_reached",
    "below_target",
    "max_steps",
    "stalled",
    "too_many_rejections",
    "singular",
    "non_finite",
    "infeasible",
    "stationary_start",
    "interrupted",
]

# When J can rise no further, a projected gradient below this marks an optimum. A search that
# compares values of J resolves it to about 1e-7; the flow stops on |ΔJ| long before that.
_OPTIMAL, _OPTIMAL_FOR_FLOW = 1e-5, 1e-3


def ending(lane: Lane, constraints: Sequence[ConstraintValue]) -> tuple[Status, str]:
    """The status, and a sentence that explains it."""
    status, message = _cause(lane, constraints)
    target = lane.settings.target
    if status == "converged" and target is not None:
        return "below_target", f"J stopped below the target of {target:g}. {message}"
    return status, message


def notices(lane: Lane, moved: bool, constraints: Sequence[ConstraintValue]) -> tuple[str, ...]:
    """What else the user should know about the result."""
    notes, found = lane.notes, []
    if moved:
        found.append("The guess was off the constraints or bounds, and was moved onto them.")
    if notes.escapes and lane.steps > 0:
        found.append("No step could be taken from the guess, so it got a seeded nudge.")
    if lane.value > notes.trap + 1e-9 * lane.task.objective.span:
        found.append(
            f"The guess led to a local optimum at J = {notes.trap:.6g}. This pulse comes from a "
            "seeded jump away from it."
        )
    off = [c for c in constraints if not c.error <= 1e-6]
    if off and not lane.stepper.restores:
        found.append(
            f"The flow lets its constraints drift, and does not seek their targets: {_listed(off)}."
            " Its option `restore` and the method 'auto' hold them exactly."
        )
    return tuple(found)


def _cause(lane: Lane, constraints: Sequence[ConstraintValue]) -> tuple[Status, str]:
    state, settings, objective = lane.state, lane.settings, lane.task.objective
    code, slope, flow = state.code, float(state.best.row[1]), isinstance(lane.method, Flow)
    if not lane.done:
        return "interrupted", "The run was stopped early. It can be resumed."
    if lane.steps < 0:
        return (
            "max_steps",
            "The step limit is 0, so this is the guess, even if off the constraints.",
        )
    if lane.infeasible:
        return "infeasible", _unmet(lane, constraints)
    if settings.target is not None and lane.value >= settings.target:
        return "target_reached", f"J reached the target of {settings.target:g}."
    if objective.ceiling - lane.value <= ARRIVED * objective.span:
        return "converged", f"J is at its highest possible value, {objective.ceiling:.9g}."
    unmoved = lane.value - lane.rows[0][0, 0] <= ARRIVED * objective.span
    if lane.notes.stationary_start and unmoved and lane.notes.finished and _is_flat(lane):
        cure = "The method 'auto' nudges such a guess." if flow else "Nudges found nothing better."
        return "stationary_start", (
            f"The gradient vanishes at the guess. {cure} Check that the controls couple the "
            "states and that the constraints leave them room, or give another guess."
        )
    if settings.tol and state.best.gain <= settings.tol:
        return "converged", (
            f"|ΔJ| fell within tol = {settings.tol:g}. The projected gradient is {slope:.1e}."
        )
    settled = state.best.gain <= lane.stop.tol
    if not (lane.notes.finished or settled or code == Code.OPTIMUM):
        values = np.concatenate([rows[:, 0] for rows in lane.rows])[-1 - max(1, lane.steps // 10) :]
        last = "step" if len(values) == 2 else f"{len(values) - 1} steps"
        return "max_steps", (
            f"The limit of {settings.max_steps} steps was reached, and the last {last} changed J "
            f"by {values[-1] - values[0]:.1e}. Resume with a higher limit, or set a target or tol."
        )
    if flow and code == Code.SINGULAR and not (lane.steps and slope <= _OPTIMAL):
        return "singular", (
            "Γ + ε² is singular: the gradients of J and the constraints are dependent. Raise eps, "
            "or use the method 'auto'."
        )
    if slope <= (_OPTIMAL_FOR_FLOW if flow and settled else _OPTIMAL):
        return "converged", f"This is a local optimum: the projected gradient is {slope:.1e}."
    if not np.isfinite(lane.value + slope):
        return "non_finite", (
            "J or its gradient is not finite at the start, on the constraints. Give another guess."
        )
    if code == Code.NON_FINITE:
        return "non_finite", (
            "A step led to a value that is not finite, or to a pulse beyond the exponential's safe "
            "range. This is the last good pulse." + " Use a smaller step." * flow
        )
    if flow and code == Code.EXHAUSTED:
        return "too_many_rejections", (
            f"{MOST_REJECTIONS} steps in a row failed to raise J. The projected gradient is "
            f"{slope:.1e}."
        )
    cures = {"flow": "Use a larger step.", "optax": "Use a smaller step."}
    cure = cures.get(lane.method.name, "Check that J and the constraints are smooth.")
    return "stalled", f"J stopped rising though the projected gradient is {slope:.1e}. {cure}"


def _unmet(lane: Lane, constraints: Sequence[ConstraintValue]) -> str:
    # Dependent constraints are weighed against each other, which leaves a trace on each.
    worst = max(c.error for c in constraints)
    unmet = [c for c in constraints if not c.error <= min(1e-9, worst / 2)]
    others = [c.name for c in constraints if c not in unmet]
    others += ["the bounds"] * (lane.task.bounds is not None)
    beside = f", beside {', '.join(others)}" if others else ""
    cure = "Relax one of them or, if you know that they can be met, start nearer to them."
    if worst < 1e-8:
        cure = "That is round-off. If a function subtracts a constant, move it into `equals`."
    closest = f"at the closest, {_listed(unmet)}{beside}"
    return f"No pulse was found that meets the constraints: {closest}. {cure}"


def _is_flat(lane: Lane) -> bool:
    """False where J does slope at the guess, and nudges have shown that the constraints hold it."""
    square = lane.state.best.row[len(COLUMNS) + lane.task.constraints.named]
    level = np.sqrt(square) * lane.task.length <= 1e-5 * lane.task.objective.span
    return bool(level) or isinstance(lane.method, Flow)


def _listed(constraints: Sequence[ConstraintValue]) -> str:
    return ", ".join(f"{c.name} is {c.value:.6g} against {c.target:.6g}" for c in constraints)
