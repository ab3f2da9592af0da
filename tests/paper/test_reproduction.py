"""One reproduction, against numbers from a separate NumPy model of the benchmark."""

import csv
import json
import signal
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import jaxflow as jf
from jaxflow.paper import experiments, reproduce


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, stages = tmp_path_factory.mktemp("paper") / "new", []
    return reproduce(folder, stages.append), folder, stages


def rows(made, name, **wanted):
    table = np.genfromtxt(made[1] / f"{name}.csv", None, delimiter=",", names=True, encoding="utf8")
    return table[np.all([table[key] == value for key, value in wanted.items()], axis=0)]


def test_files_and_summary(made):
    result, folder, stages = made
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert sorted(summary["files"]) == sorted(map(str, folder.iterdir()))
    assert [imread(path).std() > 0.05 for path in folder.glob("*.png")] == [True] * 5
    with open(folder / "claims.csv", encoding="utf-8") as file:
        assert list(csv.DictReader(file)) == summary["claims"]
    assert max(map(len, str(result).splitlines()[:-1])) <= 100
    assert (stages[0], stages[-1]) == ("baseline", "figures")


@pytest.mark.parametrize(
    ("tau", "value", "area", "condition"),
    [
        (100, 0.4097690312, -6.530e-7, 1.60e10),
        (250, 0.7223481782, -3.068e-7, 8.46e10),
        (400, 0.9187120830, 3.809e-7, 2.15e11),
    ],
)
def test_baseline(made, tau, value, area, condition):
    (start,) = rows(made, "fig1-baseline", tau_fs=tau, step=1e-6, iteration=0)
    assert start["objective"] == pytest.approx(value, abs=1e-8)
    assert [start["area"], start["condition"]] == pytest.approx([area, condition], rel=3e-3)


def test_convergence_and_tradeoff(made):
    for eps in (1e-8, 1e-6, 1e-4):
        (row,) = rows(made, "fig2-convergence", eps=eps)
        assert row["distance"] / eps**2 == pytest.approx(2.30e4, rel=5e-3)
    for eps, drift in {0: 0.02122568, 1e-3: 0.00475500, 1e-2: -0.03434329}.items():
        (row,) = rows(made, "fig3-tradeoff", eps=eps)
        assert row["fluence_drift"] == pytest.approx(drift, abs=1e-7)


@pytest.mark.parametrize(
    ("gradient", "step", "eps", "expected"),
    [
        ("exact", 1e-6, 0, (20, 0, 0.078)),
        ("exact", 5e-6, 1e-2, (16, 1, -0.094)),
        ("sampled", 4e-6, 1e-2, (6, 0, -0.036)),
        ("sampled", 5e-6, 0, (37, 1, 0.535)),
    ],
)
def test_payoff(made, gradient, step, eps, expected):
    (row,) = rows(made, "fig4-payoff", gradient=gradient, step=step, eps=eps)
    assert row[["steps", "rejected", "fluence_drift"]].item() == pytest.approx(expected, abs=6e-4)


def test_fields(made):
    guess = rows(made, "fig5-fields", pulse="guess")
    peak = np.sqrt(np.pi / 2) / (4.23416156 * 250 * 41.3413733)
    envelope = peak * np.exp(-(guess["time_fs"] ** 2) / (2 * 250**2))
    assert guess["amplitude_au"] == pytest.approx(envelope, abs=1e-3 * peak)
    assert (
        jf.load_problem("bell").value(rows(made, "fig5-fields", pulse="eps=0.01")["field_au"])
        > 0.9999
    )


def test_the_docs_give_these_claims_and_verdicts(made):
    page = (Path(__file__).parents[2] / "docs" / "reproduction.md").read_text(encoding="utf-8")
    lines = [line.strip("| ").split(" | ") for line in page.splitlines() if line.count(" | ") == 4]
    # Our numbers are left out, since some are round-off.
    documented = [(*cells[:3], cells[4]) for cells in lines[2:]]
    assert documented == [(*claim[:3], claim.verdict) for claim in made[0].claims]


def test_an_unusable_folder_is_found_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "fig4-payoff.png").mkdir()
    for folder, words in ((tmp_path / "file" / "out", "cannot write"), (tmp_path, "in the way")):
        with pytest.raises(jf.InputError, match=words):
            reproduce(folder, pytest.fail)


def test_an_interrupted_sweep_writes_nothing(tmp_path, monkeypatch):
    def ctrl_c(progress):
        if not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    sweep, calls, pressed = jf.sweep, [], []

    def interrupted(*arguments, **options):
        calls.append(sweep(*arguments, **options, progress=ctrl_c))
        return calls[-1]

    monkeypatch.setattr(experiments.jf, "sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        reproduce(tmp_path)
    assert len(calls) == 1 and not list(tmp_path.iterdir())
