"""The [shaper] of a problem file, whose input field is the controls' guesses."""

from __future__ import annotations

from typing import Any

from jaxflow.errors import InputError, under
from jaxflow.files.problems import schema
from jaxflow.files.problems.curves import Curves
from jaxflow.files.quantities import is_wavelength
from jaxflow.model.forms.shaper import Shaper
from jaxflow.model.values import Units


def read_shaper(data: Any, field: list[Any], curves: Curves, units: Units) -> Shaper:
    table = schema.parse(schema.Shaper, data, "shaper")
    if len(table.band) != 2:
        raise InputError('shaper.band: give its two ends, as in ["760 nm", "815 nm"].')
    frequency = curves.scales.frequency
    low, high = (frequency(end, key) for key, end in schema.keyed(table.band, "shaper.band"))
    if low > high and any(map(is_wavelength, table.band)):
        low, high = high, low
    carrier = None if table.carrier is None else frequency(table.carrier, "shaper.carrier")
    with schema.inside("shaper"):
        shaper = Shaper(
            field, (low, high), table.pixels, amplitude=table.amplitude, carrier=carrier
        )
    if table.mask is None:
        return shaper
    from jaxflow.files.pulses.masks import started_from  # The readers wait until a file is named.

    with under("shaper.mask"):
        return started_from(curves.folder / table.mask, shaper, units)
