"""The paper's five figures, each drawn from its table."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxflow.paper.data import Table
from jaxflow.paper.experiments import COMMON_STEPS, PAYOFF_EPS, PAYOFF_TARGET
from jaxflow.plots.style import COLOURS, GREY, MARKERS, figure

_EPS = r"$\varepsilon$ (a.u.)"
_DRIFT = "fluence drift (%)"
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")


def baseline(table: Table) -> Figure:
    made, axes = figure(2, 2, size=(8.6, 6), sharex=True)
    taus, steps = np.unique(table.tau_fs), np.unique(table.step)
    for tau, colour in zip(taus, COLOURS, strict=False):
        for step, dashes in zip(steps, _DASHES, strict=False):
            run = table[(table.tau_fs == tau) & (table.step == step)]
            curves = run.objective, 100 * run.fluence_drift, abs(run.area), run.condition
            for panel, curve in zip(axes.flat, curves, strict=True):
                panel.plot(run.iteration, curve, dashes, color=colour, linewidth=1.4)
    labels = "objective $J$", _DRIFT, r"area $|h_1|$ (a.u.)", r"cond $\Gamma$"
    for panel, label in zip(axes.flat, labels, strict=True):
        panel.set_ylabel(label)
    for panel in axes[1]:
        panel.set(yscale="log", xlabel="iteration")
    decades = np.log10(abs(table.area))
    axes[1, 0].set_ylim(10 ** np.floor(decades.min()), 10 ** np.ceil(decades.max()))
    axes[1, 0].set_xscale("symlog", linthresh=1, linscale=0.3)
    axes[1, 0].set_xlim(0, table.iteration.max())
    axes[1, 0].set_xticks(ticks := [0, 1, 3, 10, 30, 100, 300], labels=map(str, ticks))
    keys = [
        Line2D([], [], color=c, label=rf"$\tau$ = {t} fs")
        for t, c in zip(taus, COLOURS, strict=False)
    ]
    keys += [
        Line2D([], [], color="black", linestyle=dashes, label=rf"$\Delta s = {_power(step)}$")
        for step, dashes in zip(steps, _DASHES, strict=False)
    ]
    return _finished(made, axes, keys)


def distances(table: Table) -> Figure:
    made, panel = figure(size=(5.6, 4.2))
    shown = table[table.distance > 0]  # The least ε change no bit of the pulse.
    line = shown[shown.reference < 30]
    prefactor = _power(float(f"{line.reference[0] / line.eps[0] ** 2:.2e}"))
    panel.loglog(
        line.eps,
        line.reference,
        "--",
        color="black",
        linewidth=1,
        label=rf"${prefactor}\,\varepsilon^2$",
    )
    for chosen, face, label in (
        (shown.fitted, COLOURS[0], r"fitted: $\varepsilon \leq \sigma_\mathrm{min}/10$"),
        (~shown.fitted, "white", "round-off or saturation"),
    ):
        panel.plot(
            shown.eps[chosen],
            shown.distance[chosen],
            "o",
            color=COLOURS[0],
            markerfacecolor=face,
            label=label,
        )
    distance = r"$\Vert E_\varepsilon - E_0\Vert\,/\,\Vert E_0\Vert$"
    panel.set(xlabel=_EPS, ylabel=f"{distance} after {COMMON_STEPS} steps")
    panel.legend(frameon=False, loc="lower right")
    return made


def tradeoff(table: Table) -> Figure:
    made, (left, right) = figure(1, 2, size=(8.6, 3.6), sharex=True)
    exact, damped = table[table.eps == 0], table[table.eps >= 1e-7]
    left.loglog(damped.eps, damped.max_condition, "o-", markersize=4, label=r"$\Gamma_\varepsilon$")
    left.axhline(
        exact.max_condition[0], color="black", linestyle="--", linewidth=1, label=r"$\Gamma$"
    )
    left.set(xlabel=_EPS, ylabel="largest condition number on the run")
    right.axhline(0, color=GREY, linewidth=0.8)
    parts = {
        "fluence_drift": "observed",
        "euler_part": "Euler part",
        "tikhonov_part": "Tikhonov part",
    }
    for (key, label), marker, dashes in zip(parts.items(), MARKERS, _DASHES, strict=False):
        right.plot(
            damped.eps,
            100 * damped[key],
            marker=marker,
            linestyle=dashes,
            markersize=4,
            label=label,
        )
    right.set(xlabel=_EPS, ylabel=f"{_DRIFT} after {COMMON_STEPS} steps")
    for panel in (left, right):
        panel.legend(frameon=False, loc="lower left", fontsize="small")
    return _finished(made, [left, right])


def payoff(table: Table) -> Figure:
    made, axes = figure(2, 3, size=(10.5, 6.2), sharex=True, sharey="col")
    steps, values = np.unique(table.step), np.unique(table.eps)
    width = 0.8 / len(values)
    for row, gradient in zip(axes, np.unique(table.gradient), strict=True):
        for k, eps in enumerate(values):
            runs = table[(table.gradient == gradient) & (table.eps == eps)]
            places = np.searchsorted(steps, runs.step) + (k - (len(values) - 1) / 2) * width
            # A run that missed the target has no count of steps to it.
            needed = np.where(runs.status == "target_reached", runs.steps, np.nan)
            for panel, y in zip(
                row, (needed, runs.rejected, 100 * runs.fluence_drift), strict=True
            ):
                panel.vlines(places, 0, y, color=COLOURS[k], linewidth=1.2)
                label = rf"$\varepsilon = {_power(eps)}$"
                panel.plot(places, y, MARKERS[k], color=COLOURS[k], markersize=4.5, label=label)
        labels = f"iterations to $J$ = {PAYOFF_TARGET}", "rejected steps", _DRIFT
        for panel, label in zip(row, labels, strict=True):
            panel.axhline(0, color=GREY, linewidth=0.8, zorder=1)
            panel.grid(axis="x", visible=False)
            panel.set_ylabel(label)
            panel.set_title(f"{gradient} gradient", fontsize="medium")
        row[1].yaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in axes[1]:
        panel.set_xticks(range(len(steps)), labels=[f"{1e6 * step:g}" for step in steps])
        panel.set_xlabel(r"initial $\Delta s$ ($10^{-6}$ a.u.)")
    return _finished(made, axes, axes[0, 0].get_legend_handles_labels()[0])


def fields(table: Table) -> Figure:
    made, (left, right) = figure(1, 2, size=(8.6, 3.7))
    peak = table.time_fs[table.amplitude_au.argmax()]
    for k, name in enumerate(dict.fromkeys(table.pulse)):
        pulse = table[table.pulse == name]
        look: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
        label = "initial"
        if k:
            eps = float(name.partition("=")[2])
            label = rf"$\varepsilon = {_power(eps)}$"
            look = {"color": COLOURS[PAYOFF_EPS.index(eps)], "linewidth": 3 - 0.6 * k}
        left.plot(pulse.time_fs, 1e6 * pulse.amplitude_au, label=label, **look)
        centre = pulse[abs(pulse.time_fs - peak) < 5.5]
        right.plot(centre.time_fs, 1e6 * centre.field_au, drawstyle="steps-mid", **look)
    left.set(xlabel="time (fs)", ylabel=r"amplitude of $E$ ($10^{-6}$ a.u.)")
    right.set(xlabel="time (fs)", ylabel=r"field $E$ ($10^{-6}$ a.u.)")
    return _finished(made, [left, right], left.get_legend_handles_labels()[0])


def _finished(made: Figure, axes: Any, keys: list[Any] | None = None) -> Figure:
    """Letter the panels, and put a legend that they share above them."""
    for panel, letter in zip(np.ravel(axes), "abcdef", strict=False):
        panel.set_title(f"({letter})", loc="left", fontsize="medium", fontweight="bold")
        panel.xaxis.set_minor_locator(NullLocator())
    if keys:
        made.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    return made


def _power(number: float) -> str:
    """The number as mathematics, such as 5 × 10⁻⁶."""
    if not number:
        return "0"
    mantissa, exponent = f"{number:.6e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}\times"
    return f"{factor}10^{{{int(exponent)}}}"
