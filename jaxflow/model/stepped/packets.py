"""A particle or a condensate on a periodic grid of points."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxflow import resources
from jaxflow.arrays import AnyArray, Scalar, checked, constant, divide, frozen, namespace
from jaxflow.compiling import Compiled
from jaxflow.dynamics.base import Frequencies, Rates
from jaxflow.dynamics.planner import strongest_transitions
from jaxflow.dynamics.stepped.splitting import Field, Splitting
from jaxflow.errors import InputError
from jaxflow.inputs import as_count, as_number, as_real, as_state
from jaxflow.model.drives import Drive
from jaxflow.model.functions import Shape, UserFunction
from jaxflow.model.grid import Samples
from jaxflow.model.stepped import eigenstates
from jaxflow.model.stepped.base import Given, Sampled, SteppedSystem, as_drives, check_arguments
from jaxflow.model.stepped.box import Box, Positions
from jaxflow.model.stepped.potentials import Potential
from jaxflow.module import checks_keywords, with_fields

PotentialLike: TypeAlias = Callable[[Positions, Array, Array], ArrayLike]


@checks_keywords
class Wavepacket(SteppedSystem):
    """i dψ/dt = [−∇²/2m + V(x, u, t) + g·|ψ|²/cell] ψ, with ħ = 1, in a periodic box.

    A ket has one entry for each point, in the order of `ravel`, and Σ|ψ|² = 1.

    Args:
        x: equally spaced points, or a tuple of up to three such axes.
        mass: one, or one for each axis.
        potential: a JAX function V(x, u, t), where u is the vector of the controls at the time t.
            With several axes, x has an array of the box's shape for each. A negative imaginary
            part absorbs.
        nonlinearity: the g of Gross and Pitaevskii, for all the atoms together.
        controls: for each one a `Drive` with its line or its `function`, or None.

    Examples:
        >>> x = np.linspace(-8, 8, 64, endpoint=False)
        >>> trap = jf.Wavepacket(x, potential=lambda x, u, t: (x - u[0]) ** 2 / 2)
        >>> energies, states = trap.eigenstates(3)
        >>> energies.round(9)
        array([0.5, 1.5, 2.5])
    """

    mass: Float[AnyArray, "*axes"]
    _box: Box = eqx.field(static=True)
    _potential: UserFunction  # of the controls and the time
    _nonlinearity: Scalar | None
    _may_absorb: bool = eqx.field(static=True)

    def __init__(
        self,
        x: ArrayLike | Sequence[ArrayLike],
        mass: ArrayLike = 1.0,
        potential: PotentialLike | None = None,
        nonlinearity: Scalar = 0.0,
        *,
        controls: Sequence[Drive | None] | None = None,
    ) -> None:
        self._box = Box.of(x)
        self.mass = _as_mass(mass, len(self._box.axes))
        check_arguments(potential, "potential", "x")
        bound = (
            potential
            if isinstance(potential, UserFunction)
            else _InBox(cast(PotentialLike, potential), self._box)
        )
        self._potential = UserFunction.of(bound, "potential")
        strength = as_number(nonlinearity, "nonlinearity")
        self._nonlinearity = None if isinstance(strength, float) and not strength else strength
        self._may_absorb = True
        self.controls = as_drives(controls)

    @property
    def x(self) -> Positions:
        """The points, or a tuple with those of each axis."""
        return self._box.as_given

    @property
    def potential(self) -> PotentialLike:
        """V(x, u, t), as it was given."""
        return self._potential.source.required("potential").function  # type: ignore[attr-defined]

    @property
    def nonlinearity(self) -> Scalar:
        """g."""
        return 0.0 if self._nonlinearity is None else self._nonlinearity

    @property
    def dims(self) -> Shape:
        """How many points each axis has."""
        return self._box.shape

    def eigenstates(
        self, count: int = 1, u: ArrayLike | None = None, t: Scalar = 0.0, *, odd: int | None = None
    ) -> tuple[Float[AnyArray, " count"], Float[AnyArray, "count d"]]:
        """The lowest energies, and their kets as rows. Any absorption is left out.

        With a nonlinearity there is the ground state alone, and its energy is the chemical
        potential. Both results have first and second derivatives.

        Args:
            u: the controls' values. By default they are zero.
            odd: an axis. The one state is then the lowest that changes its sign under a reflection
                of that axis, which the potential must allow.
        """
        count = as_count(count, "count", 1)
        if count > 1 and not (self._is_linear() and odd is None):
            raise InputError(
                "count: with a nonlinearity or with `odd`, only the lowest state is found. Give 1. "
                "For the first excited state of a symmetric trap, give odd=0."
            )
        resources.check_count(count, self.dimension, "count")
        axis = None if odd is None else as_count(odd, "odd")
        if axis is not None and axis >= len(self.dims):
            raise InputError(f"odd: the axes run from 0 to {len(self.dims) - 1}, not to {axis}.")
        controls = self._zero_controls() if u is None else as_real(u, "u").reshape(-1)
        stepper = self._traced(len(controls))._without_absorption()._stepper()
        field = _field.at_once(stepper, controls, as_number(t, "t"))
        fault = "potential: it is not finite at these controls. Soften any pole or infinite wall."
        field = checked(field, namespace(field).isfinite(constant(field)).all(), lambda: fault)
        return eigenstates.lowest(_hamiltonian(stepper, field), count, axis)

    def __repr__(self) -> str:
        kind = "" if self._is_linear() else ", with a mean field"
        return f"<Wavepacket: {self._potential.name} on {self._box!r}{kind}>"

    def _zero_controls(self) -> Samples:
        shapes = self._potential.shapes
        if shapes or self.controls:
            return np.zeros(shapes[0] if shapes else len(self.controls))
        try:
            self._traced(1)
        except InputError as error:
            raise InputError(
                f"u: if there are several controls, give it, as u=[0, 0]. {error}"
            ) from None
        return np.zeros(1)

    def _traced(self, controls: int, starts: Iterable[Given] = ()) -> Wavepacket:
        try:
            potential = self._potential.at((controls,), ())
        except InputError as error:
            x = "an array" if len(self.dims) == 1 else f"a tuple of {len(self.dims)} arrays"
            raise InputError(
                f"{error} Those are u and t, and x is {x} of shape {self.dims}."
            ) from error
        shape = potential.result.shape
        if shape not in ((), (1,), self.dims):
            raise InputError(
                f"potential: {potential.name} must return one value for each point, of the shape "
                f"{self.dims}, not {shape}."
            )
        return with_fields(self, _potential=potential)

    def _stepper(self) -> Splitting:
        masses = self.mass * np.ones(len(self.dims))
        return Splitting(
            shape=self.dims,
            kinetic=tuple(k**2 / (2 * masses[i]) for i, k in enumerate(self._box.momenta)),
            potential=self._potential,
            coupling=None if self._is_linear() else self.nonlinearity / self._box.cell,
            absorbs=self._may_absorb and self._potential.result.dtype.kind == "c",
            reads_time=self._potential.reads(1),
        )

    def _state(self, state: Given, key: str) -> Given:
        if state.shape == self.dims:
            return as_state(state.ravel(), key).reshape(self.dims)
        if state.shape not in ((self.dimension,), (self.dimension, 1), (self.dimension,) * 2):
            raise InputError(
                f"{key}: it has the shape {state.shape}, and the box has "
                f"{' × '.join(map(str, self.dims))} points. Make them agree."
            )
        state = as_state(state, key)
        if state.ndim == 2 and not self._is_linear():
            raise InputError(
                f"{key}: a density matrix with a nonlinearity is not supported: a condensate's "
                "states do not mix. Give a ket, or an ensemble whose members have their own."
            )
        return state

    def _is_linear(self) -> bool:
        return self._nonlinearity is None

    def _is_passive(self) -> bool:
        return True

    def _without_absorption(self) -> Wavepacket:
        return with_fields(self, _may_absorb=False)

    def _rates(self, controls: Sampled, times: Samples) -> Rates:
        return _half_spreads.at_once(self._without_absorption()._stepper(), controls, times)

    def _resonances(
        self, controls: Samples, time: Scalar, below: Scalar, count: int
    ) -> Frequencies:
        """Among the lowest levels, without the mean field. On a large grid, none are sought."""
        if self.dimension > eigenstates.MOST_DENSE:
            return np.zeros(0)
        stepper = self._without_absorption()._stepper()
        field, slopes = _with_slopes.at_once(stepper, controls, time)
        energies, kets = eigenstates.by_matrix(_hamiltonian(stepper, field), count + 1)
        rows = slopes.reshape(len(slopes), -1)
        strengths = sum(divide(abs(kets * row @ kets.T), abs(row).max()) for row in rows)
        return strongest_transitions(energies[:, None] - energies, strengths, below, count)

    def _restated(self) -> dict[str, object]:
        source = self._potential.source.value
        is_data = isinstance(source, _InBox) and isinstance(source.function, Potential)
        return {"potential": self.potential if is_data else self._potential}


def box_of(system: Wavepacket) -> Box:
    return system._box


@dataclass(frozen=True)
class _InBox:
    """A potential as a function of u and t. Its points are NumPy's, so NumPy may work on them."""

    function: PotentialLike
    box: Box

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, controls: Array, time: Array) -> ArrayLike:
        return self.function(self.box.mesh, controls, time)


def _as_mass(given: ArrayLike, axes: int) -> Float[AnyArray, "*axes"]:
    mass = as_real(given, "mass")
    if mass.shape not in ((), (axes,)):
        raise InputError(f"mass: give one number, or one for each of the {axes} axes.")
    return frozen(checked(mass, (constant(mass) > 0).all(), lambda: "mass: it must be above 0."))


def _hamiltonian(stepper: Splitting, field: Field) -> eigenstates.Hamiltonian:
    kinetic = reduce(lambda outer, inner: outer[..., None] + inner, stepper.kinetic)
    return eigenstates.Hamiltonian(kinetic, field, stepper.coupling)


_field = Compiled(Splitting.field)


@Compiled
def _with_slopes(stepper: Splitting, controls: Array, time: Scalar) -> tuple[Field, Field]:
    """The potential, and its derivative by each control."""
    field, along = jax.linearize(lambda u: stepper.field(u, time), controls)
    slopes = jax.vmap(along)(jnp.eye(len(controls)))
    return field, jnp.nan_to_num(slopes, posinf=0, neginf=0)


@Compiled
def _half_spreads(stepper: Splitting, controls: Array, times: Array) -> Array:
    def at(now: tuple[Array, Scalar]) -> Array:
        _, slopes = _with_slopes(stepper, *now)
        return jnp.ptp(slopes.reshape(len(slopes), -1), axis=1) / 2

    return lax.map(at, (controls, times)).max(0)
