"""When a search has come to a plateau, and how often a run may start again."""

from dataclasses import dataclass

import numpy as np

from jaxflow.arrays import Scalar, namespace
from jaxflow.solvers.shapes import Count, Flag

# The jitter of each restart, relative to the pulse. The first only breaks a symmetry that may have
# kept the run on a saddle. The others look for another basin.
RESTART_SIZES = np.array([0.03, 0.3, 1, 1, 2, 1, 2, 3, 1, 2])
ALL_RESTARTS = len(RESTART_SIZES)


@dataclass(frozen=True)
class Plateau:
    """A `window` of steps gains under this `share` of the whole gain, and of the gap left."""

    window: int = 100
    share: float = 1e-4

    def ends_window(self, steps: Count) -> Flag:
        return steps % self.window == 0

    def is_reached(self, first: Scalar, earlier: Scalar, now: Scalar, ceiling: Scalar) -> Flag:
        """From J at the first step, at the window's start and at its end."""
        least = namespace(first, now, ceiling).minimum(now - first, ceiling - now)
        return now - earlier < self.share * least


PLATEAU = Plateau()


@dataclass(frozen=True)
class RestartBudget:
    """How many restarts a run may have made, and still make another.

    With restarts the default method solves 99 of the benchmark's 100 random problems, and
    Gauss–Newton alone 86.

    Attributes:
        after_optimum: where a search ended below the ceiling.
        after_low_optimum: where J has achieved nothing yet. A weak pulse can be a true optimum, if
            a penalty grows sooner than the fidelity does.
        after_flat_guess: where no step could be taken from the guess.
        after_infeasible: where no start could be put on the constraints.
    """

    after_optimum: int = 0
    after_low_optimum: int = ALL_RESTARTS
    after_flat_guess: int = 4
    after_infeasible: int = 4

    def allowed(self, infeasible: Flag, flat_guess: Flag, low: Flag) -> Count:
        xp = namespace(infeasible, flat_guess, low)
        most = xp.where(infeasible, self.after_infeasible, self.after_optimum)
        most = xp.maximum(most, flat_guess * self.after_flat_guess)
        return xp.maximum(most, low * self.after_low_optimum)
