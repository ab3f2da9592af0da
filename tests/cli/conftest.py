import json
from typing import NamedTuple

import pytest

from jaxflow.cli import commands, main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)
    # The cache is a setting of the whole process, which other tests share.
    monkeypatch.setattr(commands, "use_compilation_cache", lambda: None)

    def call(line):
        status = main(line.split() if isinstance(line, str) else line)
        return Result(status, *capsys.readouterr())

    return call
