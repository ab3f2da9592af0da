"""Tables and the progress bar, in a notebook and on a stream."""

import io
import sys
from xml.etree import ElementTree

import pytest

import jaxflow as jf

pytestmark = pytest.mark.quick


def cells(thing):
    page = ElementTree.fromstring(thing._repr_html_())
    return [[cell.text for cell in row] for row in page.iter("tr")]


def test_problems_solutions_and_sweeps_are_tables_in_which_names_stay_text():
    problem = jf.load_problem("two-level").replace(names=["<b>"])
    assert ["fluence(<b>)", "= 2.5"] in cells(problem)
    runs = jf.sweep(problem, seed=range(70), max_steps=0)
    assert [row[0] for row in cells(runs)[30:34]] == ["29", "…", "40", "41"]
    assert "fluence(<b>)" in [row[0] for row in cells(runs.runs[0])]


def test_progress_goes_to_a_log_as_lines(capsys):
    solution = jf.solve(jf.load_problem("two-level"), progress=True)
    assert capsys.readouterr().err.endswith(f"step {solution.steps}, J = 1\n")
    jf.solve(jf.load_problem("two-level"), progress=False)
    assert not capsys.readouterr().err


def test_progress_goes_to_a_notebook_as_a_bar(monkeypatch):
    ipython, shown = pytest.importorskip("IPython.display"), []
    handle = type("Handle", (), {"update": staticmethod(shown.append), "kernel": None})
    monkeypatch.setattr("IPython.get_ipython", lambda: handle)
    monkeypatch.setattr(ipython, "display", lambda *_, **__: handle)
    steps = jf.solve(jf.load_problem("two-level"), progress=True).steps
    assert f'<progress value="{steps}" max="{steps}">' in shown[-1].data


def test_a_windows_stream_can_print_results(monkeypatch):
    solution = jf.solve(
        jf.load_problem("two-level").replace(names=["Ωε"], constraints=[jf.Fluence(at_most=9)])
    )
    assert "fluence(Ωε)" in str(solution)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(solution, flush=True)
    assert b"<= 9" in (printed := stream.buffer.getvalue()) and rb"(\u03a9eps)" in printed
