"""Problems and methods as plain data: dicts, lists, numbers, strings and arrays.

An object is described by its class's name and its constructor's arguments, so those of the
classes in `_CLASSES` must stay, public or not. A user's function is described by its name, and is
never stored. A function of time is an argument by its samples.

Beside the arguments stands what they do not show, and what two runs may differ in: the `sources` of
functions of time that are data, the names of those that are `unsaved`, the `definition` of a
problem file that names subsystems, and a system's origin.
"""

from __future__ import annotations

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from jaxflow.dynamics.sparse import Sparse, dense
from jaxflow.methods import METHODS
from jaxflow.model import gates, objectives, system, transfers
from jaxflow.model.constraints import integrals, robust, samplewise, subspaces
from jaxflow.model.curves import Curve, unsaved
from jaxflow.model.drives import Drive
from jaxflow.model.forms.ansatz import Ansatz
from jaxflow.model.forms.shaper import Shaper
from jaxflow.model.grid import Grid, options_of
from jaxflow.model.measurements import Measurements
from jaxflow.model.members import Member
from jaxflow.model.noise import spectra
from jaxflow.model.noise.sources import Noise
from jaxflow.model.problem import Problem, ProblemFile, file_of, note_file
from jaxflow.model.shapes import FreeShapes, Link, Shape, ShapeSum
from jaxflow.model.states import OfPosition
from jaxflow.model.stepped.odes import ODE
from jaxflow.model.stepped.packets import Wavepacket
from jaxflow.model.stepped.potentials import Coordinate, Potential, PotentialTerm
from jaxflow.model.values import ConstraintValue, Durations, Units
from jaxflow.module import Aside, Module, arguments_of, held, set_fields
from jaxflow.solvers.history import History
from jaxflow.solvers.settings import Settings

_CLASSES: dict[str, Any] = {
    cls.__name__: cls  # type: ignore[attr-defined]
    for cls in (
        *(Problem, Units, Settings, History, ConstraintValue, Durations, Measurements),
        *METHODS.values(),
        *(system.System, Drive, Member, subspaces.BandLimit, subspaces.Basis),
        *(objectives.StateTransfer, gates.Gate, objectives.StateFunction, objectives.Observable),
        *(subspaces.Spline, samplewise.Amplitude, samplewise.Slew, samplewise.Ends),
        *(samplewise.Pointwise, objectives.RunningCost, objectives.WeightedSum),
        *(objectives.PulseFunction, objectives.SumOfSquares, robust.Robust),
        *(integrals.Area, integrals.Fluence, integrals.CarrierArea),
        *(integrals.SpectralNull, integrals.Integral, integrals.Constraint),
        *(Shape, ShapeSum, Link, FreeShapes, Ansatz, Shaper),
        *(transfers.Polynomial, transfers.Saturation, transfers.Squid),
        *(Wavepacket, ODE, Potential, PotentialTerm, Coordinate, OfPosition),
        *(Noise, spectra.Measured, spectra.Sampled, *spectra.FORMS.values()),
    )
}
_FACTORIES = {
    "Sparse": Sparse.of,
    "Grid.edges": Grid,
    "Grid.slots": Grid.slots,
    "Grid.nodes": Grid.nodes,
    "Grid.samples": Grid.samples,
}
# Arguments that change J and that a description may lack, with what they are then.
_IF_ABSENT: dict[str, object] = {
    **dict.fromkeys(["interpolation", "substeps", "tail", "response", "function"]),
    **dict.fromkeys(["system", "objective", "control_offset", "on", "rest"]),
    **dict.fromkeys(["shared_phases", "residuals"], False),
    "noise": [],
}


class Record:
    """An object and its description, each made from the other when first needed."""

    def __init__(self, value: Any = None, description: Any = None) -> None:
        if value is None:
            self.description = description
        else:
            self.value = value

    @cached_property
    def description(self) -> Any:
        return describe(self.value)

    @cached_property
    def value(self) -> Any:
        return None if holds_function(self.description) else rebuild(self.description)


def describe(value: Any) -> Any:
    """Plain data from which `rebuild` makes an equal object."""
    if isinstance(value, Sparse):
        entries = {"rows": value.rows, "columns": value.columns, "values": value.values}
        return {"type": "Sparse", "arguments": _each(entries | {"size": value.size})}
    if isinstance(value, Grid):
        return {"type": f"Grid.{value.kind}", "arguments": _arguments_of_grid(value)}
    if _CLASSES.get(type(value).__name__) is type(value):
        described = {"type": type(value).__name__, "arguments": _each(arguments_of(value))}
        return described | _beside_arguments(value)
    if isinstance(value, dict):
        return {"type": "dict", "arguments": _each(value)}
    if type(value) in (list, tuple):
        return [describe(entry) for entry in value]
    if isinstance(value, str):
        return str(value)
    if value is None or type(value) in (bool, int, float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        return np.asarray(value)
    return {"type": "function", "arguments": {"name": getattr(value, "name", type(value).__name__)}}


def rebuild(description: Any) -> Any:
    """The object that `describe` was given, with tuples for lists."""
    if isinstance(description, list):
        return tuple(rebuild(entry) for entry in description)
    if not isinstance(description, dict):
        return description
    kind = description["type"]
    arguments = {key: rebuild(value) for key, value in description["arguments"].items()}
    if kind == "dict":
        return arguments
    value = {**_CLASSES, **_FACTORIES}[kind](**arguments)
    return _completed(value, description)


def _arguments_of_grid(grid: Grid) -> dict[str, Any]:
    times: dict[str, Any] = {"start": grid.start, "stop": grid.stop, "count": len(grid)}
    if grid.kind == "edges":
        times = {"edges": grid.edges}
    if grid.kind == "samples":
        times = {"rate": grid.rate, "count": len(grid)}
    return times | options_of(grid)


def _beside_arguments(value: object) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if isinstance(value, Problem):
        file = file_of(value)
        found["definition"] = file and file.definition
    if isinstance(value, system.System):
        origin = system.origin_of(value)
        found["drift_form"] = origin.drift_form
        found["restricted_modes"] = describe(origin.restricted_modes)
    if isinstance(value, Module):
        kept = {field.name: held(value, field.name) for field in fields(value)}
        curves = {name: curve for name, curve in kept.items() if isinstance(curve, Curve)}
        sources = {name: c.source.value for name, c in curves.items() if _is_data(c.source.value)}
        found["sources"] = _each(sources)
        found["unsaved"] = [name for name in curves if name not in sources]
    if isinstance(value, system.System):
        found["sampled"] = bool(system.varying_terms(value)) and not curves
    return {key: entry for key, entry in found.items() if entry}


def _completed(new: Any, description: dict[str, Any]) -> Any:
    """An object that was just built from its arguments, with what stands beside them."""
    # The saved samples stay. Another processor might round them differently.
    for name, source in description.get("sources", {}).items():
        set_fields(new, **{name: Curve(held(new, name), Aside(rebuild(source)))})
    missing = description.get("unsaved", [])
    # Formats 1 and 2 do not say whether the samples of a drift were taken from a function.
    if isinstance(new, system.System) and not description.keys() & {"sources", "sampled"}:
        missing = ["_terms"] if system.varying_terms(new) else []
    for name in missing:
        set_fields(new, **{name: unsaved(held(new, name))})
    if "definition" in description:
        return note_file(new, ProblemFile(description["definition"]))
    if isinstance(new, system.System):
        modes = rebuild(description.get("restricted_modes"))
        return system.with_origin(new, system.Origin(description.get("drift_form"), modes))
    return new


def _is_data(source: object) -> bool:
    """Whether it is at hand, and has no function in it but named shapes."""
    if isinstance(source, list | tuple):
        return all(map(_is_data, source))
    return isinstance(source, Shape | ShapeSum | Sparse | np.ndarray | np.number | int | float)


def variable_units(problem: Any) -> dict[str, str]:
    """By their names, from the description of a problem whose ansatz is of named shapes."""
    part = problem
    for kind, key in (("Problem", "guess"), ("Ansatz", "function"), ("FreeShapes", "units")):
        if not isinstance(part, dict) or part["type"] != kind:
            return {}
        part = part["arguments"][key]
    return rebuild(part)


def holds_function(description: Any) -> bool:
    """Whether something in a description could not be stored."""
    if isinstance(description, dict):
        arguments = list(description["arguments"].values())
        return description["type"] == "function" or holds_function(arguments)
    return isinstance(description, list) and any(map(holds_function, description))


def difference(old: Any, new: Any, key: str, tolerance: float = 0) -> str | None:
    """The key of the first thing that differs between two descriptions, if any does.

    Most arguments that the old one lacks were added by a later release, and do not count. Numbers
    may differ by `tolerance` of the largest in their array.
    """
    if isinstance(old, np.ndarray) and isinstance(new, dict) and new["type"] == "Sparse":
        new = dense(rebuild(new))  # Format 1 has dense matrices only.
    if isinstance(old, dict) and isinstance(new, dict) and old["type"] == new["type"]:
        if old["type"] == "function":
            return None
        given = new["arguments"]
        added = {name: usual for name, usual in _IF_ABSENT.items() if name in given}
        parts = [(v, given.get(k), f"{key}.{k}") for k, v in (added | old["arguments"]).items()]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        parts = [(a, b, f"{key}[{i}]") for i, (a, b) in enumerate(zip(old, new, strict=True))]
    elif isinstance(old, dict | list) or isinstance(new, dict | list):
        return key
    else:
        return None if _are_close(old, new, tolerance) else key
    return next(filter(None, (difference(*part, tolerance) for part in parts)), None)


def _are_close(old: Any, new: Any, tolerance: float) -> bool:
    if not (tolerance and np.asarray(old).dtype.kind in "fc" and np.shape(old) == np.shape(new)):
        return np.array_equal(old, new)
    largest = abs(np.nan_to_num(old, posinf=0, neginf=0)).max(initial=0)
    return new is not None and np.allclose(old, new, rtol=0, atol=tolerance * largest)


def _each(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: describe(value) for key, value in arguments.items()}
