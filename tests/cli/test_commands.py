import io
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxflow as jf
from jaxflow import examples

FLOW = "--method flow --eps 1e-2 --step 1e-6"


@pytest.mark.quick
def test_the_papers_flow_gives_the_reference_run(run):
    result = run(f"solve bell {FLOW} --target 0.99 --json --out run")
    summary = result.json
    assert (result.status, summary["status"], summary["steps"]) == (0, "target_reached", 19)
    assert summary["constraints"][1]["drift"] == pytest.approx(-0.092, abs=5e-4)
    assert json.loads(Path("run/summary.json").read_text()) == summary
    assert Path("run/plot.png").read_bytes().startswith(b"\x89PNG")
    again = run("evaluate bell --pulse run/pulse.csv --json").json
    assert again["objective"] == pytest.approx(summary["objective"], abs=1e-12)


def test_a_printed_example_solves_like_the_built_in(run):
    Path("mine.toml").write_text(run("example bell").out)
    assert run("solve mine.toml --no-plot --json").json == run("solve bell --no-plot --json").json
    assert (
        Path("runs/001-mine/pulse.csv").read_text() == Path("runs/002-bell/pulse.csv").read_text()
    )


def test_examples_are_listed_by_field(run):
    lines = run("example").out.splitlines()
    entries = [line for line in lines if line.startswith(" ")]
    assert [entry.split()[0] for entry in entries] == list(examples.NAMES)
    assert all(entry.endswith(".") for entry in entries)
    assert lines[lines.index("Magnetic resonance") + 1].split()[0] == "broadband"


def test_a_run_is_not_overwritten_unasked(run):
    line = "solve bell --no-plot --max-steps 0"
    assert "Saved in runs/001-bell" in run(line).out
    assert "Saved in runs/002-bell" in run(line).out
    refused = run(f"{line} --out runs/001-bell")
    assert refused.status == 2 and "--force" in refused.err
    assert run(f"{line} --out runs/001-bell --force").status == 1


def test_resuming_keeps_the_saved_method_and_counts_all_steps(run):
    Path("bell.toml").write_text(examples.text("bell") + '[solver]\nmethod = "auto"\n')
    assert run(f"solve bell.toml {FLOW} --max-steps 4 --out run --no-plot").status == 1
    resumed = run("solve bell.toml --out run --resume --max-steps 10 --no-plot --json")
    assert resumed.json["objective"] == pytest.approx(0.9567798110, abs=1e-7)
    assert "keeps its own options" in resumed.err
    changed = run("solve bell.toml --out run --resume --eps 1e-3")
    assert changed.status == 2 and "method.eps" in changed.err
    assert "problem.grid" in run("solve bell-100 --out run --resume").err


def test_the_solver_table_is_used(run):
    table = '[solver]\nmethod = "flow"\neps = 1e-3\nmax_steps = 10\nno_plot = true\n'
    Path("bell.toml").write_text(examples.text("bell") + table)
    result = run("solve bell.toml --json --out run")
    assert result.json["objective"] == pytest.approx(0.9521707767, abs=1e-7)
    assert not Path("run/plot.png").exists()


def test_sweep_without_axes_is_the_papers_grid(run):
    result = run("sweep bell --json --out table")
    runs = {(r["eps"], r["step"]): (r["steps"], r["rejected"]) for r in result.json["runs"]}
    assert result.status == 0 and len(runs) == 20
    assert (runs[0, 1e-6], runs[1e-3, 5e-6], runs[1e-2, 5e-6]) == ((20, 0), (22, 1), (16, 1))
    assert Path("table/plot.png").exists()


def test_one_axis_alone_and_resuming_a_sweep(run):
    assert run("sweep bell --eps 0,1e-2 --max-steps 3 --out table --no-plot").status == 1
    runs = run("sweep bell --resume --max-steps 10 --out table --no-plot --json").json["runs"]
    assert [(r["eps"], r["step"]) for r in runs] == [(0, 1e-6), (1e-2, 1e-6)]
    assert [r["objective"] for r in runs] == pytest.approx([0.9504781861, 0.956779811], abs=1e-7)


def test_other_axes_run_the_default_solver(run):
    axes = "--seeds 2 --duration 2ps --constraint fluence=5,6"
    first = run(f"sweep bell-units {axes} --max-steps 1 --out table --no-plot --json").json["runs"]
    runs = run("sweep bell-units --resume --max-steps 2 --out table --no-plot --json").json["runs"]
    assert [(r["duration"], r["seed"]) for r in first] == [(2000, 0)] * 2 + [(2000, 1)] * 2
    assert [r["constraints"][1]["value"] for r in runs] == pytest.approx([5, 6, 5, 6], rel=1e-12)
    assert {r["steps"] for r in runs} == {2}


def test_evaluate_takes_the_pulse_file_options(run):
    guess = jf.load_problem("bell").guess[0]
    rows = (f"7;{value!r}".replace(".", ",") for value in guess.tolist())
    Path("pulse.txt").write_text("\n".join(rows), encoding="cp850")
    options = "--columns 2 --times none --decimal , --encoding cp850"
    result = run(f"evaluate bell --pulse pulse.txt {options} --json")
    assert result.json["objective"] == pytest.approx(0.7223481782, abs=1e-10)


def test_a_notice_is_one_line_on_standard_error(run):
    np.savetxt("pulse.txt", [[0, 0], [1, 1e-6], [5, 0]])
    result = run("evaluate bell --pulse pulse.txt --span stretch --json")
    assert result.status == 0 and "objective" in result.json
    assert result.err and all(line.startswith("note: ") for line in result.err.splitlines())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve bel", "Did you mean 'bell'"),
        ("solve missing.toml", "missing.toml: there is no such file"),
        ("solve", "PROBLEM"),
        ("slove bell", "slove"),
        ("solve bell --eps 1e-2", "--eps: the method 'auto' does not use it"),
        ("solve bell --method lbfgs --shrink none", "--shrink: the method 'lbfgs'"),
        ("solve bell --method flo", "Did you mean 'flow'"),
        ("solve bell --method flow --step fast", "--step: 'fast' is unknown"),
        ("solve bell --method flow --shrink 2", "--shrink: 2 must be less than 1"),
        ("solve bell --method flow --eps nan", "--eps is nan"),
        ("solve bell --max-steps many", "--max-steps"),
        ("solve bell --max-steps -1", "--max-steps: give a whole number"),
        ("solve bell --resume", "--out"),
        ("solve bell --out /dev/null/run", "cannot write there"),
        ("solve transmon-x --method flow", "not supported"),
        ("sweep bell --eps 0,,1", "empty entry"),
        ("sweep bell --eps 0,x", "--eps"),
        ("sweep bell --method lbfgs", "give an axis"),
        ("sweep bell --method auto --eps 0,1", "does not use it"),
        ("sweep bell --seeds 0", "--seeds"),
        ("sweep bell --seeds 1000000000000", "beyond the limit"),
        ("sweep bell --duration 2ps", "--duration"),
        ("sweep bell --constraint 1,2", "fluence=1,2"),
        ("sweep bell --constraint energy=1,2", "fluence(E)"),
        ("evaluate bell --times edges", "--pulse"),
        ("example bel", "Did you mean 'bell'"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(run, line, words):
    result = run(line)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert words in result.err
    assert not list(Path().iterdir())


def test_a_failed_plot_loses_nothing(run, monkeypatch):
    monkeypatch.setattr(jf.Solution, "plot", lambda *_: 1 / 0)
    result = run("solve bell --out run --json")
    assert result.status == 0 and "plot.png" in result.err
    assert jf.load("run").objective == result.json["objective"]


def test_a_terminal_gets_a_progress_bar_and_names_stay_text(run, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    Path("bell.toml").write_text(examples.text("bell").replace('"E"', '"[/bold]E"'))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    result = run("solve bell.toml --no-plot")
    assert "fluence([/bold]E)" in result.out and "step" in terminal.getvalue()


@pytest.mark.parametrize("ok", [True, False])
def test_check_reports_through_its_exit_status(run, monkeypatch, ok):
    def check(problem):
        return SimpleNamespace(ok=ok, summary=lambda: {"names": problem.names})

    monkeypatch.setattr("jaxflow.analysis.check", check)
    result = run("check bell --json")
    assert (result.status, result.json) == (0 if ok else 1, {"names": ["E"]})


def test_reproduce_gets_a_fresh_folder(run, monkeypatch):
    def reproduce(out, progress, force):
        (out / "claims.csv").touch()
        return "the claims"

    monkeypatch.setattr("jaxflow.paper.reproduce", reproduce)
    assert run("reproduce").out == "the claims\nSaved in runs/001-paper\n"


FLIP = """
system.drift = [[0, 0], [0, 0]]
time = { stop = 5, slots = 20 }
controls = [{ operator = [[0, 0.5], [0.5, 0]], guess = 0.5, bounds = [-1, 1] }]
objective = { kind = "state", initial = [1, 0], target = [0, 1] }
"""


def test_the_shortest_pulse_and_its_robustness(run):
    Path("flip.toml").write_text(FLIP)
    result = run("shortest flip.toml --target 0.5 --starts 4 --out run --json")
    assert result.status == 0 and result.json["duration"] == pytest.approx(np.pi / 2, rel=1e-5)
    assert run("shortest flip.toml --out run --resume --json --no-plot").json == result.json
    table = run("robustness run --strengths 0.2 --json --plot errors.png").json
    scales = 1 + np.linspace(-0.2, 0.2, 41)
    np.testing.assert_allclose(table["objective"], np.sin(scales * np.pi / 4) ** 2, atol=1e-5)
    assert Path("errors.png").read_bytes().startswith(b"\x89PNG")
    Path("flip.toml").write_text(FLIP + "\n[solver]\ntol = 1e-3\n")
    swept = run(line := "sweep flip.toml --shortest --seeds 2 --target 0.5 --json --no-plot")
    assert [r["duration"] for r in swept.json["runs"]] == pytest.approx([np.pi / 2] * 2, rel=1e-5)
    assert "tol is left out" in swept.err and run(f"{line} --tol 1e-3").status == 2


def test_a_file_states_robustness_and_the_worst_case(run):
    more = """
    worst_case = true
    ensemble = [{ control_scale = 1 }, { control_scale = 0.8 }]
    constraints = [{ kind = "robust", control_scale = true }]
    """
    Path("flip.toml").write_text(FLIP + more)
    found = run("evaluate flip.toml --json").json
    assert found["members"] == pytest.approx(np.sin([1.25, 1]) ** 2)
    assert found["objective"] == pytest.approx(np.sin(1) ** 2)
    assert found["constraints"][0]["value"] == pytest.approx(np.sqrt(2 * (1.25**2 + 1)))


def test_a_run_is_exported_read_back_and_checked(run):
    run("solve transmon-x --out gate --no-plot")
    line = "export gate gate.csv --format awg --rate 5GHz --bits 8 --json"
    written = run(line)
    assert written.status == 0 and written.json["samples"] == 50 and "more bits" in written.err
    replayed = run("evaluate transmon-x --pulse gate.csv --json")
    assert replayed.json["objective"] == written.json["objective"] < 1 - 1e-7
    assert "exists already" in run(line).err and run(f"{line} --force").status == 0
    found = run("check gate --json").json["findings"][-1]
    assert "run's pulse" in found["message"] and found["values"]["top_level"]["the system"] > 1e-3


def test_a_job_array_and_its_time_limit(run):
    line = "sweep bell --eps 0,1e-2 --step 1e-10 --tol 0 --max-steps 100000000 --max-time 0.01"
    assert "--out" in run(f"{line} --share 1/2").err
    assert [run(f"{line} --out all --share {i}/2 --resume").status for i in (2, 1, 2)] == [1] * 3
    assert sorted(path.name for path in Path("all").iterdir()) == [
        f"sweep-{i}-of-2.npz" for i in (1, 2)
    ]
    first, second = jf.load("all")
    assert first.status == "max_time" and second.steps > first.steps > 0


def test_damaged_and_hostile_files_and_the_users_own(run):
    run("solve bell --out run --no-plot")
    Path("run/run.npz").write_bytes(Path("run/run.npz").read_bytes()[:999])
    assert "start anew with --force" in run("solve bell --out run --resume").err
    Path("deep.toml").write_text("a" + ".b" * 30_000 + " = 1")
    assert "dotted parts" in run("evaluate deep.toml").err
    Path("run/claims.md").write_text("mine")
    assert "claims.md: it exists already" in run("reproduce --out run").err


def test_a_run_that_cannot_be_saved_anywhere_is_still_printed(run, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    status, out, err = run("solve two-level --max-steps 0 --no-plot --out run")
    assert status == 2 and "J = " in out and "Saved" not in out and "No space" in err
