"""Compiled code that is kept between processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow as jf
from jaxflow import cache, fingerprints
from jaxflow.compiling import Compiled
from jaxflow.executables import executable
from jaxflow.model.problem import functional_of
from tests.problems import qubit

posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX's rights")
X = np.arange(300.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The tests otherwise share JAX's own cache, which takes the place of this one."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    shared = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "jaxflow"
    jax.config.update("jax_compilation_cache_dir", shared)


@pytest.fixture
def compilations(monkeypatch):
    found = []
    compile = jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda x: found.append(x) or compile(x))
    return found


def doubled():
    """As a new process would have it."""
    return Compiled(lambda x: 2 * x)(X).tolist()


@pytest.mark.quick
def test_a_program_is_compiled_once_and_no_setting_changes(folder, compilations):
    settings = dict(jax.config.values)
    assert doubled() == doubled() == list(2 * X)
    assert len(compilations) == len(list(folder.iterdir())) == 1
    assert jax.config.values == settings


@pytest.mark.quick
@pytest.mark.parametrize(
    "stated",
    [
        lambda c: lambda x, y: c * x,
        lambda c: lambda x, y: (c + X) * x,
        lambda c: lambda x, y: jax.lax.map(lambda row: (c + X) * row, x[None])[0],
        lambda c: lambda x, y: jax.lax.cond(x[0] < 1, lambda: (c + X) * x, lambda: y),
        lambda c: lambda x, y: jax.jit(lambda row: row * jnp.asarray(c + X))(x),
        lambda c: lambda x, y: 2 * (x, y)[c],
        lambda c: lambda x, y: jax.pure_callback(lambda row: c * np.asarray(row), x, x),
    ],
    ids=["number", "array", "in a loop", "in a branch", "in a jit", "argument", "callback"],
)
def test_a_changed_function_never_gets_the_old_program(folder, stated):
    for change in 0, 1:
        function = stated(change)
        assert np.array_equal(Compiled(function)(X, -X), function(X, -X))


@pytest.mark.quick
def test_each_device_gets_its_own_program(folder):
    for device in 2 * jax.local_devices()[:2]:
        assert Compiled(lambda x: 2 * x)(jax.device_put(X, device)).devices() == {device}
        with jax.default_device(device):
            assert Compiled(lambda x: 2 * x)(X).devices() == {device}


@pytest.mark.quick
def test_another_processor_compiles_for_itself(folder, compilations, monkeypatch):
    doubled()
    monkeypatch.setattr(fingerprints, "_processor", lambda: ["another"])
    doubled()
    assert len(compilations) == len(list(folder.iterdir())) == 2


@pytest.mark.quick
@pytest.mark.parametrize(
    "harm",
    [
        lambda entry: entry.write_bytes(entry.read_bytes()[:-1]),
        lambda entry: entry.write_bytes(b""),
        lambda entry: cache.write(entry.name.removesuffix("-cache"), b"not a program"),
        pytest.param(lambda entry: entry.chmod(0o666), marks=posix),
    ],
    ids=["cut", "empty", "foreign", "open to all"],
)
def test_an_entry_that_cannot_be_trusted_is_replaced(folder, compilations, harm):
    doubled()
    harm(*folder.iterdir())
    assert doubled() == doubled() == list(2 * X)
    assert len(compilations) == 2


@pytest.mark.quick
def test_an_entry_under_another_name_is_not_read(folder):
    cache.write("one", b"content")
    assert cache.read("one") == b"content"
    (folder / "one-cache").rename(folder / "other-cache")
    assert cache.read("other") is None


@pytest.mark.quick
def test_a_folder_that_cannot_be_made_costs_only_time(folder, compilations):
    folder.touch()
    assert doubled() == doubled() == list(2 * X)
    assert len(compilations) == 2


@pytest.mark.quick
def test_the_entries_that_were_used_last_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_ENTRIES", 2)
    for age, name in enumerate(["first", "second"]):
        cache.write(name, b"content")
        os.utime(folder / f"{name}-cache", (age, age))
    cache.read("first")
    cache.write("third", b"content")
    assert {entry.name for entry in folder.iterdir()} == {"first-cache", "third-cache"}


@pytest.mark.quick
def test_a_recipe_has_the_structure_and_no_numbers_and_no_foreign_code():
    def recipe(**changes):
        return fingerprints.of_recipe(jax.tree.structure(functional_of(qubit(**changes))))

    assert recipe() == recipe(guess=0.1, objective=jf.StateTransfer([0, 1], [1, 0])) is not None
    assert recipe(objective=jf.Gate(np.eye(2))) not in (recipe(), None)
    assert recipe(objective=jf.StateFunction([1, 0], lambda psi: abs(psi[1]) ** 2)) is None
    assert fingerprints.of_recipe(doubled) is fingerprints.of_recipe(Path) is None


def test_results_that_are_modules_come_back_whole(folder, compilations):
    def gram():
        jax.clear_caches()
        return jf.analysis.conditioning(qubit()).gram

    first, compiled = gram(), len(compilations)
    assert np.array_equal(gram(), first)
    assert len(compilations) == compiled > 0


@pytest.mark.quick
def test_a_result_that_pickle_would_change_is_not_kept(folder):
    mark = object()  # A copy of it is another.
    marked = jax.jit(lambda x: {mark: 2 * x})
    for _ in range(2):
        assert list(executable(marked, [X], "a recipe", {})(X)) == [mark]


SCRIPT = """
import sys, jax, jaxflow as jf
problem = jf.load_problem("two-level")
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, **x: traced.extend(x.values()))
print(jf.solve(problem, max_steps=1).objective, "iterate" in traced)
"""


@pytest.mark.thorough
def test_the_next_process_does_not_trace_the_loop_until_the_source_changes(tmp_path):
    shutil.copytree(Path(jf.__file__).parent, tmp_path / "jaxflow")
    environment = {key: value for key, value in os.environ.items() if "_CACHE" not in key}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")

    def run():
        command = [sys.executable, "-c", SCRIPT]
        value, traced = subprocess.check_output(command, cwd=tmp_path, env=environment).split()
        return float(value), traced == b"True"

    value, _ = first = run()
    assert (first, run()) == ((value, True), (value, False))
    source = tmp_path / "jaxflow/model/functional.py"
    text = source.read_text("utf-8")
    source.write_text(
        text.replace("return value - jnp.clip(", "return value - 1 - jnp.clip("), "utf-8"
    )
    changed, traced = run()
    assert traced and changed < 0 < value
