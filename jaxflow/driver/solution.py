"""The result of a run."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jaxflow.driver.endings import Status
from jaxflow.driver.history import History
from jaxflow.driver.methods import Method
from jaxflow.driver.records import Record
from jaxflow.driver.settings import Settings
from jaxflow.errors import InputError
from jaxflow.model.grid import Grid
from jaxflow.model.problem import Problem, Pulse
from jaxflow.model.values import ConstraintValue, Units, constraint_table, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A pulse, how good it is, and how the run that found it ended.

    Attributes:
        status: one word for the ending, which `message` explains.
        objective: J at `pulse`.
        steps, rejected: how many trials were accepted, and how many were not.
        constraints: each constraint at `pulse`, with its Lagrange multiplier.
        projected_gradient: its size as a pure number: 0 at an optimum.
        moved: whether the guess had to be moved onto the constraints or into the bounds.
        parameters: in a sweep, this run's place in it.
    """

    status: Status
    message: str
    pulse: Pulse
    objective: float
    steps: int
    rejected: int
    constraints: tuple[ConstraintValue, ...]
    projected_gradient: float
    moved: bool
    notices: tuple[str, ...]
    history: History
    grid: Grid
    names: tuple[str, ...]
    units: Units
    settings: Settings
    parameters: dict[str, Any]
    _problem: Record = field(kw_only=True)
    _method: Record = field(kw_only=True)
    _snapshot: dict[str, Any] = field(kw_only=True)

    @property
    def success(self) -> bool:
        """Whether the run converged or reached its target."""
        return self.status in ("converged", "target_reached")

    @property
    def problem(self) -> Problem | None:
        """The problem. None after loading one that holds a function of the user's."""
        return self._problem.value

    @property
    def method(self) -> Method | None:
        """The method. None after loading one that holds an optax optimiser."""
        return self._method.value

    def constraint(self, name: str) -> ConstraintValue:
        """One constraint by its name, such as "fluence(E)", or by its kind if that is enough."""
        return self.constraints[find_constraint(name, [c.name for c in self.constraints])]

    def summary(self) -> dict[str, Any]:
        """The result without its arrays, fit for JSON."""
        summary = {
            **{key: plain(value) for key, value in self.parameters.items()},
            "status": self.status,
            "objective": plain(self.objective),
            "steps": self.steps,
            "rejected": self.rejected,
            "constraints": [constraint.summary() for constraint in self.constraints],
            "message": self.message,
            "projected_gradient": plain(self.projected_gradient),
            "moved": self.moved,
            "notices": list(self.notices),
        }
        if self.units != Units():
            controls = dict(zip(self.names, self.units.controls, strict=False))
            summary["units"] = {"time": self.units.time, "controls": controls}
        return summary

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the run, pulse.csv, history.csv and summary.json. `jaxflow.load` reads it back."""
        from jaxflow.driver import storage

        storage.write_run(storage.prepare(folder, force=force), self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The pulse, its spectrum, the populations and the convergence; saved if given a path."""
        from jaxflow.plots import plot_solution

        return plot_solution(self, path)

    def to_qutip(self, member: int = 0) -> Any:
        """H(t) as a `qutip.QobjEvo` with step interpolation, for `sesolve` and `mesolve`."""
        if self.problem is None or self.problem._physics is None:
            raise InputError("to_qutip: this needs the problem, and one with a system.")
        return self.problem._physics.to_qutip(self.pulse, member)

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, J = {self.objective:.12g} after {self.steps} steps>"

    def __str__(self) -> str:
        gap = f"  (1 − J = {1 - self.objective:.2e})" if 0.99 < self.objective <= 1 else ""
        lines = [
            f"{self.status}: {self.message}",
            f"J = {self.objective:.12g}{gap} after {self.steps} steps, {self.rejected} rejected",
            *constraint_table(self.constraints),
            *self.units.sentence(self.names),
            *self.notices,
        ]
        return "\n".join(lines)


def find_constraint(name: str, names: list[str]) -> int:
    """The index of the one constraint with this name or kind."""
    found = [i for i, known in enumerate(names) if known == name]
    found = found or [i for i, known in enumerate(names) if known.split("(")[0] == name]
    if len(found) != 1:
        raise InputError(
            f"{name!r} does not name one constraint. There are: {', '.join(names) or 'none'}."
        )
    return found[0]
