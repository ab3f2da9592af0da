"""From the blocks as they were stated to a program. Only here is their order worked out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, groupby

import numpy as np

from jaxflow import resources
from jaxflow.arrays import namespace
from jaxflow.solvers.program.blocks import Block, Bounds, Dense, Pins, Quadratic
from jaxflow.solvers.program.local import Linear, Local
from jaxflow.solvers.program.maps import FreeSamples, Map, Parametrised
from jaxflow.solvers.program.mixing import orthonormalised
from jaxflow.solvers.program.objective import Objective
from jaxflow.solvers.program.program import Place, Program
from jaxflow.solvers.program.space import Space
from jaxflow.solvers.program.subspace import Subspace
from jaxflow.solvers.shapes import Vector

# The active-set method takes in one inequality at a time, so it serves no more than these.
_FEW_INEQUALITIES = 12
# Bytes of working memory for each entry of a dense matrix in the loop.
_BYTES_PER_ENTRY = 64

# The blocks that have rows, each by its place among those that were stated.
WithRows = dict[int, Dense | Local]


def assemble(
    objective: Objective,
    mapping: Map,
    stated: Sequence[Block],
    floor: Vector,
    *,
    paper: bool = False,
    surrogate: Objective | None = None,
) -> Program:
    """A program whose metric is blind to units or, with `paper`, is that of the paper's flow.

    The flow's program leaves out what its Γ has no row for: local blocks and arrays of values.
    """
    if isinstance(mapping, FreeSamples):
        space, mapping, rows = _of_free_samples(mapping, stated)
    else:
        assert isinstance(mapping, Parametrised)
        space, rows = _of_variables(mapping, stated)
    metric, length = mapping.paper_metric() if paper else (mapping.natural_metric(), np.float64(1))
    space = replace(space.with_metric(metric), length=length)

    if paper:
        rows = {i: b for i, b in rows.items() if is_scalar(b) or isinstance(stated[i], Subspace)}
    interior = not paper and _needs_interior_points(rows, stated, space)
    if interior:
        rows |= {i: _as_local(b) for i, b in enumerate(stated) if isinstance(b, Bounds)}
        _check_room(mapping)
    rows = dict(sorted(rows.items(), key=lambda item: _rank(item[1])))

    scalars = _packed([block for block in rows.values() if is_scalar(block)])
    others = [block for block in rows.values() if not is_scalar(block)]
    mixing = None
    if not paper:
        pull = (lambda gradients: gradients) if mapping.curved else space.pull
        start = np.zeros(len(floor)) if mapping.curved else space.admit(space.guess)
        scalars, mixing = orthonormalised(scalars, pull, start)
    return Program(
        objective=objective,
        map=mapping,
        space=space,
        blocks=(*scalars, *others),
        floor=floor,
        scalars=sum(block.size for block in scalars),
        places=_places(rows, len(stated)),
        interior=interior,
        mixing=mixing,
        surrogate=surrogate,
    )


def is_scalar(block: Block) -> bool:
    return isinstance(block, Dense) and block.scalar


def _of_free_samples(
    mapping: FreeSamples, stated: Sequence[Block]
) -> tuple[Space, FreeSamples, WithRows]:
    """The space itself holds bounds, pins and most subspaces."""
    rows: WithRows = {i: b for i, b in enumerate(stated) if isinstance(b, Dense | Local)}
    limited = {k for b in stated if isinstance(b, Local) for k in b.stencil.controls}
    limited |= {k for b in stated if isinstance(b, Bounds) for k in b.controls}
    bounds = pinned = pins = None
    subspaces = []
    for i, block in enumerate(stated):
        if isinstance(block, Bounds):
            bounds = block.lower.ravel(), block.upper.ravel()
        elif isinstance(block, Pins):
            xp = namespace(block, pins)
            pins = xp.where(block.pinned.ravel(), block.values.ravel(), 0 if pins is None else pins)
            pinned = block.pinned.ravel() | (False if pinned is None else pinned)
            mapping = replace(mapping, envelope=mapping.envelope * ~block.pinned)
        elif isinstance(block, Subspace) and block.control in limited and block.excludes_few:
            rows[i] = _as_dense(block, len(mapping.guess))  # So the limits stay banded.
        elif isinstance(block, Subspace):
            subspaces.append(block)
    fixed = mapping.envelope.ravel() == 0
    space = Space(mapping.guess, None, None, fixed, bounds, tuple(subspaces), pinned, pins)
    return space, mapping, rows


def _of_variables(mapping: Parametrised, stated: Sequence[Block]) -> tuple[Space, WithRows]:
    """Behind a curved map, every constraint on the samples needs rows."""
    rows: WithRows = {}
    for i, block in enumerate(stated):
        if isinstance(block, Subspace):
            rows[i] = _as_dense(block, mapping.shape[0] * mapping.shape[1])
        elif isinstance(block, Bounds | Pins):
            rows[i] = _as_local(block)
        elif isinstance(block, Dense | Local):
            rows[i] = block
    return Space(mapping.guess, None, None, mapping.scaling.units == 0, mapping.bounds), rows


def _as_dense(subspace: Subspace, size: int) -> Quadratic:
    needed = _BYTES_PER_ENTRY * len(subspace.basis) * size
    resources.check_memory(needed, "Holding a band, a basis or a spline", "Use fewer slots.")
    return Quadratic.null(subspace.placed(subspace.excluded(), size))


def _as_local(block: Bounds | Pins) -> Linear:
    if isinstance(block, Bounds):
        return Linear.between(block.controls, block.lower, block.upper)
    room = namespace(block).where(block.pinned, 0, np.inf)
    return Linear.between(block.controls, block.values - room, block.values + room)


def _needs_interior_points(rows: WithRows, stated: Sequence[Block], space: Space) -> bool:
    if any(isinstance(block, Local) for block in rows.values()):
        return True
    bounded = {k for block in stated if isinstance(block, Bounds) for k in block.controls}
    if any(subspace.control in bounded for subspace in space.subspaces):
        return True
    inequalities = sum(block.inequalities for block in rows.values() if isinstance(block, Dense))
    return inequalities > _FEW_INEQUALITIES


def _check_room(mapping: Map) -> None:
    """Behind a curved map, the interior-point method forms the map's whole Jacobian."""
    if isinstance(mapping, Parametrised):
        variables = len(mapping.guess)
        samples = mapping.shape[0] * mapping.shape[1]
        resources.check_memory(
            _BYTES_PER_ENTRY * variables * (samples + len(mapping.bounded)),
            f"Limiting each of {samples:,} samples of {variables:,} variables",
            "Use fewer variables or slots.",
        )


def _rank(block: Dense | Local) -> int:
    """Scalars come first, then other dense rows, then local ones."""
    return 2 if isinstance(block, Local) else 1 - block.scalar


def _packed(blocks: Sequence[Dense | Local]) -> list[Dense]:
    """Dense blocks, with each run of quadratic ones as one."""
    packed: list[Dense] = []
    for is_quadratic, run in groupby(blocks, lambda block: isinstance(block, Quadratic)):
        if is_quadratic:
            packed.append(Quadratic.stacked([b for b in run if isinstance(b, Quadratic)]))
        else:
            packed += [block for block in run if isinstance(block, Dense)]
    return packed


def _places(rows: WithRows, stated: int) -> tuple[Place | None, ...]:
    ends = accumulate(block.size for block in rows.values())
    places = {i: (end - rows[i].size, end) for i, end in zip(rows, ends, strict=True)}
    return tuple(places.get(i) for i in range(stated))
