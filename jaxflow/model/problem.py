"""A whole control problem, validated as it is built."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow import devices, resources
from jaxflow.arrays import Scalar, certainly, constant, frozen, is_traced, number
from jaxflow.display import as_html
from jaxflow.errors import InputError, Notice, under
from jaxflow.inputs import StateLike, as_flag, as_real, require_float64
from jaxflow.model import jitter, parts, samples
from jaxflow.model.bounds import Bounds, as_bounds, bounds_array, notice_lows_and_highs
from jaxflow.model.constraints.base import (
    AbstractConstraint,
    Setting,
    label_of,
    placed,
    with_samples,
)
from jaxflow.model.curves import Curve, function_of, gives_samples, is_unsaved
from jaxflow.model.factors import check_factors, factors_of
from jaxflow.model.forms import base as forms
from jaxflow.model.forms.variables import Variables
from jaxflow.model.formulation import Formulation
from jaxflow.model.grid import Grid, Substeps, as_substeps, has_same_times, is_smooth
from jaxflow.model.members import Member, is_variant, member_index, own_systems
from jaxflow.model.merit import Merit, each_member, on_every_device, value_and_gradient_of, value_of
from jaxflow.model.noise.sources import Noise, is_on_a_control
from jaxflow.model.objectives import (
    Objective,
    as_objective,
    first_state,
    terms_of,
    traced_objective,
)
from jaxflow.model.operators import held
from jaxflow.model.overview import overview, size_of
from jaxflow.model.physics import Physics
from jaxflow.model.resampling import Solved, carried_over, stretched_row
from jaxflow.model.settling import Ladder
from jaxflow.model.states import as_start
from jaxflow.model.stepped.base import SteppedSystem
from jaxflow.model.stepped.odes import ODE, as_own_states
from jaxflow.model.stepped_settling import SteppedLadder
from jaxflow.model.substeps import least_under_noise, resolution_of
from jaxflow.model.system import AnySystem, System, given_terms, has_samples, lacks_its_function
from jaxflow.model.values import Evaluation, Units
from jaxflow.model.wiring import MapTraits, Resolution, map_traits
from jaxflow.module import (
    Aside,
    Module,
    arguments_of,
    check_keys,
    checks_keywords,
    derived,
    on_host,
    set_fields,
    with_fields,
)
from jaxflow.solvers.methods.algorithm import Algorithm
from jaxflow.solvers.policies import ALL_RESTARTS
from jaxflow.solvers.program.maps import Map, Parametrised
from jaxflow.solvers.program.objective import Gradient
from jaxflow.solvers.program.program import Program
from jaxflow.solvers.projection import project, projection_program
from jaxflow.solvers.run import Jitter
from jaxflow.solvers.shapes import Count, Pulse, Vector
from jaxflow.solvers.state import Status

# The memory of the guess, the envelope and their checks.
_BYTES_PER_SAMPLE = 64
# The arguments that may be functions of time.
_CURVES = ("guess", "envelope")
# Samples that are computed from variables may pass a bound by this share of their peak.
_ROUND_OFF = 1e-12
# The numbers of the restarts' jitter. Number 0 is that of a seeded start.
_RESTARTS = range(1, 1 + ALL_RESTARTS)

LACKS_ITS_FUNCTION = (
    "system.drift: the saved run has its samples but not its function, so J takes the drift by "
    "those samples. For J in continuous time, build the problem again."
)
SAMPLES_OF_THE_DRIFT = (
    "system.drift: samples of a term that depends on time say nothing of other durations. Give it "
    "as a function of time."
)


class ProblemFile(NamedTuple):
    """A problem file's tables as JSON, and the folder of the files that they name."""

    definition: str
    folder: Path = Path()


class _Provenance(NamedTuple):
    """The kind of device that a problem was planned for, if any, and the file that it is from."""

    platform: str | None
    file: ProblemFile | None = None


@checks_keywords
@gives_samples(*_CURVES)
class Problem(Module):
    """Maximise J(u) over the pulses u that keep `constraints` and `bounds`.

    A pulse is an array of shape (controls, slots). Without a system it has the guess's shape.
    A problem is a pytree, and any number in it may be traced.

    Args:
        system: a `System`, a `Wavepacket` or an `ODE`; None if J is a function of the pulse alone.
        grid: the time slots. Without a system it may be None, and the guess any array.
        objective: J.
        constraints: what must hold.
        guess: a number, samples or a function of time; or a list with one for each control. Or an
            `Ansatz` or a `Shaper`, whose variables the solver then moves in place of the samples.
            Or a `Solution`, whose waveform is carried over to this grid.
        envelope: the paper's S(t) ≥ 0, in the same forms. It weights how far each sample moves,
            and where it is zero the guess stays.
        bounds: (low, high) for all controls, or a list of such pairs; None is no bound.
        names: the controls' names.
        ensemble: members, over which J is averaged. If each has its own system or objective, the
            problem's may be left out.
        worst_case: J is the least of the members' instead, whatever their weights.
        noise: sources whose mean loss is taken off J.
        units: labels for the results.

    Examples:
        >>> def flip(duration):
        ...     return jf.Problem(
        ...         system=jf.System(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]]),
        ...         grid=jf.Grid.slots(0, duration, 10),
        ...         objective=jf.StateTransfer([1, 0], [0, 1]),
        ...         guess=1.0,
        ...     )
        >>> print(flip(np.pi / 2).evaluate())  # sin²(T/2)
        J = 0.5
        >>> print(f"{jax.grad(lambda T: flip(T).value(1.0))(np.pi / 2):.6f}")
        0.500000
    """

    system: AnySystem | None
    grid: Grid
    objective: Objective
    constraints: tuple[AbstractConstraint, ...]
    guess: Pulse
    envelope: Pulse
    ensemble: tuple[Member, ...]
    noise: tuple[Noise, ...]
    worst_case: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    units: Units = eqx.field(static=True)
    _bounds: Bounds
    # If there is one, `guess` has the samples of its start.
    _form: forms.Form | None
    _resolution: Resolution = eqx.field(static=True)
    # `replace` leaves out what was left out.
    _omitted: frozenset[str] = eqx.field(static=True)
    # It stays behind when the leaves are mapped or changed, which tells that they need checking.
    _provenance: Aside[_Provenance]

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(
        self,
        *,
        system: AnySystem | None = None,
        grid: Grid | None = None,
        objective: Objective | Callable[..., Any] | None = None,
        constraints: Sequence[AbstractConstraint] = (),
        guess: Any,
        envelope: Any = 1.0,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        ensemble: Sequence[Member] = (),
        worst_case: bool = False,
        noise: Sequence[Noise] = (),
        units: Units | None = None,
    ) -> None:
        require_float64()
        ensemble = parts.each_typed(ensemble, Member, "ensemble", "Member(control_scale=1.1)")
        system = parts.as_system(system) or parts.of_every_member(ensemble, "system")
        objective = parts.of_every_member(ensemble, "objective") if objective is None else objective
        objective = as_objective(objective)
        constraints = parts.each_typed(
            constraints, AbstractConstraint, "constraints", "Area() or Constraint(f, at_most=…)"
        )
        self.noise = parts.each_typed(noise, Noise, "noise", "Noise(operator, spectrum=…, band=…)")
        self.units = parts.typed(units, Units, "units") or Units()
        self.worst_case = as_flag(worst_case, "worst_case")
        if system is None and parts.noises_in(self.noise, constraints):
            raise InputError("noise: it acts on a system. Give `system`.")
        if system is None and ensemble:
            raise InputError("ensemble: its members are variants of a system. Give `system`.")
        if self.worst_case and not ensemble:
            raise InputError("worst_case: it is that of an ensemble's members. Give `ensemble`.")
        if system is not None and grid is None:
            raise InputError("grid: a system needs one, such as Grid.slots(0, duration, 100).")
        optional = {"grid": grid, "names": names, "bounds": bounds}
        self._omitted = frozenset(key for key, value in optional.items() if value is None)
        self._provenance = Aside(_Provenance(devices.platform()))
        grid = parts.typed(grid, Grid, "grid")
        if isinstance(guess, Solved):
            guess = guess.pulse if grid is None else carried_over(guess, grid)
        self._form = parts.placed_form(guess, system, grid, names)
        if self._form is not None:
            guess = forms.first_pulse_of(self._form, cast(Grid, grid))
        self.grid = grid or samples.unit_grid(guess)

        count = parts.stated_controls(system, names) or samples.count_controls(guess, self.grid)
        size = _BYTES_PER_SAMPLE * count * len(self.grid)
        resources.check_memory(size, "The pulse", "Use fewer slots.")
        if len(self.units.controls) not in (0, count):
            raise InputError(f"units.controls: give one for each of the {count} controls.")
        self.names = samples.as_names(names, count)
        self._bounds = as_bounds(bounds, count)
        rows = frozen(samples.per_control(guess, self.grid, count, "guess"))
        is_flat = system is None and count == 1 and samples.is_flat(guess)
        self.guess = _with_source(rows[0] if is_flat else rows, guess)
        notice_lows_and_highs(bounds, self._bounds, rows)

        if system is not None:
            terms = parts.objectives_in(objective, constraints)
            system = parts.placed_system(system, terms.values(), self.grid, rows.shape)
            parts.check_room_for(system, self.grid, terms, sum(map(is_variant, ensemble)) or 1)
            check_factors(parts.factors_in(objective, constraints, ensemble), system.dims)
            ensemble = parts.placed_ensemble(ensemble, system, objective, self.grid, rows.shape)
        self.system = system
        self.ensemble = ensemble
        self.constraints = tuple(self._placed(c, i) for i, c in enumerate(constraints))
        self.objective = traced_objective(objective, system, self.guess.shape)
        weights = samples.as_envelope(envelope, self.grid, self.names, rows, self._bounds)
        if self._form is not None and certainly(constant(weights).min() < constant(weights).max()):
            raise InputError(
                f"envelope with {type(self._form).__name__} is not supported: it weights how far "
                "each sample moves, and here the variables move. Leave it out, or limit the "
                "amplitude by a function of time."
            )
        self.envelope = _with_source(frozen(weights), envelope)
        refines = parts.refines_by_default(self._objectives(), ensemble)
        self._resolution = self._resolution_for(
            self.grid.substeps, refines or self._form is not None
        )

    def __check_init__(self) -> None:
        self._check_map_can_be_refined()
        self._checked(self.guess, "guess")
        for functional in formulation(self).functionals:
            functional.check_functions(self.guess)
        if self._form is not None and not is_traced(self):
            forms.check_map(self._form, cast(Parametrised, map_of(self)))

    def _placed(self, constraint: AbstractConstraint, index: int) -> AbstractConstraint:
        """A constraint with its functions traced or sampled for this problem."""
        shape = self.guess.shape
        with under(f"constraints[{index}]"):
            function = getattr(constraint, "function", None)
            if isinstance(function, Objective):
                traced = traced_objective(function, self.system, shape)
                constraint = replace(constraint, function=traced)  # type: ignore[call-arg]
            return placed(constraint, self.grid, self.names, shape)

    @property
    def bounds(self) -> Float[Any, "controls 2"]:
        """(low, high) for each control, infinite where there is no bound."""
        return frozen(bounds_array(self._bounds))

    def evaluate(self, pulse: Any = None, *, substeps: Substeps = None) -> Evaluation:
        """J and every constraint, for the guess or for another pulse.

        Args:
            substeps: in place of the grid's own. "auto" gives J in continuous time.
        """
        values = self._as_pulse(pulse)
        asked = self if substeps is None else self._asking(as_substeps(substeps, "substeps"))
        problem = resolved(asked, values)
        stated = formulation(problem)
        notice_lacking_function(self)
        objective = number(value_of(stated.objective, values.ravel()))
        if not is_traced(objective) and not np.isfinite(objective):
            self._checked(values)
            raise InputError(f"objective: it is {objective} for this pulse. Change either.")
        rows = constant(values).reshape(self.envelope.shape)
        for name, row, (low, high) in zip(self.names, rows, constant(self.bounds), strict=True):
            slack = 0 if self._form is None else _ROUND_OFF * abs(row).max()
            if certainly((row.min() < low - slack) | (row.max() > high + slack)):
                warnings.warn(f"{name} leaves its bounds [{low:g}, {high:g}].", Notice, 2)
        for doubt in stated.doubts(values):
            warnings.warn(doubt, Notice, 2)
        return Evaluation(objective, stated.values(values), problem.members(values))

    def value(self, pulse: Float[ArrayLike, "controls slots"]) -> Float[Array, ""]:
        """J as a JAX function, for `jax.grad`, `jax.hessian`, `jax.jit` and `jax.vmap`."""
        values = self._as_pulse(pulse)
        return value_of(functional_of(resolved(self, values)), values.ravel())

    def gradient(self, pulse: Any = None, kind: Gradient = "autodiff") -> Pulse:
        """The L² gradient δJ/δu(t), the paper's c0: ∂J/∂u divided by the slot widths.

        `kind` is "autodiff", the exact discrete "adjoint" by hand, or the paper's "sampled" one.
        """
        values = self._as_pulse(pulse)
        problem = resolved(self, values)
        functional = physics_of(problem).with_gradient(functional_of(problem), kind)
        value, gradient = value_and_gradient_of(on_every_device(functional), values.ravel())
        if not is_traced(value) and not np.isfinite(value):
            self._checked(values)
        return on_host(gradient).reshape(values.shape) / self.grid.widths

    def states(
        self, pulse: Any = None, initial: StateLike = None, member: int = 0
    ) -> Complex[Array, "slots+1 d *d"]:
        """The state at every slot edge: kets, or density matrices if it is mixed or may become so.

        `initial` is by default the objective's; for a gate, the first level of its subspace. The
        states of an `ODE` have its own shape.
        """
        notice_lacking_function(self)
        path = path_of(self, pulse, initial, member)[: len(self.grid) + 1]
        system = of_member(self, member)[0].system
        return as_own_states(system, path) if isinstance(system, ODE) else path

    def project(self, pulse: Float[ArrayLike, "controls slots"]) -> Pulse:
        """The nearest pulse, in ∫δu² dt summed over the controls, on the constraints and bounds.

        It works inside `jax.jit`, `jax.vmap` and `jax.grad`, so it can be a layer of a network.
        There it gives NaN where it would otherwise raise. Where the constraints are not convex, it
        is the nearest among its neighbours. Samples where the envelope is zero are the guess's. An
        ansatz or a shaper is no constraint here.

        Examples:
            >>> held = [jf.Area(equals=0)]
            >>> problem = jf.Problem(objective=jnp.sum, constraints=held, guess=[0, 0])
            >>> problem.project([3, 1]).round(12)
            array([ 1., -1.])
        """
        wanted = self._as_pulse(pulse)
        program = derived(self, "projection", Problem._projection)
        jumps = derived(self, "projection jitter", Problem._projection_jitter)
        nearest, status = on_host(project(program, wanted.ravel(), jumps))
        if certainly(status == Status.INFEASIBLE):
            raise InputError(
                "project: no pulse was found that meets the constraints. `solve` names those that "
                "conflict."
            )
        if certainly(status != Status.CONVERGED):
            raise InputError(
                "project: the nearest pulse was not found. Check that the constraints are smooth."
            )
        return nearest.reshape(wanted.shape)

    def replace(self, **changes: Any) -> Problem:
        """A problem with some arguments changed. On a new grid, functions are sampled anew."""
        arguments = arguments_of(self)
        arguments["bounds"] = self._bounds
        check_keys(changes, arguments, "Problem")
        arguments |= self._stand_ins(changes)
        if isinstance(changes.get("guess"), Solved) and self._form is not None:
            changes["guess"] = forms.started_at(self._form, changes["guess"]) or changes["guess"]
        if "system" in changes or ("grid" in self._omitted and np.iterable(changes.get("guess"))):
            # The pulse may change its shape, so work out again what was left out.
            arguments |= dict.fromkeys(self._omitted)
        if not is_traced(self.envelope) and not np.ptp(self.envelope):
            arguments["envelope"] = self.envelope[0, 0]
        sampled = _CURVES if self._form is None else ("envelope",)
        kept = {key: held(self, key) for key in sampled if key not in changes}
        curves = {key: value for key, value in kept.items() if isinstance(value, Curve)}
        grid = parts.typed(changes.get("grid"), Grid, "grid")
        if grid is not None:
            for key in kept:
                if is_unsaved(curves.get(key)) and has_same_times(grid, self.grid):
                    continue
                if key in curves:
                    arguments[key] = function_of(curves[key], key)
                elif _is_constant(arguments[key]):
                    first = arguments[key][..., :1]
                    arguments[key] = np.broadcast_to(first, (*first.shape[:-1], len(grid)))
        new = Problem(**arguments | changes)
        curves = {key: Curve(getattr(new, key), curve.source) for key, curve in curves.items()}
        omitted = new._omitted | (self._omitted - changes.keys())
        return note_file(set_fields(new, _omitted=omitted, **curves), file_of(self))

    def _stand_ins(self, changes: dict[str, Any]) -> dict[str, object]:
        """Where every member has its own system or objective, the first one's is the problem's."""
        ensemble = changes.get("ensemble", self.ensemble)
        if not isinstance(ensemble, list | tuple):
            return {}
        found = {key: parts.of_every_member(ensemble, key) for key in ("system", "objective")}
        found = {key: own for key, own in found.items() if own is not None}
        if "ensemble" in changes:
            return found
        for key in found.keys() & changes.keys():
            cure = "Replace the ensemble."
            warnings.warn(f"{key}: every member has its own, so J is as before. {cure}", Notice, 3)
        return {}

    def __setattr__(self, name: str, value: object) -> None:
        try:
            super().__setattr__(name, value)
        except AttributeError:
            cure = f"Use problem.replace({name}=...)."
            raise AttributeError(f"A problem cannot be changed. {cure}") from None

    def __repr__(self) -> str:
        levels = f"{size_of(self.system)}, " if self.system else ""
        labels = ", ".join(label_of(c, self.names) for c in self.constraints) or "no constraints"
        return f"<Problem: {levels}controls {', '.join(self.names)} on {self.grid}; {labels}>"

    def _repr_html_(self) -> str:
        return as_html(overview(self))

    def members(self, pulse: Pulse) -> Float[Any, " members"] | None:
        """Each member's J, if there is an ensemble."""
        if not self.ensemble:
            return None
        return on_host(each_member(functional_of(resolved(self, pulse)), pulse.ravel()))

    def stretched(self, duration: Scalar) -> Problem:
        """The same physics in another time. It keeps the plans, and so the compiled code.

        The samples of the guess and the envelope stay. Other functions of time are sampled anew,
        and so is an ansatz, with the same variables. On `Grid.samples` the number of samples
        changes instead, and whatever was given by samples is stretched onto them.
        """
        grid = self.grid.stretched(duration)
        if grid.kind == "samples":
            return self._on_clock(grid)
        provenance = self._provenance.value
        shape = self.envelope.shape
        guess = self.guess
        if self._form is not None:
            forms.check_stretchable(self._form)
            guess = as_real(forms.first_pulse_of(self._form, grid), "guess").reshape(guess.shape)
        new = with_fields(
            self,
            grid=grid,
            system=self.system and parts.placed_system(self.system, (), grid, shape),
            ensemble=parts.placed_ensemble(self.ensemble, self.system, self.objective, grid, shape),  # type: ignore[arg-type]
            constraints=tuple(
                placed(c, grid, self.names, self.guess.shape) for c in self.constraints
            ),
            guess=guess,
            envelope=self.envelope,
            _provenance=Aside(provenance and provenance._replace(platform=None)),
        )
        if not is_traced(self, new):
            derived(new, "physics", lambda problem: problem._physics(like=physics_of(self)))
        return new

    def _on_clock(self, grid: Grid) -> Problem:
        def moved(row: Vector) -> Vector:
            return stretched_row(row, len(grid))

        if self._form is not None:
            forms.check_stretchable(self._form)
        if any(map(has_samples, systems_of(self))):
            raise InputError(SAMPLES_OF_THE_DRIFT)
        return self.replace(
            grid=grid,
            guess=self._form or np.apply_along_axis(moved, -1, self.guess),
            envelope=np.apply_along_axis(moved, -1, self.envelope),
            constraints=[with_samples(c, moved) for c in self.constraints],
        )

    def _objectives(self) -> list[Objective]:
        """The terms of J, of the members' own objectives, and of those that constraints hold."""
        wholes = (member.objective for member in self.ensemble if member.objective is not None)
        own = (part for whole in wholes for _, part in terms_of(whole))
        return [*parts.objectives_in(self.objective, self.constraints).values(), *own]

    def _resolution_for(self, asked: Substeps, is_auto: bool) -> Resolution:
        noises = parts.noises_in(self.noise, self.constraints)
        return resolution_of(
            systems_of(self), self.grid, self._objectives(), noises, asked, is_auto
        )

    def _asking(self, substeps: Substeps, is_auto: bool = False) -> Problem:
        def asking(known: Problem) -> Problem:
            new = known._at(known._resolution_for(substeps, is_auto))
            new._check_map_can_be_refined()
            return new

        if self._provenance.value is None and self._resolution_for(substeps, is_auto).substeps:
            self._check_has_its_functions()
        return derived(self, ("asking", substeps, is_auto), asking)

    def _at(self, resolution: Resolution) -> Problem:
        """The same problem, integrated in another way. The two share their plans."""

        def copied(known: Problem) -> Problem:
            new = with_fields(known, _resolution=resolution)
            if not is_traced(new):
                derived(new, "physics", lambda problem: problem._physics(like=physics_of(known)))
            return new

        return self if resolution == self._resolution else derived(self, resolution, copied)

    def _ladder(self) -> Ladder:
        def stated(count: int) -> Formulation:
            return formulation(at_substeps(self, count))

        least = self._resolution.substeps
        if parts.noises_in(self.noise, self.constraints):
            for family in physics_of(self).families:
                least = least_under_noise(least, family.fastest_turn)
        kind = SteppedLadder if isinstance(self.system, SteppedSystem) else Ladder
        return kind(stated, least, self)

    def _alone(self, place: int) -> Problem:
        member = self.ensemble[place]
        system = member.system or self.system
        objective = member.objective or self.objective
        return with_fields(
            self,
            system=system,
            objective=traced_objective(objective, system, self.guess.shape),
            ensemble=(with_fields(member, weight=1.0),),
            constraints=(),
            noise=(),
            worst_case=False,
        )

    def _check_map_can_be_refined(self) -> None:
        if self._resolution.refines_map and traits_of_map(self).other_slots:
            asked = "an interpolated pulse" if is_smooth(self.grid) else "substeps"
            if any(map(is_on_a_control, parts.noises_in(self.noise, self.constraints))):
                asked = "noise on a control"
            raise InputError(
                f"system.coefficients with {asked} is not supported here: the map reads other "
                "slots than its own, so it has no value between them. Write a filter as a Drive's "
                "`response`, or keep to held slots with substeps = 1."
            )

    def _check_has_its_functions(self) -> None:
        """Built again, the drift would have only its samples, and be taken for a staircase."""
        for system in systems_of(self):
            if isinstance(system, System):
                given_terms(system)

    def _restated(self) -> dict[str, Any]:
        return {
            "guess": self.guess if self._form is None else self._form,
            "envelope": self.envelope,
        }

    def _validated(self) -> Problem:
        """Leaves can be changed through the pytree, so a problem made so is built again."""
        if self._provenance.value is not None:
            return self
        if self._resolution.substeps:
            self._check_has_its_functions()
        arguments = arguments_of(self)
        arguments["bounds"] = self._bounds
        arguments["grid"] = self.grid.refined(1)
        return Problem(**{key: parts.rebuilt(value) for key, value in arguments.items()})

    def _physics(self, like: Physics | None = None) -> Physics:
        return Physics(
            self.system, self.ensemble, self.grid, self.guess, self.names, self._resolution, like
        )

    def _formulation(self) -> Formulation:
        guess = self.guess.reshape(self.envelope.shape)
        setting = Setting(
            self.grid, self.names, guess, physics_of(self), self.objective, self.noise
        )
        return Formulation(setting, self.constraints, self.envelope, self._bounds, self.worst_case)

    def _map(self, stated: Formulation) -> Map:
        free = stated.free
        if self._form is None:
            return free
        return forms.map_of(self._form, self.grid, free.natural_metric().reshape(free.shape))

    def _projection(self) -> Program:
        has_states = any(getattr(block, "costly", False) for block in formulation(self).blocks)
        stated = formulation(fixed_beforehand(self) if has_states else self)
        return projection_program(stated.free, stated.blocks, stated.floor.ravel())

    def _projection_jitter(self) -> Jitter:
        return _jitter_of_samples(self, 0, _RESTARTS)

    def _as_pulse(self, pulse: Any) -> Pulse:
        require_float64()
        if pulse is None:
            return self.guess
        rows = samples.per_control(pulse, self.grid, len(self.names), "pulse", shared=False)
        return rows.reshape(self.guess.shape)

    def _checked(self, pulse: Pulse, key: str = "pulse") -> Pulse:
        for functional in formulation(self).functionals:
            if functional.evolution is not None:
                functional.evolution.check_range(pulse, key)
        return pulse


def resolved(problem: Problem, pulse: Pulse) -> Problem:
    """With as many substeps as this pulse needs.

    A problem with "auto" stands at its least count, which serves for all but its J and states.
    """
    if not problem._resolution.settles:
        return problem
    return at_substeps(problem, ladder_of(problem).count_for(pulse))


def fixed_beforehand(problem: Problem) -> Problem:
    """With a number of substeps for pulses that are not known yet."""
    if not problem._resolution.settles:
        return problem
    return at_substeps(problem, ladder_of(problem).beforehand)


def at_substeps(problem: Problem, count: int) -> Problem:
    """With so many, if it has any."""
    resolution = problem._resolution
    return problem._at(resolution._replace(substeps=resolution.substeps and count, settles=False))


def in_continuous_time(problem: Problem) -> Problem:
    """With "auto". A coefficient map is refined only if the grid has asked for that."""
    return problem._asking("auto" if problem._resolution.refines_map else None, is_auto=True)


def reduced(problem: Problem, **changes: object) -> Problem:
    """`replace`, which stays in continuous time even if what asked for that is taken away."""
    new = problem.replace(**changes)
    return new._asking(new.grid.substeps, is_auto=True) if problem._resolution.settles else new


def with_only_noise(problem: Problem, noises: Sequence[Noise]) -> Problem:
    """In continuous time, with these noises in J and no constraints."""
    return in_continuous_time(problem.replace(noise=noises, constraints=()))


def systems_of(problem: Problem) -> list[AnySystem]:
    """Its own, if it has one, and those of its members."""
    return [] if problem.system is None else [problem.system, *own_systems(problem.ensemble)]


def of_member(problem: Problem, member: int) -> tuple[Problem, int]:
    """A problem whose system and objective are a member's, and that member's place in it."""
    member = member_index(problem.ensemble, member)
    if all(map(is_variant, problem.ensemble)):
        return problem, member
    return derived(problem, ("member", member), lambda known: known._alone(member)), 0


def notice_lacking_function(problem: Problem) -> None:
    if any(map(lacks_its_function, systems_of(problem))):
        warnings.warn(LACKS_ITS_FUNCTION, Notice, 3)


def resolution_in(problem: Problem) -> Resolution:
    return problem._resolution


def ladder_of(problem: Problem) -> Ladder:
    return derived(problem, "ladder", Problem._ladder)


def traits_of_map(problem: Problem) -> MapTraits:
    """What its coefficient maps read, if it has any."""

    def of_any(known: Problem) -> MapTraits:
        each = [map_traits(system, known.grid, known.guess) for system in systems_of(known)]
        return MapTraits(*map(any, zip(*each, strict=True)))

    return derived(problem, "traits", of_any)


def path_of(
    problem: Problem, pulse: object, initial: StateLike, member: int
) -> Complex[Array, "edges d *d"]:
    """The states of `Problem.states`, and then those at the edges of the tail's slots."""
    problem, member = of_member(problem, member)
    if problem.system is None:
        raise InputError("system: this problem has none, so it has no states.")
    values = problem._checked(problem._as_pulse(pulse))
    stated = parts.factors_in(problem.objective, problem.constraints, problem.ensemble)
    check_factors(stated | factors_of({"initial": initial}), problem.system.dims)
    if initial is None:
        initial = first_state(problem.objective, problem.system.dims)
    initial = as_start(initial, problem.system, "initial")
    count, settles, _, is_held = problem._resolution
    if settles and not is_held:
        count = ladder_of(problem).count_for_states(values, initial, member)
    elif is_smooth(problem.grid) and count % 2:  # The slots' edges halve its pieces.
        count *= 2
    return formulation(at_substeps(problem, count)).evolution.states(values, initial, member)


def physics_of(problem: Problem) -> Physics:
    """Its system and ensemble on its grid, from which J and the sensitivities are made."""
    return derived(problem, "physics", Problem._physics)


def formulation(problem: Problem) -> Formulation:
    return derived(problem, "formulation", Problem._formulation)


def functional_of(problem: Problem) -> Merit:
    """J, as a function of the samples."""
    return formulation(problem).objective


def form_of(problem: Problem) -> forms.Form | None:
    """Its ansatz or shaper."""
    return problem._form


def map_of(problem: Problem) -> Map:
    """From its variables to its samples."""
    return derived(problem, "map", lambda known: known._map(formulation(known)))


def pulse_of(problem: Problem, variables: Vector) -> Pulse:
    """The samples of a map's variables, in the guess's shape."""
    mapping = map_of(problem)
    pulse = forms.pulse_at(mapping, variables) if isinstance(mapping, Parametrised) else variables
    return pulse.reshape(problem.guess.shape)


def variables_of(problem: Problem, flat: Vector) -> Variables | None:
    """A map's variables as its form's tree, if there is a form."""
    return None if problem._form is None else forms.start_of(problem._form).at(flat)


def program_for(problem: Problem, algorithm: Algorithm, *, check: bool = True) -> Program:
    """The program that an algorithm solves, once it is known that it can."""

    def assembled(known: Problem) -> Program:
        stated = formulation(known)  # Once, since that of a traced problem is not kept.
        mapping = derived(known, "map", lambda same: same._map(stated))
        if check:
            stated.check(algorithm, mapping)
        return stated.program(algorithm, mapping)

    key = type(algorithm), algorithm.gradient, algorithm.needs_curvature, check
    return derived(problem, key, assembled)


def jitter_of(problem: Problem, seed: Count | None, numbers: Sequence[int]) -> Jitter:
    """For each number, a random change of the map's variables, in units of a large jump."""
    seed = 0 if seed is None else seed
    if problem._form is None:
        return _jitter_of_samples(problem, seed, numbers)
    size = len(forms.start_of(problem._form).flat)
    return forms.coloured(problem._form, jitter.white(size, seed, numbers))


def restart_jitter(problem: Problem, seed: Count | None) -> Jitter:
    """That of every restart that a run could make."""
    return jitter_of(problem, seed, _RESTARTS)


def _jitter_of_samples(problem: Problem, seed: Count, numbers: Sequence[int]) -> Jitter:
    known = jax.tree.map(constant, problem) if is_traced(problem) else problem
    waves = derived(known, "waves", lambda problem: jitter.frequencies(physics_of(problem).first))
    return jitter.of_samples(known.grid, known.envelope, waves, seed, numbers)


def has_grid(problem: Problem) -> bool:
    """Whether it was given one."""
    return "grid" not in problem._omitted


def for_chosen_device(problem: Problem) -> Problem:
    """The problem, planned anew if the user has chosen another kind of device since."""
    provenance = problem._provenance.value
    platform = devices.platform()
    if not devices.chosen() or provenance is None or provenance.platform in (None, platform):
        return problem
    return derived(problem, platform, Problem.replace)


def file_of(problem: Problem) -> ProblemFile | None:
    """The file that it came from, through every `replace`, if that names subsystems."""
    provenance = problem._provenance.value
    return None if provenance is None else provenance.file


def note_file(new: Problem, file: ProblemFile | None) -> Problem:
    """Tell a problem that has just been built which file it is from."""
    return set_fields(new, _provenance=Aside(_Provenance(devices.platform(), file)))


def _with_source(rows: Pulse, given: object) -> Any:
    """The samples, as a curve if what was given can be sampled anew."""
    return Curve(rows, Aside(given)) if samples.is_formula(given) else rows


def _is_constant(rows: Any) -> bool:
    return not is_traced(rows) and np.ndim(rows) > 0 and (rows == rows[..., :1]).all()
