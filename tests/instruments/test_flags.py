"""The command's flags for an instrument's files."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxflow as jf
from jaxflow.cli import commands, main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "use_compilation_cache", lambda: None)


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
