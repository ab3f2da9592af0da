"""Guesses, envelopes, bounds and names, in whatever form they come, as one row per control."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxflow.errors import InputError
from jaxflow.model.convert import as_real
from jaxflow.model.grid import Grid

_TWO_QUADRATURES = "A control is real: use two quadratures, each with its own operator."


def sample(value: Any, grid: Grid, key: str) -> Float[np.ndarray, " slots"]:
    """One control's samples, from a number, a list or a function of time."""
    return per_control([value], grid, 1, key)[0]


def per_control(
    value: Any, grid: Grid, count: int, key: str
) -> Float[np.ndarray, "controls slots"]:
    """Samples of all controls, from one value for them all or a list with one for each."""
    slots = len(grid)
    if isinstance(value, list | tuple) and len(value) == count:
        if count == slots > 1 and all(np.isscalar(entry) for entry in value):
            raise InputError(
                f"{key}: {count} numbers could be one per control or one per slot. Give an array "
                f"of shape ({count}, {slots})."
            )
        rows = [
            _broadcast(entry, grid, 1, f"{key}[{k}]" if count > 1 else key)
            for k, entry in enumerate(value)
        ]
        return np.concatenate(rows)
    return _broadcast(value, grid, count, key)


def count_controls(guess: Any, grid: Grid) -> int:
    """How many controls a guess has, where nothing else says."""
    if isinstance(guess, list | tuple) and not (len(guess) == len(grid) and np.isscalar(guess[0])):
        return max(1, len(guess))
    values = _values(guess, grid, "guess")
    return len(values) if values.ndim == 2 else 1


def as_bounds(bounds: Any, count: int) -> Float[np.ndarray, "controls 2"]:
    """(low, high) for each control, from one pair or a list of pairs; None is no bound."""

    def is_pair(value: Any) -> bool:
        return np.iterable(value) and len(value) == 2 and not any(map(np.iterable, value))

    pairs = [bounds] * count if bounds is None or is_pair(bounds) else bounds
    if not np.iterable(pairs) or len(pairs) != count:
        raise InputError(
            f"bounds: give (low, high), or one such pair for each of {count} controls."
        )
    result = np.tile([-np.inf, np.inf], (count, 1))
    for k, pair in enumerate(pairs):
        key = f"controls[{k}].bounds"
        if pair is not None and not is_pair(pair):
            raise InputError(f"{key}: give [low, high], not {pair!r}.")
        for side, bound in enumerate(() if pair is None else pair):
            if bound is not None and bound != result[k, side]:
                result[k, side] = as_real(bound, key)
        if result[k, 0] > result[k, 1]:
            raise InputError(
                f"{key}: the lower bound {result[k, 0]:g} is above the upper, {result[k, 1]:g}. "
                "Swap them."
            )
    return result


def as_names(names: Any, count: int) -> tuple[str, ...]:
    """A different, non-blank name for each control."""
    if names is None:
        return ("u",) if count == 1 else tuple(f"u{k}" for k in range(count))
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(names) != count:
        raise InputError(f"names: there are {count} controls, so give {count} names.")
    for k, name in enumerate(names):
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"controls[{k}].name: give one line of text, not {name!r}.")
        if name in names[:k] or name in ("t_start", "t_end"):
            raise InputError(f"controls[{k}].name: {name!r} is taken. Choose another.")
    return names


def _values(value: Any, grid: Grid, key: str) -> Float[np.ndarray, "..."]:
    if callable(value):
        try:
            value = value(grid.times.copy())
        except (TypeError, ValueError):  # written for one time, with `math` or `if`
            try:
                value = np.array([value(float(t)) for t in grid.times]).T
            except TypeError as error:
                raise InputError(f"{key}: give a function of time alone ({error}).") from error
    return as_real(value, key, _TWO_QUADRATURES)


def _broadcast(value: Any, grid: Grid, count: int, key: str) -> Float[np.ndarray, "count slots"]:
    values, slots = _values(value, grid, key), len(grid)
    if values.shape not in ((), (slots,), (count, slots), (count, 1)):
        wanted = f"{slots} values" if count == 1 else f"an array of shape ({count}, {slots})"
        cure = "Transpose it." if values.shape == (slots, count) else f"Give {wanted}."
        raise InputError(
            f"{key}: it has shape {values.shape}, and the grid has {slots} slots. {cure}"
        )
    return np.broadcast_to(values, (count, slots)).copy()
