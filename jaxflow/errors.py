"""The package's one error and its warning."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something given to jaxflow cannot be used. The message names the cause and the cure.

    Examples:
        >>> try:
        ...     jf.Grid.slots(0, -1, 10)
        ... except jf.InputError as error:
        ...     print(error)
        time.stop: -1 must be later than time.start (0).
    """


class Notice(UserWarning):
    """Something given to jaxflow was changed or interpreted in a way worth knowing about.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as seen:
        ...     _ = jf.Problem(objective=jnp.sum, guess=[2], bounds=(0, 1)).evaluate()
        >>> seen[0].category is jf.Notice
        True
    """


class NotSaved(Notice):
    """A result is in memory only. The command then ends with an error."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that points from a misspelt word to the nearest known one, or lists them all."""
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


@contextmanager
def under(key: str) -> Iterator[None]:
    """Put `key` before the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error.__cause__
