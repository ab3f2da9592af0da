"""The manual's pages, and how their examples run.

`python` and `sh` blocks run, in order. A `toml` block whose first line is a comment naming a file
is saved under that name. Other blocks are only shown.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1]
README = DOCS.parent / "README.md"
TUTORIAL = DOCS / "tutorial.md"
GALLERY = [page for page in sorted(DOCS.glob("gallery/*.md")) if page.stem != "index"]
# The pages whose examples draw their pictures.
DRAWN = [README, TUTORIAL, *GALLERY]
PAGES = [README, *sorted(DOCS.rglob("*.md"))]

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page: Path) -> list[tuple[str, str]]:
    """The language and the text of each fenced block."""
    return BLOCK.findall(page.read_text("utf-8"))


def script(page: Path) -> str:
    """One Python program that does what the page's blocks do."""
    lines = ["import pathlib, subprocess"]
    for language, code in blocks(page):
        file = re.match(r"# (\S+\.toml)\n", code)
        if language == "python":
            lines.append(code)
        elif language == "sh":
            lines.append(f"subprocess.run(['bash', '-ec', {code!r}], check=True)")
        elif language == "toml" and file:
            lines.append(f"pathlib.Path({file[1]!r}).write_text({code!r}, 'utf-8')")
    return "\n".join(lines)


def run(page: Path, folder: Path) -> None:
    """Run the page's blocks there, with this interpreter's `jaxflow`."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [sys.executable, "-c", script(page)]
    subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, check=True)


def pictures(page: Path) -> list[str]:
    """Those that the page shows, as paths within `figures/`."""
    return re.findall(r"!\[[^]]*\]\([^)]*figures/([^)]+)\)", page.read_text("utf-8"))
