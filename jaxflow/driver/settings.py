"""When a run stops, and where it starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxflow.model.convert import as_count, as_number
from jaxflow.solvers.loop import Stop

# The flow never looks at its gradient, so without a tolerance it would run to `max_steps`.
_FLOW_TOL = 1e-10


@dataclass(frozen=True)
class Settings:
    """The limits and seed that `solve` was given."""

    max_steps: int = 1000
    target: float | None = None
    tol: float | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        as_count(self.max_steps, "max_steps")
        if self.target is not None:
            as_number(self.target, "target")
        if self.tol is not None:
            as_number(self.tol, "tol", at_least=0)
        if self.seed is not None:
            as_count(self.seed, "seed")

    def _stop(self, flow: bool) -> Stop:
        tol = _FLOW_TOL * flow if self.tol is None else self.tol
        target = np.inf if self.target is None else self.target
        ends: Any = (
            np.int64(min(self.max_steps, 2**62)),
            np.float64(target),
            np.float64(tol or -1),
        )
        return Stop(*ends)
