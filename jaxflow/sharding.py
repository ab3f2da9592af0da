"""One problem on several devices: each takes some of its members, and all repeat the rest."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxflow.module import Module, derived

T = TypeVar("T")
Stack = TypeVar("Stack")

_AXIS = "pieces"
# A device is worth its waiting and its compiling for so many nanoseconds of a gradient.
_LEAST_TIME = 4e6
# XLA aborts the process if one CPU device waits a minute for another, unless this flag says more.
# So no longer work than this is divided unasked.
_PATIENCE_FLAG = "xla_cpu_collective_call_terminate_timeout_seconds"
_MOST_TIME = 1e10


class Divisible(Module):
    """Work in independent pieces, which the devices of its `mesh` share if it has one."""

    mesh: Mesh | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def pieces(self) -> int:
        return 1

    @property
    def slowdown(self) -> float:
        """About how many times longer it takes than the estimates say, which assume short steps."""
        return 1

    def on(self, mesh: Mesh) -> Self:
        return replace(self, mesh=mesh) if self.pieces > 1 else self


def worth_using(
    work: Module, time: float, devices: Sequence[jax.Device], gradients: float = 1
) -> list[jax.Device]:
    """The first few, where a gradient takes `time` nanoseconds, and an evaluation `gradients`."""
    time *= derived(work, "slowdown", greatest_slowdown)
    is_patient = devices[0].platform != "cpu" or _PATIENCE_FLAG in os.environ.get("XLA_FLAGS", "")
    if time * gradients > _MOST_TIME and not is_patient:
        return list(devices[:1])
    pieces = derived(work, "pieces", most_pieces)
    each = math.ceil(pieces / max(1, min(len(devices), time // _LEAST_TIME)))
    return list(devices[: math.ceil(pieces / each)])


def most_pieces(tree: object) -> int:
    return max((part.pieces for part in _divisible_parts(tree)), default=1)


def greatest_slowdown(tree: object) -> float:
    return max((part.slowdown for part in _divisible_parts(tree)), default=1)


def divided(tree: T, mesh: Mesh) -> T:
    """With its `Divisible` parts on the mesh."""
    return jax.tree.map(
        lambda x: x.on(mesh) if _is_divisible(x) else x, tree, is_leaf=_is_divisible
    )


def placed(tree: T, devices: Sequence[jax.Device]) -> T:
    """With a copy of each array on every device, and its work divided among them."""
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    mesh = Mesh(devices, [_AXIS])
    return jax.device_put(divided(tree, mesh), NamedSharding(mesh, PartitionSpec()))


def in_shares(function: Callable[[Stack], T], stack: Stack, mesh: Mesh | None) -> T:
    """A function that treats each entry of the first axis apart, with a share on each device."""
    if mesh is None:
        return function(stack)
    count = len(jax.tree.leaves(stack)[0])
    spare = -count % mesh.size

    def filled(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, 0)]) if spare else leaf

    def gathered(share: Stack) -> T:
        return jax.lax.all_gather(function(share), _AXIS, tiled=True)

    on_mesh = jax.shard_map(
        gathered,
        mesh=mesh,
        in_specs=PartitionSpec(_AXIS),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    return jax.tree.map(lambda leaf: leaf[:count], on_mesh(jax.tree.map(filled, stack)))


def _divisible_parts(tree: object) -> list[Divisible]:
    return list(filter(_is_divisible, jax.tree.leaves(tree, _is_divisible)))


def _is_divisible(part: object) -> bool:
    return isinstance(part, Divisible)
