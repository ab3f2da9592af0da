"""A problem as J and one list of constraint blocks, from which each algorithm gets its program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxflow import resources
from jaxflow.arrays import Scalar, certainly, checked, constant, is_traced, namespace, rms
from jaxflow.errors import InputError, under
from jaxflow.model import bounds as given
from jaxflow.model.constraints.base import AbstractConstraint, Line, Setting, label_of, lines_of
from jaxflow.model.constraints.readings import reading
from jaxflow.model.evolution import Evolution
from jaxflow.model.functional import Functional
from jaxflow.model.functions import check_second_derivatives
from jaxflow.model.merit import Merit, Negative, Sum, Worst, each_member, value_of
from jaxflow.model.signals.base import Scales
from jaxflow.model.values import ConstraintValue, numbered
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.program import epigraph
from jaxflow.solvers.program.assembly import assemble, is_scalar
from jaxflow.solvers.program.blocks import Block, Bounds, Dense, Function, Pins
from jaxflow.solvers.program.local import Local
from jaxflow.solvers.program.maps import FreeSamples, Map
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.program.subspace import Subspace
from jaxflow.solvers.shapes import Column, Pulse

# A pulse this share of a control's natural scale is too weak to matter.
_FLOOR = 1e-3
# A guess within this share of its peak from a pinned value has it.
_ROUND_OFF = 1e-14
# The loop's working memory for each sample under each constraint.
_BYTES_PER_ENTRY = 64
# The next order in a noise is about three times the square of the loss.
_WEAK_NOISE = 0.03
# The order in which results show the lines, after those of one number each.
_ORDER = (Dense, Local, Pins, Subspace, Bounds)


class Formulation:
    """It is no pytree, and it alone knows the constraints' names.

    Attributes:
        mean: J, or what it would be without `worst_case`.
        lines: in the order of the results.
        free: the map of free samples. Another map measures its variables by this one's metric.
        floor: a pulse too weak to matter.
    """

    def __init__(
        self,
        setting: Setting,
        constraints: Sequence[AbstractConstraint],
        envelope: Pulse,
        bounds: given.Bounds,
        worst_case: bool,
    ) -> None:
        self.setting = setting
        self.worst_case = worst_case
        self.mean = setting.physics.goal(setting.objective, setting.noise)
        self.objective = Worst(self.mean) if worst_case else self.mean

        entries = len(constraints) * setting.guess.size
        resources.check_memory(_BYTES_PER_ENTRY * entries, "The constraints", "Use fewer slots.")
        box = _as_block(bounds, len(setting.grid))
        lines: list[Line] = []
        for i, constraint in enumerate(constraints):
            with under(f"constraints[{i}]"):
                for line in lines_of(constraint, setting):
                    if isinstance(line.block, Pins):
                        name = label_of(constraint, setting.names)
                        envelope = _checked_pins(
                            name, line.block, lines, setting.guess, envelope, box
                        )
                    _check_one_subspace(line, lines)
                    lines.append(line._replace(owner=i))
        if box.controls:
            lines.append(Line(None, box))
        self.lines = _numbered(sorted(lines, key=_place_in_results))

        guess = setting.guess
        scales = _scales(setting, box)
        self.floor = _FLOOR * scales[:, None] * np.ones(guess.shape)
        widths = setting.grid.widths
        self.free = FreeSamples(guess.ravel(), guess.shape, None, envelope, widths, scales)

    @property
    def blocks(self) -> list[Block]:
        return [line.block for line in self.lines]

    @property
    def noiseless(self) -> Merit:
        """The `mean` without the loss to noise."""
        return self.mean.inner if isinstance(self.mean, Sum) else self.mean

    @property
    def functionals(self) -> list[Functional]:
        """That of each family of members."""
        return cast(list[Functional], self.mean.parts)

    @property
    def evolution(self) -> Evolution:
        """That of the first family, for any initial state. The problem must have a system."""
        first = self.functionals[0]
        assert first.evolution is not None
        if first.evolution.dynamics.serves_any_state:
            return first.evolution
        return self.setting.physics.first.evolution(len(first.inputs))

    def losses(self, pulse: Pulse) -> list[Scalar]:
        """That to the noise in J, or each member's in the worst case, and those that are held."""
        values = pulse.ravel()
        held = (block.function for block in self.blocks if isinstance(block, Function))
        found = [value_of(own.merit, values) for own in held if isinstance(own, Negative)]
        if isinstance(self.mean, Sum):
            measure = each_member if self.worst_case else value_of
            found += list(measure(self.mean.penalty, values).ravel())
        return [-constant(value) for value in found]

    def doubts(self, pulse: Pulse) -> list[str]:
        """A notice, if a loss to noise is too large for the leading order."""
        most = _WEAK_NOISE * constant(self.mean.span)
        large = [loss for loss in self.losses(pulse) if certainly(loss > most)]
        if not large:
            return []
        if max(large) > constant(self.mean.span):
            return [
                f"noise: a loss of {max(large):.2g} is too large to mean anything. Check the units "
                "of the spectrum: ω is angular, and S is in β² times the problem's unit of time."
            ]
        return [
            f"noise: a loss of {max(large):.2g} is too large for the leading order, which may be "
            "off by a tenth of it or more. `check` gives J under trajectories of the noise."
        ]

    @property
    def scalar_names(self) -> tuple[str, ...]:
        """Those of the lines of one number each, which come first, and have rows in Γ."""
        return tuple(line.name for line in self.lines if line.name and is_scalar(line.block))

    def values(
        self, pulse: Pulse, multipliers: Sequence[Column | None] | None = None
    ) -> tuple[ConstraintValue, ...]:
        """Every named line at a pulse, with the `Program.stated_multipliers` of a run."""
        pulse = pulse.reshape(self.floor.shape)
        own = multipliers or [None] * len(self.lines)
        return tuple(
            reading(line.name, line.block, pulse, self.floor, own[i])
            for i, line in enumerate(self.lines)
            if line.name
        )

    def probe(self) -> Pulse:
        """The guess with a ripple that has none of its symmetries, a quarter as large as itself."""
        guess = constant(self.setting.guess)
        ripple = np.cos(np.arange(guess.size) ** 2).reshape(guess.shape)
        return guess + ripple * (abs(guess).max() or constant(self.free.scales).min()) / 4

    def obstacle(self, algorithm: Algorithm, mapping: Map) -> tuple[str, str] | None:
        """What the problem has that an algorithm cannot keep, and why, if anything."""
        found = [(_kind(line), algorithm.cannot_keep(line.block, mapping)) for line in self.lines]
        if mapping.bounds is not None:
            box = Bounds(*mapping.bounds, controls=())
            found.append(("bounds", algorithm.cannot_keep(box, mapping)))
        obstacles = [(what, why) for what, why in found if why]
        return min(obstacles, key=lambda obstacle: obstacle[0] != "bounds", default=None)

    def check(self, algorithm: Algorithm, mapping: Map) -> None:
        """Refuse an algorithm that cannot solve this."""
        obstacle = self.obstacle(algorithm, mapping)
        if self.worst_case and not algorithm.finds_optima:
            obstacle = "worst_case", "the least J has kinks, which the paper's flow cannot follow"
        if obstacle:
            what, why = obstacle
            raise InputError(
                f"method {algorithm.name!r} with {what} is not supported: {why}. Use the method "
                "'auto'."
            )
        check_second_derivatives([b for b in self.blocks if isinstance(b, Local)], "Pointwise")
        if algorithm.needs_curvature:
            check_second_derivatives((self.objective, mapping), algorithm.needs_curvature)

    def program(self, algorithm: Algorithm, mapping: Map) -> Program:
        """In the algorithm's metric, and with its kind of gradient."""
        physics = self.setting.physics
        objective = physics.with_gradient(self.objective, algorithm.gradient)
        floor = self.floor.ravel()
        paper = algorithm.uses_paper_metric
        for line in self.lines:
            if isinstance(line.block, Subspace) and not mapping.curved:
                self._check_reaches_fixed_samples(line.name, line.block)
        if self.worst_case:
            blocks = [*self.blocks, epigraph.margins(objective, len(physics.ensemble))]
            return epigraph.Epigraph.of(assemble(objective, mapping, blocks, floor))
        surrogate = None
        if algorithm.fits_residuals and not is_traced(objective, mapping, self.blocks):
            surrogate = physics.surrogate(self.setting.objective, self.setting.noise)
        return assemble(objective, mapping, self.blocks, floor, paper=paper, surrogate=surrogate)

    def _check_reaches_fixed_samples(self, name: str | None, subspace: Subspace) -> None:
        """Here, where the fault can be given the line's name."""
        row = self.setting.guess[subspace.control]
        fixed = self.free.envelope[subspace.control] == 0
        if is_traced(row, fixed, self.blocks):
            return
        for pins in (block for block in self.blocks if isinstance(block, Pins)):
            row = np.where(pins.pinned[subspace.control], pins.values[subspace.control], row)
            fixed = fixed | pins.pinned[subspace.control]
        if fixed.any():
            with under(str(name)):
                subspace.nearest(row, fixed)


def _as_block(bounds: given.Bounds, slots: int) -> Bounds:
    lower, upper = (end[:, None].repeat(slots, axis=1) for end in given.bounds_array(bounds).T)
    controls = tuple(k for k, pair in enumerate(bounds) if any(end is not None for end in pair))
    return Bounds(lower, upper, controls)


def _checked_pins(
    name: str, pins: Pins, earlier: Sequence[Line], guess: Pulse, envelope: Pulse, box: Bounds
) -> Pulse:
    """The envelope, unless it, the bounds or other pins keep a sample from its value."""
    values = constant(pins.values)

    def unless(envelope: Pulse, obstructed: Pulse, obstacle: str) -> Pulse:
        def fault() -> str:
            return f"{name} needs samples of {'other values' if values.any() else 'zero'}{obstacle}"

        return checked(envelope, ~(pins.pinned & obstructed).any(), fault)

    outside = (box.lower > values) | (box.upper < values)
    envelope = unless(envelope, outside, ", which the bounds do not allow. Relax one of them.")
    stuck = (envelope == 0) & (abs(guess - values) > _ROUND_OFF * abs(guess).max())
    envelope = unless(envelope, stuck, " where the envelope keeps the guess. Change either.")
    for other in (line.block for line in earlier if isinstance(line.block, Pins)):
        clash = other.pinned & (values != other.values)
        envelope = unless(
            envelope, clash, " where another constraint sets them. Relax one of them."
        )
    return envelope


def _check_one_subspace(new: Line, earlier: Sequence[Line]) -> None:
    if not isinstance(new.block, Subspace):
        return
    for old in earlier:
        if isinstance(old.block, Subspace) and old.block.control == new.block.control:
            raise InputError(
                f"{new.name} together with {old.name} is not supported. Give the control one band "
                "limit, basis or spline."
            )


def _scales(setting: Setting, box: Bounds) -> Scales:
    """A typical size for each control, which makes the solvers blind to units."""
    scales = setting.physics.first.scales()
    ranges = namespace(box).nan_to_num(box.upper[:, 0] - box.lower[:, 0], posinf=0)
    for fallback in (rms(setting.guess), ranges, 1.0):
        if not certainly((scales > 0).all()):
            scales = namespace(scales, fallback).where(scales > 0, scales, fallback)
    return scales


def _place_in_results(line: Line) -> int:
    if is_scalar(line.block):
        return -1
    return next(i for i, kind in enumerate(_ORDER) if isinstance(line.block, kind))


def _kind(line: Line) -> str:
    """What a refusal calls it."""
    if isinstance(line.block, Dense) and line.block.scalar and line.block.inequalities:
        return "inequalities"
    return "bounds" if isinstance(line.block, Bounds) else str(line.name)


def _numbered(lines: Sequence[Line]) -> tuple[Line, ...]:
    names = iter(numbered([line.name for line in lines if line.name]))
    return tuple(line._replace(name=line.name and next(names)) for line in lines)
