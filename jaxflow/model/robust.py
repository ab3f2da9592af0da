"""Robustness as a constraint: the final states do not move with an error in the system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow import limits
from jaxflow.arrays import divide, namespace, orthonormal, root
from jaxflow.compiling import Compiled
from jaxflow.dynamics import perturbation
from jaxflow.dynamics.batched import Batched
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.sparse import dense
from jaxflow.errors import InputError
from jaxflow.inputs import State, as_count, as_flag, as_hermitian, check_dimension
from jaxflow.model.constraints import AbstractConstraint, Controls, Names, Row, chosen
from jaxflow.model.drives import ControlMap
from jaxflow.model.equations import control_map_of
from jaxflow.model.factors import note_factors
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective, initial_states, terms_of
from jaxflow.model.operators import HoldsOperators, gives_arrays, held
from jaxflow.model.system import System, is_closed
from jaxflow.module import Module, checks_keywords
from jaxflow.solvers.constraints import Column, Rows, Vector

# Exponents and their slopes, which are pure numbers, are round-off below this.
_NOISE = 1e-13


@checks_keywords
@gives_arrays("drift")
class Robust(AbstractConstraint, HoldsOperators):
    """The final states do not change with an error of strength ε, up to a global phase.

    ∂ᵏψ(T)/∂εᵏ is held along ψ(T) for k up to `order`, so the error in J grows as ε⁴ or as ε⁶. The
    states are the objective's. Those of one gate share their phase, even if J leaves phases free.

    Args:
        drift: a Hermitian operator of shape (d, d), for the error H → H + ε·drift. Its size does
            not matter.
        control_scale: True, for the error that multiplies the controls' operators by 1 + ε.
        control: the controls that share that error. By default all.
        order: 1 or 2.
        name: its label in results.

    Examples:
        >>> x, y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
        >>> problem = jf.Problem(
        ...     system=jf.System(np.zeros((2, 2)), [x / 2, y / 2]),
        ...     grid=jf.Grid.slots(0, 10, 40),
        ...     objective=jf.StateTransfer([1, 0], [0, 1]),
        ...     constraints=[jf.Robust(drift=np.diag([1, -1]))],
        ...     guess=[0.5, np.cos],
        ... )
        >>> solution = jf.solve(problem)
        >>> print(f"{solution.objective:.8f}", solution.constraint("robust").value < 1e-12)
        1.00000000 True
    """

    kind: ClassVar[str] = "robust"

    drift: Complex[Any, "d d"] | None
    control_scale: bool = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        drift: Any = None,
        control_scale: bool = False,
        control: Controls = None,
        order: int = 1,
        name: str | None = None,
    ) -> None:
        self.drift = None if drift is None else as_hermitian(drift, "drift")
        self.control_scale = as_flag(control_scale, "control_scale")
        self.control, self.order, self.name = control, as_count(order, "order", 1), name
        note_factors(self, {"drift": drift})
        if drift is None and not self.control_scale:
            raise InputError("drift: give the error's operator, or set control_scale to true.")
        if control is not None and not self.control_scale:
            raise InputError("control: it says whose scale is in error. Set control_scale to true.")
        if self.order > 2:
            raise InputError(f"order: give 1 or 2, not {self.order}.")

    def errors(self, names: Names) -> dict[str, Error]:
        drift = held(self, "drift")
        errors = {} if drift is None else {"drift": Error(drift, (), self.order)}
        if self.control_scale:
            scaled = None if self.control is None else chosen(self.control, names)
            whose = ", ".join(names[k] for k in scaled or ())
            errors[f"scale of {whose or 'the controls'}"] = Error(None, scaled, self.order)
        return errors

    def rows(self, grid: Grid, names: Names) -> list[Row]:
        alone = len(errors := self.errors(names)) == 1 and self.name
        return [
            Row(alone or f"{self.label(names)}({key})", (), None, function=error, size=0)
            for key, error in errors.items()
        ]

    def label(self, names: Names) -> str:
        return self.name or self.kind


class Error(NamedTuple):
    """One error, before it meets a system. `scaled` is None for all the controls."""

    drift: Any
    scaled: tuple[int, ...] | None
    order: int

    def operators(self, system: Any) -> Sequence[int]:
        """The places among the system's `controls` whose scale is in error."""
        if self.scaled is not None and system.coefficients is not None:
            raise InputError("control: with `coefficients`, no operator belongs to one control.")
        return range(len(system.controls)) if self.scaled is None else self.scaled


class Sensitivity(Module):
    """The parts of K₁ and K₂ that move the states, for W = W₀ exp(εK₁ + ε²K₂) and each member.

    Attributes:
        moving: orthonormal columns that span those parts.
        norms: of the drift and of each operator.
    """

    controls: ControlMap
    propagators: Batched
    moving: Float[Any, "d*d parts"]
    norms: Float[Any, " 1+operators"]
    size: int = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, error: Error, system: System | None, equation: Any, goal: Objective, grid: Grid
    ) -> Sensitivity:
        if system is None or not is_closed(system):
            raise InputError(
                "Robust needs a closed system: no pulse keeps decay from changing with an error. "
                "Leave out the jumps or the loss, or use an ensemble."
            )
        d, members = system.dimension, len(equation.norms)
        needed = 100.0 * members * len(grid) * len(equation.terms) * ((1 + error.order) * d) ** 2
        limits.check_memory(needed, f"Robust on {d:,} levels", "Use fewer, or an ensemble.")
        moving = _moving([initial_states(part, d) for _, part in terms_of(goal)], d)
        controls = control_map_of(system, grid)
        series = _series(error, system, equation, grid)
        propagators = perturbation.perturbed(series, grid.widths)
        size = members * error.order * moving.shape[1]
        return cls(controls, propagators, moving, equation.norms.max(0), size, d)

    def __call__(self, pulse: Vector) -> Column:
        return _values(self, pulse)

    def linearise(self, pulse: Vector) -> tuple[Column, Rows]:
        """The values and their Jacobian."""
        coefficients, pull = jax.vjp(self._coefficients, pulse)
        values, slopes = self._each(perturbation.linearised_exponents, coefficients)
        slopes = jnp.moveaxis(slopes, (1, 2), (3, 4))
        # Where no pulse can feel the error, round-off must not pass for a constraint.
        angles = self.controls.widths[:, None] * self.norms[1:]
        felt = (abs(slopes) > _NOISE * angles).any((2, 3, 4)) | (abs(values) > _NOISE).any(2)
        rows = (slopes * felt[..., None, None, None]).reshape(-1, *coefficients.shape)
        return (values * felt[..., None]).ravel(), jax.vmap(pull)(rows)[0]

    def _coefficients(self, pulse: Vector) -> Array:
        return self.controls(pulse.reshape(-1, len(self.controls.widths)))

    def _each(self, function: Callable[..., Any], coefficients: Array) -> Any:
        def member(propagator: Batched) -> Any:
            found = function(propagator, coefficients, self.controls.widths, self.dimension)
            return jax.tree.map(lambda exponents: exponents @ self.moving, found)

        return lax.map(member, self.propagators)


@Compiled
def _values(sensitivity: Sensitivity, pulse: Vector) -> Column:
    return sensitivity._each(perturbation.exponents, sensitivity._coefficients(pulse)).ravel()


def _series(error: Error, system: System, equation: Equation, grid: Grid) -> list[Any]:
    """H, H₁ and H₂. An error in the drift gets a size that turns the states by about a radian."""
    terms, powers = equation.hamiltonians, np.zeros((len(equation.terms), 1, 1))
    if error.drift is not None:
        check_dimension(error.drift, d := equation.dimension, "drift")
        drift = dense(error.drift)
        change = drift - np.eye(d) * drift.trace() / d
        size = root((change.real**2 + change.imag**2).sum()) * grid.duration
        powers[0] = 1
        return [terms, 0 * terms + powers * divide(change, size), 0 * terms][: 1 + error.order]
    for i, (k, name) in enumerate(control_map_of(system, grid).terms, 1):
        powers[i] = (k in error.operators(system)) * (2 if name == "squared" else 1)
    return [terms, powers * terms, (powers == 2) * terms][: 1 + error.order]


def _moving(starts: list[Sequence[State]], d: int) -> Float[Any, "d*d parts"]:
    """The parts of Re K + Im K that change any term's states, other than by one common phase."""
    conditions = sum(state.size for states in starts for state in states)
    needed = 200.0 * conditions * d * d
    limits.check_memory(needed, f"Robust on {d:,} levels", "Use fewer, or an ensemble.")
    xp, forms = namespace(starts), []  # Each condition is Σ form·K = 0.
    for states in starts:
        if kets := [state for state in states if state.ndim == 1]:
            rows = xp.stack(kets)
            phase = rows.conj().T @ rows / len(kets)
            forms += [xp.einsum("ij,ak->aijk", np.eye(d), rows) - rows[..., None, None] * phase]
        for rho in (state for state in states if state.ndim == 2):  # K must commute with it.
            forms += [xp.kron(np.eye(d), rho.T) - xp.kron(rho, np.eye(d))]
    if not forms:
        raise InputError("Robust keeps the objective's final states, and this one has no states.")
    form = xp.concatenate([x.reshape(-1, d, d) for x in forms])
    real = ((1 + 1j) * form + (1j - 1) * form.mT).reshape(-1, d * d) / 2
    columns = orthonormal(xp.concatenate([real.real, real.imag]).T, atol=1e-8)
    # A symmetry can make some parts vanish for every pulse. Mixed, they are only dependent rows.
    count = columns.shape[1]
    return columns @ np.linalg.qr(np.random.default_rng(0).normal(size=(count, count)))[0]
