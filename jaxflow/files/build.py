"""Build a problem from the tables of a problem file."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from jaxflow.errors import InputError, Notice
from jaxflow.files import schema
from jaxflow.files.curves import Curves, amplitudes
from jaxflow.files.ensembles import read_members
from jaxflow.files.operators import Operators
from jaxflow.files.quantities import Scale, Scales, first_unit
from jaxflow.files.subsystems import Subsystems
from jaxflow.inputs import as_number
from jaxflow.model import constraints, objectives, subspaces
from jaxflow.model.drives import Drive
from jaxflow.model.grid import Grid
from jaxflow.model.problem import Problem
from jaxflow.model.samples import as_names
from jaxflow.model.system import System
from jaxflow.model.values import Units

_OBJECTIVES: dict[str, Any] = {
    "state": objectives.StateTransfer,
    "gate": objectives.Gate,
    "observable": objectives.Observable,
    "running_cost": objectives.RunningCost,
}
_CONSTRAINTS: dict[str, Any] = {
    "area": constraints.Area,
    "fluence": constraints.Fluence,
    "carrier_area": constraints.CarrierArea,
    "spectral_null": constraints.SpectralNull,
    "band_limit": subspaces.BandLimit,
    "basis": subspaces.Basis,
}


class Builder:
    """Reads the grid and the units first, since everything else is converted to them."""

    def __init__(self, document: schema.Document, folder: Path) -> None:
        self.document = document
        time = schema.parse(schema.Time, document.time, "time")
        ends = [("time.stop", time.stop), ("time.start", time.start)]
        edges = [*amplitudes(time.edges, "time.edges")]
        self.scales = Scales.find(time.unit, ends + edges[::-1])
        self.grid = _grid(time, self.scales.time)
        self.curves = Curves(folder, self.grid, self.scales)
        self.operators = Operators(folder, self.scales, Subsystems(document.subsystems))

        if not document.controls:
            raise InputError("controls: give at least one [[controls]] table.")
        keyed = _keyed(document.controls, "controls")
        self.controls = {key: schema.parse(schema.Control, table, key) for key, table in keyed}
        given = [control.name for control in self.controls.values()]
        usual = as_names(None, len(given))
        names = [other if name is None else name for name, other in zip(given, usual, strict=True)]
        self.names = as_names(names, len(names))
        self.control_scales = [self._control_scale(*item) for item in self.controls.items()]

    def problem(self) -> Problem:
        document, controls, scales = self.document, self.controls, self.control_scales
        system, units = self._system(), Units()
        if time_unit := self.scales.time.unit:
            units = Units(time_unit, tuple(scale.unit or None for scale in scales))
        return Problem(
            system=system,
            grid=self.grid,
            objective=self._objective(),
            constraints=[
                self._constraint(*item) for item in _keyed(document.constraints, "constraints")
            ],
            guess=self._curves("guess", scales),
            envelope=self._curves("envelope", [self.scales.pure] * len(scales)),
            bounds=list(map(_bounds, controls, controls.values(), scales)),
            names=self.names,
            ensemble=[
                member
                for key, table in _keyed(document.ensemble, "ensemble")
                for member in read_members(table, key, system, self.operators)
            ],
            units=units,
        )

    def _control_scale(self, key: str, control: schema.Control) -> Scale:
        values = [*amplitudes(control.guess, f"{key}.guess")]
        values += amplitudes(control.bounds, f"{key}.bounds")
        if control.cos is None and control.sin is None:
            return self.scales.control(control.unit, key, values)
        if control.unit not in (None, "rad"):
            raise InputError(
                f'{key}.unit: a control with cos or sin is in "rad". Remove the key; single values '
                'may still be written as "90 deg".'
            )
        stated = control.unit or first_unit(values)[1]
        return self.scales.control("rad" if stated else None, key, [])

    def _curves(self, field: str, scales: list[Scale]) -> list[Any]:
        values = [getattr(control, field) for control in self.controls.values()]
        keys = [f"{key}.{field}" for key in self.controls]
        return self.curves.read(values, keys, self.names, scales)

    def _system(self) -> System:
        table = schema.parse(schema.System, self.document.system, "system")
        if table.dims is not None and min(table.dims, default=0) < 1:
            raise InputError("system.dims: give the dimension of each subsystem, such as [2, 2].")
        named = self.operators.subsystems.dims
        if named and table.dims is not None:
            raise InputError("system.dims: [subsystems] already says it. Remove it.")
        jumps = _keyed(table.jumps, "system.jumps")
        return System(
            self.operators.array(table.drift, "system.drift", self.scales.energy),
            list(map(self._drive, self.controls, self.controls.values(), self.control_scales)),
            jumps=[self.operators.jump(jump, key) for key, jump in jumps],
            lossy=table.lossy,
            dims=named or table.dims,
        )

    def _drive(self, key: str, control: schema.Control, scale: Scale) -> Drive:
        scales = {
            "operator": self.scales.operator(scale.unit),
            "squared": self.scales.operator(scale.unit, 2),
            "cos": self.scales.energy,
            "sin": self.scales.energy,
        }
        terms: dict[str, Any] = {
            name: self.operators.array(value, f"{key}.{name}", scales[name])
            for name, value in control
            if name in scales and value is not None
        }
        if (constant := control.time_constant) is not None:
            terms["time_constant"] = self.scales.time.number(constant, f"{key}.time_constant")
        with schema.inside(key):
            return Drive(**terms)

    def _objective(self) -> objectives.Objective:
        given = self.document.objective
        tables = _keyed(given, "objective") if isinstance(given, list) else [("objective", given)]
        if not tables:
            raise InputError("objective: give at least one.")
        first, *others = (self._term(key, table) for key, table in tables)
        return sum(others, first)

    def _term(self, key: str, data: Any) -> objectives.Objective:
        kind, table = schema.parse_kind(schema.OBJECTIVES, data, key)
        arguments = dict(table)
        weight = as_number(arguments.pop("weight"), f"{key}.weight")
        for name in ("initial", "target", "operator"):
            if name in arguments:
                place = f"{key}.{name}"
                arguments[name] = self.operators.array(arguments[name], place, self.scales.pure)
        if kind == "running_cost" and weight > 0:
            warnings.warn(
                f"{key}.weight is positive and J is maximised, so this running cost is a reward. "
                "For a penalty, make it negative.",
                Notice,
                stacklevel=2,
            )
        with schema.inside(key):
            term = _OBJECTIVES[kind](**arguments)
        return term if weight == 1 else weight * term

    def _constraint(self, key: str, data: Any) -> constraints.AbstractConstraint:
        kind, table = schema.parse_kind(schema.CONSTRAINTS, data, key)
        listed = table.control if isinstance(table.control, list) else [table.control]
        if table.control is not None and not all(isinstance(name, str) for name in listed):
            raise InputError(f'{key}.control: give a name in quotes, a list of names, or "all".')
        if table.name is not None and not (table.name.strip() and table.name.isprintable()):
            raise InputError(f"{key}.name: give one line of text, not {table.name!r:.40}.")
        arguments = dict(table)
        for name in ("frequency", "low", "high"):
            if name in arguments:
                arguments[name] = self.scales.energy.number(arguments[name], f"{key}.{name}")
        if isinstance(table, schema.Limited):
            arguments |= self._limits(key, table, power=2 if kind == "fluence" else 1)
        if isinstance(table, schema.Basis):
            keys, count = dict(_keyed(table.functions, f"{key}.functions")), len(table.functions)
            names = [f"f{i + 1}" for i in range(count)]
            scales = [self.scales.pure] * count
            arguments["functions"] = self.curves.read(table.functions, [*keys], names, scales)
        with schema.inside(key):
            return _CONSTRAINTS[kind](**arguments)

    def _limits(self, key: str, table: schema.Limited, power: int) -> dict[str, float]:
        with schema.inside(key):
            chosen = constraints.chosen(table.control, self.names)
        unit, *others = dict.fromkeys(self.control_scales[k].unit for k in chosen)
        if others:
            raise InputError(
                f"{key}.control: these controls have different units, so their integrals do not "
                "add up. Give them the same `unit`."
            )
        scale, found = self.scales.integral(unit, power), {}
        if isinstance(table, schema.CarrierArea):
            place, factor_scale = f"{key}.factor", self.scales.pure
            if first_unit([(place, table.factor)])[1]:  # A dipole, which makes the area an angle.
                scale, factor_scale = self.scales.angle, self.scales.operator(unit)
            found["factor"] = factor_scale.number(table.factor, place)
        for name in ("equals", "at_least", "at_most"):
            if (value := getattr(table, name)) is not None:
                found[name] = scale.number(value, f"{key}.{name}")
        return found


def _grid(time: schema.Time, scale: Scale) -> Grid:
    kinds = [kind for kind in ("slots", "nodes", "edges") if getattr(time, kind) is not None]
    if len(kinds) != 1:
        found = f", not {' and '.join(kinds)}" if kinds else ""
        raise InputError(f"time: give one of slots, nodes and edges{found}.")
    if time.edges is not None:
        for name in ("start", "stop"):
            if getattr(time, name) is not None:
                raise InputError(f"time.{name}: the edges already say it. Remove it.")
        return Grid([scale.number(edge, key) for key, edge in _keyed(time.edges, "time.edges")])
    if time.stop is None:
        raise InputError("time.stop: it is missing. Add it.")
    start = scale.number(0 if time.start is None else time.start, "time.start")
    stop = scale.number(time.stop, "time.stop")
    return getattr(Grid, kinds[0])(start, stop, getattr(time, kinds[0]))


def _bounds(key: str, control: schema.Control, scale: Scale) -> list[float] | None:
    if control.bounds is None:
        return None
    if len(control.bounds) != 2:
        raise InputError(f"{key}.bounds: give [low, high], with -inf or inf for an open side.")
    return [scale.limit(bound, place) for place, bound in _keyed(control.bounds, f"{key}.bounds")]


def _keyed(entries: list[Any], key: str) -> list[tuple[str, Any]]:
    return [(f"{key}[{i}]", entry) for i, entry in enumerate(entries)]
