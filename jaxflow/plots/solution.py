"""The figure of one run: pulse, spectrum, populations and convergence."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflow.model.drives import has_line
from jaxflow.model.forms.shaper import Shaper
from jaxflow.model.grid import Grid, Samples, is_smooth
from jaxflow.model.played import arriving
from jaxflow.model.problem import form_of, formulation
from jaxflow.model.signals.pieces import waveform
from jaxflow.plots import measurements, noise, series, shaper, states, style
from jaxflow.plots.series import Solution
from jaxflow.solvers.program.local import Local

_MOST_LIMITS = 8
# A smooth curve is drawn through at least so many points.
_POINTS = 1500


def plot_solution(solution: Solution, path: str | os.PathLike[str] | None = None) -> Figure:
    """The pulse, its spectrum, the populations and the convergence; saved if given a path.

    Populations need the problem and its system. A gate, each limit on the samples and each noise
    get a panel too. A shortest pulse's durations, or a calibration's measurements, take the
    convergence's place. With a shaper, its mask takes the spectrum's.
    """
    problem = solution.problem
    progress = _durations if solution.durations else _convergence
    if solution.measurements is not None:
        progress = measurements.calibration
    drawers: list[Any] = [*_pulse_panels(solution), *states.panels(solution), progress]
    lines = () if problem is None else formulation(problem).lines
    limits = [(str(line.name), line.block) for line in lines if isinstance(line.block, Local)]
    drawers += [partial(_limit, name=name, limit=limit) for name, limit in limits[:_MOST_LIMITS]]
    drawers += noise.panels(solution)
    figure, panels = _panels(len(drawers))
    for draw, panel in zip(drawers, panels, strict=True):
        draw(panel, solution)
    steps = f"{solution.steps} step{'s' * (solution.steps != 1)}"
    status = solution.status.replace("_", " ")
    time = f"{solution.grid.duration:.7g} {solution.units.time or ''}".strip()
    when = f"in a time of {time}" if solution.durations else f"after {steps}"
    if solution.measurements is not None:
        when = f"± {solution.standard_error:.1e} after {len(solution.measurements)} measurements"
    figure.suptitle(f"J = {solution.objective:.10g} {when} ({status})")
    return style.save(figure, path)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    """In full rows. The first panel takes the places that are left over."""
    columns = 2 if count == 4 else 3
    spare = -count % columns
    rows = (count + spare) // columns
    figure, axes = style.figure(rows, columns, size=(1 + 5 * columns, 0.5 + 3.3 * rows))
    first, *others = axes.flat
    first.set_subplotspec(first.get_gridspec()[0, : 1 + spare])
    for panel in others[:spare]:
        panel.remove()
    return figure, [first, *others[spare:]]


def _pulse_panels(solution: Solution) -> list[Any]:
    form = None if solution.problem is None else form_of(solution.problem)
    if not isinstance(form, Shaper):
        return [_pulse, _spectrum]
    field = _pulse if form.carrier is None else partial(shaper.envelope, shaper=form)
    return [field, partial(shaper.mask, shaper=form)]


def _pulse(axes: Axes, solution: Solution) -> None:
    pulse = np.atleast_2d(solution.pulse)
    problem = solution.problem
    unit, labels = _control_labels(solution)
    # A carrier fills the panel, and a guess drawn behind it would only blur it.
    dense = np.count_nonzero(np.diff(np.sign(pulse)), axis=1).max() > 40
    scales = _scales(solution)
    later, arrivals = _arrivals(solution)
    for k, row in enumerate(pulse / scales[:, None]):
        width = 0.6 if dense else 0.9 if k in arrivals else 1.5
        (line,) = axes.plot(
            *series.thinned(*_sent(solution.grid, row)), label=labels[k], linewidth=width
        )
        if k in arrivals:
            look: dict[str, Any] = {"color": line.get_color(), "linewidth": 2.5, "alpha": 0.45}
            axes.plot(later, arrivals[k] / scales[k], label=f"{labels[k]}, as it arrives", **look)
        if problem is None or len(pulse) > len(style.COLOURS):
            continue
        faint: dict[str, Any] = {"color": line.get_color(), "linewidth": 0.9, "alpha": 0.6}
        if not dense:
            guess = np.atleast_2d(problem.guess)[k] / scales[k]
            axes.plot(*series.thinned(solution.grid.times, guess), "--", **faint)
        bounds = problem.bounds[k] / scales[k]
        for bound in bounds[np.abs(bounds) <= 3 * np.abs(pulse / scales[:, None]).max()]:
            axes.axhline(bound, linestyle=":", **faint)
    for dashes, meaning in (("--", "guess"), (":", "bound")):
        if any(line.get_linestyle() == dashes for line in axes.lines):
            axes.plot([], [], dashes, color=style.GREY, label=meaning)
    series.time_axis(axes, solution)
    axes.set_ylabel(style.label("control", unit))
    axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    style.finish(axes, "Pulse")


def _sent(grid: Grid, row: Samples) -> tuple[Samples, Samples]:
    """The points of one control's curve."""
    times = np.repeat(grid.edges, 2)[1:-1]
    values = np.repeat(row, 2)
    if is_smooth(grid):
        times = grid.refined(-(-_POINTS // len(grid))).times
        values = waveform(grid, row[None], times)[0]
    if not grid.tail:
        return times, values
    return np.append(times, [grid.stop, grid.stop + grid.tail]), np.append(values, [0, 0])


def _arrivals(solution: Solution) -> tuple[Samples, dict[int, Samples]]:
    """Times up to the end of the tail, and what arrives of each control that has a line."""
    problem = solution.problem
    grid = solution.grid
    times = np.linspace(grid.start, grid.stop + grid.tail, _POINTS)
    drives = () if problem is None or problem.system is None else problem.system.controls
    lined = [k for k, drive in enumerate(drives) if has_line(drive)]
    if problem is None or not lined:
        return times, {}
    rows = arriving(problem, solution.pulse, times)
    return times, {k: rows[k] for k in lined}


def _limit(axes: Axes, solution: Solution, name: str, limit: Local) -> None:
    times = solution.grid.times
    shares = np.ones(limit.stencil.width) / limit.stencil.width
    times = np.convolve(times, shares, "valid")
    values = np.asarray(limit.values(np.atleast_2d(solution.pulse)))
    for row, controls in zip(values, limit.stencil.groups, strict=True):
        label = " " + style.literal(", ".join(solution.names[k] for k in controls))
        axes.plot(*series.thinned(times, row), label=label)
    ends = [end[0] for end in (limit.upper, limit.lower) if np.isfinite(end).all()]
    for i, end in enumerate(ends):
        axes.plot(*series.thinned(times, end), ":", color=style.GREY, label="_" * i + "limit")
    series.time_axis(axes, solution)
    units, order = {solution.units.of_control(k) for k in limit.stencil.controls}, len(shares) - 1
    unit = units.pop() if len(units) == 1 and limit.exact else None  # A function has its own.
    if order:
        unit = unit and solution.units.time and f"{unit}/{solution.units.time}" + "²" * (order - 1)
    axes.set_ylabel(style.label(("value", "slope", "curvature")[order], unit))
    style.finish(axes, style.literal(name))


def _spectrum(axes: Axes, solution: Solution) -> None:
    pulse = np.atleast_2d(solution.pulse) / _scales(solution)[:, None]
    frequencies, sizes = series.spectrum(solution.grid, pulse)
    present = frequencies[(sizes >= 0.03 * sizes.max(axis=1, keepdims=True))[sizes.any(1)].any(0)]
    low, high = (present[0], present[-1]) if present.size else (0, 0)
    margin = max(0.15 * (high - low), 6 * np.pi / solution.grid.duration)
    shown = (low - margin <= frequencies) & (frequencies <= high + margin)
    (unit, labels), time = _control_labels(solution), solution.units.time
    scale = series.frequency_axis(axes, solution)
    for row, label in zip(sizes, labels, strict=True):
        axes.plot(*series.thinned(scale * frequencies[shown], row[shown]), label=label)
    axes.margins(x=0)
    axes.set_ylim(bottom=0)
    axes.set_ylabel(style.label("|Fourier transform|", unit and time and f"{unit} · {time}"))
    style.finish(axes, "Spectrum", legend=len(labels) > 1)


def _convergence(axes: Axes, solution: Solution) -> None:
    history, top = solution.history, series.ceiling(solution)
    steps = np.arange(len(history), dtype=float)
    marker = "o" if len(history) <= 50 else None

    def draw(values: series.Values, label: str | None = None) -> None:
        axes.plot(*series.thinned(steps, values), marker=marker, markersize=4, label=label)

    if top is None:
        draw(history.objective)
        axes.set_ylabel("J")
    else:
        draw(np.maximum(top - history.objective, series.ROUND_OFF), series.gap_label(top))
        drifting = [
            c for c in solution.constraints if c.error > 1e-6 and c.name in history.constraints
        ]
        for c in drifting:
            errors = np.abs(
                (history.constraints[c.name] - c.target) * c.drift / (c.value - c.target)
            )
            draw(np.where(errors > 1e-12, errors, np.nan), f"drift of {style.literal(c.name)}")
        if drifting or top - history.objective[-1] < 0.1 * (top - history.objective[0]):
            axes.set_yscale("log")
        axes.set_ylabel(series.gap_label(top) + ", relative drift" * bool(drifting))
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.finish(axes, "Convergence", legend=len(axes.lines) > 1)


def _durations(axes: Axes, solution: Solution) -> None:
    tried = solution.durations
    top = series.ceiling(solution)
    target = solution.settings.target
    assert tried is not None and target is not None
    values = np.append(tried.objective, target)
    if top is not None:
        values = np.maximum(top - values, series.ROUND_OFF)
        axes.set_yscale("log")
    axes.plot(tried.duration, values[:-1], "o", markersize=4, alpha=0.7, label="solves")
    axes.axhline(values[-1], linestyle=":", color=style.GREY, label="target")
    for i, duration in enumerate(tried.found):
        look: dict[str, Any] = {"color": style.COLOURS[1], "linewidth": 0.5 if i else 1.2}
        axes.axvline(duration, label="_" * i + "found", **look)
    if len(tried.duration) and tried.duration.max() > 10 * tried.duration.min():
        axes.set_xscale("log")
    axes.set_xlabel(style.label("duration", solution.units.time))
    axes.set_ylabel("J" if top is None else series.gap_label(top))
    style.finish(axes, "Durations")


def _scales(solution: Solution) -> series.Values:
    """What each control is divided by: a power of ten if their units differ, so that all show."""
    peaks = np.abs(np.atleast_2d(solution.pulse)).max(axis=1)
    if len(set(solution.units.controls)) < 2:
        return np.ones_like(peaks)
    return 10 ** np.floor(np.log10(np.where(peaks > 0, peaks, 1)))


def _control_labels(solution: Solution) -> tuple[str | None, list[str]]:
    """The unit that all controls share, if they do, and each one's label, with its unit if not."""
    units = [solution.units.of_control(k) for k in range(len(solution.names))]
    shared = len(set(units)) == 1
    if not shared:
        factors = ["" if scale == 1 else f"{scale:g}" for scale in _scales(solution)]
        units = [
            f"{f} {unit or ''}".strip() or None for f, unit in zip(factors, units, strict=True)
        ]
    labels = [
        # A legend skips a label that starts with an underscore.
        " " * name.startswith("_") + style.label(name, None if shared else unit)
        for name, unit in zip(solution.names, units, strict=True)
    ]
    return units[0] if shared else None, labels
