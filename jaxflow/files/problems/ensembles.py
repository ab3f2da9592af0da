"""The [[ensemble]] tables of a problem file. One with ranges stands for all their combinations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError, suggest
from jaxflow.files.problems import schema
from jaxflow.files.problems.operators import Operators
from jaxflow.files.quantities import Scale
from jaxflow.inputs import as_count, as_hermitian, as_matrix, check_dimension
from jaxflow.model.members import Member
from jaxflow.model.objectives import Objective
from jaxflow.model.operators import added, held
from jaxflow.model.stepped.base import not_supported
from jaxflow.model.system import AnySystem, System

# What a member may restate of a control. The rest belongs to the pulse, which all share.
_OF_A_DRIVE = ("operator", "squared", "cos", "sin", "time_constant", "response", "function")


class Own(NamedTuple):
    """A table's own system and objective, if it has them; and the system and the reader it uses."""

    system: AnySystem | None
    objective: Objective | None
    used: AnySystem
    operators: Operators


def restated(document: schema.Document, table: schema.Member) -> schema.Document:
    """The file with a member's keys in place of its own."""
    for name in table.subsystems.keys() - document.subsystems.keys():
        raise InputError(f"subsystems.{name}: the file has none of this name. Add it there first.")
    if table.controls and len(table.controls) != len(document.controls):
        raise InputError(
            f"controls: give a table, if only {{}}, for each of {len(document.controls)}."
        )
    for name in {name for control in table.controls for name in control} - set(_OF_A_DRIVE):
        raise InputError(f"controls: a member has no {name!r:.40}. {suggest(name, _OF_A_DRIVE)}")

    kind, other = (
        ("system", "wavepacket") if document.wavepacket is None else ("wavepacket", "system")
    )
    if getattr(table, other):
        raise InputError(f"{other}: the file has a [{kind}]. Restate the keys of that.")
    subsystems = {
        name: x | table.subsystems.get(name, {}) for name, x in document.subsystems.items()
    }
    changes = table.controls or [{}] * len(document.controls)
    return document.model_copy(
        update={
            "subsystems": subsystems,
            kind: getattr(document, kind) | getattr(table, kind),
            "controls": [old | new for old, new in zip(document.controls, changes, strict=True)],
            "objective": _objective(document.objective, table.objective),
        }
    )


def _objective(old: object, new: object) -> object:
    """One table of the same kind keeps the keys that it does not restate."""
    if new is None:
        return old
    if (
        isinstance(old, dict)
        and isinstance(new, dict)
        and new.get("kind") in (None, old.get("kind"))
    ):
        return old | new
    return new


def read_members(
    table: schema.Member, key: str, own: Own, controls: Sequence[Scale]
) -> list[Member]:
    """The members that one table stands for. The control scale varies fastest."""
    system = own.used
    operators = own.operators
    scales = operators.scales
    if not isinstance(system, System) and (table.drift is not None or table.offsets):
        raise not_supported(
            f"{key}: a drift or its offsets", system, "Restate keys of `wavepacket`."
        )
    drift: Any = None
    if table.drift is not None:
        drift = operators.array(table.drift, f"{key}.drift", scales.energy)
        check_dimension(drift := as_matrix(drift, f"{key}.drift"), system.dimension, f"{key}.drift")
    shifts, axes = [], []
    for i, entry in enumerate(table.offsets):
        place = f"{key}.offsets[{i}]"
        offset = schema.parse(schema.Offset, entry, place)
        shift = operators.array(offset.operator, where := f"{place}.operator", scales.pure)
        shifts.append(as_hermitian(shift, where))
        check_dimension(shifts[-1], system.dimension, where)
        axes.append(_spaced(offset, place, scales.energy))
    axes.append(_for_controls(table.control_offset, f"{key}.control_offset", controls))
    axes.append(_for_controls(table.control_scale, f"{key}.control_scale", [scales.pure]))
    count = math.prod(map(len, axes))
    resources.check_count(count, resources.MAX_LANES, f"{key}: the number of members")
    if shifts and drift is None:
        drift = held(system, "drift")
    entries = sum(leaf.size for leaf in jax.tree.leaves([drift, shifts]))
    resources.check_memory(32.0 * count * entries, f"{key}: its members", "Use fewer of them.")

    def member(*values: Any) -> Member:
        shifted = drift
        for shift, value in zip(shifts, values, strict=False):
            shifted = added(shifted, shift * value)
        return Member(
            control_scale=values[-1],
            drift=shifted,
            weight=table.weight,
            system=own.system,
            objective=own.objective,
            control_offset=values[-2],
        )

    with schema.inside(key):
        return list(itertools.starmap(member, itertools.product(*axes)))


def _for_controls(given: Any, key: str, scales: Sequence[Scale]) -> list[Any]:
    """What each member gets: one number for all the controls, or a list. `scales` may be one."""
    if given is None:
        return [None]
    if isinstance(given, list):
        return [[scale.number(x, key) for x, scale in zip(given, itertools.cycle(scales))]]
    if len({scale.unit for scale in scales}) > 1:
        raise InputError(f"{key}: the controls have different units. Give one number for each.")
    if isinstance(given, dict):
        return _spaced(schema.parse(schema.Range, given, key), key, scales[0])
    return [scales[0].number(given, key)]


def _spaced(table: schema.Range, key: str, scale: Scale) -> list[float]:
    count = as_count(table.count, f"{key}.count", 2)
    resources.check_count(count, resources.MAX_LANES, f"{key}.count")
    start, stop = (scale.number(getattr(table, end), f"{key}.{end}") for end in ("start", "stop"))
    return np.linspace(start, stop, count).tolist()
