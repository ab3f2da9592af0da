"""Misspelt, missing and misplaced arguments of the model's classes, refused like other input."""

import functools
import inspect
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from jaxflow.errors import InputError, suggest

Class = TypeVar("Class", bound=type[Any])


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
