"""Results as lines and tables: plain text in a terminal, and HTML in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from jaxflow.printing import printable

# A notebook shows no more rows than this, half from each end.
_MOST_ROWS = 60


class Rows(NamedTuple):
    """A table whose first row is its header."""

    cells: Sequence[Sequence[str]]
    indent: str = "  "


class Report:
    """The base of all that prints as sentences and tables."""

    def _parts(self) -> Sequence[str | Rows]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n".join(printable(x) if isinstance(x, str) else _text(x) for x in self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def parts_of(report: Report) -> Sequence[str | Rows]:
    """Its sentences and tables, for a report that includes another."""
    return report._parts()


def aligned(cells: Sequence[Sequence[str]]) -> list[str]:
    """Rows of cells as lines whose columns line up."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def as_html(parts: Sequence[str | Rows]) -> str:
    blocks = (f"<p>{escape(x)}</p>" if isinstance(x, str) else _table(x) for x in parts)
    # A dollar sign in a name must not start a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _text(rows: Rows) -> str:
    cells = [[printable(cell) for cell in row] for row in rows.cells]
    return "\n".join(rows.indent + line for line in aligned(cells))


def _table(rows: Rows) -> str:
    kept = [column for column in zip(*rows.cells, strict=True) if any(column)]
    head, *body = zip(*kept, strict=True)
    if len(body) > _MOST_ROWS:
        body[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [("…",) * len(head)]

    def row(cells: Sequence[str], tag: str) -> str:
        inner = (f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    lines = "".join(row(cells, "td") for cells in body)
    return f"<table><thead>{row(head, 'th')}</thead><tbody>{lines}</tbody></table>"
