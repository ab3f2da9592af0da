"""The bounds on each control, in whatever form they come."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxflow.arrays import AnyArray, Scalar, certainly, checked, constant, is_traced, namespace
from jaxflow.errors import InputError, Notice
from jaxflow.inputs import as_list, as_number

# (low, high), where None is no bound.
Pair = tuple[Scalar | None, Scalar | None]
Bounds = tuple[Pair, ...]

_IN_TIME = "For limits that vary from slot to slot, use the constraint Amplitude, or Pointwise."


def as_bounds(bounds: object, count: int) -> Bounds:
    """(low, high) for each control, from one pair or a list of pairs; None is no bound."""
    pairs = [bounds] * count if bounds is None or _pair(bounds) else as_list(bounds)
    if pairs is None or len(pairs) != count:
        raise InputError(
            f"bounds: give (low, high), or one such pair for each of {count} controls, and not "
            f"(lows, highs). {_IN_TIME}"
        )
    return tuple(_as_pair(pair, f"controls[{k}].bounds") for k, pair in enumerate(pairs))


def notice_lows_and_highs(
    given: object, bounds: Bounds, guess: Float[AnyArray, "controls slots"]
) -> None:
    """For two controls, SciPy's (lows, highs) has the shape of two pairs. Say if it may be that."""
    if len(bounds) != 2 or is_traced(bounds, guess):
        return
    read = np.asarray(bounds_array(bounds))
    meant = read.T
    if (meant[:, 0] > meant[:, 1]).any() or (read[0] == read[1]).all() or (read == meant).all():
        return

    def holds_guess(ends: Float[np.ndarray, "2 2"]) -> bool:
        return bool(((ends[:, :1] <= guess) & (guess <= ends[:, 1:])).all())

    pinned = read[:, 0] == read[:, 1]
    tuple_of_lists = isinstance(given, tuple) and not any(
        isinstance(row, tuple | None) for row in given
    )
    pinned_by_mistake = pinned.any() and (read[0] < read[1]).all()
    negative_then_positive = read[0].max() < 0 < read[1].min()
    suits_the_guess = holds_guess(meant) and not holds_guess(read)
    if tuple_of_lists or pinned_by_mistake or negative_then_positive or suits_the_guess:
        k = pinned.argmax()
        low, high = read[k]
        held = f"pinned to {low:g}" if low == high else f"held between {low:g} and {high:g}"
        warnings.warn(
            f"bounds: each pair is one control's (low, high), so control {k} is {held}. "
            f"For (lows, highs), write {meant.tolist()}.",
            Notice,
            stacklevel=2,
        )


def bounds_array(bounds: Bounds) -> Float[AnyArray, "controls 2"]:
    """The bounds, with infinities for those that there are not."""
    pairs = [
        (-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds
    ]
    return namespace(pairs).array(pairs)


def _as_pair(pair: object, key: str) -> Pair:
    if pair is not None and not _pair(pair):
        raise InputError(f"{key}: give [low, high], not {pair!r:.60}. {_IN_TIME}")
    if any(map(callable, _pair(pair))):
        raise InputError(f"{key}: give two numbers. {_IN_TIME}")
    low, high = _pair(pair) or (None, None)
    low = _as_end(low, -np.inf, key)
    high = _as_end(high, np.inf, key)
    if low is None or high is None:
        return low, high
    lowest = constant(low)
    highest = constant(high)

    def fault() -> str:
        return (
            f"{key}: the lower bound {lowest:g} is above the upper, {highest:g}. Give one "
            "(low, high) for each control, and not (lows, highs)."
        )

    return checked(low, lowest <= highest, fault), high


def _as_end(end: object, infinity: float, key: str) -> Scalar | None:
    return None if end is None or certainly(end == infinity) else as_number(end, key)


def _pair(value: object) -> list[Any]:
    """The two ends, or nothing if this is not one pair."""
    ends = list(as_list(value) or ())
    return ends if len(ends) == 2 and not any(map(np.iterable, ends)) else []
