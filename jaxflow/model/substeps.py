"""Whether a problem is integrated within its slots, and how finely."""

from __future__ import annotations

from collections.abc import Iterable

from jaxflow.dynamics.base import Dynamics
from jaxflow.model.drives import has_line
from jaxflow.model.grid import Grid, Substeps, is_smooth, tail_slots
from jaxflow.model.objectives import Objective, RunningCost
from jaxflow.model.system import System, has_functions_of_time
from jaxflow.model.wiring import Resolution


def resolution_of(
    system: System | Dynamics | None,
    grid: Grid,
    objectives: Iterable[Objective],
    asked: Substeps,
    is_auto: bool,
) -> Resolution:
    """For the substeps that the user has `asked` for. Without any, they may be "auto" unasked."""
    cannot_freeze = is_smooth(grid) or tail_slots(grid) > 0 or _has_response(system)
    if asked is None:
        is_auto = is_auto or cannot_freeze or grid.kind == "samples" or _has_function(system)
    else:
        is_auto = asked == "auto"
    count = asked if isinstance(asked, int) else 1
    if system is None or not (is_auto or count > 1 or cannot_freeze):
        return Resolution()
    refines_map = _has_map(system) and (asked == "auto" or count > 1 or is_smooth(grid))
    averages = any(isinstance(part, RunningCost) for part in objectives)
    if not (changes_within_slots(system, grid) or refines_map or averages):
        return Resolution()
    # One substep of a held pulse would be a frozen slot, if the user gave that count.
    least = 1 if is_smooth(grid) else 2
    return Resolution(least if is_auto else count, is_auto, refines_map)


def changes_within_slots(system: System | Dynamics | None, grid: Grid) -> bool:
    """Whether the Hamiltonian does, apart from any coefficient map."""
    if not isinstance(system, System):
        return system is not None and is_smooth(grid)
    return is_smooth(grid) or any(map(has_line, system.controls)) or has_functions_of_time(system)


def _has_response(system: System | Dynamics | None) -> bool:
    return isinstance(system, System) and any(d.response is not None for d in system.controls)


def _has_function(system: System | Dynamics | None) -> bool:
    return isinstance(system, System) and any(d.function is not None for d in system.controls)


def _has_map(system: System | Dynamics | None) -> bool:
    return isinstance(system, System) and system.coefficients is not None
