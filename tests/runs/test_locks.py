"""A folder's lock where the file system has no `flock`, and what a killed writer leaves."""

import errno
import subprocess
import sys

import pytest

import jaxflow as jf
from jaxflow.files.saved import folders, locks

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.quick


@pytest.fixture
def without_flock(monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", missing)
    monkeypatch.setattr(locks, "_BEAT_SECONDS", 0.01)


def test_the_lock_of_a_killed_task_on_another_node_is_taken_over(
    tmp_path, without_flock, monkeypatch
):
    monkeypatch.setattr(locks, "_ABANDONED_SECONDS", 0.1)
    lock = tmp_path / ".run.lock"
    lock.write_text("12345\nanother-node\n")
    with pytest.warns(jf.Notice, match=r"\.run\.lock may be"), locks.sole_writer(lock):
        assert "another-node" not in lock.read_text()
    assert not lock.exists()


def test_a_living_writer_keeps_its_lock(tmp_path, without_flock):
    lock = tmp_path / ".run.lock"
    refused = pytest.raises(jf.InputError, match=r"another run is writing there.*\.run\.lock")
    with locks.sole_writer(lock), pytest.warns(jf.Notice), refused, locks.sole_writer(lock):
        pass


def test_a_writer_removes_its_own_half_written_files(tmp_path):
    killed = (
        "import os, sys; from jaxflow.files.atomic import write_atomic\n"
        "os.fsync = lambda _: os._exit(9); write_atomic(sys.argv[1], 'half')"
    )
    for part in (1, 2):
        subprocess.run([sys.executable, "-c", killed, tmp_path / folders.sweep_name(part, 2)])
    assert len(list(tmp_path.iterdir())) == 2
    with folders.held(tmp_path, folders.sweep_name(1, 2), force=False, resume=True):
        (left,) = tmp_path.glob("*.tmp")
        assert "2-of-2" in left.name  # Its task may be writing it just now.
    with folders.held(tmp_path, folders.RUN, force=False):
        assert not list(tmp_path.glob("*.tmp"))
