import gc
import os
import signal
import time
from pathlib import Path

import pytest

# The reference answers multiply tiny matrices, where BLAS threads only fight with other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# JAX's caches hold millions of objects, which a full collection would visit again and again.
gc.set_threshold(50_000, 20, 100)
# A shell starts a background job with Ctrl-C ignored, and children inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled kernel is mapped on its own, and XLA crashes at Linux's 65,530 mappings."""
    began, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    if time.monotonic() - began > 1 and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        import jax

        jax.clear_caches()
        gc.collect()
