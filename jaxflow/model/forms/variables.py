"""A pytree of variables as one flat vector, and back.

`jax.flatten_util` would do this for arrays alone. Here a network keeps its activation functions,
a complex number is two real ones, and the vector may be NumPy's or have axes of a batch.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxflow.arrays import AnyArray, frozen, is_traced, joined
from jaxflow.errors import InputError
from jaxflow.solvers.shapes import Vector, Vectors

# The keys, indices and attributes that lead to a leaf.
Path = tuple[str | int, ...]


class Entry(NamedTuple):
    """One leaf of numbers, and where in the flat vector it begins."""

    path: Path
    shape: tuple[int, ...]
    is_complex: bool
    first: int
    in_network: bool

    @property
    def real_shape(self) -> tuple[int, ...]:
        return (2, *self.shape) if self.is_complex else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.real_shape)

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def name(self) -> str:
        return _name(self.path) or "variables"

    def read(self, flat: Vectors) -> AnyArray:
        values = flat[..., self.place]
        if self.is_complex:
            values = values[..., : self.size // 2] + 1j * values[..., self.size // 2 :]
        return values.reshape(flat.shape[:-1] + self.shape)[()]


@dataclass(frozen=True, eq=False)
class _Fixed:
    """A leaf that is no variable. It equals another only if it holds the same object."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class Layout(NamedTuple):
    """All of a tree but its numbers."""

    structure: Any
    leaves: tuple[Entry | _Fixed, ...]

    @property
    def entries(self) -> list[Entry]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Entry)]

    def tree(self, flat: Vectors) -> PyTree:
        leaves = (
            leaf.read(flat) if isinstance(leaf, Entry) else leaf.value for leaf in self.leaves
        )
        return jax.tree.unflatten(self.structure, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Variables:
    """A tree of variables in the form that passes through JAX's transformations."""

    flat: Vector
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> Variables:
        """Every number is a variable. In an Equinox module only floating arrays are, as there."""
        try:
            with_paths, structure = jax.tree.flatten_with_path(tree)
        except ValueError as error:
            raise InputError(f"variables: they are no pytree ({error}).") from None
        layers = jax.tree.leaves_with_path(tree, _is_layer)
        in_layers = [keys for keys, node in layers if _is_layer(node)]
        leaves: list[Entry | _Fixed] = []
        parts = []
        size = 0
        for (keys, leaf), is_variable in zip(with_paths, _which_are_variables(tree), strict=True):
            if not is_variable:
                leaves.append(_Fixed(leaf))
                continue
            values = leaf if is_traced(leaf) else np.asarray(leaf)
            in_network = any(keys[: len(layer)] == layer for layer in in_layers)
            entry = Entry(_path(keys), values.shape, np.iscomplexobj(values), size, in_network)
            if not is_traced(values) and not np.isfinite(values).all():
                raise InputError(f"variables: {entry.name} must be finite.")
            real_parts = (values.real, values.imag) if entry.is_complex else (values,)
            parts += [part.astype(float).ravel() for part in real_parts]
            leaves.append(entry)
            size += entry.size
        if not size:
            raise InputError(
                "variables: there is no number among them. Give a start for each, as in "
                "{'height': 0.3, 'width': 4.0}."
            )
        return cls(frozen(joined(*parts)), Layout(structure, tuple(leaves)))

    @staticmethod
    def entries_of(tree: PyTree) -> dict[str, AnyArray]:
        """A tree's variables by their names, in the order of the flat vector."""
        leaves = zip(jax.tree.leaves_with_path(tree), _which_are_variables(tree), strict=True)
        return {_name(_path(keys)): leaf for (keys, leaf), is_variable in leaves if is_variable}

    @property
    def tree(self) -> PyTree:
        return self.layout.tree(self.flat)

    def at(self, flat: Vector) -> Variables:
        """Other values of the same variables."""
        return Variables(flat, self.layout)


def _which_are_variables(tree: PyTree) -> list[bool]:
    def is_module(node: object) -> bool:
        return isinstance(node, eqx.Module)

    found: list[bool] = []
    for node in jax.tree.leaves(tree, is_module):
        if is_module(node):
            found += map(eqx.is_inexact_array, jax.tree.leaves(node))
        else:
            found.append(_is_numeric(node))
    return found


def _is_layer(node: object) -> bool:
    """Whether it is one of Equinox's own, whose arrays each hold numbers of one kind."""
    return type(node).__module__.startswith("equinox.nn")


def _is_numeric(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return jax.dtypes.issubdtype(leaf.dtype, np.number)
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _name(path: Path) -> str:
    return ".".join(map(str, path))


def _path(keys: tuple[Any, ...]) -> Path:
    """JAX's kinds of key each have one of these attributes."""
    return tuple(
        next(getattr(key, name) for name in ("key", "idx", "name") if hasattr(key, name))
        for key in keys
    )
