"""`jax.jit` that keeps only the latest programs, and can compile while its caller waits.

JAX keeps every program that it has compiled, each with hundreds of memory mappings, and XLA aborts
the process at Linux's limit of 65,530. It frees one only with the function that it was made from.
So each structure of arguments gets a function of its own, which is dropped when it grows old.
"""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import lru_cache
from typing import Any, TypeVar, cast

import jax
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxflow import resources
from jaxflow.arrays import is_traced
from jaxflow.executables import executable

Shapes = tuple[tuple[int, ...], ...]
Keywords = tuple[tuple[str, Hashable], ...]
Leaves = list[ArrayLike]
Options = Mapping[str, object]
Function = TypeVar("Function", bound=Callable[..., object])

# So many programs are kept of each function. The solvers' loops are large, and share their places.
KEPT = 32
_PAUSE_SECONDS = 0.05

with jax.core.eval_context():
    _OUTSIDE_TRANSFORMATIONS = get_opaque_trace_state()


class Instance:
    """One function for one structure of arguments, which it takes as their leaves.

    Their `shapes` only tell it from the other instances.

    Attributes:
        executables: by the leaves' types and devices.
        bytes: XLA's own figure for its memory on each device. None until `compiling` has ended.
    """

    def __init__(
        self, owner: Compiled, structure: PyTreeDef, shapes: Shapes, static: Keywords
    ) -> None:
        function = owner.function

        def flat(*leaves: ArrayLike) -> object:
            return function(*jax.tree.unflatten(structure, leaves), **dict(static))

        flat.__name__ = getattr(function, "func", function).__name__
        self.options = owner.options
        self.recipe = _named(function), structure, static
        self.jitted = jax.jit(flat, compiler_options=dict(self.options) or None)
        self.executables: dict[Hashable, jax.stages.Compiled] = {}
        self.bytes: int | None = None

    def __call__(self, leaves: Leaves) -> Any:
        return (self._executable(leaves) if is_plain_call() else self.jitted)(*leaves)

    def compiling(self, leaves: Leaves) -> Iterator[None]:
        """Compile in a thread, and yield until that is done. XLA itself cannot be interrupted."""
        if self.bytes is not None:
            return
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def work() -> None:
            size = 0
            # The call that follows meets any fault again, and raises it where it can be caught.
            with contextlib.suppress(Exception), jax.default_device(device):
                size = _bytes_of(self._executable(leaves))
            self.bytes = size

        thread = threading.Thread(target=work, name="jaxflow-compiler")
        thread.start()
        while thread.is_alive():
            yield
            thread.join(_PAUSE_SECONDS)

    def _executable(self, leaves: Leaves) -> jax.stages.Compiled:
        key = jax.config.jax_default_device, *map(_kind_of, leaves)  # type: ignore[attr-defined]
        if key not in self.executables:
            self.executables[key] = executable(self.jitted, leaves, self.recipe, self.options)
        return self.executables[key]


class _Latest:
    """The instances that were used last."""

    def __init__(self) -> None:
        self.get = lru_cache(KEPT)(Instance)
        register_backend_cache(self.get, "jaxflow")  # For `jax.clear_caches`.


_LOOPS = _Latest()


class Compiled:
    """A jitted function, whose keyword arguments are static. `options` are the compiler's."""

    def __init__(
        self, function: Callable[..., object], *, loop: bool = False, options: Options | None = None
    ) -> None:
        self.function = function
        self.options = options or {}
        self.instances = _LOOPS if loop else _Latest()
        self.__doc__ = function.__doc__

    def instance(self, *arguments: object, **static: Hashable) -> tuple[Instance, Leaves]:
        """The program for these arguments, and their leaves."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        return self.instances.get(self, structure, shapes, tuple(static.items())), leaves

    def __call__(self, *arguments: object, **static: Hashable) -> Any:
        instance, leaves = self.instance(*arguments, **static)
        with resources.within_memory():
            return instance(leaves)

    def at_once(self, *arguments: object) -> Any:
        """As NumPy's arrays if no argument is traced. Under `jit`, a call would give tracers."""
        if is_traced(arguments):
            return self(*arguments)
        with jax.core.eval_context():
            return jax.device_get(self(*arguments))


def subroutine(function: Function) -> Function:
    """For a large part that a program calls in several places, with the same types in each.

    It is traced once, and XLA optimises one copy. JAX 0.10 cannot ask for that, so there the copies
    share only their machine code. JAX keeps the traces, so no argument may hold a user's function.
    """
    inline = jax.Inline.XLA_LATE if hasattr(jax, "Inline") else False
    return cast(Function, jax.jit(function, inline=inline))


def _named(function: Callable[..., object]) -> object:
    """What stands for a function in a recipe. Where one is decorated, its name leads to us."""
    module = sys.modules.get(function.__module__)
    owner = getattr(module, getattr(function, "__qualname__", ""), None)
    is_ours = function.__module__.startswith("jaxflow.") and isinstance(owner, Compiled)
    return f"{function.__module__}.{function.__qualname__}" if is_ours else function


def is_transformed() -> bool:
    """Whether this code runs inside any of JAX's transformations."""
    return get_opaque_trace_state() != _OUTSIDE_TRANSFORMATIONS


def is_plain_call() -> bool:
    """Whether `jit` would do no more than run the program."""
    config = jax.config
    return (
        not is_transformed()
        and jax.sharding.get_abstract_mesh().empty
        and not (config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)  # type: ignore[attr-defined]
    )


def _kind_of(leaf: ArrayLike) -> tuple[object, ...]:
    if isinstance(leaf, jax.Array):
        return leaf.dtype, leaf.weak_type, leaf.committed and leaf.sharding
    return getattr(leaf, "dtype", type(leaf)), getattr(leaf, "weak_type", False), False


def _bytes_of(program: jax.stages.Compiled) -> int:
    used = program.memory_analysis()
    if used is None:
        return 0
    return used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
