"""A natural unit for each variable of a map, so that the solvers are blind to the given units.

The unit is the change that turns the state by about a radian or, for a variable that cannot do so
much, such as a weak pulse's width, the change that does half of all that it can. It is found from
finite changes: the slope of a root or a square near 0 says nothing of where the run will go.

Some variables act only once others have moved, as a width does at a height of 0. So the pulse is
probed at the guess, and at some points near it.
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

# The pulse is linear in a variable if it leaves its tangent by under this share of the way.
_LINEAR = 0.25
# Otherwise changes are tried on a ladder with rungs this factor apart, as far as round-off reaches.
_RUNG = 4.0
_LADDER = _RUNG ** np.arange(-30, 31)
# A variable acts if it can change the pulse by this share of its size.
_ACTS = 1e-9
# A probe lies this share of each known unit away from the guess. The last also moves the variables
# that have done nothing yet, by that share of their own size, since a product of two may act.
_PROBE = 0.1
_MOVES_IDLE = np.array([0.0, 0.0, 0.0, 1.0])
# A large restart moves a variable by this share of its unit, unless the pulse is linear in it.
_CURVED_JUMP = 0.5


class _Response(NamedTuple):
    """As `Scaling`, for each group, in natural lengths. What is not known yet is infinite."""

    units: Vector
    jumps: Vector
    slopes: Vector

    def combined(self, other: _Response) -> _Response:
        return _Response(
            jnp.minimum(self.units, other.units),
            jnp.minimum(self.jumps, other.jumps),
            jnp.maximum(self.slopes, other.slopes),
        )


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
    pattern = signs / jnp.sqrt(jnp.bincount(groups, length=count))[groups]
    share = 1 / np.sqrt(len(guess))  # of a change of the pulse, for each variable
    linear_jump = share * jnp.maximum(np.pi, jnp.linalg.norm(natural(guess)))
    own_sizes = jnp.where(guess != 0, abs(guess), jnp.nan_to_num(bounds[1] - bounds[0], posinf=1))

    def probe(known: _Response, moves_idle: Scalar) -> tuple[_Response, None]:
        units = known.units[groups]
        away = _PROBE * signs * jnp.where(units < np.inf, share * units, moves_idle * own_sizes)
        point = jnp.clip(guess + away, *bounds)

        def respond(group: Count) -> _Response:
            direction = pattern * (groups == group)
            return _response(natural, point, direction, abs(direction) @ own_sizes, linear_jump)

        return known.combined(lax.map(respond, jnp.arange(count))), None

    unknown = _Response(jnp.full(count, np.inf), jnp.full(count, np.inf), jnp.zeros(count))
    found, _ = lax.scan(probe, unknown, _MOVES_IDLE)
    units, jumps, slopes = (jnp.nan_to_num(part, posinf=0)[groups] for part in found)
    return Scaling(units, jumps, slopes * sample_units.max())


def _response(
    natural: Callable[[Vector], Vector],
    point: Vector,
    direction: Vector,
    own_size: Scalar,
    linear_jump: Scalar,
) -> _Response:
    """That along one direction."""
    pulse, tangent = jax.jvp(natural, (point,), (direction,))
    slope = jnp.nan_to_num(jnp.linalg.norm(tangent), posinf=0)
    step = jnp.where(slope > 0, divide(1, slope), own_size)
    off_tangent = jnp.linalg.norm(natural(point + step * direction) - pulse - step * tangent)

    def change(step: Scalar) -> Scalar:
        """The larger of a step either way, where the pulse has a value."""
        pulses = jax.vmap(natural)(point + jnp.outer(jnp.array([step, -step]), direction))
        return jnp.nan_to_num(jnp.linalg.norm(pulses - pulse, axis=1), posinf=0).max()

    def by_ladder() -> _Response:
        steps = step * _LADDER
        changes = lax.map(change, steps)
        wanted = jnp.minimum(1, changes.max() / 2)
        rung = jnp.argmax(changes >= wanted)
        unit = steps[rung] * jnp.maximum(divide(wanted, changes[rung]), 1 / _RUNG)
        acts = wanted > _ACTS * jnp.linalg.norm(pulse)
        unit = jnp.where(acts, unit, np.inf)
        return _Response(unit, _CURVED_JUMP * unit, slope * acts)

    is_linear = (slope > 0) & (off_tangent <= _LINEAR)
    return lax.cond(is_linear, lambda: _Response(step, linear_jump * step, slope), by_ladder)
