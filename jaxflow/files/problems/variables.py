"""The [variables] of a problem file, which the shapes of its guesses name in place of numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxflow.errors import InputError, suggest
from jaxflow.files.problems import schema
from jaxflow.files.quantities import Scale, first_unit
from jaxflow.model.forms.ansatz import Ansatz
from jaxflow.model.grid import Grid
from jaxflow.model.shapes import FreeShapes, Link, Row

# The fields of a shape that it divides by.
_DURATIONS = ("width", "rise")


@dataclass
class _Variable:
    """In the unit that it is written in. `uses` are the links to it, each with its field's unit."""

    guess: float
    low: float
    high: float
    unit: str
    uses: list[tuple[Link, str]] = field(default_factory=list)

    @property
    def label(self) -> str:
        """A bare number is in the unit of the fields that it stands in."""
        theirs = {unit for _, unit in self.uses}
        return self.unit or (theirs.pop() if len(theirs) == 1 else "")

    def bounds(self, slot: float) -> tuple[float | None, float | None]:
        """Unless it is held away from zero, a width stays a slot long: no grid shows less."""
        low, high = self.low, self.high
        for link, _ in self.uses:
            if link.field in _DURATIONS and self.low <= 0:
                low = max(low, min(self.guess, slot / link.factor))
        return (low if low > -math.inf else None), (high if high < math.inf else None)


class FileVariables:
    """Reads the table, notes where each variable is used, and then makes the ansatz."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self._known = {name: _read(name, table) for name, table in tables.items()}

    def __bool__(self) -> bool:
        return bool(self._known)

    def is_named_by(self, value: Any) -> bool:
        return isinstance(value, str) and value.removeprefix("-") in self._known

    def as_quantity(self, value: Any) -> Any:
        """A value from which to take a unit: for a variable's name, a quantity in its unit."""
        if self.is_named_by(value):
            return f"1 {self._known[value.removeprefix('-')].unit}"
        return None if is_name(value) else value

    def link(self, text: str, field: str, key: str, scale: Scale) -> tuple[Link, float]:
        """The link for a name in a shape's field, and the number that the field starts from."""
        name = text.removeprefix("-")
        if name not in self._known:
            cure = suggest(name, self._known) if self else "Give a number, or list it there."
            raise InputError(f"{key}: {name!r:.40} is not among the [variables]. {cure}")
        variable = self._known[name]
        if not variable.unit and not scale.bare:
            raise InputError(
                f"variables.{name}: it has no unit, and {key} needs one. Write it with its unit, "
                f'as in "{variable.guess:g} {scale.unit}".'
            )
        factor = scale.multiplier(variable.unit, f"{key} ({name})") if variable.unit else 1.0
        if name != text:
            if field in _DURATIONS:
                raise InputError(f"{key}: it is positive. Remove the minus sign.")
            factor = -factor
        link = Link(field, name, factor)
        variable.uses.append((link, scale.unit))
        return link, factor * variable.guess

    def ansatz(self, rows: Sequence[Row], grid: Grid) -> Ansatz:
        """Of the controls' guesses, once they have all been read."""
        known = self._known.items()
        for name, variable in known:
            if not variable.uses:
                raise InputError(
                    f"variables.{name}: no guess uses it. Name it in a shape, as in "
                    f'amplitude = "{name}", or remove it.'
                )
        units = {name: variable.label for name, variable in known if variable.label}
        slot = float(grid.widths.min())
        return Ansatz(
            FreeShapes.on(grid, tuple(rows), units),
            {name: variable.guess for name, variable in known},
            {name: variable.bounds(slot) for name, variable in known},
        )


def is_name(value: Any) -> bool:
    """Whether a shape's entry is a word, with a minus sign or none, and so no quantity."""
    return isinstance(value, str) and value.removeprefix("-").isidentifier()


def _read(name: str, data: Any) -> _Variable:
    if not name.isidentifier():
        raise InputError(
            f"variables: {name!r:.40} cannot be a name. Use letters, digits and underscores, and "
            "begin with a letter."
        )
    key = f"variables.{name}"
    table = schema.parse(schema.Variable, data if isinstance(data, dict) else {"guess": data}, key)
    place = f"{key}.guess" if isinstance(data, dict) else key
    ends = schema.keyed(table.bounds, f"{key}.bounds")
    _, unit = first_unit([(place, table.guess), *ends])
    scale = Scale.of(unit)
    guess = scale.number(table.guess, place)
    low, high = scale.bounds(table.bounds, f"{key}.bounds")
    if low > high:
        raise InputError(f"{key}.bounds: the lower is above the upper. Swap them.")
    if not low <= guess <= high:
        raise InputError(
            f"{key}: its guess, {guess:g}, is outside its bounds [{low:g}, {high:g}]. "
            "Change either."
        )
    return _Variable(guess, low, high, unit)
