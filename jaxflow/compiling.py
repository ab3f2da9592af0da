"""`jax.jit` that keeps only the latest programs, and can compile while its caller waits.

JAX keeps every program that it has compiled, each with hundreds of memory mappings, and XLA aborts
the process at Linux's limit of 65,530. It frees one only with the function that it was made from.
So each structure of arguments gets a function of its own, which is dropped when it grows old.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from typing import Any

import jax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxflow import resources
from jaxflow.arrays import is_traced

Shapes = tuple[tuple[int, ...], ...]
Keywords = tuple[tuple[str, Hashable], ...]

# So many programs are kept of each function. The solvers' loops are large, and share their places.
KEPT = 32
_PAUSE_SECONDS = 0.05


class Instance:
    """One function for one structure of arguments, which it takes as their leaves.

    Their `shapes` only tell it from the other instances.

    Attributes:
        bytes: XLA's own figure for its memory on each device. None until `compiling` has ended.
    """

    def __init__(
        self, owner: Compiled, structure: PyTreeDef, shapes: Shapes, static: Keywords
    ) -> None:
        function = owner.function

        def flat(*leaves: ArrayLike) -> object:
            return function(*jax.tree.unflatten(structure, leaves), **dict(static))

        flat.__name__ = getattr(function, "func", function).__name__
        self.jitted = jax.jit(flat, compiler_options=owner.options)
        self.bytes: int | None = None

    def compiling(self, leaves: list[ArrayLike]) -> Iterator[None]:
        """Compile in a thread, and yield until that is done. XLA itself cannot be interrupted."""
        if self.bytes is not None:
            return
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def work() -> None:
            size = 0
            # The call that follows meets any fault again, and raises it where it can be caught.
            with contextlib.suppress(Exception), jax.default_device(device):
                size = _bytes_of(self.jitted.lower(*leaves).compile())
            self.bytes = size

        thread = threading.Thread(target=work, name="jaxflow-compiler")
        thread.start()
        while thread.is_alive():
            yield
            thread.join(_PAUSE_SECONDS)


_LOOPS = lru_cache(KEPT)(Instance)


class Compiled:
    """A jitted function, whose keyword arguments are static. `options` are the compiler's."""

    def __init__(
        self,
        function: Callable[..., object],
        *,
        loop: bool = False,
        options: dict[str, object] | None = None,
    ) -> None:
        self.function = function
        self.options = options
        self.instances = _LOOPS if loop else lru_cache(KEPT)(Instance)
        self.__doc__ = function.__doc__

    def instance(self, *arguments: object, **static: Hashable) -> tuple[Instance, list[ArrayLike]]:
        """The program for these arguments, and their leaves."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        return self.instances(self, structure, shapes, tuple(static.items())), leaves

    def __call__(self, *arguments: object, **static: Hashable) -> Any:
        instance, leaves = self.instance(*arguments, **static)
        with resources.within_memory():
            return instance.jitted(*leaves)

    def at_once(self, *arguments: object) -> Any:
        """As NumPy's arrays if no argument is traced. Under `jit`, a call would give tracers."""
        if is_traced(arguments):
            return self(*arguments)
        with jax.core.eval_context():
            return jax.device_get(self(*arguments))


def _bytes_of(program: jax.stages.Compiled) -> int:
    used = program.memory_analysis()
    if used is None:
        return 0
    return used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
