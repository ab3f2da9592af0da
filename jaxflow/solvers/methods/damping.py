"""Levenberg–Marquardt's ε, by the ratio of a step's gain to the gain that it promised."""

from dataclasses import dataclass

from jaxflow.arrays import Scalar, namespace
from jaxflow.solvers.shapes import Count


@dataclass(frozen=True)
class Damping:
    """The two ratios are those of Nocedal and Wright, *Numerical Optimization*, algorithm 4.1.

    Attributes:
        good_factor, fair_factor, poor_factor: what ε is multiplied by after an accepted step.
        least: the floor of ε, whose square is just above the Gram matrix's round-off.
        least_after_rejection: a smaller ε would take many rejections to matter again.
        most_doublings: ε doubles once for each rejection in a row and half a time more, up to this.
    """

    good_ratio: float = 0.75
    poor_ratio: float = 0.25
    good_factor: float = 0.2
    fair_factor: float = 0.8
    poor_factor: float = 1.5
    least: float = 1e-6
    least_after_rejection: float = 1e-4
    most_doublings: int = 5

    def after_success(self, eps: Scalar, ratio: Scalar) -> Scalar:
        xp = namespace(eps, ratio)
        factor = xp.where(ratio > self.poor_ratio, self.fair_factor, self.poor_factor)
        factor = xp.where(ratio > self.good_ratio, self.good_factor, factor)
        return xp.maximum(eps * factor, self.least)

    def after_rejection(self, eps: Scalar, rejections: Count) -> Scalar:
        xp = namespace(eps, rejections)
        doublings = xp.minimum(rejections + 0.5, self.most_doublings)
        return xp.maximum(eps, self.least_after_rejection) * 2.0**doublings


PLAIN = Damping()
# Corrections make a step's ratio look better than it is.
CORRECTED = Damping(good_factor=0.25)
