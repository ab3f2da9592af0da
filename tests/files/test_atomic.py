import os

import pytest

from jaxflow.errors import InputError
from jaxflow.files.atomic import write_atomic

pytestmark = pytest.mark.quick


def test_writes_with_ordinary_permissions(tmp_path):
    (plain := tmp_path / "plain").write_text("")
    write_atomic(path := tmp_path / "a", "Ω\n")
    assert path.read_bytes() == "Ω\n".encode()
    assert path.stat().st_mode == plain.stat().st_mode


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    write_atomic(path := tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        write_atomic(path, b"new")
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["a"]


def test_missing_folder(tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        write_atomic(tmp_path / "gone" / "a", "")
