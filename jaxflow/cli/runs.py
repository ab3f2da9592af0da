"""What `solve`, `shortest` and `sweep` do with their options."""

from __future__ import annotations

import re
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from jaxflow.cli import output
from jaxflow.cli.axes import PAPER_AXES, PAPER_TARGET, Axes, read_axes
from jaxflow.cli.choices import KEYS, Options, choose
from jaxflow.cli.folders import output_folder
from jaxflow.errors import InputError, Notice
from jaxflow.files.problems.loading import read_problem_file
from jaxflow.files.saved.folders import RUN, sweep_name
from jaxflow.methods import Flow
from jaxflow.runs.hosts import as_share
from jaxflow.runs.loading import load
from jaxflow.runs.progress import progress_bar
from jaxflow.runs.shortest import shortest
from jaxflow.runs.solve import solve
from jaxflow.runs.sweep import sweep


def run_solve(options: Options, least: bool = False) -> bool:
    """Solve, with `least` for the shortest pulse, and say whether that succeeded."""
    problem, table = read_problem_file(options["problem"])
    options = _with_own(options, table)
    earlier = _earlier(options, RUN)
    method, settings = choose(_given(options), table, options["problem"], earlier)
    work = partial(shortest, starts=options["starts"]) if least else solve
    if least:
        _leave_out_tol(options, settings)
    return _carry_out(partial(work, problem, method, **settings), options).success


def run_sweep(options: Options) -> bool:
    """Sweep, and say whether every run ended and at least one succeeded."""
    problem, table = read_problem_file(options["problem"])
    options = _with_own(options, table)
    share = _share(options)
    earlier = _earlier(options, sweep_name(*share or ()))
    given = _given(options)
    axes, targets = read_axes(options, problem.units.time)
    if not (axes or targets):
        if earlier is None:
            axes, table = _paper_axes(given, options["shortest"]), {"target": PAPER_TARGET, **table}
        else:
            axes = {k: v for k, v in earlier.axes.items() if k in (*KEYS, "duration", "starts")}
            targets = {k: v for k, v in earlier.axes.items() if k not in axes}
    tuned = {key: axes[key][0] for key in ("eps", "step") if key in axes}
    if tuned and earlier is None:
        given.setdefault("method", "flow")
    first = next(iter(earlier or ()), None)
    method, settings = choose(given | tuned, table, options["problem"], first)
    if tuned and isinstance(method, Flow):
        axes = _flow_axes(method) | axes
    if (seed := settings.pop("seed", None)) is not None:
        axes.setdefault("seed", [seed])
    least = options["shortest"] or bool(first and first.durations)
    if least:
        _leave_out_tol(options, settings)
    work = partial(
        sweep, problem, method, targets=targets, shortest=least, share=share, **axes, **settings
    )
    runs = _carry_out(work, options).runs
    ended = all(run.status not in ("interrupted", "max_time") for run in runs)
    return ended and (any(run.success for run in runs) or not runs)


def _leave_out_tol(options: Options, settings: Options) -> None:
    """A file's `tol` is for solving it. One given as an option stays, and is refused."""
    if options.get("tol") is None and settings.pop("tol", None) is not None:
        warnings.warn("[solver] tol is left out: it does not apply to shortest.", Notice, 2)


def _with_own(options: Options, table: Options) -> Options:
    """With the options of the [solver] table that a saved run does not keep, which leave it."""
    no_plot, max_time = table.pop("no_plot", False), table.pop("max_time", None)
    return options | {
        # The tasks of a job array have one folder, and none has the whole sweep to draw.
        "no_plot": no_plot or options["no_plot"] or options.get("share") not in (None, "1/1"),
        "max_time": max_time if options["max_time"] is None else options["max_time"],
    }


def _share(options: Options) -> tuple[int, int] | None:
    if options["share"] is None:
        return None
    if not (found := re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", options["share"])):
        raise InputError(
            f"--share: give a part and their number, as in 2/8, not {options['share']!r}."
        )
    if options["out"] is None:
        raise InputError("--share: say which folder all the shares go into, with --out.")
    return as_share((int(found[1]), int(found[2])))


def _given(options: Options) -> Options:
    return {key: options[key] for key in KEYS if options.get(key) is not None}


def _earlier(options: Options, archive: str) -> Any:
    """The saved result that --resume continues, if there is one."""
    for flag in ("resume", "force"):
        if options[flag] and options["out"] is None:
            raise InputError(f"--{flag}: say which folder holds the run, with --out.")
    if options["resume"] and (path := Path(options["out"], archive)).is_file():
        return load(path)
    return None


def _paper_axes(given: Options, least: bool) -> Axes:
    if least or given.get("method", "flow") != "flow":
        raise InputError("sweep: give an axis, such as --seeds 8 or --constraint fluence=1,2.")
    warnings.warn(
        "No axis was given, so this is the paper's grid of eps and step, chosen for the Bell "
        "problem in atomic units.",
        Notice,
        stacklevel=2,
    )
    return dict(PAPER_AXES)


def _flow_axes(flow: Flow) -> Axes:
    """Every run of the flow is labelled with both ε and Δs, also where only one is swept."""
    if flow.eps is None and (flow.scaled or flow.drift_budget):
        return {"step": [flow.step]}
    return {"eps": [flow.eps or 0.0], "step": [flow.step]}


def _carry_out(work: Callable[..., Any], options: Options) -> Any:
    with output_folder(options["out"], Path(options["problem"]).stem) as folder:
        with progress_bar("compiling") as progress:
            given = {key: options[key] for key in ("resume", "force", "max_time")}
            result = work(out=folder, progress=progress, **given)
        unsaved = bool(output.failures)
        output.report(result, options["as_json"])
        if unsaved:  # The folder failed after the start, so try the only other place.
            folder = Path(tempfile.mkdtemp(prefix="jaxflow-"))
            result.save(folder)
        (output.note if options["as_json"] else output.say)(f"Saved in {folder}")
        stopped = any(run.status == "interrupted" for run in getattr(result, "runs", [result]))
        if not (options["no_plot"] or stopped):  # Drawing would delay the stop by seconds.
            try:
                result.plot(folder / "plot.png")
            except Exception as error:  # The result is saved, and its exit status must stand.
                output.note(f"warning: plot.png could not be drawn: {error}")
    return result
