"""The parts of a problem: their types, and what they must agree on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from jaxflow.dynamics.base import Dynamics
from jaxflow.errors import InputError
from jaxflow.inputs import as_list
from jaxflow.model.constraints.base import AbstractConstraint
from jaxflow.model.drives import Drive
from jaxflow.model.evolution import check_room
from jaxflow.model.factors import Factors, factors_of, noted_factors
from jaxflow.model.forms import base as forms
from jaxflow.model.gates import Gate
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective, count_states, terms_of
from jaxflow.model.system import Member, System, has_jumps, system_on
from jaxflow.module import arguments_of

T = TypeVar("T")


def objectives_in(
    objective: Objective, constraints: Sequence[AbstractConstraint]
) -> dict[str, Objective]:
    """The terms of J and of the objectives that constraints hold, by a prefix for their keys."""
    wholes = {"": objective}
    for i, constraint in enumerate(constraints):
        function = getattr(constraint, "function", None)
        if isinstance(function, Objective):
            wholes[f"constraints[{i}]."] = function
    return {
        f"term {k + 1}, {place}" if k else place: part
        for place, whole in wholes.items()
        for k, (_, part) in enumerate(terms_of(whole))
    }


def factors_in(
    objective: Objective, constraints: Sequence[AbstractConstraint], ensemble: Sequence[Member]
) -> Factors:
    """All that the parts beside the system state."""
    found = {
        prefix + key: dims
        for prefix, part in objectives_in(objective, constraints).items()
        for key, dims in noted_factors(part).items()
    }
    found |= factors_of({f"constraints[{i}]": c for i, c in enumerate(constraints)})
    return found | factors_of({f"ensemble[{i}]": member for i, member in enumerate(ensemble)})


def check_room_for(system: System, grid: Grid, parts: dict[str, Objective], members: int) -> None:
    """Refuse states that could not be propagated, before any of them is made."""
    mixed = has_jumps(system)
    size = system.dimension ** (2 if mixed else 1)
    for part in parts.values():
        what = "A gate with jumps" if mixed and isinstance(part, Gate) else None
        check_room(len(grid), count_states(part, mixed) * size * members, system.dimension, what)


def rebuilt(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return tuple(map(rebuilt, part))
    if not isinstance(part, System | Drive | Member | Objective | AbstractConstraint):
        return part
    return type(part)(**{key: rebuilt(value) for key, value in arguments_of(part).items()})


def placed_form(
    guess: object, system: System | None, grid: Grid | None, names: object
) -> forms.Form | None:
    if not isinstance(guess, forms.Form):
        if isinstance(guess, list | tuple) and any(isinstance(row, forms.Form) for row in guess):
            raise InputError("guess: give one Ansatz or Shaper for all the controls, not a list.")
        return None
    if grid is None:
        raise InputError(
            f"grid: this {type(guess).__name__} needs one, such as Grid.slots(0, duration, 100)."
        )
    return forms.placed_form(guess, grid, stated_controls(system, names))


def stated_controls(system: System | None, names: object) -> int | None:
    """How many controls there are, if anything but the guess says."""
    if isinstance(system, System) and system.coefficients is None:
        return len(system.controls)
    return None if names is None else len(as_list(names) or [names])


def as_system(value: object) -> System | None:
    """Other dynamics stand in for a `System` wherever no matrix is needed, as in solving."""
    if isinstance(value, Dynamics):
        return cast(System, value)
    return typed(value, System, "system")


def placed_system(system: System, grid: Grid, shape: tuple[int, ...]) -> System:
    return system_on(system, grid, shape) if isinstance(system, System) else system


def typed(value: object, kind: type[T], key: str) -> T | None:
    if value is None or isinstance(value, kind):
        return value
    cure = " For a list of times, use jaxflow.Grid(times)." if kind is Grid else ""
    raise InputError(f"{key}: give a jaxflow.{kind.__name__}, not {type(value).__name__}.{cure}")


def each_typed(values: Iterable[T], kind: type[T], key: str, example: str) -> tuple[T, ...]:
    if not np.iterable(values):
        raise InputError(f"{key}: give a list, even if it has one entry.")
    values = tuple(values)
    for i, value in enumerate(values):
        if not isinstance(value, kind):
            raise InputError(f"{key}[{i}]: give one such as {example}, not {value!r:.60}.")
    return values
