"""The panels that show what a pulse does: populations, and the matrix of a gate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxflow.errors import InputError
from jaxflow.model.gates import Gate
from jaxflow.model.objectives import initial_states, terms_of
from jaxflow.model.operators import held
from jaxflow.model.played import edges_with_tail
from jaxflow.model.problem import Problem, of_member, path_of
from jaxflow.model.subsystems import Populations, labels, level_label, marginals, populations
from jaxflow.model.system import System
from jaxflow.plots import series, stepped, style
from jaxflow.plots.series import Solution

Panel = Callable[[Axes, Solution], None]

# The states at all edges are held at once; beyond this many entries they would take gigabytes.
_MOST_ENTRIES = 30_000_000
# Beyond so many levels each subsystem is shown apart, and beyond so many of those, all in one map.
_MANY_LEVELS, _MOST_PANELS = 9, 4
_MOST_GATE_STATES = 16


def panels(solution: Solution) -> list[Panel]:
    """None without the problem and its system."""
    problem = _first_member(solution)
    if problem is None or problem.system is None:
        return []
    system = problem.system
    if not isinstance(system, System):
        return _without_matrices(solution, problem)
    d, parts = system.dimension, [part for _, part in terms_of(problem.objective)]
    mixed = held(system, "jumps") or any(
        x.ndim == 2 for part in parts for x in initial_states(part, system.dims)[:1]
    )
    gate = next((part for part in parts if initial_states(part, system.dims)), None)
    # A gate's highest level shows the most: it is the one that leaks, or that a control acts on.
    kets = initial_states(gate, system.dims) if isinstance(gate, Gate) else []
    try:
        if len(problem.grid) * d ** (2 if mixed else 1) > _MOST_ENTRIES:
            raise InputError("There are too many slots and levels to hold all the states.")
        states = path_of(problem, solution.pulse, kets[-1] if kets else None, 0)
    except InputError as error:
        return [partial(_excuse, text=f"No populations. {error}")]
    start = f" from {_ket_label(system, kets[-1], len(kets) - 1)}" if kets else ""
    start += ", first member" * bool(problem.ensemble)
    if d > _MANY_LEVELS and (len(system.dims) > 1 or system.subsystems):
        each = zip(labels(system), marginals(states, system.dims), strict=True)
        found = _by_subsystem(dict(each), start)
    else:
        order = f" of {' ⊗ '.join(system.subsystems)}" * bool(system.subsystems)
        name = partial(level_label, system)
        found = [partial(_lines, rows=populations(states), name=name, title=order + start)]
    shows_gate = 0 < len(kets) <= _MOST_GATE_STATES and getattr(gate, "rest", None) is None
    return found + [partial(_gate, kets=np.array(kets))] * shows_gate


def _without_matrices(solution: Solution, problem: Problem) -> list[Panel]:
    try:
        return stepped.panels(solution, problem)
    except InputError as error:
        return [partial(_excuse, text=f"No states. {error}")]


def _first_member(solution: Solution) -> Problem | None:
    return solution.problem and of_member(solution.problem, 0)[0]


def _by_subsystem(parts: dict[str, Populations], start: str) -> list[Panel]:
    qubits = [name for name, rows in parts.items() if len(rows) == 2]
    if len(parts) - max(len(qubits) - 1, 0) > _MOST_PANELS or len(qubits) > len(style.COLOURS):
        means = np.array([np.arange(len(rows)) @ rows for rows in parts.values()])
        return [partial(_map, rows=means, ticks=[*parts], title=f"Mean level{start}")]
    found: list[Panel] = []
    if len(qubits) > 1:
        upper, title = np.array([parts.pop(name)[1] for name in qubits]), f" of level 1{start}"
        found.append(partial(_lines, rows=upper, name=qubits.__getitem__, title=title))
    for name, rows in parts.items():
        if len(rows) > len(style.COLOURS):
            found.append(partial(_map, rows=rows, ticks=[], title=f"Populations of {name}{start}"))
        else:
            found.append(
                partial(_lines, rows=rows, name="level {}".format, title=f" of {name}{start}")
            )
    return found


def _excuse(axes: Axes, solution: Solution, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, style.literal(text), ha="center", wrap=True)


def _lines(
    axes: Axes, solution: Solution, rows: Populations, name: Callable[[int], str], title: str
) -> None:
    peaks, edges = rows.max(axis=1), edges_with_tail(solution.grid)
    order = np.argsort(-peaks, kind="stable")
    shown = sorted(k for k in order[: len(style.COLOURS)] if len(rows) <= 4 or peaks[k] > 1e-6)
    for level in shown:
        label = " " * name(level).startswith("_") + style.literal(name(level))
        axes.plot(*series.thinned(edges, rows[level]), label=label)
    if (rest := np.delete(rows, shown, axis=0).sum(axis=0)).max() > 1e-6:
        axes.plot(*series.thinned(edges, rest), "--", c=style.GREY, label="others")
    series.time_axis(axes, solution)
    axes.set(ylabel="population", ylim=(-0.03, 1.03))
    style.finish(axes, style.literal(f"Populations{title}"))


def _map(axes: Axes, solution: Solution, rows: Populations, ticks: list[str], title: str) -> None:
    every = slice(None, None, -(-rows.shape[1] // 2000))
    times, heights = edges_with_tail(solution.grid)[every], np.arange(len(rows))
    mesh = axes.pcolormesh(times, heights, rows[:, every], cmap="Blues", vmin=0, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="mean level" if ticks else "population")
    series.time_axis(axes, solution)
    axes.grid(False)
    if ticks:
        axes.set_yticks(heights, [*map(style.literal, ticks)])
    else:
        axes.set_ylabel("level")
    style.finish(axes, style.literal(title))


def _gate(axes: Axes, solution: Solution, kets: Any) -> None:
    """|⟨a|U|b⟩|², with the phases beside that of the first column's largest entry."""
    problem = _first_member(solution)
    assert problem is not None and isinstance(problem.system, System)
    finals = np.array([path_of(problem, solution.pulse, ket, 0)[-1] for ket in kets])
    if mixed := finals.ndim == 3:
        chances = np.einsum("ai,bij,aj->ab", kets.conj(), finals, kets).real
    else:
        matrix = kets.conj() @ finals.T
        chances = abs(matrix) ** 2
        degrees = np.angle(matrix * matrix[chances[:, 0].argmax(), 0].conj(), deg=True).round()
    image = axes.imshow(chances, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="probability")
    for a, b in np.argwhere(chances > 0.01) if len(kets) <= 8 else ():
        text = f"{chances[a, b]:.2f}" if mixed else f"{degrees[a, b]:z.0f}°"
        colour = "white" if chances[a, b] > 0.5 else "black"
        axes.text(b, a, text, ha="center", va="center", color=colour, fontsize=8)
    names = [_ket_label(problem.system, ket, i) for i, ket in enumerate(kets)]
    axes.set_xticks(range(len(kets)), names, rotation=90 * (len(kets) > 4))
    axes.set_yticks(range(len(kets)), names)
    axes.set(xlabel="from", ylabel="to")
    axes.grid(False)
    style.finish(axes, "Gate" + ", first member" * bool(problem.ensemble))


def _ket_label(system: System, ket: Any, number: int) -> str:
    (levels,) = np.nonzero(ket if ket.ndim == 1 else ket.diagonal())
    return level_label(system, int(levels[0])) if len(levels) == 1 else f"state {number}"
