"""What the measurements say of the device's J near the start, as a Gaussian process.

    measured = offset + contrast · (the model's J) + slope · x + misfit(x) + noise

An error in the model shifts its residuals, which is the slope. The misfit is what the model has
wrong of the second and third order. Values are shares of J's span, and x is a `Place`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from jaxflow.lab.directions import Place, Square

Values = Float[np.ndarray, " points"]
Covariances = Float[np.ndarray, "points others"]

# The contrast is 1 give or take this, which lets the measurements alone decide it.
_CONTRAST_SPREAD = 10.0
# It counts as known once it is so many of its standard errors from zero.
_KNOWN = 3.0
_LEAST_CONTRAST = 0.02
# The offset is known beforehand to so many times the gap.
_OFFSET_SPREAD = 3.0
# The gap that a pulse could close is taken to be at least so many errors, and between these.
_GAP_IN_ERRORS = 3
_GAPS = 1e-6, 0.3
# Before any measurement it is taken to be this, and an error the second share of it.
_USUAL_GAP = 1e-2
_USUAL_ERROR = 0.03
# A direction is weak below this strength, and its misfit then grows with the change that it needs.
_STRONG = 0.5
# Round-off, as a share of the largest variance.
_JITTER = 1e-14
# A stated error counts as at least this share of the usual one at its value. Of shots that all
# succeed, the scatter is 0.
_LEAST_ERROR = 0.5


class Points(NamedTuple):
    """Several of `directions.Point`. `steps` are their places without the bends."""

    places: Float[np.ndarray, "points directions"]
    steps: Float[np.ndarray, "points directions"]
    rises: Values


class Beliefs(NamedTuple):
    """How large the unknowns are taken to be.

    Attributes:
        shift: ‖the residuals' shift‖², as a share of the gap at the start.
        misfit: that of an entry of the curvature.
        scatter: noise beyond the stated errors, as a share of that gap.
    """

    shift: float
    misfit: float
    scatter: float


# Each is chosen among these by the evidence. A step away from the usual one must raise its
# logarithm by 1.
_CHOICES = (
    (1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0, 30.0),
    (0.003, 0.01, 0.03, 0.1, 0.3, 1.0),
    (0.0, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0),
)
_USUAL = 4, 2, 0
_USUAL_WITHOUT_ERRORS = 4, 2, 5


class Data(NamedTuple):
    """The measurements that have a value, with the ceiling at 0. An unknown error is NaN."""

    points: Points
    values: Values
    errors: Values


class Surface:
    """The posterior for one choice of beliefs. `scale` is about the contrast."""

    def __init__(self, data: Data, strengths: Place, beliefs: Beliefs, scale: float) -> None:
        self.data = data
        self.strengths = strengths
        self.beliefs = beliefs
        self.scale = scale
        first = np.nan_to_num(data.errors[0])
        self.gap = np.clip(max(abs(data.values[0]), _GAP_IN_ERRORS * first), *_GAPS)
        shares = (strengths**2 / np.sum(strengths**2) + 1 / len(strengths)) / 2
        self._slopes = 4 * scale * beliefs.shift * self.gap * shares
        self._stretches = np.maximum(1, _STRONG / strengths) ** 2
        variances = self.covariance(data.points, data.points)
        stated = np.maximum(np.nan_to_num(data.errors), _LEAST_ERROR * self._usual(data.values))
        self._floor = (beliefs.scatter * self.gap) ** 2 + _JITTER * variances.diagonal().max()
        self._factor = scipy.linalg.cho_factor(
            variances + np.diag(stated**2 + self._floor), lower=True
        )
        self._surprises = data.values - self._prior(data.points)
        self._weights = scipy.linalg.cho_solve(self._factor, self._surprises)

    @classmethod
    def fitted(cls, data: Data, strengths: Place) -> Surface:
        """With the beliefs that the measurements support best."""
        usual = _USUAL_WITHOUT_ERRORS if np.isnan(data.errors).any() else _USUAL
        first = cls(data, strengths, _beliefs(usual), 1.0)
        scale = max(abs(first.contrast), _LEAST_CONTRAST) if first.contrast_error < 1 else 1.0
        tried: dict[tuple[int, ...], Surface] = {}

        def support(choice: tuple[int, ...]) -> float:
            if choice not in tried:
                tried[choice] = cls(data, strengths, _beliefs(choice), scale)
            return tried[choice].log_evidence - abs(np.subtract(choice, usual)).sum()

        best: tuple[int, ...] = usual
        while True:
            better = max(_neighbours(best), key=support)
            if better == best:
                return tried[best]
            best = better

    @classmethod
    def unmeasured(cls, start: Points, strengths: Place) -> Surface:
        """For trials that are asked for together with the very first measurement."""
        gap = np.array([_USUAL_GAP])
        return cls.fitted(Data(start, -gap, _USUAL_ERROR * gap), strengths)

    def expecting(self, points: Points) -> Surface:
        """As if these had been measured, with no surprise."""
        values = self.mean(points)
        more = Data(points, values, self._usual(values))
        data = jax.tree.map(lambda *parts: np.concatenate(parts), self.data, more)
        return Surface(data, self.strengths, self.beliefs, self.scale)

    @property
    def log_evidence(self) -> float:
        return -self._surprises @ self._weights / 2 - np.log(self._factor[0].diagonal()).sum()

    @cached_property
    def contrast(self) -> float:
        return 1 + _CONTRAST_SPREAD**2 * self.data.points.rises @ self._weights

    @cached_property
    def contrast_error(self) -> float:
        explained = self._whitened(_CONTRAST_SPREAD**2 * self.data.points.rises)
        return np.sqrt(max(_CONTRAST_SPREAD**2 - explained @ explained, 0))

    @property
    def sees_the_model(self) -> bool:
        """Whether the measurements surely fall where the model's J does."""
        return self.contrast > _KNOWN * self.contrast_error

    def mean(self, points: Points) -> Values:
        return self._prior(points) + self.covariance(points, self.data.points) @ self._weights

    def doubt(self, some: Points, others: Points) -> Covariances:
        """The covariance that is left after the measurements."""
        left, right = (self._whitened(self.covariance(self.data.points, x)) for x in (some, others))
        return self.covariance(some, others) - left.T @ right

    def doubt_with_contrast(self, points: Points) -> Values:
        """The same between their values and the contrast."""
        own = self._whitened(self.data.points.rises)
        explained = own @ self._whitened(self.covariance(self.data.points, points))
        return _CONTRAST_SPREAD**2 * (points.rises - explained)

    def noise(self, points: Points) -> Values:
        """The variance that a measurement would have."""
        return self._usual(self.mean(points)) ** 2 + self._floor

    def curvature(self) -> Square:
        """Minus half the Hessian at the start, over the contrast. The model's is the identity."""
        places, steps, _ = self.data.points
        weighted = (self.scale * self.beliefs.misfit) ** 2 * self._weights[:, None] * places
        misfit = weighted.T @ steps * self._stretches
        usual = self.scale * self.gap * self._stretches
        bowls = usual * (1 - self._weights @ self._bowls(self.data.points))
        excess = np.diag(np.maximum(bowls, usual / 2)) - (misfit + misfit.T) / 2
        return np.eye(len(misfit)) + excess / self.contrast

    def covariance(self, some: Points, others: Points) -> Covariances:
        """Before any measurement."""
        plain = some.places @ others.places.T
        stretched = some.steps * self._stretches @ others.steps.T
        shift = 4 * self.beliefs.shift * self.gap
        return (
            (_OFFSET_SPREAD * self.gap) ** 2
            + _CONTRAST_SPREAD**2 * np.outer(some.rises, others.rises)
            + some.places * self._slopes @ others.places.T
            + (self.scale * self.beliefs.misfit) ** 2
            * (plain + shift)
            * stretched
            * (1 + stretched)
            + self._bowls(some) @ self._bowls(others).T
        )

    def _prior(self, points: Points) -> Values:
        return self.data.values[0] + points.rises - self._bowls(points).sum(1)

    def _bowls(self, points: Points) -> Float[np.ndarray, "points directions"]:
        """What each step is expected to cost by changing the shift, give or take as much."""
        return self.scale * self.gap * self._stretches * points.steps**2

    def _whitened(self, covariances: Covariances) -> Covariances:
        return scipy.linalg.solve_triangular(
            self._factor[0], covariances, lower=True, check_finite=False
        )

    def _usual(self, values: Values) -> Values:
        """The error of such values, by a straight line through those that were stated."""
        constant, slope = self._error_line
        return constant + slope * np.maximum(self.data.values.max() - values, 0)

    @cached_property
    def _error_line(self) -> Float[np.ndarray, " 2"]:
        is_stated = self.data.errors > 0
        if not is_stated.any():
            return np.zeros(2)
        errors = self.data.errors[is_stated]
        drops = self.data.values.max() - self.data.values[is_stated]
        columns = np.stack([1 / errors, drops / errors], 1)
        return scipy.optimize.nnls(columns, np.ones(len(errors)))[0]


def _beliefs(choice: tuple[int, ...]) -> Beliefs:
    return Beliefs(*(values[index] for values, index in zip(_CHOICES, choice, strict=True)))


def _neighbours(choice: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Itself, and all that differ from it in one belief."""
    yield choice
    for axis, values in enumerate(_CHOICES):
        for index in range(len(values)):
            yield (*choice[:axis], index, *choice[axis + 1 :])
