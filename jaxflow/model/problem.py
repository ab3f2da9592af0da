"""A whole control problem, validated as it is built."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow import devices, resources
from jaxflow.arrays import Scalar, certainly, constant, frozen, is_traced, number
from jaxflow.compiling import Compiled
from jaxflow.display import as_html
from jaxflow.dynamics.base import Dynamics
from jaxflow.errors import InputError, Notice, under
from jaxflow.inputs import StateLike, as_flag, as_list, as_real, as_state, require_float64
from jaxflow.model import noise, samples
from jaxflow.model.bounds import Bounds, as_bounds, bounds_array, notice_lows_and_highs
from jaxflow.model.constraints.base import AbstractConstraint, Setting, label_of, placed
from jaxflow.model.curves import Curve, gives_samples
from jaxflow.model.drives import Drive
from jaxflow.model.evolution import check_room
from jaxflow.model.factors import Factors, check_factors, factors_of, noted_factors
from jaxflow.model.forms import base as forms
from jaxflow.model.forms.variables import Variables
from jaxflow.model.formulation import Formulation
from jaxflow.model.functional import Functional
from jaxflow.model.gates import Gate
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import (
    Objective,
    as_objective,
    count_states,
    first_state,
    terms_of,
    traced_objective,
)
from jaxflow.model.operators import held
from jaxflow.model.overview import overview
from jaxflow.model.physics import Physics
from jaxflow.model.system import (
    Member,
    System,
    has_jumps,
    member_index,
    system_on,
)
from jaxflow.model.values import Evaluation, Units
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
from jaxflow.solvers.run import Noise
from jaxflow.solvers.shapes import Count, Pulse, Vector
from jaxflow.solvers.state import Status

T = TypeVar("T")

# The memory of the guess, the envelope and their checks.
_BYTES_PER_SAMPLE = 64
# The arguments that may be functions of time.
_CURVES = ("guess", "envelope")
# Samples that are computed from variables may pass a bound by this share of their peak.
_ROUND_OFF = 1e-12
# The numbers of the restarts' noise. Number 0 is that of a seeded start.
_RESTARTS = range(1, 1 + ALL_RESTARTS)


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
        system: the quantum system; None if the objective is a function of the pulse alone.
        grid: the time slots. Without a system it may be None, and the guess any array.
        objective: J.
        constraints: what must hold.
        guess: a number, samples or a function of time; or a list with one for each control. Or an
            `Ansatz` or a `Shaper`, whose variables the solver then moves in place of the samples.
        envelope: the paper's S(t) ≥ 0, in the same forms. It weights how far each sample moves,
            and where it is zero the guess stays.
        bounds: (low, high) for all controls, or a list of such pairs; None is no bound.
        names: the controls' names.
        ensemble: variants of the system, over which J is averaged.
        worst_case: J is the least of the members' instead, whatever their weights.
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

    system: System | None
    grid: Grid
    objective: Objective
    constraints: tuple[AbstractConstraint, ...]
    guess: Pulse
    envelope: Pulse
    ensemble: tuple[Member, ...]
    worst_case: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    units: Units = eqx.field(static=True)
    _bounds: Bounds
    # If there is one, `guess` has the samples of its start.
    _form: forms.Form | None
    # `replace` leaves out what was left out.
    _omitted: frozenset[str] = eqx.field(static=True)
    # It stays behind when the leaves are mapped or changed, which tells that they need checking.
    _provenance: Aside[_Provenance]

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(
        self,
        *,
        system: System | None = None,
        grid: Grid | None = None,
        objective: Objective | Callable[..., Any],
        constraints: Sequence[AbstractConstraint] = (),
        guess: Any,
        envelope: Any = 1.0,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        ensemble: Sequence[Member] = (),
        worst_case: bool = False,
        units: Units | None = None,
    ) -> None:
        require_float64()
        system = _as_system(system)
        objective = as_objective(objective)
        constraints = _each(
            constraints, AbstractConstraint, "constraints", "Area() or Constraint(f)"
        )
        self.ensemble = _each(ensemble, Member, "ensemble", "Member(control_scale=1.1)")
        self.units = _typed(units, Units, "units") or Units()
        self.worst_case = as_flag(worst_case, "worst_case")
        if system is None and self.ensemble:
            raise InputError("ensemble: its members are variants of a system. Give `system`.")
        if self.worst_case and not self.ensemble:
            raise InputError("worst_case: it is that of an ensemble's members. Give `ensemble`.")
        if system is not None and grid is None:
            raise InputError("grid: a system needs one, such as Grid.slots(0, duration, 100).")
        optional = {"grid": grid, "names": names, "bounds": bounds}
        self._omitted = frozenset(key for key, value in optional.items() if value is None)
        self._provenance = Aside(_Provenance(devices.platform()))
        self._form = _placed_form(guess, system, _typed(grid, Grid, "grid"), names)
        if self._form is not None:
            guess = forms.first_pulse_of(self._form, cast(Grid, grid))
        self.grid = _typed(grid, Grid, "grid") or samples.unit_grid(guess)

        count = _stated_controls(system, names) or samples.count_controls(guess, self.grid)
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
            members = len(self.ensemble) or 1
            _check_room(system, self.grid, _objectives(objective, constraints), members)
            system = _on_grid(system, self.grid, rows.shape)
            check_factors(_factors(objective, constraints, self.ensemble), system.dims)
        self.system = system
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

    def __check_init__(self) -> None:
        self._checked(self.guess, "guess")
        functional_of(self).check_functions(self.guess)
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

    def evaluate(self, pulse: Any = None) -> Evaluation:
        """J and every constraint, for the guess or for another pulse."""
        stated = formulation(self)
        values = self._as_pulse(pulse)
        objective = number(_value(stated.objective, values.ravel()))
        if not is_traced(objective) and not np.isfinite(objective):
            self._checked(values)
            raise InputError(f"objective: it is {objective} for this pulse. Change either.")
        rows = constant(values).reshape(self.envelope.shape)
        for name, row, (low, high) in zip(self.names, rows, constant(self.bounds), strict=True):
            slack = 0 if self._form is None else _ROUND_OFF * abs(row).max()
            if certainly((row.min() < low - slack) | (row.max() > high + slack)):
                warnings.warn(f"{name} leaves its bounds [{low:g}, {high:g}].", Notice, 2)
        return Evaluation(objective, stated.values(values), self.members(values))

    def value(self, pulse: Float[ArrayLike, "controls slots"]) -> Float[Array, ""]:
        """J as a JAX function, for `jax.grad`, `jax.hessian`, `jax.jit` and `jax.vmap`."""
        return _value(functional_of(self), self._as_pulse(pulse).ravel())

    def gradient(self, pulse: Any = None, kind: Gradient = "autodiff") -> Pulse:
        """The L² gradient δJ/δu(t), the paper's c0: ∂J/∂u divided by the slot widths.

        `kind` is "autodiff", the exact discrete "adjoint" by hand, or the paper's "sampled" one.
        """
        values = self._checked(self._as_pulse(pulse))
        functional = physics_of(self).with_gradient(functional_of(self), kind)
        _, gradient = _value_and_gradient(functional, values.ravel())
        return on_host(gradient).reshape(values.shape) / self.grid.widths

    def states(
        self, pulse: Any = None, initial: StateLike = None, member: int = 0
    ) -> Complex[Array, "slots+1 d *d"]:
        """The state at every slot edge: kets, or density matrices if it is mixed or may become so.

        `initial` is by default the objective's; for a gate, the first level of its subspace.
        """
        evolution = functional_of(self).evolution
        if self.system is None or evolution is None:
            raise InputError("system: this problem has none, so it has no states.")
        values = self._checked(self._as_pulse(pulse))
        stated = _factors(self.objective, self.constraints, self.ensemble)
        check_factors(stated | factors_of({"initial": initial}), self.system.dims)
        if initial is None:
            initial = first_state(self.objective, self.system.dimension)
        initial = as_state(initial, "initial")
        return evolution.states(values, initial, member_index(self.ensemble, member))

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
        noise = derived(self, "projection noise", Problem._projection_noise)
        nearest, status = on_host(project(program, wanted.ravel(), noise))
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
        if "system" in changes or ("grid" in self._omitted and np.iterable(changes.get("guess"))):
            # The pulse may change its shape, so work out again what was left out.
            arguments |= dict.fromkeys(self._omitted)
        if not is_traced(self.envelope) and not np.ptp(self.envelope):
            arguments["envelope"] = self.envelope[0, 0]
        sampled = _CURVES if self._form is None else ("envelope",)
        kept = {key: held(self, key) for key in sampled if key not in changes}
        curves = {key: value for key, value in kept.items() if isinstance(value, Curve)}
        grid = _typed(changes.get("grid"), Grid, "grid")
        if grid is not None:
            for key in kept:
                if key in curves:
                    arguments[key] = curves[key].source.required(key)
                elif _is_constant(arguments[key]):
                    first = arguments[key][..., :1]
                    arguments[key] = np.broadcast_to(first, (*first.shape[:-1], len(grid)))
        new = Problem(**arguments | changes)
        curves = {key: Curve(getattr(new, key), curve.source) for key, curve in curves.items()}
        omitted = new._omitted | (self._omitted - changes.keys())
        return note_file(set_fields(new, _omitted=omitted, **curves), file_of(self))

    def __setattr__(self, name: str, value: object) -> None:
        try:
            super().__setattr__(name, value)
        except AttributeError:
            cure = f"Use problem.replace({name}=...)."
            raise AttributeError(f"A problem cannot be changed. {cure}") from None

    def __repr__(self) -> str:
        levels = f"{self.system.dimension} levels, " if self.system else ""
        labels = ", ".join(label_of(c, self.names) for c in self.constraints) or "no constraints"
        return f"<Problem: {levels}controls {', '.join(self.names)} on {self.grid}; {labels}>"

    def _repr_html_(self) -> str:
        return as_html(overview(self))

    def members(self, pulse: Pulse) -> Float[Any, " members"] | None:
        """Each member's J, if there is an ensemble."""
        if not self.ensemble:
            return None
        return on_host(_of_members(functional_of(self), pulse.ravel()))

    def stretched(self, duration: Scalar) -> Problem:
        """The same physics in another time. It keeps the plans, and so the compiled code.

        The samples of the guess and the envelope stay. Other functions of time are sampled anew,
        and so is an ansatz, with the same variables.
        """
        grid = self.grid.stretched(duration)
        provenance = self._provenance.value
        guess = self.guess
        if self._form is not None:
            forms.check_stretchable(self._form)
            guess = as_real(forms.first_pulse_of(self._form, grid), "guess").reshape(guess.shape)
        new = with_fields(
            self,
            grid=grid,
            system=self.system and _on_grid(self.system, grid, self.envelope.shape),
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

    def _restated(self) -> dict[str, Any]:
        return {
            "guess": self.guess if self._form is None else self._form,
            "envelope": self.envelope,
        }

    def _validated(self) -> Problem:
        """Leaves can be changed through the pytree, so a problem made so is built again."""
        if self._provenance.value is not None:
            return self
        arguments = arguments_of(self)
        arguments["bounds"] = self._bounds
        arguments["grid"] = self.grid.refined(1)
        return Problem(**{key: _rebuilt(value) for key, value in arguments.items()})

    def _physics(self, like: Physics | None = None) -> Physics:
        return Physics(self.system, self.ensemble, self.grid, self.guess, like)

    def _formulation(self) -> Formulation:
        guess = self.guess.reshape(self.envelope.shape)
        setting = Setting(self.grid, self.names, guess, physics_of(self), self.objective)
        return Formulation(setting, self.constraints, self.envelope, self._bounds, self.worst_case)

    def _map(self, stated: Formulation) -> Map:
        free = stated.free
        if self._form is None:
            return free
        return forms.map_of(self._form, self.grid, free.natural_metric().reshape(free.shape))

    def _projection(self) -> Program:
        stated = formulation(self)
        return projection_program(stated.free, stated.blocks, stated.floor.ravel())

    def _projection_noise(self) -> Noise:
        return _noise_of_samples(self, 0, _RESTARTS)

    def _as_pulse(self, pulse: Any) -> Pulse:
        require_float64()
        if pulse is None:
            return self.guess
        rows = samples.per_control(pulse, self.grid, len(self.names), "pulse", shared=False)
        return rows.reshape(self.guess.shape)

    def _checked(self, pulse: Pulse, key: str = "pulse") -> Pulse:
        evolution = functional_of(self).evolution
        if evolution is not None:
            evolution.check_range(pulse, key)
        return pulse


_value = Compiled(Functional.value)
_of_members = Compiled(Functional.of_members)
_value_and_gradient = Compiled(Functional.value_and_gradient)


def physics_of(problem: Problem) -> Physics:
    """Its system and ensemble on its grid, from which J and the sensitivities are made."""
    return derived(problem, "physics", Problem._physics)


def formulation(problem: Problem) -> Formulation:
    return derived(problem, "formulation", Problem._formulation)


def functional_of(problem: Problem) -> Functional:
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


def noise_of(problem: Problem, seed: Count | None, numbers: Sequence[int]) -> Noise:
    """For each number, a random change of the map's variables, in units of a large jump."""
    seed = 0 if seed is None else seed
    if problem._form is None:
        return _noise_of_samples(problem, seed, numbers)
    size = len(forms.start_of(problem._form).flat)
    return forms.coloured(problem._form, noise.white(size, seed, numbers))


def restart_noise(problem: Problem, seed: Count | None) -> Noise:
    """That of every restart that a run could make."""
    return noise_of(problem, seed, _RESTARTS)


def _noise_of_samples(problem: Problem, seed: Count, numbers: Sequence[int]) -> Noise:
    known = jax.tree.map(constant, problem) if is_traced(problem) else problem
    waves = derived(known, "waves", lambda problem: noise.frequencies(physics_of(problem)))
    return noise.of_samples(known.grid, known.envelope, waves, seed, numbers)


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


def _objectives(
    objective: Objective, constraints: Sequence[AbstractConstraint]
) -> dict[str, Objective]:
    """The terms of J and of the objectives that constraints hold, by a prefix for their keys."""
    wholes = {"": objective}
    for i, constraint in enumerate(constraints):
        function = getattr(constraint, "function", None)
        if isinstance(function, Objective):
            wholes[f"constraints[{i}]."] = function
    return {
        f"term {k + 1}, {place}" if k else place: part
        for place, whole in wholes.items()
        for k, (_, part) in enumerate(terms_of(whole))
    }


def _factors(
    objective: Objective, constraints: Sequence[AbstractConstraint], ensemble: Sequence[Member]
) -> Factors:
    """All that the parts beside the system state."""
    found = {
        prefix + key: dims
        for prefix, part in _objectives(objective, constraints).items()
        for key, dims in noted_factors(part).items()
    }
    found |= factors_of({f"constraints[{i}]": c for i, c in enumerate(constraints)})
    return found | factors_of({f"ensemble[{i}]": member for i, member in enumerate(ensemble)})


def _check_room(system: System, grid: Grid, parts: dict[str, Objective], members: int) -> None:
    """Refuse states that could not be propagated, before any of them is made."""
    mixed = has_jumps(system)
    size = system.dimension ** (2 if mixed else 1)
    for part in parts.values():
        what = "A gate with jumps" if mixed and isinstance(part, Gate) else None
        check_room(len(grid), count_states(part, mixed) * size * members, system.dimension, what)


def _rebuilt(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return tuple(map(_rebuilt, part))
    if not isinstance(part, System | Drive | Member | Objective | AbstractConstraint):
        return part
    return type(part)(**{key: _rebuilt(value) for key, value in arguments_of(part).items()})


def _is_constant(rows: Any) -> bool:
    return not is_traced(rows) and np.ndim(rows) > 0 and (rows == rows[..., :1]).all()


def _placed_form(
    guess: object, system: System | None, grid: Grid | None, names: object
) -> forms.Form | None:
    if not isinstance(guess, forms.Form):
        if isinstance(guess, list | tuple) and any(isinstance(row, forms.Form) for row in guess):
            raise InputError("guess: give one Ansatz or Shaper for all the controls, not a list.")
        return None
    if grid is None:
        raise InputError(
            f"grid: this {type(guess).__name__} needs one, such as Grid.slots(0, duration, 100)."
        )
    return forms.placed_form(guess, grid, _stated_controls(system, names))


def _stated_controls(system: System | None, names: object) -> int | None:
    """How many controls there are, if anything but the guess says."""
    if isinstance(system, System) and system.coefficients is None:
        return len(system.controls)
    return None if names is None else len(as_list(names) or [names])


def _as_system(value: object) -> System | None:
    """Other dynamics stand in for a `System` wherever no matrix is needed, as in solving."""
    if isinstance(value, Dynamics):
        return cast(System, value)
    return _typed(value, System, "system")


def _on_grid(system: System, grid: Grid, shape: tuple[int, ...]) -> System:
    return system_on(system, grid, shape) if isinstance(system, System) else system


def _typed(value: object, kind: type[T], key: str) -> T | None:
    if value is None or isinstance(value, kind):
        return value
    cure = " For a list of times, use jaxflow.Grid(times)." if kind is Grid else ""
    raise InputError(f"{key}: give a jaxflow.{kind.__name__}, not {type(value).__name__}.{cure}")


def _each(values: Iterable[T], kind: type[T], key: str, example: str) -> tuple[T, ...]:
    if not np.iterable(values):
        raise InputError(f"{key}: give a list, even if it has one entry.")
    values = tuple(values)
    for i, value in enumerate(values):
        if not isinstance(value, kind):
            raise InputError(f"{key}[{i}]: give one such as {example}, not {value!r:.60}.")
    return values
