"""Bounds on variables, given for the whole tree or for any of its parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxflow.arrays import AnyArray, checked, constant, is_traced, joined, namespace
from jaxflow.errors import InputError, suggest
from jaxflow.model.forms.variables import Entry, Layout, Path
from jaxflow.solvers.shapes import Box


class Boxed(NamedTuple):
    """The bounds of all the variables, and the places of those that have any."""

    box: Box
    places: tuple[int, ...]


def boxed(bounds: PyTree, layout: Layout) -> Boxed:
    bounds = jax.tree.map(_as_dict, bounds, is_leaf=_is_named_tuple)
    _check_keys(bounds, (), [entry.path for entry in layout.entries])
    lows = []
    highs = []
    places = []
    for entry in layout.entries:
        low, high = _ends(_part_for(entry, bounds), entry)
        is_bounded = np.isfinite(low) | np.isfinite(high) if not is_traced(low, high) else True
        places += (entry.first + np.flatnonzero(is_bounded | np.zeros(entry.size, bool))).tolist()
        lows.append(low)
        highs.append(high)
    return Boxed((joined(*lows), joined(*highs)), tuple(places))


def _is_named_tuple(node: object) -> bool:
    return hasattr(node, "_asdict")


def _as_dict(node: PyTree) -> PyTree:
    return node._asdict() if _is_named_tuple(node) else node


def _check_keys(bounds: PyTree, path: Path, leaves: Sequence[Path]) -> None:
    """Refuse bounds on a variable that there is not."""
    below = [leaf[len(path)] for leaf in leaves if leaf[: len(path)] == path and leaf != path]
    known = list(dict.fromkeys(below))
    if isinstance(bounds, Mapping):
        parts = dict(bounds)
    elif known and isinstance(bounds, list | tuple) and not _is_plain_pair(bounds):
        _check_pairs(bounds, path)
        parts = dict(enumerate(bounds))
    else:
        return
    for key, part in parts.items():
        if key not in known:
            hint = suggest(str(key), map(str, known)) if known else "Give (low, high)."
            raise InputError(f"bounds: there is no variable {key!r}. {hint}")
        _check_keys(part, (*path, key), leaves)


def _check_pairs(bounds: Sequence[object], path: Path) -> None:
    """Two pairs have the shape of (lows, highs), so only one way to write them is taken."""
    is_clear = isinstance(bounds, list) and not any(isinstance(x, list) for x in bounds)
    if len(bounds) == 2 and all(map(np.iterable, bounds)) and not is_clear:
        raise InputError(
            f"bounds{''.join(f'.{key}' for key in path)}: a list of variables takes a list of "
            "tuples, [(low, high), (low, high)]. For (lows, highs), make the variables one array."
        )


def _part_for(entry: Entry, bounds: PyTree) -> object:
    for key in entry.path:
        if isinstance(bounds, Mapping):
            bounds = bounds.get(key)
        elif isinstance(bounds, list | tuple) and not _is_plain_pair(bounds):
            bounds = bounds[key] if isinstance(key, int) and key < len(bounds) else None
    return bounds


def _is_plain_pair(value: Sequence[object]) -> bool:
    return len(value) == 2 and not any(map(np.iterable, value))


def _ends(pair: object, entry: Entry) -> tuple[AnyArray, AnyArray]:
    """The least and the greatest of each of an entry's numbers."""
    key = f"bounds of {entry.name}"
    if pair is None:
        return np.full(entry.size, -np.inf), np.full(entry.size, np.inf)
    if entry.is_complex:
        raise InputError(f"{key}: a complex number has no order. Make it two real variables.")
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(
            f"{key}: give (low, high), not {pair!r:.60}. Each may be an array, or None."
        )
    if entry.shape == (2,) and all(isinstance(end, list | tuple) for end in pair):
        raise InputError(
            f"{key}: these could be a pair for each number, or (lows, highs). Give (lows, highs) "
            "as two NumPy arrays."
        )
    low = _for_each_number(-np.inf if pair[0] is None else pair[0], entry, key)
    high = _for_each_number(np.inf if pair[1] is None else pair[1], entry, key)
    is_ordered = (constant(low) <= constant(high)).all()
    return checked(low, is_ordered, lambda: f"{key}: the lower is above the upper, or NaN."), high


def _for_each_number(end: object, entry: Entry, key: str) -> AnyArray:
    xp = namespace(end) if is_traced(end) else np
    try:
        return xp.broadcast_to(xp.asarray(end, float), entry.shape).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"{key}: give each end as a number, or as an array of shape {entry.shape}."
        ) from None
