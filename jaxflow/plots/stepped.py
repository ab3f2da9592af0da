"""The panels of a wave packet's density, and of the state of an ODE."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from jaxflow.model.objectives import first_state
from jaxflow.model.played import densities_of, edges_with_tail
from jaxflow.model.problem import Problem, path_of
from jaxflow.model.stepped.box import NAMES
from jaxflow.model.stepped.densities import Marginal
from jaxflow.model.stepped.packets import Wavepacket, box_of
from jaxflow.plots import series, style
from jaxflow.plots.series import Solution, Values

_MOST_TIMES = 2000
# The density is shown as far as it reaches this share of its peak, and by this share further.
_VISIBLE = 1e-4
_MARGIN = 0.15
# Colours follow this power of the density, so that faint parts show.
_CONTRAST = 0.5


def panels(solution: Solution, problem: Problem) -> list[Callable[[Axes, Solution], None]]:
    """For the first member's problem."""
    system = problem.system
    assert system is not None
    whose = ", first member" * bool(problem.ensemble)
    if not isinstance(system, Wavepacket):
        path = np.asarray(path_of(problem, solution.pulse, None, 0))
        return [partial(_state, path=path, shape=system.dims, title=f"State{whose}")]
    found = densities_of(problem, solution.pulse, first_state(problem.objective, system.dims), 0)
    box = box_of(system)
    return [
        partial(
            _density,
            times=problem.grid.start + found.elapsed,
            points=np.array(box.axes[k]),
            density=marginal / box.spacings[k],
            axis=NAMES[k],
            title=f"Density{f' along {NAMES[k]}' * (len(box.axes) > 1)}{whose}",
        )
        for k, marginal in enumerate(found.positions)
    ]


def _density(
    axes: Axes,
    solution: Solution,
    times: Values,
    points: Values,
    density: Marginal,
    axis: str,
    title: str,
) -> None:
    every = slice(None, None, -(-len(times) // _MOST_TIMES))
    look = {"cmap": "Blues", "norm": PowerNorm(_CONTRAST, vmin=0), "rasterized": True}
    mesh = axes.pcolormesh(times[every], points, density[every].T, shading="gouraud", **look)  # type: ignore[arg-type]
    unit = solution.units.length
    axes.figure.colorbar(mesh, ax=axes, label=style.label("|ψ|²", unit and f"1/{unit}"))
    visible = points[~(density.max(0) < _VISIBLE * density.max())]
    margin = _MARGIN * np.ptp(visible) + points[1] - points[0]
    axes.set_ylim(max(points[0], visible[0] - margin), min(points[-1], visible[-1] + margin))
    axes.set_ylabel(style.label(axis, unit))
    axes.grid(False)
    series.time_axis(axes, solution)
    style.finish(axes, title)


def _state(
    axes: Axes, solution: Solution, path: Marginal, shape: tuple[int, ...], title: str
) -> None:
    """The entries that change most. Complex ones are shown by their moduli."""
    is_complex = path.imag.any()
    rows = (abs(path) if is_complex else path.real).T
    times = edges_with_tail(solution.grid)
    for k in sorted(np.argsort(-np.ptp(rows, axis=1), kind="stable")[: len(style.COLOURS)]):
        index = ", ".join(map(str, np.unravel_index(k, shape or (1,))))
        axes.plot(*series.thinned(times, rows[k]), label=f"[{index}]")
    axes.set_ylabel("|entry|" if is_complex else "entry")
    series.time_axis(axes, solution)
    style.finish(axes, title)
