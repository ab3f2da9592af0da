"""The devices that the user has chosen, and the memory that they have free."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxflow import limits


def chosen() -> list[Any]:
    """That of `jax.default_device`, or else this process's of `jax.set_mesh`, or none."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device:
        return jax.local_devices(backend=device)[:1] if isinstance(device, str) else [device]
    if jax.sharding.get_abstract_mesh().empty:
        return []
    try:
        return list(jax.sharding.get_mesh().local_devices)
    except ValueError:  # Inside `jit`, only the mesh's shape is known.
        return []


def platform() -> str:
    """Where work that is planned now will run: "cpu", "gpu" or "tpu"."""
    return devices[0].platform if (devices := chosen()) else jax.default_backend()


def free_on_each(devices: Sequence[Any]) -> float:
    """The least that an accelerator has free or, for CPU devices, their share of the host's."""
    reports = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in report for report in reports):
        return min(report["bytes_limit"] - report.get("bytes_in_use", 0) for report in reports)
    return limits.free_memory() / len(devices)


def check_each(needed: float, devices: Sequence[Any], what: str, cure: str) -> None:
    """Refuse work that takes more than is free on each of the devices."""
    if (count := len(devices)) * needed > 2**27:
        what += f", on {count} devices," * (count > 1)
        limits.check_memory(count * needed, what, cure, count * free_on_each(devices))
