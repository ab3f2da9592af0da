"""A natural unit for each variable of a map, so that the solvers are blind to the given units.

The unit is the change that turns the state by about a radian or, if less, that over which the pulse
stays nearly linear in the variable. A weak pulse would otherwise have a width's unit far above the
width. Some variables act only once others have moved, as a width does at a height of 0. So the
pulse is probed at the guess and at two points near it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jaxflow.arrays import AnyArray, Scalar, divide
from jaxflow.compiling import Compiled
from jaxflow.solvers.program.maps import Scaling
from jaxflow.solvers.shapes import Box, Count, Pulse, Vector

# Variables with one number here share a unit, and are probed together.
Groups = Int[AnyArray, " values"]

# The pulse is nearly linear while it leaves its tangent by under this share of the way.
_LINEAR = 0.5
_MOST_HALVINGS = 80
# A variable acts if, while nearly linear, it changes the pulse by this share of its size.
_ACTS = 1e-9
# A probe lies this share of each unit away from the guess.
_PROBE = 0.1
# So many groups are probed side by side.
_BATCH = 32


class _Response(NamedTuple):
    """For each group: the pulse's slope in natural lengths, and how far that stays linear."""

    slopes: Vector
    reaches: Vector

    @property
    def units(self) -> Vector:
        return jnp.minimum(divide(1, self.slopes), self.reaches)


@Compiled
def measured_scaling(
    function: Callable[[Vector], Pulse],
    guess: Vector,
    bounds: Box,
    groups: Groups,
    sample_units: Pulse,
    *,
    count: int,
) -> Scaling:
    """For `count` groups. `sample_units` is the natural metric of free samples."""

    def natural(variables: Vector) -> Vector:
        return (function(variables) / sample_units).ravel()

    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(guess))
    members = jnp.bincount(groups, length=count)
    pattern = signs / jnp.sqrt(members)[groups]
    jump = jnp.maximum(np.pi, jnp.linalg.norm(natural(guess)))
    width = jnp.nan_to_num(bounds[1] - bounds[0], posinf=1)
    own_sizes = jnp.where(guess != 0, abs(guess), width)

    def probe(known: _Response, moves_idle: Scalar) -> tuple[_Response, None]:
        units = known.units[groups] / np.sqrt(len(guess))
        away = _PROBE * signs * jnp.where(units > 0, units, moves_idle * own_sizes)
        point = jnp.clip(guess + away, *bounds)

        def respond(group: Count) -> _Response:
            return _response(natural, point, pattern * (groups == group), jump)

        found = lax.map(respond, jnp.arange(count), batch_size=min(count, _BATCH))
        return jax.tree.map(jnp.maximum, known, found), None

    nothing = _Response(jnp.zeros(count), jnp.zeros(count))
    response, _ = lax.scan(probe, nothing, jnp.array([0.0, 0.0, 1.0]))
    share_of_jump = divide(jump / np.sqrt(len(guess)), response.slopes)
    jumps = jnp.minimum(share_of_jump, response.reaches / 2)
    slopes = response.slopes * sample_units.max()
    return Scaling(response.units[groups], jumps[groups], slopes[groups])


def _response(
    natural: Callable[[Vector], Vector], point: Vector, direction: Vector, jump: Scalar
) -> _Response:
    """Along one direction, up to a change of the pulse by `jump`. Zeros if nothing changes."""
    pulse, tangent = jax.jvp(natural, (point,), (direction,))
    slope = jnp.linalg.norm(tangent)

    def is_curved(state: tuple[Scalar, Count]) -> jax.Array:
        step, halvings = state
        off_tangent = jnp.linalg.norm(natural(point + step * direction) - pulse - step * tangent)
        return ~(off_tangent <= _LINEAR * step * slope) & (halvings < _MOST_HALVINGS)

    def halved(state: tuple[Scalar, Count]) -> tuple[Scalar, Count]:
        return state[0] / 2, state[1] + 1

    reach, halvings = lax.while_loop(is_curved, halved, (divide(jump, slope), 0))
    acts = (halvings < _MOST_HALVINGS) & (reach * slope > _ACTS * jnp.linalg.norm(pulse))
    return _Response(jnp.where(acts, slope, 0), jnp.where(acts, reach, 0))
