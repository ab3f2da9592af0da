"""The notebooks are stored with clean output, and still run."""

import json
import re
import sys
from pathlib import Path

import pytest

THOROUGH = True
NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 4


def check_outputs(cells):
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    return outputs


@each_notebook
def test_stored_with_clean_output(path):
    for output in check_outputs(json.loads(path.read_text(encoding="utf-8"))["cells"]):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        text = "".join(output.get("text", output.get("data", {}).get("text/plain", "")))
        assert not re.search(r"(^|[\s'\"])/\w+/|[A-Z]:\\", text), "a path of some machine"


@each_notebook
def test_runs(path, tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    import nbformat

    # A kernel named "python3" may belong to another environment, so describe this interpreter's.
    kernel = tmp_path / "kernels" / "this"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "this"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(notebook, kernel_name="this", timeout=600)
    check_outputs(client.execute(cwd=str(tmp_path)).cells)
