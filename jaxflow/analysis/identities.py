"""R2 and R3: what the flow's identities predict for each step of a run, beside what happened."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxflow.analysis import matrices
from jaxflow.analysis.matrices import Column, Gram
from jaxflow.analysis.sources import flow_of
from jaxflow.errors import InputError
from jaxflow.runs.solution import Solution, find_constraint
from jaxflow.solvers.history import History, Series

PerStep = Float[np.ndarray, " steps"]


@dataclass(frozen=True, eq=False)
class Ascent:
    """dJ/ds for each step. The two differ by O(Δs), or more if the gradient is the sampled one.

    Attributes:
        predicted: g0·ρ at the pulse that the step started from.
        observed: ΔJ/Δs.
        rho: ρ = 1 − ε²[Γε⁻¹]₀₀, the share of the ascent that ε leaves.
    """

    predicted: PerStep
    observed: PerStep
    rho: PerStep


@dataclass(frozen=True, eq=False)
class Drift:
    """How far one constraint has moved from its starting value, in its own units.

    Entry k is after step k, as in the history.

    Attributes:
        observed: h − h(start), which is `tikhonov` + `euler`.
        tikhonov: the identity's −Σ Δs·ε²·g0·[Γε⁻¹]ₘ₀.
        euler: the rest, from the constraint's curvature: Σ ‖Δs·v‖² for a fluence, and round-off
            for an affine constraint.
        bound: Σ Δs·ε²·g0·‖Γε⁻¹‖, which |tikhonov| never exceeds.
        printed_bound: the paper's second bound, with L = √(Γmm Γ00)/(σmin² + ε²). It can fail.
        corrected_bound: the same with the denominator squared. It always holds.
    """

    name: str
    observed: Series
    tikhonov: Series
    euler: Series
    bound: Series
    printed_bound: Series
    corrected_bound: Series


def ascent(run: Solution) -> Ascent:
    """dJ/ds = g0·ρ against the observed ΔJ/Δs, with a value for each step of a run of the flow.

    Examples:
        >>> run = jf.solve(jf.load_problem("bell"), jf.Flow(eps=1e-2, step=1e-8), max_steps=3)
        >>> rates = jf.analysis.ascent(run)
        >>> np.allclose(rates.predicted, rates.observed, rtol=1e-2)
        True
    """
    flow_of(run, "ascent")
    history = run.history
    taken = [eps**2 * matrices.damped_inverse(m, eps)[0, 0] for m, _, eps in _steps(history)]
    rho = np.maximum(1 - np.array(taken), 0)  # Only round-off can take it below.
    return Ascent(history.gram[:-1, 0, 0] * rho, np.diff(history.objective) / history.step[1:], rho)


def drift(run: Solution, constraint: str) -> Drift:
    """One constraint's drift in a run of the flow, split by cause, with the paper's bounds.

    `constraint` is a name such as "fluence(E)", or a kind such as "fluence" if that is enough.

    Examples:
        >>> run = jf.solve(jf.load_problem("bell"), jf.Flow(eps=1e-2, step=1e-8), max_steps=3)
        >>> moved = jf.analysis.drift(run, "fluence")
        >>> bool(abs(moved.tikhonov[-1]) <= moved.bound[-1])
        True
    """
    if (integrator := flow_of(run, "drift").integrator) != "euler":
        raise InputError(
            f"drift with integrator = {integrator!r} is not supported: the history does not hold "
            "Γ at the inner stages, so the split would be wrong. Use 'euler'."
        )
    history, names = run.history, list(run.history.constraints)
    m = 1 + find_constraint(constraint, names)
    rows = [
        (
            norms[m] / norms[0],  # from the scaled gradients back to the constraint's units
            matrices.damped_inverse(matrix, eps)[m, 0],
            matrices.eigenvalues(matrix)[0] + eps**2,
            np.sqrt(matrix[m, m] * matrix[0, 0]),
        )
        for matrix, norms, eps in _steps(history)
    ]
    units, entry, least, product = np.transpose(rows)
    weights = history.step[1:] * history.eps[1:] ** 2 * history.gram[:-1, 0, 0] * units
    least = np.where(weights > 0, least, 1)  # At ε = 0 every bound is 0, however small σmin is.

    def second_bound(power: int) -> Series:
        return _from_zero(np.maximum.accumulate(product / least**power) * np.cumsum(weights))

    values = history.constraints[names[m - 1]]
    observed, tikhonov = values - values[0], _from_zero(np.cumsum(-weights * entry))
    bounds = _from_zero(np.cumsum(weights / least)), second_bound(1), second_bound(2)
    return Drift(names[m - 1], observed, tikhonov, observed - tikhonov, *bounds)


def _steps(history: History) -> Iterator[tuple[Gram, Column, float]]:
    """For each step: the matrix at its start, as the flow scaled it, those scales, and its ε."""
    for gram, eps in zip(history.gram[:-1], history.eps[1:], strict=True):
        yield *matrices.undamped(gram, history.damping == "scaled"), eps


def _from_zero(values: PerStep) -> Series:
    return np.append(0.0, values)
