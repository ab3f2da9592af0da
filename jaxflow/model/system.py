"""The quantum system: its Hamiltonian, how the controls enter it, and its variants."""

from __future__ import annotations

import copy
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxflow import limits
from jaxflow.arrays import Scalar, checked, constant, frozen, is_traced, namespace
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.sparse import Operator, Sparse, dense
from jaxflow.errors import InputError, Notice
from jaxflow.inputs import (
    Matrix,
    as_count,
    as_flag,
    as_hermitian,
    as_list,
    as_matrix,
    as_number,
    as_real,
    check_dimension,
)
from jaxflow.model import hamiltonians, liouvillians
from jaxflow.model.drives import ControlMap, Drive
from jaxflow.model.factors import check_factors, factors_of, note_factors, restricted_modes
from jaxflow.model.functions import Shape, UserFunction, with_functions_traced
from jaxflow.model.grid import Grid
from jaxflow.model.operators import HoldsOperators, added, compact, held, spectrum_ends
from jaxflow.module import arguments_of, checks_keywords

_QUADRATURES = "Correct it or, for a complex drive of A, use two controls: A + A† and i(A† − A)."
# What a system remembers of how it was given, on every grid and in a saved run: whether its drift
# was a "function" or a "Liouvillian", and the modes of a space of restricted excitations.
ORIGINS = ("drift_form", "restricted_modes")


@checks_keywords
class System(HoldsOperators):
    """H(t) = drift + Σ u_k(t) controls[k], with ħ = 1 and operators of shape (d, d).

    Operators may be arrays, SciPy's sparse matrices, QuTiP's objects or dynamiqs' arrays.

    With jumps C, dρ/dt = −i[H, ρ] + Σ (CρC† − ½{C†C, ρ}).

    Args:
        drift: H0. Or [H0, [H1, f], …], a `QobjEvo` or a function of time, which is taken at the
            grid's sample times. Or a Liouvillian, which is split into H0 and jumps.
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
    # The terms that depend on time. In a problem they are sampled, and `_formulas` says whether
    # functions among the `sources` gave them.
    _terms: tuple[hamiltonians.Term, ...]
    _formulas: bool = eqx.field(static=True, repr=False)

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
        controls, jumps = _listed(controls, "controls"), _listed(jumps, "system.jumps")
        constants, terms = hamiltonians.split(drift)
        operators = {
            f"system.drift{f'[{i}]' * bool(i)}": h
            for i, h in enumerate([*constants, *(h for h, _ in terms)] or [drift])
        }
        for k, control in enumerate(controls):
            operators[f"controls[{k}]" + ".operator" * (not isinstance(control, Drive))] = control
        operators |= {f"system.jumps[{i}]": jump for i, jump in enumerate(jumps)}
        is_function = bool(terms) and terms[0][0] is None
        constants, drift_jumps = _split_liouvillians(constants)
        shifts, jumps = _split_dissipators(jumps)
        jumps = drift_jumps + jumps
        terms += [(shift, 1.0) for shift in shifts]  # As terms, since no member replaces them.
        self._terms = tuple(hamiltonians.as_term(term, "system.drift") for term in terms)
        self._formulas = False
        self.drift = self._drift(self._constant(constants, controls), "system.drift")
        for operator in (h for h, _ in self._terms if h is not None):
            check_dimension(
                operator, self.dimension, "system.drift, in a term that depends on time"
            )
        self.controls = tuple(self._drive(c, f"controls[{k}]") for k, c in enumerate(controls))
        if not self.controls:
            raise InputError("controls: give at least one control operator.")
        self.jumps = tuple(as_matrix(jump, f"system.jumps[{i}]") for i, jump in enumerate(jumps))
        for i, jump in enumerate(held(self, "jumps")):
            check_dimension(jump, self.dimension, f"system.jumps[{i}]")
        self.subsystems = tuple(map(str, dims)) if isinstance(dims, Mapping) else ()
        sizes = list(dims.values()) if isinstance(dims, Mapping) else dims
        self.dims = _tensor_dims(sizes, operators, self.dimension)
        if is_function or drift_jumps:
            self.remembering(drift_form="function" if is_function else "Liouvillian")
        if modes := restricted_modes(operators.values()):
            self.remembering(restricted_modes=modes)
        self.coefficients = (
            None if coefficients is None else UserFunction.of(coefficients, "system.coefficients")
        )
        plain = all(
            held(d, "operator") is not None and len(jax.tree.leaves(d)) == 1 for d in self.controls
        )
        if self.coefficients and not plain:
            raise InputError(
                "system.coefficients cannot be combined with a Drive. Give plain operators, and "
                "put the Drive's functions into `coefficients`."
            )

    @property
    def dimension(self) -> int:
        """d, the number of levels."""
        return held(self, "drift").shape[-1]

    @property
    def is_closed(self) -> bool:
        """Whether its evolution is unitary."""
        return not (held(self, "jumps") or self.lossy)

    @property
    def has_samples(self) -> bool:
        """Whether a term of the drift was given by its samples."""
        terms = self.source("system.drift") if self._formulas else self._terms
        return any(not callable(f) and f.ndim for _, f in terms)

    @property
    def restated(self) -> dict[str, Any]:
        """The constructor's arguments that are not kept as they were given."""
        named = (
            {"dims": dict(zip(self.subsystems, self.dims, strict=True))} if self.subsystems else {}
        )
        if self._terms and self._terms[0][0] is None:
            return {"drift": self._terms[0][1], **named}
        return {"drift": [held(self, "drift"), *self._terms], **named} if self._terms else named

    def fixed(self, grid: Grid, shape: Shape) -> System:
        """With its functions traced or sampled, for a pulse of this shape."""
        traced = with_functions_traced(self, shape, (len(grid),))
        if not (self._terms or self._formulas) or self.sources.get("grid") is grid:
            return traced
        terms = self.source("system.drift") if self._formulas else self._terms
        new = copy.copy(traced)
        formulas = any(callable(f) or not f.ndim for _, f in terms)
        sampled, factors = hamiltonians.sampled(terms, grid, self.dimension)
        dims = check_factors(factors, self.dims)
        vars(new).update(
            _terms=sampled,
            _formulas=formulas,
            _sources={key: self.sources[key] for key in ORIGINS if key in self.sources},
            dims=self.dims if self.subsystems else dims,
        )
        return new.remembering(**{"system.drift": terms, "grid": grid})

    def control_map(self, grid: Grid) -> ControlMap:
        """The map from a pulse to the coefficients of the operators."""
        if self.coefficients is not None:
            self.coefficients.check_returns((len(self.controls), len(grid)))
        terms = tuple(
            (k, name) for k, drive in enumerate(self.controls) for name, _ in drive.terms()
        )
        constants = tuple(drive.time_constant for drive in self.controls)
        return ControlMap(
            self.coefficients,
            constants,
            grid.times,
            grid.widths,
            terms,
            tuple(f for _, f in self._terms),
        )

    def equation(self, ensemble: tuple[Member, ...]) -> Equation:
        """The equation of motion of every member."""
        members, d = ensemble or (Member(),), self.dimension
        terms = [
            (k, name, compact(h))
            for k, drive in enumerate(self.controls)
            for name, h in drive.terms()
        ]
        own = compact(held(self, "drift"))
        jumps = tuple(map(compact, held(self, "jumps")))
        shared = [*jumps, *(h for *_, h in terms), *(compact(h) for h, _ in self._terms)]
        replacements = [h for member in members if (h := held(member, "drift")) is not None]
        entries = sum(map(_entries, shared)) + max(
            _entries(compact(h)) for h in [own, *replacements]
        )
        limits.check_memory(
            100.0 * len(members) * entries,
            f"A system of dimension {d:,}",
            "Use fewer levels or ensemble members.",
        )
        variants = [
            self._variant(own, member, f"ensemble[{i}]") for i, member in enumerate(members)
        ]
        drifts, scales = zip(*variants, strict=True)
        factors = namespace(scales).array(scales)[..., None, None]
        operators = [h * factors[:, k] ** (2 if name == "squared" else 1) for k, name, h in terms]
        operators += [compact(h) * np.ones((len(members), 1, 1)) for h, _ in self._terms]
        return Equation.of([_stacked(drifts), *operators], jumps, self.lossy)

    def _constant(self, parts: list[Any], controls: Sequence[Any]) -> Any:
        """The sum of the drift's constant parts, which is zero if there are none."""
        if len(parts) == 1:
            return parts[0]
        if not parts:
            like = self._terms[0][0] if self._terms else None
            if like is None and controls:
                like = _as_drive(controls[0], "controls[0]").terms()[0][1]
            return np.zeros((1, 1)) if like is None else like * 0
        first, *others = (as_matrix(part, "system.drift") for part in parts)
        for other in others:
            check_dimension(other, len(first), "system.drift, in a later term")
        return functools.reduce(added, others, first)

    def _variant(self, drift: Operator, member: Member, key: str) -> tuple[Operator, Any]:
        check_factors(factors_of({key: member}), self.dims)
        if held(member, "drift") is not None:
            drift = compact(self._drift(held(member, "drift"), f"{key}.drift"))
            check_dimension(drift, self.dimension, f"{key}.drift")
            if not member.sources.get("from_system"):  # Made from `system.drift` by the package.
                self._check_replaceable(drift, f"{key}.drift")
        if np.shape(member.control_scale) not in ((), (len(self.controls),)):
            raise InputError(
                f"{key}.control_scale: give one number, or one for each of the "
                f"{len(self.controls)} controls."
            )
        return drift, member.control_scale * np.ones(len(self.controls))

    def _check_replaceable(self, drift: Operator, key: str) -> None:
        """Speak up where `system.drift` need not be what the user takes for the drift."""
        form = self.sources.get("drift_form")
        if form == "function":
            raise InputError(
                f"{key}: the system's drift is one function, so it has no constant part to "
                "replace. Write it as [H0, [H1, f]]."
            )
        if form != "Liouvillian" or is_traced(self, drift):
            return
        if liouvillians.could_be_a_trace(dense(drift) - self.drift, self.jumps):
            notice = (
                f"{key}: the system's drift is a Liouvillian, which does not tell its Hamiltonian "
                "from the traces of its jumps. The member replaces both, which is wrong if a jump "
                "is like a + α. To be sure, give the system H as its drift, and the decay as jumps."
            )
            warnings.warn(notice, Notice, 2)

    def _drift(self, value: Any, key: str) -> Matrix:
        """A drift that this system may have: Hermitian or, if lossy, without gain."""
        if not self.lossy:
            return as_hermitian(value, key, "Correct it, or set lossy = true if it models loss.")
        known = jax.tree.map(constant, drift := as_matrix(value, key))
        loss = (known + known.conj().mT * -1) * -0.5j
        gain = spectrum_ends(compact(loss))[1]
        fault = "its anti-Hermitian part amplifies the state"
        cure = "Loss at the rate γ is written −iγ/2."
        valid = gain <= 1e-12 * abs(jax.tree.leaves(known)[0]).max(initial=0)
        factor = checked(1, valid, lambda: f"{key}: {fault} (rate {2 * gain:.3g}). {cure}")
        return jax.tree.map(frozen, drift * factor)

    def _drive(self, control: Any, key: str) -> Drive:
        for name, matrix in (control := _as_drive(control, key)).terms():
            check_dimension(matrix, self.dimension, f"{key}.{name}")
        return control


@checks_keywords
class Member(HoldsOperators):
    """One member of an ensemble: the system with another drift or drive amplitude.

    J = Σ weight·J(member) / Σ weight. `control_scale` is one number or one per control; it
    multiplies the control's operators, and a `squared` term twice.

    Examples:
        >>> errors = [jf.Member(control_scale=scale) for scale in (0.95, 1, 1.05)]
        >>> len(jf.load_problem("two-level").replace(ensemble=errors).ensemble)
        3
    """

    control_scale: Float[Any, "*controls"]
    drift: Matrix | None
    weight: Scalar

    def __init__(
        self, *, control_scale: Any = 1.0, drift: Any = None, weight: Scalar = 1.0
    ) -> None:
        self.control_scale = frozen(as_real(control_scale, "control_scale"))
        self.drift = None if drift is None else as_matrix(drift, "drift")
        self.weight = as_number(weight, "weight", at_least=0)
        note_factors(self, {"drift": drift})


def shares(ensemble: tuple[Member, ...]) -> Float[Any, " members"]:
    """The members' weights, scaled to sum to 1."""
    weights = [member.weight for member in ensemble] or [1.0]
    total = sum(weights)
    total = checked(total, total > 0, lambda: "ensemble: every weight is zero. Make one positive.")
    return namespace(weights).array(weights) / total


def without_decay(part: Any) -> Any:
    """A system or a member with no jumps, and with the Hermitian part of its drift."""
    arguments: dict[str, Any] = arguments_of(part) | (
        {"jumps": (), "lossy": False} if isinstance(part, System) else {}
    )
    if (drift := held(part, "drift")) is not None:
        terms = arguments["drift"][1:] if isinstance(arguments["drift"], list) else []
        arguments["drift"] = (
            [(drift + drift.conj().mT) * 0.5, *terms] if terms else (drift + drift.conj().mT) * 0.5
        )
    return type(part)(**arguments)


def member_index(ensemble: tuple[Member, ...], member: int) -> int:
    """A member's number, checked. Without an ensemble the system itself is number 0."""
    if (member := as_count(member, "member")) > (last := max(0, len(ensemble) - 1)):
        raise InputError(f"member: there is no member {member}; they run from 0 to {last}.")
    return member


def _as_drive(control: Any, key: str) -> Drive:
    if isinstance(control, Drive):
        return control
    operator = liouvillians.as_hamiltonian(control, key := f"{key}.operator")
    return Drive(as_hermitian(operator, key, _QUADRATURES))


def _split_liouvillians(parts: list[Any]) -> tuple[list[Any], list[Matrix]]:
    """The drift's constant parts as Hamiltonians, and the jumps of any Liouvillians among them."""
    plain: list[Any] = []
    jumps: list[Matrix] = []
    for part in parts:
        if liouvillians.is_superoperator(part):
            form = liouvillians.lindblad_form(part, "system.drift")
            plain.append(form.hamiltonian)
            jumps += form.jumps
        else:
            plain.append(part)
    return plain, jumps


def _split_dissipators(given: Sequence[Any]) -> tuple[list[Matrix], list[Any]]:
    """The Hamiltonians in superoperators that no jump can stand for, and all the jumps."""
    shifts: list[Matrix] = []
    jumps: list[Any] = []
    for jump in given:
        if liouvillians.is_superoperator(jump):
            form = liouvillians.lindblad_form(jump, "system.jumps").as_dissipator()
            jumps += form.jumps
            if form.hamiltonian.any():
                shifts.append(form.hamiltonian)
        else:
            jumps.append(jump)
    return shifts, jumps


def _entries(operator: Operator) -> int:
    return operator.values.size if isinstance(operator, Sparse) else operator.size


def _stacked(drifts: Any) -> Operator:
    if all(isinstance(drift, Sparse) for drift in drifts):
        return Sparse.stack(drifts)
    return namespace(drifts).array([dense(drift) for drift in drifts])


def _listed(operators: Any, key: str) -> Sequence[Any]:
    listed = as_list(operators) if getattr(operators, "ndim", 3) == 3 else None
    row = as_list(listed[0]) if listed else None
    if listed is None or (row and np.isscalar(row[0])):  # The second is one matrix, as lists.
        raise InputError(f"{key}: give a list of operators, as in [H1], even if there is only one.")
    return listed


def _tensor_dims(dims: object, operators: dict[str, Any], dimension: int) -> tuple[int, ...]:
    """The subsystems' dimensions, on which `dims` and the operators must agree."""
    found = factors_of(operators)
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
