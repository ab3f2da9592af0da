"""When a run stops, and where it starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxflow.arrays import is_traced, select
from jaxflow.errors import InputError
from jaxflow.inputs import as_count, as_optional

# More steps or trials than any run will take.
UNLIMITED = np.int64(2**62)
# The flow never looks at its gradient, so without a tolerance it would run to `max_steps`.
_FLOW_TOL = 1e-10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The limits and seed that `solve` was given."""

    max_steps: Any = 1000
    target: Any = None
    tol: Any = None
    seed: Any = None

    def checked(self) -> Settings:
        seed = self.seed
        if is_traced(seed) and (seed.shape or seed.dtype.kind not in "iu"):
            raise InputError(
                f"seed: give one whole number, not {seed.dtype} of shape {seed.shape}."
            )
        return Settings(
            as_count(self.max_steps, "max_steps"),
            as_optional(self.target, "target"),
            as_optional(self.tol, "tol", at_least=0),
            seed if seed is None or is_traced(seed) else as_count(seed, "seed"),
        )

    def filled(self, flow: bool) -> Settings:
        """With a number for every limit, so that all settings share one compilation.

        A limit that is off is NaN, which no comparison meets. The flow's default `tol` is
        negative, which tells it from the user's.
        """
        tol = -_FLOW_TOL * flow if self.tol is None else self.tol
        numbers = np.nan if self.target is None else self.target, select(tol == 0, np.nan, tol)
        return Settings(
            np.int64(min(self.max_steps, UNLIMITED)), *(np.float64(1) * x for x in numbers)
        )
