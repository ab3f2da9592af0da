"""What happened at each step of a run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxflow.solvers.constraints import Constraints
from jaxflow.solvers.loop import COLUMNS, Table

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

    Examples:
        >>> history = jf.solve(jf.load_problem("two-level"), max_steps=2).history
        >>> history.objective.shape, bool(history.objective[2] > history.objective[0])
        ((3,), True)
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

    @classmethod
    def of(cls, table: Table, names: tuple[str, ...], methods: list[str], damping: str) -> History:
        """From the rows that the loop writes."""
        head, values, gram = np.split(table, [len(COLUMNS), len(COLUMNS) + len(names)], axis=1)
        objective, projected, eps, step, rejected = head.T
        size, held = len(names) + 1, dict(zip(names, values.T, strict=True))
        gram = (
            gram.reshape(-1, size, size) if gram.shape[1] == size**2 else np.nan * gram[..., None]
        )
        rejected = np.diff(rejected, prepend=0).astype(int)
        return cls(
            objective, held, projected, eps, step, rejected, np.array(methods), gram, damping
        )

    def table(self) -> Table:
        """The rows that `of` takes."""
        head = self.objective, self.projected_gradient, self.eps, self.step, self.rejected.cumsum()
        return np.column_stack(
            [*head, *self.constraints.values(), self.gram.reshape(len(self), -1)]
        )

    @cached_property
    def condition(self) -> Series:
        """cond Γε as the flow solved it; for other methods, cond Γ with a unit diagonal."""
        eps = self.eps * (self.damping != "none")
        return condition_number(self.gram, eps, scaled=self.damping != "absolute")

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """The columns of history.csv, each with its name."""
        names = ("condition", "eps", "step", "rejected", "projected_gradient", "method")
        first = [("iteration", np.arange(len(self))), ("objective", self.objective)]
        return [*first, *self.constraints.items(), *((n, getattr(self, n)) for n in names)]

    def __len__(self) -> int:
        return len(self.objective)


def as_stated(table: Table, constraints: Constraints) -> Table:
    """A copy of the loop's rows, in terms of the constraints that the user gave."""
    head, values, gram = np.split(
        table, [len(COLUMNS), len(COLUMNS) + len(constraints.names)], axis=1
    )
    if constraints.mixing is not None:
        back = np.pad(constraints.mixing[1], (1, 0))
        back[0, 0], values = 1, values @ constraints.mixing[1].T
        if gram.shape[1] == back.size:
            gram = (back @ gram.reshape(-1, *back.shape) @ back.T).reshape(gram.shape)
    return np.hstack([head, values, gram])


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
