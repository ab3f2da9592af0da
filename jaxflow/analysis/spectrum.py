"""R1: the spectrum of Γε, and what it says about ε."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxflow.analysis import matrices
from jaxflow.analysis.matrices import Column, Gram
from jaxflow.analysis.sources import FLAT, Place, place_of, span_of
from jaxflow.model.problem import Problem
from jaxflow.runs.solution import Solution

Regime = Literal["invisible", "crossover", "unprojected"]
Cause = Literal["none", "units", "dependence", "vanishing"]

# What the paper's "≪" is taken to mean. At ε = σ/10, ε² is one per cent of σ².
MUCH_LESS = 0.1
_ILL_CONDITIONED = 1e4


@dataclass(frozen=True, eq=False)
class Conditioning:
    """Γε at one pulse.

    Attributes:
        names: the rows of Γ: "J", then the constraints.
        gram: Γ itself, unscaled and without ε.
        spectrum: the eigenvalues σ² + ε², rising.
        condition: the ratio of its ends; infinite if Γε is singular.
        regime: "invisible" for ε ≤ σmin/10, "unprojected" for ε ≥ 10 σmax, else "crossover".
        released: the rows of which ε takes away more than half: ε²[Γε⁻¹]ₘₘ > 1/2. The flow no
            longer holds such a constraint.
        cause: why Γ is ill-conditioned: "none" if it is not, "units" if a unit diagonal cures it,
            "dependence" if not, and "vanishing" if a gradient is zero, or that of J next to it.
        culprits: the rows behind `cause`.
    """

    names: tuple[str, ...]
    gram: Gram
    eps: float
    scaled: bool
    spectrum: Column
    condition: float
    regime: Regime
    released: tuple[str, ...]
    cause: Cause
    culprits: tuple[str, ...]


def conditioning(
    source: Problem | Solution, *, eps: float | None = None, scaled: bool | None = None
) -> Conditioning:
    """The spectrum and condition number of Γ + ε², at a problem's guess or a run's last pulse.

    `eps` and `scaled` mean what they do for `Flow`. They default to those of a run of the flow,
    and otherwise to 0 and False. Inequalities count as if they were active; bounds do not count.

    Examples:
        >>> jf.analysis.conditioning(jf.load_problem("bell")).cause
        'units'
    """
    place = place_of(source, eps, scaled)
    gram, eps = place.gram, place.eps
    matrix = matrices.unit_diagonal(gram)[0] if place.scaled else gram
    squares = matrices.eigenvalues(matrix)
    spectrum = squares + eps**2
    regime: Regime = "crossover"
    if eps <= MUCH_LESS * np.sqrt(squares[0]):
        regime = "invisible"
    elif MUCH_LESS * eps >= np.sqrt(squares[-1]):
        regime = "unprojected"
    taken = eps**2 * matrices.damped_inverse(matrix, eps).diagonal()
    cause, blamed = _diagnose(place)
    names = np.array(place.names)
    return Conditioning(
        names=place.names,
        gram=gram,
        eps=eps,
        scaled=place.scaled,
        spectrum=spectrum,
        condition=_ratio(spectrum),
        regime=regime,
        released=tuple(names[taken > 0.5].tolist()),
        cause=cause,
        culprits=tuple(names[blamed].tolist()),
    )


def _diagnose(place: Place) -> tuple[Cause, np.ndarray]:
    """The cause of ill-conditioning, and a mask of the rows behind it."""
    gram = place.gram
    diagonal, cosines = gram.diagonal(), matrices.unit_diagonal(gram)[0]
    vanishing = diagonal == 0
    vanishing[0] |= place.rise < FLAT * span_of(place.problem)  # an optimum, not units
    if vanishing.any():
        return "vanishing", vanishing
    values, vectors = np.linalg.eigh(cosines)
    if (weak := values * _ILL_CONDITIONED <= values[-1]).any():
        return "dependence", np.linalg.norm(vectors[:, weak], axis=1) > 0.05
    if _ratio(matrices.eigenvalues(gram)) >= max(_ILL_CONDITIONED, 100 * _ratio(values)):
        return "units", diagonal < np.sqrt(diagonal.min()) * np.sqrt(diagonal.max())
    return "none", np.zeros(len(gram), bool)


def _ratio(rising: Column) -> float:
    return float(rising[-1] / rising[0]) if rising[0] > 0 else np.inf
