"""The methods that users choose between. Each is a few settings, checked as it is made."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, Literal

import numpy as np

from jaxflow import limits
from jaxflow.errors import InputError, suggest
from jaxflow.model.convert import as_count, as_flag, as_number
from jaxflow.model.score import GRADIENTS, Gradient
from jaxflow.solvers.first_order import OptaxStepper
from jaxflow.solvers.flow import INTEGRATORS, RULES, FlowStepper
from jaxflow.solvers.gauss_newton import GaussNewtonStepper
from jaxflow.solvers.lbfgs import LBFGSStepper
from jaxflow.solvers.stepper import Stepper
from jaxflow.solvers.task import Task

# A Jacobian costs one reverse pass for each row. Beyond these sizes L-BFGS gets there first.
_MOST_SQUARES = 128
_MOST_ENTRIES = 2_000_000


class Method:
    """The base of the methods."""

    name: ClassVar[str]

    def _steppers(self, task: Task) -> tuple[Stepper, ...]:
        """The compiled stages, first to last. A run may go back and forth between them."""
        raise NotImplementedError


@dataclass(frozen=True)
class Auto(Method):
    """The default: Gauss–Newton where it pays, L-BFGS where not, and a change when one stalls."""

    name: ClassVar[str] = "auto"

    def _steppers(self, task: Task) -> tuple[Stepper, ...]:
        squares = task.objective.squares
        if not 0 < squares <= _MOST_SQUARES or squares * task.metric.size > _MOST_ENTRIES:
            return LBFGS()._steppers(task)
        return GaussNewton()._steppers(task, True) + LBFGS()._steppers(task, True)


@dataclass(frozen=True, kw_only=True)
class Flow(Method):
    """The paper's Algorithm 1. Everything after `gradient` is off in the paper.

    Args:
        eps: the Tikhonov parameter ε, in the units of √Γ. By default 0, or 1e-6 if `scaled`.
        step: Δs. Or a rule that sets it at each step: "criterion" for α·g0·ρ/(G‖v‖²), and
            "curvature" for α·g0·ρ/|⟨v, δ²J v⟩|.
        shrink: a step that lowers J is retried with Δs times this. None accepts every step.
        gradient: "autodiff", the exact discrete "adjoint", or the paper's "sampled" formula.
        alpha: the factor α of a step rule, between 0 and 2. By default 1.
        scaled: scale Γ to a unit diagonal before adding ε², so that ε is a pure number.
        drift_budget: choose ε at each step so that the Tikhonov drift of each constraint,
            relative to its scale, stays within this over the whole run.
        integrator: "euler", "heun" or "rk4".
        restore: return to the constraints after each step.
    """

    name: ClassVar[str] = "flow"

    eps: float | None = None
    step: float | Literal["criterion", "curvature"] = 1e-6
    shrink: float | None = 0.1
    gradient: Gradient = "autodiff"
    alpha: float | None = None
    scaled: bool = False
    drift_budget: float | None = None
    integrator: Literal["euler", "heun", "rk4"] = "euler"
    restore: bool = False

    def __post_init__(self) -> None:
        _check_choice(self.gradient, GRADIENTS, "gradient")
        as_flag(self.scaled, "scaled")
        as_flag(self.restore, "restore")
        _check_choice(self.integrator, tuple(INTEGRATORS), "integrator")
        if isinstance(self.step, str):
            _check_choice(self.step, RULES, "step")
        else:
            as_number(self.step, "step", above=0)
            if self.alpha is not None:
                raise InputError("alpha: it applies only with step = 'criterion' or 'curvature'.")
        for key, top in (("shrink", 1), ("alpha", 2), ("drift_budget", np.inf)):
            if (value := getattr(self, key)) is not None and as_number(value, key, above=0) >= top:
                raise InputError(f"{key}: {value:g} must be less than {top}.")
        if self.eps is not None:
            as_number(self.eps, "eps", at_least=0)
            if self.drift_budget is not None:
                raise InputError("eps: drift_budget chooses it, so give one of the two.")

    def _steppers(self, task: Task) -> tuple[Stepper, ...]:
        if task.bounds is not None or not task.constraints.equalities:
            what = "inequalities" if task.bounds is None else "bounds"
            raise InputError(
                f"method 'flow' with {what} is not supported: the paper's flow keeps equalities "
                "only. Use the method 'auto'."
            )
        rule = self.step if isinstance(self.step, str) else None
        eps = 1e-6 * self.scaled if self.eps is None else self.eps
        numbers = (eps, (self.alpha or 1) if rule else self.step, self.shrink, self.drift_budget)
        leaves: Any = [None if number is None else np.float64(number) for number in numbers]
        return (FlowStepper(*leaves, rule, self.integrator, bool(self.scaled), bool(self.restore)),)  # type: ignore[call-arg]


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Method):
    """Levenberg–Marquardt on the constraints, for an objective that is a sum of squares.

    `eps` is the first value of the dimensionless ε, which then adapts.
    """

    name: ClassVar[str] = "gauss-newton"

    eps: float = 0.1

    def __post_init__(self) -> None:
        as_number(self.eps, "eps", above=0)

    def _steppers(self, task: Task, hands_over: bool = False) -> tuple[Stepper, ...]:
        if not (squares := task.objective.squares):
            raise InputError(
                "method 'gauss-newton' with this objective is not supported: it needs a sum of "
                "squares, which jumps, a lossy drift, a running cost, a negative weight or a plain "
                "function are not. Use 'auto' or 'lbfgs'."
            )
        limits.check_memory(
            8.0 * squares * (8 * task.metric.size + 4 * squares),
            f"A Jacobian of {squares:,} × {task.metric.size:,}",
            "Use the method 'auto' or 'lbfgs'.",
        )
        return (GaussNewtonStepper(np.float64(self.eps), hands_over),)  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """Projected L-BFGS, for any objective. It remembers up to `memory` steps."""

    name: ClassVar[str] = "lbfgs"

    memory: int = 30
    gradient: Gradient = "autodiff"

    def __post_init__(self) -> None:
        as_count(self.memory, "memory", 1)
        _check_choice(self.gradient, GRADIENTS, "gradient")

    def _steppers(self, task: Task, hands_over: bool = False) -> tuple[Stepper, ...]:
        pairs = min(int(self.memory), max(3, 4_000_000 // task.metric.size))
        return (LBFGSStepper(pairs, hands_over),)


@dataclass(frozen=True)
class Optax(Method):
    """Any optax optimiser, projected and restored.

    Args:
        optimizer: one such as `optax.adam(0.05)`, or its name in optax, such as "adam". It sees
            each control in units of the amplitude that turns the state by about a radian.
        step: multiplies each update. For a name it is the learning rate. By default 1, or 0.05
            for a name.
    """

    name: ClassVar[str] = "optax"

    optimizer: Any = "adam"
    step: float | None = field(default=None, kw_only=True)
    gradient: Gradient = field(default="autodiff", kw_only=True)

    def __post_init__(self) -> None:
        _check_choice(self.gradient, GRADIENTS, "gradient")
        if self.step is not None:
            as_number(self.step, "step", above=0)
        _transformation(self.optimizer)

    def _steppers(self, task: Task) -> tuple[Stepper, ...]:
        step = self.step or (0.05 if isinstance(self.optimizer, str) else 1)
        return (OptaxStepper(np.float64(step), _transformation(self.optimizer)),)  # type: ignore[arg-type]


METHODS: dict[str, type[Method]] = {m.name: m for m in (Auto, Flow, GaussNewton, LBFGS, Optax)}

_NAMED = ("adabelief", "adagrad", "adam", "amsgrad", "lion", "nadam", "rmsprop", "sgd", "yogi")


def as_method(method: Any) -> Method:
    """A method, from one, from its name or from an optax optimiser."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        _check_choice(method, tuple(METHODS), "method")
        return METHODS[method]()
    if hasattr(method, "init") and hasattr(method, "update"):
        return Optax(method)
    raise InputError(f"method: give one such as jaxflow.Flow(eps=1e-2), not {method!r:.60}.")


def _transformation(optimizer: Any) -> Any:
    if isinstance(optimizer, str):
        _check_choice(optimizer, _NAMED, "optimizer")
    elif not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer: give an optax optimiser such as optax.adam(0.05), or a name.")
    return _with_extra_arguments(optimizer)


@cache  # The same object each time, so that compiled code is found again.
def _with_extra_arguments(optimizer: Any) -> Any:
    import optax

    if isinstance(optimizer, str):
        optimizer = getattr(optax, optimizer)(1.0)
    return optax.with_extra_args_support(optimizer)


def _check_choice(value: Any, choices: tuple[str, ...], key: str) -> None:
    if value not in choices:
        raise InputError(f"{key}: {value!r} is unknown. {suggest(str(value), choices)}")
