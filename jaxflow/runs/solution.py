"""The result of a run."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact, PyTree

from jaxflow.arrays import Scalar, is_traced
from jaxflow.display import Report, Rows
from jaxflow.errors import InputError
from jaxflow.files.qobj import to_qutip
from jaxflow.files.saved import folders
from jaxflow.files.saved.records import Record, describe, rebuild, variable_units
from jaxflow.files.saved.trees import describe_variables, rebuild_variables
from jaxflow.inputs import OperatorLike, StateLike, as_choice, as_flag, as_real
from jaxflow.methods import Method
from jaxflow.model.filtering import filter_functions, named_noises
from jaxflow.model.forms.variables import Variables
from jaxflow.model.grid import Grid, Samples, is_smooth
from jaxflow.model.measurements import Measurements
from jaxflow.model.noise.sources import Noise
from jaxflow.model.played import arriving, expectation
from jaxflow.model.problem import (
    Problem,
    at_substeps,
    has_grid,
    notice_lacking_function,
)
from jaxflow.model.signals.pieces import Times, waveform
from jaxflow.model.values import (
    ConstraintValue,
    Durations,
    Units,
    constraint_table,
    listed,
    members_line,
    plain,
)
from jaxflow.runs.budget import Budget, budget
from jaxflow.solvers.history import History
from jaxflow.solvers.settings import Settings
from jaxflow.solvers.shapes import Count, Flag, Pulse, Vector
from jaxflow.solvers.state import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxflow.export.atoms.pulse import PulserReport
    from jaxflow.export.atoms.waves import Given
    from jaxflow.export.writing import Export
    from jaxflow.runs.robustness import Robustness

# A run whose result can be seen while it is still running has been interrupted.
WORDS = ["interrupted", *(status.name.lower() for status in list(Status)[1:])]
_SUCCESSES = Status.CONVERGED, Status.TARGET_REACHED, Status.PLATEAU, Status.CALIBRATED
# Up to so many variables are printed, and given in a summary.
_FEW_VARIABLES = 32
_WIDE = 1000  # characters, so that they stay in one line
_NUMBERS = (
    "pulse",
    "objective",
    "steps",
    "rejected",
    "code",
    "constraints",
    "projected_gradient",
    "grid",
    "members",
    "_variables",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Report):
    """A pulse, how good it is, and how the run that found it ended.

    It is a pytree. `code`, `success` and the attributes up to `units` exist inside a JAX
    transformation too. The rest, and the problem, stay outside.

    Attributes:
        pulse: of the guess's shape, which is (controls, slots) with a system.
        objective: J at `pulse`.
        steps: how many trials were accepted.
        rejected: how many were not.
        constraints: each constraint at `pulse`, with its Lagrange multiplier.
        projected_gradient: its size as a pure number: 0 at an optimum.
        members: each member's J, if there is an ensemble.
        status: one word for how the run ended; after `vmap`, an array of them.
        message: the status in a sentence, with what to do about it.
        started: whether the solver has had a first pulse on the constraints that it holds.
        moved: whether the guess had to be moved onto the constraints or into the bounds.
        parameters: in a sweep, this run's place in it.
        durations: from `shortest`, what was tried and found.
        substeps: how many J was found with.
        measurements: from `calibrate`, all that were made. `objective` is then the measured J.
        standard_error: that of a measured J.

    Examples:
        >>> solution = jf.solve(jf.load_problem("two-level"))
        >>> solution.status, solution.code, solution.success
        ('converged', 1, True)
    """

    pulse: Pulse
    objective: Scalar
    steps: Count
    rejected: Count
    constraints: tuple[ConstraintValue, ...]
    projected_gradient: Scalar
    grid: Grid
    members: Float[Any, " members"] | None
    names: tuple[str, ...]
    units: Units
    status: str
    message: str
    started: bool
    moved: bool
    notices: tuple[str, ...]
    history: History
    settings: Settings
    parameters: dict[str, Any]
    durations: Durations | None
    substeps: int
    measurements: Measurements | None
    standard_error: float | None
    _variables: Variables | None
    _problem: Record
    _method: Record
    _checkpoint: dict[str, Any] | None

    @cached_property
    def code(self) -> Count:
        """The status as an integer, which can be traced."""
        return WORDS.index(self.status)

    @property
    def variables(self) -> PyTree:
        """Those of the problem's `Ansatz` or `Shaper`, in the start's own pytree; else the pulse.

        After loading, a network is a dict of its arrays, by their paths.
        """
        return self.pulse if self._variables is None else self._variables.tree

    @property
    def success(self) -> Flag:
        """Whether the run converged, reached its target, came to a plateau or was calibrated."""
        return reduce(operator.or_, (self.code == status for status in _SUCCESSES))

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

    def waveform(self, times: ArrayLike, *, line: bool = False) -> Times:
        """u at any times, shaped (controls, *times): held or interpolated, and zero outside.

        With `line` it is what reaches the system: each line's output, before a drive's `function`.

        Examples:
            >>> solution = jf.solve(jf.load_problem("two-level"))
            >>> solution.waveform([-1, 0, 0.01]) / solution.pulse[0, 0]
            array([[0., 1., 1.]])
        """
        times = as_real(times, "times")
        if as_flag(line, "line"):
            rows = arriving(self._problem_for("line"), self.pulse, times)
        else:
            rows = waveform(self.grid, self.pulse.reshape(-1, len(self.grid)), times)
        return rows.reshape(*self.pulse.shape[:-1], *times.shape)

    def expect(
        self,
        operator: OperatorLike,
        until: float | None = None,
        *,
        initial: StateLike = None,
        member: int | None = None,
    ) -> tuple[Samples, Inexact[np.ndarray, " times"]]:
        """The times of the slots' edges, and ⟨operator⟩ there, in continuous time.

        Args:
            until: the last time. By default the end of the tail. After the pulse, u = 0.
            initial: as for `Problem.states`.
            member: one of the ensemble. By default their weighted mean.

        Examples:
            >>> times, excited = jf.solve(jf.load_problem("two-level")).expect(np.diag([0, 1]), 8)
            >>> print(times[-1].round(9), excited[-1].round(6))
            8.0 1.0
        """
        problem = self._problem_for("expect")
        return expectation(problem, self.pulse, operator, until, initial, member)

    def summary(self) -> dict[str, Any]:
        """The result without its arrays, fit for JSON."""
        summary = {
            "status": self.status,
            "objective": plain(self.objective),
            "steps": self.steps,
            "rejected": self.rejected,
            "constraints": [constraint.summary() for constraint in self.constraints],
            "message": self.message,
            "projected_gradient": plain(self.projected_gradient),
            "moved": self.moved,
            "notices": list(self.notices),
            **listed(self.members),
        }
        if self._variables is not None and self._variables.flat.size <= _FEW_VARIABLES:
            summary["variables"] = _plain_variables(self._variables)
        if self.substeps > 1 or is_smooth(self.grid):
            summary["substeps"] = self.substeps
        if self.measurements is not None:
            summary["standard_error"] = plain(self.standard_error)
            summary["measurements"] = len(self.measurements)
            summary["confirmed"] = self.measurements.is_confirmed
        if self.durations is not None:
            summary |= {"duration": self.grid.duration, "durations": list(self.durations.found)}
        if self.units != Units():
            controls = dict(zip(self.names, self.units.controls, strict=False))
            summary["units"] = {"time": self.units.time, "controls": controls}
        of_variables = self._variable_units()
        if of_variables:
            summary.setdefault("units", {})["variables"] = of_variables
        labels = self.parameters.items()
        return {"axis_" * (key in summary) + key: plain(value) for key, value in labels} | summary

    def _variable_units(self) -> dict[str, str]:
        return {} if self._variables is None else variable_units(self._problem.description)

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the run, pulse.csv, history.csv and summary.json. `jaxflow.load` reads it back."""
        with folders.held(folder, folders.RUN, force=force) as path:
            write_run(path, self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The pulse, its spectrum, the populations and the convergence; saved if given a path."""
        from jaxflow.plots import plot_solution

        return plot_solution(self, path)  # type: ignore[arg-type]

    def robustness(
        self,
        *,
        drift: Any = None,
        control_scale: bool = False,
        control: Any = None,
        strengths: Any = None,
    ) -> Robustness:
        """J of the pulse and of the guess against one error or two, as a table that can be plotted.

        The errors are as for `Robust`, and `drift` may be a list of two. By default they are those
        of the problem's `Robust` constraints, or else the scale. Free phases stay where they are
        best without the error.

        `strengths` has a list of ε for each error, or the largest |ε|. By default that is 0.1 for
        the scale, and for the drift what would add a radian of phase over the whole pulse.

        Examples:
            >>> solution = jf.solve(jf.load_problem("robust-gate"))
            >>> solution.robustness(strengths=[0.1, 0.3]).objective.round(2)
            array([1.  , 0.99])
        """
        from jaxflow.runs.robustness import robustness

        problem = self.problem
        if problem is None or problem.system is None:
            raise InputError("robustness: this needs the problem, and one with a system.")
        notice_lacking_function(problem)
        return robustness(problem, self.pulse, drift, control_scale, control, strengths)

    def filter_function(
        self, omega: ArrayLike, noise: Noise | str | None = None
    ) -> Float[np.ndarray, "*noises *omega"]:
        """F at these angular frequencies, such that a noise costs ∫S(ω) F(ω) dω/2π.

        It has a row for each of the problem's noises: those of J, and then those that constraints
        hold. `plot` draws each over its spectrum.

        Args:
            noise: only this one, with no axis for it: the name of one, or any other `Noise`.

        Examples:
            >>> solution = jf.solve(jf.load_problem("two-level"))
            >>> dephasing = jf.Noise(np.diag([1, -1]), spectrum=1e-3, band=(0, 10))
            >>> solution.filter_function([0, 1, 2], dephasing).shape
            (3,)
        """
        problem = self._problem_for("filter_function")
        omega = as_real(omega, "omega")
        known = named_noises(problem)
        if noise is None and not known:
            raise InputError("filter_function: the problem has no noise. Give one, as `noise`.")
        if noise is None:
            return filter_functions(problem, self.pulse, list(known.values()), omega)
        if not isinstance(noise, Noise):
            noise = known[as_choice(noise, "noise", known)]
        return filter_functions(problem, self.pulse, [noise], omega)[0]

    def budget(self) -> Budget:
        """What coherent error, leakage, the ensemble's spread, each decay and each noise cost.

        Examples:
            >>> list(jf.solve(jf.load_problem("transmon-x")).budget().costs)
            ['coherent error', 'leakage', 'unexplained']
        """
        problem = self._problem_for("budget")
        notice_lacking_function(problem)
        return budget(at_substeps(problem, self.substeps), self.pulse)

    def to_qutip(self, member: int = 0) -> Any:
        """H(t) as a `qutip.QobjEvo`, for `sesolve` and `mesolve`. It is the one that J is for."""
        problem = self.problem
        if problem is None or problem.system is None:
            raise InputError("to_qutip: this needs the problem, and one with a system.")
        notice_lacking_function(problem)
        return to_qutip(at_substeps(problem, self.substeps), self.pulse, member)

    def export(
        self,
        path: str | os.PathLike[str],
        format: str | None = None,
        *,
        rate: float | str | None = None,
        bits: int | None = None,
        granularity: int = 1,
        full_scale: float | str | None = None,
        control: Any = None,
        quadratures: Any = None,
        integers: bool = False,
        force: bool = False,
        conjugate: bool | None = None,
        bare: bool = False,
        split: bool = False,
    ) -> Export:
        """Write the pulse for an instrument, and report J and the constraints as the file holds it.

        A `Notice` gives the cure if that is worse than the solution.

        Args:
            format: "awg", "bruker" or "openpulse". By default by the suffix: .csv, .shape, .qasm.
                "mask" writes a shaper's pixels, and takes only `bits` and `force`.
            rate: samples per unit of time, or as in "2.4 GHz". By default one for each slot.
            bits: a generator's depth, to which the samples are rounded; or that of a mask's phase.
            granularity: the number of samples is made a multiple of this.
            full_scale: the amplitude of 100% or of 1. By default the pulse's largest.
            control: the controls to write. By default all.
            quadratures: pairs of controls that are I and Q, where their operators do not show it.
            integers: write a generator's whole-number codes.
            force: replace a file that is not an earlier export.
            conjugate: write I − iQ and −φ in place of I + iQ and φ, for a carrier that turns the
                other way. By default only "openpulse" does, where its carrier needs it.
            bare: write a generator's numbers alone, with no comments.
            split: write a file for each channel: gate-1.csv, gate-2.csv, … for gate.csv.

        Examples:
            >>> solution = jf.solve(jf.load_problem("transmon-x"))
            >>> written = solution.export("gate.csv", format="awg", rate="5 GHz", bits=14)
            >>> len(written.grid), written.objective > 1 - 1e-7
            (50, True)
        """
        from jaxflow.export.masks import export_mask
        from jaxflow.export.writing import export

        problem = self._problem_for("export")
        write: Callable[..., Export] = partial(export, problem, self.pulse, format=format)
        if format == "mask":
            write = partial(export_mask, problem, self.pulse, self.variables)
        return write(
            path,
            rate=rate,
            bits=bits,
            granularity=granularity,
            full_scale=full_scale,
            control=control,
            quadratures=quadratures,
            integers=integers,
            force=force,
            conjugate=conjugate,
            bare=bare,
            split=split,
        )

    def to_pulser(
        self,
        *,
        amplitude: str | float,
        detuning: str | float | None = None,
        phase: str | float | None = None,
        granularity: int = 1,
        device: Any = None,
        level_order: str | None = None,
    ) -> Any:
        """The pulse as a `pulser.Pulse` that gives the atoms the problem's Hamiltonian.

        Each of Pulser's Ω, δ and φ is a control's name, or a constant: a quantity such as "2 MHz",
        or a number in rad/µs or rad. By default δ and φ are what the problem's operators hold. A
        `Notice` gives J and the cure if J changes as the pulse is played.

        Args:
            granularity: the duration is made a multiple of so many ns.
            device: one of Pulser's, whose clock and limits the pulse must keep, and through whose
                modulation J is found.
            level_order: "gr" if the problem lists an atom's ground state first, or "rg" if last,
                as Pulser does. By default its operators and its initial state decide.
        """
        given = {"amplitude": amplitude, "detuning": detuning, "phase": phase}
        return self._for_pulser("to_pulser", given, granularity, device, level_order).pulse

    def pulser_report(
        self,
        *,
        amplitude: str | float,
        detuning: str | float | None = None,
        phase: str | float | None = None,
        granularity: int = 1,
        device: Any = None,
        level_order: str | None = None,
    ) -> PulserReport:
        """The `pulse` of `to_pulser`, with its `objective` and `constraints` as it is played."""
        given = {"amplitude": amplitude, "detuning": detuning, "phase": phase}
        return self._for_pulser("pulser_report", given, granularity, device, level_order)

    def _for_pulser(
        self, key: str, given: Given, granularity: int, device: object, level_order: str | None
    ) -> PulserReport:
        from jaxflow.export.atoms.pulse import pulser_report

        problem = self._problem_for(key)
        return pulser_report(problem, self.pulse, given, granularity, device, level_order)

    def _problem_for(self, key: str) -> Problem:
        problem = self.problem
        if problem is None:
            raise InputError(
                f"{key}: this needs the problem, whose functions were not saved. Give it again, "
                "with jaxflow.solve(problem, resume=solution)."
            )
        if not has_grid(problem):
            raise InputError(
                f"{key}: the problem has no grid, so its numbers are parameters, and no waveform "
                "in time. Take them from solution.pulse or, if they are samples, give it a grid."
            )
        return problem

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise AttributeError(f"'Solution' object has no attribute {name!r}")
        if name == "status" and is_traced(self.code):
            raise InputError("status: a word cannot be traced. Use `code` or `success` here.")
        if name == "status":
            return np.take(WORDS, self.code) if np.ndim(self.code) else WORDS[self.code]
        raise InputError(
            f"{name.lstrip('_')}: only a solution's numbers pass through a JAX transformation. For "
            "the rest, call solve outside it, on problem.replace(guess=solution.pulse)."
        )

    def __repr__(self) -> str:
        if "message" not in vars(self):
            return f"<Solution: code {self.code}, J = {self.objective} after {self.steps} steps>"
        return f"<Solution: {self.status}, J = {self.objective:.12g} after {self.steps} steps>"

    def _parts(self) -> list[str | Rows]:
        """What is printed, and shown in a notebook."""
        if "message" not in vars(self):
            return [repr(self)]
        gap = f"  (1 - J = {1 - self.objective:.2e})" if 0.99 < self.objective <= 1 else ""
        value = f"J = {self.objective:.12g}{gap} after {self.steps} steps, {self.rejected} rejected"
        if self.durations is not None and not self.durations.found:
            value += f", in a time of {self.grid.duration:.7g}"
        if self.measurements is not None:
            how = "measured" if self.measurements.is_confirmed else "estimated"
            value = f"J = {self.objective:.9g} ± {self.standard_error:.1e}{gap}, as {how}"
        return [
            f"{self.status}: {self.message}",
            value,
            *members_line(self.members),
            *_variables_line(self._variables, self._variable_units()),
            *(self.durations.sentence() if self.durations else []),
            *constraint_table(self.constraints),
            *self.units.sentence(self.names),
            *self.notices,
        ]


def _plain_variables(variables: Variables) -> dict[str, Any]:
    """By their names. A complex one has its real parts, and then its imaginary ones."""
    return {
        entry.name: variables.flat[entry.place].reshape(entry.real_shape).tolist()
        for entry in variables.layout.entries
    }


def _variables_line(variables: Variables | None, units: dict[str, str]) -> list[str]:
    if variables is None or variables.flat.size > _FEW_VARIABLES:
        return []
    formats: Any = {"all": "{:.9g}".format}
    texts = []
    for entry in variables.layout.entries:
        numbers = np.array2string(entry.read(variables.flat), _WIDE, formatter=formats)
        texts.append(f"{entry.name} = {numbers} {units.get(entry.name, '')}".rstrip())
    return [f"Variables: {', '.join(texts)}."]


def flat_variables(solution: Solution) -> Vector:
    """Those of the problem's map."""
    return solution.pulse.ravel() if solution._variables is None else solution._variables.flat


def from_numbers(labels: tuple[tuple[str, ...], Units], numbers: Iterable[Any]) -> Solution:
    """A solution as it is inside a transformation."""
    solution = object.__new__(Solution)
    for name, value in zip(("names", "units", *_NUMBERS), (*labels, *numbers), strict=True):
        object.__setattr__(solution, name, value)
    return solution


def traced(names: tuple[str, ...], units: Units, **numbers: Any) -> Solution:
    """The same from its numbers by name."""
    return from_numbers((names, units), (numbers[name.lstrip("_")] for name in _NUMBERS))


jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda s: (
        [(jax.tree_util.GetAttrKey(n), getattr(s, n)) for n in _NUMBERS],
        (s.names, s.units),
    ),
    from_numbers,
)


def checkpoint_of(solution: Solution) -> dict[str, Any] | None:
    return solution._checkpoint


def descriptions_of(solution: Solution) -> tuple[Any, Any]:
    """Its problem and its method, as plain data."""
    return solution._problem.description, solution._method.description


def stored(solution: Solution) -> dict[str, Any]:
    """A solution as plain data. Every later release reads all of it but the checkpoint."""
    public = [f.name for f in fields(solution) if f.name[0] != "_"]
    return {
        "result": {name: describe(getattr(solution, name)) for name in public},
        "problem": solution._problem.description,
        "method": solution._method.description,
        "checkpoint": solution._checkpoint,
        "variables": solution._variables and describe_variables(solution._variables),
    }


def from_stored(data: dict[str, Any]) -> Solution:
    result = {name: rebuild(value) for name, value in data["result"].items()}
    # Format 1 has no `started`, and in place of a checkpoint a state that no longer fits.
    evaluated = not np.isnan(result["projected_gradient"])
    result.setdefault("started", evaluated and result["status"] != "infeasible")
    result = dict.fromkeys(["members", "durations", "measurements", "standard_error"]) | result
    result.setdefault("substeps", 1)
    variables = data.get("variables")
    return Solution(
        **result,
        _variables=variables and rebuild_variables(variables),
        _problem=Record(description=data["problem"]),
        _method=Record(description=data["method"]),
        _checkpoint=data.get("checkpoint"),
    )


def write_run(folder: Path, solution: Solution) -> None:
    names, columns = zip(*solution.history.columns(), strict=True)
    files = {
        "pulse.csv": pulse_text(solution),
        "history.csv": folders.table_text(names, zip(*(c.tolist() for c in columns), strict=True)),
        "summary.json": folders.json_text(solution.summary()),
    }
    folders.write_folder(folder, folders.RUN, {"run": stored(solution)}, files)


def pulse_text(solution: Solution) -> str:
    return folders.format_pulse(solution.grid, solution.names, solution.pulse)


def find_constraint(name: str, names: list[str]) -> int:
    """The index of the one constraint with this name or kind."""
    found = [i for i, known in enumerate(names) if known == name]
    found = found or [i for i, known in enumerate(names) if known.split("(")[0] == name]
    if len(found) != 1:
        raise InputError(
            f"{name!r} does not name one constraint. There are: {', '.join(names) or 'none'}."
        )
    return found[0]
