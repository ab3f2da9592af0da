"""A whole control problem, validated as it is built."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow import devices, limits
from jaxflow.arrays import Scalar, certainly, constant, frozen, is_traced, number
from jaxflow.compiling import Compiled
from jaxflow.dynamics.equation import Equation
from jaxflow.errors import InputError, Notice, under
from jaxflow.inputs import as_choice, as_flag, as_list, as_state, require_float64
from jaxflow.model import noise, samples
from jaxflow.model.constraints import AbstractConstraint
from jaxflow.model.drives import Drive
from jaxflow.model.evolution import Evolution, check_room
from jaxflow.model.factors import Factors, check_factors, factors_of, noted_factors
from jaxflow.model.functional import Functional
from jaxflow.model.functions import check_second_derivatives
from jaxflow.model.gates import Gate
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective, as_objective, first_state
from jaxflow.model.operators import held
from jaxflow.model.overview import overview
from jaxflow.model.program import build_program
from jaxflow.model.robust import Error, Sensitivity
from jaxflow.model.system import Member, System, member_index, shares, without_decay
from jaxflow.model.tables import as_html
from jaxflow.model.values import Evaluation, Units, constraint_values
from jaxflow.module import Module, arguments_of, check_keys, checks_keywords, on_host
from jaxflow.solvers.algorithm import Algorithm
from jaxflow.solvers.epigraph import epigraph
from jaxflow.solvers.method import Noise
from jaxflow.solvers.program import GRADIENTS, Gradient, Program, Pulse

T = TypeVar("T")

# Up to this bound on the decay over the whole pulse, the closed system has nearly the same Hessian.
_WEAK_DECAY = 0.5
# What a problem remembers of its file, through every change.
_OF_FILE = ("definition", "folder")


@checks_keywords
class Problem(Module):
    """Maximise J(u) over the pulses u that keep `constraints` and `bounds`.

    A pulse is an array of shape (controls, slots). Without a system it has the guess's shape.
    A problem is a pytree, and any number in it may be traced.

    Args:
        system: the quantum system; None if the objective is a function of the pulse alone.
        grid: the time slots. Without a system it may be None, and the guess any array.
        objective: J.
        constraints: what must hold.
        guess: a number, samples or a function of time; or a list with one for each control.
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
    _bounds: samples.Bounds
    # `replace` leaves out what was left out, and samples functions of time anew on a new grid.
    _omitted: frozenset[str] = eqx.field(static=True)
    _formulas: frozenset[str] = eqx.field(static=True)

    __hash__, __eq__ = object.__hash__, object.__eq__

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
        system, objective = _typed(system, System, "system"), as_objective(objective)
        constraints = _each(
            constraints, AbstractConstraint, "constraints", "Area() or Constraint(f)"
        )
        ensemble = _each(ensemble, Member, "ensemble", "Member(control_scale=1.1)")
        units = _typed(units, Units, "units") or Units()
        if system is None and ensemble:
            raise InputError("ensemble: its members are variants of a system. Give `system`.")
        if (worst_case := as_flag(worst_case, "worst_case")) and not ensemble:
            raise InputError("worst_case: it is that of an ensemble's members. Give `ensemble`.")
        if system is not None and grid is None:
            raise InputError("grid: a system needs one, such as Grid.slots(0, duration, 100).")
        omitted = {
            key for key, x in [("grid", grid), ("names", names), ("bounds", bounds)] if x is None
        }
        formulas = {
            key: f for key, f in [("guess", guess), ("envelope", envelope)] if samples.is_formula(f)
        }
        grid = _typed(grid, Grid, "grid") or samples.unit_grid(guess)

        count = _count_controls(system, grid, guess, names)
        limits.check_memory(64 * count * len(grid), "The pulse", "Use fewer slots.")
        if len(units.controls) not in (0, count):
            raise InputError(f"units.controls: give one for each of the {count} controls.")
        names = samples.as_names(names, count)
        given_bounds = bounds
        bounds = samples.as_bounds(given_bounds, count)
        rows = frozen(samples.per_control(guess, grid, count, "guess"))
        pulse = rows[0] if system is None and count == 1 and samples.is_flat(guess) else rows
        samples.notice_lows_and_highs(given_bounds, bounds, rows)
        if system is not None:
            _check_room(system, grid, _objectives(objective, constraints), len(ensemble) or 1)
            system = system.fixed(grid, rows.shape)
            check_factors(_factors(objective, constraints, ensemble), system.dims)
        fixed = []
        for i, constraint in enumerate(constraints):
            with under(f"constraints[{i}]"):
                if isinstance(part := getattr(constraint, "function", None), Objective):
                    constraint = replace(constraint, function=part.fixed(system, pulse.shape))  # type: ignore[call-arg]
                fixed.append(constraint.fixed(grid, names, pulse.shape))
        vars(self).update(
            system=system,
            grid=grid,
            objective=objective.fixed(system, pulse.shape),
            constraints=tuple(fixed),
            guess=pulse,
            envelope=frozen(samples.as_envelope(envelope, grid, names, rows, bounds)),
            ensemble=ensemble,
            worst_case=worst_case,
            names=names,
            units=units,
            _bounds=bounds,
            _built=True,
            _omitted=frozenset(omitted),
            _formulas=frozenset(formulas),
        )
        self.remembering(**formulas, platform=devices.platform())

    def __check_init__(self) -> None:
        self._checked(program := self.program, self.guess, "guess")
        program.objective.check_functions(self.guess)

    @property
    def bounds(self) -> Float[Any, "controls 2"]:
        """(low, high) for each control, infinite where there is no bound."""
        return frozen(samples.bounds_array(self._bounds))

    def evaluate(self, pulse: Any = None) -> Evaluation:
        """J and every constraint, for the guess or for another pulse."""
        program, values = self.program, self._as_pulse(pulse)
        objective = number(_value(program.objective, values.ravel()))
        if not is_traced(objective) and not np.isfinite(objective):
            self._checked(program, values)
            raise InputError(f"objective: it is {objective} for this pulse. Change either.")
        rows = constant(values).reshape(self.envelope.shape)
        for name, row, (low, high) in zip(self.names, rows, constant(self.bounds), strict=True):
            if certainly((row.min() < low) | (row.max() > high)):
                warnings.warn(f"{name} leaves its bounds [{low:g}, {high:g}].", Notice, 2)
        constraints = constraint_values(program, values.ravel())
        return Evaluation(objective, constraints, self.members(values))

    def value(self, pulse: Float[ArrayLike, "controls slots"]) -> Float[Array, ""]:
        """J as a JAX function, for `jax.grad`, `jax.hessian`, `jax.jit` and `jax.vmap`."""
        return _value(self.program.objective, self._as_pulse(pulse).ravel())

    def gradient(self, pulse: Any = None, kind: Gradient = "autodiff") -> Pulse:
        """The L² gradient δJ/δu(t), the paper's c0: ∂J/∂u divided by the slot widths.

        `kind` is "autodiff", the exact discrete "adjoint" by hand, or the paper's "sampled" one.
        """
        values = self._checked(program := self.program, self._as_pulse(pulse))
        _, gradient = _value_and_gradient(
            self._with_gradient(program, kind).objective, values.ravel()
        )
        return on_host(gradient).reshape(values.shape) / self.grid.widths

    def states(
        self, pulse: Any = None, initial: Any = None, member: int = 0
    ) -> Complex[Array, "slots+1 d *d"]:
        """The state at every slot edge: kets, or density matrices if it is mixed or may become so.

        `initial` is by default the objective's; for a gate, the first level of its subspace.
        """
        if (
            self.system is None
            or (evolution := (program := self.program).objective.evolution) is None
        ):
            raise InputError("system: this problem has none, so it has no states.")
        d = self.system.dimension
        values = self._checked(program, self._as_pulse(pulse))
        stated = _factors(self.objective, self.constraints, self.ensemble)
        check_factors(stated | factors_of({"initial": initial}), self.system.dims)
        initial = as_state(
            first_state(self.objective, d) if initial is None else initial, "initial"
        )
        return evolution.states(values, initial, d, member_index(self.ensemble, member))

    def replace(self, **changes: Any) -> Problem:
        """A problem with some arguments changed. On a new grid, functions are sampled anew."""
        arguments: dict[str, Any] = arguments_of(self) | {"bounds": self._bounds}
        check_keys(changes, arguments, "Problem")
        if "system" in changes or ("grid" in self._omitted and np.iterable(changes.get("guess"))):
            # The pulse may change its shape, so work out again what was left out.
            arguments |= dict.fromkeys(self._omitted)
        if not is_traced(self.envelope) and not np.ptp(self.envelope):
            arguments["envelope"] = self.envelope[0, 0]
        formulas = self._formulas - changes.keys()
        if grid := _typed(changes.get("grid"), Grid, "grid"):
            for key in ("guess", "envelope"):
                if key in formulas:
                    arguments[key] = self.source(key)
                elif _is_constant(rows := arguments[key]):
                    arguments[key] = np.broadcast_to(rows[..., :1], (*rows.shape[:-1], len(grid)))
        new = Problem(**arguments | changes)
        omitted = new._omitted | (self._omitted - changes.keys())
        vars(new).update(_omitted=omitted, _formulas=new._formulas | formulas)
        kept = {*formulas, *_OF_FILE}
        return new.remembering(**{key: f for key, f in self.sources.items() if key in kept})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A problem cannot be changed. Use problem.replace({name}=...).")

    def __repr__(self) -> str:
        levels = f"{self.system.dimension} levels, " if self.system else ""
        labels = ", ".join(c.label(self.names) for c in self.constraints) or "no constraints"
        return f"<Problem: {levels}controls {', '.join(self.names)} on {self.grid}; {labels}>"

    def _repr_html_(self) -> str:
        return as_html(overview(self))

    # The rest is for the package's own use.

    @property
    def program(self) -> Program[Functional]:
        """The nonlinear program as it was stated."""
        return self.derived("program", Problem._program)

    def program_for(self, method: Algorithm) -> Program:
        """The program in the method's metric, and with its kind of gradient."""
        paper = not method.monotone
        if paper and self.worst_case:
            raise InputError(
                "method 'flow' with worst_case is not supported: the least J has kinks, which the "
                "paper's flow cannot follow. Use the method 'auto'."
            )
        check_second_derivatives(self.program.limits, "Pointwise")
        if isinstance(rule := getattr(method, "step", None), str):
            check_second_derivatives(self.program.objective, f"step = {rule!r}")
        gradient: Any = getattr(method, "gradient", "autodiff")

        def prepared(problem: Problem) -> Program:
            program = problem._with_gradient(problem.program, gradient)
            if problem.worst_case:
                program = epigraph(program, len(problem.ensemble))
            program = program.prepared(paper)
            return (
                replace(program, surrogate=problem._surrogate())
                if method.fits_residuals
                else program
            )

        return self.derived((paper, gradient, method.fits_residuals), prepared)

    def for_chosen_device(self) -> Problem:
        """The problem, planned anew if the user has chosen another kind of device since."""
        platform = devices.platform()
        if not devices.chosen() or self.sources.get("platform", platform) == platform:
            return self
        return self.derived(platform, Problem.replace)

    @property
    def has_grid(self) -> bool:
        return "grid" not in self._omitted

    def members(self, pulse: Pulse) -> Float[Any, " members"] | None:
        """Each member's J, if there is an ensemble."""
        if not self.ensemble:
            return None
        return on_host(_of_members(self.program.objective, pulse.ravel()))

    def stretched(self, duration: Scalar) -> Problem:
        """The same physics in another time. It keeps the plans, and so the compiled code.

        The samples of the guess and the envelope stay. Other functions of time are sampled anew.
        """
        grid, new, shape = self.grid.stretched(duration), copy.copy(self), self.envelope.shape
        plans = {} if is_traced(self, grid) else self.sources.get("plans", {})
        vars(new).update(
            grid=grid,
            system=self.system and self.system.fixed(grid, shape),
            constraints=tuple(
                c.fixed(grid, self.names, self.guess.shape) for c in self.constraints
            ),
            _formulas=frozenset(),
            _sources={"plans": plans} | {k: x for k, x in self.sources.items() if k in _OF_FILE},
        )
        return new

    def noise(self, seed: Any, numbers: Sequence[int]) -> Noise:
        """Number 0 is that of a seeded start, and the others are for restarts."""
        known = jax.tree.map(constant, self) if is_traced(self) else self
        waves = known.derived(
            "waves", lambda p: noise.frequencies(p.grid, p.system and p._equation().terms)
        )
        return noise.noise(known.grid, known.envelope, waves, 0 if seed is None else seed, numbers)

    def derived(self, key: Hashable, derive: Callable[[Any], T]) -> T:
        return super().derived(key, lambda problem: derive(problem._validated()))

    def _validated(self) -> Problem:
        """Leaves can be changed through the pytree, so a problem made so is built again."""
        if "_built" in vars(self):
            return self
        arguments = arguments_of(self) | {"bounds": self._bounds, "grid": self.grid.refined(1)}
        return Problem(**{key: _rebuilt(value) for key, value in arguments.items()})

    def _equation(self) -> Equation:
        return self.derived("equation", lambda p: p.system.equation(p.ensemble))

    def _program(self) -> Program[Functional]:
        parts = self.constraints, self.grid, self.names, self.guess, self.envelope, self._bounds
        program = build_program(self._functional, self._sensitivity, self.objective, *parts)
        if not self.worst_case:
            return program
        return replace(program, objective=replace(program.objective, worst=True, squares=0))

    def _functional(self, goal: Objective) -> Functional:
        system, guess, equation = self.system, self.guess, self.system and self._equation()
        objective = Functional.of(goal, guess.shape, system, len(self.ensemble) or 1)
        if system and equation:
            weights, states = shares(self.ensemble), len(objective.inputs)
            plans = self.sources.setdefault("plans", {})
            evolution = Evolution.of(system, equation, weights, self.grid, guess, states, plans)
            objective = replace(objective, evolution=evolution)
        return objective

    def _sensitivity(self, error: Error) -> Sensitivity:
        equation = self.system and self._equation()
        return Sensitivity.of(error, self.system, equation, self.objective, self.grid)

    def _surrogate(self) -> Functional | None:
        """J without the decay, if that is known to be weak and J is then a sum of squares."""
        if self.system is None or self.system.is_closed or self.worst_case or is_traced(self):
            return None
        if self._equation().damping.max() * self.grid.duration > _WEAK_DECAY:
            return None
        system = without_decay(self.system)
        closed = self.replace(
            system=system,
            ensemble=[*map(without_decay, self.ensemble)],
            constraints=(),
            names=self.names,
        )
        return closed.program.objective if closed.program.objective.squares else None

    def _with_gradient(self, program: Program[Functional], kind: Gradient) -> Program:
        if as_choice(kind, "gradient", GRADIENTS) == "autodiff":
            return program
        if not program.objective.has_costate:
            raise InputError(
                f"gradient = {kind!r} is not supported with jumps, a lossy drift, a running cost, "
                "a worst case or a function as the objective. Use 'autodiff'."
            )
        hamiltonians = self._equation().hamiltonians
        return replace(
            program, objective=replace(program.objective, gradient=kind, hamiltonians=hamiltonians)
        )

    def _as_pulse(self, pulse: Any) -> Pulse:
        require_float64()
        if pulse is None:
            return self.guess
        rows = samples.per_control(pulse, self.grid, len(self.names), "pulse", shared=False)
        return rows.reshape(self.guess.shape)

    def _checked(self, program: Program[Functional], pulse: Pulse, key: str = "pulse") -> Pulse:
        if program.objective.evolution is not None:
            program.objective.evolution.check_range(pulse, key)
        return pulse


_value = Compiled(Functional.value)
_of_members = Compiled(Functional.of_members)
_value_and_gradient = Compiled(Functional.value_and_gradient)


def _objectives(
    objective: Objective, constraints: Sequence[AbstractConstraint]
) -> dict[str, Objective]:
    """The terms of J and of the objectives that constraints hold, by a prefix for their keys."""
    wholes = {"": objective}
    for i, constraint in enumerate(constraints):
        if isinstance(function := getattr(constraint, "function", None), Objective):
            wholes[f"constraints[{i}]."] = function
    return {
        f"term {k + 1}, {place}" if k else place: part
        for place, whole in wholes.items()
        for k, (_, part) in enumerate(whole.terms())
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
    mixed = bool(held(system, "jumps"))
    size = system.dimension ** (2 if mixed else 1)
    for part in parts.values():
        what = "A gate with jumps" if mixed and isinstance(part, Gate) else None
        check_room(len(grid), part.count_states(mixed) * size * members, system.dimension, what)


def _rebuilt(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return tuple(map(_rebuilt, part))
    if not isinstance(part, System | Drive | Member | Objective | AbstractConstraint):
        return part
    return type(part)(**{key: _rebuilt(value) for key, value in arguments_of(part).items()})


def _is_constant(rows: Any) -> bool:
    return not is_traced(rows) and np.ndim(rows) > 0 and (rows == rows[..., :1]).all()


def _count_controls(system: System | None, grid: Grid, guess: object, names: object) -> int:
    if system is not None and system.coefficients is None:
        return len(system.controls)
    return samples.count_controls(guess, grid) if names is None else len(as_list(names) or [names])


def _typed(value: object, kind: type[T], key: str) -> T | None:
    if value is None or isinstance(value, kind):
        return value
    cure = " For a list of times, use jaxflow.Grid(times)." * (kind is Grid)
    raise InputError(f"{key}: give a jaxflow.{kind.__name__}, not {type(value).__name__}.{cure}")


def _each(values: Iterable[T], kind: type[T], key: str, example: str) -> tuple[T, ...]:
    if not np.iterable(values):
        raise InputError(f"{key}: give a list, even if it has one entry.")
    values = tuple(values)
    for i, value in enumerate(values):
        if not isinstance(value, kind):
            raise InputError(f"{key}[{i}]: give one such as {example}, not {value!r:.60}.")
    return values
