"""How a system's controls and functions of time become a signal on a grid."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxflow.arrays import constant, is_traced, joined
from jaxflow.errors import InputError
from jaxflow.model import hamiltonians
from jaxflow.model.drives import Drive, has_line, response_of
from jaxflow.model.grid import Grid, Samples, is_even, is_smooth
from jaxflow.model.hamiltonians import SampledTerm
from jaxflow.model.signals import magnus
from jaxflow.model.signals.base import Scales, Signal
from jaxflow.model.signals.continuous import (
    ContinuousSignal,
    Driving,
    MapAtNodes,
    MapInSlots,
    Offsets,
    Substeps,
    ThroughLines,
)
from jaxflow.model.signals.courses import CourseSignal
from jaxflow.model.signals.held import HeldSignal, SlotMap
from jaxflow.model.signals.lines import Convolution, Line, Relaxation
from jaxflow.model.signals.pieces import (
    Layout,
    Pieces,
    slots_and_tail,
    tail_lengths,
    width_of_a_piece,
)
from jaxflow.model.signals.terms import DriveTerms
from jaxflow.model.stepped.base import SteppedSystem
from jaxflow.model.system import (
    AnySystem,
    System,
    control_terms,
    drives_of,
    given_terms,
    varying_terms,
)
from jaxflow.solvers.shapes import Pulse

# A coefficient map gives the same values if they agree to this share of the largest.
_SAME = 1e-12


class Resolution(NamedTuple):
    """How finely a problem is integrated.

    Attributes:
        substeps: those of the Magnus rule in each piece. With 0, each slot is one constant step.
        settles: whether that is only the least, and a pulse gets as many as its J needs.
        refines_map: whether the user has asked for a coefficient map to be taken within the slots.
        is_held: whether only the integrals over a noise need the substeps, and the states none.
    """

    substeps: int = 0
    settles: bool = False
    refines_map: bool = False
    is_held: bool = False


class Wiring(NamedTuple):
    """A signal, and the drift's terms whose coefficients it gives after the controls'."""

    signal: Signal
    varying: tuple[SampledTerm, ...]


class MapTraits(NamedTuple):
    """What a coefficient map was seen to read, beside the samples of its own slot."""

    other_slots: bool = False
    time: bool = False

    @property
    def depends_on_slots(self) -> bool:
        """Whether it could give another Hamiltonian for the same waveform on other slots."""
        return self.other_slots or self.time


def wiring_of(
    system: AnySystem | None,
    grid: Grid,
    controls: int,
    resolution: Resolution,
    offsets: Scales | None = None,
) -> Wiring:
    column = None if offsets is None else offsets[:, None]
    is_held = not resolution.substeps or resolution.is_held
    if isinstance(system, SteppedSystem):
        is_held = not (is_smooth(grid) or any(map(has_line, system.controls)))

    signal: HeldSignal | ContinuousSignal
    if is_held or system is None:
        signal = replace(held_signal(system, grid, controls), offsets=column)
        varying = varying_terms(system) if isinstance(system, System) else ()
    else:
        signal, varying = _continuous(system, grid, controls, resolution, column)
    if isinstance(system, SteppedSystem):
        return Wiring(CourseSignal.of(signal, resolution.substeps), ())
    return Wiring(signal, varying)


def _continuous(
    system: AnySystem, grid: Grid, controls: int, resolution: Resolution, offsets: Offsets
) -> tuple[ContinuousSignal, tuple[SampledTerm, ...]]:
    substeps = Substeps(Layout.of(grid), resolution.substeps)
    pieces = Pieces.of(grid)
    times = pieces.times(magnus.fractions(substeps.count)).ravel()
    varying = _at_nodes(system, substeps, times) if isinstance(system, System) else ()
    driving: Driving
    if not isinstance(system, System) or system.coefficients is None:
        lines = tuple(_line(drive, k, grid, substeps) for k, drive in enumerate(system.controls))
        driving = ThroughLines(lines or (None,) * controls, _terms(system, controls))
    elif resolution.refines_map:
        driving = MapAtNodes(system.coefficients, times)
    else:
        driving = MapInSlots(replace(held_signal(system, grid, controls), known=()))

    known = tuple(samples for _, samples in varying)
    steps = magnus.HALVES * substeps.count
    widths = (pieces.widths / steps).repeat(steps)
    return ContinuousSignal(widths, substeps, driving, known, offsets), varying


def held_signal(system: AnySystem | None, grid: Grid, controls: int) -> HeldSignal:
    """With all that changes within a slot frozen over it, and without any measured response."""
    if not isinstance(system, System):
        return replace(HeldSignal.plain(grid, controls), terms=_terms(system, controls))
    widths, times = slots_and_tail(grid)
    slot_map = None
    if system.coefficients is not None:
        system.coefficients.check_returns((len(system.controls), len(grid)))
        slot_map = SlotMap(system.coefficients)
        if len(times) > len(grid):
            in_tail = system.coefficients.at((controls, len(times)), times.shape)
            in_tail.check_returns((len(system.controls), len(times)))
            slot_map = SlotMap(system.coefficients, in_tail, len(times) - len(grid))
    time_constants = tuple(drive.time_constant for drive in system.controls)
    known = tuple(_lasting(samples, len(times)) for _, samples in varying_terms(system))
    return HeldSignal(widths, slot_map, time_constants, times, _terms(system, controls), known)


def map_traits(system: AnySystem | None, grid: Grid, guess: Pulse) -> MapTraits:
    """By trying the map on changed and on shuffled slots, and at other times. JAX may hide it."""
    if not isinstance(system, System) or system.coefficients is None:
        return MapTraits()
    function = system.coefficients
    random = np.random.default_rng(0)
    rows = constant(guess).reshape(-1, len(grid))
    if is_traced(rows):
        return MapTraits()
    size = abs(rows).max(1, keepdims=True)
    probe = rows + (size + (size == 0)) * random.uniform(0.05, 0.1, rows.shape)
    order = random.permutation(len(grid))
    is_kept = order % 2 == 0
    changed = np.where(is_kept, probe, (probe + rows) / 2)
    times = constant(grid.times)
    later = times + constant(grid.widths) * random.uniform(0.1, 0.4)
    terms = DriveTerms.plain(len(rows))

    def mapped(pulse: Pulse, times: Samples) -> Pulse:
        return constant(HeldSignal(times, SlotMap(function), (), times, terms, ())(pulse))

    def differ(one: Pulse, other: Pulse) -> bool:
        largest = np.nan_to_num(abs(one), posinf=0).max()
        return not np.allclose(one, other, rtol=0, atol=_SAME * largest, equal_nan=True)

    plain = mapped(probe, times)
    if is_traced(plain):
        return MapTraits()
    reads_others = differ(plain[is_kept], mapped(changed, times)[is_kept])
    reads_its_place = differ(plain[order], mapped(probe[:, order], times[order]))
    return MapTraits(reads_others or reads_its_place, differ(plain, mapped(probe, later)))


def _terms(system: AnySystem | None, controls: int) -> DriveTerms:
    functions = tuple(drive.function for drive in drives_of(system)) or (None,) * controls
    if not isinstance(system, System):
        return replace(DriveTerms.plain(controls), functions=functions)
    return DriveTerms(functions, tuple((k, name) for k, name, _ in control_terms(system)))


def _line(drive: Drive, control: int, grid: Grid, substeps: Substeps) -> Line | None:
    key = f"controls[{control}].response"
    response = response_of(drive, key)
    if response is None:
        return None
    if not is_even(grid):
        if drive.time_constant is None:
            raise InputError(
                f"{key} with slots of different widths is not supported: a line is a convolution "
                "over equal ones. Use Grid.samples, Grid.slots or Grid.nodes."
            )
        return Relaxation(Pieces.of(grid).widths / drive.time_constant)
    layout = substeps.layout
    width = width_of_a_piece(grid)
    return Convolution.of(
        response,
        powers=layout.powers,
        width=width,
        pieces=layout.in_pulse,
        tail=tail_lengths(grid.tail / width, layout.in_tail),
        substeps=substeps.count,
    )


def _at_nodes(system: System, substeps: Substeps, times: Samples) -> tuple[SampledTerm, ...]:
    """The drift's terms. One that is given by samples follows them as the pulse does."""

    def spread(samples: Samples) -> Samples:
        if np.iscomplexobj(samples):
            return spread(samples.real) + 1j * spread(samples.imag)
        return _lasting(substeps.at_nodes(samples[None])[0], len(times))

    terms = tuple(
        (term[0], spread(term[1])) if hamiltonians.is_sampled(term) else term
        for term in given_terms(system)
    )
    return hamiltonians.sampled(terms, times, system.dimension)[0]


def _lasting(values: Samples, count: int) -> Samples:
    """Through a tail, samples of the drift stay at their last value."""
    missing = count - len(values)
    return joined(values, values[-1:].repeat(missing)) if missing else values
