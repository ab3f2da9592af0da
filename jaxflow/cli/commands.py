"""The commands. Each imports what it needs as it runs, so that `--help` does not wait for JAX."""

from typing import Annotated, Any

import typer

import jaxflow
from jaxflow import examples
from jaxflow.cli import options as o
from jaxflow.cli import output
from jaxflow.cli.folders import output_folder
from jaxflow.errors import InputError
from jaxflow.runs.progress import progress_bar

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _listed(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _best(run: Any) -> Any:
    """A saved run, or the best of a saved sweep."""
    from jaxflow.runs.loading import load
    from jaxflow.runs.sweep_result import Sweep

    return saved.best() if isinstance(saved := load(run), Sweep) else saved


def _show_version(asked: bool) -> None:
    if asked:
        output.say(f"jaxflow {jaxflow.__version__}")
        raise typer.Exit


@app.callback()
def _jaxflow(
    version: Annotated[
        bool,
        typer.Option("--version", metavar=" ", callback=_show_version, help="Print the version."),
    ] = False,
) -> None:
    """Quantum optimal control under hard constraints. Try: jaxflow solve bell

    Exit status: 0 done, 1 not converged, 2 bad input.
    """


@app.command()
def solve(
    context: typer.Context,
    problem: o.Problem,
    out: o.Out = None,
    resume: o.Resume = False,
    force: o.Force = False,
    as_json: o.Json = False,
    no_plot: o.NoPlot = False,
    seed: o.Seed = None,
    max_steps: o.MaxSteps = None,
    max_time: o.MaxTime = None,
    target: o.Target = None,
    tol: o.Tol = None,
    method: o.Method = None,
    eps: o.Eps = None,
    step: o.Step = None,
    shrink: o.Shrink = None,
    gradient: o.Gradient = None,
    alpha: o.Alpha = None,
    scaled: o.Scaled = None,
    drift_budget: o.DriftBudget = None,
    integrator: o.Integrator = None,
    restore: o.Restore = None,
    memory: o.Memory = None,
    optimizer: o.Optimizer = None,
) -> int:
    """Optimise, and write pulse.csv, summary.json, history.csv and plot.png."""
    from jaxflow.cli.runs import run_solve

    return 0 if run_solve(context.params) else 1


@app.command()
def shortest(
    context: typer.Context,
    problem: o.Problem,
    out: o.Out = None,
    resume: o.Resume = False,
    force: o.Force = False,
    as_json: o.Json = False,
    no_plot: o.NoPlot = False,
    starts: o.Starts = None,
    seed: o.Seed = None,
    max_steps: o.MaxSteps = None,
    max_time: o.MaxTime = None,
    target: o.Target = None,
    method: o.Method = None,
) -> int:
    """Find the least duration in which J reaches the target: by default, 1e-8 below its top."""
    from jaxflow.cli.runs import run_solve

    return 0 if run_solve(context.params, least=True) else 1


@app.command()
def robustness(
    run: o.Run,
    as_json: o.Json = False,
    plot: o.Plot = None,
    force: o.Replace = False,
    drift: o.Drifts = None,
    control_scale: o.ControlScale = False,
    control: o.Controls = None,
    strengths: o.Strengths = None,
) -> None:
    """Print J of a run and of its guess against one error or two: by default, the problem's."""
    from jaxflow.cli.axes import numbers
    from jaxflow.files.atomic import check_new
    from jaxflow.files.problems.matrices import read_matrix

    if plot is not None and not force:
        check_new(plot)
    saved, sizes = _best(run), [None] if strengths is None else numbers(strengths, "--strengths")
    dimension = saved.problem and saved.problem.system and saved.problem.system.dimension
    table = saved.robustness(
        drift=[read_matrix(path, dimension=dimension) for path in drift or ()],
        control_scale=control_scale,
        control=control and _listed(control),
        strengths=sizes if len(sizes) > 1 else sizes[0],
    )
    output.report(table, as_json)
    if plot is not None:
        table.plot(plot)


@app.command()
def budget(
    run: o.Run, as_json: o.Json = False, plot: o.Plot = None, force: o.Replace = False
) -> None:
    """Print what coherent error, leakage, the ensemble, each decay and each noise cost a run."""
    from jaxflow.files.atomic import check_new

    if plot is not None and not force:
        check_new(plot)
    table = _best(run).budget()
    output.report(table, as_json)
    if plot is not None:
        table.plot(plot)


@app.command()
def export(
    run: o.Run,
    file: o.File,
    format: o.Format = None,
    as_json: o.Json = False,
    force: o.Replace = False,
    rate: o.Rate = None,
    bits: o.Bits = None,
    integers: o.Integers = False,
    granularity: o.Granularity = 1,
    full_scale: o.FullScale = None,
    control: o.Exported = None,
    quadratures: o.Quadratures = None,
    conjugate: o.Conjugate = None,
    bare: o.Bare = False,
    split: o.Split = False,
) -> None:
    """Write a run's pulse for an instrument, and print J and the constraints as the file has it."""
    from jaxflow.export.writing import numbered
    from jaxflow.files.atomic import check_new

    solution = _best(run)
    if not force:
        for path in numbered(file, len(solution.names)) if split else [file]:
            check_new(path)
    written = solution.export(
        file,
        format,
        rate=rate,
        bits=bits,
        granularity=granularity,
        full_scale=full_scale,
        control=control and (control if control == "all" else _listed(control)),
        quadratures=[*map(_listed, quadratures)] if quadratures else None,
        integers=integers,
        force=force,
        conjugate=conjugate,
        bare=bare,
        split=split,
    )
    output.report(written, as_json)


@app.command()
def evaluate(
    problem: o.Problem,
    as_json: o.Json = False,
    pulse: o.Pulse = None,
    columns: o.Columns = None,
    times: o.Times = None,
    span: o.Span = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    entry: o.Entry = None,
    full_scale: o.FullScale = None,
    polar: o.Polar = None,
) -> None:
    """Print J and the constraints of the guess, or of a pulse file or a shaper's mask."""
    given: dict[str, Any] = dict(columns=columns, times=times, span=span, decimal=decimal)
    given |= dict(encoding=encoding, entry=entry, full_scale=full_scale, polar=polar)
    if pulse is None and (unused := [key for key, value in given.items() if value is not None]):
        flag = unused[0].replace("_", "-")
        raise InputError(f"--{flag}: it describes a pulse file. Give one with --pulse.")
    from jaxflow.files.problems.loading import read_problem_file
    from jaxflow.files.pulses.reading import read_pulse

    loaded, values = read_problem_file(problem)[0], None
    if pulse is not None:
        parts = _listed(columns) if columns else []
        given["columns"] = [int(part) if part.isdecimal() else part for part in parts] or None
        values = read_pulse(pulse, loaded, **given)
    output.report(loaded.evaluate(values), as_json)
    for line in loaded.units.sentence(loaded.names):
        (output.note if as_json else output.say)(line)


@app.command()
def sweep(
    context: typer.Context,
    problem: o.Problem,
    out: o.Out = None,
    resume: o.Resume = False,
    force: o.Force = False,
    as_json: o.Json = False,
    no_plot: o.NoPlot = False,
    eps: o.EpsList = None,
    step: o.StepList = None,
    seeds: o.Seeds = None,
    duration: o.Durations = None,
    constraint: o.Targets = None,
    shortest: o.Shortest = False,
    share: o.Share = None,
    max_steps: o.MaxSteps = None,
    max_time: o.MaxTime = None,
    target: o.Target = None,
    tol: o.Tol = None,
    method: o.Method = None,
    shrink: o.Shrink = None,
    gradient: o.Gradient = None,
    alpha: o.Alpha = None,
    scaled: o.Scaled = None,
    drift_budget: o.DriftBudget = None,
    integrator: o.Integrator = None,
    restore: o.Restore = None,
    memory: o.Memory = None,
    optimizer: o.Optimizer = None,
) -> int:
    """Solve for every combination of the axes. With none, run the paper's grid to J = 0.99."""
    from jaxflow.cli.runs import run_sweep

    return 0 if run_sweep(context.params) else 1


@app.command()
def check(problem: o.Checked, as_json: o.Json = False) -> int:
    """Check the gradient, the conditioning, the safe step, the grid, the levels and the noise."""
    from jaxflow import analysis
    from jaxflow.files.problems.loading import read_problem_file
    from jaxflow.files.saved.folders import holds_run

    loaded = _best(problem) if holds_run(problem) else read_problem_file(problem)[0]
    with progress_bar("checking"):
        report = analysis.check(loaded)
    output.report(report, as_json)
    return 0 if report.ok else 1


@app.command()
def reproduce(out: o.Out = None, as_json: o.Json = False, force: o.Replace = False) -> None:
    """Draw the paper's five figures, and set its claims against our numbers."""
    from jaxflow import paper

    with output_folder(out, "paper") as folder:
        with progress_bar("starting") as progress:
            result = paper.reproduce(folder, progress=progress, force=force)
        output.report(result, as_json)
        (output.note if as_json else output.say)(f"Saved in {folder}")


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The one to print.")] = None,
) -> None:
    """List the built-in problems by field, or print one as a commented problem file."""
    if name is not None:
        output.say(examples.text(name).rstrip())
        return
    width = max(map(len, examples.NAMES))
    for field, names in examples.FIELDS.items():
        output.say(field)
        for known in names:
            title = examples.text(known).partition("\n")[0].lstrip("# ")
            output.say(f"  {known:{width}}  {title}")
