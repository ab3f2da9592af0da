"""A problem's Hamiltonian as Pulser's: (c·L + h.c.)/2 − δ·N, beside the register's own energies.

L takes one atom from r to g, N counts the atoms in r, and c = Ω·exp(−iφ).
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import padded
from jaxflow.dynamics.sparse import as_scipy
from jaxflow.errors import InputError, Notice
from jaxflow.export.atoms.levels import ROUND_OFF, Chosen, Ladders, find_ladders
from jaxflow.export.playback import Playback
from jaxflow.files import units
from jaxflow.model.grid import Grid, with_options
from jaxflow.model.members import Member
from jaxflow.model.objectives import (
    PulseFunction,
    initial_states,
    only_terms,
    terms_of,
)
from jaxflow.model.operators import held
from jaxflow.model.played import Played, arriving, played
from jaxflow.model.problem import Problem
from jaxflow.model.regrid import cost_of_samples
from jaxflow.model.resampling import resampled
from jaxflow.model.system import System, control_terms, varying_terms
from jaxflow.model.values import raised_by
from jaxflow.model.wiring import held_signal
from jaxflow.solvers.shapes import Pulse

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Wave = Float[np.ndarray, " samples"]
ComplexWave = Complex[np.ndarray, " samples"]


class Term(NamedTuple):
    """An operator in rad/µs and its coefficient. `control` is None for a term of the drift."""

    label: str
    operator: csr_array
    coefficient: Wave
    control: int | None = None


class Part(NamedTuple):
    """What a term adds to c and to δ, where its coefficient is 1."""

    term: Term
    drive: complex
    detuning: float


class Light(NamedTuple):
    """Ω and δ, each held over a slot of the grid, and φ, which runs straight between its edges."""

    grid: Grid
    amplitude: Wave
    detuning: Wave
    phase: Float[np.ndarray, " samples+1"]


@dataclass(frozen=True)
class Atoms:
    """A problem under one pulse, as the laser's c and δ in rad/µs.

    Attributes:
        parts: those of the controls, those of the drift that change, and the constant one.
        spread: by how much the drift detunes some atoms more than others.
        start_in_ground: whether the objective starts from ground levels alone.
    """

    ladders: Ladders
    lowering: csr_array
    parts: list[Part]
    spread: float
    start_in_ground: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        playback: Playback,
        *,
        order: str | None,
        detuning_control: int | None,
        rabi: float,
        filters: bool,
    ) -> Atoms:
        """Refuses any other Hamiltonian. `rabi` is the largest Ω that the user has stated."""
        *changing, constant = terms = _terms(problem, playback, filters)
        couplings = _couplings(terms)
        populated = _populated(problem, couplings.shape[0])
        if order is None:
            diagonals = [term.operator.diagonal().real for term in terms]
            own = (
                d for t, d in zip(terms, diagonals, strict=True) if t.control == detuning_control
            )
            detuning = None if detuning_control is None else next(own, None)
            ladders = find_ladders(couplings, diagonals, detuning, populated)
        else:
            ladders = Ladders.of(couplings, order)
        lowering = _steps(couplings, ladders, 1)
        lowering = lowering / lowering.data.min()
        acting = (term for term in changing if term.coefficient.any())
        parts = [_part(term, lowering, ladders, populated) for term in acting]
        detunings = _single_detunings(constant, lowering, ladders)
        common = detunings[abs(detunings).argmin()]
        parts.append(Part(constant, _drive(constant, lowering, ladders), common))
        spread = np.ptp(detunings)
        if spread <= ROUND_OFF * abs(detunings).max():
            spread = 0.0
        atoms = cls(ladders, lowering, parts, spread, ladders.are_ground(populated))
        return atoms._for_one_atom(rabi)

    def drive(self, controls_only: bool = False) -> ComplexWave:
        return self._total([part.drive for part in self.parts], controls_only)

    def detuning(self, controls_only: bool = False) -> Wave:
        return self._total([part.detuning for part in self.parts], controls_only).real

    def evaluate(self, playback: Playback, light: Light) -> Played:
        """J under this light in place of the problem's."""
        problem = playback.problem
        system = problem.system
        assert isinstance(system, System)
        rate = units.factor(problem.units.time or "", "us")  # from rad/µs to the problem's
        x, y, energy = (rate * operator for operator in self._operators())
        constant = self.parts[-1]
        laser = constant.drive.real * x - constant.drive.imag * y + constant.detuning * energy
        # A member's scale acts on the controls' share of δ alone.
        grid = light.grid
        scaled = padded(self.detuning(controls_only=True), len(grid))
        waves = np.stack([light.amplitude, scaled, light.detuning - scaled])

        def coefficients(waves: Array, times: Array) -> Array:
            amplitude, *detunings = waves
            phase = jnp.interp(times, light.grid.edges, light.phase)
            return jnp.stack([amplitude * jnp.cos(phase), amplitude * jnp.sin(phase), *detunings])

        register = System(
            as_scipy(held(system, "drift")) - laser,
            [x, y, energy, energy],
            jumps=[as_scipy(jump) for jump in held(system, "jumps")],
            lossy=system.lossy,
            coefficients=coefficients,
            dims=system.dims,
        )
        ensemble = [self._member(member, system, laser) for member in problem.ensemble]
        # The problem's tail counts from the last sample, and the light may ring on through it.
        tail = max(0.0, problem.grid.tail - (grid.stop - playback.grid.stop))
        of_states = only_terms(problem.objective, lambda part: not isinstance(part, PulseFunction))
        with warnings.catch_warnings(action="ignore", category=Notice):
            lit = Problem(
                system=register,
                grid=with_options(grid, "auto" if np.ptp(light.phase) else None, tail),
                objective=of_states,
                guess=waves,
                ensemble=ensemble,
                worst_case=problem.worst_case,
                noise=problem.noise,
            )
        found, doubts = played(lit, waves)
        own = np.array([resampled(row, playback.grid, problem.grid) for row in playback.pulse])
        return Played(raised_by(found, cost_of_samples(problem, own).objective), doubts)

    def _total(self, sizes: list[complex], controls_only: bool) -> ComplexWave:
        total = np.zeros(len(self.parts[0].term.coefficient), complex)
        for size, part in zip(sizes, self.parts, strict=True):
            if part.term.control is not None or not controls_only:
                total += size * part.term.coefficient
        return total

    def _operators(self) -> tuple[csr_array, csr_array, csr_array]:
        """X/2, Y/2 and −n, each summed over the atoms."""
        from scipy.sparse import diags_array

        lowering = self.lowering
        energy = diags_array(-self.ladders.excited).tocsr()
        return (lowering + lowering.T) / 2, (lowering - lowering.T) / 2j, energy

    def _member(self, member: Member, system: System, laser: csr_array) -> Member:
        scales = np.broadcast_to(member.control_scale, len(system.controls))
        controls = [part for part in self.parts if part.term.control is not None]
        drive = next((scales[part.term.control] for part in controls if part.drive), 1.0)
        detuning = next((scales[part.term.control] for part in controls if part.detuning), 1.0)
        drift = held(member, "drift")
        return Member(
            control_scale=np.array([drive, drive, detuning, 1.0]),
            drift=None if drift is None else as_scipy(drift) - laser,
            weight=member.weight,
        )

    def _for_one_atom(self, rabi: float) -> Atoms:
        """With Ω that of one atom. A level that k atoms share couples √k times as strongly."""
        factor = abs(self.drive()).max() / rabi if rabi else 1.0
        entries = self.lowering.data
        if _are_whole(entries**2) and _are_whole(np.array(factor)):
            return self  # A factor of 2 is far more often a missing ½ than four atoms.
        if _are_whole((factor * entries) ** 2):
            parts = [part._replace(drive=part.drive / factor) for part in self.parts]
            return replace(self, lowering=self.lowering * factor, parts=parts)
        if not _are_whole(entries**2):
            raise InputError(
                "amplitude: the problem drives some transitions more strongly than others, and "
                "Pulser gives every atom the same Ω. Use Ω/2 X for each atom."
            )
        return self


def _are_whole(values: Float[np.ndarray, "..."]) -> bool:
    nearest = values.round().clip(1)
    return bool((abs(values - nearest) <= 10 * ROUND_OFF * nearest).all())


def _terms(problem: Problem, playback: Playback, filters: bool) -> list[Term]:
    """The controls', the drift's that change in time, and its constant one."""
    stated, rows = _coefficients(playback, filters)
    system = stated.system
    assert isinstance(system, System)
    names = [f"the control {name!r}" for name in problem.names]
    if system.coefficients is not None:
        names = [f"controls[{k}]" for k in range(len(system.controls))]
    sources = [(names[k], operator, k) for k, _, operator in control_terms(system)]
    changing = varying_terms(system)
    labelled = [*sources, *(("the drift's change in time", h, None) for h, _ in changing)]
    labelled.append(("the drift", held(system, "drift"), None))
    coefficients = [*rows, np.ones(len(playback.grid))]
    rate = units.factor("us", problem.units.time or "")
    return [
        Term(label, rate * _hermitian_part(as_scipy(h)), coefficient, k)
        for (label, h, k), coefficient in zip(labelled, coefficients, strict=True)
    ]


def _coefficients(playback: Playback, filters: bool) -> tuple[Problem, Pulse]:
    """Each operator's on the playback's samples, and the problem whose operators they are."""
    regridded = playback.on_samples
    if regridded.keeps_slots:
        problem = playback.problem
        signal = held_signal(problem.system, problem.grid, len(problem.names))
        rows = np.asarray(signal(playback.solved)).T[:, : len(problem.grid)]
        return problem, np.array(
            [resampled(row, problem.grid, playback.grid, True) for row in rows]
        )
    problem = regridded.moved or playback.problem
    assert isinstance(problem.system, System)
    grid = problem.grid
    pulse = playback.pulse
    signal = held_signal(problem.system, grid, len(pulse))
    is_measured = any(drive.response is not None for drive in problem.system.controls)
    if filters and is_measured:
        pulse = arriving(problem, pulse, grid.times)
    if is_measured or not filters:
        signal = signal.unfiltered()
    return problem, np.asarray(signal(pulse)).T[:, : len(grid)]


def _hermitian_part(operator: csr_array) -> csr_array:
    return (operator + operator.conj().T) / 2


def _couplings(terms: list[Term]) -> csr_array:
    """The size of each transition in the first operator that has any."""
    from scipy.sparse import triu

    for term in terms:
        upper = abs(triu(term.operator, 1)).tocsr()
        upper.data[upper.data <= ROUND_OFF * abs(term.operator).max()] = 0
        upper.eliminate_zeros()
        if upper.nnz:
            return upper + upper.T
    raise InputError(
        "amplitude: no operator of the problem couples two levels, so it has nothing that "
        "Pulser's Ω stands for. Add Ω/2 X to the drift or the controls."
    )


def _populated(problem: Problem, dimension: int) -> Chosen:
    """The levels that the objective starts from."""
    assert isinstance(problem.system, System)
    populated = np.zeros(dimension, bool)
    for _, objective in terms_of(problem.objective):
        for state in initial_states(objective, problem.system.dims):
            populated |= abs(state.diagonal() if state.ndim == 2 else state) > ROUND_OFF
    return populated


def _steps(operator: csr_array, ladders: Ladders, step: int) -> csr_array:
    """The entries that take so many atoms from r to g."""
    entries = operator.tocoo(copy=True)
    entries.data[ladders.excited[entries.col] - ladders.excited[entries.row] != step] = 0
    entries.eliminate_zeros()
    return entries.tocsr()


def _drive(term: Term, lowering: csr_array, ladders: Ladders) -> complex:
    """The c of a term, if it excites the atoms as the laser does."""
    drive = 2 * lowering.multiply(term.operator).sum() / lowering.power(2).sum()
    laser = _hermitian_part(drive * lowering)
    _check_zero(term, abs(term.operator - laser - _steps(term.operator, ladders, 0)).max())
    return complex(drive)


def _part(term: Term, lowering: csr_array, ladders: Ladders, populated: Chosen) -> Part:
    from scipy.sparse import triu

    energies = term.operator.diagonal().real
    above = ladders.above_ground(energies)
    detuning = -(above @ ladders.excited) / (ladders.excited @ ladders.excited)
    _check_zero(term, abs(above + detuning * ladders.excited).max())
    _check_zero(term, abs(triu(_steps(term.operator, ladders, 0), 1)).max())
    if populated.any():  # A phase between ladders counts only if the atoms start in both.
        _check_zero(term, np.ptp((energies - above)[populated]))
    return Part(term, _drive(term, lowering, ladders), float(detuning))


def _single_detunings(term: Term, lowering: csr_array, ladders: Ladders) -> Wave:
    """The δ of each transition from a ground level."""
    energies = term.operator.diagonal().real
    lower, upper = lowering.nonzero()
    return (energies[lower] - energies[upper])[ladders.excited[lower] == 0]


def _check_zero(term: Term, misfit: float) -> None:
    if misfit > ROUND_OFF * abs(term.operator).max():
        raise InputError(
            f"to_pulser: {term.label} is not of the form Ω/2 (cos φ X + sin φ Y) − δ n with the "
            "same Ω, φ and δ for every atom, and one Pulse can play nothing else. Solve without "
            "it, or build the Sequence from solution.pulse."
        )
