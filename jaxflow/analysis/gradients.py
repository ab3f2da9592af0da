"""The autodiff gradient against finite differences, the hand adjoint and the paper's formula."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxflow.analysis.report import Finding
from jaxflow.analysis.sources import FLAT, span_of, value_at
from jaxflow.model.functional import Functional
from jaxflow.model.operators import held
from jaxflow.model.problem import (
    Problem,
    formulation,
    functional_of,
    jitter_of,
    program_for,
    pulse_of,
)
from jaxflow.model.stepped.base import SteppedSystem
from jaxflow.model.system import System, is_closed
from jaxflow.solvers.methods.lbfgs import QuasiNewton
from jaxflow.solvers.shapes import Pulse

_MOST_LEVELS = 1024
_AGREES = 1e-6
_UNRESOLVED = 1e-3
_SAMPLED_IS_CLOSE = 1e-2


def cross_checks(problem: Problem) -> list[Finding]:
    """The findings "finite_differences", "adjoint" and "sampled_costate"."""
    program = program_for(problem, QuasiNewton(), check=False)
    guess = program.space.guess
    probe = _Probe(
        problem, pulse_of(problem, program.mapped(program.space.admit(guess))), "the guess"
    )
    if probe.flat:  # 0 = 0 would prove nothing.
        near = program.perturbed(guess, 0.1 * jitter_of(problem, 0, [0])[0])
        near = pulse_of(problem, program.mapped(near))
        probe = _Probe(problem, near, "a pulse near the guess (at the guess it is next to zero)")
    large = problem.system is not None and problem.system.dimension > _MOST_LEVELS
    objective = functional_of(problem)
    if isinstance(objective, Functional) and objective.has_costate and not large:
        return [_differences(probe), _adjoint(probe), _sampled(probe)]
    reason = (
        "The hand costate needs a closed system and an objective of the final state alone, and "
        f"this problem has {_obstacle(problem)}. Autodiff does not need it."
    )
    if isinstance(problem.system, SteppedSystem):
        reason = "The hand costate needs a System of matrices. Autodiff does not need it."
    elif large:
        reason = f"The hand costate takes dense matrices, too slow beyond {_MOST_LEVELS} levels."
    skipped = [Finding(name, "skipped", reason) for name in ("adjoint", "sampled_costate")]
    return [_differences(probe), *skipped]


class _Probe:
    """The gradient at one pulse, in coordinates where a step of 1 is a typical pulse."""

    def __init__(self, problem: Problem, values: np.ndarray, where: str) -> None:
        self.problem, self.where = problem, where
        self.pulse = values.reshape(problem.guess.shape)
        grid, rows = problem.grid, values.reshape(problem.envelope.shape)
        sizes = np.maximum(np.sqrt(np.mean(rows**2, axis=1)), formulation(problem).free.scales)
        self.unit = np.outer(sizes, np.sqrt(grid.duration / grid.widths)).reshape(self.pulse.shape)
        self.exact = self.gradient("autodiff")
        size, floor = float(np.linalg.norm(self.exact)), FLAT * span_of(problem)
        self.flat = size <= floor
        self.scale = max(size, floor) or 1.0

    def gradient(self, kind: Any) -> Pulse:
        return self.problem.gradient(self.pulse, kind) * self.problem.grid.widths * self.unit

    def error_of(self, kind: str) -> float:
        return float(np.linalg.norm(self.gradient(kind) - self.exact) / self.scale)

    def along(self, direction: Pulse) -> Callable[[float], float]:
        """J along a line, scaled so that its slope is at most 1."""

        def value(step: float) -> float:
            moved = self.pulse + step * self.unit * direction
            return value_at(self.problem, moved) / self.scale

        return value


def _differences(probe: _Probe) -> Finding:
    name = "finite_differences"
    if not np.isfinite(probe.exact).all():
        message = (
            f"The gradient is not finite at {probe.where}. Look in your own functions for a root, "
            "norm or logarithm taken at zero, or start from another guess."
        )
        return Finding(name, "failed", message)
    # The gradient's own direction tests its size; random ones find what it leaves out.
    directions = [probe.exact, *np.random.default_rng(0).normal(size=(2, *probe.pulse.shape))]
    results = []
    for direction in filter(np.any, directions):
        direction = direction / np.linalg.norm(direction)
        expected = float(np.vdot(probe.exact, direction)) / probe.scale
        results.append(_compare(probe.along(direction), expected))
    errors, doubts = np.transpose(results)
    values = {"error": float(errors.max()), "uncertainty": float(doubts.max())}
    if ((errors > _AGREES + 10 * doubts) & (doubts <= _UNRESOLVED)).any():
        message = (
            f"Autodiff differs from finite differences by {errors.max():.1e} of the gradient's "
            f"size at {probe.where}. Look in your own functions for a kink (abs, max, clip), a "
            "stop_gradient or a wrong custom derivative: every method relies on this gradient."
        )
        return Finding(name, "failed", message, values)
    if doubts.max() > _UNRESOLVED:
        message = (
            f"Finite differences do not settle at {probe.where}: J is noisy, not smooth or not "
            "finite around it. Try another guess, or remove a large constant from J."
        )
        return Finding(name, "skipped", message, values)
    within = max(errors.max(), 1e-16)
    message = f"The gradient agrees with finite differences to {within:.0e} at {probe.where}."
    if probe.flat:
        message += " It vanishes there too. Check that the controls can change J at all."
    return Finding(name, "warning" if probe.flat else "ok", message, values)


def _compare(line: Callable[[float], float], expected: float) -> tuple[float, float]:
    """How far the slope of `line` at 0 is from `expected`, and how uncertain that slope is.

    The step is chosen by how well successive extrapolations agree with each other, so that a
    wrong `expected` cannot pick one that flatters it.
    """
    error, doubt = np.inf, np.inf
    central = extrapolated = np.nan
    for step in 4.0 ** -np.arange(3, 17):
        high, low = line(step), line(-step)
        coarser, central = central, (high - low) / (2 * step)
        previous, extrapolated = extrapolated, central + (central - coarser) / 15
        spread = abs(extrapolated - previous) + 2e-16 * abs(high) / step
        if spread < doubt:
            error, doubt = abs(extrapolated - expected), spread
        if max(error, doubt) < 1e-2 * _AGREES:
            break
    return error, doubt


def _adjoint(probe: _Probe) -> Finding:
    error = probe.error_of("adjoint")
    if error <= _AGREES:
        message = f"The gradient agrees with the exact discrete adjoint to {error:.0e}."
        return Finding("adjoint", "ok", message, {"error": error})
    message = (
        f"Autodiff differs from the exact discrete adjoint by {error:.1e} of the gradient's size. "
        "The two share no propagation code, so one has lost accuracy. Check the units, and use "
        "more slots if ‖H‖ times a slot's width is very large."
    )
    return Finding("adjoint", "failed", message, {"error": error})


def _sampled(probe: _Probe) -> Finding:
    error = probe.error_of("sampled")
    message = f"The paper's costate formula, taken at each slot's start, is off by {error:.1%}."
    if error > _SAMPLED_IS_CLOSE:
        message += (
            " It lags half a slot. This matters only with gradient = 'sampled': keep the default, "
            "which is exact."
        )
    # The default never uses this formula, so its error is no fault of the problem.
    return Finding("sampled_costate", "ok", message, {"error": error})


def _obstacle(problem: Problem) -> str:
    if not isinstance(problem.system, System):
        return "no system"
    if not is_closed(problem.system):
        return "jump operators" if held(problem.system, "jumps") else "a lossy drift"
    objective = functional_of(problem)
    if problem.noise or problem.worst_case:
        return "noise" if problem.noise else "a worst case"
    if not isinstance(objective, Functional):
        return "members with shared phases, or with their own systems, objectives or offsets"
    if objective.pulse_terms:
        return "a function of the pulse in J"
    running = any(term.running for term in objective.state_terms)
    return "a running cost" if running else "a function of the kets in J"
