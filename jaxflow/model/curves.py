"""A function of time, as a problem holds it: its samples, and what they were taken from."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxflow.arrays import constant, is_traced
from jaxflow.errors import InputError
from jaxflow.model.grid import Grid, has_same_times
from jaxflow.module import NOTHING, Aside, Class, Module, shown_as, with_fields

# A function that is sampled again must give its former values to this share of the largest.
_UNCHANGED = 1e-9


class Missing(enum.Enum):
    """What stands in a loaded run for the source of a curve."""

    UNSAVED = "a function that was not saved"


class Curve(Module):
    """The samples are leaves. The source is set aside, so it never causes a compilation.

    Attributes:
        samples: an array or, for a drift, operators with an array for each.
        source: a function of time, or a list of them among constants and samples.
        grid: where the samples were taken. A saved curve has none until it meets its problem's.
    """

    samples: Any
    source: Aside[Any]
    grid: Aside[Grid] = NOTHING


def on_grid(value: Any, grid: Grid, sample: Callable[[Any], Any], key: str) -> Curve:
    """A source, or a curve of any grid, as a curve of this one. `sample` takes the source."""
    if not isinstance(value, Curve):
        return Curve(sample(value), Aside(value), Aside(grid))
    if value.grid.value is grid:
        return value
    if value.grid.value is None:
        value.source.required(key)
        return with_fields(value, grid=Aside(grid))
    if is_unsaved(value) and has_same_times(value.grid.value, grid):
        return with_fields(value, grid=Aside(grid))
    return Curve(sample(function_of(value, key)), value.source, Aside(grid))


def unsaved(samples: Any) -> Curve:
    return Curve(samples, Aside(Missing.UNSAVED))


def is_unsaved(value: object) -> bool:
    """Whether it is the curve of a loaded run, which knows its samples and nothing else."""
    return isinstance(value, Curve) and value.source.value is Missing.UNSAVED


def function_of(curve: Curve, key: str) -> Any:
    """The source, which is needed at other times than those of the samples."""
    if is_unsaved(curve):
        raise InputError(
            f"{key}: it is needed at other times, and the saved run has its samples but not its "
            "function. Build the problem again, and give it the run as its guess."
        )
    return curve.source.required(key)


def check_unchanged(before: Any, now: Any, key: str) -> None:
    """Refuse a function that no longer gives its samples, as one that reads a loop's variable."""
    old, new = ([*map(constant, jax.tree.leaves(samples))] for samples in (before, now))
    if is_traced(old, new):
        return
    if list(map(np.shape, old)) != list(map(np.shape, new)) or any(
        abs(a - b).max() > _UNCHANGED * abs(a).max() for a, b in zip(old, new, strict=True)
    ):
        raise InputError(
            f"{key}: what its function reads has changed since the problem was built, and it is "
            "needed at other times. Build the problem again, or bind the value: lambda t, w=w: …"
        )


def samples_of(value: Any) -> Any:
    """A curve's samples. Anything else is given back."""
    return value.samples if isinstance(value, Curve) else value


def source_of(value: Any) -> Any:
    """What a curve was taken from or, if that is not at hand, its samples."""
    if isinstance(value, Curve) and value.source.value is not None and not is_unsaved(value):
        return value.source.value
    return samples_of(value)


def gives_samples(*names: str) -> Callable[[Class], Class]:
    """Make these attributes give samples where their fields keep a curve."""
    return shown_as(lambda owner, kept: samples_of(kept), *names)
