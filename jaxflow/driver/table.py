"""The result of a sweep: its runs, labelled by parameter."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxflow.driver.solution import Solution
from jaxflow.errors import InputError, suggest
from jaxflow.model.values import aligned

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """One `Solution` for each combination of the values in `axes`; the last axis runs fastest.

    Across several hosts, each holds only its own share of the runs.
    """

    axes: dict[str, tuple[Any, ...]]
    runs: tuple[Solution, ...]
    _places: tuple[int, ...]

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
        """The run with the highest J among those with these parameters, infeasible ones aside."""
        if (best := _best(self._matching(parameters))) is None:
            raise InputError(f"No run met its constraints{f' at {parameters}' * bool(parameters)}.")
        return best

    def curve(self, axis: str) -> xarray.DataArray:
        """The best J at each value of one axis: a trade-off curve. NaN where none is feasible."""
        import xarray

        self._check_axis(axis)
        best = dict.fromkeys(self.axes[axis], np.nan)
        for run in _comparable(self.runs):
            best[run.parameters[axis]] = np.fmax(best[run.parameters[axis]], run.objective)
        values = list(best.values())
        return xarray.DataArray(values, {axis: _labels(self.axes[axis])}, [axis], "objective")

    @cached_property
    def table(self) -> xarray.Dataset:
        """objective, status, steps, rejected, and the constraints' value and drift, labelled."""
        import xarray

        shape = tuple(len(values) for values in self.axes.values())
        names = list(dict.fromkeys(c.name for run in self.runs for c in run.constraints))

        def spread(values: list[Any], missing: Any, *more: int) -> np.ndarray:
            full = np.full(
                (int(np.prod(shape)), *more), missing, "U24" if isinstance(missing, str) else None
            )
            full[list(self._places)] = np.reshape(values, (len(values), *more))
            return full.reshape(*shape, *more)

        data: dict[str, Any] = {}
        blanks = {"objective": np.nan, "steps": -1, "rejected": -1, "status": "on_another_host"}
        for key, missing in blanks.items():
            data[key] = (list(self.axes), spread([getattr(r, key) for r in self.runs], missing))
        for key in ("value", "drift"):
            known = [{c.name: getattr(c, key) for c in run.constraints} for run in self.runs]
            values = [[row.get(name, np.nan) for name in names] for row in known]
            data[key] = ([*self.axes, "constraint"], spread(values, np.nan, len(names)))
        coordinates = {name: _labels(values) for name, values in self.axes.items()}
        return xarray.Dataset(data, {**coordinates, "constraint": names})

    def summary(self) -> dict[str, Any]:
        """Each run's summary, with its parameters, fit for JSON."""
        return {"runs": [run.summary() for run in self.runs]}

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write every run, runs.csv, summary.json and the best pulse. `jaxflow.load` reads it."""
        import jax

        from jaxflow.driver import storage

        whole = len(self.runs) == np.prod([len(values) for values in self.axes.values()])
        share = (0, 1) if whole else (jax.process_index(), jax.process_count())
        path = storage.prepare(folder, storage.sweep_name(*share), force=force)
        storage.write_sweep(path, self, *share)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """J, steps and constraint error across the sweep; saved if given a path."""
        from jaxflow.plots import plot_sweep

        return plot_sweep(self, path)

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.runs)

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        return f"<Sweep: {len(self)} runs over {axes}>"

    def __str__(self) -> str:
        cells = [[*self.axes, "status", "J", "steps", "rejected", "largest drift"]]
        for run in self.runs:
            labels = [f"{v:g}" if isinstance(v, float) else str(v) for v in run.parameters.values()]
            worst = max(run.constraints, key=lambda c: c.error, default=None)
            drift = "" if worst is None else f"{worst.drift_text} {worst.name * bool(worst.drift)}"
            counts = [str(run.steps), str(run.rejected)]
            cells.append([*labels, run.status, f"{run.objective:.12g}", *counts, drift])
        return "\n".join(aligned(cells))

    def _rows(self) -> tuple[list[str], list[list[Any]]]:
        """The header and rows of runs.csv."""
        names = list(dict.fromkeys(c.name for run in self.runs for c in run.constraints))
        rows = []
        for run in self.runs:
            drifts = {c.name: c.drift for c in run.constraints}
            result = [run.status, run.objective, run.steps, run.rejected]
            rows.append([*run.parameters.values(), *result, *(drifts.get(n, "") for n in names)])
        header = [*self.axes, "status", "objective", "steps", "rejected"]
        return [*header, *(f"drift of {name}" for name in names)], rows

    def _check_axis(self, name: str) -> None:
        if name not in self.axes:
            raise InputError(f"The sweep has no axis {name!r}. {suggest(name, self.axes)}")

    def _matching(self, parameters: dict[str, Any]) -> list[Solution]:
        for name in parameters:
            self._check_axis(name)
        return [
            r for r in self.runs if all(_same(r.parameters[k], v) for k, v in parameters.items())
        ]


def _best(runs: Sequence[Solution]) -> Solution | None:
    return max(
        _comparable(runs), key=lambda run: np.nan_to_num(run.objective, nan=-np.inf), default=None
    )


def _comparable(runs: Sequence[Solution]) -> list[Solution]:
    """The runs whose J means something: a lane that was never started still has its raw guess."""
    started = [r for r in runs if r.status != "interrupted" or not np.isnan(r.projected_gradient)]
    return [run for run in started if run.status != "infeasible"]


def _same(label: Any, wanted: Any) -> bool:
    """Equal, to within the round-off that `linspace` leaves."""
    if isinstance(label, float) and isinstance(wanted, int | float):
        return abs(label - wanted) <= 1e-13 * abs(label)
    return label == wanted


def _labels(values: tuple[Any, ...]) -> np.ndarray:
    numeric = all(isinstance(value, int | float) for value in values)
    return np.array(values, dtype=None if numeric else object)
