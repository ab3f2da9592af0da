"""The Jacobian of residuals: by passes in either direction, or from one sweep of a unitary."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxflow.arrays import Scalar
from jaxflow.dynamics.base import PASSES, Ensemble, Jacobian, Measure, Shares
from jaxflow.dynamics.series import States, paired, product, unpaired

Residuals = Float[Array, " residuals"]
Columns = Float[Array, "residuals changes"]
Changes = Complex[Array, "*changes states d"]
Whole = Complex[Array, "d d"]

# Up to this many real numbers in the states, the residuals' derivative by them is found as a matrix
# if it serves twice as many changes. One product is then faster than taking each change through.
_TABULATED = 128


def by_reverse_passes(
    pullback: Callable[[Residuals], tuple[Array]], count: int
) -> Float[Array, "count values"]:
    """A Jacobian of so many rows, by one pass for each."""
    if count <= PASSES:
        return jax.vmap(pullback)(jnp.eye(count))[0]

    def row(index: Array) -> Array:
        return pullback(jax.nn.one_hot(index, count))[0]  # A whole identity may not fit.

    return lax.map(row, jnp.arange(count), batch_size=_batch_for(count))


def by_forward_passes(
    pushforward: Callable[[Array], Residuals], count: int
) -> Float[Array, "residuals count"]:
    """A Jacobian of so many columns, by one pass for each."""

    def column(index: Array) -> Residuals:
        return pushforward(jax.nn.one_hot(index, count))

    return lax.map(column, jnp.arange(count), batch_size=_batch_for(count)).T


def _batch_for(count: int) -> int:
    """A batch that left some over would be compiled twice."""
    return max(n for n in range(1, PASSES + 1) if count % n == 0)


class Sweep(NamedTuple):
    """What one sweep of the identity gives, as `propagate.jacobian` explains.

    Attributes:
        whole: each member's propagator from start to end.
        changes: what each direction in each step does to the states, taken back to the start.
    """

    final: Ensemble
    whole: Complex[Array, "members d d"]
    changes: Complex[Array, "members steps directions states d"]

    def jacobian(self, measure: Measure, shares: Shares) -> Jacobian:
        """With one row for each residual of each member."""
        of_members = jax.vmap(partial(_linearised, measure))
        residuals, rows, totals = of_members(shares, self.final, self.whole, self._by_direction)
        return Jacobian(residuals.ravel(), None, self._by_step(rows), totals)

    def factored_jacobian(self, measure: Measure, initial: States) -> Jacobian:
        """For one member, whose `changes` are those of a whole basis.

        Each is then an anti-Hermitian A, which is known by the d² real numbers Re A + Im A.
        """
        d = self.whole.shape[-1]
        units = jnp.eye(d * d).reshape(-1, d, d)
        generators = lax.complex(units - units.mT, units + units.mT) / 2
        changes = product(initial[None], generators)
        residuals, left, total = _linearised(measure, 1.0, self.final[0], self.whole[0], changes)
        right = (self._by_direction.real + self._by_direction.imag).reshape(-1, d * d).T
        return Jacobian(residuals, left, self._by_step(right), total[None])

    @property
    def _by_direction(self) -> Complex[Array, "members directions steps states d"]:
        """In the order of the samples, which spares the Jacobian a slow transposition."""
        return self.changes.swapaxes(1, 2)

    def _by_step(self, rows: Array) -> Float[Array, "rows steps directions"]:
        return rows.reshape(-1, *self._by_direction.shape[1:3]).mT


def _linearised(
    measure: Measure, share: Scalar, final: States, whole: Whole, changes: Changes
) -> tuple[Residuals, Columns, Scalar]:
    """One member's residuals, what each change of its initial states does to them, and its J."""
    residuals, along, total = jax.linearize(partial(measure, share), final, has_aux=True)
    columns = _images(lambda change: along(product(change, whole)), changes, final.shape)
    return residuals, columns, total


def _images(
    linear: Callable[[States], Residuals], changes: Changes, shape: tuple[int, ...]
) -> Columns:
    """A real-linear function of each change of the states."""
    of_each = jax.vmap(linear, out_axes=1)
    reals = 2 * math.prod(shape)
    if reals > _TABULATED or changes.size <= reals**2:
        return of_each(changes.reshape(-1, *shape))
    matrix = of_each(unpaired(jnp.eye(reals)).reshape(-1, *shape))
    return matrix @ paired(changes.reshape(-1, reals // 2)).T
