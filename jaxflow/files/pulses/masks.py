"""Between a shaper's variables and the columns of a mask's file."""

from __future__ import annotations

import numpy as np

from jaxflow.errors import InputError, under
from jaxflow.files.pulses.content import check_finite, notify, unread_notice
from jaxflow.files.pulses.formats import mask
from jaxflow.files.pulses.formats.mask import Column
from jaxflow.files.pulses.formats.plain import read_plain
from jaxflow.files.pulses.text import FilePath, ends_its_line, read_text
from jaxflow.files.quantities import frequency_unit
from jaxflow.files.units import factor
from jaxflow.model.forms.shaper import Mask, PerPixel, Shaper, with_mask
from jaxflow.model.problem import Problem, form_of
from jaxflow.model.values import Units

_WAVELENGTH_UNIT = "nm"
# A row belongs to a pixel if it lies within this share of the pixel's width from its middle.
_SAME_PIXEL = 0.05


def read_mask(
    path: FilePath, problem: Problem, *, decimal: str | None = None, encoding: str | None = None
) -> Shaper:
    """The problem's shaper, starting from the mask in a file that has the same pixels.

    Args:
        decimal, encoding: as for `read_pulse`.

    Examples:
        >>> problem = jf.load_problem("rubidium")
        >>> _ = jf.solve(problem, max_steps=0).export("mask.csv", format="mask")
        >>> again = problem.replace(guess=jf.read_mask("mask.csv", problem))
        >>> np.allclose(again.guess, problem.guess)
        True
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: give a jaxflow.Problem, not {type(problem).__name__}.")
    return started_from(path, shaper_of(problem, str(path)), problem.units, decimal, encoding)


def shaper_of(problem: Problem, key: str) -> Shaper:
    form = form_of(problem)
    if not isinstance(form, Shaper):
        raise InputError(
            f"{key}: a mask belongs to a shaper, and the problem has none. Give its file a "
            "[shaper], or make its guess a jaxflow.Shaper."
        )
    return form


def started_from(
    path: FilePath,
    shaper: Shaper,
    units: Units,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Shaper:
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    return started_from_text(read_text(path, encoding=encoding), path, shaper, units, decimal)


def started_from_text(
    text: str, path: FilePath, shaper: Shaper, units: Units, decimal: str | None
) -> Shaper:
    table = read_plain(text.split("\n"), path, decimal)
    check_finite(table, path)
    columns, unread = mask.read(table, path)
    with under(str(path)):
        values = _mask_of(columns, shaper, units)
    notify(path, unread_notice(unread))
    if not ends_its_line(text):
        notify(path, ["its last row has no line end, so it may have been cut short."])
    return with_mask(shaper, values)


def wrapped(phases: PerPixel) -> PerPixel:
    """In [−π, π)."""
    return phases - 2 * np.pi * np.floor(phases / (2 * np.pi) + 0.5)


def columns_of(values: Mask, shaper: Shaper, units: Units) -> dict[str, Column]:
    frequencies = np.asarray(shaper.frequencies)
    unit, scale = frequency_unit(units)
    name = "frequency" if unit and "rad" not in unit else "angular frequency"
    columns = {name: Column(scale * frequencies, unit or "")}
    if units.time and frequencies.min() > 0:  # A detuning from a carrier of 0 has no wavelength.
        wavelengths = _at_unit_frequency(_WAVELENGTH_UNIT, units.time) / frequencies
        columns["wavelength"] = Column(wavelengths, _WAVELENGTH_UNIT)
    columns["phase"] = Column(wrapped(np.asarray(values["phase"])), "rad")
    if "amplitude" in values:
        columns["transmission"] = Column(np.asarray(values["amplitude"]))
    return columns


def _mask_of(columns: dict[str, Column], shaper: Shaper, units: Units) -> Mask:
    """A shaper's variables, from columns whose rows are its pixels in any order."""
    frequencies = _frequencies(columns, units)
    order = frequencies.argsort()
    _check_pixels(frequencies[order], shaper, units)
    phases, unit = columns["phase"]
    values = {"phase": phases[order] * factor(unit or "rad", "rad")}
    transmissions, unit = columns.get("transmission", Column(np.ones(shaper.pixels)))
    if unit or transmissions.min() < 0 or transmissions.max() > 1:
        raise InputError("a transmission is the share of the field that passes. Give 0 to 1.")
    if shaper.amplitude is not False:
        return values | {"amplitude": transmissions[order]}
    if transmissions.min() < 1:
        raise InputError(
            "it has transmissions below 1, and the shaper is phase-only. Set the shaper's "
            "amplitude to true, or remove that column."
        )
    return values


def _at_unit_frequency(length: str, time: str) -> float:
    """The wavelength in vacuum of one radian per unit of time."""
    return factor(f"1/({length})", f"rad/({time})")


def _frequencies(columns: dict[str, Column], units: Units) -> PerPixel:
    """In radians per the problem's unit of time."""
    name = "frequency" if "frequency" in columns else "wavelength"
    values, unit = columns[name]
    if not units.time:
        if unit or name == "wavelength":
            raise InputError(f"the problem has no units to convert its {name} to. Give it some.")
        return values
    if not unit:
        raise InputError(f"its {name} has no unit, and the problem has units. Add it in brackets.")
    if name == "frequency":
        return values * factor(unit, f"rad/({units.time})")
    if values.min() <= 0:
        raise InputError("a wavelength is positive. Correct it.")
    return _at_unit_frequency(unit, units.time) / values


def _check_pixels(frequencies: PerPixel, shaper: Shaper, units: Units) -> None:
    cure = "Give the shaper the band and the pixels that the mask was made for."
    if len(frequencies) != shaper.pixels:
        raise InputError(
            f"it has {len(frequencies)} pixels, and the shaper {shaper.pixels}. {cure}"
        )
    own = np.asarray(shaper.frequencies)
    misses = abs(frequencies - own) * shaper.pixels / np.ptp(shaper.band)
    if misses.max() > _SAME_PIXEL:
        unit, scale = frequency_unit(units)
        worst = misses.argmax()
        theirs, ours = (f"{scale * x[worst]:.7g} {unit or ''}".strip() for x in (frequencies, own))
        raise InputError(
            f"its band is not the shaper's: pixel {worst + 1} is at {theirs}, and the shaper's at "
            f"{ours}. {cure}"
        )
