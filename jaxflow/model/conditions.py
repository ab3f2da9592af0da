"""A problem's list of constraints, resolved against its grid and controls."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxflow.errors import InputError, Notice, under
from jaxflow.model.constraints import Condition, Row
from jaxflow.model.grid import Grid
from jaxflow.model.integrals import Integrals
from jaxflow.model.subspaces import Spanned, Subspace
from jaxflow.model.values import ConstraintValue


class Conditions:
    """The scalar rows with their names and targets, and the subspaces."""

    def __init__(
        self,
        constraints: tuple[Condition, ...],
        grid: Grid,
        controls: tuple[str, ...],
        guess: Float[np.ndarray, "*controls slots"],
        amplitudes: Float[np.ndarray, " controls"],
    ) -> None:
        rows: list[Row] = []
        self.subspaces: list[Subspace] = []
        self.owners: list[int] = []  # for each row, which of `constraints` it came from
        for i, constraint in enumerate(constraints):
            with under(f"constraints[{i}]"):
                if isinstance(constraint, Spanned):
                    self._add_subspaces(constraint.subspaces(grid, controls))
                    continue
                for row in constraint.rows(grid, controls):
                    _check_function(row, guess.shape)
                    _check_fluence(row, np.atleast_2d(guess))
                    rows.append(row)
                    self.owners.append(i)
        self.names = _numbered([row.name for row in rows])
        floor = np.repeat(1e-3 * amplitudes, len(grid))
        self.integrals = Integrals.of(rows, grid, np.atleast_2d(guess), guess.shape, floor)
        self.at_guess = self.report(guess)

    def report(self, pulse: Float[np.ndarray, "*controls slots"]) -> tuple[ConstraintValue, ...]:
        """Every constraint at a pulse. A subspace's value is the share of the norm outside it."""
        values = self.integrals.report(self.names, pulse.ravel())
        for subspace in self.subspaces:
            outside = subspace.outside(np.atleast_2d(pulse)[subspace.control])
            values.append(ConstraintValue(subspace.name, outside, 0.0, outside))
        return tuple(values)

    def _add_subspaces(self, subspaces: list[Subspace]) -> None:
        for subspace in subspaces:
            for other in self.subspaces:
                if other.control == subspace.control:
                    raise InputError(
                        f"{subspace.name} together with {other.name} is not supported. Give the "
                        "control one band limit or one basis."
                    )
            self.subspaces.append(subspace)


def _check_function(row: Row, shape: tuple[int, ...]) -> None:
    if row.function is not None:
        one_time = (len(row.controls),) if len(row.controls) > 1 else ()
        row.function.check(*((one_time, ()) if row.integrand else (shape,)))


def _check_fluence(row: Row, guess: Float[np.ndarray, "controls slots"]) -> None:
    if row.limits is None and np.any(row.quadratic) and not guess[list(row.controls)].any():
        notice = (
            f"{row.name} keeps the guess's value, 0, which allows no pulse but zero. Give it "
            "`equals` or `at_most`."
        )
        warnings.warn(notice, Notice, 2)


def _numbered(names: list[str]) -> list[str]:
    """The names, with #2, #3, … after repeats."""
    counts = [names[:i].count(name) for i, name in enumerate(names)]
    return [f"{name} #{n + 1}" if n else name for name, n in zip(names, counts, strict=True)]
