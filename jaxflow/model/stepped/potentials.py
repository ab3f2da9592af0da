"""Potentials that are sums of named shapes and tables. They are data, so a saved run keeps them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact

from jaxflow.arrays import AnyArray, Scalar, namespace
from jaxflow.model.stepped.box import Positions

Values = Inexact[AnyArray, "*points"]
Controls = Float[AnyArray, " controls"]


@dataclass(frozen=True)
class Coordinate:
    """s = (x − center − gain·u)/width along one axis, where u is the control that `moves` it."""

    axis: int
    center: float = 0.0
    width: float = 1.0
    moves: int | None = None
    gain: float = 1.0

    def __call__(self, mesh: tuple[Values, ...], controls: Controls) -> Values:
        offsets = (mesh[self.axis] - self.center) / self.width
        if self.moves is None:
            return offsets
        return offsets - self.gain / self.width * controls[self.moves]


@dataclass(frozen=True, eq=False)
class PotentialTerm:
    """amplitude · profile(s), times a control if it names one.

    Attributes:
        numbers: a polynomial's coefficients, the s at which an absorber begins on each axis, or a
            table's values at its `knots`.
    """

    shape: str
    amplitude: float
    coordinates: tuple[Coordinate, ...]
    times: int | None = None
    numbers: tuple[float, ...] = ()
    knots: tuple[float, ...] = ()

    def __call__(self, mesh: tuple[Values, ...], controls: Controls) -> Values:
        values = self.amplitude * self._profile([s(mesh, controls) for s in self.coordinates])
        return values if self.times is None else values * controls[self.times]

    def _profile(self, each: list[Values]) -> Values:
        xp = namespace(each)
        s = each[0]
        square = sum(own**2 for own in each)
        match self.shape:
            case "harmonic":
                return square / 2
            case "gaussian":
                return xp.exp(-square / 2)
            case "coulomb":
                return 1 / xp.sqrt(1 + square)
            case "lattice":
                return sum(xp.sin(np.pi * own) ** 2 for own in each)
            case "absorber":
                pairs = zip(each, self.numbers, strict=True)
                return -1j * sum(xp.maximum(abs(own) - start, 0) ** 2 for own, start in pairs)
            case "polynomial":
                return xp.polyval(np.array(self.numbers[::-1], float), s)
            case "morse":
                return xp.expm1(-s) ** 2
            case "mecke":
                return s * xp.exp(-s)
            case "table":
                return self._spline(s)
        raise NotImplementedError(self.shape)

    def _spline(self, s: Values) -> Values:
        """Beyond its knots it stays at their last values."""
        from scipy.interpolate import CubicSpline

        xp = namespace(s)
        knots = np.array(self.knots)
        inside = xp.clip(s, knots[0], knots[-1])
        piece = xp.searchsorted(knots[1:-1], inside)
        offsets = inside - xp.asarray(knots)[piece]
        values = 0
        for coefficients in CubicSpline(knots, self.numbers).c:
            values = values * offsets + xp.asarray(coefficients)[piece]
        return values


@dataclass(frozen=True, eq=False)
class Potential:
    """Without controls, it serves as an observable too."""

    terms: tuple[PotentialTerm, ...]

    def __call__(self, x: Positions, u: Controls = (), t: Scalar = 0.0) -> Values:
        mesh = x if isinstance(x, tuple) else (x,)
        return sum(term(mesh, u) for term in self.terms)
