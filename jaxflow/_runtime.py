"""JAX's process-wide settings: float64, and one CPU device for each core.

Both are public options of JAX, and an import hook only chooses when to set them. It is needed
because `import jaxflow` must not import JAX, which would slow `jaxflow --help`, and must not set
environment variables, which child processes would inherit.
"""

import contextlib
import os
import sys
from collections.abc import Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

from jaxflow.resources import cores

_UNSET = -1


def configure() -> None:
    """Now if JAX is loaded, and otherwise right after its import."""
    hook = _Hook()
    sys.meta_path.insert(0, hook)
    if "jax" in sys.modules:
        hook.after_import()


class _Hook:
    """A finder that leaves the finding to the others. It acts as JAX is imported and started.

    Attributes:
        jax: None until its import has ended.
        given: the count of devices that was last set here. Any other count is the user's.
    """

    def __init__(self) -> None:
        self.jax: ModuleType | None = None
        self.given = _UNSET

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax":
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None and spec.loader is not None:
                spec.loader = _Loader(spec.loader, self)
                return spec
        return None

    def find_distributions(self, context: object = None) -> tuple[()]:
        """JAX looks for plug-ins among the installed packages, just before it starts.

        Its option overrides XLA's flag, so ours must yield to a choice that was made meanwhile.
        """
        self._set_device_count()
        return ()

    def after_import(self) -> None:
        self.jax = sys.modules["jax"]
        self.jax.config.update("jax_enable_x64", True)
        self._set_device_count()

    def _set_device_count(self) -> None:
        if self.jax is None or self.jax.config.jax_num_cpu_devices != self.given:
            return
        count = _device_count()
        if count == self.given:
            return
        with contextlib.suppress(RuntimeError):  # JAX has started, and keeps the devices it has.
            self.jax.config.update("jax_num_cpu_devices", count)
            self.given = count


class _Loader(Loader):
    """Stands in for JAX's own loader until that has run, and then tells the hook."""

    def __init__(self, loader: Loader, hook: _Hook) -> None:
        self.loader = loader
        self.hook = hook

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__spec__.loader = self.loader
        module.__loader__ = self.loader
        self.loader.exec_module(module)
        self.hook.after_import()


def _device_count() -> int:
    """The environment's choice, or else one device for each core."""
    chosen = os.environ.get("JAX_NUM_CPU_DEVICES", "")
    if chosen.isdecimal():
        return int(chosen)
    if "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return _UNSET
    return cores()
