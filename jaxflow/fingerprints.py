"""Digests of all that decides a program's machine code, which name it in the cache.

A program of jaxflow's own code is known by its recipe: the function, the structure of its arguments
and the package's source. That needs no tracing. A user's function may read anything, so a program
with one is known by what XLA would be given.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import itertools
import os
import pickle
import platform
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jax.sharding import Mesh

# What a recipe may name: our own code, and what holds plain data or a tree's structure.
_KNOWN_PACKAGES = "jaxflow", "builtins", "copyreg", "functools", "numpy", "equinox", "jaxlib"
# Beside JAX, our code calls these while it is traced.
_LIBRARIES = "equinox", "numpy", "optax", "scipy"
# The lines of /proc/cpuinfo that tell a kind of processor, on x86, Arm, POWER and RISC-V.
_OF_THE_PROCESSOR = ("model", "flags", "Features", "CPU ", "cpu\t", "isa")


def of_machine(devices: Sequence[jax.Device], options: object) -> str:
    """The compiler, its settings, and what it compiles for."""
    facts = (
        (jax.__version__, jaxlib.__version__, sorted(jax.config.values.items())),
        (os.environ.get("XLA_FLAGS"), options),
        (_processor(), devices[0].client.platform_version),
        [(device.id, device.device_kind) for device in devices],
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def of_recipe(recipe: object) -> str | None:
    """None if it holds foreign code, or if the source is no longer what was imported."""
    if not _SOURCE or _source() != _SOURCE:
        return None
    written = io.BytesIO()
    pickler = _OwnCodeOnly(written)
    pickler.fast = True  # Equal objects then give equal bytes, whether or not they are one.
    try:
        pickler.dump((recipe, _SOURCE, _versions()))
    except Exception:  # Whatever cannot be written out cannot be recognised.
        return None
    return hashlib.sha256(written.getvalue()).hexdigest()


def of_program(traced: jax.stages.Traced, lowered: jax.stages.Lowered) -> str | None:
    """Its text has only the arguments that it reads, and does not say which those are."""
    text = lowered.as_text()
    if "callback" in text:  # It points to a Python function of this process.
        return None
    _, is_read = dce_jaxpr(traced.jaxpr.jaxpr, [True] * len(traced.jaxpr.out_avals))
    facts = text, is_read, traced.jaxpr.in_avals, traced.jaxpr.out_avals
    digest = hashlib.sha256(repr(facts).encode())
    for constant in itertools.chain(traced.jaxpr.consts, _constants(traced.jaxpr.jaxpr, set())):
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


class _OwnCodeOnly(pickle.Pickler):
    """Pickle gives a class or a function by its name, which says nothing of foreign code."""

    def reducer_override(self, part: object) -> tuple[type, tuple[object]]:
        if isinstance(part, Mesh):
            return tuple, ((part.device_ids.tolist(), part.axis_names),)
        owner = part if hasattr(part, "__qualname__") else type(part)
        if owner.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(f"{owner} is foreign.")
        return NotImplemented


def _constants(jaxpr: Jaxpr, seen: set[int]) -> Iterator[jax.typing.ArrayLike]:
    """JAX may pass these beside the program, and then leaves their values out of its text."""
    seen.add(id(jaxpr))
    yield from getattr(jaxpr, "consts", ())
    read = itertools.chain(jaxpr.outvars, *(step.invars for step in jaxpr.eqns))
    yield from (atom.val for atom in read if isinstance(atom, Literal) and np.ndim(atom.val))
    for step in jaxpr.eqns:
        for inner in jaxprs_in_params(step.params):
            if id(inner) not in seen:
                yield from _constants(inner, seen)


def _source() -> list[tuple[str, int, int, int]]:
    """Each file's size and times of change. Empty if they cannot be read, as in an archive."""
    try:
        files = {str(path): path.stat() for path in Path(__file__).parent.rglob("*.py")}
    except OSError:
        return []
    return sorted((name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in files.items())


_SOURCE = _source()


@functools.cache
def _versions() -> list[str]:
    return [platform.python_version(), *map(importlib.metadata.version, _LIBRARIES)]


@functools.cache
def _processor() -> list[str]:
    """Where its kind cannot be told, the machine's name stands for that."""
    found = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = itertools.takewhile(str.strip, lines)
        found = [line for line in first if line.startswith(_OF_THE_PROCESSOR)]
    return [platform.machine(), *(found or [platform.node()])]
