"""What happened at each step of a run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

Series = Float[np.ndarray, " steps+1"]


@dataclass(frozen=True, eq=False)
class History:
    """Entry 0 is the starting pulse, and entry k the pulse after step k.

    Attributes:
        constraints: each constraint's value, by name.
        projected_gradient: its size as a pure number: 0 at an optimum.
        eps, step: the ε and Δs of the step that led here. Outside the flow, `step` is the share
            of the method's full step.
        rejected: the trials rejected on the way here from the entry before.
        method: which method took the step.
        gram: Γ of the gradients of J and of the constraints, without ε. Outside the flow it is
            kept for up to 64 constraints, and is NaN beyond.
        damping: what `condition` adds to the diagonal of Γ: "absolute" for ε², "scaled" for ε²
            on a unit diagonal, and "none" for nothing on a unit diagonal.
    """

    objective: Series
    constraints: dict[str, Series]
    projected_gradient: Series
    eps: Series
    step: Series
    rejected: Int[np.ndarray, " steps+1"]
    method: np.ndarray
    gram: Float[np.ndarray, "steps+1 rows rows"]
    damping: str

    @cached_property
    def condition(self) -> Series:
        """cond Γε as the flow solved it; for other methods, cond Γ with a unit diagonal."""
        eps = self.eps * (self.damping != "none")
        return condition_number(self.gram, eps, scaled=self.damping != "absolute")

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """The history as a table."""
        names = ("condition", "eps", "step", "rejected", "projected_gradient", "method")
        first = [("iteration", np.arange(len(self))), ("objective", self.objective)]
        return [*first, *self.constraints.items(), *((n, getattr(self, n)) for n in names)]

    def __len__(self) -> int:
        return len(self.objective)


def condition_number(
    gram: Float[np.ndarray, "*many rows rows"], eps: Float[np.ndarray, "*many"], scaled: bool
) -> Float[np.ndarray, "*many"]:
    """cond(Γ + ε²), with Γ first scaled to a unit diagonal if asked. Infinite where singular."""

    def unit(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
        roots = np.where(roots > 0, roots, 1)
        return matrix / roots[..., None] / roots[..., None, :], roots

    known = np.isfinite(gram).all((-2, -1))
    gram = np.where(known[..., None, None], gram, 0)
    damped = (unit(gram)[0] if scaled else gram) + np.multiply.outer(eps**2, np.eye(gram.shape[-1]))
    # Units alone can push the least eigenvalue below the round-off of the greatest. The inverse,
    # found from the matrix with a unit diagonal, keeps it.
    balanced, roots = unit(damped)
    values, vectors = np.linalg.eigh(balanced)
    singular = values[..., 0] <= 1e-15
    half = vectors / roots[..., None] / np.sqrt(np.maximum(values, 1e-15))[..., None, :]
    number = np.linalg.eigvalsh(damped)[..., -1] * np.linalg.norm(half, 2, axis=(-2, -1)) ** 2
    return np.where(known, np.where(singular, np.inf, number), np.nan)
