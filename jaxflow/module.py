"""The base of every object that goes into compiled code."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxflow.arrays import is_traced, namespace
from jaxflow.errors import InputError, suggest

T = TypeVar("T")
M = TypeVar("M", bound="Module")
Class = TypeVar("Class", bound=type[Any])


class Module(eqx.Module):
    """An Equinox module whose leaves are the numbers it was given, and nothing derived from them.

    So a derivative by a leaf is the whole derivative, and a changed leaf leaves nothing stale.
    """

    # Where `derived` keeps its results. A slot is no part of the pytree, and it is freed with its
    # owner even if a result refers back to that, as an entry of a weak table would not be.
    __slots__ = ("_cache",)

    # Equinox wraps each bound method in a module, which is slow and cannot be hashed by `jax.jit`.
    __getattribute__ = object.__getattribute__

    def _validated(self) -> Self:
        """This, in a form from which values may be derived."""
        return self

    def _restated(self) -> dict[str, Any]:
        """The constructor's arguments that are not kept as they were given."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles have the fields, and no cache."""
        return dict(self.__dict__)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Aside(Generic[T]):
    """A field's value that is neither a leaf nor a part of the structure, such as a function.

    Trees that differ in it share their compiled code, and can be stacked. That is safe only because
    it stays behind: in a tree that JAX has put together again, `value` is None.
    """

    value: T | None = None

    def required(self, key: str) -> T:
        """The function that is set aside here. `key` names it if it has stayed behind."""
        if self.value is None:
            raise InputError(
                f"{key}: its function is needed again, and only its values pass through a JAX "
                "transformation. Give it again, or close over the problem instead of passing it."
            )
        return self.value

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, static: None, leaves: tuple[()]) -> Aside[Any]:
        return NOTHING


NOTHING: Aside[Any] = Aside()


def cache_of(thing: Module) -> dict[Hashable, Any]:
    """What has been derived from it so far."""
    cache = getattr(thing, "_cache", None)
    if cache is None:
        cache = {}
        object.__setattr__(thing, "_cache", cache)
    return cache


def derived(thing: M, key: Hashable, derive: Callable[[M], T]) -> T:
    """`derive(thing)`, found once and in NumPy unless a leaf is traced."""
    cache = cache_of(thing)
    if key in cache:
        return cache[key]
    if is_traced(thing):
        return derive(thing._validated())
    with jax.core.eval_context():  # Under `jit`, the result would otherwise hold tracers.
        known = thing if namespace(thing) is np else on_host(thing)
        return cache.setdefault(key, derive(known._validated()))


def on_host(tree: T) -> T:
    """The tree with NumPy's arrays in place of JAX's, except where they are traced."""

    def moved(leaf: object) -> object:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(moved, tree)


def with_fields(module: M, **fields: object) -> M:
    """A copy with these fields changed, which does not pass through the constructor."""
    return set_fields(copy.copy(module), **fields)


def set_fields(new: M, **fields: object) -> M:
    """Finish an object that has just been made, and that nothing else holds yet."""
    for name, value in fields.items():
        if name not in new.__dataclass_fields__:
            raise AttributeError(f"{type(new).__name__} declares no field {name}.")
        object.__setattr__(new, name, value)
    return new


def held(part: object, name: str) -> Any:
    """A field as it is kept, whatever form its attribute shows."""
    return part.__dict__[name]


def shown_as(view: Callable[[Any, Any], object], *names: str) -> Callable[[Class], Class]:
    """Make the attributes of these fields give `view(owner, what is kept)`."""

    def attribute(name: str) -> property:
        def read(owner: object) -> object:
            return view(owner, held(owner, name))

        def write(owner: object, value: object) -> None:
            owner.__dict__[name] = value

        return property(read, write)

    def decorate(cls: Class) -> Class:
        for name in names:
            setattr(cls, name, attribute(name))
        return cls

    return decorate


def arguments_of(thing: Any) -> dict[str, Any]:
    """The arguments that construct it again."""
    given = thing.__dict__
    if isinstance(thing, Module):
        given = given | thing._restated()
    keys = _parameters(type(thing).__init__)
    return {key: given[key] if key in given else getattr(thing, key) for key in keys}


@functools.cache
def _parameters(construct: Callable[..., None]) -> list[str]:
    return list(inspect.signature(construct).parameters)[1:]


def check_keys(keys: Iterable[str], known: Collection[str], owner: str) -> None:
    """Refuse a key that is not known, and suggest the one that was meant."""
    for key in keys:
        if key not in known:
            raise InputError(f"{key}: {owner} has no such argument. {suggest(key, known)}")


def checks_keywords(cls: Class) -> Class:
    """Make a call that does not fit the constructor raise `InputError`, not `TypeError`.

    Private parameters, which only `dataclasses.replace` passes, are left out of its signature.
    """
    construct = cls.__init__
    signature = inspect.signature(construct)
    public = [p for p in signature.parameters.values() if not p.name.startswith("_")]
    private = signature.parameters.keys() - {p.name for p in public}
    names = [p.name for p in public[1:]]
    usage = ", ".join(f"{p.name}=…" if p.kind is p.KEYWORD_ONLY else p.name for p in public[1:])

    @functools.wraps(construct)
    def checked(self: object, *args: object, **kwargs: object) -> None:
        owner = type(self).__name__
        check_keys((key for key in kwargs if key not in private), names, owner)
        try:
            signature.bind(self, *args, **kwargs)
        except TypeError as error:
            raise InputError(f"{owner}: {error}. Call it as {owner}({usage}).") from None
        construct(self, *args, **kwargs)

    checked.__signature__ = signature.replace(parameters=public)  # type: ignore[attr-defined]
    cls.__init__ = checked
    return cls
