"""JAX's process-wide settings, made without importing JAX if it is not yet loaded."""

import contextlib
import os
import sys


def configure() -> None:
    """Turn on float64, and make each core a CPU device unless the user has chosen a count."""
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jax = sys.modules.get("jax")
    if jax is None:
        os.environ["JAX_ENABLE_X64"] = "1"
        if not chosen:
            os.environ["JAX_NUM_CPU_DEVICES"] = str(cores or 1)
        return
    jax.config.update("jax_enable_x64", True)
    if not chosen and jax.config.jax_num_cpu_devices < 0:
        with contextlib.suppress(RuntimeError):  # JAX has started, and keeps the devices it has.
            jax.config.update("jax_num_cpu_devices", cores or 1)
