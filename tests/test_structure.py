"""No module of the package reads a private name that it does not define itself."""

import ast
from pathlib import Path

import pytest

pytestmark = pytest.mark.quick

SOURCES = sorted((Path(__file__).parents[1] / "jaxflow").rglob("*.py"))
# Those of a named tuple and `os._exit` are public. The last two are modules of the package.
ALLOWED = {"_replace", "_asdict", "_fields", "_exit", "_api", "_runtime"}


def foreign_names(source):
    read, own = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(getattr(node, "attr", None) or node.id)
        elif isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self":
            read.add(node.attr)
        elif isinstance(node, ast.alias):
            read.add(node.name)
    return {name for name in read - own - ALLOWED if name[0] == "_" and not name.endswith("__")}


@pytest.mark.parametrize(("source", "names"), [("a._b", {"_b"}), ("from a import _b", {"_b"})])
def test_the_check_finds_them(source, names):
    assert foreign_names(source) == names


def test_private_names_stay_in_their_module():
    found = {path.name: foreign_names(path.read_text("utf-8")) for path in SOURCES}
    assert not {path: names for path, names in found.items() if names}
