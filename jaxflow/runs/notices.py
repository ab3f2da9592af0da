"""What a user should know about a result, beside its status."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from jaxflow.errors import InputError
from jaxflow.model.between import overshoots
from jaxflow.model.drives import gain_of
from jaxflow.model.edges import Edges
from jaxflow.model.merit import phases_of, value_of
from jaxflow.model.noise.sources import Noise
from jaxflow.model.parts import noises_in
from jaxflow.model.played import MISLEADING, arriving, played, reservations
from jaxflow.model.problem import (
    Problem,
    formulation,
    functional_of,
    of_member,
    physics_of,
    resolution_in,
    resolved,
    systems_of,
    traits_of_map,
)
from jaxflow.model.stepped.packets import Wavepacket
from jaxflow.model.substeps import changes_within_slots
from jaxflow.model.system import drives_of, lacks_its_function
from jaxflow.model.trajectories import Effort, replay
from jaxflow.model.values import ConstraintValue, against_target
from jaxflow.runs.run import Run
from jaxflow.solvers.shapes import Pulse

# A restart has left a trap if it gained this share of J's span.
_ESCAPED = 1e-9
# A constraint is visibly off if its error, or its share beyond a limit, is above this.
_DRIFTED = 1e-6
# An envelope is faint below this share of its peak, and a pulse strong above this share of its own.
_FAINT_ENVELOPE = 0.01
_STRONG_PULSE = 0.1
# Phases for each member flatter J if they gain this share of its span, and this share of the gap.
_FLATTERING_OF_SPAN = 1e-9
_FLATTERING_OF_GAP = 0.01
# The check in continuous time settles to this share of J's span, or ends near so many
# substeps in all.
_CHECKED = 4e-7
_CHECKED_SUBSTEPS = 2**15
# A line has not rung down while this share of the pulse's peak arrives.
_RINGING = 0.02

# A finished run is replayed under its noise, unless that would take long.
_TRAJECTORIES = Effort(least_pairs=0, most_pairs=1024, seconds=0.3)
_UNCHECKED = (
    "substeps: the run was stopped early, so its J has substeps = {}, and is not checked in "
    "continuous time. problem.evaluate(solution.pulse) does that."
)


def about_the_search(
    run: Run, moved: bool, constraints: Sequence[ConstraintValue]
) -> Iterator[str]:
    """Where the run did not simply climb from the guess along the constraints."""
    restarts = run.state.restarts
    if moved:
        yield "The guess was off the constraints or bounds, and was moved onto them."
    if restarts.before_any_step and run.steps > 0:
        yield "No step could be taken from the guess, so it got a seeded nudge."
    if run.state.best.objective > restarts.at_trap + _ESCAPED * run.program.objective.span:
        yield (
            f"The guess led to a local optimum at J = {restarts.at_trap:.6g}. This pulse comes "
            "from a seeded jump away from it."
        )
    off = [c for c in constraints if not c.error <= _DRIFTED]
    if off and not run.algorithm.restores:
        yield (
            f"The flow lets its constraints drift, and does not seek their targets: {listed(off)}."
            " Its option `restore` and the method 'auto' hold them exactly."
        )


def about_the_pulse(problem: Problem, pulse: Pulse) -> Iterator[str]:
    """Where the answer is right, and yet probably not what was wanted."""
    yield from _abandoned_envelopes(problem, pulse)
    yield from _flattering_phases(problem, pulse)


def about_the_waveform(run: Run, pulse: Pulse, objective: float) -> Iterator[str]:
    """Where the pulse as it is played differs from what J and the limits say of it."""
    if not run.done:  # It would cost each checkpoint a search for the substeps.
        if not run.is_settled:
            yield _UNCHECKED.format(run.substeps)
        return
    problem = run.problem
    systems = systems_of(problem)
    yield from run.doubts
    if traits_of_map(problem).time or any(map(lacks_its_function, systems)):
        yield from reservations(problem)
    resolution = resolution_in(problem)
    noises = tuple(noises_in(problem.noise, problem.constraints))
    changes = any(changes_within_slots(system, problem.grid) for system in systems)
    if (changes or resolution.refines_map or noises) and not resolution.settles:
        yield from _other_in_continuous_time(run, pulse, objective)
    passed = overshoots(problem, pulse)
    if passed:
        yield (
            f"Between its samples the pulse overshoots: {'; '.join(passed)}. Limits hold at the "
            "samples, so leave them that much room, or use more nodes."
        )
    yield from _still_ringing(problem, pulse)
    if isinstance(problem.system, Wavepacket) and np.isfinite(objective):
        yield from _at_the_edges(run.working, pulse)
    if noises and np.isfinite(objective):
        yield from formulation(run.working).doubts(pulse) or _under_noise(
            run.working, noises, pulse
        )


def about_the_limits(constraints: Sequence[ConstraintValue]) -> Iterator[str]:
    """Where a pulse that is on its constraints to round-off is still visibly beyond a limit."""
    passed = [c for c in constraints if _is_visibly_passed(c)]
    if passed:
        yield (
            f"A limit counts as met only because round-off hides it: {listed(passed)}. The pulse "
            "is too large, or its slots too short, for so fine a limit. Give the controls bounds."
        )


def listed(constraints: Sequence[ConstraintValue]) -> str:
    return ", ".join(map(against_target, constraints))


def _is_visibly_passed(constraint: ConstraintValue) -> bool:
    """A limit of 0 has no size to compare with, and a kept target may itself be round-off."""
    limit = constraint.target
    if not (limit and constraint.error and limit in (constraint.at_least, constraint.at_most)):
        return False
    return bool(abs(constraint.value - limit) > _DRIFTED * abs(limit))


def _other_in_continuous_time(run: Run, pulse: Pulse, objective: float) -> Iterator[str]:
    if not np.isfinite(objective):
        return
    true, doubts = played(
        run.problem, pulse, _CHECKED, max(1, _CHECKED_SUBSTEPS // len(run.problem.grid))
    )
    change = true.objective - objective
    if abs(change) > MISLEADING * (run.program.objective.span or abs(objective)):
        yield (
            f"substeps: in continuous time J is {true.objective:.9g}, which is {abs(change):.1e} "
            f"{'higher' if change > 0 else 'lower'}. The run had substeps = "
            f"{run.substeps}, which is too few. Solve with substeps = 'auto' on the grid."
        )
    yield from (doubt for doubt in doubts if doubt not in reservations(run.problem))


def _under_noise(problem: Problem, noises: tuple[Noise, ...], pulse: Pulse) -> Iterator[str]:
    """A pulse can cancel the leading order of a strong, slow noise, and leave the next."""
    closed = physics_of(problem).changed(lambda family: family.closed)
    found = replay(closed, problem.objective, noises, pulse, _TRAJECTORIES, problem.worst_case)
    if found is not None and found.disagrees:
        cost = found.loss + found.predicted - found.mean
        yield (
            f"noise: under {found.trajectories:,} trajectories it costs {cost:.2g} ± "
            f"{found.standard_error:.1g}, and the leading order gives {found.loss:.2g}. That holds "
            "for weak noise and a pulse near its target. Write slow, strong noise as an ensemble."
        )


def _at_the_edges(problem: Problem, pulse: Pulse) -> Iterator[str]:
    """The solver is free to send a packet round the box, or beyond the momenta that it has."""
    with contextlib.suppress(InputError):  # The result must not be lost for want of room for this.
        edges = Edges.of(problem, pulse)
        if edges.cures:
            yield f"x: J may be that of this grid alone, since {edges}"


def _still_ringing(problem: Problem, pulse: Pulse) -> Iterator[str]:
    """The solver is free to leave a field on whose effect would come after J is taken."""
    places = {id(member.system): k for k, member in enumerate(problem.ensemble)}.values()
    owners = [of_member(problem, k)[0] for k in places] or [problem]
    yield from next(filter(None, (list(_ringing_lines(own, pulse)) for own in owners)), [])


def _ringing_lines(problem: Problem, pulse: Pulse) -> Iterator[str]:
    drives = drives_of(problem.system)
    measured = [k for k, drive in enumerate(drives) if drive.response is not None]
    if not measured:
        return
    grid = problem.grid
    left = abs(arriving(problem, pulse, np.asarray(grid.stop + grid.tail)))
    peaks = abs(np.atleast_2d(pulse)).max(axis=1) * [gain_of(drive) for drive in drives]
    for k in measured:
        if left[k] > _RINGING * peaks[k]:
            yield (
                f"tail: {left[k] / peaks[k]:.0%} of the peak of {problem.names[k]} still arrives "
                "when J is taken. To count what that does, give the grid a longer tail."
            )


def _abandoned_envelopes(problem: Problem, pulse: Pulse) -> Iterator[str]:
    """An envelope only slows its faint samples, so enough steps can put the field there."""
    envelope = problem.envelope
    faint = envelope < _FAINT_ENVELOPE * envelope.max(axis=1, keepdims=True)
    peaks = abs(pulse.reshape(envelope.shape)).max(axis=1)
    changes = abs(pulse - problem.guess).reshape(envelope.shape)
    grown = faint & (changes > _STRONG_PULSE * peaks[:, None])
    strongest = (abs(pulse.reshape(envelope.shape)) * grown).max(axis=1)
    for name, size, peak in zip(problem.names, strongest, peaks, strict=True):
        if size > _STRONG_PULSE * peak:
            yield (
                f"{name} reaches {size / peak:.0%} of its peak where its envelope is under "
                f"{_FAINT_ENVELOPE:.0%}: an envelope only slows a sample. To hold the shape, limit "
                "the amplitude by a function of time, as in Amplitude(at_most=f)."
            )


def _flattering_phases(problem: Problem, pulse: Pulse) -> Iterator[str]:
    """Free phases that differ from member to member hide the dephasing of an ensemble."""
    gates = [gate for own in formulation(problem).functionals for gate in own.free_gates]
    if len(problem.ensemble) < 2 or all(gate.shared for gate in gates):
        return
    problem = resolved(problem, pulse)
    objective = functional_of(problem)
    own = float(problem.value(pulse))
    shared = float(
        value_of(objective.with_phases(phases_of(objective, pulse.ravel())), pulse.ravel())
    )
    gap = np.nan_to_num(objective.ceiling - own, posinf=0)
    if own - shared > max(_FLATTERING_OF_SPAN * objective.span, _FLATTERING_OF_GAP * gap):
        yield (
            "Each member has free phases of its own, which hides the dephasing between them. With "
            f"one set of phases for all, J is {shared:.9g}. If a laboratory sets them once, give "
            "the gate `shared_phases`."
        )
