"""The result of a sweep: its runs, labelled by parameter."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxflow.display import Report, Rows
from jaxflow.errors import InputError, suggest
from jaxflow.files.saved import folders
from jaxflow.files.saved.records import describe
from jaxflow.model.values import merit
from jaxflow.runs.solution import Solution, pulse_text, stored

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Share(NamedTuple):
    """Which part of how many.

    Attributes:
        identity: a description of the whole sweep's problems and of its method.
        probes: values of those problems' functions, which no description holds.
    """

    part: int = 1
    parts: int = 1
    identity: Any = None
    probes: list[np.ndarray] | None = None


_WHOLE = Share()


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Report):
    """One `Solution` for each combination of the values in `axes`; the last axis runs fastest.

    A share of a sweep holds only its own runs; `places` has their numbers.

    Examples:
        >>> runs = jf.sweep(jf.load_problem("two-level"), seed=range(2), duration=[4, 5])
        >>> runs.table["objective"].shape, runs.sel(seed=1, duration=4).grid.duration
        ((2, 2), 4.0)
    """

    axes: dict[str, tuple[Any, ...]]
    runs: tuple[Solution, ...]
    places: tuple[int, ...]
    share: Share = _WHOLE

    @property
    def _extra(self) -> list[str]:
        return ["duration"] if is_of_durations(self) else []

    def sel(self, **parameters: Any) -> Solution:
        """The one run with these parameters."""
        found = self._matching(parameters)
        if len(found) != 1:
            raise InputError(
                f"{len(found)} runs have {parameters}. Give a value for each of "
                f"{', '.join(self.axes)}, or use best()."
            )
        return found[0]

    def best(self, **parameters: Any) -> Solution:
        """The run with the highest J, or the shortest, among those with these parameters.

        Runs that are infeasible, or were interrupted before they started, do not count.
        """
        runs = _comparable(self._matching(parameters))
        if not runs:
            raise InputError(f"No run met its constraints{f' at {parameters}' * bool(parameters)}.")
        return max(runs, key=merit)

    def curve(self, axis: str) -> xarray.DataArray:
        """The best J at each value of one axis: a trade-off curve. NaN where none is feasible.

        In a sweep of shortest pulses, it is the least duration.
        """
        import xarray

        self._check_axis(axis)
        best = dict.fromkeys(self.axes[axis], np.nan)
        key = [*self._extra, "objective"][0]
        for run in sorted(_comparable(self.runs), key=merit):
            best[run.parameters[axis]] = _entry(run, key)
        return xarray.DataArray(list(best.values()), {axis: _labels(self.axes[axis])}, [axis], key)

    @cached_property
    def table(self) -> xarray.Dataset:
        """objective, status, steps, rejected, and the constraints' value and drift, labelled.

        Shortest pulses have a `duration` too, which is NaN where the target was missed.
        """
        import xarray

        shape = tuple(len(values) for values in self.axes.values())

        def spread(values: list[Any], missing: Any, *more: int) -> np.ndarray:
            full = np.full(
                (int(np.prod(shape)), *more), missing, "U24" if isinstance(missing, str) else None
            )
            full[list(self.places)] = np.reshape(values, (len(values), *more))
            return full.reshape(*shape, *more)

        data: dict[str, Any] = {}
        blanks = {"objective": np.nan, "steps": -1, "rejected": -1, "status": "on_another_host"}
        for key, missing in (blanks | dict.fromkeys(self._extra, np.nan)).items():
            data[key] = (list(self.axes), spread([_entry(r, key) for r in self.runs], missing))
        for key in ("value", "drift"):
            names, values = _by_constraint(self, key, np.nan)
            data[key] = ([*self.axes, "constraint"], spread(values, np.nan, len(names)))
        coordinates = {name: _labels(values) for name, values in self.axes.items()}
        return xarray.Dataset(data, {**coordinates, "constraint": names})

    def summary(self) -> dict[str, Any]:
        """Each run's summary, with its parameters, fit for JSON."""
        return {"runs": [run.summary() for run in self.runs]}

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write every run, runs.csv, summary.json and the best pulse. `jaxflow.load` reads it."""
        with folders.held(folder, folders.sweep_name(*self.share[:2]), force=force) as path:
            write_sweep(path, self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """J, steps and constraint error across the sweep; saved if given a path."""
        from jaxflow.plots import plot_sweep

        return plot_sweep(self, path)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.runs)

    def __repr__(self) -> str:
        axes = " x ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        return f"<Sweep: {len(self)} runs over {axes}>"

    def _parts(self) -> list[Rows]:
        cells = [[*self.axes, *self._extra, "status", "J", "steps", "rejected", "largest drift"]]
        for run in self.runs:
            labels = [f"{v:g}" if isinstance(v, float) else str(v) for v in run.parameters.values()]
            labels += [f"{_entry(run, key):.7g}" for key in self._extra]
            worst = max(run.constraints, key=lambda c: c.error, default=None)
            drift = "" if worst is None else f"{worst.drift_text} {worst.name * bool(worst.drift)}"
            counts = [str(run.steps), str(run.rejected)]
            cells.append([*labels, run.status, f"{run.objective:.12g}", *counts, drift])
        return [Rows(cells, indent="")]

    def _check_axis(self, name: str) -> None:
        if name not in self.axes:
            raise InputError(f"The sweep has no axis {name!r}. {suggest(name, self.axes)}")

    def _matching(self, parameters: dict[str, Any]) -> list[Solution]:
        for name in parameters:
            self._check_axis(name)
        return [
            r for r in self.runs if all(_same(r.parameters[k], v) for k, v in parameters.items())
        ]


def write_sweep(folder: Path, sweep: Sweep) -> None:
    """Save a sweep, or one share of it, which gets no readable files."""
    files = {}
    part, parts, identity, probes = sweep.share
    if parts == 1:
        names, drifts = _by_constraint(sweep, "drift", "")
        keys = [*sweep._extra, "status", "objective", "steps", "rejected"]
        header = [*sweep.axes, *keys, *(f"drift of {name}" for name in names)]
        rows = [
            [*run.parameters.values(), *(_entry(run, key) for key in keys), *row]
            for run, row in zip(sweep, drifts, strict=True)
        ]
        files = {
            "summary.json": folders.json_text(sweep.summary()),
            "runs.csv": folders.table_text(header, rows),
        }
        with contextlib.suppress(InputError):  # No run may have met its constraints.
            files["pulse.csv"] = pulse_text(sweep.best())
    content = {"axes": describe(sweep.axes), "runs": [*map(stored, sweep)], "places": sweep.places}
    content |= {"identity": identity, "probes": probes}
    folders.write_folder(folder, folders.sweep_name(part, parts), content, files)


def is_of_durations(sweep: Sweep) -> bool:
    """Whether its runs are shortest pulses."""
    return bool(sweep.runs and sweep.runs[0].durations)


def places_of(axes: dict[str, tuple[Any, ...]], part: int, parts: int) -> tuple[int, ...]:
    """The numbers of one share's runs. They are dealt to the shares in turn."""
    return tuple(range(part - 1, math.prod(map(len, axes.values())), parts))


def _entry(run: Solution, key: str) -> Any:
    if key == "duration" and run.durations:
        return min(run.durations.found, default=np.nan)
    return getattr(run, key)


def _by_constraint(sweep: Sweep, key: str, missing: Any) -> tuple[list[str], list[list[Any]]]:
    """The names of all the runs' constraints, and for each run one attribute of each."""
    known = [{c.name: getattr(c, key) for c in run.constraints} for run in sweep]
    names = list(dict.fromkeys(name for row in known for name in row))
    return names, [[row.get(name, missing) for name in names] for row in known]


def _comparable(runs: Sequence[Solution]) -> list[Solution]:
    """The runs whose J means something. With no steps allowed, that is the J of the guess."""
    return [run for run in runs if run.started or run.status == "max_steps"]


def _same(label: Any, wanted: Any) -> bool:
    """Equal, to within the round-off that `linspace` leaves."""
    if isinstance(label, float) and isinstance(wanted, int | float):
        return abs(label - wanted) <= 1e-13 * abs(label)
    return label == wanted


def _labels(values: tuple[Any, ...]) -> np.ndarray:
    numeric = all(isinstance(value, int | float) for value in values)
    return np.array(values, dtype=None if numeric else object)
