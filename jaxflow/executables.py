"""Machine code for a jitted function: from the cache if it is there, and else from XLA.

JAX's own cache works only as a setting of the whole process, which is the user's to make, and it
must trace a function before it can look it up.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable, Sequence
from typing import TypeGuard

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered, Wrapped
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxflow import cache, fingerprints

Leaves = Sequence[ArrayLike]


def executable(jitted: Wrapped, leaves: Leaves, recipe: object, options: object) -> Compiled:
    """The `recipe` is all that `jitted` was made from, and the `options` are the compiler's."""
    devices = _devices_for(leaves)
    if not _is_kept(devices):
        return jitted.lower(*leaves).compile()
    places = [_is_placed(leaf) and repr(leaf.sharding) for leaf in leaves]
    machine = fingerprints.of_machine(devices, options)
    known = fingerprints.of_recipe((recipe, repr([*map(jax.typeof, leaves)]), places))
    if known is None:
        return _by_its_text(jitted, leaves, machine, devices)

    def loaded(content: bytes) -> Compiled:
        _load_lapack()
        return deserialize_and_load(*_unpacked(content), devices[0].client, devices)

    return _kept(machine + known, lambda: jitted.lower(*leaves), _with_its_trees, loaded)


def _by_its_text(
    jitted: Wrapped, leaves: Leaves, machine: str, devices: Sequence[jax.Device]
) -> Compiled:
    """The trees of its arguments and results may hold a user's objects, so they are not saved."""
    traced = jitted.trace(*leaves)
    lowered = traced.lower()
    known = fingerprints.of_program(traced, lowered)
    if known is None:
        return lowered.compile()

    def loaded(code: bytes) -> Compiled:
        trees = lowered.in_tree, lowered.out_tree
        return deserialize_and_load(code, *trees, devices[0].client, devices)

    return _kept(machine + known, lambda: lowered, _code_alone, loaded)


def _kept(
    name: str,
    lowered: Callable[[], Lowered],
    saved: Callable[[Compiled], bytes],
    loaded: Callable[[bytes], Compiled],
) -> Compiled:
    if content := cache.read(name):
        with contextlib.suppress(Exception):  # It is then compiled and written anew.
            return loaded(content)
    compiled = lowered().compile()
    with contextlib.suppress(Exception):  # Not every device's code, nor every tree, can be saved.
        cache.write(name, saved(compiled))
    return compiled


def _with_its_trees(compiled: Compiled) -> bytes:
    """Each as a tree of zeros. A structure itself may hold sentinels, which pickle would copy."""
    code, *trees = serialize(compiled)
    zeros = [tree.unflatten([0] * tree.num_leaves) for tree in trees]
    content = pickle.dumps((code, *zeros))
    if _unpacked(content) != (code, *trees):
        raise pickle.PicklingError("The trees would not come back as they are.")
    return content


def _unpacked(content: bytes) -> tuple[bytes, PyTreeDef, PyTreeDef]:
    code, arguments, results = pickle.loads(content)
    return code, jax.tree.structure(arguments), jax.tree.structure(results)


def _code_alone(compiled: Compiled) -> bytes:
    return serialize(compiled)[0]


@functools.cache
def _load_lapack() -> None:
    """JAX 0.10 does so on lowering a factorisation, and a loaded program crashes without it."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def _is_kept(devices: Sequence[jax.Device]) -> bool:
    """Not if the user has turned JAX's cache off or on, nor for a program of several hosts."""
    settings = jax.config.values
    is_chosen = (
        not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"]
    )
    return not is_chosen and all(device.process_index == jax.process_index() for device in devices)


def _devices_for(leaves: Leaves) -> list[jax.Device]:
    """Those on which `jit` runs: where any leaf was put, or else the default one."""
    for leaf in filter(_is_placed, leaves):
        mesh = getattr(leaf.sharding, "mesh", None)
        return list(leaf.devices() if mesh is None else mesh.devices.flat)
    return list(jax.device_put(0).devices())


def _is_placed(leaf: ArrayLike) -> TypeGuard[jax.Array]:
    return isinstance(leaf, jax.Array) and leaf.committed
