"""R4: how fast the regularised run approaches the one with ε = 0."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxflow.analysis import matrices
from jaxflow.analysis.sources import flow_of
from jaxflow.analysis.spectrum import MUCH_LESS
from jaxflow.errors import InputError
from jaxflow.runs.sweep_result import Sweep

# A relative distance below this is too near the round-off of a run to be fitted.
_ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class Convergence:
    """The distance between final pulses, against ε.

    Attributes:
        eps: the sweep's positive values, rising.
        distance: ‖u(ε) − u(0)‖ / ‖u(0)‖ in L².
        fitted: the points where R4 applies: ε ≤ σmin/10 all along the run, above round-off.
        slope: of log distance against log ε at those points. R4 says 2.
        prefactor: the median of distance/ε² at those points.
    """

    eps: Float[np.ndarray, " runs"]
    distance: Float[np.ndarray, " runs"]
    fitted: Bool[np.ndarray, " runs"]
    slope: float
    prefactor: float


def convergence(runs: Sweep) -> Convergence:
    """The distance to the ε = 0 run and its slope, for a sweep of the flow over `eps` alone.

    The runs must take the same steps, as with `Flow(shrink=None)`, `max_steps=10` and `tol=0`.

    Examples:
        >>> bell, axes = jf.load_problem("bell"), {"eps": [0, 1e-6, 1e-5]}
        >>> runs = jf.sweep(bell, jf.Flow(shrink=None), **axes, max_steps=5, tol=0)
        >>> round(jf.analysis.convergence(runs).slope, 1)
        2.0
    """
    if not isinstance(runs, Sweep):
        raise InputError(f"convergence: give a sweep over eps, not {type(runs).__name__}.")
    if others := [name for name, values in runs.axes.items() if name != "eps" and values[1:]]:
        raise InputError(f"convergence: only eps may vary, and so does {', '.join(others)}.")
    for run in runs:
        scaled = flow_of(run, "convergence").scaled
    exact, *damped = sorted(runs, key=lambda run: run.history.eps[-1])
    if exact.history.eps.any():
        raise InputError("convergence: the sweep needs eps = 0, to measure distances from.")
    for run in damped:
        if not np.array_equal(run.history.step, exact.history.step):
            raise InputError(
                f"convergence: the run with eps = {run.history.eps[-1]:g} took other steps than "
                "that with eps = 0, so they end at different s. Use a fixed step, shrink=None, "
                "tol=0 and no target."
            )

    roots = np.sqrt(exact.grid.widths)
    eps = np.array([run.history.eps[-1] for run in damped])
    distance = np.array([np.linalg.norm(roots * (run.pulse - exact.pulse)) for run in damped])
    distance /= np.linalg.norm(roots * exact.pulse)
    grams = (matrices.undamped(gram, scaled)[0] for gram in exact.history.gram[:-1])
    highest = MUCH_LESS * np.sqrt(min(matrices.eigenvalues(gram)[0] for gram in grams))
    fitted = (eps <= highest) & (distance > _ROUND_OFF)
    if fitted.sum() < 2:
        raise InputError(
            f"convergence: a slope needs two values of eps below σmin/10 = {highest:.2g} that "
            f"move the pulse by more than round-off, and there are {fitted.sum()}. Add some just "
            "below it."
        )
    slope = np.polyfit(np.log(eps[fitted]), np.log(distance[fitted]), 1)[0]
    prefactor = np.median(distance[fitted] / eps[fitted] ** 2)
    return Convergence(eps, distance, fitted, float(slope), float(prefactor))
