"""The parts of a problem: their types, and what they must agree on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxflow.arrays import is_traced
from jaxflow.errors import InputError, under
from jaxflow.inputs import as_list
from jaxflow.model.constraints.base import AbstractConstraint
from jaxflow.model.constraints.integrals import held_noises
from jaxflow.model.drives import Drive, drives_on
from jaxflow.model.evolution import check_room
from jaxflow.model.factors import Factors, factors_of, noted_factors
from jaxflow.model.forms import base as forms
from jaxflow.model.gates import Gate
from jaxflow.model.grid import Grid
from jaxflow.model.members import Member, Members, is_variant, with_each
from jaxflow.model.noise.sources import Noise
from jaxflow.model.noise.spectra import Spectrum
from jaxflow.model.objectives import (
    Objective,
    count_states,
    given_states,
    terms_of,
    traced_objective,
)
from jaxflow.model.stepped.base import SteppedSystem, traced_system
from jaxflow.model.system import AnySystem, System, drives_of, has_jumps, has_map, system_on
from jaxflow.module import arguments_of, with_fields

T = TypeVar("T")

_BUILT = System, SteppedSystem, Drive, Member, Objective, AbstractConstraint, Noise, Spectrum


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


def noises_in(noise: Sequence[Noise], constraints: Sequence[AbstractConstraint]) -> list[Noise]:
    """Those of J, and then those that constraints hold. One that is in both is one source."""
    found = list(noise)
    for constraint in constraints:
        earlier = list(found)
        found += [x for x in held_noises(constraint) if not any(_are_equal(x, y) for y in earlier)]
    return found


def _are_equal(one: Noise, other: Noise) -> bool:
    """By value, since a saved run has a copy for each place."""
    if one is other or is_traced(one, other):
        return one is other
    (leaves, structure), (others, like) = map(jax.tree.flatten, (one, other))
    return structure == like and all(map(np.array_equal, leaves, others))  # type: ignore[operator]


def refines_by_default(objectives: Iterable[Objective], ensemble: Members) -> bool:
    """Whether these parts make "auto" the default. Without them, the first releases' holds."""
    gates = (part for part in objectives if isinstance(part, Gate))
    has_new_gate = any(gate.on is not None or gate.shared_phases for gate in gates)
    return has_new_gate or not all(map(is_variant, ensemble))


def of_every_member(ensemble: Sequence[Member], field: str) -> Any:
    """The first member's system or objective, if each has its own."""
    own = [getattr(member, field, None) for member in ensemble]
    return own[0] if own and None not in own else None


def placed_ensemble(
    ensemble: Members, system: AnySystem, objective: Objective, grid: Grid, shape: tuple[int, ...]
) -> Members:
    """With the functions of the members' own systems and objectives traced or sampled."""

    def own_system(own: AnySystem, place: int) -> AnySystem:
        with under(f"ensemble[{place}]"):
            if type(own) is not type(system):
                raise InputError(
                    f"system: a {type(own).__name__} beside a {type(system).__name__} is not "
                    "supported. Give all members one kind of system."
                )
            if stated_controls(own, None) not in (None, shape[0]):
                raise InputError(
                    f"system: it has {len(own.controls)} control(s), and the problem {shape[0]}. "
                    "All members get the same pulse."
                )
            return placed_system(own, [ensemble[place].objective or objective], grid, shape)

    def own_objective(own: Objective, place: int) -> Objective:
        with under(f"ensemble[{place}]"):
            return traced_objective(own, placed[place].system or system, shape)

    placed = with_each(ensemble, "system", own_system)
    return with_each(placed, "objective", own_objective)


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
    variants = {f"ensemble[{i}]": m for i, m in enumerate(ensemble) if m.system is None}
    return found | factors_of(variants)


def check_room_for(
    system: AnySystem, grid: Grid, parts: dict[str, Objective], members: int
) -> None:
    """Refuse states that could not be propagated, before any of them is made."""
    mixed = has_jumps(system)
    size = system.dimension ** (2 if mixed else 1)
    for part in parts.values():
        what = "A gate with jumps" if mixed and isinstance(part, Gate) else None
        check_room(len(grid), count_states(part, mixed) * size * members, system.dimension, what)


def rebuilt(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return tuple(map(rebuilt, part))
    if not isinstance(part, _BUILT):
        return part
    return type(part)(**{key: rebuilt(value) for key, value in arguments_of(part).items()})


def placed_form(
    guess: object, system: AnySystem | None, grid: Grid | None, names: object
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


def stated_controls(system: AnySystem | None, names: object) -> int | None:
    """How many controls there are, if anything but the guess says."""
    if drives_of(system) and not has_map(system):
        return len(drives_of(system))
    return None if names is None else len(as_list(names) or [names])


def as_system(value: object) -> AnySystem | None:
    if not isinstance(value, AnySystem | None):
        given = type(value).__name__
        raise InputError(f"system: give a jaxflow.System, Wavepacket or ODE, not {given}.")
    return value


def placed_system(
    system: AnySystem, objectives: Iterable[Objective], grid: Grid, shape: tuple[int, ...]
) -> AnySystem:
    """With its functions traced or sampled, for a pulse of this shape."""
    if isinstance(system, System):
        return system_on(system, grid, shape)
    starts = (state for objective in objectives for state in given_states(objective))
    traced = traced_system(system, shape[0], starts)
    return with_fields(traced, controls=drives_on(system.controls, grid))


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
            is_part = isinstance(value, _BUILT)
            given = f"a {type(value).__name__}" if is_part else f"{value!r:.60}"
            raise InputError(f"{key}[{i}]: give one such as {example}, not {given}.")
    return values
