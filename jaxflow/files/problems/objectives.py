"""The [objective] tables of a problem file."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError, Notice, suggest
from jaxflow.files.problems import gates, schema
from jaxflow.files.problems.operators import Operators
from jaxflow.inputs import as_number
from jaxflow.model.gates import Gate
from jaxflow.model.objectives import Objective, Observable, RunningCost, StateTransfer

# For each kind, its table and what that makes.
_KINDS: dict[str, tuple[type[schema.Objective], Any]] = {
    "state": (schema.State, StateTransfer),
    "gate": (schema.Gate, Gate),
    "observable": (schema.Observable, Observable),
    "running_cost": (schema.RunningCost, RunningCost),
}
_TABLES = {kind: table for kind, (table, _) in _KINDS.items()}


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
    kind, table = schema.parse_kind(_TABLES, data, key)
    arguments, pure = dict(table), operators.scales.pure
    weight = as_number(arguments.pop("weight"), f"{key}.weight")
    if kind == "gate":
        with schema.inside(key):
            arguments |= _on_qubits(arguments.pop("on"), arguments, operators)
    for name in ("initial", "target", "operator"):
        if name in arguments and not isinstance(arguments[name], np.ndarray):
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
        term = _KINDS[kind][1](**arguments)
    return term if weight == 1 else weight * term


def _on_qubits(on: list[str] | None, given: dict[str, Any], operators: Operators) -> dict[str, Any]:
    """A gate's matrix from its name, and its subspace from the subsystems that it acts `on`."""
    target, subsystems, found = given["target"], operators.subsystems, {}
    if on is not None and given["subspace"] is not None:
        raise InputError("on: the subspace says it already. Give one of the two.")
    is_word = isinstance(target, str) and target.isalpha()
    named = is_word and not os.path.isfile(operators.folder / target)
    if on is not None or (named and subsystems.parts and given["subspace"] is None):
        found["subspace"] = subsystems.qubit_levels(on)
    if not named:
        return found
    name = next((name for name in gates.NAMES if name.lower() == target.lower()), None)
    if name is None:
        raise InputError(
            f"target: there is no gate or file {target!r}. {suggest(target, gates.NAMES)}"
        )
    size = len(found.get("subspace") or given["subspace"] or ()) or operators.dimension
    if name == "QFT":
        resources.check_count(size or 2, resources.MAX_DIMENSION, "target: the gate's size")
    matrix = gates.fourier(size or 2) if name == "QFT" else gates.GATES[name]
    if found and len(matrix) != size:
        raise InputError(
            f"on: {name} acts on {len(matrix).bit_length() - 1} qubit(s). Name that many "
            f"subsystems, from {', '.join(subsystems.parts)}."
        )
    return found | {"target": matrix}
