"""A problem built again from its file's tables, with more levels in its oscillators."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxflow.dynamics.sparse import as_scipy
from jaxflow.errors import InputError
from jaxflow.files.problems import schema
from jaxflow.files.problems.build import Builder
from jaxflow.files.saved.records import describe, difference
from jaxflow.model.gates import Gate, split
from jaxflow.model.objectives import (
    Objective,
    Observable,
    PulseFunction,
    StateTransfer,
    WeightedSum,
    terms_of,
)
from jaxflow.model.operators import held
from jaxflow.model.problem import Problem, file_of
from jaxflow.model.system import System
from jaxflow.module import arguments_of

# The dimension may grow by this factor, which bounds the time that it takes.
_MOST_GROWTH = 20


def oscillators(problem: Problem) -> list[str] | None:
    """The subsystems that the problem's file calls oscillators; None if it has no such file.

    Beside a rotor, which is cut off too, the operators must tell.
    """
    file = file_of(problem)
    if file is None or not isinstance(problem.system, System):
        return None
    tables = json.loads(file.definition)["subsystems"]
    named = [name for name, table in tables.items() if table["kind"] == "oscillator"]
    has_rotor = any(table["kind"] == "rotor" for table in tables.values())
    return named if tuple(tables) == problem.system.subsystems and not has_rotor else None


def enlarged(problem: Problem) -> Problem:
    """The same system and objective, with a quarter more levels and at least two, if they fit."""
    file = file_of(problem)
    if file is None:
        raise InputError("The problem has no file that names its subsystems.")
    data = json.loads(file.definition)
    folder = file.folder  # A saved run does not keep it.
    stated = Builder(schema.parse_document(data), folder)
    rebuilt = problem.replace(**stated.physics(), names=problem.names, constraints=(), noise=())
    for key in ("system", "ensemble"):
        if difference(describe(getattr(problem, key)), describe(getattr(rebuilt, key)), key):
            raise InputError(f"The {key} is no longer that of the problem's file.")
    subsystems, named = stated.operators.subsystems, oscillators(problem) or []
    if by_level := [name for name in named if name in subsystems.by_level]:
        raise InputError(
            f"The system has terms such as {by_level[0]}.|2><2|, which say nothing of higher "
            "levels. Write them with a, adag and n."
        )
    levels = {name: subsystems.parts[name].levels for name in named}
    for extra in (lambda n: max(2, n // 4), lambda n: 1):
        if math.prod(1 + extra(n) / n for n in levels.values()) <= _MOST_GROWTH:
            break
    else:
        raise InputError("One more level in each oscillator would make the system too large.")
    for name, count in levels.items():
        data["subsystems"][name]["levels"] = count + extra(count)
    larger = Builder(schema.parse_document(data), folder)
    try:
        physics = larger.physics()
    except InputError as error:
        raise InputError(f"A matrix that is typed out has no higher levels ({error})") from None
    embedding = _Embedding(stated, larger)
    terms = tuple((w, embedding.objective(part)) for w, part in terms_of(problem.objective))
    return rebuilt.replace(**physics, objective=WeightedSum(terms), names=problem.names)


def _are_equal(a: Any, b: Any) -> bool:
    return a.shape == b.shape and abs(as_scipy(a) - as_scipy(b)).max() < 1e-12


class _Padding:
    """Puts states into a larger product space, with nothing on the added levels."""

    def __init__(self, old: Sequence[int], new: Sequence[int]) -> None:
        self.places: Any = np.ravel_multi_index(np.indices(old).reshape(len(old), -1), new)
        self.dimension = math.prod(new)

    def state(self, state: Any) -> Any:
        padded = np.zeros((self.dimension,) * state.ndim, complex)
        padded[np.ix_(*[self.places] * state.ndim)] = state
        return padded


class _Embedding(_Padding):
    """The same for a whole objective."""

    def __init__(self, stated: Builder, larger: Builder) -> None:
        self.builders = stated, larger
        self.dims = [np.array(builder.operators.subsystems.dims) for builder in self.builders]
        super().__init__(*(dims.tolist() for dims in self.dims))

    def objective(self, part: Objective) -> Objective:
        match part:
            case StateTransfer():
                return StateTransfer(self.state(part.initial), self.state(part.target))
            case Gate():
                return self._gate(part)
            case Observable():
                return type(part)(self.state(part.initial), self._operator(part))
            case PulseFunction():
                return part
        raise InputError("The objective is a function of the states, which takes no more levels.")

    def _gate(self, gate: Gate) -> Gate:
        on, others = split(gate, tuple(self.dims[0]))
        own = _Padding(*(dims[on].tolist() for dims in self.dims))
        subspace = gate.subspace
        if subspace is None and len(gate.target) == len(own.places):
            subspace = tuple(range(len(own.places)))
        changes: dict[str, Any] = {}
        if subspace is not None:
            changes["subspace"] = [own.state(x) if np.ndim(x) else own.places[x] for x in subspace]
        if gate.rest is not None and others:
            rest = _Padding(*(dims[others].tolist() for dims in self.dims))
            changes["rest"] = rest.state(gate.rest)
        return Gate(**arguments_of(gate) | changes)

    def _operator(self, part: Observable) -> Any:
        """As the file states it, since zeros on the added levels would change its meaning."""
        given = self.builders[0].document.objective
        for table in given if isinstance(given, list) else [given]:
            if "operator" in table:
                old, new = (
                    builder.operators.array(table["operator"], "operator", builder.scales.pure)
                    for builder in self.builders
                )
                if new.shape[0] == self.dimension and _are_equal(old, held(part, "operator")):
                    return new
        raise InputError(
            "The objective's operator is not given by terms, so it has no more levels."
        )
