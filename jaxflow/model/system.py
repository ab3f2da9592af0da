"""The quantum system: its Hamiltonian, its decay, and how the controls enter it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxflow.arrays import checked, constant, frozen
from jaxflow.errors import InputError
from jaxflow.inputs import (
    Matrix,
    as_count,
    as_flag,
    as_hermitian,
    as_list,
    as_matrix,
    check_dimension,
)
from jaxflow.model import hamiltonians, liouvillians
from jaxflow.model.curves import (
    Curve,
    check_unchanged,
    function_of,
    is_unsaved,
    on_grid,
    samples_of,
)
from jaxflow.model.drives import Drive, drive_terms, drives_on, is_direct
from jaxflow.model.factors import (
    Dims,
    Factors,
    check_factors,
    factors_of,
    note_factors,
    restricted_modes,
)
from jaxflow.model.functions import Shape, UserFunction
from jaxflow.model.grid import Grid
from jaxflow.model.hamiltonians import Term, largest_entry
from jaxflow.model.operators import (
    HoldsOperators,
    added,
    compact,
    gives_arrays,
    held,
    spectrum_ends,
)
from jaxflow.model.stepped.base import SteppedSystem, stepper_of, without_absorption
from jaxflow.module import NOTHING, Aside, checks_keywords, with_fields

_QUADRATURES = "Correct it or, for a complex drive of A, use two controls: A + A† and i(A† − A)."
# A gain or a loss up to this share of the drift's largest entry is round-off.
_RATE_TOLERANCE = 1e-12


class Origin(NamedTuple):
    """What a system's operators do not show of how it was given. A saved run keeps it.

    Attributes:
        drift_form: what the drift was, unless an operator or a list.
        restricted_modes: the modes' sizes, in a space of restricted excitations.
    """

    drift_form: Literal["function", "Liouvillian"] | None = None
    restricted_modes: Dims | None = None


@checks_keywords
@gives_arrays("drift", "jumps")
class System(HoldsOperators):
    """H(t) = drift + Σ u_k(t) controls[k], with ħ = 1 and operators of shape (d, d).

    Operators may be arrays, SciPy's sparse matrices, QuTiP's objects or dynamiqs' arrays.

    With jumps C, dρ/dt = −i[H, ρ] + Σ (CρC† − ½{C†C, ρ}).

    Args:
        drift: H0. Or [H0, [H1, f], …], a `QobjEvo` or a function of time. Or a Liouvillian,
            which is split into H0 and jumps.
        controls: one Hermitian operator, or one `Drive`, for each control.
        jumps: Lindblad operators, each including the square root of its rate.
        lossy: allow a non-Hermitian drift, whose anti-Hermitian part removes population.
        coefficients: a JAX function of the pulse, shaped (controls, slots), and the sample times.
            It returns what multiplies each operator in `controls`, shaped (operators, slots).
        dims: the dimensions of the subsystems, as a list or by name: {"qubit": 2, "cavity": 30}.
            QuTiP's and dynamiqs' objects bring theirs.

    Examples:
        >>> x, z, lower = [[0, 1], [1, 0]], np.diag([1, -1]), np.array([[0, 1], [0, 0]])
        >>> jf.System(z / 2, [x], jumps=[np.sqrt(0.01) * lower]).dimension
        2
    """

    drift: Matrix
    controls: tuple[Drive, ...]
    jumps: tuple[Matrix, ...]
    lossy: bool = eqx.field(static=True)
    coefficients: UserFunction | None
    dims: tuple[int, ...] = eqx.field(static=True)
    subsystems: tuple[str, ...] = eqx.field(static=True)  # their names, if they have any
    # The drift's terms that depend on time. In a problem they are sampled.
    _terms: tuple[Term, ...] | Curve
    _sampled_on: Aside[Grid] = eqx.field(repr=False)
    _origin: Origin = eqx.field(static=True, repr=False)

    def __init__(
        self,
        drift: Any,
        controls: Sequence[Any],
        *,
        jumps: Sequence[Any] = (),
        lossy: bool = False,
        coefficients: Callable[..., Any] | None = None,
        dims: Sequence[int] | Mapping[str, int] | None = None,
    ) -> None:
        self.lossy = as_flag(lossy, "system.lossy")
        controls = _listed(controls, "controls")
        jumps = _listed(jumps, "system.jumps")
        constants, terms = hamiltonians.split(drift)
        given = _by_key([*constants, *(h for h, _ in terms)] or [drift], controls, jumps)
        is_function = hamiltonians.is_one_function(terms)

        constants, drift_jumps = liouvillians.split_drift(constants)
        shifts, jumps = liouvillians.split_dissipators(jumps)
        terms += [(shift, 1.0) for shift in shifts]  # As terms, since no member replaces them.
        terms = [hamiltonians.as_term(term, "system.drift") for term in terms]
        self._terms = tuple(terms)
        self._sampled_on = NOTHING
        self.drift = as_drift(_constant(constants, terms, controls), self.lossy, "system.drift")
        d = self.dimension
        for operator, _ in terms:
            if operator is not None:
                check_dimension(operator, d, "system.drift, in a term that depends on time")

        self.controls = _as_drives(controls, d)
        self.jumps = _as_jumps(drift_jumps + jumps, d)
        self.subsystems = tuple(map(str, dims)) if isinstance(dims, Mapping) else ()
        self.dims = _tensor_dims(dims, given, d)
        self.coefficients = _as_coefficients(coefficients, self.controls)
        note_factors(self, {})  # They agree, and `dims` has them.

        self._origin = Origin(restricted_modes=restricted_modes(given.values()))
        if is_function:
            self._origin = self._origin._replace(drift_form="function")
        elif drift_jumps:
            self._origin = self._origin._replace(drift_form="Liouvillian")

    @property
    def dimension(self) -> int:
        """d, the number of levels."""
        return held(self, "drift").shape[-1]

    def _restated(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {}
        if self.subsystems:
            arguments["dims"] = dict(zip(self.subsystems, self.dims, strict=True))
        terms = varying_terms(self)
        if hamiltonians.is_one_function(terms):
            arguments["drift"] = terms[0][1]
        elif terms:
            arguments["drift"] = [held(self, "drift"), *terms]
        return arguments


AnySystem = System | SteppedSystem
S = TypeVar("S", bound=AnySystem)


def has_jumps(system: AnySystem) -> bool:
    """Whether it carries density matrices, and not kets."""
    return count_jumps(system) > 0


def count_jumps(system: AnySystem) -> int:
    return len(held(system, "jumps")) if isinstance(system, System) else 0


def is_closed(system: AnySystem) -> bool:
    """Whether its evolution is known to keep the norm of a ket."""
    if isinstance(system, SteppedSystem):
        return stepper_of(system).is_closed
    return not (held(system, "jumps") or system.lossy)


def has_map(system: AnySystem | None) -> bool:
    return isinstance(system, System) and system.coefficients is not None


def drives_of(system: AnySystem | None) -> tuple[Drive, ...]:
    """There may be none, if all controls arrive as they are sent."""
    return () if system is None else system.controls


def varying_terms(system: System) -> tuple[Term, ...]:
    """The terms that depend on time. In a problem, each is a Hermitian operator and its samples."""
    return samples_of(system._terms)


def control_terms(system: System) -> list[tuple[int, str, Matrix]]:
    """The control, the name and the operator of each driven term, in the equation's order."""
    drives = enumerate(system.controls)
    return [(k, name, operator) for k, drive in drives for name, operator in drive_terms(drive)]


def scaled_operators(system: AnySystem, controls: Sequence[int] | None) -> Sequence[int]:
    """The places among its `controls` that an error in the scale of some controls, or all, has."""
    if controls is not None and has_map(system):
        raise InputError("control: with `coefficients`, no operator belongs to one control.")
    return range(len(system.controls)) if controls is None else controls


def scale_powers(system: System, controls: Sequence[int] | None) -> tuple[int, ...]:
    """How often each driven term has the factor of such an error."""
    scaled = scaled_operators(system, controls)
    terms = control_terms(system)
    return tuple((2 if name == "squared" else 1) * (k in scaled) for k, name, _ in terms)


def has_samples(system: AnySystem | None) -> bool:
    """Whether a term of the drift was given by its samples."""
    if not isinstance(system, System):
        return False
    terms = system._terms
    given = function_of(terms, "system.drift") if isinstance(terms, Curve) else terms
    return any(map(hamiltonians.is_sampled, given))


def has_functions_of_time(system: System) -> bool:
    """Whether a term of the drift changes within a slot, as far as that can be known."""
    terms = system._terms
    if not isinstance(terms, Curve) or is_unsaved(terms):
        return False
    return terms.source.value is None or any(callable(f) for _, f in terms.source.value)


def lacks_its_function(system: AnySystem | None) -> bool:
    """Whether it is a loaded run's, and has only the samples of the drift's function of time."""
    return isinstance(system, System) and is_unsaved(system._terms)


def given_terms(system: System) -> tuple[Term, ...]:
    """Those of a problem's system with their functions or, if they have none, with samples."""
    curve = system._terms
    if not isinstance(curve, Curve) or is_unsaved(curve):
        return samples_of(curve)
    given = function_of(curve, "system.drift")
    times = curve.grid.required("system.drift").times
    again, _ = hamiltonians.sampled(given, times, system.dimension)
    check_unchanged(
        hamiltonians.witness(curve.samples), hamiltonians.witness(again), "system.drift"
    )
    return given


def origin_of(system: System) -> Origin:
    return system._origin


def with_origin(system: System, origin: Origin) -> System:
    return with_fields(system, _origin=origin)


def system_on(system: System, grid: Grid, shape: Shape) -> System:
    """The system with its functions traced or sampled, for a pulse of this shape."""
    if system.coefficients is not None:
        system = with_fields(system, coefficients=system.coefficients.at(shape, (len(grid),)))
    if any(drive.response is not None for drive in system.controls):
        system = with_fields(system, controls=drives_on(system.controls, grid))
    if not system._terms or system._sampled_on.value is grid:
        return system
    factors: Factors = {}

    def sample(given: tuple[Term, ...]) -> tuple[Term, ...]:
        terms, stated = hamiltonians.sampled(given, grid.times, system.dimension)
        factors.update(stated)
        return terms

    curve = on_grid(system._terms, grid, sample, "system.drift")
    only_samples = not is_unsaved(curve) and all(
        map(hamiltonians.is_sampled, function_of(curve, "system.drift"))
    )
    dims = check_factors(factors, system.dims)
    return with_fields(
        system,
        _terms=curve.samples if only_samples else curve,
        _sampled_on=Aside(grid),
        dims=system.dims if system.subsystems else dims,
    )


def as_drift(value: object, lossy: bool, key: str) -> Matrix:
    """A Hermitian drift or, if `lossy`, one without gain."""
    if not lossy:
        return as_hermitian(value, key, "Correct it, or set lossy = true if it models loss.")
    drift = as_matrix(value, key)
    known = jax.tree.map(constant, drift)
    _, gain = spectrum_ends(compact(_anti_hermitian(known)))

    def fault() -> str:
        return (
            f"{key}: its anti-Hermitian part amplifies the state (rate {2 * gain:.3g}). Loss at "
            "the rate γ is written −iγ/2."
        )

    is_passive = gain <= _RATE_TOLERANCE * largest_entry(known)
    return jax.tree.map(frozen, drift * checked(1, is_passive, fault))


def has_loss(drift: Matrix) -> bool:
    """Whether its anti-Hermitian part is more than round-off. It must not be traced."""
    return bool(largest_entry(_anti_hermitian(drift)) > _RATE_TOLERANCE * largest_entry(drift))


def without_decay(system: S) -> S:
    """With no jumps, and with the Hermitian part of its drift or its potential."""
    if isinstance(system, SteppedSystem):
        return cast(S, without_absorption(system))
    return with_fields(system, drift=hermitian_part(held(system, "drift")), jumps=(), lossy=False)


def hermitian_part(drift: Matrix) -> Matrix:
    return (drift + drift.conj().mT) * 0.5


def _anti_hermitian(drift: Matrix) -> Matrix:
    """The Hermitian B of drift = A + iB."""
    return (drift + drift.conj().mT * -1) * -0.5j


def _by_key(
    drifts: Sequence[object], controls: Sequence[object], jumps: Sequence[object]
) -> dict[str, object]:
    """Every operator as it was given, under the key that a message would name."""
    given = {f"system.drift[{i}]" if i else "system.drift": h for i, h in enumerate(drifts)}
    for k, control in enumerate(controls):
        key = f"controls[{k}]" if isinstance(control, Drive) else f"controls[{k}].operator"
        given[key] = control
    return given | {f"system.jumps[{i}]": jump for i, jump in enumerate(jumps)}


def _constant(parts: Sequence[object], terms: Sequence[Term], controls: Sequence[object]) -> object:
    """The sum of the drift's constant parts, which is zero if there are none."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        like = terms[0][0] if terms else None
        if like is None and controls:
            _, like = drive_terms(_as_drive(controls[0], "controls[0]"))[0]
        return np.zeros((1, 1)) if like is None else like * 0
    first, *others = (as_matrix(part, "system.drift") for part in parts)
    for other in others:
        check_dimension(other, len(first), "system.drift, in a later term")
    return functools.reduce(added, others, first)


def _as_drives(controls: Sequence[object], dimension: int) -> tuple[Drive, ...]:
    if not controls:
        raise InputError("controls: give at least one control operator.")
    drives = []
    for k, control in enumerate(controls):
        drive = _as_drive(control, f"controls[{k}]")
        for name, matrix in drive_terms(drive):
            check_dimension(matrix, dimension, f"controls[{k}].{name}")
        drives.append(drive)
    return tuple(drives)


def _as_drive(control: object, key: str) -> Drive:
    key = f"{key}.operator"
    if isinstance(control, Drive):
        if not drive_terms(control):
            raise InputError(f"{key}: a control needs one of operator, squared, cos and sin.")
        return control
    return Drive(as_hermitian(liouvillians.as_hamiltonian(control, key), key, _QUADRATURES))


def _as_jumps(given: Sequence[object], dimension: int) -> tuple[Matrix, ...]:
    jumps = tuple(as_matrix(jump, f"system.jumps[{i}]") for i, jump in enumerate(given))
    for i, jump in enumerate(jumps):
        check_dimension(jump, dimension, f"system.jumps[{i}]")
    return jumps


def _as_coefficients(function: object, drives: Sequence[Drive]) -> UserFunction | None:
    if function is None:
        return None
    coefficients = UserFunction.of(function, "system.coefficients")
    for drive in drives:
        names = [name for name, _ in drive_terms(drive)]
        if names != ["operator"] or not is_direct(drive):
            raise InputError(
                "system.coefficients cannot be combined with a Drive. Give plain operators, and "
                "put the Drive's functions into `coefficients`."
            )
    return coefficients


def _listed(operators: Any, key: str) -> Sequence[Any]:
    listed = as_list(operators) if getattr(operators, "ndim", 3) == 3 else None
    row = as_list(listed[0]) if listed else None
    if listed is None or (row and np.isscalar(row[0])):  # The second is one matrix, as lists.
        raise InputError(f"{key}: give a list of operators, as in [H1], even if there is only one.")
    return listed


def _tensor_dims(dims: object, operators: dict[str, object], dimension: int) -> Dims:
    """The subsystems' dimensions, on which `dims` and the operators must agree."""
    found = factors_of(operators)
    if isinstance(dims, Mapping):
        dims = list(dims.values())
    if dims is not None:
        given = tuple(as_count(size, "system.dims", 1) for size in as_list(dims) or [dims])
        if math.prod(given) != dimension:
            raise InputError(f"system.dims: their product must be {dimension}, the dimension.")
        found = {"system.dims": given} | found
    source, agreed = next(iter(found.items()), ("", (dimension,)))
    if dims is not None and len(agreed) == 1 and len(found) > 1:
        raise InputError(
            f"system.dims: the operators have subsystems of {list(found.popitem()[1])}."
        )
    check_factors(found, agreed, source)
    return agreed
