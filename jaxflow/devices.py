"""The devices that the user has chosen, and the memory that they have free."""

from collections.abc import Sequence

import jax

from jaxflow import resources

# Up to this much memory is taken to be free, without asking.
_SMALL_BYTES = 2**27


def chosen() -> list[jax.Device]:
    """That of `jax.default_device`, or else this process's of `jax.set_mesh`, or none."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(device, str):
        return jax.local_devices(backend=device)[:1]
    if device is not None:
        return [device]
    if jax.sharding.get_abstract_mesh().empty:
        return []
    try:
        return list(jax.sharding.get_mesh().local_devices)
    except ValueError:  # Inside `jit`, only the mesh's shape is known.
        return []


def platform() -> str:
    """Where work that is planned now will run: "cpu", "gpu" or "tpu"."""
    devices = chosen()
    return devices[0].platform if devices else jax.default_backend()


def free_on_each(devices: Sequence[jax.Device]) -> float:
    """The least that an accelerator has free or, for CPU devices, their share of the host's."""
    reports = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in report for report in reports):
        return min(report["bytes_limit"] - report.get("bytes_in_use", 0) for report in reports)
    return resources.free_memory() / len(devices)


def check_each(needed: float, devices: Sequence[jax.Device], what: str, cure: str) -> None:
    """Refuse work that takes more than is free on each of the devices."""
    count = len(devices)
    if count * needed <= _SMALL_BYTES:
        return
    if count > 1:
        what += f", on {count} devices,"
    resources.check_memory(count * needed, what, cure, count * free_on_each(devices))
