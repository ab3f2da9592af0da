"""The KKT system of local and dense rows.

A local row couples neighbouring samples only. So the system is banded, with a border for the
chart's directions and for the dense rows, and its solve is linear in the slots.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product

import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
from jaxtyping import Array, Float

from jaxflow.arrays import joined, padded
from jaxflow.solvers.program.local import Curvature
from jaxflow.solvers.qp import banded
from jaxflow.solvers.qp.border import Border, Forces, Inverse, Spare
from jaxflow.solvers.qp.local_rows import Flat, LocalRows, applied
from jaxflow.solvers.shapes import Column, Rows, Vector

# The damping of a local row of unit length. Its inverse times round-off must stay far below 1.
LOCAL_DAMPING = 1e-11


def factorised(
    local: LocalRows,
    stiffness: Flat,
    multipliers: Flat,
    rows: Rows,
    damping: Column,
    spare: Spare | None = None,
) -> Callable[[Vector, Column], tuple[Vector, Column]]:
    """d and y with K d + rowsᵀ y = force and rows·d − damping·y = right.

    K = 1 + Σ stiffness · slope slopeᵀ + multiplier · curvature. A damping may be negative.
    """
    hessians = []
    parts = zip(local.sides, local.split(stiffness), local.split(multipliers), strict=True)
    for side, own_stiffness, multiplier in parts:
        hessian = own_stiffness * side.slopes[:, None] * side.slopes
        if side.curvature is not None:
            hessian += multiplier * side.curvature
        hessians.append(hessian)
    inverse = _inverse(local, hessians)
    if not len(rows):
        return lambda force, right: (inverse(force[None])[0], right)

    border = Border.of(inverse, rows, damping, spare)

    def solved(force: Vector, right: Column) -> tuple[Vector, Column]:
        y = border.multipliers(force, right)
        return inverse((force - y @ rows)[None])[0], y

    return solved


def _inverse(local: LocalRows, hessians: Sequence[Curvature]) -> Inverse:
    """K⁻¹, by the Schur complement of the band in the chart's directions."""
    chart = local.chart
    groups = [set(group) for side in local.sides for group in side.stencil.groups]
    on_samples: Inverse = lambda forces: forces  # noqa: E731
    if any(group - chart.spanned for group in groups):
        on_samples = _banded_inverse(local, hessians)
    if not any(group & chart.spanned for group in groups):
        return on_samples

    pairs = zip(local.sides, hessians, strict=True)
    windows = [applied(hessian, side.stencil.windows(chart.directions)) for side, hessian in pairs]
    images = local.spread(windows).reshape(len(chart.directions), -1)
    corner = jnp.eye(len(chart.directions)) + chart.directions.reshape(images.shape) @ images.T
    border = None
    if any(group & chart.spanned and group - chart.spanned for group in groups):
        coupling = padded(images * chart.metric.ravel(), chart.size)
        border = on_samples(coupling)
        corner -= coupling @ border.T
    factor = jsp.linalg.cho_factor(corner)
    places = np.array(chart.places, int)

    def inverse(forces: Forces) -> Forces:
        own = forces[:, places]
        steps = on_samples(forces)
        if border is not None:
            own -= forces @ border.T
        coefficients = _within(chart.frame, lambda x: jsp.linalg.cho_solve(factor, x.T).T, own)
        if border is not None:
            steps -= coefficients @ border
        # JAX transposes this only if it is told that no place repeats.
        return steps.at[:, places].set(coefficients, unique_indices=True)

    return inverse


def _within(
    frame: Float[Array, "places directions"] | None, inverse: Inverse, forces: Forces
) -> Forces:
    """K⁻¹ from that within a frame. Across the frame, K is the identity."""
    if frame is None:
        return inverse(forces)
    along = forces @ frame
    across = forces - along @ frame.T
    across -= across @ frame @ frame.T  # A stiff row would feel the round-off that is left.
    return across + inverse(along) @ frame.T


def _banded_inverse(local: LocalRows, hessians: Sequence[Curvature]) -> Inverse:
    """K⁻¹ on the samples' own coordinates, which the band takes slot by slot."""
    controls, slots = local.chart.metric.shape
    size = controls * slots
    solved = banded.factorised(_band(local, hessians))

    def inverse(forces: Forces) -> Forces:
        columns = forces[:, :size].reshape(-1, controls, slots).T.reshape(size, -1)
        steps = solved(columns).reshape(slots, controls, -1).T.reshape(-1, size)
        return joined(steps.T, forces[:, size:].T).T

    return inverse


def _band(local: LocalRows, hessians: Sequence[Curvature]) -> banded.Band:
    metric = local.chart.metric
    controls, slots = metric.shape
    entries = defaultdict(list)  # by control, and by distance from the diagonal
    for side, hessian in zip(local.sides, hessians, strict=True):
        scales = side.stencil.windows(metric)
        for (i, tap), (j, other) in product(enumerate(side.stencil.taps), repeat=2):
            scaled = hessian[i, j] * scales[i] * scales[j]
            for group, control in enumerate(tap.controls):
                offset = (other.lag - tap.lag) * controls + other.controls[group] - control
                if offset >= 0:
                    entries[control, offset].append(side.stencil.padded(scaled[group], tap.lag))
    width = 1 + max(offset for _, offset in entries)
    places = product(range(controls), range(width))
    columns = [sum(entries[place], jnp.zeros(slots)) for place in places]
    return jnp.stack(columns, 1).reshape(-1, width)
