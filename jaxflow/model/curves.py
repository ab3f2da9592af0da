"""A function of time, as a problem holds it: its samples, and what they were taken from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jaxflow.model.grid import Grid
from jaxflow.module import NOTHING, Aside, Class, Module, shown_as, with_fields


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
    source = value.source.required(key)
    if value.grid.value is None:
        return with_fields(value, grid=Aside(grid))
    return Curve(sample(source), value.source, Aside(grid))


def samples_of(value: Any) -> Any:
    """A curve's samples. Anything else is given back."""
    return value.samples if isinstance(value, Curve) else value


def source_of(value: Any) -> Any:
    """What a curve was taken from or, if that has stayed behind, its samples."""
    if isinstance(value, Curve) and value.source.value is not None:
        return value.source.value
    return samples_of(value)


def gives_samples(*names: str) -> Callable[[Class], Class]:
    """Make these attributes give samples where their fields keep a curve."""
    return shown_as(lambda owner, kept: samples_of(kept), *names)
