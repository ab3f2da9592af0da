"""What only a real process shows: signals, imports, streams and the cache."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import jaxflow as jf
from jaxflow import cache as cache_folder

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and pipes")

# Steps this small never converge, so the run lasts until it is stopped.
ENDLESS = "solve bell --method flow --eps 1e-2 --step 1e-10 --tol 0 --no-plot"


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def start(cache, tmp_path):
    @contextmanager
    def started(line, stdout=subprocess.PIPE, **variables):
        inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        root = str(Path(jf.__file__).parents[1])
        with subprocess.Popen(
            [sys.executable, "-m", "jaxflow", *line.split()],
            env=inherited | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": root} | variables,
            cwd=tmp_path,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    return started


@pytest.fixture
def finish(start):
    def finished(line, **options):
        with start(line, **options) as process:
            out, err = process.communicate(timeout=300)
        return process.returncode, out, err

    return finished


@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_a_stopped_run_resumes_to_the_uninterrupted_result(start, run, cache, stop):
    with start(f"{ENDLESS} --max-steps 100000000 --out run") as process:
        deadline = time.monotonic() + 300
        while not Path("run/run.npz").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        process.send_signal(getattr(signal, stop))
        out, err = process.communicate(timeout=300)
    saved = jf.load("run")
    assert saved.status == "interrupted" and "Traceback" not in err
    assert any((cache / "jaxflow").iterdir())
    if stop == "SIGTERM":
        assert process.returncode == -signal.SIGTERM and "Interrupted" in err
    if stop == "SIGINT":
        assert process.returncode == 1 and out.startswith("interrupted")
        replayed = run("evaluate bell --pulse run/pulse.csv --json").json["objective"]
        assert replayed == pytest.approx(saved.objective, abs=1e-12)
    steps = f"--max-steps {saved.steps + 20}"
    assert run(f"solve bell --out run --resume --no-plot {steps}").status == 1
    run(f"{ENDLESS} {steps} --out whole")
    for name in ("pulse.csv", "history.csv", "summary.json"):
        assert Path("run", name).read_bytes() == Path("whole", name).read_bytes()


def imported(err):
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in err.splitlines()}


@pytest.mark.parametrize("line", ["--help", "solve --help", "--version", "example bell"])
@pytest.mark.quick
def test_help_does_not_import_jax(finish, line):
    status, out, err = finish(line, PYTHONPROFILEIMPORTTIME="1")
    assert status == 0 and out and not imported(err) & {"jax", "numpy"}


def test_a_run_imports_only_what_it_needs_and_prints_in_ascii(finish):
    line = "solve bell --method flow --eps 1e-2 --target 0.99 --no-plot"
    status, out, err = finish(line, PYTHONPROFILEIMPORTTIME="1", PYTHONIOENCODING="ascii")
    assert status == 0 and "(1 - J = " in out
    assert not imported(err) & {"matplotlib", "xarray", "optax", "rich"}
    assert "scipy.constants" not in err  # JAX itself takes LAPACK from SciPy.


def test_a_closed_pipe_and_an_unwritable_cache_are_harmless(finish, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    line = "solve bell --max-steps 0 --target 0.5 --no-plot --out run"
    _, _, err = finish(line, stdout=writer, XDG_CACHE_HOME=os.devnull)
    os.close(writer)
    assert err == "" and (tmp_path / "run/pulse.csv").exists()


@pytest.mark.parametrize("enabled", [True, False])
def test_the_users_own_cache_settings_stand(finish, tmp_path, enabled):
    variables = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if enabled:
        variables = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")}
        variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    assert finish("evaluate two-level", XDG_CACHE_HOME=str(tmp_path), **variables)[0] == 0
    assert {path.parent.name for path in tmp_path.glob("*/*")} == ({"own"} if enabled else set())


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_an_error_and_the_cache_is_mended_and_bounded(finish, tmp_path):
    own = {"XDG_CACHE_HOME": str(tmp_path)}
    with open("/dev/full", "w") as full:
        status, _, err = finish("evaluate two-level", stdout=full, **own)
        helped = finish("--help", stdout=full)
    assert helped[0] == 2 and helped[2].startswith("error: ") and len(helped[2].splitlines()) == 1
    assert status == 2 and err.startswith("error: standard output cannot be written")
    sizes = {entry: entry.stat().st_size for entry in tmp_path.glob("jaxflow/*-cache")}
    for entry in sizes:
        entry.write_bytes(entry.read_bytes()[:50])
    for i in range(cache_folder.MOST_ENTRIES + 50):
        (old := tmp_path / "jaxflow" / f"old{i}-cache").touch()
        os.utime(old, (i, i))
    status, _, err = finish("evaluate two-level", **own)
    assert status == 0 and not err
    assert sizes and all(entry.stat().st_size > size / 2 for entry, size in sizes.items())
    assert len(list(tmp_path.glob("jaxflow/*"))) == cache_folder.MOST_ENTRIES


def test_what_a_library_leaves_for_the_exit_is_still_done(finish, tmp_path):
    # Matplotlib makes a temporary folder when it cannot write to its own, and removes it at exit.
    (temporary := tmp_path / "temporary").mkdir()
    (blocked := tmp_path / "file").touch()
    variables = {"MPLCONFIGDIR": str(blocked / "folder"), "TMPDIR": str(temporary)}
    status, out, err = finish("solve two-level --max-steps 0 --out run", **variables)
    assert (status, "Saved in run" in out, str(temporary) in err) == (1, True, True)
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("module", ["typer", "jaxlib"])
@pytest.mark.quick
def test_ctrl_c_during_an_import_ends_the_command_quietly(finish, tmp_path, module):
    # As a compiled extension may, this one loses an exception that is raised while it loads.
    (tmp_path / f"{module}.py").write_text(
        "import signal\n"
        "try:\n    signal.raise_signal(signal.SIGINT)\n"
        "except KeyboardInterrupt:\n    raise ImportError from None\n"
    )
    assert finish("solve bell") == (130, "", "")
