"""What a problem asks of a system that has no matrices."""

from __future__ import annotations

import abc
import inspect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Inexact

from jaxflow.arrays import AnyArray, Scalar, constant, is_traced
from jaxflow.dynamics.base import Frequencies, Rates, Shares
from jaxflow.dynamics.stepped.base import Courses, SteppedDynamics, Stepper
from jaxflow.errors import InputError
from jaxflow.inputs import as_list
from jaxflow.model.drives import Drive, drive_terms
from jaxflow.model.functions import Shape
from jaxflow.model.grid import Grid, Samples
from jaxflow.module import Module
from jaxflow.solvers.shapes import Pulse

Given = Inexact[AnyArray, "*shape"]
Sampled = Float[AnyArray, "times controls"]

# The controls' natural scales are found at up to so many of the guess's samples.
_SURVEYED = 16


class SteppedSystem(Module):
    """The base of `Wavepacket` and `ODE`.

    Each private method is a hook, which the function below of about the same name describes.
    """

    controls: tuple[Drive, ...]

    @property
    @abc.abstractmethod
    def dims(self) -> Shape:
        """The shape of a state."""

    @property
    def dimension(self) -> int:
        """How many numbers a state has."""
        return math.prod(self.dims)

    @abc.abstractmethod
    def _traced(self, controls: int, starts: Iterable[Given]) -> Self: ...

    @abc.abstractmethod
    def _stepper(self) -> Stepper: ...

    @abc.abstractmethod
    def _state(self, state: Given, key: str) -> Given: ...

    def _is_linear(self) -> bool:
        return False

    def _is_passive(self) -> bool:
        return False

    def _without_absorption(self) -> Self:
        return self

    def _rates(self, controls: Sampled, times: Samples) -> Rates | None:
        """For `SteppedPlanner.rates`, under these values of the controls."""
        return None

    def _resonances(
        self, controls: Samples, time: Scalar, below: Scalar, count: int
    ) -> Frequencies:
        """Up to `count` frequencies below a limit that drive it most strongly. NaN is for none."""
        return np.zeros(0)


def traced_system(system: SteppedSystem, controls: int, starts: Iterable[Given]) -> SteppedSystem:
    """With its function traced for so many controls, and for states like the initial ones."""
    return system._traced(controls, starts)


def stepper_of(system: SteppedSystem) -> Stepper:
    return system._stepper()


def state_of(system: SteppedSystem, state: Given, key: str) -> Given:
    """One that it can start from, in the shape that was given or else as a density matrix."""
    return system._state(state, key)


def is_linear(system: SteppedSystem) -> bool:
    """Whether states superpose, so that a gate or a density matrix has a meaning."""
    return system._is_linear()


def is_passive(system: SteppedSystem) -> bool:
    """Whether a state's norm is known not to grow. Only then has a fidelity a ceiling."""
    return system._is_passive()


def without_absorption(system: SteppedSystem) -> SteppedSystem:
    return system._without_absorption()


def not_supported(feature: str, system: object, cure: str) -> InputError:
    return InputError(f"{feature} with the system {type(system).__name__} is not supported. {cure}")


def check_arguments(function: object, key: str, first: str) -> None:
    """Other libraries put the time first or second, which would silently be another equation."""
    try:
        signature = inspect.signature(function)  # type: ignore[arg-type]
        signature.bind(first, "u", "t")
        is_in_order = not {"t", "time"} & set(list(signature.parameters)[:2])
    except TypeError:
        is_in_order = False
    except ValueError:  # It does not say what it takes.
        return
    if not is_in_order:
        raise InputError(f"{key}: give a function of ({first}, u, t), in that order.")


def as_drives(controls: Sequence[Drive | None] | None) -> tuple[Drive, ...]:
    """None stands for a control that arrives as it is sent."""
    listed = () if controls is None else as_list(controls)
    if listed is None or not all(isinstance(entry, Drive | None) for entry in listed):
        raise InputError(
            "controls: give a list with a Drive or None for each, as in "
            "[Drive(time_constant=2), None]. Without a line, leave it out."
        )
    drives = tuple(entry or Drive() for entry in listed)
    for k, drive in enumerate(drives):
        for name, _ in drive_terms(drive):
            raise InputError(
                f"controls[{k}].{name}: this system has no operators. Its function says how a "
                "control acts, and a Drive only how it arrives."
            )
    return drives


@dataclass(frozen=True)
class SteppedPlanner:
    """What `Planner` is for matrices.

    Attributes:
        scales: those of each member's controls.
        substeps: how many each of the signal's steps has.
    """

    system: SteppedSystem
    scales: Float[AnyArray, "members controls"]
    shares: Shares
    grid: Grid
    guess: Pulse
    substeps: int

    @property
    def size(self) -> int:
        return self.system.dimension

    def planned_for(self, coefficients: Courses, widths: Samples, states: Given) -> SteppedDynamics:
        return self.planned(coefficients, widths, len(states))

    def planned(self, coefficients: Courses, widths: Samples, states: int) -> SteppedDynamics:
        return SteppedDynamics(
            stepper=stepper_of(self.system),
            scales=self.scales,
            weights=self.shares,
            start=self.grid.start,
            size=self.size,
            substeps=self.substeps,
            is_even=not is_traced(widths) and not np.ptp(widths),
        )

    @property
    def rates(self) -> Rates | None:
        """How fast a unit of each control turns a state near the guess, if that is known."""
        some = np.linspace(0, len(self.grid) - 1, _SURVEYED).astype(int)
        return self.system._rates(constant(self.guess).T[some], constant(self.grid.times)[some])

    def resonances(self, below: Scalar, count: int) -> Frequencies:
        """Those at the start of the guess."""
        return self.system._resonances(self.guess[:, 0], self.grid.times[0], below, count)
