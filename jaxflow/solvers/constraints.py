"""The constraints of a nonlinear program, as dense rows over the flattened pulse."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxflow.arrays import constant, divide, joined, namespace, select
from jaxflow.compiling import Compiled
from jaxflow.module import Module

# NumPy's arrays or JAX's.
Vector = Float[Any, " values"]
Rows = Float[Any, "rows values"]
Column = Float[Any, " rows"]
Square = Float[Any, "rows rows"]

# Singular values of unit rows: below the first is round-off, above the second no trouble.
_DEPENDENT, _SOUND = 1e-14, 1e-4


class Constraints(Module):
    """lower ≤ h(u) ≤ upper, where h(u) = (linear + quadratic·u)·u, or a function from some row on.

    Attributes:
        floor: a pulse too weak to matter, which gives a row a size where the pulse vanishes.
        names: those of the first rows, which are the user's. Any others are the solver's own.
        inequalities: how many rows may be.
        affine: the rows that are linear equalities.
        propagates: whether a function needs a propagation.
        mixing: M and its inverse, if the named rows are M times the ones that were stated.
    """

    linear: Rows
    quadratic: Rows
    functions: dict[int, Any]
    lower: Column
    upper: Column
    floor: Vector
    names: tuple[str, ...] = eqx.field(static=True)
    inequalities: int = eqx.field(static=True)
    affine: tuple[int, ...] = eqx.field(static=True)
    propagates: bool = eqx.field(static=True, default=False)
    mixing: tuple[Square, Square] | None = None

    @property
    def equalities(self) -> bool:
        """Whether all rows are."""
        return not self.inequalities

    def values(self, pulse: Vector) -> Column:
        """h alone, in JAX."""
        h = jax.numpy.asarray(_dot(self.linear + self.quadratic * pulse, pulse))
        for i, function in self.functions.items():
            values = function(pulse).ravel()
            h = h.at[i : i + len(values)].set(values)
        return h

    def linearise(self, pulse: Vector) -> tuple[Column, Rows]:
        """h and its Jacobian."""
        scaled = self.quadratic * pulse
        h, jacobian = _dot(self.linear + scaled, pulse), self.linear + 2 * scaled
        for first, function in self.functions.items():
            value, gradient = linearised(function, pulse)
            i = slice(first, first + len(value))
            if namespace(h) is np and not isinstance(value, jax.core.Tracer):
                h[i], jacobian[i] = value, gradient
            else:
                h, jacobian = jax.numpy.asarray(h), jax.numpy.asarray(jacobian)
                h, jacobian = h.at[i].set(value), jacobian.at[i].set(gradient)
        return h, jacobian

    def finite(self, pulse: Vector) -> Bool[Array, ""]:
        """Whether h and its Jacobian are. Only a function's can be infinite where h is not."""
        h, jacobian = self.linearise(pulse)
        return jax.numpy.isfinite(h.sum() + (jacobian.sum() if self.functions else 0))

    def drifts(self, pulse: Vector, h: Column, jacobian: Rows) -> Column:
        """Each row's signed violation, relative to its scale."""
        return (h - self.nearest(h)) / self.scales(pulse, h, jacobian)

    def nearest(self, h: Column) -> Column:
        """The allowed values nearest to h, with the right derivative for an equality too."""
        xp = namespace(h, self.lower, self.upper)
        return xp.where(h <= self.lower, self.lower, xp.where(h < self.upper, h, self.upper))

    def scales(self, pulse: Vector, h: Column, jacobian: Rows) -> Column:
        """What each row's error is relative to: its target or, if that is next to 0, its size."""
        # Σ|u ∂h/∂u| is the size of the terms that cancel in h, so it sets the round-off.
        nearest, size = self.nearest(h), _dot(abs(jacobian), abs(pulse) + self.floor)
        xp = namespace(nearest, size)
        scale = xp.where(
            nearest == 0,
            xp.maximum(size, abs(h)),
            xp.maximum(abs(nearest), 1e-2 * (size - 2 * abs(h))),
        )
        return xp.where(scale > 0, scale, 1)

    def joined(self, other: Constraints) -> Constraints:
        """These constraints, and the rows of another without their names."""
        count = len(self.lower)
        arrays = ("linear", "quadratic", "lower", "upper")
        return replace(
            self,
            **{key: joined(getattr(self, key), getattr(other, key)) for key in arrays},
            functions=self.functions | {count + i: f for i, f in other.functions.items()},
            inequalities=self.inequalities + other.inequalities,
            propagates=self.propagates or other.propagates,
        )

    def orthonormalised(self, scaled: Rows, start: Vector) -> Constraints:
        """The same constraints, with nearly dependent linear equalities made orthonormal.

        A Gram matrix squares their condition number, and would lose those of a notch of close
        spectral nulls. `scaled` is the linear part in the solver's coordinates.
        """
        chosen, index = np.eye(len(self.lower))[:, self.affine], np.array(self.affine)
        rows, targets = constant(scaled[index]), self.lower[index]
        ends = constant(
            namespace(self, start).stack([targets, targets - self.linear[index] @ start])
        )
        xp = namespace(rows)
        sizes = xp.linalg.norm(rows, axis=1)
        sizes = xp.where(sizes > 0, sizes, 1)
        units = xp.pad(rows / sizes[:, None], [(0, 0), (0, max(0, len(rows) - rows.shape[1]))])
        turns, values, _ = xp.linalg.svd(units, full_matrices=False)
        values = values * (values > _DEPENDENT)
        # Rows that contradict each other must stay, so that they are named.
        unmet = abs(ends / sizes @ turns * (values == 0)).max()
        sound = ~((values > 0) & (values <= _SOUND)).any()
        if not isinstance(sound, jax.core.Tracer) and sound:
            return self
        stays = sound | (unmet > 1e-13 * (1 + abs(ends / sizes).max()))
        blocks = divide(turns, values).T / sizes, sizes[:, None] * turns * values
        blocks = select(stays, (np.eye(len(rows)),) * 2, blocks)
        mixed, xp = chosen.any(1), namespace(self, blocks)
        forth, back = (np.diag(~mixed) + chosen @ block @ chosen.T for block in blocks)
        targets = chosen @ blocks[0] @ targets
        lower, upper = (xp.where(mixed, targets, end) for end in (self.lower, self.upper))
        return replace(
            self, linear=forth @ self.linear, lower=lower, upper=upper, mixing=(forth, back)
        )

    def stated_multipliers(self, multipliers: Column) -> Column:
        """dJ/d(target) of the named rows, as they were stated."""
        named = multipliers[: len(self.names)]
        return named if self.mixing is None else named @ self.mixing[0]


def _dot(rows: Rows, pulse: Vector) -> Column:
    # XLA's product is several times faster than its sum. But a sum is pairwise, which very long
    # rows need for accuracy, and in NumPy it wakes no BLAS threads to compete with XLA's.
    if isinstance(rows, np.ndarray) or len(pulse) > 2**15:
        return (rows * pulse).sum(1)
    return rows @ pulse


@Compiled
def linearised(function: Any, pulse: Array) -> tuple[Array, Array]:
    """A function's values and Jacobian: its own if it has one, or by a reverse pass for each."""
    if hasattr(function, "linearise"):
        return function.linearise(pulse)
    values, pull = jax.vjp(lambda u: function(u).ravel(), pulse)
    if len(values) == 1:
        return values, pull(jax.numpy.ones(1))[0][None]
    return values, jax.vmap(pull)(jax.numpy.eye(len(values)))[0]
