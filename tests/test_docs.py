"""Every page's examples run, in order, in an empty folder.

`python` and `sh` blocks run. A `toml` block whose first line is a comment naming a file is saved
under that name. `text` and `console` blocks are only shown.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def script(page):
    """One Python program that does what the page's blocks do."""
    lines = ["import pathlib, subprocess"]
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            lines.append(code)
        elif language == "sh":
            lines.append(f"subprocess.run(['bash', '-ec', {code!r}], check=True)")
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            lines.append(f"pathlib.Path({name[1]!r}).write_text({code!r}, 'utf-8')")
    return "\n".join(lines)


@pytest.mark.parametrize(
    "page",
    [pytest.param(PAGES[0], marks=pytest.mark.optimised), *PAGES[1:]],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    done = subprocess.run(
        [sys.executable, "-c", script(page)], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
