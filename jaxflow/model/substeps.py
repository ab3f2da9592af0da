"""Whether a problem is integrated within its slots, and how finely."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from jaxflow.arrays import Scalar, is_traced
from jaxflow.model.drives import has_line
from jaxflow.model.grid import Grid, Substeps, is_smooth, tail_slots
from jaxflow.model.noise.sources import Noise, is_on_a_control
from jaxflow.model.objectives import Objective, RunningCost
from jaxflow.model.stepped.base import SteppedSystem
from jaxflow.model.system import AnySystem, has_functions_of_time, has_map
from jaxflow.model.wiring import Resolution

_MOST_AT_FIRST = 128


def resolution_of(
    systems: Sequence[AnySystem],
    grid: Grid,
    objectives: Iterable[Objective],
    noises: Sequence[Noise],
    asked: Substeps,
    is_auto: bool,
) -> Resolution:
    """For the substeps that the user has `asked` for. Without any, they may be "auto" unasked."""
    count = asked if isinstance(asked, int) else 1
    if any(isinstance(system, SteppedSystem) for system in systems):
        return Resolution(count, settles=not isinstance(asked, int))
    is_mapped = any(map(has_map, systems))
    shakes_map = is_mapped and any(map(is_on_a_control, noises))
    is_measured = any(map(_has_response, systems))
    cannot_freeze = is_smooth(grid) or tail_slots(grid) > 0 or is_measured or shakes_map
    if asked is None:
        has_function = any(map(_has_function, systems))
        is_auto = is_auto or cannot_freeze or grid.kind == "samples" or has_function or bool(noises)
    else:
        is_auto = asked == "auto"
    if not systems or not (is_auto or count > 1 or cannot_freeze):
        return Resolution()

    refines_map = is_mapped and (asked == "auto" or count > 1 or is_smooth(grid) or shakes_map)
    averages = any(isinstance(part, RunningCost) for part in objectives)
    changes = any(changes_within_slots(system, grid) for system in systems)
    is_held = not (changes or refines_map or averages)
    if is_held and not noises:
        return Resolution()
    # One substep of a held pulse would be a frozen slot, if the user gave that count.
    least = 1 if is_smooth(grid) and not noises else 2
    return Resolution(least if is_auto else count, is_auto, refines_map, is_held)


def least_under_noise(least: int, turn: Scalar) -> int:
    """The count from which to search, where the drift turns so far in a piece of the pulse.

    A substep of several whole turns would look like rest, and so would half of it.
    """
    if is_traced(turn):
        return least
    while turn > 2 * math.pi * least and least < _MOST_AT_FIRST:
        least *= 2
    return least


def changes_within_slots(system: AnySystem, grid: Grid) -> bool:
    """Whether one step for each slot is not exact, apart from any coefficient map."""
    if isinstance(system, SteppedSystem):
        return True
    return is_smooth(grid) or any(map(has_line, system.controls)) or has_functions_of_time(system)


def _has_response(system: AnySystem) -> bool:
    return any(drive.response is not None for drive in system.controls)


def _has_function(system: AnySystem) -> bool:
    return any(drive.function is not None for drive in system.controls)
