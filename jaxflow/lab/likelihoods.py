"""How far predictions are from the data, as residuals whose squares add up to χ²."""

from __future__ import annotations

import abc
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float, Int

Values = Float[np.ndarray, " measurements"]

# A right model is said not to fit this seldom.
_FALSE_ALARMS = 1e-3
# A probability is bent away from 0 and 1 within this share of one count, and kept this far away.
_BEND = 1e-3
_EDGE = 1e-12
# Below this residual, its slope is taken at its limit.
_SMALL = 1e-3
# The binomial χ² is compared with that of so many simulated data sets.
_SIMULATED = 200
# Residuals below this share of the data are round-off.
_ROUND_OFF = 1e-8


@dataclass(frozen=True)
class Likelihood(abc.ABC):
    """The data, and what is known of their scatter."""

    measured: Values

    @abc.abstractmethod
    def errors(self, predicted: Values) -> Values:
        """The measurements' standard errors, if the prediction is right."""

    @abc.abstractmethod
    def misfit(self, predicted: Values, freedom: int) -> str | None:
        """Why the data speak against the prediction, if they do."""

    def residuals(self, predicted: Values) -> Values:
        return (predicted - self.measured) / self.errors(predicted)

    def slopes(self, predicted: Values) -> Values:
        """Those of the residuals, by the prediction."""
        return 1 / self.errors(predicted)

    @property
    def rough(self) -> Likelihood:
        """One that leads a search near its optimum."""
        return self

    def chi2(self, predicted: Values) -> float:
        return float(np.sum(self.residuals(predicted) ** 2))

    def variance(self, predicted: Values, freedom: int) -> float:
        """That of a residual."""
        return 1.0


@dataclass(frozen=True)
class Normal(Likelihood):
    """With stated errors."""

    stated: Values

    def errors(self, predicted: Values) -> Values:
        return self.stated

    def misfit(self, predicted: Values, freedom: int) -> str | None:
        return _too_large(self.chi2(predicted), freedom, 2 * freedom) if freedom else None


@dataclass(frozen=True)
class Unweighted(Likelihood):
    """With one error for all, which the residuals show. In `order`, the settings rise."""

    order: Int[np.ndarray, " measurements"]

    def errors(self, predicted: Values) -> Values:
        return np.ones(len(predicted))

    def variance(self, predicted: Values, freedom: int) -> float:
        return self.chi2(predicted) / freedom

    def misfit(self, predicted: Values, freedom: int) -> str | None:
        """Noise does not know its neighbour, and a wrong curve does."""
        residuals = self.residuals(predicted)[self.order]
        if abs(residuals).max() <= _ROUND_OFF * abs(self.measured).max():
            return None
        correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
        if correlation * np.sqrt(len(residuals)) <= scipy.stats.norm.isf(_FALSE_ALARMS):
            return None
        return f"neighbouring residuals have a correlation of {correlation:.2f}"


@dataclass(frozen=True)
class Binomial(Likelihood):
    """Fractions of so many shots. χ² is twice the logarithm of the likelihood's ratio."""

    shots: Values

    @property
    def rough(self) -> Likelihood:
        """It has a wall wherever a prediction passes 0 or 1, and least squares have none."""
        return Normal(self.measured, self.errors(np.full(len(self.shots), 0.5)))

    def errors(self, predicted: Values) -> Values:
        """No count is surer than to about one shot, whatever is predicted."""
        return self._scatter(np.clip(predicted, 0.5 / self.shots, 1 - 0.5 / self.shots))

    def residuals(self, predicted: Values) -> Values:
        chance, _ = self._chances(predicted)
        return np.sign(chance - self.measured) * np.sqrt(self._deviances(self.measured, chance))

    def slopes(self, predicted: Values) -> Values:
        chance, slopes = self._chances(predicted)
        errors = self._scatter(chance)
        residuals = self.residuals(predicted)
        plain = (chance - self.measured) / errors
        ratios = np.divide(plain, residuals, np.ones(len(plain)), where=abs(residuals) > _SMALL)
        return slopes * ratios / errors

    def misfit(self, predicted: Values, freedom: int) -> str | None:
        """With few counts χ² has another distribution than the usual one, so it is simulated."""
        chance, _ = self._chances(predicted)
        shots = self.shots.astype(int)
        counts = np.random.default_rng(0).binomial(shots, chance, (_SIMULATED, len(shots)))
        simulated = self._deviances(counts / shots, chance).sum(1)
        share = freedom / len(shots)
        mean = max(share * simulated.mean(), 1)
        variance = max(share * simulated.var(), mean)
        return _too_large(self.chi2(predicted), mean, variance) if freedom else None

    def _chances(self, predicted: Values) -> tuple[Values, Values]:
        """The predictions, bent smoothly into (0, 1), and the slopes of that."""
        low, high = (np.hypot(predicted - end, _BEND / self.shots) for end in (0, 1))
        slopes = (predicted / low - (predicted - 1) / high) / 2
        return np.clip((1 + low - high) / 2, _EDGE, 1 - _EDGE), slopes

    def _scatter(self, chance: Values) -> Values:
        return np.sqrt(chance * (1 - chance) / self.shots)

    def _deviances(self, fractions: Values, chance: Values) -> Values:
        divergence = scipy.special.kl_div
        entropy = divergence(fractions, chance) + divergence(1 - fractions, 1 - chance)
        return 2 * self.shots * np.maximum(entropy, 0)


def _too_large(chi2: float, mean: float, variance: float) -> str | None:
    if scipy.stats.gamma.sf(chi2, mean**2 / variance, scale=variance / mean) >= _FALSE_ALARMS:
        return None
    return f"χ² is {chi2:.4g}, where {mean:.0f} ± {np.sqrt(variance):.0f} is expected"
