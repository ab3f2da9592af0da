"""A pytree of variables as plain data, which opens without the classes that it was made of."""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxflow.model.forms.variables import Variables

_SEQUENCES = {"list": list, "tuple": tuple}


def describe_variables(variables: Variables) -> Any:
    return _described(variables.tree)


def rebuild_variables(description: Any) -> Variables:
    """With the same flat vector. Dicts, lists and tuples come back as they were.

    Any other node, such as a network, becomes a dict of its arrays by their paths.
    """
    return Variables.of(_rebuilt(description))


def _described(node: PyTree) -> Any:
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {"kind": "dict", "entries": {key: _described(part) for key, part in node.items()}}
    if type(node) in _SEQUENCES.values():
        return {"kind": type(node).__name__, "entries": list(map(_described, node))}
    if jax.tree_util.all_leaves([node]):
        is_plain = isinstance(node, str | bool | np.ndarray | np.number)
        return {"kind": "leaf", "entries": node if is_plain else None}
    entries = Variables.entries_of(node)
    return {"kind": "paths", "entries": {name: _described(leaf) for name, leaf in entries.items()}}


def _rebuilt(description: Any) -> PyTree:
    kind = description["kind"]
    entries = description["entries"]
    if kind == "leaf":
        return entries
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(_rebuilt, entries))
    parts = {key: _rebuilt(part) for key, part in entries.items()}
    return parts if kind == "dict" else OrderedDict(parts)  # JAX would sort a plain dict's keys.
