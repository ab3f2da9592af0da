"""The base of every object that goes into compiled code."""

import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxflow.arrays import is_traced, namespace
from jaxflow.errors import InputError, suggest

T = TypeVar("T")
Class = TypeVar("Class", bound=type[Any])


class Module(eqx.Module):
    """An Equinox module whose leaves are the numbers it was given, and nothing derived from them.

    So a derivative by a leaf is the whole derivative, and a changed leaf leaves nothing stale.
    """

    # Equinox wraps each bound method in a module, which is slow and cannot be hashed by `jax.jit`.
    __getattribute__ = object.__getattribute__

    def derived(self, key: Hashable, derive: Callable[[Any], T]) -> T:
        """`derive(self)`, found once and in NumPy unless a leaf is traced."""
        if key in (known := vars(self).setdefault("_derived", {})):
            return known[key]
        if is_traced(self):
            return derive(self)
        with jax.core.eval_context():  # Under `jit`, the result would otherwise hold tracers.
            return known.setdefault(key, derive(self if namespace(self) is np else on_host(self)))

    @property
    def sources(self) -> dict[str, Any]:
        """The Python functions that some leaves were made from. They do not pass into `jit`."""
        return vars(self).setdefault("_sources", {})

    def remembering(self, **sources: Any) -> Self:
        self.sources.update(sources)
        return self

    def source(self, key: str) -> Any:
        if key not in self.sources:
            raise InputError(
                f"{key}: its function is needed again, and only its values pass through a JAX "
                "transformation. Give it again, or close over the problem instead of passing it."
            )
        return self.sources[key]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_derived"}


def on_host(tree: T) -> T:
    """The tree with NumPy's arrays in place of JAX's, except where they are traced."""

    def moved(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(moved, tree)


def arguments_of(thing: Any) -> dict[str, Any]:
    """The arguments that construct it again."""
    # An attribute may give another form than is kept.
    given = vars(thing) | getattr(thing, "restated", {})
    return {
        key: given[key] if key in given else getattr(thing, key)
        for key in _parameters(thing.__class__)
    }


@functools.cache
def _parameters(cls: Any) -> list[str]:
    return list(inspect.signature(cls.__init__).parameters)[1:]


def check_keys(keys: Iterable[str], known: Collection[str], owner: str) -> None:
    """Refuse a key that is not known, and suggest the one that was meant."""
    for key in keys:
        if key not in known:
            raise InputError(f"{key}: {owner} has no such argument. {suggest(key, known)}")


def checks_keywords(cls: Class) -> Class:
    """Make a call that does not fit the constructor raise `InputError`, not `TypeError`."""
    construct = cls.__init__
    signature = inspect.signature(construct)
    _, *parameters = signature.parameters.values()

    @functools.wraps(construct)
    def checked(self: object, *args: object, **kwargs: object) -> None:
        owner = type(self).__name__
        check_keys(kwargs, [p.name for p in parameters], owner)
        try:
            signature.bind(self, *args, **kwargs)
        except TypeError as error:
            usage = ", ".join(p.name + "=…" * (p.kind is p.KEYWORD_ONLY) for p in parameters)
            raise InputError(f"{owner}: {error}. Call it as {owner}({usage}).") from None
        construct(self, *args, **kwargs)

    cls.__init__ = checked
    return cls
