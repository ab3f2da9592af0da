"""The step response s(t) of a line: what arrives at the time t after a step from 0 to 1."""

from __future__ import annotations

import abc
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxflow.arrays import AnyArray, Scalar, checked, constant, frozen, is_traced, namespace
from jaxflow.errors import InputError
from jaxflow.inputs import as_list, as_real
from jaxflow.model.samples import at_times
from jaxflow.module import Module

Delays = Float[AnyArray, " delays"]
Table = tuple[Delays, Delays]

# An exponential is round-off after so many time constants.
_DECAYED = 38
# A function is smooth on an interval if a Chebyshev series of this degree ends below the second
# number, as a share of the function's size, and weighed by the interval's share of a cell.
_DEGREE = 8
_SMOOTH = 1e-13
# The search for rough places ends after so many halvings, or with so many places.
_MOST_HALVINGS = 45
_MOST_BREAKS = 2**18

_POINTS = (1 + chebyshev.chebpts2(_DEGREE + 1) * (1 - 2 * _SMOOTH)) / 2
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, _DEGREE))[-2:].T


class Response(abc.ABC):
    """It is zero before t = 0."""

    @abc.abstractmethod
    def __call__(self, delays: Delays) -> Delays:
        """s at these times, none of which is negative."""

    @abc.abstractmethod
    def breaks(self, width: Scalar, cells: int) -> Delays:
        """Times that cut the first so many cells of this width into parts where s is smooth."""


class LowPass(Module, Response):
    """That of τ dy/dt = u − y."""

    time_constant: Scalar

    def __call__(self, delays: Delays) -> Delays:
        return -namespace(self, delays).expm1(-delays / self.time_constant)

    def breaks(self, width: Scalar, cells: int) -> Delays:
        return self.time_constant * np.arange(_DECAYED)


class Measured(Module, Response):
    """A table joined by straight lines. It is zero before its start, and stays at its end."""

    times: Delays
    values: Delays

    def __call__(self, delays: Delays) -> Delays:
        return namespace(self, delays).interp(delays, self.times, self.values, left=0)

    def breaks(self, width: Scalar, cells: int) -> Delays:
        return self.times


class Formula(Response):
    """A user's function of time."""

    def __init__(self, function: Callable[[Delays], object], key: str) -> None:
        self.function = function
        self.key = key

    def __call__(self, delays: Delays) -> Delays:
        values = as_real(at_times(self.function, delays, self.key), self.key)
        if values.shape != delays.shape:
            raise InputError(f"{self.key}: its function must give one number for each time.")
        return values

    def breaks(self, width: Scalar, cells: int) -> Delays:
        """Found by halving. A delay's kink then costs no substeps, unless JAX hides the values."""
        width = constant(width)
        found = [np.zeros(0)]
        if is_traced(width):
            return found[0]
        starts = np.arange(cells, dtype=float)
        size = 0.0
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            values = constant(self(width * (starts[:, None] + length * _POINTS).ravel()))
            if is_traced(values):
                break
            size = max(size, abs(values).max())
            ends = abs(values.reshape(len(starts), -1) @ _LAST_TERMS).sum(1)
            rough = starts[ends * length > _SMOOTH * size]
            found.append(rough + length / 2)
            if not 0 < len(rough) < _MOST_BREAKS:
                break
            starts = np.concatenate([rough, found[-1]])
        return width * np.concatenate(found)


def as_table(response: object, key: str) -> Table:
    """Checked copies of (times, values)."""
    pair = as_list(response)
    if pair is None or len(pair) != 2:
        raise InputError(f"{key}: give a function of time, or (times, values).")
    times = as_real(pair[0], f"{key}, its times")
    values = as_real(pair[1], f"{key}, its values")
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise InputError(
            f"{key}: give two flat lists of one length, not shapes {times.shape} and "
            f"{values.shape}."
        )
    known_times = constant(times)
    known_values = constant(values)
    rising = (known_times[1:] > known_times[:-1]).all()
    times = checked(times, rising, lambda: f"{key}: its times must increase, without repeats.")
    early = (
        f"{key}: it is not zero before t = 0, so the line would answer before the step. Shift its "
        "times, or leave those points out."
    )
    is_causal = ((known_times >= 0) | (known_values == 0)).all()
    values = checked(values, is_causal, lambda: early)
    values = checked(values, known_values.any(), lambda: f"{key}: it is zero, so nothing arrives.")
    return frozen(times), frozen(values)
