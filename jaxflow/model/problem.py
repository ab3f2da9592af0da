"""A whole control problem, validated as it is built."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxflow import limits
from jaxflow.errors import InputError, Notice
from jaxflow.model.conditions import Conditions
from jaxflow.model.constraints import Condition
from jaxflow.model.convert import as_real, as_state
from jaxflow.model.functions import require_float64
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective, as_objective, as_rows
from jaxflow.model.physics import Physics
from jaxflow.model.samples import as_bounds, as_names, count_controls, per_control
from jaxflow.model.score import Gradient, PulseTerm, Score
from jaxflow.model.system import Member, System
from jaxflow.model.values import Evaluation, Units

Pulse = Float[np.ndarray, "controls slots"]


class Problem:
    """Maximise `objective` over pulses that keep `constraints` and `bounds`.

    Args:
        system: the quantum system; None if the objective is a function of the pulse alone.
        grid: the time slots. Without a system it may be None, and the guess any array.
        objective: what to maximise.
        constraints: what must hold.
        guess: a number, samples or a function of time; or a list with one for each control.
        envelope: the paper's S(t) ≥ 0, in the same forms. It weights how far each sample moves,
            and where it is zero the guess stays.
        bounds: (low, high) for all controls, or a list of such pairs; None is no bound.
        names: the controls' names.
        ensemble: variants of the system, over which J is averaged.
        units: labels for the results.

    A pulse is an array of shape (controls, slots). Without a system it has the guess's shape.
    """

    guess: Pulse
    envelope: Pulse

    def __init__(
        self,
        *,
        system: System | None = None,
        grid: Grid | None = None,
        objective: Any,
        constraints: Sequence[Condition] = (),
        guess: Any,
        envelope: Any = 1.0,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        ensemble: Sequence[Member] = (),
        units: Units | None = None,
    ) -> None:
        require_float64()
        self.system: System | None = _typed(system, System, "system")
        self.objective: Objective = as_objective(objective)
        self.constraints: tuple[Condition, ...] = _all_typed(constraints, Condition, "constraints")
        self.ensemble: tuple[Member, ...] = _all_typed(ensemble, Member, "ensemble")
        self.units: Units = _typed(units, Units, "units") or Units()
        self.grid: Grid = _typed(grid, Grid, "grid") or self._unit_grid(guess)
        self._given = {"guess": guess, "envelope": envelope}

        count = self._count_controls(guess, names)
        limits.check_memory(64 * count * len(self.grid), "The pulse", "Use fewer slots.")
        self.names, self.bounds = as_names(names, count), as_bounds(bounds, count)
        if len(self.units.controls) not in (0, count):
            raise InputError(f"units.controls: give one for each of the {count} controls.")
        samples = per_control(guess, self.grid, count, "guess")
        self.guess = samples[0] if system is None and _is_one_row(guess, count) else samples
        self.envelope = self._checked_envelope(envelope, samples)
        for array in (self.guess, self.envelope, self.bounds):
            array.flags.writeable = False

        if system is None and self.ensemble:
            raise InputError("ensemble: it needs a system.")
        self._physics = system and Physics(system, self.grid, self.ensemble, samples)
        self._score = self._build_score()
        self._radians = self._natural_amplitudes(samples)
        self._conditions = Conditions(
            self.constraints, self.grid, self.names, self.guess, self._radians
        )
        self._frozen = True

    def evaluate(self, pulse: Any = None) -> Evaluation:
        """J and every constraint, for the guess or for another pulse."""
        values = self._checked(pulse)
        objective = float(_value(self._score, values.ravel()))
        if not np.isfinite(objective):
            if self._physics:
                self._physics.check_range(values, "pulse")
            raise InputError(f"objective: it is {objective} for this pulse.")
        rows = values.reshape(len(self.names), -1)
        for name, row, (low, high) in zip(self.names, rows, self.bounds, strict=True):
            if row.min() < low or row.max() > high:
                warnings.warn(f"{name} leaves its bounds [{low:g}, {high:g}].", Notice, 2)
        return Evaluation(objective, self._conditions.report(rows))

    def value(self, pulse: Float[Array, "controls slots"]) -> Float[Array, ""]:
        """J as a JAX function, for `jax.grad`, `jax.jit` and `jax.vmap`."""
        return _value(self._score, self._traced(pulse).ravel())

    def gradient(self, pulse: Any = None, kind: Gradient = "autodiff") -> Pulse:
        """The L² gradient δJ/δu(t), the paper's c0: ∂J/∂u divided by the slot widths.

        `kind` is "autodiff", the exact discrete "adjoint" by hand, or the paper's "sampled" one.
        """
        values = self._checked(pulse)
        if self._physics:
            self._physics.check_range(values, "pulse")
        _, slope = _value_and_gradient(self._scored(kind), values.ravel())
        return np.asarray(slope).reshape(values.shape) / self.grid.widths

    def states(
        self, pulse: Any = None, initial: Any = None, member: int = 0
    ) -> Complex[Array, "slots+1 d *d"]:
        """The state at every slot edge: kets, or density matrices if it is mixed or may become so.

        `initial` is by default the objective's; for a gate, the first level of its subspace.
        """
        if self.system is None or self._physics is None:
            raise InputError("system: this problem has none, so it has no states.")
        state = as_state(self._first_state() if initial is None else initial, "initial")
        rows = as_rows(state, self.system.dimension, bool(self.system.jumps), "initial")
        values = self._traced(self.guess if pulse is None else pulse)
        if not isinstance(values, jax.core.Tracer):
            self._physics.check_range(self._checked(values), "pulse")
        return self._physics.states(values, rows, member, state.ndim == 1)

    def replace(self, **changes: Any) -> Problem:
        """A problem with some arguments changed. Functions of time are sampled anew."""
        formulas = {key: value for key, value in self._given.items() if _has_function(value)}
        if "grid" in changes:  # Constants hold on any grid.
            for key in self._given.keys() - formulas.keys():
                rows = getattr(self, key)
                if (rows == rows[..., :1]).all():
                    formulas[key] = rows[:, :1] if rows.ndim == 2 else rows[0]
        return Problem(**{**self._arguments(), **formulas, **changes})

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get("_frozen"):
            raise AttributeError(f"A problem cannot be changed. Use problem.replace({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        levels = f"{self.system.dimension} levels, " if self.system else ""
        held = ", ".join(self._conditions.names) or "no constraints"
        return f"<Problem: {levels}controls {', '.join(self.names)} on {self.grid}; {held}>"

    # The rest is for the package's own use.

    def _arguments(self) -> dict[str, Any]:
        """Arguments that build this problem again, with the guess and envelope as samples."""
        keys = "system grid objective constraints guess envelope bounds names ensemble units"
        return {key: getattr(self, key) for key in keys.split()}

    def _scored(self, gradient: Gradient) -> Score:
        equations = self._physics.equations if self._physics else []
        return self._score.using(gradient, [equation.hamiltonians for equation in equations])

    def _checked(self, pulse: Any) -> Pulse:
        require_float64()
        if pulse is None:
            return self.guess
        return per_control(pulse, self.grid, len(self.names), "pulse").reshape(self.guess.shape)

    def _traced(self, pulse: Any) -> Array:
        if not isinstance(pulse, jax.core.Tracer):
            return jnp.asarray(self._checked(pulse))
        require_float64()
        if pulse.shape not in (self.guess.shape, np.squeeze(self.guess).shape):
            raise InputError(f"pulse: give shape {self.guess.shape}, not {pulse.shape}.")
        return jnp.asarray(pulse, float).reshape(self.guess.shape)

    def _first_state(self) -> np.ndarray:
        for _, part in self.objective.terms():
            if hasattr(part, "initial"):
                return part.initial
            if hasattr(part, "subspace") and self.system:
                return np.eye(1, self.system.dimension, (part.subspace or (0,))[0])[0]
        raise InputError("initial: the objective has no initial state, so give one.")

    def _unit_grid(self, guess: Any) -> Grid:
        if self.system is not None:
            raise InputError("grid: a system needs one, such as Grid.slots(0, duration, 100).")
        shape = () if callable(guess) else as_real(guess, "guess").shape
        if len(shape) not in (1, 2) or 0 in shape:
            raise InputError("guess: without a grid, give an array of one or two dimensions.")
        return Grid.slots(0, shape[-1], shape[-1])

    def _count_controls(self, guess: Any, names: Any) -> int:
        if self.system is not None and self.system.coefficients is None:
            return len(self.system.controls)
        if names is not None:
            return 1 if isinstance(names, str) else len(names)
        return count_controls(guess, self.grid)

    def _checked_envelope(self, envelope: Any, guess: Pulse) -> Pulse:
        samples = per_control(envelope, self.grid, len(guess), "envelope")
        outside = (guess < self.bounds[:, :1]) | (guess > self.bounds[:, 1:])
        for faults, fault in [
            (samples < 0, "it is negative at {}. It weights the update, so make it 0 or more."),
            (outside & (samples == 0), "it is zero at {}, where the guess is out of bounds."),
        ]:
            for k, n in np.argwhere(faults)[:1]:
                place = f"t = {self.grid.times[n]:g} for {self.names[k]}"
                raise InputError(f"envelope: {fault.format(place)}")
        if not samples.any():
            raise InputError("envelope: it is zero everywhere, so nothing could move.")
        return samples

    def _build_score(self) -> Score:
        shape, physics = self.guess.shape, self._physics
        score = physics.score(self.objective) if physics else Score.of(self.objective, shape, None)
        for term in score.pulse_terms:
            if not np.isfinite(value := float(_term_value(term, self.guess))):
                raise InputError(f"objective: {term.function.name} is {value} for the guess.")
        return score

    def _natural_amplitudes(self, guess: Pulse) -> Float[np.ndarray, " controls"]:
        """A typical size for each control, which makes the solvers blind to units."""
        amplitudes = self._physics.radians if self._physics else np.zeros(len(guess))
        room = np.nan_to_num(np.ptp(self.bounds, axis=1), posinf=0)
        for fallback in (np.sqrt(np.mean(guess**2, axis=1)), room, 1.0):
            amplitudes = np.where(amplitudes > 0, amplitudes, fallback)
        return amplitudes


_value = jax.jit(Score.value)
_term_value = jax.jit(PulseTerm.__call__)
_value_and_gradient = jax.jit(Score.value_and_gradient)


def _typed(value: Any, kind: type, key: str) -> Any:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{key}: give a jaxflow.{kind.__name__}, not {type(value).__name__}.")
    return value


def _all_typed(values: Any, kind: type, key: str) -> tuple[Any, ...]:
    if not np.iterable(values):
        raise InputError(f"{key}: give a list, even if it has one entry.")
    values = tuple(values)
    example = "Member(control_scale=1.1)" if kind is Member else "Area() or Constraint(function)"
    for i, value in enumerate(values):
        if not isinstance(value, kind):
            raise InputError(f"{key}[{i}]: give one such as {example}, not {value!r:.60}.")
    return values


def _is_one_row(guess: Any, count: int) -> bool:
    if isinstance(guess, list | tuple):
        return count == 1 and not np.iterable(guess[0])
    return count == 1 and np.ndim(guess) < 2


def _has_function(value: Any) -> bool:
    return callable(value) or (isinstance(value, list | tuple) and any(map(callable, value)))
