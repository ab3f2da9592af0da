"""A whole control problem, validated as it is built."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow import limits
from jaxflow.errors import InputError, Notice
from jaxflow.model import samples
from jaxflow.model.conditions import Conditions
from jaxflow.model.constraints import Condition
from jaxflow.model.convert import as_list, as_state, frozen
from jaxflow.model.functions import require_float64
from jaxflow.model.grid import Grid
from jaxflow.model.keywords import check_keys, checks_keywords
from jaxflow.model.objectives import Objective, as_objective, first_state
from jaxflow.model.physics import Physics
from jaxflow.model.samples import Pulse
from jaxflow.model.score import Gradient, Score
from jaxflow.model.system import Member, System
from jaxflow.model.values import Evaluation, Units

T = TypeVar("T")


@checks_keywords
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

    def __init__(
        self,
        *,
        system: System | None = None,
        grid: Grid | None = None,
        objective: Objective | Callable[..., Any],
        constraints: Sequence[Condition] = (),
        guess: Any,
        envelope: Any = 1.0,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        ensemble: Sequence[Member] = (),
        units: Units | None = None,
    ) -> None:
        require_float64()
        self.system = _typed(system, System, "system")
        self.objective = as_objective(objective)
        self.constraints = _each(constraints, Condition, "constraints", "Area() or Constraint(f)")
        self.ensemble = _each(ensemble, Member, "ensemble", "Member(control_scale=1.1)")
        self.units = _typed(units, Units, "units") or Units()
        if system is None and self.ensemble:
            raise InputError("ensemble: its members are variants of a system. Give `system`.")
        if system is not None and grid is None:
            raise InputError("grid: a system needs one, such as Grid.slots(0, duration, 100).")
        self.grid: Grid = _typed(grid, Grid, "grid") or samples.unit_grid(guess)

        count = self._count_controls(guess, names)
        limits.check_memory(64 * count * len(self.grid), "The pulse", "Use fewer slots.")
        if len(self.units.controls) not in (0, count):
            raise InputError(f"units.controls: give one for each of the {count} controls.")
        self.names = samples.as_names(names, count)
        self.bounds = frozen(samples.as_bounds(bounds, count))
        rows = frozen(samples.per_control(guess, self.grid, count, "guess"))
        flat = system is None and count == 1 and samples.is_flat(guess)
        self.guess: Pulse = rows[0] if flat else rows
        self.envelope: Pulse = frozen(
            samples.as_envelope(envelope, self.grid, self.names, rows, self.bounds)
        )
        # `replace` samples functions anew on a new grid, and leaves out what was left out.
        self._given = {"guess": guess, "envelope": envelope}
        optional = {"grid": grid, "names": names, "bounds": bounds}
        self._omitted = {key for key, value in optional.items() if value is None}

        self._physics: Physics | None = None
        if system is None:
            self._score = Score.of(self.objective, self.guess.shape, None)
        else:
            self._physics = Physics(system, self.grid, self.ensemble, self.objective, rows)
            self._score = self._physics.score
        self._score.check_functions(self.guess)
        self._radians = self._natural_amplitudes(rows)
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
            raise InputError(f"objective: it is {objective} for this pulse. Change either.")
        rows = np.atleast_2d(values)
        for name, row, (low, high) in zip(self.names, rows, self.bounds, strict=True):
            if row.min() < low or row.max() > high:
                warnings.warn(f"{name} leaves its bounds [{low:g}, {high:g}].", Notice, 2)
        return Evaluation(objective, self._conditions.report(rows))

    def value(self, pulse: Float[ArrayLike, "controls slots"]) -> Float[Array, ""]:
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
        if self._physics is None:
            raise InputError("system: this problem has none, so it has no states.")
        if initial is None:
            initial = first_state(self.objective, self._physics.system.dimension)
        values = self._traced(pulse)
        if isinstance(values, np.ndarray):
            self._physics.check_range(values, "pulse")
        return self._physics.states(values, as_state(initial, "initial"), member)

    def replace(self, **changes: Any) -> Problem:
        """A problem with some arguments changed. On a new grid, functions are sampled anew."""
        arguments = self._arguments()
        check_keys(changes, arguments, "Problem")
        if "system" in changes or ("grid" in self._omitted and np.iterable(changes.get("guess"))):
            # The pulse may change its shape, so work out again what was left out.
            arguments |= dict.fromkeys(self._omitted)
        if (self.envelope == self.envelope.flat[0]).all():
            arguments["envelope"] = self.envelope.flat[0]
        formulas = {key: f for key, f in self._given.items() if samples.has_function(f)}
        if grid := _typed(changes.get("grid"), Grid, "grid"):
            for key in self._given:
                if key in formulas:
                    arguments[key] = formulas[key]
                elif np.ndim(rows := arguments[key]) and (rows == rows[..., :1]).all():
                    arguments[key] = np.broadcast_to(rows[..., :1], (*rows.shape[:-1], len(grid)))
        problem = Problem(**arguments | changes)
        problem._given.update({key: f for key, f in formulas.items() if key not in changes})
        problem._omitted.update(self._omitted - changes.keys())
        return problem

    def __setattr__(self, name: str, value: object) -> None:
        if vars(self).get("_frozen"):
            raise AttributeError(f"A problem cannot be changed. Use problem.replace({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        levels = f"{self.system.dimension} levels, " if self.system else ""
        names = [*self._conditions.names, *(s.name for s in self._conditions.subspaces)]
        held = ", ".join(names) or "no constraints"
        return f"<Problem: {levels}controls {', '.join(self.names)} on {self.grid}; {held}>"

    # The rest is for the package's own use.

    def _arguments(self) -> dict[str, Any]:
        """Arguments that build this problem again, with the guess and envelope as samples."""
        keys = "system grid objective constraints guess envelope bounds names ensemble units"
        return {key: getattr(self, key) for key in keys.split()}

    def _scored(self, gradient: Gradient) -> Score:
        equations = self._physics.equations if self._physics else []
        return self._score.using(gradient, [equation.hamiltonians for equation in equations])

    def _checked(self, pulse: object) -> Pulse:
        require_float64()
        if pulse is None:
            return self.guess
        rows = samples.per_control(pulse, self.grid, len(self.names), "pulse", shared=False)
        return rows.reshape(self.guess.shape)

    def _traced(self, pulse: Any) -> Pulse | Float[Array, "controls slots"]:
        """Like `_checked`, but a pulse that JAX is tracing has only a shape and a type to check."""
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(pulse)):
            return self._checked(pulse)
        require_float64()
        values, shape = jnp.asarray(pulse), self.guess.shape
        if values.shape not in (shape, np.squeeze(self.guess).shape) or jnp.iscomplexobj(values):
            raise InputError(
                f"pulse: give real values of shape {shape}, not {values.dtype} of {values.shape}."
            )
        return values.astype(float).reshape(shape)

    def _count_controls(self, guess: object, names: object) -> int:
        if self.system is not None and self.system.coefficients is None:
            return len(self.system.controls)
        if names is not None:
            return len(as_list(names) or [names])
        return samples.count_controls(guess, self.grid)

    def _natural_amplitudes(self, guess: Pulse) -> Float[np.ndarray, " controls"]:
        """A typical size for each control, which makes the solvers blind to units."""
        amplitudes = self._physics.radians if self._physics else np.zeros(len(guess))
        room = np.nan_to_num(np.ptp(self.bounds, axis=1), posinf=0)
        for fallback in (np.sqrt(np.mean(guess**2, axis=1)), room, 1.0):
            amplitudes = np.where(amplitudes > 0, amplitudes, fallback)
        return amplitudes


_value = jax.jit(Score.value)
_value_and_gradient = jax.jit(Score.value_and_gradient)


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
