"""Linear equalities that are nearly dependent, replaced by orthonormal ones that say the same.

A Gram matrix squares their condition number, and would lose those of a notch of close nulls.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxflow.arrays import certainly, constant, divide, namespace, padded, select
from jaxflow.solvers.program.blocks import Dense, Quadratic
from jaxflow.solvers.shapes import Column, Rows, Square, Vector

# Singular values of unit rows: below the first is round-off, and above the second no trouble.
_DEPENDENT = 1e-14
_SOUND = 1e-4
# Dependent rows contradict each other if their targets disagree by this share.
_CONTRADICTION = 1e-13


class Mixing(NamedTuple):
    """The solver's scalar rows are `forth` times those that were stated. `back` undoes that."""

    forth: Square
    back: Square


def orthonormalised(
    blocks: Sequence[Dense], pull: Callable[[Rows], Rows], start: Vector
) -> tuple[list[Dense], Mixing | None]:
    """Scalar blocks that allow the same pulses. `pull` gives rows in the solver's coordinates."""
    firsts = np.cumsum([0, *(block.size for block in blocks)]).tolist()
    quadratics = {
        first: block
        for first, block in zip(firsts[:-1], blocks, strict=True)
        if isinstance(block, Quadratic)
    }
    affine = [first + row for first, block in quadratics.items() for row in block.affine]
    if len(affine) < 2:
        return list(blocks), None
    whole = Quadratic.stacked(list(quadratics.values()))
    linear = whole.linear[np.array(whole.affine)]
    targets = whole.lower[np.array(whole.affine)]
    small = _mixing(constant(pull(linear)), constant(targets), constant(linear @ start))
    if small is None:
        return list(blocks), None

    chosen = np.eye(firsts[-1])[:, affine]
    is_mixed = chosen.any(1)
    mixed_linear = chosen @ (small.forth @ linear)
    mixed_targets = chosen @ (small.forth @ targets)

    def mixed(block: Dense, first: int) -> Dense:
        if not isinstance(block, Quadratic):
            return block
        own = slice(first, first + block.size)
        xp = namespace(block, small, targets, linear)
        return replace(
            block,
            linear=xp.where(is_mixed[own, None], mixed_linear[own], block.linear),
            lower=xp.where(is_mixed[own], mixed_targets[own], block.lower),
            upper=xp.where(is_mixed[own], mixed_targets[own], block.upper),
        )

    embedded = (np.diag(~is_mixed) + chosen @ matrix @ chosen.T for matrix in small)
    return list(map(mixed, blocks, firsts)), Mixing(*embedded)


def _mixing(rows: Rows, targets: Column, at_start: Column) -> Mixing | None:
    """That of the affine rows alone, or None if they are known to need none."""
    xp = namespace(rows, targets, at_start)
    lengths = xp.linalg.norm(rows, axis=1)
    lengths = xp.where(lengths > 0, lengths, 1)
    units = padded(rows / lengths[:, None], max(rows.shape))
    turns, values, _ = namespace(units).linalg.svd(units, full_matrices=False)
    values = values * (values > _DEPENDENT)
    is_sound = ~((values > 0) & (values <= _SOUND)).any()
    if certainly(is_sound):
        return None

    # Rows that contradict each other must stay, so that they are named.
    wanted = xp.stack([targets, targets - at_start]) / lengths
    unmet = abs(wanted @ turns * (values == 0)).max()
    contradict = unmet > _CONTRADICTION * (1 + abs(wanted).max())
    mixing = Mixing(divide(turns, values).T / lengths, lengths[:, None] * turns * values)
    identity = np.eye(len(rows))
    return select(is_sound | contradict, Mixing(identity, identity), mixing)
