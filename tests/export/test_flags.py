"""The command's flags for an instrument's files."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxflow as jf
from jaxflow.cli import main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_conjugate_bare_and_split(capsys):
    problem = jf.load_problem("transmon-x").replace(guess=[0.3, 0.15])
    jf.solve(problem.replace(constraints=()), max_steps=0, out="run")
    line = ["export", "run", "a.csv", "--split", "--json"]
    assert main([*line, "--bare", "--conjugate"]) == 0
    assert json.loads(capsys.readouterr().out)["carriers"] == ["cos(wt)", "-sin(wt)"]
    assert Path("a-2.csv").read_text().split() == ["-0.500000000000000"] * 50
    assert main([*line, "--force"]) == 0
    assert main(line) == 2
    assert "a-1.csv: it exists already" in capsys.readouterr().err
    assert main(["export", "run", "a.qasm", "--no-conjugate"]) == 0
    assert "I + i*Q on Re[d*exp(-iwt)]" in capsys.readouterr().out


def test_phases_in_degrees(capsys):
    def objective(problem, *options):
        assert main(["evaluate", problem, "--json", "--pulse", *options]) == 0
        return json.loads(capsys.readouterr().out)["objective"]

    np.savetxt("polar.txt", [[0.3, 30]] * 50)
    right = jf.load_problem("transmon-x").value([0.3 * np.sqrt(0.75), 0.15])
    assert objective("transmon-x", "polar.txt", "--polar", "deg") == pytest.approx(right)

    degrees = np.linspace(0, 90, 100)
    points = "".join(f"100, {phase}\n" for phase in degrees)
    Path("shape").write_text(f"##JCAMP-DX= 5.00\n##XYPOINTS= (XY..XY)\n{points}##END=\n")
    right = jf.load_problem("rydberg-cz").value(np.radians(degrees)[None])
    assert objective("rydberg-cz", "shape", "--columns", "phase") == pytest.approx(right)
