"""A filter function over its noise's spectrum, and the chart of a budget."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxflow.model.filtering import named_noises, noise_curves
from jaxflow.model.noise.sources import Noise
from jaxflow.plots import series, style
from jaxflow.plots.series import Solution, Values

_MOST_NOISES = 4
_POINTS = 400
# A logarithmic axis spans no more than this ratio.
_RANGE = 1e8


def panels(solution: Solution) -> list[Callable[[Axes, Solution], None]]:
    noises = {} if solution.problem is None else named_noises(solution.problem)
    return [partial(_filter, name=n, noise=noises[n]) for n in list(noises)[:_MOST_NOISES]]


def plot_budget(
    costs: Mapping[str, float], total: float, path: str | os.PathLike[str] | None = None
) -> Figure:
    """A bar for each cost, in their order; saved if given a path."""
    figure, axes = style.figure(size=(7, 1.4 + 0.38 * len(costs)))
    colours = [style.COLOURS[0]] * (len(costs) - 1) + [style.GREY]
    bars = axes.barh(range(len(costs)), list(costs.values()), color=colours)
    axes.bar_label(bars, [f"{cost:.2e}" if cost else "0" for cost in costs.values()], padding=4)
    axes.set_yticks(range(len(costs)), list(map(style.literal, costs)))
    axes.invert_yaxis()
    axes.margins(x=0.2)
    axes.grid(False, axis="y")
    axes.set_xlabel("loss of J")
    axes.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    style.finish(axes, f"Error budget: {total:.3g} in all", legend=False)
    return style.save(figure, path)


def _filter(axes: Axes, solution: Solution, name: str, noise: Noise) -> None:
    """The loss is the integral of their product."""
    problem = solution.problem
    assert problem is not None
    omega, spectrum, own = noise_curves(problem, solution.pulse, noise, _POINTS)
    guessed = noise_curves(problem, problem.guess, noise, _POINTS).filter_function
    frequencies = series.frequency_axis(axes, solution) * omega
    bottom = min(_bottom(own), _bottom(guessed))
    axes.loglog(frequencies, np.maximum(own, bottom), label="pulse")
    axes.loglog(frequencies, np.maximum(guessed, bottom), "--", color=style.GREY, label="guess")
    axes.set(ylabel="filter function F (1/β²)", xlim=frequencies[[0, -1]], ylim=(bottom, None))

    shade = {"color": style.COLOURS[4], "alpha": 0.25, "linewidth": 0}
    behind = axes.twinx()
    bottom = _bottom(spectrum)
    densities = np.maximum(spectrum, bottom)
    behind.fill_between(frequencies, densities, bottom, **shade)  # type: ignore[arg-type]
    unit = solution.units.time and f"β²·{solution.units.time}"
    behind.set_ylabel(style.label("spectrum S", unit))
    behind.set(yscale="log", ylim=(bottom, 2 * densities.max()))
    behind.spines["top"].set_visible(False)
    axes.fill_between([], [], label="spectrum", **shade)  # type: ignore[arg-type]
    style.finish(axes, style.literal(f"Filter of {name}" + ", mean" * bool(problem.ensemble)))


def _bottom(values: Values) -> float:
    """Where their axis ends. Smaller values lie on that edge, so that they look like no plateau."""
    return float(max(values.min(), values.max() / _RANGE or series.ROUND_OFF)) / 2
