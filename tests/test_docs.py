"""Every page's examples run, in order, in an empty folder, and its links lead somewhere."""

import re

import pytest

from docs.scripts import pages
from jaxflow import examples

MARKS = {
    pages.README: [pytest.mark.optimised],
    pages.TUTORIAL: [pytest.mark.optimised, pytest.mark.thorough],
}
RUNNABLE = [
    page
    for page in pages.PAGES
    if page not in pages.GALLERY and {"python", "sh"} & dict(pages.blocks(page)).keys()
]


def name_of(page):
    return page.relative_to(pages.README.parent).as_posix()


def prose(page):
    return pages.BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=MARKS.get(page, ())) for page in RUNNABLE], ids=name_of
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    pages.run(page, tmp_path)
    if page in pages.DRAWN:
        assert [name for name in pages.pictures(page) if not (tmp_path / name).exists()] == []


@pytest.mark.parametrize("page", pages.PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    """Outside the site too, which leaves out the README."""
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", pages.GALLERY, ids=name_of)
def test_the_gallery_quotes_its_example(page):
    name = re.search(r"`jaxflow example ([\w-]+)`", prose(page))[1]
    quoted = dict(pages.blocks(page))["toml"].splitlines()
    assert set(quoted) - set(examples.text(name).splitlines()) == set()


def test_the_gallery_lists_every_example_by_field():
    rows = re.findall(r"^### (.*)|^\| `([\w-]+)`", prose(pages.DOCS / "gallery/index.md"), re.M)
    expected = [word for field, names in examples.FIELDS.items() for word in (field, *names)]
    assert [field or name for field, name in rows] == expected
