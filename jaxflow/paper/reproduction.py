"""`reproduce`: run the experiments, judge the claims and write the files."""

import csv
import io
import itertools
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxflow.display import aligned
from jaxflow.files.atomic import check_new, write_atomic
from jaxflow.files.saved.folders import Folder, writable
from jaxflow.paper import data, figures
from jaxflow.paper.experiments import run_experiments
from jaxflow.paper.results import result_claims
from jaxflow.paper.theorems import theorem_claims
from jaxflow.paper.verdicts import Claim
from jaxflow.plots.style import save

_FIGURES = {
    "fig1-baseline": (data.baseline, figures.baseline),
    "fig2-convergence": (data.distances, figures.distances),
    "fig3-tradeoff": (data.tradeoff, figures.tradeoff),
    "fig4-payoff": (data.payoff, figures.payoff),
    "fig5-fields": (data.fields, figures.fields),
}
_FILES = (*(f"{n}.{kind}" for n in _FIGURES for kind in ("png", "csv")), "claims.csv", "claims.md")
# The most characters in each column of the printed table, which then fits 100.
_WIDTHS = (12, 24, 14, 29, 13)


@dataclass(frozen=True)
class Reproduction:
    """The paper's claims beside our numbers, and the files that were written."""

    claims: tuple[Claim, ...]
    files: tuple[Path, ...]

    def summary(self) -> dict[str, Any]:
        """The same as plain data, fit for JSON."""
        claims = [claim._asdict() for claim in self.claims]
        return {"claims": claims, "files": [str(path) for path in self.files]}

    def __str__(self) -> str:
        cells: list[list[str]] = []
        for row in (Claim._fields, *self.claims):
            wrapped = map(textwrap.wrap, row, _WIDTHS)
            cells += [*map(list, itertools.zip_longest(*wrapped, fillvalue="")), [""] * len(row)]
        key = 'Rows marked "ours" are our corrections or settings, not claims of the paper.'
        ending = f"The figures, their data and this table are in {self.files[0].parent}."
        return "\n".join([*aligned(cells), key, ending])


def reproduce(
    out: Folder, progress: Callable[[str], Any] | None = None, *, force: bool = False
) -> Reproduction:
    """Write the paper's five figures, their data and the table of claims into the folder `out`.

    Files of an earlier reproduction are replaced; others of the same names only with `force`.
    `progress` is called with the name of each stage as it begins.
    """
    folder = writable(out, _FILES)
    for name in () if force else set(_FILES) - _reproduced(folder):
        check_new(folder / name)
    announce = progress or (lambda stage: None)
    runs = run_experiments(announce)
    claims = (*theorem_claims(runs), *result_claims(runs))

    announce("figures")
    for name, (tabulate, draw) in _FIGURES.items():
        table = tabulate(runs)
        save(draw(table), folder / f"{name}.png")
        write_atomic(folder / f"{name}.csv", _csv(table.dtype.names or (), table.tolist()))
    write_atomic(folder / "claims.csv", _csv(Claim._fields, claims))
    write_atomic(folder / "claims.md", _markdown(claims))
    return Reproduction(claims, tuple(folder / name for name in _FILES))


def _reproduced(folder: Path) -> set[str]:
    """The names that an earlier reproduction has here. Its claims.md counts only if unedited."""
    try:
        head, *claims = csv.reader(io.StringIO((folder / "claims.csv").read_text("utf-8")))
        unedited = (folder / "claims.md").read_text("utf-8") == _markdown(claims)
    except (OSError, ValueError, csv.Error):
        return set()
    return (
        set(_FILES) - {"" if unedited else "claims.md"} if tuple(head) == Claim._fields else set()
    )


def _markdown(claims: Iterable[Sequence[str]]) -> str:
    rows = [Claim._fields, ["---"] * len(Claim._fields), *claims]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _csv(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([names, *rows])
    return text.getvalue()
