"""When a run stops, and where it starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxflow.arrays import Scalar, is_traced, select
from jaxflow.errors import InputError
from jaxflow.inputs import as_count, as_optional
from jaxflow.solvers.shapes import Count, Flag
from jaxflow.solvers.state import Incumbent

# More steps or trials than any run will take.
UNLIMITED = np.int64(2**62)
# A rule that is off. No comparison meets it.
OFF = np.float64(np.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The stopping rules and the seed that `solve` was given."""

    max_steps: int = 1000
    target: Scalar | None = None
    tol: Scalar | None = None
    seed: Count | None = None

    def checked(self) -> Settings:
        seed = self.seed
        if seed is not None and not is_traced(seed):
            seed = as_count(seed, "seed")
        elif seed is not None and (seed.shape or seed.dtype.kind not in "iu"):
            raise InputError(
                f"seed: give one whole number, not {seed.dtype} of shape {seed.shape}."
            )
        return Settings(
            as_count(self.max_steps, "max_steps"),
            as_optional(self.target, "target"),
            as_optional(self.tol, "tol", at_least=0),
            seed,
        )


class Stopping(NamedTuple):
    """The same rules with a number for each, so that all settings share one compilation.

    Attributes:
        tol: the user's, which makes a run converged.
        default_tol: the algorithm's own, which only ends it.
    """

    max_steps: Count = UNLIMITED
    target: Scalar = OFF
    tol: Scalar = OFF
    default_tol: Scalar = OFF

    @classmethod
    def of(cls, settings: Settings, default_tol: float) -> Stopping:
        stopping = cls(np.int64(min(settings.max_steps, int(UNLIMITED))))
        if settings.target is not None:
            stopping = stopping._replace(target=np.float64(1) * settings.target)
        if settings.tol is None:
            return stopping._replace(default_tol=np.float64(default_tol))
        return stopping._replace(tol=select(settings.tol == 0, OFF, np.float64(1) * settings.tol))

    def has_settled(self, best: Incumbent) -> Flag:
        return (best.gain <= self.tol) | (best.gain <= self.default_tol)

    def stops(self, best: Incumbent) -> Flag:
        is_met = (best.objective >= self.target) | self.has_settled(best)
        return (is_met | (best.steps >= self.max_steps)) & best.started
