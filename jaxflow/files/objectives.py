"""The [objective] tables of a problem file."""

from __future__ import annotations

import warnings
from typing import Any

from jaxflow.errors import InputError, Notice
from jaxflow.files import schema
from jaxflow.files.operators import Operators
from jaxflow.inputs import as_number
from jaxflow.model.gates import Gate
from jaxflow.model.objectives import Objective, Observable, RunningCost, StateTransfer

_KINDS: dict[str, Any] = {
    "state": StateTransfer,
    "gate": Gate,
    "observable": Observable,
    "running_cost": RunningCost,
}


def read_objective(given: Any, key: str, operators: Operators, held: bool = False) -> Objective:
    """One table, or the sum of several. It is maximised, unless a constraint holds it."""
    tables = schema.keyed(given, key) if isinstance(given, list) else [(key, given)]
    if not tables:
        raise InputError(f"{key}: give at least one.")
    first, *others = (_term(place, table, operators, held) for place, table in tables)
    return sum(others, first)


def _term(key: str, data: Any, operators: Operators, held: bool) -> Objective:
    if held and isinstance(data, dict):
        data = {"weight": 1.0} | data
    kind, table = schema.parse_kind(schema.OBJECTIVES, data, key)
    arguments, pure = dict(table), operators.scales.pure
    weight = as_number(arguments.pop("weight"), f"{key}.weight")
    for name in ("initial", "target", "operator"):
        if name in arguments:
            arguments[name] = operators.array(arguments[name], f"{key}.{name}", pure)
    if arguments.get("subspace"):
        arguments["subspace"] = [
            entry if isinstance(entry, int | float) else operators.array(entry, place, pure)
            for place, entry in schema.keyed(arguments["subspace"], f"{key}.subspace")
        ]
    if kind == "running_cost" and weight > 0 and not held:
        warnings.warn(
            f"{key}.weight is positive and J is maximised, so this running cost is a reward. "
            "For a penalty, make it negative.",
            Notice,
            stacklevel=2,
        )
    with schema.inside(key):
        term = _KINDS[kind](**arguments)
    return term if weight == 1 else weight * term
