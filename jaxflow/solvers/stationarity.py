"""How near a point is to an optimum, in terms that no change of units or offset of J alters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxflow.solvers.stepper import Site, norm
from jaxflow.solvers.task import Scalar, Task

# J within this share of its span below the ceiling has arrived.
ARRIVED = 1e-12


class Stationarity(NamedTuple):
    """The projected gradient as a pure number, whether it is nil, and whether J has arrived."""

    slope: Scalar
    flat: Bool[Array, ""]
    arrived: Bool[Array, ""]


def stationarity(task: Task, site: Site) -> Stationarity:
    """Judge the projected gradient by the whole gradient, and by J's range if that is known."""
    span, gap = task.objective.span, jnp.maximum(task.objective.ceiling - site.point.value, 0)
    projected = norm(site.projected) * task.length
    whole = jnp.sqrt(site.gram[0, 0]) * task.length
    if task.spanned:
        # Below a ceiling that can be reached, the gradient falls as the root of the gap.
        scale, nil = span, 1e-5 * jnp.sqrt(span * jnp.minimum(1e-2 * span, gap))
    else:
        scale = _bend(task, site)
        nil = 1e-12 * scale
    scale = jnp.maximum(whole, scale)
    slope = projected / jnp.where(scale > 0, scale, 1)
    return Stationarity(slope, projected <= nil + 1e-7 * whole, gap <= ARRIVED * span)


def _bend(task: Task, site: Site) -> Scalar:
    """The change of the gradient over a natural length, from a thousandth of that length.

    Beside this, the gradient is the relative distance to the optimum. A difference is taken and
    not a derivative, which could not see a kink.
    """
    size = norm(site.projected)
    step = 1e-3 * task.length * site.projected / jnp.where(size > 0, size, 1)
    _, slope = task.objective.value_and_gradient(task.move(site.point.pulse, step))
    bend = 1e3 * task.length * norm(task.pull(slope) - site.point.gradient)
    return jnp.where(jnp.isfinite(bend), bend, 0)
