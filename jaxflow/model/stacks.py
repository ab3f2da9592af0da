"""Many pytrees, of which those of one shape run side by side, and are compiled once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from jaxflow.arrays import AnyArray, joined, namespace
from jaxflow.module import derived
from jaxflow.sharding import Divisible, divided, greatest_slowdown, in_shares, most_pieces

Part = TypeVar("Part")
T = TypeVar("T")


class Stacks(Divisible, Generic[Part]):
    """Each stack is one part whose leaves have a first axis.

    Attributes:
        places: for each stack, where its parts stood among all.
        vectorised: for each stack, whether its parts run all at once, or in turn.
    """

    stacks: tuple[Part, ...]
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    vectorised: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, parts: Sequence[Part], is_vectorised: Callable[[Part], bool]) -> Stacks[Part]:
        alike: dict[Hashable, list[int]] = {}
        for place, part in enumerate(parts):
            leaves, structure = jax.tree.flatten(part)
            alike.setdefault((structure, *map(np.shape, leaves)), []).append(place)
        places = tuple(map(tuple, alike.values()))
        stacks = (jax.tree.map(_stacked, *(parts[i] for i in own)) for own in places)
        return cls(tuple(stacks), places, tuple(is_vectorised(parts[own[0]]) for own in places))

    def map(self, function: Callable[[Part], T]) -> list[T]:
        """For each stack, the results of its parts along a first axis."""
        found = []
        for stack, places, vectorised in zip(
            self.stacks, self.places, self.vectorised, strict=True
        ):
            if len(places) == 1:
                found.append(jax.tree.map(lambda leaf: leaf[None], function(_part(stack, 0))))
            else:
                mapped = jax.vmap(function) if vectorised else partial(lax.map, function)
                found.append(in_shares(mapped, stack, self.mesh))
        return found

    @property
    def pieces(self) -> int:
        return max(*map(len, self.places), most_pieces(self.stacks))

    @property
    def slowdown(self) -> float:
        return greatest_slowdown(self.stacks)

    def on(self, mesh: Mesh) -> Self:
        """The devices share the parts or, if those have more, the pieces within each."""
        if max(map(len, self.places)) == self.pieces:
            return super().on(mesh)
        return replace(self, stacks=divided(self.stacks, mesh))

    def changed(self, function: Callable[[Part], Part]) -> Stacks[Part]:
        stacks = tuple(jax.vmap(function)(stack) for stack in self.stacks)
        return replace(self, stacks=stacks)

    def spread(self, values: AnyArray) -> list[AnyArray]:
        """One value for each part, split among the stacks."""
        return [values[np.array(places)] for places in self.places]

    def parts(self) -> list[Part]:
        """In their first order."""
        return derived(self, "parts", Stacks._parts)

    def _parts(self) -> list[Part]:
        found = {
            place: _part(stack, row)
            for stack, places in zip(self.stacks, self.places, strict=True)
            for row, place in enumerate(places)
        }
        return [found[place] for place in range(len(found))]


def end_to_end(found: Sequence[Array]) -> Array:
    """The parts' results from `Stacks.map`, joined along their own first axis."""
    return joined(*(array.reshape(-1, *array.shape[2:]) for array in found))


def _stacked(*leaves: AnyArray) -> AnyArray:
    return namespace(leaves).asarray(leaves)


def _part(stack: Part, row: int) -> Part:
    return jax.tree.map(lambda leaf: leaf[row], stack)
