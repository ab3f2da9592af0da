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
from jaxflow.model.stepped.potentials import Potential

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
            if arguments["rest"] is None:
                arguments |= _on_qubits(arguments.pop("on"), arguments, operators)
            else:
                arguments |= _with_rest(arguments, operators)
    if operators.packet is not None and "operator" in arguments:
        given = arguments["operator"]
        arguments["operator"] = operators.packet.observable(given, f"{key}.operator") or given
    for name in ("initial", "target", "operator"):
        if name in arguments and not isinstance(arguments[name], np.ndarray | Potential):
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
    subsystems = operators.subsystems
    found: dict[str, Any] = {}
    if on is not None and given["subspace"] is not None:
        raise InputError("on: the subspace says it already. Give one of the two.")
    if on is not None and not all(isinstance(name, str) for name in on):
        raise InputError("on: give the subsystems' names in quotes.")
    named = _is_named(given["target"], operators)
    if on is not None or (named and subsystems.parts and given["subspace"] is None):
        found["subspace"] = subsystems.qubit_levels(on)
    if not named:
        return found

    size = len(found.get("subspace") or given["subspace"] or ()) or operators.dimension
    matrix = _named(given["target"], size or 2)
    if found and len(matrix) != size:
        raise InputError(
            f"on: {given['target']} acts on {len(matrix).bit_length() - 1} qubit(s). Name that "
            f"many subsystems, from {', '.join(subsystems.parts)}."
        )
    return found | {"target": matrix}


def _with_rest(given: dict[str, Any], operators: Operators) -> dict[str, Any]:
    """The state of the subsystems that are traced out, and the matrix of a named gate."""
    on = given["on"] or []
    rest = given["rest"]
    others = operators.of_the_rest(on)
    if isinstance(rest, dict) and "thermal" in rest:
        quanta = schema.parse(schema.Thermal, rest, "rest").thermal
        found = {"rest": others.subsystems.thermal(quanta, "rest.thermal")}
    else:
        found = {"rest": others.array(rest, "rest", operators.scales.pure)}
    if _is_named(given["target"], operators):
        found["target"] = _named(given["target"], len(given["subspace"] or ()) or 2 ** len(on))
    return found


def _is_named(target: object, operators: Operators) -> bool:
    is_word = isinstance(target, str) and target.isalpha()
    return is_word and not os.path.isfile(operators.folder / str(target))


def _named(target: str, size: int) -> gates.Unitary:
    """`size` is that of a Fourier transform."""
    name = next((name for name in gates.NAMES if name.lower() == target.lower()), None)
    if name is None:
        raise InputError(
            f"target: there is no gate or file {target!r}. {suggest(target, gates.NAMES)}"
        )
    if name != "QFT":
        return gates.GATES[name]
    resources.check_count(size, resources.MAX_DIMENSION, "target: the gate's size")
    return gates.fourier(size)
