import gc
import os
import signal
import tempfile
import time
from pathlib import Path

import pytest

# The reference answers multiply tiny matrices, where BLAS threads only fight with other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# JAX's caches hold millions of objects, which a full collection would visit again and again.
gc.set_threshold(50_000, 20, 100)
# A shell starts a background job with Ctrl-C ignored, and children inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as a user's process does")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A module that sets `THOROUGH` has that mark on all its tests but the quick ones."""
    for item in items:
        if getattr(item.module, "THOROUGH", False) and "quick" not in item.keywords:
            item.add_marker("thorough")


def pytest_configure(config):
    """Compiling is most of the work, so workers and children share what has been compiled."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxflow-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


@pytest.fixture(autouse=True)
def compiler(request, monkeypatch):
    """LLVM's optimiser is off unless a test computes for long. Child processes inherit that."""
    import jax

    optimised = request.config.option.optimised or "optimised" in request.keywords
    jax.config.update("jax_disable_most_optimizations", not optimised)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not optimised))
    began, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    # The tests' own `jax.jit` keep their programs, and XLA crashes at Linux's 65,530 mappings.
    if time.monotonic() - began > 1 and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def only(monkeypatch):
    """A function that leaves the plans one kind of propagator to choose."""
    from jaxflow.dynamics import plan

    costs = plan._costs
    return lambda kind: monkeypatch.setattr(plan, "_costs", lambda *x: {kind: costs(*x)[kind]})


@pytest.fixture
def shortcuts(monkeypatch):
    """Blocks, the rough Jacobian and several devices, on problems far too small for them."""
    from jaxflow import sharding
    from jaxflow.dynamics import plan, planner
    from jaxflow.solvers.methods import costs

    for module, name, value in [
        (planner, "_WORTH_A_SEARCH", 0),
        (planner, "_WORTH_BLOCKS", float("inf")),
        (plan, "_ROUGH_SIZE", 0),
        (plan, "_ROUGH_WORK", 0),
        (plan, "_SHARED_NUMBERS", 0),
        (sharding, "_LEAST_TIME", 1),
        (costs, "is_mostly_algebra", lambda program: False),
    ]:
        monkeypatch.setattr(module, name, value)
