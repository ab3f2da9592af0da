"""JAX's process-wide settings, made once JAX is imported. The environment is left as it is."""

import contextlib
import importlib.util
import os
import sys
from typing import Any

from jaxflow.limits import cores


def configure() -> None:
    """Now if JAX is loaded, and otherwise right after its import, which is slow."""
    if "jax" in sys.modules:
        _configure(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport:
    """A finder that lets the usual ones find JAX, and adds a step to its loader."""

    searching = False

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def configured(module: Any) -> None:
                del spec.loader.exec_module
                execute(module)
                if module.__name__ == "jax":
                    with contextlib.suppress(ValueError):
                        sys.meta_path.remove(self)
                    _configure(module)

            spec.loader.exec_module = configured
        return spec


def _configure(jax: Any) -> None:
    """Turn on float64, and make each core a CPU device unless the user chooses a count.

    They may choose until JAX starts, so the default goes into the CPU back end's factory. JAX has
    no public way to do that: where the private one is gone, the choice must be made before this.
    """
    jax.config.update("jax_enable_x64", True)

    def unchosen() -> bool:
        flags = os.environ.get("XLA_FLAGS", "")
        return jax.config.jax_num_cpu_devices < 0 and "device_count" not in flags

    try:
        bridge = sys.modules["jax._src.xla_bridge"]
        registration, choose = bridge._backend_factories["cpu"], bridge.num_cpu_devices.set_global
        start = registration.factory
    except (KeyError, AttributeError):
        with contextlib.suppress(RuntimeError):  # JAX has started, and keeps the devices it has.
            if unchosen():
                jax.config.update("jax_num_cpu_devices", cores())
        return

    def started(*arguments: Any, **options: Any) -> Any:
        if unchosen():
            choose(int(os.environ.get("JAX_NUM_CPU_DEVICES") or cores()))
        return start(*arguments, **options)

    registration.factory = started
