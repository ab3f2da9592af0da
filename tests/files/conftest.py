import warnings

import pytest

import jaxflow as jf


@pytest.fixture
def read_noticed(tmp_path, monkeypatch):
    """Reads a pulse on slots of width 1, in an empty folder. Gives the notices too."""
    monkeypatch.chdir(tmp_path)

    def read(content, names="x", slots=4, name="pulse.txt", **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True, action="always") as seen:
            pulse = jf.read_pulse(name, jf.Grid.slots(0, slots, slots), list(names), **options)
        assert all(warning.category is jf.Notice for warning in seen)
        return pulse, " ".join(str(warning.message) for warning in seen)

    return read
