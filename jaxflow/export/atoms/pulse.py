"""A solution as a `pulser.Pulse`, and how good it is as Pulser plays it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxflow import resources
from jaxflow.display import Report, Rows, parts_of
from jaxflow.errors import InputError, Notice
from jaxflow.export.atoms.device import Laser
from jaxflow.export.atoms.hamiltonian import Atoms, Light, Wave
from jaxflow.export.atoms.levels import ORDERS
from jaxflow.export.atoms.waves import Given, Waves, controls_by_role, matched_waves, stated_waves
from jaxflow.export.playback import Playback
from jaxflow.files import units
from jaxflow.inputs import as_choice, as_count
from jaxflow.model.grid import Grid
from jaxflow.model.members import is_variant
from jaxflow.model.played import Played
from jaxflow.model.problem import Problem
from jaxflow.model.resampling import resampled
from jaxflow.model.stepped.base import SteppedSystem, not_supported
from jaxflow.model.system import System
from jaxflow.model.values import ConstraintValue, Evaluation
from jaxflow.solvers.shapes import Pulse

if TYPE_CHECKING:
    import pulser

Edges = Float[np.ndarray, " samples+1"]

_MICROSECONDS = 1e-3  # in a sample
_LONGEST_TURN = 65  # samples over which a step of the phase may be spread
_WAVE_MEMORY = 500  # bytes for one sample of all the waves, here and in Pulser


@dataclass(frozen=True, eq=False, repr=False)
class PulserReport(Report):
    """A pulse for Pulser, and how good it is as it is played.

    Attributes:
        pulse: the `pulser.Pulse`.
        level_order: "gr" or "rg", as the problem was read; None if it has no system.
        notices: what was changed, or is worse than in the solution, with the cure.
    """

    pulse: pulser.Pulse
    evaluation: Evaluation
    level_order: str | None
    notices: tuple[str, ...]

    @property
    def objective(self) -> float:
        """J, through the device's modulation."""
        return self.evaluation.objective

    @property
    def constraints(self) -> tuple[ConstraintValue, ...]:
        """On the pulse's samples, before the modulation."""
        return self.evaluation.constraints

    def _parts(self) -> list[str | Rows]:
        head = f"A pulse of {self.pulse.duration:,} ns for Pulser."
        if self.pulse.post_phase_shift:
            head += (
                f" J counts its post_phase_shift of {self.pulse.post_phase_shift:.6g} rad, which "
                "turns later pulses, and is not in the emulator's final state."
            )
        return [head, *parts_of(self.evaluation)]

    def __repr__(self) -> str:
        return f"<PulserReport: {self.pulse.duration} ns, J = {self.objective:.12g}>"


@resources.within_memory()
def pulser_report(
    problem: Problem,
    pulse: Pulse,
    given: Given,
    granularity: int,
    device: object,
    level_order: str | None,
) -> PulserReport:
    """`given` has a control's name or a constant for the amplitude, the detuning and the phase."""
    if find_spec("pulser") is None:
        raise InputError("to_pulser: this needs Pulser. Install pulser-core.")
    if level_order is not None:
        as_choice(level_order, "level_order", ORDERS)
    _refuse_what_pulser_lacks(problem)
    laser = None if device is None else Laser.of(device)
    roles = controls_by_role(problem, pulse, given)
    playback = _playback(problem, pulse, roles, granularity, laser)
    waves = stated = stated_waves(problem, playback.pulse, given, roles)
    atoms = None
    notices: list[str] = []
    if isinstance(problem.system, System):
        atoms = Atoms.of(
            problem,
            playback,
            order=level_order,
            detuning_control=None if problem.system.coefficients else roles.get("detuning"),
            rabi=float(abs(stated.amplitude).max()),
            filters=not (laser and laser.modulates),
        )
        waves, notices = matched_waves(atoms, stated, given, roles)
    elif laser and laser.modulates:
        notices.append("to_pulser: the problem has no system, so J leaves the modulation out.")
    _notify(notices)
    if stated.amplitude.min() < 0:
        raise InputError(
            f"amplitude: it falls to {stated.amplitude.min():.6g} rad/µs, and Pulser's cannot be "
            "negative. Solve with a lower bound of 0."
        )
    if laser and "amplitude" not in roles:  # The light is off while the clock's period fills up.
        lit = resampled(np.ones(len(problem.grid)), problem.grid, playback.grid)
        waves = waves._replace(amplitude=waves.amplitude * lit)

    edges = _phase_edges(waves, laser)
    # From the ground state the first phase is free. The last then leaves no shift to be made up.
    phase = edges[-1] if laser and atoms and atoms.start_in_ground else edges[0]
    made = _as_pulse(waves, edges, phase, laser)
    output = laser.output(made) if laser else _samples(made)
    at_atoms = _at_atoms(atoms, playback, edges, *output) if atoms else None
    evaluation, faults = playback.judge(playback.pulse, _cure(laser), at_atoms)
    faults = [f"to_pulser: {fault}" for fault in faults]
    _notify(faults)
    order = atoms.ladders.order if atoms else None
    return PulserReport(made, evaluation, order, (*notices, *faults))


def _playback(
    problem: Problem, pulse: Pulse, roles: dict[str, int], granularity: int, laser: Laser | None
) -> Playback:
    if not units.measures(problem.units.time, "ns"):
        raise InputError(
            "to_pulser: Pulser counts in ns and rad/µs, so the problem needs units. Give them in "
            "its file, or as units=jaxflow.Units('us', ['rad/us', 'rad/us'])."
        )
    period = units.factor("ns", problem.units.time or "")
    if laser:
        granularity = math.lcm(as_count(granularity, "granularity", 1), laser.channel.clock_period)
    phases = [roles["phase"]] if "phase" in roles else []
    playback = Playback(problem, pulse, period, granularity, phases, _WAVE_MEMORY)
    if laser:
        laser.check_duration(len(playback.grid))
    return playback


def _notify(notices: list[str]) -> None:
    for notice in notices:
        warnings.warn(notice, Notice, 6)


def _phase_edges(waves: Waves, laser: Laser | None) -> Edges:
    """φ between the samples. A `Pulse` has one phase, so a detuning turns it from edge to edge.

    Where that detuning is too large for a laser, each step is spread until it fits.
    """
    from scipy.ndimage import uniform_filter1d

    padded = np.pad(np.unwrap(waves.phase), 1, "edge")
    edges = sharp = (padded[:-1] + padded[1:]) / 2
    if laser is None:
        return edges
    for width in range(3, _LONGEST_TURN + 1, 2):
        if laser.allows_detuning(waves.detuning - _turning(edges)):
            break
        edges = uniform_filter1d(sharp, width, mode="nearest")
    return edges


def _turning(edges: Edges) -> Wave:
    return np.diff(edges) / _MICROSECONDS


def _as_pulse(waves: Waves, edges: Edges, phase: float, laser: Laser | None) -> pulser.Pulse:
    import pulser

    amplitude = waves.amplitude
    detuning = waves.detuning - _turning(edges)
    if laser:
        amplitude = laser.held_amplitude(amplitude)
        cure = "Solve with that as its bound."
        if laser.allows_detuning(waves.detuning):
            cure = "A changing phase is played as a detuning: limit its Slew."
        detuning = laser.held_detuning(detuning, cure)
    return pulser.Pulse(
        pulser.CustomWaveform(amplitude),
        pulser.CustomWaveform(detuning),
        phase,
        post_phase_shift=phase - edges[-1],
    )


def _samples(pulse: pulser.Pulse) -> tuple[Wave, Wave]:
    return np.asarray(pulse.amplitude.samples), np.asarray(pulse.detuning.samples)


def _at_atoms(
    atoms: Atoms, playback: Playback, edges: Edges, amplitude: Wave, detuning: Wave
) -> Played:
    """J under the light that reaches the atoms, in the problem's frame, where the phase turns."""
    own = playback.grid
    tail = len(amplitude) - len(own)
    grid = Grid.slots(own.start, own.stop + tail * playback.period, len(amplitude))
    edges = np.pad(edges, (0, tail), "edge")
    light = Light(grid, amplitude, detuning + _turning(edges), edges)
    return atoms.evaluate(playback, light)


def _cure(laser: Laser | None) -> str:
    if laser and laser.modulates:
        return (
            f"{laser.device.name} modulates the light with a bandwidth of "
            f"{laser.channel.mod_bandwidth:g} MHz: solve for a slower pulse, with zero Ends and a "
            "limit on its Slew."
        )
    return (
        "Pulser plays a changing phase as a detuning: limit its Slew, or use a detuning as the "
        "control. Check any constants that you gave, too."
    )


def _refuse_what_pulser_lacks(problem: Problem) -> None:
    """J is found for one register under Pulser's own Ω, δ and φ, in place of the controls."""
    if isinstance(problem.system, SteppedSystem):
        raise not_supported("to_pulser", problem.system, "It needs the atoms' levels as matrices.")
    cure = "For the pulse alone, solve the problem without them, with guess=solution, max_steps=0."
    if not all(map(is_variant, problem.ensemble)):
        raise InputError(
            "to_pulser with members that have their own system, objective or control_offset is "
            f"not supported: J is found for one register. {cure}"
        )
    if any(noise.operator is None for noise in problem.noise):
        raise InputError(
            "to_pulser with noises on the controls or their scale is not supported: Pulser has "
            f"other controls. {cure}"
        )
