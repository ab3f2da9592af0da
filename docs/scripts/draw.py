"""Redraw the pictures of these pages by running their examples. By default, of all that can."""

import argparse
import shutil
import tempfile
from pathlib import Path

from docs.scripts import pages


def redraw(page: Path) -> None:
    print(f"== {page.name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        pages.run(page, Path(folder))
        for name in pages.pictures(page):
            kept = pages.DOCS / "figures" / name
            kept.parent.mkdir(exist_ok=True)
            shutil.copyfile(Path(folder, name), kept)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m docs.scripts.draw", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=pages.DRAWN)
    for page in parser.parse_args().pages:
        redraw(page)
