"""The members of an ensemble, and the families in which they are propagated together."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxflow.arrays import AnyArray, Scalar, checked, frozen, is_traced, namespace
from jaxflow.dynamics.base import Shares
from jaxflow.errors import InputError
from jaxflow.inputs import Matrix, OperatorLike, as_count, as_matrix, as_number, as_real
from jaxflow.model import liouvillians
from jaxflow.model.factors import note_factors
from jaxflow.model.objectives import Objective, as_objective
from jaxflow.model.operators import HoldsOperators, gives_arrays, held
from jaxflow.model.system import AnySystem, hermitian_part, without_decay
from jaxflow.module import checks_keywords, with_fields

T = TypeVar("T")
ForControls = Float[AnyArray, "*controls"]

_MOST_CHECKED = 8


@checks_keywords
@gives_arrays("drift")
class Member(HoldsOperators):
    """One member of an ensemble. J = Σ weight·J(member) / Σ weight.

    Args:
        control_scale: one number, or one for each control. It multiplies the control's operators,
            and a `squared` term twice. Where there are no operators, it multiplies the control.
        drift: in place of the constant part of the system's.
        weight: its part in the mean.
        system: in place of the problem's. It may have any size, and has the same controls.
        objective: in place of the problem's.
        control_offset: one number, or one for each control, which is added to it after the line
            and before a drive's `function`.

    Examples:
        >>> errors = [jf.Member(control_scale=scale) for scale in (0.95, 1, 1.05)]
        >>> spared = jf.Member(drift=np.diag([0, 5]), objective=jf.StateTransfer([1, 0], [1, 0]))
        >>> len(jf.load_problem("two-level").replace(ensemble=[*errors, spared]).ensemble)
        4
    """

    control_scale: ForControls
    drift: Matrix | None
    weight: Scalar
    system: AnySystem | None
    objective: Objective | None
    control_offset: ForControls | None

    def __init__(
        self,
        *,
        control_scale: ArrayLike = 1.0,
        drift: OperatorLike = None,
        weight: Scalar = 1.0,
        system: AnySystem | None = None,
        objective: Objective | Callable[..., Scalar] | None = None,
        control_offset: ArrayLike | None = None,
    ) -> None:
        if liouvillians.is_superoperator(drift):
            raise InputError(
                "drift: a member has the system's jumps, so give its Hamiltonian H alone, and not "
                "a superoperator. For other jumps, give it a `system`."
            )
        if not isinstance(system, AnySystem | None):
            raise InputError(
                f"system: give a jaxflow.System, Wavepacket or ODE, not {type(system).__name__}."
            )
        self.control_scale = frozen(as_real(control_scale, "control_scale"))
        self.drift = None if drift is None else as_matrix(drift, "drift")
        self.weight = as_number(weight, "weight", at_least=0)
        self.system = system
        self.objective = None if objective is None else as_objective(objective)
        self.control_offset = None
        if control_offset is not None:
            self.control_offset = frozen(as_real(control_offset, "control_offset"))
        note_factors(self, {"drift": drift})


Members = tuple[Member, ...]


def is_variant(member: Member) -> bool:
    """Whether it changes no more than the drift and the controls' scale."""
    return member.system is None and member.objective is None and member.control_offset is None


def families(ensemble: Members) -> list[tuple[int, ...]]:
    """The places of the members that have one system, objective and offset, family by family."""
    found: dict[Hashable, list[int]] = {}
    for place, member in enumerate(ensemble):
        offset = member.control_offset
        same = id(offset) if offset is None or is_traced(offset) else offset.tobytes()
        found.setdefault((id(member.system), id(member.objective), same), []).append(place)
    return list(map(tuple, found.values()))


def with_each(ensemble: Members, field: str, change: Callable[[T, int], T]) -> Members:
    """With `change(own, place)` for each system or objective. What was one object stays so."""
    changed: dict[int, T] = {}
    members = []
    for place, member in enumerate(ensemble):
        own = getattr(member, field)
        if own is not None:
            if id(own) not in changed:
                changed[id(own)] = change(own, place)
            member = with_fields(member, **{field: changed[id(own)]})
        members.append(member)
    return tuple(members)


def some_members(ensemble: Members) -> list[int]:
    """The places of a few, for a check that would be slow on all."""
    count = len(ensemble) or 1
    return np.linspace(0, count - 1, min(count, _MOST_CHECKED)).round().astype(int).tolist()


def own_systems(ensemble: Members) -> list[AnySystem]:
    """Each once."""
    return list({id(m.system): m.system for m in ensemble if m.system is not None}.values())


def members_without_decay(ensemble: Members) -> Members:
    def closed(member: Member) -> Member:
        drift = held(member, "drift")
        return member if drift is None else with_fields(member, drift=hermitian_part(drift))

    def closed_system(own: AnySystem, place: int) -> AnySystem:
        return without_decay(own)

    return with_each(tuple(map(closed, ensemble)), "system", closed_system)


def shares(ensemble: Members) -> Shares:
    """The members' weights, scaled to sum to 1."""
    weights = [member.weight for member in ensemble] or [1.0]
    total = sum(weights)
    total = checked(total, total > 0, lambda: "ensemble: every weight is zero. Make one positive.")
    return namespace(weights).array(weights) / total


def shares_within(shares: Shares, places: Sequence[int]) -> Shares:
    """The same in one family. If it has no weight, they are equal."""
    own = shares[np.array(places)]
    filled = namespace(own).where(own.sum() == 0, 1, own)
    return filled / filled.sum()


def for_each_control(values: ForControls, controls: int, key: str) -> Float[AnyArray, " controls"]:
    if np.shape(values) not in ((), (controls,)):
        raise InputError(f"{key}: give one number, or one for each of the {controls} controls.")
    return values * np.ones(controls)


def member_index(ensemble: Members, member: int) -> int:
    """A member's number, checked. Without an ensemble the system itself is number 0."""
    member = as_count(member, "member")
    last = max(0, len(ensemble) - 1)
    if member > last:
        raise InputError(f"member: there is no member {member}; they run from 0 to {last}.")
    return member
