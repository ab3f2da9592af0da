"""What all figures share: colours, a look, literal text and safe saving."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxflow.errors import InputError, suggest
from jaxflow.files.atomic import write_atomic

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#8C8C8C"
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

_DPI = 150


class _InlineFigure(Figure):
    """Shows in a notebook, where only pyplot would otherwise register a way to draw it."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png", dpi=100)


def figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `pyplot.subplots`, with no display and no global state."""
    made = _InlineFigure(figsize=size or (5 * columns, 3.4 * rows), layout="constrained")
    FigureCanvasAgg(made)
    axes = made.subplots(rows, columns, **options)
    for panel in np.ravel(axes):
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92", linewidth=0.6)
        panel.set_axisbelow(True)
    return made, axes


def literal(text: str) -> str:
    """Text that Matplotlib draws as it stands, rather than as mathematics between `$` signs."""
    return text.replace("$", r"\$")


def label(name: str, unit: str | None) -> str:
    """The literal text of a name, with its unit if it has one."""
    return literal(f"{name} ({unit})" if unit else name)


def finish(axes: Axes, title: str, legend: bool = True) -> None:
    """Add a title and a legend above the panel, where no curve can lie under them."""
    handles, labels = axes.get_legend_handles_labels()
    rows = 0
    if legend and 0 < len(labels) <= 12:
        columns = min(len(labels), max(1, 60 // (6 + max(map(len, labels)))))
        rows = -(-len(labels) // columns)
        look: dict[str, Any] = {"frameon": False, "fontsize": 9, "borderaxespad": 0}
        axes.legend(
            handles, labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **look
        )
    axes.set_title(title, loc="left", fontweight="bold", fontsize=11, pad=6 + 14 * max(rows, 1))


def save(made: Figure, path: str | os.PathLike[str] | None) -> Figure:
    """Write the figure, whole or not at all, in the format of the path's suffix; None skips it."""
    if path is not None:
        kind = Path(path).suffix[1:].lower() or "png"
        if kind not in (known := made.canvas.get_supported_filetypes()):
            raise InputError(f"{path}: {kind!r} is not an image format. {suggest(kind, known)}")
        write_atomic(path, _rendered(made, kind, _DPI))
    return made


def _rendered(made: Figure, kind: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    made.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
