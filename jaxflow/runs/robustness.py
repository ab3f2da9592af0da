"""J of a solution, and of its guess, under errors in the system."""

from __future__ import annotations

import itertools
import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from jaxflow import resources
from jaxflow.compiling import Compiled
from jaxflow.display import Report, Rows
from jaxflow.dynamics.sparse import dense
from jaxflow.errors import InputError
from jaxflow.inputs import as_list, as_real, check_dimension, is_qobj
from jaxflow.model.constraints.robust import Robust, errors_of
from jaxflow.model.factors import check_factors, noted_factors
from jaxflow.model.functional import Functional
from jaxflow.model.members import Member, shares
from jaxflow.model.merit import Merit, PerMember, phases_of
from jaxflow.model.operators import added, compact, held, spectrum_ends
from jaxflow.model.phases import Phases
from jaxflow.model.problem import Problem, functional_of, reduced, resolved
from jaxflow.model.sensitivity import Error
from jaxflow.model.stepped.base import SteppedSystem, not_supported
from jaxflow.model.system import scaled_operators
from jaxflow.model.values import plain
from jaxflow.module import with_fields
from jaxflow.solvers.shapes import Pulse, Vector

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

# So many strengths by default, for one error and for each of two.
_POINTS = {1: 41, 2: 21}
# The errors that are propagated together hold about this many numbers of the states.
_BLOCK = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(Report):
    """J against the strength ε of one error, or of two. `Solution.robustness` makes it.

    Attributes:
        axes: each error's name, and its strengths.
        objective: J of the solution's pulse, with one axis for each error.
        guess: the same for the problem's guess.
        ceiling: the highest possible J, or None if that is not known.
    """

    axes: dict[str, Float[np.ndarray, " strengths"]]
    objective: Float[np.ndarray, "*strengths"]
    guess: Float[np.ndarray, "*strengths"]
    ceiling: float | None

    @cached_property
    def table(self) -> xarray.Dataset:
        """`objective` and `guess`, labelled."""
        import xarray

        data = {key: (list(self.axes), getattr(self, key)) for key in ("objective", "guess")}
        return xarray.Dataset(data, self.axes)

    def summary(self) -> dict[str, Any]:
        """The same as plain data, fit for JSON."""
        data = {"errors": self.axes, "objective": self.objective, "guess": self.guess}
        return jax.tree.map(plain, jax.tree.map(np.ndarray.tolist, data)) | {"order": [*self.axes]}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """A curve for one error or a map for two, beside the guess's; saved if given a path."""
        from jaxflow.plots import plot_robustness

        return plot_robustness(self, path)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"<Robustness: {' x '.join(f'{len(v)} of {k}' for k, v in self.axes.items())}>"

    def _parts(self) -> list[Rows]:
        label, values = "J", np.stack([self.objective.ravel(), self.guess.ravel()], 1)
        if self.ceiling is not None:
            label, values = f"{self.ceiling:.7g} − J", self.ceiling - values
        form = ".12g" if self.ceiling is None else ".3e"
        cells = [
            [*(f"{x:.6g}" for x in place), *(format(x, form) for x in row)]
            for place, row in zip(itertools.product(*self.axes.values()), values, strict=True)
        ]
        return [Rows([[*self.axes, label, "of the guess"], *cells], indent="")]


def robustness(
    problem: Problem, pulse: Pulse, drift: Any, control_scale: bool, control: Any, strengths: Any
) -> Robustness:
    """See `Solution.robustness`."""
    errors = _errors(problem, drift, control_scale, control)
    given = as_list(strengths) or [strengths] * len(errors)
    if len(errors) == 1 and not any(map(as_list, given)):
        given = [strengths]
    if len(given) != len(errors):
        raise InputError(f"strengths: give one entry for each of {', '.join(errors)}.")
    axes = {
        name: _strengths(problem, error, values, _POINTS[len(errors)])
        for (name, error), values in zip(errors.items(), given, strict=True)
    }
    shape = tuple(map(len, axes.values()))
    resources.check_count(math.prod(shape), resources.MAX_LANES, "strengths: their combinations")
    places = np.array(list(itertools.product(*axes.values())))
    pulses = np.reshape([pulse, problem.guess], (2, -1))
    shared = [_shared_phases(problem, u) for u in pulses]
    each = [
        _of_member(problem, member, list(errors.values()), places, pulses, shared)
        for member in problem.ensemble or [Member()]
    ]
    total = (
        np.min(each, 0) if problem.worst_case else np.tensordot(shares(problem.ensemble), each, 1)
    )
    top = float(functional_of(problem).ceiling)
    return Robustness(axes, *total.reshape(2, *shape), top if top < np.inf else None)  # type: ignore[call-arg]


def _errors(problem: Problem, drift: Any, control_scale: bool, control: Any) -> dict[str, Error]:
    """Those that are given, or else those of the `Robust` constraints, or else the scale."""
    assert problem.system is not None
    several = isinstance(drift, list | tuple) and all(is_qobj(h) or np.ndim(h) == 2 for h in drift)
    if isinstance(problem.system, SteppedSystem) and (drift if several else drift is not None):
        raise not_supported("drift", problem.system, "Scan control_scale, or evaluate an ensemble.")
    stated = [Robust(drift=h) for h in (drift if several else [] if drift is None else [drift])]
    if control_scale is not False or control is not None:
        stated.append(
            Robust(control_scale=control_scale is False or control_scale, control=control)
        )
    stated = stated or [c for c in problem.constraints if isinstance(c, Robust)]
    errors: dict[str, Error] = {}
    for robust in stated or [Robust(control_scale=True)]:
        check_factors(noted_factors(robust), problem.system.dims)
        for name, error in errors_of(robust, problem.names).items():
            errors[f"{name} #{len(errors) + 1}" if name in errors else name] = error
    if len(errors) > 2:
        raise InputError(
            f"There are {len(errors)} errors ({', '.join(errors)}), and a table holds two. Choose "
            "them with drift and control_scale."
        )
    return errors


def _strengths(
    problem: Problem, error: Error, given: Any, count: int
) -> Float[np.ndarray, " strengths"]:
    if given is None and error.drift is not None:  # As much as would dephase by a radian.
        spread = np.ptp(spectrum_ends(compact(error.drift))) or 1
        given = float(f"{1 / (spread * problem.grid.duration):.1g}")
    values = as_real(0.1 if given is None else given, "strengths")
    if values.ndim > 1 or not values.size:
        raise InputError("strengths: give an error's largest strength, or a list of them.")
    return (
        np.array(values) if values.ndim else values * np.arange(1 - count, count, 2) / (count - 1)
    )


def _of_member(
    problem: Problem,
    member: Member,
    errors: list[Error],
    places: Float[np.ndarray, "places errors"],
    pulses: Float[np.ndarray, "pulses values"],
    shared: list[Phases],
) -> Float[np.ndarray, "pulses places"]:
    """The errors become an ensemble. Free phases stay where they are best for the member itself."""
    system = member.system or problem.system
    assert system is not None
    controls = range(
        len(problem.names) if isinstance(system, SteppedSystem) else len(system.controls)
    )

    def varied(place: Float[np.ndarray, " errors"]) -> Member:
        drift = held(member, "drift")
        scale = member.control_scale * np.ones(len(controls))
        for error, strength in zip(errors, place, strict=True):
            if error.drift is None:
                scaled = (
                    controls if error.scaled is None else scaled_operators(system, error.scaled)
                )
                scale = scale * (1 + strength * np.isin(controls, scaled))
            else:
                check_dimension(error.drift, system.dimension, "drift")
                own = held(system, "drift") if drift is None else drift
                drift = added(own, compact(dense(error.drift)) * strength)
        return with_fields(member, control_scale=scale, drift=drift, weight=1.0)

    def merits(members: list[Member]) -> list[Merit]:
        changed = reduced(problem, ensemble=members, constraints=(), worst_case=False)
        return [functional_of(resolved(changed, u.reshape(problem.guess.shape))) for u in pulses]

    alone = merits([with_fields(member, weight=1.0)])
    phases = [phases_of(*own) | its for *own, its in zip(alone, pulses, shared, strict=True)]
    (functional,) = alone[0].parts
    assert isinstance(functional, Functional) and functional.evolution is not None
    numbers = len(places) * max(1, functional.inputs.size) * functional.evolution.steps
    length = -(-len(places) // min(-(-numbers // _BLOCK), len(places)))
    filled = np.pad(places, [(0, -len(places) % length), (0, 0)]).reshape(-1, length, len(errors))
    found = [
        list(map(_with_phases, merits(list(map(varied, block))), phases, pulses))
        for block in filled
    ]
    return np.concatenate(found, 1)[:, : len(places)]


def _shared_phases(problem: Problem, values: Vector) -> Phases:
    """Those that the whole ensemble has without any error."""
    merit = functional_of(resolved(problem, values.reshape(problem.guess.shape)))
    return {gate: angles for gate, angles in phases_of(merit, values).items() if gate.shared}


@Compiled
def _with_phases(merit: Merit, phases: Phases, values: Vector) -> PerMember:
    return merit.with_phases(phases).of_members(values)
