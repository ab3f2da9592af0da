"""The first stage of the chain: from the optimiser's variables to the instrument's samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxflow.arrays import AnyArray, Scalar, divide, joined, namespace, rms, root
from jaxflow.module import Module
from jaxflow.solvers.program.charts import Chart, FlatChart, TangentChart
from jaxflow.solvers.program.space import Space
from jaxflow.solvers.shapes import Box, Flag, Pulse, Rows, Vector, Vectors

Pullback = Callable[[Vectors], Vectors]

# Controls whose natural amplitudes are further apart than this cannot be in the same unit. Their
# plain L² norm would hide all but one of them from a linear solve.
_COMPARABLE = 100.0
# A product of two vectors below this share of their lengths is round-off.
_ROUND_OFF = 1e-13


class Map(Module):
    """u = samples(v).

    Attributes:
        curved: whether it is anything but the identity.
        shape: the controls and the slots.
        bounds: those of its variables, where they are not the samples.
    """

    curved: ClassVar[bool]

    guess: Vector
    shape: tuple[int, int] = eqx.field(static=True)
    bounds: Box | None

    def samples(self, variables: Vector) -> Vector:
        raise NotImplementedError

    def linearise(self, variables: Vector) -> tuple[Vector, Pullback]:
        """The samples, and what turns derivatives by them into derivatives by the variables."""
        raise NotImplementedError

    def without_round_off(self, pulled: Rows, rows: Rows) -> Rows:
        """The pullback of these rows, with zeros for any that no variable really changes."""
        return pulled

    def chart(self, space: Space, variables: Vector) -> Chart:
        raise NotImplementedError

    def natural_metric(self) -> Vector:
        """One that is blind to units: a step of length 1 turns the state by about a radian."""
        raise NotImplementedError

    def paper_metric(self) -> tuple[Vector, Scalar]:
        """That of the paper's flow, and the length of a natural step in it."""
        raise NotImplementedError

    def plain_metric(self, at_ceiling: Flag) -> Vector:
        """The one in which the tangent of an optimum is the shortest, where there are many."""
        raise NotImplementedError

    def norm_weights(self) -> Vector:
        """‖weights·δv‖ is the norm of the paper's theorems."""
        raise NotImplementedError

    def jitter_amplitudes(self, variables: Vector) -> Vector:
        """How far each variable goes in a jump as large as the pulse, or as half a turn."""
        raise NotImplementedError


class FreeSamples(Map):
    """The identity: each sample is a variable.

    Attributes:
        envelope: the paper's S(t).
        widths: the quadrature weights w, which define the L² norm.
        scales: for each control, an amplitude that changes J by much of its range.
    """

    curved: ClassVar[bool] = False

    envelope: Pulse
    widths: Float[AnyArray, " slots"]
    scales: Float[AnyArray, " controls"]

    def samples(self, variables: Vector) -> Vector:
        return variables

    def linearise(self, variables: Vector) -> tuple[Vector, Pullback]:
        return variables, lambda gradients: gradients

    def chart(self, space: Space, variables: Vector) -> Chart:
        size = math.prod(self.shape)
        places = (s.first + k for s in space.subspaces for k in range(s.directions.shape[1]))
        directions = [s.placed(s.directions.T, size) for s in space.subspaces]
        return FlatChart(
            space=space,
            metric=space.metric[:size].reshape(self.shape),
            spanned=frozenset(s.control for s in space.subspaces),
            places=tuple(places),
            directions=joined(np.zeros((0, size)), *directions).reshape(-1, *self.shape),
            frame=None,
        )

    def natural_metric(self) -> Vector:
        peaks = root(self.envelope.max(axis=1))
        factors = divide(self.scales * self.widths.sum() ** 0.5, peaks)
        return (self._weighted_envelope() * factors[:, None]).ravel()

    def paper_metric(self) -> tuple[Vector, Scalar]:
        return self._weighted_envelope().ravel(), self.widths.sum() ** 0.5 * self.scales.max()

    def plain_metric(self, at_ceiling: Flag) -> Vector:
        scales = jnp.maximum(self.scales.min(), self.scales / jnp.where(at_ceiling, _COMPARABLE, 1))
        return jnp.outer(scales, jnp.sqrt(self.widths.sum() / self.widths)).ravel()

    def norm_weights(self) -> Vector:
        return jnp.resize(jnp.sqrt(self.widths), self.guess.shape)

    def jitter_amplitudes(self, variables: Vector) -> Vector:
        own = rms(variables.reshape(self.shape))
        amplitudes = namespace(self, variables).maximum(own, np.pi * self.scales)
        return amplitudes.repeat(self.shape[1])

    def _weighted_envelope(self) -> Pulse:
        return root(self.envelope) / self.widths**0.5


class Scaling(NamedTuple):
    """What each variable does to the pulse, near the guess.

    Attributes:
        units: a natural change of each, or 0 for one that changes nothing.
        jumps: how far each goes in a large restart.
        slopes: about ‖∂u/∂v‖ of each.
    """

    units: Vector
    jumps: Vector
    slopes: Vector


class Parametrised(Map):
    """Any differentiable function, such as an ansatz or a shaper's mask.

    Attributes:
        bounded: the places of the variables that have `bounds`.
    """

    curved: ClassVar[bool] = True

    function: Callable[[Vector], Pulse]
    scaling: Scaling
    bounded: tuple[int, ...] = eqx.field(static=True)

    def samples(self, variables: Vector) -> Vector:
        return self.function(variables).ravel()

    def linearise(self, variables: Vector) -> tuple[Vector, Pullback]:
        samples, transposed = jax.vjp(self.samples, variables)

        def pull(gradients: Vectors) -> Vectors:
            return transposed(gradients)[0] if gradients.ndim == 1 else jax.vmap(pull)(gradients)

        return samples, pull

    def without_round_off(self, pulled: Rows, rows: Rows) -> Rows:
        # No phase changes a fluence. The round-off of that row must not pass for a constraint.
        lengths = jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=1, keepdims=True)
        is_round_off = abs(pulled) <= _ROUND_OFF * lengths * self.scaling.slopes
        return jnp.where(is_round_off.all(1, keepdims=True), 0, pulled)

    def chart(self, space: Space, variables: Vector) -> Chart:
        size = len(self.guess)
        is_wide = size > math.prod(self.shape)
        jacobian = (jax.jacrev if is_wide else jax.jacfwd)(self.samples)(variables[:size])
        rows = jacobian.T * space.metric[:size, None]
        frame = jnp.linalg.qr(jax.lax.stop_gradient(rows))[0] if is_wide else None
        directions = rows if frame is None else frame.T @ rows
        return TangentChart(
            space=space,
            metric=jnp.zeros(self.shape),
            spanned=frozenset(range(self.shape[0])),
            places=tuple(range(size)),
            directions=directions.reshape(-1, *self.shape),
            frame=frame,
            rows=rows,
        )

    def natural_metric(self) -> Vector:
        return self.scaling.units

    def paper_metric(self) -> tuple[Vector, Scalar]:
        return np.ones(len(self.guess)), self.scaling.units.max()

    def plain_metric(self, at_ceiling: Flag) -> Vector:
        return self.scaling.units

    def norm_weights(self) -> Vector:
        return jnp.ones(len(self.guess))

    def jitter_amplitudes(self, variables: Vector) -> Vector:
        return self.scaling.jumps
