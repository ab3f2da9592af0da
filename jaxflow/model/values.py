"""Results as plain values, and as text."""

import math
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflow.arrays import Scalar, certainly, is_traced, namespace, number, root
from jaxflow.errors import InputError
from jaxflow.model.sensitivity import Sensitivity
from jaxflow.model.tables import Report, Rows
from jaxflow.module import checks_keywords, on_host
from jaxflow.solvers.constraints import Column, Constraints, Vector
from jaxflow.solvers.local import Limit, Samples
from jaxflow.solvers.program import Program, Pulse

# A sample this near to its limit, relative to its scale, is said to bind.
_BINDING = 1e-5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ConstraintValue:
    """One constraint at one pulse.

    Attributes:
        target: the value to hold; for an inequality, the nearer limit.
        drift: the signed violation, relative to the target. Where that is zero or next to it,
            relative to the constraint's own size, such as ∫|u| dt for an area.
        multiplier: dJ/d(target) at an optimum: what the constraint costs. None outside a run.
        worst: of a limit on many samples, the one nearest to it or furthest beyond. The value,
            the target and the drift are that sample's.
        binding: for each of those samples, whether it is at the limit or beyond.

    Examples:
        >>> problem = jf.Problem(objective=jnp.sum, constraints=[jf.Area(equals=2)], guess=[1, 2])
        >>> area = problem.evaluate().constraints[0]
        >>> area.value, area.target, area.drift
        (3.0, 2.0, 0.5)
    """

    name: str = field(metadata={"static": True})
    value: Scalar
    target: Scalar
    drift: Scalar
    at_least: Scalar | None = None
    at_most: Scalar | None = None
    multiplier: Scalar | None = None
    worst: Any = None
    binding: Bool[Any, " samples"] | None = field(default=None, compare=False, repr=False)

    @property
    def binds(self) -> list[list[int]] | None:
        """The first and the last sample of each stretch that is `binding`."""
        if self.binding is None:
            return None
        edges = np.flatnonzero(np.diff(self.binding, prepend=False, append=False))
        return (edges.reshape(-1, 2) - [0, 1]).tolist()

    @property
    def samples_text(self) -> str:
        if (binds := self.binds) is None:
            return ""
        spans = [str(a) if a == b else f"{a}–{b}" for a, b in binds]
        where = ", ".join(spans[:4]) + f" and {len(spans) - 4} more" * (len(spans) > 4)
        return f"worst {self.worst}; binds {where or 'nowhere'}"

    @property
    def error(self) -> Scalar:
        """The size of `drift`: 0 where the constraint holds."""
        return abs(self.drift)

    @property
    def drift_text(self) -> str:
        if self.target and 1e-3 <= self.error < 100:  # A percentage of 0 would mislead.
            return f"{self.drift:+.1%}"
        return f"{self.drift:+.1e}" if self.drift else "0"

    def summary(self) -> dict[str, Any]:
        entries = {**vars(self), "binding": None, "error": self.error, "binds": self.binds}
        return {key: plain(value) for key, value in entries.items() if value is not None}


@checks_keywords
@dataclass(frozen=True)
class Units:
    """The names of the units that a problem's numbers are in. They convert nothing.

    Results are labelled and exported in them. Spectra are drawn in `frequency`, such as "GHz";
    by default in a control's unit.

    Examples:
        >>> jf.Units("ns", ["MHz", "MHz"]).controls
        ('MHz', 'MHz')
    """

    time: str | None = None
    controls: tuple[str | None, ...] = ()
    frequency: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        listed = isinstance(self.controls, list | tuple)
        object.__setattr__(self, "controls", tuple(self.controls) if listed else (self.controls,))
        if not all(
            isinstance(unit, str | None) for unit in (self.time, self.frequency, *self.controls)
        ):
            raise InputError("units: give each as text, such as 'ns', or None.")

    def of_control(self, index: int) -> str | None:
        return self.controls[index] if self.controls else None

    def sentence(self, names: tuple[str, ...]) -> list[str]:
        """One line that says the units, or none if there are none."""
        pairs = zip(("time", *names), (self.time, *self.controls), strict=False)
        known = [f"{name} in {unit}" for name, unit in pairs if unit]
        return [f"Units: {', '.join(known)}; integrals in their products."] if known else []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Evaluation(Report):
    """The objective and the constraints at one pulse; with an ensemble, each member's J too.

    Examples:
        >>> jf.Problem(objective=jnp.sum, guess=[1, 2]).evaluate([3, 4]).summary()
        {'objective': 7.0, 'constraints': []}
    """

    objective: Scalar
    constraints: tuple[ConstraintValue, ...]
    members: Float[Any, " members"] | None = field(default=None, compare=False)

    def summary(self) -> dict[str, Any]:
        """The same as plain data, fit for JSON."""
        rows = [constraint.summary() for constraint in self.constraints]
        return {"objective": plain(self.objective), "constraints": rows, **listed(self.members)}

    def _parts(self) -> list[str | Rows]:
        head = f"J = {self.objective:.12g}"
        return [head, *members_line(self.members), *constraint_table(self.constraints)]


@dataclass(frozen=True, eq=False)
class Durations:
    """What `shortest` tried and found.

    Attributes:
        found: the different least durations at which the starts ended, the shortest first.
        starts: how many there were to be.
        duration: that of each solve, in turn.
        objective: its J, or NaN if it did not meet the constraints. A solve that is plainly above
            the target is ended early.
        start: the number of the start that it belongs to.
    """

    found: tuple[float, ...]
    starts: int
    duration: Float[np.ndarray, " solves"]
    objective: Float[np.ndarray, " solves"]
    start: Int[np.ndarray, " solves"]

    def sentence(self) -> list[str]:
        """One line with the durations found, or none if there are none."""
        listed = ", ".join(f"{duration:.7g}" for duration in self.found)
        return [f"Durations found in {len(self.start)} solves: {listed}."] if listed else []


def constraint_values(
    program: Program, pulse: Vector, multipliers: Column | None = None
) -> tuple[ConstraintValue, ...]:
    """Every constraint at a pulse. A subspace's value is the share of the norm outside it."""
    held, values = program.constraints, []
    ends = held.lower, held.upper
    h, jacobian = held.linearise(pulse)
    drifts, xp = held.drifts(pulse, h, jacobian), namespace(h, ends)
    targets = xp.where(abs(h - held.lower) < abs(h - held.upper), held.lower, held.upper)
    for i, name in enumerate(held.names):
        value, target, drift, low, high = (number(x[i]) for x in (h, targets, drifts, *ends))
        # A traced limit is there, even if infinite, unless all the constraints are equalities.
        equal = held.equalities or certainly(low == high)
        low, high = (None if equal or certainly(abs(x) == np.inf) else x for x in (low, high))
        multiplier = None if multipliers is None else number(multipliers[i])
        values.append(ConstraintValue(name, value, target, drift, low, high, multiplier))
    totals = repeat(None) if multipliers is None else map(number, multipliers[len(values) :])
    values += [_of_vector(vector, pulse, next(totals)) for vector in program.vectors]
    rows, floor = program.rows_of(pulse), program.rows_of(held.floor)
    values += [_of_limit(limit, rows, floor, next(totals)) for limit in program.limits]
    values += [_of_ends(name, rows[np.array(k)], floor[np.array(k)]) for name, k in program.ends]
    for subspace in program.subspaces:
        outside = number(subspace.outside(rows[subspace.control], floor[subspace.control, 0]))
        values.append(ConstraintValue(subspace.name, outside, 0.0, outside))
    return tuple(values)


def _of_vector(vector: Constraints, pulse: Vector, multiplier: Scalar | None) -> ConstraintValue:
    h, jacobian = vector.linearise(pulse)
    if isinstance(vector.functions[0], Sensitivity):  # Its rows mean nothing one by one.
        drift = abs(vector.drifts(pulse, h, jacobian)).max()
        return ConstraintValue(vector.names[0], number(root(h @ h)), 0.0, number(drift))
    ends, signs = (vector.lower, vector.upper), () if vector.equalities else (1, -1)
    return _worst(
        vector.names[0], h[None], ends, vector.scales(pulse, h, jacobian), signs, multiplier
    )


def _of_limit(
    limit: Limit, pulse: Pulse, floor: Pulse, multiplier: Scalar | None
) -> ConstraintValue:
    h, low, scales = on_host((limit.values(pulse), limit.lower, limit.scales(pulse, floor)))
    h, low = (abs(h), -np.inf) if limit.magnitude else (h, low)
    signs = () if certainly((limit.upper == low).all()) else limit.signs
    return _worst(limit.name, h, (low, limit.upper), scales, signs, multiplier)


def _of_ends(name: str, pulse: Pulse, floor: Pulse) -> ConstraintValue:
    room = np.full(pulse.shape[1], np.inf)
    room[[0, -1]] = 0
    return _worst(name, pulse, (-room, room), abs(pulse).max(1, keepdims=True) + floor, (), None)


def _worst(
    name: str, h: Samples, ends: Any, scales: Samples, signs: tuple[int, ...], multiplier: Any
) -> ConstraintValue:
    """One line for all the values. An equality has no `signs`."""
    xp = namespace(h, ends, scales)
    h, low, high = xp.broadcast_arrays(h, *ends)
    margins = xp.minimum(h - low, high - h) / scales
    i = xp.unravel_index(xp.argmin(margins), h.shape)
    at_least, at_most = (
        number(end[i]) if sign in signs and not certainly(abs(end[i]) == np.inf) else None
        for sign, end in ((-1, low), (1, high))
    )
    return ConstraintValue(
        name,
        value=number(h[i]),
        target=number(xp.where(abs(h - low) < abs(h - high), low, high)[i]),
        drift=number(((h - xp.clip(h, low, high)) / scales)[i]),
        at_least=at_least,
        at_most=at_most,
        multiplier=multiplier,
        worst=i[1] if is_traced(i) else int(i[1]),
        binding=(margins <= _BINDING).any(0),
    )


def plain(value: Any) -> Any:
    """A value fit for JSON, which has no NaN and no infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def listed(members: Any) -> dict[str, Any]:
    """The entry of a summary for the members' J, if there are any."""
    return {} if members is None else {"members": [plain(float(value)) for value in members]}


def members_line(members: Any) -> list[str]:
    """The same as a line of text."""
    if members is None or np.isnan(members).all():
        return []
    ends = (f"{members[i]:.10g} (member {i})" for i in (members.argmin(), members.argmax()))
    return [f"The members' J ranges from {' to '.join(ends)}."]


def constraint_table(constraints: tuple[ConstraintValue, ...]) -> list[Rows]:
    """The constraints as one table, or none if there are none."""
    if not constraints:
        return []
    priced = any(c.multiplier is not None for c in constraints)
    cells = [["constraint", "value", "target", "drift", "dJ/dtarget" * priced]]
    cells[0].append("samples" * any(c.binding is not None for c in constraints))
    for c in constraints:
        ends = [("≥", c.at_least), ("≤", c.at_most)]
        target = ", ".join(f"{sign} {end:.8g}" for sign, end in ends if end is not None)
        cost = "" if c.multiplier is None else f"{c.multiplier:.3g}"
        numbers = f"{c.value:.8g}", target or f"{c.target:.8g}", c.drift_text, cost
        cells.append([c.name, *numbers, c.samples_text])
    return [Rows(cells)]
