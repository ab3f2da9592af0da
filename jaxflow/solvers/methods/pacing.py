"""When Gauss–Newton and L-BFGS give way to each other. Costs are counted in gradients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxflow.arrays import Scalar, namespace
from jaxflow.solvers.program.objective import Objective
from jaxflow.solvers.shapes import Flag

# The progress that halves the gap to the ceiling.
HALVING = np.log(2)
# Floors that keep a logarithm finite: of the gap, and of J's height as a share of its span.
_LEAST_GAP = 1e-300
_LEAST_HEIGHT = 1e-16


class Pace(NamedTuple):
    """What the two stages share.

    Attributes:
        gauss_newton, lbfgs: each one's last progress for its cost.
        window: the cost over which that is judged.
        eps: the last ε of Gauss–Newton.
    """

    gauss_newton: Scalar
    lbfgs: Scalar
    window: Scalar
    eps: Scalar


@dataclass(frozen=True)
class Pacing:
    """A stage gives way when its progress for its cost falls below what the other last made.

    Attributes:
        cheap: up to this cost of its step, Gauss–Newton starts.
        affordable, most_bytes: beyond this cost or memory, it is not used at all.
        margin: Gauss–Newton gives way only once it is this many times slower.
        near, margin_when_near: within this share of the span from the ceiling it is quadratic,
            however slow it was further off. L-BFGS gives way once it has cut the gap to that share.
        window_steps, least_window: progress is judged over so many steps of Gauss–Newton, but at
            least over so many gradients.
        restart_window_steps: a restart has so many steps to halve the gap.
        growth: each change loses what a stage has learnt, so it lengthens the window by this.
        halving_steps, most_halving: until it has been tried, a stage is expected to halve the gap
            in so many steps of Gauss–Newton, and L-BFGS in no more than so many gradients.
    """

    cheap: float = 40
    affordable: float = 400
    most_bytes: int = 2**30
    margin: float = 2
    near: float = 1e-2
    margin_when_near: float = 8
    window_steps: int = 6
    least_window: int = 20
    restart_window_steps: int = 10
    growth: float = 1.3
    halving_steps: int = 5
    most_halving: int = 50

    def first_pace(self, cost: float, eps: float) -> Pace:
        halving_cost = self.halving_steps * cost
        return Pace(
            gauss_newton=HALVING / halving_cost,
            lbfgs=HALVING / min(halving_cost, self.most_halving),
            window=np.float64(max(self.least_window, self.window_steps * cost)),
            eps=np.float64(eps),
        )

    def gauss_newton_is_slow(self, rate: Scalar, pace: Pace, gap: Scalar, span: Scalar) -> Flag:
        is_near = gap < self.near * span
        margin = namespace(is_near).where(is_near, self.margin_when_near, self.margin)
        return margin * rate < pace.lbfgs

    def lbfgs_is_slow(self, rate: Scalar, pace: Pace) -> Flag:
        return rate < pace.gauss_newton

    def lbfgs_has_come_near(self, gap: Scalar, first_gap: Scalar, cost: float) -> Flag:
        return (gap < self.near * first_gap) & (cost <= self.cheap)


PACING = Pacing()


def gap_and_score(objective: Objective, value: Scalar) -> tuple[Scalar, Scalar]:
    """The score is log J/(1 − J) for a fidelity, so that a rise from next to nothing counts too."""
    xp = namespace(value, objective.ceiling)
    gap = xp.maximum(objective.ceiling - value, _LEAST_GAP)
    if not objective.spanned:
        return gap, -xp.log(gap)
    height = xp.maximum(objective.span - gap, _LEAST_HEIGHT * objective.span)
    return gap, xp.log(height) - xp.log(gap)
