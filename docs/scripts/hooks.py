"""What MkDocs adds to the pages: the notebooks with their outputs, and equations as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"

# As GitHub wants them.
MATH_BLOCK = re.compile(r"^```math\n(.*?)^```", re.MULTILINE | re.DOTALL)
NOTEBOOK_LINK = re.compile(r"\.\./(notebooks/[\w-]+)\.ipynb")
# As the extension Arithmatex marks it, between \( and \) or \[ and \].
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        names = {"output_files_dir": path.stem}
        text, resources = MarkdownExporter().from_filename(str(path), resources=names)
        for name, content in {f"{path.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return NOTEBOOK_LINK.sub(r"\1.md", MATH_BLOCK.sub(r"$$\n\1$$", markdown))


def on_page_content(content: str, **_: object) -> str:
    return EQUATION.sub(as_mathml, content)


def as_mathml(equation: re.Match[str]) -> str:
    tag, latex = equation.groups()
    return convert(html.unescape(latex), display="block" if tag == "div" else "inline")
