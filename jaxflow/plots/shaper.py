"""The panels of a run with a pulse shaper."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from jaxflow.files.pulses.masks import wrapped
from jaxflow.model.forms.shaper import Shaper, spectrum_of
from jaxflow.plots import series, style
from jaxflow.plots.series import Solution

# The mask's panel shows this share of the band beyond either end.
_MARGIN = 0.05
# The top of the axis of shares, which leaves room for a transmission of 1.
_TOP = 1.05


def mask(axes: Axes, solution: Solution, shaper: Shaper) -> None:
    """The phases on the left axis; the input's spectrum and any transmissions on the right."""
    scale = series.frequency_axis(axes, solution)
    low, high = np.asarray(shaper.band)
    edges = scale * np.linspace(low, high, shaper.pixels + 1)
    margin = _MARGIN * np.ptp(edges)
    axes.set_xlim(edges[0] - margin, edges[-1] + margin)
    values = solution.variables
    axes.stairs(wrapped(values["phase"]), edges, baseline=None, linewidth=1.5, label="phase")
    axes.set_ylim(-_TOP * np.pi, _TOP * np.pi)
    axes.set_yticks(np.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"])
    axes.set_ylabel("phase (rad)")

    shares = axes.twinx()
    shares.spines["top"].set_visible(False)
    shares.set_ylim(0, _TOP)
    frequencies, transform = spectrum_of(shaper, solution.grid, shaper.field)
    sizes = np.linalg.norm(np.atleast_2d(transform), axis=0)
    order = frequencies.argsort()
    spectrum = series.thinned(scale * frequencies[order], sizes[order] / sizes.max())
    shares.fill_between(*spectrum, color=style.GREY, alpha=0.25, linewidth=0)
    axes.fill_between([], [], color=style.GREY, alpha=0.25, linewidth=0, label="input spectrum")
    shares.set_ylabel("input |E(ω)| / its peak" + ", transmission" * ("amplitude" in values))
    if "amplitude" in values:
        colour = style.COLOURS[1]
        shares.stairs(values["amplitude"], edges, baseline=None, linewidth=1.5, color=colour)
        axes.plot([], [], color=colour, label="transmission")
    style.finish(axes, "Mask")


def envelope(axes: Axes, solution: Solution, shaper: Shaper) -> None:
    """The size of a field that is given by its quadratures, before the mask and behind it."""
    times = solution.grid.times
    before, behind = (series.thinned(times, np.hypot(*x)) for x in (shaper.field, solution.pulse))
    axes.fill_between(*before, color=style.GREY, alpha=0.25, linewidth=0, label="input")
    axes.plot(*behind, label="shaped")
    axes.set_ylim(bottom=0)
    series.time_axis(axes, solution)
    axes.set_ylabel(style.label("√(I² + Q²)", solution.units.of_control(0)))
    style.finish(axes, "Field")
