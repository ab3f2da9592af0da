"""The [[ensemble]] tables of a problem file. One with ranges stands for all their combinations."""

from __future__ import annotations

import itertools
import math
from typing import Any

import jax
import numpy as np

from jaxflow import resources
from jaxflow.files.problems import schema
from jaxflow.files.problems.operators import Operators
from jaxflow.files.quantities import Scale
from jaxflow.inputs import as_count, as_hermitian, as_matrix, check_dimension
from jaxflow.model.operators import added, held
from jaxflow.model.system import Member, System


def read_members(data: Any, key: str, system: System, operators: Operators) -> list[Member]:
    """The members that one table stands for. The control scale varies fastest."""
    table, scales = schema.parse(schema.Member, data, key), operators.scales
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
    axes.append(_control_scales(table.control_scale, f"{key}.control_scale", scales.pure))
    count = math.prod(map(len, axes))
    resources.check_count(count, resources.MAX_LANES, f"{key}: the number of members")
    if shifts and drift is None:
        drift = held(system, "drift")
    entries = sum(leaf.size for leaf in jax.tree.leaves([drift, shifts]))
    resources.check_memory(32.0 * count * entries, f"{key}: its members", "Use fewer of them.")

    def member(*values: Any) -> Member:
        own = drift
        for shift, value in zip(shifts, values, strict=False):
            own = added(own, shift * value)
        return Member(control_scale=values[-1], drift=own, weight=table.weight)

    with schema.inside(key):
        return list(itertools.starmap(member, itertools.product(*axes)))


def _control_scales(given: Any, key: str, scale: Scale) -> list[Any]:
    if isinstance(given, dict):
        return _spaced(schema.parse(schema.Range, given, key), key, scale)
    if isinstance(given, list):
        return [[scale.number(value, key) for value in given]]
    return [scale.number(given, key)]


def _spaced(table: schema.Range, key: str, scale: Scale) -> list[float]:
    count = as_count(table.count, f"{key}.count", 2)
    resources.check_count(count, resources.MAX_LANES, f"{key}.count")
    start, stop = (scale.number(getattr(table, end), f"{key}.{end}") for end in ("start", "stop"))
    return np.linspace(start, stop, count).tolist()
