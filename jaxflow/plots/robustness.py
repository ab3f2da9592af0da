"""The figure of a pulse under errors: a curve for one, and a map for two."""

from __future__ import annotations

import os
from typing import Protocol

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from jaxflow.plots import series, style

# A logarithmic scale spans no more than this ratio, so that a perfect point does not fill it.
_RANGE = 1e10


class Robustness(Protocol):
    axes: dict[str, series.Values]
    objective: np.ndarray
    guess: np.ndarray
    ceiling: float | None


def plot_robustness(table: Robustness, path: str | os.PathLike[str] | None = None) -> Figure:
    """The gap to the ceiling, or else J, for the pulse and for the guess; saved if given a path."""
    order = [np.argsort(strengths) for strengths in table.axes.values()]
    strengths = [np.sort(strengths) for strengths in table.axes.values()]
    values = np.stack([x[np.ix_(*order)] for x in (table.objective, table.guess)])
    label, labels = "J", [style.literal(f"error in the {name}") for name in table.axes]
    if (top := table.ceiling) is not None:
        least = max(np.nanmax(top - values) / _RANGE, series.ROUND_OFF)
        label, values = series.gap_label(top), np.maximum(top - values, least)
    if len(strengths) == 1:
        figure, axes = style.figure(size=(6, 4))
        axes.plot(strengths[0], values[0], label="pulse")
        axes.plot(strengths[0], values[1], "--", color=style.GREY, label="guess")
        axes.set(xlabel=labels[0], ylabel=label, yscale="linear" if top is None else "log")
        style.finish(axes, "Robustness")
        return style.save(figure, path)
    figure, axes = style.figure(1, 2, size=(10, 4), sharey=True)
    norm = (Normalize if top is None else LogNorm)(np.nanmin(values), np.nanmax(values))
    for panel, own, title in zip(axes, values, ("Pulse", "Guess"), strict=True):
        mesh = panel.pcolormesh(*strengths, own.T, norm=norm, shading="nearest")
        panel.set_xlabel(labels[0])
        style.finish(panel, title, legend=False)
    axes[0].set_ylabel(labels[1])
    figure.colorbar(mesh, ax=axes, label=label)
    return style.save(figure, path)
