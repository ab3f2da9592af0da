"""The [wavepacket] of a problem file: its box, its potential and its states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from jaxflow import resources
from jaxflow.errors import InputError, suggest, under
from jaxflow.files.problems import schema
from jaxflow.files.problems.potentials import PotentialReader
from jaxflow.files.quantities import Scale, Scales, first_unit
from jaxflow.inputs import as_count, as_number
from jaxflow.model.controls import Names
from jaxflow.model.drives import Drive
from jaxflow.model.stepped.box import NAMES, Axis
from jaxflow.model.stepped.packets import Wavepacket
from jaxflow.model.stepped.potentials import Potential

Ket = Complex[np.ndarray, " d"]

_KINDS_OF_STATE = {"eigenstate", "gaussian"}


class PacketReader:
    """Reads the axes and their unit first, since all else is converted to them."""

    def __init__(
        self, data: object, folder: Path, scales: Scales, names: Names, controls: Sequence[Scale]
    ) -> None:
        self.table = table = schema.parse(schema.Wavepacket, data, "wavepacket")
        self.scales = scales
        self.controls = dict(zip(names, controls, strict=True))
        if table.z is not None and table.y is None:
            raise InputError("wavepacket.y: it is missing. The axes are x, then y, then z.")
        given = {
            f"wavepacket.{n}": getattr(table, n) for n in NAMES if getattr(table, n) is not None
        }
        axes = {key: schema.parse(schema.Axis, axis, key) for key, axis in given.items()}
        ends = [
            (f"{key}.{end}", getattr(axis, end))
            for key, axis in axes.items()
            for end in ("stop", "start")
        ]
        self.length = scales.length(table.unit, first_unit(ends))
        self.axes = [self._points(key, axis) for key, axis in axes.items()]
        resources.check_count(
            self.dimension, resources.MAX_SPARSE_DIMENSION, "wavepacket: the points"
        )
        of_mass = scales.mass(self.length)
        key = "wavepacket.mass"
        self.mass = as_number(of_mass.number(of_mass.or_one(table.mass, key), key), key, above=0)
        self.terms = PotentialReader(
            folder, scales, self.length, self.mass, self.axes, self.controls
        )

    @property
    def dimension(self) -> int:
        return math.prod(map(len, self.axes))

    def system(self, drives: Sequence[Drive]) -> Wavepacket:
        scale = self.scales.nonlinearity(self.length, len(self.axes))
        nonlinearity = scale.number(self.table.nonlinearity, "wavepacket.nonlinearity")
        x = self.axes if len(self.axes) > 1 else self.axes[0]
        return Wavepacket(x, self.mass, self._potential, nonlinearity, controls=drives)

    def names_a_state(self, value: object) -> bool:
        return isinstance(value, dict) and bool(value.keys() & _KINDS_OF_STATE)

    def ket(self, value: dict[str, object], key: str) -> Ket:
        if "gaussian" in value:
            given = schema.parse(schema.GaussianState, value, key).gaussian
            return self._gaussian(
                schema.parse(schema.Packet, given, f"{key}.gaussian"), f"{key}.gaussian"
            )
        return self._eigenstate(schema.parse(schema.Eigenstate, value, key), key)

    def observable(self, value: object, key: str) -> Potential | None:
        """A function of position, if the value has the shapes of one."""
        tables = schema.keyed(value, key) if isinstance(value, list) else [(key, value)]
        if not (
            tables and all(isinstance(table, dict) and "shape" in table for _, table in tables)
        ):
            return None
        return Potential(tuple(self.terms.of_an_observable(*item) for item in tables))

    @cached_property
    def _potential(self) -> Potential:
        tables = schema.keyed(self.table.potential, "wavepacket.potential")
        terms = tuple(self.terms.of_a_potential(*item) for item in tables)
        used = {k for term in terms for k in (term.times, *(s.moves for s in term.coordinates))}
        for k, name in enumerate(self.controls):
            if k not in used:
                raise InputError(
                    f"controls[{k}]: it does nothing. Name it in a [[wavepacket.potential]], with "
                    f'times = "{name}" or moved = "{name}".'
                )
        return Potential(terms)

    def _points(self, key: str, axis: schema.Axis) -> Axis:
        start = self.length.number(axis.start, f"{key}.start")
        stop = as_number(self.length.number(axis.stop, f"{key}.stop"), f"{key}.stop", above=start)
        count = as_count(axis.points, f"{key}.points", 2)
        resources.check_count(count, resources.MAX_SPARSE_DIMENSION, f"{key}.points")
        return np.linspace(start, stop, count, endpoint=False)

    def _eigenstate(self, table: schema.Eigenstate, key: str) -> Ket:
        for name in table.at.keys() - self.controls.keys():
            raise InputError(
                f"{key}.at: there is no control {name!r:.40}. {suggest(name, self.controls)}"
            )
        u = [
            scale.number(table.at.get(n, 0), f"{key}.at.{n}") for n, scale in self.controls.items()
        ]
        odd = None if table.odd is None else self.terms.axis(table.odd, f"{key}.odd")
        number = as_count(table.eigenstate, f"{key}.eigenstate")
        system = self.system(())
        if number and (system.nonlinearity or odd is not None):
            raise InputError(
                f"{key}.eigenstate: with a nonlinearity or with `odd`, only number 0 is found. The "
                'first excited state of a symmetric trap is { eigenstate = 0, odd = "x" }.'
            )
        with under(key):
            return system.eigenstates(number + 1, np.array(u), odd=odd)[1][number] + 0j

    def _gaussian(self, table: schema.Packet, key: str) -> Ket:
        """`width` is the standard deviation of the density."""
        count = len(self.axes)
        centers = self.terms.for_each(table.center, count, self.length, f"{key}.center")
        widths = self.terms.widths(table.width, count, f"{key}.width")
        wavenumber = self.scales.wavenumber(self.length)
        momenta = self.terms.for_each(table.wavenumber, count, wavenumber, f"{key}.wavenumber")
        factors = []
        for x, center, width, k in zip(self.axes, centers, widths, momenta, strict=True):
            if (
                not x[0] <= center <= x[-1]
                or abs(k) * (x[1] - x[0]) > np.pi
                or width < (x[1] - x[0]) / 2
            ):
                raise InputError(f"{key}: it lies outside the box, or needs more points.")
            factors.append(np.exp(1j * k * (x - center) - ((x - center) / width) ** 2 / 4))
        ket = reduce(np.kron, factors)
        return ket / np.linalg.norm(ket)
