"""The greatest least of several J as a smooth program: maximise t, with Jₘ(u) − t ≥ 0 for all m."""

from __future__ import annotations

from dataclasses import fields
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxflow.arrays import Scalar, namespace
from jaxflow.module import Module
from jaxflow.solvers.program.blocks import DenseRows, Function
from jaxflow.solvers.program.program import Place, Program
from jaxflow.solvers.shapes import Column, RowMask, Rows, Vector

# A level below this share of J's span is too small to set the size of a margin's round-off.
_FLOOR = 1e-3


class Ensemble(Protocol):
    """Each member's own J, as a function of the samples."""

    def of_members(self, samples: Vector, /) -> Column: ...

    def linearise_members(self, samples: Vector, /) -> tuple[Column, Rows]: ...


class _Members(Module):
    ensemble: Ensemble

    def __call__(self, samples: Vector) -> Column:
        return self.ensemble.of_members(samples)

    def linearise(self, samples: Vector) -> tuple[Column, Rows]:
        return self.ensemble.linearise_members(samples)


def margins(ensemble: Ensemble, members: int) -> Function:
    """The block Jₘ ≥ 0, from whose rows an `Epigraph` takes its level."""
    return Function(np.zeros(members), np.full(members, np.inf), members, False, _Members(ensemble))


class Epigraph(Program):
    """A program whose last variable is the level t. Its `objective` is the least Jₘ.

    Attributes:
        margin_rows: where the rows Jₘ − t are among the dense ones.
    """

    margin_rows: Place = eqx.field(static=True)

    @classmethod
    def of(cls, program: Program) -> Epigraph:
        """From a program whose last stated block is that of `margins`."""
        objective = program.objective
        span = namespace(objective.span).where(objective.span > 0, objective.span, 1)
        parts = {field.name: getattr(program, field.name) for field in fields(program)}
        parts["space"] = program.space.with_one_more(objective.baseline - span, span)
        assert program.places[-1] is not None
        return cls(**parts, margin_rows=program.places[-1])

    @property
    def is_margin(self) -> RowMask:
        first, last = self.margin_rows
        rows = np.arange(self.dense_size)
        return (first <= rows) & (rows < last)

    def value(self, variables: Vector) -> Scalar:
        return variables[-1]

    def value_and_gradient(self, variables: Vector) -> tuple[Scalar, Vector]:
        return variables[-1], jnp.zeros_like(variables).at[-1].set(1)

    def tight(self, variables: Vector) -> Vector:
        return jnp.asarray(variables).at[-1].set(super().value(variables))

    def dense_values(self, variables: Vector) -> Column:
        return super().dense_values(variables) - self.is_margin * variables[-1]

    def dense_rows(self, variables: Vector) -> DenseRows:
        rows = super().dense_rows(variables)
        level, gradient = self.value_and_gradient(variables)
        level_size = abs(level) + _FLOOR * self.space.metric[-1]
        return rows._replace(
            values=rows.values - self.is_margin * level,
            jacobian=rows.jacobian - jnp.outer(self.is_margin, gradient),
            sizes=rows.sizes + self.is_margin * level_size,
        )
