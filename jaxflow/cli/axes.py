"""The axes of a sweep, from the command's options."""

from __future__ import annotations

from typing import Any

from jaxflow import resources
from jaxflow.cli.choices import number_or_word
from jaxflow.errors import InputError
from jaxflow.files.quantities import Scale
from jaxflow.inputs import as_count, as_number

Axes = dict[str, Any]

PAPER_AXES: Axes = {"eps": [0.0, 1e-4, 1e-3, 1e-2], "step": [1e-6, 5e-6, 1e-5, 5e-5, 1e-4]}
PAPER_TARGET = 0.99


def read_axes(options: dict[str, Any], time_unit: str | None) -> tuple[Axes, Axes]:
    """The axes that the options give, and apart from them the constraints' targets."""
    axes: Axes = {}
    if options["eps"] is not None:
        axes["eps"] = numbers(options["eps"], "--eps")
    if options["step"] is not None:
        axes["step"] = _words(options["step"], "--step")
    if options["duration"] is not None:
        axes["duration"] = [_time(v, time_unit) for v in _words(options["duration"], "--duration")]
    if options["seeds"] is not None:
        resources.check_count(
            as_count(options["seeds"], "--seeds", 1), resources.MAX_LANES, "--seeds"
        )
        axes["seed"] = range(options["seeds"])
    targets: Axes = {}
    for entry in options["constraint"] or ():
        name, _, values = (part.strip() for part in entry.rpartition("="))
        if not name or name in targets:
            raise InputError(
                f"--constraint {entry}: name each constraint once, as in --constraint fluence=1,2."
            )
        targets[name] = numbers(values, f"--constraint {name}")
    return axes, targets


def _words(text: str, flag: str) -> list[Any]:
    values = [number_or_word(part) for part in text.split(",")]
    if "" in values:
        raise InputError(f"{flag}: {text!r} has an empty entry. Write a list as in 0.1,0.2.")
    return values


def numbers(text: str, flag: str) -> list[float]:
    return [as_number(value, flag) for value in _words(text, flag)]


def _time(value: Any, unit: str | None) -> float:
    if unit is None or not isinstance(value, str):
        return as_number(value, "--duration")
    return Scale.of(unit).number(value, "--duration")
