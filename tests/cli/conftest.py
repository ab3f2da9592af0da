import json
from typing import NamedTuple

import pytest

from jaxflow.cli import main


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

    def call(line):
        status = main(line.split() if isinstance(line, str) else line)
        return Result(status, *capsys.readouterr())

    return call
