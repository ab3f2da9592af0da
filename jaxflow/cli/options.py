"""The command's arguments and options, with their help."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(name: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    metavar = metavar or " "  # Typer would show a flag as taking <bool>.
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_method = partial(_option, panel="Method")
_stop = partial(_option, panel="When to stop")
_axis = partial(_option, panel="Axes")
_pulse = partial(_option, panel="Pulse file")

Text = str | None
Number = float | None
Count = int | None
Switch = bool | None

Problem = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A TOML file, or a built-in name such as bell.")
]
Json = Annotated[bool, _option("--json", None, "Print one JSON object.")]
Out = Annotated[
    Path | None, _option("--out", "DIR", "Where to write. By default a new folder in runs/.")
]
Resume = Annotated[bool, _option("--resume", None, "Continue the run in --out.")]
Force = Annotated[bool, _option("--force", None, "Replace the run in --out.")]
NoPlot = Annotated[bool, _option("--no-plot", None, "Do not write plot.png.")]
Seed = Annotated[Count, _option("--seed", "N", "Start from the guess plus seeded jitter.")]
Starts = Annotated[Count, _option("--starts", "N", "How many pulses to start from (16).")]

Method = Annotated[
    Text, _method("--method", "NAME", "auto (the default), flow, gauss-newton, lbfgs or optax.")
]
Eps = Annotated[Number, _method("--eps", "X", "flow, gauss-newton: the Tikhonov parameter.")]
Step = Annotated[
    Text,
    _method("--step", "X", "flow: the step (1e-6), criterion or curvature. optax: learning rate."),
]
Shrink = Annotated[
    Text, _method("--shrink", "X", "flow: retry a step that lowers J at X times (0.1), or none.")
]
Gradient = Annotated[
    Text, _method("--gradient", "NAME", "flow, lbfgs, optax: autodiff, adjoint or sampled.")
]
Alpha = Annotated[Number, _method("--alpha", "X", "flow: the factor of a step rule (1).")]
Scaled = Annotated[
    Switch, _method("--scaled/--no-scaled", None, "flow: give the Gram matrix a unit diagonal.")
]
DriftBudget = Annotated[
    Number, _method("--drift-budget", "X", "flow: choose eps to keep its drift within X.")
]
Integrator = Annotated[Text, _method("--integrator", "NAME", "flow: euler, heun or rk4.")]
Restore = Annotated[
    Switch, _method("--restore/--no-restore", None, "flow: restore the constraints at each step.")
]
Memory = Annotated[Count, _method("--memory", "N", "lbfgs: the steps that it remembers (30).")]
Optimizer = Annotated[Text, _method("--optimizer", "NAME", "optax: its name in optax (adam).")]

MaxSteps = Annotated[Count, _stop("--max-steps", "N", "After N steps, resumed ones too (1000).")]
MaxTime = Annotated[Number, _stop("--max-time", "SECONDS", "After so long. It can be resumed.")]
Target = Annotated[Number, _stop("--target", "J", "Once J is this high.")]
Tol = Annotated[Number, _stop("--tol", "X", "Once a step changes J by X or less; 0 is off.")]

EpsList = Annotated[Text, _axis("--eps", "A,B", "Values of the flow's Tikhonov parameter.")]
StepList = Annotated[Text, _axis("--step", "A,B", "Values of the flow's step.")]
Seeds = Annotated[Count, _axis("--seeds", "N", "Start from N seeded variations of the guess.")]
Durations = Annotated[Text, _axis("--duration", "A,B", "Stretch the grid and the guess to these.")]
Share = Annotated[Text, _option("--share", "I/N", "Make only the I-th of N parts of the runs.")]
Shortest = Annotated[bool, _option("--shortest", None, "Find each run's least duration.", "Axes")]
Targets = Annotated[
    list[str] | None, _axis("--constraint", "NAME=A,B", "Targets of a constraint. Repeatable.")
]

Run = Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a saved run.")]
Drifts = Annotated[
    list[Path] | None,
    _option("--drift", "FILE", "An error in the drift, as a matrix. Repeatable.", "Errors"),
]
ControlScale = Annotated[
    bool, _option("--control-scale", None, "An error in the controls' scale.", "Errors")
]
Controls = Annotated[Text, _option("--control", "A,B", "The controls that share it.", "Errors")]
Strengths = Annotated[Text, _option("--strengths", "X,Y", "Each error's largest.", "Errors")]
Checked = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A TOML file, a built-in name, or a saved run.")
]
Replace = Annotated[bool, _option("--force", None, "Replace files that exist.")]
Plot = Annotated[Path | None, _option("--plot", "FILE", "Draw it into this file too.")]

Pulse = Annotated[Path | None, _pulse("--pulse", "FILE", "Evaluate this instead of the guess.")]
Columns = Annotated[Text, _pulse("--columns", "A,B", "Each control's column, by name or number.")]
Times = Annotated[
    Text, _pulse("--times", "KIND", "starts, midpoints, ends, edges, samples or none.")
]
Span = Annotated[Text, _pulse("--span", "HOW", "stretch or crop a file that spans other times.")]
Entry = Annotated[Text, _pulse("--entry", "NAME", "The sheet, or one of several arrays.")]
Polar = Annotated[
    Text, _pulse("--polar", "UNIT", "Columns are pairs of an amplitude and a phase in deg or rad.")
]
FullScale = Annotated[Text, _option("--full-scale", "X", "The amplitude of 100% or of 1.")]
Decimal = Annotated[Text, _pulse("--decimal", "MARK", "The decimal mark: . or ,")]
Encoding = Annotated[Text, _pulse("--encoding", "NAME", "A code page other than Windows-1252.")]

File = Annotated[Path, typer.Argument(metavar="FILE", help="The file to write.")]
Format = Annotated[Text, _option("--format", "NAME", "awg, bruker, openpulse or mask.")]
Rate = Annotated[Text, _option("--rate", "X", "Samples per unit of time, or as in 2.4GHz.")]
Bits = Annotated[Count, _option("--bits", "N", "awg, mask: round to this depth.")]
Integers = Annotated[bool, _option("--integers", None, "awg: write whole-number codes.")]
Granularity = Annotated[int, _option("--granularity", "N", "Pad to a multiple of N samples.")]
Exported = Annotated[Text, _option("--control", "A,B", "The controls to write (all).")]
Quadratures = Annotated[
    list[str] | None, _option("--quadratures", "I,Q", "Two controls of one drive. Repeatable.")
]
Conjugate = Annotated[
    Switch,
    _option("--conjugate/--no-conjugate", None, "Write I - iQ. By default only openpulse does."),
]
Bare = Annotated[bool, _option("--bare", None, "awg: write the numbers alone, with no comments.")]
Split = Annotated[bool, _option("--split", None, "Write a numbered file for each channel.")]
