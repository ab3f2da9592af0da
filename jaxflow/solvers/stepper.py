"""What a method supplies to the one loop, and what the loop tells it."""

from __future__ import annotations

import enum
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxflow.solvers.gram import Gram
from jaxflow.solvers.projection import Region
from jaxflow.solvers.task import Column, Scalar, Task, Vector


class Code(enum.IntEnum):
    """Why the compiled loop stopped. Saved runs hold these numbers."""

    RUNNING = 0
    CEILING = 1  # J is as high as it can be
    OPTIMUM = 2  # the projected gradient has vanished
    STATIONARY = 3  # it had vanished before the first step
    EXHAUSTED = 4  # no trial step is accepted any more
    HANDOVER = 5  # another method should do better from here
    SINGULAR = 6
    NON_FINITE = 7
    INFEASIBLE = 8


class Point(NamedTuple):
    """A pulse with J and its derivatives in x. Only Gauss–Newton fills the last two."""

    pulse: Vector
    value: Scalar
    gradient: Vector
    residuals: Float[Array, " squares"] | None = None
    jacobian: Float[Array, "squares values"] | None = None


class Site(NamedTuple):
    """The point at which the method stands, with the constraints around it.

    Attributes:
        region: the steps that stay on the linearised constraints.
        gram: the paper's Γ, of the gradient and the named constraints.
        projected: the gradient less what the constraints and bounds forbid.
    """

    point: Point
    h: Column
    region: Region
    gram: Gram
    projected: Vector
    multipliers: Column


class Outcome(NamedTuple):
    """What became of the last trial.

    Attributes:
        previous: where the method stood before it.
        value: J at the trial; NaN if that was not finite or not feasible.
        fresh: the trial was a starting point, so nothing before it counts.
        streak: trials rejected in a row, this one included: 0 if it was accepted.
    """

    previous: Point
    value: Scalar
    fresh: Bool[Array, ""]
    streak: Int[Array, ""]


class Move(NamedTuple):
    """The next trial, the method's new memory, and the ε and step size for the history."""

    candidate: Vector
    memory: Any
    eps: Scalar
    step: Scalar
    code: Int[Array, ""]


class Stepper(eqx.Module):
    """The compiled part of a method. Numbers are array leaves, so a sweep maps over them."""

    name: ClassVar[str]

    @property
    def restores(self) -> bool:
        """Whether trials are put back on the constraints."""
        return True

    @property
    def watches_gradient(self) -> bool:
        """Whether the run ends by itself at an optimum."""
        return True

    @property
    def monotone(self) -> bool:
        """Whether only a rise of J above the best so far counts as a step."""
        return True

    def init(self, task: Task, pulse: np.ndarray) -> Any:
        """The memory at a starting point, as NumPy arrays."""
        raise NotImplementedError

    def blank(self, task: Task, pulse: np.ndarray) -> Any:
        """A point of the shape that `evaluate` returns."""
        return Point(pulse, np.float64(0), np.zeros_like(pulse))  # type: ignore[arg-type]

    def evaluate(self, task: Task, pulse: Vector) -> Point:
        value, slope = task.objective.value_and_gradient(pulse)
        return Point(pulse, value, task.pull(slope))

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        return trial.value > point.value

    def propose(self, task: Task, site: Site, outcome: Outcome, memory: Any) -> Move:
        raise NotImplementedError


def first_of(*cases: tuple[Any, Code | Array]) -> Int[Array, ""]:
    """The code of the first case whose condition holds, or `RUNNING`."""
    code = jnp.asarray(int(Code.RUNNING))
    for condition, value in reversed(cases):
        code = jnp.where(condition, int(value) if isinstance(value, Code) else value, code)
    return code


def resolution(task: Task, point: Point) -> Scalar:
    """A change of J too small to tell from round-off."""
    return 2e-16 * jnp.maximum(jnp.abs(point.value), 1e-3 * task.objective.span)


def norm(vector: Vector) -> Scalar:
    return jnp.sqrt(vector @ vector)
