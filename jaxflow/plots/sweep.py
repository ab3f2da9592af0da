"""The figure of a sweep: J, steps, constraint error and rejections along one axis."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflow.model.values import merit
from jaxflow.plots import series, style
from jaxflow.plots.series import Solution, Sweep

_SYMBOLS = {"eps": "ε", "step": "Δs"}
_MOST_CURVES = len(style.COLOURS)
_RING: dict[str, Any] = {
    "color": style.GREY,
    "linestyle": "none",
    "marker": "o",
    "markersize": 14,
    "markerfacecolor": "none",
}


def plot_sweep(sweep: Sweep, path: str | os.PathLike[str] | None = None) -> Figure:
    """J, the steps taken and the largest constraint error; saved if given a path.

    The longest axis runs along the bottom, and the others give a curve each. Every run is a point,
    hollow if it did not succeed; over seeds, the curve follows the best. A run that rejected steps
    is ringed, and the rejections then get a panel.
    """
    varied = [name for name, values in sweep.axes.items() if len(values) > 1] or list(sweep.axes)
    along = max(reversed(varied), key=lambda name: (name != "seed", len(sweep.axes[name])))
    others = [name for name in varied if name not in (along, "seed")]
    curves = defaultdict(list)
    for run in sweep.runs:
        label = ", ".join(f"{_name(name)} = {_shown(run.parameters[name])}" for name in others)
        curves[label].append(run)
    if len(curves) > _MOST_CURVES:
        curves = defaultdict(list, {f"best over {', '.join(map(_name, others))}": list(sweep.runs)})

    measures = _measures(sweep)
    figure, axes = style.figure(1, len(measures), size=(4.4 * len(measures), 4), squeeze=False)
    unit = sweep.runs[0].units.time if along == "duration" and sweep.runs else None
    for panel, (title, measure, scale) in zip(axes.flat, measures, strict=True):
        places = _place(panel, sweep.axes[along])
        for k, (label, runs) in enumerate(curves.items()):
            x = np.array([places[run.parameters[along]] for run in runs], float)
            _curve(panel, k, label, runs, x, measure, joined=along != "seed")
        panel.set(xlabel=style.label(_SYMBOLS.get(along, along), unit), ylabel=title, yscale=scale)
        if scale == "log":  # At least a decade, so that round-off does not look like a trend.
            low, high = panel.get_ylim()
            panel.set_ylim(low, max(high, 12 * low))
    axes[0, 1].set_ylim(0, 1.08 * max([1, *(run.steps for run in sweep.runs)]))
    axes[0, 1].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if any(run.rejected for run in sweep.runs):
        axes[0, -1].set_ylim(bottom=-0.05 * max(run.rejected for run in sweep.runs))
        axes[0, -1].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes[0, 0].plot([], [], label="had steps rejected", **_RING)
    if not all(run.success for run in sweep.runs):
        axes[0, 0].plot([], [], "o", color=style.GREY, mfc="white", label="did not succeed")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return style.save(figure, path)


def _measures(sweep: Sweep) -> list[tuple[str, Callable[[Solution], float], str]]:
    """Each panel's label, its value for a run and its scale."""
    # Every run has its own record of the problem, and a loaded one is slow to build from it.
    top = series.ceiling(sweep.runs[0]) if sweep.runs else None
    gaps = np.maximum([(top or 0) - run.objective for run in sweep.runs], series.ROUND_OFF)
    measures: list[tuple[str, Callable[[Solution], float], str]] = [
        ("J", lambda run: run.objective, "linear"),
        ("steps", lambda run: run.steps, "linear"),
    ]
    # A sweep over a function's arguments may change the objective, and with it the ceiling.
    if top is not None and all(run.objective <= top + 1e-12 for run in sweep.runs):
        scale = "log" if gaps.max() > 10 * gaps.min() or gaps.max() < 1e-6 else "linear"
        gap = series.gap_label(top)
        measures[0] = (gap, lambda run: max(top - run.objective, series.ROUND_OFF), scale)
    if sweep.runs and sweep.runs[0].durations:
        label = style.label("least duration", sweep.runs[0].units.time)
        measures[0] = (label, lambda run: run.grid.duration, "linear")
    if any(run.constraints for run in sweep.runs):
        measures.append(("largest relative constraint error", _largest_error, "log"))
    if any(run.rejected for run in sweep.runs):
        measures.append(("rejected steps", lambda run: run.rejected, "linear"))
    return measures


def _largest_error(run: Solution) -> float:
    return max([series.ROUND_OFF, *(constraint.error for constraint in run.constraints)])


def _place(axes: Axes, values: tuple[Any, ...]) -> dict[Any, float]:
    """Where each value goes along the bottom: at itself where a scale can show all, or in turn."""
    if all(isinstance(value, int | float) for value in values):
        sizes = [abs(value) for value in values if value]
        if all(isinstance(value, int) for value in values):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        wide = bool(sizes) and max(sizes) >= 50 * min(sizes)
        if wide and min(values) > 0:
            axes.set_xscale("log")
        if not wide or min(values) > 0 or len(values) > 12:
            return {value: value for value in values}
    axes.set_xticks(range(len(values)), [_shown(value) for value in values])
    return {value: place for place, value in enumerate(values)}


def _curve(
    axes: Axes,
    index: int,
    label: str,
    runs: Sequence[Solution],
    x: series.Values,
    measure: Callable[[Solution], float],
    joined: bool,
) -> None:
    colour, marker = style.COLOURS[index], style.MARKERS[index]
    y = np.array([measure(run) for run in runs], float)
    best: dict[float, int] = {}
    for i in sorted(range(len(runs)), key=lambda i: merit(runs[i])):
        if runs[i].status != "infeasible":
            best[x[i]] = int(i)
    line = [best[place] for place in sorted(best)]
    if joined:
        axes.plot(x[line], y[line], color=colour, linewidth=1.2)
    # Later curves are drawn smaller, so that an earlier one shows where they coincide.
    look: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": "none"}
    look["markersize"] = 6 + 4 * 0.3**index * bool(label)
    good = np.array([run.success for run in runs])
    axes.plot(x[good], y[good], label=label or None, **look)
    axes.plot(x[~good], y[~good], markerfacecolor="white", **look)
    rejected = np.array([run.rejected > 0 for run in runs])
    if rejected.any():
        axes.plot(x[rejected], y[rejected], **_RING)


def _name(axis: str) -> str:
    return style.literal(_SYMBOLS.get(axis, axis))


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else style.literal(str(value))
