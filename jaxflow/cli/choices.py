"""Merge the command's options with the file's [solver] table, or with a run that is resumed."""

from __future__ import annotations

import dataclasses
import re
import warnings
from typing import Any

from jaxflow.errors import InputError, Notice
from jaxflow.methods import METHODS, Method, as_method
from jaxflow.runs.solution import Solution
from jaxflow.solvers.settings import Settings

Options = dict[str, Any]


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


_USED_BY = {name: _fields(method) for name, method in METHODS.items()}
_TUNING = {key for keys in _USED_BY.values() for key in keys}
_SETTINGS = _fields(Settings)
KEYS = ("method", *sorted(_TUNING), *_SETTINGS)

# An option on the command line displaces the one in the file that it cannot go with.
_DISPLACES = {"eps": "drift_budget", "drift_budget": "eps"}


def choose(
    given: Options, table: Options, source: str, earlier: Solution | None
) -> tuple[Method, Options]:
    """A method, and the other arguments for `solve`.

    The command line comes first; then the run that is resumed, or else the file's table.
    """
    given, table = _decoded(given), _decoded(table)
    if earlier is not None:
        table = _resumed(table, earlier)
    options = _kept(table, given, announce=earlier is None) | given
    try:
        return _chosen(options)
    except InputError as error:
        # Each message starts with its key, which the user knows as a flag or as a line of the file.
        key, fault = re.split(r"(?=\W)", str(error), maxsplit=1)
        place = f"--{key.replace('_', '-')}" if key in given else f"{source}: solver.{key}"
        raise InputError(place + fault) from None


def _chosen(options: Options) -> tuple[Method, Options]:
    name = as_method(options.get("method", "auto")).name
    for key in options:
        if key in _TUNING and key not in _USED_BY[name]:
            users = " or ".join(method for method, keys in _USED_BY.items() if key in keys)
            raise InputError(
                f"{key}: the method {name!r} does not use it. Remove it, or choose the method "
                f"{users}."
            )
    settings = {key: options[key] for key in _SETTINGS if key in options}
    Settings(**settings).checked()
    return METHODS[name](**{k: options[k] for k in options if k in _TUNING}), settings


def number_or_word(value: Any) -> Any:
    """Text as a number if it is one."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value.strip()


def _decoded(options: Options) -> Options:
    """Two options take a number or a word."""
    options = {k: number_or_word(v) if k in ("step", "shrink") else v for k, v in options.items()}
    if str(options.get("shrink")).lower() == "none" and "shrink" in options:
        options["shrink"] = None
    return options


def _resumed(table: Options, earlier: Solution) -> Options:
    if earlier.method is None:
        raise InputError("--resume: this run has an optimiser from Python. Resume it there.")
    saved = {"method": earlier.method.name, **vars(earlier.method), **vars(earlier.settings)}
    if changed := [key for key, value in table.items() if saved.get(key) != value]:
        warnings.warn(
            f"A resumed run keeps its own options, so [solver] {', '.join(changed)} does not "
            "apply. Only the command line changes them.",
            Notice,
            stacklevel=2,
        )
    return saved


def _kept(table: Options, given: Options, announce: bool) -> Options:
    """The table without what the command line makes meaningless."""
    dropped = {_DISPLACES[key] for key in given if key in _DISPLACES}
    if isinstance(given.get("step"), float):
        dropped.add("alpha")
    if "method" in table and given.get("method", table["method"]) != table["method"]:
        # Even an option that both methods have, such as eps, means something else to each.
        dropped |= _TUNING
    if announce and (unused := [key for key in table if key in dropped and key not in given]):
        warnings.warn(
            f"[solver] {', '.join(unused)} is left out: it does not go with the command line.",
            Notice,
            stacklevel=2,
        )
    return {key: value for key, value in table.items() if key not in dropped}
