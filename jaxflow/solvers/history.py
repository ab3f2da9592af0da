"""What happened at each step of a run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxflow.arrays import AnyArray
from jaxflow.solvers.program.program import Program

# A row of the loop's table: these, then the scalar constraints, then the flattened Gram matrix.
COLUMNS = ("objective", "projected_gradient", "eps", "step", "rejected")
Table = Float[AnyArray, "steps columns"]
Series = Float[np.ndarray, " steps+1"]
Grams = Float[np.ndarray, "*many rows rows"]

# With a unit diagonal, an eigenvalue this small is round-off.
_SINGULAR = 1e-15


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

    @cached_property
    def condition(self) -> Series:
        """cond Γε as the flow solved it; for other methods, cond Γ with a unit diagonal."""
        eps = np.zeros_like(self.eps) if self.damping == "none" else self.eps
        return condition_number(self.gram, eps, scaled=self.damping != "absolute")

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """The columns of history.csv, each with its name."""
        first = [("iteration", np.arange(len(self))), ("objective", self.objective)]
        last = ("condition", "eps", "step", "rejected", "projected_gradient", "method")
        return [*first, *self.constraints.items(), *((name, getattr(self, name)) for name in last)]

    def __len__(self) -> int:
        return len(self.objective)


def history_of(table: Table, names: tuple[str, ...], methods: list[str], damping: str) -> History:
    """From the rows that the loop writes."""
    head, values, gram = _parts(table, len(names))
    objective, projected_gradient, eps, step, rejected = head.T
    size = 1 + len(names)
    is_kept = gram.shape[1] == size**2
    return History(
        objective=objective,
        constraints=dict(zip(names, values.T, strict=True)),
        projected_gradient=projected_gradient,
        eps=eps,
        step=step,
        rejected=np.diff(rejected, prepend=0).astype(int),
        method=np.array(methods),
        gram=gram.reshape(-1, size, size) if is_kept else np.full((len(gram), 1, 1), np.nan),
        damping=damping,
    )


def table_of(history: History) -> Table:
    """The rows that `history_of` takes."""
    head = history.objective, history.projected_gradient, history.eps, history.step
    gram = history.gram.reshape(len(history), -1)
    return np.column_stack([*head, history.rejected.cumsum(), *history.constraints.values(), gram])


def as_stated(table: Table, program: Program) -> Table:
    """A copy of the loop's rows, in terms of the constraints that the user gave."""
    head, values, gram = _parts(table, program.scalars)
    if program.mixing is not None:
        values = values @ program.mixing.back.T
        back = np.pad(program.mixing.back, (1, 0))
        back[0, 0] = 1
        if gram.shape[1] == back.size:
            gram = (back @ gram.reshape(-1, *back.shape) @ back.T).reshape(gram.shape)
    return np.hstack([head, values, gram])


def condition_number(
    gram: Grams, eps: Float[np.ndarray, "*many"], scaled: bool
) -> Float[np.ndarray, "*many"]:
    """cond(Γ + ε²), with Γ first scaled to a unit diagonal if asked. Infinite where singular."""
    is_known = np.isfinite(gram).all((-2, -1))
    gram = np.where(is_known[..., None, None], gram, 0)
    if scaled:
        gram, _ = _with_unit_diagonal(gram)
    damped = gram + np.multiply.outer(eps**2, np.eye(gram.shape[-1]))
    # Units alone can push the least eigenvalue below the round-off of the greatest. The inverse,
    # found from the matrix with a unit diagonal, keeps it.
    balanced, roots = _with_unit_diagonal(damped)
    values, vectors = np.linalg.eigh(balanced)
    half_inverse = vectors / roots[..., None] / np.sqrt(np.maximum(values, _SINGULAR))[..., None, :]
    inverse_norm = np.linalg.norm(half_inverse, 2, axis=(-2, -1)) ** 2
    number = np.linalg.eigvalsh(damped)[..., -1] * inverse_norm
    return np.where(is_known, np.where(values[..., 0] <= _SINGULAR, np.inf, number), np.nan)


def _parts(table: Table, scalars: int) -> list[Table]:
    return np.split(table, [len(COLUMNS), len(COLUMNS) + scalars], axis=1)


def _with_unit_diagonal(matrix: Grams) -> tuple[Grams, Float[np.ndarray, "*many rows"]]:
    roots = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    roots = np.where(roots > 0, roots, 1)
    return matrix / roots[..., None] / roots[..., None, :], roots
