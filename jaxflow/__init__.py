"""Quantum optimal control under hard constraints, in JAX.

Importing this package turns on JAX's 64-bit mode and, unless you have chosen a number yourself,
gives JAX one CPU device for each core, over which sweeps are spread.
"""

import gc
import importlib.util
from typing import TYPE_CHECKING, Any

from jaxflow import _runtime
from jaxflow.version import VERSION

if TYPE_CHECKING:
    from jaxflow._api import *  # noqa: F403

__version__ = VERSION

_runtime.configure()


def __getattr__(name: str) -> Any:
    # The public names wait until first used, so that `jaxflow --help` does not import JAX.
    if name in ("analysis", "examples"):
        return importlib.import_module(f"jaxflow.{name}")
    if name == "__all__" or _may_be_public(name):
        _import_public_names()
    if name not in globals():
        raise AttributeError(f"module 'jaxflow' has no attribute {name!r}")
    return globals()[name]


def _may_be_public(name: str) -> bool:
    """`from jaxflow import limits` asks for an attribute before it imports the module."""
    return not name.startswith("_") and importlib.util.find_spec(f"jaxflow.{name}") is None


def _import_public_names() -> None:
    was_collecting = gc.isenabled()
    gc.disable()  # Classes are no garbage, and searching them for it adds a third to the time.
    try:
        api = importlib.import_module("jaxflow._api")
    finally:
        if was_collecting:
            gc.enable()
    public = {name: getattr(api, name) for name in dir(api) if not name.startswith("_")}
    globals().update(public, __all__=sorted(public))


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
