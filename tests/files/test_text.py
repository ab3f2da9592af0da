import pytest

from jaxflow import resources
from jaxflow.errors import InputError, Notice
from jaxflow.files.pulses.text import read_text

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_and_line_ends(tmp_path, mark, encoding):
    (path := tmp_path / "a").write_bytes(f"{mark}Ω (µs)\r\n1\r2\n".encode(encoding))
    assert read_text(path) == "Ω (µs)\n1\n2\n"


def test_code_pages(tmp_path):
    (path := tmp_path / "a").write_bytes("µs €".encode("cp1252"))
    with pytest.warns(Notice, match="Windows-1252"):
        assert read_text(path) == "µs €"
    path.write_bytes("поле".encode("cp1251"))
    assert read_text(path, encoding="cp1251") == "поле"
    for encoding, message in [("utf-8", "not valid"), ("nonsense", "not an encoding")]:
        with pytest.raises(InputError, match=message):
            read_text(path, encoding=encoding)


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    (tmp_path / "book").write_bytes(b"PK\x03\x04")
    (tmp_path / "binary").write_bytes(b"abcdefg\0")
    cases = {"gone": "no such file", "": "folder", "book": "workbook", "binary": "not a text"}
    for name, message in (cases | {"book/x": "cannot read"}).items():
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)
    monkeypatch.setattr(resources, "MAX_FILE_BYTES", 3)
    with pytest.raises(InputError, match="beyond the limit"):
        read_text(tmp_path / "binary")
