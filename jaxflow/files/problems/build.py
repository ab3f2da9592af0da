"""Build a problem from the tables of a problem file."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxflow.errors import InputError
from jaxflow.files.problems import schema
from jaxflow.files.problems.constraints import ConstraintReader
from jaxflow.files.problems.curves import Curves, amplitudes
from jaxflow.files.problems.ensembles import Own, read_members, restated
from jaxflow.files.problems.lines import read_function, read_response
from jaxflow.files.problems.noises import NoiseReader
from jaxflow.files.problems.objectives import read_objective
from jaxflow.files.problems.operators import Operators
from jaxflow.files.problems.packets import PacketReader
from jaxflow.files.problems.shapers import read_shaper
from jaxflow.files.problems.subsystems import Subsystems
from jaxflow.files.problems.variables import FileVariables
from jaxflow.files.quantities import Scale, Scales, first_unit
from jaxflow.files.units import as_rate, with_inverse_time
from jaxflow.inputs import as_matrix
from jaxflow.model.drives import Drive
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective
from jaxflow.model.problem import Problem, ProblemFile, note_file
from jaxflow.model.samples import as_names
from jaxflow.model.system import AnySystem, System
from jaxflow.model.values import Units

# For each kind of grid, the keys of [time] that it does not take, and why.
_ONLY_NODES = {"interpolation": "only nodes are interpolated"}
_ONLY_SAMPLES = {"rate": "it belongs to a clock, which has `samples` in place of this grid's key"}
_KEYS_OF_GRIDS = {
    "slots": _ONLY_NODES | _ONLY_SAMPLES,
    "nodes": _ONLY_SAMPLES,
    "edges": _ONLY_NODES
    | _ONLY_SAMPLES
    | dict.fromkeys(["start", "stop"], "the edges already say it"),
    "samples": _ONLY_NODES
    | dict.fromkeys(["start", "stop"], "a clock starts at 0, and counts samples"),
}


class Builder:
    """Reads the grid and the units first, since everything else is converted to them."""

    def __init__(self, document: schema.Document, folder: Path) -> None:
        self.document = document
        time = schema.parse(schema.Time, document.time, "time")
        ends = [("time.stop", time.stop), ("time.start", time.start)]
        edges = [*amplitudes(time.edges, "time.edges")]
        self.scales = Scales.find(time.unit, [*ends, *edges[::-1], *_of_a_clock(time)])
        self.grid = _grid(time, self.scales.time)
        self.curves = Curves(folder, self.grid, self.scales)
        subsystems = Subsystems(document.subsystems)

        if not document.controls:
            raise InputError("controls: give at least one [[controls]] table.")
        keyed = schema.keyed(document.controls, "controls")
        self.variables = FileVariables(document.variables)
        self.controls = {key: self._control(key, table) for key, table in keyed}
        given = [control.name for control in self.controls.values()]
        usual = as_names(None, len(given))
        names = [other if name is None else name for name, other in zip(given, usual, strict=True)]
        self.names = as_names(names, len(names))
        self.control_scales = [self._control_scale(*item) for item in self.controls.items()]
        self.packet = None
        if document.wavepacket is not None:
            self.packet = PacketReader(
                document.wavepacket, folder, self.scales, self.names, self.control_scales
            )
        dimension = self.packet.dimension if self.packet else _dimension(document, subsystems)
        self.operators = Operators(folder, self.scales, subsystems, dimension, self.packet)

    def problem(self) -> Problem:
        document, controls, scales = self.document, self.controls, self.control_scales
        physics, units = self.physics(), Units()
        if time_unit := self.scales.time.unit:
            drift = document.system and document.system["drift"]
            frequency = drift.get("unit") if isinstance(drift, dict) else None
            length = self.packet.length.unit if self.packet else None
            units = Units(time_unit, tuple(s.unit or None for s in scales), frequency, length)
        sources = NoiseReader(self.operators, self.names, scales)
        noises = [sources.read(*item) for item in schema.keyed(document.noise, "noise")]
        held = ConstraintReader(self.operators, self.curves, self.names, scales, noises)
        problem = Problem(
            **physics,
            grid=self.grid,
            objective=self.objective(),
            constraints=[
                held.read(*item) for item in schema.keyed(document.constraints, "constraints")
            ],
            guess=self._guess(units),
            envelope=self._each(self.curves, "envelope", [self.scales.pure] * len(scales)),
            bounds=list(map(_bounds, controls, controls.values(), scales)),
            names=self.names,
            worst_case=document.worst_case,
            noise=noises,
            units=units,
        )
        if document.subsystems:  # `check` builds it again from these, with more levels.
            folder = self.curves.folder.absolute()
            note_file(problem, ProblemFile(json.dumps(dict(document)), folder))
        return problem

    def physics(self) -> dict[str, Any]:
        """The system and its ensemble."""
        system = self._system()
        members = []
        for key, data in schema.keyed(self.document.ensemble, "ensemble"):
            table = schema.parse(schema.Member, data, key)
            with schema.inside(key, of_objective=False):
                own = self._own(table, system)
            members += read_members(table, key, own, self.control_scales)
        return {"system": system, "ensemble": members}

    def objective(self) -> Objective:
        return read_objective(self.document.objective, "objective", self.operators)

    def _own(self, table: schema.Member, system: AnySystem) -> Own:
        """With other subsystems, the file's terms and labels give other matrices too."""
        has_system = bool(table.subsystems or table.wavepacket or table.system or table.controls)
        has_objective = bool(table.subsystems or table.wavepacket) or table.objective is not None
        if not (has_system or has_objective):
            return Own(None, None, system, self.operators)
        builder = Builder(restated(self.document, table), self.curves.folder)
        own = builder._system() if has_system else None
        objective = builder.objective() if has_objective else None
        return Own(own, objective, own or system, builder.operators)

    def _control(self, key: str, data: Any) -> schema.Control:
        control = schema.parse(schema.Control, data, key)
        if self.variables.is_named_by(control.guess):
            control.guess = {"shape": "constant", "amplitude": control.guess}
        return control

    def _guess(self, units: Units) -> Any:
        """The controls' curves, or the ansatz or the shaper that is made of them."""
        shaper = self.document.shaper
        if self.variables and shaper is not None:
            raise InputError(
                "variables with a shaper are not supported: its input is fixed, and its pixels "
                "are the variables. Remove one of the two tables."
            )
        curves = replace(self.curves, variables=self.variables)
        scales = list(map(_guess_scale, self.controls.values(), self.control_scales))
        rows = self._each(curves, "guess", scales)
        if shaper is None:
            return self.variables.ansatz(rows, self.grid) if self.variables else rows
        if len({scale.unit for scale in scales}) > 1 and "carrier" in shaper:
            raise InputError("shaper.carrier: I and Q are one field. Give them the same `unit`.")
        return read_shaper(shaper, rows, self.curves, units)

    def _control_scale(self, key: str, control: schema.Control) -> Scale:
        stated_guess = amplitudes(control.guess, f"{key}.guess")
        values = [(place, self.variables.as_quantity(value)) for place, value in stated_guess]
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

    def _each(self, curves: Curves, field: str, scales: list[Scale]) -> list[Any]:
        values = [getattr(control, field) for control in self.controls.values()]
        keys = [f"{key}.{field}" for key in self.controls]
        return curves.read(values, keys, self.names, scales)

    def _system(self) -> AnySystem:
        drives = list(map(self._drive, self.controls, self.controls.values(), self.control_scales))
        return self.packet.system(drives) if self.packet else self._of_matrices(drives)

    def _of_matrices(self, drives: list[Drive]) -> System:
        table = schema.parse(schema.System, self.document.system, "system")
        if table.dims is not None and min(table.dims, default=0) < 1:
            raise InputError("system.dims: give the dimension of each subsystem, such as [2, 2].")
        named = {name: part.levels for name, part in self.operators.subsystems.parts.items()}
        if named and table.dims is not None:
            raise InputError("system.dims: [subsystems] already says it. Remove it.")
        jumps = schema.keyed(table.jumps, "system.jumps")
        drift: Any = self.operators.array(table.drift, "system.drift", self.scales.energy)
        terms = [
            self._term(*x) for x in schema.keyed(table.time_dependent, "system.time_dependent")
        ]
        return System(
            [drift, *terms] if terms else drift,
            drives,
            jumps=[self.operators.jump(jump, key) for key, jump in jumps],
            lossy=table.lossy,
            dims=named or table.dims,
        )

    def _term(self, key: str, data: Any) -> tuple[Any, Any]:
        table = schema.parse(schema.Term, data, key)
        operator = self.operators.array(table.operator, f"{key}.operator", self.scales.energy)
        curve = self.curves.one(table.coefficient, f"{key}.coefficient", self.scales.pure)
        return as_matrix(operator, f"{key}.operator"), curve

    def _drive(self, key: str, control: schema.Control, scale: Scale) -> Drive:
        scales = {
            "operator": self.scales.operator(scale.unit),
            "squared": self.scales.operator(scale.unit, 2),
            "cos": self.scales.energy,
            "sin": self.scales.energy,
        }
        for name in scales:
            if self.packet is not None and getattr(control, name) is not None:
                raise InputError(
                    f"{key}.{name}: a wave packet has no operators. Name the control in a "
                    "[[wavepacket.potential]], with `times` or `moved`."
                )
        terms: dict[str, Any] = {
            name: self.operators.array(value, f"{key}.{name}", scales[name])
            for name, value in control
            if name in scales and value is not None
        }
        if (constant := control.time_constant) is not None:
            terms["time_constant"] = self.scales.time.number(constant, f"{key}.time_constant")
        if control.response is not None:
            where = f"{key}.response", self.curves.folder, self.scales.time
            terms["response"] = read_response(control.response, *where)
        if control.function is not None:
            terms["function"] = read_function(control.function, f"{key}.function", scale)
        with schema.inside(key):
            return Drive(**terms)


def _dimension(document: schema.Document, subsystems: Subsystems) -> int | None:
    """As far as the subsystems or a typed matrix show it, for the files that do not state it."""
    dims = subsystems.dims or (document.system or {}).get("dims")
    if isinstance(dims, list) and all(type(size) is int for size in dims):
        return math.prod(dims)
    tables = [document.system, document.objective, *document.controls]
    given = (
        t.get(k) for t in tables if isinstance(t, dict) for k in ("drift", "operator", "initial")
    )
    matrices = (x.get("matrix") if isinstance(x, dict) else x for x in given)
    return next((len(matrix) for matrix in matrices if isinstance(matrix, list)), None)


def _of_a_clock(time: schema.Time) -> list[tuple[str, Any]]:
    """A clock has no stop. Its tail or its rate may show the unit of time: ns for GS/s."""
    inverse = with_inverse_time(time.rate) if isinstance(time.rate, str) else ""
    _, slash, unit = inverse.rpartition("1/")
    found = [("time.tail", time.tail), ("time.rate", f"1 {unit}" if slash else None)]
    return [] if time.samples is None else found


def _grid(time: schema.Time, scale: Scale) -> Grid:
    kinds = [kind for kind in _KEYS_OF_GRIDS if getattr(time, kind) is not None]
    if len(kinds) != 1:
        found = f", not {' and '.join(kinds)}" if kinds else ""
        raise InputError(f"time: give one of slots, nodes, edges and samples{found}.")
    (kind,) = kinds
    for name, reason in _KEYS_OF_GRIDS[kind].items():
        if getattr(time, name) is not None:
            raise InputError(f"time.{name}: {reason}. Remove either.")
    options = {"substeps": time.substeps, "tail": scale.number(time.tail, "time.tail")}
    if time.edges is not None:
        edges = [scale.number(edge, key) for key, edge in schema.keyed(time.edges, "time.edges")]
        return Grid(edges, **options)
    needed = "rate" if kind == "samples" else "stop"
    if getattr(time, needed) is None:
        raise InputError(f"time.{needed}: it is missing. Add it.")
    if kind == "samples":
        return Grid.samples(_rate(time.rate, scale), time.samples, **options)
    if time.interpolation is not None:
        options["interpolation"] = time.interpolation
    start = scale.number(0 if time.start is None else time.start, "time.start")
    stop = scale.number(time.stop, "time.stop")
    return getattr(Grid, kind)(start, stop, getattr(time, kind), **options)


def _rate(rate: Any, scale: Scale) -> float:
    if not (isinstance(rate, str) or scale.bare):
        raise InputError('time.rate: the file has units, so give it one, as in "2.4 GS/s".')
    return as_rate(rate, scale.unit or None, "time.rate")


def _guess_scale(control: schema.Control, scale: Scale) -> Scale:
    """A control with cos or sin is an angle to a pulse file, even in a problem without units."""
    return scale if control.cos is None and control.sin is None else replace(scale, unit="rad")


def _bounds(key: str, control: schema.Control, scale: Scale) -> list[float] | None:
    return None if control.bounds is None else scale.bounds(control.bounds, f"{key}.bounds")
