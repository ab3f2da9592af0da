"""The quantum system: its Hamiltonian, how the controls enter it, and its variants."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from jaxflow.errors import InputError
from jaxflow.model.convert import (
    as_count,
    as_flag,
    as_hermitian,
    as_list,
    as_matrix,
    as_number,
    as_real,
    check_dimension,
    frozen,
    is_qobj,
)
from jaxflow.model.functions import UserFunction
from jaxflow.model.keywords import checks_keywords

Matrix = Complex[np.ndarray, "d d"]

_QUADRATURES = "Correct it or, for a complex drive of A, use two controls: A + A† and i(A† − A)."


@checks_keywords
class Drive(eqx.Module):
    """One control u that adds u·operator + u²·squared + cos(u)·cos + sin(u)·sin to H.

    With `time_constant`, u first passes a first-order low-pass filter that starts at zero.
    """

    operator: Matrix | None
    squared: Matrix | None
    cos: Matrix | None
    sin: Matrix | None
    time_constant: float | None

    def __init__(
        self,
        operator: Any = None,
        *,
        squared: Any = None,
        cos: Any = None,
        sin: Any = None,
        time_constant: float | None = None,
    ) -> None:
        def checked(matrix: Any, key: str) -> Matrix | None:
            return None if matrix is None else as_hermitian(matrix, key)

        self.operator, self.squared = checked(operator, "operator"), checked(squared, "squared")
        self.cos, self.sin = checked(cos, "cos"), checked(sin, "sin")
        if time_constant is not None:
            time_constant = as_number(time_constant, "time_constant", above=0)
        self.time_constant = time_constant
        if not self.terms():
            raise InputError("operator: a control needs one of operator, squared, cos and sin.")

    def terms(self) -> list[tuple[str, Matrix]]:
        """The operators that are present, each with the name of its function of u."""
        named = [(name, getattr(self, name)) for name in ("operator", "squared", "cos", "sin")]
        return [(name, matrix) for name, matrix in named if matrix is not None]


@checks_keywords
class System(eqx.Module):
    """H(t) = drift + Σ u_k(t) controls[k], with ħ = 1.

    Args:
        drift: H0.
        controls: one Hermitian operator, or one `Drive`, for each control.
        jumps: Lindblad operators, each including the square root of its rate.
        lossy: allow a non-Hermitian drift, whose anti-Hermitian part removes population.
        coefficients: a JAX function of the pulse, shaped (controls, slots), and the sample times.
            It returns what multiplies each operator in `controls`, shaped (operators, slots).
        dims: the dimensions of the subsystems, for `Solution.to_qutip`. QuTiP objects bring theirs.
    """

    drift: Matrix
    controls: tuple[Drive, ...]
    jumps: tuple[Matrix, ...]
    lossy: bool
    coefficients: UserFunction | None
    dims: tuple[int, ...]

    def __init__(
        self,
        drift: Any,
        controls: Sequence[Any],
        *,
        jumps: Sequence[Any] = (),
        lossy: bool = False,
        coefficients: Callable[..., Any] | None = None,
        dims: Sequence[int] | None = None,
    ) -> None:
        self.lossy = as_flag(lossy, "system.lossy")
        self.drift = self.checked_drift(drift, "system.drift")
        controls, jumps = _listed(controls, "controls"), _listed(jumps, "system.jumps")
        self.controls = tuple(self._drive(c, f"controls[{k}]") for k, c in enumerate(controls))
        if not self.controls:
            raise InputError("controls: give at least one control operator.")
        self.jumps = tuple(as_matrix(jump, f"system.jumps[{i}]") for i, jump in enumerate(jumps))
        for i, jump in enumerate(self.jumps):
            check_dimension(jump, self.dimension, f"system.jumps[{i}]")
        operators = {"system.drift": drift}
        operators |= {f"controls[{k}].operator": control for k, control in enumerate(controls)}
        operators |= {f"system.jumps[{i}]": jump for i, jump in enumerate(jumps)}
        self.dims = _tensor_dims(dims, operators, self.dimension)
        self.coefficients = (
            None if coefficients is None else UserFunction.of(coefficients, "system.coefficients")
        )
        if self.coefficients and not self.is_plain:
            raise InputError(
                "system.coefficients cannot be combined with a Drive. Give plain operators, and "
                "put the Drive's functions into `coefficients`."
            )

    @property
    def dimension(self) -> int:
        return len(self.drift)

    @property
    def is_plain(self) -> bool:
        """Whether every control is a bare operator."""
        return all(
            [name for name, _ in drive.terms()] == ["operator"] and drive.time_constant is None
            for drive in self.controls
        )

    def checked_drift(self, value: Any, key: str) -> Matrix:
        """A drift that this system may have: Hermitian or, if lossy, without gain."""
        if not self.lossy:
            return as_hermitian(value, key, "Correct it, or set lossy = true if it models loss.")
        drift = as_matrix(value, key)
        gain = np.linalg.eigvalsh((drift - drift.conj().T) / 2j)[-1]
        if gain > 1e-12 * np.abs(drift).max():
            raise InputError(
                f"{key}: its anti-Hermitian part amplifies the state (rate {2 * gain:.3g}). "
                "Loss at the rate γ is written −iγ/2."
            )
        return drift

    def hamiltonians(self, member: Member, key: str) -> Complex[np.ndarray, "1+operators d d"]:
        """The drift and every control term of one member of an ensemble."""
        drift = self.drift
        if member.drift is not None:
            drift = self.checked_drift(member.drift, f"{key}.drift")
            check_dimension(drift, self.dimension, f"{key}.drift")
        if member.control_scale.shape not in ((), (len(self.controls),)):
            raise InputError(
                f"{key}.control_scale: give one number, or one for each of the "
                f"{len(self.controls)} controls."
            )
        scales = np.broadcast_to(member.control_scale, len(self.controls))
        terms = [
            matrix * scale ** (2 if name == "squared" else 1)
            for drive, scale in zip(self.controls, scales, strict=True)
            for name, matrix in drive.terms()
        ]
        return np.array([drift, *terms])

    def _drive(self, control: Any, key: str) -> Drive:
        if not isinstance(control, Drive):
            control = Drive(as_hermitian(control, f"{key}.operator", _QUADRATURES))
        for name, matrix in control.terms():
            check_dimension(matrix, self.dimension, f"{key}.{name}")
        return control


@checks_keywords
class Member(eqx.Module):
    """One member of an ensemble: the system with another drift or drive amplitude.

    J is the weighted mean over the members. `control_scale` is one number or one per control; it
    multiplies the control's operators, and a `squared` term twice.
    """

    control_scale: Float[np.ndarray, "*controls"]
    drift: Matrix | None
    weight: float

    def __init__(self, *, control_scale: Any = 1.0, drift: Any = None, weight: float = 1.0) -> None:
        self.control_scale = frozen(as_real(control_scale, "control_scale"))
        self.drift = None if drift is None else as_matrix(drift, "drift")
        self.weight = as_number(weight, "weight", at_least=0)


def _listed(operators: Any, key: str) -> Sequence[Any]:
    listed = as_list(operators) if getattr(operators, "ndim", 3) == 3 else None
    row = as_list(listed[0]) if listed else None
    if listed is None or (row and np.isscalar(row[0])):  # The second is one matrix, as lists.
        raise InputError(f"{key}: give a list of operators, as in [H1], even if there is only one.")
    return listed


def _tensor_dims(dims: object, operators: dict[str, Any], dimension: int) -> tuple[int, ...]:
    """The subsystems' dimensions, on which `dims` and all composite QuTiP operators must agree."""
    found = {key: tuple(op.dims[0]) for key, op in operators.items() if is_qobj(op)}
    found = {key: sizes for key, sizes in found.items() if len(sizes) > 1}
    if dims is not None:
        given = tuple(as_count(size, "system.dims", 1) for size in as_list(dims) or [dims])
        if math.prod(given) != dimension:
            raise InputError(f"system.dims: their product must be {dimension}, the dimension.")
        found = {"system.dims": given} | found
    source, agreed = next(iter(found.items()), ("", (dimension,)))
    for key, sizes in found.items():
        if sizes != agreed:
            raise InputError(
                f"{key}: its subsystems have dimensions {list(sizes)}, but {source} has "
                f"{list(agreed)}. Build every tensor product in the same order."
            )
    return agreed
